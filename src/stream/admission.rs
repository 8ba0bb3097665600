//! How a handle gets a seat: from what is free, from seats that give way, by waiting, or not at all.

use super::Engine;
use super::cache::Source;
use super::seats::{Purpose, Seat, Seats, Usage, WhenFull};
use super::track::{ClipTrack, Stripe, footprint};
use super::wait::{Caller, Halt, Viewer};
use crate::catalog::Ino;
use crate::report::{self, Resource};
use crate::schedule::{Demand, Feed, LONGEST_PATCH, PROMPT, Refusal, Seconds, StreamId};
use crate::units::{MIB, Rate};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

const MOST_REFUSALS: usize = 32;
/// A clip's reserved rate is that of its busiest stretch, so it plays for up to this many times as long as that implies.
const SLOWEST: f64 = 2.0;
const LONGEST_RECORDING: Seconds = 12.0 * 3600.0;

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the volume is full: {0}")]
    Full(Refusal),
    #[error(transparent)]
    Halted(#[from] Halt),
}

/// A handle that wants a seat.
pub struct Applicant<'a> {
    pub handle: u64,
    pub viewer: Viewer,
    pub ino: Ino,
    pub rate: Rate,
    pub wish: Wish<'a>,
}

/// How a reader comes to ask.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    New,
    /// It was admitted, and has left the stream that it shared, or been left by it.
    Displaced,
    /// It is still in a convoy, which would be shorter without it.
    Straggler,
}

#[derive(Clone, Copy)]
pub enum Wish<'a> {
    Play { source: &'a Arc<Source>, from: u64, claim: Claim },
    Record(&'a Stripe),
}

impl Engine {
    /// Whether a reader would be admitted now.
    pub fn would_admit(&self, source: &Source, rate: Rate) -> Result<(), Refusal> {
        let (footprint, seats) = (footprint(source), self.seats.lock());
        if self.is_on_air(source) || self.best_convoy(&seats, source.ino, rate, 0).is_some() {
            return Ok(());
        }
        let yielding = self.select(&seats, |usage| {
            usage.gives_way(&self.settings.manners, self.now()) || usage.closed.is_some()
        });
        self.schedule(|scheduler, _| scheduler.would_admit(&scheduler.price(&footprint, rate), &yielding))
    }

    pub(super) fn price(&self, applicant: &Applicant) -> Demand {
        let (rate, wish) = (applicant.rate, applicant.wish);
        let footprint = match wish {
            Wish::Play { source, .. } => footprint(source),
            Wish::Record(stripe) => stripe.footprint(),
        };
        self.schedule(|scheduler, _| match wish {
            Wish::Play { .. } => scheduler.price(&footprint, rate),
            Wish::Record(stripe) => {
                scheduler.price_recording(&footprint, rate, stripe.shape.element * stripe.disks.len() as u64)
            }
        })
    }

    /// Nobody knows how long a recording takes, or a clip that is still growing.
    fn expected_until(&self, applicant: &Applicant) -> Seconds {
        match applicant.wish {
            Wish::Play { source, from, .. }
                if { source.growth.lock().is_none() } || source.map.read().absent() > 0 =>
            {
                self.now()
                    + source.len().saturating_sub(from) as f64 / applicant.rate.bytes_per_second() * SLOWEST
                    + self.settings.manners.pause.as_secs_f64()
            }
            _ => self.now() + LONGEST_RECORDING,
        }
    }

    /// The reserved seats whose usage passes `filter`, the least recently used first.
    fn select(&self, seats: &Seats, filter: impl Fn(&Usage) -> bool) -> Vec<StreamId> {
        let chosen =
            seats.all.values().filter(|seat| seat.is_reserved() && !seat.is_in_phase()).filter_map(|seat| {
                let usage = seat.usage.lock();
                filter(&usage).then(|| {
                    (
                        (usage.closed.is_none(), usage.has_streamed(), (usage.last_use * 1e3) as u64),
                        seat.stream,
                    )
                })
            });
        BTreeSet::from_iter(chosen).into_iter().map(|(_, stream)| stream).collect()
    }

    /// Unseats as few of those who give way as makes room for `demand`, or nobody.
    fn make_room(&self, seats: &mut Seats, demand: &Demand) {
        let fits = |leaving: &[StreamId]| {
            self.schedule(|scheduler, _| scheduler.would_admit(demand, leaving)).is_ok()
        };
        if fits(&[]) {
            return;
        }
        let yielding = self.select(seats, |usage| usage.gives_way(&self.settings.manners, self.now()));
        if fits(&yielding) {
            yielding.into_iter().take_while(|_| !fits(&[])).for_each(|stream| self.unseat(seats, stream));
        }
    }

    /// The convoy of the clip that a reader who starts at `from` can join soonest, and the wait.
    fn best_convoy(&self, seats: &Seats, ino: Ino, rate: Rate, from: u64) -> Option<(StreamId, Seconds)> {
        let others = Vec::from_iter(seats.playing(ino, rate).map(|seat| seat.stream));
        self.schedule(|scheduler, now| scheduler.best_convoy(&others, from, now))
            .filter(|(_, wait)| *wait <= LONGEST_PATCH)
    }

    /// Finds a reader what feeds it: whatever costs no disk time and starts it promptly, else a stream
    /// of its own, else whatever it has to wait for.
    fn feed(&self, seats: &mut Seats, applicant: &Applicant, demand: &Demand) -> Result<StreamId, Refusal> {
        let Wish::Play { source, from, claim } = applicant.wish else {
            self.make_room(seats, demand);
            self.respects_bookings(seats, demand, self.expected_until(applicant))?;
            return self.schedule(|scheduler, now| scheduler.open_recording(demand.clone(), now));
        };
        let track =
            |as_stored| ClipTrack { window: source.window(0..0), health: self.health.clone(), as_stored };
        let (clip, is_on_air) = (source.ino.0, self.is_on_air(source) && claim != Claim::Straggler);
        let open =
            |overdraws| self.schedule(|scheduler, _| scheduler.open(track(false), demand.clone(), overdraws));
        if let Some(stream) = self.take_booking(seats, source.ino, || open(true)) {
            return Ok(stream);
        }
        let board = || self.schedule(|scheduler, now| scheduler.board(clip, from, || track(true), now));
        let prefers_phase = is_on_air
            && self.schedule(|scheduler, now| {
                let is_prompt =
                    scheduler.next_start(clip, from, now).is_some_and(|start| start <= now + PROMPT);
                is_prompt || claim == Claim::New && scheduler.fullness() >= self.settings.manners.ample
            });
        if let Some(stream) = prefers_phase.then(board).flatten() {
            return Ok(stream);
        }
        let join = |seats: &Seats, patience| {
            let (convoy, _) = self
                .best_convoy(seats, source.ino, applicant.rate, from)
                .filter(|(_, wait)| *wait <= patience)?;
            self.schedule(|scheduler, now| scheduler.join(convoy, from, now))
        };
        // A straggler would only find its way back into the convoy that it is leaving.
        if let Some(stream) = (claim != Claim::Straggler).then(|| join(seats, PROMPT)).flatten() {
            return Ok(stream);
        }
        self.make_room(seats, demand);
        let overdraws = claim == Claim::Displaced && !is_on_air;
        let private = self
            .respects_bookings(seats, demand, self.expected_until(applicant))
            .and_then(|()| open(overdraws));
        private.or_else(|refusal| match claim {
            Claim::Straggler => Err(refusal),
            _ => is_on_air.then(board).flatten().or_else(|| join(seats, LONGEST_PATCH)).ok_or(refusal),
        })
    }

    pub(super) fn admit(
        &self,
        seats: &mut Seats,
        applicant: &Applicant,
        demand: &Demand,
    ) -> Result<Arc<Seat>, Refusal> {
        let stream = self.feed(seats, applicant, demand)?;
        let (window, feed, step) = self.schedule(|scheduler, _| {
            (
                scheduler.track_of(stream).map(|track| track.window.clone()),
                scheduler.feed(stream),
                scheduler.step_of(stream),
            )
        });
        let moves = window.as_ref().map_or(0, |window| window.source.moves());
        let purpose =
            window.map_or(Purpose::Record, if feed == Feed::Phase { Purpose::Phase } else { Purpose::Play });
        seats.admitted += u64::from(!matches!(
            applicant.wish,
            Wish::Play { claim: Claim::Displaced | Claim::Straggler, .. }
        ));
        let usage = Usage::new(applicant.handle, applicant.viewer, demand.memory(), moves, self.now()).into();
        Ok(seats.add(Seat {
            stream,
            ino: applicant.ino.0.into(),
            rate: Some(applicant.rate),
            purpose,
            usage,
            expected_until: self.expected_until(applicant),
            step,
        }))
    }

    /// Those who were admitted before, and viewers of a periodic clip, do not queue behind those who wait.
    fn is_first(&self, seats: &Seats, applicant: &Applicant) -> bool {
        seats.waiting.first().is_none_or(|first| *first >= applicant.handle)
            || matches!(applicant.wish, Wish::Play { source, claim, .. } if claim != Claim::New || self.is_on_air(source))
    }

    pub(super) fn try_seat(&self, applicant: &Applicant) -> Option<Arc<Seat>> {
        let demand = self.price(applicant);
        let mut seats = self.seats.lock();
        self.is_first(&seats, applicant).then(|| self.admit(&mut seats, applicant, &demand).ok())?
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
            let is_first = self.is_first(&seats, applicant);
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
            // With nobody about to leave, only a booking can be in the way.
            let hopeless = hopeless.or(refusal.filter(|_| leaving.is_empty() && !waits));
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
            Refusal::DiskTime { .. } | Refusal::UserLimit { .. } | Refusal::AllUsersLimit { .. } => {
                Resource::DiskTime
            }
            Refusal::Link { .. } => Resource::Link,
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
        let track = ClipTrack { window: window.clone(), health: self.health.clone(), as_stored: false };
        let mut seats = self.seats.lock();
        let stream = self.schedule(|scheduler, _| scheduler.open_on_slack(track, ahead));
        let usage = Usage::new(handle, viewer, 0, 0, self.now()).into();
        Some(seats.add(Seat {
            stream,
            ino: source.ino.0.into(),
            rate,
            purpose: Purpose::Prefetch(window, lease),
            expected_until: 0.0,
            step: MIB,
            usage,
        }))
    }
}
