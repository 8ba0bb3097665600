//! A periodic clip as a matrix. An element is one round of playing, a row is one period, and the
//! columns are stored one after another, so that one read holds the next element of every phase.

use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grid {
    /// Bytes in the clip.
    pub len: u64,
    /// Bytes played in a round.
    pub element: u64,
    /// Rounds in a period.
    pub rounds: u64,
    /// Columns that are protected together, and so are read together.
    pub beat: u64,
    /// Each column is padded to a multiple of this.
    pub padding: u64,
}

impl Grid {
    /// A day of the shortest rounds that mkfs chooses.
    pub const MOST_ROUNDS: u64 = 864_000;

    /// Whether the arithmetic below is defined, and cannot overflow.
    pub fn is_valid(&self) -> bool {
        (1..1 << 50).contains(&self.len)
            && (1..1 << 32).contains(&self.element)
            && (1..=Self::MOST_ROUNDS).contains(&self.rounds)
            && (1..=64).contains(&self.beat)
            && (1..1 << 20).contains(&self.padding)
    }

    /// Phases that run at once.
    pub fn phases(&self) -> u64 {
        self.len.div_ceil(self.rounds * self.element)
    }

    /// The columns that have room for the last phase. The others are one element shorter.
    fn tall(&self) -> u64 {
        let last_phase = self.len - (self.phases() - 1) * self.rounds * self.element;
        last_phase.div_ceil(self.element).next_multiple_of(self.beat)
    }

    /// Rounds of each period in which something is read.
    pub fn columns(&self) -> u64 {
        if self.phases() == 1 { self.tall().min(self.rounds) } else { self.rounds }
    }

    /// The stored bytes of these columns.
    pub fn stored(&self, columns: Range<u64>) -> Range<u64> {
        let tall = self.tall();
        let len = |height: u64| (height * self.element).next_multiple_of(self.padding);
        let start = |column: u64| {
            column.min(tall) * len(self.phases()) + column.saturating_sub(tall) * len(self.phases() - 1)
        };
        start(columns.start)..start(columns.end)
    }

    /// The stored bytes of the tallest column.
    pub fn column_len(&self) -> u64 {
        self.stored(0..1).end
    }

    /// The parts of `range` of the clip, each with where it is stored.
    pub fn segments(self, range: &Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> + use<> {
        let mut offset = range.start;
        let end = range.end.min(self.len);
        std::iter::from_fn(move || {
            (offset < end).then(|| {
                let at = offset;
                let index = offset / self.element;
                let phase = index / self.rounds;
                let column = index % self.rounds;
                let first = self.stored(column..column).start + phase * self.element + at % self.element;
                offset = ((index + 1) * self.element).min(end);
                (at, first..first + offset - at)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_has_one_place_in_the_column_of_its_round() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let [len, element, rounds, beat, padding] = [900, 9, 12, 4, 8].map(|most| random.u64(1..most));
            let grid = Grid { len, element, rounds, beat, padding };
            let mut places = std::collections::BTreeSet::new();
            for (offset, stored) in grid.segments(&(0..u64::MAX)) {
                let column = offset / element % rounds;
                let room = grid.stored(column..column + 1);
                assert!(
                    column < grid.columns() && room.start <= stored.start && stored.end <= room.end,
                    "{grid:?}"
                );
                places.extend(stored);
            }
            assert_eq!(places.len() as u64, len, "{grid:?}");
        }
    }
}
