//! Reading. A read that is served from one buffer takes no lock wider than its file, and copies nothing.

use super::file::{FileState, OpenFile};
use super::{Error, Handle, Result};
use crate::catalog::Backing;
use crate::disk::BLOCK;
use crate::layout::{Run, cells, intersect, span, within};
use crate::stream::{Caller, Piece};
use std::ops::{Deref, Range};
use std::sync::Arc;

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
    Missing(Vec<(Arc<Run>, Range<u64>)>),
    Absent,
}

impl OpenFile {
    fn look_up(&self, range: &Range<u64>) -> Lookup {
        let state = self.state.lock();
        let range = &intersect(range, &(0..self.source.len()));
        if range.is_empty() {
            return Lookup::Ready(Data::Gathered(Vec::new()));
        }
        let (unstored, map) = (state.unstored(range), self.source.map.read());
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for gap in unstored.gaps(range) {
            if map.within(&gap).any(|(_, extent)| extent.backing == Backing::Absent) {
                return Lookup::Absent;
            }
            for (stored, run) in map.runs(&gap) {
                for part in run.parts(stored) {
                    let (element, first) =
                        (run.element_id(part.row, part.role), run.offset_of(part.row, part.role));
                    for mut bytes in cells(&part.bytes) {
                        // Pieces of one cell that were fetched apart may have to be put together.
                        while let Some(piece) = self
                            .source
                            .find(element, &(bytes.start..bytes.start + 1))
                            .filter(|_| !bytes.is_empty())
                        {
                            let end = bytes.end.min(piece.bytes.end);
                            found.push((first + bytes.start..first + end, piece));
                            bytes.start = end;
                        }
                        missing.extend(
                            (!bytes.is_empty())
                                .then(|| (run.clone(), first + bytes.start..first + bytes.end)),
                        );
                    }
                }
            }
        }
        drop(map);
        match &found[..] {
            _ if !missing.is_empty() => Lookup::Missing(missing),
            [(all, piece)] if all == range => {
                Lookup::Ready(Data::Shared(piece.clone(), within(range, piece.offset)))
            }
            _ => Lookup::Ready(Data::Gathered(gather(&state, range, &found))),
        }
    }
}

fn gather(state: &FileState, range: &Range<u64>, found: &[(Range<u64>, Arc<Piece>)]) -> Vec<u8> {
    let mut out = vec![0; span(range) as usize];
    for (part, piece) in found {
        out[within(part, range.start)].copy_from_slice(&piece.buffer[within(part, piece.offset)]);
    }
    for flight in &state.flights {
        for part in flight.live.overlapping(range).map(|live| intersect(live, range)) {
            flight.batch.copy_out(&part, &mut out[within(&part, range.start)]);
        }
    }
    state.dirty.copy_out(range, &mut out);
    out
}

impl Handle {
    pub fn len(&self) -> u64 {
        self.file.source.len()
    }

    /// Reads `len` bytes, or fewer only at the end of the file.
    pub fn read(&self, offset: u64, len: usize, caller: &Caller) -> Result<Data> {
        let range = offset..offset.saturating_add(len as u64).min(self.len());
        if range.is_empty() {
            return Ok(Data::Gathered(Vec::new()));
        }
        let mut reading = self.reader.as_ref().ok_or(Error::Invalid)?.begin(range.clone(), caller)?;
        loop {
            match self.file.look_up(&range) {
                Lookup::Ready(data) => {
                    reading.finish();
                    return Ok(data);
                }
                Lookup::Missing(missing) if reading.wait_for(&missing)? => {}
                Lookup::Missing(_) | Lookup::Absent => {
                    self.volume.note_lost(self.file.source.ino, &range);
                    return Err(Error::Unreadable);
                }
            }
        }
    }

    /// Hands `keep` every part of `range` that can be read, in order. Returns the bytes that cannot.
    pub(super) fn salvage<E: From<Error>>(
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
        let (len, map) = (self.len(), self.file.source.map.read());
        if offset >= len {
            return Err(Error::PastEnd);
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
