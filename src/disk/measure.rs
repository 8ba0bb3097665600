//! What a disk can be relied on to do, and how that is measured.

use super::{BLOCK, Buffer, Disk};
use crate::units::{MIB, Rate, UnitError, parse_duration};
use serde::{Deserialize, Serialize};
use std::io;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A disk's timing at its worst: the slow end of the platter, while its neighbours are busy too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskModel {
    pub(crate) rate: Rate,
    /// From one end of the disk to the other.
    pub(crate) seek: Duration,
    /// Settling and rotation, paid by every read: the mean, and a margin.
    pub(crate) latency: Duration,
}

impl DiskModel {
    pub(crate) const INSTANT: Self =
        Self { rate: Rate::from_bits_per_second(1 << 43), seek: Duration::ZERO, latency: Duration::ZERO };

    /// Seconds for one transfer within a sweep.
    pub(crate) fn cost(&self, bytes: u64) -> f64 {
        self.latency.as_secs_f64() + bytes as f64 / self.rate.bytes_per_second()
    }

    /// The same disk, as one of `sharers` behind a link. Each does one job at a time, so it is sure of an equal part.
    pub(crate) fn behind(self, link: Option<Rate>, sharers: usize) -> Self {
        let share = link.map(|link| {
            Rate::from_bits_per_second((link.bits_per_second() / sharers.max(1) as u64).max(8000))
        });
        Self { rate: share.map_or(self.rate, |share| share.min(self.rate)), ..self }
    }

    /// Seconds of seeking in one sweep, out and back.
    pub(crate) fn sweep(&self) -> f64 {
        2.0 * self.seek.as_secs_f64()
    }

    pub(crate) fn is_plausible(&self) -> bool {
        let second = Duration::from_secs(1);
        (1e5..=1e13).contains(&self.rate.bytes_per_second()) && self.seek <= second && self.latency <= second
    }
}

impl FromStr for DiskModel {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let error = || {
            let expected =
                "a disk model; write rate=100MB/s,seek=16ms,latency=9ms (at least 100kB/s, at most 1s)";
            UnitError::new(text, expected)
        };
        let mut rate = None;
        let mut seek = None;
        let mut latency = None;
        for part in text.split(',') {
            match part.trim().split_once('=').ok_or_else(error)? {
                // Disks are rated in bytes and clips in bits, so a bare "100M" could be either.
                ("rate", value) if value.ends_with('s') && rate.is_none() => rate = Some(value.parse()?),
                ("seek", value) if seek.is_none() => seek = Some(parse_duration(value)?),
                ("latency", value) if latency.is_none() => latency = Some(parse_duration(value)?),
                _ => return Err(error()),
            }
        }
        let model = rate.zip(seek).zip(latency).map(|((rate, seek), latency)| Self { rate, seek, latency });
        model.filter(Self::is_plausible).ok_or_else(error)
    }
}

/// Each step ends after this long, so that the five of them take a few seconds on any disk.
const STEP: Duration = Duration::from_millis(1500);
/// More than the caches of most drives, which would otherwise answer the reads.
const MOST_WRITTEN: u64 = 320 * MIB;
const TRANSFER: u64 = 8 * MIB;
const SAMPLES: usize = 96;

/// Measures all disks at once, since they may share a spindle or a bus. It overwrites blocks at both
/// ends of each disk, but not the outermost mebibytes, where labels live.
pub fn measure(disks: &[Arc<dyn Disk>]) -> Vec<io::Result<DiskModel>> {
    let mut trials: Vec<io::Result<Trial>> = disks.iter().map(|disk| Ok(Trial::new(&**disk))).collect();
    for step in [Trial::fill, Trial::transfer, Trial::position] {
        std::thread::scope(|scope| {
            for trial in &mut trials {
                scope.spawn(move || {
                    if let Ok(Err(error)) = trial.as_mut().map(step) {
                        *trial = Err(error);
                    }
                });
            }
        });
    }
    trials.into_iter().map(|trial| trial.map(|trial| trial.model)).collect()
}

struct Trial<'a> {
    disk: &'a dyn Disk,
    buffer: Buffer,
    /// Written blocks at the slow end: holes would be read at the speed of memory.
    slow: std::ops::Range<u64>,
    model: DiskModel,
}

impl<'a> Trial<'a> {
    fn new(disk: &'a dyn Disk) -> Self {
        let transfer = TRANSFER.min(disk.size() / 8 / BLOCK * BLOCK);
        let mut buffer = Buffer::zeroed(transfer as usize);
        // Noise, which no layer below can compress away.
        fastrand::fill(&mut buffer);
        let start = disk.size() - MIB - MOST_WRITTEN.min(disk.size() / 8) / transfer * transfer;
        Self { disk, buffer, slow: start..start, model: DiskModel::INSTANT }
    }

    fn fill(&mut self) -> io::Result<()> {
        self.disk.write(MIB, &[&self.buffer])?;
        let began = Instant::now();
        while self.slow.is_empty() || self.slow.end < self.disk.size() - MIB && began.elapsed() < STEP {
            self.disk.write(self.slow.end, &[&self.buffer])?;
            self.slow.end += self.buffer.len() as u64;
        }
        self.disk.flush()
    }

    fn transfer(&mut self) -> io::Result<()> {
        let began = Instant::now();
        let mut times = Vec::new();
        for position in self.slow.clone().step_by(self.buffer.len()).cycle().take(SAMPLES) {
            times.push(timed(self.disk, position, &mut self.buffer)?);
            if began.elapsed() > STEP {
                break;
            }
        }
        // The median leaves out the first read's seek and any hiccup of the host.
        let seconds = quantile(times, 0.5).as_secs_f64().max(1e-6);
        self.model.rate = Rate::from_bytes_per_second((self.buffer.len() as f64 / seconds).max(1e5));
        Ok(())
    }

    fn position(&mut self) -> io::Result<()> {
        let near = self.slow.clone();
        let far = MIB..MIB + self.buffer.len() as u64;
        let short = self.hops([&near, &near])?;
        let long = self.hops([&far, &near])?;
        // An eighth of the span between the outer deciles is a tenth of a turn. Rotation is uniform, so over
        // the hundred reads in a stripe's time on a full disk, that margin is over three standard deviations.
        let [low, middle, high] = [0.1, 0.5, 0.9].map(|share| quantile(short.clone(), share));
        let limit = Duration::from_secs(1);
        self.model.latency = (middle + (high - low) / 8).min(limit);
        self.model.seek = quantile(long, 0.5).saturating_sub(middle).min(limit);
        Ok(())
    }

    /// Times single-block reads at random places, in the two areas by turns.
    fn hops(&mut self, areas: [&std::ops::Range<u64>; 2]) -> io::Result<Vec<Duration>> {
        let began = Instant::now();
        let mut times = Vec::new();
        while times.len() < 4 || times.len() < 2 * SAMPLES && began.elapsed() < STEP {
            let position = fastrand::u64(areas[times.len() % 2].clone()) / BLOCK * BLOCK;
            times.push(timed(self.disk, position, &mut self.buffer[..BLOCK as usize])?);
        }
        Ok(times)
    }
}

fn timed(disk: &dyn Disk, position: u64, buffer: &mut [u8]) -> io::Result<Duration> {
    let began = Instant::now();
    disk.read(position, &mut [buffer])?;
    Ok(began.elapsed())
}

fn quantile(mut times: Vec<Duration>, share: f64) -> Duration {
    times.sort();
    times[((times.len() - 1) as f64 * share).round() as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_needs_all_three_figures_with_units() {
        let model: DiskModel = "rate=100MB/s,seek=16ms,latency=9ms".parse().unwrap();
        assert!((model.cost(1_000_000) - 0.019).abs() < 1e-9);
        for text in
            ["rate=100MB/s", "rate=100M,seek=16ms,latency=9ms", "rate=0B/s,seek=1ms,latency=1ms", "x=1", ""]
        {
            assert!(text.parse::<DiskModel>().is_err(), "{text}");
        }
    }
}
