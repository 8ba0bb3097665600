//! The bandwidth that each placement schedules, on pay-per-view workloads that just fill the disks.

use crate::layout::Layout;
use crate::plan::{Catalogue, Disks, Entry};
use crate::report::{Curve, Experiment, Panel};
use crate::units::Rate;
use anyhow::{Result, ensure};
use std::time::Duration;

const MODEL: &str = "rate=80Mb/s,seek=24ms,latency=9.3ms";
const DISK_SIZE: u64 = 4_000_000_000;

/// Films of 90 to 120 minutes, or clips of 2 to 10. Popular ones start more often.
fn clip(is_film: bool, is_hot: bool, random: &mut fastrand::Rng) -> Entry {
    let periods = match (is_film, is_hot) {
        (true, false) => 150..=180,
        (true, true) | (false, false) => 40..=60,
        (false, true) => 20..=30,
    };
    let (seconds, bits) = if is_film {
        (90 * 60..=120 * 60, 1_500_000)
    } else {
        (2 * 60..=10 * 60, random.u64(2_000_000..=4_000_000))
    };
    let period = Duration::from_secs(60 * random.u64(periods));
    let length = Duration::from_secs(random.u64(seconds));
    Entry {
        line: 0,
        clip: String::new(),
        period,
        rate: Some(Rate::from_bits_per_second(bits)),
        length: Some(length),
    }
}

fn workload(disks: usize, films: f64, hot: f64, random: &mut fastrand::Rng) -> Catalogue {
    let mut room = disks as f64 * DISK_SIZE as f64;
    let entries = std::iter::repeat_with(|| clip(random.f64() < films, random.f64() < hot, random))
        .take_while(|entry| {
            room -= entry
                .rate
                .zip(entry.length)
                .map_or(0.0, |(rate, length)| rate.bytes_per_second() * length.as_secs_f64());
            room >= 0.0
        });
    Catalogue { name: String::new(), entries: entries.collect() }
}

/// Plans each workload on each number of `disks`, clustered, vertical and horizontal.
pub fn placements(disks: &[usize], seed: u64) -> Result<Experiment> {
    ensure!(
        (1..=16).contains(&disks.len()) && disks.iter().all(|count| (1..=128).contains(count)),
        "give up to 16 numbers of disks, each from 1 to 128"
    );
    let workloads = [
        ("Workload 1 (films), 30% hot", 1.0, 0.3),
        ("Workload 1 (films), 10% hot", 1.0, 0.1),
        ("Workload 2 (short clips), 50% hot", 0.0, 0.5),
        ("Mixed (30% films), 30% hot", 0.3, 0.3),
    ];
    let mut random = fastrand::Rng::with_seed(seed);
    let mut panels = Vec::new();
    for (title, films, hot) in workloads {
        let mut curves = ["clustered", "vertical", "horizontal", "horizontal, improved", "offered"]
            .map(|name| Curve { name: name.into(), y: Vec::new() });
        for &count in disks {
            let catalogue = workload(count, films, hot, &mut random);
            let array = Disks::new(count, MODEL.parse()?);
            let clustered = Disks { layout: Layout::Clustered, size: Some(DISK_SIZE), ..array.clone() }
                .plan(&catalogue)?;
            let vertical = Disks { layout: Layout::Vertical, ..array.clone() }.plan(&catalogue)?;
            let horizontal = array.plan(&catalogue)?;
            let rates = [
                clustered.baseline,
                vertical.baseline,
                horizontal.baseline,
                horizontal.bandwidth,
                horizontal.offered,
            ];
            for (curve, rate) in curves.iter_mut().zip(rates) {
                curve.y.push(rate.bits_per_second() as f64 / 1e6);
            }
        }
        let x = disks.iter().map(|count| *count as f64).collect();
        panels.push(Panel {
            title: title.into(),
            x_label: "disks".into(),
            y_label: "scheduled Mb/s".into(),
            x,
            curves: curves.into(),
        });
    }
    Ok(Experiment { title: format!("Periodic clips by placement (simulated, seed {seed})"), panels })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn horizontal_striping_wins_and_vertical_does_not_scale() {
        for panel in placements(&[5, 60], 1).unwrap().panels {
            let [clustered, vertical, _, improved, offered] =
                [0, 1, 2, 3, 4].map(|curve| panel.curves[curve].y[1]);
            assert!(vertical < clustered && clustered <= improved && improved <= offered, "{panel:?}");
        }
    }
}
