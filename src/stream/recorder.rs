//! A writer's reservation.

use super::footprint::stripe_footprint;
use super::sessions::{AdmissionRequest, Denied, Session, Streams};
use crate::caller::Caller;
use crate::catalog::Ino;
use crate::disk::DiskSet;
use crate::layout::Stripe;
use crate::schedule::{Client, Intent, StreamId};
use crate::units::Rate;
use std::sync::Arc;

/// The reservation ends when this is dropped.
pub struct Recorder {
    streams: Arc<Streams>,
    session: Arc<Session>,
    disks: DiskSet,
}

impl Recorder {
    /// Reserves `rate` for writing rows like `stripe`. With no caller to wait, it takes only what is free now.
    pub fn open(
        streams: &Arc<Streams>,
        ino: Ino,
        stripe: &Stripe,
        rate: Rate,
        client: Client,
        caller: Option<&Caller>,
    ) -> Result<Option<Self>, Denied> {
        let request = AdmissionRequest {
            holder: streams.new_holder(client),
            rate,
            intent: Intent::Record { file: ino.0 },
        };
        let footprint = stripe_footprint(stripe);
        let stored_row = stripe.shape.element * stripe.disks.len() as u64;
        let demand =
            streams.io.schedule(|scheduler, _| scheduler.price_recording(&footprint, rate, stored_row));
        let session = match caller {
            Some(caller) => streams.admit(&request, &demand, caller)?,
            None => streams.try_admit(&request, &demand),
        };
        let disks = stripe.disks.iter().copied().collect();
        Ok(session.map(|session| Self { streams: streams.clone(), session, disks }))
    }

    pub fn set_file(&self, ino: Ino) {
        self.session.set_file(ino.0);
    }

    pub fn note_write(&self, bytes: u64, end: u64) {
        self.session.note_use(bytes, end, self.streams.io.now());
    }

    pub fn note_flush(&self) {
        self.session.note_flush(self.streams.io.now());
    }

    /// Bytes of buffer that it has reserved; none once it has given way.
    pub fn memory(&self) -> u64 {
        self.session.memory()
    }

    pub fn rate(&self) -> Option<Rate> {
        self.session.rate
    }

    pub fn stream(&self) -> StreamId {
        self.session.stream
    }

    /// The disks on which its time is booked.
    pub fn disks(&self) -> DiskSet {
        self.disks
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.streams.decide(|sessions, scheduler, now| sessions.end(scheduler, self.session.stream, now));
    }
}
