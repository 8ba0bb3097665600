//! The sessions, as `status` shows them.

use super::sessions::{Session, Streams};
use crate::caller::process_name;
use crate::catalog::Ino;
use crate::report::{self, Refused, StreamState, StreamStatus};
use crate::schedule::{Activity, Feed, Purpose, Totals};

/// Each stream and refusal comes with its inode, since this part knows no paths.
pub struct Stats {
    pub streams: Vec<(Ino, StreamStatus)>,
    pub refusals: Vec<(Ino, Refused)>,
    pub totals: Totals,
}

impl Stats {
    pub fn of(streams: &Streams) -> Self {
        let sessions = streams.sessions();
        let all = Vec::from_iter(sessions.iter().cloned());
        let totals = sessions.totals();
        drop(sessions);
        let refusals = streams.refusals.lock().clone().into();
        let described =
            all.iter().filter_map(|session| Some((Ino(session.file()), describe(streams, session)?)));
        Self { streams: described.collect(), refusals, totals }
    }
}

fn describe(streams: &Streams, session: &Session) -> Option<StreamStatus> {
    let rate = session.rate?;
    let stream = session.stream;
    let usage = session.usage();
    let process = process_name(usage.client.pid).unwrap_or_default();
    let buffered_bytes = session.buffer.as_ref().map_or(0, |window| window.ready_from(usage.position));
    Some(streams.decide(|sessions, scheduler, now| StreamStatus {
        id: stream.0,
        path: String::new(),
        pid: usage.client.pid,
        process,
        state: state_of(sessions.activity(scheduler, session, now)),
        guaranteed: scheduler.is_guaranteed(stream),
        feed: match scheduler.feed(stream) {
            _ if session.purpose == Purpose::Phase => report::Feed::Phase,
            Feed::Shared => report::Feed::Shared,
            Feed::Private | Feed::Phase => report::Feed::Private,
        },
        rate,
        position: usage.position,
        buffered_bytes,
        buffered_seconds: buffered_bytes as f64 / rate.bytes_per_second(),
        reserved_bytes: scheduler.memory_of(stream),
        stalls: usage.stalls,
    }))
}

fn state_of(activity: Activity) -> StreamState {
    match activity {
        Activity::BestEffort => StreamState::BestEffort,
        Activity::Lingering => StreamState::Lingering,
        Activity::Waiting => StreamState::Waiting,
        Activity::Paused => StreamState::Paused,
        Activity::Demoted => StreamState::Demoted,
        Activity::Idle => StreamState::Idle,
        Activity::Recording => StreamState::Recording,
        Activity::Open => StreamState::Open,
        Activity::Playing => StreamState::Playing,
    }
}
