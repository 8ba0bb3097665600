//! The thread that gets back the space which files no longer use, and that stores overwrites on a full volume.
//!
//! Rows are written once, so appends and small overwrites leave short rows and dead bytes behind. The thread
//! rewrites the regions that hold them: soon if they are mostly waste, thoroughly once the file is left
//! alone, and at once for a write that would otherwise be refused. It never waits for space itself.

use super::RETRY;
use super::regions::{Geometry, Region};
use super::replace::Purpose;
use crate::catalog::{Ino, NameError, SharedMap};
use crate::layout::{Layout, intersect, span};
use crate::stream::{Caller, POLL};
use crate::units::KIB;
use crate::volume::file::{Merging, OpenFile};
use crate::volume::{Bell, Error, Handle, OpenMode, Result, Volume};
use parking_lot::{Condvar, Mutex};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// How often files that change are looked at.
const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// A file counts as left alone after this long. Re-layout of a closed file comes a little sooner.
const LEFT_ALONE: Duration = Duration::from_secs(12);
/// How often a full host is tried while nothing else writes to it.
const PROBE_EVERY: Duration = Duration::from_secs(5);

/// How much waste makes a region worth rewriting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    /// The file is still changing, so what is rewritten now may soon be rewritten again.
    Light,
    Thorough,
    /// A write waits for the room. Short rows in space from `fallocate` are joined with zeros between them.
    Urgent,
}

impl Effort {
    /// The least waste for a region that has a claim on `room` bytes.
    fn least_waste(self, room: u64) -> u64 {
        match self {
            Self::Light => (room / 4).max(256 * KIB),
            Self::Thorough => (room / 32).max(64 * KIB),
            Self::Urgent => (room / 256).max(16 * KIB),
        }
    }
}

/// A file whose thorough review is still to come.
struct Changing {
    changed: Instant,
    is_reviewed: bool,
}

/// Each collection holds at most one entry for each file.
#[derive(Default)]
struct Agenda {
    /// Files whose overwrites wait to be merged.
    merges: BTreeSet<Ino>,
    changing: BTreeMap<Ino, Changing>,
    /// Files that may have waste which only an urgent need pays for.
    wasteful: BTreeSet<Ino>,
    /// File bytes that waiting callers need.
    needed: u64,
    asked: u64,
    answered: u64,
}

#[derive(Default)]
pub struct Compaction {
    agenda: Mutex<Agenda>,
    answered: Condvar,
    pub(super) bell: Bell,
    /// Held while a region is replaced.
    pub(super) turn: Mutex<()>,
}

impl Compaction {
    /// The file has a new short row, or part of a row has died.
    pub fn note_change(&self, ino: Ino) {
        let mut agenda = self.agenda.lock();
        agenda.changing.insert(ino, Changing { changed: Instant::now(), is_reviewed: false });
        agenda.wasteful.insert(ino);
    }

    /// The file may have waste from an earlier mount.
    pub fn note_wasteful(&self, ino: Ino) {
        self.agenda.lock().wasteful.insert(ino);
    }

    pub fn ask_for_merge(&self, ino: Ino) {
        self.agenda.lock().merges.insert(ino);
        self.bell.ring();
    }

    pub fn forget(&self, ino: Ino) {
        let mut agenda = self.agenda.lock();
        agenda.changing.remove(&ino);
        agenda.wasteful.remove(&ino);
    }

    /// Takes the files that are to be reviewed now.
    fn due(&self) -> Vec<(Ino, Effort)> {
        let mut due = Vec::new();
        self.agenda.lock().changing.retain(|ino, file| {
            if file.changed.elapsed() >= LEFT_ALONE {
                due.push((*ino, Effort::Thorough));
                return false;
            }
            if !file.is_reviewed {
                due.push((*ino, Effort::Light));
                file.is_reviewed = true;
            }
            true
        });
        due
    }
}

impl Volume {
    /// Has waste reclaimed until `bytes` can be promised, or none is left.
    pub(in crate::volume) fn reclaim_now(&self, bytes: u64, caller: &Caller) -> Result<()> {
        let compaction = &self.writeback.compaction;
        let mut agenda = compaction.agenda.lock();
        agenda.needed = agenda.needed.max(bytes);
        agenda.asked += 1;
        let ticket = agenda.asked;
        compaction.bell.ring();
        while agenda.answered < ticket {
            self.require_unbroken()?;
            caller.go_on()?;
            compaction.answered.wait_for(&mut agenda, POLL);
        }
        Ok(())
    }

    pub(super) fn compact(self: &Arc<Self>) {
        let compaction = &self.writeback.compaction;
        let mut reviewed = Instant::now();
        let mut probed = Instant::now();
        while !self.stopped.load(SeqCst) {
            compaction.bell.wait(REVIEW_EVERY);
            self.serve_waiting_callers();
            if reviewed.elapsed() >= REVIEW_EVERY {
                for (ino, effort) in compaction.due() {
                    self.review(ino, effort);
                }
                reviewed = Instant::now();
            }
            if probed.elapsed() >= PROBE_EVERY && self.require_writable().is_ok() {
                self.probe_host();
                probed = Instant::now();
            }
        }
    }

    fn serve_waiting_callers(self: &Arc<Self>) {
        let compaction = &self.writeback.compaction;
        let merges = std::mem::take(&mut compaction.agenda.lock().merges);
        for file in merges.into_iter().filter_map(|ino| self.find_open(ino)) {
            if self.merge(&file).is_err() {
                // The disks or their host take nothing at present, which the file's flights report.
                std::thread::sleep(RETRY);
                compaction.ask_for_merge(file.source.ino);
            }
        }

        let mut agenda = compaction.agenda.lock();
        let ticket = agenda.asked;
        if agenda.answered == ticket {
            return;
        }
        let needed = std::mem::take(&mut agenda.needed);
        drop(agenda);
        self.reclaim_until(needed);
        compaction.agenda.lock().answered = ticket;
        compaction.answered.notify_all();
    }

    /// The rows that a file's regions would be written as.
    pub(in crate::volume) fn geometry(&self, layout: Layout, reserved_end: u64) -> Result<Geometry> {
        let shape = self.space.lock().usual_shape(layout).ok_or(Error::NoSpace)?;
        Ok(Geometry { redundancy: self.redundancy, shape, reserved_end })
    }

    /// A file's extents, and the geometry of its regions.
    fn survey(&self, ino: Ino, effort: Effort) -> Result<(SharedMap, Geometry)> {
        let catalog = self.catalog.read();
        let inode = catalog.get(ino)?;
        let map = inode.map().ok_or(NameError::Invalid)?.clone();
        let reserved_end = if effort == Effort::Urgent { inode.attrs.size } else { 0 };
        Ok((map, self.geometry(self.layout_of(&catalog, ino), reserved_end)?))
    }

    /// Rewrites the regions of a file that are worth this effort, the most wasteful first, while `go_on` says so.
    fn reclaim_file(self: &Arc<Self>, ino: Ino, effort: Effort, go_on: impl Fn() -> bool) -> Result<()> {
        let (map, geometry) = self.survey(ino, effort)?;
        let mut regions = geometry.regions(&map.read(), |_| false);
        if regions.iter().all(|region| region.waste(&geometry) == 0) && map.read().reserved() == 0 {
            let mut agenda = self.writeback.compaction.agenda.lock();
            if !agenda.changing.contains_key(&ino) {
                agenda.wasteful.remove(&ino);
            }
        }
        regions.retain(|region| region.waste(&geometry) >= effort.least_waste(region.claim(&geometry)));
        if regions.is_empty() {
            return Ok(());
        }
        regions.sort_by_cached_key(|region| Reverse(region.waste(&geometry)));
        let handle = self.open_to_rewrite(ino)?;
        for region in regions {
            if !go_on() || self.writeback.host.is_full() {
                break;
            }
            self.require_writable()?;
            match self.replace_region(&handle, &region, &geometry, Purpose::Reclaim) {
                Ok(()) | Err(Error::NoSpace | Error::Unreadable) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn open_to_rewrite(self: &Arc<Self>, ino: Ino) -> Result<Handle> {
        let handle = self.open_file(ino, OpenMode::BULK, &Caller::internal())?;
        let layout = self.layout_of(&self.catalog.read(), ino);
        self.aim(&handle.file, &mut handle.file.state.lock(), layout);
        Ok(handle)
    }

    fn review(self: &Arc<Self>, ino: Ino, effort: Effort) {
        self.cover_overhead(&self.catalog.read(), ino);
        // Re-layout frees the same waste, and should not have its work done twice.
        if self.chores.is_rewriting(ino) {
            return self.writeback.compaction.note_change(ino);
        }
        let go_on = || {
            self.serve_waiting_callers();
            true
        };
        if let Err(error) = self.reclaim_file(ino, effort, go_on) {
            log::debug!("the waste in {} is left for later: {error}", self.path(ino));
        }
    }

    fn reclaim_until(self: &Arc<Self>, needed: u64) {
        let agenda = &self.writeback.compaction.agenda;
        let is_short = || self.capacity().1 < needed;
        while is_short() {
            let Some(ino) = agenda.lock().wasteful.pop_first() else { return };
            let outcome = self.reclaim_file(ino, Effort::Urgent, is_short);
            let is_gone = matches!(outcome, Err(Error::Name(_)));
            if !is_gone && (outcome.is_err() || !is_short()) {
                agenda.lock().wasteful.insert(ino);
                return;
            }
        }
    }

    /// Stores a file's waiting overwrites: some if its writer needs memory, or all.
    fn merge(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        self.discard_if_orphaned(file);
        if !file.state.lock().merging.is_due() {
            return Ok(());
        }
        let handle = self.open_to_rewrite(file.source.ino)?;
        let caller = Caller::internal();
        if !self.log_takes_writes() && self.has_room_for_dirty(&file.state.lock()) {
            match self.make_log_room(self.room_for_writes(), &caller) {
                Ok(()) | Err(Error::NoSpace) => {}
                Err(error) => return Err(error),
            }
        }
        let mut state = file.state.lock();
        self.await_flights(file, &mut state, &caller)?;
        let layout = state.layout;
        let dirty = state.dirty.stretches().clone();
        drop(state);

        let geometry = self.geometry(layout, handle.len())?;
        let mut regions = geometry.regions(&file.source.map.read(), |range| dirty.overlaps(range));
        let gain = |region: &Region| {
            let parts = dirty.overlapping(&region.range).map(|part| intersect(part, &region.range));
            let overwrites: u64 =
                parts.map(|part| geometry.shape.room_for(self.redundancy, span(&part))).sum();
            overwrites + region.waste(&geometry)
        };
        regions.retain(|region| dirty.overlaps(&region.range));
        regions.sort_by_cached_key(|region| Reverse(gain(region)));
        let mut has_merged = false;
        for region in regions {
            if self.launch_if_room(file) {
                return Ok(());
            }
            match self.replace_region(&handle, &region, &geometry, Purpose::Merge) {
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
            self.writeback.compaction.ask_for_merge(file.source.ino);
        } else {
            // What cannot be merged is stored as it is, in whatever room is left.
            self.end_merging(file, &mut file.state.lock());
        }
        Ok(())
    }

    /// Sends the file's overwrites on their way as short rows, if the volume now has room for that.
    fn launch_if_room(&self, file: &Arc<OpenFile>) -> bool {
        let log_has_room = self.log_takes_writes();
        let mut state = file.state.lock();
        let Some(_space) = self.try_promise(self.space_for_dirty(&state)).filter(|_| log_has_room) else {
            return false;
        };
        self.end_merging(file, &mut state);
        true
    }
}
