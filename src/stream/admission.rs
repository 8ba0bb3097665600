//! How a handle gets a seat: from what is free, from seats that give way, by waiting, or not at all.

use super::Engine;
use super::cache::Source;
use super::seats::{Purpose, Seat, Seats, Usage, WhenFull};
use super::track::{ClipTrack, Stripe, footprint};
use super::wait::{Caller, Halt, Viewer};
use crate::catalog::Ino;
use crate::report::{self, Resource};
use crate::schedule::{Demand, Refusal, StreamId};
use crate::units::{MIB, Rate};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

const MOST_REFUSALS: usize = 32;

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

pub enum Wish<'a> {
    Play(&'a Arc<Source>),
    Record(&'a Stripe),
}

impl Engine {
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
}
