//! WAV, with its 64-bit forms RF64 and BW64.

use std::ops::RangeInclusive;

use super::reader::{Reader, TRUNCATED, le};
use super::{Measured, ProbeError, Result, Shape, time_of};

/// Integer PCM, floating-point PCM, A-law and mu-law: one block is one sample of every channel.
const UNCOMPRESSED: [u64; 4] = [1, 3, 6, 7];
/// The real format is then the start of a GUID further on.
const EXTENSIBLE: u64 = 0xfffe;
/// A writer that cannot seek leaves a length of zero, of all ones, or just about the signed limit.
const NEAR_SIGNED_LIMIT: RangeInclusive<u64> = 0x7fff_0000..=0x8000_0000;
const ALL_ONES: u64 = u32::MAX as u64;

struct Format {
    uncompressed: bool,
    samples_per_second: u64,
    bytes_per_second: u64,
}

impl Format {
    fn read(reader: &mut Reader, body: u64) -> Result<Self> {
        let fields: [u8; 14] = reader.array(body)?;
        let code = match le(&fields[..2]) {
            EXTENSIBLE => reader.le(body + 24, 2)?,
            code => code,
        };
        let uncompressed = UNCOMPRESSED.contains(&code);
        let samples_per_second = le(&fields[4..8]);
        let bytes_per_second =
            if uncompressed { samples_per_second * le(&fields[12..]) } else { le(&fields[8..12]) };
        Ok(Self { uncompressed, samples_per_second, bytes_per_second })
    }
}

pub fn measure(reader: &mut Reader) -> Result<Measured> {
    let mut format = None;
    let mut long_len = None;
    let mut samples = 0;
    let mut at = 12;
    let declared = loop {
        let id = reader.array(at)?;
        let len = reader.le(at + 4, 4)?;
        at += 8;
        match &id {
            b"ds64" => long_len = Some(reader.le(at + 8, 8)?),
            b"fmt " => format = Some(Format::read(reader, at)?),
            b"fact" => samples = reader.le(at, 4)?,
            b"data" => break long_len.unwrap_or(len),
            _ => {}
        }
        at += len.next_multiple_of(2);
    };
    let format = format.ok_or(ProbeError::Damaged("its sound has no format"))?;
    let present = reader.size() - at;
    let bytes = match declared {
        0 | ALL_ONES | u64::MAX => present,
        len if len <= present => len,
        len if NEAR_SIGNED_LIMIT.contains(&len) => present,
        _ => return Err(TRUNCATED),
    };
    let duration = if format.uncompressed || samples == 0 || samples == ALL_ONES {
        time_of(bytes, format.bytes_per_second)?
    } else {
        time_of(samples, format.samples_per_second)?
    };
    let shape = if format.uncompressed { Shape::Constant } else { Shape::Variable };
    Ok(Measured { container: "wav", duration, bytes, shape })
}
