//! How a file's bytes are spread over playback time, and the least rate that carries them.
//!
//! Bytes are summed into slots of time, so tracks need no merging and memory does not grow with the
//! number of samples. A slot's bytes are taken to fall wherever in it is worst, so the rate is always
//! enough, and is above the least by at most two slots over the burst.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{ProbeError, Result, nanos, rate_of, share};
use crate::units::Rate;

/// The tick of Matroska and of most movie headers.
const FINEST_SLOT_NANOS: u64 = 1_000_000;
/// 16 MiB. Slots double in width to stay within it, reaching 8 ms for a four-hour film.
const MAX_SLOTS: u64 = 1 << 21;
/// A four-hour film at 60 frames a second with 16 sound tracks has 12 million samples.
const MAX_UPDATES: u32 = 1 << 26;
/// 24 MiB, and more than one for every frame of that film.
const MAX_MARKS: usize = 1 << 20;

pub struct Profile {
    slots: Vec<u64>,
    slot_nanos: u64,
    /// The bytes of the file not yet placed. Since it never goes below zero, no sum of slots overflows.
    unplaced: u64,
    updates: u32,
}

impl Profile {
    pub fn new(file_bytes: u64) -> Self {
        Self { slots: Vec::new(), slot_nanos: FINEST_SLOT_NANOS, unplaced: file_bytes, updates: 0 }
    }

    pub fn placed(&self) -> u64 {
        self.slots.iter().sum()
    }

    /// Records `bytes` that are all needed at `time`.
    pub fn add(&mut self, time: Duration, bytes: u64) -> Result<()> {
        let time = nanos(time);
        self.reach(time);
        self.fill(time / self.slot_nanos, bytes)
    }

    /// Records `bytes` that are needed evenly over `times`.
    pub fn spread(&mut self, times: Range<Duration>, bytes: u64) -> Result<()> {
        let start = nanos(times.start);
        let end = nanos(times.end);
        if end <= start {
            return self.add(times.start, bytes);
        }
        self.reach(end);
        let mut placed = 0;
        for slot in start / self.slot_nanos..end.div_ceil(self.slot_nanos) {
            let due = share(bytes, end.min((slot + 1) * self.slot_nanos) - start, end - start);
            self.fill(slot, due - placed)?;
            placed = due;
        }
        Ok(())
    }

    /// The least rate with `bytes(t1..t2) <= rate * (t2 - t1 + burst)` for all times, in O(slots).
    ///
    /// On the graph of bytes so far against time, that is the steepest line from the start of one slot's
    /// bytes to the end of a later one's, moved right by `burst`. Its start lies on the lower convex hull
    /// of the starts, and one that has been passed over can never begin a steeper line than the best yet.
    pub fn least_rate(&self, burst: Duration) -> Rate {
        // With no burst at all, a single sample would need an infinite rate.
        let burst = nanos(burst).max(FINEST_SLOT_NANOS);
        let mut hull = VecDeque::<Point>::new();
        let mut steepest = Point { nanos: 1, bytes: 0 };
        let mut total = 0;
        for (slot, &bytes) in (0..).zip(&self.slots).filter(|&(_, &bytes)| bytes > 0) {
            let start = Point { nanos: (slot + 1) * self.slot_nanos, bytes: total };
            total += bytes;
            let end = Point { nanos: slot * self.slot_nanos + burst, bytes: total };
            while hull.len() > 1 && !end.since(hull[0]).steeper_than(end.since(hull[1])) {
                hull.pop_front();
            }
            let alone = Point { nanos: burst, bytes };
            for line in hull.front().map(|&first| end.since(first)).into_iter().chain([alone]) {
                if line.steeper_than(steepest) {
                    steepest = line;
                }
            }
            while let len @ 2.. = hull.len()
                && !start.since(hull[len - 1]).steeper_than(hull[len - 1].since(hull[len - 2]))
            {
                hull.pop_back();
            }
            hull.push_back(start);
        }
        rate_of(steepest.bytes, steepest.nanos)
    }

    /// Makes sure there is a slot for `time`.
    fn reach(&mut self, time: u64) {
        while time >= MAX_SLOTS * self.slot_nanos {
            self.slots = self.slots.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.slot_nanos *= 2;
        }
        let needed = (time / self.slot_nanos) as usize + 1;
        if needed > self.slots.len() {
            self.slots.reserve_exact(needed.next_power_of_two() - self.slots.len());
            self.slots.resize(needed, 0);
        }
    }

    fn fill(&mut self, slot: u64, bytes: u64) -> Result<()> {
        self.updates += 1;
        if self.updates > MAX_UPDATES {
            return Err(ProbeError::TooLarge("samples"));
        }
        self.unplaced = (self.unplaced.checked_sub(bytes))
            .ok_or(ProbeError::Damaged("its index lists more bytes than it holds"))?;
        self.slots[slot as usize] += bytes;
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Point {
    nanos: u64,
    bytes: u64,
}

impl Point {
    fn since(self, earlier: Self) -> Self {
        Self { nanos: self.nanos - earlier.nanos, bytes: self.bytes - earlier.bytes }
    }

    fn steeper_than(self, other: Self) -> bool {
        u128::from(self.bytes) * u128::from(other.nanos) > u128::from(other.bytes) * u128::from(self.nanos)
    }
}

/// A place in the file, and the time at which playback reaches it.
#[derive(Clone, Copy)]
pub struct Mark {
    pub offset: u64,
    pub time: Duration,
}

/// A seek index: it tells how many bytes lie between two marks, but not when each is needed.
#[derive(Default)]
pub struct Marks(Vec<Mark>);

impl Marks {
    pub fn push(&mut self, mark: Mark) -> Result<()> {
        if self.0.last().is_some_and(|last| last.offset == mark.offset) {
            return Ok(());
        }
        if self.0.len() == MAX_MARKS {
            return Err(ProbeError::TooLarge("index entries"));
        }
        self.0.push(mark);
        Ok(())
    }

    /// The marks from `first` to `last`, less those that do not advance in both offset and time.
    pub fn between(mut self, first: Mark, last: Mark) -> Vec<Mark> {
        self.0.retain(|mark| (first.offset + 1..last.offset).contains(&mark.offset) && mark.time < last.time);
        self.0.reserve_exact(2);
        self.0.push(first);
        self.0.sort_unstable_by_key(|mark| (mark.offset, mark.time));
        self.0.dedup_by(|next, kept| next.offset == kept.offset || next.time <= kept.time);
        self.0.push(last);
        self.0
    }

    pub fn furthest(&self) -> Option<Mark> {
        self.0.iter().copied().max_by_key(|mark| mark.offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries every pair of samples, taking each pair to be `closer` nanoseconds closer than it is.
    fn brute_force(samples: &[(u64, u64)], burst: u64, closer: u64) -> Rate {
        let mut least = Rate::from_bits_per_second(0);
        for (first, &(start, _)) in samples.iter().enumerate() {
            let mut total = 0;
            for &(time, bytes) in &samples[first..] {
                total += bytes;
                least = least.max(rate_of(total, (time - start).saturating_sub(closer) + burst));
            }
        }
        least
    }

    fn seeded(rng: &mut fastrand::Rng, tick: u64, most_ticks: u64) -> (Vec<(u64, u64)>, Profile) {
        let mut profile = Profile::new(u64::MAX);
        let mut samples = Vec::new();
        for _ in 0..rng.usize(1..80) {
            let largest = 1 << rng.u32(1..24);
            let (time, bytes) = (rng.u64(..most_ticks) * tick, rng.u64(..largest));
            profile.add(Duration::from_nanos(time), bytes).unwrap();
            samples.push((time, bytes));
        }
        samples.sort_unstable();
        (samples, profile)
    }

    #[test]
    fn least_rate_equals_brute_force() {
        for seed in 0..1000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (samples, profile) = seeded(&mut rng, FINEST_SLOT_NANOS, 3000);
            let burst = rng.u64(1..1500) * FINEST_SLOT_NANOS;
            let expected = brute_force(&samples, burst, FINEST_SLOT_NANOS);
            assert_eq!(profile.least_rate(Duration::from_nanos(burst)), expected, "seed {seed}");
        }
    }

    #[test]
    fn widened_slots_still_give_enough_and_little_more() {
        for seed in 0..4 {
            let (samples, profile) = seeded(&mut fastrand::Rng::with_seed(seed), 1, 14_400_000_000_000);
            assert!(profile.slot_nanos > FINEST_SLOT_NANOS);
            let burst = Duration::from_secs(100);
            let enough = brute_force(&samples, nanos(burst), 0);
            let most = brute_force(&samples, nanos(burst), 2 * profile.slot_nanos);
            assert!((enough..=most).contains(&profile.least_rate(burst)), "seed {seed}");
        }
    }

    #[test]
    fn spreading_places_every_byte_evenly() {
        let mut profile = Profile::new(9_000_001);
        profile.spread(Duration::from_secs(1)..Duration::from_secs(10), 9_000_001).unwrap();
        assert_eq!(profile.placed(), 9_000_001);
        assert_eq!(profile.least_rate(Duration::from_secs(1)).bits_per_second() / 10_000, 720);
        assert!(matches!(profile.add(Duration::ZERO, 1), Err(ProbeError::Damaged(_))));
    }
}
