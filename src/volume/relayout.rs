//! Lays files out again. The old bytes are read and sent through writeback like any others, so a
//! crash at any point leaves each range in its old place or its new one.

use super::dirty::Dirty;
use super::file::Origin;
use super::writeback::Purpose;
use super::{Error, Handle, OpenMode, Result, Volume};
use crate::catalog::{Catalog, ExtentMap, Ino};
use crate::layout::{Layout, Run, intersect, span};
use crate::stream::{Caller, Halt, Lease};
use crate::units::{KIB, MIB};
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Dead bytes in a file's last row that are not worth rewriting it for.
const TOLERATED_WASTE: u64 = 64 * KIB;

/// The stored ranges of the runs that `filter` picks.
pub fn stored(map: &ExtentMap, filter: impl Fn(&Run) -> bool) -> RangeSet<u64> {
    map.runs(&(0..u64::MAX)).filter(|(_, run)| filter(run)).map(|(range, _)| range).collect()
}

/// The ranges that would have to be written again for every stretch to be whole rows and one tail.
pub fn in_pieces(map: &ExtentMap, row: u64) -> RangeSet<u64> {
    let stretches = stored(map, |_| true);
    let mut ragged = RangeSet::new();
    for (range, run) in map.runs(&(0..u64::MAX)) {
        let stretch = stretches.get(&range.start).expect("an extent lies in a stretch");
        let rows = run.rows(&range);
        let (first, last) = (run.row_range(rows.start), run.row_range(rows.end - 1));
        let ends_well = match range.end == stretch.end {
            true => last.end - range.end <= TOLERATED_WASTE.max(span(&last) / 2),
            false => range.end == last.end && !run.shape.is_tail,
        };
        if range.start > first.start
            && (range.start > stretch.start
                || range.start - first.start > TOLERATED_WASTE.max(span(&first) / 2))
        {
            ragged.insert(intersect(&first, stretch));
        }
        if !ends_well {
            ragged.insert(intersect(&last, stretch));
        }
    }
    // A region that is not whole rows would leave a short row in the middle, so the rest must move up.
    let to_the_end = |region: &Range<u64>| {
        region.start..stretches.get(&(region.end - 1)).map_or(region.end, |stretch| stretch.end)
    };
    ragged
        .iter()
        .map(|region| if span(region).is_multiple_of(row) { region.clone() } else { to_the_end(region) })
        .collect()
}

impl Volume {
    /// Queues the files at or below `top` that do not lie as their settings now ask.
    pub(super) fn review_layouts(&self, catalog: &Catalog, top: Ino) {
        for ino in catalog.files_below(top, |_, _| true) {
            let layout = self.layout_of(catalog, ino);
            if catalog.inode(ino).is_some_and(|inode| inode.attrs.layout != layout) {
                self.find_open(ino).inspect(|file| self.aim(file, &mut file.state.lock(), layout));
                self.chores.note_written(ino);
            } else if self.wants_transposing(catalog, ino) {
                self.chores.note_wanted(ino);
            }
        }
    }

    /// Whether the file's reservation differs from its settings, or its order from its reservation.
    fn wants_transposing(&self, catalog: &Catalog, ino: Ino) -> bool {
        let Some((inode, map)) =
            catalog.inode(ino).filter(|inode| inode.links > 0).and_then(|inode| Some((inode, inode.map()?)))
        else {
            return false;
        };
        let lies_as_booked =
            map.read().matrix.as_deref() == inode.periodic().map(|periodic| &periodic.matrix);
        !lies_as_booked
            || !self.is_booked_for(catalog, ino, self.wish(catalog, ino, self.period_of(catalog, ino)))
    }

    pub(super) fn is_untidy(&self, catalog: &Catalog, ino: Ino) -> bool {
        self.wants_transposing(catalog, ino) || self.ragged(catalog, ino).is_some()
    }

    /// What must be written again for a file that is no matrix to lie as it should, and in which layout.
    fn ragged(&self, catalog: &Catalog, ino: Ino) -> Option<(RangeSet<u64>, Layout)> {
        let inode = catalog.inode(ino).filter(|inode| inode.links > 0)?;
        let layout = self.layout_of(catalog, ino);
        let row = self.next_stripe(layout, Default::default())?.shape.row;
        let map = inode.map()?.read();
        let ranges = match map.all() {
            _ if map.matrix.is_some() => return None,
            _ if inode.attrs.layout != layout => return Some((stored(&map, |_| true), layout)),
            [] => return None,
            [only] if only.run().is_none_or(|run| run.row_range(0) == only.range) => return None,
            _ => in_pieces(&map, row),
        };
        (!ranges.is_empty()).then_some((ranges, layout))
    }

    pub(super) fn tidy(self: &Arc<Self>, ino: Ino) -> Result<()> {
        self.find_open(ino).map_or(Ok(()), |file| self.store(&file, &Caller::internal()))?;
        self.follow_period(ino)?;
        let Some((ranges, layout)) = self.ragged(&self.catalog.read(), ino) else { return Ok(()) };
        let is_new_layout = self.catalog.read().get(ino)?.attrs.layout != layout;
        let when_full = is_new_layout.then_some(Purpose::Rearrange);
        self.rewrite(ino, &ranges, layout, when_full, &|_| {})?;
        self.catalog.write().update(ino, |attrs| attrs.layout = layout);
        Ok(())
    }

    /// Books the file as its settings ask, or else not at all, and lays it out to match.
    pub(super) fn follow_period(self: &Arc<Self>, ino: Ino) -> Result<()> {
        let caller = Caller::internal();
        if self.period_of(&self.catalog.read(), ino).is_some() {
            self.playing_rate(ino, &caller)?;
        }
        // A writer's close brings the file back here.
        while self.wants_transposing(&self.catalog.read(), ino)
            && self.find_open(ino).is_none_or(|file| file.state.lock().writers == 0)
        {
            let mut catalog = self.catalog_to_grow(&caller)?;
            let wish = self.wish(&catalog, ino, self.period_of(&catalog, ino));
            if let Err(error) = self.book(&mut catalog, &[(ino, wish)]) {
                log::warn!(
                    "{} is played on demand only: {error}",
                    crate::units::show_name(&catalog.path(ino))
                );
                self.book(&mut catalog, &[(ino, None)])?;
                self.chores.unbooked.lock().insert(ino);
            }
            let matrix = catalog.get(ino)?.periodic().map(|periodic| periodic.matrix.clone());
            drop(catalog);
            match self.transpose(ino, matrix.as_ref(), &caller) {
                Err(Error::Changed) => {
                    self.find_open(ino).map_or(Ok(()), |file| self.store(&file, &caller))?
                }
                outcome => return outcome,
            }
        }
        Ok(())
    }

    /// Moves `ranges` to new rows. What cannot be read stays where it is, and is an error at the end.
    ///
    /// On a full volume it goes on one region at a time, for the purpose `when_full`. With none it stops there,
    /// and leaves the file to compaction.
    pub(super) fn rewrite(
        self: &Arc<Self>,
        ino: Ino,
        ranges: &RangeSet<u64>,
        layout: Layout,
        when_full: Option<Purpose>,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let handle = self.open_file(ino, OpenMode::BULK, &Caller::internal())?;
        self.aim(&handle.file, &mut handle.file.state.lock(), layout);
        self.chores.while_rewriting(ino, || {
            let mut left = ranges.clone();
            let by_rows = self.move_rows(&handle, &mut left, progress);
            if left.is_empty() || !matches!(by_rows, Ok(()) | Err(Error::Unreadable)) {
                return by_rows;
            }
            self.writeback.compaction.note_change(ino);
            let Some(purpose) = when_full else { return by_rows };
            self.move_regions(&handle, &left, layout, purpose, progress)?;
            // Regions keep the lengths of the old rows, which re-layout mends if there is room by then.
            self.chores.note_written(ino);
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
        self.store(file, &Caller::internal())?;
        if file.state.lock().dropped_copies == dropped { outcome } else { Err(Error::NoSpace) }
    }

    /// Space for moving `len` bytes, unless the volume is full. Nothing is evicted for it.
    fn space_to_move(&self, len: u64) -> Result<Option<Lease>> {
        let caller = Caller::internal();
        self.require_writable()?;
        self.require_host_room(&caller)?;
        let needed = self.worst_space(len, 1);
        let mut space = self.try_promise(needed);
        // Earlier moves hold space until they are committed.
        let may_come_free = self.writeback.flights.total() > 0 || self.unclaimed() < self.capacity().1;
        if space.is_none() && may_come_free {
            self.sync_all(&caller)?;
            space = self.try_promise(needed);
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
        let geometry = self.geometry(layout, 0)?;
        let regions = geometry.regions(&handle.file.source.map.read(), |_| false);
        let mut outcome = Ok(());
        for region in regions.iter().filter(|region| ranges.overlaps(&region.range)) {
            if self.closing.load(SeqCst) {
                return Err(Halt::Interrupted.into());
            }
            self.require_host_room(&Caller::internal())?;
            match self.replace_region(handle, region, &geometry, purpose) {
                Ok(()) => progress(region.stored()),
                Err(error @ (Error::NoSpace | Error::Unreadable)) => outcome = Err(error),
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    fn rewrite_row(&self, handle: &Handle, row: &Range<u64>) -> Result<()> {
        let (file, caller) = (&handle.file, Caller::internal());
        drop(self.find_memory(file, &caller)?);
        let _memory = self.engine.slack_memory.lease(span(row));
        // Bytes may be moved only if they are still what the same runs held when they were read.
        let backing = || Vec::from_iter(file.source.map.read().runs(row).map(|(range, run)| (range, run.id)));
        let (mut copy, mut moving) = (Dirty::default(), RangeSet::new());
        let (before, newer) = {
            let state = file.state.lock();
            (backing(), state.unstored(row))
        };
        for offset in row.clone().step_by(MIB as usize) {
            if self.closing.load(SeqCst) {
                return Err(Halt::Interrupted.into());
            }
            let data = handle.read(offset, MIB.min(row.end - offset) as usize, &caller)?;
            if !data.is_empty() {
                copy.write(&self.engine.pool, offset, &data);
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
        newer
            .into_iter()
            .chain(state.unstored(row))
            .chain(copy.stretches().gaps(row))
            .for_each(|range| moving.remove(range));
        for range in moving {
            self.launch(file, &mut state, copy.cut(range), Origin::Copy);
        }
        Ok(())
    }
}
