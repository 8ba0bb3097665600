//! A convoy's place in its clip, and the fetches and deadlines that follow from it.
//!
//! A stream's *anchor* is the earliest time at which it could have needed offset zero; it needs any
//! other offset no sooner than its rate brings it there. A slow reader pushes its anchor later, which
//! can harm nobody. An anchor is set or pulled earlier only where [`Scheduler::earliest_start`] allows.

use super::load::{Load, Staircase};
use super::price::STEPS_BEHIND;
use super::queue::Terms;
use super::rider::{Host, Rider};
use super::startup::GATHERING;
use super::{
    BURST, Demand, HEAD_START, Owner, Policy, Refusal, Scheduler, Seconds, Start, Startup, StreamId, Track,
};
use crate::disk::{DiskId, DiskSet};
use crate::units::MIB;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A read that skips no more than this continues the last one: the kernel and threaded players reorder a little.
pub(super) const NEAR: u64 = 2 * MIB;
/// On disks booked past this part, a start reads its first element whole: a second visit would cost the
/// other starts more than it saves this one.
const BUSY: f64 = 0.25;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Unread,
    /// The opening reads are under way; with an anchor, the start is promised for this time.
    Opening(Seconds),
    /// They are done, and the stream waits for this time.
    Delayed(Seconds),
    Playing,
}

pub(super) struct Playback<T> {
    pub track: T,
    pub riders: BTreeSet<StreamId>,
    /// Where the last of them is.
    pub rear: u64,
    phase: Phase,
    /// Bytes a second; zero for a stream that never had a reservation.
    pub rate: f64,
    ahead: u64,
    pub step: u64,
    /// Where and when the last start was asked for.
    origin: u64,
    started_at: Seconds,
    /// When it first read.
    arrived_at: Option<Seconds>,
    /// Its first start waits until then, for the sake of others.
    pub not_before: Seconds,
    /// The end of the furthest read since.
    pub position: u64,
    /// The buffer holds, or fetches are under way for, exactly this.
    pub issued: Range<u64>,
    /// Fetches needed before this offset come before the start.
    opening_end: u64,
    /// Fetches needed from this offset on are dormant.
    awake_end: u64,
    anchor: Option<Seconds>,
    anchored_at: Seconds,
    /// The offset of the first unissued visit to each disk.
    next_visits: BTreeMap<DiskId, u64>,
}

impl<T: Track> Playback<T> {
    fn new(track: T, rate: f64, ahead: u64, step: u64) -> Self {
        Self {
            track,
            riders: BTreeSet::new(),
            rear: 0,
            phase: Phase::Unread,
            rate,
            ahead,
            step,
            origin: 0,
            started_at: 0.0,
            arrived_at: None,
            not_before: 0.0,
            position: 0,
            issued: 0..0,
            opening_end: 0,
            awake_end: 0,
            anchor: None,
            anchored_at: 0.0,
            next_visits: BTreeMap::new(),
        }
    }

    pub fn unanchor(&mut self) {
        self.anchor = None;
    }

    /// The anchor of a reader who stands at `offset` at `time`, with its whole burst still to spend.
    fn anchor_for(&self, offset: u64, time: Seconds) -> Seconds {
        time - offset as f64 / self.rate - BURST
    }

    /// The anchor of a reader who starts from where it stands at `time`.
    pub fn starting_anchor(&self, time: Seconds) -> Seconds {
        time - self.position as f64 / self.rate - HEAD_START
    }

    pub fn is_unread(&self) -> bool {
        self.phase == Phase::Unread
    }

    /// The earliest time at which `offset` can be needed.
    pub fn due_at(&self, offset: u64) -> Option<Seconds> {
        Some(self.anchor? + offset as f64 / self.rate)
    }

    /// From when on a reader who starts at `offset` needs nothing sooner than the anchor says.
    pub fn start_for(&self, offset: u64) -> Option<Seconds> {
        Some(self.due_at(offset)? + HEAD_START)
    }

    /// Whether a reader who starts at `offset` is behind the front, and could start about now.
    pub fn can_carry(&self, offset: u64, now: Seconds) -> bool {
        offset <= self.position + NEAR
            && self.start_for(offset).is_none_or(|start| start <= now.max(self.anchored_at) + BURST)
    }

    /// Whether a read up to `end` is within the promise. A new anchor promises nothing until it has taken effect.
    pub fn has_promised(&self, end: u64, policy: &Policy, now: Seconds) -> bool {
        now > self.anchored_at + policy.guard && self.due_at(end).is_some_and(|due| due <= now)
    }

    /// The anchor, given that the reader has not passed the offset at which it would have reported.
    pub fn anchor_by(&self, now: Seconds) -> Option<Seconds> {
        Some(self.anchor?.max(self.anchor_for(self.report_after(), now)))
    }

    fn report_after(&self) -> u64 {
        let next_issue = if self.issued.end < self.track.len() {
            self.issued.end.saturating_sub(self.ahead)
        } else {
            u64::MAX
        };
        (self.position + 1).next_multiple_of(self.step).min(next_issue).min(self.awake_end).max(self.position)
    }

    pub fn staircase(
        &self,
        disk: DiskId,
        demand: &Demand,
        anchor: Seconds,
        policy: &Policy,
    ) -> Option<Staircase> {
        let offset = self.next_visits.get(&disk).copied().unwrap_or(self.issued.end + demand.stride);
        Some(Staircase {
            first: anchor + offset as f64 / self.rate - policy.guard,
            period: demand.period(),
            cost: demand.cost_on(disk)?,
            steps: self.track.len().checked_sub(offset)?.div_ceil(demand.stride),
        })
    }

    /// The deadline of a fetch: the last round to end safely before its need, or the start.
    fn deadline(&self, needed_at: u64, anchor: Seconds, start: Seconds, policy: &Policy) -> Seconds {
        if needed_at < self.opening_end {
            return start;
        }
        policy.round_before(anchor + needed_at as f64 / self.rate - policy.guard).max(start)
    }

    fn terms(&self, stream: StreamId, needed_at: u64, policy: &Policy) -> Terms {
        let start = if let Phase::Opening(start) | Phase::Delayed(start) = self.phase {
            start
        } else {
            self.anchored_at
        };
        let earned_at = |anchor| anchor + BURST + (needed_at as f64 - self.ahead as f64) / self.rate;
        let opening = needed_at < self.opening_end;
        Terms {
            owner: Owner::Stream(stream),
            needed_at,
            deadline: self.anchor.map(|anchor| self.deadline(needed_at, anchor, start, policy)),
            earned_at: if opening { f64::NEG_INFINITY } else { self.anchor.map_or(f64::INFINITY, earned_at) },
            dormant: needed_at >= self.awake_end,
            opening,
        }
    }

    /// How much more than the lead is worth fetching early. It starts at nothing and grows as the
    /// reader goes on, by time or by bytes; a probe's gulp at the head counts for little.
    fn trust(&self, now: Seconds) -> u64 {
        let past_a_gulp = (self.position - self.origin).saturating_sub((2.0 * self.rate) as u64);
        (2 * past_a_gulp).saturating_add((4.0 * self.rate * (now - self.started_at)) as u64)
    }

    /// The end of what must be in the buffer before a reader at `offset` can be promised its rate.
    fn lead_end(&self, offset: u64, policy: &Policy) -> u64 {
        (offset + 1 + (self.rate * policy.lead()) as u64).next_multiple_of(self.step)
    }

    /// The end of what is fetched along with `offset`.
    fn unit_end(&self, offset: u64) -> u64 {
        if self.step < MIB { (offset + 1).next_multiple_of(self.step) } else { self.track.unit_end(offset) }
    }
}

impl<T: Track> Scheduler<T> {
    /// Admits a reader. Nothing is fetched until it reads. One that is `displaced` from a shared stream
    /// was admitted before, and may have some of the time that is kept for slack.
    pub fn open(&mut self, track: T, demand: Demand, displaced: bool) -> Result<StreamId, Refusal> {
        let (stream, playback) =
            (self.next_id(), Playback::new(track, demand.rate, demand.ahead, demand.step));
        self.ledger.admit(stream, demand, displaced)?;
        Ok(self.found(stream, playback))
    }

    /// Opens a reader that is promised nothing and prefetches up to `ahead` bytes on slack.
    pub fn open_on_slack(&mut self, track: T, ahead: u64) -> StreamId {
        let stream = self.next_id();
        self.found(stream, Playback::new(track, 0.0, ahead, MIB))
    }

    /// A convoy has the number of its first reader.
    fn found(&mut self, stream: StreamId, playback: Playback<T>) -> StreamId {
        self.riders.insert(stream, Rider::new(Host::Convoy(stream), 0, 0.0));
        self.playbacks.insert(stream, Playback { riders: [stream].into(), ..playback });
        stream
    }

    /// The clip now lies elsewhere, or is longer. If its new price does not fit, the old one stands.
    pub fn reprice(&mut self, stream: StreamId, demand: Demand) {
        let (ahead, Some(stream)) = (demand.ahead, self.booking_of(stream)) else { return };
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
        if playback.phase == Phase::Playing {
            playback.anchor = playback.anchor.map(|anchor| anchor.max(pushed));
        }
        let was_dozing = playback.awake_end < playback.issued.end;
        playback.awake_end =
            playback.awake_end.max(playback.lead_end(end, &policy).saturating_add(playback.trust(now)));
        self.issue(stream, None);
        if was_dozing {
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
        let (policy, delay) = (self.policy, self.rush_delay(stream, now));
        let is_busy = delay > 0.0 || self.queues.keys().any(|disk| self.ledger.booked(*disk).0 > BUSY);
        let playback = self.playback(stream);
        let is_first = playback.arrived_at.is_none();
        if is_first {
            (playback.arrived_at, playback.not_before) = (Some(now), now + delay);
        }
        let first = range.start / playback.step * playback.step;
        let mut opening_end = playback.lead_end(range.end - 1, &policy);
        // A second visit for the rest of an element costs more than a short rest does.
        let unit_end = playback.unit_end(opening_end - 1);
        if unit_end.saturating_sub(opening_end) <= (opening_end - first) / 2 {
            opening_end = opening_end.max(unit_end);
        }
        (playback.origin, playback.position, playback.issued) = (range.start, range.end, first..first);
        // Those who come in a rush are no probes, and the disks must not stand idle while they wait.
        (playback.opening_end, playback.awake_end) =
            (opening_end, if delay > 0.0 { u64::MAX } else { opening_end });
        (playback.phase, playback.anchor, playback.started_at) = (Phase::Opening(now), None, now);
        self.issue(stream, (!is_busy).then_some(opening_end));
        if is_first && policy.startup != Startup::MinimumDelay && self.ledger.demand(stream).is_some() {
            let (until, gathered) = &mut self.gathered;
            *until = if gathered.is_empty() { now + GATHERING } else { *until };
            gathered.push(stream);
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
        let (from, len) = (playback.issued.end, playback.track.len());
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
        let upcoming = playback.track.visits(to..(to + stride).min(len));
        playback.next_visits = upcoming.iter().rev().map(|visit| (visit.disk, visit.offset)).collect();
        jobs.into_iter().for_each(|(terms, fetch)| self.enqueue(fetch, terms));
    }

    /// Anchors the stream at its position, as early as every deadline allows, unless it has an
    /// earlier anchor already.
    pub(super) fn place(&mut self, stream: StreamId, now: Seconds) {
        let demand = self.ledger.demand(stream).filter(|_| !self.gathered.1.contains(&stream));
        let Some((demand, playback)) = demand.zip(self.playbacks.get(&stream)) else { return };
        let own =
            |disk: DiskId| self.queues[&disk].jobs.iter().filter(|job| job.terms.stream() == Some(stream));
        let queued_on = self.queues.keys().copied().filter(|disk| own(*disk).next().is_some());
        let disks: DiskSet = demand.costs.iter().map(|(disk, _)| *disk).chain(queued_on).collect();
        let load = |disk: DiskId, start: Seconds| {
            let (anchor, model) = (playback.starting_anchor(start), &self.queues[&disk].model);
            let deadline = |terms: &Terms| playback.deadline(terms.needed_at, anchor, start, &self.policy);
            let jobs =
                own(disk).map(|job| (deadline(&job.terms), job.cost + job.terms.detour(model))).collect();
            Load {
                jobs,
                staircases: Vec::from_iter(playback.staircase(disk, demand, anchor, &self.policy)),
                flow: 0.0,
            }
        };
        let patience = 2.0 * (demand.period() + self.policy.lead());
        let Some(start) = self.earliest_start(stream, disks.iter(), now, patience, load) else { return };
        let start = start.max(playback.not_before);
        let anchor = playback.starting_anchor(start);
        let playback = self.playback(stream);
        if playback.anchor.is_none_or(|old| anchor < old) {
            (playback.anchor, playback.anchored_at) = (Some(anchor), start);
            if let Phase::Opening(promised) | Phase::Delayed(promised) = &mut playback.phase {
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
                self.stirred = self.stirred.with(*disk);
            }
        }
    }

    pub(super) fn poll_start(&mut self, stream: StreamId, now: Seconds) -> Start {
        if self.gathered.1.contains(&stream) {
            if now < self.gathered.0 {
                return Start::Waiting(Some(self.gathered.0));
            }
            self.place_gathered(now);
        }
        let (guaranteed, playback) = (self.ledger.demand(stream).is_some(), &self.playbacks[&stream]);
        if let (Phase::Opening(promised), true) = (playback.phase, guaranteed) {
            if playback.anchor.is_none()
                || self.is_queued(|terms| terms.stream() == Some(stream) && terms.opening)
            {
                return Start::Waiting(None);
            }
            self.playback(stream).phase = Phase::Delayed(promised);
            if promised > now {
                self.place(stream, now);
            }
        }
        let playback = self.playback(stream);
        match playback.phase {
            Phase::Delayed(start) if start > now && guaranteed => return Start::Waiting(Some(start)),
            Phase::Opening(_) | Phase::Delayed(_) => {
                let begun = playback.starting_anchor(now);
                (playback.phase, playback.anchor) =
                    (Phase::Playing, playback.anchor.map(|anchor| anchor.max(begun)));
            }
            Phase::Unread | Phase::Playing => {}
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
        match (playback.phase, playback.anchor) {
            (Phase::Unread, _) => {}
            // Disks mostly beat their model, so a start can often come sooner than it was promised.
            (_, None) | (Phase::Opening(_) | Phase::Delayed(_), _) => self.place(stream, now),
            (Phase::Playing, Some(anchor)) if races(anchor) => self.place(stream, now),
            (Phase::Playing, Some(_)) if playback.awake_end < playback.issued.end => {
                self.playback(stream).anchor = playback.anchor_by(now);
                self.retime(stream);
            }
            _ => {}
        }
    }

    pub(super) fn playback(&mut self, stream: StreamId) -> &mut Playback<T> {
        self.playbacks.get_mut(&stream).expect("the stream was looked up before")
    }
}
