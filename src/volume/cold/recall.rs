//! Brings absent ranges to the disks. What a medium gives is checked, and then takes the way of any
//! write, so it can be read at once and changes neither the file's times nor its archive's standing.

use super::libraries::medium_name;
use super::line::{Line, worse};
use crate::catalog::{Archive, ExtentMap, Ino, MediumId, Part};
use crate::layout::{intersect, span, within};
use crate::report::RecallStatus;
use crate::schedule::jukebox::Playing;
use crate::schedule::{BURST, HEAD_START, Seconds};
use crate::stream::{Caller, Halt, POLL};
use crate::tier::Fault;
use crate::units::{MIB, Rate};
use crate::volume::file::{FileState, OpenFile};
use crate::volume::{Error, Handle, OpenMode, Result, Volume};
use parking_lot::Mutex;
use rangemap::RangeSet;
use std::ops::{Deref, Range};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// How far a reader may be ahead of its rate.
pub const MARGIN: Seconds = HEAD_START + BURST;

/// All of a file from `offset` on.
pub fn onward(offset: u64) -> RangeSet<u64> {
    std::iter::once(offset..u64::MAX).collect()
}

/// A reader who stands at `origin`, and goes on at `rate`.
#[derive(Clone, Copy)]
pub struct Viewing {
    pub origin: u64,
    pub rate: Rate,
}

pub struct Recall {
    pub ino: Ino,
    pub viewing: Option<Viewing>,
    pub wanted: RangeSet<u64>,
    /// Stored ranges that are no whole rows, and are written again along with their neighbours for as long
    /// as the content has this version. So a recalled file lies as well as a new one.
    ragged: (RangeSet<u64>, u64),
    archive: Arc<Archive>,
    /// Bytes a second that the disks are sure to take.
    speed: f64,
    pub state: Mutex<State>,
}

pub struct State {
    /// One for each medium, each with a thread.
    legs: Vec<Leg>,
    claims: u64,
    claimed_until: Instant,
    pub done: u64,
    pub failure: Option<(Error, Instant)>,
}

struct Leg {
    rest: Range<u64>,
    medium: MediumId,
    line: Weak<Line>,
}

/// A recall goes on for as long as there is a claim on it, and a moment more.
pub struct Claim(Arc<Recall>);

impl Claim {
    pub fn new(recall: &Arc<Recall>) -> Self {
        recall.state.lock().claims += 1;
        Self(recall.clone())
    }
}

impl Deref for Claim {
    type Target = Arc<Recall>;

    fn deref(&self) -> &Arc<Recall> {
        &self.0
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.claims, state.claimed_until) = (state.claims - 1, Instant::now());
    }
}

impl Recall {
    pub fn has_ended(&self) -> bool {
        self.state.lock().legs.iter().all(|leg| leg.rest.is_empty())
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.map(|(error, _)| error)
    }

    /// How far it has to go before it comes to `offset`.
    pub fn distance_to(&self, offset: u64) -> Option<u64> {
        self.state
            .lock()
            .legs
            .iter()
            .find(|leg| offset < leg.rest.end)
            .map(|leg| offset.saturating_sub(leg.rest.start))
    }

    pub fn medium(&self) -> MediumId {
        let state = self.state.lock();
        state.legs.iter().find(|leg| !leg.rest.is_empty()).unwrap_or(&state.legs[0]).medium
    }

    /// When a reader may go on from the origin, once every medium has confirmed that.
    pub fn promise(&self) -> Option<Instant> {
        let lines = Vec::from_iter(self.state.lock().legs.iter().filter_map(|leg| leg.line.upgrade()));
        lines.iter().map(|line| line.promise()).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// The parts of `range` that it should write now.
    fn to_stage(&self, file: &OpenFile, state: &FileState, range: &Range<u64>) -> RangeSet<u64> {
        let absent: RangeSet<u64> = file.source.map.read().absences(range).collect();
        let ragged = self
            .ragged
            .0
            .overlapping(range)
            .filter(|_| state.version == self.ragged.1)
            .map(|part| intersect(part, range));
        let mut parts: RangeSet<u64> = absent.intersection(&self.wanted).chain(ragged).collect();
        state.unstored(range).into_iter().for_each(|newer| parts.remove(newer));
        parts
    }
}

/// The stored ranges that are no whole rows, and lie in `range` or lead up to it.
fn ragged(map: &ExtentMap, range: &Range<u64>) -> RangeSet<u64> {
    let mut ragged = RangeSet::new();
    for (part, run) in map.runs(&(range.start.saturating_sub(1)..range.end)) {
        let rows = run.rows(&part);
        for row in [rows.start, rows.end - 1].map(|row| run.row_range(row)) {
            let held =
                Vec::from_iter(map.runs(&row).filter(|(_, other)| other.id == run.id).map(|(held, _)| held));
            if run.shape.is_tail || held.iter().map(span).sum::<u64>() < span(&row) {
                ragged.extend(held);
            }
        }
    }
    ragged
}

impl Volume {
    /// Admits a recall of what is absent of `ranges`: for space, for the disks' time, and for the library's. The
    /// copy that begins on the medium to `prefer` is tried first.
    pub(super) fn start_recall(
        self: &Arc<Self>,
        ino: Ino,
        ranges: &RangeSet<u64>,
        viewing: Option<Viewing>,
        prefer: Option<MediumId>,
        caller: &Caller,
    ) -> Result<Option<Claim>> {
        let mut handle = self.open_file(ino, OpenMode::BULK, caller)?;
        let file = handle.file.clone();
        let catalog = self.catalog.read();
        let mut archived = catalog.get(ino)?.archived().cloned();
        if let Some((archived, sorted)) = archived.as_mut().zip(self.best_copies_first(&catalog, ino)) {
            archived.archive = sorted;
        }
        let state = file.state.lock();
        let (map, is_unchanged) = (file.source.map.read(), state.touched.is_none());
        let wanted: RangeSet<u64> = ranges.iter().flat_map(|range| map.absences(range)).collect();
        let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else { return Ok(None) };
        let mut archived =
            archived.filter(|archived| last.end <= archived.archive.size).ok_or(Error::Unreadable)?;
        if prefer.is_some() {
            Arc::make_mut(&mut archived.archive).copies.sort_by_key(|copy| Some(copy[0].medium) != prefer);
        }
        let goes_to_the_end = ranges.len() == 1 && ranges.contains(&(archived.archive.size - 1));
        let ragged = if goes_to_the_end && archived.is_current && is_unchanged {
            ragged(&map, &(first.start..archived.archive.size))
        } else {
            RangeSet::new()
        };
        let (whole, version, set_aside) = (
            first.start..ragged.last().map_or(0, |last| last.end).max(last.end),
            state.version,
            state.staging.bytes(),
        );
        drop((map, state, catalog));

        let needed = wanted.iter().chain(ragged.iter()).map(span).sum::<u64>();
        let lacking = (needed + needed / 64).saturating_sub(set_aside);
        if self.would_evict_in_vain(lacking) {
            return Err(Error::NoSpace);
        }
        let space = self.promise(lacking, caller)?;
        self.begin_writing(&mut handle, None);
        file.state.lock().staging.set(set_aside + space.bytes());
        drop(space);
        let speed = viewing.map_or(f64::INFINITY, |viewing| {
            self.reserve_staging(&file, viewing.rate, 1).unwrap_or(viewing.rate).bytes_per_second()
        });
        let parts = archived.archive.copies[0].iter().filter(|part| wanted.overlaps(&part.range));
        let legs = Vec::from_iter(parts.map(|part| Leg {
            rest: intersect(&part.range, &whole),
            medium: part.medium,
            line: Weak::new(),
        }));
        let count = legs.len();
        let state = State { legs, claims: 0, claimed_until: Instant::now(), done: 0, failure: None }.into();
        let claim = Claim::new(&Arc::new(Recall {
            ino,
            viewing,
            wanted,
            ragged: (ragged, version),
            archive: archived.archive,
            speed,
            state,
        }));
        self.cold.recalls.lock().push(claim.clone());
        let handle = Arc::new(handle);
        for leg in 0..count {
            let (recall, handle, first) = (claim.clone(), handle.clone(), self.next_line(&claim, leg, &[]));
            self.in_background("recall", move |volume| volume.run_leg(&recall, leg, handle, first));
        }
        Ok(Some(claim))
    }

    /// Reserves the writes of a file that is staged for readers, with `more` recalls still to begin, and returns
    /// the rate for each. While the disks have time to spare that is several times `rate`, so that the drive
    /// is soon free again.
    pub(super) fn reserve_staging(&self, file: &OpenFile, rate: Rate, more: u64) -> Option<Rate> {
        let (ino, viewer) = (file.source.ino, Caller::new(std::process::id(), 0, false).viewer(false));
        let is_played = |recall: &&Arc<Recall>| {
            recall.ino == ino && recall.viewing.is_some() && recall.state.lock().claims > 0
        };
        let count = (self.cold.recalls.lock().iter().filter(is_played).count() as u64 + more).max(1);
        let held = || file.state.lock().recording.as_ref().and_then(|(recorder, _)| recorder.rate());
        let each = || {
            held()
                .map(|held| Rate::from_bits_per_second(held.bits_per_second() / count))
                .filter(|each| *each >= rate)
        };
        if each().is_none() {
            let before = held();
            let old = file.state.lock().recording.take();
            drop(old);
            let wishes = [8, 4, 2, 1].map(|times| {
                (Rate::from_bits_per_second(rate.bits_per_second().saturating_mul(times * count)), times == 1)
            });
            let recording = wishes.into_iter().chain(before.map(|before| (before, true))).find_map(
                |(rate, is_needed)| {
                    self.reserve_for_writing(ino, Some(rate), viewer, None)
                        .ok()?
                        .filter(|_| is_needed || self.load() < 0.5)
                },
            );
            let mut state = file.state.lock();
            if state.writers > 0 && state.recording.is_none() {
                state.recording = recording;
            }
        }
        each()
    }

    /// Asks for the first copy of what the leg needs next that has not `failed`.
    fn next_line(
        &self,
        recall: &Recall,
        leg: usize,
        failed: &[Part],
    ) -> Option<(Part, Result<Arc<Line>, Fault>)> {
        let rest = recall.state.lock().legs[leg].rest.clone();
        let part =
            recall.archive.parts().find(|part| part.range.contains(&rest.start) && !failed.contains(part))?;
        let playing = recall.viewing.map(|Viewing { origin, rate }| {
            let rate = rate.bytes_per_second();
            Playing { rate, cover: rest.start.saturating_sub(origin) as f64 / rate - MARGIN }
        });
        let line = self
            .open_line(&recall.archive, part, intersect(&rest, &part.range), recall.speed, playing)
            .map(Arc::new);
        let leg = &mut recall.state.lock().legs[leg];
        (leg.medium, leg.line) = (part.medium, line.as_ref().map_or(Weak::new(), Arc::downgrade));
        Some((part.clone(), line))
    }

    fn run_leg(
        &self,
        recall: &Arc<Recall>,
        leg: usize,
        handle: Arc<Handle>,
        mut next: Option<(Part, Result<Arc<Line>, Fault>)>,
    ) {
        let (mut failed, mut failure) = (Vec::new(), None);
        while let Some((part, line)) = next.take() {
            let began_at = recall.state.lock().legs[leg].rest.start;
            let outcome = line
                .map_err(anyhow::Error::from)
                .and_then(|line| self.stage_part(recall, leg, &handle, &part, &line));
            let rest = recall.state.lock().legs[leg].rest.clone();
            if rest.start > began_at {
                // Copies that are each damaged somewhere else still add up to the file.
                failed.clear();
                failure = None;
            }
            if let Err(error) = outcome {
                let cause = match (error.downcast_ref(), error.downcast_ref()) {
                    _ if !self.is_wanted(recall, &handle) => Halt::Interrupted.into(),
                    (Some(Fault::Offline(_)), _) => Error::Offline,
                    (_, error) => error.copied().unwrap_or(Error::BadMedium),
                };
                if cause != Halt::Interrupted.into() {
                    log::error!("{} cannot be recalled: {error:#}", self.path(recall.ino));
                }
                failed.push(part);
                failure = Some(worse(failure, cause));
            }
            if matches!(failure, None | Some(Error::Offline | Error::BadMedium)) && !rest.is_empty() {
                next = self.next_line(recall, leg, &failed);
                failure = failure.or(Some(Error::BadMedium));
            }
        }
        let file = handle.file.clone();
        drop(handle);
        let mut state = recall.state.lock();
        state.legs[leg].rest.end = 0;
        state.failure = state.failure.or(failure.map(|error| (error, Instant::now())));
        drop(state);
        if recall.has_ended() {
            self.cold.recalls.lock().retain(|other| !Arc::ptr_eq(other, recall));
            self.note_used(recall.ino);
            self.announce(recall.ino);
        }
        file.landed.notify_all();
    }

    fn is_wanted(&self, recall: &Recall, handle: &Handle) -> bool {
        /// Servers close a file and open it again between requests.
        const LINGER: Duration = Duration::from_secs(2);
        // The reservation must not look idle while the robot works.
        handle.file.state.lock().recording.iter().for_each(|(recorder, _)| recorder.note_write(0, 0));
        let state = recall.state.lock();
        self.is_open_for_business()
            && state.failure.is_none()
            && (state.claims > 0 || state.claimed_until.elapsed() < LINGER)
    }

    fn stage_part(
        &self,
        recall: &Recall,
        leg: usize,
        handle: &Handle,
        part: &Part,
        line: &Line,
    ) -> anyhow::Result<()> {
        let (file, rest) = (&handle.file, intersect(&recall.state.lock().legs[leg].rest, &part.range));
        let mut lead_up =
            recall.ragged.0.get(&rest.start.wrapping_sub(1)).map(|before| before.start..rest.start);
        for chunk in line.pieces(part, &rest) {
            let is_needed = !recall.to_stage(file, &file.state.lock(), &chunk).is_empty();
            if is_needed {
                let is_wanted = || self.is_wanted(recall, handle);
                let bytes = self.read_piece(recall.ino, line, &recall.archive, part, &chunk, &is_wanted)?;
                // The disks have these sooner than the medium. If they cannot be read, they stay where they are.
                for at in lead_up
                    .take()
                    .into_iter()
                    .flat_map(|before| (before.start..chunk.start).step_by(MIB as usize))
                {
                    let Ok(data) = handle.read(at, MIB.min(chunk.start - at) as usize, &Caller::internal())
                    else {
                        break;
                    };
                    self.fill(recall, file, at, &data)?;
                }
                self.fill(recall, file, chunk.start, &bytes)?;
            }
            let mut state = recall.state.lock();
            state.legs[leg].rest.start = chunk.end;
            state.done +=
                recall.wanted.overlapping(&chunk).map(|part| span(&intersect(part, &chunk))).sum::<u64>();
        }
        Ok(())
    }

    fn fill(&self, recall: &Recall, file: &Arc<OpenFile>, offset: u64, bytes: &[u8]) -> Result<()> {
        for (piece, at) in bytes.chunks(MIB as usize).zip((offset..).step_by(MIB as usize)) {
            let mut state = self.find_memory(file, &Caller::internal())?;
            for part in recall.to_stage(file, &state, &(at..at + piece.len() as u64)) {
                state.dirty.write(&self.engine.pool, part.start, &piece[within(&part, at)]);
                let left = state.staging.bytes().saturating_sub(span(&part));
                state.staging.set(left);
                self.writeback.watch(file);
                self.launch_rows(file, &mut state, part.end);
            }
            file.landed.notify_all();
        }
        Ok(())
    }

    /// Returns once the recall has ended, and what it brought is stored. `progress` hears of new bytes.
    pub(super) fn finish_recall(&self, claim: &Claim, caller: &Caller, progress: &dyn Fn(u64)) -> Result<()> {
        let mut reported = 0;
        while !claim.has_ended() {
            caller.go_on_for(Duration::MAX)?;
            self.require_writable()?;
            std::thread::sleep(POLL / 10);
            let done = claim.state.lock().done;
            progress(done - std::mem::replace(&mut reported, done));
        }
        caller.excuse_wait();
        claim.failure().map_or(Ok(()), Err)?;
        self.find_open(claim.ino).map_or(Ok(()), |file| self.store(&file, caller))
    }

    pub(in crate::volume) fn recall_whole(self: &Arc<Self>, ino: Ino, caller: &Caller) -> Result<()> {
        let claim = self.start_recall(ino, &onward(0), None, None, caller)?;
        claim.map_or(Ok(()), |claim| self.finish_recall(&claim, caller, &|_| {}))
    }

    pub(in crate::volume) fn describe_recalls(&self) -> Vec<RecallStatus> {
        let describe = |recall: Arc<Recall>| {
            let State { done, claims, .. } = *recall.state.lock();
            let (path, medium) = (self.path(recall.ino), recall.medium());
            RecallStatus {
                path,
                medium: medium_name(&self.catalog.read(), medium),
                done_bytes: done,
                total_bytes: recall.wanted.iter().map(span).sum(),
                readers: claims,
                starts_in_seconds: recall
                    .promise()
                    .map(|start| start.saturating_duration_since(Instant::now()).as_secs_f64()),
            }
        };
        let recalls = self.cold.recalls.lock().clone();
        recalls.into_iter().map(describe).collect()
    }
}
