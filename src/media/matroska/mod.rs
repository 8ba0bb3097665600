//! Matroska and WebM.
//!
//! The cues give the bytes between key frames, which are taken to be needed evenly. That hides a peak
//! between two cues, so the heaviest stretches are read block by block as far as a small budget goes.

mod ebml;

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::profile::{Mark, Marks, Profile};
use super::reader::{Reader, TRUNCATED, be};
use super::{Measured, NANOS_PER_SECOND, ProbeError, Result, Shape, time_of};

// Element ids, from RFC 8794 and RFC 9559.
const DOC_TYPE: u64 = 0x4282;
const CRC: u8 = 0xbf;
const SEGMENT: u64 = 0x1853_8067;
const SEEK_HEAD: u64 = 0x114d_9b74;
const SEEK: u64 = 0x4dbb;
const SEEK_ID: u64 = 0x53ab;
const SEEK_POSITION: u64 = 0x53ac;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const DURATION: u64 = 0x4489;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const CUES: u64 = 0x1c53_bb6b;
const CUE_POINT: u64 = 0xbb;
const CUE_TIME: u64 = 0xb3;
const CUE_TRACK_POSITIONS: u64 = 0xb7;
const CUE_CLUSTER_POSITION: u64 = 0xf1;

const DEFAULT_TICK_NANOS: u64 = 1_000_000;
/// The stretches read block by block take at most a quarter of a second of seeks and a tenth of transfer.
const MAX_EXAMINED_STRETCHES: usize = 16;
const MAX_EXAMINED_BYTES: u64 = 8 << 20;
/// The format allows a second seek head, which the first points to.
const MAX_SEEK_HEADS: usize = 2;

/// Where a segment's parts start.
#[derive(Default)]
struct Directory {
    info: Option<u64>,
    cues: Option<u64>,
    first_cluster: Option<u64>,
}

impl Directory {
    fn read(reader: &mut Reader, segment: &Range<u64>) -> Result<Self> {
        let mut directory = Self::default();
        let mut rest = segment.clone();
        while directory.first_cluster.is_none()
            && let Some(element) = ebml::next(reader, &mut rest)?
        {
            match element.id {
                INFO => directory.info = Some(element.start),
                CUES => directory.cues = Some(element.start),
                CLUSTER => directory.first_cluster = Some(element.start),
                SEEK_HEAD => directory.follow(reader, segment, element.start)?,
                _ => {}
            }
        }
        Ok(directory)
    }

    fn follow(&mut self, reader: &mut Reader, segment: &Range<u64>, head: u64) -> Result<()> {
        let mut head = Some(head);
        for _ in 0..MAX_SEEK_HEADS {
            let Some(mut seeks) = body_at(reader, segment, head.take(), SEEK_HEAD)? else { break };
            while let Some(seek) = ebml::next(reader, &mut seeks)? {
                if seek.id != SEEK {
                    continue;
                }
                let position = ebml::find_unsigned(reader, &seek.body, SEEK_POSITION)?;
                let offset = position.map(|position| segment.start.saturating_add(position));
                match ebml::find_unsigned(reader, &seek.body, SEEK_ID)? {
                    Some(INFO) => self.info = offset,
                    Some(CUES) => self.cues = offset,
                    Some(SEEK_HEAD) => head = offset,
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// The body of the element at `offset`, if it is a whole one with `id`.
fn body_at(
    reader: &mut Reader,
    segment: &Range<u64>,
    offset: Option<u64>,
    id: u64,
) -> Result<Option<Range<u64>>> {
    let Some(offset) = offset else { return Ok(None) };
    let element = ebml::next(reader, &mut (offset..segment.end))?;
    Ok(element
        .filter(|element| element.id == id && element.body.end <= segment.end)
        .map(|element| element.body))
}

struct Block {
    track: u64,
    time: Duration,
    bytes: u64,
}

struct Segment {
    body: Range<u64>,
    tick_nanos: u64,
}

impl Segment {
    fn time(&self, ticks: u64) -> Result<Duration> {
        time_of(ticks.saturating_mul(self.tick_nanos), NANOS_PER_SECOND)
    }

    /// Visits the whole blocks of the clusters in `range`.
    ///
    /// Clusters and groups are entered rather than measured, so their sizes may be unknown.
    fn blocks(
        &self,
        reader: &mut Reader,
        mut range: Range<u64>,
        mut visit: impl FnMut(Block) -> Result<()>,
    ) -> Result<()> {
        let mut cluster_ticks = 0;
        while let Some(element) = ebml::next(reader, &mut range)? {
            let body = &element.body;
            let bytes = element.body.end - element.start;
            match element.id {
                CLUSTER | BLOCK_GROUP => range.start = body.start,
                _ if body.end > range.end => break,
                TIMESTAMP => cluster_ticks = ebml::unsigned(reader, body)?,
                SIMPLE_BLOCK | BLOCK => {
                    // A track number of up to eight bytes, then a signed time of two.
                    let header = reader.bytes(body.start, (body.end - body.start).min(10))?;
                    let Some((track, &[high, low, ..])) = ebml::split_number(header) else { break };
                    let ticks = cluster_ticks.saturating_add_signed(i16::from_be_bytes([high, low]).into());
                    visit(Block { track: be(track), time: self.time(ticks)?, bytes })?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn cluster_time(&self, reader: &mut Reader, cluster: u64) -> Result<Duration> {
        let body = ebml::next(reader, &mut (cluster..self.body.end))?.ok_or(TRUNCATED)?.body;
        self.time(ebml::find_unsigned(reader, &body, TIMESTAMP)?.unwrap_or(0))
    }

    /// When the last frame ends, taking it to last as long as the one before it on its track.
    fn end_time(&self, reader: &mut Reader, first_cluster: u64) -> Result<Duration> {
        let last = (reader.search_back::<13>(first_cluster..self.body.end, starts_cluster)?)
            .ok_or(ProbeError::Damaged("it has no clusters at its end"))?;
        let mut latest = (self.cluster_time(reader, last)?, 0);
        let mut previous = None;
        self.blocks(reader, last..self.body.end, |block| {
            latest = latest.max((block.time, block.track));
            Ok(())
        })?;
        let (time, track) = latest;
        self.blocks(reader, last..self.body.end, |block| {
            if block.track == track && block.time < time {
                previous = previous.max(Some(block.time));
            }
            Ok(())
        })?;
        Ok(time + (time - previous.unwrap_or(time)))
    }

    fn marks(&self, reader: &mut Reader, mut cues: Range<u64>) -> Result<Marks> {
        let mut marks = Marks::default();
        while let Some(point) = ebml::next(reader, &mut cues)? {
            if point.id == CUE_POINT
                && let Some(ticks) = ebml::find_unsigned(reader, &point.body, CUE_TIME)?
                && let Some(place) = ebml::find(reader, &point.body, CUE_TRACK_POSITIONS)?
                && let Some(position) = ebml::find_unsigned(reader, &place, CUE_CLUSTER_POSITION)?
            {
                marks.push(Mark {
                    offset: self.body.start.saturating_add(position),
                    time: self.time(ticks)?,
                })?;
            }
        }
        Ok(marks)
    }

    fn profile(&self, reader: &mut Reader, marks: &[Mark]) -> Result<Profile> {
        let weight = |pair: &[Mark]| pair[1].offset - pair[0].offset;
        let mut heaviest: Vec<_> = marks.windows(2).collect();
        heaviest.sort_unstable_by_key(|pair| Reverse(weight(pair)));
        heaviest.truncate(MAX_EXAMINED_STRETCHES);
        while heaviest.iter().map(|pair| weight(pair)).sum::<u64>() > MAX_EXAMINED_BYTES {
            heaviest.pop();
        }
        let mut profile = Profile::new(reader.size());
        for pair in marks.windows(2) {
            let mut unplaced = weight(pair);
            if heaviest.iter().any(|heavy| heavy[0].offset == pair[0].offset) {
                self.blocks(reader, pair[0].offset..pair[1].offset, |block| {
                    unplaced -= block.bytes;
                    profile.add(block.time, block.bytes)
                })?;
            }
            profile.spread(pair[0].time..pair[1].time, unplaced)?;
        }
        Ok(profile)
    }
}

/// The id alone occurs by chance once in 4 GiB, so the first child must also be one a cluster starts with.
fn starts_cluster(bytes: &[u8]) -> bool {
    bytes[0] == 0x1f
        && be(&bytes[..4]) == CLUSTER
        && ebml::split_number(&bytes[4..])
            .is_some_and(|(_, rest)| rest[0] == CRC || be(&rest[..1]) == TIMESTAMP)
}

pub fn measure(reader: &mut Reader) -> Result<Measured> {
    let size = reader.size();
    let mut file = 0..size;
    let header = ebml::next(reader, &mut file)?.ok_or(TRUNCATED)?;
    let kind = ebml::find(reader, &header.body, DOC_TYPE)?.ok_or(ProbeError::Unknown)?;
    let container = match &reader.array(kind.start)? {
        b"webm" => "webm",
        b"matr" => "matroska",
        _ => return Err(ProbeError::Unknown),
    };
    let ebml::Element { body, sized, .. } = loop {
        let element = ebml::next(reader, &mut file)?.ok_or(TRUNCATED)?;
        if element.id == SEGMENT {
            break element;
        }
    };
    if body.end > size {
        return Err(TRUNCATED);
    }

    let directory = Directory::read(reader, &body)?;
    let first_cluster = directory.first_cluster.ok_or(ProbeError::Damaged("it has no clusters"))?;
    let info =
        body_at(reader, &body, directory.info, INFO)?.ok_or(ProbeError::Damaged("it has no header"))?;
    let tick_nanos = ebml::find_unsigned(reader, &info, TIMESTAMP_SCALE)?.unwrap_or(DEFAULT_TICK_NANOS);
    let declared = ebml::find(reader, &info, DURATION)?.map(|body| ebml::float(reader, &body)).transpose()?;
    let segment = Segment { body, tick_nanos };
    let start = segment.cluster_time(reader, first_cluster)?;
    // A writer that never came back to give the size could only guess at the duration.
    let duration = match declared.filter(|&ticks| sized && ticks > 0.0) {
        Some(ticks) => time_of((ticks * tick_nanos as f64) as u64, NANOS_PER_SECOND)?,
        None => segment.end_time(reader, first_cluster)?.saturating_sub(start),
    };

    let mut shape = Shape::Variable;
    if let Some(cues) = body_at(reader, &segment.body, directory.cues, CUES)? {
        let end = if cues.start > first_cluster { cues.start } else { segment.body.end };
        let marks = segment.marks(reader, cues)?;
        if let Some(furthest) = marks.furthest() {
            // Where time does not start at zero, some writers give the end and others the length.
            let time = if duration > furthest.time { duration } else { start + duration };
            if furthest.time > time * 2 {
                return Err(ProbeError::Damaged("its index runs far past its duration"));
            }
            let marks =
                marks.between(Mark { offset: first_cluster, time: start }, Mark { offset: end, time });
            shape = Shape::Indexed(segment.profile(reader, &marks)?);
        }
    }
    // Fonts and cover art come before the clusters, and are not played.
    Ok(Measured { container, duration, bytes: segment.body.end - first_cluster, shape })
}
