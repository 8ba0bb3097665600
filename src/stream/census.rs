//! The seats, as `status` shows them.

use super::Engine;
use super::seats::{Purpose, Seat, Usage};
use crate::catalog::Ino;
use crate::report::{self, StreamState};
use crate::schedule::Feed;

/// The streams and refusals of `status`, with the inodes whose paths are still to be filled in.
pub struct Census {
    pub streams: Vec<(Ino, report::StreamStatus)>,
    pub refusals: Vec<(Ino, report::Refused)>,
    pub admitted: u64,
    pub refused: u64,
    pub stalls: u64,
}

impl Engine {
    pub fn census(&self) -> Census {
        let seats = self.seats.lock();
        let (all, refusals) = (Vec::from_iter(seats.all.values().cloned()), seats.refusals.clone().into());
        let (admitted, refused, stalls) = (seats.admitted, seats.refused, seats.stalls);
        drop(seats);
        Census {
            streams: all.iter().filter_map(|seat| Some((seat.ino(), self.describe(seat)?))).collect(),
            refusals,
            admitted,
            refused,
            stalls,
        }
    }

    fn describe(&self, seat: &Seat) -> Option<report::StreamStatus> {
        let (rate, now) = (seat.rate?, self.now());
        let (guaranteed, feed, reserved_bytes) = self.schedule(|scheduler, _| {
            (
                scheduler.is_guaranteed(seat.stream),
                scheduler.feed(seat.stream),
                scheduler.memory_of(seat.stream),
            )
        });
        let is_early = seat.is_in_phase() && !self.until_phase(seat.stream).is_zero();
        let usage = seat.usage.lock();
        let state = match &seat.purpose {
            Purpose::Prefetch(..) => StreamState::BestEffort,
            _ if usage.closed.is_some() => StreamState::Lingering,
            _ if is_early => StreamState::Waiting,
            Purpose::Phase(_) if !guaranteed => StreamState::Paused,
            _ if !guaranteed => StreamState::Demoted,
            _ if usage.gives_way(&self.settings.manners, now) => StreamState::Idle,
            Purpose::Record => StreamState::Recording,
            _ if !usage.has_streamed() => StreamState::Open,
            _ if now - usage.last_use > self.settings.manners.idle.as_secs_f64() => StreamState::Paused,
            Purpose::Play(_) | Purpose::Phase(_) => StreamState::Playing,
        };
        let Usage { viewer, position, stalls, .. } = *usage;
        drop(usage);
        let buffered_bytes = seat.window().map_or(0, |window| window.ready_from(position));
        Some(report::StreamStatus {
            id: seat.stream.0,
            path: String::new(),
            pid: viewer.pid,
            process: viewer.name().unwrap_or_default(),
            state,
            guaranteed,
            feed: match feed {
                _ if seat.is_in_phase() => report::Feed::Phase,
                Feed::Shared => report::Feed::Shared,
                Feed::Private | Feed::Phase => report::Feed::Private,
            },
            rate,
            position,
            buffered_bytes,
            buffered_seconds: buffered_bytes as f64 / rate.bytes_per_second(),
            reserved_bytes,
            stalls,
        })
    }
}
