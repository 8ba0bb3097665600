//! What a disk must be before it becomes a member, and its first superblocks.

use crate::catalog::superblock::{COPY_LEN, Config, Member, SMALLEST_DISK, Superblock, copy_positions};
use crate::disk::{Buffer, Disk, contents};
use crate::layout::within;
use crate::units::{MIB, show_size};
use anyhow::{Context, Result, bail, ensure};
use std::io;
use std::path::Path;
use uuid::Uuid;

pub fn require_size(disk: &dyn Disk) -> Result<()> {
    ensure!(
        disk.size() >= SMALLEST_DISK,
        "{} holds {}, and a disk needs at least {}",
        disk.name(),
        show_size(disk.size()),
        show_size(SMALLEST_DISK)
    );
    Ok(())
}

pub fn require_blank(disk: &dyn Disk) -> Result<()> {
    match contents(disk).with_context(|| format!("cannot read {}", disk.name()))? {
        Some(found) => bail!("{} holds {found}; pass --force to destroy it", disk.name()),
        None => Ok(()),
    }
}

/// Clears the outer mebibytes of other labels, and writes both superblocks there.
pub fn write_superblocks(disk: &dyn Disk, member: &Member, config: &Config) -> io::Result<()> {
    let superblock = Superblock { disk: member.uuid, config: config.clone() }.encode();
    for (start, position) in [0, member.size - MIB].into_iter().zip(copy_positions(member.size)) {
        let mut end = Buffer::zeroed(MIB as usize);
        end[within(&(position..position + COPY_LEN), start)][..superblock.len()].copy_from_slice(&superblock);
        disk.write(start, &[&end])?;
    }
    disk.flush()
}

/// Whether the disk at `path` has this member's superblock.
pub fn says_it_is(path: &Path, member: Uuid) -> bool {
    let found = crate::disk::peek(path).ok().and_then(|disk| Superblock::read(&*disk).ok());
    found.is_some_and(|found| found.superblock.disk == member)
}
