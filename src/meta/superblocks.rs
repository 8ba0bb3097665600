//! The volume's configuration, and the superblocks that hold it. They also record which disks have failed, and
//! what those have missed. Changing them takes the log's lock.

use super::error::Result;
use super::log::Log;
use crate::array::{DiskIo, Effect};
use crate::catalog::superblock::{Absence, COPY_LEN, Config, DiskState, Superblock, copy_positions};
use crate::disk::{Disk, DiskSet};
use crate::schedule::Owner;
use crate::store::Store;
use crate::sync::{RwLock, rank};
use std::sync::Arc;

pub struct Superblocks {
    io: Arc<DiskIo>,
    store: Arc<Store>,
    /// As last written to the disks.
    config: RwLock<Arc<Config>, rank::Value>,
}

impl Superblocks {
    pub fn new(io: Arc<DiskIo>, store: Arc<Store>, config: Config) -> Self {
        Self { io, store, config: Arc::new(config).into() }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// The second half of [`Self::publish`].
    pub fn adopt_config(&self, config: Config) {
        self.store.follow_config(&config);
        *self.config.write() = Arc::new(config);
    }

    /// Updates the superblocks if a disk has failed, or has missed more, since they were last written.
    pub fn record_failures(&self, log: &Log) -> Result<()> {
        let failed = self.io.health().failed();
        if failed.is_empty() {
            return Ok(());
        }
        let mut config = Config::clone(&self.config());
        self.note_failures(&mut config, failed, log);
        let is_recorded = config == *self.config();
        if is_recorded { Ok(()) } else { self.publish(log, |_| {}) }
    }

    fn note_failures(&self, config: &mut Config, failed: DiskSet, log: &Log) {
        for disk in failed.iter() {
            let Some(member) = config.member_mut(disk) else { continue };
            let whole_disk = member.usable();
            let was = std::mem::replace(&mut member.state, DiskState::Failed);
            if let Some(member) = self.io.array().member(disk).filter(|_| was != DiskState::Failed) {
                let Absence { epoch, witness, .. } = member.absence();
                let was_blank = was != DiskState::Active && !config.absences.contains_key(&disk);
                let absence = config.absences.entry(disk).or_default();
                absence.epoch = epoch;
                absence.witness = witness;
                config.note_missed(disk, was_blank.then_some(whole_disk));
            }
            config.note_missed(
                disk,
                log.exposed.get(&disk).into_iter().flat_map(|ranges| ranges.iter().cloned()),
            );
        }
    }

    /// Changes the superblocks of all working disks, and notes in them which disks have failed.
    pub fn publish(&self, log: &Log, change: impl FnOnce(&mut Config)) -> Result<()> {
        let config = self.write_config(log, change)?;
        self.adopt_config(config);
        Ok(())
    }

    /// The first half of [`Self::publish`]. The disks have the new configuration, and nobody is told yet.
    pub fn write_config(&self, log: &Log, change: impl FnOnce(&mut Config)) -> Result<Config> {
        let mut config = Config::clone(&self.config());
        change(&mut config);
        // Nothing is claimed of a disk that would turn out to be dead.
        self.store.flush(config.disks(|_| true))?;
        loop {
            let failed = self.io.health().failed();
            self.note_failures(&mut config, failed, log);
            let working = config.disks(|_| true).minus(failed);
            for disk in working.iter() {
                if let Some((member, device)) = config.member_mut(disk).zip(self.io.array().member(disk)) {
                    member.last_seen_as = device.condition().name;
                }
            }
            config.epoch += 1;
            self.io.array().note_config(&config);
            self.write_copies(log, &config, working, 0)?;
            config.floor = config.epoch;
            self.write_copies(log, &config, working, 1)?;
            let failed_by_now = self.io.health().failed();
            for member in working.minus(failed_by_now).iter().filter_map(|disk| self.io.array().member(disk))
            {
                member.note_epoch(config.epoch);
            }
            if failed_by_now == failed {
                return Ok(config);
            }
        }
    }

    /// Writes one of the two superblocks on each of `disks`: in step 0 the older, and in step 1 the other.
    fn write_copies(&self, log: &Log, config: &Config, disks: DiskSet, step: usize) -> Result<()> {
        let mut writes = Vec::new();
        for (disk, member) in config.members().filter(|(disk, _)| disks.contains(*disk)) {
            let position = copy_positions(member.size)[log.lesser_copy.get(&disk).unwrap_or(&0) ^ step];
            let buffer = Superblock { disk: member.uuid, config: config.clone() }.encode();
            let write = move |disk: &dyn Disk| disk.write(position, &[&buffer]).and_then(|()| disk.flush());
            let place = (disk, position..position + COPY_LEN);
            writes.push(self.io.submit(Owner::Metadata, place, Effect::Writes, write));
        }
        // The disks may now disagree about where the log is, so nothing more can be trusted to it.
        Ok(self.store.await_writes(writes).inspect_err(|error| {
            self.io.health().set_broken(format!("a superblock cannot be written: {error}"))
        })?)
    }
}
