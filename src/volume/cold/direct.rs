//! Reads a cold file straight from its copies, when the disks have no room to stage it.
//!
//! Each piece is checked as for a recall, and is kept only in memory. Nothing is fetched ahead, so no rate is
//! promised.

use super::line::{Line, worse};
use crate::catalog::{Archive, Ino, Part};
use crate::stream::{Caller, Halt, POLL};
use crate::tier::Fault;
use crate::volume::{Error, Result, Volume};
use parking_lot::Mutex;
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
    state: Mutex<State>,
}

struct Piece {
    range: Range<u64>,
    bytes: Vec<u8>,
}

struct State {
    /// Kept between pieces, so that a robot does not put the medium away after each.
    line: Option<(Part, Line)>,
    pieces: VecDeque<Piece>,
    used_at: Instant,
}

/// All direct readers of a volume.
#[derive(Default)]
pub struct DirectReaders(Mutex<Vec<Weak<DirectReader>>>);

impl DirectReaders {
    /// Returns `None` if there are too many.
    pub fn open(&self, ino: Ino) -> Option<Arc<DirectReader>> {
        let mut readers = self.0.lock();
        readers.retain(|reader| reader.strong_count() > 0);
        if readers.len() >= MOST_READERS {
            return None;
        }
        let state = State { line: None, pieces: VecDeque::new(), used_at: Instant::now() };
        let reader = Arc::new(DirectReader { ino, state: state.into() });
        readers.push(Arc::downgrade(&reader));
        Some(reader)
    }

    pub fn release_idle(&self) {
        let readers = Vec::from_iter(self.0.lock().iter().filter_map(Weak::upgrade));
        for reader in readers {
            if let Some(mut state) = reader.state.try_lock().filter(|state| state.used_at.elapsed() > IDLE) {
                state.line = None;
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
        volume: &Volume,
        range: Range<u64>,
        out: &mut Vec<u8>,
        caller: &Caller,
        waiting: &dyn Fn(),
    ) -> Result<()> {
        let began = Instant::now();
        let go_on = || {
            caller.go_on_for(Duration::MAX)?;
            volume.require_writable().map_err(|_| Halt::Interrupted)?;
            caller.excuse_wait();
            waiting();
            if began.elapsed() > volume.cold.settings.wait { Err(Error::TooLate) } else { Ok(()) }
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
                let piece = self.fetch(volume, &mut state, at, &go_on)?;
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
        volume: &Volume,
        state: &mut State,
        offset: u64,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Piece> {
        let archive = volume.best_copies_first(&volume.catalog.read(), self.ino).ok_or(Error::Unreadable)?;
        let mut failure = None;
        for part in archive.parts().filter(|part| part.range.contains(&offset)) {
            match self.fetch_from(volume, state, &archive, part, offset, &|| go_on().is_ok()) {
                Ok(piece) => return Ok(piece),
                Err(fault) => {
                    go_on()?;
                    log::error!("{} cannot be read: {fault}", volume.path(self.ino));
                    let error = if let Fault::Offline(_) = fault { Error::Offline } else { Error::BadMedium };
                    failure = Some(worse(failure, error));
                }
            }
        }
        Err(failure.unwrap_or(Error::Unreadable))
    }

    fn fetch_from(
        &self,
        volume: &Volume,
        state: &mut State,
        archive: &Archive,
        part: &Part,
        offset: u64,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Piece, Fault> {
        let line = match state.line.take().filter(|(open, _)| open == part) {
            Some((_, line)) => line,
            None => volume.open_line(archive, part, offset..part.range.end, f64::INFINITY, None)?,
        };
        let range = line.pieces(part, &(offset..offset + 1)).next().expect("the part holds the offset");
        let bytes = volume.read_piece(self.ino, &line, archive, part, &range, is_wanted)?;
        // A shelf's disk stays awake by itself, and others may need its turn.
        if !volume.is_on_a_shelf(part.medium) {
            state.line = Some((part.clone(), line));
        }
        Ok(Piece { range, bytes })
    }
}
