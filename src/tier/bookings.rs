//! Reservations in advance. A booked clip is staged from the moment of its confirmation, and stays on disk.

use super::recall::{RecallHold, Recalls};
use crate::array::Lifecycle;
use crate::caller::{Caller, POLL};
use crate::catalog::{Booking, Ino, Record};
use crate::file::{Files, Handle};
use crate::maintenance::{PeriodError, Prober};
use crate::meta::Meta;
use crate::report::Reservation;
use crate::schedule::BookingState;
use crate::stream::Streams;
use crate::sync::{Mutex, rank};
use crate::units::{Rate, show_moment};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

const MOST_BOOKINGS: usize = 1000;
const FURTHEST: Duration = Duration::from_secs(366 * 86_400);

/// Keeps the bookings in the catalog, in force, and staged.
pub struct Bookings {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    pub(super) files: Arc<Files>,
    pub(super) prober: Arc<Prober>,
    pub(super) recalls: Arc<Recalls>,
    /// The recall of each booking. It is locked while a booking is made.
    pub(super) staging: Mutex<BTreeMap<u64, Option<RecallHold>>, rank::BookedRecalls>,
}

impl Bookings {
    /// With no `length`, the place is held for the clip's playing time.
    pub fn reserve(&self, ino: Ino, at: SystemTime, length: Option<Duration>) -> Result<Reservation> {
        self.lifecycle.require_writable()?;
        let handle = Handle::hold(&self.files, ino)?;
        let caller = Caller::internal();
        let now = SystemTime::now();
        ensure!(at + Duration::from_secs(5) >= now, "{} is in the past", show_moment(at));
        self.files.flush(ino, &caller)?;
        let rate = self
            .prober
            .playing_rate(ino, &caller)?
            .filter(|_| handle.len() > 0)
            .ok_or(PeriodError::NoRate)?;
        let probed = self.meta.view().get(ino)?.clip().map(|clip| clip.duration);
        let length = length
            .or(probed)
            .or(Duration::try_from_secs_f64(handle.len() as f64 / rate.bytes_per_second()).ok());
        let until = length
            .and_then(|length| at.checked_add(length))
            .filter(|until| *until <= now + FURTHEST)
            .context("a booking must end within a year")?;
        let mut staging = self.staging.lock();
        let (count, last) = {
            let catalog = self.meta.view();
            (catalog.holdings().bookings.len(), catalog.holdings().bookings.keys().next_back().copied())
        };
        ensure!(
            count < MOST_BOOKINGS,
            "the volume has {MOST_BOOKINGS} bookings, which is the limit; cancel some"
        );
        let id = last.max(staging.keys().next_back().copied()).map_or(1, |last| last.saturating_add(1));
        let booking = Booking { ino, rate, from: at.into(), until: until.into() };
        handle.expect_staging();
        self.streams
            .book(id, handle.source(), rate, at..until, false)
            .map_err(|refusal| anyhow!("the volume is booked out at {}: {refusal}", show_moment(at)))?;
        let confirmed = self.stage_by(ino, rate, at).and_then(|hold| {
            self.meta.transact(&caller)?.record(Record::Booking { id, booking: Some(booking.clone()) });
            Ok(hold)
        });
        staging.insert(id, confirmed.inspect_err(|_| self.streams.cancel_booking(id))?);
        drop(staging);
        self.meta.sync(&caller)?;
        Ok(self.describe_booking(id, &booking))
    }

    /// A recall of all that is absent, which is one under way if that will do.
    fn stage_for_booking(&self, ino: Ino, rate: Rate) -> crate::file::Result<Option<RecallHold>> {
        self.recalls.join_or_start(&Handle::hold(&self.files, ino)?, 0, Some(rate), &Caller::internal())
    }

    fn stage_by(&self, ino: Ino, rate: Rate, at: SystemTime) -> Result<Option<RecallHold>> {
        /// A site says within this long whether it admits the transfer.
        const LIMIT: Duration = Duration::from_secs(2);
        let hold = self.stage_for_booking(ino, rate).context("it cannot be staged")?;
        let began = Instant::now();
        while let Some(recall) = hold.as_ref().filter(|recall| !recall.has_ended()) {
            let Some(start) = recall
                .promise()
                .map(|start| SystemTime::now() + start.saturating_duration_since(Instant::now()))
            else {
                ensure!(
                    began.elapsed() < LIMIT,
                    "its library cannot promise a start now; try again, or run `reelfs recall` first"
                );
                std::thread::sleep(POLL / 10);
                continue;
            };
            ensure!(
                start <= at.max(SystemTime::now() + POLL),
                "its library cannot have it ready before {}; book it for then",
                show_moment(start + Duration::from_secs(1))
            );
            break;
        }
        hold.as_ref()
            .and_then(|recall| recall.failure())
            .map_or(Ok(hold), |error| Err(error).context("it cannot be staged"))
    }

    pub fn cancel_reservation(&self, id: u64) -> Result<()> {
        self.lifecycle.require_writable()?;
        let mut catalog = self.meta.edit();
        ensure!(
            catalog.holdings().bookings.contains_key(&id),
            "there is no booking {id}; `reelfs reserve --list` shows them"
        );
        catalog.record(Record::Booking { id, booking: None });
        drop(catalog);
        self.streams.cancel_booking(id);
        // The entry stays, so that the number is not given out again.
        self.staging.lock().insert(id, None);
        Ok(self.meta.sync(&Caller::internal())?)
    }

    fn describe_booking(&self, id: u64, Booking { ino, rate, from, until }: &Booking) -> Reservation {
        let unix_time =
            |time: SystemTime| time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let is_cold = self.files.tier(&self.meta.view(), *ino) == "cold";
        let state = match self.streams.booking_state(id) {
            BookingState::Taken(_) => "playing",
            _ if is_cold => "staging",
            BookingState::Held(_) => "held",
            BookingState::Pending => "confirmed",
        };
        Reservation {
            id,
            path: self.meta.path(*ino),
            rate: *rate,
            from_unix_time: unix_time((*from).into()),
            until_unix_time: unix_time((*until).into()),
            state: state.into(),
        }
    }

    pub fn reservations(&self) -> Vec<Reservation> {
        let bookings = self.meta.view().holdings().bookings.clone();
        bookings.iter().map(|(id, booking)| self.describe_booking(*id, booking)).collect()
    }

    /// Puts the stored bookings in force, before anyone can come without one.
    pub fn resume(&self) {
        let bookings = self.meta.view().holdings().bookings.clone();
        for (id, Booking { ino, rate, from, until }) in
            bookings.into_iter().filter(|(_, booking)| booking.rate.bits_per_second() > 0)
        {
            let Ok(handle) = Handle::hold(&self.files, ino) else { continue };
            handle.expect_staging();
            if let Err(refusal) =
                self.streams.book(id, handle.source(), rate, from.into()..until.into(), true)
            {
                tracing::warn!("booking {id} of {} may not get its place: {refusal}", self.meta.path(ino));
            }
        }
    }

    /// Drops the bookings that are over or have lost their clip, and sees to it that the others are staged.
    pub fn tend_bookings(&self) {
        /// After a recall has failed.
        const RETRY: Duration = Duration::from_secs(60);
        let bookings = self.meta.view().holdings().bookings.clone();
        for (id, Booking { ino, rate, until, .. }) in bookings {
            if SystemTime::from(until) <= SystemTime::now()
                || !self.files.stat(ino).is_ok_and(|stat| stat.links > 0)
            {
                let _ = self.cancel_reservation(id);
                continue;
            }
            let mut staging = self.staging.lock();
            let is_seen_to = |hold: &RecallHold| {
                !hold.has_ended() || hold.state.lock().failure.is_some_and(|(_, at)| at.elapsed() < RETRY)
            };
            if self.files.tier(&self.meta.view(), ino) == "cold"
                && !staging.get(&id).and_then(Option::as_ref).is_some_and(is_seen_to)
                && rate.bits_per_second() > 0
            {
                staging.insert(id, self.stage_for_booking(ino, rate).unwrap_or_default());
            }
        }
        let staging = &mut *self.staging.lock();
        let last = staging.keys().next_back().copied();
        staging.retain(|id, hold| hold.is_some() || Some(*id) == last);
    }
}
