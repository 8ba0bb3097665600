//! Starts a playback, and keeps its buffer filled as its readers go on.

use super::cursor::{Host, ReadCursor};
use super::load::Load;
use super::playback::{Playback, StartState};
use super::price::STEPS_BEHIND;
use super::queue::Terms;
use super::startup::GATHERING;
use super::{BURST, Demand, Refusal, Scheduler, Seconds, Start, Startup, StreamId, Track};
use crate::disk::{DiskId, DiskSet};
use crate::units::MIB;
use std::ops::Range;

/// On disks booked past this part, a start reads its first element whole: a second access would cost the
/// other starts more than it saves this one.
const BUSY: f64 = 0.25;

impl<T: Track> Scheduler<T> {
    /// Admits a reader. Nothing is fetched until it reads. One that is `displaced` from a shared stream
    /// was admitted before, and may have some of the time that is kept for slack.
    pub(super) fn open(&mut self, track: T, demand: Demand, displaced: bool) -> Result<StreamId, Refusal> {
        let stream = self.next_id();
        let playback = Playback::new(track, demand.rate, demand.ahead, demand.step);
        self.ledger.admit(stream, demand, displaced)?;
        Ok(self.begin_playback(stream, playback))
    }

    /// Opens a reader that is promised nothing and prefetches up to `ahead` bytes on slack.
    pub(super) fn open_on_slack(&mut self, track: T, ahead: u64) -> StreamId {
        let stream = self.next_id();
        self.begin_playback(stream, Playback::new(track, 0.0, ahead, MIB))
    }

    /// A shared stream has the number of its first reader.
    fn begin_playback(&mut self, stream: StreamId, playback: Playback<T>) -> StreamId {
        self.cursors.insert(stream, ReadCursor::new(Host::Shared(stream), 0, 0.0));
        self.playbacks.insert(stream, Playback { cursors: [stream].into(), ..playback });
        stream
    }

    /// The clip now lies elsewhere, or is longer. If its new price does not fit, the old one stands.
    pub fn reprice(&mut self, stream: StreamId, demand: Demand) {
        let (ahead, Some(stream)) = (demand.ahead, self.reservation_of(stream)) else { return };
        if let Some(playback) = self
            .playbacks
            .get_mut(&stream)
            .filter(|playback| (playback.rate, playback.step) == (demand.rate, demand.step))
            && self.ledger.rebook(stream, demand).is_ok()
        {
            playback.ahead = ahead;
        }
    }

    /// Someone has read up to `end`.
    pub(super) fn advance(&mut self, stream: StreamId, end: u64, now: Seconds) {
        let policy = self.policy;
        let playback = self.playback(stream);
        if end <= playback.position {
            return;
        }
        playback.position = end;
        let pushed = playback.anchor_for(end, now);
        if playback.start_state == StartState::Playing {
            playback.anchor = playback.anchor.map(|anchor| anchor.max(pushed));
        }
        let had_dormant = playback.awake_end < playback.issued.end;
        playback.awake_end = playback
            .awake_end
            .max(playback.lead_end(end, &policy).saturating_add(playback.readahead_allowance(now)));
        self.issue(stream, None);
        if had_dormant {
            self.retime(stream);
        }
    }

    /// Lets the buffer go of what the last reader has passed.
    pub(super) fn trim(&mut self, stream: StreamId) {
        let Playback { issued, rear, track, step, .. } = self.playback(stream);
        let start =
            issued.start.max(rear.saturating_sub(STEPS_BEHIND * *step) / *step * *step).min(issued.end);
        if std::mem::replace(&mut issued.start, start) != start {
            track.keep(std::slice::from_ref(issued));
        }
    }

    pub(super) fn restart(&mut self, stream: StreamId, range: Range<u64>, now: Seconds) {
        self.cancel(stream);
        let policy = self.policy;
        let delay = self.rush_delay(stream, now);
        let is_busy = delay > 0.0 || self.queues.keys().any(|disk| self.ledger.booked(*disk).0 > BUSY);
        let playback = self.playback(stream);
        let is_first = playback.arrived_at.is_none();
        if is_first {
            playback.arrived_at = Some(now);
            playback.not_before = now + delay;
        }
        let first = range.start / playback.step * playback.step;
        let mut opening_end = playback.lead_end(range.end - 1, &policy);
        // A second access for the rest of an element costs more than a short rest does.
        let unit_end = playback.unit_end(opening_end - 1);
        if unit_end.saturating_sub(opening_end) <= (opening_end - first) / 2 {
            opening_end = opening_end.max(unit_end);
        }
        playback.origin = range.start;
        playback.position = range.end;
        playback.issued = first..first;
        // Those who come in a rush are no probes, and the disks must not stand idle while they wait.
        playback.opening_end = opening_end;
        playback.awake_end = if delay > 0.0 { u64::MAX } else { opening_end };
        playback.start_state = StartState::Opening(now);
        playback.anchor = None;
        playback.started_at = now;
        self.issue(stream, (!is_busy).then_some(opening_end));
        if is_first && policy.startup != Startup::MinimumDelay && self.ledger.demand(stream).is_some() {
            if self.gathered.is_empty() {
                self.gathered_until = now + GATHERING;
            }
            self.gathered.push(stream);
        }
        self.place(stream, now);
    }

    /// Every start borrows disk time, and a rush of them would leave the last viewer to pay for all. So if
    /// viewers keep coming at the present pace until the disks are full, each waits its part.
    fn rush_delay(&self, stream: StreamId, now: Seconds) -> Seconds {
        const WINDOW: Seconds = 1.0;
        /// Nobody waits longer for the sake of viewers who may not come.
        const LONGEST: Seconds = 0.6;
        let Some(demand) =
            self.ledger.demand(stream).filter(|_| self.playbacks[&stream].arrived_at.is_none())
        else {
            return 0.0;
        };
        let is_new = |other: &StreamId| {
            self.playbacks.get(other).and_then(|other| other.arrived_at).is_some_and(|at| now - at < WINDOW)
        };
        let newcomers = Vec::from_iter(self.ledger.guaranteed().filter(|(other, _)| is_new(other)));
        let booked = |disk| {
            newcomers.iter().filter_map(|(_, new)| Some(new.cost_on(disk)? / new.period())).sum::<f64>()
        };
        let pace = demand.costs.iter().map(|(disk, _)| booked(*disk)).fold(0.0, f64::max) / WINDOW;
        // On average a stream must get its lead and half a unit ahead. While the disks fill up, half of
        // their time is free for that, and a third can be counted on.
        let needed = self.policy.lead() + demand.unit as f64 / demand.rate / 2.0;
        (needed - 1.0 / pace / 3.0).clamp(0.0, LONGEST)
    }

    /// Issues whole units until the buffer will reach `ahead` past the reader. This is USTA: a stream
    /// fetches the ceiling of what it is owed, and carries less than one unit over.
    fn issue(&mut self, stream: StreamId, split: Option<u64>) {
        let stride = self.ledger.demand(stream).map_or(0, |demand| demand.stride);
        let policy = self.policy;
        let playback = self.playback(stream);
        let from = playback.issued.end;
        let len = playback.track.len();
        let owed = (playback.position + playback.ahead).max(playback.opening_end).min(len);
        let to = if from < owed { playback.unit_end(owed - 1).clamp(owed, len) } else { from };
        if from == to {
            return;
        }
        playback.issued.end = to;
        playback.track.keep(std::slice::from_ref(&playback.issued));
        let split = split.unwrap_or(from).clamp(from, to);
        let fetches = [from..split, split..to]
            .into_iter()
            .filter(|part| !part.is_empty())
            .flat_map(|part| playback.track.fetches(part));
        let jobs: Vec<_> =
            fetches.map(|fetch| (playback.terms(stream, fetch.needed_at, &policy), fetch)).collect();
        let upcoming = playback.track.accesses(to..(to + stride).min(len));
        playback.next_accesses = upcoming.iter().rev().map(|access| (access.disk, access.offset)).collect();
        jobs.into_iter().for_each(|(terms, fetch)| self.enqueue(fetch, terms));
    }

    /// Anchors the stream at its position, as early as every deadline allows, unless it has an
    /// earlier anchor already.
    pub(super) fn place(&mut self, stream: StreamId, now: Seconds) {
        let demand = self.ledger.demand(stream).filter(|_| !self.gathered.contains(&stream));
        let Some((demand, playback)) = demand.zip(self.playbacks.get(&stream)) else { return };
        let own =
            |disk: DiskId| self.queues[&disk].jobs.iter().filter(|job| job.terms.stream() == Some(stream));
        let queued_on = self.queues.keys().copied().filter(|disk| own(*disk).next().is_some());
        let disks: DiskSet = demand.costs.iter().map(|(disk, _)| *disk).chain(queued_on).collect();
        let load = |disk: DiskId, start: Seconds| {
            let anchor = playback.starting_anchor(start);
            let model = &self.queues[&disk].model;
            let deadline = |terms: &Terms| playback.deadline(terms.needed_at, anchor, start, &self.policy);
            let jobs =
                own(disk).map(|job| (deadline(&job.terms), job.cost + job.terms.detour(model))).collect();
            Load {
                jobs,
                staircases: Vec::from_iter(playback.staircase(disk, demand, anchor, &self.policy)),
                flow: 0.0,
            }
        };
        let horizon = 2.0 * (demand.period() + self.policy.lead());
        let Some(start) = self.earliest_start(stream, disks.iter(), now, horizon, load) else { return };
        let start = start.max(playback.not_before);
        let anchor = playback.starting_anchor(start);
        let playback = self.playback(stream);
        if playback.anchor.is_none_or(|old| anchor < old) {
            playback.anchor = Some(anchor);
            playback.anchored_at = start;
            if let StartState::Opening(promised) | StartState::Delayed(promised) = &mut playback.start_state {
                *promised = start;
            }
            self.retime(stream);
        }
    }

    /// Brings the terms of the stream's jobs in line with its anchor.
    pub(super) fn retime(&mut self, stream: StreamId) {
        let Some(playback) = self.playbacks.get(&stream) else { return };
        for (disk, queue) in &mut self.queues {
            for terms in queue.terms_of(stream) {
                *terms = playback.terms(stream, terms.needed_at, &self.policy);
                self.ready_disks = self.ready_disks.with(*disk);
            }
        }
    }

    pub(super) fn poll_start(&mut self, stream: StreamId, now: Seconds) -> Start {
        if self.gathered.contains(&stream) {
            if now < self.gathered_until {
                return Start::Waiting(Some(self.gathered_until));
            }
            self.place_gathered(now);
        }
        let guaranteed = self.ledger.demand(stream).is_some();
        let playback = &self.playbacks[&stream];
        if let (StartState::Opening(promised), true) = (playback.start_state, guaranteed) {
            if playback.anchor.is_none()
                || self.is_queued(|terms| terms.stream() == Some(stream) && terms.opening)
            {
                return Start::Waiting(None);
            }
            self.playback(stream).start_state = StartState::Delayed(promised);
            if promised > now {
                self.place(stream, now);
            }
        }
        let playback = self.playback(stream);
        match playback.start_state {
            StartState::Delayed(start) if start > now && guaranteed => return Start::Waiting(Some(start)),
            StartState::Opening(_) | StartState::Delayed(_) => {
                let begun = playback.starting_anchor(now);
                playback.start_state = StartState::Playing;
                playback.anchor = playback.anchor.map(|anchor| anchor.max(begun));
            }
            StartState::Unread | StartState::Playing => {}
        }
        Start::Playing { report_after: playback.report_after() }
    }

    /// A tick: anchors a stream that has no anchor or has run far ahead of it, and lets the dormant
    /// fetches of a reader who stands still fall back.
    pub(super) fn review(&mut self, stream: StreamId, now: Seconds) {
        let (Some(demand), playback) = (self.ledger.demand(stream), &self.playbacks[&stream]) else { return };
        let lead = |anchor| anchor - playback.starting_anchor(now);
        // Once a period, so that reserved time serves a fast reader at most twice its rate.
        let races = |anchor| lead(anchor) > BURST && now - playback.anchored_at > demand.period();
        match (playback.start_state, playback.anchor) {
            (StartState::Unread, _) => {}
            // Disks mostly beat their model, so a start can often come sooner than it was promised.
            (_, None) | (StartState::Opening(_) | StartState::Delayed(_), _) => self.place(stream, now),
            (StartState::Playing, Some(anchor)) if races(anchor) => self.place(stream, now),
            (StartState::Playing, Some(_)) if playback.awake_end < playback.issued.end => {
                self.playback(stream).anchor = playback.anchor_by(now);
                self.retime(stream);
            }
            _ => {}
        }
    }
}
