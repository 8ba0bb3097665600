//! Whole blocks for a need that is not whole: rounding by turns, against rounding up less what is left over.

use crate::report::{Curve, Experiment, Panel};
use crate::schedule::theory::{BlockDisk, Rounding};
use crate::units::Rate;
use anyhow::{Context, Result, ensure};

const DISK: BlockDisk = BlockDisk { block: 2048.0, access: 0.002, switch: 0.035 };
const ROUNDS: usize = 30;

/// Follows each number of `streams` of this rate. Nothing in it is random.
pub fn fetching(streams: &[u64], rate: Rate) -> Result<Experiment> {
    ensure!(
        (1..=16).contains(&streams.len()) && !streams.contains(&0),
        "give up to 16 numbers of streams, each at least 1"
    );
    let panel = |&count: &u64| {
        let needed = DISK.blocks_per_round(count, rate.bytes_per_second());
        let needed = needed.with_context(|| {
            format!("the disk cannot serve {count} streams of {rate}; take fewer, or a lower rate")
        })?;
        let curve = |(name, rule): (&str, _)| Curve {
            name: name.into(),
            y: DISK.surplus(count, rate.bytes_per_second(), rule).take(ROUNDS).collect(),
        };
        Ok(Panel {
            title: format!("{count} streams, {needed:.2} blocks a round"),
            x_label: "round".into(),
            y_label: "blocks in hand".into(),
            x: (1..=ROUNDS).map(|round| round as f64).collect(),
            curves: [("UBTA", Rounding::Toggling), ("USTA", Rounding::Safe)].map(curve).into(),
        })
    };
    Ok(Experiment {
        title: format!("Fetching whole blocks at {rate} (simulated)"),
        panels: streams.iter().map(panel).collect::<Result<_>>()?,
    })
}
