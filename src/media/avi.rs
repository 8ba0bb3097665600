//! AVI. Both its indexes, `idx1` and OpenDML's, give the size of every chunk; times come from counting.

use std::ops::Range;
use std::time::Duration;

use super::profile::Profile;
use super::reader::{MAX_READS, Reader, TRUNCATED, Table, le};
use super::{Measured, ProbeError, Result, Shape, time_of};

/// A chunk names its stream with two decimal digits.
const MAX_STREAMS: usize = 100;
/// Each part of an OpenDML index costs a seek, and usually covers a gigabyte of one stream. A file with
/// more parts than this is given its mean.
const MAX_INDEX_PARTS: u64 = MAX_READS as u64 / 2;

struct Chunk {
    /// For a list, its type.
    id: [u8; 4],
    body: Range<u64>,
}

/// Takes the first chunk off `within`.
fn next_chunk(reader: &mut Reader, within: &mut Range<u64>) -> Result<Option<Chunk>> {
    if within.start + 8 > within.end {
        return Ok(None);
    }
    let id = reader.array(within.start)?;
    let start = within.start + 8;
    let len = reader.le(within.start + 4, 4)?;
    if start + len > within.end {
        return Err(TRUNCATED);
    }
    within.start = start + len.next_multiple_of(2);
    Ok(Some(match &id {
        b"RIFF" | b"LIST" if len >= 4 => Chunk { id: reader.array(start)?, body: start + 4..start + len },
        _ => Chunk { id, body: start..start + len },
    }))
}

#[derive(Default)]
struct Stream {
    /// Sound or pictures, as opposed to text.
    played: bool,
    /// `rate` units last `scale` seconds.
    scale: u64,
    rate: u64,
    units: u64,
    /// Zero when every chunk is one unit.
    unit_bytes: u64,
    /// The rows of the OpenDML index of indexes, and their number.
    parts: (Range<u64>, u64),
    /// Chunks, or bytes if units have a size, placed so far.
    position: u64,
}

impl Stream {
    fn read(reader: &mut Reader, mut list: Range<u64>) -> Result<Self> {
        let mut stream = Self::default();
        while let Some(Chunk { id, body }) = next_chunk(reader, &mut list)? {
            match &id {
                b"strh" => {
                    let header: [u8; 48] = reader.array(body.start)?;
                    stream.played = matches!(&header[..4], b"vids" | b"auds" | b"iavs");
                    stream.scale = le(&header[20..24]);
                    stream.rate = le(&header[24..28]);
                    stream.units = le(&header[32..36]);
                    stream.unit_bytes = if header.starts_with(b"auds") { le(&header[44..]) } else { 0 };
                }
                b"indx" if reader.le(body.start + 3, 1)? == 0 => {
                    stream.parts = (body.start + 24..body.end, reader.le(body.start + 4, 4)?);
                }
                _ => {}
            }
        }
        Ok(stream)
    }

    fn time(&self, units: u64) -> Result<Duration> {
        time_of(units.saturating_mul(self.scale), self.rate)
    }

    fn place(&mut self, profile: &mut Profile, bytes: u64) -> Result<()> {
        profile.add(self.time(self.position / self.unit_bytes.max(1))?, bytes)?;
        self.position += if self.unit_bytes == 0 { 1 } else { bytes };
        Ok(())
    }

    fn place_parts(&mut self, reader: &mut Reader, profile: &mut Profile) -> Result<()> {
        let mut parts = Table::new(self.parts.0.clone(), self.parts.1, 16)?;
        while let Some(part) = parts.next_row(reader)? {
            let at = le(&part[..8]);
            let header: [u8; 32] = reader.array(at)?;
            // A row has a third word when frames are stored as two fields.
            let words = le(&header[8..10]).clamp(2, 3);
            let mut rows = Table::new(at + 32..at + 8 + le(&header[4..8]), le(&header[12..16]), words * 4)?;
            while let Some(row) = rows.next_row(reader)? {
                // The top bit marks a frame that is not a key frame.
                self.place(profile, le(&row[4..8]) & 0x7fff_ffff)?;
            }
        }
        Ok(())
    }
}

pub fn measure(reader: &mut Reader) -> Result<Measured> {
    let size = reader.size();
    let mut riff = next_chunk(reader, &mut (0..size))?.ok_or(TRUNCATED)?.body;
    let mut streams = Vec::new();
    let mut old_index = None;
    while old_index.is_none()
        && let Some(Chunk { id, mut body }) = next_chunk(reader, &mut riff)?
    {
        match &id {
            b"hdrl" => {
                while let Some(chunk) = next_chunk(reader, &mut body)? {
                    if &chunk.id == b"strl" && streams.len() < MAX_STREAMS {
                        streams.push(Stream::read(reader, chunk.body)?);
                    }
                }
            }
            b"idx1" => old_index = Some(body),
            _ => {}
        }
    }
    let mut duration = None;
    for stream in streams.iter().filter(|stream| stream.played) {
        duration = duration.max(Some(stream.time(stream.units)?));
    }
    let duration = duration.ok_or(ProbeError::Unknown)?;

    let mut profile = Profile::new(size);
    // Where there are both, `idx1` covers only the first gigabyte.
    match (streams.iter().map(|stream| stream.parts.1).sum(), old_index) {
        (0, Some(index)) => place_old_index(reader, index, &mut streams, &mut profile)?,
        (1..=MAX_INDEX_PARTS, _) => {
            for stream in streams.iter_mut().filter(|stream| stream.played) {
                stream.place_parts(reader, &mut profile)?;
            }
        }
        _ => {}
    }
    let shape = if profile.placed() > 0 { Shape::Indexed(profile) } else { Shape::Variable };
    Ok(Measured { container: "avi", duration, bytes: size, shape })
}

fn place_old_index(
    reader: &mut Reader,
    index: Range<u64>,
    streams: &mut [Stream],
    profile: &mut Profile,
) -> Result<()> {
    let mut rows = Table::new(index.clone(), (index.end - index.start) / 16, 16)?;
    while let Some(row) = rows.next_row(reader)? {
        // A palette change, `pc`, takes no time.
        if let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'd' | b'w' | b'_', ..] = *row
            && let Some(stream) = streams.get_mut(usize::from((tens - b'0') * 10 + (ones - b'0')))
            && stream.played
        {
            stream.place(profile, le(&row[12..]))?;
        }
    }
    Ok(())
}
