//! What is known of one open file, and its data that is not stored yet.

use super::dirty::{Batch, Dirty};
use super::error::Error;
use crate::catalog::{Attrs, Backing, Catalog, ExtentMap, Ino, Plot, Timestamp};
use crate::disk::DiskSet;
use crate::layout::{Layout, Stripe, span};
use crate::stream::{Recorder, Source};
use crate::sync::{Condvar, Lease, Mutex, Tally, rank};
use crate::units::MIB;
use rangemap::RangeSet;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

pub struct OpenFile {
    pub(super) source: Arc<Source>,
    pub(super) state: Mutex<FileState, rank::FileState>,
    /// Signalled when a pending write lands or fails.
    pub(super) landed: Condvar,
    /// Held while a recall is started, so that readers who come together share it.
    pub(super) recalling: Mutex<(), rank::RecallTurn>,
}

/// Where the bytes of a pending write come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// They exist nowhere else, so the pending write waits for space as long as it must.
    Write,
    /// They are stored already, so the pending write is dropped if there is no space.
    Copy,
}

/// On a full volume, overwrites have no room to be stored as short rows. They gather in memory, and are merged
/// into the rows that they change. Unless this is `Off`, all dirty bytes of the file are such overwrites.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merging {
    Off,
    Gathering,
    /// The writer waits for memory, so some are being merged.
    Relieving,
    /// All are being merged, and no more are taken meanwhile.
    Draining,
}

impl Merging {
    pub fn is_due(self) -> bool {
        matches!(self, Self::Relieving | Self::Draining)
    }
}

/// A batch that is being stored. Pending writes land in the order in which they were cut.
pub struct PendingWrite {
    pub batch: Arc<Batch>,
    /// The parts of the batch that have not been truncated or punched away since.
    pub live: RangeSet<u64>,
    /// The space that is promised to it, until it is given rows.
    pub promise: Lease,
    /// The single row that it is to become, if it is part of a matrix.
    pub stripe: Option<Stripe>,
    pub origin: Origin,
    /// `Some` if it rewrites a region. `true` if that frees whole rows, so that it may use the disks' spare.
    pub replaces: Option<bool>,
    /// Held once the host under the images has refused it.
    pub refused: Option<Lease>,
    pub _counted: Lease,
}

pub struct FileState {
    pub handles: usize,
    pub writers: usize,
    pub dirty: Dirty,
    pub dirty_since: Option<Instant>,
    pub pending: VecDeque<PendingWrite>,
    /// Pending writes that have landed.
    pub landings: u64,
    /// Counts the copies that found no space, and so left their bytes where they were.
    pub dropped_copies: u64,
    pub merging: Merging,
    /// Counts the times that `merging` went off.
    pub merges_ended: u64,
    /// Why pending writes cannot land at present.
    pub trouble: Option<Error>,
    /// The time of the last write, if the catalog does not have it yet.
    pub touched: Option<Timestamp>,
    /// When it was last written to, unless the writer has closed a descriptor since.
    pub writing_since: Option<Instant>,
    /// Counts changes to the content.
    pub version: u64,
    pub layout: Layout,
    /// A dirty stretch of this length is a whole row.
    pub row: u64,
    /// The length of a row while all disks have room. Overwrites are cut at its multiples, so that each
    /// changes a single row.
    pub grid: u64,
    /// The end of the last whole row that was launched.
    pub last_row_end: u64,
    pub plot: Option<Plot>,
    pub recording: Option<Recorder>,
    pub memory: Lease,
    pub promise: Lease,
    /// Counts its dirty stretches, for which the log keeps room.
    pub stretches: Lease,
    /// Space for what its recalls have yet to bring.
    pub staging: Lease,
}

impl FileState {
    pub fn new(layout: Layout, memory: &Tally, promised: &Tally, stretches: &Tally) -> Self {
        Self {
            handles: 0,
            writers: 0,
            dirty: Dirty::default(),
            dirty_since: None,
            pending: VecDeque::new(),
            landings: 0,
            dropped_copies: 0,
            merging: Merging::Off,
            merges_ended: 0,
            trouble: None,
            touched: None,
            writing_since: None,
            version: 0,
            layout,
            row: MIB,
            grid: MIB,
            last_row_end: 0,
            plot: None,
            recording: None,
            memory: memory.lease(0),
            promise: promised.lease(0),
            stretches: stretches.lease(0),
            staging: promised.lease(0),
        }
    }

    /// The first row that can be launched from the dirty stretch that ends at or after `end`.
    pub fn whole_row(&self, source: &Source, end: u64) -> Option<Range<u64>> {
        let stretch = self.dirty.stretches().get(&(end - 1)).filter(|stretch| span(stretch) >= self.row)?;
        let mut start = stretch.start;
        if start != self.last_row_end && is_overwritten(source, start) {
            start = start.next_multiple_of(self.grid);
        }
        let row = start..start + self.row;
        if row.end > stretch.end {
            return None;
        }
        // A row with no promise can go only to the space that `fallocate` holds for it, and only once.
        let has_space = self.merging == Merging::Off
            || source.map.read().runs(&row).next().is_none()
                && !self.pending.iter().any(|pending_write| pending_write.live.overlaps(&row));
        if has_space { Some(row) } else { None }
    }

    pub fn stop_merging(&mut self) {
        if self.merging != Merging::Off {
            self.merging = Merging::Off;
            self.merges_ended += 1;
        }
    }

    /// A recorder's rows keep to the disks on which its time is booked.
    pub fn off_limits(&self) -> DiskSet {
        self.recording.as_ref().map_or(DiskSet::default(), |recorder| DiskSet(!recorder.disks().0))
    }

    pub fn is_clean(&self) -> bool {
        self.pending.is_empty() && self.dirty.bytes() == 0
    }

    /// Bytes of buffer that its unstored data holds.
    pub fn held(&self) -> u64 {
        self.dirty.memory()
            + self.pending.iter().map(|pending_write| pending_write.batch.memory()).sum::<u64>()
    }

    /// The parts of `range` that are newer than the extents.
    pub fn unstored(&self, range: &Range<u64>) -> RangeSet<u64> {
        let layers =
            self.pending.iter().map(|pending_write| &pending_write.live).chain([self.dirty.stretches()]);
        layers.flat_map(|layer| layer.overlapping(range)).cloned().collect()
    }

    /// Lays a write that the catalog has not heard of over `attrs`.
    pub fn overlay(&self, attrs: &mut Attrs) {
        if let Some(touched) = self.touched {
            attrs.modified = touched;
            attrs.changed = touched;
            attrs.written = touched;
            attrs.needs_probe = true;
        }
    }

    /// Tells the catalog of the last write.
    pub fn fold(&mut self, ino: Ino, catalog: &mut Catalog) {
        catalog.update(ino, |attrs| self.overlay(attrs));
        self.touched = None;
    }
}

/// Whether a writer's byte at `offset` takes the place of a stored or reserved one. A recall cuts its own rows.
pub fn is_overwritten(source: &Source, offset: u64) -> bool {
    let map = source.map.read();
    map.absent() == 0 && is_backed(&map, &(offset..offset + 1))
}

/// Whether all of `range` is stored or set aside.
pub fn is_backed(map: &ExtentMap, range: &Range<u64>) -> bool {
    let mut backed = 0;
    for (part, extent) in map.within(range) {
        if matches!(extent.backing, Backing::Stored(_) | Backing::Reserved) {
            backed += span(&part);
        }
    }
    backed == span(range)
}
