use super::*;
use crate::schedule::timetable::{Slot, peak, peak_by_brute_force};

fn task(rounds: u64, columns: u64, size: f64, value: f64) -> Task {
    Task { rounds, columns, size, storage: 0.0, value }
}

/// Checks every round of the hyperperiod, and that a mounted volume would accept the plan too.
#[track_caller]
fn assert_feasible(tasks: &[Task], array: Array, places: &Places) {
    for group in 0..array.groups {
        let own = Vec::from_iter(
            tasks
                .iter()
                .zip(places)
                .filter_map(|(task, place)| Some((task, place.filter(|place| place.group == group)?))),
        );
        let slot = |(task, place): &(&Task, Place)| Slot {
            rounds: task.rounds,
            columns: task.columns,
            start: place.start,
            forest: place.forest,
            cost: task.size,
        };
        let slots = Vec::from_iter(own.iter().map(slot));
        assert!(slots.iter().all(|slot| slot.start < slot.rounds));
        assert!(peak_by_brute_force(&slots, array.rotation) <= 1.0 + 1e-9, "{array:?} {slots:?}");
        assert!(peak(&slots, array.rotation) <= 1.0 + 1e-9, "{array:?} {slots:?}");
        assert!(own.iter().map(|(task, _)| task.storage).sum::<f64>() <= 1.0 + 1e-9);
    }
    assert!(places.iter().flatten().all(|place| place.group < array.groups));
}

#[test]
fn every_plan_holds_over_its_hyperperiod_and_improving_never_loses() {
    let (mut random, mut gains) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..400 {
        let array = Array { groups: random.usize(1..4), rotation: random.u64(1..7) };
        let (largest, storage) = (random.f64() * 1.1, random.choice([0.0, 0.0, 0.3]).unwrap());
        let tasks = Vec::from_iter((0..random.usize(1..70)).map(|_| {
            let rounds =
                array.rotation * random.choice([1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 24, 30, 60]).unwrap();
            let columns = 1 + (random.u64(..rounds) >> random.u32(..5));
            Task {
                storage: storage * random.f64(),
                ..task(rounds, columns, 0.01 + largest * random.f64(), 0.1 + random.f64())
            }
        }));
        for plan in [pack_clips(&tasks, array), pack_forests(&tasks, array)] {
            let better = improve(&tasks, array, plan.clone());
            assert_feasible(&tasks, array, &plan);
            assert_feasible(&tasks, array, &better);
            assert!(
                value(&tasks, &plan) <= value(&tasks, &better)
                    && value(&tasks, &better) <= upper_bound(&tasks, array) + 1e-9
            );
            gains += u32::from(value(&tasks, &better) > value(&tasks, &plan));
        }
    }
    assert!(gains > 300, "{gains}");
}

fn in_one_tree(periods: &[u64]) -> usize {
    let tasks = Vec::from_iter(periods.iter().map(|rounds| task(*rounds, 1, 1.0, 1.0)));
    let (array, places) =
        (Array { groups: 1, rotation: 1 }, pack_forests(&tasks, Array { groups: 1, rotation: 1 }));
    assert_feasible(&tasks, array, &places);
    places.iter().flatten().count()
}

#[test]
fn nodes_are_split_to_take_periods_that_do_not_divide() {
    assert_eq!([in_one_tree(&[2, 12, 30]), in_one_tree(&[6, 6, 15]), in_one_tree(&[4, 6, 8])], [3; 3]);
    assert_eq!(in_one_tree(&[6, 10, 15]), 2, "no tree holds periods with no common divisor");
}

#[test]
fn room_is_left_for_the_periods_still_to_come() {
    // The second 8 must go beside the first, not on the edge that the 4 will need.
    assert_eq!(in_one_tree(&[2, 8, 8, 4]), 4);
}

#[test]
fn small_clips_share_a_slot() {
    let tasks = [task(8, 8, 0.25, 1.0); 5];
    assert_eq!(pack_forests(&tasks, Array { groups: 1, rotation: 1 }).iter().flatten().count(), 4);
}

#[test]
fn pack_clips_gets_half_of_the_best_in_one_dimension_and_a_quarter_in_two() {
    let mut random = fastrand::Rng::with_seed(2);
    for (storage, share) in [(0.0, 0.5), (0.5, 0.25)].into_iter().cycle().take(200) {
        let tasks = Vec::from_iter(
            (0..7)
                .map(|_| Task { storage: storage * random.f64(), ..task(1, 1, random.f64(), random.f64()) }),
        );
        let worth = |choice: u32| {
            let bin = |number| {
                tasks
                    .iter()
                    .enumerate()
                    .filter(move |(task, _)| choice / 3u32.pow(*task as u32) % 3 == number)
                    .map(|(_, task)| task)
            };
            let fits = (0..2).all(|number| {
                bin(number).map(|task| task.size).sum::<f64>() <= 1.0
                    && bin(number).map(|task| task.storage).sum::<f64>() <= 1.0
            });
            if fits { bin(0).chain(bin(1)).map(|task| task.value).sum() } else { 0.0 }
        };
        let best = (0..3u32.pow(7)).map(worth).fold(0.0, f64::max);
        assert!(value(&tasks, &pack_clips(&tasks, Array { groups: 2, rotation: 1 })) >= share * best);
    }
}
