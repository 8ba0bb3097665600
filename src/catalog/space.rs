//! Where new rows and logs go, and how much the disks can still hold.

use super::Rows;
use super::free::FreeList;
use super::superblock::{Config, LogCopy, MOST_LOG_PIECES};
use crate::disk::{BLOCK, DiskId, DiskSet, Nodes};
use crate::layout::{Area, CELL, Layout, MOST_DATA_DISKS, Redundancy, Run, RunId, Shape, span, stored_len};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// A growing file sets aside at most this many rows at once: a few gigabytes.
const MOST_ROWS_AHEAD: u64 = 128;

/// Rows set aside behind a growing file's last one, so that writers beside it do not break up its run.
pub struct Plot {
    run: Arc<Run>,
    rows: Range<u64>,
    /// Rows that the file has written so far, in all its runs.
    written: u64,
}

impl Plot {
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
        let (redundancy, element) = (config.redundancy, config.element);
        let mut space = Self {
            redundancy,
            element,
            free: BTreeMap::new(),
            sizes: BTreeMap::new(),
            open: DiskSet::default(),
            nodes: config.nodes(),
        };
        config.members().for_each(|(disk, member)| space.add(disk, member.usable()));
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

    pub fn release_plot(&mut self, plot: Option<Plot>) {
        plot.into_iter().for_each(|plot| self.release(&(plot.run, plot.rows)));
    }

    /// File bytes that the disks would hold if they were empty.
    pub fn capacity(&self) -> u64 {
        self.holds(self.open.iter().map(|disk| (disk, self.sizes[&disk])), self.element)
    }

    /// File bytes that can still be stored, once the `releasing` rows are free.
    pub fn available(&self, releasing: &[Rows]) -> u64 {
        let mut free: BTreeMap<DiskId, u64> =
            self.open.iter().map(|disk| (disk, self.free_on(disk))).collect();
        for (disk, range) in releasing.iter().flat_map(|(run, rows)| run.footprint(rows.clone())) {
            free.entry(disk).and_modify(|free| *free += span(&range));
        }
        self.holds(free.into_iter(), self.element)
    }

    /// As [`Self::available`], but with the last element's worth of each disk, which that leaves for rows
    /// that must be cut narrow or short.
    pub fn to_the_brim(&self) -> u64 {
        self.holds(self.open.iter().map(|disk| (disk, self.free_on(disk))), 0)
    }

    /// File bytes that fit in this much room on each disk, less `spare`, with their protection and seals.
    fn holds(&self, room: impl Iterator<Item = (DiskId, u64)>, spare: u64) -> u64 {
        let room = self.nodes.rooms(room.map(|(disk, room)| (disk, room.saturating_sub(spare))));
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

    /// The shape of the next whole row, and its disks in order, or `None` if nothing fits.
    pub fn stripe(&self, request: &Request) -> Option<(Shape, Vec<DiskId>)> {
        let (shape, disks) = self.widest(request)?;
        Some((shape, self.in_turn(&disks[..shape.code.members()], request.turn)))
    }

    /// The widest shape that fits, and the disks that it fits on, the emptiest first.
    fn widest(&self, request: &Request) -> Option<(Shape, Vec<DiskId>)> {
        let halved = |element: &u64| (*element > BLOCK).then(|| (element / 2).next_multiple_of(BLOCK));
        let fit = |allowed: DiskSet, element: u64| {
            let needed = stored_len(element.min(span(&request.range).next_multiple_of(BLOCK)));
            let mut disks: Vec<_> =
                allowed.iter().filter(|disk| self.free[disk].longest() >= needed).collect();
            disks.sort_by_key(|disk| std::cmp::Reverse(self.free_on(*disk)));
            if let Some(&emptiest) = disks.first().filter(|_| self.nodes.count() > 1) {
                // Among disks that are about as empty, the striping decides.
                let (enough, from) = (self.free_on(emptiest) / 8 * 7, self.nodes.rank(emptiest));
                let alike = disks.partition_point(|disk| self.free_on(*disk) >= enough);
                disks[..alike]
                    .sort_by_cached_key(|disk| (self.nodes.rank(*disk) < from, self.nodes.rank(*disk)));
                disks = self.nodes.spread(disks);
            }
            // A disk as large as all others together fills up only if it is half of every mirror.
            let lopsided = self.redundancy == Redundancy::Mirror
                && 2 * self.free_on(*disks.first()?) >= disks.iter().map(|disk| self.free_on(*disk)).sum();
            let width = if lopsided { disks.len().min(2) } else { disks.len() };
            Some((Shape::full(self.redundancy, request.layout, width, element)?, disks))
        };
        let mut choices = [self.open.minus(request.shunned), self.open].into_iter();
        let home = self.open.minus(request.shunned).common(request.home);
        let at_home = (request.layout == Layout::Clustered).then(|| fit(home, self.element)).flatten();
        at_home.or_else(|| {
            choices.find_map(|allowed| {
                std::iter::successors(Some(self.element), halved).find_map(|element| fit(allowed, element))
            })
        })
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
        let written = plot.as_ref().map_or(0, |plot| plot.written);
        // A short piece elsewhere, such as a patched header, leaves the plot for the rows to come.
        let is_whole = |shape: &Shape| shape.row <= span(&request.range);
        if self.widest(request).is_none_or(|(shape, _)| is_whole(&shape)) {
            self.release_plot(plot.take());
        }
        let (full, disks) = self.widest(request)?;
        let shape = if is_whole(&full) { full } else { full.tail(self.redundancy, span(&request.range)) };
        // A tail after whole rows keeps to their order, so that no disk's turn comes twice in a stride.
        let among = if request.range.start >= full.row { full } else { shape }.code.members();
        let disks = &self.in_turn(&disks[..among], request.turn)[..shape.code.members()];
        let stride = stored_len(shape.element);
        let rows = if is_whole(&full) {
            self.rows_ahead(written, disks.iter().map(|disk| (*disk, self.free[disk].longest())), stride)
        } else {
            1
        };
        let areas = disks
            .iter()
            .map(|disk| Some(Area { disk: *disk, position: self.free[disk].best_fit(rows * stride)? }));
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
            Some(Area {
                disk: *disk,
                position: self
                    .free
                    .get(disk)
                    .filter(|_| usable.contains(*disk))?
                    .best_fit(stored_len(shape.element))?,
            })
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
        let Some((shape, disks)) = self.widest(request) else { return };
        let best = disks[..shape.code.members()].iter().map(|disk| self.free_on(*disk));
        let mut own: Vec<u64> = plot.run.disks().iter().map(|disk| self.free_on(disk)).collect();
        own.sort_unstable_by(|a, b| b.cmp(a));
        if shape != plot.run.shape || best.zip(own).any(|(best, own)| own < best - best / 8) {
            return;
        }
        let (end, stride) = (plot.rows.end, stored_len(shape.element));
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

    /// Grows or shrinks the area of a log towards `len`, as far as there is room.
    pub fn resize_log(&mut self, copy: &mut LogCopy, len: u64) {
        let Some(list) = self.free.get_mut(&copy.disk) else { return };
        while let Some(excess) = copy.capacity().checked_sub(len).filter(|excess| *excess > 0) {
            let last = copy.pieces.pop().expect("a capacity has pieces");
            let end = last.end - excess.min(span(&last));
            list.give(end..last.end);
            copy.pieces.extend((last.start < end).then_some(last.start..end));
        }
        while copy.capacity() < len && copy.pieces.len() < MOST_LOG_PIECES && list.total() > 0 {
            let wanted = (len - copy.capacity()).min(list.longest());
            let last = copy.pieces.last_mut().filter(|last| list.free_from(last.end) >= wanted);
            let start = last
                .as_ref()
                .map(|last| last.end)
                .or(list.best_fit(wanted))
                .expect("the longest stretch holds it");
            list.take(&(start..start + wanted));
            match last {
                Some(last) => last.end += wanted,
                None => copy.pieces.push(start..start + wanted),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MIB};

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
