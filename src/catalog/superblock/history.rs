//! Which mounts have written a volume, so that a disk from another line of descent is told from an old one.
//!
//! Epochs cannot do that: two halves of a mirror that are mounted apart both go on counting.

use super::{Config, DiskState, Superblock};
use serde::{Deserialize, Serialize};

/// A disk that has been away for more mounts than this needs `disk replace`.
const MOST_MOUNTS: usize = 128;
/// Stands for mkfs, and for all mounts under format version 1.
const UNRECORDED: u64 = 0;

/// One mount for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Mount {
    first_epoch: u64,
    /// Random.
    id: u64,
}

/// The latest mounts, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(Vec<Mount>);

/// How a disk's superblock stands to a volume's configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    /// The volume has been through the state that the disk is in.
    Ancestor,
    /// The disk was written by a mount that the volume knows nothing of.
    Diverged,
    /// The disk is older than the history reaches.
    Unknown,
}

impl History {
    pub fn begin_mount(&mut self, first_epoch: u64) {
        if self.0.len() == MOST_MOUNTS {
            self.0.remove(0);
        }
        // Not from the seeded generator, which tests and forked processes would repeat.
        let id = uuid::Uuid::new_v4().as_u64_pair().1;
        self.0.push(Mount { first_epoch, id });
    }

    pub(super) fn is_valid(&self) -> bool {
        self.0.len() <= MOST_MOUNTS
    }

    /// The mount that wrote this epoch, unless it is forgotten.
    fn mount_at(&self, epoch: u64) -> Option<u64> {
        match self.0.iter().rfind(|mount| mount.first_epoch <= epoch) {
            Some(mount) => Some(mount.id),
            None if self.0.len() < MOST_MOUNTS => Some(UNRECORDED),
            None => None,
        }
    }
}

impl Config {
    pub fn kinship(&self, other: &Superblock) -> Kinship {
        // Above its floor, a disk holds only an update that a crash cut short, and that nobody relied on.
        let epoch = other.config.floor;
        let ours = self.history.mount_at(epoch);
        let theirs = other.config.history.mount_at(epoch);
        match ours.zip(theirs) {
            _ if epoch > self.epoch => Kinship::Diverged,
            Some((ours, theirs)) if ours != theirs => Kinship::Diverged,
            Some((UNRECORDED, _)) | None if self.each_gave_up_on_the_other(other) => Kinship::Diverged,
            Some(_) => Kinship::Ancestor,
            None => Kinship::Unknown,
        }
    }

    /// With no mount history, the only sign that two sets of disks were written separately is that each
    /// marked a disk of the other as failed.
    fn each_gave_up_on_the_other(&self, other: &Superblock) -> bool {
        let works_here =
            |uuid| self.members().any(|(_, member)| member.uuid == uuid && member.state != DiskState::Failed);
        let mut given_up = other.config.members().filter(|(_, member)| member.state == DiskState::Failed);
        !works_here(other.disk) && given_up.any(|(_, member)| works_here(member.uuid))
    }
}
