//! Changing a file's content. A write is accepted only when there is space to store it.

use super::file::{FileState, OpenFile};
use super::{Error, Handle, Result, Volume};
use crate::catalog::{Backing, Catalog, Inode, LARGEST_FILE, Record, Timestamp};
use crate::layout::span;
use crate::stream::{Caller, Lease, POLL};
use crate::units::MIB;
use parking_lot::MutexGuard;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// Small files cost a seek each, so this many in flight are a second or two of work for hard disks.
const MOST_FLIGHTS: u64 = 256;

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
        let _space = volume.find_space(file, &(offset..end), caller)?;
        let mut state = volume.find_memory(file, caller)?;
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
        // With little slack, storing could take longer than a closed file may stay in memory.
        let is_busy = !self.file.state.lock().is_clean() && self.volume.load() > 0.5;
        if is_busy {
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
        let needed = if how.reserve { holes(how.clear).iter().map(span).sum() } else { 0 };
        let _space = volume.promise(needed, caller)?;
        let mut catalog = volume.catalog_to_grow(caller)?;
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
            catalog.record(Record::Map { ino: file.source.ino, range, backing: None });
        }
    }

    /// Holds space for a write until the file's own lease covers it.
    fn find_space(&self, file: &OpenFile, range: &Range<u64>, caller: &Caller) -> Result<Lease> {
        let set_aside = file
            .source
            .map
            .read()
            .within(range)
            .filter(|(_, extent)| extent.backing == Backing::Reserved)
            .map(|(part, _)| span(&part))
            .sum::<u64>();
        let needed = self.worst_space(span(range), 1);
        if set_aside == span(range) {
            self.promise_to_the_brim(needed, caller)
        } else {
            self.promise(needed, caller)
        }
    }

    /// Space that neither `fallocate` nor the disks' last elements have a claim on.
    pub(super) fn unclaimed(&self) -> u64 {
        self.space.lock().available(&[]).saturating_sub(self.reserved.load(Relaxed))
    }

    pub(super) fn promise(&self, bytes: u64, caller: &Caller) -> Result<Lease> {
        self.promise_within(bytes, &|| self.unclaimed(), caller)
    }

    /// For bytes that had room set aside, or that free as much as they take.
    pub(super) fn promise_to_the_brim(&self, bytes: u64, caller: &Caller) -> Result<Lease> {
        self.promise_within(bytes, &|| self.space.lock().to_the_brim(), caller)
    }

    /// Before it gives up, it gets back all that is only held in reserve.
    fn promise_within(&self, bytes: u64, limit: &dyn Fn() -> u64, caller: &Caller) -> Result<Lease> {
        let attempt = || self.promised.lease_within(bytes, if bytes == 0 { u64::MAX } else { limit() });
        self.require_writable()?;
        // Other writers may take what was freed, so once is not always enough.
        for _ in 0..3 {
            if let Some(lease) = attempt() {
                return Ok(lease);
            }
            caller.require_patience()?;
            self.evict_bytes(bytes.saturating_add(self.promised.total()).saturating_sub(limit()));
            self.sync_all(caller)?;
            self.release_plots();
        }
        attempt().ok_or(Error::NoSpace)
    }

    pub(super) fn release_plots(&self) {
        for file in self.open_files() {
            let plot = file.state.lock().plot.take();
            self.space.lock().release_plot(plot);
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
            let has_enough = held >= (state.row * 5 / 2).max(8 * MIB).max(reserved);
            let is_scarce = self.engine.slack_memory.total() + 2 * MIB > self.engine.slack_limit()
                || self.writeback.flights.total() >= MOST_FLIGHTS;
            if held + MIB <= reserved || !has_enough && !is_scarce {
                return Ok(state);
            }
            caller.go_on()?;
            if has_enough && state.flights.is_empty() {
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
        let target = self.launch_all(file, &mut state);
        // A cause that has gone must not fail this call, so it waits for one more attempt.
        state.trouble = None;
        while state.landings < target {
            self.require_unbroken()?;
            state.trouble.map_or(Ok(()), Err)?;
            caller.go_on()?;
            file.landed.wait_for(&mut state, POLL);
        }
        Ok(())
    }

    pub(super) fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().cloned().collect()
    }

    /// Makes everything durable.
    pub fn sync_all(&self, caller: &Caller) -> Result<()> {
        caller.require_patience()?;
        let files = self.open_files();
        files.iter().for_each(|file| _ = self.launch_all(file, &mut file.state.lock()));
        let stored: Vec<_> = files.iter().map(|file| self.store(file, caller)).collect();
        self.commit(caller).and(stored.into_iter().collect())
    }
}
