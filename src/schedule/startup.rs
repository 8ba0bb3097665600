//! Which round a new stream starts in.
//!
//! Streams that go round the disks at one pace form a table with a slot for each round of their period.
//! A request for slot `r` that waits a round lands in slot `r - 1`, as the others move on by one.

use super::{Scheduler, Seconds, StreamId, Track};
use std::collections::BTreeMap;

/// Starts that are asked for within this time are placed together.
pub(super) const GATHERING: Seconds = 0.05;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Startup {
    /// As soon as there is room.
    #[default]
    MinimumDelay,
    /// In the emptiest slot, however long that takes.
    Balance,
    /// In the emptiest slot less than this many rounds away.
    Bounded(usize),
}

impl Startup {
    /// The bound grows with the load, from no delay at all to what was asked for: an idle volume gains
    /// nothing from balance.
    pub fn adapted_to(self, load: f64) -> Self {
        match self {
            Self::Bounded(most) => Self::Bounded(((most as f64 * load.min(1.0)).ceil() as usize).max(1)),
            other => other,
        }
    }
}

/// The streams in each slot.
pub struct Table {
    pub loads: Vec<u32>,
    pub capacity: u32,
}

impl Table {
    fn delay(&self, request: usize, slot: usize) -> usize {
        (request + self.loads.len() - slot) % self.loads.len()
    }

    /// The slots with room that `request` reaches, the nearest first, each with its delay.
    fn reachable(&self, request: usize) -> impl Iterator<Item = (usize, usize)> {
        let slots = (0..self.loads.len()).map(move |delay| (self.delay(request, delay), delay));
        slots.filter(|(slot, _)| self.loads[*slot] < self.capacity)
    }

    /// Gives each request a slot, and returns its delay in rounds, or `None` once the table is full.
    pub fn place(&mut self, requests: &[usize], mode: Startup) -> Vec<Option<usize>> {
        let mut delays = vec![None; requests.len()];
        let mut left = Vec::from_iter(0..requests.len());
        let mut level = 0;
        // Each pass fills the slots that are below a level, and first with the requests that need not wait.
        while let Some(lowest) =
            self.loads.iter().copied().min().filter(|lowest| *lowest < self.capacity && !left.is_empty())
        {
            level = if mode == Startup::MinimumDelay {
                self.capacity
            } else {
                (level.max(lowest) + 1).min(self.capacity)
            };
            let mut take = |table: &mut Self, request: usize, slot: usize| {
                table.loads[slot] += 1;
                delays[request] = Some(table.delay(requests[request], slot));
            };
            left.retain(|request| {
                self.loads[requests[*request]] >= level || {
                    take(self, *request, requests[*request]);
                    false
                }
            });
            let mut open = Vec::from_iter((0..self.loads.len()).filter(|slot| self.loads[*slot] < level));
            if mode != Startup::MinimumDelay && left.len() >= open.len() {
                while !open.is_empty() {
                    let pairs =
                        (0..left.len()).flat_map(|request| (0..open.len()).map(move |slot| (request, slot)));
                    let nearest =
                        pairs.min_by_key(|(request, slot)| self.delay(requests[left[*request]], open[*slot]));
                    let (request, slot) = nearest.expect("there is a request for each open slot");
                    let request = left.remove(request);
                    let slot = open.remove(slot);
                    let slot = self.within_bound(requests[request], slot, mode);
                    slot.into_iter().for_each(|slot| take(self, request, slot));
                }
            } else {
                for request in std::mem::take(&mut left) {
                    let nearest =
                        self.reachable(requests[request]).find(|(slot, _)| self.loads[*slot] < level);
                    let slot = nearest.and_then(|(slot, _)| self.within_bound(requests[request], slot, mode));
                    slot.into_iter().for_each(|slot| take(self, request, slot));
                }
            }
        }
        delays
    }

    /// `slot` if it is near enough; else the emptiest within the bound, or within twice that if those are full.
    fn within_bound(&self, request: usize, slot: usize, mode: Startup) -> Option<usize> {
        match mode {
            Startup::Bounded(bound)
                if self.delay(request, slot) >= bound || self.loads[slot] >= self.capacity =>
            {
                self.reachable(request)
                    .min_by_key(|(slot, delay)| (delay / bound, self.loads[*slot]))
                    .map(|(slot, _)| slot)
            }
            _ => Some(slot),
        }
    }
}

impl<T: Track> Scheduler<T> {
    /// Places the starts that have gathered. Each class of streams gets a table of what is due on one of
    /// its disks in each round of its period.
    pub(super) fn place_gathered(&mut self, now: Seconds) {
        /// A period of more rounds is cut into slots that are longer than one.
        const MOST_SLOTS: usize = 256;
        let gathered = std::mem::take(&mut self.gathered);
        let mut classes = BTreeMap::<_, Vec<(StreamId, Seconds)>>::new();
        for &stream in &gathered {
            let Some((playback, demand)) = self.playbacks.get(&stream).zip(self.ledger.demand(stream)) else {
                continue;
            };
            let stairs = demand.costs.first().and_then(|(disk, _)| {
                Some((*disk, playback.staircase(*disk, demand, playback.starting_anchor(now), &self.policy)?))
            });
            if let Some((disk, stairs)) = stairs {
                classes
                    .entry((disk, stairs.period.to_bits(), stairs.cost.to_bits()))
                    .or_default()
                    .push((stream, stairs.first));
            }
        }
        for ((disk, period, cost), streams) in classes {
            let period = f64::from_bits(period);
            let cost = f64::from_bits(cost);
            let slots = ((period / self.policy.round).round() as usize).clamp(1, MOST_SLOTS);
            let slot_of =
                |due: Seconds| slots - 1 - (due.rem_euclid(period) / period * slots as f64) as usize % slots;
            let mut loads = vec![0.0; slots];
            for stairs in self.load_on(disk, None, now).staircases {
                let steps = (period / stairs.period).round().clamp(1.0, MOST_SLOTS as f64) as u32;
                for step in 0..steps {
                    loads[slot_of(stairs.first + f64::from(step) * stairs.period)] += stairs.cost / cost
                }
            }
            let mut table = Table {
                loads: loads.into_iter().map(|load: f64| load.round() as u32).collect(),
                capacity: u32::MAX,
            };
            let requests = Vec::from_iter(streams.iter().map(|(_, due)| slot_of(*due)));
            let delays = table.place(&requests, self.policy.startup.adapted_to(self.ledger.booked(disk).0));
            for ((stream, _), delay) in streams.into_iter().zip(delays) {
                self.playback(stream).not_before = now + delay.unwrap_or(0) as f64 * period / slots as f64;
            }
        }
        gathered.into_iter().for_each(|stream| self.place(stream, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(slots: usize, requests: &[usize], mode: Startup) -> usize {
        let mut table = Table { loads: vec![0; slots], capacity: 3 };
        table.place(requests, mode).into_iter().map(Option::unwrap).sum()
    }

    #[test]
    fn the_worked_examples_give_their_total_delays() {
        let first = [0, 0, 3, 2, 3, 2, 3, 0, 3, 0];
        assert_eq!([Startup::MinimumDelay, Startup::Balance].map(|mode| total(4, &first, mode)), [4, 5]);
        let second = [1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 5];
        assert_eq!([Startup::MinimumDelay, Startup::Balance].map(|mode| total(8, &second, mode)), [10, 29]);
        assert_eq!(total(8, &second, Startup::Bounded(5)), 14);
    }

    #[test]
    fn every_mode_fills_the_table_before_it_refuses_and_keeps_its_promise() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let (slots, bound) = (random.usize(1..12), random.usize(1..5));
            let loads = Vec::from_iter((0..slots).map(|_| random.u32(..=4)));
            let requests = Vec::from_iter((0..random.usize(..30)).map(|_| random.usize(..slots)));
            let room = loads.iter().map(|load| 4 - *load as usize).sum::<usize>();
            let run = |mode, capacity| {
                let mut table = Table { loads: loads.clone(), capacity };
                (Vec::from_iter(table.place(&requests, mode).into_iter().flatten()), table.loads)
            };
            let [least, balanced, bounded] =
                [Startup::MinimumDelay, Startup::Balance, Startup::Bounded(bound)].map(|mode| run(mode, 4));
            for (delays, loads) in [&least, &balanced, &bounded] {
                assert!(delays.len() == room.min(requests.len()) && loads.iter().all(|load| *load <= 4));
            }
            let sum = |delays: &[usize]| delays.iter().sum::<usize>();
            assert!(room < requests.len() || sum(&least.0) <= sum(&balanced.0).min(sum(&bounded.0)));
            let lowest = balanced.1.iter().min().unwrap();
            assert!(
                balanced.1.iter().zip(&loads).all(|(after, before)| after == before || *after <= lowest + 1)
            );
            assert!(run(Startup::Bounded(bound), 99).0.iter().all(|delay| *delay < bound));
        }
    }
}
