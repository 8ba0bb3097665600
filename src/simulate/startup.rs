//! Refusals and delay under each start-up mode, on a slot table that films come to and leave at random.

use crate::report::{Curve, Experiment, Panel};
use crate::schedule::{Startup, Table};
use anyhow::{Result, ensure};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const STREAMS_PER_DISK: u32 = 10;
const MEAN_ROUNDS: f64 = 8192.0;
const FILMS: usize = 100;
const ZIPF: f64 = 0.271;
/// Counted after a quarter as many again have filled the table.
const REQUESTS: usize = 40_000;

/// Each request's round, its film's first disk, and its length in rounds.
fn requests(disks: usize, load: f64, random: &mut fastrand::Rng) -> Vec<(u64, usize, u64)> {
    let shares = (1..=FILMS).map(|rank| (rank as f64).powf(ZIPF - 1.0));
    let ends = Vec::from_iter(shares.scan(0.0, |sum, share| Some(*sum + share).inspect(|end| *sum = *end)));
    let mut time = 0.0;
    let pace = load * disks as f64 * f64::from(STREAMS_PER_DISK) / MEAN_ROUNDS;
    let request = || {
        time -= (1.0 - random.f64()).ln() / pace;
        let choice = random.f64() * ends[FILMS - 1];
        (
            time as u64,
            ends.partition_point(|end| *end < choice) % disks,
            (MEAN_ROUNDS * (0.5 + random.f64())) as u64,
        )
    };
    std::iter::repeat_with(request).take(REQUESTS + REQUESTS / 4).collect()
}

/// The percentage that is refused, and the mean delay of the others. With no mode, nobody may wait.
fn run(disks: usize, requests: &[(u64, usize, u64)], mode: Option<Startup>) -> [f64; 2] {
    let mut table = Table { loads: vec![0; disks], capacity: STREAMS_PER_DISK };
    let mut playing = BinaryHeap::<Reverse<(u64, usize)>>::new();
    let mut delays = Vec::new();
    for together in requests.chunk_by(|a, b| a.0 == b.0) {
        let round = together[0].0;
        while let Some(Reverse((_, slot))) = playing.peek().copied().filter(|Reverse((end, _))| *end <= round)
        {
            table.loads[slot] -= 1;
            playing.pop();
        }
        // All streams move on by a disk each round, so the table is turned back instead.
        let slots = Vec::from_iter(
            together.iter().map(|(_, disk, _)| (disk + disks - round as usize % disks) % disks),
        );
        let placed = match mode {
            Some(mode) => table.place(
                &slots,
                mode.adapted_to(playing.len() as f64 / (disks as f64 * f64::from(STREAMS_PER_DISK))),
            ),
            None => slots
                .iter()
                .map(|slot| {
                    (table.loads[*slot] < table.capacity).then_some(0).inspect(|_| table.loads[*slot] += 1)
                })
                .collect(),
        };
        for (((.., rounds), slot), delay) in together.iter().zip(slots).zip(placed) {
            playing.extend(
                delay.map(|delay| Reverse((round + delay as u64 + rounds, (slot + disks - delay) % disks))),
            );
            delays.push(delay);
        }
    }
    let served = Vec::from_iter(delays[delays.len() - REQUESTS..].iter().flatten());
    [
        100.0 * (REQUESTS - served.len()) as f64 / REQUESTS as f64,
        served.iter().copied().sum::<usize>() as f64 / served.len() as f64,
    ]
}

/// Runs loads from a half to all of what each number of `disks` carries.
pub fn startup(disks: &[usize], seed: u64) -> Result<Experiment> {
    ensure!(
        (1..=16).contains(&disks.len()) && disks.iter().all(|count| (1..=256).contains(count)),
        "give up to 16 numbers of disks, each from 1 to 256"
    );
    let mut random = fastrand::Rng::with_seed(seed);
    let mut panels = Vec::new();
    let loads = [50.0, 60.0, 70.0, 80.0, 90.0, 100.0];
    for &count in disks {
        let modes = [
            ("no delay", None),
            ("minimum delay", Some(Startup::MinimumDelay)),
            ("balance", Some(Startup::Balance)),
            ("bounded", Some(Startup::Bounded(count.div_ceil(4)))),
        ];
        let results = loads.map(|load| {
            let requests = requests(count, load / 100.0, &mut random);
            modes.map(|(_, mode)| run(count, &requests, mode))
        });
        for (figure, y_label) in ["refused, %", "mean delay, rounds"].into_iter().enumerate() {
            let curve = |mode: usize| Curve {
                name: modes[mode].0.into(),
                y: results.iter().map(|result| result[mode][figure]).collect(),
            };
            let curves = (0..modes.len()).map(curve).collect();
            panels.push(Panel {
                title: format!("{count} disks"),
                x_label: "load, %".into(),
                y_label: y_label.into(),
                x: loads.into(),
                curves,
            });
        }
    }
    Ok(Experiment { title: format!("Start-up modes (simulated, seed {seed})"), panels })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_saves_refusals_and_a_bound_saves_waiting() {
        let panels = startup(&[16], 1).unwrap().panels;
        let [refused, delay] =
            [0, 1].map(|panel| Vec::from_iter(panels[panel].curves.iter().map(|curve| curve.y[3])));
        assert!(refused[1..].iter().all(|delayed| *delayed < refused[0] / 5.0), "{refused:?}");
        assert!(delay[0] == 0.0 && delay[1] < delay[3] && delay[3] < delay[2], "{delay:?}");
    }
}
