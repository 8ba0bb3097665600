//! The mount options of the cold tier.

use crate::schedule::jukebox::Strategy;
use crate::units::{parse_duration, percent, time_or_zero};
use anyhow::{Context, Result};
use std::time::Duration;

pub const MOST_COPIES: usize = 4;
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug)]
pub struct TierOptions {
    pub strategy: Strategy,
    /// The playing time that stays on disk beyond what a probe reads. By default, a change of medium.
    pub head: Option<Duration>,
    /// The longest that a reader waits for a library.
    pub wait: Duration,
    pub copies: usize,
    pub archive_after: Option<Duration>,
    /// Parts of the capacity.
    pub evict_above: f64,
    pub evict_to: f64,
    /// How often each copy is read against its checksums.
    pub verify_every: Option<Duration>,
    /// A file is evicted only if a copy was verified at most this long ago.
    pub verified_within: Duration,
}

impl Default for TierOptions {
    fn default() -> Self {
        Self {
            strategy: Strategy::default(),
            head: None,
            wait: Duration::from_secs(1800),
            copies: 1,
            archive_after: None,
            evict_above: 0.9,
            evict_to: 0.8,
            verify_every: Some(90 * DAY),
            verified_within: 7 * DAY,
        }
    }
}

impl TierOptions {
    /// Takes one mount option. Returns false if it is not one of these.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<bool> {
        match (name, value) {
            ("jukebox", Some(name)) => self.strategy = name.parse()?,
            ("head", Some(time)) => self.head = Some(time_or_zero(time)?),
            ("recall_wait", Some(time)) => self.wait = parse_duration(time)?,
            ("archive_after", Some(time)) => self.archive_after = Some(time_or_zero(time)?),
            ("verify_every", Some("never")) => self.verify_every = None,
            ("verify_every", Some(time)) => self.verify_every = Some(parse_duration(time)?),
            ("verified_within", Some(time)) => self.verified_within = time_or_zero(time)?,
            ("evict_above", Some(fill)) => self.evict_above = percent(fill)?,
            ("evict_to", Some(fill)) => self.evict_to = percent(fill)?,
            ("copies", Some(count)) => {
                let count = count.parse().ok().filter(|count| (1..=MOST_COPIES).contains(count));
                self.copies = count.with_context(|| format!("write 1 to {MOST_COPIES}"))?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
