//! Video on demand from a DVD jukebox behind a cache, under each of the mount's schedulers.

use super::robot::{Outcome, Request, Trial};
use crate::library::Preset;
use crate::report::{Activity, Curve, Experiment, Panel};
use crate::schedule::Seconds;
use crate::schedule::jukebox::{Job, Machine, Playing, Strategy};
use anyhow::{Result, ensure};

const DISCS: u32 = 720;
const CACHE: f64 = 0.1;
/// Loads take 21.8 to 24.9 s, and unloads 14.3 to 17.4 s.
const QUICKEST: (f64, f64) = (21.8 / 24.912, 14.326 / 17.438);

/// Videos of 1 to 8 Mb/s and 15 to 150 minutes, as many as the discs hold, the most popular first.
fn videos(preset: Preset, random: &mut fastrand::Rng) -> Vec<Job> {
    let machine = preset.machine();
    let capacity = preset.capacity() as f64;
    let mut videos = Vec::new();
    for medium in 0..DISCS {
        let mut used = 0.0;
        let mut misfits = 0;
        while misfits < 3 {
            let rate = (1.0 + 7.0 * random.f64()) * 1e6 / 8.0;
            let bytes = rate * 60.0 * (15.0 + 135.0 * random.f64());
            if used + bytes > capacity {
                misfits += 1;
                continue;
            }
            // Speed grows with the radius, and the area with its square. A video gets the speed at its middle.
            let area = ((used + bytes / 2.0) / (capacity / 2.0)).fract();
            let speed = (machine.rate.powi(2) * (1.0 - area) + preset.top_rate().powi(2) * area).sqrt();
            videos.push(Job {
                medium,
                bytes: bytes as u64,
                speed,
                playing: Some(Playing { rate, cover: 0.0 }),
            });
            used += bytes;
        }
    }
    random.shuffle(&mut videos);
    videos
}

/// What viewers ask for.
struct Demand {
    /// The requests that the cache cannot serve.
    misses: Vec<Request>,
    /// Each request's arrival, and the miss that stages its video, if that came during the run.
    all: Vec<(Seconds, Option<usize>)>,
}

fn demand(
    videos: &[Job],
    capacity: f64,
    requests: usize,
    per_hour: f64,
    random: &mut fastrand::Rng,
) -> Demand {
    /// Requests that fill the cache before the run begins.
    const WARM_UP: usize = 5000;
    let ends = Vec::from_iter(
        (1..=videos.len()).scan(0.0, |sum, rank| Some(*sum + 1.0 / rank as f64).inspect(|end| *sum = *end)),
    );
    let mut cache = std::collections::VecDeque::<(usize, Option<usize>)>::new();
    let mut held = 0;
    let mut demand = Demand { misses: Vec::new(), all: Vec::new() };
    let mut arrival = 0.0;
    for counts in (0..WARM_UP + requests).map(|request| request >= WARM_UP) {
        let choice = random.f64() * ends[ends.len() - 1];
        let video = ends.partition_point(|end| *end < choice);
        arrival -= if counts { (1.0 - random.f64()).ln() * 3600.0 / per_hour } else { 0.0 };
        let cached =
            cache.iter().position(|(other, _)| *other == video).and_then(|place| cache.remove(place));
        let (_, miss) = cached.unwrap_or_else(|| {
            held += videos[video].bytes;
            demand.misses.extend(counts.then_some(Request { arrival, job: videos[video], leaves: None }));
            (video, demand.misses.len().checked_sub(1))
        });
        cache.push_back((video, miss));
        while held as f64 > capacity
            && let Some((oldest, _)) = cache.pop_front()
        {
            held -= videos[oldest].bytes;
        }
        demand.all.extend(counts.then_some((arrival, miss)));
    }
    demand
}

fn trial(machine: Machine, strategy: Strategy, requests: &[Request], seed: u64) -> Result<Outcome> {
    let outcome = Trial { machine, strategy, requests, quickest: QUICKEST, failure: None, seed }.run()?;
    ensure!(outcome.missed == 0, "{} missed {} deadlines", strategy.name(), outcome.missed);
    Ok(outcome)
}

/// A scheduler's name, and what its drives did.
type Chart = (String, Vec<Activity>);

const FIGURES: [&str; 5] = [
    "mean response, s",
    "90% respond within, s",
    "worst response, s",
    "mean wait for confirmation, s",
    "robot in use, %",
];

fn figures(demand: &Demand, outcome: &Outcome) -> [f64; 5] {
    let wait = |pick: fn((Seconds, Seconds)) -> Seconds| {
        let times = demand.all.iter().map(|(arrival, miss)| {
            miss.and_then(|miss| outcome.served[miss].confirmed)
                .map_or(0.0, |times| (pick(times) - arrival).max(0.0))
        });
        Vec::from_iter(times)
    };
    let mut responses = wait(|(_, start)| start);
    let mean = |times: &[f64]| times.iter().sum::<f64>() / times.len() as f64;
    responses.sort_by(f64::total_cmp);
    let [most, worst] = [responses.len() * 9 / 10, responses.len() - 1].map(|place| responses[place]);
    [
        mean(&responses),
        most,
        worst,
        mean(&wait(|(confirmed, _)| confirmed)),
        100.0 * outcome.robot_time / outcome.end.max(1.0),
    ]
}

/// Runs this many requests at each load, on a jukebox of each kind. The last panel is measured on the
/// wall clock, and so varies. Also returns what the drives did in the first hour at the highest load.
pub fn jukebox(requests: usize, seed: u64) -> Result<(Experiment, Vec<Chart>)> {
    ensure!((10..=5000).contains(&requests), "give 10 to 5000 requests");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut panels = Vec::new();
    let mut charts = Vec::new();
    let curves = |y: &dyn Fn(usize) -> Vec<f64>| {
        Vec::from_iter(
            Strategy::ALL
                .iter()
                .enumerate()
                .map(|(index, strategy)| Curve { name: strategy.name().into(), y: y(index) }),
        )
    };
    for (preset, title, loads) in [
        (Preset::Cav, "CAV", [60.0, 75.0, 90.0, 105.0, 120.0]),
        (Preset::Clv, "CLV", [5.0, 15.0, 30.0, 45.0, 60.0]),
    ] {
        let videos = videos(preset, &mut random);
        let machine = Machine { idle: 0.0, ..preset.machine() };
        let mut results = Vec::new();
        for load in loads {
            let demand = demand(
                &videos,
                CACHE * f64::from(DISCS) * preset.capacity() as f64,
                requests,
                load,
                &mut random,
            );
            let outcomes = Strategy::ALL
                .iter()
                .map(|strategy| trial(machine, *strategy, &demand.misses, seed))
                .collect::<Result<Vec<_>>>()?;
            results.push(Vec::from_iter(outcomes.iter().map(|outcome| figures(&demand, outcome))));
            if (preset, load) == (Preset::Cav, loads[4]) {
                let first_hour = |outcome: Outcome| {
                    outcome.activities.into_iter().filter(|activity| activity.from_seconds < 3600.0).collect()
                };
                charts = Strategy::ALL
                    .iter()
                    .zip(outcomes)
                    .map(|(strategy, outcome)| (strategy.name().into(), first_hour(outcome)))
                    .collect();
            }
        }
        panels.extend(FIGURES.iter().enumerate().map(|(figure, label)| Panel {
            title: format!("{title} jukebox"),
            x_label: "requests an hour".into(),
            y_label: (*label).into(),
            x: loads.into(),
            curves: curves(&|strategy| results.iter().map(|result| result[strategy][figure]).collect()),
        }));
    }
    // Each figure of one jukebox stands beside the same of the other.
    panels =
        (0..2 * FIGURES.len()).map(|place| panels[place / 2 + place % 2 * FIGURES.len()].clone()).collect();

    let videos = videos(Preset::Cav, &mut random);
    let queued = [50, 100, 150, 200];
    let burst =
        Vec::from_iter(videos.iter().take(201).map(|job| Request { arrival: 1.0, job: *job, leaves: None }));
    let outcomes = Strategy::ALL
        .iter()
        .map(|strategy| trial(Preset::Cav.machine(), *strategy, &burst, seed))
        .collect::<Result<Vec<_>>>()?;
    panels.push(Panel {
        title: "On this processor".into(),
        x_label: "requests queued".into(),
        y_label: "planning one more, ms".into(),
        x: queued.map(|count| count as f64).into(),
        curves: curves(&|strategy| {
            queued.map(|count| outcomes[strategy].served[count].computing.as_secs_f64() * 1e3).into()
        }),
    });
    Ok((
        Experiment {
            title: format!("Jukebox schedulers (simulated, {requests} requests, seed {seed})"),
            panels,
        },
        charts,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_responds_in_half_the_time_of_jeqs_and_sooner_than_fcfs() {
        for panel in &jukebox(500, 1).unwrap().0.panels[..2] {
            for load in 0..panel.x.len() {
                let [aperiodic, jeqs, _, fcfs] = [0, 1, 2, 3].map(|strategy| panel.curves[strategy].y[load]);
                assert!(aperiodic <= jeqs / 2.0 && aperiodic < fcfs, "{panel:?}");
            }
        }
    }
}
