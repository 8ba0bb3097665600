//! Makes changes durable: the data first, then the frame that refers to it, and only then is old space reused.

use super::log_space::{journal_room, log_capacity};
use super::{Bell, Error, Result, Volume};
use crate::catalog::superblock::{LogCopy, LogPlace};
use crate::catalog::{Assembly, Rows, log as frames};
use crate::disk::{Buffer, DiskId, DiskSet, SharedSlice, is_host_full};
use crate::layout::{Run, RunId, span, within};
use crate::schedule::Owner;
use crate::stream::{Caller, Effect, POLL, Pending};
use crate::units::{KIB, MIB};
use parking_lot::{Condvar, Mutex, RwLockWriteGuard};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// With the time that writing takes, this keeps a closed file's stay in memory under five seconds.
const COMMIT_EVERY: Duration = Duration::from_millis(1500);

/// Some bytes of some disks.
pub type Regions = BTreeMap<DiskId, RangeSet<u64>>;

pub struct Journal {
    pub log: Mutex<Log>,
    /// Rows that have entered the catalog, or were repaired, since the last commit began.
    unflushed: Mutex<Regions>,
    /// Bytes of records that may pile up while the next checkpoint is still sure to fit.
    pub room: AtomicU64,
    pub reclaim: Mutex<Reclaim>,
    turns: Mutex<Turns>,
    turn_ended: Condvar,
    pub bell: Bell,
}

pub struct Log {
    pub len: u64,
    /// Records that were taken from the catalog and could not be written yet.
    unwritten: Vec<u8>,
    pub needs_checkpoint: bool,
    /// The rows that this commit flushes. A disk that fails before it has, may have missed them.
    pub exposed: Regions,
    /// The most inodes that there have been since the last checkpoint.
    most_inodes: u64,
    /// Where the next checkpoint goes. It is held in advance, so that a full volume can still delete.
    pub standby: Vec<LogCopy>,
    /// Which superblock copy of each disk is overwritten first.
    pub lesser_copy: BTreeMap<DiskId, usize>,
}

#[derive(Default)]
pub struct Reclaim {
    /// Rows whose release is not durable yet.
    pub committing: Vec<Rows>,
    /// Rows that could be reused, were their run not pinned.
    pub durable: Vec<Rows>,
    /// Runs that are being repaired. Their rows must not change hands under the repair's writes.
    pub pinned: Vec<RunId>,
}

struct Turns {
    begun: u64,
    ended: u64,
    outcome: Result<()>,
}

impl Journal {
    pub fn new(assembly: &Assembly, len: u64, needs_checkpoint: bool, exposed: Regions) -> Self {
        let lesser_copy = assembly.present.iter().map(|(disk, (_, copy))| (*disk, *copy)).collect();
        Self {
            log: Log {
                len,
                unwritten: Vec::new(),
                needs_checkpoint,
                exposed,
                most_inodes: 0,
                standby: Vec::new(),
                lesser_copy,
            }
            .into(),
            unflushed: Mutex::default(),
            room: 0.into(),
            reclaim: Mutex::default(),
            turns: Turns { begun: 0, ended: 0, outcome: Ok(()) }.into(),
            turn_ended: Condvar::new(),
            bell: Bell::default(),
        }
    }

    /// These bytes are flushed, or recorded as missed, before the next frame is written.
    pub fn note_unflushed(&self, disk: DiskId, bytes: Range<u64>) {
        self.unflushed.lock().entry(disk).or_default().insert(bytes);
    }

    /// Call with the catalog locked, so that no row is in the catalog and not in `log.exposed`.
    pub fn expose_unflushed(&self, log: &mut Log) {
        for (disk, ranges) in std::mem::take(&mut *self.unflushed.lock()) {
            log.exposed.entry(disk).or_default().extend(ranges);
        }
    }
}

impl Volume {
    /// Call with the catalog locked, when this row enters it.
    pub(super) fn note_row_written(&self, run: &Run, row: u64) {
        for (disk, bytes) in run.footprint(row..row + 1) {
            self.journal.note_unflushed(disk, bytes);
        }
    }

    /// Returns once all changes made so far are durable.
    pub fn commit(&self, caller: &Caller) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        caller.require_patience()?;
        let journal = &self.journal;
        let mut turns = journal.turns.lock();
        let wanted = turns.begun + 1;
        journal.bell.ring();
        while turns.ended < wanted {
            self.require_unbroken()?;
            caller.go_on()?;
            journal.turn_ended.wait_for(&mut turns, POLL);
        }
        turns.outcome
    }

    pub(super) fn commit_now_and_then(self: &Arc<Self>) {
        let journal = &self.journal;
        while !self.stopped.load(SeqCst) {
            journal.bell.wait(COMMIT_EVERY);
            journal.turns.lock().begun += 1;
            let outcome = self.commit_with(&mut journal.log.lock());
            let mut turns = journal.turns.lock();
            (turns.ended, turns.outcome) = (turns.begun, outcome);
            journal.turn_ended.notify_all();
        }
    }

    pub(super) fn commit_with(&self, log: &mut Log) -> Result<()> {
        self.require_intact()?;
        let place = self.config.read().log.clone();
        let (open, failed) = (self.space.lock().open(), self.engine.health.failed());
        let is_homeless = |copy: &LogCopy| !open.minus(failed).contains(copy.disk);
        let capacity = place.copies.iter().map(LogCopy::capacity).min().unwrap_or(0);
        let has_grown = capacity > journal_room(&self.config.read());

        let mut catalog = self.catalog.write();
        let changes = catalog.take_changes();
        self.journal.expose_unflushed(log);
        self.journal.reclaim.lock().committing.extend(changes.released);
        self.journal
            .room
            .fetch_min(self.journal.room.load(SeqCst).saturating_sub(changes.records.len() as u64), SeqCst);
        log.unwritten.extend(changes.records);
        let outgrown = log.unwritten.len() > frames::LARGEST_FRAME
            || log.len + log.unwritten.len() as u64 + 8 * KIB > capacity;
        // After a great clearing, a checkpoint gives back the room that the log has taken.
        log.most_inodes = log.most_inodes.max(catalog.inode_count());
        log.needs_checkpoint |= has_grown && catalog.inode_count() < log.most_inodes / 2;
        let begins_anew = log.needs_checkpoint
            || outgrown && !log.unwritten.is_empty()
            || place.copies.iter().any(is_homeless);
        let (catalog, id) = (RwLockWriteGuard::downgrade(catalog), fastrand::u64(..));
        let checkpoint = begins_anew.then(|| frames::checkpoint(id, &catalog));
        drop(catalog);

        self.flush(log.exposed.keys().copied().collect())?;
        self.record_failures(log)?;
        log.exposed.clear();
        if let Some(checkpoint) = checkpoint {
            self.begin_log(log, id, &checkpoint)?;
        } else if !log.unwritten.is_empty() {
            let frame = frames::frame(place.id, log.len, &log.unwritten);
            self.write_log(&place.copies, log.len, &frame)?;
            log.len += frame.len() as u64;
        }
        log.unwritten = Vec::new();
        // A disk that missed this frame must be known to be stale before anyone is told that it is durable.
        self.record_failures(log)?;
        self.reclaim();
        self.choose_standby(log);
        Ok(())
    }

    fn reclaim(&self) {
        let Reclaim { committing, durable, pinned } = &mut *self.journal.reclaim.lock();
        durable.append(committing);
        let mut space = self.space.lock();
        durable.extract_if(.., |(run, _)| !pinned.contains(&run.id)).for_each(|rows| space.release(&rows));
    }

    /// Waits for writes. Those that fail on a disk that redundancy covers are no failure of the whole.
    pub(super) fn finish(&self, writes: Vec<Pending<()>>) -> Result<()> {
        let errors: Vec<_> = writes.into_iter().filter_map(|write| self.engine.wait(write).err()).collect();
        self.require_intact()?;
        if errors.iter().any(is_host_full) { Err(Error::NoSpace) } else { Ok(()) }
    }

    pub(super) fn flush(&self, disks: DiskSet) -> Result<()> {
        self.finish(
            disks
                .iter()
                .map(|disk| {
                    self.engine.submit(Owner::Metadata, (disk, 0..0), Effect::Writes, |disk| disk.flush())
                })
                .collect(),
        )
    }

    fn write_log(&self, copies: &[LogCopy], offset: u64, bytes: &[u8]) -> Result<()> {
        // In steps that slack can afford, and that keep a large checkpoint from being in memory twice.
        for (step, start) in bytes.chunks(2 * MIB as usize).zip((offset..).step_by(2 * MIB as usize)) {
            let buffer = Arc::new(Buffer::padded(step));
            let pieces = copies.iter().flat_map(|copy| {
                copy.locate(start..start + step.len() as u64)
                    .map(|(position, part)| (copy.disk, position, part))
            });
            let writes = pieces.map(|(disk, position, part)| {
                let slice = SharedSlice { buffer: buffer.clone(), range: within(&part, start) };
                let reach = (disk, position..position + span(&part));
                self.engine.submit(Owner::Metadata, reach, Effect::Writes, move |disk| {
                    disk.write_shared(position, &[slice])
                })
            });
            self.finish(writes.collect())?;
        }
        let disks: DiskSet = copies.iter().map(|copy| copy.disk).collect();
        self.flush(disks)?;
        if disks.minus(self.engine.health.down()).is_empty() {
            self.engine.health.set_broken("every disk that holds the metadata has failed".into());
        }
        self.require_intact()
    }

    /// Writes a checkpoint to the standby area, and makes that the log.
    fn begin_log(&self, log: &mut Log, id: u64, checkpoint: &[u8]) -> Result<()> {
        log.needs_checkpoint = true;
        self.choose_standby(log);
        let len = checkpoint.len() as u64;
        let wanted = log_capacity(&self.config.read(), len).max(len);
        log.standby.iter_mut().for_each(|copy| self.resize(copy, wanted));
        let copies: Vec<_> = log.standby.iter().filter(|copy| copy.capacity() >= len).cloned().collect();
        if copies.is_empty() {
            return Err(Error::NoSpace);
        }
        self.write_log(&copies, 0, checkpoint)?;
        let old = self.config.read().log.copies.clone();
        log.standby.retain(|copy| !copies.contains(copy));
        self.publish(log, |config| config.log = LogPlace { id, copies, known_len: len, clean: false })?;
        let unused = std::mem::replace(&mut log.standby, old);
        unused.into_iter().for_each(|mut copy| self.resize(&mut copy, 0));
        (log.len, log.needs_checkpoint, log.most_inodes) = (len, false, 0);
        Ok(())
    }
}
