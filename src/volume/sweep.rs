//! The long tasks that walk every file: rebuilding, emptying a disk, scrubbing and rebalancing.
//!
//! Each keeps its place in the superblocks, or can tell from the extents what is left, so a crash or an
//! unmount costs it a few seconds of work or the file that it was in.

use super::heal::{Findings, Treatment};
use super::{Error, Result, Volume};
use crate::catalog::superblock::{Config, DiskState};
use crate::catalog::{ExtentMap, Ino};
use crate::disk::{DiskId, DiskSet};
use crate::layout::{Layout, Run};
use crate::report::Task;
use crate::stream::Halt;
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// Rows under treatment at once: one being read, one being worked out, one being written.
const ROWS_AT_ONCE: usize = 3;
/// Small files are taken together until there are this many rows.
const BATCH_ROWS: usize = 64;
pub const SAVE_EVERY: Duration = Duration::from_secs(10);

type ConfigChange<'a> = &'a dyn Fn(&mut Config);

/// The most urgent task that the superblocks ask for and that is not in `stuck`.
pub fn next_task(config: &Config, stuck: impl Fn(Task) -> bool) -> Option<Task> {
    wanted_tasks(config).find(|task| !stuck(*task))
}

pub fn wanted_tasks(config: &Config) -> impl Iterator<Item = Task> + use<> {
    let wanted = [
        (Task::Rebuild, !rebuilding(config).is_empty()),
        (Task::Drain, !config.disks(|member| member.leaving).is_empty()),
        (Task::Scrub, config.scrub_next_inode.is_some()),
        (Task::Rebalance, config.rebalance_next_inode.is_some()),
    ];
    wanted.into_iter().filter_map(|(task, is_wanted)| is_wanted.then_some(task))
}

fn rebuilding(config: &Config) -> DiskSet {
    config.disks(|member| matches!(member.state, DiskState::Rebuilding { .. }))
}

/// The rows of a file that a treatment concerns, each with the bytes that it counts for.
fn rows_for<'a>(
    map: &ExtentMap,
    treatment: Treatment,
    config: &'a Config,
) -> impl Iterator<Item = (Arc<Run>, u64, u64)> + use<'a> {
    let weight = move |run: &Run, rows: Range<u64>| match treatment {
        Treatment::Rebuild(disks) => {
            let lacks = |(disk, bytes): &(DiskId, Range<u64>)| {
                disks.contains(*disk)
                    && config.absences.get(disk).is_none_or(|absence| absence.has_missed(bytes))
            };
            run.footprint(rows).filter(lacks).count() as u64 * run.element_len(0)
        }
        _ => run.shape.row,
    };
    let runs = map.rows().into_iter().filter(move |(run, rows)| weight(run, rows.clone()) > 0);
    let rows =
        runs.flat_map(move |(run, rows)| rows.map(move |row| (run.clone(), row, weight(&run, row..row + 1))));
    rows.filter(|(_, _, weight)| *weight > 0)
}

impl Volume {
    /// Runs a task until it is done, or the superblocks have changed under it.
    pub(super) fn sweep(self: &Arc<Self>, task: Task, config: &Config, orders: u64) -> Result<()> {
        let is_overtaken = || self.closing.load(SeqCst) || self.chores.orders.load(SeqCst) != orders;
        // An order that came meanwhile may have set the place back, and must not be overwritten.
        let save = |change: &dyn Fn(&mut Config)| {
            self.update_config(|config| {
                if self.chores.orders.load(SeqCst) == orders {
                    change(config)
                }
            })
        };
        match task {
            Task::Rebuild => self.rebuild(config, &is_overtaken, &save)?,
            Task::Scrub => {
                let from = config.scrub_next_inode.unwrap_or(0);
                self.treat_all(task, Treatment::Repair, from, &is_overtaken, &|next| {
                    save(&|config| config.scrub_next_inode = Some(next))
                })?;
                // Writing the metadata afresh mends whatever has rotted in it.
                self.journal.log.lock().needs_checkpoint = true;
                self.save_damage_counts()?;
                save(&|config| config.scrub_next_inode = None)?;
            }
            Task::Drain => {
                let leaving = config.disks(|member| member.leaving);
                self.move_all(
                    task,
                    0,
                    &|run, _| !run.disks().common(leaving).is_empty(),
                    &is_overtaken,
                    &|_| Ok(()),
                )?;
                leaving.iter().try_for_each(|disk| self.dismiss(disk))?;
            }
            _ => {
                let from = config.rebalance_next_inode.unwrap_or(0);
                match self.move_all(
                    task,
                    from,
                    &|run, layout| self.could_lie_better(run, layout),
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
        is_overtaken: &(dyn Fn() -> bool + Sync),
        save: &dyn Fn(ConfigChange) -> Result<()>,
    ) -> Result<()> {
        let disks = rebuilding(config);
        let places = config.members().filter_map(|(_, member)| match member.state {
            DiskState::Rebuilding { next_inode } => Some(next_inode),
            _ => None,
        });
        let set = |state| {
            save(&|config| {
                for disk in disks.common(rebuilding(config)).iter() {
                    config.member_mut(disk).into_iter().for_each(|member| member.state = state);
                    if state == DiskState::Active {
                        config.absences.remove(&disk);
                    }
                }
            })
        };
        let is_moot = || is_overtaken() || !disks.common(self.engine.health.failed()).is_empty();
        let from = places.min().unwrap_or(0);
        self.treat_all(Task::Rebuild, Treatment::Rebuild(disks), from, &is_moot, &|next_inode| {
            set(DiskState::Rebuilding { next_inode })
        })?;
        set(DiskState::Active)?;
        // With the log locked, no disk fails and comes back between the look at its state and trusting it.
        let log = self.journal.log.lock();
        let rebuilt = disks.common(self.config.read().disks(|member| member.state == DiskState::Active));
        rebuilt.iter().for_each(|disk| self.engine.trust(disk));
        drop(log);
        for disk in rebuilt.iter() {
            let has_caught_up = config.absences.contains_key(&disk);
            log::warn!("{disk} {}", if has_caught_up { "has caught up" } else { "is rebuilt" });
            // While files are damaged, the disk that was replaced may hold their last good rows.
            if self.catalog.read().damaged_files().next().is_none() {
                self.array.remove_replaced(disk);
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
        let config = self.config.read().clone();
        let weight = |map: &ExtentMap, _| rows_for(map, treatment, &config).map(|(.., weight)| weight).sum();
        self.begin_progress(task, from, &weight);
        self.walk_rows(treatment, from, stop, save, &|ino, weight, findings| {
            self.report(ino, &findings);
            self.chores.advance(task, weight);
        })
    }

    pub(super) fn begin_progress(&self, task: Task, from: u64, weight: &dyn Fn(&ExtentMap, Layout) -> u64) {
        let maps: Vec<_> = self
            .catalog
            .read()
            .files(0)
            .map(|(ino, inode, map)| (ino, inode.attrs.layout, map.clone()))
            .collect();
        let (mut done, mut total) = (0, 0);
        for (ino, layout, map) in maps {
            let bytes = weight(&map.read(), layout);
            (done, total) = (done + if ino.0 < from { bytes } else { 0 }, total + bytes);
        }
        self.chores.begin(task, done, total);
    }

    /// Treats every row of the files numbered `from` and up that exist now. Later ones are written whole.
    pub(super) fn walk_rows(
        &self,
        treatment: Treatment,
        mut from: u64,
        stop: &(dyn Fn() -> bool + Sync),
        save: &dyn Fn(u64) -> Result<()>,
        found: &(dyn Fn(Ino, u64, Findings) + Sync),
    ) -> Result<()> {
        let (end, mut saved) = (self.catalog.read().next_ino(), Instant::now());
        let config = self.config.read().clone();
        loop {
            let mut batch = Vec::new();
            for (ino, _, map) in self.catalog.read().files(from).take_while(|(ino, ..)| *ino < end) {
                batch.extend(rows_for(&map.read(), treatment, &config).map(|row| (ino, row)));
                from = ino.0 + 1;
                if batch.len() >= BATCH_ROWS {
                    break;
                }
            }
            if batch.is_empty() {
                return if stop() { Err(Halt::Interrupted.into()) } else { Ok(()) };
            }
            let (first, rows) = (batch[0].0, Mutex::new(batch.into_iter()));
            let work = || {
                while let Some((ino, (run, row, weight))) = { rows.lock().next() } {
                    if stop() {
                        return Err(Error::from(Halt::Interrupted));
                    }
                    found(ino, weight, self.treat(ino, &run, row, treatment)?);
                }
                Ok(())
            };
            let outcome = std::thread::scope(|scope| {
                let workers: Vec<_> = (0..ROWS_AT_ONCE).map(|_| scope.spawn(work)).collect();
                workers.into_iter().try_for_each(|worker| worker.join().expect("a panic ends the process"))
            });
            if outcome.is_err() || saved.elapsed() > SAVE_EVERY {
                save(if outcome.is_ok() { from } else { first.0 })?;
                saved = Instant::now();
            }
            outcome?;
        }
    }
}
