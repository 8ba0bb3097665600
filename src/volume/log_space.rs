//! Where the copies of the log lie, and the room that is kept for the next checkpoint.

use super::commit::Log;
use super::{Error, Result, Volume};
use crate::catalog::superblock::{Config, LogCopy, LogPlace};
use crate::catalog::{Catalog, Space, log};
use crate::disk::{Buffer, Disk, DiskId};
use crate::layout::span;
use crate::schedule::Owner;
use crate::stream::{Caller, Effect};
use crate::units::{KIB, MIB};
use anyhow::Context;
use parking_lot::RwLockWriteGuard;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The most that one operation adds to the log: an attribute of 64 KiB, and what goes with it.
const LARGEST_OPERATION: u64 = 80 * KIB;

/// The room that a log has for commits, beyond as much again as its checkpoint.
pub fn journal_room(config: &Config) -> u64 {
    let smallest = config.members().map(|(_, member)| member.size).min().unwrap_or(0);
    (smallest / 512).clamp(MIB, 16 * MIB) / MIB * MIB
}

/// Metadata is kept on one disk more than data would need.
pub fn log_copies(config: &Config) -> usize {
    config.redundancy.tolerance() + 2
}

pub fn log_capacity(config: &Config, checkpoint: u64) -> u64 {
    // In whole mebibytes, so that a few files more or less do not show in `df`.
    2 * checkpoint / MIB * MIB + journal_room(config)
}

/// Writes an empty root, owned by us, to the largest disks.
pub fn write_first_log(disks: &[Arc<dyn Disk>], config: &mut Config) -> anyhow::Result<Space> {
    let (id, mut space) = (fastrand::u64(..), Space::new(config));
    let catalog = Catalog::with_root(nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw());
    let checkpoint = Buffer::padded(&log::checkpoint(id, &catalog));
    let mut holders = Vec::from_iter(config.disks(|_| true).iter());
    holders.sort_by_key(|disk| u64::MAX - disks[disk.index()].size());
    space.nodes().alternate(&mut holders);
    let mut copies: Vec<_> = holders
        .into_iter()
        .take(log_copies(config))
        .map(|disk| LogCopy { disk, pieces: Vec::new() })
        .collect();
    for copy in &mut copies {
        space.resize_log(copy, log_capacity(config, checkpoint.len() as u64));
        let (disk, area) = (&disks[copy.disk.index()], &copy.pieces[0]);
        let written = disk
            .provision(area.start, span(area))
            .and_then(|()| disk.write(area.start, &[&checkpoint]))
            .and_then(|()| disk.flush());
        written.with_context(|| format!("cannot write to {}", disk.name()))?;
    }
    config.log = LogPlace { id, copies, known_len: checkpoint.len() as u64, clean: true };
    Ok(space)
}

impl Volume {
    /// The catalog, locked for a change that may make it larger.
    pub(super) fn catalog_to_grow(&self, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        for attempt in 0..3 {
            self.require_writable()?;
            let catalog = self.catalog.write();
            let (pending, room) = (catalog.changes().records.len() as u64, self.journal.room.load(SeqCst));
            if pending > room / 2 {
                self.journal.bell.ring();
            }
            if pending + LARGEST_OPERATION <= room {
                return Ok(catalog);
            }
            drop(catalog);
            caller.require_patience()?;
            // A commit may free space; a checkpoint drops what is superseded.
            self.journal.log.lock().needs_checkpoint |=
                attempt == 1 && self.journal.room.load(SeqCst) < 2 * LARGEST_OPERATION;
            self.commit(caller)?;
        }
        if self.journal.room.load(SeqCst) < 2 * LARGEST_OPERATION {
            Err(Error::NoSpace)
        } else {
            self.catalog_to_grow(caller)
        }
    }

    /// File bytes that the volume holds when empty, and that can still be written once the deletions so
    /// far are durable.
    pub fn capacity(&self) -> (u64, u64) {
        let catalog = self.catalog.read();
        let reclaim = self.journal.reclaim.lock();
        let releasing = [&catalog.changes().released[..], &reclaim.committing, &reclaim.durable].concat();
        let space = self.space.lock();
        let spoken_for = self.reserved.load(SeqCst).saturating_add(self.promised.total());
        (space.capacity(), space.available(&releasing).saturating_sub(spoken_for))
    }

    /// Keeps a standby area, somewhat larger than the log, on as many working disks as should hold a copy.
    pub(super) fn choose_standby(&self, log: &mut Log) {
        let config = self.config.read().clone();
        let wanted =
            config.log.copies.iter().map(LogCopy::capacity).max().unwrap_or(0) + journal_room(&config);
        let space = self.space.lock();
        let mut disks: Vec<DiskId> = space.open().minus(self.engine.health.failed()).iter().collect();
        let holds = |copies: &[LogCopy], disk| copies.iter().any(|copy| copy.disk == disk);
        disks.sort_by_key(|disk| {
            (!holds(&log.standby, *disk), !holds(&config.log.copies, *disk), u64::MAX - space.free_on(*disk))
        });
        space.nodes().alternate(&mut disks);
        disks.truncate(log_copies(&config));
        drop(space);
        log.standby
            .extract_if(.., |copy| !disks.contains(&copy.disk))
            .for_each(|mut copy| self.resize(&mut copy, 0));
        disks.retain(|disk| !holds(&log.standby, *disk));
        log.standby.extend(disks.into_iter().map(|disk| LogCopy { disk, pieces: Vec::new() }));
        log.standby.iter_mut().for_each(|copy| self.resize(copy, wanted));
        // A disk that is too full for a copy does not stop the others, as long as enough of them are left.
        let mut capacities: Vec<u64> = log.standby.iter().map(LogCopy::capacity).collect();
        capacities.sort_unstable_by(|a, b| b.cmp(a));
        let assured = capacities.get(self.redundancy.tolerance()).or(capacities.last()).copied().unwrap_or(0);
        // A checkpoint has no more records than the log, but its padding can add an eighth to them.
        self.journal.room.store((assured - assured / 6).saturating_sub(log.len), SeqCst);
    }

    /// Changes the size of a log area. It grows only by room that the host has set aside too.
    pub(super) fn resize(&self, copy: &mut LogCopy, len: u64) {
        let before = copy.capacity();
        self.space.lock().resize_log(copy, len);
        let added: Vec<_> = copy.locate(before..copy.capacity()).collect();
        let provision = move |disk: &dyn crate::disk::Disk| {
            added.iter().try_for_each(|(position, part)| disk.provision(*position, span(part)))
        };
        if copy.capacity() > before {
            let outcome = self.engine.wait(self.engine.submit(
                Owner::Metadata,
                (copy.disk, 0..0),
                Effect::Provisions,
                provision,
            ));
            // With nothing held at all, an unbacked area is better than none: its blocks may exist already.
            if outcome.is_err() && before > 0 {
                self.space.lock().resize_log(copy, before);
            }
        }
    }
}
