//! MPEG audio, layers II and III. It has no signature, so it is known by a long run of frames that agree.

use std::ops::Range;

use super::reader::{HEAD_BYTES, MAX_BLOCK_BYTES, Reader, TRUNCATED, be};
use super::{Measured, ProbeError, Result, Shape, share, tags, time_of};

/// Random bytes continue a run about once in 30,000 tries, so they never give this many frames.
const RUN_FRAMES: usize = 4;
/// The first run must span this or reach the end, which rules out audio cut into another format's packets.
const FIRST_RUN_BYTES: usize = 6 << 10;
/// Room for padding after a tag, or for the part of a frame that a captured stream starts with.
const MAX_JUNK_BYTES: usize = 8 << 10;
/// Places that must all show one bit rate for a file to count as constant.
const CONSTANT_CHECKS: u64 = 5;
/// A variable-rate file with no frame count is read whole up to this size: 20 minutes at 200 kb/s.
const MAX_COUNTED_BYTES: u64 = 32 << 20;
/// A larger one is sampled at this many places, which takes two seconds of seeks.
const SAMPLED_PLACES: u64 = 128;
const SAMPLE_BYTES: u64 = 128 << 10;
/// Layer III at 8 kb/s and 24 kHz.
const MIN_FRAME_BYTES: u64 = 24;
/// Layer II at 384 kb/s and 32 kHz.
const MAX_FRAME_BYTES: u64 = 1729;

/// Bit rates in kb/s for codes 1 to 14, from ISO/IEC 11172-3 and 13818-3.
const MPEG1_LAYER2: [u64; 14] = [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384];
const MPEG1_LAYER3: [u64; 14] = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const MPEG2: [u64; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];

#[derive(Clone, Copy)]
struct Frame {
    len: usize,
    samples: u64,
    samples_per_second: u64,
    bits_per_second: u64,
    /// Where a Xing header would be: after the side information.
    xing_at: usize,
}

impl Frame {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let &[0xff, kind @ 0xe0..=0xff, codes, mode, ..] = bytes else { return None };
        let version = kind >> 3 & 3;
        let layer = kind >> 1 & 3;
        let (kilobits, samples) = match (version, layer) {
            (3, 1) => (&MPEG1_LAYER3, 1152),
            (3, 2) => (&MPEG1_LAYER2, 1152),
            (0 | 2, 1) => (&MPEG2, 576),
            (2, 2) => (&MPEG2, 1152),
            _ => return None,
        };
        let bits_per_second = kilobits.get(usize::from(codes >> 4).checked_sub(1)?)? * 1000;
        let full_rate: u64 = *[44_100, 48_000, 32_000].get(usize::from(codes >> 2 & 3))?;
        let samples_per_second = full_rate >> (3 - version).min(2);
        let len = (samples / 8 * bits_per_second / samples_per_second) as usize + usize::from(codes >> 1 & 1);
        let xing_at = match (version == 3, mode >> 6 == 3) {
            (true, false) => 36,
            (false, true) => 13,
            _ => 21,
        };
        Some(Self { len, samples, samples_per_second, bits_per_second, xing_at })
    }

    fn agrees_with(self, other: Self) -> bool {
        (self.samples, self.samples_per_second) == (other.samples, other.samples_per_second)
    }
}

/// The whole frames like `like` that follow one another from the start of `bytes`.
fn run(mut bytes: &[u8], like: Frame) -> impl Iterator<Item = Frame> {
    std::iter::from_fn(move || {
        let frame = Frame::parse(bytes).filter(|frame| frame.agrees_with(like))?;
        bytes = bytes.get(frame.len..)?;
        Some(frame)
    })
}

fn first_frame(head: &[u8]) -> Option<(usize, Frame)> {
    (0..head.len().min(MAX_JUNK_BYTES)).find_map(|at| {
        let first = Frame::parse(&head[at..])?;
        let (frames, len) =
            run(&head[at..], first).fold((0, 0), |(frames, len), frame| (frames + 1, len + frame.len));
        let reaches_end = at + len + MAX_FRAME_BYTES as usize > head.len();
        (frames >= RUN_FRAMES && (len >= FIRST_RUN_BYTES || reaches_end)).then_some((at, first))
    })
}

/// Frames seen in some parts of the file.
#[derive(Default)]
struct Tally {
    frames: u64,
    bytes: u64,
    varies: bool,
}

impl Tally {
    /// Adds the runs in `bytes`, and returns where the last ends.
    fn count(&mut self, bytes: &[u8], like: Frame) -> usize {
        let mut at = 0;
        let mut end = 0;
        while at < bytes.len() {
            if run(&bytes[at..], like).nth(RUN_FRAMES - 1).is_some() {
                for frame in run(&bytes[at..], like) {
                    self.frames += 1;
                    self.bytes += frame.len as u64;
                    self.varies |= frame.bits_per_second != like.bits_per_second;
                    at += frame.len;
                }
                end = at;
            }
            at += 1;
        }
        end
    }

    fn sample(reader: &mut Reader, audio: &Range<u64>, like: Frame, places: u64, len: u64) -> Result<Self> {
        let len = len.min(audio.end - audio.start);
        let stride = (audio.end - audio.start - len) / (places - 1);
        let mut tally = Self::default();
        for place in 0..places {
            tally.count(reader.bytes(audio.start + place * stride, len)?, like);
        }
        if tally.bytes < places * len / 2 {
            return Err(ProbeError::Damaged("most of it is not audio frames"));
        }
        Ok(tally)
    }

    fn whole(reader: &mut Reader, audio: &Range<u64>, like: Frame) -> Result<Self> {
        let mut tally = Self::default();
        let mut at = audio.start;
        loop {
            let len = MAX_BLOCK_BYTES.min(audio.end - at);
            let counted = tally.count(reader.bytes(at, len)?, like) as u64;
            if at + len == audio.end {
                return Ok(tally);
            }
            at += counted.max(len - MAX_FRAME_BYTES);
        }
    }
}

/// The totals an encoder leaves in the first frame, in a Xing, Info or VBRI header.
struct Totals {
    frames: u64,
    bytes: Option<u64>,
    constant: bool,
}

impl Totals {
    fn parse(bytes: &[u8], frame: Frame) -> Option<Self> {
        let field = |at: usize| bytes.get(at..at + 4);
        if field(36)? == b"VBRI" {
            return Some(Self { frames: be(field(50)?), bytes: field(46).map(be), constant: false });
        }
        let name = field(frame.xing_at)?;
        let flags = be(field(frame.xing_at + 4)?);
        let frames = be(field(frame.xing_at + 8)?);
        let bytes = field(frame.xing_at + 12).filter(|_| flags & 2 != 0).map(be);
        let counted = matches!(name, b"Xing" | b"Info") && flags & 1 != 0 && frames > 0;
        counted.then_some(Self { frames, bytes, constant: name == b"Info" })
    }
}

pub fn measure(reader: &mut Reader, start: u64) -> Result<Measured> {
    let head = reader.window(start, HEAD_BYTES)?;
    let (junk, first) = first_frame(&head).ok_or(ProbeError::Unknown)?;
    let start = start + junk as u64;
    let audio = start..tags::skip_trailing(reader, start)?;
    let bytes = audio.end - audio.start;
    let measured = |frames: u64, constant: bool| {
        let duration = time_of(frames.saturating_mul(first.samples), first.samples_per_second)?;
        let shape = if constant { Shape::Constant } else { Shape::Variable };
        Ok(Measured { container: "mp3", duration, bytes, shape })
    };

    // Encoders differ on whether tags and the header's own frame are counted, hence the 1%.
    let slack = bytes / 100 + first.len as u64;
    if let Some(Totals { frames, bytes: Some(declared), constant }) = Totals::parse(&head[junk..], first) {
        if declared > reader.size() + slack {
            return Err(TRUNCATED);
        }
        // Files joined end to end keep the totals of the first, and must be counted.
        if declared + slack >= bytes && (MIN_FRAME_BYTES..=MAX_FRAME_BYTES).contains(&(bytes / frames.max(1)))
        {
            return measured(frames, constant);
        }
    }
    let mut tally = Tally::sample(reader, &audio, first, CONSTANT_CHECKS, HEAD_BYTES)?;
    if tally.varies {
        if bytes <= MAX_COUNTED_BYTES {
            return measured(Tally::whole(reader, &audio, first)?.frames, false);
        }
        tally = Tally::sample(reader, &audio, first, SAMPLED_PLACES, SAMPLE_BYTES)?;
    }
    measured(share(bytes, tally.frames, tally.bytes), !tally.varies)
}
