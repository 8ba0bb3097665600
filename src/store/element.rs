//! Moves an element between memory and a disk, with its seals, in one access.

use crate::disk::{BLOCK, Buffer, Disk, Pool, SharedSlice};
use crate::layout::{CELL, Run, cells, seal, span, stored_len};
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// One element of one row.
#[derive(Clone)]
pub struct Element {
    pub run: Arc<Run>,
    pub row: u64,
    pub role: usize,
}

impl Element {
    /// The element of a row that lies on this disk.
    pub fn on(disk: crate::disk::DiskId, run: &Arc<Run>, row: u64) -> Option<Self> {
        let role = (0..run.members.len()).find(|role| run.locate(row, *role).disk == disk)?;
        Some(Self { run: run.clone(), row, role })
    }

    /// Whether the last seal of this element is where it belongs on `disk`. Its data is not read.
    pub fn is_sealed_on(&self, disk: &dyn Disk) -> io::Result<bool> {
        let cell = (self.len() - 1) / CELL;
        let position = self.seal_position(cell);
        if position >= disk.size() {
            return Ok(false);
        }
        let mut block = Buffer::zeroed(BLOCK as usize);
        disk.read(position, &mut [&mut block])?;
        Ok(seal::verify(&block, self.id(), cell, 0, &[]))
    }

    pub fn disk(&self) -> crate::disk::DiskId {
        self.run.locate(self.row, self.role).disk
    }

    pub fn id(&self) -> crate::layout::ElementId {
        self.run.element_id(self.row, self.role)
    }

    pub fn len(&self) -> u64 {
        self.run.element_len(self.role)
    }

    fn position_of(&self, byte: u64) -> u64 {
        self.run.locate(self.row, self.role).position + byte + byte / CELL * BLOCK
    }

    fn seal_position(&self, cell: u64) -> u64 {
        self.run.locate(self.row, self.role).position + stored_len(self.len().min((cell + 1) * CELL)) - BLOCK
    }

    /// The stretch of the disk that the head passes to read `bytes` and their seals.
    pub fn reach(&self, bytes: &Range<u64>) -> Range<u64> {
        self.position_of(bytes.start)..self.seal_position((bytes.end - 1) / CELL) + BLOCK
    }

    /// Reads whole blocks: for each cell that `bytes` touch, its part, or `None` if that fails its seal.
    pub fn read(
        &self,
        disk: &dyn Disk,
        pool: &Arc<Pool>,
        bytes: &Range<u64>,
    ) -> io::Result<Vec<Option<Buffer>>> {
        let mut buffers: Vec<Buffer> = cells(bytes).map(|part| pool.take(span(&part) as usize)).collect();
        let mut seals = Buffer::zeroed(buffers.len() * BLOCK as usize);
        let pairs = buffers.iter_mut().zip(seals.chunks_mut(BLOCK as usize));
        let mut slices: Vec<&mut [u8]> = pairs.flat_map(|(buffer, seal)| [&mut **buffer, seal]).collect();
        let last_seal = self.seal_position((bytes.end - 1) / CELL);
        // A short read skips the rest of its cell. The seal lies on the same track or the next.
        let apart = usize::from(self.position_of(bytes.end - 1) + 1 != last_seal);
        let (together, alone) = slices.split_at_mut(2 * cells(bytes).count() - apart);
        disk.read(self.position_of(bytes.start), together)?;
        if !alone.is_empty() {
            disk.read(last_seal, alone)?;
        }
        let id = self.run.element_id(self.row, self.role);
        let checked =
            cells(bytes).zip(buffers).zip(seals.chunks(BLOCK as usize)).map(|((part, buffer), block)| {
                seal::verify(block, id, part.start / CELL, part.start % CELL / BLOCK, &buffer)
                    .then_some(buffer)
            });
        Ok(checked.collect())
    }

    /// Writes whole cells, from `first_cell` on. A buffer may be longer than its cell.
    pub fn write(&self, disk: &dyn Disk, first_cell: u64, buffers: &[Arc<Buffer>]) -> io::Result<()> {
        let id = self.run.element_id(self.row, self.role);
        let mut seals = Buffer::zeroed(buffers.len() * BLOCK as usize);
        let mut contents = Vec::new();
        for ((cell, buffer), block) in
            cells(&(first_cell * CELL..self.len())).zip(buffers).zip(seals.chunks_mut(BLOCK as usize))
        {
            let content = SharedSlice { buffer: buffer.clone(), range: 0..span(&cell) as usize };
            seal::write(block, id, cell.start / CELL, content.bytes());
            contents.push(content);
        }
        let seals = Arc::new(seals);
        let mut slices = Vec::new();
        for (index, content) in contents.into_iter().enumerate() {
            let start = index * BLOCK as usize;
            slices.push(content);
            slices.push(SharedSlice { buffer: seals.clone(), range: start..start + BLOCK as usize });
        }
        disk.write_shared(self.position_of(first_cell * CELL), &slices)
    }
}

/// Computes `len` bytes of the `wanted` roles from the same bytes of `known` ones, which may stop short.
pub fn derive(
    run: &Run,
    pool: &Arc<Pool>,
    len: usize,
    known: &[(usize, &[u8])],
    wanted: &[usize],
) -> Vec<(usize, Buffer)> {
    let padded: Vec<_> = known
        .iter()
        .map(|(_, shard)| (shard.len() < len).then(|| [*shard, &vec![0; len - shard.len()]].concat()))
        .collect();
    let shards: Vec<_> = known
        .iter()
        .zip(&padded)
        .map(|((role, shard), padded)| (*role, padded.as_deref().unwrap_or_else(|| &shard[..len])))
        .collect();
    let mut derived = Vec::new();
    run.shape.code.derive(&shards, wanted, |role, shard| {
        let mut buffer = pool.take(len);
        buffer.copy_from_slice(shard);
        derived.push((role, buffer));
    });
    derived
}
