//! Waits for a file's data: until it may hold more, until it is stored, and until it is durable.

use super::error::Result;
use super::state::{FileState, Merging, OpenFile};
use super::table::Files;
use crate::caller::{Caller, POLL};
use crate::catalog::{Catalog, Ino, Inode, LARGEST_FILE, Record, Timestamp};
use crate::meta::Event;
use crate::sync::MutexGuard;
use crate::units::MIB;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Small files cost a seek each, so this many in@pending write are a second or two of work for hard disks.
const MOST_PENDING: u64 = 256;
/// The most overwrites that a file gathers on a full volume. The more there are, the more share each rewrite.
const MOST_GATHERED: u64 = 64 * MIB;
/// A file may hold this much unstored data however short its rows are.
const LEAST_ALLOWANCE: u64 = 8 * MIB;

impl Files {
    /// Returns once all that was written to the file so far is on the disks, though not yet durable.
    pub fn flush(&self, ino: Ino, caller: &Caller) -> Result<()> {
        self.find_open(ino).map_or(Ok(()), |file| self.store_file(&file, caller))
    }

    /// The same for every file that nobody is in the middle of writing.
    pub fn flush_finished(&self) -> Result<()> {
        for file in self.open_files() {
            if file.state.lock().writing_since.is_none() {
                self.store_file(&file, &Caller::internal())?;
            }
        }
        Ok(())
    }

    pub(super) fn note_changed(&self, file: &OpenFile, state: &mut FileState, catalog: &mut Catalog) {
        state.touched = Some(Timestamp::now());
        state.version += 1;
        state.fold(file.source.ino, catalog);
        self.meta.publish(Event::Written(file.source.ino));
    }

    /// A file that nobody can reach any more must not wait for the space that it holds itself.
    pub(super) fn discard_if_orphaned(&self, file: &OpenFile) {
        let mut catalog = self.meta.edit();
        let mut state = file.state.lock();
        let is_nameless = |inode: &Inode| inode.links == 0 && inode.holds.load(Relaxed) == 1;
        if state.handles == 0 && catalog.inode(file.source.ino).is_some_and(is_nameless) {
            self.discard(file, &mut state, &mut catalog, 0..LARGEST_FILE);
        }
    }

    /// Makes `range` a hole in all three layers.
    pub(super) fn discard(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        catalog: &mut Catalog,
        range: Range<u64>,
    ) {
        state.dirty.cut(range.clone());
        for pending_write in state.pending.iter_mut() {
            pending_write.live.remove(range.clone());
        }
        self.queue.account(state);
        if file.source.map.read().within(&range).next().is_some() {
            let ino = file.source.ino;
            catalog.record(Record::Map { ino, range, backing: None });
            self.queue.note_extents_changed(ino, &file.source.map.read());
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
            self.lifecycle.require_writable()?;
            state.trouble.map_or(Ok(()), Err)?;
            let held = state.held();
            let reserved = state.recording.as_ref().map_or(0, |recorder| recorder.memory());
            // One row fills while the last is written, and a little more evens out the disks.
            let mut enough = (state.row * 5 / 2).max(LEAST_ALLOWANCE).max(reserved);
            if state.merging != Merging::Off {
                enough = enough.max(MOST_GATHERED.min(self.io.slack_limit() / 4));
            }
            let has_enough = held >= enough;
            let is_scarce = self.io.slack_memory().total() + 2 * MIB > self.io.slack_limit()
                || self.queue.pending.total() >= MOST_PENDING;
            let has_memory = held + MIB <= reserved || !has_enough && !is_scarce;
            // A sync that waits for a merge would never end if overwrites kept coming.
            if has_memory && state.merging != Merging::Draining {
                return Ok(state);
            }
            caller.keep_waiting()?;
            if state.merging.is_due() {
                file.landed.wait_for(&mut state, POLL);
                continue;
            }
            if has_enough && state.merging == Merging::Gathering {
                state.merging = Merging::Relieving;
                self.queue.agenda.ask_for_merge(file.source.ino);
            } else if has_enough && state.pending.is_empty() {
                self.queue.launch_all(file, &mut state);
            } else if !has_enough {
                self.queue.ask_for_memory();
            }
            file.landed.wait_for(&mut state, if has_enough { POLL } else { POLL / 50 });
        }
    }

    /// Returns once all that was written to the file so far is on the disks, though not yet durable.
    pub(super) fn store_file(&self, file: &Arc<OpenFile>, caller: &Caller) -> Result<()> {
        let mut state = file.state.lock();
        if !state.is_clean() {
            caller.require_may_block()?;
        }
        self.queue.launch_all(file, &mut state);
        // A cause that has gone must not fail this call, so it waits for one more attempt.
        state.trouble = None;
        let merges = state.merges_ended;
        while state.merging != Merging::Off && state.merges_ended == merges {
            let landings = state.landings;
            self.await_news(file, &mut state, caller)?;
            if state.landings > landings {
                caller.restart_timeout();
            }
        }
        self.await_pending(file, &mut state, caller)
    }

    /// Returns once the pending writes that the file has now have landed.
    pub(super) fn await_pending(
        &self,
        file: &OpenFile,
        state: &mut MutexGuard<'_, FileState>,
        caller: &Caller,
    ) -> Result<()> {
        let target = state.landings + state.pending.len() as u64;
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
        self.lifecycle.require_available()?;
        state.trouble.map_or(Ok(()), Err)?;
        caller.keep_waiting()?;
        file.landed.wait_for(state, POLL);
        Ok(())
    }

    /// Makes everything durable.
    pub fn sync_all(&self, caller: &Caller) -> Result<()> {
        caller.require_may_block()?;
        let files = self.open_files();
        for file in files.iter() {
            self.queue.launch_all(file, &mut file.state.lock());
        }
        let stored: Vec<_> = files.iter().map(|file| self.store_file(file, caller)).collect();
        self.meta.sync(caller)?;
        stored.into_iter().collect()
    }

    /// Returns once these files and all metadata are durable. Files that are known not to be storable at
    /// present are left out, so that their writers go on hearing of it.
    pub fn sync_files(&self, files: &BTreeSet<Ino>) -> Result<()> {
        let caller = Caller::internal();
        let mut outcome = Ok(());
        for file in files.iter().filter_map(|ino| self.find_open(*ino)) {
            let trouble = file.state.lock().trouble;
            let stored = match trouble {
                Some(error) => Err(error),
                None => self.store_file(&file, &caller),
            };
            outcome = outcome.and(stored);
        }
        self.meta.sync(&caller)?;
        outcome
    }
}
