//! Starts and stops the two threads that store what files hold in memory.

use super::compaction::Compactor;
use super::queue::WriteQueue;
use super::table::Files;
use super::writeback::Writeback;
use crate::sync::Threads;
use std::sync::Arc;

pub struct WriteThreads {
    queue: Arc<WriteQueue>,
    threads: Threads,
}

impl WriteThreads {
    pub fn start(files: &Arc<Files>) -> Self {
        let threads = Threads::default();
        let writeback = Writeback {
            io: files.io.clone(),
            lifecycle: files.lifecycle.clone(),
            store: files.store.clone(),
            meta: files.meta.clone(),
            files: files.clone(),
            queue: files.queue.clone(),
        };
        threads.spawn("writeback", move || writeback.run());
        let compactor = Compactor {
            io: files.io.clone(),
            lifecycle: files.lifecycle.clone(),
            store: files.store.clone(),
            meta: files.meta.clone(),
            files: files.clone(),
            queue: files.queue.clone(),
        };
        threads.spawn("compact", move || compactor.run());
        Self { queue: files.queue.clone(), threads }
    }

    /// Call once the volume has stopped.
    pub fn stop(&self) {
        self.queue.wakeup.wake();
        self.queue.agenda.wakeup.wake();
        self.threads.join();
    }
}
