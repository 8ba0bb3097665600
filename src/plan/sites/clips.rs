//! What either file may say about a clip.

use crate::plan::delivery::Clip;
use crate::plan::rows;
use crate::units::{Rate, parse_size};
use anyhow::{Context, Result, bail, ensure};
use std::time::Duration;

/// A petabyte is no clip, and sums of sizes stay exact enough below it.
const LARGEST: u64 = 1 << 50;

#[derive(Clone, Copy, Debug, Default)]
pub struct Description {
    size: Option<u64>,
    length: Option<Duration>,
    rate: Option<Rate>,
}

impl Description {
    /// An empty field says nothing.
    pub fn parse(size: &str, length: &str, rate: &str) -> Result<Self> {
        let given = |text: &str| !text.is_empty();
        let size = given(size).then(|| parse_size(size)).transpose().context("size")?;
        ensure!(
            size.is_none_or(|size| (1000..=LARGEST).contains(&size)),
            "the size must be from 1 kB to 1 PiB; a bare number counts bytes, so write 4GB for gigabytes"
        );
        let length = given(length).then(|| rows::time(length)).transpose().context("length")?;
        ensure!(length.is_none_or(|length| length.as_secs() >= 1), "the length must be at least 1s");
        Ok(Self { size, length, rate: given(rate).then(|| rows::rate(rate)).transpose()? })
    }

    pub fn merge(&mut self, other: Self) -> Result<()> {
        fn agree<T: PartialEq + Copy>(what: &str, known: Option<T>, new: Option<T>) -> Result<Option<T>> {
            let differs = known.zip(new).is_some_and(|(known, new)| known != new);
            ensure!(!differs, "its {what} differs from the one given before; give a clip one {what}");
            Ok(known.or(new))
        }
        *self = Self {
            size: agree("size", self.size, other.size)?,
            length: agree("length", self.length, other.length)?,
            rate: agree("rate", self.rate, other.rate)?,
        };
        Ok(())
    }

    pub fn clip(&self) -> Result<Clip> {
        let length = self.length.map(|length| length.as_secs_f64());
        let (length, sent_bytes) = match (length, self.rate, self.size) {
            (Some(length), Some(rate), _) => (length, rate.bytes_per_second() * length),
            (Some(length), None, Some(size)) => (length, size as f64),
            _ => bail!(
                "it needs a length, and a size or a rate, in a [[clip]] table or in columns of those names"
            ),
        };
        ensure!(sent_bytes <= LARGEST as f64, "its rate and length come to more than 1 PiB");
        let bits = self.rate.map_or((sent_bytes * 8.0 / length).ceil() as u64, Rate::bits_per_second);
        ensure!(bits <= 1_000_000_000_000, "it plays at more than 1000 Gb/s, which is the limit");
        let size = self.size.map_or(sent_bytes, |size| size as f64);
        Ok(Clip { size, length, bits_per_second: bits, sent_bytes, cached_at: Vec::new() })
    }
}
