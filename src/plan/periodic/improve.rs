//! Better than packed forests, which pay for their fullest leaf in every lane and every round.
//!
//! A *strand* is clips of about one size that take turns in one lane. Strands are packed lane by lane,
//! into what a plan has left free, or into an empty array.

use super::pack::{Bundle, densest_first};
use super::{Array, Place, Places, Task, possible, value};
use crate::schedule::timetable::{Slot, forests_peak};
use num_integer::gcd;

/// How strands are made.
#[derive(Clone, Copy)]
enum Weave {
    /// Each clip alone, for when storage is what runs out.
    Single,
    /// Only periods that are multiples of the strand's.
    Multiples,
    /// Any periods whose common divisor has room.
    Divisors,
}

/// The best of `plan` and several others. So it is never worse.
pub fn improve(tasks: &[Task], array: Array, plan: Places) -> Places {
    let empty = vec![None; tasks.len()];
    let tries = [Weave::Multiples, Weave::Divisors, Weave::Single]
        .into_iter()
        .flat_map(|weave| [&plan, &empty].map(|base| fill(tasks, array, base.clone(), weave)));
    let best = tries.max_by(|a, b| value(tasks, a).total_cmp(&value(tasks, b)));
    best.filter(|best| value(tasks, best) > value(tasks, &plan)).unwrap_or(plan)
}

fn strands(tasks: &[Task], mut wanted: Vec<usize>, rotation: u64, weave: Weave) -> Vec<Bundle> {
    struct Strand {
        circle: u64,
        taken: u64,
        members: Vec<(usize, u64)>,
    }
    wanted.sort_by(|a, b| tasks[*b].size.total_cmp(&tasks[*a].size));
    let mut strands = Vec::<Strand>::new();
    let mut open = Vec::<usize>::new();
    for task in wanted {
        let rounds = tasks[task].rounds;
        let columns = tasks[task].columns.next_multiple_of(rotation);
        let fits = |strand: &Strand| {
            strand.taken + columns <= strand.circle
                && match weave {
                    Weave::Single => false,
                    Weave::Multiples => rounds.is_multiple_of(strand.circle),
                    Weave::Divisors => strand.taken + columns <= gcd(strand.circle, rounds),
                }
        };
        let exact = open.iter().find(|strand| strands[**strand].circle == rounds && fits(&strands[**strand]));
        let index = exact
            .or_else(|| open.iter().find(|strand| fits(&strands[**strand])))
            .copied()
            .unwrap_or(strands.len());
        if index == strands.len() {
            strands.push(Strand { circle: rounds, taken: 0, members: Vec::new() });
            open.extend((columns < rounds).then_some(index));
        }
        let strand = &mut strands[index];
        strand.members.push((task, strand.taken));
        strand.circle = gcd(strand.circle, rounds);
        strand.taken += columns;
    }
    strands
        .into_iter()
        .map(|Strand { members, .. }| Bundle::of(tasks, members.clone(), tasks[members[0].0].size))
        .collect()
}

/// Adds the tasks that `places` leaves out, wherever a lane has room.
fn fill(tasks: &[Task], array: Array, mut places: Places, weave: Weave) -> Places {
    let mut lanes = Vec::new();
    let mut storage = Vec::new();
    for group in 0..array.groups {
        let own = || {
            tasks
                .iter()
                .zip(&places)
                .filter_map(move |(task, place)| Some((task, place.filter(|place| place.group == group)?)))
        };
        let slots = Vec::from_iter(own().map(|(task, place)| Slot {
            rounds: task.rounds,
            columns: task.columns,
            start: place.start,
            forest: place.forest,
            cost: task.size,
        }));
        lanes.extend(
            (0..array.rotation).map(|lane| (group, lane, forests_peak(&slots, lane, array.rotation))),
        );
        storage.push(own().map(|(task, _)| task.storage).sum::<f64>());
    }
    let wanted = possible(tasks).into_iter().filter(|task| places[*task].is_none()).collect();
    let mut bundles = strands(tasks, wanted, array.rotation, weave);
    densest_first(&mut bundles);
    let first_forest = places.iter().flatten().map(|place| place.forest + 1).max().unwrap_or(0);
    for (bundle, forest) in bundles.into_iter().zip(first_forest..) {
        let roomy = lanes
            .iter_mut()
            .filter(|(group, _, load)| load + bundle.size <= 1.0 && storage[*group] + bundle.storage <= 1.0);
        if let Some((group, lane, load)) = roomy.max_by(|a, b| a.2.total_cmp(&b.2)) {
            (*load, storage[*group]) = (*load + bundle.size, storage[*group] + bundle.storage);
            for &(task, start) in bundle.members.iter() {
                places[task] = Some(Place { group: *group, start: start + *lane, forest })
            }
        }
    }
    places
}
