//! Long work on the cold tier. It goes on in the daemon, and whoever asked for it looks in now and then.

use super::recall::onward;
use super::{Cold, MOST_COPIES};
use crate::catalog::Ino;
use crate::layout::span;
use crate::report::{Outcome, Progress, Task};
use crate::stream::Caller;
use crate::volume::Volume;
use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Instant;

const MOST_RUNNING: usize = 32;
/// Orders that have ended are kept for their senders until there are this many.
const MOST_KEPT: usize = 256;
const MOST_LINES: usize = 1000;
const UNMOUNTING: &str =
    "the volume is being unmounted; nothing is lost, so run this again once it is mounted";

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

#[derive(Serialize, Deserialize)]
pub enum Standing {
    Running(Progress),
    Ended(Outcome),
}

pub struct Order {
    volume: Weak<Volume>,
    task: Task,
    began: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    done: u64,
    total: u64,
    outcome: Outcome,
    has_ended: bool,
}

fn push(lines: &mut Vec<String>, line: String) {
    lines.extend(
        (lines.len() <= MOST_LINES).then(|| if lines.len() < MOST_LINES { line } else { "and more".into() }),
    );
}

impl Order {
    /// There are this many bytes more to move.
    pub fn expect(&self, bytes: u64) {
        self.state.lock().total += bytes;
    }

    pub fn advance(&self, bytes: u64) {
        self.state.lock().done += bytes;
    }

    /// A file of this size is dealt with.
    pub fn count(&self, bytes: u64) {
        let outcome = &mut self.state.lock().outcome;
        (outcome.files, outcome.bytes) = (outcome.files + 1, outcome.bytes + bytes);
    }

    pub fn note(&self, line: String) {
        push(&mut self.state.lock().outcome.notes, line);
    }

    pub fn fail(&self, subject: &str, error: &anyhow::Error) {
        // From then on everything fails, in words that would blame the file or the medium.
        if self.volume.upgrade().is_some_and(|volume| volume.closing.load(SeqCst)) {
            let failures = &mut self.state.lock().outcome.failures;
            if failures.last().is_none_or(|last| last != UNMOUNTING) {
                failures.push(UNMOUNTING.into());
            }
            return;
        }
        let line = format!("{subject}: {error:#}");
        log::warn!("{}: {line}", self.task);
        let failures = &mut self.state.lock().outcome.failures;
        if !failures.contains(&line) {
            push(failures, line);
        }
    }

    pub fn standing(&self) -> Standing {
        let State { done, total, outcome, has_ended } = &*self.state.lock();
        let seconds_left = (*done > 0)
            .then(|| self.began.elapsed().as_secs_f64() * total.saturating_sub(*done) as f64 / *done as f64);
        match has_ended {
            true => Standing::Ended(outcome.clone()),
            false => Standing::Running(Progress {
                task: self.task,
                done_bytes: *done.min(total),
                total_bytes: *total,
                seconds_left,
                error: None,
            }),
        }
    }
}

impl Cold {
    pub fn tasks(&self) -> Vec<Progress> {
        let policy = self.is_policy_due.load(SeqCst).then_some(Progress {
            task: Task::Archive,
            done_bytes: 0,
            total_bytes: 0,
            seconds_left: None,
            error: None,
        });
        let running = |order: &Arc<Order>| {
            if let Standing::Running(progress) = order.standing() { Some(progress) } else { None }
        };
        self.orders.lock().values().filter_map(running).chain(policy).collect()
    }
}

impl Volume {
    /// Starts the job, and returns the number by which to ask after it.
    pub fn submit(self: &Arc<Self>, job: Job) -> Result<u64> {
        ensure!(!self.closing.load(SeqCst), UNMOUNTING);
        self.require_writable()?;
        ensure!(
            self.cold.tasks().len() < MOST_RUNNING,
            "{MOST_RUNNING} orders are running already; wait for them with `reelfs settle`"
        );
        let task = match job {
            Job::Archive { copies, .. } => {
                ensure!(
                    copies.is_none_or(|copies| (1..=MOST_COPIES).contains(&copies)),
                    "a file has 1 to {MOST_COPIES} copies"
                );
                Task::Archive
            }
            Job::Evict { .. } | Job::MakeRoom { .. } => Task::Evict,
            Job::Recall { .. } | Job::Fetch { .. } => Task::Recall,
            Job::Import { .. } | Job::Refresh { .. } => Task::Import,
            // Giving media up takes its time verifying the copies that are left.
            Job::Verify { .. } | Job::Upkeep | Job::RemoveLibrary { .. } | Job::Forget { .. } => Task::Verify,
            Job::Reclaim { .. } => Task::Reclaim,
        };
        let order = Arc::new(Order {
            volume: Arc::downgrade(self),
            task,
            began: Instant::now(),
            state: Mutex::default(),
        });
        let mut orders = self.cold.orders.lock();
        let number = orders.keys().next_back().map_or(1, |last| last + 1);
        orders.retain(|other, order| other + MOST_KEPT as u64 > number || !order.state.lock().has_ended);
        orders.insert(number, order.clone());
        self.in_background("order", move |volume| {
            volume.carry_out(&order, job).unwrap_or_else(|error| order.fail("stopped", &error));
            order.state.lock().has_ended = true;
        });
        Ok(number)
    }

    pub fn standing(&self, number: u64) -> Result<Standing> {
        Ok(self
            .cold
            .orders
            .lock()
            .get(&number)
            .context("the order is not known; was the volume mounted anew?")?
            .standing())
    }

    fn carry_out(self: &Arc<Self>, order: &Order, job: Job) -> Result<()> {
        let files = |tops: Vec<u64>| {
            let catalog = self.catalog.read();
            Vec::from_iter(BTreeSet::from_iter(
                tops.into_iter().flat_map(|top| catalog.files_below(Ino(top), |_, _| true)),
            ))
        };
        match job {
            Job::Archive { inodes, copies } => {
                let files = files(inodes);
                self.archive(order, files.clone(), copies.unwrap_or(self.cold.settings.copies))?;
                self.relist(order, &files)
            }
            Job::Evict { inodes } => self.evict_all(order, files(inodes)),
            Job::Recall { inodes } => self.recall_all(order, files(inodes), false),
            Job::Fetch { inode, site } => self.fetch(order, Ino(inode), &site),
            Job::Refresh { libraries } => self.refresh(order, &libraries),
            Job::Import { into } => self.import(order, Ino(into)),
            Job::Verify { media } => self.verify_media(order, &media),
            Job::Reclaim { media, takes_over } => self.reclaim_media(order, &media, takes_over),
            Job::RemoveLibrary { library } => self.remove_library(order, library),
            Job::Forget { media } => self.forget_media(order, &media),
            Job::MakeRoom { bytes } => {
                order.expect(bytes);
                self.evict_for_room(bytes, &|freed| {
                    order.count(freed);
                    order.advance(freed);
                });
                Ok(())
            }
            Job::Upkeep => self.upkeep(order),
        }
    }

    /// Recalls the files medium by medium: whole, or only what stays of them after an eviction.
    pub(super) fn recall_all(
        self: &Arc<Self>,
        order: &Order,
        files: Vec<Ino>,
        heads_only: bool,
    ) -> Result<()> {
        /// Enough to have the next file of each drive's medium waiting.
        const AT_ONCE: usize = 8;
        let lacking = |ino: Ino| {
            let (archive, map) = self
                .catalog
                .read()
                .inode(ino)
                .and_then(|inode| Some((inode.archived()?.archive.clone(), inode.map()?.clone())))?;
            let ranges = if heads_only { self.residue(ino, &archive) } else { onward(0) };
            let map = map.read();
            let bytes: u64 =
                ranges.iter().flat_map(|range| map.absences(range)).map(|range| span(&range)).sum();
            (bytes > 0).then_some((archive.copies[0][0].medium, ino, ranges, bytes))
        };
        let mut waiting = Vec::from_iter(files.into_iter().filter_map(lacking));
        waiting.sort_by_key(|(medium, ino, ..)| (*medium, *ino));
        order.expect(waiting.iter().map(|(.., bytes)| bytes).sum());
        let (mut waiting, mut running) = (waiting.into_iter(), VecDeque::new());
        loop {
            self.require_writable()?;
            let start = |(_, ino, ranges, bytes): (_, _, _, u64)| {
                let lacking = bytes.saturating_sub(self.capacity().1);
                if lacking > 0 && !self.would_evict_in_vain(bytes) {
                    self.evict_for_room(lacking, &|_| {});
                }
                (ino, bytes, self.start_recall(ino, &ranges, None, None, &Caller::internal()))
            };
            running.extend(Vec::from_iter(waiting.by_ref().take(AT_ONCE - running.len()).map(start)));
            let Some((ino, bytes, claim)) = running.pop_front() else {
                return Ok(self.commit(&Caller::internal())?);
            };
            let finished = claim.and_then(|claim| {
                claim.map_or(Ok(()), |claim| {
                    self.finish_recall(&claim, &Caller::internal(), &|bytes| order.advance(bytes))
                })
            });
            match finished {
                Err(error) => order.fail(&self.path(ino), &error.into()),
                Ok(()) if heads_only => {}
                Ok(()) => order.count(bytes),
            }
            self.announce(ino);
        }
    }
}
