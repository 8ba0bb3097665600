//! Threads for requests that must wait, so that the kernel's own threads never do.

use crate::sync::{Condvar, Mutex, MutexGuard, rank};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

/// Each waiting request is a process that is blocked in the kernel, so this is far above real use.
const MOST_WAITING: usize = 8192;
const STACK: usize = 512 << 10;
const IDLE_LIFE: Duration = Duration::from_secs(10);

/// Its argument says whether it may wait: if no thread can be had, it runs on the caller's.
type Job = Box<dyn FnOnce(bool) + Send>;

#[derive(Default)]
pub struct Parking {
    state: Mutex<State, rank::ParkedRequests>,
    work: Condvar,
}

/// Invariant: there are at least as many idle or starting threads as jobs.
#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
}

impl Parking {
    pub fn park(self: &Arc<Self>, job: impl FnOnce(bool) + Send + 'static) {
        let mut state = self.state.lock();
        if state.idle <= state.jobs.len() {
            let parking = self.clone();
            let start = || {
                std::thread::Builder::new()
                    .name("waiter".into())
                    .stack_size(STACK)
                    .spawn(move || parking.work())
            };
            if state.threads >= MOST_WAITING || start().is_err() {
                drop(state);
                return job(false);
            }
            state.threads += 1;
            state.idle += 1;
        }
        state.jobs.push_back(Box::new(job));
        drop(state);
        self.work.notify_one();
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                state.idle -= 1;
                MutexGuard::unlocked(&mut state, || job(true));
                state.idle += 1;
            } else if self.work.wait_for(&mut state, IDLE_LIFE) && state.jobs.is_empty() {
                state.threads -= 1;
                state.idle -= 1;
                return;
            }
        }
    }
}
