//! Readers of one clip who share one playback. Whoever is in front leads, and the buffer reaches back to
//! the last, so the others cost memory alone. The disk time is the convoy's, and stays when any one leaves.

use super::playback::NEAR;
use super::price::STEPS_BEHIND;
use super::rider::{Host, Rider, Stage};
use super::{BURST, Owner, Scheduler, Seconds, Start, StreamId, Track};
use crate::units::{KIB, MIB};
use std::collections::BTreeSet;
use std::ops::Range;

/// A start within this is as good as one on a stream of its own.
pub const PROMPT: Seconds = 0.5;
/// The longest that a viewer waits for what a convoy has let go of, rather than be refused.
pub const LONGEST_PATCH: Seconds = 15.0;
/// What a reader costs beside the stretch of buffer between it and the next.
const RIDER_MEMORY: u64 = 64 * KIB;

impl<T: Track> Scheduler<T> {
    /// Past this, a convoy is better split. It covers the cache of a player that races ahead.
    fn longest_stretch(&self, convoy: StreamId) -> u64 {
        ((120.0 * self.playbacks[&convoy].rate) as u64).max(256 * MIB)
    }

    /// The memory that a convoy of this many takes, beyond that of one reader.
    fn extra_memory(&self, convoy: StreamId, stretch: u64, riders: usize) -> u64 {
        let base = self.ledger.demand(convoy).map_or(0, |demand| demand.memory);
        let rest_of_clip = self.playbacks[&convoy].track.len().saturating_sub(base);
        stretch.next_multiple_of(self.playbacks[&convoy].step).min(rest_of_clip)
            + (riders as u64 - 1) * RIDER_MEMORY
    }

    /// How long a reader who starts at `offset` would wait if it joined `convoy`, and the memory that takes.
    /// What the convoy has let go of must be fetched again first, on slack.
    fn terms_to_join(&self, convoy: StreamId, offset: u64, now: Seconds) -> Option<(Seconds, u64)> {
        let (playback, demand) = (self.playbacks.get(&convoy)?, self.ledger.demand(convoy)?);
        let stretch = playback.position.saturating_sub(playback.rear.min(offset));
        if !playback.can_carry(offset, now)
            || playback.is_unread() && offset > NEAR
            || stretch > self.longest_stretch(convoy)
        {
            return None;
        }
        let strides = playback.issued.start.saturating_sub(offset) as f64 / demand.stride as f64;
        let wait = demand
            .costs
            .iter()
            .map(|(disk, cost)| strides * cost / self.ledger.unbooked(*disk))
            .fold(0.0, f64::max);
        let memory = self.extra_memory(convoy, stretch, playback.riders.len() + 1);
        self.ledger.check_extra(convoy, memory).ok().map(|()| (wait, memory))
    }

    /// Of the convoys of `others`, the one that a reader who starts at `offset` can join soonest, and the wait.
    pub fn best_convoy(&self, others: &[StreamId], offset: u64, now: Seconds) -> Option<(StreamId, Seconds)> {
        let convoys = BTreeSet::from_iter(others.iter().filter_map(|other| self.booking_of(*other)));
        let offers =
            convoys.into_iter().filter_map(|convoy| Some((convoy, self.terms_to_join(convoy, offset, now)?)));
        offers
            .min_by(|(_, a), (_, b)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))
            .map(|(convoy, (wait, _))| (convoy, wait))
    }

    /// Admits a reader for memory alone.
    pub fn join(&mut self, convoy: StreamId, offset: u64, now: Seconds) -> Option<StreamId> {
        let (_, memory) = self.terms_to_join(convoy, offset, now)?;
        self.ledger.set_extra(convoy, memory).ok()?;
        let stream = self.next_id();
        self.riders.insert(stream, Rider::new(Host::Convoy(convoy), offset, now));
        let playback = self.playback(convoy);
        playback.riders.insert(stream);
        playback.rear = playback.rear.min(offset);
        Some(stream)
    }

    pub(super) fn leave_convoy(&mut self, stream: StreamId, convoy: StreamId) {
        self.riders.remove(&stream);
        let playback = self.playback(convoy);
        playback.riders.remove(&stream);
        if playback.riders.is_empty() {
            playback.track.keep(&[]);
            self.playbacks.remove(&convoy);
            self.ledger.release(convoy);
            self.cancel(convoy);
        } else {
            self.close_up(convoy);
        }
    }

    /// Lets go of what lies behind the last reader.
    fn close_up(&mut self, convoy: StreamId) {
        let playback = &self.playbacks[&convoy];
        let rear = playback.riders.iter().map(|rider| self.riders[rider].position).min().unwrap_or(0);
        let memory = self.extra_memory(convoy, playback.position.saturating_sub(rear), playback.riders.len());
        self.playback(convoy).rear = rear;
        // It has grown only where `stretch` allowed it, or by a step back that the base covers.
        let _ = self.ledger.set_extra(convoy, memory);
        self.trim(convoy);
    }

    /// Makes room for the reader `leader` to go on to `front`. When memory runs out, a leader that is ahead
    /// of its rate is held back; otherwise those who have fallen behind theirs are left.
    fn stretch(&mut self, convoy: StreamId, leader: StreamId, front: u64, now: Seconds) -> bool {
        loop {
            let playback = &self.playbacks[&convoy];
            let others = playback.riders.iter().filter(|rider| **rider != leader);
            let Some((rear, last)) = others.map(|rider| (self.riders[rider].position, *rider)).min() else {
                return true;
            };
            let (stretch, races) =
                (front.saturating_sub(rear), playback.due_at(front).is_some_and(|due| due > now + BURST));
            let memory = self.extra_memory(convoy, stretch, playback.riders.len());
            if races && stretch > self.longest_stretch(convoy) {
                return false;
            } else if self.ledger.set_extra(convoy, memory).is_ok() {
                return true;
            } else if races {
                return false;
            }
            self.leave_convoy(last, convoy);
        }
    }

    pub(super) fn read_in_convoy(
        &mut self,
        stream: StreamId,
        convoy: StreamId,
        range: Range<u64>,
        now: Seconds,
    ) -> Start {
        let (playback, rider) = (&self.playbacks[&convoy], &self.riders[&stream]);
        let is_near = (rider.position.saturating_sub(STEPS_BEHIND * playback.step)..=rider.position + NEAR)
            .contains(&range.start);
        let (follows, is_alone) = (is_near && rider.stage != Stage::Unread, playback.riders.len() == 1);
        let is_inside =
            !playback.is_unread() && (is_near || !is_alone && range.start >= playback.issued.start);
        let restarts = !follows && (!is_inside || !playback.can_carry(range.start, now));
        if restarts && !is_alone && !(playback.is_unread() && is_near) {
            return rider.elsewhere(&range, playback.track.len(), now);
        }
        if !restarts && range.end > playback.position && !self.stretch(convoy, stream, range.end, now) {
            return Start::Waiting(Some(now + 0.05));
        }
        let rider = self.riders.get_mut(&stream).expect("a leader is never left behind");
        if follows {
            rider.position = rider.position.max(range.end);
        } else {
            (rider.position, rider.stage, rider.since) = (range.end, Stage::Starting, now);
        }
        if restarts {
            self.restart(convoy, range.clone(), now);
        } else if !follows {
            self.patch(convoy, range.start);
        }
        self.advance(convoy, range.end, now);
        self.close_up(convoy);
        self.poll_rider(stream, convoy, now)
    }

    /// Fetches again what the convoy has let go of, back to `offset`.
    fn patch(&mut self, convoy: StreamId, offset: u64) {
        let playback = self.playback(convoy);
        let gone = offset / playback.step * playback.step..playback.issued.start;
        if !gone.is_empty() {
            playback.issued.start = gone.start;
            playback.track.keep(std::slice::from_ref(&playback.issued));
            playback
                .track
                .fetches(gone)
                .into_iter()
                .for_each(|fetch| self.submit(Owner::Patch(convoy), fetch));
        }
    }

    fn poll_rider(&mut self, stream: StreamId, convoy: StreamId, now: Seconds) -> Start {
        let report_after = match self.poll_start(convoy, now) {
            Start::Playing { report_after } => report_after,
            waiting => return waiting,
        };
        let Rider { position, stage, .. } = self.riders[&stream];
        if stage == Stage::Starting {
            if self.is_queued(|terms| terms.owner == Owner::Patch(convoy)) {
                return Start::Waiting(None);
            }
            // It must not be ahead of the convoy's timetable, which the leader may well be.
            if let Some(start) =
                self.playbacks[&convoy].start_for(position).filter(|start| *start > now + 1e-6)
            {
                return Start::Waiting(Some(start));
            }
            self.riders.entry(stream).and_modify(|rider| (rider.stage, rider.since) = (Stage::Playing, now));
        }
        Start::Playing {
            report_after: report_after.min((position + 1).next_multiple_of(self.playbacks[&convoy].step)),
        }
    }

    /// The readers who should leave convoys that have become too long, each with where it is: of each,
    /// those on the emptier side of its widest gap, the foremost first.
    pub fn stragglers(&self) -> Vec<(StreamId, u64)> {
        let long = self.playbacks.iter().filter(|(convoy, playback)| {
            playback.position.saturating_sub(playback.rear) + 2 * NEAR > self.longest_stretch(**convoy)
        });
        let emptier_side = long.filter_map(|(_, playback)| {
            let mut riders =
                Vec::from_iter(playback.riders.iter().map(|rider| (*rider, self.riders[rider].position)));
            riders.sort_by_key(|(_, position)| *position);
            let gap = (1..riders.len()).max_by_key(|index| riders[*index].1 - riders[index - 1].1)?;
            let front = riders.split_off(gap);
            Some(if riders.len() <= front.len() { riders } else { front }.into_iter().rev())
        });
        emptier_side.flatten().collect()
    }
}
