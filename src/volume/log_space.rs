//! Where the copies of the log lie, and the room that is kept for the next checkpoint.
//!
//! Invariant: the catalog fits in the log's area and in the standby area, since checkpoints go to each in
//! turn. A change that could break this is refused beforehand. One that adds nothing never is.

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
/// The most that a rename or a punched hole adds to the log.
const SMALL_OPERATION: u64 = 4 * KIB;
/// New files and data need this much room in the log. The difference is left to renames and punched holes,
/// with which a full volume is cleared up.
const ROOM_TO_GROW: u64 = LARGEST_OPERATION + 64 * KIB;
/// What storing one stretch of a file adds to the log: its extent, and the rest of one that it splits.
const STRETCH_RECORDS: u64 = 200;
/// An area that cannot have all it wants grows in steps of this size, so that it stays a few pieces.
const GROWTH_STEP: u64 = 64 * KIB;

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
    (2 * checkpoint + MIB / 2) / MIB * MIB + journal_room(config)
}

/// Writes an empty root, owned by us, to the largest disks.
pub fn write_first_log(disks: &[Arc<dyn Disk>], config: &mut Config) -> anyhow::Result<Space> {
    let (id, mut space) = (fastrand::u64(..), Space::new(config));
    let catalog = Catalog::with_root(nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw());
    let checkpoint = Buffer::padded(&log::checkpoint(id, &catalog));
    let mut holders = Vec::from_iter(config.disks(|_| true).iter());
    holders.sort_by_key(|disk| u64::MAX - disks[disk.index()].size());
    space.nodes().alternate(&mut holders);
    let mut copies = Vec::new();
    for disk in holders.into_iter().take(log_copies(config)) {
        let mut copy = LogCopy { disk, pieces: Vec::new() };
        space.resize_log(&mut copy, log_capacity(config, checkpoint.len() as u64), &copies);
        let (disk, area) = (&disks[copy.disk.index()], &copy.pieces[0]);
        let written = disk
            .provision(area.start, span(area))
            .and_then(|()| disk.write(area.start, &[&checkpoint]))
            .and_then(|()| disk.flush());
        written.with_context(|| format!("cannot write to {}", disk.name()))?;
        copies.push(copy);
    }
    config.log = LogPlace { id, copies, known_len: checkpoint.len() as u64, clean: true };
    Ok(space)
}

impl Volume {
    /// The catalog, locked for a change that may make it larger.
    pub(super) fn catalog_to_grow(&self, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        self.catalog_with_room(ROOM_TO_GROW, caller)
    }

    /// The catalog, locked for a change that adds a few bytes, and that a full volume should still take.
    pub(super) fn catalog_to_adjust(&self, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        self.catalog_with_room(SMALL_OPERATION, caller)
    }

    fn catalog_with_room(&self, bytes: u64, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        loop {
            self.require_writable()?;
            let catalog = self.catalog.write();
            if self.log_has_room(catalog.changes().records.len() as u64, bytes) {
                return Ok(catalog);
            }
            drop(catalog);
            self.make_log_room(bytes, caller)?;
        }
    }

    /// Whether `bytes` fit behind the `pending` records. A commit is asked for before they no longer do.
    fn log_has_room(&self, pending: u64, bytes: u64) -> bool {
        let room = self.journal.room.load(SeqCst);
        if pending > room / 2 {
            self.journal.bell.ring();
        }
        pending + bytes <= room
    }

    /// Whether the log can record all writes that were accepted, and one more.
    pub(super) fn log_takes_writes(&self) -> bool {
        // A write must not wait for the catalog. The margin covers the few that pass while it is locked.
        let pending = self.catalog.try_read().map_or(0, |catalog| catalog.changes().records.len() as u64);
        self.log_has_room(pending, self.room_for_writes())
    }

    /// The room that the log needs before it takes another write.
    pub(super) fn room_for_writes(&self) -> u64 {
        let stretches = self.writeback.stretches.total() + self.writeback.flights.total();
        ROOM_TO_GROW + stretches * STRETCH_RECORDS
    }

    /// Tries to get `bytes` of room in the log. It fails only if a fresh checkpoint leaves too little.
    pub(super) fn make_log_room(&self, bytes: u64, caller: &Caller) -> Result<()> {
        let has_room = || self.journal.room.load(SeqCst) >= bytes;
        // A commit may free space; a checkpoint drops what is superseded.
        self.commit(caller)?;
        if has_room() {
            return Ok(());
        }
        self.journal.log.lock().needs_checkpoint = true;
        self.commit(caller)?;
        let log = self.journal.log.lock();
        let taken_by_others = log.len.saturating_sub(self.config.read().log.known_len);
        let room = self.journal.room.load(SeqCst);
        if room > 0 && room + taken_by_others >= bytes { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// File bytes that the volume holds when empty, and that can still be written once the deletions so
    /// far are durable.
    pub fn capacity(&self) -> (u64, u64) {
        let catalog = self.catalog.read();
        let reclaim = self.journal.reclaim.lock();
        let releasing = [&catalog.changes().released[..], &reclaim.committing, &reclaim.durable].concat();
        let space = self.space.lock();
        (space.capacity(), space.available(&releasing).saturating_sub(self.spoken_for()))
    }

    /// File bytes that `fallocate` and accepted writes have a claim on.
    pub(super) fn spoken_for(&self) -> u64 {
        self.reserved.load(SeqCst).saturating_add(self.promised.total())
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

        let live_capacity = self.assured_capacity(&config.log.copies);
        let mut placed: Vec<LogCopy> = Vec::new();
        for mut copy in std::mem::take(&mut log.standby) {
            // A standby is taken anew at each mount, and gets as much as the log even on a full volume.
            if copy.capacity() == 0 {
                let room = self.space.lock().room_for_standby(copy.disk);
                self.set_area(&mut copy, live_capacity.min(room), &placed);
            }
            self.move_apart(&mut copy, &placed);
            self.resize_among(&mut copy, wanted, &placed);
            placed.push(copy);
        }
        log.standby = placed;
        if log.needs_checkpoint && log.standby.iter().any(|copy| copy.capacity() < wanted) {
            self.fit_checkpoint(&mut log.standby);
        }

        let assured = self.assured_capacity(&log.standby).min(live_capacity);
        // A checkpoint has no more records than the log, but its padding can add an eighth to them.
        let room = (assured - assured / 6).saturating_sub(log.len);
        self.journal.room.store(room, SeqCst);
        // Renewing the log in good time keeps callers from waiting for it.
        let appended = log.len.saturating_sub(config.log.known_len);
        let runs_out = room < 2 * ROOM_TO_GROW && appended > assured / 4;
        log.needs_checkpoint |= runs_out || self.standby_is_safer(log, &config);
    }

    /// Makes the standby areas hold a checkpoint that is due, even if that takes from the disks' spare.
    fn fit_checkpoint(&self, standby: &mut [LogCopy]) {
        let checkpoint = log::checkpoint(0, &self.catalog.read()).len() as u64;
        // With room for a few frames behind it, the next commit need not be a checkpoint too.
        let needed = (checkpoint + checkpoint / 8).next_multiple_of(GROWTH_STEP);
        for copy in standby.iter_mut().filter(|copy| copy.capacity() < needed) {
            self.set_area(copy, needed, &[]);
        }
    }

    /// What enough of these copies hold. A disk that is too full for one does not stop the others.
    fn assured_capacity(&self, copies: &[LogCopy]) -> u64 {
        let mut capacities: Vec<u64> = copies.iter().map(LogCopy::capacity).collect();
        capacities.sort_unstable_by(|a, b| b.cmp(a));
        capacities.get(self.redundancy.tolerance()).or(capacities.last()).copied().unwrap_or(0)
    }

    /// Whether one mistake made to all disks could hit every copy of the log, and not so of the standby.
    fn standby_is_safer(&self, log: &Log, config: &Config) -> bool {
        let space = self.space.lock();
        let holds_the_log = log.standby.iter().all(|copy| copy.capacity() >= log.len);
        holds_the_log && !space.lie_apart(&config.log.copies) && space.lie_apart(&log.standby)
    }

    /// Gives a standby area a new place if it lies where one of the `others` does, and there is room.
    fn move_apart(&self, copy: &mut LogCopy, others: &[LogCopy]) {
        let Some(mut moved) = self.space.lock().place_log_apart(copy, others) else { return };
        if self.provision(&moved, 0) {
            std::mem::swap(copy, &mut moved);
        }
        self.space.lock().resize_log(&mut moved, 0, &[]);
    }

    /// Changes the size of a log area. It grows only by room that nothing else has a claim on.
    pub(super) fn resize(&self, copy: &mut LogCopy, len: u64) {
        self.resize_among(copy, len, &[]);
    }

    fn resize_among(&self, copy: &mut LogCopy, len: u64, others: &[LogCopy]) {
        let before = copy.capacity();
        if len <= before {
            return self.set_area(copy, len, others);
        }
        let copies = log_copies(&self.config.read()) as u64;
        let allowed = self.space.lock().log_allowance(copy.disk, len - before, copies, self.spoken_for());
        let growth = if allowed == len - before { allowed } else { allowed / GROWTH_STEP * GROWTH_STEP };
        self.set_area(copy, before + growth, others);
    }

    /// Changes the size of a log area. It grows only by room that the host has set aside too.
    fn set_area(&self, copy: &mut LogCopy, len: u64, others: &[LogCopy]) {
        let before = copy.capacity();
        self.space.lock().resize_log(copy, len, others);
        // With nothing held at all, an unbacked area is better than none: its blocks may exist already.
        if copy.capacity() > before && !self.provision(copy, before) && before > 0 {
            self.space.lock().resize_log(copy, before, others);
        }
    }

    /// Has the host set aside a log area from `offset` on. Returns whether it did.
    fn provision(&self, copy: &LogCopy, offset: u64) -> bool {
        let parts: Vec<_> = copy.locate(offset..copy.capacity()).collect();
        let provision = move |disk: &dyn Disk| {
            parts.iter().try_for_each(|(position, part)| disk.provision(*position, span(part)))
        };
        let pending = self.engine.submit(Owner::Metadata, (copy.disk, 0..0), Effect::Provisions, provision);
        self.engine.wait(pending).is_ok()
    }
}
