//! A run: rows of one shape, written once, lying one after another in an area on each member disk.
//!
//! Invariant: what a run holds at a given row never changes, and no two runs share an id. So
//! anything read from a run stays true, and a cache of it needs no invalidation.

use super::{Code, MOST_DATA_DISKS, Shape, intersect, span};
use crate::disk::{BLOCK, DiskId, DiskSet, MAX_DISKS, SLAB};
use crate::units::GIB;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// An element is stored in cells of at most this many bytes, each followed by a block with its seal.
pub const CELL: u64 = SLAB as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub u64);

/// Where a run begins on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Area {
    pub disk: DiskId,
    pub position: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    /// The file offset of the first row.
    pub base: u64,
    pub shape: Shape,
    pub members: Box<[Area]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ElementId {
    pub run: RunId,
    pub row: u64,
    pub role: usize,
}

/// Some bytes of one data element.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub row: u64,
    pub role: usize,
    /// Counted from the start of the element.
    pub bytes: Range<u64>,
}

/// The room that `len` bytes of an element take with their seals.
pub fn stored_len(len: u64) -> u64 {
    len + len.div_ceil(CELL) * BLOCK
}

/// `bytes` of an element, cut where cells end.
pub fn cells(bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    let bytes = bytes.clone();
    let indices = bytes.start / CELL..if bytes.is_empty() { 0 } else { bytes.end.div_ceil(CELL) };
    indices.map(move |index| intersect(&bytes, &(index * CELL..(index + 1) * CELL)))
}

impl Run {
    /// Whether the arithmetic below is defined, and cannot overflow, for a run read from disk.
    pub fn is_valid(&self) -> bool {
        let Shape { code, element, row, is_tail } = self.shape;
        (1..=MOST_DATA_DISKS).contains(&code.data())
            && code.tolerance() <= 2
            && code.members() >= code.data()
            && code.members() == self.members.len()
            && (BLOCK..=GIB).contains(&element)
            && element.is_multiple_of(BLOCK)
            && row.div_ceil(element) == code.data() as u64
            && (is_tail || row.is_multiple_of(element))
            && self.base <= i64::MAX as u64
            && self.members.iter().all(|area| {
                area.disk.index() < MAX_DISKS
                    && area.position.is_multiple_of(BLOCK)
                    && area.position < 1 << 62
            })
            && self.disks().len() == self.members.len()
    }

    /// Whether an element can be read, or worked out from others, without these disks.
    pub fn can_read(&self, row: u64, role: usize, without: DiskSet) -> bool {
        let cost = |role| if without.contains(self.locate(row, role).disk) { None } else { Some(0) };
        cost(role).is_some() || self.shape.code.sources(role, cost).is_some()
    }

    pub fn disks(&self) -> DiskSet {
        self.members.iter().map(|area| area.disk).collect()
    }

    pub fn row_at(&self, offset: u64) -> u64 {
        (offset - self.base) / self.shape.row
    }

    /// The rows that hold any of these file offsets.
    pub fn rows(&self, range: &Range<u64>) -> Range<u64> {
        self.row_at(range.start)..self.row_at(range.end - 1) + 1
    }

    /// The file offsets that a row holds.
    pub fn row_range(&self, row: u64) -> Range<u64> {
        let start = self.base + row * self.shape.row;
        start..start + self.shape.row
    }

    /// The file offset of a data element's first byte.
    pub fn offset_of(&self, row: u64, role: usize) -> u64 {
        self.row_range(row).start + role as u64 * self.shape.element
    }

    pub fn element_id(&self, row: u64, role: usize) -> ElementId {
        ElementId { run: self.id, row, role }
    }

    /// An element's length in whole blocks. To the code, a short element goes on in zeros.
    pub fn element_len(&self, role: usize) -> u64 {
        let Shape { code, element, row, .. } = self.shape;
        let like = match code {
            Code::Mirror { .. } => role % code.data(),
            Code::Parity { .. } if role < code.data() => role,
            Code::Parity { .. } => 0,
        };
        (row - like as u64 * element).min(element).next_multiple_of(BLOCK)
    }

    /// Where an element begins. Roles rotate from row to row, so that reads use every member.
    pub fn locate(&self, row: u64, role: usize) -> Area {
        let count = self.members.len() as u64;
        let turn = match self.shape.code {
            Code::Parity { checks, .. } => count - u64::from(checks),
            Code::Mirror { data, .. } => data.into(),
        };
        let area = self.members[((role as u64 + row % count * turn) % count) as usize];
        Area { position: area.position + row * stored_len(self.shape.element), ..area }
    }

    /// The room that `rows` take on each member.
    pub fn footprint(&self, rows: Range<u64>) -> impl Iterator<Item = (DiskId, Range<u64>)> {
        // A run with a short element has one row, in which roles and members coincide.
        self.members.iter().enumerate().map(move |(member, area)| {
            let stride = stored_len(self.element_len(member));
            (area.disk, area.position + rows.start * stride..area.position + rows.end * stride)
        })
    }

    /// The room that one row takes on all members together.
    pub fn row_room(&self) -> u64 {
        self.footprint(0..1).map(|(_, range)| span(&range)).sum()
    }

    /// The data elements behind these file offsets, in order.
    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = Part> {
        let mut offset = range.start;
        std::iter::from_fn(move || {
            (offset < range.end).then(|| {
                let row = self.row_at(offset);
                let role = ((offset - self.row_range(row).start) / self.shape.element) as usize;
                let first = self.offset_of(row, role);
                let bytes = offset - first..(range.end - first).min(self.shape.element);
                offset = first + bytes.end;
                Part { row, role, bytes }
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::{Layout, Redundancy};

    fn run(redundancy: Redundancy) -> Run {
        let shape = Shape::full(redundancy, Layout::Horizontal, 4, 2 * CELL).unwrap();
        let members = (0..4).map(|disk| Area { disk: DiskId(disk), position: CELL }).collect();
        Run { id: RunId(1), base: 100, shape, members }
    }

    #[test]
    fn every_row_has_each_member_once_and_data_visits_all_disks() {
        for redundancy in [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2] {
            let run = run(redundancy);
            assert!(run.is_valid());
            for row in 0..9 {
                assert_eq!((0..4).map(|role| run.locate(row, role).disk).collect::<DiskSet>().len(), 4);
            }
            let parts = run.parts(100..100 + 2 * run.shape.row);
            assert_eq!(parts.map(|part| run.locate(part.row, part.role).disk).collect::<DiskSet>().len(), 4);
        }
    }

    #[test]
    fn parts_cover_a_range_exactly() {
        let run = run(Redundancy::Parity);
        let mut offset = 5000;
        for part in run.parts(5000..20 * CELL) {
            assert_eq!(run.offset_of(part.row, part.role) + part.bytes.start, offset);
            offset += cells(&part.bytes).map(|cell| span(&cell)).sum::<u64>();
        }
        assert_eq!(offset, 20 * CELL);
    }
}
