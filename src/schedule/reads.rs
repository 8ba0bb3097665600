//! Takes each reported read to what feeds its reader, and answers questions about one reader.

use super::cursor::{CursorState, Feed, Host, Start};
use super::queue::Terms;
use super::{Owner, Scheduler, Seconds, StreamId, Track};
use std::ops::Range;

/// Where the data stands that a reader has found missing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    /// A fetch that is queued or running will bring it.
    pub is_coming: bool,
    /// It was promised by now, so waiting for it is a stall.
    pub is_overdue: bool,
}

impl<T: Track> Scheduler<T> {
    /// A reader asks for `range`. Anything but the continuation of its last read is a new start.
    pub fn handle_read(&mut self, stream: StreamId, range: Range<u64>, now: Seconds) -> Start {
        match self.cursors.get(&stream).map(|cursor| cursor.host) {
            Some(Host::Shared(shared)) => self.read_in_shared_stream(stream, shared, range, now),
            Some(Host::Phase { clip, began }) => self.read_in_phase(stream, clip, began, range, now),
            None => Start::Detached,
        }
    }

    /// Call when the reader's data up to `end` is not in its buffer.
    pub fn delivery(&self, stream: StreamId, end: u64, now: Seconds) -> Delivery {
        let Some(cursor) = self.cursors.get(&stream) else { return Delivery::default() };
        let (is_coming, is_due) = match cursor.host {
            Host::Phase { clip, began } => self.outlook_in_phase(clip, began, end - 1, now),
            Host::Shared(shared) => {
                let brings = |terms: &Terms| {
                    [Owner::Stream(shared), Owner::Patch(shared)].contains(&terms.owner)
                        && terms.needed_at < end
                };
                let playback = &self.playbacks[&shared];
                (
                    playback.issued.contains(&(end - 1)) && self.is_queued(brings),
                    playback.has_promised(end, &self.policy, now),
                )
            }
        };
        let is_overdue = is_due && cursor.state == CursorState::Playing && end >= cursor.position;
        Delivery { is_coming, is_overdue }
    }

    pub fn is_guaranteed(&self, stream: StreamId) -> bool {
        self.reservation_of(stream).is_some_and(|reservation| self.ledger.demand(reservation).is_some())
    }

    pub fn feed(&self, stream: StreamId) -> Feed {
        match self.cursors.get(&stream).map(|cursor| cursor.host) {
            Some(Host::Phase { .. }) => Feed::Phase,
            Some(Host::Shared(shared)) if self.playbacks[&shared].cursors.len() > 1 => Feed::Shared,
            _ => Feed::Private,
        }
    }

    /// A stream's part of the buffer that is booked for it.
    pub fn memory_of(&self, stream: StreamId) -> u64 {
        let reservation =
            self.reservation_of(stream).filter(|reservation| *reservation != super::ledger::STANDING);
        let sharers = |reservation| {
            self.playbacks.get(&reservation).map_or(1, |playback| playback.cursors.len() as u64)
        };
        reservation.map_or(0, |reservation| self.ledger.memory_of(reservation) / sharers(reservation))
    }

    pub fn track_of(&self, stream: StreamId) -> Option<&T> {
        match self.cursors.get(&stream)?.host {
            Host::Shared(shared) => Some(&self.playbacks[&shared].track),
            Host::Phase { clip, .. } => self.broadcasts.all.get(&clip)?.track.as_ref(),
        }
    }

    /// The time before which a reader cannot start.
    pub fn starts_at(&self, stream: StreamId) -> Option<Seconds> {
        Some(self.cursors.get(&stream)?.since)
    }
}
