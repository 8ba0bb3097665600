//! Periodic clips. Their phases run by the clock, and one read a round feeds them all.
//!
//! Rounds are counted from the Unix epoch, so a timetable means the same after a remount. A clip's disk
//! time and buffer are booked whether or not anyone watches, but only phases with viewers are read.

use super::cursor::{CursorState, Host, NEAR, ReadCursor};
use super::ledger::STANDING;
use super::queue::Terms;
use super::timetable::{Slot, best_start, peak};
use super::{
    BURST, Demand, Fetch, Grid, HEAD_START, Owner, Refusal, Scheduler, Seconds, Start, StreamId, Track,
};
use crate::disk::{DiskId, DiskSet};
use crate::units::MIB;
use std::collections::BTreeMap;
use std::ops::Range;

/// A periodic clip, as far as the scheduler cares.
#[derive(Clone, Debug, PartialEq)]
pub struct BroadcastSpec {
    pub grid: Grid,
    pub disks: DiskSet,
    /// Rounds from one read of a disk to the next.
    pub rotation: u64,
    /// Bytes in one such read.
    pub access: u64,
    /// A phase begins in each round that leaves this remainder when divided by the period.
    pub start: u64,
    /// The group of clips that a plan has kept out of each other's rounds, or zero.
    pub forest: u32,
}

pub(super) struct PeriodicBroadcast<T> {
    spec: BroadcastSpec,
    /// It reads the clip as stored. It is there only while someone watches.
    pub track: Option<T>,
    /// Rounds for which a column is kept after its own.
    behind: u64,
    /// The phases with viewers, by the round in which they began, each with the first element fetched for it.
    phases: BTreeMap<u64, u64>,
}

pub(super) struct Broadcasts<T> {
    pub all: BTreeMap<u64, PeriodicBroadcast<T>>,
    /// The number of the round that begins at time zero.
    first_round: u64,
    /// The columns of all earlier rounds have been asked for.
    issued: u64,
}

impl<T> Default for Broadcasts<T> {
    fn default() -> Self {
        // Late enough for any phase to have begun before it.
        Self { all: BTreeMap::new(), first_round: 1 << 30, issued: 0 }
    }
}

impl<T: Track> Scheduler<T> {
    pub fn set_first_round(&mut self, round: u64) {
        self.broadcasts.first_round = round;
    }

    fn round_at(&self, time: Seconds) -> u64 {
        self.broadcasts.first_round + (time / self.policy.round) as u64
    }

    fn time_of(&self, round: u64) -> Seconds {
        (round as f64 - self.broadcasts.first_round as f64) * self.policy.round
    }

    fn rounds_in(&self, time: Seconds) -> u64 {
        (time / self.policy.round).ceil() as u64
    }

    /// A column is due this many rounds before it plays.
    fn lead_rounds(&self) -> u64 {
        self.rounds_in(HEAD_START + self.policy.guard)
    }

    /// The columns asked for at any time, counted from the one that plays. Each has two rounds to be read
    /// in, so that other work fits between them, and longer than the caller's clock takes to tick.
    fn rounds_ahead(&self) -> u64 {
        1 + self.lead_rounds() + self.rounds_in(0.3).max(2)
    }

    /// The end of the round in which the next column that has not been asked for is due.
    pub(super) fn next_column_deadline(&self, now: Seconds) -> Seconds {
        self.time_of(self.round_at(now) + self.rounds_ahead() - self.lead_rounds())
    }

    /// A viewer who reads a mebibyte at a time falls that far behind, if there is memory to allow it.
    fn rounds_behind(&self, grid: &Grid, generous: bool) -> u64 {
        if generous { self.rounds_in(2.0 * BURST) + MIB.div_ceil(grid.element) } else { self.rounds_in(1.0) }
    }

    /// The least buffer that a periodic clip takes.
    pub fn memory_for(&self, grid: &Grid, generous: bool) -> u64 {
        let columns = self.rounds_behind(grid, generous) + self.rounds_ahead() + grid.beat - 1;
        columns.min(grid.columns()) * grid.column_len()
    }

    fn slot(&self, spec: &BroadcastSpec) -> Slot {
        let cost =
            spec.disks.iter().map(|disk| self.queues[&disk].model.cost(spec.access)).fold(0.0, f64::max);
        Slot {
            rounds: spec.grid.rounds,
            columns: spec.grid.columns(),
            start: spec.start,
            forest: spec.forest,
            cost,
        }
    }

    fn specs<'a>(
        &'a self,
        changes: &'a BTreeMap<u64, Option<BroadcastSpec>>,
    ) -> impl Iterator<Item = &'a BroadcastSpec> {
        let kept = self.broadcasts.all.iter().filter(|(clip, _)| !changes.contains_key(clip));
        kept.map(|(_, broadcast)| &broadcast.spec).chain(changes.values().flatten())
    }

    /// The costliest round of each disk. Clips on different sets of disks are taken to meet at their worst.
    fn peaks<'a>(&self, specs: impl Iterator<Item = &'a BroadcastSpec>) -> BTreeMap<DiskId, Seconds> {
        let mut classes = BTreeMap::<_, Vec<Slot>>::new();
        let mut peaks = BTreeMap::new();
        for spec in specs {
            classes.entry((spec.disks.0, spec.rotation)).or_default().push(self.slot(spec));
        }
        for ((disks, rotation), slots) in classes {
            let peak = peak(&slots, rotation);
            for disk in DiskSet(disks).iter() {
                *peaks.entry(disk).or_default() += peak;
            }
        }
        peaks
    }

    /// The start that suits `new` best once `changes` are made, and the costliest round that it is then part of.
    pub fn best_start(
        &self,
        new: &BroadcastSpec,
        changes: &BTreeMap<u64, Option<BroadcastSpec>>,
    ) -> (u64, Seconds) {
        let is_alike = |spec: &&BroadcastSpec| (spec.disks, spec.rotation) == (new.disks, new.rotation);
        let (alike, others): (Vec<_>, Vec<_>) = self.specs(changes).partition(is_alike);
        let slots = Vec::from_iter(alike.into_iter().map(|spec| self.slot(spec)));
        let (start, peak) = best_start(&slots, self.slot(new), new.rotation);
        let beside = self.peaks(others.into_iter()).into_iter().filter(|(disk, _)| new.disks.contains(*disk));
        (start, peak + beside.map(|(_, peak)| peak).fold(0.0, f64::max))
    }

    /// The seconds of each round and the buffer that periodic clips could have, were no stream playing and
    /// the clips in `leaving` withdrawn.
    pub fn room_for_broadcasts(&self, leaving: &[u64]) -> (Seconds, u64) {
        let changes = leaving.iter().map(|clip| (*clip, None)).collect();
        let peaks = self.peaks(self.specs(&changes));
        let free =
            |disk: &DiskId| self.ledger.bookable(*disk) * self.policy.round - peaks.get(disk).unwrap_or(&0.0);
        let memory: u64 = self.specs(&changes).map(|spec| self.memory_for(&spec.grid, false)).sum();
        (
            self.queues.keys().map(free).fold(f64::INFINITY, f64::min),
            self.policy.memory.saturating_sub(memory),
        )
    }

    /// The part of the volume that `clips` take, of what the clips `beside` them leave. It is that of the
    /// scarcest of three things: the time of any one disk, memory, and room in the timetable.
    pub fn standing_share(&self, clips: &[&BroadcastSpec], beside: &[&BroadcastSpec]) -> f64 {
        /// Checking a timetable takes the square of its length, and streams wait meanwhile.
        const TIMETABLE_ROOM: f64 = 1000.0;
        let part = |needed: f64, left: f64| if needed < left { needed / left } else { 1.0 };
        let memory_of = |clips: &[&BroadcastSpec]| {
            clips.iter().map(|spec| self.memory_for(&spec.grid, false)).sum::<u64>() as f64
        };
        let mut share = part(memory_of(clips), self.policy.memory as f64 - memory_of(beside));
        share = share.max(part(clips.len() as f64, TIMETABLE_ROOM));
        let taken = self.peaks(beside.iter().copied());
        for (disk, peak) in self.peaks(clips.iter().copied()) {
            let left = self.ledger.bookable(disk) * self.policy.round - taken.get(&disk).unwrap_or(&0.0);
            share = share.max(part(peak, left));
        }
        share
    }

    /// Books, changes and withdraws periodic clips: all of them, or if that does not fit, none.
    pub fn set_broadcasts(&mut self, changes: &BTreeMap<u64, Option<BroadcastSpec>>) -> Result<(), Refusal> {
        let costs = Vec::from_iter(self.peaks(self.specs(changes)));
        let memory =
            |generous| self.specs(changes).map(|spec| self.memory_for(&spec.grid, generous)).sum::<u64>();
        let least = memory(false);
        let ample = memory(true);
        let demand = |memory| Demand {
            rate: 1.0 / self.policy.round,
            stride: 1,
            unit: 1,
            step: 1,
            costs: costs.clone(),
            ahead: 0,
            memory,
        };
        let frugal = demand(least);
        let generous = demand(ample);
        let is_generous = ample <= self.policy.memory / 4 && self.ledger.rebook(STANDING, generous).is_ok();
        if !is_generous && changes.values().all(Option::is_none) {
            self.ledger.force(STANDING, frugal);
        } else if !is_generous {
            self.ledger.rebook(STANDING, frugal)?;
        }
        for (&clip, spec) in changes {
            if self.broadcasts.all.get(&clip).map(|broadcast| &broadcast.spec) == spec.as_ref() {
                continue;
            }
            self.cursors
                .retain(|_, cursor| !matches!(cursor.host, Host::Phase { clip: own, .. } if own == clip));
            self.broadcasts.all.remove(&clip).and_then(|old| old.track).inspect(|track| track.keep(&[]));
            let new = spec.clone().map(|spec| PeriodicBroadcast {
                spec,
                track: None,
                behind: 0,
                phases: BTreeMap::new(),
            });
            self.broadcasts.all.extend(new.map(|broadcast| (clip, broadcast)));
        }
        let behind = Vec::from_iter(
            self.broadcasts
                .all
                .values()
                .map(|broadcast| self.rounds_behind(&broadcast.spec.grid, is_generous)),
        );
        for (broadcast, behind) in self.broadcasts.all.values_mut().zip(behind) {
            broadcast.behind = behind;
        }
        Ok(())
    }

    pub fn periodic_clips(&self) -> impl Iterator<Item = u64> {
        self.broadcasts.all.keys().copied()
    }

    pub fn broadcast_spec(&self, clip: u64) -> Option<&BroadcastSpec> {
        Some(&self.broadcasts.all.get(&clip)?.spec)
    }

    /// The first round of the next phase to come by `offset`. One that is there now will do.
    fn next_phase(&self, clip: u64, offset: u64, now: Seconds) -> Option<u64> {
        let BroadcastSpec { grid, start, .. } = *self.broadcast_spec(clip)?;
        let earliest = self.round_at(now).checked_sub(offset / grid.element)?;
        Some(earliest + (start + grid.rounds - earliest % grid.rounds) % grid.rounds)
    }

    /// When a phase next comes by `offset`.
    pub fn next_start(&self, clip: u64, offset: u64, now: Seconds) -> Option<Seconds> {
        Some(
            self.time_of(
                self.next_phase(clip, offset, now)? + offset / self.broadcast_spec(clip)?.grid.element,
            ),
        )
    }

    /// Puts a viewer in the next phase to come by `offset`. It costs nothing.
    pub(super) fn join_phase(
        &mut self,
        clip: u64,
        offset: u64,
        track: impl FnOnce() -> T,
        now: Seconds,
    ) -> Option<StreamId> {
        self.handle_clock(now);
        let began = self.next_phase(clip, offset, now)?;
        let start = self.next_start(clip, offset, now)?;
        let stream = self.next_id();
        let issued = self.broadcasts.issued;
        self.drop_laggards(clip, self.round_at(now));
        self.cursors.insert(stream, ReadCursor::new(Host::Phase { clip, began }, offset, start));
        self.broadcasts.all.get_mut(&clip)?.track.get_or_insert_with(track);
        self.keep_columns(clip, now);

        // The columns that were asked for before it came left its phase out.
        let broadcast = self.broadcasts.all.get_mut(&clip)?;
        let grid = broadcast.spec.grid;
        let first = offset / broadcast.spec.grid.element;
        let fetched_from = broadcast.phases.entry(began).or_insert(u64::MAX);
        let missed = first..(*fetched_from).min((issued + grid.beat - 1).saturating_sub(began));
        *fetched_from = first.min(*fetched_from);
        let track = broadcast.track.as_ref()?;
        let stored = grid.segments(&(missed.start * grid.element..missed.end * grid.element));
        for fetch in Vec::from_iter(stored.flat_map(|(_, stored)| track.fetches(stored))) {
            // Time is booked for the beginning of a phase. Any other place is caught up with on slack.
            let deadline = (first == 0).then(|| self.policy.round_before(now) + 2.0 * self.policy.round);
            let terms = Terms {
                deadline,
                earned_at: f64::NEG_INFINITY,
                opening: true,
                ..Terms::slack(Owner::Periodic(clip))
            };
            self.enqueue(Fetch { needed_at: began, ..fetch }, terms);
        }
        Some(stream)
    }

    /// Asks for the columns whose time has come. Call it several times a round.
    pub fn handle_clock(&mut self, now: Seconds) {
        let this = self.round_at(now);
        let due = self.broadcasts.issued.max(this)..this + self.rounds_ahead();
        if due.is_empty() {
            return;
        }
        self.broadcasts.issued = due.end;
        for clip in Vec::from_iter(
            self.broadcasts
                .all
                .iter()
                .filter(|(_, broadcast)| broadcast.track.is_some())
                .map(|(clip, _)| *clip),
        ) {
            self.drop_laggards(clip, this);
            self.keep_columns(clip, now);
            for round in due.clone() {
                self.issue_column(clip, round);
            }
        }
    }

    /// Forgets the viewers whose place has left the buffer, and the phases that have none.
    fn drop_laggards(&mut self, clip: u64, this: u64) {
        let Some(broadcast) = self.broadcasts.all.get_mut(&clip) else { return };
        let mut watched = BTreeMap::new();
        self.cursors.retain(|_, cursor| match cursor.host {
            Host::Phase { clip: own, began } if own == clip => {
                let stays = began + cursor.position / broadcast.spec.grid.element + broadcast.behind >= this;
                watched.extend(broadcast.phases.get(&began).filter(|_| stays).map(|from| (began, *from)));
                stays
            }
            _ => true,
        });
        broadcast.phases = watched;
        broadcast.track.take_if(|_| broadcast.phases.is_empty()).inspect(|track| track.keep(&[]));
    }

    fn keep_columns(&self, clip: u64, now: Seconds) {
        let Some(PeriodicBroadcast {
            spec: BroadcastSpec { grid, start, .. },
            track: Some(track),
            behind,
            ..
        }) = self.broadcasts.all.get(&clip)
        else {
            return;
        };
        let first = (self.round_at(now) - behind - start) % grid.rounds;
        let end = first + behind + self.rounds_ahead() + grid.beat - 1;
        track.keep(&[
            grid.stored(first..end.min(grid.rounds)),
            grid.stored(0..end.saturating_sub(grid.rounds).min(first)),
        ]);
    }

    fn issue_column(&mut self, clip: u64, round: u64) {
        let Some(PeriodicBroadcast {
            spec: BroadcastSpec { grid, start, .. },
            track: Some(track),
            phases,
            ..
        }) = self.broadcasts.all.get(&clip)
        else {
            return;
        };
        let column = (round - start) % grid.rounds;
        let width = grid.beat.min(grid.rounds - column);
        let begun = phases.iter().filter(|(began, from)| {
            **began <= round && round + width > **began + **from && column.is_multiple_of(grid.beat)
        });
        let wanted = begun.flat_map(|(began, _)| {
            grid.segments(&((round - began) * grid.element..(round + width - began) * grid.element))
        });
        let Some(stored) =
            wanted.map(|(_, stored)| stored).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return;
        };
        let deadline = Some(self.time_of(round - self.lead_rounds()));
        let terms = Terms { deadline, earned_at: f64::NEG_INFINITY, ..Terms::slack(Owner::Periodic(clip)) };
        track
            .fetches(stored)
            .into_iter()
            .for_each(|fetch| self.enqueue(Fetch { needed_at: round, ..fetch }, terms));
    }

    /// A viewer may read what is near its phase. Ahead of that it waits for the clock.
    pub(super) fn read_in_phase(
        &mut self,
        stream: StreamId,
        clip: u64,
        began: u64,
        range: Range<u64>,
        now: Seconds,
    ) -> Start {
        self.handle_clock(now);
        let (Some(broadcast), Some(cursor)) = (self.broadcasts.all.get(&clip), self.cursors.get(&stream))
        else {
            return Start::Detached;
        };
        let grid = broadcast.spec.grid;
        let this = self.round_at(now);
        let first = began + range.start / grid.element;
        let last = began + (range.end - 1) / grid.element;
        let is_near = range.start <= cursor.position + grid.element || last < self.broadcasts.issued;
        let is_start = cursor.state != CursorState::Playing || range.start.abs_diff(cursor.position) > NEAR;
        // One who starts at the very end of the buffer would fall out of it while playing.
        let margin = u64::from(is_start && first > began);
        if first + broadcast.behind < this + margin || !is_near {
            return cursor.elsewhere(&range, grid.len, now);
        }
        let is_catching_up =
            |terms: &Terms| terms.owner == Owner::Periodic(clip) && terms.opening && terms.needed_at == began;
        // A start waits until the columns' deadlines cover a reader who goes on from there.
        let rounds_to_end = range.end as f64 / grid.element as f64 - self.lead_rounds() as f64;
        let covered =
            self.time_of(began) + rounds_to_end * self.policy.round + self.policy.guard + HEAD_START;
        let start = cursor.since.max(covered);
        let waiting = match () {
            _ if !is_start => None,
            _ if now < start => Some(Some(start)),
            _ => self.is_queued(is_catching_up).then_some(None),
        };
        let asked_for_at =
            (last >= self.broadcasts.issued).then(|| Some(self.time_of(last + 1 - self.rounds_ahead())));
        if let Some(until) = waiting.or(asked_for_at) {
            return Start::Waiting(until);
        }
        self.cursors
            .entry(stream)
            .and_modify(|cursor| (cursor.position, cursor.state) = (range.end, CursorState::Playing));
        Start::Playing { report_after: 0 }
    }

    /// Whether a read that is under way can still bring `offset` to a phase, and whether it is overdue.
    pub(super) fn outlook_in_phase(&self, clip: u64, began: u64, offset: u64, now: Seconds) -> (bool, bool) {
        let Some(BroadcastSpec { grid, .. }) = self.broadcast_spec(clip) else { return (false, false) };
        let round = began + offset / grid.element;
        let is_coming =
            self.is_queued(|terms| terms.owner == Owner::Periodic(clip) && terms.needed_at <= round);
        (is_coming, self.time_of(round) - HEAD_START <= now)
    }
}
