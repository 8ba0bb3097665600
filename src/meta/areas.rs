//! Where the copies of the log lie, and the room that is kept for the next checkpoint.
//!
//! Checkpoints go to the log's area and to a standby area in turn, so the catalog must fit in both.

use super::log::Log;
use super::superblocks::Superblocks;
use crate::array::{DiskIo, Effect};
use crate::catalog::superblock::{Config, LogCopy, LogPlace};
use crate::catalog::{Catalog, Space, log as frames};
use crate::disk::{Buffer, Disk, DiskId};
use crate::layout::span;
use crate::schedule::Owner;
use crate::store::Store;
use crate::units::{KIB, MIB};
use anyhow::Context;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The most that one operation adds to the log: an attribute of 64 KiB, and what goes with it.
const LARGEST_OPERATION: u64 = 80 * KIB;
/// New files and data need this much room in the log. The difference is left to renames and punched holes,
/// with which a full volume is cleared up.
pub const ROOM_TO_GROW: u64 = LARGEST_OPERATION + 64 * KIB;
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
    let id = fastrand::u64(..);
    let mut space = Space::new(config);
    let catalog = Catalog::with_root(nix::unistd::getuid().as_raw(), nix::unistd::getgid().as_raw());
    let checkpoint = Buffer::padded(&frames::checkpoint(id, &catalog));
    let mut holders = Vec::from_iter(config.disks(|_| true).iter());
    holders.sort_by_key(|disk| u64::MAX - disks[disk.index()].size());
    space.nodes().alternate(&mut holders);
    let mut copies = Vec::new();
    for disk in holders.into_iter().take(log_copies(config)) {
        let mut copy = LogCopy { disk, pieces: Vec::new() };
        space.resize_log(&mut copy, log_capacity(config, checkpoint.len() as u64), &copies);
        let disk = &disks[copy.disk.index()];
        let area = &copy.pieces[0];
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

pub struct LogAreas {
    io: Arc<DiskIo>,
    store: Arc<Store>,
    superblocks: Arc<Superblocks>,
    room: AtomicU64,
}

impl LogAreas {
    pub fn new(io: Arc<DiskIo>, store: Arc<Store>, superblocks: Arc<Superblocks>) -> Self {
        Self { io, store, superblocks, room: 0.into() }
    }

    /// Bytes of records that may pile up while the next checkpoint is still sure to fit.
    pub fn room(&self) -> u64 {
        self.room.load(SeqCst)
    }

    /// A commit has taken this many bytes of records from the catalog.
    pub fn use_room(&self, bytes: u64) {
        self.room.fetch_min(self.room().saturating_sub(bytes), SeqCst);
    }

    /// Keeps a standby area, somewhat larger than the log, on as many working disks as should hold a copy.
    pub fn choose_standby(&self, log: &mut Log, checkpoint_len: impl FnOnce() -> u64) {
        let config = self.superblocks.config();
        let wanted =
            config.log.copies.iter().map(LogCopy::capacity).max().unwrap_or(0) + journal_room(&config);
        let space = self.store.space();
        let mut disks: Vec<DiskId> = space.open().minus(self.io.health().failed()).iter().collect();
        let holds = |copies: &[LogCopy], disk| copies.iter().any(|copy| copy.disk == disk);
        disks.sort_by_key(|disk| {
            (!holds(&log.standby, *disk), !holds(&config.log.copies, *disk), u64::MAX - space.free_on(*disk))
        });
        space.nodes().alternate(&mut disks);
        disks.truncate(log_copies(&config));
        drop(space);
        for mut copy in log.standby.extract_if(.., |copy| !disks.contains(&copy.disk)) {
            self.resize(&mut copy, 0);
        }
        disks.retain(|disk| !holds(&log.standby, *disk));
        log.standby.extend(disks.into_iter().map(|disk| LogCopy { disk, pieces: Vec::new() }));

        let live_capacity = self.assured_capacity(&config.log.copies);
        let mut placed: Vec<LogCopy> = Vec::new();
        for mut copy in std::mem::take(&mut log.standby) {
            // A standby is taken anew at each mount, and gets as much as the log even on a full volume.
            if copy.capacity() == 0 {
                let room = self.store.space().room_for_standby(copy.disk);
                self.set_area(&mut copy, live_capacity.min(room), &placed);
            }
            self.move_apart(&mut copy, &placed);
            self.resize_among(&mut copy, wanted, &placed);
            placed.push(copy);
        }
        log.standby = placed;
        if log.needs_checkpoint && log.standby.iter().any(|copy| copy.capacity() < wanted) {
            self.fit_checkpoint(&mut log.standby, checkpoint_len());
        }

        let assured = self.assured_capacity(&log.standby).min(live_capacity);
        // A checkpoint has no more records than the log, but its padding can add an eighth to them.
        let room = (assured - assured / 6).saturating_sub(log.len);
        self.room.store(room, SeqCst);
        // Renewing the log in good time keeps callers from waiting for it.
        let appended = log.len.saturating_sub(config.log.known_len);
        let runs_out = room < 2 * ROOM_TO_GROW && appended > assured / 4;
        log.needs_checkpoint |= runs_out || self.standby_is_safer(log, &config);
    }

    /// Makes the standby areas hold a checkpoint that is due, even if that takes from the disks' spare.
    fn fit_checkpoint(&self, standby: &mut [LogCopy], checkpoint: u64) {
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
        capacities.get(self.store.redundancy().tolerance()).or(capacities.last()).copied().unwrap_or(0)
    }

    /// Whether one mistake made to all disks could hit every copy of the log, and not so of the standby.
    fn standby_is_safer(&self, log: &Log, config: &Config) -> bool {
        let space = self.store.space();
        let holds_the_log = log.standby.iter().all(|copy| copy.capacity() >= log.len);
        holds_the_log && !space.lie_apart(&config.log.copies) && space.lie_apart(&log.standby)
    }

    /// Gives a standby area a new place if it lies where one of the `others` does, and there is room.
    fn move_apart(&self, copy: &mut LogCopy, others: &[LogCopy]) {
        let Some(mut moved) = self.store.space().place_log_apart(copy, others) else { return };
        if self.provision(&moved, 0) {
            std::mem::swap(copy, &mut moved);
        }
        self.store.space().resize_log(&mut moved, 0, &[]);
    }

    /// Changes the size of a log area. It grows only by room that nothing else has a claim on.
    pub fn resize(&self, copy: &mut LogCopy, len: u64) {
        self.resize_among(copy, len, &[]);
    }

    fn resize_among(&self, copy: &mut LogCopy, len: u64, others: &[LogCopy]) {
        let before = copy.capacity();
        if len <= before {
            return self.set_area(copy, len, others);
        }
        let copies = log_copies(&self.superblocks.config()) as u64;
        let allowed =
            self.store.space().log_allowance(copy.disk, len - before, copies, self.store.spoken_for());
        let growth = if allowed == len - before { allowed } else { allowed / GROWTH_STEP * GROWTH_STEP };
        self.set_area(copy, before + growth, others);
    }

    /// Changes the size of a log area. It grows only by room that the host has set aside too.
    fn set_area(&self, copy: &mut LogCopy, len: u64, others: &[LogCopy]) {
        let before = copy.capacity();
        self.store.space().resize_log(copy, len, others);
        // With nothing held at all, an unbacked area is better than none: its blocks may exist already.
        if copy.capacity() > before && !self.provision(copy, before) && before > 0 {
            self.store.space().resize_log(copy, before, others);
        }
    }

    /// Has the host set aside a log area from `offset` on. Returns whether it did.
    fn provision(&self, copy: &LogCopy, offset: u64) -> bool {
        let parts: Vec<_> = copy.locate(offset..copy.capacity()).collect();
        let provision = move |disk: &dyn Disk| {
            parts.iter().try_for_each(|(position, part)| disk.provision(*position, span(part)))
        };
        let pending = self.io.submit(Owner::Metadata, (copy.disk, 0..0), Effect::Provisions, provision);
        self.io.wait(pending).is_ok()
    }
}
