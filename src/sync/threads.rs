//! Starting threads, waking them, and waiting for their end.

use super::{Mutex, Tally, rank};
use crossbeam::channel::{Receiver, Sender, bounded};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub fn spawn<T: Send + 'static>(name: &str, body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    std::thread::Builder::new().name(name.into()).spawn(body).expect("the system can start a thread")
}

/// The threads of one part.
#[derive(Default)]
pub struct Threads(Mutex<Vec<JoinHandle<()>>, rank::Threads>);

impl Threads {
    pub fn spawn(&self, name: &str, body: impl FnOnce() + Send + 'static) {
        self.0.lock().push(spawn(name, body));
    }

    /// Waits until all have ended. The caller has told them to.
    pub fn join(&self) {
        let threads = std::mem::take(&mut *self.0.lock());
        for thread in threads {
            thread.join().expect("a panic ends the process");
        }
    }
}

/// Wakes one thread. If that thread is not waiting, its next wait returns at once. Clones wake the same thread.
#[derive(Clone)]
pub struct Wakeup {
    sender: Sender<()>,
    receiver: Receiver<()>,
}

impl Default for Wakeup {
    fn default() -> Self {
        let (sender, receiver) = bounded(1);
        Self { sender, receiver }
    }
}

impl Wakeup {
    pub fn wake(&self) {
        // A full channel means that a wake-up is pending already.
        let _ = self.sender.try_send(());
    }

    pub fn wait(&self, timeout: Duration) {
        let _ = self.receiver.recv_timeout(timeout);
    }
}

/// Threads that may hang in a device for good. They are counted, and never joined. Clones share the count.
#[derive(Clone, Default)]
pub struct Detached(Tally);

impl Detached {
    pub fn spawn(&self, name: &str, body: impl FnOnce() + Send + 'static) {
        let counted = self.0.lease(1);
        spawn(name, move || {
            body();
            drop(counted);
        });
    }

    /// Waits until all have ended, or the time is up.
    pub fn wait(&self, limit: Duration) {
        let began = Instant::now();
        while self.0.total() > 0 && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
