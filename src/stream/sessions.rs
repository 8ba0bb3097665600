//! The table of sessions behind its lock, the waits of admission, and the thread that gives the table its tick.

use super::cache::Source;
use super::footprint::footprint;
use super::track::StoredClip;
use crate::array::{DiskIo, DiskScheduler};
use crate::caller::{Caller, Halt, process_name};
use crate::catalog::Ino;
use crate::report::{self, Refused, Resource};
use crate::schedule::{
    self, BookingRequest, BookingState, Demand, Holder, Intent, Refusal, Seconds, SessionPolicy, Verdict,
};
use crate::sync::{Mutex, MutexGuard, Threads, Wakeup, rank};
use crate::units::Rate;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// `status` shows this many of the latest.
const MOST_REFUSALS: usize = 32;

pub(super) type Session = schedule::Session<StoredClip>;
pub(super) type Sessions = schedule::Sessions<StoredClip>;
pub(super) type AdmissionRequest = schedule::AdmissionRequest<StoredClip>;

/// Why a stream was not opened.
#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the volume is full: {0}")]
    Full(Refusal),
    #[error(transparent)]
    Halted(#[from] Halt),
}

pub struct Streams {
    pub(super) io: Arc<DiskIo>,
    policy: SessionPolicy,
    sessions: Mutex<Sessions, rank::Sessions>,
    pub(super) refusals: Mutex<VecDeque<(Ino, Refused)>, rank::Value>,
    thread: Threads,
    wakeup: Wakeup,
}

impl Streams {
    pub fn start(io: Arc<DiskIo>, policy: SessionPolicy) -> Arc<Self> {
        let streams = Arc::new(Self {
            io,
            policy,
            sessions: Sessions::new(policy).into(),
            refusals: Mutex::default(),
            thread: Threads::default(),
            wakeup: Wakeup::default(),
        });
        let reviewed = streams.clone();
        streams.thread.spawn("sessions", move || {
            while !reviewed.io.lifecycle().is_stopped() {
                reviewed.review();
                reviewed.wakeup.wait(Duration::from_secs_f64(reviewed.io.policy().tick()));
            }
        });
        streams
    }

    /// Ends all sessions. Call once the volume has stopped.
    pub fn stop(&self) {
        self.wakeup.wake();
        self.thread.join();
        self.decide(|sessions, scheduler, now| sessions.end_all(scheduler, now));
    }

    pub fn policy(&self) -> &SessionPolicy {
        &self.policy
    }

    /// Whether a reader would be admitted now.
    pub fn would_admit(&self, source: &Arc<Source>, rate: Rate) -> Result<(), Refusal> {
        let demand = self.price(source, rate);
        let clip = self.clip(source);
        self.decide(|sessions, scheduler, now| sessions.would_admit(scheduler, &clip, rate, &demand, now))
    }

    /// Whether the clip is periodic, and lies on the disks as its reservation expects.
    pub fn is_on_air(&self, source: &Arc<Source>) -> bool {
        let is_matrix = source.map.read().matrix.is_some();
        is_matrix && self.io.schedule(|scheduler, _| scheduler.is_on_air(&self.clip(source)))
    }

    /// The source of a closed file whose buffers are still kept for its viewers.
    pub fn lingering_source(&self, ino: Ino) -> Option<Arc<Source>> {
        let sessions = self.sessions();
        let clip = sessions
            .iter()
            .filter(|session| session.file() == ino.0)
            .find_map(|session| session.clip.as_ref())?;
        Some(clip.source.clone())
    }

    /// Confirms a booking, or refuses it. One that `was_confirmed` in an earlier mount is kept in any case.
    pub fn book(
        &self,
        id: u64,
        source: &Source,
        rate: Rate,
        time: Range<SystemTime>,
        was_confirmed: bool,
    ) -> Result<(), Refusal> {
        let time = self.scheduler_time(time.start)..self.scheduler_time(time.end);
        let request =
            BookingRequest { id, clip: source.ino.0, time, demand: self.price(source, rate), was_confirmed };
        self.decide(|sessions, scheduler, now| sessions.book(scheduler, request, now))
    }

    pub fn cancel_booking(&self, id: u64) {
        self.decide(|sessions, scheduler, _| sessions.cancel_booking(scheduler, id));
    }

    pub fn booking_state(&self, id: u64) -> BookingState {
        self.sessions().booking_state(id)
    }

    pub(super) fn sessions(&self) -> MutexGuard<'_, Sessions> {
        self.sessions.lock()
    }

    /// Gives the sessions an event that may concern the scheduler.
    pub(super) fn decide<R>(&self, event: impl FnOnce(&mut Sessions, &mut DiskScheduler, Seconds) -> R) -> R {
        let mut sessions = self.sessions();
        self.io.schedule(|scheduler, now| event(&mut sessions, scheduler, now))
    }

    pub(super) fn new_holder(&self, client: schedule::Client) -> Holder {
        Holder { handle: self.sessions().new_handle(), client }
    }

    pub(super) fn clip(&self, source: &Arc<Source>) -> StoredClip {
        StoredClip { source: source.clone(), health: self.io.health().clone() }
    }

    pub(super) fn price(&self, source: &Source, rate: Rate) -> Demand {
        // This walks the file's extents, so the scheduler is not locked for it.
        let footprint = footprint(source);
        self.io.schedule(|scheduler, _| scheduler.price(&footprint, rate))
    }

    /// Admits the request if there is room now.
    pub(super) fn try_admit(&self, request: &AdmissionRequest, demand: &Demand) -> Option<Arc<Session>> {
        self.decide(|sessions, scheduler, now| sessions.try_admit(scheduler, request, demand, now))
    }

    /// Admission at `open`, which may wait. With no session, the handle goes on with no reservation.
    pub(super) fn admit(
        &self,
        request: &AdmissionRequest,
        demand: &Demand,
        caller: &Caller,
    ) -> Result<Option<Arc<Session>>, Denied> {
        let arrived = self.io.now();
        loop {
            match self.decide(|sessions, scheduler, now| {
                sessions.poll_admission(scheduler, request, demand, arrived, now)
            }) {
                Verdict::Admitted(session) => {
                    tracing::debug!("admitted {} as stream {}", request.rate, session.stream.0);
                    return Ok(Some(session));
                }
                Verdict::BestEffort => return Ok(None),
                Verdict::Refused(refusal) => {
                    self.note_refusal(request, refusal);
                    return Err(Denied::Full(refusal));
                }
                Verdict::Wait(seconds) => {
                    if let Err(halt) = caller.keep_waiting_long() {
                        self.sessions().stop_waiting(request.holder.handle);
                        return Err(halt.into());
                    }
                    std::thread::sleep(Duration::from_secs_f64(seconds));
                }
            }
        }
    }

    fn note_refusal(&self, request: &AdmissionRequest, refusal: Refusal) {
        let ino = match &request.intent {
            Intent::Play { clip, .. } => clip.source.ino,
            Intent::Record { file } => Ino(*file),
        };
        let resource = match refusal {
            Refusal::DiskTime { .. } | Refusal::UserLimit { .. } | Refusal::AllUsersLimit { .. } => {
                Resource::DiskTime
            }
            Refusal::Link { .. } => Resource::Link,
            Refusal::Memory { .. } => Resource::Memory,
        };
        let rate = request.rate;
        let pid = request.holder.client.pid;
        let process = process_name(pid).unwrap_or_default();
        let cause = refusal.to_string();
        tracing::info!("refused {rate} to {process} ({pid}): {cause}");
        let refused = Refused {
            unix_time: report::unix_time(),
            path: String::new(),
            pid,
            process,
            rate,
            resource,
            cause,
        };
        let mut refusals = self.refusals.lock();
        if refusals.len() == MOST_REFUSALS {
            refusals.pop_front();
        }
        refusals.push_back((ino, refused));
    }

    fn scheduler_time(&self, time: SystemTime) -> Seconds {
        match time.duration_since(SystemTime::now()) {
            Ok(ahead) => self.io.now() + ahead.as_secs_f64(),
            Err(past) => self.io.now() - past.duration().as_secs_f64(),
        }
    }

    fn review(&self) {
        for (stream, request) in self.decide(|sessions, scheduler, _| sessions.poll_outliers(scheduler)) {
            if let Intent::Play { clip, .. } = &request.intent {
                let demand = self.price(&clip.source, request.rate);
                self.decide(|sessions, scheduler, now| {
                    sessions.split_off(scheduler, stream, &request, &demand, now)
                });
            }
        }
        for stream in self.decide(|sessions, scheduler, now| sessions.handle_tick(scheduler, now)) {
            tracing::warn!("stream {} has outlasted its clip, and gives its place to a booking", stream.0);
        }
        let moved = self.sessions().poll_moved();
        for session in moved {
            if let Some((clip, rate)) = session.clip.as_ref().zip(session.rate) {
                let demand = self.price(&clip.source, rate);
                self.io.schedule(|scheduler, _| scheduler.reprice(session.stream, demand));
            }
        }
    }
}
