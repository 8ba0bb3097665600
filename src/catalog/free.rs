//! The free stretches of one disk.

use crate::disk::BLOCK;
use crate::layout::span;
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A search compares at most this many stretches, so that it stays quick on a fragmented disk.
const MOST_CANDIDATES: usize = 64;

/// Invariant: stretches neither overlap nor touch, and both indexes hold the same ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FreeList {
    ends: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    total: u64,
}

impl FreeList {
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The total, less the seal that each stretch needs to hold any data.
    pub fn usable(&self) -> u64 {
        /// Every disk has a few stretches, which come and go with the log and should not show in `df`.
        const IGNORED_STRETCHES: usize = 16;
        let seals = self.ends.len().saturating_sub(IGNORED_STRETCHES) as u64;
        self.total - seals * BLOCK
    }

    pub fn longest(&self) -> u64 {
        self.by_len.last().map_or(0, |(len, _)| *len)
    }

    /// How much is free from `position` on, without a break.
    pub fn free_from(&self, position: u64) -> u64 {
        self.ends.range(..=position).next_back().map_or(0, |(_, end)| end.saturating_sub(position))
    }

    /// The start of the shortest stretch that holds `len` bytes.
    pub fn best_fit(&self, len: u64) -> Option<u64> {
        self.by_len.range((len, 0)..).next().map(|(_, start)| *start)
    }

    /// Where `len` bytes go: in the shortest hole, which is a stretch of at most `largest_hole` bytes, or
    /// else as low as possible. They begin below `floor` only if they fit nowhere else.
    pub fn fit(&self, len: u64, largest_hole: u64, floor: u64) -> Option<u64> {
        let above_floor =
            self.by_len.range((len, 0)..).filter(|(length, start)| start + length >= floor + len);
        let mut lowest = None;
        for &(length, start) in above_floor.take(MOST_CANDIDATES) {
            let position = start.max(floor);
            if length <= largest_hole {
                return Some(position);
            }
            if lowest.is_none_or(|lowest| position < lowest) {
                lowest = Some(position);
            }
        }
        lowest.or_else(|| self.best_fit(len))
    }

    /// The position closest to `goal` at which `len` bytes are free and outside `avoided`.
    pub fn nearest(&self, goal: u64, len: u64, avoided: &RangeSet<u64>) -> Option<u64> {
        let mut positions = Vec::new();
        for &(length, start) in self.by_len.range((len, 0)..).rev().take(MOST_CANDIDATES) {
            for gap in avoided.gaps(&(start..start + length)) {
                if span(&gap) >= len {
                    positions.push(goal.clamp(gap.start, gap.end - len));
                }
            }
        }
        positions.into_iter().min_by_key(|position| position.abs_diff(goal))
    }

    /// Takes `range` if all of it is free.
    pub fn take(&mut self, range: &Range<u64>) -> bool {
        let around = self.ends.range(..=range.start).next_back().filter(|(_, end)| **end >= range.end);
        let Some((&start, &end)) = around else { return false };
        self.remove(start..end);
        self.insert(start..range.start);
        self.insert(range.end..end);
        true
    }

    pub fn give(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        if let Some((&start, &end)) =
            self.ends.range(..range.end).next_back().filter(|(_, end)| **end >= range.start)
        {
            assert_eq!(end, range.start, "space was freed twice");
            self.remove(start..end);
            range.start = start;
        }
        if let Some(&end) = self.ends.get(&range.end) {
            self.remove(range.end..end);
            range.end = end;
        }
        self.insert(range);
    }

    fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.ends.insert(range.start, range.end);
            self.by_len.insert((span(&range), range.start));
            self.total += span(&range);
        }
    }

    fn remove(&mut self, range: Range<u64>) {
        self.ends.remove(&range.start);
        self.by_len.remove(&(span(&range), range.start));
        self.total -= span(&range);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use proptest::prelude::*;

    /// Adjoining ranges that begin at 0, in any order.
    fn shuffled_pieces() -> impl Strategy<Value = Vec<Range<u64>>> {
        let lay_out = |lens: Vec<u64>| {
            let mut pieces = Vec::new();
            let mut start = 0;
            for len in lens {
                pieces.push(start..start + len);
                start += len;
            }
            pieces
        };
        prop::collection::vec(1..20u64, 1..60).prop_map(lay_out).prop_shuffle()
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn what_is_given_back_in_any_order_merges_again(pieces in shuffled_pieces()) {
            let mut list = FreeList::default();
            list.give(0..pieces.iter().map(span).sum());
            let whole = list.clone();
            for piece in &pieces {
                prop_assert!(list.take(piece));
                prop_assert!(!list.take(piece), "{:?} was taken twice", piece);
            }
            prop_assert_eq!(list.best_fit(1), None);
            for piece in pieces {
                list.give(piece);
            }
            prop_assert_eq!(list, whole);
        }
    }
}
