//! A handle on an open file, and what the cold tier adds to one.

use super::error::Result;
use super::state::OpenFile;
use super::table::Files;
use crate::caller::Caller;
use crate::catalog::{Clip, Ino, Record};
use crate::meta::Event;
use crate::stream::{Reader, Source};
use crate::sync::{Mutex, rank};
use crate::units::Rate;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// What this part needs from the cold tier, which lies above it.
pub trait ColdTier: Send + Sync {
    /// Prepares a handle that has just been opened, to be read at this rate.
    fn attach(&self, handle: &mut Handle, rate: Option<Rate>, counts_as_use: bool);

    /// Returns once none of the file is absent.
    fn recall_whole(&self, ino: Ino, caller: &Caller) -> Result<()>;

    /// Tries to free this much space for a writer.
    fn evict_bytes(&self, bytes: u64);
}

/// Gets the absent ranges of a cold file for one handle.
pub trait ColdReader: Send + Sync {
    /// Comes before each read. It may start a recall, and wait for that.
    fn before_read(&self, handle: &Handle, range: &Range<u64>, caller: &Caller) -> Result<()>;

    /// Waits a while for a part of `range` that has been found absent `since` then.
    fn await_staged(
        &self,
        handle: &Handle,
        range: &Range<u64>,
        since: Instant,
        caller: &Caller,
    ) -> Result<()>;

    /// Whether absent ranges are read straight from a copy, since the disks have no room for them.
    fn is_direct(&self) -> bool;

    /// Whether such a read at `offset` needs no medium.
    fn has_at_hand(&self, offset: u64) -> bool;

    fn read_directly(&self, handle: &Handle, range: &Range<u64>, caller: &Caller) -> Result<Vec<u8>>;
}

/// Dropping it closes it.
pub struct Handle {
    pub(super) files: Arc<Files>,
    pub(super) file: Arc<OpenFile>,
    pub(super) reader: Option<Reader>,
    pub(super) writes: bool,
    /// The rate of a recording that has yet to get its reservation.
    pub(super) awaited: Mutex<Option<Rate>, rank::Value>,
    /// Set if the file was cold when it was opened. An open file is never evicted.
    pub(super) cold: Option<Box<dyn ColdReader>>,
    /// Bytes that it must still read to count as a use of the file.
    pub(super) until_used: AtomicU64,
}

impl Handle {
    /// A handle that keeps the file open, and neither reads nor writes.
    pub fn hold(files: &Arc<Files>, ino: Ino) -> Result<Self> {
        Ok(Self {
            file: files.enter(ino)?,
            files: files.clone(),
            reader: None,
            writes: false,
            awaited: Mutex::default(),
            cold: None,
            until_used: u64::MAX.into(),
        })
    }

    pub fn ino(&self) -> Ino {
        self.file.source.ino
    }

    pub fn len(&self) -> u64 {
        self.file.source.len()
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.file.source
    }

    /// A number that changes with the content, for as long as the file stays open.
    pub fn version(&self) -> u64 {
        self.file.state.lock().version
    }

    /// Records what a probe has found, unless the content is no longer of this version.
    pub fn note_probed(&self, version: u64, clip: Option<Clip>) -> Result<()> {
        let ino = self.ino();
        let mut catalog = self.files.meta.edit();
        let mut state = self.file.state.lock();
        if state.version != version {
            return Ok(());
        }
        state.fold(ino, &mut catalog);
        if catalog.get(ino)?.clip() != clip.as_ref() {
            catalog.record(Record::Probed { ino, clip });
        }
        catalog.update(ino, |attrs| attrs.needs_probe = false);
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.reader = None;
        self.cold = None;
        let files = &self.files;
        if self.until_used.load(Relaxed) == 0 {
            files.meta.note_used(self.ino());
        }
        let mut state = self.file.state.lock();
        state.handles -= 1;
        if self.writes {
            state.writers -= 1;
            files.queue.launch_all(&self.file, &mut state);
            if state.writers == 0 {
                state.writing_since = None;
            }
        }
        drop(state);
        files.retire(&self.file);
        if self.writes {
            files.meta.publish(Event::Written(self.ino()));
        }
    }
}
