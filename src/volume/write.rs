//! Changing a file's content. A write is accepted only when there is space to store it.

mod promise;

pub use promise::{Overheads, is_backed};

use super::file::{FileState, Merging, OpenFile};
use super::{Error, Handle, Result, Volume};
use crate::catalog::{Backing, Catalog, Inode, LARGEST_FILE, Record, Timestamp};
use crate::stream::{Caller, POLL};
use crate::units::MIB;
use parking_lot::MutexGuard;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// Small files cost a seek each, so this many in flight are a second or two of work for hard disks.
const MOST_FLIGHTS: u64 = 256;
/// The most overwrites that a file gathers on a full volume. The more there are, the more share each rewrite.
const MOST_GATHERED: u64 = 64 * MIB;

/// What `fallocate` does to its range.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// Its content goes.
    pub clear: bool,
    /// Space is set aside for its holes.
    pub reserve: bool,
    pub keep_size: bool,
}

impl Handle {
    pub fn write(&self, offset: u64, data: &[u8], caller: &Caller) -> Result<()> {
        let (volume, file) = (&self.volume, &self.file);
        let end = offset
            .checked_add(data.len() as u64)
            .filter(|end| *end <= LARGEST_FILE)
            .ok_or(Error::TooLarge)?;
        if data.is_empty() {
            return Ok(());
        }
        self.prepare_change(caller)?;
        let (mut state, _space) = volume.admit_write(file, &(offset..end), caller)?;
        state.dirty.write(&volume.engine.pool, offset, data);
        file.source.set_len(file.source.len().max(end));
        (state.touched, state.writing_since) = (Some(Timestamp::now()), Some(Instant::now()));
        state.version += 1;
        state.recording.iter().for_each(|(recorder, _)| recorder.note_write(data.len() as u64, end));
        if state.dirty_since.is_none() {
            state.dirty_since = state.writing_since;
            volume.writeback.watch(file);
        }
        volume.launch_rows(file, &mut state, end);
        Ok(())
    }

    /// What `open` puts off: `touch` must not undo a matrix, and a `create` that waited would hold its folder's lock.
    fn prepare_change(&self, caller: &Caller) -> Result<()> {
        let (volume, file, ino) = (&self.volume, &self.file, self.file.source.ino);
        let awaited = *self.awaited.lock();
        if awaited.is_some() {
            let recording = volume.reserve_for_writing(ino, awaited, caller.viewer(true), Some(caller))?;
            *self.awaited.lock() = None;
            let mut state = file.state.lock();
            state.recording = state.recording.take().or(recording);
        }
        // Another site may replace its version at any time, and what is written here needs the rest of it.
        if self.cold.is_some() && file.source.map.read().absent() > 0 && volume.is_of_a_site(ino) {
            caller.require_patience()?;
            volume.recall_whole(ino, caller)?;
        }
        let is_matrix = file.source.map.read().matrix.is_some();
        if is_matrix { volume.flatten(ino, caller) } else { Ok(()) }
    }

    /// Returns once the file's content and all metadata are durable.
    pub fn sync(&self, caller: &Caller) -> Result<()> {
        self.volume.store(&self.file, caller)?;
        self.volume.commit(caller)
    }

    /// A descriptor is being closed.
    pub fn flush(&self, caller: &Caller) -> Result<()> {
        self.reader.iter().for_each(|reader| reader.note_flush());
        if !self.writes {
            return Ok(());
        }
        if self.must_store_at_close() {
            self.volume.store(&self.file, caller)?;
        }
        let mut state = self.file.state.lock();
        state.writing_since = None;
        state.recording.iter().for_each(|(recorder, _)| recorder.note_flush());
        if state.is_clean() {
            Ok(())
        } else {
            self.volume.require_unbroken().and(state.trouble.map_or(Ok(()), Err))
        }
    }

    fn must_store_at_close(&self) -> bool {
        let state = self.file.state.lock();
        if state.is_clean() {
            return false;
        }
        let must_merge = state.merging != Merging::Off;
        drop(state);
        // A close is the last chance to tell the writer that the host has no room for its data.
        let may_be_refused = self.volume.writeback.host.has_been_full();
        // With little slack or with rows to merge, storing could take longer than a closed file may stay in memory.
        may_be_refused || must_merge || self.volume.load() > 0.5
    }

    pub fn allocate(&self, range: Range<u64>, how: Allocation, caller: &Caller) -> Result<()> {
        let (volume, file, ino) = (&self.volume, &self.file, self.file.source.ino);
        match () {
            _ if range.is_empty() => return Err(Error::Invalid),
            _ if range.end > LARGEST_FILE => return Err(Error::TooLarge),
            _ => {}
        }
        self.prepare_change(caller)?;
        let holes = |clear: bool| {
            let map = file.source.map.read();
            let kept: RangeSet<u64> = map
                .within(&range)
                .filter(|(_, extent)| !clear || extent.backing == Backing::Reserved)
                .map(|(part, _)| part)
                .collect();
            Vec::from_iter(kept.gaps(&range))
        };
        let layout = volume.layout_of(&volume.catalog.read(), ino);
        let needed = if how.reserve { volume.space_to_reserve(&holes(how.clear), layout) } else { 0 };
        let _space = volume.promise(needed, caller)?;
        let mut catalog =
            if how.reserve { volume.catalog_to_grow(caller)? } else { volume.catalog_to_adjust(caller)? };
        let mut state = file.state.lock();
        if how.clear {
            volume.discard(file, &mut state, &mut catalog, range.clone());
            // The write that made the file this long may just have been discarded, and would never land.
            let len = file.source.len();
            catalog.update(ino, |attrs| attrs.size = if range.end >= len { len } else { attrs.size });
        }
        for range in holes(false).into_iter().filter(|_| how.reserve) {
            catalog.record(Record::Map { ino, range, backing: Some(Backing::Reserved) });
        }
        let grows = !how.keep_size && range.end > file.source.len();
        if grows {
            file.source.set_len(range.end);
            catalog.update(ino, |attrs| attrs.size = range.end);
        }
        if grows || how.clear {
            volume.note_changed(file, &mut state, &mut catalog);
        }
        volume.cover_overhead(&catalog, ino);
        Ok(())
    }
}

impl Volume {
    /// Sets the length. Times change if it does, or if the caller asks. A matrix can only be emptied.
    pub(super) fn truncate(&self, handle: &Handle, len: u64, always_touch: bool) -> Result<()> {
        let file = &handle.file;
        self.require_writable()?;
        if len > LARGEST_FILE {
            return Err(Error::TooLarge);
        }
        let mut catalog = self.catalog.write();
        let mut state = file.state.lock();
        let (ino, old) = (file.source.ino, file.source.len());
        let is_matrix = file.source.map.read().matrix.is_some();
        match len {
            _ if !is_matrix => {}
            0 => catalog.record(Record::Matrix { ino, matrix: None }),
            _ if len == old => return Ok(()),
            _ => return Err(Error::Changed),
        }
        if len <= old && len < LARGEST_FILE {
            self.discard(file, &mut state, &mut catalog, len..LARGEST_FILE);
        }
        file.source.set_len(len);
        catalog.update(ino, |attrs| attrs.size = len);
        if len == 0 && catalog.get(ino)?.clip().is_some() {
            catalog.record(Record::Probed { ino, clip: None });
        }
        if len != old || always_touch {
            self.note_changed(file, &mut state, &mut catalog);
        }
        Ok(())
    }

    fn note_changed(&self, file: &OpenFile, state: &mut FileState, catalog: &mut Catalog) {
        (state.touched, state.version) = (Some(Timestamp::now()), state.version + 1);
        state.fold(file.source.ino, catalog);
        self.chores.note_written(file.source.ino);
    }

    /// A file that nobody can reach any more must not wait for the space that it holds itself.
    pub(super) fn discard_if_orphaned(&self, file: &OpenFile) {
        let mut catalog = self.catalog.write();
        let mut state = file.state.lock();
        let is_nameless = |inode: &Inode| inode.links == 0 && inode.holds.load(Relaxed) == 1;
        if state.handles == 0 && catalog.inode(file.source.ino).is_some_and(is_nameless) {
            self.discard(file, &mut state, &mut catalog, 0..LARGEST_FILE);
        }
    }

    /// Makes `range` a hole in all three layers.
    fn discard(&self, file: &OpenFile, state: &mut FileState, catalog: &mut Catalog, range: Range<u64>) {
        state.dirty.cut(range.clone());
        state.flights.iter_mut().for_each(|flight| flight.live.remove(range.clone()));
        self.account(state);
        if file.source.map.read().within(&range).next().is_some() {
            let ino = file.source.ino;
            catalog.record(Record::Map { ino, range, backing: None });
            self.writeback.note_extents_changed(ino, &file.source.map.read());
        }
    }

    /// Waits until the file may hold more, and returns it locked.
    pub(super) fn find_memory<'a>(
        &self,
        file: &'a Arc<OpenFile>,
        caller: &Caller,
    ) -> Result<MutexGuard<'a, FileState>> {
        let mut state = file.state.lock();
        loop {
            self.require_writable()?;
            state.trouble.map_or(Ok(()), Err)?;
            let (held, reserved) =
                (state.held(), state.recording.as_ref().map_or(0, |(recorder, _)| recorder.memory()));
            // One row fills while the last is written, and a little more evens out the disks.
            let mut enough = (state.row * 5 / 2).max(8 * MIB).max(reserved);
            if state.merging != Merging::Off {
                enough = enough.max(MOST_GATHERED.min(self.engine.slack_limit() / 4));
            }
            let has_enough = held >= enough;
            let is_scarce = self.engine.slack_memory.total() + 2 * MIB > self.engine.slack_limit()
                || self.writeback.flights.total() >= MOST_FLIGHTS;
            let has_memory = held + MIB <= reserved || !has_enough && !is_scarce;
            // A sync that waits for a merge would never end if overwrites kept coming.
            if has_memory && state.merging != Merging::Draining {
                return Ok(state);
            }
            caller.go_on()?;
            if state.merging.is_due() {
                file.landed.wait_for(&mut state, POLL);
                continue;
            }
            if has_enough && state.merging == Merging::Gathering {
                state.merging = Merging::Relieving;
                self.writeback.compaction.ask_for_merge(file.source.ino);
            } else if has_enough && state.flights.is_empty() {
                self.launch_all(file, &mut state);
            } else if !has_enough {
                self.writeback.ask_for_memory();
            }
            file.landed.wait_for(&mut state, if has_enough { POLL } else { POLL / 50 });
        }
    }

    /// Returns once all that was written to the file so far is on the disks, though not yet durable.
    pub(super) fn store(&self, file: &Arc<OpenFile>, caller: &Caller) -> Result<()> {
        let mut state = file.state.lock();
        if !state.is_clean() {
            caller.require_patience()?;
        }
        self.launch_all(file, &mut state);
        // A cause that has gone must not fail this call, so it waits for one more attempt.
        state.trouble = None;
        let merges = state.merges_ended;
        while state.merging != Merging::Off && state.merges_ended == merges {
            let landings = state.landings;
            self.await_news(file, &mut state, caller)?;
            if state.landings > landings {
                caller.excuse_wait();
            }
        }
        self.await_flights(file, &mut state, caller)
    }

    /// Returns once the flights that the file has now have landed.
    pub(super) fn await_flights(
        &self,
        file: &OpenFile,
        state: &mut MutexGuard<'_, FileState>,
        caller: &Caller,
    ) -> Result<()> {
        let target = state.landings + state.flights.len() as u64;
        while state.landings < target {
            self.await_news(file, state, caller)?;
        }
        Ok(())
    }

    /// Waits a moment for a landing, unless none can come.
    fn await_news(
        &self,
        file: &OpenFile,
        state: &mut MutexGuard<'_, FileState>,
        caller: &Caller,
    ) -> Result<()> {
        self.require_unbroken()?;
        state.trouble.map_or(Ok(()), Err)?;
        caller.go_on()?;
        file.landed.wait_for(state, POLL);
        Ok(())
    }

    pub(super) fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().cloned().collect()
    }

    /// Makes everything durable.
    pub fn sync_all(&self, caller: &Caller) -> Result<()> {
        caller.require_patience()?;
        let files = self.open_files();
        files.iter().for_each(|file| self.launch_all(file, &mut file.state.lock()));
        let stored: Vec<_> = files.iter().map(|file| self.store(file, caller)).collect();
        self.commit(caller).and(stored.into_iter().collect())
    }
}
