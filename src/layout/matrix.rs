//! Where the columns of a periodic clip lie.
//!
//! | Layout | A column lies on | A disk is read |
//! |---|---|---|
//! | horizontal | the next disk | once in as many rounds as there are disks |
//! | horizontal, redundant | one element of a row | once in as many rounds as a row has columns |
//! | vertical | all disks of a row | every round, for its part of the column |
//! | clustered | one disk and its copies | every round |

use super::{Code, Layout, MOST_DATA_DISKS, Redundancy, Shape, stored_len};
use crate::disk::{BLOCK, DiskId, DiskSet};
use crate::schedule::{BroadcastSpec, Grid};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// How a layout uses a number of disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pattern {
    pub layout: Layout,
    pub code: Code,
    /// The disks that one clip lies on.
    pub width: u8,
}

impl Pattern {
    pub fn new(redundancy: Redundancy, layout: Layout, disks: usize) -> Option<Self> {
        let is_plain = layout == Layout::Horizontal && redundancy == Redundancy::None;
        let code = redundancy
            .code(disks, if is_plain || layout == Layout::Clustered { 1 } else { MOST_DATA_DISKS })?;
        Some(Self { layout, code, width: if is_plain { disks } else { code.members() } as u8 })
    }

    /// Rounds from one read of a disk to the next.
    pub fn rotation(&self) -> u64 {
        match self.layout {
            Layout::Horizontal if self.code.tolerance() == 0 => self.width.into(),
            _ => self.beat(),
        }
    }

    /// Columns in a row.
    fn beat(&self) -> u64 {
        if self.layout == Layout::Horizontal { self.code.data() as u64 } else { 1 }
    }

    /// Elements that a column is cut into.
    fn split(&self) -> u64 {
        self.code.data() as u64 / self.beat()
    }

    pub fn grid(&self, len: u64, element: u64, rounds: u64) -> Grid {
        Grid { len, element, rounds, beat: self.beat(), padding: BLOCK * self.split() }
    }

    /// The bytes of one read of one disk.
    pub fn access_len(&self, grid: &Grid) -> u64 {
        stored_len(grid.column_len() / self.split())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Matrix {
    pub grid: Grid,
    pub pattern: Pattern,
    pub disks: DiskSet,
}

impl Matrix {
    /// Whether the arithmetic is defined for a matrix read from disk.
    pub fn is_valid(&self) -> bool {
        let Self { grid, pattern, disks } = self;
        grid.is_valid()
            && (1..=MOST_DATA_DISKS).contains(&pattern.code.data())
            && (pattern.code.data()..=disks.len()).contains(&pattern.code.members())
            && disks.len() == usize::from(pattern.width)
            && *grid == pattern.grid(grid.len, grid.element, grid.rounds)
    }

    pub fn broadcast_spec(&self, start: u64, forest: u32) -> BroadcastSpec {
        BroadcastSpec {
            grid: self.grid,
            disks: self.disks,
            rotation: self.pattern.rotation(),
            access: self.pattern.access_len(&self.grid),
            start,
            forest,
        }
    }

    pub fn row_count(&self) -> u64 {
        self.grid.columns().div_ceil(self.grid.beat)
    }

    /// The stored bytes of a row, its shape, and its disks in order. Each row is a run of its own.
    pub fn row(&self, row: u64) -> (Range<u64>, Shape, Vec<DiskId>) {
        let stored = self.grid.stored(row * self.grid.beat..(row + 1) * self.grid.beat);
        let code = self.pattern.code;
        let len = stored.end - stored.start;
        let turn = self.disks.iter().chain(self.disks.iter()).skip(row as usize % self.disks.len());
        (
            stored,
            Shape { code, element: len / code.data() as u64, row: len, is_tail: true },
            turn.take(code.members()).collect(),
        )
    }
}
