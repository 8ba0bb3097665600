//! What a stream costs, from where its bytes really lie.

use super::{BURST, Policy, Scheduler, Seconds, StreamId, Track};
use crate::disk::{BLOCK, DiskId, DiskModel};
use crate::units::{KIB, MIB, Rate};
use std::collections::BTreeMap;

/// This many steps that a reader has just passed stay in its buffer, for reads that arrive out of order.
pub(super) const STEPS_BEHIND: u64 = 2;
/// The kernel reads ahead by this much at once.
const SHORTEST_STEP: u64 = 128 * KIB;

/// One read that playing will ask of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskAccess {
    /// The read is issued as playback nears this file offset.
    pub offset: u64,
    pub disk: DiskId,
    pub bytes: u64,
}

/// A clip's place on the disks, as far as admission cares.
#[derive(Clone, Debug, Default)]
pub struct Footprint {
    /// In order of offset. Stretches that only repeat the ones beside them may be left out.
    pub accesses: Vec<DiskAccess>,
    /// File bytes after which the accesses come round to the same disks.
    pub stride: u64,
    /// The most file bytes that are fetched as one.
    pub unit: u64,
    /// The file's length, unless it is growing.
    pub len: Option<u64>,
}

/// A periodic task on each disk, and the buffer that lets each read wait a whole period.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    /// Bytes a second.
    pub(super) rate: f64,
    pub(super) stride: u64,
    pub(super) unit: u64,
    /// The most disk time that any one stride of the clip needs.
    pub(super) costs: Vec<(DiskId, Seconds)>,
    /// How far ahead of the reader fetches are issued.
    pub(super) ahead: u64,
    pub(super) memory: u64,
    /// Its buffer moves by this much. Below a mebibyte, it is also what is fetched at once.
    pub(super) step: u64,
}

impl Demand {
    pub(super) fn period(&self) -> Seconds {
        self.stride as f64 / self.rate
    }

    pub(super) fn cost_on(&self, disk: DiskId) -> Option<Seconds> {
        self.costs.iter().find(|(on, _)| *on == disk).map(|(_, cost)| *cost)
    }

    pub fn memory(&self) -> u64 {
        self.memory
    }

    /// A `step` below a mebibyte is fetched from whichever disk it is on, so it is charged to each.
    fn new(
        footprint: &Footprint,
        rate: Rate,
        step: u64,
        policy: &Policy,
        model: impl Fn(DiskId) -> DiskModel,
    ) -> Self {
        let (stride, unit) =
            if step < MIB { (step, step) } else { (footprint.stride.max(1), footprint.unit) };
        let mut by_disk = BTreeMap::<DiskId, Vec<(u64, Seconds)>>::new();
        for &DiskAccess { offset, disk, bytes } in &footprint.accesses {
            let model = model(disk);
            // Part of a cell is read apart from its seal.
            let cost = if step < MIB {
                model.cost(bytes.min(step + BLOCK)) + model.cost(BLOCK)
            } else {
                model.cost(bytes)
            };
            by_disk.entry(disk).or_default().push((offset, cost));
        }
        let costs =
            by_disk.into_iter().map(|(disk, accesses)| (disk, costliest_stride(&accesses, stride))).collect();
        let rate = rate.bytes_per_second();
        let ahead = stride + (rate * (BURST + policy.round + policy.guard)) as u64;
        let memory = ((1 + STEPS_BEHIND) * step + ahead + unit).min(footprint.len.unwrap_or(u64::MAX));
        Self { rate, stride, unit, costs, ahead, memory, step }
    }
}

/// The greatest sum of costs within any `stride` bytes.
fn costliest_stride(accesses: &[(u64, Seconds)], stride: u64) -> Seconds {
    let mut first = 0;
    let mut sum = 0.0;
    let mut costliest = 0.0f64;
    for &(offset, cost) in accesses {
        sum += cost;
        while accesses[first].0 + stride <= offset {
            sum -= accesses[first].1;
            first += 1;
        }
        costliest = costliest.max(sum);
    }
    costliest
}

impl<T: Track> Scheduler<T> {
    /// What playing this footprint at `rate`, which is not zero, would take.
    pub fn price(&self, footprint: &Footprint, rate: Rate) -> Demand {
        // A stripe is minutes of a slow clip. Where positioning costs next to nothing, a second of it is enough.
        let short = (rate.bytes_per_second() as u64).next_power_of_two().max(SHORTEST_STEP);
        let is_cheap = |access: &DiskAccess| {
            self.queues[&access.disk].model.cost(short) >= 2.0 * self.queues[&access.disk].model.cost(0)
        };
        let suits = 2 * short <= footprint.unit.min(MIB) && footprint.accesses.iter().all(is_cheap);
        Demand::new(footprint, rate, if suits { short } else { MIB }, &self.policy, |disk| {
            self.queues[&disk].model
        })
    }

    /// A recorder fills one row while the last is written, and protection takes room too.
    pub fn price_recording(&self, footprint: &Footprint, rate: Rate, row_with_protection: u64) -> Demand {
        let demand = Demand::new(footprint, rate, MIB, &self.policy, |disk| self.queues[&disk].model);
        Demand { memory: demand.ahead + row_with_protection + MIB, ..demand }
    }

    /// The most that the stream's reader should read at once.
    pub fn step_of(&self, stream: StreamId) -> u64 {
        self.reservation_of(stream)
            .and_then(|reservation| self.playbacks.get(&reservation))
            .map_or(MIB, |playback| playback.step)
    }

    /// How many more streams, up to about `most`, would be admitted if they came with these demands by turns.
    pub fn room_for(&self, demands: &[Demand], most: u64) -> u64 {
        let mut ledger = self.ledger.clone();
        let mut count = 0;
        let mut open: Vec<&Demand> = demands.iter().collect();
        while !open.is_empty() && count < most {
            open.retain(|demand| {
                ledger
                    .admit(StreamId(u64::MAX - count), (*demand).clone(), false)
                    .inspect(|()| count += 1)
                    .is_ok()
            });
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_accesses_within_one_stride_add_up() {
        assert_eq!(costliest_stride(&[(0, 1.0), (10, 1.0), (20, 1.0)], 10), 1.0);
        assert_eq!(costliest_stride(&[(0, 1.0), (10, 1.0), (12, 0.5), (19, 0.25), (20, 0.5)], 10), 1.75);
    }
}
