//! Opens a file to read or write it, with the reservation that its rate calls for.

use super::error::{Error, Result};
use super::handle::Handle;
use super::table::Files;
use crate::caller::Caller;
use crate::catalog::Ino;
use crate::disk::DiskSet;
use crate::schedule::Client;
use crate::stream::{Reader, Recorder, StreamSpec};
use crate::units::Rate;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    pub read: bool,
    pub write: bool,
    pub truncate: bool,
    /// Reserve nothing, whatever the file's rate.
    pub bulk: bool,
}

impl OpenMode {
    pub const BULK: Self = Self { read: true, write: false, truncate: false, bulk: true };
}

/// How a file is opened, with the rates that the caller has worked out.
#[derive(Clone, Copy)]
pub struct Opening {
    pub mode: OpenMode,
    /// The rate to reserve for reading.
    pub playing: Option<Rate>,
}

impl Handle {
    /// Opens a file for reading on slack.
    pub fn open_bulk(files: &Arc<Files>, ino: Ino, caller: &Caller) -> Result<Self> {
        Self::open(files, ino, Opening { mode: OpenMode::BULK, playing: None }, None, caller)
    }

    pub fn open(
        files: &Arc<Files>,
        ino: Ino,
        Opening { mode, playing }: Opening,
        recording: Option<Recorder>,
        caller: &Caller,
    ) -> Result<Self> {
        let mut handle = Self::hold(files, ino)?;
        if let Some(tier) = files.cold_tier() {
            tier.attach(&mut handle, playing, !mode.bulk);
        }
        let spec = StreamSpec { source: handle.source().clone(), rate: playing };
        handle.reader = Some(Reader::open(&files.streams, spec, caller)?);
        if mode.truncate {
            handle.truncate(0, true)?;
        }
        if mode.write {
            handle.begin_writing(recording);
        }
        Ok(handle)
    }

    /// Lets the handle write, under this reservation if there is one.
    pub fn begin_writing(&mut self, recording: Option<Recorder>) {
        let ino = self.ino();
        let mut catalog = self.files.meta.edit();
        let layout = self.files.meta.layout_of(&catalog, ino);
        let mut state = self.file.state.lock();
        if self.file.source.map.read().stored() == 0 && state.is_clean() {
            catalog.update(ino, |attrs| attrs.layout = layout);
        }
        drop(catalog);
        state.writers += 1;
        self.writes = true;
        if let Some(recorder) = recording {
            recorder.set_file(ino);
            state.recording = Some(recorder);
        }
        self.files.queue.aim(&self.file, &mut state, layout);
    }

    /// Makes its first write wait for a reservation of this rate.
    pub fn reserve_at_first_write(&mut self, rate: Rate) {
        *self.awaited.get_mut() = Some(rate);
    }
}

impl Files {
    /// Reserves `rate` for writing the file, or a new one in the folder `ino`. A file has at most one such
    /// reservation. With no caller to wait, it takes only what is free now.
    pub fn reserve_for_writing(
        &self,
        ino: Ino,
        rate: Option<Rate>,
        client: Client,
        caller: Option<&Caller>,
    ) -> Result<Option<Recorder>> {
        self.lifecycle.require_writable()?;
        let is_recorded = self.find_open(ino).is_some_and(|file| file.state.lock().recording.is_some());
        let Some(rate) = rate.filter(|rate| rate.bits_per_second() > 0 && !is_recorded) else {
            return Ok(None);
        };
        let layout = self.meta.layout_of(&self.meta.view(), ino);
        let stripe = self.store.next_stripe(layout, DiskSet::default()).ok_or(Error::NoSpace)?;
        Ok(Recorder::open(&self.streams, ino, &stripe, rate, client, caller)?)
    }

    /// Ends the write reservation of a file that is being written, and gives it what `reserve` returns.
    pub fn replace_recording(&self, ino: Ino, reserve: impl FnOnce() -> Option<Recorder>) {
        let Some(file) = self.find_open(ino).filter(|file| file.state.lock().writers > 0) else { return };
        let old = file.state.lock().recording.take();
        drop(old);
        let recording = reserve();
        let mut state = file.state.lock();
        if state.writers > 0 && state.recording.is_none() {
            state.recording = recording;
        }
    }
}
