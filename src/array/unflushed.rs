//! The writes that a disk has taken and not flushed. A disk that loses power, or a server that restarts, may
//! forget them, so they are kept and sent again.

use crate::catalog::superblock::Witness;
use crate::disk::{BLOCK, Disk, SharedSlice};
use std::io;

#[derive(Default)]
pub struct Unflushed {
    /// Each with its position, in the order in which they were made.
    writes: Vec<(u64, Vec<SharedSlice>)>,
    memory: u64,
}

impl Unflushed {
    pub fn push(&mut self, position: u64, slices: &[SharedSlice]) {
        self.memory += slices.iter().map(|slice| slice.range.len() as u64).sum::<u64>();
        self.writes.push((position, slices.to_vec()));
    }

    /// The bytes that are kept.
    pub fn memory(&self) -> u64 {
        self.memory
    }

    pub fn replay(&self, disk: &dyn Disk) -> io::Result<()> {
        self.writes.iter().try_for_each(|(position, slices)| disk.write_shared(*position, slices))
    }

    /// The last block of the last write.
    pub fn witness(&self) -> Option<Witness> {
        let (position, slices) = self.writes.last()?;
        let len: usize = slices.iter().map(|slice| slice.range.len()).sum();
        let block = slices.last()?.bytes().last_chunk::<{ BLOCK as usize }>()?;
        Some(Witness::new(position + len as u64 - BLOCK, block))
    }
}
