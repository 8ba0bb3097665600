//! The threads that work on their own, all on slack, and what they have left to do.

use super::heal::Treatment;
use super::sweep::{next_task, wanted_tasks};
use super::{Bell, Error, Result, Volume};
use crate::catalog::{Ino, NameError};
use crate::disk::DiskId;
use crate::report::{Progress, Task};
use crate::stream::{Caller, Halt, POLL, spawn};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A file is laid out again only after this long, in case its writer comes back.
const TIDY_DELAY: Duration = Duration::from_secs(10);
/// A file that is held open counts as finished when it has not been written for this long.
const QUIET: Duration = Duration::from_secs(120);
const NAP: Duration = Duration::from_secs(2);

/// Files that wait for one kind of work. It holds at most one entry for each file.
#[derive(Default)]
struct Backlog {
    due: Mutex<BTreeMap<Ino, Instant>>,
    busy: AtomicBool,
    bell: Bell,
}

struct Meter {
    done: u64,
    total: u64,
    began: (Instant, u64),
}

#[derive(Default)]
pub struct Chores {
    probes: Backlog,
    tidying: Backlog,
    healing: AtomicBool,
    sweeper: Bell,
    pub(super) rejoiner: Bell,
    /// Counts the commands that have changed what the sweeper should do.
    pub orders: AtomicU64,
    meters: Mutex<BTreeMap<Task, Meter>>,
    /// Tasks that cannot go on, until the next order or `settle`.
    stuck: Mutex<BTreeMap<Task, Error>>,
    /// Clips whose period did not fit.
    pub unbooked: Mutex<BTreeSet<Ino>>,
    /// Files that are being laid out again or moved, once for each thread that does so.
    rewriting: Mutex<Vec<Ino>>,
    pub probing: Mutex<()>,
    pub transposing: Mutex<()>,
    /// Cells found damaged, and rewritten, that the superblocks do not count yet.
    pub damaged_cells: Mutex<BTreeMap<DiskId, (u64, u64)>>,
    pub damaged_files: Mutex<BTreeSet<Ino>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Chores {
    pub fn note_written(&self, ino: Ino) {
        self.probes.due.lock().insert(ino, Instant::now());
        self.tidying.due.lock().insert(ino, Instant::now() + TIDY_DELAY);
        self.probes.bell.ring();
    }

    /// Runs `work`, which writes much of the file again.
    pub fn while_rewriting<T>(&self, ino: Ino, work: impl FnOnce() -> T) -> T {
        self.rewriting.lock().push(ino);
        let outcome = work();
        let mut rewriting = self.rewriting.lock();
        let index = rewriting.iter().position(|other| *other == ino).expect("it was added above");
        rewriting.swap_remove(index);
        outcome
    }

    pub fn is_rewriting(&self, ino: Ino) -> bool {
        self.rewriting.lock().contains(&ino)
    }

    /// The file has been asked to lie otherwise.
    pub fn note_wanted(&self, ino: Ino) {
        self.tidying.due.lock().insert(ino, Instant::now());
        self.tidying.bell.ring();
    }

    /// A standing reservation has ended, so others may fit now.
    pub fn note_room(&self) {
        std::mem::take(&mut *self.unbooked.lock()).into_iter().for_each(|ino| self.note_wanted(ino));
    }

    /// Call while the superblocks are being changed to ask for other work.
    pub fn note_order(&self) {
        self.orders.fetch_add(1, SeqCst);
    }

    /// Gives stuck tasks another try, and looks for new ones.
    pub fn rouse(&self) {
        self.stuck.lock().clear();
        self.sweeper.ring();
        self.rejoiner.ring();
    }

    pub fn begin(&self, task: Task, done: u64, total: u64) {
        self.meters.lock().insert(task, Meter { done, total, began: (Instant::now(), done) });
    }

    pub fn advance(&self, task: Task, bytes: u64) {
        self.meters.lock().entry(task).and_modify(|meter| meter.done += bytes);
    }
}

impl Volume {
    pub(super) fn start_chores(self: &Arc<Self>) {
        let start = |name, body: fn(&Arc<Self>)| {
            let volume = self.clone();
            self.chores.threads.lock().push(spawn(name, move || body(&volume)));
        };
        let (catalog, now) = (self.catalog.read(), Instant::now());
        self.chores.probes.due.lock().extend(
            catalog.files(0).filter(|(_, inode, _)| inode.attrs.needs_probe).map(|(ino, ..)| (ino, now)),
        );
        self.chores.tidying.due.lock().extend(
            catalog
                .files(0)
                .filter(|(ino, ..)| self.is_untidy(&catalog, *ino))
                .map(|(ino, ..)| (ino, now + TIDY_DELAY)),
        );
        for (ino, _, map) in catalog.files(0) {
            self.cover_overhead(&catalog, ino);
            if map.read().all().len() > 1 {
                self.writeback.compaction.note_wasteful(ino);
            }
        }
        start("probe", |volume| {
            volume.work_off(&volume.chores.probes, |ino| {
                volume.probe(ino, &Caller::internal(), &|| volume.closing.load(SeqCst))
            });
        });
        start("relayout", |volume| volume.work_off(&volume.chores.tidying, |ino| volume.tidy(ino)));
        start("heal", Self::heal_suspects);
        start("sweep", Self::sweep_when_asked);
        start("rejoin", Self::take_back_returned_disks);
        start("policy", Self::follow_policy);
    }

    pub(super) fn stop_chores(&self) {
        let chores = &self.chores;
        [&chores.probes.bell, &chores.tidying.bell, &chores.sweeper, &chores.rejoiner]
            .into_iter()
            .for_each(Bell::ring);
        self.engine.nudge_healer();
        std::mem::take(&mut *chores.threads.lock())
            .into_iter()
            .for_each(|thread| thread.join().expect("a panic ends the process"));
    }

    pub(super) fn is_being_written(&self, ino: Ino) -> bool {
        self.find_open(ino)
            .and_then(|file| file.state.lock().writing_since)
            .is_some_and(|since| since.elapsed() < QUIET)
    }

    fn work_off(&self, backlog: &Backlog, work: impl Fn(Ino) -> Result<()>) {
        while !self.closing.load(SeqCst) {
            let now = Instant::now();
            backlog.busy.store(true, SeqCst);
            let ready: Vec<Ino> =
                backlog.due.lock().iter().filter(|(_, due)| **due <= now).map(|(ino, _)| *ino).collect();
            for ino in ready.into_iter().take_while(|_| !self.closing.load(SeqCst)) {
                backlog.due.lock().remove(&ino);
                if self.is_being_written(ino) {
                    backlog.due.lock().insert(ino, now + TIDY_DELAY);
                    continue;
                }
                match work(ino) {
                    Ok(())
                    | Err(
                        Error::Name(NameError::NotFound) | Error::Halted(Halt::Interrupted) | Error::ReadOnly,
                    ) => {}
                    Err(error) => {
                        log::warn!("{} is left as it is until the next mount: {error}", self.path(ino))
                    }
                }
            }
            backlog.busy.store(false, SeqCst);
            backlog.bell.wait(NAP);
        }
    }

    fn heal_suspects(self: &Arc<Self>) {
        let suspects = self.engine.suspects();
        while !self.closing.load(SeqCst) {
            let Ok(first) = suspects.recv_timeout(10 * NAP) else { continue };
            self.chores.healing.store(true, SeqCst);
            // One bad row is met by many reads.
            let mut seen = BTreeSet::new();
            for suspect in [first]
                .into_iter()
                .chain(suspects.try_iter())
                .flatten()
                .take_while(|_| !self.closing.load(SeqCst))
            {
                if seen.insert((suspect.run.id, suspect.row)) {
                    self.treat(suspect.ino, &suspect.run, suspect.row, Treatment::Repair)
                        .iter()
                        .for_each(|findings| self.report(suspect.ino, findings));
                }
            }
            // If this fails, so do commits, and they say so.
            let _ = self.save_damage_counts();
            self.chores.healing.store(false, SeqCst);
        }
    }

    pub(super) fn save_damage_counts(&self) -> Result<()> {
        if self.chores.damaged_cells.lock().is_empty() {
            return Ok(());
        }
        self.update_config(|config| {
            for (disk, (damaged, repaired)) in std::mem::take(&mut *self.chores.damaged_cells.lock()) {
                if let Some(member) = config.member_mut(disk) {
                    (member.damaged, member.repaired) =
                        (member.damaged.saturating_add(damaged), member.repaired.saturating_add(repaired));
                }
            }
        })
    }

    fn sweep_when_asked(self: &Arc<Self>) {
        let chores = &self.chores;
        while !self.closing.load(SeqCst) {
            // With the log locked, the superblocks and the count of orders agree.
            let log = self.journal.log.lock();
            let (config, orders) = (self.config.read().clone(), chores.orders.load(SeqCst));
            drop(log);
            let Some(task) = next_task(&config, |task| chores.stuck.lock().contains_key(&task)) else {
                chores.sweeper.wait(30 * NAP);
                continue;
            };
            match self.sweep(task, &config, orders) {
                Ok(()) | Err(Error::Halted(Halt::Interrupted) | Error::ReadOnly) => {
                    _ = chores.sweeper.wait(POLL / 10)
                }
                Err(error) => {
                    log::error!("{task} cannot go on: {error}");
                    chores.stuck.lock().insert(task, error);
                }
            }
        }
    }

    /// The background work that is not finished.
    pub fn tasks(&self) -> Vec<Progress> {
        let chores = &self.chores;
        let has_work = |task, ino| task != Task::Relayout || self.is_untidy(&self.catalog.read(), ino);
        let backlog = |task, backlog: &Backlog| {
            let due = Vec::from_iter(backlog.due.lock().keys().copied());
            let waiting: Vec<Ino> =
                due.into_iter().filter(|ino| has_work(task, *ino) && !self.is_being_written(*ino)).collect();
            let total_bytes =
                waiting.iter().filter_map(|ino| self.stat(*ino).ok()).map(|stat| stat.allocated).sum();
            (!waiting.is_empty() || backlog.busy.load(SeqCst)).then_some(Progress {
                task,
                done_bytes: 0,
                total_bytes,
                seconds_left: None,
                error: None,
            })
        };
        let sweeps = wanted_tasks(&self.config.read()).map(|task| {
            let (meters, error) =
                (chores.meters.lock(), chores.stuck.lock().get(&task).map(Error::to_string));
            let Some(Meter { done, total, began }) = meters.get(&task) else {
                return Progress { task, done_bytes: 0, total_bytes: 0, seconds_left: None, error };
            };
            let left = |moved: u64| {
                began.0.elapsed().as_secs_f64() * total.saturating_sub(*done) as f64 / moved as f64
            };
            Progress {
                task,
                done_bytes: *done.min(total),
                total_bytes: *total,
                seconds_left: (*done > began.1).then(|| left(done - began.1)),
                error,
            }
        });
        let sweeps = Vec::from_iter(sweeps);
        if self.read_only {
            Vec::new()
        } else {
            sweeps
                .into_iter()
                .chain(backlog(Task::Probe, &chores.probes))
                .chain(backlog(Task::Relayout, &chores.tidying))
                .chain(self.cold.tasks())
                .collect()
        }
    }

    /// Hurries the background work along, and returns what is left of it. When nothing is, all that
    /// was closed is durable.
    pub fn settle(&self, retry: bool) -> Result<Vec<Progress>> {
        let chores = &self.chores;
        self.require_unbroken()?;
        if retry {
            chores.rouse();
            self.hurry_policy();
        }
        let closed = self.open_files().into_iter().filter(|file| file.state.lock().writing_since.is_none());
        closed.into_iter().try_for_each(|file| self.store(&file, &Caller::internal()))?;
        for backlog in [&chores.probes, &chores.tidying] {
            let (mut due, now) = (backlog.due.lock(), Instant::now());
            due.values_mut().for_each(|due| *due = now);
            if !due.is_empty() {
                backlog.bell.ring();
            }
        }
        while !self.read_only && (!self.engine.suspects().is_empty() || chores.healing.load(SeqCst)) {
            self.require_writable()?;
            std::thread::sleep(POLL / 10);
        }
        let tasks = self.tasks();
        if tasks.is_empty() {
            self.commit(&Caller::internal())?;
        }
        Ok(tasks)
    }
}
