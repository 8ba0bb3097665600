//! A handle that reads, and the session that it reads with.

use super::cache::Source;
use super::footprint::footprint;
use super::reading::Reading;
use super::sessions::{AdmissionRequest, Denied, Session, Streams};
use super::track::{ClipTrack, StoredClip};
use crate::caller::{Caller, Halt, process_name};
use crate::schedule::{
    ADMISSION_RETRY, Guest, Holder, Intent, Prefetch, Purpose, Reason, Reopened, Seconds, Start, StreamId,
};
use crate::sync::{Mutex, rank};
use crate::units::{MIB, Rate};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The release of a handle follows its flush within about this long.
const RELEASE_POLL: Duration = Duration::from_micros(200);
/// A thousand callers may wait for one phase, and each check of one is a read of procfs.
const PHASE_POLL: Duration = Duration::from_millis(250);
/// A reader with no reservation reads at least this far ahead, if there is memory.
const PREFETCH_AHEAD: u64 = 8 * MIB;
/// Its buffer also holds the read in progress, and the two steps behind that.
const PREFETCH_MARGIN: u64 = 3 * MIB;

/// What a handle is opened to read.
pub struct StreamSpec {
    pub source: Arc<Source>,
    /// The rate to reserve. With none, it lives on slack.
    pub rate: Option<Rate>,
}

pub struct Reader {
    streams: Arc<Streams>,
    source: Arc<Source>,
    holder: Holder,
    rate: Option<Rate>,
    state: Mutex<State, rank::Reader>,
    span: tracing::Span,
}

#[derive(Default)]
struct State {
    session: Option<Arc<Session>>,
    /// Set while it leans on the session of its client's other handle on this clip.
    guest: Option<Guest<StoredClip>>,
    /// The session that could no longer serve it, until it has another.
    displaced: Option<Arc<Session>>,
    last_read_end: u64,
    /// When it may next ask for a reservation.
    retry_at: Seconds,
}

impl Reader {
    pub fn open(
        streams: &Arc<Streams>,
        StreamSpec { source, rate }: StreamSpec,
        caller: &Caller,
    ) -> Result<Self, Denied> {
        let holder = streams.new_holder(caller.client(rate.is_some()));
        let span = tracing::debug_span!("session", inode = source.ino.0, pid = holder.client.pid);
        let mut reader =
            Self { streams: streams.clone(), source, holder, rate, state: Mutex::default(), span };
        if let Some(rate) = rate {
            streams.io.wake_watchdog();
            let state = reader.span.in_scope(|| reader.first_session(rate, caller))?;
            let phase = state
                .session
                .as_ref()
                .filter(|session| session.purpose == Purpose::Phase)
                .map(|session| session.stream);
            *reader.state.get_mut() = state;
            if let Some(stream) = phase {
                reader.await_phase(stream, caller)?;
            }
        }
        Ok(reader)
    }

    /// The kernel has flushed a descriptor, which is most often its last.
    pub fn note_flush(&self) {
        if let Some(session) = &self.state.lock().session {
            session.note_flush(self.streams.io.now());
        }
    }

    /// It is waiting for something else, and has not lost interest.
    pub fn keep_alive(&self) {
        if let Some(session) = &self.state.lock().session {
            session.keep_alive(self.streams.io.now());
        }
    }

    /// The largest read that its buffer is sure to hold. A phase's buffer holds only a few rounds.
    pub fn longest_read(&self) -> u64 {
        if self.rate.is_some()
            && let Some(matrix) = &self.source.map.read().matrix
        {
            return matrix.grid.element;
        }
        match &self.state.lock().session {
            Some(session) if session.step < MIB => session.step,
            _ => u64::MAX,
        }
    }

    /// Announces a read of `range`, which is not empty, and waits out any start that it causes.
    pub fn begin<'a>(&'a self, range: Range<u64>, caller: &'a Caller) -> Result<Reading<'a>, Halt> {
        let mut reading = Reading::new(&self.streams, &self.source, &self.span, range.clone(), caller);
        // A reader that is detached from one session gets another, which was chosen for this very read.
        for _ in 0..2 {
            match reading.start(self.session_for(&range))? {
                Start::Detached => self.give_up(reading.take_session()),
                Start::IndexRead => {
                    reading.take_session();
                    break;
                }
                Start::Playing { .. } | Start::Waiting(_) => break,
            }
        }
        Ok(reading)
    }

    fn request(&self, rate: Rate, from: u64, reason: Reason) -> AdmissionRequest {
        let intent = Intent::Play { clip: self.streams.clip(&self.source), from, reason };
        AdmissionRequest { holder: self.holder, rate, intent }
    }

    fn first_session(&self, rate: Rate, caller: &Caller) -> Result<State, Denied> {
        let streams = &self.streams;
        let clip = self.source.ino.0;
        let is_on_air = streams.is_on_air(&self.source);
        if is_on_air {
            caller.require_may_block()?;
        }
        let arrived = streams.io.now();
        while streams.sessions().is_closing(clip, rate, self.holder.client, arrived, streams.io.now()) {
            caller.keep_waiting()?;
            std::thread::sleep(RELEASE_POLL);
        }
        let mut state = State::default();
        let reopened = streams.sessions().handle_open(
            clip,
            rate,
            self.holder,
            |client| process_name(client.pid).is_none(),
            streams.io.now(),
        );
        match reopened {
            Reopened::Session(session) => state.session = Some(session),
            // A phase costs nothing, so every handle on a periodic clip gets a session.
            Reopened::Guest(guest) if !is_on_air => state.guest = Some(guest),
            Reopened::Guest(_) | Reopened::Nothing => {
                let demand = streams.price(&self.source, rate);
                state.session = streams.admit(&self.request(rate, 0, Reason::New), &demand, caller)?;
            }
        }
        Ok(state)
    }

    fn await_phase(&self, stream: StreamId, caller: &Caller) -> Result<(), Halt> {
        loop {
            let left =
                self.streams.io.schedule(|scheduler, now| scheduler.starts_at(stream).unwrap_or(now) - now);
            if left <= 0.0 {
                return Ok(());
            }
            caller.keep_waiting_long()?;
            std::thread::sleep(Duration::from_secs_f64(left).min(PHASE_POLL));
        }
    }

    fn give_up(&self, session: Option<Arc<Session>>) {
        let mut state = self.state.lock();
        if let Some(session) = session.filter(|session| session.is_held_by(self.holder.handle)) {
            self.streams.decide(|sessions, scheduler, now| sessions.end(scheduler, session.stream, now));
            state.displaced = Some(session);
            state.retry_at = 0.0;
        }
    }

    /// Keeps up with a session that has been taken away, or changed for another.
    fn follow_session(&self, state: &mut State) {
        if state.session.take_if(|session| !session.is_held_by(self.holder.handle)).is_some() {
            state.session = self.streams.sessions().of_handle(self.holder.handle);
        }
    }

    fn session_for(&self, range: &Range<u64>) -> Option<Arc<Session>> {
        let mut state = self.state.lock();
        let follows_on = range.start > 0 && range.start == state.last_read_end;
        state.last_read_end = range.end;
        self.follow_session(&mut state);
        let is_reserved = state.session.as_ref().is_some_and(|session| session.is_reserved());
        if let Some(rate) = self.rate
            && !is_reserved
            && self.streams.io.now() >= state.retry_at
        {
            self.span.in_scope(|| self.ask_again(&mut state, rate, range.start));
        }
        if state.session.is_none() && follows_on {
            state.session = self.open_prefetch();
        }
        state.session.clone()
    }

    /// Asks for a reservation in the middle of reading, and takes one only if it is free now.
    fn ask_again(&self, state: &mut State, rate: Rate, from: u64) {
        let streams = &self.streams;
        let now = streams.io.now();
        state.retry_at = now + ADMISSION_RETRY;
        let reason = if state.displaced.is_some() { Reason::Displaced } else { Reason::New };
        let taken_over =
            state.guest.as_ref().and_then(|guest| streams.sessions().take_over(guest, self.holder, now));
        let admit =
            || streams.try_admit(&self.request(rate, from, reason), &streams.price(&self.source, rate));
        let Some(session) = taken_over.or_else(admit) else { return };
        tracing::debug!("goes on as stream {} from byte {from}", session.stream.0);
        if let Some(old) = state.displaced.take() {
            session.inherit(&old);
        }
        if let Some(prefetch) = state.session.replace(session) {
            self.close(&prefetch);
        }
        state.guest = None;
    }

    /// A session that only reads ahead, if half of the memory for slack has room. Writers get the rest.
    fn open_prefetch(&self) -> Option<Arc<Session>> {
        let io = &self.streams.io;
        let footprint = footprint(&self.source);
        // A whole stripe keeps all its disks busy. Less is still better than none.
        for ahead in [footprint.stride.max(PREFETCH_AHEAD), footprint.unit, MIB] {
            let needed = (ahead + footprint.unit + PREFETCH_MARGIN).min(footprint.len.unwrap_or(u64::MAX));
            let Some(memory) = io.slack_memory().lease_within(needed, io.slack_limit() / 2) else { continue };
            let clip = self.streams.clip(&self.source);
            let track = ClipTrack::boxed(&clip, false, Some(memory));
            let prefetch = Prefetch { clip, track, ahead };
            return Some(self.streams.decide(|sessions, scheduler, now| {
                sessions.open_prefetch(scheduler, prefetch, self.holder, self.rate, now)
            }));
        }
        None
    }

    fn close(&self, session: &Session) {
        self.streams.decide(|sessions, scheduler, now| {
            sessions.handle_close(scheduler, session, self.holder.handle, now)
        });
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        self.follow_session(&mut state);
        if let Some(session) = state.session.take() {
            self.close(&session);
        }
    }
}
