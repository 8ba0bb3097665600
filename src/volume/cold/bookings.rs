//! Reservations in advance. A booked clip is staged from the moment of its confirmation, and stays on disk.

use super::recall::Claim;
use crate::catalog::{Booking, Ino, Record};
use crate::report::Reservation;
use crate::stream::{Caller, POLL};
use crate::units::{Rate, show_moment};
use crate::volume::{Error, Volume};
use anyhow::{Context, Result, anyhow, ensure};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

const MOST_BOOKINGS: usize = 1000;
const FURTHEST: Duration = Duration::from_secs(366 * 86_400);

impl Volume {
    /// With no `length`, the place is held for the clip's playing time.
    pub fn reserve(
        self: &Arc<Self>,
        ino: Ino,
        at: SystemTime,
        length: Option<Duration>,
    ) -> Result<Reservation> {
        self.require_writable()?;
        let (handle, caller, now) = (self.attach_handle(ino)?, Caller::internal(), SystemTime::now());
        ensure!(at + Duration::from_secs(5) >= now, "{} is in the past", show_moment(at));
        self.store(&handle.file, &caller)?;
        let rate = self.playing_rate(ino, &caller)?.filter(|_| handle.len() > 0).ok_or(Error::NoRate)?;
        let probed = self.catalog.read().get(ino)?.clip().map(|clip| clip.duration);
        let length = length
            .or(probed)
            .or(Duration::try_from_secs_f64(handle.len() as f64 / rate.bytes_per_second()).ok());
        let until = length
            .and_then(|length| at.checked_add(length))
            .filter(|until| *until <= now + FURTHEST)
            .context("a booking must end within a year")?;
        let mut staging = self.cold.staging.lock();
        let (count, last) = {
            let catalog = self.catalog.read();
            (catalog.holdings().bookings.len(), catalog.holdings().bookings.keys().next_back().copied())
        };
        ensure!(
            count < MOST_BOOKINGS,
            "the volume has {MOST_BOOKINGS} bookings, which is the limit; cancel some"
        );
        let (id, booking) = (
            last.max(staging.keys().next_back().copied()).map_or(1, |last| last.saturating_add(1)),
            Booking { ino, rate, from: at.into(), until: until.into() },
        );
        self.expect_staging(&handle.file);
        self.engine
            .book(id, &handle.file.source, rate, at..until, false)
            .map_err(|refusal| anyhow!("the volume is booked out at {}: {refusal}", show_moment(at)))?;
        let confirmed = self.stage_by(ino, rate, at).and_then(|claim| {
            self.catalog_to_grow(&caller)?.record(Record::Booking { id, booking: Some(booking.clone()) });
            Ok(claim)
        });
        staging.insert(id, confirmed.inspect_err(|_| self.engine.cancel_booking(id))?);
        drop(staging);
        self.commit(&caller)?;
        Ok(self.describe_booking(id, &booking))
    }

    /// A recall of all that is absent, which is one under way if that will do.
    fn stage_for_booking(self: &Arc<Self>, ino: Ino, rate: Rate) -> crate::volume::Result<Option<Claim>> {
        self.attach_handle(ino)?.claim(0, Some(rate), &Caller::internal())
    }

    fn stage_by(self: &Arc<Self>, ino: Ino, rate: Rate, at: SystemTime) -> Result<Option<Claim>> {
        /// A site says within this long whether it admits the transfer.
        const PATIENCE: Duration = Duration::from_secs(2);
        let (claim, began) =
            (self.stage_for_booking(ino, rate).context("it cannot be staged")?, Instant::now());
        while let Some(recall) = claim.as_ref().filter(|recall| !recall.has_ended()) {
            let Some(start) = recall
                .promise()
                .map(|start| SystemTime::now() + start.saturating_duration_since(Instant::now()))
            else {
                ensure!(
                    began.elapsed() < PATIENCE,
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
        claim
            .as_ref()
            .and_then(|recall| recall.failure())
            .map_or(Ok(claim), |error| Err(error).context("it cannot be staged"))
    }

    pub fn cancel_reservation(&self, id: u64) -> Result<()> {
        self.require_writable()?;
        let mut catalog = self.catalog.write();
        ensure!(
            catalog.holdings().bookings.contains_key(&id),
            "there is no booking {id}; `reelfs reserve --list` shows them"
        );
        catalog.record(Record::Booking { id, booking: None });
        drop(catalog);
        self.engine.cancel_booking(id);
        // The entry stays, so that the number is not given out again.
        self.cold.staging.lock().insert(id, None);
        Ok(self.commit(&Caller::internal())?)
    }

    fn describe_booking(&self, id: u64, Booking { ino, rate, from, until }: &Booking) -> Reservation {
        let unix_time =
            |time: SystemTime| time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let is_cold = self.tier(&self.catalog.read(), *ino) == "cold";
        let state = match self.engine.booking_state(id) {
            (_, true) => "playing",
            _ if is_cold => "staging",
            (true, _) => "held",
            _ => "confirmed",
        };
        Reservation {
            id,
            path: self.path(*ino),
            rate: *rate,
            from_unix_time: unix_time((*from).into()),
            until_unix_time: unix_time((*until).into()),
            state: state.into(),
        }
    }

    pub fn reservations(&self) -> Vec<Reservation> {
        let bookings = self.catalog.read().holdings().bookings.clone();
        bookings.iter().map(|(id, booking)| self.describe_booking(*id, booking)).collect()
    }

    /// Puts the stored bookings in force, before anyone can walk in.
    pub(in crate::volume) fn resume_reservations(self: &Arc<Self>) {
        let bookings = self.catalog.read().holdings().bookings.clone();
        for (id, Booking { ino, rate, from, until }) in
            bookings.into_iter().filter(|(_, booking)| booking.rate.bits_per_second() > 0)
        {
            let Ok(handle) = self.attach_handle(ino) else { continue };
            self.expect_staging(&handle.file);
            if let Err(refusal) =
                self.engine.book(id, &handle.file.source, rate, from.into()..until.into(), true)
            {
                log::warn!("booking {id} of {} may not get its place: {refusal}", self.path(ino));
            }
        }
    }

    /// Drops the bookings that are over or have lost their clip, and sees to it that the others are staged.
    pub(super) fn tend_bookings(self: &Arc<Self>) {
        /// After a recall has failed.
        const RETRY: Duration = Duration::from_secs(60);
        let bookings = self.catalog.read().holdings().bookings.clone();
        for (id, Booking { ino, rate, until, .. }) in bookings {
            if SystemTime::from(until) <= SystemTime::now()
                || !self.stat(ino).is_ok_and(|stat| stat.links > 0)
            {
                let _ = self.cancel_reservation(id);
                continue;
            }
            let mut staging = self.cold.staging.lock();
            let is_seen_to = |claim: &Claim| {
                !claim.has_ended() || claim.state.lock().failure.is_some_and(|(_, at)| at.elapsed() < RETRY)
            };
            if self.tier(&self.catalog.read(), ino) == "cold"
                && !staging.get(&id).and_then(Option::as_ref).is_some_and(is_seen_to)
                && rate.bits_per_second() > 0
            {
                staging.insert(id, self.stage_for_booking(ino, rate).unwrap_or_default());
            }
        }
        let staging = &mut *self.cold.staging.lock();
        let last = staging.keys().next_back().copied();
        staging.retain(|id, claim| claim.is_some() || Some(*id) == last);
    }
}
