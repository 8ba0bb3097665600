//! Files that wait for one kind of work, and the loop of the thread that does it.

use crate::array::Lifecycle;
use crate::catalog::{Ino, NameError};
use crate::file::{Error, Files, Result};
use crate::meta::Meta;
use crate::report::{Progress, Task};
use crate::sync::{Mutex, Wakeup, rank};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// A file is laid out again only this long after a write, in case its writer comes back.
pub const SETTLING_TIME: Duration = Duration::from_secs(10);
/// How often the thread looks for files whose time has come.
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// It holds at most one entry for each file.
#[derive(Default)]
pub struct Backlog {
    due: Mutex<BTreeMap<Ino, Instant>, rank::Value>,
    is_busy: AtomicBool,
    wakeup: Wakeup,
}

impl Backlog {
    pub fn add(&self, ino: Ino, delay: Duration) {
        self.due.lock().insert(ino, Instant::now() + delay);
        if delay.is_zero() {
            self.wake();
        }
    }

    /// Makes all files due now.
    pub fn hurry(&self) {
        let now = Instant::now();
        let mut due = self.due.lock();
        for time in due.values_mut() {
            *time = now;
        }
        if !due.is_empty() {
            self.wake();
        }
    }

    pub fn wake(&self) {
        self.wakeup.wake();
    }

    /// What is left of `task`, counting only the files that `has_work` picks, and that are not being written.
    pub fn progress(&self, task: Task, files: &Files, has_work: impl Fn(Ino) -> bool) -> Option<Progress> {
        let mut waiting = Vec::from_iter(self.due.lock().keys().copied());
        waiting.retain(|ino| has_work(*ino) && !files.is_being_written(*ino));
        if waiting.is_empty() && !self.is_busy.load(SeqCst) {
            return None;
        }
        let total_bytes =
            waiting.iter().filter_map(|ino| files.stat(*ino).ok()).map(|stat| stat.allocated).sum();
        Some(Progress { task, done_bytes: 0, total_bytes, seconds_left: None, error: None })
    }

    /// Runs until the volume closes.
    pub fn run(&self, lifecycle: &Lifecycle, meta: &Meta, files: &Files, work: impl Fn(Ino) -> Result<()>) {
        while !lifecycle.is_closing() {
            let now = Instant::now();
            self.is_busy.store(true, SeqCst);
            let ready =
                Vec::from_iter(self.due.lock().iter().filter(|(_, due)| **due <= now).map(|(ino, _)| *ino));
            for ino in ready {
                if lifecycle.is_closing() {
                    break;
                }
                self.due.lock().remove(&ino);
                if files.is_being_written(ino) {
                    self.add(ino, SETTLING_TIME);
                    continue;
                }
                match work(ino) {
                    Ok(()) | Err(Error::Name(NameError::NotFound)) => {}
                    Err(error) if error.is_closing() => {}
                    Err(error) => {
                        tracing::warn!("{} is left as it is until the next mount: {error}", meta.path(ino))
                    }
                }
            }
            self.is_busy.store(false, SeqCst);
            self.wakeup.wait(LOOK_EVERY);
        }
    }
}
