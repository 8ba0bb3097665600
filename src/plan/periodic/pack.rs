//! PackClips: first fit by value density, in disk time and storage, and then the best bins are kept.

use super::{Place, Places, Task};

/// Tasks that go into a bin together.
pub struct Bundle {
    /// Each with its start.
    pub members: Vec<(usize, u64)>,
    /// The dearest round.
    pub size: f64,
    pub storage: f64,
    pub value: f64,
}

impl Bundle {
    pub fn of(tasks: &[Task], members: Vec<(usize, u64)>, size: f64) -> Self {
        let sum = |figure: fn(&Task) -> f64| members.iter().map(|(task, _)| figure(&tasks[*task])).sum();
        Self { size, storage: sum(|task| task.storage), value: sum(|task| task.value), members }
    }

    fn density(&self) -> f64 {
        self.value / self.size.max(self.storage)
    }
}

pub fn densest_first(bundles: &mut [Bundle]) {
    bundles.sort_by(|a, b| b.density().total_cmp(&a.density()));
}

#[derive(Default)]
struct Bin {
    size: f64,
    storage: f64,
    value: f64,
    bundles: Vec<usize>,
}

pub fn pack(tasks: usize, mut bundles: Vec<Bundle>, groups: usize) -> Places {
    bundles.retain(|bundle| bundle.storage <= 1.0);
    densest_first(&mut bundles);
    let mut bins = Vec::<Bin>::new();
    for (number, bundle) in bundles.iter().enumerate() {
        let fits =
            bins.iter().position(|bin| bin.size + bundle.size <= 1.0 && bin.storage + bundle.storage <= 1.0);
        let index = fits.unwrap_or(bins.len());
        bins.resize_with(bins.len().max(index + 1), Bin::default);
        let bin = &mut bins[index];
        bin.size += bundle.size;
        bin.storage += bundle.storage;
        bin.value += bundle.value;
        bin.bundles.push(number);
    }
    bins.sort_by(|a, b| b.value.total_cmp(&a.value));
    let mut places = vec![None; tasks];
    for (group, bin) in bins.iter().take(groups).enumerate() {
        for &number in &bin.bundles {
            for &(task, start) in bundles[number].members.iter() {
                places[task] = Some(Place { group, start, forest: number as u32 })
            }
        }
    }
    places
}
