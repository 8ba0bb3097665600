//! The table of sessions, and how each ends or passes to another handle.

use super::bookings::{BookingState, Bookings, Stay};
use super::session::{Client, Clip, Closed, HandleId, Holder, Purpose, Session, SessionPolicy, Usage};
use crate::schedule::{Demand, Refusal, Scheduler, Seconds, StreamId};
use crate::units::Rate;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

/// The least time that a client is given to open its clip again.
const REOPEN_GRACE: Seconds = 1.0;
/// Prefetch that nobody reads holds its memory no longer than this.
const PREFETCH_IDLE: Seconds = 2.0;
/// VLC holds a clip open up to seven times.
const MOST_GUESTS: usize = 7;

/// A further handle of a client on a clip, which needs no reservation until it reads.
pub struct Guest<C: Clip> {
    host: Arc<Session<C>>,
    _counted: Arc<()>,
}

/// What a client already has when it opens a clip.
pub enum Reopened<C: Clip> {
    /// A session that lingered for it, which the new handle now holds.
    Session(Arc<Session<C>>),
    Guest(Guest<C>),
    Nothing,
}

/// What a session is doing, for `status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    BestEffort,
    Lingering,
    /// For its phase to begin.
    Waiting,
    Paused,
    Demoted,
    Idle,
    Recording,
    Open,
    Playing,
}

/// Counted since the mount.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub admitted: u64,
    pub refused: u64,
    pub stalls: u64,
}

pub struct Sessions<C: Clip> {
    pub(super) policy: SessionPolicy,
    all: BTreeMap<StreamId, Arc<Session<C>>>,
    /// The handles that wait for room. They are served in the order in which they came.
    pub(super) waiting: BTreeSet<HandleId>,
    pub(super) bookings: Bookings,
    pub(super) totals: Totals,
    last_handle: u64,
}

impl<C: Clip> Sessions<C> {
    pub fn new(policy: SessionPolicy) -> Self {
        Self {
            policy,
            all: BTreeMap::new(),
            waiting: BTreeSet::new(),
            bookings: Bookings::default(),
            totals: Totals::default(),
            last_handle: 0,
        }
    }

    pub fn new_handle(&mut self) -> HandleId {
        self.last_handle += 1;
        HandleId(self.last_handle)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Session<C>>> {
        self.all.values()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The session that a handle has been moved to.
    pub fn of_handle(&self, handle: HandleId) -> Option<Arc<Session<C>>> {
        self.iter().find(|session| session.is_held_by(handle)).cloned()
    }

    pub fn note_stall(&mut self, session: &Session<C>) {
        self.totals.stalls += 1;
        session.usage.lock().stalls += 1;
    }

    /// Whether a handle of this client on the clip is about to close. A new open can overtake that, and should
    /// wait to get its session.
    pub fn is_closing(&self, clip: u64, rate: Rate, client: Client, arrived: Seconds, now: Seconds) -> bool {
        self.playing(clip, rate).any(|session| {
            let usage = session.usage();
            usage.client == client && usage.closed.is_none() && usage.was_leaving(arrived, now)
        })
    }

    /// Finds a session that lingers for this client, or for a process of its user that `has_ended`, and gives it
    /// to `handle`. Failing that, the handle may be a guest of the client's open one.
    pub fn handle_open(
        &mut self,
        clip: u64,
        rate: Rate,
        holder: Holder,
        has_ended: impl Fn(Client) -> bool,
        now: Seconds,
    ) -> Reopened<C> {
        let mut own = Vec::new();
        let mut lingering = Vec::new();
        for session in self.playing(clip, rate) {
            let usage = session.usage();
            let is_own = usage.client == holder.client;
            if is_own {
                own.push(session);
            }
            if let Some(closed) = usage.closed
                && (is_own || usage.client.uid == holder.client.uid && has_ended(usage.client))
            {
                lingering.push((is_own, closed.at, session));
            }
        }
        let best = lingering.into_iter().max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        if let Some((.., session)) = best {
            session.usage.lock().hand_to(holder, now);
            return Reopened::Session(session.clone());
        }
        // A process with two sessions on one clip is a server, and each of its handles is a viewer.
        match own[..] {
            [host] if host.guest_count() < MOST_GUESTS => {
                Reopened::Guest(Guest { host: host.clone(), _counted: host.guests.clone() })
            }
            _ => Reopened::Nothing,
        }
    }

    /// A guest reads. It gets its host's session if the host has closed, or has never read.
    pub fn take_over(&mut self, guest: &Guest<C>, holder: Holder, now: Seconds) -> Option<Arc<Session<C>>> {
        let mut usage = guest.host.usage.lock();
        let is_unused = usage.first_use.is_none() || usage.closed.is_some();
        if !is_unused || !self.all.contains_key(&guest.host.stream) {
            return None;
        }
        usage.hand_to(holder, now);
        Some(guest.host.clone())
    }

    /// The handle has closed. Its session lingers for as long as the client may need to come back.
    pub fn handle_close(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        session: &Session<C>,
        handle: HandleId,
        now: Seconds,
    ) {
        let usage = session.usage();
        if usage.holder != Some(handle) {
            return;
        }
        let (Some(clip), Some(rate), true) = (&session.clip, session.rate, session.is_reserved()) else {
            return self.end(scheduler, session.stream, now);
        };
        let has_played_out = usage.position >= clip.len() && usage.bytes >= clip.len() / 2;
        let is_clients_other =
            |other: &Arc<Session<C>>| other.stream != session.stream && other.usage().client == usage.client;
        let was_a_probe = !usage.has_played() && self.playing(clip.id(), rate).any(is_clients_other);
        if (has_played_out || was_a_probe || usage.first_use.is_none()) && session.guest_count() == 0 {
            return self.end(scheduler, session.stream, now);
        }
        // The client is due back when it has played what it read.
        let due = usage.taken_at + (usage.bytes - usage.bytes_when_taken) as f64 / rate.bytes_per_second();
        let kept_for = ((due - now).max(0.0) + REOPEN_GRACE).min(self.policy.linger.as_secs_f64());
        let mut usage = session.usage.lock();
        usage.holder = None;
        usage.closed = Some(Closed { at: now, kept_until: now + kept_for });
    }

    /// Ends a session, with its reservation and its buffer.
    pub fn end(&mut self, scheduler: &mut Scheduler<C::Track>, stream: StreamId, now: Seconds) {
        let Some(session) = self.all.remove(&stream) else { return };
        let mut usage = session.usage.lock();
        usage.holder = None;
        usage.closed = None;
        drop(usage);
        scheduler.close(stream);
        self.bookings.hold(scheduler, Some(stream), now);
    }

    pub fn end_all(&mut self, scheduler: &mut Scheduler<C::Track>, now: Seconds) {
        while let Some(&stream) = self.all.keys().next() {
            self.end(scheduler, stream, now);
        }
    }

    /// Call once a tick. Ends the sessions whose time is up, and returns those that had to make way for a booking.
    pub fn handle_tick(&mut self, scheduler: &mut Scheduler<C::Track>, now: Seconds) -> Vec<StreamId> {
        let overstayed = self.review_bookings(scheduler, now);
        let has_expired = |session: &&Arc<Session<C>>| {
            let usage = session.usage();
            match usage.closed {
                Some(closed) => now > closed.kept_until + REOPEN_GRACE && session.guest_count() == 0,
                None => !session.is_reserved() && now - usage.last_use > PREFETCH_IDLE,
            }
        };
        let expired = Vec::from_iter(self.iter().filter(has_expired).map(|session| session.stream));
        for stream in expired {
            self.end(scheduler, stream, now);
        }
        overstayed
    }

    /// The sessions whose clips have moved on the disks since the last call, and must be priced again.
    pub fn poll_moved(&mut self) -> Vec<Arc<Session<C>>> {
        let mut moved = Vec::new();
        for session in self.iter().filter(|session| session.purpose == Purpose::Play) {
            let version = session.clip.as_ref().map_or(0, Clip::layout_version);
            let priced = std::mem::replace(&mut session.usage.lock().priced_layout, version);
            if priced != version {
                moved.push(session.clone());
            }
        }
        moved
    }

    /// Confirms a booking, or refuses it. One that `was_confirmed` in an earlier mount is kept in any case.
    pub fn book(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        request: BookingRequest,
        now: Seconds,
    ) -> Result<(), Refusal> {
        let time = Bookings::held_time(request.time, now);
        let outcome = self.bookings.check_booking(scheduler, &request.demand, &time, &self.stays());
        if outcome.is_ok() || request.was_confirmed {
            self.bookings.insert(request.id, request.clip, time, request.demand);
            self.bookings.hold(scheduler, None, now);
        }
        outcome
    }

    pub fn cancel_booking(&mut self, scheduler: &mut Scheduler<C::Track>, id: u64) {
        self.bookings.remove(scheduler, id);
    }

    pub fn booking_state(&self, id: u64) -> BookingState {
        self.bookings.state(id)
    }

    pub fn activity(&self, scheduler: &Scheduler<C::Track>, session: &Session<C>, now: Seconds) -> Activity {
        let usage = session.usage();
        let is_guaranteed = scheduler.is_guaranteed(session.stream);
        let is_early = scheduler.starts_at(session.stream).is_some_and(|start| start > now);
        match session.purpose {
            Purpose::Prefetch => Activity::BestEffort,
            _ if usage.closed.is_some() => Activity::Lingering,
            Purpose::Phase if is_early => Activity::Waiting,
            Purpose::Phase if !is_guaranteed => Activity::Paused,
            _ if !is_guaranteed => Activity::Demoted,
            _ if usage.gives_way(&self.policy, now) => Activity::Idle,
            Purpose::Record => Activity::Recording,
            _ if !usage.has_played() => Activity::Open,
            _ if now - usage.last_use > self.policy.idle.as_secs_f64() => Activity::Paused,
            Purpose::Play | Purpose::Phase => Activity::Playing,
        }
    }

    fn review_bookings(&mut self, scheduler: &mut Scheduler<C::Track>, now: Seconds) -> Vec<StreamId> {
        self.bookings.expire(scheduler, now);
        self.bookings.hold(scheduler, None, now);
        let mut ended = Vec::new();
        while self.bookings.lack_room(now) {
            let overstaying = self
                .with_own_time()
                .filter(|session| session.expected_until <= now && !self.bookings.uses(session.stream));
            let Some(longest) = overstaying.min_by(|a, b| a.expected_until.total_cmp(&b.expected_until))
            else {
                break;
            };
            let stream = longest.stream;
            self.end(scheduler, stream, now);
            ended.push(stream);
        }
        ended
    }

    pub(super) fn insert(&mut self, session: Session<C>) -> Arc<Session<C>> {
        let session = Arc::new(session);
        let earlier = self.all.insert(session.stream, session.clone());
        assert!(earlier.is_none(), "a stream has one session");
        session
    }

    pub(super) fn get(&self, stream: StreamId) -> Option<&Arc<Session<C>>> {
        self.all.get(&stream)
    }

    pub(super) fn stays(&self) -> Vec<Stay> {
        self.iter().map(|session| Stay { stream: session.stream, until: session.expected_until }).collect()
    }

    /// The reserved sessions that play a clip at this rate.
    pub(super) fn playing(&self, clip: u64, rate: Rate) -> impl Iterator<Item = &Arc<Session<C>>> {
        self.iter().filter(move |session| {
            session.file() == clip
                && session.rate == Some(rate)
                && matches!(session.purpose, Purpose::Play | Purpose::Phase)
        })
    }

    /// The sessions whose end can free disk time.
    fn with_own_time(&self) -> impl Iterator<Item = &Arc<Session<C>>> {
        self.iter().filter(|session| matches!(session.purpose, Purpose::Play | Purpose::Record))
    }

    /// Those of them whose usage passes `filter`, in the order in which they should give way: closed ones, then
    /// those that never played, and within each kind the least recently used.
    pub(super) fn yielding(&self, filter: impl Fn(&Usage) -> bool) -> Vec<StreamId> {
        let mut ranked = Vec::new();
        for session in self.with_own_time() {
            let usage = session.usage();
            if filter(&usage) {
                let last_use_ms = (usage.last_use * 1e3) as u64;
                ranked.push((usage.closed.is_none(), usage.has_played(), last_use_ms, session.stream));
            }
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(.., stream)| stream).collect()
    }
}

pub struct BookingRequest {
    pub id: u64,
    pub clip: u64,
    pub time: Range<Seconds>,
    pub demand: Demand,
    pub was_confirmed: bool,
}
