//! The only way a parser reaches the file: cached, checked against the file's end, and on a budget.
//!
//! Invariant: every loop in a parser either runs over bytes it holds or calls the reader, so the budget
//! bounds time as well as I/O.

use std::collections::VecDeque;
use std::ops::Range;

use super::{ProbeError, Result, Source};

/// The first read, and the only one for a file that is not media. It holds 11 of the largest MP3 frames.
pub const HEAD_BYTES: u64 = 16 << 10;
/// The least read after the first: a disk transfers it in a twentieth of a seek.
const MIN_BLOCK_BYTES: u64 = 64 << 10;
/// The largest read: a disk transfers it in about the time of a seek.
pub const MAX_BLOCK_BYTES: u64 = 1 << 20;
/// Enough for the head, the tail and the tables of one track at once.
const CACHED_BLOCKS: usize = 8;
/// 15 s of seeks. A four-hour film at 60 frames a second with 16 sound tracks takes under 128.
pub const MAX_READS: u32 = 1024;
/// That film's sample sizes and times take about 50 MiB.
pub const MAX_READ_BYTES: u64 = 256 << 20;
/// Cached or not. A Matroska cue for every frame of that film takes about 7 million.
const MAX_ACCESSES: u32 = 1 << 25;
/// How far from the end the last cluster or fragment may start: 10 s at 50 Mb/s.
const MAX_SEARCH_BYTES: u64 = 64 << 20;

pub const TRUNCATED: ProbeError = ProbeError::Damaged("it ends before its contents do");

struct Block {
    start: u64,
    bytes: Vec<u8>,
}

impl Block {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

pub struct Reader<'a> {
    source: &'a dyn Source,
    size: u64,
    /// Most recently used first.
    blocks: VecDeque<Block>,
    reads: u32,
    read_bytes: u64,
    accesses: u32,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a dyn Source) -> Self {
        // No file is longer than a signed offset, which leaves parsers room to add to any offset in it.
        let size = source.size().min(i64::MAX as u64);
        Self { source, size, blocks: VecDeque::new(), reads: 0, read_bytes: 0, accesses: 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Reads of the source so far, for a parser that has a cheaper way to fall back on.
    pub fn reads(&self) -> u32 {
        self.reads
    }

    /// Exactly `len` bytes, at most a block.
    pub fn bytes(&mut self, offset: u64, len: u64) -> Result<&[u8]> {
        let end = offset.checked_add(len).filter(|&end| end <= self.size).ok_or(TRUNCATED)?;
        self.accesses += 1;
        if self.accesses > MAX_ACCESSES || len > MAX_BLOCK_BYTES {
            return Err(ProbeError::TooLarge("work"));
        }
        if len == 0 {
            return Ok(&[]);
        }
        match self.blocks.iter().position(|block| block.start <= offset && end <= block.end()) {
            Some(0) => {}
            Some(found) => self.blocks.make_contiguous()[..=found].rotate_right(1),
            None => self.fetch(offset, len)?,
        }
        let block = &self.blocks[0];
        Ok(&block.bytes[(offset - block.start) as usize..][..len as usize])
    }

    /// Up to `len` bytes; fewer at the end of the file.
    pub fn window(&mut self, offset: u64, len: u64) -> Result<Vec<u8>> {
        Ok(self.bytes(offset, len.min(self.size.saturating_sub(offset)))?.to_vec())
    }

    pub fn array<const N: usize>(&mut self, offset: u64) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.bytes(offset, N as u64)?);
        Ok(array)
    }

    pub fn be(&mut self, offset: u64, len: u64) -> Result<u64> {
        self.bytes(offset, len).map(be)
    }

    pub fn le(&mut self, offset: u64, len: u64) -> Result<u64> {
        self.bytes(offset, len).map(le)
    }

    /// The last offset in `range` whose next `N` bytes satisfy `matches`.
    pub fn search_back<const N: usize>(
        &mut self,
        range: Range<u64>,
        matches: impl Fn(&[u8]) -> bool,
    ) -> Result<Option<u64>> {
        let floor = range.start.max(range.end.saturating_sub(MAX_SEARCH_BYTES));
        let mut end = range.end;
        let mut len = MIN_BLOCK_BYTES;
        while end >= floor + N as u64 {
            let start = end.saturating_sub(len).max(floor);
            if let Some(found) = self.bytes(start, end - start)?.windows(N).rposition(&matches) {
                return Ok(Some(start + found as u64));
            }
            end = start + N as u64 - 1;
            len = (len * 4).min(MAX_BLOCK_BYTES);
        }
        Ok(None)
    }

    fn fetch(&mut self, offset: u64, len: u64) -> Result<()> {
        // A parser moving steadily forward gets ever larger blocks, and so fewer seeks.
        let ahead = match self.blocks.front() {
            None => HEAD_BYTES,
            Some(last) if (last.start..last.end() + MIN_BLOCK_BYTES).contains(&offset) => {
                (last.bytes.len() as u64 * 4).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES)
            }
            Some(_) => MIN_BLOCK_BYTES,
        };
        let len = len.max(ahead).min(self.size - offset);
        self.reads += 1;
        self.read_bytes += len;
        if self.reads > MAX_READS {
            return Err(ProbeError::TooLarge("reads"));
        }
        if self.read_bytes > MAX_READ_BYTES {
            return Err(ProbeError::TooLarge("bytes read"));
        }
        let mut bytes = vec![0; len as usize];
        self.source.read_at(offset, &mut bytes).map_err(ProbeError::Io)?;
        self.blocks.truncate(CACHED_BLOCKS - 1);
        self.blocks.push_front(Block { start: offset, bytes });
        Ok(())
    }
}

/// Rows of one width, held a block at a time so that a table's length costs no memory.
pub struct Table {
    unread: Range<u64>,
    width: usize,
    block: Vec<u8>,
    used: usize,
}

impl Table {
    /// `count` rows from the start of `within`. `width` is not zero.
    pub fn new(within: Range<u64>, count: u64, width: u64) -> Result<Self> {
        let end = within.start.saturating_add(count.saturating_mul(width));
        if end > within.end {
            return Err(ProbeError::Damaged("a table is longer than the space it has"));
        }
        Ok(Self { unread: within.start..end, width: width as usize, block: Vec::new(), used: 0 })
    }

    pub fn next_row(&mut self, reader: &mut Reader) -> Result<Option<&[u8]>> {
        if self.used == self.block.len() {
            if self.unread.is_empty() {
                return Ok(None);
            }
            let whole_rows = MAX_BLOCK_BYTES - MAX_BLOCK_BYTES % self.width as u64;
            let len = whole_rows.min(self.unread.end - self.unread.start);
            self.block = reader.bytes(self.unread.start, len)?.to_vec();
            self.unread.start += len;
            self.used = 0;
        }
        self.used += self.width;
        Ok(Some(&self.block[self.used - self.width..self.used]))
    }
}

/// A big-endian number of up to eight bytes.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// A little-endian number of up to eight bytes.
pub fn le(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
}
