//! One thread for each disk runs what the scheduler picks, one job at a time. So a disk's jobs never overtake
//! each other, and the order of its queue stays ours.

use super::dispatcher::{Dispatcher, Slot};
use super::job::{Effect, ReadFault, ReadJob, Suspect, Task, Work};
use super::member::is_abandoned;
use crate::disk::{Disk, DiskId, Pool, is_host_full};
use crate::schedule::{Fetch, Step};
use crossbeam::channel::Sender;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A disk stands still whenever its thread waits for a core, so that thread goes before ordinary ones.
const NICENESS: i32 = -10;
/// The shortest sleep of an idle worker, in seconds.
const LEAST_SLEEP: f64 = 0.001;

pub struct Worker {
    pub dispatcher: Arc<Dispatcher>,
    pub pool: Arc<Pool>,
    pub suspects: Sender<Option<Suspect>>,
    pub id: DiskId,
    pub disk: Arc<dyn Disk>,
    pub generation: u64,
    /// It is a hard disk.
    pub rotates: bool,
}

#[derive(Default)]
struct Outcome {
    /// Its time says how fast the disk is.
    is_timed: bool,
    /// It has failed, and these take its place.
    substitutes: Option<Vec<Fetch<Work>>>,
}

impl Worker {
    /// Returns when another worker has the disk's place, or none is wanted.
    pub fn run(&self) {
        // SAFETY: the call takes no pointers. On Linux, zero names the calling thread alone. Without the
        // right to do this, nothing changes.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS) };
        let dispatcher = &self.dispatcher;
        let mut scheduler = dispatcher.scheduler();
        while self.is_current() {
            let fetch = match scheduler.poll_disk(self.id, dispatcher.now()) {
                Step::Run(fetch) => fetch,
                Step::Idle(until) => {
                    let sleep_until =
                        |time: f64| Duration::from_secs_f64((time - dispatcher.now()).max(LEAST_SLEEP));
                    self.slot().has_work.wait_for(&mut scheduler, until.map_or(Duration::MAX, sleep_until));
                    continue;
                }
            };
            // A drive's write cache would put off the real work until it is in some stream's way.
            let write_through = self.rotates && scheduler.has_reservations_on(self.id);
            let read = match &fetch.work {
                Work::Read(read) => Some(read.clone()),
                Work::Task(_) => None,
            };
            *self.slot().reading.lock() = read.clone();
            drop(scheduler);
            self.slot().is_write_awaited.store(false, Relaxed);

            let outcome = match fetch.work {
                Work::Read(read) => self.run_read(&*read),
                Work::Task(task) => self.run_task(task, fetch.bytes, write_through),
            };

            scheduler = dispatcher.scheduler();
            if self.is_current() {
                *self.slot().reading.lock() = None;
                if let Some(substitutes) = outcome.substitutes {
                    scheduler.supersede(self.id, substitutes);
                }
                scheduler.handle_done(self.id, outcome.is_timed, dispatcher.now());
                dispatcher.wake(dispatcher.take_ready_disks(&mut scheduler));
            }
            // This wakes the reader, who must find the scheduler up to date.
            drop(read);
        }
    }

    fn slot(&self) -> &Slot {
        self.dispatcher.slot(self.id)
    }

    fn is_current(&self) -> bool {
        self.slot().generation.load(Relaxed) == self.generation
    }

    fn run_read(&self, read: &dyn ReadJob) -> Outcome {
        match read.run(&*self.disk, &self.pool) {
            Ok(moved) => {
                self.slot().read_bytes.fetch_add(moved, Relaxed);
                self.note_read(None);
                Outcome { is_timed: moved > 0, substitutes: None }
            }
            Err(fault) => {
                self.report_fault(read, fault);
                let substitutes = read.substitutes(true, self.dispatcher.health.routing());
                Outcome { is_timed: false, substitutes: Some(substitutes) }
            }
        }
    }

    fn run_task(&self, Task { effect, action }: Task, bytes: u64, write_through: bool) -> Outcome {
        let (mut error, complete) = action(&*self.disk);
        let mut has_flushed = bytes == 0;
        if effect == Effect::Writes && error.is_none() && write_through && !has_flushed {
            error = self.disk.flush().err();
            has_flushed = true;
        }
        match (effect, error) {
            (Effect::Reads, error) => self.note_read(error.as_ref()),
            // A failed flush is reported only once, whatever its cause, and may have lost any earlier write.
            (Effect::Writes, Some(error)) if self.is_current() && (has_flushed || !is_host_full(&error)) => {
                let cause = format!("a write failed: {error}");
                self.dispatcher
                    .judge(|monitor, scheduler, _| monitor.handle_failure(scheduler, self.id, &cause));
            }
            (Effect::Writes | Effect::Provisions, _) => {}
        }
        let counter =
            if effect == Effect::Reads { &self.slot().read_bytes } else { &self.slot().written_bytes };
        counter.fetch_add(bytes, Relaxed);
        complete();
        Outcome::default()
    }

    fn note_read(&self, error: Option<&io::Error>) {
        if !self.is_current() {
            return;
        }
        match error {
            None => self.dispatcher.monitor().handle_good_read(self.id),
            Some(error) => self.dispatcher.judge(|monitor, scheduler, now| {
                monitor.handle_failed_read(scheduler, self.id, &error.to_string(), now)
            }),
        }
    }

    /// Has the row repaired.
    fn report_fault(&self, read: &dyn ReadJob, fault: ReadFault) {
        if let ReadFault::Io(error) = &fault {
            if is_abandoned(error) {
                return;
            }
            self.dispatcher.health.note_unreadable(read.element());
            self.note_read(Some(error));
        }
        // If repairs are this far behind, the next read or scrub finds the row again.
        let _ = self.suspects.try_send(Some(read.suspect()));
    }
}
