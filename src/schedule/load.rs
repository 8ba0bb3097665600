//! The work that one disk owes, now and for as long as it matters, against the time that it has.

use super::carousel::STANDING;
use super::{Scheduler, Seconds, StreamId, Track};
use crate::disk::DiskId;

/// No load is followed further than this. The share kept for slack has absorbed any start by then.
const MOST_ROUNDS: usize = 1024;

/// The reads of one stream that are not issued yet, each as early as it can possibly fall due.
#[derive(Clone, Copy, Debug)]
pub struct Staircase {
    pub first: Seconds,
    pub period: Seconds,
    pub cost: Seconds,
    pub steps: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Load {
    /// Deadline and cost of each queued job.
    pub jobs: Vec<(Seconds, Seconds)>,
    pub staircases: Vec<Staircase>,
    /// A part of the disk's time that is owed evenly, in place of staircases that lie below that line.
    pub flow: f64,
}

/// The disk time on offer.
#[derive(Clone, Copy, Debug)]
pub struct Supply {
    pub now: Seconds,
    pub round: Seconds,
    /// Modelled seconds of work done in a second.
    pub speed: f64,
    /// What is spent before any queued job begins.
    pub overhead: Seconds,
}

impl Load {
    pub fn earliest(&self) -> Seconds {
        let firsts = self.staircases.iter().map(|stairs| stairs.first);
        self.jobs.iter().map(|job| job.0).chain(firsts).fold(f64::INFINITY, f64::min)
    }
}

impl Supply {
    /// The disk time, up to `enough`, that can be given away now while every deadline from `from` on
    /// is still met. It is negative if some deadline would be missed as it is.
    pub fn spare(&self, loads: &[&Load], from: Seconds, enough: Seconds) -> Seconds {
        let staircases = || loads.iter().flat_map(|load| &load.staircases);
        let mut events: Vec<_> = loads.iter().flat_map(|load| &load.jobs).copied().collect();

        // Each staircase lies under a straight line. Once the supply has overtaken the sum of those
        // lines it stays ahead, so only the rounds before that are counted one by one.
        let mut excess = self.overhead + enough + events.iter().map(|job| job.1).sum::<f64>();
        let speed = self.speed - loads.iter().map(|load| load.flow).sum::<f64>();
        let mut gain = speed;
        for stairs in staircases() {
            let share = stairs.cost / stairs.period;
            excess += (stairs.cost - share * (stairs.first - self.round - self.now)).max(0.0);
            gain -= share;
        }
        let rounds = if gain > 0.0 { (excess / gain / self.round) as usize } else { MOST_ROUNDS };
        let mut due = vec![0.0; rounds.min(MOST_ROUNDS) + 2];
        let this_round = (self.now / self.round).floor();
        for stairs in staircases() {
            let rounds = (0..stairs.steps)
                .map(|step| (stairs.first + step as f64 * stairs.period) / self.round - this_round);
            let horizon = due.len();
            rounds
                .map(|round| round as usize)
                .take_while(|round| *round < horizon)
                .for_each(|round| due[round] += stairs.cost);
        }
        let ends = (0..).map(|round| (this_round + f64::from(round)) * self.round);
        events.extend(ends.zip(due).filter(|(_, cost)| *cost > 0.0));
        events.sort_by(|a, b| a.0.total_cmp(&b.0));

        let (mut owed, mut spare) = (self.overhead, enough);
        for (deadline, cost) in events {
            owed += cost;
            if deadline >= from {
                spare = spare.min((deadline - self.now) * speed - owed);
            }
        }
        spare
    }
}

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
            let (first, cost) = (self.next_column_deadline(now), demand.cost_on(disk)?);
            Some(Staircase { first, period: self.policy.round, cost, steps: u64::MAX })
        });
        let recordings = self
            .recordings
            .iter()
            .filter_map(|(stream, recording)| recording.staircase(disk, demand_of(*stream)?, now));
        let staircases = Vec::from_iter(standing.into_iter().chain(recordings));
        // A playback issues each read over a period before it is due, so the rest never outrun its booking.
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

    /// The earliest time within `patience` at which `stream` can begin to put `load(disk, time)` on
    /// `disks` and make no deadline late.
    pub(super) fn earliest_start(
        &self,
        stream: StreamId,
        disks: impl Iterator<Item = DiskId>,
        now: Seconds,
        patience: Seconds,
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
            let (mut early, mut stride) = (start, PRECISION);
            while !fits(start) {
                if start > now + patience {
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

#[cfg(test)]
mod tests {
    use super::*;

    const SUPPLY: Supply = Supply { now: 10.0, round: 1.0, speed: 1.0, overhead: 0.0 };

    #[test]
    fn spare_time_is_set_by_the_tightest_deadline() {
        let load = Load { jobs: vec![(11.0, 0.25), (12.0, 1.5), (20.0, 1.0)], ..Load::default() };
        assert_eq!(SUPPLY.spare(&[&load], 0.0, 5.0), 0.25);
        assert_eq!(SUPPLY.spare(&[&load], 13.0, 5.0), 5.0);
    }

    #[test]
    fn reads_that_meet_only_far_ahead_are_seen() {
        let stairs = |first, period, cost| Staircase { first, period, cost, steps: u64::MAX };
        let load =
            Load { staircases: vec![stairs(14.0, 7.0, 3.375), stairs(18.0, 9.0, 4.5)], ..Load::default() };
        let owed = |time: f64| {
            load.staircases
                .iter()
                .map(|s| (((time - s.first) / s.period).floor() + 1.0) * s.cost)
                .sum::<f64>()
        };
        let exact =
            (14..2000).map(f64::from).map(|time| time - 10.0 - owed(time)).fold(f64::INFINITY, f64::min);
        assert!(exact < 0.0);
        assert_eq!(SUPPLY.spare(&[&load], 0.0, 1.0), exact);
    }
}
