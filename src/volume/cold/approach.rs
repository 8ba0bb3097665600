//! A reader of a cold file. What a probe reads sets nothing off. Past that, the reader gets a recall, and
//! waits once, for as long as the head cannot cover it.

use super::direct::DirectReader;
use super::evict::{TAIL, probed_front};
use super::libraries::medium_name;
use super::recall::{Claim, MARGIN, Recall, Viewing, onward};
use crate::catalog::CHUNK;
use crate::stream::{Caller, Halt, POLL};
use crate::units::{MIB, Rate};
use crate::volume::file::OpenFile;
use crate::volume::{Error, Handle, Result, Volume};
use parking_lot::Mutex;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// A read that skips no more than this is no seek.
const NEAR: u64 = 2 * MIB;
/// A failure is told to further reads for this long, rather than sending the robot off again for each.
const REMEMBERED: Duration = Duration::from_secs(2);

pub struct Approach {
    rate: Option<Rate>,
    /// What a probe may read.
    probed: RangeSet<u64>,
    place: Mutex<Option<Place>>,
    /// Set once the disks have had no room for a recall.
    direct: OnceLock<Arc<DirectReader>>,
}

struct Place {
    claim: Claim,
    position: u64,
    has_waited: bool,
}

impl OpenFile {
    /// The first offset from `offset` on that is neither on disk nor in memory.
    fn next_absent(&self, offset: u64) -> Option<u64> {
        let (state, map) = (self.state.lock(), self.source.map.read());
        map.absences(&(offset..u64::MAX))
            .find_map(|absent| Some(state.unstored(&absent).gaps(&absent).next()?.start))
    }
}

impl Recall {
    /// When a reader at `offset` is no earlier than the one for whom it was planned.
    fn start_for(&self, offset: u64) -> Option<Instant> {
        let Viewing { origin, rate } = self.viewing?;
        let (promise, gap) = (
            self.promise()?,
            Duration::from_secs_f64(offset.abs_diff(origin) as f64 / rate.bytes_per_second()),
        );
        if offset >= origin {
            promise.checked_add(gap)
        } else {
            Some(promise.checked_sub(gap).unwrap_or(promise))
        }
    }

    /// Whether it serves a reader at `offset`, who next lacks `absent`, about as well as one of its own would.
    fn suits(&self, offset: u64, absent: u64, rate: Option<Rate>) -> bool {
        let is_in_step = |viewing: Viewing| match self.start_for(offset).zip(self.promise()) {
            Some((start, promise)) => start <= promise.max(Instant::now()) + Duration::from_secs_f64(MARGIN),
            None => offset <= viewing.origin + NEAR,
        };
        let distance =
            self.distance_to(absent).filter(|_| self.wanted.contains(&absent) && self.failure().is_none());
        distance.is_some_and(|distance| match rate {
            Some(rate) => self.viewing.is_some_and(|viewing| viewing.rate >= rate && is_in_step(viewing)),
            None => distance <= 8 * CHUNK,
        })
    }
}

impl Volume {
    pub(in crate::volume) fn prepare_for_cold(
        &self,
        handle: &mut Handle,
        rate: Option<Rate>,
        counts_as_use: bool,
    ) {
        let (catalog, len) = (self.catalog.read(), handle.len());
        if catalog.holdings().libraries.is_empty() {
            return;
        }
        let Some(inode) = catalog.inode(handle.file.source.ino) else { return };
        let (is_archived, index) = (inode.archived().is_some(), inode.index());
        drop(catalog);
        let front = probed_front(&index, rate);
        if counts_as_use {
            *handle.until_used.get_mut() = (front + TAIL).min(len).max(1);
        }
        if is_archived && handle.file.source.map.read().absent() > 0 {
            let probed = [0..front, len.saturating_sub(TAIL)..u64::MAX].into_iter().chain(index).collect();
            handle.cold =
                Some(Box::new(Approach { rate, probed, place: Mutex::default(), direct: OnceLock::new() }));
            self.expect_staging(&handle.file);
        }
    }

    /// Has a reader of a cold file pay for the rows that will be staged.
    pub(in crate::volume) fn expect_staging(&self, file: &OpenFile) {
        if file.source.map.read().absent() > 0 {
            let layout = self.layout_of(&self.catalog.read(), file.source.ino);
            self.aim(file, &mut file.state.lock(), layout);
        }
    }
}

impl Handle {
    pub fn is_absent_at(&self, offset: u64) -> bool {
        self.file.next_absent(offset) == Some(offset)
    }

    /// What reads the absent ranges, if they are not being staged.
    pub(in crate::volume) fn direct_reader(&self) -> Option<&DirectReader> {
        self.cold.as_ref()?.direct.get().map(Arc::as_ref)
    }

    /// Reads a range of which some is absent: that from the library, and the rest as usual.
    pub(in crate::volume) fn read_directly(
        &self,
        direct: &DirectReader,
        range: &Range<u64>,
        caller: &Caller,
    ) -> Result<Vec<u8>> {
        let state = self.file.state.lock();
        let mut absent: RangeSet<u64> = self.file.source.map.read().absences(range).collect();
        state.unstored(range).into_iter().for_each(|newer| absent.remove(newer));
        drop(state);
        let keep_seat = || self.reader.iter().for_each(|reader| reader.keep_seat());
        let mut out = Vec::new();
        for stretch in absent.into_iter().chain(std::iter::once(range.end..range.end)) {
            let at = range.start + out.len() as u64;
            out.extend_from_slice(&self.read(at, (stretch.start - at) as usize, caller)?);
            let was_truncated = range.start + (out.len() as u64) < stretch.start;
            if was_truncated {
                break;
            }
            direct.read(&self.volume, stretch, &mut out, caller, &keep_seat)?;
        }
        Ok(out)
    }

    /// Comes before each read.
    pub(in crate::volume) fn approach(&self, range: &Range<u64>, caller: &Caller) -> Result<()> {
        let Some(cold) = self.cold.as_ref().filter(|cold| cold.direct.get().is_none()) else { return Ok(()) };
        let Some(absent) = self.file.next_absent(range.start) else { return Ok(()) };
        let mut place = cold.place.lock();
        let goes_on = place.as_mut().filter(|place| {
            place.position.abs_diff(range.start) <= NEAR && place.claim.wanted.contains(&absent)
        });
        let mut recall = None;
        if let Some(place) = goes_on {
            place.position = range.start;
            let failure = place.claim.state.lock().failure;
            match failure {
                // What is on disk can still be played.
                Some(_) if absent >= range.end => return Ok(()),
                Some((error, at)) if at.elapsed() < REMEMBERED => return Err(error),
                None if place.has_waited && !place.claim.has_ended() => return Ok(()),
                _ => recall = Some(place.claim.clone()).filter(|recall| !recall.has_ended()),
            }
        }
        drop(place);
        if absent >= range.end && (cold.rate.is_none() || cold.probed.gaps(range).next().is_none()) {
            return Ok(());
        }
        caller.require_patience()?;
        if recall.is_none() {
            let ino = self.file.source.ino;
            let claim = self.claim(range.start, cold.rate, caller);
            if let Err(Error::NoSpace) = claim
                && let Some(direct) = self.volume.cold.direct.open(ino)
            {
                log::warn!(
                    "there is no room to stage {}, so it is read with no guarantee",
                    self.volume.path(ino)
                );
                let _ = cold.direct.set(direct);
                *cold.place.lock() = None;
                return Ok(());
            }
            let claim = claim
                .inspect_err(|error| log::error!("{} cannot be recalled: {error}", self.volume.path(ino)))?;
            recall = claim.as_deref().cloned();
            *cold.place.lock() = claim.map(|claim| Place { claim, position: range.start, has_waited: false });
        }
        if let Some((recall, rate)) = recall.zip(cold.rate) {
            self.await_start(&recall, range.start, rate, caller)?;
        }
        cold.place.lock().iter_mut().for_each(|place| place.has_waited = true);
        Ok(())
    }

    /// Joins a recall that suits, or starts one.
    pub(super) fn claim(&self, offset: u64, rate: Option<Rate>, caller: &Caller) -> Result<Option<Claim>> {
        let (volume, ino) = (&self.volume, self.file.source.ino);
        let _turn = loop {
            match self.file.recalling.try_lock_for(POLL) {
                Some(turn) => break turn,
                None => caller.go_on()?,
            }
        };
        let Some(absent) = self.file.next_absent(offset) else { return Ok(None) };
        let others =
            Vec::from_iter(volume.cold.recalls.lock().iter().filter(|recall| recall.ino == ino).cloned());
        match others.iter().find(|recall| recall.suits(offset, absent, rate)) {
            Some(shared) => Ok(Some(Claim::new(shared))),
            None => volume.start_recall(
                ino,
                &onward(absent),
                rate.map(|rate| Viewing { origin: offset, rate }),
                None,
                caller,
            ),
        }
    }

    /// Returns when the library has promised the reader its rate and the disks have time for the writes,
    /// or else when all is staged.
    fn await_start(&self, recall: &Recall, offset: u64, rate: Rate, caller: &Caller) -> Result<()> {
        let began = Instant::now();
        while !recall.has_ended() {
            let start = recall.start_for(offset);
            if self.volume.reserve_staging(&self.file, rate, 0).is_some()
                && start.is_some_and(|start| start <= Instant::now())
            {
                break;
            }
            self.wait_a_little(recall, began, start.unwrap_or(began), caller)?;
        }
        Ok(())
    }

    /// Comes while a read finds part of its range absent, as it has `since`.
    pub(in crate::volume) fn await_staged(
        &self,
        range: &Range<u64>,
        since: Instant,
        caller: &Caller,
    ) -> Result<()> {
        caller.require_patience()?;
        self.approach(range, caller)?;
        let recall = self.cold.as_ref().and_then(|cold| Some(cold.place.lock().as_ref()?.claim.clone()));
        let is_lacking = || self.file.next_absent(range.start).is_some_and(|absent| absent < range.end);
        recall
            .filter(|_| is_lacking())
            .map_or(Ok(()), |recall| self.wait_a_little(&recall, since, since, caller))
    }

    /// Gives up at once if the wait is `expected` to end too late.
    fn wait_a_little(
        &self,
        recall: &Recall,
        since: Instant,
        expected: Instant,
        caller: &Caller,
    ) -> Result<()> {
        let (volume, limit, now) = (&self.volume, self.volume.cold.settings.wait, Instant::now());
        if expected.max(now).duration_since(since) > limit {
            let medium = recall.medium();
            let medium = medium_name(&volume.catalog.read(), medium);
            log::error!(
                "{} cannot be had from medium {medium} within recall_wait ({})",
                volume.path(recall.ino),
                humantime::format_duration(limit)
            );
            self.cold.iter().for_each(|cold| *cold.place.lock() = None);
            return Err(Error::TooLate);
        }
        caller.go_on_for(Duration::MAX)?;
        volume.require_writable().map_err(|_| Halt::Interrupted)?;
        self.reader.iter().for_each(|reader| reader.keep_seat());
        let nap = expected.checked_duration_since(now).unwrap_or(POLL).min(POLL);
        self.file.landed.wait_for(&mut self.file.state.lock(), nap);
        caller.excuse_wait();
        Ok(())
    }
}
