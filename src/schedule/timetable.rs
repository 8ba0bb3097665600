//! When periodic clips meet on a disk, and the most that they can ask of one round.
//!
//! Clips that go round the same disks, one a round, keep their distance for ever. Those at one distance
//! form a *lane*, and only clips of one lane can meet, in the rounds in which both are being read.

use super::Seconds;
use num_integer::gcd;
use std::collections::BTreeMap;

/// A clip's place in the timetable. It is read in `columns` rounds in a row, of every `rounds`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub rounds: u64,
    pub columns: u64,
    /// The first of those rounds, modulo `rounds`.
    pub start: u64,
    /// Clips that a plan has kept apart from each other share this number.
    pub forest: u32,
    /// Of one read.
    pub cost: Seconds,
}

impl Slot {
    /// A period that is no multiple of the rotation brings the clip into other lanes by turns.
    pub fn is_in_lane(&self, lane: u64, rotation: u64) -> bool {
        let step = gcd(self.rounds, rotation);
        lane % step == self.start % step
    }

    /// Whether there is a round in which both are read. By the Chinese remainder theorem, that is
    /// decided modulo the greatest common divisor of the periods.
    pub fn meets(&self, other: &Self) -> bool {
        let circle = gcd(self.rounds, other.rounds);
        let distance = (other.start % circle + circle - self.start % circle) % circle;
        distance < self.columns || distance + other.columns > circle
    }
}

/// No round costs more: whichever clip is read in it, all others that are read then meet that one.
fn crowd(slots: &[&Slot]) -> Seconds {
    let with = |slot: &&Slot| slots.iter().filter(|other| slot.meets(other)).map(|other| other.cost).sum();
    slots.iter().map(with).fold(0.0, f64::max)
}

/// No round of this lane costs more, even if its forests all meet at their worst.
pub fn forests_peak(slots: &[Slot], lane: u64, rotation: u64) -> Seconds {
    let mut forests = BTreeMap::<u32, Vec<&Slot>>::new();
    for slot in slots.iter().filter(|slot| slot.is_in_lane(lane, rotation)) {
        forests.entry(slot.forest).or_default().push(slot);
    }
    forests.values().map(|forest| crowd(forest)).sum()
}

fn lane_peak(slots: &[Slot], lane: u64, rotation: u64) -> Seconds {
    let all = Vec::from_iter(slots.iter().filter(|slot| slot.is_in_lane(lane, rotation)));
    crowd(&all).min(forests_peak(slots, lane, rotation))
}

/// No round costs any one disk more.
pub fn peak(slots: &[Slot], rotation: u64) -> Seconds {
    (0..rotation).map(|lane| lane_peak(slots, lane, rotation)).fold(0.0, f64::max)
}

/// The start at which `new` crowds its lane least, and the lane's peak then.
pub fn best_start(slots: &[Slot], new: Slot, rotation: u64) -> (u64, Seconds) {
    /// Ends of other clips that are tried in each lane, the latest first.
    const TRIES: usize = 8;
    let mut slots = [slots, &[new]].concat();
    let mut best = (0, f64::INFINITY);
    for lane in 0..gcd(new.rounds, rotation) {
        let others = slots[..slots.len() - 1]
            .iter()
            .rev()
            .filter(|slot| slot.columns < slot.rounds && slot.is_in_lane(lane, rotation));
        let ends = others
            .map(|slot| (slot.start + slot.columns).saturating_sub(lane).next_multiple_of(rotation) + lane)
            .take(TRIES);
        for start in Vec::from_iter([lane].into_iter().chain(ends)) {
            slots.last_mut().expect("the new one is there").start = start % new.rounds;
            let peak = lane_peak(&slots, start % rotation, rotation);
            if peak < best.1 {
                best = (start % new.rounds, peak);
            }
        }
    }
    best
}

/// The costliest round of any disk, by trying every round until all clips are back where they began.
#[cfg(test)]
pub fn peak_by_brute_force(slots: &[Slot], rotation: u64) -> Seconds {
    let hyperperiod = slots.iter().fold(1, |all, slot| num_integer::lcm(all, slot.rounds));
    let costliest = |round: u64| {
        let mut disks = vec![0.0; rotation as usize];
        for slot in slots {
            let column = (round + slot.rounds - slot.start) % slot.rounds;
            disks[(column % rotation) as usize] += if column < slot.columns { slot.cost } else { 0.0 };
        }
        disks.into_iter().fold(0.0, f64::max)
    };
    (0..hyperperiod).map(costliest).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slot(rounds: u64, columns: u64, start: u64) -> Slot {
        Slot { rounds, columns, start, forest: 0, cost: 1.0 }
    }

    #[test]
    fn periods_4_6_and_8_do_not_collide_when_started_at_0_1_and_2() {
        let slots = [slot(4, 1, 0), slot(6, 1, 1), slot(8, 1, 2)];
        assert_eq!((peak(&slots, 4), peak_by_brute_force(&slots, 4)), (1.0, 1.0));
        assert_eq!(peak(&[slot(4, 1, 0), slot(6, 1, 2)], 1), 2.0);
    }

    #[test]
    fn the_peak_is_never_understated() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (rotation, mut slots) = (random.u64(1..6), Vec::new());
            for _ in 0..random.usize(1..7) {
                let rounds = random.choice([4, 6, 8, 9, 10, 12, 20, 24, 30]).unwrap();
                let new = Slot {
                    forest: random.u32(..3),
                    cost: random.f64(),
                    ..slot(rounds, random.u64(1..=rounds), random.u64(..rounds))
                };
                slots.push(if random.bool() {
                    new
                } else {
                    Slot { start: best_start(&slots, new, rotation).0, ..new }
                });
            }
            assert!(
                peak(&slots, rotation) + 1e-9 >= peak_by_brute_force(&slots, rotation),
                "{slots:?} on {rotation}"
            );
        }
    }

    #[test]
    fn clips_take_free_lanes_and_then_each_others_gaps() {
        let mut slots = Vec::new();
        for _ in 0..12 {
            let new = slot(120, 38, 0);
            slots.push(Slot { start: best_start(&slots, new, 4).0, ..new });
        }
        assert_eq!(peak(&slots, 4), 1.0);
    }
}
