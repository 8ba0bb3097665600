//! Bytes that were written and have not been given a place yet.
//!
//! Invariant: chunks do not overlap, and `stretches` is exactly their union. A sequential writer fills
//! whole slabs from where it began, so its chunks become the cells of a row without being copied.

use crate::disk::{BLOCK, Buffer, Pool, SLAB};
use crate::layout::{intersect, span, within};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

struct Chunk {
    len: usize,
    buffer: Buffer,
}

#[derive(Default)]
pub struct Dirty {
    chunks: BTreeMap<u64, Chunk>,
    stretches: RangeSet<u64>,
    bytes: u64,
    memory: u64,
}

/// A stretch that no longer changes, on its way to the disks.
pub struct Batch {
    pub range: Range<u64>,
    /// End to end. A buffer may be longer than its range.
    chunks: Vec<(Range<u64>, Arc<Buffer>)>,
}

impl Dirty {
    pub fn stretches(&self) -> &RangeSet<u64> {
        &self.stretches
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn memory(&self) -> u64 {
        self.memory
    }

    pub fn write(&mut self, pool: &Arc<Pool>, mut offset: u64, mut data: &[u8]) {
        self.stretches.insert(offset..offset + data.len() as u64);
        while !data.is_empty() {
            let next = self.chunks.range(offset + 1..).next().map_or(u64::MAX, |(start, _)| *start);
            let before =
                self.chunks.range(..=offset).next_back().map(|(start, chunk)| (*start, chunk.len as u64));
            let touching = before.filter(|(start, len)| offset <= start + len);
            let start = touching
                .map(|(start, _)| start)
                .filter(|start| offset < start + SLAB as u64)
                .unwrap_or(offset);
            let at = (offset - start) as usize;
            let old = self.take_chunk(start);
            let (now, later) = data
                .split_at(data.len().min(SLAB - at).min((next - offset).try_into().unwrap_or(usize::MAX)));
            let end = at + now.len();
            let mut chunk = match old {
                Some(chunk) if end <= chunk.buffer.len() => chunk,
                old => {
                    // A small file gets a small buffer; whatever follows a full slab will fill one too.
                    let wanted = if old.is_none() && touching.is_some() {
                        SLAB
                    } else {
                        end.max(4 * old.as_ref().map_or(0, |chunk| chunk.len))
                    };
                    let mut buffer = pool.take(if wanted > SLAB / 2 {
                        SLAB
                    } else {
                        wanted.next_multiple_of(BLOCK as usize)
                    });
                    let len = old.map_or(0, |old| {
                        buffer[..old.len].copy_from_slice(&old.buffer[..old.len]);
                        old.len
                    });
                    Chunk { len, buffer }
                }
            };
            chunk.buffer[at..end].copy_from_slice(now);
            chunk.len = chunk.len.max(end);
            self.put_chunk(start, chunk);
            offset += now.len() as u64;
            data = later;
        }
    }

    fn take_chunk(&mut self, start: u64) -> Option<Chunk> {
        self.chunks.remove(&start).inspect(|chunk| {
            self.bytes -= chunk.len as u64;
            self.memory -= chunk.buffer.len() as u64;
        })
    }

    fn put_chunk(&mut self, start: u64, chunk: Chunk) {
        self.bytes += chunk.len as u64;
        self.memory += chunk.buffer.len() as u64;
        self.chunks.insert(start, chunk);
    }

    /// Makes sure that no chunk reaches across `offset`.
    fn split_at(&mut self, offset: u64) {
        let across = self
            .chunks
            .range(..offset)
            .next_back()
            .filter(|(start, chunk)| offset < *start + chunk.len as u64);
        if let Some((start, mut chunk)) =
            across.map(|(start, _)| *start).and_then(|start| Some((start, self.take_chunk(start)?)))
        {
            let kept = (offset - start) as usize;
            let rest =
                Chunk { len: chunk.len - kept, buffer: Buffer::padded(&chunk.buffer[kept..chunk.len]) };
            chunk.len = kept;
            self.put_chunk(start, chunk);
            self.put_chunk(offset, rest);
        }
    }

    /// Takes out whatever lies in `range`, which is not empty.
    pub fn cut(&mut self, range: Range<u64>) -> Batch {
        self.split_at(range.start);
        self.split_at(range.end);
        self.stretches.remove(range.clone());
        let starts: Vec<u64> = self.chunks.range(range.clone()).map(|(start, _)| *start).collect();
        let chunks = starts.into_iter().filter_map(|start| {
            self.take_chunk(start).map(|chunk| (start..start + chunk.len as u64, chunk.buffer.into()))
        });
        Batch { chunks: chunks.collect(), range }
    }

    /// Takes out whatever lies in `range` and writes it over `other`. Returns the stretches that moved.
    pub fn move_into(&mut self, pool: &Arc<Pool>, range: &Range<u64>, other: &mut Self) -> Vec<Range<u64>> {
        let moved = self.stretches.overlapping(range).map(|stretch| intersect(stretch, range)).collect();
        for (held, buffer) in self.cut(range.clone()).chunks {
            other.write(pool, held.start, &buffer[..span(&held) as usize]);
        }
        moved
    }

    /// Copies what it has of `range` into `out`, which stands for all of `range`.
    pub fn copy_out(&self, range: &Range<u64>, out: &mut [u8]) {
        for (start, chunk) in self.chunks.range(range.start.saturating_sub(SLAB as u64)..range.end) {
            copy_common(&(*start..start + chunk.len as u64), &chunk.buffer, range, &mut out[..]);
        }
    }
}

fn copy_common(held: &Range<u64>, buffer: &[u8], range: &Range<u64>, out: &mut [u8]) {
    let common = intersect(held, range);
    if !common.is_empty() {
        out[within(&common, range.start)].copy_from_slice(&buffer[within(&common, held.start)]);
    }
}

impl Batch {
    pub fn memory(&self) -> u64 {
        self.chunks.iter().map(|(_, buffer)| buffer.len() as u64).sum()
    }

    fn from(&self, offset: u64) -> &[(Range<u64>, Arc<Buffer>)] {
        &self.chunks[self.chunks.partition_point(|(held, _)| held.end <= offset)..]
    }

    pub fn copy_out(&self, range: &Range<u64>, out: &mut [u8]) {
        for (held, buffer) in self.from(range.start).iter().take_while(|(held, _)| held.start < range.end) {
            copy_common(held, buffer, range, out);
        }
    }

    /// The whole blocks `range` as one buffer, with zeros past `end`: a chunk itself if one fits.
    pub fn cell(&self, pool: &Arc<Pool>, range: &Range<u64>, end: u64) -> Arc<Buffer> {
        match self.from(range.start).first() {
            Some((held, buffer)) if held == range && range.end <= end => buffer.clone(),
            _ => {
                let mut buffer = pool.take(span(range) as usize);
                let data = range.start..range.end.min(end);
                let (filled, padding) = buffer.split_at_mut(span(&data) as usize);
                self.copy_out(&data, filled);
                padding.fill(0);
                buffer.into()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_writes_and_cuts_match_a_plain_array() {
        const LEN: usize = 5 * SLAB;
        let (pool, mut random) = (Pool::new(), fastrand::Rng::with_seed(4));
        let (mut dirty, mut model) = (Dirty::default(), vec![0u8; LEN]);
        for step in 0..300 {
            let start = random.usize(..LEN);
            let end = LEN.min(start + 1 + (random.usize(..2 * SLAB) >> random.u32(..12)));
            if step % 5 == 0 {
                let (range, mut out) = (start as u64..end as u64, vec![0; end - start]);
                dirty.cut(range.clone()).copy_out(&range, &mut out);
                assert!(out == model[start..end]);
                model[start..end].fill(0);
            } else {
                model[start..end].fill(1 + (step % 255) as u8);
                dirty.write(&pool, start as u64, &model[start..end]);
            }
            let mut out = vec![0; LEN];
            dirty.copy_out(&(0..LEN as u64), &mut out);
            assert!(out == model);
            assert_eq!(dirty.bytes(), dirty.stretches().iter().map(span).sum::<u64>());
        }
    }

    #[test]
    fn a_sequential_writer_is_not_copied_again() {
        let (pool, mut dirty) = (Pool::new(), Dirty::default());
        (0..30).for_each(|block| dirty.write(&pool, block * 100_000, &[7; 100_000]));
        let (batch, second) = (dirty.cut(0..2 * SLAB as u64), SLAB as u64..2 * SLAB as u64);
        assert!(Arc::ptr_eq(&batch.cell(&pool, &second, u64::MAX), &batch.chunks[1].1));
    }
}
