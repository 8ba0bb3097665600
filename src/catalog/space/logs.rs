//! Where the copies of the log lie. Each disk has its own place for them, so that one mistake made to all
//! disks leaves a copy.

use super::Space;
use crate::catalog::superblock::{LogCopy, MOST_LOG_PIECES};
use crate::disk::DiskId;
use crate::layout::{span, stored_len};
use crate::units::MIB;
use rangemap::RangeSet;

/// Copies on different disks begin at least this far apart. The smallest disks allow no more.
const LEAST_DISTANCE: u64 = MIB;

impl Space {
    /// The position near which a disk keeps its log areas. It is in the middle half, which is also the
    /// shortest seek from anywhere.
    fn log_home(&self, disk: DiskId) -> u64 {
        /// Multiples of the golden ratio are spread evenly, however many of them are taken.
        const GOLDEN_RATIO: f64 = 0.618_033_988_75;
        let smallest = self.sizes.values().copied().min().unwrap_or(0);
        let share = 0.25 + (disk.index() as f64 * GOLDEN_RATIO).fract() / 2.0;
        ((smallest as f64 * share) as u64).next_multiple_of(MIB)
    }

    /// The positions that a copy on `disk` keeps off: the disk's start, and those of the `others`.
    fn avoided(&self, disk: DiskId, others: &[LogCopy]) -> RangeSet<u64> {
        let mut avoided = RangeSet::new();
        for piece in others.iter().flat_map(|other| &other.pieces) {
            avoided.insert(
                piece.start.saturating_sub(LEAST_DISTANCE)..piece.end.max(piece.start + LEAST_DISTANCE),
            );
        }
        avoided.insert(0..self.exposed_end(disk));
        avoided
    }

    /// Whether a copy begins at the start of its disk, or where one of the `others` begins on theirs.
    fn is_misplaced(&self, copy: &LogCopy, others: &[LogCopy]) -> bool {
        let Some(first) = copy.pieces.first().filter(|_| self.sizes.contains_key(&copy.disk)) else {
            return false;
        };
        let begins_alike = |other: &LogCopy| {
            other.pieces.first().is_some_and(|piece| piece.start.abs_diff(first.start) < LEAST_DISTANCE)
        };
        first.start < self.exposed_end(copy.disk) || others.iter().any(begins_alike)
    }

    /// Whether each of these copies has a place of its own.
    pub fn lie_apart(&self, copies: &[LogCopy]) -> bool {
        copies.iter().enumerate().all(|(index, copy)| !self.is_misplaced(copy, &copies[..index]))
    }

    /// Takes room for an area as large as `copy` in a better place, if it needs one and there is one.
    pub fn place_log_apart(&mut self, copy: &LogCopy, others: &[LogCopy]) -> Option<LogCopy> {
        if !self.is_misplaced(copy, others) {
            return None;
        }
        let home = self.log_home(copy.disk);
        let avoided = self.avoided(copy.disk, others);
        let list = self.free.get_mut(&copy.disk)?;
        let start = list.nearest(home, copy.capacity(), &avoided)?;
        let piece = start..start + copy.capacity();
        list.take(&piece);
        Some(LogCopy { disk: copy.disk, pieces: vec![piece] })
    }

    /// The most that a new standby area takes on a full disk. What is left still holds one row.
    pub fn room_for_standby(&self, disk: DiskId) -> u64 {
        self.free_on(disk).saturating_sub(stored_len(self.element))
    }

    /// How much of `growth` a log area on `disk` may have, so that all `copies` can have as much and the
    /// volume still holds the `spoken_for` file bytes.
    pub fn log_allowance(&self, disk: DiskId, growth: u64, copies: u64, spoken_for: u64) -> u64 {
        if !self.sizes.contains_key(&disk) {
            return 0;
        }
        let growth = growth.min(self.free_on(disk).saturating_sub(self.spare(disk)));
        let available = self.available(&[]);
        let room_afterwards = self
            .usable()
            .map(|(other, room)| (other, if other == disk { room.saturating_sub(growth) } else { room }));
        // A disk that is much emptier than the others has room that no file can use.
        let is_surplus = self.holds_beside_spare(room_afterwards) == available;
        if is_surplus { growth } else { growth.min(available.saturating_sub(spoken_for) / copies) }
    }

    /// Grows or shrinks the area of a log towards `len`, as far as there is room. New pieces keep off the
    /// positions of the `others` if they can.
    pub fn resize_log(&mut self, copy: &mut LogCopy, len: u64, others: &[LogCopy]) {
        if !self.free.contains_key(&copy.disk) {
            return;
        }
        while copy.capacity() > len {
            let excess = copy.capacity() - len;
            let last = copy.pieces.pop().expect("a capacity has pieces");
            let end = last.end - excess.min(span(&last));
            self.give([(copy.disk, end..last.end)].into_iter());
            if last.start < end {
                copy.pieces.push(last.start..end);
            }
        }
        while copy.capacity() < len && copy.pieces.len() < MOST_LOG_PIECES && self.free_on(copy.disk) > 0 {
            self.lengthen_log(copy, len - copy.capacity(), others);
        }
    }

    /// Adds up to `wanted` bytes in one piece. The disk has some room.
    fn lengthen_log(&mut self, copy: &mut LogCopy, wanted: u64, others: &[LogCopy]) {
        let home = self.log_home(copy.disk);
        let avoided = self.avoided(copy.disk, others);
        let list = self.free.get_mut(&copy.disk).expect("the disk has room");
        let len = wanted.min(list.longest());
        if let Some(last) = copy.pieces.last_mut()
            && list.take(&(last.end..last.end + len))
        {
            last.end += len;
            return;
        }
        let start = list.nearest(home, len, &avoided).or_else(|| list.best_fit(len));
        let start = start.expect("the longest stretch holds it");
        list.take(&(start..start + len));
        copy.pieces.push(start..start + len);
    }
}
