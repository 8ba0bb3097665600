//! Who holds each reservation, and when it gives way. One viewer is one seat, however often it opens its clip.

use super::budget::Lease;
use super::cache::{Source, Window};
use super::track::{ClipTrack, Stripe, footprint};
use super::wait::{Caller, Halt, Viewer};
use super::{Engine, Work};
use crate::catalog::Ino;
use crate::report::{self, Resource, StreamState};
use crate::schedule::{Demand, Fetch, Owner, Refusal, Seconds, StreamId};
use crate::units::{MIB, Rate};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// What `open` does when there is no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenFull {
    Refuse,
    Wait,
    BestEffort,
}

#[derive(Clone, Copy, Debug)]
pub struct Manners {
    pub when_full: WhenFull,
    /// How long `WhenFull::Wait` waits.
    pub wait: Duration,
    /// How long a viewer who has been playing keeps its place while it reads nothing.
    pub pause: Duration,
    /// The same for a handle that has never streamed.
    pub idle: Duration,
    /// The longest that a closed handle's place is kept for its viewer's next open.
    pub linger: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the volume is full: {0}")]
    Full(Refusal),
    #[error(transparent)]
    Halted(#[from] Halt),
}

/// `close()` returns after the kernel's flush, but before its release reaches us. This covers the gap.
const RELEASE_LAG: Seconds = 0.25;
/// The least time that a viewer is given to come back in.
const REOPEN_GRACE: Seconds = 1.0;
const MOST_REFUSALS: usize = 32;

pub enum Purpose {
    Play(Arc<Window>),
    Record,
    /// Prefetch with no reservation, from the slack budget.
    Prefetch(Arc<Window>, #[expect(dead_code, reason = "held until the seat goes")] Lease),
}

pub struct Seat {
    pub stream: StreamId,
    /// A recorder is admitted before its file exists.
    ino: AtomicU64,
    pub rate: Option<Rate>,
    pub purpose: Purpose,
    pub usage: Mutex<Usage>,
}

pub struct Usage {
    /// The handle that may use the seat; `None` once it lingers or is gone.
    pub holder: Option<u64>,
    pub viewer: Viewer,
    /// Further handles of the viewer on the same clip that have not needed a seat of their own.
    pub guests: Arc<()>,
    pub memory: u64,
    priced_at_move: u64,
    first_use: Option<Seconds>,
    last_use: Seconds,
    bytes: u64,
    pub position: u64,
    /// Reads that end by here need not be reported to the scheduler.
    pub report_after: u64,
    pub stalls: u64,
    /// When the present handle took the seat, and `bytes` at that time.
    taken: (Seconds, u64),
    pub flushed_at: Option<Seconds>,
    /// When the handle closed, and until when the seat is kept for the viewer.
    closed: Option<(Seconds, Seconds)>,
}

impl Usage {
    fn new(holder: u64, viewer: Viewer, memory: u64, priced_at_move: u64, now: Seconds) -> Self {
        Self {
            holder: Some(holder),
            viewer,
            guests: Arc::default(),
            memory,
            priced_at_move,
            first_use: None,
            last_use: now,
            bytes: 0,
            position: 0,
            report_after: 0,
            stalls: 0,
            taken: (now, 0),
            flushed_at: None,
            closed: None,
        }
    }

    pub fn note_use(&mut self, bytes: u64, end: u64, now: Seconds) {
        self.first_use.get_or_insert(now);
        (self.last_use, self.position, self.flushed_at) = (now, end, None);
        self.bytes += bytes;
    }

    pub fn is_unused(&self) -> bool {
        self.first_use.is_none() || self.closed.is_some()
    }

    pub fn hand_to(&mut self, holder: u64, viewer: Viewer, now: Seconds) {
        (self.holder, self.viewer, self.closed, self.flushed_at) = (Some(holder), viewer, None, None);
        (self.taken, self.last_use) = ((now, self.bytes), now);
    }

    /// A probe is over in a moment and reads a few megabytes at most. A player goes on, or fills a cache.
    fn has_streamed(&self) -> bool {
        self.first_use.is_some_and(|first| self.last_use - first >= 1.0) || self.bytes >= 8 * MIB
    }

    fn gives_way(&self, manners: &Manners, now: Seconds) -> bool {
        let patience = if self.has_streamed() { manners.pause } else { manners.idle };
        self.closed.map_or(now - self.last_use > patience.as_secs_f64(), |(_, kept_until)| now >= kept_until)
    }

    /// Whether it was closing or closed at `time`, and so will soon give way unless its viewer returns.
    fn was_leaving(&self, time: Seconds, now: Seconds) -> bool {
        let flushed = self.flushed_at.is_some_and(|flushed| flushed <= time && now - flushed < RELEASE_LAG);
        self.closed.map_or(flushed, |(closed, _)| self.flushed_at.unwrap_or(closed) <= time)
    }
}

impl Seat {
    fn ino(&self) -> Ino {
        Ino(self.ino.load(Relaxed))
    }

    pub fn window(&self) -> Option<&Arc<Window>> {
        match &self.purpose {
            Purpose::Play(window) | Purpose::Prefetch(window, _) => Some(window),
            Purpose::Record => None,
        }
    }

    fn is_reserved(&self) -> bool {
        !matches!(self.purpose, Purpose::Prefetch(..))
    }
}

#[derive(Default)]
pub struct Seats {
    all: BTreeMap<StreamId, Arc<Seat>>,
    /// The handles that wait for room, served in the order in which they came.
    waiting: BTreeSet<u64>,
    last_handle: u64,
    admitted: u64,
    refused: u64,
    pub stalls: u64,
    refusals: VecDeque<(Ino, report::Refused)>,
}

impl Seats {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The reserved seats on which a clip is played at this rate.
    pub fn playing(&self, ino: Ino, rate: Rate) -> impl Iterator<Item = &Arc<Seat>> {
        self.all.values().filter(move |seat| {
            seat.ino() == ino && seat.rate == Some(rate) && matches!(seat.purpose, Purpose::Play(_))
        })
    }
}

/// A handle that wants a seat.
pub struct Applicant<'a> {
    pub handle: u64,
    pub viewer: Viewer,
    pub ino: Ino,
    pub rate: Rate,
    pub wish: Wish<'a>,
}

pub enum Wish<'a> {
    Play(&'a Arc<Source>),
    Record(&'a Stripe),
}

/// A writer's reservation. It ends when dropped.
pub struct Recorder {
    engine: Arc<Engine>,
    seat: Arc<Seat>,
}

impl Recorder {
    pub fn set_file(&self, ino: Ino) {
        self.seat.ino.store(ino.0, Relaxed);
    }

    pub fn note_write(&self, bytes: u64, end: u64) {
        self.seat.usage.lock().note_use(bytes, end, self.engine.now());
    }

    pub fn note_flush(&self) {
        self.seat.usage.lock().flushed_at = Some(self.engine.now());
    }

    /// The buffer that it holds; none once it has given way.
    pub fn memory(&self) -> u64 {
        let usage = self.seat.usage.lock();
        usage.holder.map_or(0, |_| usage.memory)
    }

    pub fn stream(&self) -> StreamId {
        self.seat.stream
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.engine.unseat(&mut self.engine.seats.lock(), self.seat.stream);
    }
}

/// The streams and refusals of `status`, with the inodes whose paths are still to be filled in.
pub struct Census {
    pub streams: Vec<(Ino, report::StreamStatus)>,
    pub refusals: Vec<(Ino, report::Refused)>,
    pub admitted: u64,
    pub refused: u64,
    pub stalls: u64,
}

impl Engine {
    pub(super) fn next_handle(&self) -> u64 {
        let mut seats = self.seats.lock();
        seats.last_handle += 1;
        seats.last_handle
    }

    /// Reserves `rate` for writing rows like `stripe`. With no caller, it takes only what is free now.
    pub fn open_recorder(
        self: &Arc<Self>,
        ino: Ino,
        stripe: &Stripe,
        rate: Rate,
        viewer: Viewer,
        caller: Option<&Caller>,
    ) -> Result<Option<Recorder>, Denied> {
        let applicant =
            Applicant { handle: self.next_handle(), viewer, ino, rate, wish: Wish::Record(stripe) };
        let seat = match caller {
            Some(caller) => self.seat_or_wait(&applicant, caller)?,
            None => self.try_seat(&applicant),
        };
        Ok(seat.map(|seat| Recorder { engine: self.clone(), seat }))
    }

    /// Queues the writes of one row, on the recorder's time if it has earned it.
    pub fn submit_row(&self, owner: Owner, recorder: Option<StreamId>, writes: Vec<Fetch<Work>>) {
        self.schedule(|scheduler, now| scheduler.submit_row(owner, recorder, writes, now));
    }

    /// Whether a reader would be admitted now.
    pub fn would_admit(&self, source: &Source, rate: Rate) -> Result<(), Refusal> {
        let (footprint, seats) = (footprint(source), self.seats.lock());
        let yielding = self.select(&seats, |usage| {
            usage.gives_way(&self.settings.manners, self.now()) || usage.closed.is_some()
        });
        self.schedule(|scheduler, _| scheduler.would_admit(&scheduler.price(&footprint, rate), &yielding))
    }

    fn price(&self, applicant: &Applicant) -> Demand {
        let footprint = match applicant.wish {
            Wish::Play(source) => footprint(source),
            Wish::Record(stripe) => stripe.footprint(),
        };
        let demand = self.schedule(|scheduler, _| scheduler.price(&footprint, applicant.rate));
        match applicant.wish {
            Wish::Play(_) => demand,
            Wish::Record(stripe) => demand.for_recording(stripe.shape.element * stripe.disks.len() as u64),
        }
    }

    /// The reserved seats whose usage passes `filter`, the least recently used first.
    fn select(&self, seats: &Seats, filter: impl Fn(&Usage) -> bool) -> Vec<StreamId> {
        let chosen = seats.all.values().filter(|seat| seat.is_reserved()).filter_map(|seat| {
            let usage = seat.usage.lock();
            filter(&usage).then(|| {
                ((usage.closed.is_none(), usage.has_streamed(), (usage.last_use * 1e3) as u64), seat.stream)
            })
        });
        BTreeSet::from_iter(chosen).into_iter().map(|(_, stream)| stream).collect()
    }

    /// Seats the applicant if there is room, or if seats that give way would make it.
    fn admit(&self, seats: &mut Seats, applicant: &Applicant, demand: &Demand) -> Result<Arc<Seat>, Refusal> {
        let fits =
            |leaving: &[StreamId]| self.schedule(|scheduler, _| scheduler.would_admit(demand, leaving));
        if let Err(refusal) = fits(&[]) {
            let yielding = self.select(seats, |usage| usage.gives_way(&self.settings.manners, self.now()));
            fits(&yielding).map_err(|_| refusal)?;
            for stream in yielding.into_iter().take_while(|_| fits(&[]).is_err()) {
                self.unseat(seats, stream);
            }
        }
        let (stream, purpose, moves) = match applicant.wish {
            Wish::Play(source) => {
                let window = source.window(0..0);
                let track = ClipTrack { window: window.clone(), health: self.health.clone() };
                (
                    self.schedule(|scheduler, _| scheduler.open(track, demand.clone()))?,
                    Purpose::Play(window),
                    source.moves(),
                )
            }
            Wish::Record(_) => (
                self.schedule(|scheduler, now| scheduler.open_recording(demand.clone(), now))?,
                Purpose::Record,
                0,
            ),
        };
        seats.admitted += 1;
        let usage = Usage::new(applicant.handle, applicant.viewer, demand.memory(), moves, self.now());
        Ok(seats.add(Seat {
            stream,
            ino: applicant.ino.0.into(),
            rate: Some(applicant.rate),
            purpose,
            usage: usage.into(),
        }))
    }

    pub(super) fn try_seat(&self, applicant: &Applicant) -> Option<Arc<Seat>> {
        let demand = self.price(applicant);
        let mut seats = self.seats.lock();
        seats.waiting.is_empty().then(|| self.admit(&mut seats, applicant, &demand).ok())?
    }

    /// Admission at `open`. No seat means that the applicant goes on with no reservation.
    pub(super) fn seat_or_wait(
        &self,
        applicant: &Applicant,
        caller: &Caller,
    ) -> Result<Option<Arc<Seat>>, Denied> {
        let (demand, manners, arrived) = (self.price(applicant), &self.settings.manners, self.now());
        let mut seats = self.seats.lock();
        let outcome = loop {
            let is_first = seats.waiting.first().is_none_or(|first| *first >= applicant.handle);
            let refusal = match is_first.then(|| self.admit(&mut seats, applicant, &demand)) {
                Some(Ok(seat)) => break Ok(Some(seat)),
                Some(Err(refusal)) => Some(refusal),
                None => None,
            };
            // Waiting makes sense only for seats that are about to go, or were asked to be waited for.
            let (now, waits) = (self.now(), manners.when_full == WhenFull::Wait);
            let leaving = self.select(&seats, |usage| {
                waits || usage.gives_way(manners, now) || usage.was_leaving(arrived, now)
            });
            let hopeless = self.schedule(|scheduler, _| scheduler.would_admit(&demand, &leaving)).err();
            let limit = if waits { manners.wait } else { manners.linger + Duration::from_secs(1) };
            match (
                hopeless.map_or_else(|| caller.go_on_for(limit), |_| Err(Halt::TimedOut)),
                refusal.or(hopeless),
            ) {
                (Ok(()), _) | (Err(Halt::TimedOut), None) => {}
                (Err(Halt::TimedOut), Some(_)) if manners.when_full == WhenFull::BestEffort => {
                    break Ok(None);
                }
                (Err(Halt::TimedOut), Some(refusal)) => {
                    break Err(self.refuse(&mut seats, applicant, refusal));
                }
                (Err(halt), _) => break Err(halt.into()),
            }
            if waits {
                seats.waiting.insert(applicant.handle);
            }
            parking_lot::MutexGuard::unlocked(&mut seats, || {
                std::thread::sleep(Duration::from_millis(if is_first { 10 } else { 100 }))
            });
        };
        seats.waiting.remove(&applicant.handle);
        outcome
    }

    fn refuse(&self, seats: &mut Seats, applicant: &Applicant, refusal: Refusal) -> Denied {
        let Applicant { viewer, rate, ino, .. } = *applicant;
        let resource = match refusal {
            Refusal::DiskTime { .. } => Resource::DiskTime,
            Refusal::Memory { .. } => Resource::Memory,
        };
        let (process, cause) = (viewer.name().unwrap_or_default(), refusal.to_string());
        log::info!("refused {rate} to {process} ({}): {cause}", viewer.pid);
        seats.refused += 1;
        if seats.refusals.len() == MOST_REFUSALS {
            seats.refusals.pop_front();
        }
        let (unix_time, path) = (report::unix_time(), String::new());
        seats.refusals.push_back((
            ino,
            report::Refused { unix_time, path, pid: viewer.pid, process, rate, resource, cause },
        ));
        Denied::Full(refusal)
    }

    /// A seat that only prefetches, if half of the slack budget has room; writers get the rest.
    pub(super) fn prefetch_seat(
        &self,
        source: &Arc<Source>,
        handle: u64,
        viewer: Viewer,
        rate: Option<Rate>,
    ) -> Option<Arc<Seat>> {
        let footprint = footprint(source);
        let needs = |ahead: u64| (ahead + footprint.unit + 3 * MIB).min(footprint.len.unwrap_or(u64::MAX));
        // A whole stripe keeps all its disks busy. Less is still better than none.
        let mut choices = [footprint.stride.max(8 * MIB), footprint.unit, MIB].into_iter();
        let (ahead, lease) = choices.find_map(|ahead| {
            Some((ahead, self.slack_memory.lease_within(needs(ahead), self.slack_limit() / 2)?))
        })?;
        let window = source.window(0..0);
        let track = ClipTrack { window: window.clone(), health: self.health.clone() };
        let mut seats = self.seats.lock();
        let stream = self.schedule(|scheduler, _| scheduler.open_on_slack(track, ahead));
        let usage = Usage::new(handle, viewer, 0, 0, self.now()).into();
        Some(seats.add(Seat {
            stream,
            ino: source.ino.0.into(),
            rate,
            purpose: Purpose::Prefetch(window, lease),
            usage,
        }))
    }

    /// The handle has closed. Its seat lingers for as long as the viewer may need to come back.
    pub(super) fn leave(&self, seat: &Seat, handle: u64) {
        let mut seats = self.seats.lock();
        let (mut usage, now) = (seat.usage.lock(), self.now());
        if usage.holder != Some(handle) {
            return;
        }
        let (Purpose::Play(window), Some(rate)) = (&seat.purpose, seat.rate) else {
            drop(usage);
            return self.unseat(&mut seats, seat.stream);
        };
        let (len, (since, before)) = (window.source.len(), usage.taken);
        let played_out = usage.position >= len && usage.bytes >= len / 2;
        let mut beside = seats.playing(seat.ino(), rate).filter(|other| other.stream != seat.stream);
        let was_a_glance =
            !usage.has_streamed() && beside.any(|other| other.usage.lock().viewer == usage.viewer);
        if (played_out || was_a_glance || usage.first_use.is_none()) && Arc::strong_count(&usage.guests) == 1
        {
            drop((usage, beside));
            return self.unseat(&mut seats, seat.stream);
        }
        // It is due back when it has played what it read.
        let due = since + (usage.bytes - before) as f64 / rate.bytes_per_second();
        let kept = ((due - now).max(0.0) + REOPEN_GRACE).min(self.settings.manners.linger.as_secs_f64());
        (usage.holder, usage.closed) = (None, Some((now, now + kept)));
    }

    pub(super) fn unseat(&self, seats: &mut Seats, stream: StreamId) {
        if let Some(seat) = seats.all.remove(&stream) {
            let mut usage = seat.usage.lock();
            (usage.holder, usage.closed) = (None, None);
            drop(usage);
            self.schedule(|scheduler, _| scheduler.close(stream));
        }
    }

    pub(super) fn close_all_seats(&self) {
        let mut seats = self.seats.lock();
        Vec::from_iter(seats.all.keys().copied())
            .into_iter()
            .for_each(|stream| self.unseat(&mut seats, stream));
    }

    /// Ends the seats whose time is up, and prices again those whose clips have moved.
    pub(super) fn review_seats(&self) {
        /// Prefetch that nobody reads holds slack memory no longer than this.
        const PREFETCH_IDLE: Seconds = 2.0;
        let now = self.now();
        let all = Vec::from_iter(self.seats.lock().all.values().cloned());
        for seat in all {
            let mut seats = self.seats.lock();
            let mut usage = seat.usage.lock();
            let expired = match usage.closed {
                Some((_, kept_until)) => {
                    now > kept_until + REOPEN_GRACE && Arc::strong_count(&usage.guests) == 1
                }
                None => !seat.is_reserved() && now - usage.last_use > PREFETCH_IDLE,
            };
            if expired {
                drop(usage);
                self.unseat(&mut seats, seat.stream);
            } else if let (Purpose::Play(window), Some(rate)) = (&seat.purpose, seat.rate)
                && std::mem::replace(&mut usage.priced_at_move, window.source.moves()) != usage.priced_at_move
            {
                drop((usage, seats));
                let footprint = footprint(&window.source);
                self.schedule(|scheduler, _| {
                    scheduler.reprice(seat.stream, scheduler.price(&footprint, rate))
                });
            }
        }
    }

    pub fn census(&self) -> Census {
        let seats = self.seats.lock();
        let (all, refusals) = (Vec::from_iter(seats.all.values().cloned()), seats.refusals.clone().into());
        let (admitted, refused, stalls) = (seats.admitted, seats.refused, seats.stalls);
        drop(seats);
        Census {
            streams: all.iter().filter_map(|seat| Some((seat.ino(), self.describe(seat)?))).collect(),
            refusals,
            admitted,
            refused,
            stalls,
        }
    }

    fn describe(&self, seat: &Seat) -> Option<report::StreamStatus> {
        let (rate, now) = (seat.rate?, self.now());
        let guaranteed = self.schedule(|scheduler, _| scheduler.is_guaranteed(seat.stream));
        let usage = seat.usage.lock();
        let state = match &seat.purpose {
            Purpose::Prefetch(..) => StreamState::BestEffort,
            _ if usage.closed.is_some() => StreamState::Lingering,
            _ if !guaranteed => StreamState::Demoted,
            _ if usage.gives_way(&self.settings.manners, now) => StreamState::Idle,
            Purpose::Record => StreamState::Recording,
            _ if !usage.has_streamed() => StreamState::Open,
            _ if now - usage.last_use > self.settings.manners.idle.as_secs_f64() => StreamState::Paused,
            Purpose::Play(_) => StreamState::Playing,
        };
        let Usage { viewer, position, memory: reserved_bytes, stalls, .. } = *usage;
        drop(usage);
        let buffered_bytes = seat.window().map_or(0, |window| window.ready_from(position));
        Some(report::StreamStatus {
            id: seat.stream.0,
            path: String::new(),
            pid: viewer.pid,
            process: viewer.name().unwrap_or_default(),
            state,
            guaranteed,
            rate,
            position,
            buffered_bytes,
            buffered_seconds: buffered_bytes as f64 / rate.bytes_per_second(),
            reserved_bytes,
            stalls,
        })
    }
}

impl Seats {
    fn add(&mut self, seat: Seat) -> Arc<Seat> {
        self.all.entry(seat.stream).or_insert(Arc::new(seat)).clone()
    }

    /// A lingering seat that was this viewer's, or that of a process of its user that has ended.
    pub fn left_by(&self, viewer: Viewer, ino: Ino, rate: Rate) -> Option<Arc<Seat>> {
        let lingering = self.playing(ino, rate).filter_map(|seat| {
            let usage = seat.usage.lock();
            let (closed_at, _) = usage.closed?;
            let own = usage.viewer == viewer;
            (own || usage.viewer.uid == viewer.uid && usage.viewer.name().is_none())
                .then_some(((own, (closed_at * 1e6) as u64), seat))
        });
        lingering.max_by_key(|(rank, _)| *rank).map(|(_, seat)| seat.clone())
    }

    pub fn holds(&self, seat: &Seat) -> bool {
        self.all.contains_key(&seat.stream)
    }
}
