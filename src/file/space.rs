//! Decides whether there is space for a write before it is accepted.
//!
//! Invariant: what is available covers all that `fallocate` has set aside and all that is promised. An
//! overwrite of stored or reserved bytes needs no promise, since it can be merged into the row that it changes.

use super::error::{Error, Result};
use super::state::{FileState, Merging, OpenFile, is_backed};
use super::table::Files;
use crate::caller::Caller;
use crate::layout::span;
use crate::sync::{Lease, MutexGuard};
use std::ops::Range;
use std::sync::Arc;

/// Other writers may take what was freed, so one attempt to make room is not always enough.
const ATTEMPTS: usize = 3;

impl Files {
    /// Waits until a write can be accepted, and returns the file locked. The lease holds space for the write
    /// until the file's own covers it.
    pub(super) fn admit_write<'a>(
        &self,
        file: &'a Arc<OpenFile>,
        range: &Range<u64>,
        caller: &Caller,
    ) -> Result<(MutexGuard<'a, FileState>, Option<Lease>)> {
        let needed = self.store.worst_space(span(range), 1);
        let mut attempts = 0;
        let mut has_spare = false;
        loop {
            self.lifecycle.require_writable()?;
            self.require_host_room(caller)?;
            let mut state = self.find_memory(file, caller)?;
            let is_overwrite = || is_backed(&file.source.map.read(), range);
            if state.merging != Merging::Off {
                if is_overwrite() {
                    return Ok((state, None));
                }
                drop(state);
                self.store_file(file, caller)?;
                continue;
            }
            if let Some(space) = self.store.try_promise(needed).filter(|_| self.queue.log_takes_writes()) {
                return Ok((state, Some(space)));
            }
            // A recall adds dirty bytes of its own, which no row would take.
            let can_merge = is_overwrite() && file.source.map.read().absent() == 0;
            let row = state.grid.min(file.source.len());
            if can_merge && (has_spare || self.store.space().to_the_brim() >= row) {
                self.begin_merging(file, &mut state);
                return Ok((state, None));
            }
            drop(state);
            if can_merge && self.spare_holds(row, caller)? {
                has_spare = true;
                continue;
            }
            if attempts == ATTEMPTS {
                return Err(Error::NoSpace);
            }
            attempts += 1;
            self.make_room(needed, caller)?;
            if !self.queue.log_takes_writes() {
                self.queue.make_log_room(caller)?;
            }
        }
    }

    /// Lets the file gather overwrites that have no promise.
    fn begin_merging(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        let map = file.source.map.read();
        let holds_only_overwrites = state.dirty.stretches().iter().all(|stretch| is_backed(&map, stretch));
        drop(map);
        if !holds_only_overwrites {
            self.queue.launch_all(file, state);
        }
        state.merging = Merging::Gathering;
    }

    /// Whether a row of `len` bytes fits in the disks' spare, once other replacements have given that back.
    fn spare_holds(&self, len: u64, caller: &Caller) -> Result<bool> {
        caller.require_may_block()?;
        let _turn = self.queue.agenda.region_turn.lock();
        self.meta.sync(caller)?;
        self.release_plots();
        Ok(self.store.space().to_the_brim() >= len)
    }

    /// Holds `bytes` of space. Before it gives up, it gets back all that is only held in reserve or wasted.
    pub fn promise(&self, bytes: u64, caller: &Caller) -> Result<Lease> {
        self.lifecycle.require_writable()?;
        if bytes > 0 {
            self.require_host_room(caller)?;
        }
        for _ in 0..ATTEMPTS {
            if let Some(lease) = self.store.try_promise(bytes) {
                return Ok(lease);
            }
            self.make_room(bytes, caller)?;
        }
        self.store.try_promise(bytes).ok_or(Error::NoSpace)
    }

    fn make_room(&self, bytes: u64, caller: &Caller) -> Result<()> {
        caller.require_may_block()?;
        let shortfall =
            || bytes.saturating_add(self.store.promised().total()).saturating_sub(self.store.unclaimed());
        if let Some(tier) = self.cold_tier() {
            tier.evict_bytes(shortfall());
        }
        self.sync_all(caller)?;
        self.release_plots();
        let could_fit = bytes <= self.store.space().capacity();
        if shortfall() > 0 && could_fit {
            self.queue.agenda.ask_for_space(bytes, || {
                self.lifecycle.require_available()?;
                Ok(caller.keep_waiting()?)
            })?;
            self.meta.sync(caller)?;
        }
        Ok(())
    }

    /// Gives back the space that growing files hold for their next rows.
    pub fn release_plots(&self) {
        for file in self.open_files() {
            let plot = file.state.lock().plot.take();
            self.store.space().release_plot(plot);
        }
    }

    /// Refuses new data while the host is full. It looks once more first, since room may just have been made.
    pub(super) fn require_host_room(&self, caller: &Caller) -> Result<()> {
        if !self.queue.host.is_full() {
            return Ok(());
        }
        self.sync_all(caller)?;
        self.queue.host.probe(&self.io, &self.store, self.meta.default_layout());
        if self.queue.host.is_full() { Err(Error::NoSpace) } else { Ok(()) }
    }
}
