//! How a handle gets a session: from what is free, from sessions that give way, by waiting, or not at all.

use super::session::{Clip, HandleId, Holder, Purpose, Session, Usage, WhenFull};
use super::table::Sessions;
use crate::schedule::sharing::{LONGEST_PATCH, PROMPT};
use crate::schedule::{Demand, Feed, Refusal, Scheduler, Seconds, StreamId};
use crate::units::{MIB, Rate};
use std::sync::Arc;

/// How often a handle that reads with no reservation asks for one again.
pub const ADMISSION_RETRY: Seconds = 0.5;
/// A clip's reserved rate is that of its busiest stretch, so it may play this many times as long as that implies.
const SLOWEST_PLAY: f64 = 2.0;
/// What is assumed of a recording, and of a clip that is still growing.
const UNKNOWN_LENGTH: Seconds = 12.0 * 3600.0;
/// An open waits for lingering sessions for this much longer than they may linger.
const LINGER_MARGIN: Seconds = 1.0;
/// How soon a waiting handle asks again: the first in line, and the others.
const FIRST_RETRY: Seconds = 0.01;
const QUEUED_RETRY: Seconds = 0.1;

/// Why a reader asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    New,
    /// It was admitted before, and the shared stream or phase that fed it can no longer serve it.
    Displaced,
    /// It is still in a shared stream, whose buffer would be much shorter without it.
    Outlier,
}

#[derive(Clone)]
pub enum Intent<C> {
    Play { clip: C, from: u64, reason: Reason },
    Record { file: u64 },
}

#[derive(Clone)]
pub struct AdmissionRequest<C> {
    pub holder: Holder,
    pub rate: Rate,
    pub intent: Intent<C>,
}

/// What a reader with no reservation reads ahead into.
pub struct Prefetch<C: Clip> {
    pub clip: C,
    pub track: C::Track,
    /// How far it reads ahead, in bytes.
    pub ahead: u64,
}

/// The answer to an `open`.
pub enum Verdict<C: Clip> {
    Admitted(Arc<Session<C>>),
    /// It goes on with no reservation.
    BestEffort,
    Refused(Refusal),
    /// Ask again after this long, or call [`Sessions::stop_waiting`].
    Wait(Seconds),
}

impl<T: crate::schedule::Track> Scheduler<T> {
    /// Whether the clip is periodic, and lies on the disks as its reservation expects.
    pub fn is_on_air(&self, clip: &impl Clip) -> bool {
        self.broadcast_spec(clip.id()).is_some_and(|spec| clip.matrix() == Some((spec.grid, spec.disks)))
    }
}

impl<C: Clip> Sessions<C> {
    /// Whether a new reader of the clip would be admitted now.
    pub fn would_admit(
        &self,
        scheduler: &Scheduler<C::Track>,
        clip: &C,
        rate: Rate,
        demand: &Demand,
        now: Seconds,
    ) -> Result<(), Refusal> {
        if scheduler.is_on_air(clip)
            || self.stream_to_share(scheduler, clip, rate, 0, LONGEST_PATCH, now).is_some()
        {
            return Ok(());
        }
        let yielding = self.yielding(|usage| usage.gives_way(&self.policy, now) || usage.closed.is_some());
        scheduler.would_admit(demand, &yielding)
    }

    /// Admits the request if there is room now, and nobody waits ahead of it.
    pub fn try_admit(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        request: &AdmissionRequest<C>,
        demand: &Demand,
        now: Seconds,
    ) -> Option<Arc<Session<C>>> {
        if self.is_first(scheduler, request) {
            self.admit(scheduler, request, demand, now).ok()
        } else {
            None
        }
    }

    /// Admission at `open`, for a request that first came at the time `arrived`.
    pub fn poll_admission(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        request: &AdmissionRequest<C>,
        demand: &Demand,
        arrived: Seconds,
        now: Seconds,
    ) -> Verdict<C> {
        let is_first = self.is_first(scheduler, request);
        let mut refusal = None;
        if is_first {
            match self.admit(scheduler, request, demand, now) {
                Ok(session) => {
                    self.stop_waiting(request.holder.handle);
                    return Verdict::Admitted(session);
                }
                Err(cause) => refusal = Some(cause),
            }
        }
        // Unless the mount says to wait, that makes sense only for sessions that are about to end.
        let policy = self.policy;
        let waits = policy.when_full == WhenFull::Wait;
        let leaving =
            self.yielding(|usage| waits || usage.gives_way(&policy, now) || usage.was_leaving(arrived, now));
        let even_then = scheduler.would_admit(demand, &leaving).err();
        // With nobody about to leave, only a booking can have been in the way.
        let is_hopeless = even_then.is_some() || leaving.is_empty() && !waits;
        let limit =
            if waits { policy.wait.as_secs_f64() } else { policy.linger.as_secs_f64() + LINGER_MARGIN };
        if let Some(refusal) = refusal.or(even_then)
            && (is_hopeless || now - arrived > limit)
        {
            self.stop_waiting(request.holder.handle);
            if policy.when_full == WhenFull::BestEffort {
                return Verdict::BestEffort;
            }
            self.totals.refused += 1;
            return Verdict::Refused(refusal);
        }
        if waits {
            self.waiting.insert(request.holder.handle);
        }
        Verdict::Wait(if is_first { FIRST_RETRY } else { QUEUED_RETRY })
    }

    pub fn stop_waiting(&mut self, handle: HandleId) {
        self.waiting.remove(&handle);
    }

    /// A session with no reservation, which reads ahead on slack.
    pub fn open_prefetch(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        Prefetch { clip, track, ahead }: Prefetch<C>,
        holder: Holder,
        rate: Option<Rate>,
        now: Seconds,
    ) -> Arc<Session<C>> {
        let buffer = Some(C::buffer_of(&track));
        self.insert(Session {
            stream: scheduler.open_on_slack(track, ahead),
            purpose: Purpose::Prefetch,
            rate,
            file: clip.id().into(),
            clip: Some(clip),
            buffer,
            step: MIB,
            memory: 0,
            expected_until: 0.0,
            guests: Arc::default(),
            usage: Usage::new(holder, 0, now).into(),
        })
    }

    /// The readers who have drifted so far from the rest of their shared stream that each should have its own.
    /// Price each request, and pass it to [`Self::split_off`].
    pub fn poll_outliers(&self, scheduler: &Scheduler<C::Track>) -> Vec<(StreamId, AdmissionRequest<C>)> {
        let request_for = |stream, from| {
            let session = self.get(stream)?;
            let usage = session.usage();
            let intent = Intent::Play { clip: session.clip.clone()?, from, reason: Reason::Outlier };
            Some(AdmissionRequest {
                holder: Holder { handle: usage.holder?, client: usage.client },
                rate: session.rate?,
                intent,
            })
        };
        let outliers = scheduler.outliers().into_iter();
        outliers.filter_map(|(stream, position)| Some((stream, request_for(stream, position)?))).collect()
    }

    /// Moves an outlier to a stream of its own, if there is room.
    pub fn split_off(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        stream: StreamId,
        request: &AdmissionRequest<C>,
        demand: &Demand,
        now: Seconds,
    ) {
        let Some(old) = self.get(stream).filter(|old| old.is_held_by(request.holder.handle)).cloned() else {
            return;
        };
        let Intent::Play { from, .. } = request.intent else { return };
        let Ok(new) = self.admit(scheduler, request, demand, now) else { return };
        new.inherit(&old);
        // This makes the new buffer hold the old one's data before that is let go.
        scheduler.handle_read(new.stream, from.saturating_sub(1)..from.max(1), now);
        self.end(scheduler, stream, now);
    }

    /// Readers who were admitted before, and viewers of a periodic clip, do not queue behind those who wait.
    fn is_first(&self, scheduler: &Scheduler<C::Track>, request: &AdmissionRequest<C>) -> bool {
        let passes_queue = match &request.intent {
            Intent::Play { clip, reason, .. } => *reason != Reason::New || scheduler.is_on_air(clip),
            Intent::Record { .. } => false,
        };
        passes_queue || self.waiting.first().is_none_or(|first| *first >= request.holder.handle)
    }

    fn admit(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        request: &AdmissionRequest<C>,
        demand: &Demand,
        now: Seconds,
    ) -> Result<Arc<Session<C>>, Refusal> {
        let expected_until = self.expected_until(request, now);
        let (stream, file, clip) = match &request.intent {
            Intent::Record { file } => {
                self.make_room(scheduler, demand, expected_until, now)?;
                (scheduler.open_recording(demand.clone(), now)?, *file, None)
            }
            Intent::Play { clip, from, reason } => {
                let viewer =
                    Viewer { clip, rate: request.rate, from: *from, reason: *reason, demand, expected_until };
                (self.find_feed(scheduler, &viewer, now)?, clip.id(), Some(clip.clone()))
            }
        };
        if !matches!(request.intent, Intent::Play { reason: Reason::Displaced | Reason::Outlier, .. }) {
            self.totals.admitted += 1;
        }
        let purpose = match scheduler.feed(stream) {
            _ if clip.is_none() => Purpose::Record,
            Feed::Phase => Purpose::Phase,
            Feed::Private | Feed::Shared => Purpose::Play,
        };
        let layout = clip.as_ref().map_or(0, Clip::layout_version);
        Ok(self.insert(Session {
            stream,
            purpose,
            rate: Some(request.rate),
            clip,
            buffer: scheduler.track_of(stream).map(C::buffer_of),
            step: scheduler.step_of(stream),
            memory: demand.memory(),
            expected_until,
            file: file.into(),
            guests: Arc::default(),
            usage: Usage::new(request.holder, layout, now).into(),
        }))
    }

    /// A viewer is expected to stay for the rest of the clip, and one pause.
    fn expected_until(&self, request: &AdmissionRequest<C>, now: Seconds) -> Seconds {
        match &request.intent {
            Intent::Play { clip, from, .. } if !clip.is_growing() => {
                let rest = clip.len().saturating_sub(*from) as f64 / request.rate.bytes_per_second();
                now + rest * SLOWEST_PLAY + self.policy.pause.as_secs_f64()
            }
            _ => now + UNKNOWN_LENGTH,
        }
    }

    /// Tries, in order: a booking; whatever costs no disk time and starts the viewer promptly; a stream of its
    /// own; and whatever it has to wait for.
    fn find_feed(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        viewer: &Viewer<C>,
        now: Seconds,
    ) -> Result<StreamId, Refusal> {
        let Viewer { clip, from, reason, demand, .. } = *viewer;
        let open = |scheduler: &mut Scheduler<C::Track>, overdraws| {
            scheduler.open(clip.new_track(false), demand.clone(), overdraws)
        };
        if let Some(stream) = self.bookings.take(scheduler, clip.id(), |scheduler| open(scheduler, true), now)
        {
            return Ok(stream);
        }
        // An outlier would only find its way back into the stream that it is leaving.
        if reason == Reason::Outlier {
            self.make_room(scheduler, demand, viewer.expected_until, now)?;
            return open(scheduler, false);
        }

        let is_on_air = scheduler.is_on_air(clip);
        let join_phase = |scheduler: &mut Scheduler<C::Track>| {
            scheduler.join_phase(clip.id(), from, || clip.new_track(true), now)
        };
        if is_on_air {
            let is_prompt =
                scheduler.next_start(clip.id(), from, now).is_some_and(|start| start <= now + PROMPT);
            let is_crowded = reason == Reason::New && scheduler.fullness() >= self.policy.private_below;
            if (is_prompt || is_crowded)
                && let Some(stream) = join_phase(scheduler)
            {
                return Ok(stream);
            }
        }
        if let Some(stream) = self.share(scheduler, viewer, PROMPT, now) {
            return Ok(stream);
        }
        let overdraws = reason == Reason::Displaced && !is_on_air;
        let private = self
            .make_room(scheduler, demand, viewer.expected_until, now)
            .and_then(|()| open(scheduler, overdraws));
        let Err(refusal) = private else { return private };
        if is_on_air && let Some(stream) = join_phase(scheduler) {
            return Ok(stream);
        }
        self.share(scheduler, viewer, LONGEST_PATCH, now).ok_or(refusal)
    }

    /// Ends as few of the sessions that give way as makes room for `demand`, or none if that is not enough.
    /// Fails if a stream that lasts `until` then would be in the way of a booking.
    fn make_room(
        &mut self,
        scheduler: &mut Scheduler<C::Track>,
        demand: &Demand,
        until: Seconds,
        now: Seconds,
    ) -> Result<(), Refusal> {
        if scheduler.would_admit(demand, &[]).is_err() {
            let yielding = self.yielding(|usage| usage.gives_way(&self.policy, now));
            if scheduler.would_admit(demand, &yielding).is_ok() {
                for stream in yielding {
                    self.end(scheduler, stream, now);
                    if scheduler.would_admit(demand, &[]).is_ok() {
                        break;
                    }
                }
            }
        }
        self.bookings.check_viewer(scheduler, demand, now..until, || self.stays())
    }

    /// Adds the viewer to another's stream, if it could start there within `longest_wait`.
    fn share(
        &self,
        scheduler: &mut Scheduler<C::Track>,
        viewer: &Viewer<C>,
        longest_wait: Seconds,
        now: Seconds,
    ) -> Option<StreamId> {
        let shared =
            self.stream_to_share(scheduler, viewer.clip, viewer.rate, viewer.from, longest_wait, now)?;
        scheduler.join(shared, viewer.from, now)
    }

    fn stream_to_share(
        &self,
        scheduler: &Scheduler<C::Track>,
        clip: &C,
        rate: Rate,
        from: u64,
        longest_wait: Seconds,
        now: Seconds,
    ) -> Option<StreamId> {
        let others = Vec::from_iter(self.playing(clip.id(), rate).map(|session| session.stream));
        let (shared, wait) = scheduler.best_shared_stream(&others, from, now)?;
        if wait <= longest_wait { Some(shared) } else { None }
    }
}

/// A request to play, with its price.
struct Viewer<'a, C> {
    clip: &'a C,
    rate: Rate,
    from: u64,
    reason: Reason,
    demand: &'a Demand,
    expected_until: Seconds,
}
