//! A task's use of media, one after another. It keeps each for as long as it goes on with that one.

use super::libraries::Libraries;
use crate::caller::POLL;
use crate::catalog::{CHUNK, FileTimes, Medium, MediumId, Part};
use crate::layout::span;
use crate::library;
use crate::library::{Fault, Visit, medium};
use crate::sync::MutexGuard;
use anyhow::{Result, ensure};
use std::io;
use std::ops::Range;
use std::path::Path;

pub struct MediaAccess<'a> {
    libraries: &'a Libraries,
    open: Option<(MediumId, Visit)>,
    is_wanted: &'a dyn Fn() -> bool,
    /// Held if it may write to media.
    _turn: Option<MutexGuard<'a, ()>>,
}

/// The chunks of `range`, which begins at one.
pub fn chunks(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    let end = range.end;
    range.clone().step_by(CHUNK as usize).map(move |start| start..end.min(start + CHUNK))
}

fn about(file: &[u8], why: &dyn std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {why}", crate::units::show_name(file)))
}

/// Reads `chunk` of an archive from the file that holds it from `start` on, and checks it against `sum`.
pub fn read_chunk(root: &Path, file: &[u8], start: u64, chunk: &Range<u64>, sum: u32) -> io::Result<Vec<u8>> {
    let bytes = medium::read(root, file, chunk.start - start..chunk.end - start)
        .map_err(|error| about(file, &error))?;
    if crc_fast::crc32_iscsi(&bytes) == sum {
        Ok(bytes)
    } else {
        Err(about(file, &format!("it is damaged near byte {}", chunk.start - start)))
    }
}

impl<'a> MediaAccess<'a> {
    /// Waits until no other task may write to media.
    pub fn for_writing(libraries: &'a Libraries) -> Result<Self> {
        loop {
            libraries.lifecycle.require_writable()?;
            if let Some(turn) = libraries.writer_turn.try_lock_for(POLL) {
                return Ok(Self { libraries, open: None, is_wanted: &|| true, _turn: Some(turn) });
            }
        }
    }

    /// For work that only reads, and so may go on beside any other. It ends once it is no longer wanted.
    pub fn for_reading(libraries: &'a Libraries, is_wanted: &'a dyn Fn() -> bool) -> Self {
        Self { libraries, open: None, is_wanted, _turn: None }
    }

    pub fn medium(&self) -> Option<MediumId> {
        self.open.as_ref().map(|(medium, _)| *medium)
    }

    pub fn is_wanted(&self) -> bool {
        self.libraries.lifecycle.is_writable() && (self.is_wanted)()
    }

    /// Gives the drive back.
    pub fn close(&mut self) {
        self.open = None;
    }

    /// Runs `work` on a visit to the medium, and notes whether the medium could be reached.
    fn on_visit<T>(
        &mut self,
        medium: MediumId,
        work: impl FnOnce(&Visit, &dyn Fn() -> bool) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        /// The scheduler plans with this much, and lets a visit go on past it.
        const ESTIMATE: u64 = 1 << 30;
        if self.medium() != Some(medium) {
            self.close();
            self.open = Some((medium, self.libraries.visit(medium, ESTIMATE, f64::INFINITY, None)?));
        }
        let (_, visit) = self.open.as_ref().expect("it was just opened");
        let outcome = work(visit, &|| self.is_wanted());
        self.libraries.note_access(medium, &outcome);
        if outcome.as_ref().is_err_and(Fault::is_outage) {
            self.close();
        }
        outcome
    }

    /// See [`Libraries::identify`].
    pub fn identify(&mut self, place: (MediumId, Medium)) -> Result<MediumId> {
        self.close();
        let (id, mut visit) = self.libraries.identify(place)?;
        visit.expect_label(self.libraries.medium(id)?.label);
        self.open = Some((id, visit));
        Ok(id)
    }

    /// Finds out how much room the medium has, and notes that.
    pub fn room_on(&mut self, id: MediumId) -> Result<u64> {
        let libraries = self.libraries;
        let known = self.libraries.medium(id)?;
        if known.label.is_none() {
            // Only the administrator knows whether an empty folder is a blank disk or an empty mount point.
            ensure!(
                !libraries.is_on_a_shelf(id),
                "{}: it has no label yet; see that its disk is mounted and writable, and run `reelfs library add` again",
                library::title(&known.name)
            );
            let is_itself = self.identify((id, known))? == id;
            return Ok(if is_itself { libraries.medium(id)?.free.unwrap_or(0) } else { 0 });
        }
        let (_, free) = self.on_visit(id, |visit, is_wanted| visit.survey(false, is_wanted))?;
        libraries.put_medium(Some(id), Medium { free: Some(free), ..known }).map(|_| free)
    }

    /// Runs `work` on the top folder of the medium, to move about `bytes`.
    pub fn run<T>(
        &mut self,
        medium: MediumId,
        bytes: u64,
        work: impl FnMut(&Path) -> io::Result<T>,
    ) -> Result<T, Fault> {
        self.on_visit(medium, |visit, is_wanted| visit.access(bytes, is_wanted, work))
    }

    pub fn settle(&mut self, medium: MediumId) -> Result<(), Fault> {
        self.on_visit(medium, |visit, is_wanted| visit.settle(is_wanted))
    }

    /// The times of a part's file, which must be there at its full length.
    pub fn times(&mut self, Part { medium, file, range }: &Part) -> Result<FileTimes, Fault> {
        self.run(*medium, 0, |root| {
            medium::times(root, file, span(range)).map_err(|error| about(file, &error))
        })
    }

    /// Reads a part against the checksums of its chunks.
    pub fn verify(&mut self, part: &Part, sums: &[u32], progress: &dyn Fn(u64)) -> Result<(), Fault> {
        for (index, chunk) in chunks(&part.range).enumerate() {
            let sum =
                sums.get(index).ok_or_else(|| Fault::File("the catalog has lost its checksums".into()))?;
            self.run(part.medium, span(&chunk), |root| {
                read_chunk(root, &part.file, part.range.start, &chunk, *sum)
            })?;
            progress(span(&chunk));
        }
        Ok(())
    }
}
