//! Chooses which periodic clips to offer, and when each starts, for the most bandwidth put to use.

mod improve;
mod pack;
#[cfg(test)]
mod tests;
mod tree;

use pack::{Bundle, pack};

/// A clip, in units of what the array can do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Task {
    /// Its period; a multiple of the array's rotation.
    pub rounds: u64,
    /// The rounds of each period in which it is read.
    pub columns: u64,
    /// The part of a disk's round that one read takes.
    pub size: f64,
    /// The part of a group's storage that it takes.
    pub storage: f64,
    /// The bandwidth that its phases put to use.
    pub value: f64,
}

/// Groups of disks that work apart. In each, a clip comes back to a disk after `rotation` rounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Array {
    pub groups: usize,
    pub rotation: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub group: usize,
    pub start: u64,
    /// Clips with one number never meet, unless they share a slot outright.
    pub forest: u32,
}

/// A place for each task that is offered.
pub type Places = Vec<Option<Place>>;

pub fn value(tasks: &[Task], places: &Places) -> f64 {
    tasks.iter().zip(places).filter(|(_, place)| place.is_some()).fold(0.0, |sum, (task, _)| sum + task.value)
}

fn possible(tasks: &[Task]) -> Vec<usize> {
    (0..tasks.len()).filter(|task| tasks[*task].size <= 1.0 && tasks[*task].storage <= 1.0).collect()
}

/// PackClips on whole clips. Each is taken to be read in every round.
pub fn pack_clips(tasks: &[Task], array: Array) -> Places {
    let bundles =
        possible(tasks).into_iter().map(|task| Bundle::of(tasks, vec![(task, 0)], tasks[task].size));
    pack(tasks.len(), bundles.collect(), array.groups)
}

/// BuildTree until every clip is in a tree, then PackClips on the trees.
pub fn pack_forests(tasks: &[Task], array: Array) -> Places {
    let mut left = possible(tasks);
    let mut bundles = Vec::new();
    left.sort_by(|a, b| tasks[*b].value.total_cmp(&tasks[*a].value));
    while !left.is_empty() {
        let (members, size) = tree::build(tasks, &mut left, array.rotation);
        bundles.push(Bundle::of(tasks, members, size));
    }
    pack(tasks.len(), bundles, array.groups)
}

pub use improve::improve;

/// No plan is worth more: it is the best that could be had if reads could be cut up and moved at will.
pub fn upper_bound(tasks: &[Task], array: Array) -> f64 {
    let fractional = |weight: &dyn Fn(&Task) -> f64, mut room: f64| {
        let mut items =
            Vec::from_iter(possible(tasks).into_iter().map(|task| (tasks[task].value, weight(&tasks[task]))));
        items.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
        items.into_iter().fold(0.0, |sum, (value, weight)| {
            let part = if weight <= room { 1.0 } else { room / weight };
            room = (room - weight).max(0.0);
            sum + part * value
        })
    };
    let time = fractional(
        &|task| task.size * task.columns as f64 / task.rounds as f64,
        array.groups as f64 * array.rotation as f64,
    );
    time.min(fractional(&|task| task.storage, array.groups as f64))
}
