//! The long tasks that walk every file: rebuilding, emptying a disk, scrubbing and rebalancing.
//!
//! Each keeps its place in the superblocks, or can tell from the extents what is left, so a crash or an
//! unmount costs it a few seconds of work or the file that it was in.

use super::board::TaskBoard;
use super::disks::DiskAdmin;
use super::rebalance::Rebalancer;
use super::repair::{Repairer, rows_for};
use crate::array::{DiskIo, Lifecycle};
use crate::caller::POLL;
use crate::catalog::ExtentMap;
use crate::catalog::superblock::{Config, DiskState};
use crate::disk::DiskSet;
use crate::file::{Error, Result};
use crate::meta::Meta;
use crate::report::Task;
use crate::store::Treatment;
use std::sync::Arc;
use std::time::Duration;

/// Orders wake the thread, so this is only a safeguard.
const IDLE_LOOK: Duration = Duration::from_secs(60);

type ConfigChange<'a> = &'a dyn Fn(&mut Config);

/// The tasks that the superblocks ask for, the most urgent first.
pub fn wanted_tasks(config: &Config) -> impl Iterator<Item = Task> + use<> {
    let wanted = [
        (Task::Rebuild, !rebuilding(config).is_empty()),
        (Task::Drain, !config.disks(|member| member.leaving).is_empty()),
        (Task::Scrub, config.scrub_next_inode.is_some()),
        (Task::Rebalance, config.rebalance_next_inode.is_some()),
    ];
    wanted.into_iter().filter(|(_, is_wanted)| *is_wanted).map(|(task, _)| task)
}

fn rebuilding(config: &Config) -> DiskSet {
    config.disks(|member| matches!(member.state, DiskState::Rebuilding { .. }))
}

/// Changes the state of those of `disks` that are still being rebuilt.
fn set_state(config: &mut Config, disks: DiskSet, state: DiskState) {
    for disk in disks.common(rebuilding(config)).iter() {
        if let Some(member) = config.member_mut(disk) {
            member.state = state;
        }
        if state == DiskState::Active {
            config.absences.remove(&disk);
        }
    }
}

/// The state of the thread that runs these tasks.
pub struct Passes {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) repairer: Arc<Repairer>,
    pub(super) board: Arc<TaskBoard>,
    pub(super) disks: Arc<DiskAdmin>,
    pub(super) rebalancer: Rebalancer,
}

impl Passes {
    /// Runs until the volume closes.
    pub fn run(&self) {
        while !self.lifecycle.is_closing() {
            // With the log locked, the superblocks and the count of orders agree.
            let log = self.meta.lock_log();
            let config = self.meta.config();
            let orders = self.board.orders();
            drop(log);
            let Some(task) = wanted_tasks(&config).find(|task| !self.board.is_stuck(*task)) else {
                self.board.task_wakeup.wait(IDLE_LOOK);
                continue;
            };
            match self.run_task(task, &config, orders) {
                Err(error) if !error.is_closing() => {
                    tracing::error!("{task} cannot go on: {error}");
                    self.board.note_stuck(task, error);
                }
                _ => self.board.task_wakeup.wait(POLL / 10),
            }
        }
    }

    /// Runs a task until it is done, or the superblocks have changed under it.
    fn run_task(&self, task: Task, config: &Config, orders: u64) -> Result<()> {
        let is_overtaken = || self.lifecycle.is_closing() || self.board.orders() != orders;
        // An order that came meanwhile may have set the place back, and must not be overwritten.
        let save = |change: &dyn Fn(&mut Config)| {
            Ok(self.meta.update_config(|config| {
                if self.board.orders() == orders {
                    change(config)
                }
            })?)
        };
        match task {
            Task::Rebuild => self.rebuild(config, orders, &is_overtaken, &save)?,
            Task::Scrub => {
                let from = config.scrub_next_inode.unwrap_or(0);
                self.treat_all(task, Treatment::Repair, from, &is_overtaken, &|next| {
                    save(&|config| config.scrub_next_inode = Some(next))
                })?;
                // Writing the metadata afresh mends whatever has rotted in it.
                self.meta.lock_log().request_checkpoint();
                self.repairer.save_damage_counts()?;
                save(&|config| config.scrub_next_inode = None)?;
            }
            Task::Drain => {
                let leaving = config.disks(|member| member.leaving);
                self.rebalancer.move_all(
                    task,
                    0,
                    &|run, _| !run.disks().common(leaving).is_empty(),
                    &is_overtaken,
                    &|_| Ok(()),
                )?;
                leaving.iter().try_for_each(|disk| self.disks.dismiss(disk))?;
            }
            _ => {
                let from = config.rebalance_next_inode.unwrap_or(0);
                match self.rebalancer.move_all(
                    task,
                    from,
                    &|run, layout| self.rebalancer.could_lie_better(run, layout),
                    &is_overtaken,
                    &|next| save(&|config| config.rebalance_next_inode = Some(next)),
                ) {
                    Ok(()) | Err(Error::Unreadable) => save(&|config| config.rebalance_next_inode = None)?,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Gives the disks that are new or have come back the rows that they lack.
    fn rebuild(
        &self,
        config: &Config,
        orders: u64,
        is_overtaken: &(dyn Fn() -> bool + Sync),
        save: &dyn Fn(ConfigChange) -> Result<()>,
    ) -> Result<()> {
        let disks = rebuilding(config);
        let places = config.members().filter_map(|(_, member)| match member.state {
            DiskState::Rebuilding { next_inode } => Some(next_inode),
            _ => None,
        });
        let is_moot = || is_overtaken() || !disks.common(self.io.health().failed()).is_empty();
        let from = places.min().unwrap_or(0);
        self.treat_all(Task::Rebuild, Treatment::Rebuild(disks), from, &is_moot, &|next_inode| {
            save(&|config| set_state(config, disks, DiskState::Rebuilding { next_inode }))
        })?;
        // With the log locked, no disk fails and comes back between the look at its state and trusting it. And
        // whoever sees that the task is done, and then syncs, finds the disks trusted.
        let mut log = self.meta.lock_log();
        log.commit()?;
        if self.board.orders() == orders {
            log.publish(|config| set_state(config, disks, DiskState::Active))?;
        }
        let rebuilt = disks.common(self.meta.config().disks(|member| member.state == DiskState::Active));
        for disk in rebuilt.iter() {
            self.io.trust(disk);
        }
        drop(log);
        for disk in rebuilt.iter() {
            let has_caught_up = config.absences.contains_key(&disk);
            tracing::warn!("{disk} {}", if has_caught_up { "has caught up" } else { "is rebuilt" });
            // While files are damaged, the disk that was replaced may hold their last good rows.
            if self.meta.view().damaged_files().next().is_none() {
                self.io.array().remove_replaced(disk);
            }
        }
        Ok(())
    }

    fn treat_all(
        &self,
        task: Task,
        treatment: Treatment,
        from: u64,
        stop: &(dyn Fn() -> bool + Sync),
        save: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let config = self.meta.config();
        let weight = |map: &ExtentMap, _| rows_for(map, treatment, &config).map(|(.., weight)| weight).sum();
        self.board.begin_pass(&self.meta, task, from, &weight);
        self.repairer.walk_rows(treatment, from, stop, save, &|ino, weight, findings| {
            self.repairer.report(ino, &findings);
            self.board.advance(task, weight);
        })
    }
}
