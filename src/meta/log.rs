//! The state of the metadata log between commits.

use crate::catalog::superblock::LogCopy;
use crate::disk::DiskId;
use crate::store::Regions;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Log {
    pub len: u64,
    /// Records that were taken from the catalog and could not be written yet.
    pub unwritten: Vec<u8>,
    pub needs_checkpoint: bool,
    /// The rows that this commit flushes. A disk that fails before it has, may have missed them.
    pub exposed: Regions,
    /// The most inodes that there have been since the last checkpoint.
    pub most_inodes: u64,
    /// Where the next checkpoint goes. It is held in advance, so that a full volume can still delete.
    pub standby: Vec<LogCopy>,
    /// Which superblock copy of each disk is overwritten first.
    pub lesser_copy: BTreeMap<DiskId, usize>,
}
