//! A reader, and what feeds it: a convoy that follows its readers, or a phase that follows the clock.

use super::queue::Terms;
use super::{Owner, Scheduler, Seconds, StreamId, Track};
use crate::units::MIB;
use std::ops::Range;

/// Whether a read may go ahead.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    /// It may. Reads that end at or before this offset, and follow on, need not be reported.
    Playing { report_after: u64 },
    /// Not yet. Ask again when one of the stream's fetches ends, or at this time.
    Waiting(Option<Seconds>),
    /// It is a look at the index, which slack can serve while the reader keeps its place.
    Aside,
    /// What feeds this reader cannot serve it there. It must be admitted anew.
    Apart,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Host {
    /// The playback of this number.
    Convoy(StreamId),
    Phase {
        clip: u64,
        began: u64,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Unread,
    Starting,
    Playing,
}

pub(super) struct Rider {
    pub host: Host,
    /// The end of its last read, or where it is expected to begin.
    pub position: u64,
    pub stage: Stage,
    /// When it started, or may start.
    pub since: Seconds,
}

impl Rider {
    pub fn new(host: Host, position: u64, since: Seconds) -> Self {
        Self { host, position, stage: Stage::Unread, since }
    }

    /// What becomes of a read that its host cannot serve. Players begin with a look at the end of the
    /// clip, where an index takes up to about a fiftieth of it.
    pub fn elsewhere(&self, range: &Range<u64>, len: u64, now: Seconds) -> Start {
        const BEGINNING: Seconds = 10.0;
        let is_index = range.start + (len / 50).clamp(MIB, 64 * MIB) >= len && range.start > self.position;
        if is_index && (self.stage == Stage::Unread || now < self.since + BEGINNING) {
            Start::Aside
        } else {
            Start::Apart
        }
    }
}

/// How a stream is fed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Private,
    /// From one buffer with others, on the disk time of one.
    Shared,
    Phase,
}

impl<T: Track> Scheduler<T> {
    /// A reader asks for `range`. Anything but the continuation of its last read is a new start.
    pub fn handle_read(&mut self, stream: StreamId, range: Range<u64>, now: Seconds) -> Start {
        match self.riders.get(&stream).map(|rider| rider.host) {
            Some(Host::Convoy(convoy)) => self.read_in_convoy(stream, convoy, range, now),
            Some(Host::Phase { clip, began }) => self.read_in_phase(stream, clip, began, range, now),
            None => Start::Apart,
        }
    }

    /// The reader's data up to `end` is not in the buffer. Says whether a fetch that is under way can
    /// still bring it, and whether it was promised by now, so that waiting for it is a stall.
    pub fn outlook(&self, stream: StreamId, end: u64, now: Seconds) -> (bool, bool) {
        let Some(rider) = self.riders.get(&stream) else { return (false, false) };
        let (is_coming, is_due) = match rider.host {
            Host::Phase { clip, began } => self.outlook_in_phase(clip, began, end - 1, now),
            Host::Convoy(convoy) => {
                let brings = |terms: &Terms| {
                    [Owner::Stream(convoy), Owner::Patch(convoy)].contains(&terms.owner)
                        && terms.needed_at < end
                };
                let playback = &self.playbacks[&convoy];
                (
                    playback.issued.contains(&(end - 1)) && self.is_queued(brings),
                    playback.has_promised(end, &self.policy, now),
                )
            }
        };
        (is_coming, is_due && rider.stage == Stage::Playing && end >= rider.position)
    }

    pub(super) fn is_queued(&self, filter: impl Fn(&Terms) -> bool) -> bool {
        self.queues.values().any(|queue| queue.terms().any(&filter))
    }

    /// The booking that a stream lives on.
    pub(super) fn booking_of(&self, stream: StreamId) -> Option<StreamId> {
        match self.riders.get(&stream).map(|rider| rider.host) {
            Some(Host::Convoy(convoy)) => Some(convoy),
            Some(Host::Phase { .. }) => Some(super::carousel::STANDING),
            None => self.recordings.contains_key(&stream).then_some(stream),
        }
    }

    pub fn is_guaranteed(&self, stream: StreamId) -> bool {
        self.booking_of(stream).is_some_and(|booking| self.ledger.demand(booking).is_some())
    }

    pub fn feed(&self, stream: StreamId) -> Feed {
        match self.riders.get(&stream).map(|rider| rider.host) {
            Some(Host::Phase { .. }) => Feed::Phase,
            Some(Host::Convoy(convoy)) if self.playbacks[&convoy].riders.len() > 1 => Feed::Shared,
            _ => Feed::Private,
        }
    }

    /// A stream's part of the buffer that is booked for it.
    pub fn memory_of(&self, stream: StreamId) -> u64 {
        let booking = self.booking_of(stream).filter(|booking| *booking != super::carousel::STANDING);
        let sharers =
            |booking| self.playbacks.get(&booking).map_or(1, |playback| playback.riders.len() as u64);
        booking.map_or(0, |booking| self.ledger.memory_of(booking) / sharers(booking))
    }

    pub fn track_of(&self, stream: StreamId) -> Option<&T> {
        match self.riders.get(&stream)?.host {
            Host::Convoy(convoy) => Some(&self.playbacks[&convoy].track),
            Host::Phase { clip, .. } => self.carousels.all.get(&clip)?.track.as_ref(),
        }
    }

    /// The time before which a reader cannot start.
    pub fn starts_at(&self, stream: StreamId) -> Option<Seconds> {
        Some(self.riders.get(&stream)?.since)
    }
}
