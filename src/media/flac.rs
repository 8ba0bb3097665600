//! FLAC. The stream header's length is checked against the last frame, which shows a truncated file and
//! times one written to a pipe.

use std::ops::Range;

use super::reader::{MAX_BLOCK_BYTES, Reader, TRUNCATED, be};
use super::{Measured, ProbeError, Result, Shape, tags, time_of};

/// Sync and codes (4), number (7), block size (2), sample rate (2) and checksum (1).
const MAX_FRAME_HEADER_BYTES: u64 = 16;
/// The smaller holds two frames of CD sound; the larger, of eight channels at the streamable limits.
const TAIL_BYTES: [u64; 2] = [64 << 10, MAX_BLOCK_BYTES];

pub fn measure(reader: &mut Reader, start: u64) -> Result<Measured> {
    let info: [u8; 18] = reader.array(start + 8)?;
    let block_samples = be(&info[2..4]);
    let samples_per_second = be(&info[10..13]) >> 4;
    let declared = be(&info[13..]) & ((1 << 36) - 1);

    let mut audio = start + 4;
    loop {
        let header: [u8; 4] = reader.array(audio)?;
        audio += 4 + be(&header[1..]);
        if header[0] & 0x80 != 0 {
            break;
        }
    }
    let first = frame_samples(&reader.window(audio, MAX_FRAME_HEADER_BYTES)?, block_samples)
        .ok_or(ProbeError::Damaged("no frame follows its headers"))?;
    let end = tags::skip_trailing(reader, audio)?;
    let found = last_sample(reader, audio..end, block_samples)?.saturating_sub(first.start);
    if found < declared {
        return Err(TRUNCATED);
    }
    let duration = time_of(found, samples_per_second)?;
    Ok(Measured { container: "flac", duration, bytes: end - audio, shape: Shape::Variable })
}

/// An eight-bit checksum passes by chance now and then, so a frame counts only if it continues another.
fn last_sample(reader: &mut Reader, audio: Range<u64>, block_samples: u64) -> Result<u64> {
    for len in TAIL_BYTES {
        let len = len.min(audio.end - audio.start);
        let tail = reader.bytes(audio.end - len, len)?;
        let frames: Vec<_> =
            (0..tail.len()).filter_map(|at| frame_samples(&tail[at..], block_samples)).collect();
        // Looking back two frames steps over one such chance header.
        let continues = |&at: &usize| {
            frames[at.saturating_sub(2)..at].iter().any(|before| before.end == frames[at].start)
        };
        if let Some(last) = (0..frames.len()).rfind(continues) {
            return Ok(frames[last].end);
        }
    }
    Err(ProbeError::Damaged("it has no frames at its end"))
}

/// The samples of the frame whose header starts `bytes`.
fn frame_samples(bytes: &[u8], block_samples: u64) -> Option<Range<u64>> {
    let &[0xff, sync @ (0xf8 | 0xf9), codes, _, lead, ..] = bytes else { return None };
    // The number is coded as in UTF-8, extended to 36 bits.
    let (mut at, lead_bits) = match lead.leading_ones() {
        0 => (5, lead),
        ones @ 2..=7 => (4 + ones as usize, lead & (0x7f >> ones)),
        _ => return None,
    };
    let number =
        bytes.get(5..at)?.iter().fold(u64::from(lead_bits), |sum, &byte| sum << 6 | u64::from(byte & 0x3f));
    let samples = match codes >> 4 {
        0 => return None,
        1 => 192,
        code @ 2..=5 => 144 << code,
        code @ 6..=7 => {
            let field = bytes.get(at..at + usize::from(code - 5))?;
            at += field.len();
            be(field) + 1
        }
        code => 1 << code,
    };
    at += match codes & 0xf {
        12 => 1,
        13 | 14 => 2,
        _ => 0,
    };
    let counts_frames = sync == 0xf8;
    let start = if counts_frames { number * block_samples } else { number };
    (crc8(bytes.get(..=at)?) == 0).then_some(start..start + samples)
}

/// The polynomial is x^8 + x^2 + x + 1.
fn crc8(bytes: &[u8]) -> u8 {
    let shift = |crc: u8, _| if crc & 0x80 == 0 { crc << 1 } else { crc << 1 ^ 0x07 };
    bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ byte, shift))
}
