//! One read in progress. Its caller looks for the data in memory, and asks it to wait for what is not there.

use super::cache::{Progress, Source, Window};
use super::fetch;
use super::sessions::{Session, Streams};
use crate::caller::{Caller, Halt, POLL};
use crate::layout::{Run, span};
use crate::schedule::{Owner, Purpose, Start};
use crate::sync::Lease;
use crate::units::MIB;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Single reads may go this far past the memory for slack, so that writers who have filled it cannot starve them.
const DEMAND_OVERDRAFT: u64 = 8 * MIB;

/// File offsets that lie in one run.
#[derive(Clone)]
pub struct RunRange {
    pub run: Arc<Run>,
    pub bytes: Range<u64>,
}

impl RunRange {
    fn covers(&self, other: &Self) -> bool {
        self.run.id == other.run.id
            && self.bytes.start <= other.bytes.start
            && other.bytes.end <= self.bytes.end
    }
}

/// A fetch of just the blocks of one read, for when prefetch does not bring them.
struct DemandFetch {
    window: Arc<Window>,
    asked: Vec<RunRange>,
    /// As it was before the caller last looked for the data.
    seen: Progress,
    _memory: Lease,
}

pub struct Reading<'a> {
    streams: &'a Streams,
    source: &'a Arc<Source>,
    span: &'a tracing::Span,
    caller: &'a Caller,
    range: Range<u64>,
    session: Option<Arc<Session>>,
    /// The count of the session's ended fetches before the caller last looked for the data.
    seen: u64,
    has_stalled: bool,
    demand_fetch: Option<DemandFetch>,
}

impl<'a> Reading<'a> {
    pub(super) fn new(
        streams: &'a Streams,
        source: &'a Arc<Source>,
        span: &'a tracing::Span,
        range: Range<u64>,
        caller: &'a Caller,
    ) -> Self {
        Self {
            streams,
            source,
            span,
            caller,
            range,
            session: None,
            seen: 0,
            has_stalled: false,
            demand_fetch: None,
        }
    }

    pub(super) fn take_session(&mut self) -> Option<Arc<Session>> {
        self.session.take()
    }

    /// Returns once the read may go ahead in this session, with what the scheduler said of it.
    pub(super) fn start(&mut self, session: Option<Arc<Session>>) -> Result<Start, Halt> {
        const UNREPORTED: Start = Start::Playing { report_after: 0 };
        self.session = session;
        let Some(session) = &self.session else { return Ok(UNREPORTED) };
        let Some(window) = &session.buffer else { return Ok(UNREPORTED) };
        let io = &self.streams.io;
        loop {
            self.seen = window.progress().ended;
            if !session.note_read(&self.range, io.now()) {
                return Ok(UNREPORTED);
            }
            match io.schedule(|scheduler, now| scheduler.handle_read(session.stream, self.range.clone(), now))
            {
                Start::Waiting(until) => {
                    self.caller.keep_waiting()?;
                    let left =
                        until.map_or(POLL, |until| Duration::from_secs_f64((until - io.now()).max(0.0)));
                    window.wait(self.seen, left.min(POLL));
                    if left > POLL && session.purpose == Purpose::Phase {
                        self.caller.restart_timeout();
                    }
                }
                Start::Playing { report_after } => {
                    session.set_report_after(report_after);
                    return Ok(Start::Playing { report_after });
                }
                other => return Ok(other),
            }
        }
    }

    /// The read has to wait for a library, which is a stall if it was within the promise.
    pub fn note_absent(&mut self) {
        let Some(session) = self.session.clone() else { return };
        if self
            .streams
            .io
            .schedule(|scheduler, now| scheduler.delivery(session.stream, self.range.end, now))
            .is_overdue
        {
            self.count_stall(&session);
        }
    }

    /// Waits a while for `missing`, which is not empty. Returns false if it cannot be read.
    pub fn wait_for(&mut self, missing: &[RunRange]) -> Result<bool, Halt> {
        self.caller.keep_waiting()?;
        let health = self.streams.io.health();
        if missing.iter().any(|part| health.is_out_of_reach(&part.run, part.bytes.clone())) {
            return Err(Halt::TimedOut);
        }
        if self.demand_fetch.is_none() && self.wait_for_prefetch() {
            return Ok(true);
        }
        let was_asked = |fetch: &DemandFetch| {
            missing.iter().all(|part| fetch.asked.iter().any(|asked| asked.covers(part)))
        };
        match self.demand_fetch.as_mut().filter(|fetch| was_asked(fetch)) {
            // All its reads had ended before the caller looked, so what is still missing has failed.
            Some(fetch) if fetch.seen.under_way == 0 => return Ok(false),
            Some(fetch) => {
                fetch.window.wait(fetch.seen.ended, POLL);
                fetch.seen = fetch.window.progress();
            }
            None => self.fetch_on_demand(),
        }
        Ok(true)
    }

    /// The read has been answered.
    pub fn finish(self) {
        if let Some(session) = &self.session {
            session.note_use(span(&self.range), self.range.end, self.streams.io.now());
        }
    }

    /// Returns false if prefetch will not bring the data.
    fn wait_for_prefetch(&mut self) -> bool {
        let Some(session) = self.session.clone() else { return false };
        let Some(window) = &session.buffer else { return false };
        let io = &self.streams.io;
        let delivery = io.schedule(|scheduler, now| scheduler.delivery(session.stream, self.range.end, now));
        let has_news = window.progress().ended != self.seen;
        if delivery.is_overdue && !has_news {
            self.count_stall(&session);
        }
        if !delivery.is_coming && !has_news {
            return false;
        }
        window.wait(self.seen, POLL);
        self.seen = window.progress().ended;
        session.note_use(0, self.range.end, io.now());
        true
    }

    fn count_stall(&mut self, session: &Session) {
        if !self.has_stalled {
            self.has_stalled = true;
            self.streams.sessions().note_stall(session);
            self.span.in_scope(|| tracing::debug!("stalls at byte {}", self.range.start));
        }
    }

    /// Fetches all of the range that is not in memory, and keeps all that is.
    fn fetch_on_demand(&mut self) {
        let io = &self.streams.io;
        self.demand_fetch = None;
        let Some(memory) =
            io.slack_memory().lease_within(span(&self.range), io.slack_limit() + DEMAND_OVERDRAFT)
        else {
            return std::thread::sleep(POLL / 10);
        };
        let mut asked = Vec::new();
        let map = self.source.map.read();
        for (_, stored) in map.segments(&self.range) {
            asked.extend(map.runs(&stored).map(|(bytes, run)| RunRange { run: run.clone(), bytes }));
        }
        drop(map);
        let window = self.source.window(self.range.clone());
        let mut fetches = Vec::new();
        for part in &asked {
            fetches.extend(fetch::plan(&window, &part.run, part.bytes.clone(), io.health().routing()));
        }
        io.schedule(|scheduler, _| {
            for fetch in fetches {
                scheduler.submit(Owner::File(self.source.ino.0), fetch);
            }
        });
        self.demand_fetch = Some(DemandFetch { seen: window.progress(), window, asked, _memory: memory });
    }
}
