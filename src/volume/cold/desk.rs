//! An order's use of media, one after another. It keeps each for as long as it goes on with that one.

use super::Volume;
use crate::catalog::{CHUNK, Medium, MediumId};
use crate::layout::span;
use crate::stream::POLL;
use crate::tier::{Fault, Visit, medium};
use anyhow::Result;
use parking_lot::MutexGuard;
use std::io;
use std::ops::Range;
use std::path::Path;

pub struct Desk<'a> {
    volume: &'a Volume,
    open: Option<(MediumId, Visit)>,
    _turn: MutexGuard<'a, ()>,
}

/// The chunks of `range`, which begins at one.
pub fn chunks(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    let end = range.end;
    range.clone().step_by(CHUNK as usize).map(move |start| start..end.min(start + CHUNK))
}

/// Reads `chunk` of an archive from the file that holds it from `start` on, and checks it against `sum`.
pub fn read_chunk(root: &Path, file: &[u8], start: u64, chunk: &Range<u64>, sum: u32) -> io::Result<Vec<u8>> {
    let named =
        |why: &dyn std::fmt::Display| io::Error::other(format!("{}: {why}", crate::units::show_name(file)));
    let bytes =
        medium::read(root, file, chunk.start - start..chunk.end - start).map_err(|error| named(&error))?;
    if crc_fast::crc32_iscsi(&bytes) == sum {
        Ok(bytes)
    } else {
        Err(named(&format!("it is damaged near byte {}", chunk.start - start)))
    }
}

impl Volume {
    pub(super) fn desk(&self) -> Result<Desk<'_>> {
        loop {
            self.require_writable()?;
            if let Some(turn) = self.cold.desk.try_lock_for(POLL) {
                return Ok(Desk { volume: self, open: None, _turn: turn });
            }
        }
    }

    /// Loads whatever is in the place of a medium, and returns the medium that it is by its label.
    pub(super) fn identify(&self, (place, expected): (MediumId, Medium)) -> Result<(MediumId, Visit)> {
        let visit =
            self.station(expected.library)?.visit(expected.name.clone(), None, CHUNK, f64::INFINITY, None);
        let (label, free) = visit.survey(expected.label.is_none(), &|| self.is_open_for_business())?;
        let bearer = self
            .catalog
            .read()
            .holdings()
            .media
            .iter()
            .find(|(_, medium)| label.is_some() && medium.label == label)
            .map(|(id, _)| *id);
        let id = bearer.or(expected.label.is_none().then_some(place));
        if bearer.is_some_and(|bearer| bearer != place) && expected.label.is_none() {
            // The entry stood only for the place, which is taken.
            self.put_medium(Some(place), Medium { free: Some(0), ..expected.clone() })?;
        }
        Ok((self.put_medium(id, Medium { label, free: Some(free), ..expected })?, visit))
    }
}

impl Desk<'_> {
    pub fn medium(&self) -> Option<MediumId> {
        self.open.as_ref().map(|(medium, _)| *medium)
    }

    /// Gives the drive back.
    pub fn close(&mut self) {
        self.open = None;
    }

    fn turn_to(&mut self, medium: MediumId) -> Result<&Visit, Fault> {
        /// The scheduler plans with this much, and lets a visit go on past it.
        const ESTIMATE: u64 = 1 << 30;
        if self.medium() != Some(medium) {
            self.close();
            self.open = Some((medium, self.volume.visit(medium, ESTIMATE, f64::INFINITY, None)?));
        }
        Ok(&self.open.as_ref().expect("it was just opened").1)
    }

    /// See [`Volume::identify`].
    pub fn identify(&mut self, place: (MediumId, Medium)) -> Result<MediumId> {
        self.close();
        Ok(self.open.insert(self.volume.identify(place)?).0)
    }

    /// Finds out how much room the medium has, and notes that.
    pub fn room_on(&mut self, id: MediumId) -> Result<u64> {
        let (volume, known) = (self.volume, self.volume.medium(id)?);
        if known.label.is_none() {
            return Ok(if self.identify((id, known))? == id {
                volume.medium(id)?.free.unwrap_or(0)
            } else {
                0
            });
        }
        let (_, free) = self.turn_to(id)?.survey(false, &|| volume.is_open_for_business())?;
        volume.put_medium(Some(id), Medium { free: Some(free), ..known }).map(|_| free)
    }

    pub fn access<T>(
        &mut self,
        medium: MediumId,
        bytes: u64,
        work: impl FnMut(&Path) -> io::Result<T>,
    ) -> Result<T, Fault> {
        let volume = self.volume;
        self.turn_to(medium)?.access(bytes, &|| volume.is_open_for_business(), work)
    }

    pub fn settle(&mut self, medium: MediumId) -> Result<(), Fault> {
        let volume = self.volume;
        self.turn_to(medium)?.settle(&|| volume.is_open_for_business())
    }

    /// Reads a file that holds `range` of an archive against that range's `sums`.
    pub fn verify(
        &mut self,
        medium: MediumId,
        file: &[u8],
        range: &Range<u64>,
        sums: &[u32],
        progress: &dyn Fn(u64),
    ) -> Result<(), Fault> {
        for (chunk, sum) in chunks(range).zip(sums) {
            self.access(medium, span(&chunk), |root| read_chunk(root, file, range.start, &chunk, *sum))?;
            progress(span(&chunk));
        }
        Ok(())
    }
}
