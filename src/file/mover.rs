//! Moves parts of a file to new rows. The old bytes are read and sent through writeback like any others, so a
//! crash at any point leaves each range in its old place or its new one.

use super::dirty::Dirty;
use super::error::{Error, Result};
use super::handle::Handle;
use super::replace::{Purpose, RegionWriter, geometry_for};
use super::state::Origin;
use super::table::Files;
use crate::caller::{Caller, Halt};
use crate::catalog::{ExtentMap, Ino};
use crate::layout::{Layout, Run, intersect, span};
use crate::meta::Event;
use crate::sync::Lease;
use crate::units::MIB;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;

/// The stored ranges of the runs that `filter` picks.
pub fn stored(map: &ExtentMap, filter: impl Fn(&Run) -> bool) -> RangeSet<u64> {
    map.runs(&(0..u64::MAX)).filter(|(_, run)| filter(run)).map(|(range, _)| range).collect()
}

pub struct Mover<'a> {
    files: &'a Arc<Files>,
}

impl<'a> Mover<'a> {
    pub fn new(files: &'a Arc<Files>) -> Self {
        Self { files }
    }

    /// Moves `ranges` to new rows. What cannot be read stays where it is, and is an error at the end.
    ///
    /// On a full volume it goes on one region at a time, for the purpose `when_full`. With none it stops there,
    /// and leaves the file to compaction.
    pub fn rewrite(
        &self,
        ino: Ino,
        ranges: &RangeSet<u64>,
        layout: Layout,
        when_full: Option<Purpose>,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let handle = Handle::open_bulk(self.files, ino, &Caller::internal())?;
        self.files.queue.aim(&handle.file, &mut handle.file.state.lock(), layout);
        self.files.queue.agenda.while_rewriting(ino, || {
            let mut left = ranges.clone();
            let by_rows = self.move_rows(&handle, &mut left, progress);
            if left.is_empty() || !matches!(by_rows, Ok(()) | Err(Error::Unreadable)) {
                return by_rows;
            }
            self.files.queue.agenda.note_change(ino);
            let Some(purpose) = when_full else { return by_rows };
            self.move_regions(&handle, &left, layout, purpose, progress)?;
            // Regions keep the lengths of the old rows, which re-layout mends if there is room by then.
            self.files.meta.publish(Event::Written(ino));
            by_rows
        })
    }

    /// Moves what is `left` as whole new rows, for as long as the volume has room for them.
    fn move_rows(&self, handle: &Handle, left: &mut RangeSet<u64>, progress: &dyn Fn(u64)) -> Result<()> {
        let file = &handle.file;
        let dropped = file.state.lock().dropped_copies;
        let mut outcome = Ok(());
        while let Some(range) = left.first().cloned() {
            let row = range.start..range.end.min(range.start + file.state.lock().row);
            let Some(_space) = self.space_to_move(span(&row))? else { break };
            match self.rewrite_row(handle, &row) {
                Err(Error::Unreadable) => outcome = Err(Error::Unreadable),
                other => other?,
            }
            progress(span(&row));
            left.remove(row);
        }
        self.files.store_file(file, &Caller::internal())?;
        if file.state.lock().dropped_copies == dropped { outcome } else { Err(Error::NoSpace) }
    }

    /// Space for moving `len` bytes, unless the volume is full. Nothing is evicted for it.
    fn space_to_move(&self, len: u64) -> Result<Option<Lease>> {
        let caller = Caller::internal();
        self.files.lifecycle.require_writable()?;
        self.files.require_host_room(&caller)?;
        let needed = self.files.store.worst_space(len, 1);
        let mut space = self.files.store.try_promise(needed);
        // Earlier moves hold space until they are committed.
        let may_come_free = self.files.queue.pending.total() > 0
            || self.files.store.unclaimed() < self.files.meta.capacity().1;
        if space.is_none() && may_come_free {
            self.files.sync_all(&caller)?;
            space = self.files.store.try_promise(needed);
        }
        Ok(space)
    }

    /// Moves the regions that `ranges` touch, each in the room that the one before has freed. One that does not
    /// fit or cannot be read stays where it is, and is an error at the end.
    fn move_regions(
        &self,
        handle: &Handle,
        ranges: &RangeSet<u64>,
        layout: Layout,
        purpose: Purpose,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let geometry = geometry_for(&self.files.store, layout, 0)?;
        let regions = geometry.regions(&handle.file.source.map.read(), |_| false);
        let mut outcome = Ok(());
        for region in regions.iter().filter(|region| ranges.overlaps(&region.range)) {
            if self.files.lifecycle.is_closing() {
                return Err(Halt::Interrupted.into());
            }
            self.files.require_host_room(&Caller::internal())?;
            match RegionWriter::new(handle).replace(region, &geometry, purpose) {
                Ok(()) => progress(region.stored()),
                Err(error @ (Error::NoSpace | Error::Unreadable)) => outcome = Err(error),
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    fn rewrite_row(&self, handle: &Handle, row: &Range<u64>) -> Result<()> {
        let file = &handle.file;
        let caller = Caller::internal();
        drop(self.files.find_memory(file, &caller)?);
        let _memory = self.files.io.slack_memory().lease(span(row));
        // Bytes may be moved only if they are still what the same runs held when they were read.
        let backing = || Vec::from_iter(file.source.map.read().runs(row).map(|(range, run)| (range, run.id)));
        let mut copy = Dirty::default();
        let mut moving = RangeSet::new();
        let (before, newer) = {
            let state = file.state.lock();
            (backing(), state.unstored(row))
        };
        for offset in row.clone().step_by(MIB as usize) {
            if self.files.lifecycle.is_closing() {
                return Err(Halt::Interrupted.into());
            }
            let data = handle.read(offset, MIB.min(row.end - offset) as usize, &caller)?;
            if !data.is_empty() {
                copy.write(self.files.io.pool(), offset, &data);
            }
        }
        let mut state = file.state.lock();
        if file.source.map.read().matrix.is_some() {
            return Ok(());
        }
        let after = backing();
        for (range, run) in &before {
            let same = after
                .iter()
                .skip(after.partition_point(|(later, _)| later.end <= range.start))
                .take_while(|(later, _)| later.start < range.end);
            moving.extend(same.filter(|(_, later)| later == run).map(|(later, _)| intersect(range, later)));
        }
        for range in newer.into_iter().chain(state.unstored(row)).chain(copy.stretches().gaps(row)) {
            moving.remove(range);
        }
        for range in moving {
            self.files.queue.launch(file, &mut state, copy.cut(range), Origin::Copy);
        }
        Ok(())
    }
}
