//! Who holds each reservation, and when it gives way. One viewer is one seat, however often it opens its clip.

use super::Engine;
use super::admission::{Applicant, Claim, Wish};
use super::budget::Lease;
use super::cache::{Source, Window};
use super::periodic::BookingLimits;
use super::track::footprint;
use super::wait::Viewer;
use crate::catalog::Ino;
use crate::report;
use crate::schedule::{Seconds, StreamId};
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
    /// A viewer of a periodic clip starts at once, on a stream of its own, while the volume is less full than this.
    pub ample: f64,
    pub limits: BookingLimits,
}

/// `close()` returns after the kernel's flush, but before its release reaches us. This covers the gap.
const RELEASE_LAG: Seconds = 0.25;
/// The least time that a viewer is given to come back in.
const REOPEN_GRACE: Seconds = 1.0;

pub enum Purpose {
    Play(Arc<Window>),
    /// In a phase of a periodic clip, whose standing reservation it lives on.
    Phase(Arc<Window>),
    Record,
    /// Prefetch with no reservation, from the slack budget.
    Prefetch(Arc<Window>, #[expect(dead_code, reason = "held until the seat goes")] Lease),
}

pub struct Seat {
    pub stream: StreamId,
    /// A recorder is admitted before its file exists.
    pub ino: AtomicU64,
    pub rate: Option<Rate>,
    pub purpose: Purpose,
    pub usage: Mutex<Usage>,
    /// When bookings may count on its place.
    pub expected_until: Seconds,
    /// Its buffer holds no longer a read.
    pub step: u64,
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
    pub last_use: Seconds,
    bytes: u64,
    pub position: u64,
    /// Reads that end by here need not be reported to the scheduler.
    pub report_after: u64,
    pub stalls: u64,
    /// When the present handle took the seat, and `bytes` at that time.
    taken: (Seconds, u64),
    pub flushed_at: Option<Seconds>,
    /// When the handle closed, and until when the seat is kept for the viewer.
    pub closed: Option<(Seconds, Seconds)>,
}

impl Usage {
    pub fn new(holder: u64, viewer: Viewer, memory: u64, priced_at_move: u64, now: Seconds) -> Self {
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

    /// The viewer has come from another seat.
    pub fn inherit(&mut self, old: &Self) {
        (self.first_use, self.last_use, self.bytes, self.taken) =
            (old.first_use, old.last_use, old.bytes, old.taken);
        (self.position, self.stalls) = (old.position, old.stalls);
    }

    pub fn is_unused(&self) -> bool {
        self.first_use.is_none() || self.closed.is_some()
    }

    pub fn hand_to(&mut self, holder: u64, viewer: Viewer, now: Seconds) {
        (self.holder, self.viewer, self.closed, self.flushed_at) = (Some(holder), viewer, None, None);
        (self.taken, self.last_use) = ((now, self.bytes), now);
    }

    /// A probe is over in a moment and reads a few megabytes at most. A player goes on, or fills a cache.
    pub fn has_streamed(&self) -> bool {
        self.first_use.is_some_and(|first| self.last_use - first >= 1.0) || self.bytes >= 8 * MIB
    }

    pub fn gives_way(&self, manners: &Manners, now: Seconds) -> bool {
        let patience = if self.has_streamed() { manners.pause } else { manners.idle };
        self.closed.map_or(now - self.last_use > patience.as_secs_f64(), |(_, kept_until)| now >= kept_until)
    }

    /// Whether it was closing or closed at `time`, and so will soon give way unless its viewer returns.
    pub fn was_leaving(&self, time: Seconds, now: Seconds) -> bool {
        let flushed = self.flushed_at.is_some_and(|flushed| flushed <= time && now - flushed < RELEASE_LAG);
        self.closed.map_or(flushed, |(closed, _)| self.flushed_at.unwrap_or(closed) <= time)
    }
}

impl Seat {
    pub fn ino(&self) -> Ino {
        Ino(self.ino.load(Relaxed))
    }

    pub fn window(&self) -> Option<&Arc<Window>> {
        match &self.purpose {
            Purpose::Play(window) | Purpose::Phase(window) | Purpose::Prefetch(window, _) => Some(window),
            Purpose::Record => None,
        }
    }

    pub fn is_reserved(&self) -> bool {
        !matches!(self.purpose, Purpose::Prefetch(..))
    }

    pub fn is_in_phase(&self) -> bool {
        matches!(self.purpose, Purpose::Phase(_))
    }
}

#[derive(Default)]
pub struct Seats {
    pub all: BTreeMap<StreamId, Arc<Seat>>,
    /// The handles that wait for room, served in the order in which they came.
    pub waiting: BTreeSet<u64>,
    pub bookings: BTreeMap<u64, super::advance::Booked>,
    last_handle: u64,
    pub admitted: u64,
    pub refused: u64,
    pub stalls: u64,
    pub refusals: VecDeque<(Ino, report::Refused)>,
}

impl Seats {
    pub fn add(&mut self, seat: Seat) -> Arc<Seat> {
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

    /// The seat that a handle has been moved to.
    pub fn of_handle(&self, handle: u64) -> Option<Arc<Seat>> {
        self.all.values().find(|seat| seat.usage.lock().holder == Some(handle)).cloned()
    }

    pub fn holds(&self, seat: &Seat) -> bool {
        self.all.contains_key(&seat.stream)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The reserved seats on which a clip is played at this rate.
    pub fn playing(&self, ino: Ino, rate: Rate) -> impl Iterator<Item = &Arc<Seat>> {
        self.all.values().filter(move |seat| {
            seat.ino() == ino
                && seat.rate == Some(rate)
                && matches!(seat.purpose, Purpose::Play(_) | Purpose::Phase(_))
        })
    }
}

impl Engine {
    pub(super) fn next_handle(&self) -> u64 {
        let mut seats = self.seats.lock();
        seats.last_handle += 1;
        seats.last_handle
    }

    /// The source of a closed file whose buffers are still kept for its viewers.
    pub fn lingering_source(&self, ino: Ino) -> Option<Arc<Source>> {
        let seats = self.seats.lock();
        seats
            .all
            .values()
            .filter(|seat| seat.ino() == ino)
            .find_map(|seat| Some(seat.window()?.source.clone()))
    }

    /// The handle has closed. Its seat lingers for as long as the viewer may need to come back.
    pub(super) fn leave(&self, seat: &Seat, handle: u64) {
        let mut seats = self.seats.lock();
        let (mut usage, now) = (seat.usage.lock(), self.now());
        if usage.holder != Some(handle) {
            return;
        }
        let (Purpose::Play(window) | Purpose::Phase(window), Some(rate)) = (&seat.purpose, seat.rate) else {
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
            self.hold_places(seats, Some(stream));
        }
    }

    pub(super) fn close_all_seats(&self) {
        let mut seats = self.seats.lock();
        Vec::from_iter(seats.all.keys().copied())
            .into_iter()
            .for_each(|stream| self.unseat(&mut seats, stream));
    }

    /// Gives readers who have drifted far from their convoy streams of their own, where there is room.
    fn split_convoys(&self) {
        for (stream, position) in self.schedule(|scheduler, _| scheduler.stragglers()) {
            let Some(old) = self.seats.lock().all.get(&stream).cloned() else { continue };
            let Usage { holder, viewer, .. } = *old.usage.lock();
            let (Some(handle), Some(rate), Some(window)) = (holder, old.rate, old.window()) else { continue };
            let wish = Wish::Play { source: &window.source, from: position, claim: Claim::Straggler };
            let applicant = Applicant { handle, viewer, ino: old.ino(), rate, wish };
            let (demand, mut seats) = (self.price(&applicant), self.seats.lock());
            if old.usage.lock().holder == holder
                && let Ok(new) = self.admit(&mut seats, &applicant, &demand)
            {
                new.usage.lock().inherit(&old.usage.lock());
                // It takes hold of the old buffer before that is let go.
                self.schedule(|scheduler, now| {
                    scheduler.handle_read(new.stream, position.saturating_sub(1)..position.max(1), now)
                });
                self.unseat(&mut seats, stream);
            }
        }
    }

    /// Ends the seats whose time is up, and prices again those whose clips have moved.
    pub(super) fn review_seats(&self) {
        /// Prefetch that nobody reads holds slack memory no longer than this.
        const PREFETCH_IDLE: Seconds = 2.0;
        let now = self.now();
        self.split_convoys();
        self.review_bookings(&mut self.seats.lock());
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
}
