//! The work that one disk owes, now and for as long as it matters, against the time that it has.

use super::Seconds;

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
            for round in rounds.map(|round| round as usize).take_while(|round| *round < horizon) {
                due[round] += stairs.cost;
            }
        }
        let ends = (0..).map(|round| (this_round + f64::from(round)) * self.round);
        events.extend(ends.zip(due).filter(|(_, cost)| *cost > 0.0));
        events.sort_by(|a, b| a.0.total_cmp(&b.0));

        let mut owed = self.overhead;
        let mut spare = enough;
        for (deadline, cost) in events {
            owed += cost;
            if deadline >= from {
                spare = spare.min((deadline - self.now) * speed - owed);
            }
        }
        spare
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
