//! What a member has missed while it was out, and how to know it again. This is the volume's dirty region log.

use super::{Config, DiskState, Found, Kinship, Member};
use crate::disk::{BLOCK, Buffer, Disk, DiskId};
use crate::units::MIB;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use std::io;
use std::ops::Range;

/// All absent members together have at most this many ranges, which keeps the superblock within its copy.
const MOST_RANGES: usize = 1024;
/// Ranges grow by this part of the disk at least, so that few commits have to update the superblocks.
const REGIONS: u64 = 16384;

/// A block that a disk is known to have stored. A copy of the disk that was taken earlier lacks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    pub position: u64,
    sum: u32,
}

impl Witness {
    pub fn new(position: u64, block: &[u8]) -> Self {
        Self { position, sum: crc_fast::crc32_iscsi(block) }
    }

    pub fn is_on(self, disk: &dyn Disk) -> io::Result<bool> {
        let mut block = Buffer::zeroed(BLOCK as usize);
        disk.read(self.position, &mut [&mut block])?;
        Ok(Self::new(self.position, &block) == self)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absence {
    /// The last epoch that the disk is known to have stored.
    pub epoch: u64,
    /// Its last flushed write after that epoch.
    pub witness: Option<Witness>,
    /// In mebibytes of the disk, in order. Rows elsewhere are whole on it.
    missed: Vec<Range<u64>>,
}

impl Absence {
    pub fn new(epoch: u64, witness: Option<Witness>) -> Self {
        Self { epoch, witness, missed: Vec::new() }
    }

    pub(super) fn is_valid(&self, size: u64) -> bool {
        let is_inside = |witness: Witness| witness.position < size && witness.position.is_multiple_of(BLOCK);
        self.witness.is_none_or(is_inside)
            && self.missed.len() <= MOST_RANGES
            && self.missed.iter().all(|range| range.start < range.end)
            && self.missed.is_sorted_by(|earlier, later| earlier.end < later.start)
    }

    pub fn has_missed_nothing(&self) -> bool {
        self.missed.is_empty()
    }

    /// Whether the disk may lack any of these bytes.
    pub fn has_missed(&self, bytes: &Range<u64>) -> bool {
        let first = self.missed.partition_point(|range| range.end <= bytes.start / MIB);
        self.missed.get(first).is_some_and(|range| range.start < bytes.end.div_ceil(MIB))
    }

    /// Whether `disk`, which has this superblock, holds all that the member held when it left.
    pub fn is_met_by(&self, config: &Config, found: &Found, disk: &dyn Disk) -> io::Result<bool> {
        let epoch = found.superblock.config.epoch;
        if config.kinship(&found.superblock) != Kinship::Ancestor || epoch < self.epoch {
            return Ok(false);
        }
        match self.witness {
            // An update of the superblocks begins with a flush, so a later epoch proves more than the witness.
            Some(witness) if epoch == self.epoch => witness.is_on(disk),
            _ => Ok(true),
        }
    }

    fn add(&mut self, member: &Member, bytes: impl IntoIterator<Item = Range<u64>>) {
        let region = (member.size / REGIONS).div_ceil(MIB);
        let mut missed = RangeSet::from_iter(self.missed.drain(..));
        for bytes in bytes.into_iter().filter(|bytes| !bytes.is_empty()) {
            let start = bytes.start / MIB / region * region;
            missed.insert(start..bytes.end.div_ceil(MIB).next_multiple_of(region));
        }
        self.missed.extend(missed);
    }

    /// Closes the narrowest gaps until there are at most `most` ranges.
    fn coarsen(&mut self, most: usize) {
        let mut gaps = Vec::from_iter(self.missed.windows(2).map(|pair| pair[0].end..pair[1].start));
        gaps.sort_by_key(|gap| gap.end - gap.start);
        gaps.truncate(self.missed.len().saturating_sub(most));
        let merged = RangeSet::from_iter(self.missed.drain(..).chain(gaps));
        self.missed.extend(merged);
    }
}

impl Config {
    /// A failed member is back. It catches up if it has missed anything, and then the rows that were written
    /// without it are widened.
    pub fn take_back(&mut self, disk: DiskId) {
        let is_whole = self.absences.get(&disk).is_some_and(Absence::has_missed_nothing);
        if is_whole {
            self.absences.remove(&disk);
        }
        if let Some(member) = self.member_mut(disk) {
            member.state = if is_whole { DiskState::Active } else { DiskState::Rebuilding { next_inode: 0 } };
        }
        self.rebalance_next_inode = Some(0);
    }

    /// Notes that a member with an absence may lack these bytes. One without has missed everything anyway.
    pub fn note_missed(&mut self, disk: DiskId, bytes: impl IntoIterator<Item = Range<u64>>) {
        let member = self.members.get(disk.index()).and_then(Option::as_ref);
        let Some((member, absence)) = member.zip(self.absences.get_mut(&disk)) else { return };
        absence.add(member, bytes);
        let share = MOST_RANGES / self.absences.len();
        for absence in self.absences.values_mut() {
            absence.coarsen(share);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::DiskModel;
    use crate::disk::model::{ModelDisk, Power};
    use crate::units::GIB;

    #[test]
    fn coarsening_forgets_no_write_and_keeps_wide_gaps() {
        let disk = ModelDisk::new("model", 100 * GIB, &Power::new());
        let member = Member::new(&*disk, DiskModel::INSTANT, DiskState::Failed);
        let mut random = fastrand::Rng::with_seed(1);
        let starts = (0..500).map(|write| write % 2 * 90 * GIB + random.u64(..10 * GIB));
        let writes = Vec::from_iter(starts.map(|start| start..start + BLOCK));
        let mut absence = Absence::default();
        for write in &writes {
            absence.add(&member, [write.clone()]);
            absence.coarsen(8);
        }
        assert!(absence.is_valid(member.size) && absence.missed.len() == 8);
        assert!(writes.iter().all(|write| absence.has_missed(write)));
        assert!(!absence.has_missed(&(11 * GIB..89 * GIB)));
    }
}
