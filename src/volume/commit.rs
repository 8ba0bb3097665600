//! Makes changes durable: the data first, then the frame that refers to it, and only then is old space reused.

use super::log_space::{journal_room, log_capacity};
use super::{Bell, Error, Result, Volume};
use crate::catalog::superblock::{
    COPY_LEN, Config, DiskState, LogCopy, LogPlace, Member, Superblock, copy_positions,
};
use crate::catalog::{Assembly, Rows, log as frames};
use crate::disk::{Buffer, DiskId, DiskSet, is_host_full};
use crate::layout::{RunId, span, within};
use crate::schedule::Owner;
use crate::stream::{Caller, Effect, POLL, Pending};
use crate::units::{KIB, MIB};
use parking_lot::{Condvar, Mutex, RwLockWriteGuard};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// With the time that writing takes, this keeps a closed file's stay in memory under five seconds.
const COMMIT_EVERY: Duration = Duration::from_millis(1500);

pub struct Journal {
    pub log: Mutex<Log>,
    /// Disks that hold rows which the catalog refers to and no flush has covered.
    unflushed: AtomicU64,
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
    pub fn new(assembly: &Assembly, len: u64, needs_checkpoint: bool) -> Self {
        let lesser_copy = assembly.present.iter().map(|(disk, (_, copy))| (*disk, *copy)).collect();
        Self {
            log: Log {
                len,
                unwritten: Vec::new(),
                needs_checkpoint,
                most_inodes: 0,
                standby: Vec::new(),
                lesser_copy,
            }
            .into(),
            unflushed: 0.into(),
            room: 0.into(),
            reclaim: Mutex::default(),
            turns: Turns { begun: 0, ended: 0, outcome: Ok(()) }.into(),
            turn_ended: Condvar::new(),
            bell: Bell::default(),
        }
    }

    /// Call with the catalog locked, along with the record that refers to these disks.
    pub fn note_unflushed(&self, disks: DiskSet) {
        self.unflushed.fetch_or(disks.0 as u64, SeqCst);
    }
}

impl Volume {
    /// Call with the catalog locked, when this row enters it.
    pub(super) fn note_row_written(&self, run: &crate::layout::Run, _row: u64) {
        self.journal.note_unflushed(run.disks());
        self.note_missed(run);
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

    pub(super) fn begin_session(&self, assembly: &Assembly) -> Result<()> {
        let log = &mut *self.journal.log.lock();
        self.choose_standby(log);
        self.publish(log, |config| {
            config.log.clean = false;
            for (disk, (device, _)) in &assembly.present {
                config
                    .member_mut(*disk)
                    .into_iter()
                    .for_each(|member| member.last_seen_as = Member::short_name(&**device));
            }
        })?;
        self.commit_with(log)
    }

    pub(super) fn end_session(&self) -> Result<()> {
        let log = &mut *self.journal.log.lock();
        self.commit_with(log)?;
        let known_len = log.len;
        self.publish(log, |config| config.log = LogPlace { known_len, clean: true, ..config.log.clone() })?;
        // The log is closed. Whatever the commit thread finds from now on must stay out of it.
        self.stopped.store(true, SeqCst);
        Ok(())
    }

    /// Commits, and then changes the superblocks.
    pub(super) fn update_config(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        let log = &mut *self.journal.log.lock();
        self.commit_with(log)?;
        self.publish(log, change)
    }

    pub(super) fn commit_with(&self, log: &mut Log) -> Result<()> {
        self.require_unbroken()?;
        let place = self.config.read().log.clone();
        let (open, failed) = (self.space.lock().open(), self.engine.health.failed());
        let is_homeless = |copy: &LogCopy| !open.minus(failed).contains(copy.disk);
        let capacity = place.copies.iter().map(LogCopy::capacity).min().unwrap_or(0);
        let has_grown = capacity > journal_room(&self.config.read());

        let mut catalog = self.catalog.write();
        let changes = catalog.take_changes();
        let unflushed = DiskSet(self.journal.unflushed.swap(0, SeqCst).into());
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

        self.flush(unflushed)?;
        self.record_failures(log)?;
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
    fn finish(&self, writes: Vec<Pending<()>>) -> Result<()> {
        let errors: Vec<_> = writes.into_iter().filter_map(|write| self.engine.wait(write).err()).collect();
        self.require_unbroken()?;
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
                let buffer = buffer.clone();
                let reach = (disk, position..position + span(&part));
                self.engine.submit(Owner::Metadata, reach, Effect::Writes, move |disk| {
                    disk.write(position, &[&buffer[within(&part, start)]])
                })
            });
            self.finish(writes.collect())?;
        }
        let disks: DiskSet = copies.iter().map(|copy| copy.disk).collect();
        self.flush(disks)?;
        if disks.minus(self.engine.health.down()).is_empty() {
            self.engine.health.set_broken("every disk that holds the metadata has failed".into());
        }
        self.require_unbroken()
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

    fn record_failures(&self, log: &mut Log) -> Result<()> {
        let recorded = self.config.read().disks(|member| member.state != DiskState::Failed);
        if recorded.minus(self.engine.health.failed()) == recorded {
            Ok(())
        } else {
            self.publish(log, |_| {})
        }
    }

    /// Changes the superblocks of all working disks, and notes in them which disks have failed.
    pub(super) fn publish(&self, log: &mut Log, change: impl FnOnce(&mut Config)) -> Result<()> {
        let mut config = self.config.read().clone();
        change(&mut config);
        // Nothing is claimed of a disk that would turn out to be dead.
        self.flush(config.disks(|_| true))?;
        loop {
            let failed = self.engine.health.failed();
            for disk in failed.iter() {
                config.member_mut(disk).into_iter().for_each(|member| member.state = DiskState::Failed);
            }
            config.epoch += 1;
            for step in 0..2 {
                let working = config.members().filter(|(disk, _)| !failed.contains(*disk));
                let writes = working.map(|(disk, member)| {
                    let position =
                        copy_positions(member.size)[log.lesser_copy.get(&disk).unwrap_or(&0) ^ step];
                    let buffer = Superblock { disk: member.uuid, config: config.clone() }.encode();
                    let write = move |disk: &dyn crate::disk::Disk| {
                        disk.write(position, &[&buffer]).and_then(|()| disk.flush())
                    };
                    self.engine.submit(
                        Owner::Metadata,
                        (disk, position..position + COPY_LEN),
                        Effect::Writes,
                        write,
                    )
                });
                // The disks may now disagree about where the log is, so nothing more can be trusted to it.
                self.finish(writes.collect()).inspect_err(|error| {
                    self.engine.health.set_broken(format!("a superblock cannot be written: {error}"))
                })?;
                config.floor = config.epoch;
            }
            if self.engine.health.failed() == failed {
                self.follow_nodes(&config);
                *self.config.write() = config;
                self.choose_open_disks();
                return Ok(());
            }
        }
    }
}
