//! What the compaction thread has to do.

use super::error::Result;
use crate::caller::POLL;
use crate::catalog::Ino;
use crate::sync::{Condvar, Mutex, Wakeup, rank};
use crate::units::KIB;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A file counts as left alone after this long. Re-layout of a closed file comes a little sooner.
const LEFT_ALONE: Duration = Duration::from_secs(12);
/// How much waste makes a region worth rewriting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// The file is still changing, so what is rewritten now may soon be rewritten again.
    Light,
    Thorough,
    /// A write waits for the room. Short rows in space from `fallocate` are joined with zeros between them.
    Urgent,
}

impl Effort {
    /// The least waste for a region that has a claim on `room` bytes.
    pub fn least_waste(self, room: u64) -> u64 {
        match self {
            Self::Light => (room / 4).max(256 * KIB),
            Self::Thorough => (room / 32).max(64 * KIB),
            Self::Urgent => (room / 256).max(16 * KIB),
        }
    }
}

/// A file whose thorough review is still to come.
struct Changing {
    changed: Instant,
    is_reviewed: bool,
}

/// Each collection holds at most one entry for each file.
#[derive(Default)]
struct Lists {
    /// Files whose overwrites wait to be merged.
    merges: BTreeSet<Ino>,
    changing: BTreeMap<Ino, Changing>,
    /// Files that may have waste which only an urgent need pays for.
    wasteful: BTreeSet<Ino>,
    /// File bytes that waiting callers need.
    needed: u64,
    /// Counts the requests for space, and those of them that have been served.
    asked: u64,
    answered: u64,
}

#[derive(Default)]
pub struct Agenda {
    lists: Mutex<Lists, rank::CompactionAgenda>,
    answered: Condvar,
    /// Files that are being laid out again or moved, once for each thread that does so.
    rewriting: Mutex<Vec<Ino>, rank::Value>,
    /// Wakes the compaction thread.
    pub wakeup: Wakeup,
    /// Held while a region is replaced.
    pub region_turn: Mutex<(), rank::RegionTurn>,
}

impl Agenda {
    /// The file has a new short row, or part of a row has died.
    pub fn note_change(&self, ino: Ino) {
        let mut lists = self.lists.lock();
        lists.changing.insert(ino, Changing { changed: Instant::now(), is_reviewed: false });
        lists.wasteful.insert(ino);
    }

    /// The file may have waste from an earlier mount.
    pub fn note_wasteful(&self, ino: Ino) {
        self.lists.lock().wasteful.insert(ino);
    }

    pub fn ask_for_merge(&self, ino: Ino) {
        self.lists.lock().merges.insert(ino);
        self.wakeup.wake();
    }

    pub fn forget(&self, ino: Ino) {
        let mut lists = self.lists.lock();
        lists.changing.remove(&ino);
        lists.wasteful.remove(&ino);
    }

    /// Has waste reclaimed until `bytes` can be promised, or none is left.
    pub fn ask_for_space(&self, bytes: u64, keep_waiting: impl Fn() -> Result<()>) -> Result<()> {
        let mut lists = self.lists.lock();
        lists.needed = lists.needed.max(bytes);
        lists.asked += 1;
        let ticket = lists.asked;
        self.wakeup.wake();
        while lists.answered < ticket {
            keep_waiting()?;
            self.answered.wait_for(&mut lists, POLL);
        }
        Ok(())
    }

    /// If callers wait for space, runs `reclaim` with the most that one of them needs, and lets them go on.
    pub fn serve_space_requests(&self, reclaim: impl FnOnce(u64)) {
        let mut lists = self.lists.lock();
        let ticket = lists.asked;
        if lists.answered == ticket {
            return;
        }
        let needed = std::mem::take(&mut lists.needed);
        drop(lists);
        reclaim(needed);
        self.lists.lock().answered = ticket;
        self.answered.notify_all();
    }

    pub fn take_merges(&self) -> BTreeSet<Ino> {
        std::mem::take(&mut self.lists.lock().merges)
    }

    pub fn take_wasteful(&self) -> Option<Ino> {
        self.lists.lock().wasteful.pop_first()
    }

    /// The file has been found to have no waste.
    pub fn note_compact(&self, ino: Ino) {
        let mut lists = self.lists.lock();
        if !lists.changing.contains_key(&ino) {
            lists.wasteful.remove(&ino);
        }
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

    /// Takes the files that are to be reviewed now.
    pub fn due(&self) -> Vec<(Ino, Effort)> {
        let mut due = Vec::new();
        self.lists.lock().changing.retain(|ino, file| {
            if file.changed.elapsed() >= LEFT_ALONE {
                due.push((*ino, Effort::Thorough));
                return false;
            }
            if !file.is_reviewed {
                due.push((*ino, Effort::Light));
                file.is_reviewed = true;
            }
            true
        });
        due
    }
}
