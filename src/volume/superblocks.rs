//! Changes the volume's configuration in the superblocks, and records there which disks have failed and what
//! they have missed.

use super::commit::Log;
use super::{Result, Volume};
use crate::catalog::superblock::{Absence, COPY_LEN, Config, DiskState, Superblock, copy_positions};
use crate::disk::{Disk, DiskSet};
use crate::schedule::Owner;
use crate::stream::Effect;
use std::sync::atomic::Ordering::SeqCst;

impl Volume {
    pub(super) fn begin_session(&self) -> Result<()> {
        let log = &mut *self.journal.log.lock();
        self.choose_standby(log);
        self.publish(log, |config| {
            config.log.clean = false;
            config.history.begin_session(config.epoch + 1);
        })?;
        self.commit_with(log)
    }

    pub(super) fn end_session(&self) -> Result<()> {
        let log = &mut *self.journal.log.lock();
        self.commit_with(log)?;
        let known_len = log.len;
        self.publish(log, |config| {
            config.log.known_len = known_len;
            config.log.clean = true;
        })?;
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

    /// Updates the superblocks if a disk has failed, or has missed more, since they were last written.
    pub(super) fn record_failures(&self, log: &mut Log) -> Result<()> {
        let failed = self.engine.health.failed();
        if failed.is_empty() {
            return Ok(());
        }
        let mut config = self.config.read().clone();
        self.note_failures(&mut config, failed, log);
        let is_recorded = config == *self.config.read();
        if is_recorded { Ok(()) } else { self.publish(log, |_| {}) }
    }

    fn note_failures(&self, config: &mut Config, failed: DiskSet, log: &Log) {
        for disk in failed.iter() {
            let Some(member) = config.member_mut(disk) else { continue };
            let whole_disk = member.usable();
            let was = std::mem::replace(&mut member.state, DiskState::Failed);
            if let Some(member) = self.array.member(disk).filter(|_| was != DiskState::Failed) {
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
    pub(super) fn publish(&self, log: &mut Log, change: impl FnOnce(&mut Config)) -> Result<()> {
        let config = self.write_config(log, change)?;
        self.adopt_config(config);
        Ok(())
    }

    /// The first half of [`Self::publish`]. The disks have the new configuration, and nobody is told yet.
    pub(super) fn write_config(&self, log: &mut Log, change: impl FnOnce(&mut Config)) -> Result<Config> {
        let mut config = self.config.read().clone();
        change(&mut config);
        // Nothing is claimed of a disk that would turn out to be dead.
        self.flush(config.disks(|_| true))?;
        loop {
            let failed = self.engine.health.failed();
            self.note_failures(&mut config, failed, log);
            let working = config.disks(|_| true).minus(failed);
            for disk in working.iter() {
                if let Some((member, device)) = config.member_mut(disk).zip(self.array.member(disk)) {
                    member.last_seen_as = device.condition().name;
                }
            }
            config.epoch += 1;
            self.array.note_config(&config);
            self.write_copies(log, &config, working, 0)?;
            config.floor = config.epoch;
            self.write_copies(log, &config, working, 1)?;
            let failed_by_now = self.engine.health.failed();
            for member in working.minus(failed_by_now).iter().filter_map(|disk| self.array.member(disk)) {
                member.note_epoch(config.epoch);
            }
            if failed_by_now == failed {
                return Ok(config);
            }
        }
    }

    pub(super) fn adopt_config(&self, config: Config) {
        self.follow_nodes(&config);
        *self.config.write() = config;
        self.choose_open_disks();
    }

    /// Writes one of the two superblocks on each of `disks`: in step 0 the older, and in step 1 the other.
    fn write_copies(&self, log: &Log, config: &Config, disks: DiskSet, step: usize) -> Result<()> {
        let mut writes = Vec::new();
        for (disk, member) in config.members().filter(|(disk, _)| disks.contains(*disk)) {
            let position = copy_positions(member.size)[log.lesser_copy.get(&disk).unwrap_or(&0) ^ step];
            let buffer = Superblock { disk: member.uuid, config: config.clone() }.encode();
            let write = move |disk: &dyn Disk| disk.write(position, &[&buffer]).and_then(|()| disk.flush());
            let place = (disk, position..position + COPY_LEN);
            writes.push(self.engine.submit(Owner::Metadata, place, Effect::Writes, write));
        }
        // The disks may now disagree about where the log is, so nothing more can be trusted to it.
        self.finish(writes).inspect_err(|error| {
            self.engine.health.set_broken(format!("a superblock cannot be written: {error}"))
        })
    }
}
