//! The block after each cell: who the cell is, and a checksum for each of its blocks.
//!
//! A write that was lost or went astray leaves a seal with another identity; a torn or rotten one
//! leaves blocks that do not match it.

use super::ElementId;
use crate::disk::BLOCK;
use crc_fast::crc32_iscsi as crc32c;

const MAGIC: &[u8; 8] = b"REELCELL";
const IDENTITY: usize = 32;
const OWN_SUM: usize = BLOCK as usize - 4;

fn identity(element: ElementId, cell: u64) -> [u8; IDENTITY] {
    let mut bytes = [0; IDENTITY];
    bytes[..8].copy_from_slice(MAGIC);
    bytes[8..16].copy_from_slice(&element.run.0.to_le_bytes());
    bytes[16..24].copy_from_slice(&element.row.to_le_bytes());
    bytes[24..28].copy_from_slice(&(element.role as u32).to_le_bytes());
    bytes[28..].copy_from_slice(&(cell as u32).to_le_bytes());
    bytes
}

fn sums(blocks: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    blocks.chunks_exact(BLOCK as usize).map(|block| crc32c(block).to_le_bytes())
}

/// Fills the block `seal` for the whole cell `data`.
pub fn write(seal: &mut [u8], element: ElementId, cell: u64, data: &[u8]) {
    seal.fill(0);
    seal[..IDENTITY].copy_from_slice(&identity(element, cell));
    for (slot, sum) in seal[IDENTITY..].chunks_exact_mut(4).zip(sums(data)) {
        slot.copy_from_slice(&sum);
    }
    let own = crc32c(&seal[..OWN_SUM]);
    seal[OWN_SUM..].copy_from_slice(&own.to_le_bytes());
}

/// Whether `blocks`, which begin at block `first` of the cell, are what was written there.
pub fn verify(seal: &[u8], element: ElementId, cell: u64, first: u64, blocks: &[u8]) -> bool {
    seal[..IDENTITY] == identity(element, cell)
        && seal[OWN_SUM..] == crc32c(&seal[..OWN_SUM]).to_le_bytes()
        && seal[IDENTITY + 4 * first as usize..]
            .chunks_exact(4)
            .zip(sums(blocks))
            .all(|(stored, sum)| stored == sum)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::RunId;

    #[test]
    fn a_seal_rejects_changed_bytes_and_another_identity() {
        let element = ElementId { run: RunId(7), row: 3, role: 1 };
        let mut data: Vec<u8> = (0..3 * BLOCK).map(|i| (i % 253) as u8).collect();
        let mut seal = [0; BLOCK as usize];
        write(&mut seal, element, 2, &data);
        assert!(verify(&seal, element, 2, 0, &data));
        assert!(!verify(&seal, element, 1, 0, &data));
        assert!(!verify(&seal, ElementId { run: RunId(8), ..element }, 2, 0, &data));
        data[10] ^= 1;
        assert!(!verify(&seal, element, 2, 0, &data));
        assert!(verify(&seal, element, 2, 1, &data[BLOCK as usize..]), "the other blocks are still good");
    }
}
