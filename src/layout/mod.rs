//! Pure arithmetic: where a file's bytes lie on the disks, how they are sealed, and how lost ones are rebuilt.

mod code;
mod matrix;
mod run;
pub mod seal;
mod shape;

pub use code::Code;
pub use matrix::{Matrix, Pattern};
pub use run::{Area, CELL, ElementId, Part, Run, RunId, cells, stored_len};
pub use shape::{Layout, MOST_DATA_DISKS, Redundancy, Shape};

use std::ops::Range;

/// The shape and disks of rows that are yet to be written.
#[derive(Clone, Debug, PartialEq)]
pub struct Stripe {
    pub shape: Shape,
    pub disks: Vec<crate::disk::DiskId>,
}

/// What two ranges have in common; empty if nothing.
pub fn intersect(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

pub fn span(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

/// `range` widened to multiples of `unit`.
pub fn align(range: &Range<u64>, unit: u64) -> Range<u64> {
    range.start / unit * unit..range.end.next_multiple_of(unit)
}

/// `range` as indices into a buffer whose first byte is at `origin`.
pub fn within(range: &Range<u64>, origin: u64) -> Range<usize> {
    (range.start - origin) as usize..(range.end - origin) as usize
}
