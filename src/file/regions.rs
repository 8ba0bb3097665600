//! Divides a file into regions that can be written again one at a time, and says what that would free.
//!
//! Invariant: all bytes that a row still holds for the file are in one region. So rewriting a region frees
//! every row in it, and needs no more working room than about one row.

use crate::catalog::{Backing, ExtentMap};
use crate::layout::{Redundancy, RunId, Shape, intersect, span};
use std::collections::HashMap;
use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub struct Region {
    pub range: Range<u64>,
    /// Its parts that are not holes, in order.
    pub stretches: Vec<Range<u64>>,
    /// The room that its rows take on all disks.
    pub room: u64,
    /// Bytes from `fallocate` that rewriting it stores as zeros.
    pub reserved: u64,
    rows: usize,
    /// File bytes that its rows were written with, whether or not they are still used.
    written: u64,
}

/// How the regions of a file are cut, and what new rows cost.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub redundancy: Redundancy,
    /// The shape of new rows. Regions are at most one of them long, unless an old row is longer.
    pub shape: Shape,
    /// Space from `fallocate` below this offset is part of the regions. The rest counts as holes.
    pub reserved_end: u64,
}

impl Region {
    /// Bytes of the file that are stored in it.
    pub fn stored(&self) -> u64 {
        self.stretches.iter().map(span).sum::<u64>() - self.reserved
    }

    /// The ranges to write it as: its stretches, or one range with zeros in the holes if that takes less room.
    pub fn pieces(&self, geometry: &Geometry) -> Vec<Range<u64>> {
        let whole = vec![self.range.clone()];
        if geometry.room_for(&whole) < geometry.room_for(&self.stretches) {
            whole
        } else {
            self.stretches.clone()
        }
    }

    /// The room that it has a claim on: that of its rows, and that which `fallocate` holds for it.
    pub fn claim(&self, geometry: &Geometry) -> u64 {
        self.room + (self.reserved as f64 * geometry.shape.expansion()) as u64
    }

    /// The room that rewriting it would free.
    pub fn waste(&self, geometry: &Geometry) -> u64 {
        // A row that is wholly in use was given the best shape that there was room for.
        let is_intact = self.rows == 1 && self.reserved == 0 && self.stored() == self.written;
        if is_intact || self.rows == 0 {
            return 0;
        }
        self.claim(geometry).saturating_sub(geometry.room_for(&self.pieces(geometry)))
    }

    fn add(&mut self, part: Range<u64>) {
        if self.stretches.is_empty() {
            self.range.start = part.start;
        }
        self.range.end = part.end;
        match self.stretches.last_mut() {
            Some(last) if last.end == part.start => last.end = part.end,
            _ => self.stretches.push(part),
        }
    }

    /// Whether `next` follows without a hole, and the two fit one row on the file's grid of rows.
    fn can_absorb(&self, next: &Self, row: u64) -> bool {
        self.range.end == next.range.start
            && next.range.end - self.range.start <= row
            && !next.range.start.is_multiple_of(row)
    }

    fn absorb(&mut self, next: Self) {
        self.room += next.room;
        self.reserved += next.reserved;
        self.rows += next.rows;
        self.written += next.written;
        for stretch in next.stretches {
            self.add(stretch);
        }
    }
}

impl Geometry {
    fn room_for(&self, pieces: &[Range<u64>]) -> u64 {
        pieces.iter().map(|piece| self.shape.room_for(self.redundancy, span(piece))).sum()
    }

    /// The regions of a file, in order. Those of bare reserved space are left out unless they are `wanted`,
    /// since one call of `fallocate` can make millions. A matrix has none.
    pub fn regions(&self, map: &ExtentMap, wanted: impl Fn(&Range<u64>) -> bool) -> Vec<Region> {
        let mut regions: Vec<Region> = Vec::new();
        if map.matrix.is_some() {
            return regions;
        }
        self.each_smallest_region(map, |next| match regions.last_mut() {
            Some(last) if last.can_absorb(&next, self.shape.row) => last.absorb(next),
            Some(last) if last.rows == 0 && !wanted(&last.range) => *last = next,
            _ => regions.push(next),
        });
        regions.pop_if(|last| last.rows == 0 && !wanted(&last.range));
        regions
    }

    /// Cuts the file wherever no row is in use on both sides.
    fn each_smallest_region(&self, map: &ExtentMap, mut each: impl FnMut(Region)) {
        let mut row_ends = row_ends(map);
        let mut region = Region::default();
        // The end of the last byte that any row of `region` holds.
        let mut rows_end = 0;
        for extent in map.all() {
            let mut rest = match extent.backing {
                Backing::Stored(_) => extent.range.clone(),
                Backing::Reserved => intersect(&extent.range, &(0..self.reserved_end)),
                Backing::Absent | Backing::Lost => continue,
            };
            while !rest.is_empty() {
                let end = if let Some(run) = extent.run() {
                    let row = run.row_at(rest.start);
                    if let Some(end) = row_ends.remove(&(run.id, row)) {
                        rows_end = rows_end.max(end);
                        region.rows += 1;
                        region.room += run.row_room();
                        region.written += run.shape.row;
                    }
                    rest.end.min(run.row_range(row).end)
                } else {
                    let end = rest.end.min((rest.start + 1).next_multiple_of(self.shape.row));
                    region.reserved += end - rest.start;
                    end
                };
                region.add(rest.start..end);
                rest.start = end;
                if end >= rows_end {
                    each(std::mem::take(&mut region));
                }
            }
        }
    }
}

/// For each row in use, the end of the last byte that the file reads from it.
fn row_ends(map: &ExtentMap) -> HashMap<(RunId, u64), u64> {
    let mut ends = HashMap::new();
    for (range, run) in map.runs(&(0..u64::MAX)) {
        for row in run.rows(&range) {
            ends.insert((run.id, row), range.end.min(run.row_range(row).end));
        }
    }
    ends
}
