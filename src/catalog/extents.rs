//! Which run holds each byte of a file.
//!
//! Invariants: extents are in order and do not overlap; neighbours with one backing are merged. A row
//! belongs to one file, and is in use for as long as any extent refers to any byte of it.

use super::Backing;
use crate::layout::{Matrix, Run, RunId, intersect, span};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub range: Range<u64>,
    pub backing: Backing,
}

impl Extent {
    pub fn run(&self) -> Option<&Arc<Run>> {
        match &self.backing {
            Backing::Stored(run) => Some(run),
            _ => None,
        }
    }
}

/// Consecutive rows of a run.
pub type Rows = (Arc<Run>, Range<u64>);

#[derive(Clone, Debug, Default)]
pub struct ExtentMap {
    /// If there is one, the extents are in the order in which it is stored, not in that of the file.
    pub matrix: Option<Box<Matrix>>,
    extents: Vec<Extent>,
    stored: u64,
    reserved: u64,
    absent: u64,
}

impl ExtentMap {
    pub fn all(&self) -> &[Extent] {
        &self.extents
    }

    /// The parts of `range` of the file, each with its first offset and its range among the extents.
    pub fn segments(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> + use<> {
        let whole = (self.matrix.is_none() && !range.is_empty()).then(|| (range.start, range.clone()));
        self.matrix.as_ref().map(|matrix| matrix.grid.segments(range)).into_iter().flatten().chain(whole)
    }

    /// Bytes of the file that are on disk.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    pub fn reserved(&self) -> u64 {
        self.reserved
    }

    pub fn absent(&self) -> u64 {
        self.absent
    }

    /// The parts of `range` that are not on these disks.
    pub fn absences(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.within(range).filter(|(_, extent)| extent.backing == Backing::Absent).map(|(part, _)| part)
    }

    /// The bytes of `range` that are gone for good.
    pub fn lost(&self, range: &Range<u64>) -> u64 {
        self.within(range)
            .filter(|(_, extent)| extent.backing == Backing::Lost)
            .map(|(part, _)| span(&part))
            .sum()
    }

    /// The extents from the one that holds or follows `offset` on.
    pub fn from(&self, offset: u64) -> &[Extent] {
        &self.extents[self.extents.partition_point(|extent| extent.range.end <= offset)..]
    }

    /// The extents within `range`, each with its part of it.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = (Range<u64>, &Extent)> {
        let parts = self.from(range.start).iter().map(|extent| (intersect(&extent.range, range), extent));
        parts.take_while(|(part, _)| !part.is_empty())
    }

    /// The stored parts of `range`, each with its run.
    pub fn runs(&self, range: &Range<u64>) -> impl Iterator<Item = (Range<u64>, &Arc<Run>)> {
        self.within(range).filter_map(|(part, extent)| Some((part, extent.run()?)))
    }

    /// Whether any byte of `range` is still read from this run.
    pub fn uses(&self, run: RunId, range: &Range<u64>) -> bool {
        self.runs(range).any(|(_, found)| found.id == run)
    }

    /// Every row in use, once.
    pub fn rows(&self) -> Vec<Rows> {
        let mut counted = HashMap::new();
        let fresh = self
            .runs(&(0..u64::MAX))
            .map(|(range, run)| {
                let rows = run.rows(&range);
                let first = counted.insert(run.id, rows.end).map_or(rows.start, |end| rows.start.max(end));
                (run.clone(), first..rows.end)
            })
            .collect::<Vec<_>>();
        fresh.into_iter().filter(|(_, rows)| !rows.is_empty()).collect()
    }

    /// Puts `backing`, or a hole, behind `range`. Returns the rows that nothing refers to any more.
    pub fn set(&mut self, range: Range<u64>, backing: Option<Backing>) -> Vec<Rows> {
        // The neighbours are taken out too, so that they can merge.
        let first = self.extents.partition_point(|extent| extent.range.end < range.start);
        let end = self.extents.partition_point(|extent| extent.range.start <= range.end);
        let old = self.extents[first..end].to_vec();
        let clipped = |extent: &Extent, to: Range<u64>| Extent {
            range: intersect(&extent.range, &to),
            ..extent.clone()
        };
        let before = old.first().map(|extent| clipped(extent, 0..range.start));
        let after = old.last().map(|extent| clipped(extent, range.end..u64::MAX));
        let middle = backing.map(|backing| Extent { range: range.clone(), backing });
        let mut new: Vec<Extent> = Vec::new();
        for extent in [before, middle, after].into_iter().flatten().filter(|extent| !extent.range.is_empty())
        {
            match new
                .last_mut()
                .filter(|last| last.range.end == extent.range.start && last.backing == extent.backing)
            {
                Some(last) => last.range.end = extent.range.end,
                None => new.push(extent),
            }
        }
        for extent in old.iter() {
            self.count(extent, u64::wrapping_sub);
        }
        for extent in new.iter() {
            self.count(extent, u64::wrapping_add);
        }
        if self.extents.is_empty() {
            // Most files never have a second extent.
            self.extents.reserve_exact(new.len());
        }
        self.extents.splice(first..end, new);

        let replaced = Self {
            extents: old
                .into_iter()
                .map(|extent| clipped(&extent, range.clone()))
                .filter(|extent| !extent.range.is_empty())
                .collect(),
            ..Self::default()
        };
        replaced.rows().into_iter().filter_map(|(run, rows)| self.unused(run, rows)).collect()
    }

    /// Of rows whose bytes were replaced, only the first and the last can have others left.
    fn unused(&self, run: Arc<Run>, mut rows: Range<u64>) -> Option<Rows> {
        rows.start += u64::from(self.uses(run.id, &run.row_range(rows.start)));
        rows.end -= u64::from(!rows.is_empty() && self.uses(run.id, &run.row_range(rows.end - 1)));
        (!rows.is_empty()).then_some((run, rows))
    }

    fn count(&mut self, extent: &Extent, change: fn(u64, u64) -> u64) {
        match extent.backing {
            Backing::Stored(_) => self.stored = change(self.stored, span(&extent.range)),
            Backing::Reserved => self.reserved = change(self.reserved, span(&extent.range)),
            Backing::Lost => {}
            Backing::Absent => self.absent = change(self.absent, span(&extent.range)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::{Code, Shape};
    use crate::testing::seeded;
    use proptest::prelude::*;
    use std::collections::BTreeSet;

    const LEN: u64 = 400;
    const SHAPE: Shape =
        Shape { code: Code::Parity { data: 1, checks: 0 }, element: 16, row: 16, is_tail: false };

    /// A range of the file, and whether it is written or becomes a hole.
    fn change() -> impl Strategy<Value = (Range<u64>, bool)> {
        let range = (0..LEN, 1..=90u64).prop_map(|(start, len)| start..LEN.min(start + len));
        (range, prop::bool::weighted(0.75))
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn rows_are_given_up_exactly_when_their_last_byte_goes(changes in prop::collection::vec(change(), 1..100)) {
            let mut map = ExtentMap::default();
            let mut row_of_byte = vec![None; LEN as usize];
            let mut held = BTreeSet::new();
            for (id, (range, is_write)) in (0..).zip(changes) {
                let run = Run { id: RunId(id), base: range.start, shape: SHAPE, members: [].into() };
                for at in range.clone() {
                    row_of_byte[at as usize] = is_write.then(|| (run.id, run.row_at(at)));
                }
                held.extend(row_of_byte.iter().flatten().copied());
                let backing = is_write.then(|| Backing::Stored(Arc::new(run)));
                for (run, rows) in map.set(range, backing) {
                    for row in rows {
                        prop_assert!(held.remove(&(run.id, row)), "a row was given up twice");
                    }
                }
                prop_assert_eq!(&held, &BTreeSet::from_iter(row_of_byte.iter().flatten().copied()));
                prop_assert_eq!(map.rows().iter().map(|(_, rows)| span(rows)).sum::<u64>(), held.len() as u64);
                prop_assert_eq!(map.stored(), row_of_byte.iter().flatten().count() as u64);
            }
        }
    }

    #[test]
    fn a_file_written_row_by_row_is_one_extent() {
        let mut map = ExtentMap::default();
        (0..100).for_each(|row| drop(map.set(row * 10..row * 10 + 10, Some(Backing::Reserved))));
        assert_eq!(map.all(), [Extent { range: 0..1000, backing: Backing::Reserved }]);
    }
}
