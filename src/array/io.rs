//! The way to the disks for all parts above: queue a job, wait for it, flush, and hear of damage.

use super::dispatcher::Dispatcher;
use super::health::Health;
use super::job::{DiskScheduler, Effect, Pending, Suspect, task};
use super::lifecycle::Lifecycle;
use super::members::Array;
use super::watchdog::Watchdog;
use super::worker::Worker;
use crate::caller::POLL;
use crate::disk::{Disk, DiskId, DiskModel, DiskSet, Nodes, Pool};
use crate::schedule::{DiskLoad, Owner, Policy, Seconds, Tolerance};
use crate::sync::{Mutex, Tally, Threads, Wakeup, rank, spawn};
use crossbeam::channel::{Receiver, Sender, bounded};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Damaged rows that can wait for repair. A scrub finds any more.
const MOST_SUSPECTS: usize = 1024;
/// Flash answers in a fraction of this; nothing with an arm does.
const ROTATING_LATENCY: Duration = Duration::from_millis(2);
/// How long the worker of a detached disk is waited for. One that hangs in its device is left behind.
const WORKER_EXIT_LIMIT: Duration = Duration::from_secs(5);
const WORKER_EXIT_POLL: Duration = Duration::from_micros(200);
/// How often the watchdog looks while nothing goes on.
const IDLE_LOOK: Duration = Duration::from_millis(500);

pub struct IoSettings {
    pub policy: Policy,
    pub element: u64,
    pub tolerance: Tolerance,
    /// Bytes for the buffers of unreserved reads and writes.
    pub slack_limit: u64,
}

pub struct DiskStats {
    pub load: DiskLoad,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

pub struct DiskIo {
    dispatcher: Arc<Dispatcher>,
    lifecycle: Arc<Lifecycle>,
    policy: Policy,
    pool: Arc<Pool>,
    slack_memory: Tally,
    slack_limit: u64,
    suspect_sender: Sender<Option<Suspect>>,
    suspects: Receiver<Option<Suspect>>,
    workers: Mutex<BTreeMap<DiskId, JoinHandle<()>>, rank::Threads>,
    watchdog: Threads,
    watchdog_wakeup: Wakeup,
}

impl DiskIo {
    /// Starts with no disk attached.
    pub fn start(array: Arc<Array>, settings: IoSettings) -> Arc<Self> {
        let IoSettings { policy, element, tolerance, slack_limit } = settings;
        let dispatcher = Arc::new(Dispatcher::new(array.clone(), policy, element, tolerance));
        let (suspect_sender, suspects) = bounded(MOST_SUSPECTS);
        let io = Arc::new(Self {
            lifecycle: Arc::new(Lifecycle::new(dispatcher.health.clone(), array.is_read_only())),
            dispatcher,
            policy,
            pool: Pool::new(),
            slack_memory: Tally::default(),
            slack_limit,
            suspect_sender,
            suspects,
            workers: Mutex::default(),
            watchdog: Threads::default(),
            watchdog_wakeup: Wakeup::default(),
        });
        let wakeup = io.watchdog_wakeup.clone();
        array.listen(move || wakeup.wake());
        let watched = io.clone();
        io.watchdog.spawn("watchdog", move || watched.watch());
        io
    }

    /// Ends every wait for the disks, and lets go of them.
    pub fn stop(&self) {
        self.lifecycle.stop();
        self.dispatcher.judge(|monitor, _, _| monitor.handle_stop());
        self.array().close();
        let attached = Vec::from_iter(self.workers.lock().keys().copied());
        for disk in attached {
            self.detach(disk, true);
        }
        self.wake_watchdog();
        self.watchdog.join();
    }

    pub fn array(&self) -> &Arc<Array> {
        &self.dispatcher.array
    }

    pub fn health(&self) -> &Arc<Health> {
        &self.dispatcher.health
    }

    pub fn lifecycle(&self) -> &Arc<Lifecycle> {
        &self.lifecycle
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Bytes of buffer that unreserved work holds. Its users keep it near [`Self::slack_limit`].
    pub fn slack_memory(&self) -> &Tally {
        &self.slack_memory
    }

    pub fn slack_limit(&self) -> u64 {
        self.slack_limit
    }

    /// Puts a disk in a place. One that is not `trusted` takes writes, and is read only as a last resort.
    pub fn attach(&self, id: DiskId, disk: Arc<dyn Disk>, model: DiskModel, trusted: bool) {
        let generation = self.dispatcher.judge(|monitor, scheduler, _| {
            scheduler.set_disk(id, model, disk.size());
            monitor.handle_attach(scheduler, id, trusted);
            self.dismiss_worker(id)
        });
        let worker = Worker {
            dispatcher: self.dispatcher.clone(),
            pool: self.pool.clone(),
            suspects: self.suspect_sender.clone(),
            id,
            disk,
            generation,
            rotates: model.latency > ROTATING_LATENCY,
        };
        self.workers.lock().insert(id, spawn(&format!("disk{}", id.0), move || worker.run()));
    }

    /// Notes a member whose disk is not there.
    pub fn attach_missing(&self, id: DiskId, model: DiskModel, size: u64) {
        self.schedule(|scheduler, _| scheduler.set_disk(id, model, size));
        self.detach(id, true);
    }

    /// Lets go of a place's disk. If it `is_member` still, its reads go to the other disks.
    pub fn detach(&self, id: DiskId, is_member: bool) {
        self.dispatcher.judge(|monitor, scheduler, _| {
            monitor.handle_detach(scheduler, id, is_member);
            self.dismiss_worker(id);
        });
        let Some(worker) = self.workers.lock().remove(&id) else { return };
        let began = Instant::now();
        while !worker.is_finished() && began.elapsed() < WORKER_EXIT_LIMIT {
            std::thread::sleep(WORKER_EXIT_POLL);
        }
    }

    /// A rebuilt disk serves reads again.
    pub fn trust(&self, disk: DiskId) {
        self.dispatcher.judge(|monitor, scheduler, _| monitor.handle_rebuilt(scheduler, disk));
    }

    /// Goes on without the disk. If redundancy does not cover that, a volume that is written is broken.
    pub fn fail(&self, disk: DiskId, cause: &str) {
        self.dispatcher.judge(|monitor, scheduler, _| monitor.handle_failure(scheduler, disk, cause));
    }

    pub fn set_nodes(&self, nodes: Nodes) {
        self.dispatcher.monitor().set_tolerance(self.health().set_nodes(nodes));
    }

    /// With a limit, an outage that lasts longer breaks the volume, which ends every wait for the disks.
    pub fn set_outage_limit(&self, limit: Option<Duration>) {
        self.dispatcher.monitor().set_outage_limit(limit.map(|limit| limit.as_secs_f64()));
    }

    /// Whether the disk has failed only by keeping writes waiting, and may still answer.
    pub fn is_written_around(&self, disk: DiskId) -> bool {
        self.dispatcher.monitor().is_written_around(disk)
    }

    /// The scheduler's clock.
    pub fn now(&self) -> Seconds {
        self.dispatcher.now()
    }

    /// Gives the scheduler an event, and wakes the disks that it concerns. All disks wait meanwhile.
    pub fn schedule<R>(&self, event: impl FnOnce(&mut DiskScheduler, Seconds) -> R) -> R {
        self.dispatcher.schedule(event)
    }

    /// Queues a task on slack. `reach` is the stretch of the disk that it touches.
    pub fn submit<R: Send + 'static>(
        &self,
        owner: Owner,
        (disk, reach): (DiskId, Range<u64>),
        effect: Effect,
        action: impl FnOnce(&dyn Disk) -> io::Result<R> + Send + 'static,
    ) -> Pending<R> {
        let (fetch, pending) = task(disk, reach, effect, None, action);
        if !self.health().down().contains(disk) {
            self.schedule(|scheduler, _| scheduler.submit(owner, fetch));
        }
        pending
    }

    /// Queues a flush of each disk.
    pub fn flush(&self, disks: DiskSet) -> Vec<Pending<()>> {
        disks
            .iter()
            .map(|disk| self.submit(Owner::Metadata, (disk, 0..0), Effect::Writes, |disk| disk.flush()))
            .collect()
    }

    /// The outcome of a task, if it has one. A task on a disk that was given up has failed.
    pub fn poll<R>(&self, pending: &Pending<R>) -> Option<io::Result<R>> {
        self.dispatcher.poll(pending)
    }

    /// Waits for a task. The watchdog ends the wait for a disk that hangs, unless the volume cannot do without it.
    pub fn wait<R>(&self, pending: Pending<R>) -> io::Result<R> {
        loop {
            if let Some(result) = pending.outcome.recv_timeout(POLL).ok().or_else(|| self.poll(&pending)) {
                return result;
            }
        }
    }

    /// The rows in which reads have met damage. `None` only wakes the receiver.
    pub fn suspects(&self) -> &Receiver<Option<Suspect>> {
        &self.suspects
    }

    pub fn wake_suspects_receiver(&self) {
        let _ = self.suspect_sender.try_send(None);
    }

    /// Call when a stream opens, since the scheduler's clock ticks slowly while there is none.
    pub fn wake_watchdog(&self) {
        self.watchdog_wakeup.wake();
    }

    pub fn model(&self, disk: DiskId) -> DiskModel {
        self.dispatcher.scheduler().disk(disk).0
    }

    pub fn stats(&self, disk: DiskId) -> DiskStats {
        let slot = self.dispatcher.slot(disk);
        DiskStats {
            load: self.dispatcher.scheduler().load(disk),
            read_bytes: slot.read_bytes.load(Relaxed),
            written_bytes: slot.written_bytes.load(Relaxed),
        }
    }

    /// The booked part of the bookable time of the busiest disk that is read.
    pub fn load(&self) -> f64 {
        let disks = self.dispatcher.monitor().watched().minus(self.health().untrusted());
        let scheduler = self.dispatcher.scheduler();
        disks.iter().map(|disk| scheduler.load(disk).booked).fold(0.0, f64::max)
    }

    /// Whether the disks are at most half booked, so that work on slack is done soon.
    pub fn has_spare_time(&self) -> bool {
        self.load() <= 0.5
    }

    /// Tells the disk's worker to end, and returns the generation of the next. Call with the scheduler locked.
    fn dismiss_worker(&self, disk: DiskId) -> u64 {
        let slot = self.dispatcher.slot(disk);
        slot.has_work.notify_all();
        slot.generation.fetch_add(1, Relaxed) + 1
    }

    fn watch(&self) {
        let mut watchdog = Watchdog::new(self.dispatcher.clone(), self.pool.clone(), self.policy.tick());
        while !self.lifecycle.is_stopped() {
            let is_busy = watchdog.look() || self.slack_memory.total() > 0;
            self.watchdog_wakeup.wait(if is_busy { POLL } else { IDLE_LOOK });
        }
    }
}
