//! Plans for periodic clips: from a catalogue, to what is offered and when. And for deliveries
//! over a [`Topology`] of sites.

mod catalogue;
pub(crate) mod delivery;
pub(crate) mod periodic;
mod rows;
pub(crate) mod sites;

pub use crate::plan::delivery::Heat;
pub use catalogue::Catalogue;
pub(crate) use catalogue::Entry;
#[cfg(any(test, fuzzing))]
pub(crate) use catalogue::parse;
pub(crate) use rows::all_rows;
pub use sites::Topology;

use crate::disk::DiskModel;
use crate::layout::Layout;
use crate::plan::periodic::{Array, Places, Task, improve, pack_clips, pack_forests, upper_bound, value};
use crate::report::{LeftOut, Plan, Scheduled};
use crate::schedule::Grid;
use crate::units::{Rate, show_name};
use anyhow::{Context, Result, ensure};
use std::time::Duration;

/// A clip as it would be offered.
pub(crate) struct Candidate<'a> {
    pub entry: &'a Entry,
    pub rate: Rate,
    pub phases: u64,
    pub task: Task,
    /// The part of the buffer budget that it takes.
    pub memory: f64,
}

/// The period in rounds. Only a multiple of the rotation keeps a clip in its lane, so it is cut to one.
pub(crate) fn rounds_of(entry: &Entry, round: Duration, rotation: u64) -> Result<u64> {
    let rounds = ((entry.period.as_nanos() / round.as_nanos()) as u64 / rotation).max(1) * rotation;
    ensure!(rounds <= Grid::MOST_ROUNDS, "the period is longer than {} rounds", Grid::MOST_ROUNDS);
    Ok(rounds)
}

/// Leaves out the clips that bring the least for their buffer, until the rest fit.
fn fit_memory(candidates: &[Candidate], mut places: Places) -> Places {
    let mut order = Vec::from_iter((0..places.len()).filter(|index| places[*index].is_some()));
    let cost = |index: &usize| candidates[*index].memory / candidates[*index].task.value;
    order.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    let mut free = 1.0;
    for index in order {
        if candidates[index].memory <= free { free -= candidates[index].memory } else { places[index] = None }
    }
    places
}

pub(crate) fn choose(
    candidates: &[Candidate],
    array: Array,
    layout: Layout,
    round: Duration,
) -> (Plan, Places) {
    let tasks = Vec::from_iter(candidates.iter().map(|candidate| candidate.task));
    let packed =
        if layout == Layout::Horizontal { pack_forests(&tasks, array) } else { pack_clips(&tasks, array) };
    let improved = improve(&tasks, array, packed.clone());
    let baseline = fit_memory(candidates, packed);
    let fitted = fit_memory(candidates, improved.clone());
    let places = if value(&tasks, &fitted) >= value(&tasks, &baseline) { fitted } else { baseline.clone() };
    let rate = |bits: f64| Rate::from_bits_per_second(bits.round() as u64);
    let mut plan = Plan {
        layout,
        round_seconds: round.as_secs_f64(),
        groups: array.groups as u64,
        rotation: array.rotation,
        scheduled: Vec::new(),
        left_out: Vec::new(),
        notices: Vec::new(),
        offered: rate(tasks.iter().map(|task| task.value).sum()),
        baseline: rate(value(&tasks, &baseline)),
        bandwidth: rate(value(&tasks, &places)),
        upper_bound: rate(upper_bound(&tasks, array)),
        applied: false,
    };
    let stored = |group| {
        tasks
            .iter()
            .zip(&places)
            .filter(|(_, place)| place.is_some_and(|place| place.group == group))
            .map(|(task, _)| task.storage)
            .sum()
    };
    let least_stored = (0..array.groups).map(stored).fold(1.0, f64::min);
    for ((Candidate { entry, rate, phases, task, .. }, place), before_memory) in
        candidates.iter().zip(&places).zip(improved)
    {
        let clip = show_name(entry.clip.as_bytes());
        let period = round * task.rounds as u32;
        if period != entry.period {
            let [wanted, step, given] =
                [entry.period, round * array.rotation as u32, period].map(humantime::format_duration);
            plan.notices.push(format!("{clip}: its period of {wanted} is adjusted to {given}, a multiple of the {step} that one turn of the disks takes"));
        }
        let Some(place) = place else {
            let reason = match () {
                _ if task.size > 1.0 => format!(
                    "its {phases} phases need {:.0}% of what is free in a disk's round; give it a longer period",
                    task.size * 100.0
                ),
                _ if before_memory.is_some() => {
                    "the buffer budget is used up; mount with a larger -o memory".into()
                }
                _ if task.storage > 0.0 && least_stored + task.storage > 1.0 => {
                    "no disk has room to store it".into()
                }
                _ => "the disks' time went to clips that put it to more use".into(),
            };
            plan.left_out.push(LeftOut { clip, reason });
            continue;
        };
        plan.scheduled.push(Scheduled {
            clip,
            rate: *rate,
            phases: *phases,
            period_seconds: period.as_secs_f64(),
            start_seconds: (round * place.start as u32).as_secs_f64(),
            period_rounds: task.rounds,
            start_round: place.start,
            columns: task.columns,
            group: place.group as u64,
            size: task.size,
        });
    }
    (plan, places)
}

/// Equal disks with no redundancy and no other work, each booked to the end of its round.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Disks {
    pub count: usize,
    pub model: DiskModel,
    /// Of each disk. With none, storage is no limit.
    pub size: Option<u64>,
    pub round: Duration,
    pub layout: Layout,
}

impl Disks {
    /// With rounds of a second, striped horizontally.
    pub fn new(count: usize, model: DiskModel) -> Self {
        Self { count, model, size: None, round: Duration::from_secs(1), layout: Layout::Horizontal }
    }

    pub fn plan(&self, catalogue: &Catalogue) -> Result<Plan> {
        const MOST_DISKS: usize = 1024;
        let round = self.round.as_secs_f64();
        ensure!((1..=MOST_DISKS).contains(&self.count), "an array has 1 to {MOST_DISKS} disks");
        ensure!(
            round > self.model.sweep().max(0.001) && round <= 60.0,
            "a round must be longer than two seeks, and at most 60s"
        );
        ensure!(self.size != Some(0), "a disk needs a size above zero");
        let (groups, rotation, split) = match self.layout {
            Layout::Horizontal => (1, self.count as u64, 1),
            Layout::Vertical => (1, 1, self.count),
            Layout::Clustered => (self.count, 1, 1),
        };
        let candidate = |entry| {
            let Entry { rate, length, .. } = entry as &Entry;
            let (rate, length) =
                rate.zip(*length).context("with no volume to look at, the clip needs a rate and a length")?;
            let rounds = rounds_of(entry, self.round, rotation)?;
            let elements = length.as_nanos().div_ceil(self.round.as_nanos()) as u64;
            let phases = elements.div_ceil(rounds);
            let bytes = rate.bytes_per_second();
            let task = Task {
                rounds,
                columns: rounds.min(elements),
                size: self.model.cost((phases as f64 * round * bytes / split as f64) as u64)
                    / (round - self.model.sweep()),
                storage: self.size.map_or(0.0, |size| {
                    length.as_secs_f64() * bytes / (size as f64 * (self.count / groups) as f64)
                }),
                value: phases as f64 * rate.bits_per_second() as f64,
            };
            Ok(Candidate { entry, rate, phases, task, memory: 0.0 })
        };
        let candidates = all_rows(catalogue.entries.iter().map(|entry| (entry.line, candidate(entry))))
            .context(catalogue.name.clone())?;
        Ok(choose(&candidates, Array { groups, rotation }, self.layout, self.round).0)
    }
}
