//! A writer's reservation.

use super::admission::{Applicant, Denied, Wish};
use super::seats::Seat;
use super::{Caller, Engine, Stripe, Viewer, Work};
use crate::catalog::Ino;
use crate::schedule::{Fetch, Owner, StreamId};
use crate::units::Rate;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// It ends when dropped.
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

    pub fn rate(&self) -> Option<Rate> {
        self.seat.rate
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

impl Engine {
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
}
