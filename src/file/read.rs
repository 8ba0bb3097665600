//! Reading. A read that is served from one buffer takes no lock wider than its file, and copies nothing.

use super::error::{Error, Result};
use super::handle::Handle;
use super::state::{FileState, OpenFile};
use crate::caller::Caller;
use crate::catalog::{Backing, ExtentMap};
use crate::disk::BLOCK;
use crate::layout::{cells, intersect, span, within};
use crate::stream::{Piece, RunRange};
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// The answer to a read.
pub enum Data {
    Shared(Arc<Piece>, Range<usize>),
    Gathered(Vec<u8>),
}

impl Deref for Data {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(piece, range) => &piece.buffer[range.clone()],
            Self::Gathered(bytes) => bytes,
        }
    }
}

enum Lookup {
    Ready(Data),
    Missing(Vec<RunRange>),
    Absent,
    Lost,
}

/// File offsets, and where in a piece the first of them is.
type Found = (Range<u64>, Arc<Piece>, usize);

impl OpenFile {
    fn look_up(&self, range: &Range<u64>) -> Lookup {
        let state = self.state.lock();
        let range = &intersect(range, &(0..self.source.len()));
        if range.is_empty() {
            return Lookup::Ready(Data::Gathered(Vec::new()));
        }
        let found = self.look_up_in(&state, &self.source.map.read(), range);
        // A file that has just been transposed may still have its data in memory, by its former map.
        if let Lookup::Missing(_) = found
            && let Some(former) = self.source.former().filter(|former| former.version == state.version)
            && let ready @ Lookup::Ready(_) = self.look_up_in(&state, &former.map, range)
        {
            return ready;
        }
        found
    }

    fn look_up_in(&self, state: &FileState, map: &ExtentMap, range: &Range<u64>) -> Lookup {
        let mut found = Vec::<Found>::new();
        let mut missing = Vec::new();
        for (at, segment) in state.unstored(range).gaps(range).flat_map(|gap| map.segments(&gap)) {
            // A matrix has no holes, so a gap in one is a loss.
            let backed = || map.runs(&segment).map(|(part, _)| span(&part)).sum::<u64>();
            if map.lost(&segment) > 0 || map.matrix.is_some() && backed() < span(&segment) {
                return Lookup::Lost;
            } else if map.absences(&segment).next().is_some() {
                return Lookup::Absent;
            }
            for (run, part) in
                map.runs(&segment).flat_map(|(stored, run)| run.parts(stored).map(move |part| (run, part)))
            {
                let element = run.element_id(part.row, part.role);
                let first = run.offset_of(part.row, part.role);
                let in_file = |byte: u64| at + (first + byte - segment.start);
                for mut bytes in cells(&part.bytes) {
                    // Pieces of one cell that were fetched apart may have to be put together.
                    while !bytes.is_empty()
                        && let Some(piece) = self.source.find(element, &(bytes.start..bytes.start + 1))
                    {
                        let end = bytes.end.min(piece.bytes.end);
                        let index = (bytes.start - piece.bytes.start) as usize;
                        found.push((in_file(bytes.start)..in_file(end), piece, index));
                        bytes.start = end;
                    }
                    if !bytes.is_empty() {
                        missing.push(RunRange {
                            run: run.clone(),
                            bytes: first + bytes.start..first + bytes.end,
                        });
                    }
                }
            }
        }
        match &found[..] {
            _ if !missing.is_empty() => Lookup::Missing(missing),
            [(all, piece, index)] if all == range => {
                Lookup::Ready(Data::Shared(piece.clone(), *index..index + span(range) as usize))
            }
            _ => Lookup::Ready(Data::Gathered(gather(state, range, &found))),
        }
    }
}

fn gather(state: &FileState, range: &Range<u64>, found: &[Found]) -> Vec<u8> {
    let mut out = vec![0; span(range) as usize];
    for (part, piece, index) in found {
        out[within(part, range.start)].copy_from_slice(&piece.buffer[*index..][..span(part) as usize]);
    }
    for pending_write in &state.pending {
        for part in pending_write.live.overlapping(range).map(|live| intersect(live, range)) {
            pending_write.batch.copy_out(&part, &mut out[within(&part, range.start)]);
        }
    }
    state.dirty.copy_out(range, &mut out);
    out
}

impl Handle {
    /// Reads `len` bytes, or fewer only at the end of the file.
    pub fn read(&self, offset: u64, len: usize, caller: &Caller) -> Result<Data> {
        let range = offset..offset.saturating_add(len as u64).min(self.len());
        if range.is_empty() {
            return Ok(Data::Gathered(Vec::new()));
        }
        let reader = self.reader.as_ref().ok_or(Error::Invalid)?;
        let step = reader.longest_read().max(BLOCK);
        if span(&range) > step {
            caller.require_may_block()?;
            let mut all = Vec::with_capacity(span(&range) as usize);
            for at in range.clone().step_by(step as usize) {
                all.extend_from_slice(&self.read(at, step.min(range.end - at) as usize, caller)?);
            }
            return Ok(Data::Gathered(all));
        }
        if let Some(cold) = &self.cold {
            cold.before_read(self, &range, caller)?;
        }
        let mut reading = reader.begin(range.clone(), caller)?;
        let mut absent_since = None;
        loop {
            match (self.file.look_up(&range), &self.cold) {
                (Lookup::Ready(data), _) => {
                    reading.finish();
                    self.until_used
                        .store(self.until_used.load(Relaxed).saturating_sub(span(&range)), Relaxed);
                    return Ok(data);
                }
                (Lookup::Missing(missing), _) if reading.wait_for(&missing)? => {}
                (Lookup::Absent, Some(cold)) if cold.is_direct() => {
                    caller.require_may_block()?;
                    if !cold.has_at_hand(range.end - 1) {
                        reading.note_absent();
                    }
                    reading.finish();
                    return cold.read_directly(self, &range, caller).map(Data::Gathered);
                }
                (Lookup::Absent, Some(cold)) => {
                    reading.note_absent();
                    cold.await_staged(self, &range, *absent_since.get_or_insert_with(Instant::now), caller)?;
                }
                (Lookup::Missing(_) | Lookup::Absent | Lookup::Lost, _) => {
                    self.files.meta.note_lost(self.file.source.ino, &range);
                    return Err(Error::Unreadable);
                }
            }
        }
    }

    /// Hands `keep` every part of `range` that can be read, in order. Returns the bytes that cannot.
    pub fn salvage<E: From<Error>>(
        &self,
        range: Range<u64>,
        keep: &mut impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<u64, E> {
        match self.read(range.start, span(&range) as usize, &Caller::internal()) {
            Ok(data) => keep(range.start, &data).map(|()| 0),
            Err(Error::Unreadable) if span(&range) > BLOCK => {
                let middle = range.start + (span(&range) / 2).next_multiple_of(BLOCK);
                Ok(self.salvage(range.start..middle, keep)? + self.salvage(middle..range.end, keep)?)
            }
            Err(Error::Unreadable) => Ok(span(&range)),
            Err(error) => Err(error.into()),
        }
    }

    /// The first offset from `offset` on that holds data, or if not `data`, that lies in a hole.
    pub fn seek(&self, offset: u64, data: bool) -> Result<u64> {
        let state = self.file.state.lock();
        let len = self.len();
        let map = self.file.source.map.read();
        if offset >= len {
            return Err(Error::PastEnd);
        }
        if map.matrix.is_some() {
            return Ok(if data { offset } else { len });
        }
        let unstored = state.unstored(&(offset..len));
        let next_data = |from: u64| {
            let stored = map
                .from(from)
                .iter()
                .find(|extent| extent.backing != Backing::Reserved)
                .map(|extent| extent.range.clone());
            stored
                .into_iter()
                .chain(unstored.overlapping(&(from..u64::MAX)).next().cloned())
                .min_by_key(|range| range.start)
        };
        if data {
            return next_data(offset)
                .map(|range| range.start.max(offset))
                .filter(|found| *found < len)
                .ok_or(Error::PastEnd);
        }
        let mut hole = offset;
        while let Some(range) = next_data(hole).filter(|range| range.start <= hole) {
            hole = range.end;
        }
        Ok(hole.min(len))
    }
}
