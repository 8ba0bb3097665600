//! Shared streams: several readers of one clip who follow one playback.
//!
//! The reader in front drives the fetches, and the buffer reaches back to the last, so the others cost only
//! memory. The reservation belongs to the playback, and lasts until its last reader leaves.

use super::cursor::{CursorState, Host, NEAR, ReadCursor};
use super::price::STEPS_BEHIND;
use super::{BURST, Owner, Scheduler, Seconds, Start, StreamId, Track};
use crate::units::{KIB, MIB};
use std::collections::BTreeSet;
use std::ops::Range;

/// A start within this is as good as one on a stream of its own.
pub const PROMPT: Seconds = 0.5;
/// The longest that a viewer waits for what a shared stream has let go of, rather than be refused.
pub const LONGEST_PATCH: Seconds = 15.0;
/// What a reader costs beside the stretch of buffer between it and the next.
const CURSOR_MEMORY: u64 = 64 * KIB;

impl<T: Track> Scheduler<T> {
    /// Past this, a shared stream is better split. It covers the cache of a player that races ahead.
    fn longest_stretch(&self, shared: StreamId) -> u64 {
        ((120.0 * self.playbacks[&shared].rate) as u64).max(256 * MIB)
    }

    /// The memory that a shared stream of this many takes, beyond that of one reader.
    fn extra_memory(&self, shared: StreamId, stretch: u64, cursors: usize) -> u64 {
        let base = self.ledger.demand(shared).map_or(0, |demand| demand.memory);
        let rest_of_clip = self.playbacks[&shared].track.len().saturating_sub(base);
        stretch.next_multiple_of(self.playbacks[&shared].step).min(rest_of_clip)
            + (cursors as u64 - 1) * CURSOR_MEMORY
    }

    /// How long a reader who starts at `offset` would wait if it joined `shared stream`, and the memory that takes.
    /// What the shared stream has let go of must be fetched again first, on slack.
    fn terms_to_join(&self, shared: StreamId, offset: u64, now: Seconds) -> Option<(Seconds, u64)> {
        let playback = self.playbacks.get(&shared)?;
        let demand = self.ledger.demand(shared)?;
        let stretch = playback.position.saturating_sub(playback.rear.min(offset));
        if !playback.can_carry(offset, now)
            || playback.is_unread() && offset > NEAR
            || stretch > self.longest_stretch(shared)
        {
            return None;
        }
        let strides = playback.issued.start.saturating_sub(offset) as f64 / demand.stride as f64;
        let wait = demand
            .costs
            .iter()
            .map(|(disk, cost)| strides * cost / self.ledger.unbooked(*disk))
            .fold(0.0, f64::max);
        let memory = self.extra_memory(shared, stretch, playback.cursors.len() + 1);
        self.ledger.check_extra(shared, memory).ok().map(|()| (wait, memory))
    }

    /// Of the shared streams of `others`, the one that a reader who starts at `offset` can join soonest, and the wait.
    pub(super) fn best_shared_stream(
        &self,
        others: &[StreamId],
        offset: u64,
        now: Seconds,
    ) -> Option<(StreamId, Seconds)> {
        let shared_streams =
            BTreeSet::from_iter(others.iter().filter_map(|other| self.reservation_of(*other)));
        let offers = shared_streams
            .into_iter()
            .filter_map(|shared| Some((shared, self.terms_to_join(shared, offset, now)?)));
        offers
            .min_by(|(_, a), (_, b)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))
            .map(|(shared, (wait, _))| (shared, wait))
    }

    /// Admits a reader for memory alone.
    pub(super) fn join(&mut self, shared: StreamId, offset: u64, now: Seconds) -> Option<StreamId> {
        let (_, memory) = self.terms_to_join(shared, offset, now)?;
        self.ledger.set_extra(shared, memory).ok()?;
        let stream = self.next_id();
        self.cursors.insert(stream, ReadCursor::new(Host::Shared(shared), offset, now));
        let playback = self.playback(shared);
        playback.cursors.insert(stream);
        playback.rear = playback.rear.min(offset);
        Some(stream)
    }

    pub(super) fn leave_shared_stream(&mut self, stream: StreamId, shared: StreamId) {
        self.cursors.remove(&stream);
        let playback = self.playback(shared);
        playback.cursors.remove(&stream);
        if playback.cursors.is_empty() {
            playback.track.keep(&[]);
            self.playbacks.remove(&shared);
            self.ledger.release(shared);
            self.cancel(shared);
        } else {
            self.release_behind(shared);
        }
    }

    /// Lets go of what lies behind the last reader.
    fn release_behind(&mut self, shared: StreamId) {
        let playback = &self.playbacks[&shared];
        let rear = playback.cursors.iter().map(|cursor| self.cursors[cursor].position).min().unwrap_or(0);
        let memory =
            self.extra_memory(shared, playback.position.saturating_sub(rear), playback.cursors.len());
        self.playback(shared).rear = rear;
        // It has grown only where `stretch` allowed it, or by a step back that the base covers.
        let _ = self.ledger.set_extra(shared, memory);
        self.trim(shared);
    }

    /// Makes room for the reader `leader` to go on to `front`. When memory runs out, a leader that is ahead
    /// of its rate is held back; otherwise those who have fallen behind theirs are left.
    fn stretch(&mut self, shared: StreamId, leader: StreamId, front: u64, now: Seconds) -> bool {
        loop {
            let playback = &self.playbacks[&shared];
            let others = playback.cursors.iter().filter(|cursor| **cursor != leader);
            let Some((rear, last)) = others.map(|cursor| (self.cursors[cursor].position, *cursor)).min()
            else {
                return true;
            };
            let stretch = front.saturating_sub(rear);
            let races = playback.due_at(front).is_some_and(|due| due > now + BURST);
            let memory = self.extra_memory(shared, stretch, playback.cursors.len());
            if races && stretch > self.longest_stretch(shared) {
                return false;
            } else if self.ledger.set_extra(shared, memory).is_ok() {
                return true;
            } else if races {
                return false;
            }
            self.leave_shared_stream(last, shared);
        }
    }

    pub(super) fn read_in_shared_stream(
        &mut self,
        stream: StreamId,
        shared: StreamId,
        range: Range<u64>,
        now: Seconds,
    ) -> Start {
        let playback = &self.playbacks[&shared];
        let cursor = &self.cursors[&stream];
        let is_near = (cursor.position.saturating_sub(STEPS_BEHIND * playback.step)..=cursor.position + NEAR)
            .contains(&range.start);
        let follows = is_near && cursor.state != CursorState::Unread;
        let is_alone = playback.cursors.len() == 1;
        let is_inside =
            !playback.is_unread() && (is_near || !is_alone && range.start >= playback.issued.start);
        let restarts = !follows && (!is_inside || !playback.can_carry(range.start, now));
        if restarts && !is_alone && !(playback.is_unread() && is_near) {
            return cursor.elsewhere(&range, playback.track.len(), now);
        }
        if !restarts && range.end > playback.position && !self.stretch(shared, stream, range.end, now) {
            return Start::Waiting(Some(now + 0.05));
        }
        let cursor = self.cursors.get_mut(&stream).expect("a leader is never left behind");
        if follows {
            cursor.position = cursor.position.max(range.end);
        } else {
            cursor.position = range.end;
            cursor.state = CursorState::Starting;
            cursor.since = now;
        }
        if restarts {
            self.restart(shared, range.clone(), now);
        } else if !follows {
            self.patch(shared, range.start);
        }
        self.advance(shared, range.end, now);
        self.release_behind(shared);
        self.poll_reader(stream, shared, now)
    }

    /// Fetches again what the shared stream has let go of, back to `offset`.
    fn patch(&mut self, shared: StreamId, offset: u64) {
        let playback = self.playback(shared);
        let gone = offset / playback.step * playback.step..playback.issued.start;
        if !gone.is_empty() {
            playback.issued.start = gone.start;
            playback.track.keep(std::slice::from_ref(&playback.issued));
            playback
                .track
                .fetches(gone)
                .into_iter()
                .for_each(|fetch| self.submit(Owner::Patch(shared), fetch));
        }
    }

    fn poll_reader(&mut self, stream: StreamId, shared: StreamId, now: Seconds) -> Start {
        let report_after = match self.poll_start(shared, now) {
            Start::Playing { report_after } => report_after,
            waiting => return waiting,
        };
        let ReadCursor { position, state, .. } = self.cursors[&stream];
        if state == CursorState::Starting {
            if self.is_queued(|terms| terms.owner == Owner::Patch(shared)) {
                return Start::Waiting(None);
            }
            // It must not be ahead of the shared stream's timetable, which the leader may well be.
            if let Some(start) =
                self.playbacks[&shared].start_for(position).filter(|start| *start > now + 1e-6)
            {
                return Start::Waiting(Some(start));
            }
            self.cursors
                .entry(stream)
                .and_modify(|cursor| (cursor.state, cursor.since) = (CursorState::Playing, now));
        }
        Start::Playing {
            report_after: report_after.min((position + 1).next_multiple_of(self.playbacks[&shared].step)),
        }
    }

    /// The readers who should leave shared streams that have become too long, each with where it is: of each,
    /// those on the emptier side of its widest gap, the foremost first.
    pub(super) fn outliers(&self) -> Vec<(StreamId, u64)> {
        let long = self.playbacks.iter().filter(|(shared, playback)| {
            playback.position.saturating_sub(playback.rear) + 2 * NEAR > self.longest_stretch(**shared)
        });
        let emptier_side = long.filter_map(|(_, playback)| {
            let mut cursors = Vec::from_iter(
                playback.cursors.iter().map(|cursor| (*cursor, self.cursors[cursor].position)),
            );
            cursors.sort_by_key(|(_, position)| *position);
            let gap = (1..cursors.len()).max_by_key(|index| cursors[*index].1 - cursors[index - 1].1)?;
            let front = cursors.split_off(gap);
            Some(if cursors.len() <= front.len() { cursors } else { front }.into_iter().rev())
        });
        emptier_side.flatten().collect()
    }
}
