//! What is simulated: the disks, and the crowd of viewers.

use crate::disk::{DiskId, DiskModel, DiskSet, MOST_IDS, Nodes, Striping};
use crate::layout::{Layout, Redundancy};
use crate::schedule::Seconds;
use crate::units::Rate;
use anyhow::{Result, ensure};
use std::time::Duration;

/// The size of every modelled disk. Only the lengths of seeks depend on it.
pub const DISK_SIZE: u64 = 1 << 42;

/// Disks, and a crowd of viewers who each play a clip of their own.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Streams {
    pub disks: usize,
    /// The disks are divided evenly among these. Each moves no more than an equal part of its node's `link`.
    pub nodes: usize,
    pub link: Option<Rate>,
    pub striping: Striping,
    pub model: DiskModel,
    pub redundancy: Redundancy,
    pub layout: Layout,
    pub round: Option<Duration>,
    pub memory: Option<u64>,
    /// The first disk, or of several nodes the first, is gone throughout.
    pub degraded: bool,
    /// Every read pays the whole latency, not a random part of it.
    pub worst_case: bool,
    pub viewers: u64,
    /// More viewers, who share this many titles. With a period, those are periodic.
    pub title_viewers: u64,
    pub titles: u64,
    pub period: Option<Duration>,
    /// Viewers take these in turn.
    pub rates: Vec<Rate>,
    /// Viewers arrive at random within this time.
    pub ramp: Duration,
    pub duration: Duration,
    /// The mean time between one viewer's pauses, and between its seeks.
    pub pause_every: Option<Duration>,
    pub seek_every: Option<Duration>,
    /// Readers with no reservation that read as fast as they can.
    pub bulk: u64,
    pub seed: u64,
    pub(super) faults: Vec<DiskFault>,
}

/// For some of the run, a disk takes `slowdown` times as long as its model says. With an infinite one, it is gone.
#[derive(Clone, Debug)]
pub(super) struct DiskFault {
    pub disk: DiskId,
    pub during: std::ops::Range<Seconds>,
    pub slowdown: f64,
}

impl Streams {
    /// 220 viewers of 16 Mb/s and four bulk readers, on four disks of this model, for two minutes.
    pub fn new(model: DiskModel) -> Self {
        Self {
            disks: 4,
            nodes: 1,
            link: None,
            striping: Striping::default(),
            model,
            redundancy: Redundancy::None,
            layout: Layout::Horizontal,
            round: None,
            memory: None,
            degraded: false,
            worst_case: false,
            viewers: 220,
            title_viewers: 0,
            titles: 4,
            period: None,
            rates: vec![Rate::from_bits_per_second(16_000_000)],
            ramp: Duration::from_secs(30),
            duration: Duration::from_secs(120),
            pause_every: None,
            seek_every: None,
            bulk: 4,
            seed: 1,
            faults: Vec::new(),
        }
    }

    pub(super) fn all_disks(&self) -> DiskSet {
        (0..self.disks).map(DiskId::at).collect()
    }

    pub(super) fn topology(&self) -> Nodes {
        let cap = Some(self.redundancy.tolerance()).filter(|cap| *cap > 0 && self.nodes > 1);
        Nodes::new(
            self.all_disks().iter().map(|disk| (disk, (disk.index() / (self.disks / self.nodes)) as u8)),
            cap,
            self.striping,
        )
    }

    pub(super) fn lost_disks(&self) -> DiskSet {
        let count = if self.nodes > 1 { self.disks / self.nodes } else { 1 };
        self.all_disks().iter().take(count * usize::from(self.degraded)).collect()
    }

    pub(super) fn validate(&self) -> Result<()> {
        /// The simulation takes a step for each mebibyte or so; this many take a minute or two.
        const MOST_BYTES: f64 = 2e13;
        let seconds: Seconds = self.duration.as_secs_f64();
        ensure!((1..=MOST_IDS).contains(&self.disks), "1 to {MOST_IDS} disks can be simulated");
        ensure!(
            self.nodes > 0 && self.disks.is_multiple_of(self.nodes),
            "--disks counts those of all nodes, so it must be a multiple of --nodes"
        );
        ensure!(
            self.viewers.saturating_add(self.title_viewers) <= 20_000 && self.bulk <= 1000,
            "at most 20000 viewers and 1000 bulk readers can be simulated"
        );
        ensure!(
            !self.rates.is_empty() && self.rates.iter().all(|rate| rate.bits_per_second() >= 8000),
            "every viewer needs a rate of at least 8kb/s"
        );
        ensure!(
            (1.0..=86_400.0).contains(&seconds) && self.ramp <= self.duration,
            "the duration must be from 1s to 24h, and no shorter than the ramp"
        );
        ensure!(
            self.disks as f64 * self.model.rate.bytes_per_second() * seconds <= MOST_BYTES,
            "the disks would move more than 20 TB; shorten the duration"
        );
        ensure!(
            [self.pause_every, self.seek_every].iter().flatten().all(|every| every.as_secs() >= 1),
            "pauses and seeks must be at least 1s apart"
        );
        ensure!(
            !self.degraded || self.redundancy != Redundancy::None,
            "a volume with no redundancy cannot lose a disk"
        );
        ensure!((1..=1000).contains(&self.titles), "there can be 1 to 1000 titles");
        ensure!(
            self.period.is_none_or(|period| (Duration::from_secs(1)..=self.duration).contains(&period)),
            "the period must be from 1s to the duration"
        );
        Ok(())
    }
}
