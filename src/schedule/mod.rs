//! Every decision about time: who is admitted, which job a disk runs next, and when a disk counts as slow.
//!
//! It has no I/O, clock or thread. Events go in through `handle_*`, with the time as an argument, and jobs and
//! verdicts come out through `poll_*`. The mount and the simulator run the same three types:
//!
//! - [`Scheduler`] books disk time and memory, and orders each disk's jobs.
//! - [`Sessions`] decides who holds a reservation, and for how long.
//! - [`DiskMonitor`] decides which disks are waited for, read around or given up, and who is demoted.
//!
//! Invariants: the [`ledger`] books no disk past its share of a round, so any stretch of time that begins in
//! the future can hold the reads due in it. Whatever would disturb the present (a start, a seek, slack work)
//! must first fit the [`load`] that the streams' real buffer levels put on each disk.

mod broadcast;
mod cursor;
mod dispatch;
mod feasibility;
mod grid;
pub mod jukebox;
mod ledger;
mod load;
mod monitor;
mod pace;
mod playback;
mod prefetch;
mod price;
mod queue;
mod reads;
mod recording;
mod sessions;
mod sharing;
mod startup;
pub mod theory;
pub mod timetable;

pub use broadcast::BroadcastSpec;
pub use cursor::{Feed, Start};
pub use dispatch::Step;
pub use grid::Grid;
pub use ledger::Refusal;
pub use monitor::{Absent, DiskEvent, DiskMonitor, DiskReport, DiskTimeouts, Tolerance};
pub use price::{Demand, DiskAccess, Footprint};
pub use sessions::*;
pub use startup::{Startup, Table};

use crate::disk::{DiskId, DiskModel, DiskSet};
use broadcast::Broadcasts;
use cursor::{Host, ReadCursor};
use ledger::Ledger;
use playback::Playback;
use queue::{Queue, Terms};
use recording::Recording;
use std::collections::BTreeMap;
use std::ops::Range;

pub type Seconds = f64;

/// How far a reader may run ahead of its rate, counted from a start, and still never wait.
pub const HEAD_START: Seconds = 0.5;
/// A reader that falls behind its rate saves up this much, to be read at once.
pub const BURST: Seconds = 1.5;
/// The part of every round that is never booked, so that other work cannot starve. It gets more in
/// practice, since reads are booked at the disk's slow end and with a margin.
pub const SLACK_SHARE: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub round: Seconds,
    pub slack_share: f64,
    /// Deadlines come this long before the need: the longest single job, and the host's jitter.
    pub guard: Seconds,
    /// Bytes that all reservations together may hold.
    pub memory: u64,
    pub startup: Startup,
}

impl Policy {
    pub fn new(round: Seconds, element: u64, models: &[DiskModel], memory: u64) -> Self {
        /// A busy two-core host keeps a thread waiting about this long.
        const JITTER: Seconds = 0.05;
        let longest = models.iter().map(|model| model.cost(element) + model.sweep()).fold(0.0, f64::max);
        Self { round, slack_share: SLACK_SHARE, guard: longest + JITTER, memory, startup: Startup::default() }
    }

    /// How often `handle_tick` should be called.
    pub fn tick(&self) -> Seconds {
        self.round.clamp(0.25, 0.5)
    }

    /// Playing time that must be in the buffer before a stream starts.
    fn lead(&self) -> Seconds {
        HEAD_START + self.round + self.guard
    }

    /// The end of the last round that is over by `time`.
    fn round_before(&self, time: Seconds) -> Seconds {
        (time / self.round).floor() * self.round
    }
}

/// One access to a disk, with whatever the caller needs to carry it out.
#[derive(Clone, Debug)]
pub struct Fetch<W> {
    pub disk: DiskId,
    pub position: u64,
    pub bytes: u64,
    /// The first file offset that cannot be read without it.
    pub needed_at: u64,
    pub work: W,
}

/// A clip as one reader sees it: where its bytes lie, and the buffer that they go to.
pub trait Track {
    type Work;

    fn len(&self) -> u64;

    /// The end of the whole element around `offset`; under redundancy, of the whole row.
    fn unit_end(&self, offset: u64) -> u64;

    /// The reads that bring `range` into the buffer, leaving out what it holds.
    fn fetches(&self, range: Range<u64>) -> Vec<Fetch<Self::Work>>;

    /// The most that `range` can ask of the disks, whichever tolerated failure comes.
    fn accesses(&self, range: Range<u64>) -> Vec<DiskAccess>;

    /// From now on the buffer holds nothing outside `ranges`.
    fn keep(&self, ranges: &[Range<u64>]);
}

impl<T: Track + ?Sized> Track for Box<T> {
    type Work = T::Work;

    fn len(&self) -> u64 {
        (**self).len()
    }

    fn unit_end(&self, offset: u64) -> u64 {
        (**self).unit_end(offset)
    }

    fn fetches(&self, range: Range<u64>) -> Vec<Fetch<Self::Work>> {
        (**self).fetches(range)
    }

    fn accesses(&self, range: Range<u64>) -> Vec<DiskAccess> {
        (**self).accesses(range)
    }

    fn keep(&self, ranges: &[Range<u64>]) {
        (**self).keep(ranges)
    }
}

/// Later streams have greater ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// Slack is shared equally among these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Stream(StreamId),
    /// What a shared stream fetches again for a reader who joins it.
    Patch(StreamId),
    Periodic(u64),
    /// The writes to one file, and its scattered reads.
    File(u64),
    Metadata,
    Background,
}

/// What `status` shows of one disk's schedule.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskLoad {
    /// The part of the bookable time that is booked.
    pub booked: f64,
    /// How many times slower than its model the disk is taken to be.
    pub slowdown: f64,
    pub queued: usize,
    pub reserved_time: Seconds,
    pub slack_time: Seconds,
    pub late_rounds: u64,
}

pub struct Scheduler<T: Track> {
    policy: Policy,
    ledger: Ledger,
    queues: BTreeMap<DiskId, Queue<T::Work>>,
    playbacks: BTreeMap<StreamId, Playback<T>>,
    cursors: BTreeMap<StreamId, ReadCursor>,
    broadcasts: Broadcasts<T>,
    /// The starts that wait to be placed together, and until when they wait.
    gathered: Vec<StreamId>,
    gathered_until: Seconds,
    recordings: BTreeMap<StreamId, Recording>,
    last_id: u64,
    /// Disks whose queue has changed since `poll_ready_disks` was last called.
    ready_disks: DiskSet,
}

impl<T: Track> Scheduler<T> {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            ledger: Ledger::new(policy),
            queues: BTreeMap::new(),
            playbacks: BTreeMap::new(),
            cursors: BTreeMap::new(),
            broadcasts: Broadcasts::default(),
            gathered: Vec::new(),
            gathered_until: 0.0,
            recordings: BTreeMap::new(),
            last_id: 0,
            ready_disks: DiskSet::default(),
        }
    }

    /// Adds a disk, or gives a place a new one. Reservations on the place stay.
    pub fn set_disk(&mut self, disk: DiskId, model: DiskModel, size: u64) {
        self.ledger.set_disk(disk, model);
        self.queues.entry(disk).or_insert_with(|| Queue::new(model, size)).refit(model, size);
    }

    /// The disk's part of its node's link has changed. With a `node`, that is less than the disk could move.
    pub fn set_share(&mut self, disk: DiskId, model: DiskModel, node: Option<u8>) {
        self.ledger.set_link(disk, node);
        self.queues.entry(disk).and_modify(|queue| queue.model = model);
    }

    /// A bypassed disk is read around, so its speed limits nobody.
    pub fn set_bypassed(&mut self, disk: DiskId, bypassed: bool) {
        self.ledger.set_bypassed(disk, bypassed);
        self.queue(disk).pace.forget();
        self.ledger.set_slowdown(disk, 1.0);
    }

    /// Whether `demand` would be admitted if the `leaving` streams ended first.
    fn would_admit(&self, demand: &Demand, leaving: &[StreamId]) -> Result<(), Refusal> {
        self.would_admit_beside(demand, leaving, &[])
    }

    /// The same, if the `coming` streams had begun by then.
    fn would_admit_beside(
        &self,
        demand: &Demand,
        leaving: &[StreamId],
        coming: &[&Demand],
    ) -> Result<(), Refusal> {
        if leaving.is_empty() && coming.is_empty() {
            return self.ledger.check(demand);
        }
        let mut ledger = self.ledger.clone();
        let leaving = std::collections::BTreeSet::from_iter(leaving.iter().copied());
        let all_leave = |reservation: &StreamId| {
            self.playbacks
                .get(reservation)
                .map_or(leaving.contains(reservation), |playback| playback.cursors.is_subset(&leaving))
        };
        for reservation in leaving.iter().filter_map(|stream| self.reservation_of(*stream)).filter(all_leave)
        {
            ledger.release(reservation);
        }
        for (demand, id) in coming.iter().zip(self.last_id + 1..) {
            ledger.force(StreamId(id), (*demand).clone());
        }
        ledger.check(demand)
    }

    /// Ends a stream of any kind: its reservation, its buffer and its reads. Its writes go on.
    pub fn close(&mut self, stream: StreamId) {
        match self.cursors.get(&stream).map(|cursor| cursor.host) {
            Some(Host::Shared(shared)) => self.leave_shared_stream(stream, shared),
            Some(Host::Phase { .. }) => _ = self.cursors.remove(&stream),
            None if self.recordings.remove(&stream).is_some() => self.ledger.release(stream),
            None => {}
        }
    }

    /// Queues work that lives on slack.
    pub fn submit(&mut self, owner: Owner, fetch: Fetch<T::Work>) {
        self.enqueue(fetch, Terms::slack(owner));
    }

    /// Once a round or so: retries what did not fit, and lets slowed disks recover.
    pub fn handle_tick(&mut self, now: Seconds) {
        for (disk, queue) in &mut self.queues {
            self.ledger.set_slowdown(*disk, queue.pace.slowdown(now));
        }
        if now >= self.gathered_until {
            self.place_gathered(now);
        }
        for stream in Vec::from_iter(self.playbacks.keys().copied()) {
            self.review(stream, now);
        }
    }

    /// A disk that has become too slow for what is booked on it.
    fn overloaded(&self) -> Option<DiskId> {
        self.ledger.overloaded()
    }

    /// Takes the disk time of the newest stream on `disk`. It keeps its buffer and lives on slack.
    fn demote_newest(&mut self, disk: DiskId) -> Option<StreamId> {
        let stream = self.ledger.suspend_newest(disk)?;
        if let Some(playback) = self.playbacks.get_mut(&stream) {
            playback.unanchor();
        }
        self.retime(stream);
        Some(stream)
    }

    /// Gives the oldest demoted stream that fits its disk time back.
    fn promote_oldest(&mut self) -> Option<StreamId> {
        self.ledger.resume_oldest()
    }

    /// The greater of the booked part of the busiest disk and that of the memory.
    fn fullness(&self) -> f64 {
        let disks = self.queues.keys().filter(|disk| !self.ledger.is_bypassed(**disk));
        disks
            .map(|disk| self.ledger.booked(*disk).0)
            .fold(self.ledger.memory() as f64 / self.policy.memory as f64, f64::max)
    }

    /// The disks that must be polled again because of the events since the last call.
    pub fn poll_ready_disks(&mut self) -> DiskSet {
        std::mem::take(&mut self.ready_disks)
    }

    pub fn load(&self, disk: DiskId) -> DiskLoad {
        let Some(queue) = self.queues.get(&disk) else { return DiskLoad::default() };
        let (booked, slowdown) = self.ledger.booked(disk);
        DiskLoad { booked, slowdown, queued: queue.jobs.len(), ..queue.totals }
    }

    /// A disk's model and size.
    pub fn disk(&self, disk: DiskId) -> (DiskModel, u64) {
        (self.queues[&disk].model, self.queues[&disk].size)
    }

    /// Whether any reader or writer is open.
    pub fn has_streams(&self) -> bool {
        !self.cursors.is_empty() || !self.recordings.is_empty()
    }

    /// Bytes reserved, and bytes that may be.
    pub fn memory(&self) -> (u64, u64) {
        (self.ledger.memory(), self.policy.memory)
    }

    fn is_queued(&self, filter: impl Fn(&Terms) -> bool) -> bool {
        self.queues.values().any(|queue| queue.terms().any(&filter))
    }

    /// The reservation that a stream lives on.
    fn reservation_of(&self, stream: StreamId) -> Option<StreamId> {
        match self.cursors.get(&stream).map(|cursor| cursor.host) {
            Some(Host::Shared(shared)) => Some(shared),
            Some(Host::Phase { .. }) => Some(ledger::STANDING),
            None => self.recordings.contains_key(&stream).then_some(stream),
        }
    }

    fn playback(&mut self, stream: StreamId) -> &mut Playback<T> {
        self.playbacks.get_mut(&stream).expect("the stream was looked up before")
    }

    fn next_id(&mut self) -> StreamId {
        self.last_id += 1;
        StreamId(self.last_id)
    }

    fn queue(&mut self, disk: DiskId) -> &mut Queue<T::Work> {
        self.queues.get_mut(&disk).expect("jobs name only disks of the volume")
    }

    fn enqueue(&mut self, fetch: Fetch<T::Work>, terms: Terms) {
        self.ready_disks = self.ready_disks.with(fetch.disk);
        self.queue(fetch.disk).push(fetch, terms);
    }

    fn cancel(&mut self, stream: StreamId) {
        for queue in self.queues.values_mut() {
            queue.cancel(stream);
        }
    }
}
