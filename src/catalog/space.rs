//! Where new rows and logs go, and how much the disks can still hold.
//!
//! Each disk keeps a *spare*, which is not counted as available. It is the working room of a full volume:
//! a row is written there before the row that it replaces is freed.

mod logs;

use super::Rows;
use super::free::FreeList;
use super::superblock::Config;
use crate::disk::{BLOCK, DiskId, DiskSet, Nodes};
use crate::layout::{
    Area, CELL, Code, Layout, MOST_DATA_DISKS, Redundancy, Run, RunId, Shape, span, stored_len,
};
use crate::units::{KIB, MIB};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// A growing file sets aside at most this many rows at once: a few gigabytes.
const MOST_ROWS_AHEAD: u64 = 128;
/// Elements are cut no shorter than this to make a row wider. Their seals would cost what the width saves.
const LEAST_WIDE_ELEMENT: u64 = 64 * KIB;

/// Rows set aside behind a growing file's last one, so that writers beside it do not break up its run.
pub struct Plot {
    run: Arc<Run>,
    rows: Range<u64>,
    /// Rows that the file has written so far, in all its runs.
    written: u64,
}

impl Plot {
    /// The file offset at which its next row begins.
    fn next_offset(&self) -> u64 {
        self.run.row_range(self.rows.start).start
    }

    /// Its disks, if they could be those of a clustered file.
    pub fn home(&self) -> Option<DiskSet> {
        (self.run.shape.code.data() == 1).then(|| self.run.disks())
    }
}

/// A place is wanted for the first bytes of `range`.
pub struct Request {
    pub range: Range<u64>,
    pub layout: Layout,
    /// Varies the first disk from file to file.
    pub turn: u64,
    /// Disks to leave out, if the others are enough.
    pub shunned: DiskSet,
    /// The disks on which a clustered file stays for as long as they have room.
    pub home: DiskSet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Space {
    redundancy: Redundancy,
    element: u64,
    free: BTreeMap<DiskId, FreeList>,
    sizes: BTreeMap<DiskId, u64>,
    /// The disks that take new rows.
    open: DiskSet,
    nodes: Nodes,
}

impl Space {
    pub fn new(config: &Config) -> Self {
        let redundancy = config.redundancy;
        let element = config.element;
        let mut space = Self {
            redundancy,
            element,
            free: BTreeMap::new(),
            sizes: BTreeMap::new(),
            open: DiskSet::default(),
            nodes: config.nodes(),
        };
        for (disk, member) in config.members() {
            space.add(disk, member.usable());
        }
        space.open = config.disks(|_| true);
        space
    }

    /// Adds room on a new disk, or on one that has been replaced by a larger.
    pub fn add(&mut self, disk: DiskId, range: Range<u64>) {
        *self.sizes.entry(disk).or_default() += span(&range);
        self.free.entry(disk).or_default().give(range);
    }

    pub fn remove(&mut self, disk: DiskId) {
        self.free.remove(&disk);
        self.sizes.remove(&disk);
        self.open = self.open.without(disk);
    }

    pub fn open(&self) -> DiskSet {
        self.open
    }

    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    pub fn set_nodes(&mut self, nodes: Nodes) {
        self.nodes = nodes;
    }

    pub fn set_open(&mut self, open: DiskSet) {
        self.open = open;
    }

    pub fn free_on(&self, disk: DiskId) -> u64 {
        self.free.get(&disk).map_or(0, FreeList::total)
    }

    pub fn used_on(&self, disk: DiskId) -> u64 {
        self.sizes.get(&disk).map_or(0, |size| size - self.free_on(disk))
    }

    /// Marks room as used. Takes nothing, and returns false, if any of it is not free.
    pub fn claim(&mut self, places: &[(DiskId, Range<u64>)]) -> bool {
        let taken = places
            .iter()
            .take_while(|(disk, range)| self.free.get_mut(disk).is_some_and(|list| list.take(range)))
            .count();
        if taken < places.len() {
            self.give(places[..taken].iter().cloned());
        }
        taken == places.len()
    }

    fn give(&mut self, places: impl Iterator<Item = (DiskId, Range<u64>)>) {
        for (disk, range) in places {
            self.free.entry(disk).and_modify(|list| list.give(range));
        }
    }

    pub fn release(&mut self, (run, rows): &Rows) {
        self.give(run.footprint(rows.clone()));
    }

    /// Gives back single rows, as they were placed.
    pub fn release_rows(&mut self, placed: &[(Arc<Run>, u64)]) {
        for (run, row) in placed {
            self.give(run.footprint(*row..row + 1));
        }
    }

    pub fn release_plot(&mut self, plot: Option<Plot>) {
        plot.into_iter().for_each(|plot| self.release(&(plot.run, plot.rows)));
    }

    /// The room that is kept free on a disk: for one row that is being replaced, for one that waits to be
    /// freed, and for the metadata of rows that `fallocate` has promised.
    fn spare(&self, disk: DiskId) -> u64 {
        2 * self.element + self.sizes[&disk] / 1024
    }

    /// The end of a disk's first few mebibytes. Partitioners and a careless `dd` strike there, so they are
    /// used last.
    fn exposed_end(&self, disk: DiskId) -> u64 {
        let size = self.sizes[&disk];
        let end = (size / 256).clamp(4 * MIB, 64 * MIB).min(size / 8);
        end.next_multiple_of(MIB)
    }

    /// File bytes that the disks would hold if they were empty.
    pub fn capacity(&self) -> u64 {
        self.holds_beside_spare(self.open.iter().map(|disk| (disk, self.sizes[&disk])))
    }

    /// File bytes that can still be stored, once the `releasing` rows are free.
    pub fn available(&self, releasing: &[Rows]) -> u64 {
        let mut free: BTreeMap<DiskId, u64> = self.usable().collect();
        for (disk, range) in releasing.iter().flat_map(|(run, rows)| run.footprint(rows.clone())) {
            free.entry(disk).and_modify(|free| *free += span(&range));
        }
        self.holds_beside_spare(free.into_iter())
    }

    /// File bytes that can still be stored if the spare is used too.
    pub fn to_the_brim(&self) -> u64 {
        self.holds(self.usable())
    }

    /// The free room on each open disk.
    fn usable(&self) -> impl Iterator<Item = (DiskId, u64)> {
        self.open.iter().map(|disk| (disk, self.free.get(&disk).map_or(0, FreeList::usable)))
    }

    fn holds_beside_spare(&self, room: impl Iterator<Item = (DiskId, u64)>) -> u64 {
        self.holds(room.map(|(disk, room)| (disk, room.saturating_sub(self.spare(disk)))))
    }

    /// File bytes that fit in this much room on each disk, with their protection and seals.
    fn holds(&self, room: impl Iterator<Item = (DiskId, u64)>) -> u64 {
        let room = self.nodes.rooms(room);
        let mut room = Vec::from_iter(room.into_iter().map(u128::from));
        room.sort_unstable();
        let tolerance = self.redundancy.tolerance();
        // No row can hold more data than its members other than the largest have room for.
        let beside_largest = room[..room.len().saturating_sub(tolerance)].iter().sum::<u128>();
        let data = if self.redundancy == Redundancy::Mirror { 1 } else { MOST_DATA_DISKS as u128 };
        let at_widest = room.iter().sum::<u128>() * data / (data + tolerance as u128);
        let cell = self.element.min(CELL);
        (beside_largest.min(at_widest) * u128::from(cell) / u128::from(stored_len(cell)))
            .try_into()
            .unwrap_or(u64::MAX)
    }

    /// The shape of whole rows while every disk has room, or `None` if there are too few disks.
    pub fn usual_shape(&self, layout: Layout) -> Option<Shape> {
        Shape::full(self.redundancy, layout, self.nodes.weight(self.open), self.element)
    }

    /// The shape of the next whole row, and its disks in order, or `None` if nothing fits.
    pub fn stripe(&self, request: &Request) -> Option<(Shape, Vec<DiskId>)> {
        let (shape, disks) = self.widest(request, false)?;
        Some((shape, self.in_turn(&disks[..shape.code.members()], request.turn)))
    }

    /// The widest shape that fits, and the disks that it fits on, the emptiest first. A disk that has only
    /// its spare left is passed over while others will do, unless the row `replaces` one.
    fn widest(&self, request: &Request, replaces: bool) -> Option<(Shape, Vec<DiskId>)> {
        let needed = span(&request.range).min(self.element);
        let has_room = |disk: &DiskId| self.free_on(*disk) >= self.spare(*disk) + needed / 2;
        let roomy = if replaces { self.open } else { self.open.iter().filter(has_room).collect() };
        let preferred = self.open.minus(request.shunned);
        if request.layout == Layout::Clustered {
            let at_home = self.fit(request, preferred.common(roomy).common(request.home), self.element);
            if at_home.is_some() {
                return at_home;
            }
        }
        let choices = [preferred.common(roomy), preferred, roomy, self.open];
        choices.into_iter().find_map(|allowed| self.cheapest(request, allowed))
    }

    /// The shape with the longest elements that fits on `allowed`. Where free space is in short stretches,
    /// shorter elements are taken if they make the row wider, and so spend less on parity.
    fn cheapest(&self, request: &Request, allowed: DiskSet) -> Option<(Shape, Vec<DiskId>)> {
        let usual = Shape::full(self.redundancy, request.layout, self.nodes.weight(allowed), self.element)?;
        let width_saves_room = matches!(usual.code, Code::Parity { checks: 1.., .. });
        let mut best: Option<(Shape, Vec<DiskId>)> = None;
        let mut element = self.element;
        loop {
            if let Some((shape, disks)) = self.fit(request, allowed, element)
                && best.as_ref().is_none_or(|(best, _)| shape.expansion() < best.expansion())
            {
                best = Some((shape, disks));
            }
            let is_settled = best.as_ref().is_some_and(|(shape, _)| {
                !width_saves_room || shape.code == usual.code || element <= LEAST_WIDE_ELEMENT
            });
            if is_settled || element == BLOCK {
                return best;
            }
            element = (element / 2).next_multiple_of(BLOCK);
        }
    }

    /// The widest shape with this element that fits on `allowed`, and the disks that it fits on.
    fn fit(&self, request: &Request, allowed: DiskSet, element: u64) -> Option<(Shape, Vec<DiskId>)> {
        let needed = stored_len(element.min(span(&request.range).next_multiple_of(BLOCK)));
        let mut disks: Vec<_> = allowed.iter().filter(|disk| self.free[disk].longest() >= needed).collect();
        disks.sort_by_key(|disk| std::cmp::Reverse(self.free_on(*disk)));
        if let Some(&emptiest) = disks.first().filter(|_| self.nodes.count() > 1) {
            // Among disks that are about as empty, the striping decides.
            let enough = self.free_on(emptiest) / 8 * 7;
            let from = self.nodes.rank(emptiest);
            let alike = disks.partition_point(|disk| self.free_on(*disk) >= enough);
            disks[..alike].sort_by_cached_key(|disk| (self.nodes.rank(*disk) < from, self.nodes.rank(*disk)));
            disks = self.nodes.spread(disks);
        }
        // A disk as large as all others together fills up only if it is half of every mirror.
        let lopsided = self.redundancy == Redundancy::Mirror
            && 2 * self.free_on(*disks.first()?) >= disks.iter().map(|disk| self.free_on(*disk)).sum();
        let width = if lopsided { disks.len().min(2) } else { disks.len() };
        Some((Shape::full(self.redundancy, request.layout, width, element)?, disks))
    }

    /// Where `len` bytes of rows go on a disk.
    fn position(&self, disk: DiskId, len: u64) -> Option<u64> {
        let largest_hole = 2 * len.max(self.element);
        self.free.get(&disk)?.fit(len, largest_hole, self.exposed_end(disk))
    }

    /// Takes room for one row that begins at the start of the request and ends within it.
    pub fn place(&mut self, request: &Request, plot: &mut Option<Plot>) -> Option<(Arc<Run>, u64)> {
        let usable = self.open.minus(request.shunned);
        let goes_on = |plot: &Plot| {
            let row = plot.run.row_range(plot.rows.start);
            row.start == request.range.start
                && row.end <= request.range.end
                && plot.run.disks().minus(usable).is_empty()
        };
        if let Some(held) = plot.as_mut().filter(|plot| goes_on(plot)) {
            if held.rows.is_empty() {
                self.extend(held, request);
            }
            if let Some(row) = held.rows.next() {
                held.written += 1;
                return Some((held.run.clone(), row));
            }
        }
        self.begin_run(request, plot, false)
    }

    /// Takes room for the whole request or for none of it, and sets none aside for rows to come. If it
    /// `replaces` rows that will be freed, it may use the spare.
    pub fn place_all(&mut self, mut request: Request, replaces: bool) -> Option<Vec<(Arc<Run>, u64)>> {
        let mut placed: Vec<(Arc<Run>, u64)> = Vec::new();
        while !request.range.is_empty() {
            let mut plot = None;
            let next = self.begin_run(&request, &mut plot, replaces);
            self.release_plot(plot);
            let Some((run, row)) = next else {
                self.release_rows(&placed);
                return None;
            };
            request.range.start = run.row_range(row).end;
            placed.push((run, row));
        }
        Some(placed)
    }

    /// Takes room for the first row of a new run.
    fn begin_run(
        &mut self,
        request: &Request,
        plot: &mut Option<Plot>,
        replaces: bool,
    ) -> Option<(Arc<Run>, u64)> {
        let written = plot.as_ref().map_or(0, |plot| plot.written);
        let follows_a_row = plot.as_ref().is_some_and(|plot| plot.next_offset() == request.range.start);
        // A short piece elsewhere, such as a patched header, leaves the plot for the rows to come.
        let is_whole = |shape: &Shape| shape.row <= span(&request.range);
        if self.widest(request, replaces).is_none_or(|(shape, _)| is_whole(&shape)) {
            self.release_plot(plot.take());
        }
        let (full, disks) = self.widest(request, replaces)?;
        let shape = if is_whole(&full) { full } else { full.tail(self.redundancy, span(&request.range)) };
        // A tail after whole rows keeps to their order, so that no disk's turn comes twice in a stride.
        let among = if follows_a_row { full } else { shape }.code.members();
        let disks = &self.in_turn(&disks[..among], request.turn)[..shape.code.members()];
        let stride = stored_len(shape.element);
        let rows = if is_whole(&full) {
            self.rows_ahead(written, disks.iter().map(|disk| (*disk, self.free[disk].longest())), stride)
        } else {
            1
        };
        let areas = disks
            .iter()
            .map(|disk| Some(Area { disk: *disk, position: self.position(*disk, rows * stride)? }));
        let run = Arc::new(Run {
            id: RunId(fastrand::u64(..)),
            base: request.range.start,
            shape,
            members: areas.collect::<Option<_>>()?,
        });
        assert!(self.claim(&Vec::from_iter(run.footprint(0..rows))), "the stretches were free a moment ago");
        if is_whole(&full) {
            *plot = Some(Plot { run: run.clone(), rows: 1..rows, written: written + 1 });
        }
        Some((run, 0))
    }

    /// Takes room for a single row on just these disks, if they can all have it.
    pub fn place_exactly(
        &mut self,
        request: &Request,
        shape: Shape,
        disks: &[DiskId],
    ) -> Option<(Arc<Run>, u64)> {
        let usable = self.open.minus(request.shunned);
        let area = |disk: &DiskId| {
            let position = self.position(*disk, stored_len(shape.element))?;
            usable.contains(*disk).then_some(Area { disk: *disk, position })
        };
        let run = Run {
            id: RunId(fastrand::u64(..)),
            base: request.range.start,
            shape,
            members: disks.iter().map(area).collect::<Option<_>>()?,
        };
        self.claim(&Vec::from_iter(run.footprint(0..1))).then(|| (run.into(), 0))
    }

    /// The disks in the order of striping, from a first one that `turn` picks.
    fn in_turn(&self, disks: &[DiskId], turn: u64) -> Vec<DiskId> {
        let mut ordered = disks.to_vec();
        ordered.sort_by_cached_key(|disk| (self.nodes.rank(*disk), *disk));
        ordered.rotate_left((turn % disks.len() as u64) as usize);
        ordered
    }

    /// Lengthens the plot where it lies, unless other disks have become a much better choice.
    fn extend(&mut self, plot: &mut Plot, request: &Request) {
        let Some((shape, disks)) = self.widest(request, false) else { return };
        let best = disks[..shape.code.members()].iter().map(|disk| self.free_on(*disk));
        let mut own: Vec<u64> = plot.run.disks().iter().map(|disk| self.free_on(disk)).collect();
        own.sort_unstable_by(|a, b| b.cmp(a));
        if shape != plot.run.shape || best.zip(own).any(|(best, own)| own < best - best / 8) {
            return;
        }
        let end = plot.rows.end;
        let stride = stored_len(shape.element);
        let room: Vec<_> = plot
            .run
            .footprint(end..end)
            .map(|(disk, at)| (disk, self.free[&disk].free_from(at.start)))
            .collect();
        let rows = end..end + self.rows_ahead(plot.written, room.into_iter(), stride);
        if self.claim(&Vec::from_iter(plot.run.footprint(rows.clone()))) {
            plot.rows = rows;
        }
    }

    /// As many rows as the file has already, so that its runs double, but only a sliver of what is free.
    fn rows_ahead(&self, written: u64, room: impl Iterator<Item = (DiskId, u64)>, stride: u64) -> u64 {
        let most = room.map(|(disk, room)| room.min(self.free_on(disk) / 32) / stride).min().unwrap_or(0);
        written.clamp(4, MOST_ROWS_AHEAD).min(most).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    fn space(redundancy: Redundancy, sizes: &[u64]) -> Space {
        let open = (0..sizes.len()).map(DiskId::at).collect();
        let mut space = Space {
            redundancy,
            element: 4 * MIB,
            free: BTreeMap::new(),
            sizes: BTreeMap::new(),
            open,
            nodes: Nodes::default(),
        };
        sizes.iter().enumerate().for_each(|(disk, size)| space.add(DiskId::at(disk), 0..size * GIB));
        space
    }

    fn append(space: &mut Space, offset: u64, plot: &mut Option<Plot>) -> Option<(Arc<Run>, u64)> {
        space.place(
            &Request {
                range: offset..u64::MAX / 2,
                layout: Layout::Horizontal,
                turn: 0,
                shunned: DiskSet::default(),
                home: DiskSet::default(),
            },
            plot,
        )
    }

    #[test]
    fn unequal_disks_hold_all_that_their_redundancy_allows() {
        let cases: [(_, &[u64], f64); 8] = [
            (Redundancy::None, &[1, 5, 2], 8.0),
            (Redundancy::Mirror, &[1, 1, 1], 1.5),
            (Redundancy::Mirror, &[9, 1, 2, 1], 4.0),
            (Redundancy::Mirror, &[4, 4, 2, 2], 6.0),
            (Redundancy::Mirror, &[5, 3, 2, 1, 1], 6.0),
            (Redundancy::Parity, &[8, 4, 2, 1], 7.0),
            (Redundancy::Parity, &[1; 12], 12.0 * 8.0 / 9.0),
            (Redundancy::Parity2, &[4, 4, 3, 2, 1], 6.0),
        ];
        for (redundancy, sizes, gibibytes) in cases {
            let mut space = space(redundancy, sizes);
            let promised = space.available(&[]);
            let (mut stored, mut plot) = (0, None);
            while let Some((run, row)) = append(&mut space, stored, &mut plot) {
                assert!(run.is_valid() && run.shape.code.tolerance() == redundancy.tolerance());
                stored = run.row_range(row).end;
            }
            assert!(
                promised as f64 > 0.98 * gibibytes * GIB as f64,
                "{redundancy} {sizes:?} promises {promised}"
            );
            assert!(
                stored as f64 > 0.99 * promised as f64,
                "{redundancy} {sizes:?} holds {stored} of {promised}"
            );
        }
    }

    #[test]
    fn films_written_side_by_side_are_a_few_runs_each() {
        let mut space = space(Redundancy::Parity, &[1000; 4]);
        let (mut ends, mut plots, mut runs) = ([0; 3], [None, None, None], std::collections::HashSet::new());
        while ends[0] < 20 * GIB {
            for (end, plot) in ends.iter_mut().zip(&mut plots) {
                let (run, row) = append(&mut space, *end, plot).unwrap();
                *end = run.row_range(row).end;
                runs.insert(run.id);
            }
        }
        assert!(runs.len() <= 3 * 20, "{} runs", runs.len());
    }
}
