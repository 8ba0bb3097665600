//! Whether more work fits in front of the deadlines that a disk has now, and from when on.

use super::ledger::STANDING;
use super::load::{Load, Staircase, Supply};
use super::{Scheduler, Seconds, StreamId, Track};
use crate::disk::DiskId;

impl<T: Track> Scheduler<T> {
    /// What `disk` owes to every stream but `except`.
    pub(super) fn load_on(&self, disk: DiskId, except: Option<StreamId>, now: Seconds) -> Load {
        let queue = &self.queues[&disk];
        let others = queue.jobs.iter().filter(|job| except.is_none() || job.terms.stream() != except);
        let jobs = others
            .filter_map(|job| Some((job.terms.deadline?, job.cost + job.terms.detour(&queue.model))))
            .collect();
        let demand_of = |stream: StreamId| self.ledger.demand(stream).filter(|_| Some(stream) != except);
        let standing = demand_of(STANDING).and_then(|demand| {
            let first = self.next_column_deadline(now);
            let cost = demand.cost_on(disk)?;
            Some(Staircase { first, period: self.policy.round, cost, steps: u64::MAX })
        });
        let recordings = self
            .recordings
            .iter()
            .filter_map(|(stream, recording)| recording.staircase(disk, demand_of(*stream)?, now));
        let staircases = Vec::from_iter(standing.into_iter().chain(recordings));
        // A playback issues each read over a period before it is due, so the rest never outrun its reservation.
        let flow = self.ledger.booked_time(disk);
        let mut load = Load { jobs, staircases, flow };
        // Counting them one by one finds more time, which is worth it where they are few or time is short.
        if flow >= (self.playbacks.len() as f64 / 1000.0).min(0.6) * self.ledger.supply(disk) {
            load.flow = 0.0;
            load.staircases.extend(self.playbacks.iter().filter_map(|(stream, playback)| {
                playback.staircase(disk, demand_of(*stream)?, playback.anchor_by(now)?, &self.policy)
            }));
        }
        load
    }

    /// The time of `disk`, less the `withheld` part of each round.
    pub(super) fn supply(&self, disk: DiskId, withheld: f64, now: Seconds) -> Supply {
        let queue = &self.queues[&disk];
        let speed = self.ledger.supply(disk);
        Supply {
            now,
            round: self.policy.round,
            speed: speed - withheld,
            overhead: queue.model.sweep() + queue.busy_for(now),
        }
    }

    /// The earliest time within `horizon` at which `stream` can begin to put `load(disk, time)` on
    /// `disks` and make no deadline late.
    pub(super) fn earliest_start(
        &self,
        stream: StreamId,
        disks: impl Iterator<Item = DiskId>,
        now: Seconds,
        horizon: Seconds,
        load: impl Fn(DiskId, Seconds) -> Load,
    ) -> Option<Seconds> {
        /// Finer than a viewer can notice.
        const PRECISION: Seconds = 0.02;
        let mut start = now;
        for disk in disks.filter(|disk| !self.ledger.is_bypassed(*disk)) {
            let others = self.load_on(disk, Some(stream), now);
            // Starts may borrow half of the share kept for slack; the other half keeps it from starving.
            let supply = self.supply(disk, self.policy.slack_share / 2.0, now);
            let fits = |start| {
                let own = load(disk, start);
                supply.spare(&[&others, &own], own.earliest() - self.policy.round, 0.0) >= 0.0
            };
            // A later start only moves deadlines later, so it keeps fitting the disks already tried.
            let mut early = start;
            let mut stride = PRECISION;
            while !fits(start) {
                if start > now + horizon {
                    return None;
                }
                early = start;
                start += stride;
                stride *= 2.0;
            }
            while start - early > PRECISION * 1.5 {
                let middle = (early + start) / 2.0;
                if fits(middle) { start = middle } else { early = middle }
            }
        }
        Some(start)
    }
}
