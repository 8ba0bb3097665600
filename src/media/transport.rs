//! MPEG transport streams, plain or with M2TS's four-byte prefix. There is no index and no header: the
//! duration is the distance between the presentation times at the two ends.

use super::reader::{MAX_BLOCK_BYTES, Reader, be};
use super::{Measured, ProbeError, Result, Shape, time_of};

const PACKET_BYTES: usize = 188;
/// Plain, M2TS, and with error correction appended.
const STRIDES: [usize; 3] = [188, 192, 204];
/// Random bytes give this many packet headers in a row once in 2^64 tries.
const RUN_PACKETS: usize = 8;
const TICKS_PER_SECOND: i64 = 90_000;
/// Times have 33 bits, and wrap every 26.5 hours.
const WRAP_TICKS: i64 = 1 << 33;
/// How far apart the streams of one programme may be at one place. Decoders buffer about a second.
const SKEW_TICKS: i64 = 5 * TICKS_PER_SECOND;
/// A packet of sound holds several frames, of about this length in every broadcast codec.
const AUDIO_FRAME_TICKS: i64 = TICKS_PER_SECOND * 24 / 1000;
/// Several frames at broadcast rates.
const WINDOW_BYTES: u64 = 256 << 10;
/// Past a frame at any rate, and past the padding that recorders leave at the end.
const MAX_SCAN_BYTES: u64 = 8 * MAX_BLOCK_BYTES;
/// Places between the ends at which time must be seen to advance.
const CHECKS: u64 = 3;

#[derive(Clone, Copy)]
pub struct Framing {
    start: usize,
    stride: usize,
}

impl Framing {
    pub fn find(bytes: &[u8]) -> Option<Self> {
        (0..bytes.len()).filter(|&start| is_packet(&bytes[start..])).find_map(|start| {
            let runs = |&stride: &usize| {
                (1..RUN_PACKETS).all(|packet| bytes.get(start + packet * stride..).is_some_and(is_packet))
            };
            STRIDES.into_iter().find(runs).map(|stride| Self { start, stride })
        })
    }
}

/// A packet carries a payload, an adaptation field or both, which text full of `G` does not claim.
fn is_packet(bytes: &[u8]) -> bool {
    matches!(bytes, [0x47, _, _, control, ..] if control & 0x30 != 0)
}

#[derive(Clone, Copy)]
struct Stamp {
    pid: usize,
    video: bool,
    ticks: i64,
}

impl Stamp {
    /// The presentation time of the sound or picture that starts in `packet`.
    fn parse(packet: &[u8]) -> Option<Self> {
        let starts_unit = packet[1] & 0xc0 == 0x40;
        let payload = match packet[3] >> 4 {
            1 if starts_unit => &packet[4..],
            3 if starts_unit => packet.get(5 + usize::from(packet[4])..)?,
            _ => return None,
        };
        let &[0, 0, 1, stream @ (0xbd | 0xc0..=0xef | 0xfd), _, _, _, 0x80..=0xff, _, ref rest @ ..] =
            payload
        else {
            return None;
        };
        let field = be(rest.get(..5)?);
        let ticks = (field >> 33 & 7) << 30 | (field >> 17 & 0x7fff) << 15 | field >> 1 & 0x7fff;
        let pid = (be(&packet[1..3]) & 0x1fff) as usize;
        Some(Self { pid, video: stream & 0xf0 == 0xe0, ticks: ticks as i64 })
    }
}

/// The stamps in `bytes`, finding the packets again wherever some are lost.
fn stamps(mut bytes: &[u8]) -> Vec<Stamp> {
    let mut found = Vec::new();
    while let Some(Framing { start, stride }) = Framing::find(bytes) {
        bytes = &bytes[start..];
        while bytes.len() >= PACKET_BYTES && is_packet(bytes) {
            found.extend(Stamp::parse(&bytes[..PACKET_BYTES]));
            bytes = bytes.get(stride..).unwrap_or_default();
        }
    }
    found
}

/// The stamps that `keep` passes in the first of the windows at `offsets` to have any.
fn scan(
    reader: &mut Reader,
    offsets: impl Iterator<Item = u64>,
    keep: impl Fn(Stamp) -> Option<Stamp>,
) -> Result<Vec<Stamp>> {
    for offset in offsets.take((MAX_SCAN_BYTES / WINDOW_BYTES) as usize) {
        let window = reader.window(offset, WINDOW_BYTES)?;
        let found: Vec<_> = stamps(&window).into_iter().filter_map(&keep).collect();
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

/// When the last frame in `stamps` ends. A frame lasts as long as the closest two of its stream are apart.
fn end_ticks(mut stamps: Vec<Stamp>) -> Option<i64> {
    stamps.sort_unstable_by_key(|stamp| (stamp.pid, stamp.ticks));
    let ends = stamps.chunk_by(|a, b| a.pid == b.pid).map(|stream| {
        let frame = stream.windows(2).map(|pair| pair[1].ticks - pair[0].ticks).min().unwrap_or(0);
        let last = stream[stream.len() - 1];
        last.ticks + frame.min(if last.video { TICKS_PER_SECOND } else { AUDIO_FRAME_TICKS })
    });
    ends.max()
}

pub fn measure(reader: &mut Reader, framing: Framing) -> Result<Measured> {
    let size = reader.size();
    let forward = |from: u64| (from..size).step_by(WINDOW_BYTES as usize);
    let head = scan(reader, forward(0), Some)?;
    let origin = head.iter().find(|stamp| stamp.video).or(head.first()).ok_or(ProbeError::Unknown)?.ticks;
    let since_origin = |stamp: Stamp| (stamp.ticks - origin + SKEW_TICKS).rem_euclid(WRAP_TICKS) - SKEW_TICKS;

    // A multiplex holds several programmes, each with its own clock: only the first is followed.
    let mut followed = vec![false; 1 << 13];
    let mut start = 0;
    for &stamp in head.iter().filter(|&&stamp| since_origin(stamp) <= SKEW_TICKS) {
        followed[stamp.pid] = true;
        start = start.min(since_origin(stamp));
    }
    let follow = |stamp: Stamp| followed[stamp.pid].then(|| Stamp { ticks: since_origin(stamp), ..stamp });

    let backward = (1..=size.div_ceil(WINDOW_BYTES)).map(|back| size.saturating_sub(back * WINDOW_BYTES));
    let end = end_ticks(scan(reader, backward, follow)?)
        .ok_or(ProbeError::Damaged("it does not end with the streams it starts with"))?;
    let mut reached = start;
    for check in 1..=CHECKS {
        let Some(&stamp) = scan(reader, forward(size / (CHECKS + 1) * check), follow)?.first() else {
            continue;
        };
        if !(reached - SKEW_TICKS..=end + SKEW_TICKS).contains(&stamp.ticks) {
            return Err(ProbeError::Damaged("its clock jumps back"));
        }
        reached = stamp.ticks;
    }
    Ok(Measured {
        container: if framing.stride == 192 { "m2ts" } else { "mpegts" },
        duration: time_of((end - start).max(0) as u64, TICKS_PER_SECOND as u64)?,
        bytes: size - framing.start as u64,
        shape: Shape::Variable,
    })
}
