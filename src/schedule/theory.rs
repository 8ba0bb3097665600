//! The closed forms for streams that move in lockstep, which the scheduler's capacity is set beside.

use super::Seconds;
use crate::disk::DiskModel;

/// The round inequality: how many streams of `rate` bytes a second one disk serves when each reads
/// one round's playback in one access, and the sweep seeks out and back once.
pub fn streams_per_round(model: &DiskModel, round: Seconds, rate: f64) -> u64 {
    ((round - model.sweep()) / model.cost((round * rate) as u64)).max(0.0) as u64
}

/// A disk that is read in blocks, by a scheduler whose round is as short as its streams allow.
pub struct BlockDisk {
    pub block: f64,
    /// Time to read one block, with the gap before it.
    pub access: Seconds,
    /// Time to move from one stream to the next.
    pub switch: Seconds,
}

/// How a need for a fraction of a block is met.
#[derive(Clone, Copy)]
pub enum Rounding {
    /// UBTA: up and down by turns.
    Toggling,
    /// USTA: up, less what is left over.
    Safe,
}

impl BlockDisk {
    /// The feasibility condition: fewer streams than this can be served, given any amount of buffer.
    pub fn stream_bound(&self, rate: f64) -> f64 {
        self.block / (self.access * rate)
    }

    /// The fewest blocks that each of `streams` must fetch in a round, if they are feasible.
    pub fn blocks_per_round(&self, streams: u64, rate: f64) -> Option<f64> {
        let room = self.block - streams as f64 * self.access * rate;
        (room > 0.0).then(|| streams as f64 * self.switch * rate / room)
    }

    /// The blocks that each of `streams` holds beyond its need after each round, when whole blocks are
    /// fetched by `rule`. Below zero it starves. There are no rounds if the streams are not feasible.
    pub fn surplus(&self, streams: u64, rate: f64, rule: Rounding) -> impl Iterator<Item = f64> {
        let needed = self.blocks_per_round(streams, rate);
        (0u64..).scan(0.0, move |surplus: &mut f64, round| {
            let fetched = match rule {
                Rounding::Toggling if round % 2 == 0 => needed?.ceil(),
                Rounding::Toggling => needed?.floor(),
                Rounding::Safe => (needed? - *surplus).ceil(),
            };
            *surplus += fetched - streams as f64 * (self.switch + self.access * fetched) * rate / self.block;
            Some(*surplus)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_round_inequality_admits_33_streams() {
        let model = "rate=80Mb/s,seek=24ms,latency=9.3ms".parse().unwrap();
        assert_eq!(streams_per_round(&model, 1.0, 1.5e6 / 8.0), 33);
    }

    #[test]
    fn a_gigabyte_a_second_feeds_22_hdtv_viewers() {
        let disk = BlockDisk { block: 0.5e6, access: 0.001 + 0.5e6 / 1e9, switch: 0.035 };
        let rate = 30.0 * 0.5e6;
        assert!((disk.stream_bound(rate) - 22.22).abs() < 0.005);
        assert!(disk.blocks_per_round(22, rate).is_some() && disk.blocks_per_round(23, rate).is_none());
    }

    #[test]
    fn safe_rounding_never_starves_or_hoards_and_toggling_does_one_or_the_other() {
        let disk = BlockDisk { block: 2048.0, access: 0.002, switch: 0.035 };
        let after = |streams, rule| Vec::from_iter(disk.surplus(streams, 1.4e6 / 8.0, rule).take(1000));
        assert!(
            (1..=5)
                .flat_map(|streams| after(streams, Rounding::Safe))
                .all(|surplus| (0.0..1.0).contains(&surplus))
        );
        assert!(after(2, Rounding::Toggling)[999] > 100.0 && after(4, Rounding::Toggling)[999] < -50.0);
    }

    #[test]
    fn blocks_per_round_grow_faster_than_the_streams() {
        let disk = BlockDisk { block: 2048.0, access: 0.002, switch: 0.035 };
        for (streams, blocks) in [(2, 9.09), (4, 37.81)] {
            assert!((disk.blocks_per_round(streams, 1.4e6 / 8.0).unwrap() - blocks).abs() < 0.005);
        }
    }
}
