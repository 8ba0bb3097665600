//! Bookings: reservations that are made in advance.
//!
//! Invariant: a viewer with no booking is admitted only if, for as long as it is expected to stay, that leaves
//! room for every booking. So when a booking's time comes, only viewers who have overstayed can be in its way.

use crate::schedule::{Demand, Refusal, Scheduler, Seconds, StreamId, Track};
use std::collections::BTreeMap;
use std::ops::Range;

/// A booking's reservation is held from this long before its time, for clocks that differ and early players.
const EARLY: Seconds = 30.0;

/// A session, and when admission expects it to have ended.
#[derive(Clone, Copy)]
pub struct Stay {
    pub stream: StreamId,
    pub until: Seconds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BookingState {
    /// Nothing is reserved for it yet.
    Pending,
    /// A placeholder keeps its reservation in the ledger.
    Held(StreamId),
    /// Its viewer has come, and plays on this stream.
    Taken(StreamId),
}

impl BookingState {
    fn stream(self) -> Option<StreamId> {
        match self {
            Self::Pending => None,
            Self::Held(stream) | Self::Taken(stream) => Some(stream),
        }
    }
}

struct Booking {
    clip: u64,
    time: Range<Seconds>,
    demand: Demand,
    state: BookingState,
}

impl Booking {
    fn release_placeholder<T: Track>(&self, scheduler: &mut Scheduler<T>) {
        if let BookingState::Held(stream) = self.state {
            scheduler.close(stream);
        }
    }
}

#[derive(Default)]
pub struct Bookings(BTreeMap<u64, Booking>);

impl Bookings {
    /// The time for which a booking of this time holds its reservation.
    pub fn held_time(time: Range<Seconds>, now: Seconds) -> Range<Seconds> {
        (time.start - EARLY).max(now)..time.end
    }

    pub fn insert(&mut self, id: u64, clip: u64, time: Range<Seconds>, demand: Demand) {
        self.0.insert(id, Booking { clip, time, demand, state: BookingState::Pending });
    }

    pub fn remove<T: Track>(&mut self, scheduler: &mut Scheduler<T>, id: u64) {
        if let Some(booking) = self.0.remove(&id) {
            booking.release_placeholder(scheduler);
        }
    }

    pub fn state(&self, id: u64) -> BookingState {
        self.0.get(&id).map_or(BookingState::Pending, |booking| booking.state)
    }

    pub fn uses(&self, stream: StreamId) -> bool {
        self.0.values().any(|booking| booking.state.stream() == Some(stream))
    }

    /// Whether the time of some booking has come, and there has been no room for it.
    pub fn lack_room(&self, now: Seconds) -> bool {
        self.0.values().any(|booking| booking.state == BookingState::Pending && booking.time.contains(&now))
    }

    /// Whether a new booking for `time` would fit.
    pub fn check_booking<T: Track>(
        &self,
        scheduler: &Scheduler<T>,
        demand: &Demand,
        time: &Range<Seconds>,
        stays: &[Stay],
    ) -> Result<(), Refusal> {
        // The load rises only when a booking begins.
        for start in self.0.values().map(|booking| booking.time.start).filter(|start| time.contains(start)) {
            self.check_at(scheduler, demand, start, stays)?;
        }
        self.check_at(scheduler, demand, time.start, stays)
    }

    /// Whether a viewer with no booking, who stays for `time`, leaves the bookings their room.
    pub fn check_viewer<T: Track>(
        &self,
        scheduler: &Scheduler<T>,
        demand: &Demand,
        time: Range<Seconds>,
        stays: impl FnOnce() -> Vec<Stay>,
    ) -> Result<(), Refusal> {
        let is_coming =
            |booking: &&Booking| booking.state == BookingState::Pending && booking.time.start < time.end;
        let coming = Vec::from_iter(self.0.values().filter(is_coming));
        let demands = Vec::from_iter(coming.iter().map(|booking| &booking.demand));
        if coming.is_empty() || scheduler.would_admit_beside(demand, &[], &demands).is_ok() {
            return Ok(());
        }
        let stays = stays();
        for booking in coming {
            self.check_at(scheduler, demand, booking.time.start.max(time.start), &stays)?;
        }
        Ok(())
    }

    /// Whether `demand` fits beside all who are expected at `time`.
    fn check_at<T: Track>(
        &self,
        scheduler: &Scheduler<T>,
        demand: &Demand,
        time: Seconds,
        stays: &[Stay],
    ) -> Result<(), Refusal> {
        let mut leaving =
            Vec::from_iter(stays.iter().filter(|stay| stay.until <= time).map(|stay| stay.stream));
        // The bookings' streams are counted below, by their times.
        leaving.extend(self.0.values().filter_map(|booking| booking.state.stream()));
        let booked = self.0.values().filter(|booking| booking.time.contains(&time));
        let coming = Vec::from_iter(booked.map(|booking| &booking.demand));
        scheduler.would_admit_beside(demand, &leaving, &coming)
    }

    /// Gives a viewer of `clip` a reservation that is held for it. `open` runs while that is free.
    pub fn take<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        clip: u64,
        open: impl FnOnce(&mut Scheduler<T>) -> Result<StreamId, Refusal>,
        now: Seconds,
    ) -> Option<StreamId> {
        let is_held =
            |booking: &&mut Booking| booking.clip == clip && matches!(booking.state, BookingState::Held(_));
        let booking = self.0.values_mut().find(is_held)?;
        booking.release_placeholder(scheduler);
        let stream = open(scheduler).ok();
        booking.state = stream.map_or(BookingState::Pending, BookingState::Taken);
        self.hold(scheduler, None, now);
        stream
    }

    /// Reserves for the bookings whose time has come, and again for one whose viewer's stream has just `ended`.
    pub fn hold<T: Track>(&mut self, scheduler: &mut Scheduler<T>, ended: Option<StreamId>, now: Seconds) {
        for booking in self.0.values_mut() {
            let is_vacant = booking.state.stream().is_none_or(|stream| Some(stream) == ended);
            if is_vacant && booking.time.contains(&now) {
                booking.state =
                    scheduler.hold(booking.demand.clone()).map_or(BookingState::Pending, BookingState::Held);
            }
        }
    }

    /// Drops the bookings that are over.
    pub fn expire<T: Track>(&mut self, scheduler: &mut Scheduler<T>, now: Seconds) {
        for (_, booking) in self.0.extract_if(.., |_, booking| booking.time.end <= now) {
            booking.release_placeholder(scheduler);
        }
    }
}
