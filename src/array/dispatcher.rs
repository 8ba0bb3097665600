//! The scheduler and the disk monitor behind their locks, with a real clock. It carries out what the monitor
//! decides, and wakes the workers whose disks have new jobs.

use super::health::Health;
use super::job::{DiskScheduler, Effect, Pending, ReadJob, Work, task};
use super::members::Array;
use crate::disk::{BLOCK, Buffer, DiskId, DiskSet, MAX_DISKS};
use crate::schedule::{DiskEvent, DiskMonitor, Owner, Policy, Scheduler, Seconds, Tolerance};
use crate::sync::{Condvar, Mutex, MutexGuard, rank};
use crate::units::MIB;
use crossbeam::channel::TryRecvError;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Instant, UNIX_EPOCH};
use tracing::{error, warn};

/// The number of the first round is at least this, so that any phase can have begun before it.
const LEAST_FIRST_ROUND: u64 = 1 << 24;

/// What the dispatcher and the worker of one disk share.
#[derive(Default)]
pub struct Slot {
    pub has_work: Condvar,
    /// A worker serves its disk only while this is what it was started with.
    pub generation: AtomicU64,
    /// The read that is running, so that it can be routed elsewhere if it hangs.
    pub reading: Mutex<Option<Arc<dyn ReadJob>>, rank::Value>,
    /// Somebody has been waiting for a write since the running job began.
    pub is_write_awaited: AtomicBool,
    /// The timed read of a slow disk that is under way, and its length.
    pub trial: Mutex<Option<(Pending<Seconds>, u64)>, rank::Value>,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

pub struct Dispatcher {
    pub array: Arc<Array>,
    pub health: Arc<Health>,
    monitor: Mutex<DiskMonitor, rank::DiskMonitor>,
    scheduler: Mutex<DiskScheduler, rank::Scheduler>,
    slots: Vec<Slot>,
    element: u64,
    began: Instant,
    /// The scheduler's time at `began`.
    began_at: Seconds,
}

impl Dispatcher {
    pub fn new(array: Arc<Array>, policy: Policy, element: u64, tolerance: Tolerance) -> Self {
        // Our rounds begin when those of the wall clock do, so that phases keep their times.
        let unix_time = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let mut scheduler = Scheduler::new(policy);
        scheduler.set_first_round(((unix_time / policy.round) as u64).max(LEAST_FIRST_ROUND));
        Self {
            health: Arc::new(Health::new(tolerance.clone())),
            monitor: DiskMonitor::new(tolerance, array.options().timeouts(), array.is_read_only()).into(),
            scheduler: scheduler.into(),
            slots: (0..MAX_DISKS).map(|_| Slot::default()).collect(),
            array,
            element,
            began: Instant::now(),
            began_at: unix_time % policy.round,
        }
    }

    pub fn now(&self) -> Seconds {
        self.began_at + self.began.elapsed().as_secs_f64()
    }

    pub fn slot(&self, disk: DiskId) -> &Slot {
        &self.slots[disk.index()]
    }

    pub fn scheduler(&self) -> MutexGuard<'_, DiskScheduler> {
        self.scheduler.lock()
    }

    /// For calls that change no disk's state.
    pub fn monitor(&self) -> MutexGuard<'_, DiskMonitor> {
        self.monitor.lock()
    }

    /// Gives the scheduler an event, and wakes the disks that it concerns.
    pub fn schedule<R>(&self, event: impl FnOnce(&mut DiskScheduler, Seconds) -> R) -> R {
        let mut scheduler = self.scheduler.lock();
        let outcome = event(&mut scheduler, self.now());
        let ready = self.take_ready_disks(&mut scheduler);
        drop(scheduler);
        self.wake(ready);
        outcome
    }

    /// Gives the monitor an event, and carries out what follows from it.
    pub fn judge<R>(&self, event: impl FnOnce(&mut DiskMonitor, &mut DiskScheduler, Seconds) -> R) -> R {
        let mut monitor = self.monitor.lock();
        let mut events = Vec::new();
        let outcome = self.schedule(|scheduler, now| {
            let outcome = event(&mut monitor, scheduler, now);
            events.extend(std::iter::from_fn(|| monitor.poll_event()));
            // A writer who finds a disk down must also find the volume broken, if it is.
            for event in &events {
                if let DiskEvent::Broken(cause) = event {
                    self.health.set_broken(cause.clone());
                }
            }
            self.health.publish(&monitor);
            for event in &events {
                match *event {
                    DiskEvent::Reroute(disk) => self.route_around(scheduler, disk),
                    DiskEvent::Trial(disk) => self.start_trial(scheduler, disk),
                    _ => {}
                }
            }
            outcome
        });
        // The rest can block, so the scheduler is free by now.
        for event in events {
            self.announce(event);
        }
        outcome
    }

    /// The outcome of a task, if it has one. A task on a disk that was given up has failed.
    pub fn poll<R>(&self, pending: &Pending<R>) -> Option<io::Result<R>> {
        match pending.outcome.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) if !self.health.down().contains(pending.disk) => {
                if pending.effect != Effect::Reads {
                    self.slot(pending.disk).is_write_awaited.store(true, Relaxed);
                }
                None
            }
            Err(_) => Some(Err(io::Error::other("the disk has failed"))),
        }
    }

    /// The working disks that have new jobs. A job that was planned just before its disk went down goes elsewhere.
    pub fn take_ready_disks(&self, scheduler: &mut DiskScheduler) -> DiskSet {
        let mut working = DiskSet::default();
        loop {
            let ready = scheduler.poll_ready_disks();
            let down = self.health.down();
            working = working.union(ready.minus(down));
            if ready.common(down).is_empty() {
                return working;
            }
            for disk in ready.common(down).iter() {
                self.reroute_queue(scheduler, disk, true);
            }
        }
    }

    pub fn wake(&self, disks: DiskSet) {
        for disk in disks.iter() {
            self.slot(disk).has_work.notify_one();
        }
    }

    /// Moves the reads that wait for `disk`, and the one that it is stuck in, to the other disks.
    fn route_around(&self, scheduler: &mut DiskScheduler, disk: DiskId) {
        let routing = self.health.routing();
        let is_down = routing.down.contains(disk);
        let running = self.slot(disk).reading.lock().take();
        if let Some(read) = running {
            scheduler.supersede(disk, read.substitutes(is_down, routing));
        }
        self.reroute_queue(scheduler, disk, is_down);
    }

    fn reroute_queue(&self, scheduler: &mut DiskScheduler, disk: DiskId, is_down: bool) {
        scheduler.reroute(disk, |fetch| match &fetch.work {
            Work::Read(read) => read.substitutes(is_down, self.health.routing()),
            Work::Task(_) if is_down => Vec::new(),
            Work::Task(_) => vec![fetch],
        });
    }

    /// Queues a timed read of one element, anywhere on the disk.
    fn start_trial(&self, scheduler: &mut DiskScheduler, disk: DiskId) {
        let (_, size) = scheduler.disk(disk);
        let len = self.element.min(size / 4).next_multiple_of(BLOCK);
        let position = fastrand::u64(..(size - len) / MIB) * MIB;
        let (fetch, pending) = task(disk, position..position + len, Effect::Reads, None, move |disk| {
            let mut buffer = Buffer::zeroed(len as usize);
            let began = Instant::now();
            disk.read(position, &mut [&mut buffer])?;
            Ok(began.elapsed().as_secs_f64())
        });
        scheduler.submit(Owner::Background, fetch);
        *self.slot(disk).trial.lock() = Some((pending, len));
    }

    fn announce(&self, event: DiskEvent) {
        let name = |disk| self.array.condition(disk).name;
        match event {
            DiskEvent::Abandon { disk, cause } => {
                if let Some(member) = self.array.member(disk) {
                    member.abandon(&cause);
                }
            }
            DiskEvent::WentAway { disk, cause } => warn!("{disk} ({}) is away: {cause}", name(disk)),
            DiskEvent::CameBack(disk) => warn!("{disk} is back, as {}", name(disk)),
            DiskEvent::ReadAround { disk, cause } => warn!("{disk} is read around, because {cause}"),
            DiskEvent::Recovered(disk) => warn!("{disk} has recovered, and is read again"),
            DiskEvent::WrittenAround { disk, cause } => {
                warn!("{disk} is written around, because {cause}; it catches up when it answers")
            }
            DiskEvent::NeverAnswered(disk) => {
                let limit = self.array.options().disk_timeout.as_secs_f64();
                error!(
                    "{disk} has failed (it has not answered for {limit:.0} s); redundancy stands in for it"
                )
            }
            DiskEvent::Failed { disk, cause } => error!(
                "{disk} has failed ({cause}); redundancy stands in for it until it is back, or until `reelfs disk replace`"
            ),
            DiskEvent::OutageBegan(cause) => {
                error!("the volume waits for {cause}, and goes on when enough are back")
            }
            DiskEvent::OutageEnded if self.health.broken().is_none() => warn!("the volume goes on"),
            DiskEvent::Demoted { stream, disk } => {
                warn!("stream {} is demoted to slack: {disk} has slowed below what is booked on it", stream.0)
            }
            DiskEvent::Promoted(stream) => warn!("stream {} has its reservation back", stream.0),
            DiskEvent::Reroute(_) | DiskEvent::Trial(_) | DiskEvent::Broken(_) | DiskEvent::OutageEnded => {}
        }
    }
}
