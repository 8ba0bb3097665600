//! Turns dirty data into pending writes, and keeps count of the memory, space and log room that those need.

use super::agenda::Agenda;
use super::dirty::Batch;
use super::error::Result;
use super::host::HostSpace;
use super::state::{FileState, Merging, OpenFile, Origin, PendingWrite, is_overwritten};
use crate::caller::Caller;
use crate::catalog::{Backing, Catalog, ExtentMap, Ino};
use crate::layout::{Layout, intersect, span};
use crate::meta::Meta;
use crate::store::Store;
use crate::sync::{Lease, Mutex, Tally, Wakeup, rank};
use crate::units::MIB;
use rangemap::RangeSet;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

pub struct WriteQueue {
    store: Arc<Store>,
    meta: Arc<Meta>,
    /// Counts the pending writes of all files.
    pub pending: Tally,
    /// Counts the dirty stretches of all files.
    pub stretches: Tally,
    pub host: HostSpace,
    pub agenda: Agenda,
    /// For each file with space from `fallocate`, a promise of what its rows will take beyond their length.
    /// A small file, for one, is stored as whole copies.
    overheads: Mutex<HashMap<Ino, Lease>, rank::Value>,
    /// Files that the writeback thread has yet to hear of.
    arrivals: Mutex<Vec<Arc<OpenFile>>, rank::Value>,
    is_memory_wanted: AtomicBool,
    /// Wakes the writeback thread.
    pub wakeup: Wakeup,
}

impl WriteQueue {
    pub fn new(store: Arc<Store>, meta: Arc<Meta>) -> Self {
        Self {
            store,
            meta,
            pending: Tally::default(),
            stretches: Tally::default(),
            host: HostSpace::default(),
            agenda: Agenda::default(),
            overheads: Mutex::default(),
            arrivals: Mutex::default(),
            is_memory_wanted: false.into(),
            wakeup: Wakeup::default(),
        }
    }

    /// The file has data that is not stored.
    pub fn watch(&self, file: &Arc<OpenFile>) {
        self.arrivals.lock().push(file.clone());
    }

    pub fn take_arrivals(&self) -> Vec<Arc<OpenFile>> {
        std::mem::take(&mut *self.arrivals.lock())
    }

    /// Has some file's dirty data stored early.
    pub fn ask_for_memory(&self) {
        self.is_memory_wanted.store(true, SeqCst);
        self.wakeup.wake();
    }

    pub fn take_memory_request(&self) -> bool {
        self.is_memory_wanted.swap(false, SeqCst)
    }

    /// Whether the log can record all writes that were accepted, and one more.
    pub fn log_takes_writes(&self) -> bool {
        self.meta.has_room_for_writes(self.stretches.total() + self.pending.total())
    }

    pub fn make_log_room(&self, caller: &Caller) -> Result<()> {
        Ok(self.meta.make_room_for_writes(self.stretches.total() + self.pending.total(), caller)?)
    }

    pub fn forget_overhead(&self, ino: Ino) {
        self.overheads.lock().remove(&ino);
    }

    /// Works out the rows that the file's next writes will fill.
    pub fn aim(&self, file: &OpenFile, state: &mut FileState, layout: Layout) {
        let stripe = self.store.next_stripe(layout, state.off_limits());
        state.layout = layout;
        state.row = stripe.as_ref().map_or(MIB, |stripe| stripe.shape.row);
        state.grid = self.store.space().usual_shape(layout).map_or(state.row, |shape| shape.row);
        let grows = state.writers > 0 || file.source.map.read().absent() > 0;
        file.source.set_growth(stripe.filter(|_| grows));
    }

    /// Brings the file's leases in line with what it holds.
    pub fn account(&self, state: &mut FileState) {
        let reserved = state.recording.as_ref().map_or(0, |recorder| recorder.memory());
        state.memory.set(state.held().saturating_sub(reserved));
        state.stretches.set(state.dirty.stretches().len() as u64);
        if state.dirty.bytes() == 0 {
            state.dirty_since = None;
            state.stop_merging();
        }
        let needs_space = state.merging == Merging::Off;
        state.promise.set(if needs_space { self.space_for_dirty(state) } else { 0 });
    }

    /// Sends a batch on its way. The pending write can be adjusted for as long as the file stays locked.
    pub fn launch<'a>(
        &self,
        file: &Arc<OpenFile>,
        state: &'a mut FileState,
        batch: Batch,
        origin: Origin,
    ) -> &'a mut PendingWrite {
        state.pending.push_back(PendingWrite {
            live: RangeSet::from_iter([batch.range.clone()]),
            promise: self.store.promised().lease(self.store.worst_space(span(&batch.range), 1)),
            batch: batch.into(),
            stripe: None,
            origin,
            replaces: None,
            refused: None,
            _counted: self.pending.lease(1),
        });
        self.account(state);
        self.watch(file);
        self.wakeup.wake();
        state.pending.back_mut().expect("it was just added")
    }

    /// Sends the whole rows of the dirty stretch that ends at or after `end` on their way.
    pub fn launch_rows(&self, file: &Arc<OpenFile>, state: &mut FileState, end: u64) {
        while let Some(row) = state.whole_row(&file.source, end) {
            let batch = state.dirty.cut(row.clone());
            // What is left is new, unless something older lies elsewhere, such as a patched header.
            if state.dirty.stretches().iter().all(|rest| rest.start == row.end) {
                state.dirty_since = state.dirty_since.map(|_| Instant::now());
            }
            state.last_row_end = row.end;
            self.launch(file, state, batch, Origin::Write);
        }
        self.account(state);
    }

    /// Sends everything dirty on its way, or has it merged.
    pub fn launch_all(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        if state.merging != Merging::Off {
            state.merging = Merging::Draining;
            return self.agenda.ask_for_merge(file.source.ino);
        }
        for mut rest in state.dirty.stretches().clone() {
            while !rest.is_empty() {
                let mut end = rest.end;
                if is_overwritten(&file.source, rest.start) {
                    end = end.min((rest.start + 1).next_multiple_of(state.grid));
                }
                let batch = state.dirty.cut(rest.start..end);
                self.launch(file, state, batch, Origin::Write);
                rest.start = end;
            }
        }
    }

    /// Sends the overwrites that the file has gathered on their way as they are.
    pub fn end_merging(&self, file: &Arc<OpenFile>, state: &mut FileState) {
        state.stop_merging();
        self.launch_all(file, state);
        file.landed.notify_all();
    }

    /// The most space that the file's dirty bytes take if each stretch is stored by itself.
    pub fn space_for_dirty(&self, state: &FileState) -> u64 {
        self.store.worst_space(state.dirty.bytes(), state.dirty.stretches().len())
    }

    pub fn has_room_for_dirty(&self, state: &FileState) -> bool {
        self.store.try_promise(self.space_for_dirty(state)).is_some()
    }

    /// A writer has changed the file's extents in a way that may leave waste, or use up reserved space.
    pub fn note_extents_changed(&self, ino: Ino, map: &ExtentMap) {
        if map.reserved() == 0 {
            self.forget_overhead(ino);
        }
        let is_compact = match map.all() {
            [] => true,
            [only] => only.run().is_some_and(|run| run.row_range(0) == only.range),
            _ => false,
        };
        if !is_compact {
            self.agenda.note_change(ino);
        }
    }

    /// The space that `fallocate` needs for these holes of a file.
    pub fn space_to_reserve(&self, holes: &[Range<u64>], layout: Layout) -> u64 {
        let len: u64 = holes.iter().map(span).sum();
        let overhead: u64 = holes.iter().map(|hole| self.overhead(hole, span(hole), layout)).sum();
        // All that `df` shows can be set aside in one call. The spare bears the short row at its end.
        let forgiven = self.meta.config().element / 2;
        len.saturating_add(overhead.saturating_sub(forgiven))
    }

    /// The space beyond their length that the `reserved` bytes in a stretch of a file take once it is whole rows.
    fn overhead(&self, stretch: &Range<u64>, reserved: u64, layout: Layout) -> u64 {
        let space = self.store.space();
        let (Some(shape), Some(usual)) = (space.usual_shape(layout), space.usual_shape(Layout::Horizontal))
        else {
            return 0;
        };
        drop(space);
        let head = intersect(stretch, &(0..stretch.start.next_multiple_of(shape.row)));
        let head_len = span(&head);
        let tail_len = (span(stretch) - head_len) % shape.row;
        let mut room = shape.room_for(self.store.redundancy(), head_len)
            + shape.room_for(self.store.redundancy(), tail_len);
        let in_whole_rows = reserved.saturating_sub(head_len + tail_len);
        room = room.saturating_add((in_whole_rows as f64 * shape.expansion()) as u64);
        // Available space is counted in bytes of the usual rows.
        let space_taken = (room as f64 / usual.expansion()) as u64;
        space_taken.saturating_sub(head_len + tail_len + in_whole_rows)
    }

    /// Brings the promise for a file's overhead in line with what it has set aside.
    pub fn cover_overhead(&self, catalog: &Catalog, ino: Ino) {
        let map = catalog.inode(ino).and_then(|inode| inode.map());
        let Some(map) = map.filter(|map| map.read().reserved() > 0) else {
            return self.forget_overhead(ino);
        };
        let mut stretches = RangeSet::new();
        let mut reserved = RangeSet::new();
        for extent in map.read().all() {
            stretches.insert(extent.range.clone());
            if extent.backing == Backing::Reserved {
                reserved.insert(extent.range.clone());
            }
        }
        let layout = self.meta.layout_of(catalog, ino);
        let mut overhead = 0;
        for stretch in stretches.iter().filter(|stretch| reserved.overlaps(stretch)) {
            overhead += self.overhead(stretch, reserved.overlapping(stretch).map(span).sum(), layout);
        }
        self.overheads.lock().insert(ino, self.store.promised().lease(overhead));
    }
}
