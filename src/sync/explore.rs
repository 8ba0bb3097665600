//! Runs the real locks under shuttle, which tries many orders of the threads.
//!
//! While it runs, a thread can lose the processor at every lock, and no wait times out. So a lost wake-up shows
//! as a deadlock, where in a mount the next poll would hide it.

use shuttle::thread::{self, Thread};
use std::cell::Cell;

pub use shuttle::thread::spawn;

/// Enough for the few threads and locks of one hand-over, in well under a second.
const SCHEDULES: usize = 500;
const SEED: u64 = 1;
/// Unoptimised code takes large frames.
const STACK_BYTES: usize = 1 << 20;

thread_local! {
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
}

pub fn explore(test: impl Fn() + Send + Sync + 'static) {
    let mut config = shuttle::Config::default();
    config.stack_size = STACK_BYTES;
    config.failure_persistence = shuttle::FailurePersistence::Print;
    IS_RUNNING.set(true);
    shuttle::Runner::new(shuttle::scheduler::RandomScheduler::new_from_seed(SEED, SCHEDULES), config)
        .run(test);
    IS_RUNNING.set(false);
}

pub(super) fn is_running() -> bool {
    IS_RUNNING.get() && !std::thread::panicking()
}

/// Lets other threads run, at least once and until a lock is free.
pub(super) fn wait_until(is_free: impl Fn() -> bool) {
    while is_running() {
        thread::yield_now();
        if is_free() {
            return;
        }
    }
}

/// The explored threads that wait on one condition variable.
#[derive(Default)]
pub(super) struct Waiters(std::sync::Mutex<Vec<Thread>>);

impl Waiters {
    pub fn wait<T>(&self, guard: &mut parking_lot::MutexGuard<'_, T>) {
        let mutex = parking_lot::MutexGuard::mutex(guard);
        let id = thread::current().id();
        self.0.lock().unwrap().push(thread::current());
        parking_lot::MutexGuard::unlocked(guard, || {
            while self.0.lock().unwrap().iter().any(|waiter| waiter.id() == id) {
                thread::park();
            }
            wait_until(|| !mutex.is_locked());
        });
    }

    pub fn wake_all(&self) {
        if is_running() {
            let waiters = std::mem::take(&mut *self.0.lock().unwrap());
            for waiter in waiters {
                waiter.unpark();
            }
        }
    }
}

#[test]
#[should_panic(expected = "deadlock")]
fn a_lost_wake_up_is_found() {
    use super::{Condvar, Mutex, rank};
    explore(|| {
        let shared = std::sync::Arc::new((Mutex::<bool, rank::Value>::default(), Condvar::new()));
        let setter = shared.clone();
        spawn(move || {
            *setter.0.lock() = true;
            setter.1.notify_all();
        });
        // The mistake: the lock is let go between the look and the wait.
        let is_set = *shared.0.lock();
        if !is_set {
            shared.1.wait_for(&mut shared.0.lock(), std::time::Duration::ZERO);
        }
    });
}
