//! A playback: one buffer that moves through a clip for one reader or several, and the deadlines of its fetches.
//!
//! A stream's *anchor* is the earliest time at which it could have needed offset zero; it needs any
//! other offset no sooner than its rate brings it there. A slow reader pushes its anchor later, which
//! can harm nobody. An anchor is set or pulled earlier only where `Scheduler::earliest_start` allows.

use super::cursor::NEAR;
use super::load::Staircase;
use super::queue::Terms;
use super::{BURST, Demand, HEAD_START, Owner, Policy, Seconds, StreamId, Track};
use crate::disk::DiskId;
use crate::units::MIB;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StartState {
    Unread,
    /// The opening reads are under way; with an anchor, the start is promised for this time.
    Opening(Seconds),
    /// They are done, and the stream waits for this time.
    Delayed(Seconds),
    Playing,
}

pub(super) struct Playback<T> {
    pub track: T,
    pub cursors: BTreeSet<StreamId>,
    /// The position of the reader that is furthest behind.
    pub rear: u64,
    pub start_state: StartState,
    /// Bytes a second; zero for a stream that never had a reservation.
    pub rate: f64,
    /// How far ahead of `position` fetches are issued, in bytes.
    pub ahead: u64,
    /// The buffer moves by this many bytes at once.
    pub step: u64,
    /// Where and when the last start was asked for.
    pub origin: u64,
    pub started_at: Seconds,
    /// When it first read.
    pub arrived_at: Option<Seconds>,
    /// Its first start is put off until this time, to spread the load of many starts.
    pub not_before: Seconds,
    /// The end of the furthest read since that start.
    pub position: u64,
    /// The buffer holds, or fetches are under way for, exactly this.
    pub issued: Range<u64>,
    /// Fetches needed before this offset come before the start.
    pub opening_end: u64,
    /// Fetches needed from this offset on are dormant.
    pub awake_end: u64,
    pub anchor: Option<Seconds>,
    pub anchored_at: Seconds,
    /// The offset of the first unissued access to each disk.
    pub next_accesses: BTreeMap<DiskId, u64>,
}

impl<T: Track> Playback<T> {
    pub fn new(track: T, rate: f64, ahead: u64, step: u64) -> Self {
        Self {
            track,
            cursors: BTreeSet::new(),
            rear: 0,
            start_state: StartState::Unread,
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
            next_accesses: BTreeMap::new(),
        }
    }

    pub fn unanchor(&mut self) {
        self.anchor = None;
    }

    /// The anchor of a reader who stands at `offset` at `time`, with its whole burst still to spend.
    pub fn anchor_for(&self, offset: u64, time: Seconds) -> Seconds {
        time - offset as f64 / self.rate - BURST
    }

    /// The anchor of a reader who starts from where it stands at `time`.
    pub fn starting_anchor(&self, time: Seconds) -> Seconds {
        time - self.position as f64 / self.rate - HEAD_START
    }

    pub fn is_unread(&self) -> bool {
        self.start_state == StartState::Unread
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

    pub fn report_after(&self) -> u64 {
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
        let offset = self.next_accesses.get(&disk).copied().unwrap_or(self.issued.end + demand.stride);
        Some(Staircase {
            first: anchor + offset as f64 / self.rate - policy.guard,
            period: demand.period(),
            cost: demand.cost_on(disk)?,
            steps: self.track.len().checked_sub(offset)?.div_ceil(demand.stride),
        })
    }

    /// The deadline of a fetch: the last round to end safely before its need, or the start.
    pub fn deadline(&self, needed_at: u64, anchor: Seconds, start: Seconds, policy: &Policy) -> Seconds {
        if needed_at < self.opening_end {
            return start;
        }
        policy.round_before(anchor + needed_at as f64 / self.rate - policy.guard).max(start)
    }

    pub fn terms(&self, stream: StreamId, needed_at: u64, policy: &Policy) -> Terms {
        let start = if let StartState::Opening(start) | StartState::Delayed(start) = self.start_state {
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

    /// How many bytes beyond the lead are fetched early. It starts at nothing and grows with the time and
    /// the bytes since the start. The first two seconds' worth do not count, since a probe reads as much.
    pub fn readahead_allowance(&self, now: Seconds) -> u64 {
        let past_a_probe = (self.position - self.origin).saturating_sub((2.0 * self.rate) as u64);
        (2 * past_a_probe).saturating_add((4.0 * self.rate * (now - self.started_at)) as u64)
    }

    /// The end of what must be in the buffer before a reader at `offset` can be promised its rate.
    pub fn lead_end(&self, offset: u64, policy: &Policy) -> u64 {
        (offset + 1 + (self.rate * policy.lead()) as u64).next_multiple_of(self.step)
    }

    /// The end of what is fetched along with `offset`.
    pub fn unit_end(&self, offset: u64) -> u64 {
        if self.step < MIB { (offset + 1).next_multiple_of(self.step) } else { self.track.unit_end(offset) }
    }
}
