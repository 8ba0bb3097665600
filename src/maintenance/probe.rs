//! Finds the rates of files that were written: in the background, or at once for a reader who comes first.

use crate::caller::{Caller, Halt, POLL};
use crate::catalog::{Clip, Ino};
use crate::file::{Error, Files, Handle, Result};
use crate::layout::span;
use crate::media;
use crate::media::{Basis, ProbeError};
use crate::meta::{Meta, settings};
use crate::schedule::HEAD_START;
use crate::sync::{Mutex, rank};
use crate::units::{KIB, MIB, Rate};
use rangemap::RangeSet;
use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An `open` waits this long for a probe, and then goes on with the rate that it has.
const READER_LIMIT: Duration = Duration::from_secs(10);
/// No container's headers fit in less with anything to play.
const SMALLEST_CLIP: u64 = 256;

/// Returns this many bytes from an offset on.
type Read<'a> = &'a dyn Fn(u64, usize) -> io::Result<Vec<u8>>;

struct Content<'a> {
    len: u64,
    read: Read<'a>,
    seen: RefCell<RangeSet<u64>>,
}

impl media::Source for Content<'_> {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        IS_PARSING.set(false);
        let data = (self.read)(offset, buf.len());
        IS_PARSING.set(true);
        buf.copy_from_slice(data?.get(..buf.len()).ok_or_else(|| io::Error::other(Error::PastEnd))?);
        self.seen.borrow_mut().extend((!buf.is_empty()).then_some(offset..offset + buf.len() as u64));
        Ok(())
    }
}

thread_local! {
    static IS_PARSING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be caught with no harm done.
pub fn panic_is_contained() -> bool {
    IS_PARSING.get()
}

/// The headers and index of a clip of `len` bytes, from what our own probe has read of it. Other programs
/// also read the tables between those that we need.
fn index_of(seen: &RangeSet<u64>, len: u64) -> Vec<Range<u64>> {
    const MOST_RANGES: usize = 256;
    let mut joined = seen.clone();
    joined.extend(seen.gaps(&(0..len)).filter(|gap| span(gap) <= (len / 200).max(256 * KIB)));
    let is_modest = |ranges: &&RangeSet<u64>| {
        ranges.len() <= MOST_RANGES && ranges.iter().map(span).sum::<u64>() <= len / 8 + MIB
    };
    let ends = || seen.first().into_iter().chain(seen.last().filter(|_| seen.len() > 1)).cloned().collect();
    [&joined, seen].into_iter().find(is_modest).map_or_else(ends, |ranges| ranges.iter().cloned().collect())
}

/// Probes `len` bytes. A parser's bug must cost one file its rate, not end this mount and every later one.
pub fn inspect(len: u64, read: Read) -> Result<Clip, ProbeError> {
    if len < SMALLEST_CLIP {
        return Err(ProbeError::Unknown);
    }
    let content = Content { len, read, seen: RefCell::default() };
    IS_PARSING.set(true);
    let found =
        catch_unwind(AssertUnwindSafe(|| media::probe(&content, Duration::from_secs_f64(HEAD_START))));
    IS_PARSING.set(false);
    let found = found.unwrap_or(Err(ProbeError::Damaged("it trips a bug in reelfs's parser")));
    let clip = |media::Probed { container, duration, mean, rate, basis }| Clip {
        container: container.into(),
        duration,
        mean,
        rate,
        indexed: basis == Basis::Index,
        index: index_of(&content.seen.borrow(), len),
    };
    found.map(clip)
}

/// Probes the files of a volume.
pub struct Prober {
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    /// One probe at a time bounds the memory that probing takes.
    pub(super) turn: Mutex<(), rank::ProbeTurn>,
}

impl Prober {
    /// Whether the file has changed since its last probe, and nobody is in the middle of writing it.
    fn wants_probe(&self, ino: Ino) -> bool {
        self.files.stat(ino).is_ok_and(|stat| stat.attrs.needs_probe) && !self.files.is_being_written(ino)
    }

    /// Probes the file if it needs that, for a caller who waits.
    pub fn probe_for(&self, ino: Ino, caller: &Caller) -> Result<()> {
        if !self.wants_probe(ino) {
            return Ok(());
        }
        caller.require_may_block()?;
        let began = Instant::now();
        match self.probe(ino, caller, &|| began.elapsed() > READER_LIMIT) {
            Err(error @ Error::Halted(Halt::Interrupted)) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn probe(&self, ino: Ino, caller: &Caller, stop: &dyn Fn() -> bool) -> Result<()> {
        let _turn = loop {
            match self.turn.try_lock_for(POLL) {
                Some(turn) => break turn,
                None if stop() => return Err(Halt::TimedOut.into()),
                None => caller.keep_waiting()?,
            }
        };
        if !self.wants_probe(ino) {
            return Ok(());
        }
        let handle = Handle::open_bulk(&self.files, ino, caller)?;
        let version = handle.version();
        let len = handle.len();
        let read =
            |offset, len| if stop() { Err(Halt::TimedOut.into()) } else { handle.read(offset, len, caller) };
        let found = inspect(len, &|offset, len| {
            read(offset, len).map(|data| data.to_vec()).map_err(io::Error::other)
        });
        let clip = match found {
            Ok(clip) => Some(clip),
            Err(ProbeError::Io(error)) => match error.downcast::<Error>() {
                // A file that was cut short meanwhile has a new version, and is probed again.
                Ok(Error::Unreadable | Error::PastEnd) | Err(_) => None,
                Ok(error) => return Err(error),
            },
            Err(ProbeError::Unknown) => None,
            Err(error) => {
                tracing::info!("{} is served from slack: {error}", self.meta.path(ino));
                None
            }
        };
        handle.note_probed(version, clip)
    }

    /// The rate that a reader reserves. A file that was just written is probed first.
    pub fn playing_rate(&self, ino: Ino, caller: &Caller) -> Result<Option<Rate>> {
        let stated = settings::stated_rate(&self.meta.view(), ino);
        if stated.is_none() {
            self.probe_for(ino, caller)?;
        }
        Ok(settings::known_rate(&self.meta.view(), ino))
    }
}
