//! The log: a checkpoint of the whole catalog, then one frame for each commit, the same on several disks.
//!
//! A frame is written only after the one before it is durable on every copy. So only the last frame
//! can be torn, and a bad frame with a good one behind it is damage.

use super::superblock::{LogCopy, LogPlace};
use super::{Catalog, Record};
use crate::disk::{BLOCK, Buffer, Disk};
use crate::layout::{intersect, span, within};
use crate::units::MIB;
use std::ops::Range;

const MAGIC: &[u8; 8] = b"REELLOG\0";
const HEADER: usize = 32;
/// A larger commit becomes a checkpoint instead.
pub const LARGEST_FRAME: usize = 64 * MIB as usize;
/// Damage to a checkpoint on every copy costs about this much of it.
const CHECKPOINT_FRAME: usize = 64 << 10;
/// Replay reads in steps of this size, and looks this far past a bad frame for a good one.
const WINDOW: u64 = 4 * MIB;

pub fn encode(record: &Record, into: &mut Vec<u8>) {
    postcard::to_io(record, into).expect("a record is plain data");
}

/// The records in a frame, ending with `None` if the rest cannot be decoded.
pub fn decode(mut payload: &[u8]) -> impl Iterator<Item = Option<Record>> {
    std::iter::from_fn(move || {
        (!payload.is_empty()).then(|| {
            let decoded = postcard::take_from_bytes(payload).ok();
            payload = decoded.as_ref().map_or(&[], |(_, rest)| rest);
            decoded.map(|(record, _)| record)
        })
    })
}

/// The frame that holds `payload` at `offset` in log `id`, padded to whole blocks.
pub fn frame(id: u64, offset: u64, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_le_bytes();
    let mut frame = [MAGIC, &[0; 4][..], &len, &id.to_le_bytes(), &offset.to_le_bytes(), payload].concat();
    let sum = crc_fast::crc32_iscsi(&frame[12..]);
    frame[8..12].copy_from_slice(&sum.to_le_bytes());
    frame.resize(frame.len().next_multiple_of(BLOCK as usize), 0);
    frame
}

/// The start of a frame.
#[derive(Clone, Copy)]
pub struct Header {
    pub id: u64,
    pub offset: u64,
    payload_len: usize,
}

impl Header {
    pub fn parse(block: &[u8]) -> Option<Self> {
        let fields = block.get(..HEADER).filter(|fields| fields.starts_with(MAGIC))?;
        let payload_len = u32::from_le_bytes(fields[12..16].try_into().ok()?) as usize;
        let id = u64::from_le_bytes(fields[16..24].try_into().ok()?);
        let offset = u64::from_le_bytes(fields[24..32].try_into().ok()?);
        (payload_len <= LARGEST_FRAME).then_some(Self { id, offset, payload_len })
    }

    /// With its padding.
    pub fn frame_len(self) -> u64 {
        ((HEADER + self.payload_len) as u64).next_multiple_of(BLOCK)
    }

    /// The records of the frame that begins with this header, if it is whole.
    pub fn payload(self, frame: &[u8]) -> Option<&[u8]> {
        let frame = frame.get(..HEADER + self.payload_len)?;
        (frame[8..12] == crc_fast::crc32_iscsi(&frame[12..]).to_le_bytes()).then(|| &frame[HEADER..])
    }
}

/// The frames with which log `id` begins.
pub fn checkpoint(id: u64, catalog: &Catalog) -> Vec<u8> {
    let mut frames = Vec::new();
    let mut payload = Vec::new();
    catalog.snapshot(|record| {
        let before = payload.len();
        encode(record, &mut payload);
        if HEADER + payload.len() > CHECKPOINT_FRAME && before > 0 {
            frames.extend(frame(id, frames.len() as u64, &payload[..before]));
            payload.drain(..before);
        }
    });
    frames.extend(frame(id, frames.len() as u64, &payload));
    frames
}

impl LogCopy {
    pub fn capacity(&self) -> u64 {
        self.pieces.iter().map(span).sum()
    }

    /// The parts of `range` of the log, each with its position on the disk.
    pub fn locate(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let mut end = 0;
        self.pieces.iter().filter_map(move |piece| {
            let start = end;
            end += span(piece);
            let part = intersect(&(start..end), &range);
            (!part.is_empty()).then(|| (piece.start + part.start - start, part))
        })
    }
}

/// Reads the frames of one copy.
pub struct Reader<'a> {
    disk: &'a dyn Disk,
    copy: &'a LogCopy,
    id: u64,
    held: Range<u64>,
    buffer: Option<Buffer>,
}

impl<'a> Reader<'a> {
    pub fn new(disk: &'a dyn Disk, copy: &'a LogCopy, place: &LogPlace) -> Self {
        Self { disk, copy, id: place.id, held: 0..0, buffer: None }
    }

    fn bytes(&mut self, range: Range<u64>) -> Option<&[u8]> {
        let capacity = self.copy.capacity();
        if range.end > capacity {
            return None;
        }
        if range.start < self.held.start || range.end > self.held.end {
            // One bad sector must not take the good frames around it along.
            let attempts = [range.start..range.end.max(range.start + WINDOW).min(capacity), range.clone()];
            (self.held, self.buffer) =
                attempts.into_iter().find_map(|wanted| Some((wanted.clone(), Some(self.read(wanted)?))))?;
        }
        Some(&self.buffer.as_ref()?[within(&range, self.held.start)])
    }

    fn read(&self, range: Range<u64>) -> Option<Buffer> {
        let mut buffer = Buffer::zeroed(span(&range) as usize);
        for (position, part) in self.copy.locate(range.clone()) {
            self.disk.read(position, &mut [&mut buffer[within(&part, range.start)]]).ok()?;
        }
        Some(buffer)
    }

    /// The payload of the frame at `offset` and where the next begins, if the frame is whole.
    pub fn frame_at(&mut self, offset: u64) -> Option<(Vec<u8>, u64)> {
        let id = self.id;
        let header = Header::parse(self.bytes(offset..offset + BLOCK)?)?;
        if header.id != id || header.offset != offset {
            return None;
        }
        let next = offset + header.frame_len();
        Some((header.payload(self.bytes(offset..next)?)?.to_vec(), next))
    }
}

pub enum Entry {
    Frame {
        offset: u64,
        payload: Vec<u8>,
    },
    /// No copy has whole frames here.
    Gap(Range<u64>),
}

/// Walks a log, taking each frame from the first copy that has it whole.
pub struct Replay<'a> {
    readers: Vec<Reader<'a>>,
    place: &'a LogPlace,
    pub offset: u64,
    /// Whether a frame had to be taken from a later copy.
    pub copies_differ: bool,
}

impl<'a> Replay<'a> {
    pub fn new(readers: Vec<Reader<'a>>, place: &'a LogPlace) -> Self {
        Self { readers, place, offset: 0, copies_differ: false }
    }

    fn frame_at(&mut self, offset: u64) -> Option<(Vec<u8>, u64)> {
        let (copy, frame) = self
            .readers
            .iter_mut()
            .enumerate()
            .find_map(|(copy, reader)| Some((copy, reader.frame_at(offset)?)))?;
        self.copies_differ |= copy > 0;
        Some(frame)
    }
}

impl Iterator for Replay<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        let start = self.offset;
        let known = self.place.known_len;
        if self.place.clean && start >= known {
            return None;
        }
        if let Some((payload, next)) = self.frame_at(start) {
            self.offset = next;
            return Some(Entry::Frame { offset: start, payload });
        }
        let capacity = self.readers.iter().map(|reader| reader.copy.capacity()).max().unwrap_or(0);
        let end = if self.place.clean { known } else { known.max(start) + WINDOW }.min(capacity);
        let resumed =
            (start + BLOCK..end).step_by(BLOCK as usize).find(|offset| self.frame_at(*offset).is_some());
        self.offset = resumed.or((start < known).then_some(known))?;
        Some(Entry::Gap(start..self.offset))
    }
}
