//! Changing a file's content. A write is accepted only when there is space to store it.

use super::error::{Error, Result};
use super::handle::Handle;
use super::state::Merging;
use super::transpose::Transposer;
use crate::caller::Caller;
use crate::catalog::{Backing, LARGEST_FILE, Record, Timestamp};
use rangemap::RangeSet;
use std::ops::Range;
use std::time::Instant;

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
        let files = &self.files;
        let file = &self.file;
        let end = offset
            .checked_add(data.len() as u64)
            .filter(|end| *end <= LARGEST_FILE)
            .ok_or(Error::TooLarge)?;
        if data.is_empty() {
            return Ok(());
        }
        self.prepare_change(caller)?;
        let (mut state, _space) = files.admit_write(file, &(offset..end), caller)?;
        state.dirty.write(files.io.pool(), offset, data);
        file.source.set_len(file.source.len().max(end));
        state.touched = Some(Timestamp::now());
        state.writing_since = Some(Instant::now());
        state.version += 1;
        for recorder in state.recording.iter() {
            recorder.note_write(data.len() as u64, end);
        }
        if state.dirty_since.is_none() {
            state.dirty_since = state.writing_since;
            files.queue.watch(file);
        }
        files.queue.launch_rows(file, &mut state, end);
        Ok(())
    }

    /// Does before the first change what `open` could not. Undoing a matrix there would let `touch` undo it, and
    /// waiting for a reservation in `create` would hold the folder's lock.
    fn prepare_change(&self, caller: &Caller) -> Result<()> {
        let files = &self.files;
        let file = &self.file;
        let ino = self.file.source.ino;
        let awaited = *self.awaited.lock();
        if awaited.is_some() {
            let recording = files.reserve_for_writing(ino, awaited, caller.client(true), Some(caller))?;
            *self.awaited.lock() = None;
            let mut state = file.state.lock();
            state.recording = state.recording.take().or(recording);
        }
        // Another site may replace its version at any time, and what is written here needs the rest of it.
        let is_cold = self.cold.is_some() && file.source.map.read().absent() > 0;
        if is_cold && let Some(tier) = files.cold_tier() {
            let is_of_a_site =
                files.meta.view().archive_of(ino).is_some_and(|archive| archive.sums.is_empty());
            if is_of_a_site {
                caller.require_may_block()?;
                tier.recall_whole(ino, caller)?;
            }
        }
        let is_matrix = file.source.map.read().matrix.is_some();
        if is_matrix { Transposer::new(files).flatten(ino, caller) } else { Ok(()) }
    }

    /// Returns once the file's content and all metadata are durable.
    pub fn sync(&self, caller: &Caller) -> Result<()> {
        self.files.store_file(&self.file, caller)?;
        Ok(self.files.meta.sync(caller)?)
    }

    /// A descriptor is being closed.
    pub fn flush(&self, caller: &Caller) -> Result<()> {
        for reader in self.reader.iter() {
            reader.note_flush();
        }
        if !self.writes {
            return Ok(());
        }
        if self.must_store_at_close() {
            self.files.store_file(&self.file, caller)?;
        }
        let mut state = self.file.state.lock();
        state.writing_since = None;
        for recorder in state.recording.iter() {
            recorder.note_flush();
        }
        if state.is_clean() {
            Ok(())
        } else {
            self.files.lifecycle.require_available()?;
            state.trouble.map_or(Ok(()), Err)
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
        let may_be_refused = self.files.queue.host.has_been_full();
        // With little slack or with rows to merge, storing could take longer than a closed file may stay in memory.
        may_be_refused || must_merge || !self.files.io.has_spare_time()
    }

    pub fn allocate(&self, range: Range<u64>, how: Allocation, caller: &Caller) -> Result<()> {
        let files = &self.files;
        let file = &self.file;
        let ino = self.file.source.ino;
        if range.is_empty() {
            return Err(Error::Invalid);
        }
        if range.end > LARGEST_FILE {
            return Err(Error::TooLarge);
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
        let layout = files.meta.layout_of(&files.meta.view(), ino);
        let needed = if how.reserve { files.queue.space_to_reserve(&holes(how.clear), layout) } else { 0 };
        let _space = files.promise(needed, caller)?;
        let mut catalog =
            if how.reserve { files.meta.transact(caller)? } else { files.meta.transact_small(caller)? };
        let mut state = file.state.lock();
        if how.clear {
            files.discard(file, &mut state, &mut catalog, range.clone());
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
            files.note_changed(file, &mut state, &mut catalog);
        }
        files.queue.cover_overhead(&catalog, ino);
        Ok(())
    }

    /// Sets the length. Times change if it does, or if the caller asks. A matrix can only be emptied.
    pub fn truncate(&self, len: u64, always_touch: bool) -> Result<()> {
        let files = &self.files;
        let file = &self.file;
        files.lifecycle.require_writable()?;
        if len > LARGEST_FILE {
            return Err(Error::TooLarge);
        }
        let mut catalog = files.meta.edit();
        let mut state = file.state.lock();
        let ino = file.source.ino;
        let old = file.source.len();
        let is_matrix = file.source.map.read().matrix.is_some();
        match len {
            _ if !is_matrix => {}
            0 => catalog.record(Record::Matrix { ino, matrix: None }),
            _ if len == old => return Ok(()),
            _ => return Err(Error::Changed),
        }
        if len <= old && len < LARGEST_FILE {
            files.discard(file, &mut state, &mut catalog, len..LARGEST_FILE);
        }
        file.source.set_len(len);
        catalog.update(ino, |attrs| attrs.size = len);
        if len == 0 && catalog.get(ino)?.clip().is_some() {
            catalog.record(Record::Probed { ino, clip: None });
        }
        if len != old || always_touch {
            files.note_changed(file, &mut state, &mut catalog);
        }
        Ok(())
    }
}
