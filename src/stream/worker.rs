//! One thread for each disk carries out what the scheduler picks, one job at a time. So a disk's
//! jobs never overtake each other, and its queue stays ours to order.

use super::fetch::{Fault, Read};
use super::{Engine, POLL, Suspect};
use crate::array::is_abandoned;
use crate::disk::{Disk, DiskId, is_host_full};
use crate::schedule::{Fetch, Owner, Step};
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded};
use parking_lot::{Condvar, Mutex};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

pub enum Work {
    Read(Arc<Read>),
    Task(Task),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    /// If this fails, the disk no longer holds what the volume thinks it does.
    Writes,
    /// Its failure says nothing of the disk.
    Provisions,
}

/// Hands the outcome to whoever waits. It is called once the disk's health has been updated.
type Delivery = Box<dyn FnOnce() + Send>;
type Action = Box<dyn FnOnce(&dyn Disk) -> (Option<io::Error>, Delivery) + Send>;

pub struct Task {
    effect: Effect,
    action: Action,
}

/// The outcome of a task that was queued.
pub struct Pending<R> {
    pub disk: DiskId,
    effect: Effect,
    outcome: Receiver<io::Result<R>>,
}

/// A job that runs `action` over `reach` of a disk, then rings `bell`.
pub fn task<R: Send + 'static>(
    disk: DiskId,
    reach: Range<u64>,
    effect: Effect,
    bell: Option<Sender<()>>,
    action: impl FnOnce(&dyn Disk) -> io::Result<R> + Send + 'static,
) -> (Fetch<Work>, Pending<R>) {
    let (sender, outcome) = bounded(1);
    let action: Action = Box::new(move |disk| {
        let result = action(disk);
        let error = result.as_ref().err().map(|error| io::Error::new(error.kind(), error.to_string()));
        // Either side may have given up; then nobody needs to hear.
        let deliver = move || drop((sender.send(result), bell.map(|bell| bell.try_send(()))));
        (error, Box::new(deliver))
    });
    let work = Work::Task(Task { effect, action });
    (
        Fetch { disk, position: reach.start, bytes: reach.end - reach.start, needed_at: 0, work },
        Pending { disk, effect, outcome },
    )
}

fn given_up() -> io::Error {
    io::Error::other("the disk has failed")
}

/// The engine's hold on one place of the volume.
#[derive(Default)]
pub struct Slot {
    pub wake: Condvar,
    /// A worker serves its place only while this is what it was started with.
    pub generation: AtomicU64,
    pub thread: Mutex<Option<JoinHandle<()>>>,
    /// The read that is running, so that it can be routed elsewhere if it hangs.
    pub reading: Mutex<Option<Arc<Read>>>,
    /// Somebody has been waiting for a write since the running job began.
    pub is_write_awaited: AtomicBool,
    pub read: AtomicU64,
    pub written: AtomicU64,
}

impl Engine {
    /// Queues a task on slack.
    pub fn submit<R: Send + 'static>(
        &self,
        owner: Owner,
        (disk, reach): (DiskId, Range<u64>),
        effect: Effect,
        action: impl FnOnce(&dyn Disk) -> io::Result<R> + Send + 'static,
    ) -> Pending<R> {
        let (fetch, pending) = task(disk, reach, effect, None, action);
        if !self.health.down().contains(disk) {
            self.schedule(|scheduler, _| scheduler.submit(owner, fetch));
        }
        pending
    }

    /// The outcome of a task, if it has one. A task on a disk that was given up has failed.
    pub fn poll<R>(&self, pending: &Pending<R>) -> Option<io::Result<R>> {
        match pending.outcome.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) if !self.health.down().contains(pending.disk) => {
                self.note_awaited(pending);
                None
            }
            Err(_) => Some(Err(given_up())),
        }
    }

    fn note_awaited<R>(&self, pending: &Pending<R>) {
        if pending.effect != Effect::Reads {
            self.slots[pending.disk.index()].is_write_awaited.store(true, Relaxed);
        }
    }

    /// Waits for a task. The watchdog ends the wait for a disk that hangs, unless the volume cannot do without it.
    pub fn wait<R>(&self, pending: Pending<R>) -> io::Result<R> {
        loop {
            match pending.outcome.recv_timeout(POLL) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) if !self.health.down().contains(pending.disk) => {
                    self.note_awaited(&pending)
                }
                Err(_) => return Err(given_up()),
            }
        }
    }

    pub(super) fn serve(&self, id: DiskId, disk: &dyn Disk, generation: u64, rotates: bool) {
        // A disk stands still whenever its thread waits for a core. Without the right to do this, it stays as it is.
        // SAFETY: the call takes no pointers. On Linux, zero names the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
        let slot = &self.slots[id.index()];
        let is_current = || slot.generation.load(Relaxed) == generation;
        let mut scheduler = self.scheduler.lock();
        while is_current() {
            let fetch = match scheduler.poll_disk(id, self.now()) {
                Step::Run(fetch) => fetch,
                Step::Idle(until) => {
                    let timeout = until.map_or(Duration::MAX, |until| {
                        Duration::from_secs_f64((until - self.now()).max(0.001))
                    });
                    slot.wake.wait_for(&mut scheduler, timeout);
                    continue;
                }
            };
            // A drive's write cache would put off the real work until it is in some stream's way.
            let write_through = rotates && scheduler.has_bookings_on(id);
            if let Work::Read(read) = &fetch.work {
                *slot.reading.lock() = Some(read.clone());
            }
            drop(scheduler);
            slot.is_write_awaited.store(false, Relaxed);

            let (mut timed, mut substitutes, mut delivery) = (false, None, None);
            let read = match fetch.work {
                Work::Read(read) => {
                    match read.run(disk, &self.pool) {
                        Ok(moved) => {
                            slot.read.fetch_add(moved, Relaxed);
                            timed = moved > 0;
                            self.note_read(id, None);
                        }
                        Err(fault) => {
                            self.report_fault(id, &read, fault, is_current());
                            substitutes = Some(read.substitutes(true, self.health.outlook()));
                        }
                    }
                    Some(read)
                }
                Work::Task(Task { effect, action }) => {
                    let (mut error, deliver) = action(disk);
                    // A failed flush is reported only once, whatever its cause, and may have lost any earlier write.
                    let mut is_flush = fetch.bytes == 0;
                    if effect == Effect::Writes && error.is_none() && write_through && !is_flush {
                        (error, is_flush) = (disk.flush().err(), true);
                    }
                    match (effect, error) {
                        _ if !is_current() => {}
                        (Effect::Reads, error) => self.note_read(id, error.as_ref()),
                        (Effect::Writes, Some(error)) if !is_host_full(&error) || is_flush => {
                            self.fail(id, &format!("a write failed: {error}"))
                        }
                        (Effect::Writes | Effect::Provisions, _) => {}
                    }
                    if effect == Effect::Reads { &slot.read } else { &slot.written }
                        .fetch_add(fetch.bytes, Relaxed);
                    delivery = Some(deliver);
                    None
                }
            };
            delivery.into_iter().for_each(|deliver| deliver());

            scheduler = self.scheduler.lock();
            if is_current() {
                slot.reading.lock().take();
                substitutes.take().into_iter().for_each(|substitutes| scheduler.supersede(id, substitutes));
                scheduler.handle_done(id, timed, self.now());
                self.wake(self.stirred(&mut scheduler));
            }
            // Only now is the reader woken, so that it finds the scheduler up to date.
            drop((read, substitutes));
        }
    }

    /// Has the row repaired. `is_current` is false if another thread serves the disk's place by now.
    fn report_fault(&self, disk: DiskId, read: &Read, fault: Fault, is_current: bool) {
        if let Fault::Io(error) = &fault {
            if is_abandoned(error) {
                return;
            }
            self.health.note_unreadable(read.element.id());
            if is_current {
                self.note_read(disk, Some(error));
            }
        }
        // If the healer is this far behind, the next read or scrub finds the row again.
        let _ = self.suspects.0.try_send(Some(Suspect {
            ino: read.window().source.ino,
            run: read.element.run.clone(),
            row: read.element.row,
        }));
    }
}
