//! Admission and rounds. No I/O, no clock and no threads: events and `now` go in, jobs come out.
//!
//! The guarantee rests on two tests. The [`ledger`] books no disk past its share of a round, so any
//! stretch of time that begins in the future can hold the reads due in it. Whatever would disturb the
//! present (a start, a seek, slack work) must first fit the [`load`] that the streams' real buffer
//! levels put on each disk.

mod carousel;
mod convoy;
pub mod delivery;
mod dispatch;
mod grid;
pub mod jukebox;
mod ledger;
mod load;
mod pace;
pub mod plan;
mod playback;
mod price;
mod queue;
mod recording;
mod rider;
mod startup;
pub mod theory;
mod timetable;

pub use carousel::Showing;
pub use convoy::{LONGEST_PATCH, PROMPT};
pub use dispatch::Step;
pub use grid::Grid;
pub use ledger::Refusal;
pub use price::{Demand, Footprint, Visit};
pub use rider::{Feed, Start};
pub use startup::{Startup, Table};

use crate::disk::{DiskId, DiskModel, DiskSet};
use carousel::Carousels;
use ledger::Ledger;
use playback::Playback;
use queue::{Queue, Terms};
use recording::Recording;
use rider::{Host, Rider};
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

    /// Playing time that must be in the buffer before a stream starts.
    fn lead(&self) -> Seconds {
        HEAD_START + self.round + self.guard
    }

    /// The end of the last round that is over by `time`.
    fn round_before(&self, time: Seconds) -> Seconds {
        (time / self.round).floor() * self.round
    }
}

/// One visit to a disk, with whatever the caller needs to carry it out.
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
    fn visits(&self, range: Range<u64>) -> Vec<Visit>;

    /// From now on the buffer holds nothing outside `ranges`.
    fn keep(&self, ranges: &[Range<u64>]);
}

/// Later streams have greater ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// Slack is shared equally among these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Stream(StreamId),
    /// What a convoy fetches again for a reader who joins it.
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
    riders: BTreeMap<StreamId, Rider>,
    carousels: Carousels<T>,
    /// The starts that wait to be placed together, and until when.
    gathered: (Seconds, Vec<StreamId>),
    recordings: BTreeMap<StreamId, Recording>,
    last_id: u64,
    /// Disks that have been given something new to consider.
    stirred: DiskSet,
}

impl<T: Track> Scheduler<T> {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            ledger: Ledger::new(policy),
            queues: BTreeMap::new(),
            playbacks: BTreeMap::new(),
            riders: BTreeMap::new(),
            carousels: Carousels::default(),
            gathered: (0.0, Vec::new()),
            recordings: BTreeMap::new(),
            last_id: 0,
            stirred: DiskSet::default(),
        }
    }

    /// Adds a disk, or gives a place a new one. Bookings on the place stay.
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
    pub fn would_admit(&self, demand: &Demand, leaving: &[StreamId]) -> Result<(), Refusal> {
        self.would_admit_beside(demand, leaving, &[])
    }

    /// The same, if the `coming` streams had begun by then.
    pub fn would_admit_beside(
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
        let all_leave = |booking: &StreamId| {
            self.playbacks
                .get(booking)
                .map_or(leaving.contains(booking), |playback| playback.riders.is_subset(&leaving))
        };
        leaving
            .iter()
            .filter_map(|stream| self.booking_of(*stream))
            .filter(all_leave)
            .for_each(|booking| ledger.release(booking));
        coming
            .iter()
            .zip(self.last_id + 1..)
            .for_each(|(demand, id)| ledger.force(StreamId(id), (*demand).clone()));
        ledger.check(demand)
    }

    /// Ends a stream of any kind: its reservation, its buffer and its reads. Its writes go on.
    pub fn close(&mut self, stream: StreamId) {
        match self.riders.get(&stream).map(|rider| rider.host) {
            Some(Host::Convoy(convoy)) => self.leave_convoy(stream, convoy),
            Some(Host::Phase { .. }) => _ = self.riders.remove(&stream),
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
        if now >= self.gathered.0 {
            self.place_gathered(now);
        }
        for stream in Vec::from_iter(self.playbacks.keys().copied()) {
            self.review(stream, now);
        }
    }

    /// A disk that has become too slow for what is booked on it.
    pub fn overloaded(&self) -> Option<DiskId> {
        self.ledger.overloaded()
    }

    /// Takes the disk time of the newest stream on `disk`. It keeps its buffer and lives on slack.
    pub fn demote_newest(&mut self, disk: DiskId) -> Option<StreamId> {
        let stream = self.ledger.suspend_newest(disk)?;
        if let Some(playback) = self.playbacks.get_mut(&stream) {
            playback.unanchor();
        }
        self.retime(stream);
        Some(stream)
    }

    /// Gives the oldest demoted stream that fits its disk time back.
    pub fn promote_oldest(&mut self) -> Option<StreamId> {
        self.ledger.resume_oldest()
    }

    /// The greater of the booked part of the busiest disk and that of the memory.
    pub fn fullness(&self) -> f64 {
        let disks = self.queues.keys().filter(|disk| !self.ledger.is_bypassed(**disk));
        disks
            .map(|disk| self.ledger.booked(*disk).0)
            .fold(self.ledger.memory() as f64 / self.policy.memory as f64, f64::max)
    }

    /// The disks that must be polled again because of the events since the last call.
    pub fn poll_stirred(&mut self) -> DiskSet {
        std::mem::take(&mut self.stirred)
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

    /// Bytes reserved, and bytes that may be.
    pub fn memory(&self) -> (u64, u64) {
        (self.ledger.memory(), self.policy.memory)
    }

    fn next_id(&mut self) -> StreamId {
        self.last_id += 1;
        StreamId(self.last_id)
    }

    fn queue(&mut self, disk: DiskId) -> &mut Queue<T::Work> {
        self.queues.get_mut(&disk).expect("jobs name only disks of the volume")
    }

    fn enqueue(&mut self, fetch: Fetch<T::Work>, terms: Terms) {
        self.stirred = self.stirred.with(fetch.disk);
        self.queue(fetch.disk).push(fetch, terms);
    }

    fn cancel(&mut self, stream: StreamId) {
        for queue in self.queues.values_mut() {
            queue.cancel(stream);
        }
    }
}
