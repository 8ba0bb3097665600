//! Rates, sizes and times as people type and read them.

mod moment;

pub use moment::{parse_moment, show_moment};

use serde::de::{DeserializeOwned, value};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

/// Text that is not the quantity that was asked for.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

impl UnitError {
    pub(crate) fn new(text: &str, expected: &'static str) -> Self {
        Self { text: text.chars().take(40).collect(), expected }
    }
}

/// The variant of an enum that has this name in JSON. Case and surrounding spaces do not matter.
// strum's `EnumString` cannot trim, and would add `TryFrom<&str>` to the public types.
pub(crate) fn parse_variant<T: DeserializeOwned>(text: &str, expected: &'static str) -> Result<T, UnitError> {
    let name = text.trim().to_ascii_lowercase();
    let deserializer = value::StrDeserializer::<value::Error>::new(&name);
    T::deserialize(deserializer).map_err(|_| UnitError::new(text, expected))
}

/// A data rate. It is held in bits per second; sizes are always bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rate(u64);

impl Rate {
    /// Above any disk or link, and low enough that arithmetic on rates cannot overflow.
    const MOST_BITS: f64 = 1e13;

    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    pub const fn bits_per_second(self) -> u64 {
        self.0
    }

    pub(crate) fn from_bytes_per_second(bytes: f64) -> Self {
        Self((bytes * 8.0) as u64)
    }

    pub(crate) fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    /// Prefixes are decimal. A bare number or prefix means bits; `B/s` means bytes.
    fn from_str(text: &str) -> Result<Self, UnitError> {
        let error = || {
            UnitError::new(
                text,
                "a rate; write bits per second as 16000000, 16M or 16Mb/s, or bytes as 2MB/s",
            )
        };
        let (number, suffix) = split_number(text).ok_or_else(error)?;
        let (power, unit) = split_prefix(suffix, "kmg");
        let bits = match unit {
            "" | "bps" | "bit" | "bit/s" => 1.0,
            // "mb/s" is typed for megabits and for megabytes alike.
            "b/s" if !suffix.starts_with('m') => 1.0,
            "B/s" => 8.0,
            _ => return Err(error()),
        };
        let value = number * bits * 1000f64.powi(power);
        let whole = value == 0.0 || (1.0..=Self::MOST_BITS).contains(&value);
        // "16.000" is sixteen thousand in half of the world.
        let ambiguous = power == 0 && text.contains('.');
        if whole && !ambiguous { Ok(Self(value.round() as u64)) } else { Err(error()) }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(1e9, "Gb/s"), (1e6, "Mb/s"), (1e3, "kb/s")];
        let (scale, unit) =
            units.into_iter().find(|(scale, _)| self.0 as f64 >= *scale).unwrap_or((1.0, "b/s"));
        write!(f, "{} {unit}", (self.0 as f64 / scale * 10.0).round() / 10.0)
    }
}

fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, suffix.trim_start()))
}

/// Splits off one of `prefixes`, in either case, as its place in that list counted from one.
fn split_prefix<'a>(suffix: &'a str, prefixes: &str) -> (i32, &'a str) {
    let place = suffix.chars().next().and_then(|first| prefixes.find(first.to_ascii_lowercase()));
    place.map_or((0, suffix), |place| (place as i32 + 1, &suffix[1..]))
}

/// Reads a size in bytes. As in coreutils, `4G` and `4GiB` are binary and `4GB` is decimal.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let error = || UnitError::new(text, "a size; write 512M, 4G or 4GiB (binary), or 4GB (decimal)");
    let (number, suffix) = split_number(text).ok_or_else(error)?;
    let (power, unit) = split_prefix(suffix, "kmgtp");
    let base: f64 = match unit {
        "" | "i" | "iB" | "ib" => 1024.0,
        "B" => 1000.0,
        _ => return Err(error()),
    };
    let value = number * base.powi(power);
    let ambiguous = power == 0 && text.contains('.');
    if value < (1u64 << 62) as f64 && !ambiguous { Ok(value as u64) } else { Err(error()) }
}

/// Reads a length of time such as `16ms`, `1.5s` or `1h30m`, up to a year.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const YEAR: Duration = Duration::from_secs(366 * 86_400);
    // To humantime "5M" is five months.
    let parsed =
        humantime::parse_duration(text.trim()).ok().filter(|time| *time <= YEAR && !text.contains('M'));
    parsed.ok_or_else(|| UnitError::new(text, "a time; write it with a unit, as 500ms, 90s, 5m or 1h30m"))
}

/// A size for people, in binary units.
pub fn show_size(bytes: u64) -> impl fmt::Display {
    bytesize::ByteSize(bytes)
}

/// A file name for a terminal or a log: control characters and stray bytes are escaped.
pub fn show_name(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders_text = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders_text { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// [`show_name`] for a path.
pub fn show_path(path: &std::path::Path) -> String {
    show_name(path.as_os_str().as_encoded_bytes())
}

/// As [`parse_duration`], where zero is a value too.
pub(crate) fn time_or_zero(text: &str) -> Result<Duration, UnitError> {
    if matches!(text.trim(), "0" | "0s") { Ok(Duration::ZERO) } else { parse_duration(text) }
}

/// A share such as `80%`, as a part of one.
pub(crate) fn percent(text: &str) -> anyhow::Result<f64> {
    use anyhow::Context;
    let number =
        text.strip_suffix('%').or((text == "0").then_some(text)).and_then(|number| number.parse::<u8>().ok());
    Ok(f64::from(number.filter(|number| *number <= 100).context("write 0% to 100%")?) / 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_people_type_them() {
        for text in ["16000000", "16M", "16m", "16Mb/s", "16 Mbps", "16000k", "2MB/s", "0.016G", " 16M\r\n"] {
            assert_eq!(text.parse(), Ok(Rate(16_000_000)), "{text:?}");
        }
        assert_eq!("0".parse(), Ok(Rate(0)));
        assert_eq!(Rate(1_540_000).to_string(), "1.5 Mb/s");
    }

    #[test]
    fn ambiguous_and_absurd_rates_are_refused() {
        for text in
            ["", "fast", "-1", "16MB", "16mb/s", "16,5M", "16.000", "1e9", "99999999G", "16é", "1.2.3M"]
        {
            assert!(text.parse::<Rate>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn sizes_follow_coreutils() {
        assert_eq!(parse_size("4G"), Ok(4 * GIB));
        assert_eq!(parse_size("1.5GiB"), Ok(1536 * MIB));
        assert_eq!(parse_size("4GB"), Ok(4_000_000_000));
        for text in ["4Gb", "G", "-4G", "99999P", "4 gigs"] {
            assert!(parse_size(text).is_err(), "{text:?}");
        }
    }

    #[test]
    fn times_need_a_unit() {
        assert_eq!(parse_duration("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("9.3ms"), Ok(Duration::from_micros(9300)));
        assert!(parse_duration("90").is_err() && parse_duration("5M").is_err());
    }

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(show_name(b"caf\xc3\xa9\x1b[2J\n\xff"), "café\\u{1b}[2J\\n\\xff");
    }
}
