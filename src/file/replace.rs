//! Writes one region of a file again, in the disks' spare if the volume is full.
//!
//! Invariant: one region is replaced at a time, and only after a trial has shown that it fits. So the spare
//! is enough, and comes back with the next commit.

use super::dirty::Dirty;
use super::error::{Error, Result};
use super::handle::Handle;
use super::regions::{Geometry, Region};
use super::state::{FileState, Origin};
use super::table::Files;
use crate::caller::Caller;
use crate::catalog::Backing;
use crate::layout::{Layout, intersect, span, within};
use crate::store::Store;
use crate::units::{KIB, MIB};
use rangemap::{RangeMap, RangeSet};
use std::ops::Range;

/// A region that is moved may take this much more room than before: a seal or two on each disk.
const TOLERATED_GROWTH: u64 = 64 * KIB;

/// Why a region is replaced, which decides what the new rows may cost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To free its waste. The new rows must take less room.
    Reclaim,
    /// To store the overwrites that wait for it. They were accepted, so any room will do.
    Merge,
    /// To lay it out better. The new rows may not take more room.
    Rearrange,
    /// To get it off a disk that is leaving. It may take any room that `fallocate` does not hold.
    Evacuate,
}

/// What lies behind each part of a region.
type Backings = RangeMap<u64, Backing>;

/// Rewrites regions of one open file.
pub struct RegionWriter<'a> {
    files: &'a Files,
    handle: &'a Handle,
}

impl<'a> RegionWriter<'a> {
    pub fn new(handle: &'a Handle) -> Self {
        Self { files: &handle.files, handle }
    }

    /// Returns once the new rows are in the catalog. If they do not fit, nothing has changed.
    pub fn replace(&self, region: &Region, geometry: &Geometry, purpose: Purpose) -> Result<()> {
        let handle = self.handle;
        let file = &handle.file;
        let _turn = self.files.queue.agenda.region_turn.lock();
        self.files.await_pending(file, &mut file.state.lock(), &Caller::internal())?;
        let pieces = region.pieces(geometry);
        let replaces = region.stored() >= region.reserved;
        self.require_working_room(region, geometry, &pieces, purpose)?;

        let _memory = self.files.io.slack_memory().lease(span(&region.range));
        let before = backings(handle, region, geometry);
        let mut content = self.read_pieces(&pieces, &before)?;

        let mut state = file.state.lock();
        if file.source.map.read().matrix.is_some() {
            return Ok(());
        }
        let mut live = unchanged(&before, &backings(handle, region, geometry), &state);
        let mut origin = Origin::Copy;
        if purpose == Purpose::Merge {
            for piece in &pieces {
                live.extend(state.dirty.move_into(self.files.io.pool(), piece, &mut content));
            }
            origin = Origin::Write;
        }
        for piece in pieces {
            let pending_write = self.files.queue.launch(file, &mut state, content.cut(piece.clone()), origin);
            pending_write.live = live.overlapping(&piece).map(|part| intersect(part, &piece)).collect();
            pending_write.replaces = Some(replaces);
        }
        let dropped = state.dropped_copies;
        self.files.await_pending(file, &mut state, &Caller::internal())?;
        if state.dropped_copies == dropped { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Makes sure that `pieces` can be placed now, at a cost that suits the purpose.
    fn require_working_room(
        &self,
        region: &Region,
        geometry: &Geometry,
        pieces: &[Range<u64>],
        purpose: Purpose,
    ) -> Result<()> {
        let len = span(&region.range);
        let working_room =
            || self.files.store.space().to_the_brim().saturating_sub(self.files.store.reserved());
        // Rows that were replaced before are free only after a commit. Many small ones can share one.
        if working_room() < 2 * len + geometry.shape.row {
            self.files.meta.sync(&Caller::internal())?;
            self.files.release_plots();
        }
        let claim = region.claim(geometry);
        let most_room = match purpose {
            Purpose::Reclaim => claim - region.waste(geometry) / 2,
            Purpose::Rearrange => claim + TOLERATED_GROWTH,
            Purpose::Evacuate if working_room() < len => 0,
            Purpose::Evacuate | Purpose::Merge => u64::MAX,
        };
        let layout = self.handle.file.state.lock().layout;
        let replaces = region.stored() >= region.reserved;
        let mut space = self.files.store.space();
        let mut placed = Vec::new();
        let mut fits = true;
        for piece in pieces {
            match space.place_all(self.files.store.request_for(piece.clone(), layout), replaces) {
                Some(rows) => placed.extend(rows),
                None => fits = false,
            }
        }
        space.release_rows(&placed);
        let room: u64 = placed.iter().map(|(run, _)| run.row_room()).sum();
        if fits && room <= most_room { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// The content of `pieces`, with zeros wherever `backings` has no run.
    fn read_pieces(&self, pieces: &[Range<u64>], backings: &Backings) -> Result<Dirty> {
        let mut stored = RangeSet::new();
        for (range, backing) in backings.iter() {
            if matches!(backing, Backing::Stored(_)) {
                stored.insert(range.clone());
            }
        }
        let mut content = Dirty::default();
        for piece in pieces {
            for start in piece.clone().step_by(MIB as usize) {
                let step = start..piece.end.min(start + MIB);
                let mut bytes = vec![0; span(&step) as usize];
                for part in stored.overlapping(&step).map(|part| intersect(part, &step)) {
                    let data = self.handle.read(part.start, span(&part) as usize, &Caller::internal())?;
                    bytes[within(&part, start)][..data.len()].copy_from_slice(&data);
                }
                content.write(self.files.io.pool(), start, &bytes);
            }
        }
        Ok(content)
    }
}

/// The stored parts of a region as they are now, and the reserved ones that are to become zeros.
fn backings(handle: &Handle, region: &Region, geometry: &Geometry) -> Backings {
    let reserved_end = geometry.reserved_end.min(handle.len());
    let mut backings = Backings::new();
    for (part, extent) in handle.file.source.map.read().within(&region.range) {
        let part = match extent.backing {
            Backing::Stored(_) => part,
            Backing::Reserved => intersect(&part, &(0..reserved_end)),
            Backing::Absent | Backing::Lost => continue,
        };
        if !part.is_empty() {
            backings.insert(part, extent.backing.clone());
        }
    }
    backings
}

/// The parts that a copy made from `before` still stands for. Newer bytes that are in@pending write land first, so
/// the copy must not cover them. Dirty ones land later.
fn unchanged(before: &Backings, after: &Backings, state: &FileState) -> RangeSet<u64> {
    let mut same = RangeSet::new();
    for (range, backing) in before.iter() {
        for (later_range, later_backing) in after.overlapping(range) {
            if later_backing == backing {
                same.insert(intersect(range, later_range));
            }
        }
    }
    for newer in state.pending.iter().flat_map(|pending_write| pending_write.live.iter()) {
        same.remove(newer.clone());
    }
    same
}
/// The rows that a file's regions would be written as.
pub fn geometry_for(store: &Store, layout: Layout, reserved_end: u64) -> Result<Geometry> {
    let shape = store.space().usual_shape(layout).ok_or(Error::NoSpace)?;
    Ok(Geometry { redundancy: store.redundancy(), shape, reserved_end })
}
