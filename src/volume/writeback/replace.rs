//! Writes one region of a file again, in the disks' spare if the volume is full.
//!
//! Invariant: one region is replaced at a time, and only after a trial has shown that it fits. So the spare
//! is enough, and comes back with the next commit.

use super::regions::{Geometry, Region};
use crate::catalog::Backing;
use crate::layout::{intersect, span, within};
use crate::stream::Caller;
use crate::units::{KIB, MIB};
use crate::volume::dirty::Dirty;
use crate::volume::file::{FileState, Origin};
use crate::volume::{Error, Handle, Result, Volume};
use rangemap::{RangeMap, RangeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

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

impl Volume {
    /// Returns once the new rows are in the catalog. If they do not fit, nothing has changed.
    pub(in crate::volume) fn replace_region(
        &self,
        handle: &Handle,
        region: &Region,
        geometry: &Geometry,
        purpose: Purpose,
    ) -> Result<()> {
        let file = &handle.file;
        let _turn = self.writeback.compaction.turn.lock();
        self.await_flights(file, &mut file.state.lock(), &Caller::internal())?;
        let pieces = region.pieces(geometry);
        let replaces = region.stored() >= region.reserved;
        self.require_working_room(handle, region, geometry, &pieces, purpose)?;

        let _memory = self.engine.slack_memory.lease(span(&region.range));
        let before = backings(handle, region, geometry);
        let mut content = self.read_pieces(handle, &pieces, &before)?;

        let mut state = file.state.lock();
        if file.source.map.read().matrix.is_some() {
            return Ok(());
        }
        let mut live = unchanged(&before, &backings(handle, region, geometry), &state);
        let mut origin = Origin::Copy;
        if purpose == Purpose::Merge {
            for piece in &pieces {
                live.extend(state.dirty.move_into(&self.engine.pool, piece, &mut content));
            }
            origin = Origin::Write;
        }
        for piece in pieces {
            let flight = self.launch(file, &mut state, content.cut(piece.clone()), origin);
            flight.live = live.overlapping(&piece).map(|part| intersect(part, &piece)).collect();
            flight.replaces = Some(replaces);
        }
        let dropped = state.dropped_copies;
        self.await_flights(file, &mut state, &Caller::internal())?;
        if state.dropped_copies == dropped { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Whether a row of `len` bytes fits in the disks' spare, once other replacements have given that back.
    pub(in crate::volume) fn spare_holds(&self, len: u64, caller: &Caller) -> Result<bool> {
        caller.require_patience()?;
        let _turn = self.writeback.compaction.turn.lock();
        self.commit(caller)?;
        self.release_plots();
        Ok(self.space.lock().to_the_brim() >= len)
    }

    /// Makes sure that `pieces` can be placed now, at a cost that suits the purpose.
    fn require_working_room(
        &self,
        handle: &Handle,
        region: &Region,
        geometry: &Geometry,
        pieces: &[Range<u64>],
        purpose: Purpose,
    ) -> Result<()> {
        let len = span(&region.range);
        let working_room = || self.space.lock().to_the_brim().saturating_sub(self.reserved.load(SeqCst));
        // Rows that were replaced before are free only after a commit. Many small ones can share one.
        if working_room() < 2 * len + geometry.shape.row {
            self.commit(&Caller::internal())?;
            self.release_plots();
        }
        let claim = region.claim(geometry);
        let most_room = match purpose {
            Purpose::Reclaim => claim - region.waste(geometry) / 2,
            Purpose::Rearrange => claim + TOLERATED_GROWTH,
            Purpose::Evacuate if working_room() < len => 0,
            Purpose::Evacuate | Purpose::Merge => u64::MAX,
        };
        let layout = handle.file.state.lock().layout;
        let replaces = region.stored() >= region.reserved;
        let mut space = self.space.lock();
        let mut placed = Vec::new();
        let mut fits = true;
        for piece in pieces {
            match space.place_all(self.request_for(piece.clone(), layout), replaces) {
                Some(rows) => placed.extend(rows),
                None => fits = false,
            }
        }
        space.release_rows(&placed);
        let room: u64 = placed.iter().map(|(run, _)| run.row_room()).sum();
        if fits && room <= most_room { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// The content of `pieces`, with zeros wherever `backings` has no run.
    fn read_pieces(&self, handle: &Handle, pieces: &[Range<u64>], backings: &Backings) -> Result<Dirty> {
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
                    let data = handle.read(part.start, span(&part) as usize, &Caller::internal())?;
                    bytes[within(&part, start)][..data.len()].copy_from_slice(&data);
                }
                content.write(&self.engine.pool, start, &bytes);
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

/// The parts that a copy made from `before` still stands for. Newer bytes that are in flight land first, so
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
    for newer in state.flights.iter().flat_map(|flight| flight.live.iter()) {
        same.remove(newer.clone());
    }
    same
}
