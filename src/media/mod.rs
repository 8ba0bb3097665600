//! Finds a file's playback rate from its content.
//!
//! Invariants: no input makes a probe panic, and its reads, memory and work are bounded by the limits in
//! `reader` and `profile` whatever the file claims. Nothing here reads a clock.
//!
//! The parsers are our own because a probe needs only times and sizes, from untrusted bytes, and the
//! crates are built to demultiplex. `re_mp4` keeps a record for every sample a file declares and
//! `matroska-demuxer` allocates an element's declared size, up to that of the file; a failed allocation
//! aborts, which `catch_unwind` cannot contain. `matroska-demuxer` also keeps its cues private. `lofty`
//! times an MP3 with no Xing header by its first frame and reads neither RF64 nor Theora; `symphonia`
//! lacks RF64 too.

mod avi;
mod flac;
mod matroska;
mod mp3;
mod mp4;
mod ogg;
mod profile;
mod reader;
mod tags;
#[cfg(test)]
mod tests;
mod transport;
mod wav;

use std::io;
use std::time::Duration;

use crate::units::Rate;
use profile::Profile;
use reader::Reader;

/// Added to the mean of a variable-rate file with no index. A policy, not a bound: it covers an encoder
/// that holds near a target rate, and a larger one would turn viewers away for peaks few files have.
const VARIABLE_MARGIN_PERCENT: u64 = 25;
/// Added to a constant rate, for a player whose clock runs fast and for rounding in the duration.
const CONSTANT_MARGIN_PERCENT: u64 = 1;
/// A picture stored as a video lasts one frame, and its size over that time means nothing. This is
/// longer than a frame at any rate above 10 a second.
const MIN_DURATION: Duration = Duration::from_millis(100);
/// A month: far beyond any one recording, and small enough that sums of nanoseconds cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);
/// Below even silence in FLAC at 8 kHz, so only a wrong duration gives less.
const MIN_RATE: Rate = Rate::from_bits_per_second(64);
/// Above uncompressed 4K at 60 frames a second (12 Gb/s).
const MAX_RATE: Rate = Rate::from_bits_per_second(20_000_000_000);
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The bytes of one file.
pub trait Source {
    fn size(&self) -> u64;

    /// Fills `buf` wholly. Callers stay within `size()`.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;
}

impl Source for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let bytes = usize::try_from(offset).ok().and_then(|start| self.get(start..)?.get(..buf.len()));
        buf.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}

/// Where a reserved rate comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// The busiest stretch in the container's index.
    Index,
    /// The mean and a margin.
    Mean,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probed {
    pub container: &'static str,
    pub duration: Duration,
    pub mean: Rate,
    /// The rate to reserve. Never less than `mean`.
    pub rate: Rate,
    pub basis: Basis,
}

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("not audio or video in a known container")]
    Unknown,
    #[error("damaged media file: {0}")]
    Damaged(&'static str),
    #[error("probing would pass its limit on {0}")]
    TooLarge(&'static str),
    /// The source itself failed, so the file may be sound and worth probing again.
    #[error("cannot read the file: {0}")]
    Io(#[source] io::Error),
}

type Result<T, E = ProbeError> = std::result::Result<T, E>;

/// What a container's parser finds.
struct Measured {
    container: &'static str,
    duration: Duration,
    /// The bytes played over `duration`.
    bytes: u64,
    shape: Shape,
}

/// What is known of how the bytes are spread over time.
enum Shape {
    Constant,
    Variable,
    Indexed(Profile),
}

/// Finds the rate to reserve for `source`, given a buffer that holds `burst` of playback at that rate.
///
/// With an index, that is the least `rate` with `bytes(t1..t2) <= rate * (t2 - t1 + burst)` for all times.
pub fn probe(source: &dyn Source, burst: Duration) -> Result<Probed, ProbeError> {
    let Measured { container, duration, bytes, shape } = measure(&mut Reader::new(source))?;
    if !(MIN_DURATION..=MAX_DURATION).contains(&duration) {
        return Err(ProbeError::Damaged("its duration is too short or too long to be real"));
    }
    let mean = rate_of(bytes, nanos(duration));
    let with_margin = |percent: u64| {
        Rate::from_bits_per_second(mean.bits_per_second().saturating_mul(100 + percent).div_ceil(100))
    };
    let (rate, basis) = match shape {
        Shape::Constant => (with_margin(CONSTANT_MARGIN_PERCENT), Basis::Mean),
        Shape::Variable => (with_margin(VARIABLE_MARGIN_PERCENT), Basis::Mean),
        Shape::Indexed(profile) => (profile.least_rate(burst).max(mean), Basis::Index),
    };
    if mean < MIN_RATE || rate > MAX_RATE {
        return Err(ProbeError::Damaged("its rate is too low or too high to be real"));
    }
    Ok(Probed { container, duration, mean, rate, basis })
}

/// Formats with a signature are tried first, since they may carry those known only by a sync pattern.
fn measure(reader: &mut Reader) -> Result<Measured> {
    let start = tags::skip_leading(reader)?;
    let head = reader.window(start, reader::HEAD_BYTES)?;
    let tag = |at: usize| head.get(at..at + 4).unwrap_or_default();
    match (tag(0), tag(4), tag(8)) {
        (b"fLaC", ..) => flac::measure(reader, start),
        _ if start > 0 => mp3::measure(reader, start),
        (b"\x1a\x45\xdf\xa3", ..) => matroska::measure(reader),
        (b"OggS", ..) => ogg::measure(reader),
        (b"RIFF", _, b"AVI ") => avi::measure(reader),
        (b"RIFF" | b"RF64" | b"BW64", _, b"WAVE") => wav::measure(reader),
        _ if mp4::recognises(&head, reader.size()) => mp4::measure(reader),
        _ => match transport::Framing::find(&head) {
            Some(framing) => transport::measure(reader, framing),
            None => mp3::measure(reader, start),
        },
    }
}

/// The length of `ticks` of a clock that ticks `per_second` times a second.
fn time_of(ticks: u64, per_second: u64) -> Result<Duration> {
    (u128::from(ticks) * u128::from(NANOS_PER_SECOND))
        .checked_div(u128::from(per_second))
        .filter(|&nanos| nanos <= MAX_DURATION.as_nanos())
        .map(|nanos| Duration::from_nanos(nanos as u64))
        .ok_or(ProbeError::Damaged("a time is out of range"))
}

fn nanos(time: Duration) -> u64 {
    time.min(MAX_DURATION).as_nanos() as u64
}

/// Rounds up, so that the rate is always enough.
fn rate_of(bytes: u64, nanos: u64) -> Rate {
    let bits = (u128::from(bytes) * u128::from(8 * NANOS_PER_SECOND)).div_ceil(u128::from(nanos));
    Rate::from_bits_per_second(u64::try_from(bits).unwrap_or(u64::MAX))
}

/// `amount * part / whole`, where `part <= whole`.
fn share(amount: u64, part: u64, whole: u64) -> u64 {
    (u128::from(amount) * u128::from(part) / u128::from(whole.max(1))) as u64
}
