//! Finds the rates of files that were written: in the background, or at once for a reader who comes first.

use super::{Error, Handle, OpenMode, Result, Volume};
use crate::catalog::{Clip, Ino, Record};
use crate::media::{self, Basis, ProbeError};
use crate::schedule::HEAD_START;
use crate::stream::{Caller, Halt, POLL};
use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An `open` waits this long for a probe, and then goes on with the rate that it has.
const READER_PATIENCE: Duration = Duration::from_secs(10);
/// No container's headers fit in less with anything to play.
const SMALLEST_CLIP: u64 = 256;

struct Content<'a> {
    handle: &'a Handle,
    len: u64,
    caller: &'a Caller,
    stop: &'a dyn Fn() -> bool,
}

impl media::Source for Content<'_> {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        IS_PARSING.set(false);
        let data = if (self.stop)() {
            Err(Halt::TimedOut.into())
        } else {
            self.handle.read(offset, buf.len(), self.caller)
        };
        IS_PARSING.set(true);
        let data = data.and_then(|data| if data.len() == buf.len() { Ok(data) } else { Err(Error::PastEnd) });
        buf.copy_from_slice(&data.map_err(io::Error::other)?);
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

/// A parser's bug must cost one file its rate, not end this mount and every later one.
fn probe_contained(content: &Content) -> Result<media::Probed, ProbeError> {
    IS_PARSING.set(true);
    let found = catch_unwind(AssertUnwindSafe(|| media::probe(content, Duration::from_secs_f64(HEAD_START))));
    IS_PARSING.set(false);
    found.unwrap_or(Err(ProbeError::Damaged("it trips a bug in reelfs's parser")))
}

impl Volume {
    /// Whether the file has changed since its last probe, and nobody is in the middle of writing it.
    fn wants_probe(&self, ino: Ino) -> bool {
        self.stat(ino).is_ok_and(|stat| stat.attrs.needs_probe) && !self.is_being_written(ino)
    }

    pub(super) fn probe_for(self: &Arc<Self>, ino: Ino, caller: &Caller) -> Result<()> {
        if !self.wants_probe(ino) {
            return Ok(());
        }
        caller.require_patience()?;
        let began = Instant::now();
        match self.probe(ino, caller, &|| began.elapsed() > READER_PATIENCE) {
            Err(error @ Error::Halted(Halt::Interrupted)) => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) fn probe(self: &Arc<Self>, ino: Ino, caller: &Caller, stop: &dyn Fn() -> bool) -> Result<()> {
        // One at a time bounds the memory that probing takes.
        let _turn = loop {
            match self.chores.probing.try_lock_for(POLL) {
                Some(turn) => break turn,
                None if stop() => return Err(Halt::TimedOut.into()),
                None => caller.go_on()?,
            }
        };
        if !self.wants_probe(ino) {
            return Ok(());
        }
        let handle = self.open_file(ino, OpenMode::BULK, caller)?;
        let (version, len) = (handle.file.state.lock().version, handle.len());
        let content = Content { handle: &handle, len, caller, stop };
        let found = if len < SMALLEST_CLIP { Err(ProbeError::Unknown) } else { probe_contained(&content) };
        let clip = match found {
            Ok(media::Probed { container, duration, mean, rate, basis }) => Some(Clip {
                container: container.into(),
                duration,
                mean,
                rate,
                indexed: basis == Basis::Index,
            }),
            Err(ProbeError::Io(error)) => match error.downcast::<Error>() {
                Ok(Error::Unreadable) | Err(_) => None,
                Ok(error) => return Err(error),
            },
            Err(ProbeError::Unknown) => None,
            Err(error) => {
                log::info!("{} is served from slack: {error}", self.path(ino));
                None
            }
        };
        let mut catalog = self.catalog.write();
        let mut state = handle.file.state.lock();
        if state.version == version {
            state.fold(ino, &mut catalog);
            if catalog.get(ino)?.clip() != clip.as_ref() {
                catalog.record(Record::Probed { ino, clip });
            }
            catalog.update(ino, |attrs| attrs.needs_probe = false);
        }
        Ok(())
    }
}
