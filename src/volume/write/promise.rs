//! Decides whether there is space for a write before it is accepted.
//!
//! Invariant: what is available covers all that `fallocate` has set aside and all that is promised. An
//! overwrite of stored or reserved bytes needs no promise, since it can be merged into the row that it changes.

use crate::catalog::{Backing, Catalog, ExtentMap, Ino};
use crate::layout::{Layout, intersect, span};
use crate::stream::{Caller, Lease};
use crate::volume::file::{FileState, Merging, OpenFile};
use crate::volume::{Error, Result, Volume};
use parking_lot::{Mutex, MutexGuard};
use rangemap::RangeSet;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Other writers may take what was freed, so one attempt to make room is not always enough.
const ATTEMPTS: usize = 3;

/// For each file with space from `fallocate`, a promise of what its rows will take beyond their length.
/// A small file, for one, is stored as whole copies.
#[derive(Default)]
pub struct Overheads(Mutex<HashMap<Ino, Lease>>);

impl Overheads {
    pub fn forget(&self, ino: Ino) {
        self.0.lock().remove(&ino);
    }
}

/// Whether all of `range` is stored or set aside.
pub fn is_backed(map: &ExtentMap, range: &Range<u64>) -> bool {
    let mut backed = 0;
    for (part, extent) in map.within(range) {
        if matches!(extent.backing, Backing::Stored(_) | Backing::Reserved) {
            backed += span(&part);
        }
    }
    backed == span(range)
}

impl Volume {
    /// Waits until a write can be accepted, and returns the file locked. The lease holds space for the write
    /// until the file's own covers it.
    pub(super) fn admit_write<'a>(
        &self,
        file: &'a Arc<OpenFile>,
        range: &Range<u64>,
        caller: &Caller,
    ) -> Result<(MutexGuard<'a, FileState>, Option<Lease>)> {
        let needed = self.worst_space(span(range), 1);
        let mut attempts = 0;
        let mut has_spare = false;
        loop {
            self.require_writable()?;
            self.require_host_room(caller)?;
            let mut state = self.find_memory(file, caller)?;
            let is_overwrite = || is_backed(&file.source.map.read(), range);
            if state.merging != Merging::Off {
                if is_overwrite() {
                    return Ok((state, None));
                }
                drop(state);
                self.store(file, caller)?;
                continue;
            }
            if let Some(space) = self.try_promise(needed).filter(|_| self.log_takes_writes()) {
                return Ok((state, Some(space)));
            }
            // A recall adds dirty bytes of its own, which no row would take.
            let can_merge = is_overwrite() && file.source.map.read().absent() == 0;
            let row = state.grid.min(file.source.len());
            if can_merge && (has_spare || self.space.lock().to_the_brim() >= row) {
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
            if !self.log_takes_writes() {
                self.make_log_room(self.room_for_writes(), caller)?;
            }
        }
    }

    /// Lets the file gather overwrites that have no promise.
    fn begin_merging(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        let map = file.source.map.read();
        let holds_only_overwrites = state.dirty.stretches().iter().all(|stretch| is_backed(&map, stretch));
        drop(map);
        if !holds_only_overwrites {
            self.launch_all(file, state);
        }
        state.merging = Merging::Gathering;
    }

    /// Space that neither `fallocate` nor the disks' spare has a claim on.
    pub(in crate::volume) fn unclaimed(&self) -> u64 {
        self.space.lock().available(&[]).saturating_sub(self.reserved.load(Relaxed))
    }

    /// Holds `bytes` of space, if they are free now.
    pub(in crate::volume) fn try_promise(&self, bytes: u64) -> Option<Lease> {
        self.promised.lease_within(bytes, if bytes == 0 { u64::MAX } else { self.unclaimed() })
    }

    /// Holds `bytes` of space. Before it gives up, it gets back all that is only held in reserve or wasted.
    pub(in crate::volume) fn promise(&self, bytes: u64, caller: &Caller) -> Result<Lease> {
        self.require_writable()?;
        if bytes > 0 {
            self.require_host_room(caller)?;
        }
        for _ in 0..ATTEMPTS {
            if let Some(lease) = self.try_promise(bytes) {
                return Ok(lease);
            }
            self.make_room(bytes, caller)?;
        }
        self.try_promise(bytes).ok_or(Error::NoSpace)
    }

    fn make_room(&self, bytes: u64, caller: &Caller) -> Result<()> {
        caller.require_patience()?;
        let shortfall = || bytes.saturating_add(self.promised.total()).saturating_sub(self.unclaimed());
        self.evict_bytes(shortfall());
        self.sync_all(caller)?;
        self.release_plots();
        let could_fit = bytes <= self.space.lock().capacity();
        if shortfall() > 0 && could_fit {
            self.reclaim_now(bytes, caller)?;
            self.commit(caller)?;
        }
        Ok(())
    }

    pub(in crate::volume) fn release_plots(&self) {
        for file in self.open_files() {
            let plot = file.state.lock().plot.take();
            self.space.lock().release_plot(plot);
        }
    }

    /// The most space that the file's dirty bytes take if each stretch is stored by itself.
    pub(in crate::volume) fn space_for_dirty(&self, state: &FileState) -> u64 {
        self.worst_space(state.dirty.bytes(), state.dirty.stretches().len())
    }

    pub(in crate::volume) fn has_room_for_dirty(&self, state: &FileState) -> bool {
        self.try_promise(self.space_for_dirty(state)).is_some()
    }

    /// The space that `fallocate` needs for these holes of a file.
    pub(super) fn space_to_reserve(&self, holes: &[Range<u64>], layout: Layout) -> u64 {
        let len: u64 = holes.iter().map(span).sum();
        let overhead: u64 = holes.iter().map(|hole| self.overhead(hole, span(hole), layout)).sum();
        // All that `df` shows can be set aside in one call. The spare bears the short row at its end.
        let forgiven = self.config.read().element / 2;
        len.saturating_add(overhead.saturating_sub(forgiven))
    }

    /// The space beyond their length that the `reserved` bytes in a stretch of a file take once it is whole rows.
    fn overhead(&self, stretch: &Range<u64>, reserved: u64, layout: Layout) -> u64 {
        let space = self.space.lock();
        let (Some(shape), Some(usual)) = (space.usual_shape(layout), space.usual_shape(Layout::Horizontal))
        else {
            return 0;
        };
        drop(space);
        let head = intersect(stretch, &(0..stretch.start.next_multiple_of(shape.row)));
        let head_len = span(&head);
        let tail_len = (span(stretch) - head_len) % shape.row;
        let mut room = shape.room_for(self.redundancy, head_len) + shape.room_for(self.redundancy, tail_len);
        let in_whole_rows = reserved.saturating_sub(head_len + tail_len);
        room = room.saturating_add((in_whole_rows as f64 * shape.expansion()) as u64);
        // Available space is counted in bytes of the usual rows.
        let space_taken = (room as f64 / usual.expansion()) as u64;
        space_taken.saturating_sub(head_len + tail_len + in_whole_rows)
    }

    /// Brings the promise for a file's overhead in line with what it has set aside.
    pub(in crate::volume) fn cover_overhead(&self, catalog: &Catalog, ino: Ino) {
        let map = catalog.inode(ino).and_then(|inode| inode.map());
        let Some(map) = map.filter(|map| map.read().reserved() > 0) else {
            return self.writeback.overheads.forget(ino);
        };
        let mut stretches = RangeSet::new();
        let mut reserved = RangeSet::new();
        for extent in map.read().all() {
            stretches.insert(extent.range.clone());
            if extent.backing == Backing::Reserved {
                reserved.insert(extent.range.clone());
            }
        }
        let layout = self.layout_of(catalog, ino);
        let mut overhead = 0;
        for stretch in stretches.iter().filter(|stretch| reserved.overlaps(stretch)) {
            overhead += self.overhead(stretch, reserved.overlapping(stretch).map(span).sum(), layout);
        }
        self.writeback.overheads.0.lock().insert(ino, self.promised.lease(overhead));
    }
}
