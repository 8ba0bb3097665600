//! Takes a failed disk back when it has returned and proved itself, and has it catch up on what it missed.

use super::{Result, Volume};
use crate::catalog::superblock::DiskState;
use crate::disk::{self, DiskId};
use crate::stream::POLL;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// A disk may come back this often before each return is put off for twice as long as the last.
const FREE_RETURNS: u32 = 3;
/// Returns are put off for at most this long, and are forgotten after twice as long without one.
const LONGEST_DELAY: Duration = Duration::from_secs(3600);
/// How long a disk that the user has named is given to prove itself. It may have to spin up.
const PROOF_LIMIT: Duration = Duration::from_secs(20);

/// How often a disk has come back lately. One that answers and then fails again would hold up writes each time.
struct Returns {
    count: u32,
    last: Instant,
}

impl Returns {
    fn delay(&self, first: Duration) -> Duration {
        match self.count.checked_sub(FREE_RETURNS) {
            Some(excess) => first.saturating_mul(2u32.saturating_pow(excess)).min(LONGEST_DELAY),
            None => Duration::ZERO,
        }
    }
}

impl Volume {
    /// Runs until the volume closes.
    pub(super) fn take_back_returned_disks(self: &Arc<Self>) {
        let health = &self.engine.health;
        let mut returns = BTreeMap::<DiskId, Returns>::new();
        let mut was_waited_out = false;
        while !self.closing.load(SeqCst) {
            let has_trouble = !health.failed().is_empty() || health.outage().is_some();
            self.chores.rejoiner.wait(if has_trouble { POLL } else { 50 * POLL });
            if was_waited_out && !health.is_waited_out() {
                // Tasks that met the outage are stuck.
                self.chores.rouse();
            }
            was_waited_out = health.is_waited_out();
            returns.retain(|_, returns| returns.last.elapsed() < 2 * LONGEST_DELAY);
            for disk in health.failed().iter() {
                let is_put_off = returns.get(&disk).is_some_and(|returns| {
                    returns.last.elapsed() < returns.delay(self.array.options().write_timeout)
                });
                // If this fails, so do commits, and they say so.
                if !is_put_off && self.rejoin(disk).unwrap_or(false) {
                    let count = returns.get(&disk).map_or(0, |returns| returns.count) + 1;
                    returns.insert(disk, Returns { count, last: Instant::now() });
                }
            }
        }
    }

    /// Returns whether the disk had failed, is back, and is in use again.
    fn rejoin(self: &Arc<Self>, disk: DiskId) -> Result<bool> {
        let is_back =
            || self.engine.health.failed().contains(disk) && self.array.condition(disk).away.is_none();
        if !is_back() || self.closing.load(SeqCst) {
            return Ok(false);
        }
        let log = &mut *self.journal.log.lock();
        if !self.read_only {
            // This records the failure, and moves the log off the disk.
            self.commit_with(log)?;
        }
        let mut config = self.config.read().clone();
        let Some((member, device)) = config.member(disk).cloned().zip(self.array.member(disk)) else {
            return Ok(false);
        };
        let can_catch_up = self.read_only || config.absences.contains_key(&disk);
        if !can_catch_up || !is_back() || !device.revive() {
            return Ok(false);
        }
        if self.read_only {
            self.engine.attach(disk, device, member.model, member.state == DiskState::Active);
            log::warn!("{disk} is back");
            return Ok(true);
        }

        // No row enters the catalog between noting what the disk has missed and giving it writes again.
        let catalog = self.catalog.write();
        self.journal.expose_unflushed(log);
        config.note_missed(disk, log.exposed.get(&disk).cloned().unwrap_or_default());
        config.take_back(disk);
        let is_whole = !config.absences.contains_key(&disk);
        self.engine.attach(disk, device.clone(), member.model, false);
        self.writeback.disk_swaps.fetch_add(1, SeqCst);
        drop(catalog);

        log.needs_checkpoint = true;
        self.chores.note_order();
        self.publish(log, |current| *current = config)?;
        self.commit_with(log)?;
        // Only now does it hold a copy of the log again, so that the volume could spare another disk.
        if is_whole {
            self.engine.trust(disk);
        }
        self.chores.rouse();
        let outlook = if is_whole { "has missed nothing" } else { "is catching up" };
        log::warn!("{disk} is back, as {}, and {outlook}", device.condition().name);
        Ok(true)
    }

    /// Whether `path` leads to this very member, which is back in use by now, or was before.
    pub fn take_back(self: &Arc<Self>, disk: DiskId, path: &Path) -> Result<bool> {
        let is_out = |state| state != DiskState::Active;
        let Some((member, device)) = self.config.read().member(disk).cloned().zip(self.array.member(disk))
        else {
            return Ok(false);
        };
        let is_at_path = || device.condition().path.is_some_and(|own| disk::is_same(&own, path));
        if device.condition().away.is_some() && super::discover::says_it_is(path, member.uuid) {
            let searches = device.condition().searches;
            self.array.locator().add_path(path);
            device.search_again();
            // The search that is under way may have passed the path already.
            let began = Instant::now();
            let is_searching =
                || device.condition().away.is_some() && device.condition().searches < searches + 2;
            while is_searching() && began.elapsed() < PROOF_LIMIT {
                std::thread::sleep(POLL / 10);
            }
        }
        if device.condition().away.is_some() || !is_at_path() {
            return Ok(false);
        }
        self.rejoin(disk)?;
        let has_been_out = is_out(member.state) || device.condition().has_returned;
        Ok(has_been_out && !self.engine.health.failed().contains(disk))
    }
}
