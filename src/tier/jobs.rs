//! The long jobs of the cold tier, and the table of those that run. Each has a thread of its own.

use super::archive::Archiver;
use super::evict::Evictor;
use super::import::Importer;
use super::libraries::Libraries;
use super::options::{MOST_COPIES, TierOptions};
use super::recall::Recalls;
use super::reclaim::Reclaimer;
use super::relist::Relister;
use super::removal::Remover;
use super::replica::Replica;
use super::task::{Standing, Task, UNMOUNTING};
use super::upkeep::Upkeep;
use super::verify::verify_media;
use crate::array::Lifecycle;
use crate::catalog::Ino;
use crate::meta::Meta;
use crate::report;
use crate::report::Progress;
use crate::sync::{Detached, Mutex, rank};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// More orders than this at once are refused.
const MOST_RUNNING: usize = 32;
/// Orders that have ended are kept for their senders until there are this many.
const MOST_KEPT: usize = 256;

/// Inodes stand for all files at or below them, and no names for all media.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Archive {
        inodes: Vec<u64>,
        copies: Option<usize>,
    },
    Evict {
        inodes: Vec<u64>,
    },
    Recall {
        inodes: Vec<u64>,
    },
    /// Recalls a file from this site, at its rate.
    Fetch {
        inode: u64,
        site: String,
    },
    /// Brings these libraries' trees up to date.
    Refresh {
        libraries: Vec<u32>,
    },
    Import {
        into: u64,
    },
    Verify {
        media: Vec<String>,
    },
    Reclaim {
        media: Vec<String>,
        takes_over: bool,
    },
    RemoveLibrary {
        library: u32,
    },
    /// Here, no names are an error.
    Forget {
        media: Vec<String>,
    },
    /// Evicts the least recently used files, until this many bytes have left the disks.
    MakeRoom {
        bytes: u64,
    },
    /// Verifies the copies whose turn has come, and makes those that have failed again.
    Upkeep,
}

/// Runs jobs, and keeps their outcomes.
pub struct Tasks {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) evictor: Arc<Evictor>,
    pub(super) recalls: Arc<Recalls>,
    pub(super) archiver: Arc<Archiver>,
    pub(super) replica: Arc<Replica>,
    pub(super) importer: Arc<Importer>,
    pub(super) upkeep: Arc<Upkeep>,
    pub(super) options: TierOptions,
    pub(super) threads: Detached,
    pub(super) relister: Arc<Relister>,
    pub(super) reclaimer: Reclaimer,
    pub(super) remover: Remover,
    pub(super) all: Mutex<BTreeMap<u64, Arc<Task>>, rank::Tasks>,
}

impl Tasks {
    /// Starts the job, and returns the number by which to ask after it.
    pub fn submit(self: &Arc<Self>, job: Job) -> Result<u64> {
        ensure!(!self.lifecycle.is_closing(), UNMOUNTING);
        self.lifecycle.require_writable()?;
        ensure!(
            self.running().len() < MOST_RUNNING,
            "{MOST_RUNNING} orders are running already; wait for them with `reelfs settle`"
        );
        let kind = match job {
            Job::Archive { copies, .. } => {
                ensure!(
                    copies.is_none_or(|copies| (1..=MOST_COPIES).contains(&copies)),
                    "a file has 1 to {MOST_COPIES} copies"
                );
                report::Task::Archive
            }
            Job::Evict { .. } | Job::MakeRoom { .. } => report::Task::Evict,
            Job::Recall { .. } | Job::Fetch { .. } => report::Task::Recall,
            Job::Import { .. } | Job::Refresh { .. } => report::Task::Import,
            // Giving media up takes its time verifying the copies that are left.
            Job::Verify { .. } | Job::Upkeep | Job::RemoveLibrary { .. } | Job::Forget { .. } => {
                report::Task::Verify
            }
            Job::Reclaim { .. } => report::Task::Reclaim,
        };
        let task = Arc::new(Task::new(kind, self.lifecycle.clone()));
        let mut all = self.all.lock();
        let number = all.keys().next_back().map_or(1, |last| last + 1);
        all.retain(|other, task| other + MOST_KEPT as u64 > number || !task.has_ended());
        all.insert(number, task.clone());
        drop(all);
        let tasks = self.clone();
        self.threads.spawn("task", move || {
            if let Err(error) = tasks.carry_out(&task, job) {
                task.fail("stopped", &error);
            }
            task.end();
        });
        Ok(number)
    }

    pub fn standing(&self, number: u64) -> Result<Standing> {
        let task = self.all.lock().get(&number).cloned();
        Ok(task.context("the order is not known; was the volume mounted anew?")?.standing())
    }

    fn carry_out(&self, task: &Task, job: Job) -> Result<()> {
        let files = |tops: Vec<u64>| {
            let catalog = self.meta.view();
            Vec::from_iter(BTreeSet::from_iter(
                tops.into_iter().flat_map(|top| catalog.files_below(Ino(top), |_, _| true)),
            ))
        };
        match job {
            Job::Archive { inodes, copies } => {
                let files = files(inodes);
                self.archiver.archive(task, files.clone(), copies.unwrap_or(self.options.copies))?;
                self.relister.relist(task, &files)
            }
            Job::Evict { inodes } => self.evictor.evict_all(task, files(inodes)),
            Job::Recall { inodes } => self.recalls.recall_all(task, files(inodes), false),
            Job::Fetch { inode, site } => self.replica.fetch(task, Ino(inode), &site),
            Job::Refresh { libraries } => self.replica.refresh(task, &libraries),
            Job::Import { into } => self.importer.import(task, Ino(into)),
            Job::Verify { media } => verify_media(&self.libraries, task, &media),
            Job::Reclaim { media, takes_over } => self.reclaimer.reclaim_media(task, &media, takes_over),
            Job::RemoveLibrary { library } => self.remover.remove_library(task, library),
            Job::Forget { media } => self.remover.forget_media(task, &media),
            Job::MakeRoom { bytes } => {
                task.expect(bytes);
                self.evictor.evict_for_room(bytes, &|freed| {
                    task.count(freed);
                    task.advance(freed);
                });
                Ok(())
            }
            Job::Upkeep => self.upkeep.run(task),
        }
    }

    pub fn running(&self) -> Vec<Progress> {
        let mut running = Vec::new();
        for task in self.all.lock().values() {
            if let Standing::Running(progress) = task.standing() {
                running.push(progress);
            }
        }
        running
    }
}
