//! The round engine: threads, buffers and a clock that carry out what `schedule` decides.
//!
//! Locks are taken in this order: seats, health charts, scheduler, extent map, window or cache.

mod admission;
mod advance;
mod budget;
mod cache;
mod census;
mod fetch;
mod health;
mod periodic;
mod reader;
mod recorder;
mod seats;
mod track;
mod transfer;
mod wait;
mod watchdog;
mod worker;

pub use admission::Denied;
pub use budget::{Lease, Tally};
pub use cache::{Piece, Source};
pub use periodic::Showings;
pub use reader::Reader;
pub use recorder::Recorder;
pub use seats::{Manners, WhenFull};
pub use track::{Stripe, carrying_capacity, unit_end, visits, wanted_at};
pub use transfer::{Element, derive};
pub use wait::{Caller, Halt, IO_LIMIT, POLL, Viewer};
pub use worker::{Effect, Pending, task};

use crate::array::Array;
use crate::catalog::Ino;
use crate::disk::{Disk, DiskId, DiskModel, DiskSet, MAX_DISKS, Pool};
use crate::layout::Run;
use crate::schedule::{DiskLoad, Policy, Scheduler, Seconds};
use crossbeam::channel::{Receiver, Sender, bounded};
use health::Health;
use parking_lot::Mutex;
use seats::Seats;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use track::ClipTrack;
use worker::{Slot, Work};

/// A row in which a read found damage.
pub struct Suspect {
    pub ino: Ino,
    pub run: Arc<Run>,
    pub row: u64,
}

pub struct Settings {
    pub policy: Policy,
    pub element: u64,
    /// How many disks the volume may lose.
    pub tolerance: usize,
    /// Bytes for the buffers of unreserved reads and writes.
    pub slack_memory: u64,
    pub manners: Manners,
}

pub struct Engine {
    settings: Settings,
    array: Arc<Array>,
    scheduler: Mutex<Scheduler<ClipTrack>>,
    slots: Vec<Slot>,
    seats: Mutex<Seats>,
    suspects: (Sender<Option<Suspect>>, Receiver<Option<Suspect>>),
    /// A moment, and the scheduler's time then.
    epoch: (Instant, Seconds),
    /// When the last round's review and the last trimming of the pool were.
    reviewed: Mutex<(Seconds, Seconds)>,
    pub health: Arc<Health>,
    pub pool: Arc<Pool>,
    pub slack_memory: Tally,
}

impl Engine {
    pub fn new(settings: Settings, array: Arc<Array>) -> Arc<Self> {
        const MOST_SUSPECTS: usize = 1024;
        // Our rounds begin when those of the wall clock do, so that phases keep their times.
        let (since_1970, round) =
            (std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64(), settings.policy.round);
        let mut scheduler = Scheduler::new(settings.policy);
        scheduler.set_first_round(((since_1970 / round) as u64).max(1 << 24));
        Arc::new(Self {
            scheduler: scheduler.into(),
            slots: (0..MAX_DISKS).map(|_| Slot::default()).collect(),
            seats: Mutex::default(),
            suspects: bounded(MOST_SUSPECTS),
            epoch: (Instant::now(), since_1970 % round),
            reviewed: Mutex::default(),
            health: Arc::new(Health::new(settings.tolerance)),
            pool: Pool::new(),
            slack_memory: Tally::default(),
            settings,
            array,
        })
    }

    pub fn slack_limit(&self) -> u64 {
        self.settings.slack_memory
    }

    pub fn waits_when_full(&self) -> bool {
        self.settings.manners.when_full == WhenFull::Wait
    }

    /// Puts a disk in a place. One that is not `trusted` takes writes, and is read only as a last resort.
    pub fn attach(self: &Arc<Self>, id: DiskId, disk: Arc<dyn Disk>, model: DiskModel, trusted: bool) {
        let slot = &self.slots[id.index()];
        self.health.admit(id, trusted);
        let generation = self.schedule(|scheduler, _| {
            scheduler.set_disk(id, model, disk.size());
            scheduler.set_bypassed(id, !trusted);
            slot.wake.notify_all();
            slot.generation.fetch_add(1, Relaxed) + 1
        });
        // Flash answers in a fraction of a millisecond; nothing with an arm does.
        let (engine, rotates) = (self.clone(), model.latency > Duration::from_millis(2));
        *slot.thread.lock() =
            Some(spawn(&format!("disk{}", id.0), move || engine.serve(id, &*disk, generation, rotates)));
    }

    pub fn set_share(&self, disk: DiskId, model: DiskModel, node: Option<u8>) {
        self.schedule(|scheduler, _| scheduler.set_share(disk, model, node));
    }

    /// Notes a member whose disk is not there.
    pub fn attach_missing(&self, id: DiskId, model: DiskModel, size: u64) {
        self.schedule(|scheduler, _| scheduler.set_disk(id, model, size));
        self.detach(id, true);
    }

    /// Lets go of a place's disk, unless its thread hangs in it. Reads for a member go around it.
    pub fn detach(&self, id: DiskId, is_member: bool) {
        let slot = &self.slots[id.index()];
        self.health.vacate(id, is_member);
        self.route_around(id);
        self.schedule(|_, _| {
            slot.generation.fetch_add(1, Relaxed);
            slot.wake.notify_all();
        });
        if let Some(thread) = slot.thread.lock().take() {
            let began = Instant::now();
            while !thread.is_finished() && began.elapsed() < Duration::from_secs(5) {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// Ends all streams and lets go of all disks.
    pub fn stop(&self) {
        self.close_all_seats();
        self.health.stop();
        self.array.close();
        let attached =
            (0..MAX_DISKS).map(DiskId::at).filter(|id| self.slots[id.index()].thread.lock().is_some());
        Vec::from_iter(attached).into_iter().for_each(|id| self.detach(id, true));
    }

    /// To be called every [`POLL`] or so while anything goes on. Returns whether anything does.
    pub fn tick(&self) -> bool {
        /// Buffers that lay unused for this long go back to the system.
        const TRIM_EVERY: Seconds = 5.0;
        self.schedule(Scheduler::handle_clock);
        let is_waiting = self.watch();
        let now = self.now();
        let (reviewed, trimmed) = &mut *self.reviewed.lock();
        if now - *reviewed >= self.settings.policy.round.clamp(0.25, 0.5) {
            *reviewed = now;
            self.schedule(Scheduler::handle_tick);
            self.review_seats();
        }
        if now - *trimmed >= TRIM_EVERY {
            *trimmed = now;
            self.pool.trim();
        }
        is_waiting || !self.seats.lock().is_empty() || self.slack_memory.total() > 0
    }

    /// `None` only wakes the receiver.
    pub fn suspects(&self) -> &Receiver<Option<Suspect>> {
        &self.suspects.1
    }

    pub fn nudge_healer(&self) {
        let _ = self.suspects.0.try_send(None);
    }

    /// A disk's schedule, and the bytes read from it and written to it.
    pub fn disk_load(&self, disk: DiskId) -> (DiskLoad, u64, u64) {
        let slot = &self.slots[disk.index()];
        (
            self.schedule(|scheduler, _| scheduler.load(disk)),
            slot.read.load(Relaxed),
            slot.written.load(Relaxed),
        )
    }

    /// Bytes that streams have reserved, and bytes that they may.
    pub fn reserved_memory(&self) -> (u64, u64) {
        self.schedule(|scheduler, _| scheduler.memory())
    }

    fn now(&self) -> Seconds {
        self.epoch.0.elapsed().as_secs_f64() + self.epoch.1
    }

    /// Gives the scheduler an event, and wakes the disks that it concerns.
    fn schedule<R>(&self, event: impl FnOnce(&mut Scheduler<ClipTrack>, Seconds) -> R) -> R {
        let mut scheduler = self.scheduler.lock();
        let outcome = event(&mut scheduler, self.now());
        let stirred = self.stirred(&mut scheduler);
        drop(scheduler);
        self.wake(stirred);
        outcome
    }

    /// The working disks that have new jobs. A job that was planned just before its disk went down goes elsewhere.
    fn stirred(&self, scheduler: &mut Scheduler<ClipTrack>) -> DiskSet {
        let mut working = DiskSet::default();
        loop {
            let (stirred, down) = (scheduler.poll_stirred(), self.health.down());
            working = working.union(stirred.minus(down));
            if stirred.common(down).is_empty() {
                return working;
            }
            stirred.common(down).iter().for_each(|disk| self.reroute(scheduler, disk, true));
        }
    }

    fn wake(&self, disks: DiskSet) {
        disks.iter().for_each(|disk| _ = self.slots[disk.index()].wake.notify_one());
    }

    /// The model of a disk, the length of a trial read, and the disk's size.
    fn trial_terms(&self, disk: DiskId) -> (DiskModel, u64, u64) {
        let (model, size) = self.schedule(|scheduler, _| scheduler.disk(disk));
        (model, self.settings.element.min(size / 4).next_multiple_of(crate::disk::BLOCK), size)
    }
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> std::thread::JoinHandle<T> {
    std::thread::Builder::new().name(name.into()).spawn(body).expect("the system can start a thread")
}
