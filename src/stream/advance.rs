//! Reservations in advance.
//!
//! Someone who walks in is expected to stay for the clip's playing time and one pause, and is admitted only
//! if that leaves room for every booking that begins meanwhile. So when a booking's time comes, only those who
//! have stayed longer can be in its way, and they give it up.

use super::Engine;
use super::cache::Source;
use super::seats::Seats;
use super::track::footprint;
use crate::catalog::Ino;
use crate::schedule::{Demand, Refusal, Seconds, StreamId};
use crate::units::Rate;
use std::ops::Range;
use std::time::SystemTime;

/// A place is held from this long before its time, for clocks that differ and players that start early.
const EARLY: Seconds = 30.0;

pub struct Booked {
    ino: Ino,
    time: Range<Seconds>,
    demand: Demand,
    /// What keeps its place in the ledger: a stand-in, or the stream of a viewer who has come.
    stream: Option<StreamId>,
    is_taken: bool,
}

impl Engine {
    fn time_of(&self, time: SystemTime) -> Seconds {
        self.now()
            + time
                .duration_since(SystemTime::now())
                .map_or_else(|past| -past.duration().as_secs_f64(), |ahead| ahead.as_secs_f64())
    }

    /// Whether `demand` fits at each of these `times`, beside all who are expected then.
    fn fits_at(
        &self,
        seats: &Seats,
        demand: &Demand,
        times: impl Iterator<Item = Seconds>,
    ) -> Result<(), Refusal> {
        for time in times {
            let has_booked =
                |stream: &StreamId| seats.bookings.values().any(|booked| booked.stream == Some(*stream));
            let gone = seats
                .all
                .values()
                .filter(|seat| seat.expected_until <= time || has_booked(&seat.stream))
                .map(|seat| seat.stream);
            let leaving =
                Vec::from_iter(gone.chain(seats.bookings.values().filter_map(|booked| booked.stream)));
            let coming = Vec::from_iter(
                seats
                    .bookings
                    .values()
                    .filter(|booked| booked.time.contains(&time))
                    .map(|booked| &booked.demand),
            );
            self.schedule(|scheduler, _| scheduler.would_admit_beside(demand, &leaving, &coming))?;
        }
        Ok(())
    }

    /// Whether someone who walks in now, and stays `until` then, leaves the bookings their room.
    pub(super) fn respects_bookings(
        &self,
        seats: &Seats,
        demand: &Demand,
        until: Seconds,
    ) -> Result<(), Refusal> {
        let (now, pending) = (self.now(), || {
            seats.bookings.values().filter(|booked| booked.stream.is_none() && booked.time.start < until)
        });
        let all = Vec::from_iter(pending().map(|booked| &booked.demand));
        if all.is_empty()
            || self.schedule(|scheduler, _| scheduler.would_admit_beside(demand, &[], &all)).is_ok()
        {
            return Ok(());
        }
        self.fits_at(seats, demand, pending().map(|booked| booked.time.start.max(now)))
    }

    /// Confirms a booking, or refuses it. One that `was_confirmed` before is kept in any case.
    pub fn book(
        &self,
        id: u64,
        source: &Source,
        rate: Rate,
        time: Range<SystemTime>,
        was_confirmed: bool,
    ) -> Result<(), Refusal> {
        let (footprint, now) = (footprint(source), self.now());
        let (demand, time) = (
            self.schedule(|scheduler, _| scheduler.price(&footprint, rate)),
            (self.time_of(time.start) - EARLY).max(now)..self.time_of(time.end),
        );
        let mut seats = self.seats.lock();
        let starts =
            seats.bookings.values().map(|booked| booked.time.start).filter(|start| time.contains(start));
        let outcome = self.fits_at(&seats, &demand, starts.chain([time.start]));
        if outcome.is_ok() || was_confirmed {
            seats
                .bookings
                .insert(id, Booked { ino: source.ino, time, demand, stream: None, is_taken: false });
            self.review_bookings(&mut seats);
        }
        outcome
    }

    pub fn cancel_booking(&self, id: u64) {
        let booked = self.seats.lock().bookings.remove(&id);
        booked.inspect(|booked| self.release_stand_in(booked));
    }

    /// Whether the booking's place is held now, and whether by its viewer.
    pub fn booking_state(&self, id: u64) -> (bool, bool) {
        self.seats
            .lock()
            .bookings
            .get(&id)
            .map_or((false, false), |booked| (booked.stream.is_some(), booked.is_taken))
    }

    fn release_stand_in(&self, booked: &Booked) {
        booked
            .stream
            .filter(|_| !booked.is_taken)
            .inspect(|stream| self.schedule(|scheduler, _| scheduler.close(*stream)));
    }

    /// Lets a viewer of the clip have a place that is held for it. `admit` runs while that is free.
    pub(super) fn take_booking(
        &self,
        seats: &mut Seats,
        ino: Ino,
        admit: impl FnOnce() -> Result<StreamId, Refusal>,
    ) -> Option<StreamId> {
        let booked = seats
            .bookings
            .values_mut()
            .find(|booked| booked.ino == ino && booked.stream.is_some() && !booked.is_taken)?;
        self.release_stand_in(booked);
        let stream = admit().ok();
        (booked.stream, booked.is_taken) = (stream, stream.is_some());
        self.hold_places(seats, None);
        stream
    }

    /// Holds the places whose time has come, and those that the stream which has just `ended` had taken.
    pub(super) fn hold_places(&self, seats: &mut Seats, ended: Option<StreamId>) {
        let now = self.now();
        for booked in seats.bookings.values_mut().filter(|booked| {
            booked.time.contains(&now) && (booked.stream.is_none() || booked.stream == ended)
        }) {
            (booked.stream, booked.is_taken) =
                (self.schedule(|scheduler, _| scheduler.hold(booked.demand.clone())).ok(), false);
        }
    }

    pub(super) fn review_bookings(&self, seats: &mut Seats) {
        let now = self.now();
        seats
            .bookings
            .extract_if(.., |_, booked| booked.time.end <= now)
            .for_each(|(_, booked)| self.release_stand_in(&booked));
        self.hold_places(seats, None);
        while seats.bookings.values().any(|booked| booked.stream.is_none() && booked.time.contains(&now)) {
            let has_booked = |stream| seats.bookings.values().any(|booked| booked.stream == Some(stream));
            let overdue = seats.all.values().filter(|seat| {
                seat.is_reserved()
                    && !seat.is_in_phase()
                    && seat.expected_until <= now
                    && !has_booked(seat.stream)
            });
            let Some(stream) =
                overdue.min_by(|a, b| a.expected_until.total_cmp(&b.expected_until)).map(|seat| seat.stream)
            else {
                break;
            };
            log::warn!("stream {} has outlasted its clip, and gives its place to a booking", stream.0);
            self.unseat(seats, stream);
        }
    }
}
