//! The thread that gets back the space which files no longer use, and that stores overwrites on a full volume.
//!
//! Rows are written once, so appends and small overwrites leave short rows and dead bytes behind. The thread
//! rewrites the regions that hold them: soon if they are mostly waste, thoroughly once the file is left
//! alone, and at once for a write that would otherwise be refused. It never waits for space itself.

use super::agenda::Effort;
use super::error::{Error, Result};
use super::handle::Handle;
use super::queue::WriteQueue;
use super::regions::{Geometry, Region};
use super::replace::{Purpose, RegionWriter, geometry_for};
use super::state::{Merging, OpenFile};
use super::table::Files;
use super::writeback::RETRY;
use crate::array::{DiskIo, Lifecycle};
use crate::caller::Caller;
use crate::catalog::{Ino, NameError, SharedMap};
use crate::layout::{intersect, span};
use crate::meta::Meta;
use crate::store::Store;
use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often files that change are looked at.
const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// How often a full host is tried while nothing else writes to it.
const PROBE_EVERY: Duration = Duration::from_secs(5);

/// The state of the compaction thread.
pub struct Compactor {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) queue: Arc<WriteQueue>,
}

impl Compactor {
    pub fn run(&self) {
        let agenda = &self.queue.agenda;
        let mut reviewed = Instant::now();
        let mut probed = Instant::now();
        while !self.lifecycle.is_stopped() {
            agenda.wakeup.wait(REVIEW_EVERY);
            self.serve_waiting_callers();
            if reviewed.elapsed() >= REVIEW_EVERY {
                for (ino, effort) in agenda.due() {
                    self.review(ino, effort);
                }
                reviewed = Instant::now();
            }
            if probed.elapsed() >= PROBE_EVERY && self.lifecycle.require_writable().is_ok() {
                self.queue.host.probe(&self.io, &self.store, self.meta.default_layout());
                probed = Instant::now();
            }
        }
    }

    fn serve_waiting_callers(&self) {
        let agenda = &self.queue.agenda;
        let merges = agenda.take_merges();
        for file in merges.into_iter().filter_map(|ino| self.files.find_open(ino)) {
            if self.merge(&file).is_err() {
                // The disks or their host take nothing at present, which the file's pending writes report.
                std::thread::sleep(RETRY);
                agenda.ask_for_merge(file.source.ino);
            }
        }

        agenda.serve_space_requests(|needed| self.reclaim_until(needed));
    }

    /// A file's extents, and the geometry of its regions.
    fn survey(&self, ino: Ino, effort: Effort) -> Result<(SharedMap, Geometry)> {
        let catalog = self.meta.view();
        let inode = catalog.get(ino)?;
        let map = inode.map().ok_or(NameError::Invalid)?.clone();
        let reserved_end = if effort == Effort::Urgent { inode.attrs.size } else { 0 };
        Ok((map, geometry_for(&self.store, self.meta.layout_of(&catalog, ino), reserved_end)?))
    }

    /// Rewrites the regions of a file that are worth this effort, the most wasteful first, while `go_on` says so.
    fn reclaim_file(&self, ino: Ino, effort: Effort, go_on: impl Fn() -> bool) -> Result<()> {
        let (map, geometry) = self.survey(ino, effort)?;
        let mut regions = geometry.regions(&map.read(), |_| false);
        if regions.iter().all(|region| region.waste(&geometry) == 0) && map.read().reserved() == 0 {
            self.queue.agenda.note_compact(ino);
        }
        regions.retain(|region| region.waste(&geometry) >= effort.least_waste(region.claim(&geometry)));
        if regions.is_empty() {
            return Ok(());
        }
        regions.sort_by_cached_key(|region| Reverse(region.waste(&geometry)));
        let handle = self.open_to_rewrite(ino)?;
        for region in regions {
            if !go_on() || self.queue.host.is_full() {
                break;
            }
            self.lifecycle.require_writable()?;
            match RegionWriter::new(&handle).replace(&region, &geometry, Purpose::Reclaim) {
                Ok(()) | Err(Error::NoSpace | Error::Unreadable) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn open_to_rewrite(&self, ino: Ino) -> Result<Handle> {
        let handle = Handle::open_bulk(&self.files, ino, &Caller::internal())?;
        let layout = self.meta.layout_of(&self.meta.view(), ino);
        self.queue.aim(&handle.file, &mut handle.file.state.lock(), layout);
        Ok(handle)
    }

    fn review(&self, ino: Ino, effort: Effort) {
        self.queue.cover_overhead(&self.meta.view(), ino);
        // Re-layout frees the same waste, and should not have its work done twice.
        if self.queue.agenda.is_rewriting(ino) {
            return self.queue.agenda.note_change(ino);
        }
        let go_on = || {
            self.serve_waiting_callers();
            true
        };
        if let Err(error) = self.reclaim_file(ino, effort, go_on) {
            tracing::debug!("the waste in {} is left for later: {error}", self.meta.path(ino));
        }
    }

    fn reclaim_until(&self, needed: u64) {
        let agenda = &self.queue.agenda;
        let is_short = || self.meta.capacity().1 < needed;
        while is_short() {
            let Some(ino) = agenda.take_wasteful() else { return };
            let outcome = self.reclaim_file(ino, Effort::Urgent, is_short);
            let is_gone = matches!(outcome, Err(Error::Name(_)));
            if !is_gone && (outcome.is_err() || !is_short()) {
                agenda.note_wasteful(ino);
                return;
            }
        }
    }

    /// Stores a file's waiting overwrites: some if its writer needs memory, or all.
    fn merge(&self, file: &Arc<OpenFile>) -> Result<()> {
        self.files.discard_if_orphaned(file);
        if !file.state.lock().merging.is_due() {
            return Ok(());
        }
        let handle = self.open_to_rewrite(file.source.ino)?;
        let caller = Caller::internal();
        if !self.queue.log_takes_writes() && self.queue.has_room_for_dirty(&file.state.lock()) {
            match self.queue.make_log_room(&caller) {
                Ok(()) | Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        let mut state = file.state.lock();
        self.files.await_pending(file, &mut state, &caller)?;
        let layout = state.layout;
        let dirty = state.dirty.stretches().clone();
        drop(state);

        let geometry = geometry_for(&self.store, layout, handle.len())?;
        let mut regions = geometry.regions(&file.source.map.read(), |range| dirty.overlaps(range));
        let gain = |region: &Region| {
            let parts = dirty.overlapping(&region.range).map(|part| intersect(part, &region.range));
            let overwrites: u64 =
                parts.map(|part| geometry.shape.room_for(self.store.redundancy(), span(&part))).sum();
            overwrites + region.waste(&geometry)
        };
        regions.retain(|region| dirty.overlaps(&region.range));
        regions.sort_by_cached_key(|region| Reverse(gain(region)));
        let mut has_merged = false;
        for region in regions {
            if self.launch_if_room(file) {
                return Ok(());
            }
            match RegionWriter::new(&handle).replace(&region, &geometry, Purpose::Merge) {
                Err(Error::NoSpace | Error::Unreadable) if file.state.lock().trouble.is_none() => continue,
                outcome => outcome?,
            }
            has_merged = true;
            let mut state = file.state.lock();
            if state.merging == Merging::Relieving {
                state.merging = Merging::Gathering;
            }
            if !state.merging.is_due() {
                file.landed.notify_all();
                return Ok(());
            }
        }
        if has_merged {
            // More may have been written before the file began to drain.
            self.queue.agenda.ask_for_merge(file.source.ino);
        } else {
            // What cannot be merged is stored as it is, in whatever room is left.
            self.queue.end_merging(file, &mut file.state.lock());
        }
        Ok(())
    }

    /// Sends the file's overwrites on their way as short rows, if the volume now has room for that.
    fn launch_if_room(&self, file: &Arc<OpenFile>) -> bool {
        let log_has_room = self.queue.log_takes_writes();
        let mut state = file.state.lock();
        let Some(_space) =
            self.store.try_promise(self.queue.space_for_dirty(&state)).filter(|_| log_has_room)
        else {
            return false;
        };
        self.queue.end_merging(file, &mut state);
        true
    }
}
