//! What the cold tier does with a handle: it finds what is absent, and stages it.
//!
//! Staged bytes take the way of any write, but change neither the file's times nor its version.

use super::error::Result;
use super::handle::{ColdReader, Handle};
use super::state::FileState;
use super::table::Files;
use crate::caller::{Caller, POLL};
use crate::catalog::{ExtentMap, Ino};
use crate::layout::{intersect, span, within};
use crate::sync::MutexGuard;
use crate::units::{MIB, Rate};
use rangemap::RangeSet;
use std::ops::Range;
use std::time::Duration;

impl Handle {
    pub fn set_cold_reader(&mut self, reader: Box<dyn ColdReader>) {
        self.cold = Some(reader);
        self.expect_staging();
    }

    pub fn is_cold(&self) -> bool {
        self.cold.is_some()
    }

    /// Reading this many bytes counts as a use of the file, which puts off its eviction.
    pub fn count_as_use_after(&mut self, bytes: u64) {
        *self.until_used.get_mut() = bytes.max(1);
    }

    /// Has a reader of a cold file pay for the rows that will be staged.
    pub fn expect_staging(&self) {
        if self.source().map.read().absent() > 0 {
            let layout = self.files.meta.layout_of(&self.files.meta.view(), self.ino());
            self.files.set_layout(self.ino(), layout);
        }
    }

    /// The first offset from `offset` on that is neither on disk nor in memory.
    pub fn next_absent(&self, offset: u64) -> Option<u64> {
        let state = self.file.state.lock();
        let map = self.source().map.read();
        map.absences(&(offset..u64::MAX))
            .find_map(|absent| Some(state.unstored(&absent).gaps(&absent).next()?.start))
    }

    pub fn is_absent_at(&self, offset: u64) -> bool {
        self.next_absent(offset) == Some(offset)
    }

    /// The parts of `range` that are neither on disk nor in memory.
    pub fn absences(&self, range: &Range<u64>) -> RangeSet<u64> {
        self.stageable(&self.file.state.lock(), range, &|map, _| map.absences(range).collect())
    }

    /// Calls `look` with the extents and the version of the content, or with no version if there is a write
    /// that the catalog has not heard of.
    pub fn inspect<T>(&self, look: impl FnOnce(&ExtentMap, Option<u64>) -> T) -> T {
        let state = self.file.state.lock();
        let version = if state.touched.is_none() { Some(state.version) } else { None };
        look(&self.source().map.read(), version)
    }

    /// Whether [`Self::stage`] would take anything of `range`.
    pub fn wants_staged(&self, range: &Range<u64>, choose: Choice) -> bool {
        !self.stageable(&self.file.state.lock(), range, choose).is_empty()
    }

    /// Writes the parts of `bytes` that `choose` picks, except where the file has newer data.
    pub fn stage(&self, offset: u64, bytes: &[u8], choose: Choice) -> Result<()> {
        let queue = &self.files.queue;
        for (piece, at) in bytes.chunks(MIB as usize).zip((offset..).step_by(MIB as usize)) {
            let mut state = self.files.find_memory(&self.file, &Caller::internal())?;
            for part in self.stageable(&state, &(at..at + piece.len() as u64), choose) {
                state.dirty.write(self.files.io.pool(), part.start, &piece[within(&part, at)]);
                let left = state.staging.bytes().saturating_sub(span(&part));
                state.staging.set(left);
                queue.watch(&self.file);
                queue.launch_rows(&self.file, &mut state, part.end);
            }
            self.file.landed.notify_all();
        }
        Ok(())
    }

    /// The space that is held for what recalls have yet to bring.
    pub fn staging_space(&self) -> u64 {
        self.file.state.lock().staging.bytes()
    }

    pub fn set_staging_space(&self, bytes: u64) {
        self.file.state.lock().staging.set(bytes);
    }

    /// Held while a recall is started, so that readers who come together share it.
    pub fn recall_turn(&self, caller: &Caller) -> Result<MutexGuard<'_, ()>> {
        loop {
            if let Some(turn) = self.file.recalling.try_lock_for(POLL) {
                return Ok(turn);
            }
            caller.keep_waiting()?;
        }
    }

    /// The rate that is reserved for writing the file.
    pub fn recording_rate(&self) -> Option<Rate> {
        self.file.state.lock().recording.as_ref()?.rate()
    }

    /// Keeps the file's write reservation from looking idle while a robot works.
    pub fn keep_recording_alive(&self) {
        if let Some(recorder) = &self.file.state.lock().recording {
            recorder.note_write(0, 0);
        }
    }

    /// The same for this handle's read reservation.
    pub fn keep_reader_alive(&self) {
        if let Some(reader) = &self.reader {
            reader.keep_alive();
        }
    }

    /// Sleeps until more is staged, a recall ends, or the time is up.
    pub fn await_progress(&self, timeout: Duration) {
        self.file.landed.wait_for(&mut self.file.state.lock(), timeout);
    }

    fn stageable(&self, state: &FileState, range: &Range<u64>, choose: Choice) -> RangeSet<u64> {
        let chosen = choose(&self.source().map.read(), state.version);
        let mut parts: RangeSet<u64> = chosen.overlapping(range).map(|part| intersect(part, range)).collect();
        for newer in state.unstored(range) {
            parts.remove(newer);
        }
        parts
    }
}

/// Picks file offsets, given the extents and the version of the content.
type Choice<'a> = &'a dyn Fn(&ExtentMap, u64) -> RangeSet<u64>;

impl Files {
    /// Wakes the handles that sleep in [`Handle::await_progress`].
    pub fn note_recall_ended(&self, ino: Ino) {
        if let Some(file) = self.find_open(ino) {
            file.landed.notify_all();
        }
    }
}
