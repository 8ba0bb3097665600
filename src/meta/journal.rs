//! One commit: the data is flushed, then the frame that refers to it is written, and only then is old space reused.

use super::areas::{LogAreas, journal_room, log_capacity};
use super::error::{Error, Result};
use super::log::Log;
use super::superblocks::Superblocks;
use crate::array::{DiskIo, Effect};
use crate::catalog::superblock::{Config, LogCopy, LogPlace};
use crate::catalog::{Catalog, log as frames};
use crate::disk::{BLOCK, Buffer, DiskId, DiskSet, SharedSlice};
use crate::layout::{span, within};
use crate::schedule::Owner;
use crate::store::Store;
use crate::sync::{Mutex, MutexGuard, RwLock, rank};
use rangemap::RangeSet;
use std::sync::Arc;

/// The most that a frame adds to its records: its header, and padding to a whole block.
const FRAME_OVERHEAD: u64 = 2 * BLOCK;
/// The log is written in steps that slack can afford, and that keep a large checkpoint from being in memory twice.
const WRITE_STEP: usize = 2 << 20;

pub struct Journal {
    io: Arc<DiskIo>,
    store: Arc<Store>,
    pub catalog: RwLock<Catalog, rank::Catalog>,
    pub superblocks: Arc<Superblocks>,
    pub areas: LogAreas,
    log: Mutex<Log, rank::Log>,
}

impl Journal {
    pub fn new(io: Arc<DiskIo>, store: Arc<Store>, config: Config, catalog: Catalog, log: Log) -> Self {
        let superblocks = Arc::new(Superblocks::new(io.clone(), store.clone(), config));
        let areas = LogAreas::new(io.clone(), store.clone(), superblocks.clone());
        Self { io, store, catalog: catalog.into(), superblocks, areas, log: log.into() }
    }

    pub fn lock(&self) -> LogWriter<'_> {
        LogWriter { journal: self, log: self.log.lock() }
    }

    fn commit(&self, log: &mut Log) -> Result<()> {
        self.io.lifecycle().require_intact()?;
        let place = self.superblocks.config().log.clone();
        let open = self.store.space().open();
        let failed = self.io.health().failed();
        let is_on_lost_disk = |copy: &LogCopy| !open.minus(failed).contains(copy.disk);
        let capacity = place.copies.iter().map(LogCopy::capacity).min().unwrap_or(0);
        let has_grown = capacity > journal_room(&self.superblocks.config());

        let mut catalog = self.catalog.write();
        let changes = catalog.take_changes();
        self.expose_unflushed(log);
        self.store.begin_release(changes.released);
        self.areas.use_room(changes.records.len() as u64);
        log.unwritten.extend(changes.records);
        let outgrown = log.unwritten.len() > frames::LARGEST_FRAME
            || log.len + log.unwritten.len() as u64 + FRAME_OVERHEAD > capacity;
        // After a great clearing, a checkpoint gives back the room that the log has taken.
        log.most_inodes = log.most_inodes.max(catalog.inode_count());
        log.needs_checkpoint |= has_grown && catalog.inode_count() < log.most_inodes / 2;
        let begins_anew = log.needs_checkpoint
            || outgrown && !log.unwritten.is_empty()
            || place.copies.iter().any(is_on_lost_disk);
        let catalog = catalog.downgrade();
        let id = fastrand::u64(..);
        let checkpoint = if begins_anew { Some(frames::checkpoint(id, &catalog)) } else { None };
        drop(catalog);

        self.store.flush(log.exposed.keys().copied().collect())?;
        self.superblocks.record_failures(log)?;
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
        self.superblocks.record_failures(log)?;
        self.store.finish_release();
        self.choose_standby(log);
        Ok(())
    }

    fn write_log(&self, copies: &[LogCopy], offset: u64, bytes: &[u8]) -> Result<()> {
        for (step, start) in bytes.chunks(WRITE_STEP).zip((offset..).step_by(WRITE_STEP)) {
            let buffer = Arc::new(Buffer::padded(step));
            let pieces = copies.iter().flat_map(|copy| {
                copy.locate(start..start + step.len() as u64)
                    .map(|(position, part)| (copy.disk, position, part))
            });
            let writes = pieces.map(|(disk, position, part)| {
                let slice = SharedSlice { buffer: buffer.clone(), range: within(&part, start) };
                let reach = (disk, position..position + span(&part));
                self.io.submit(Owner::Metadata, reach, Effect::Writes, move |disk| {
                    disk.write_shared(position, &[slice])
                })
            });
            self.store.await_writes(writes.collect())?;
        }
        let disks: DiskSet = copies.iter().map(|copy| copy.disk).collect();
        self.store.flush(disks)?;
        if disks.minus(self.io.health().down()).is_empty() {
            self.io.health().set_broken("every disk that holds the metadata has failed".into());
        }
        Ok(self.io.lifecycle().require_intact()?)
    }

    /// Writes a checkpoint to the standby area, and makes that the log.
    fn begin_log(&self, log: &mut Log, id: u64, checkpoint: &[u8]) -> Result<()> {
        log.needs_checkpoint = true;
        self.choose_standby(log);
        let len = checkpoint.len() as u64;
        let wanted = log_capacity(&self.superblocks.config(), len).max(len);
        for copy in log.standby.iter_mut() {
            self.areas.resize(copy, wanted);
        }
        let copies: Vec<_> = log.standby.iter().filter(|copy| copy.capacity() >= len).cloned().collect();
        if copies.is_empty() {
            return Err(Error::LogFull);
        }
        self.write_log(&copies, 0, checkpoint)?;
        let old = self.superblocks.config().log.copies.clone();
        log.standby.retain(|copy| !copies.contains(copy));
        self.superblocks
            .publish(log, |config| config.log = LogPlace { id, copies, known_len: len, clean: false })?;
        let unused = std::mem::replace(&mut log.standby, old);
        unused.into_iter().for_each(|mut copy| self.areas.resize(&mut copy, 0));
        log.len = len;
        log.needs_checkpoint = false;
        log.most_inodes = 0;
        Ok(())
    }

    /// Call with the catalog locked, so that no row is in the catalog and not in `log.exposed`.
    fn expose_unflushed(&self, log: &mut Log) {
        for (disk, ranges) in self.store.take_unflushed() {
            log.exposed.entry(disk).or_default().extend(ranges);
        }
    }

    fn choose_standby(&self, log: &mut Log) {
        self.areas.choose_standby(log, || frames::checkpoint(0, &self.catalog.read()).len() as u64);
    }
}

/// The right to write the log and the superblocks. While it is held, no commit runs and no disk joins or leaves.
pub struct LogWriter<'a> {
    journal: &'a Journal,
    log: MutexGuard<'a, Log>,
}

impl LogWriter<'_> {
    pub fn commit(&mut self) -> Result<()> {
        self.journal.commit(&mut self.log)
    }

    /// Makes the next commit a checkpoint.
    pub fn request_checkpoint(&mut self) {
        self.log.needs_checkpoint = true;
    }

    /// Changes the configuration in the superblocks of all working disks.
    pub fn publish(&mut self, change: impl FnOnce(&mut Config)) -> Result<()> {
        self.journal.superblocks.publish(&self.log, change)
    }

    /// As [`Self::publish`]. `meanwhile` runs when the disks have the change, and before anyone else sees it.
    pub fn publish_after(
        &mut self,
        change: impl FnOnce(&mut Config),
        meanwhile: impl FnOnce(),
    ) -> Result<()> {
        let config = self.journal.superblocks.write_config(&self.log, change)?;
        meanwhile();
        self.journal.superblocks.adopt_config(config);
        Ok(())
    }

    /// The rows on this disk that are in the catalog and not known to be flushed. Call with the catalog locked.
    pub fn unflushed_on(&mut self, disk: DiskId) -> RangeSet<u64> {
        self.journal.expose_unflushed(&mut self.log);
        self.log.exposed.get(&disk).cloned().unwrap_or_default()
    }

    /// Another disk has taken this place, with fresh superblocks and no copy of the log.
    pub fn note_new_disk(&mut self, disk: DiskId) {
        self.log.lesser_copy.insert(disk, 0);
        self.request_checkpoint();
    }

    #[cfg(test)]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Bytes of frames since the last checkpoint.
    pub(super) fn appended(&self) -> u64 {
        self.log.len.saturating_sub(self.journal.superblocks.config().log.known_len)
    }

    /// Marks the volume as in use.
    pub(super) fn begin_mount(&mut self) -> Result<()> {
        self.journal.choose_standby(&mut self.log);
        self.publish(|config| {
            config.log.clean = false;
            config.history.begin_mount(config.epoch + 1);
        })?;
        self.commit()
    }

    /// Commits for the last time, and marks the volume as clean.
    pub(super) fn end_mount(&mut self) -> Result<()> {
        self.commit()?;
        let known_len = self.log.len;
        self.publish(|config| {
            config.log.known_len = known_len;
            config.log.clean = true;
        })?;
        // The log is closed. Whatever the commit thread finds from now on must stay out of it.
        self.journal.io.lifecycle().stop();
        Ok(())
    }
}
