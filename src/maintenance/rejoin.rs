//! Takes a failed disk back when it has returned and proved itself, and has it catch up on what it missed.

use super::board::TaskBoard;
use crate::array::{DiskIo, Lifecycle, says_it_is};
use crate::caller::POLL;
use crate::catalog::superblock::{Config, DiskState};
use crate::disk;
use crate::disk::DiskId;
use crate::file::Result;
use crate::meta::Meta;
use crate::store::Store;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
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

/// Takes disks back, by itself or when `disk replace` names one.
pub struct Rejoiner {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) board: Arc<TaskBoard>,
}

impl Rejoiner {
    /// Runs until the volume closes.
    pub fn run(&self) {
        let health = self.io.health();
        let mut returns = BTreeMap::<DiskId, Returns>::new();
        let mut was_waited_out = false;
        while !self.lifecycle.is_closing() {
            let has_trouble = !health.failed().is_empty() || health.outage().is_some();
            self.board.rejoin_wakeup.wait(if has_trouble { POLL } else { 50 * POLL });
            if was_waited_out && !health.is_waited_out() {
                // Tasks that met the outage are stuck.
                self.board.retry();
            }
            was_waited_out = health.is_waited_out();
            returns.retain(|_, returns| returns.last.elapsed() < 2 * LONGEST_DELAY);
            for disk in health.failed().iter() {
                let is_put_off = returns.get(&disk).is_some_and(|returns| {
                    returns.last.elapsed() < returns.delay(self.io.array().options().write_timeout)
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
    fn rejoin(&self, disk: DiskId) -> Result<bool> {
        let is_back =
            || self.io.health().failed().contains(disk) && self.io.array().condition(disk).away.is_none();
        if !is_back() || self.lifecycle.is_closing() {
            return Ok(false);
        }
        let mut log = self.meta.lock_log();
        if !self.lifecycle.is_read_only() {
            // This records the failure, and moves the log off the disk.
            log.commit()?;
        }
        let mut config = Config::clone(&self.meta.config());
        let Some((member, device)) = config.member(disk).cloned().zip(self.io.array().member(disk)) else {
            return Ok(false);
        };
        let can_catch_up = self.lifecycle.is_read_only() || config.absences.contains_key(&disk);
        if !can_catch_up || !is_back() || !device.revive() {
            return Ok(false);
        }
        if self.lifecycle.is_read_only() {
            self.io.attach(disk, device, member.model, member.state == DiskState::Active);
            tracing::warn!("{disk} is back");
            return Ok(true);
        }

        // No row enters the catalog between noting what the disk has missed and giving it writes again.
        let catalog = self.meta.edit();
        config.note_missed(disk, log.unflushed_on(disk));
        config.take_back(disk);
        let is_whole = !config.absences.contains_key(&disk);
        self.io.attach(disk, device.clone(), member.model, false);
        self.store.note_disk_swap();
        drop(catalog);

        log.request_checkpoint();
        self.board.note_order();
        log.publish(|current| *current = config)?;
        log.commit()?;
        // Only now does it hold a copy of the log again, so that the volume could spare another disk.
        if is_whole {
            self.io.trust(disk);
        }
        self.board.retry();
        let outlook = if is_whole { "has missed nothing" } else { "is catching up" };
        tracing::warn!("{disk} is back, as {}, and {outlook}", device.condition().name);
        Ok(true)
    }

    /// Whether `path` leads to this very member, which is back in use by now, or was before.
    pub fn take_back(&self, disk: DiskId, path: &Path) -> Result<bool> {
        let is_out = |state| state != DiskState::Active;
        let Some((member, device)) =
            self.meta.config().member(disk).cloned().zip(self.io.array().member(disk))
        else {
            return Ok(false);
        };
        let is_at_path = || device.condition().path.is_some_and(|own| disk::is_same(&own, path));
        if device.condition().away.is_some() && says_it_is(path, member.uuid) {
            let searches = device.condition().searches;
            self.io.array().locator().add_path(path);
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
        Ok(has_been_out && !self.io.health().failed().contains(disk))
    }
}
