//! Reads a cold file straight from its copies, when the disks have no room to stage it.
//!
//! Each piece is checked as for a recall, and is kept only in memory. Nothing is fetched ahead, so no rate is
//! promised.

use super::copy_reader::{CopyReader, best_copies_first, worse};
use super::libraries::Libraries;
use crate::caller::{Caller, Halt, POLL};
use crate::catalog::{Archive, Ino, Part};
use crate::file::{Error, Result};
use crate::library::Fault;
use crate::sync::{Mutex, rank};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// Each holds up to 16 MiB.
const MOST_READERS: usize = 32;
/// The kernel's reads can overtake each other, so the piece before is kept too.
const PIECES_KEPT: usize = 2;
/// A reader that has paused for this long gives its drive and its memory back.
const IDLE: Duration = Duration::from_secs(10);

pub struct DirectReader {
    ino: Ino,
    state: Mutex<State, rank::DirectReader>,
}

struct Piece {
    range: Range<u64>,
    bytes: Vec<u8>,
}

struct State {
    /// Kept between pieces, so that a robot does not put the medium away after each.
    copy: Option<(Part, CopyReader)>,
    pieces: VecDeque<Piece>,
    used_at: Instant,
}

/// All direct readers of a libraries.
#[derive(Default)]
pub struct DirectReaders(Mutex<Vec<Weak<DirectReader>>, rank::Value>);

impl DirectReaders {
    /// Returns `None` if there are too many.
    pub fn open(&self, ino: Ino) -> Option<Arc<DirectReader>> {
        let mut readers = self.0.lock();
        readers.retain(|reader| reader.strong_count() > 0);
        if readers.len() >= MOST_READERS {
            return None;
        }
        let state = State { copy: None, pieces: VecDeque::new(), used_at: Instant::now() };
        let reader = Arc::new(DirectReader { ino, state: state.into() });
        readers.push(Arc::downgrade(&reader));
        Some(reader)
    }

    pub fn release_idle(&self) {
        let readers = Vec::from_iter(self.0.lock().iter().filter_map(Weak::upgrade));
        for reader in readers {
            if let Some(mut state) = reader.state.try_lock().filter(|state| state.used_at.elapsed() > IDLE) {
                state.copy = None;
                state.pieces.clear();
            }
        }
    }
}

impl DirectReader {
    /// Whether a read at `offset` needs no medium.
    pub fn has(&self, offset: u64) -> bool {
        self.state
            .try_lock()
            .is_some_and(|state| state.pieces.iter().any(|piece| piece.range.contains(&offset)))
    }

    /// Appends `range` of the file, which is absent from the disks, to `out`. `waiting` is called now and then.
    pub fn read(
        &self,
        libraries: &Libraries,
        range: Range<u64>,
        out: &mut Vec<u8>,
        caller: &Caller,
        waiting: &dyn Fn(),
    ) -> Result<()> {
        let began = Instant::now();
        let go_on = || {
            caller.keep_waiting_long()?;
            libraries.lifecycle.require_writable().map_err(|_| Halt::Interrupted)?;
            caller.restart_timeout();
            waiting();
            if began.elapsed() > libraries.options.wait { Err(Error::TooLate) } else { Ok(()) }
        };
        let mut state = loop {
            go_on()?;
            if let Some(state) = self.state.try_lock_for(POLL) {
                break state;
            }
        };
        let mut at = range.start;
        while at < range.end {
            let Some(piece) = state.pieces.iter().find(|piece| piece.range.contains(&at)) else {
                if state.pieces.len() == PIECES_KEPT {
                    state.pieces.pop_front();
                }
                let piece = self.fetch(libraries, &mut state, at, &go_on)?;
                state.pieces.push_back(piece);
                continue;
            };
            let end = range.end.min(piece.range.end);
            out.extend_from_slice(&piece.bytes[crate::layout::within(&(at..end), piece.range.start)]);
            at = end;
        }
        state.used_at = Instant::now();
        Ok(())
    }

    /// The piece that holds `offset`, from the first copy that gives it.
    fn fetch(
        &self,
        libraries: &Libraries,
        state: &mut State,
        offset: u64,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Piece> {
        let archive = best_copies_first(&libraries.meta.view(), self.ino).ok_or(Error::Unreadable)?;
        let mut failure = None;
        for part in archive.parts().filter(|part| part.range.contains(&offset)) {
            match self.fetch_from(libraries, state, &archive, part, offset, &|| go_on().is_ok()) {
                Ok(piece) => return Ok(piece),
                Err(fault) => {
                    go_on()?;
                    tracing::error!("{} cannot be read: {fault}", libraries.meta.path(self.ino));
                    let error = if let Fault::Offline(_) = fault { Error::Offline } else { Error::BadMedium };
                    failure = Some(worse(failure, error));
                }
            }
        }
        Err(failure.unwrap_or(Error::Unreadable))
    }

    fn fetch_from(
        &self,
        libraries: &Libraries,
        state: &mut State,
        archive: &Archive,
        part: &Part,
        offset: u64,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Piece, Fault> {
        let copy = match state.copy.take().filter(|(open, _)| open == part) {
            Some((_, copy)) => copy,
            None => CopyReader::open(libraries, archive, part, offset..part.range.end, f64::INFINITY, None)?,
        };
        let range = copy.pieces(part, &(offset..offset + 1)).next().expect("the part holds the offset");
        let bytes = copy.read_piece(libraries, self.ino, archive, part, &range, is_wanted)?;
        // A shelf's disk stays awake by itself, and others may need its turn.
        if !libraries.is_on_a_shelf(part.medium) {
            state.copy = Some((part.clone(), copy));
        }
        Ok(Piece { range, bytes })
    }
}
