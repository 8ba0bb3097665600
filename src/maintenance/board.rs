//! How far the long tasks have come, and which of them are stuck.

use crate::catalog::ExtentMap;
use crate::file::Error;
use crate::layout::Layout;
use crate::meta::Meta;
use crate::report::{Progress, Task};
use crate::sync::{Mutex, Wakeup, rank};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

struct Meter {
    done: u64,
    total: u64,
    began: Instant,
    done_at_first: u64,
}

#[derive(Default)]
pub struct TaskBoard {
    /// Counts the orders that have changed which tasks are wanted.
    orders: AtomicU64,
    meters: Mutex<BTreeMap<Task, Meter>, rank::Value>,
    /// Tasks that cannot go on, until the next order or `settle`.
    stuck: Mutex<BTreeMap<Task, Error>, rank::Value>,
    /// Wakes the thread that runs the tasks.
    pub task_wakeup: Wakeup,
    /// Wakes the thread that takes disks back.
    pub rejoin_wakeup: Wakeup,
}

impl TaskBoard {
    /// Call with the log locked, while the superblocks are changed to ask for other work.
    pub fn note_order(&self) {
        self.orders.fetch_add(1, SeqCst);
    }

    pub fn orders(&self) -> u64 {
        self.orders.load(SeqCst)
    }

    /// Gives stuck tasks another try, and has new ones looked for.
    pub fn retry(&self) {
        self.stuck.lock().clear();
        self.task_wakeup.wake();
        self.rejoin_wakeup.wake();
    }

    pub fn note_stuck(&self, task: Task, error: Error) {
        self.stuck.lock().insert(task, error);
    }

    pub fn is_stuck(&self, task: Task) -> bool {
        self.stuck.lock().contains_key(&task)
    }

    pub fn begin(&self, task: Task, done: u64, total: u64) {
        self.meters.lock().insert(task, Meter { done, total, began: Instant::now(), done_at_first: done });
    }

    /// Begins a task that goes through all files, and has done those numbered below `from`. `weight` gives the
    /// bytes that one file counts for.
    pub fn begin_pass(&self, meta: &Meta, task: Task, from: u64, weight: &dyn Fn(&ExtentMap, Layout) -> u64) {
        let maps = Vec::from_iter(
            meta.view().files(0).map(|(ino, inode, map)| (ino, inode.attrs.layout, map.clone())),
        );
        let mut done = 0;
        let mut total = 0;
        for (ino, layout, map) in maps {
            let map = map.read().clone();
            let bytes = weight(&map, layout);
            total += bytes;
            if ino.0 < from {
                done += bytes;
            }
        }
        self.begin(task, done, total);
    }

    pub fn advance(&self, task: Task, bytes: u64) {
        self.meters.lock().entry(task).and_modify(|meter| meter.done += bytes);
    }

    pub fn progress(&self, task: Task) -> Progress {
        let error = self.stuck.lock().get(&task).map(Error::to_string);
        let mut progress = Progress { task, done_bytes: 0, total_bytes: 0, seconds_left: None, error };
        if let Some(meter) = self.meters.lock().get(&task) {
            progress.done_bytes = meter.done.min(meter.total);
            progress.total_bytes = meter.total;
            if meter.done > meter.done_at_first {
                let pace = meter.began.elapsed().as_secs_f64() / (meter.done - meter.done_at_first) as f64;
                progress.seconds_left = Some(pace * meter.total.saturating_sub(meter.done) as f64);
            }
        }
        progress
    }
}
