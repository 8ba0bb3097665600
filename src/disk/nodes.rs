//! Which disks share a machine, and what follows from that for rows and for failures.

use super::{DiskId, DiskSet};
use crate::units::{UnitError, parse_variant};
use serde::{Deserialize, Serialize};

/// The order in which a stripe visits the disks of several nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Striping {
    /// All disks of one node, and then those of the next.
    #[default]
    Sequential,
    /// One disk of each node, and then the next of each.
    Interleaved,
}

impl std::str::FromStr for Striping {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        parse_variant(text, "a striping; write sequential or interleaved")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nodes {
    sets: Vec<DiskSet>,
    /// The most members that a row has on one node, if the volume is to outlast one.
    cap: Option<usize>,
    striping: Striping,
}

impl Nodes {
    pub fn new(
        disks: impl IntoIterator<Item = (DiskId, u8)>,
        cap: Option<usize>,
        striping: Striping,
    ) -> Self {
        let mut sets = std::collections::BTreeMap::<u8, DiskSet>::new();
        for (disk, node) in disks {
            let set = sets.entry(node).or_default();
            *set = set.with(disk);
        }
        Self { sets: sets.into_values().collect(), cap, striping }
    }

    pub fn count(&self) -> usize {
        self.sets.len()
    }

    /// The disks of the node that `disk` is on.
    pub fn beside(&self, disk: DiskId) -> DiskSet {
        self.sets.iter().copied().find(|set| set.contains(disk)).unwrap_or_default().with(disk)
    }

    /// The most members of one row that can lie on these disks.
    pub fn weight(&self, disks: DiskSet) -> usize {
        let excess =
            |cap: usize| self.sets.iter().map(|set| set.common(disks).len().saturating_sub(cap)).sum();
        disks.len() - self.cap.map_or(0, excess)
    }

    /// The place of a disk in the order of striping.
    pub fn rank(&self, disk: DiskId) -> (usize, usize) {
        let node = self.sets.iter().position(|set| set.contains(disk)).unwrap_or(0);
        let index = self.beside(disk).iter().take_while(|other| *other != disk).count();
        if self.striping == Striping::Sequential { (node, index) } else { (index, node) }
    }

    /// These disks in their order, without those that would put too much of a row on one node.
    pub fn spread(&self, disks: impl IntoIterator<Item = DiskId>) -> Vec<DiskId> {
        let mut taken = DiskSet::default();
        let mut fits = |disk: &DiskId| {
            let fits = self.weight(taken.with(*disk)) > taken.len();
            taken = if fits { taken.with(*disk) } else { taken };
            fits
        };
        disks.into_iter().filter(|disk| fits(disk)).collect()
    }

    /// Moves the first disk of each node ahead of any second, and keeps the order otherwise.
    pub fn alternate(&self, disks: &mut [DiskId]) {
        let before = disks.to_vec();
        disks.sort_by_key(|disk| {
            before
                .iter()
                .take_while(|other| *other != disk)
                .filter(|other| self.beside(*disk).contains(**other))
                .count()
        });
    }

    /// The `width` disks of a stripe that begins with the `first` of `all`, in the order of striping.
    pub fn stripe(&self, all: DiskSet, first: usize, width: usize) -> Vec<DiskId> {
        let mut order = Vec::from_iter(all.iter());
        order.sort_by_cached_key(|disk| self.rank(*disk));
        order.rotate_left(first % all.len());
        if self.cap.is_some() {
            // Going on from disk to disk would come to the first of each node, and never to the others.
            let index = |disk: &DiskId| self.beside(*disk).iter().take_while(|other| other != disk).count();
            let own = index(&order[0]);
            order.sort_by_cached_key(|disk| (index(disk) + super::MOST_IDS - own) % super::MOST_IDS);
        }
        self.spread(order).into_iter().take(width).collect()
    }

    /// Divides `disks` into as many groups of `width` as can each hold a row.
    pub fn groups(&self, mut disks: DiskSet, width: usize) -> Vec<DiskSet> {
        let mut next = || {
            let group: DiskSet =
                self.stripe(Some(disks).filter(|disks| !disks.is_empty())?, 0, width).into_iter().collect();
            disks = disks.minus(group);
            (group.len() == width).then_some(group)
        };
        std::iter::from_fn(&mut next).collect()
    }

    /// The disks' room as rows see it: where a node takes only so many members of each, it is that many disks.
    pub fn rooms(&self, room: impl Iterator<Item = (DiskId, u64)>) -> Vec<u64> {
        let room = Vec::from_iter(room);
        let Some(cap) = self.cap else { return room.into_iter().map(|(_, room)| room).collect() };
        let of_node = |set: &DiskSet| {
            let own = || room.iter().filter(|(disk, _)| set.contains(*disk)).map(|(_, room)| *room);
            let sum = own().sum::<u64>();
            let largest = own().max().unwrap_or(0);
            let first = largest.max(sum / cap as u64);
            [first, sum - first]
        };
        self.sets.iter().flat_map(of_node).filter(|room| *room > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_nodes_of_two(cap: Option<usize>, striping: Striping) -> (Nodes, DiskSet) {
        (Nodes::new((0..6).map(|disk| (DiskId(disk), disk / 2)), cap, striping), (0..6).map(DiskId).collect())
    }

    #[test]
    fn stripes_follow_the_placement_and_never_crowd_a_node() {
        let stripe = |cap, striping, first| {
            let (nodes, all) = three_nodes_of_two(cap, striping);
            Vec::from_iter(nodes.stripe(all, first, 6).iter().map(|disk| disk.0))
        };
        assert_eq!(stripe(None, Striping::Sequential, 1), [1, 2, 3, 4, 5, 0]);
        assert_eq!(stripe(None, Striping::Interleaved, 0), [0, 2, 4, 1, 3, 5]);
        assert_eq!(stripe(Some(1), Striping::Sequential, 3), [3, 5, 1]);
    }

    #[test]
    fn a_whole_node_weighs_as_much_as_it_holds_of_a_row() {
        let (nodes, all) = three_nodes_of_two(Some(1), Striping::Sequential);
        assert_eq!(
            [nodes.weight(nodes.beside(DiskId(2))), nodes.weight(all), nodes.groups(all, 3).len()],
            [1, 3, 2]
        );
    }
}
