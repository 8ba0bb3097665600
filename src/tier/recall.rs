//! Brings absent ranges to the disks. What a medium gives is checked, and then takes the way of any
//! write, so it can be read at once and changes neither the file's times nor its archive's standing.

use super::copy_reader::{CopyReader, best_copies_first, worse};
use super::direct::DirectReaders;
use super::evict::Evictor;
use super::libraries::{Libraries, medium_name};
use super::task::Task;
use crate::array::{DiskIo, Lifecycle};
use crate::caller::{Caller, Halt, POLL};
use crate::catalog::{Archive, CHUNK, ExtentMap, Ino, MediumId, Part};
use crate::file::{Error, Files, Handle, Result};
use crate::layout::{intersect, span};
use crate::library::Fault;
use crate::meta::{Event, Meta};
use crate::report::RecallStatus;
use crate::schedule::jukebox::Playing;
use crate::schedule::{BURST, Client, HEAD_START, Seconds};
use crate::sync::{Detached, Mutex, rank};
use crate::units::{MIB, Rate};
use rangemap::RangeSet;
use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// A read that skips no more than this is no seek.
pub const NEAR: u64 = 2 * MIB;

/// While the disks have time to spare, staging is reserved at the first of these multiples of the rate that fits.
const SPEED_UPS: [u64; 3] = [8, 4, 2];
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
    /// as the content has `ragged_version`. So a recalled file lies as well as a new one.
    ragged: RangeSet<u64>,
    ragged_version: Option<u64>,
    archive: Arc<Archive>,
    /// Bytes a second that the disks are sure to take.
    speed: f64,
    pub state: Mutex<State, rank::Recall>,
}

pub struct State {
    /// One for each medium, each with a thread.
    legs: Vec<Leg>,
    holds: u64,
    held_until: Instant,
    pub done: u64,
    pub failure: Option<(Error, Instant)>,
}

struct Leg {
    rest: Range<u64>,
    medium: MediumId,
    reader: Weak<CopyReader>,
}

/// A recall goes on for as long as there is a hold on it, and a moment more.
pub struct RecallHold(Arc<Recall>);

impl RecallHold {
    pub fn new(recall: &Arc<Recall>) -> Self {
        recall.state.lock().holds += 1;
        Self(recall.clone())
    }
}

impl Deref for RecallHold {
    type Target = Arc<Recall>;

    fn deref(&self) -> &Arc<Recall> {
        &self.0
    }
}

impl Drop for RecallHold {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.holds -= 1;
        state.held_until = Instant::now();
    }
}

impl Recall {
    /// When a reader at `offset` is no earlier than the one for whom it was planned.
    pub fn start_for(&self, offset: u64) -> Option<Instant> {
        let Viewing { origin, rate } = self.viewing?;
        let promise = self.promise()?;
        let gap = Duration::from_secs_f64(offset.abs_diff(origin) as f64 / rate.bytes_per_second());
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
        let readers = Vec::from_iter(self.state.lock().legs.iter().filter_map(|leg| leg.reader.upgrade()));
        readers.iter().map(|reader| reader.promise()).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// The parts of `range` that it should write, if the file has these extents and this version.
    fn to_stage(&self, range: &Range<u64>, map: &ExtentMap, version: u64) -> RangeSet<u64> {
        let absent: RangeSet<u64> = map.absences(range).collect();
        let mut parts: RangeSet<u64> = absent.intersection(&self.wanted).collect();
        if Some(version) == self.ragged_version {
            parts.extend(self.ragged.overlapping(range).cloned());
        }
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

/// The fields are those of [`Recall`]. `whole` reaches from the first byte that is written to the last.
struct Plan {
    archive: Arc<Archive>,
    wanted: RangeSet<u64>,
    ragged: RangeSet<u64>,
    version: Option<u64>,
    whole: Range<u64>,
}

/// Starts recalls, and runs each on a thread for each of its media.
pub struct Recalls {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) evictor: Arc<Evictor>,
    pub(super) threads: Detached,
    pub(super) under_way: Mutex<Vec<Arc<Recall>>, rank::Recalls>,
    pub(super) direct: DirectReaders,
}

impl Recalls {
    /// Admits a recall of what is absent of `ranges`: for space, for the disks' time, and for the library's. The
    /// copy that begins on the medium to `prefer` is tried first.
    pub fn start_recall(
        self: &Arc<Self>,
        ino: Ino,
        ranges: &RangeSet<u64>,
        viewing: Option<Viewing>,
        prefer: Option<MediumId>,
        caller: &Caller,
    ) -> Result<Option<RecallHold>> {
        let mut handle = Handle::open_bulk(&self.files, ino, caller)?;
        let Some(plan) = self.plan_recall(&handle, ranges, prefer)? else { return Ok(None) };
        let Plan { archive, wanted, ragged, version, whole } = plan;
        let set_aside = handle.staging_space();
        let needed = wanted.iter().chain(ragged.iter()).map(span).sum::<u64>();
        let lacking = (needed + needed / 64).saturating_sub(set_aside);
        if self.evictor.would_evict_in_vain(lacking) {
            return Err(Error::NoSpace);
        }
        let space = self.files.promise(lacking, caller)?;
        handle.begin_writing(None);
        handle.set_staging_space(set_aside + space.bytes());
        drop(space);
        let speed = viewing.map_or(f64::INFINITY, |viewing| {
            self.reserve_staging(&handle, viewing.rate, 1).unwrap_or(viewing.rate).bytes_per_second()
        });
        let parts = archive.copies[0].iter().filter(|part| wanted.overlaps(&part.range));
        let legs = Vec::from_iter(parts.map(|part| Leg {
            rest: intersect(&part.range, &whole),
            medium: part.medium,
            reader: Weak::new(),
        }));
        let count = legs.len();
        let state = State { legs, holds: 0, held_until: Instant::now(), done: 0, failure: None }.into();
        let hold = RecallHold::new(&Arc::new(Recall {
            ino,
            viewing,
            wanted,
            ragged,
            ragged_version: version,
            archive,
            speed,
            state,
        }));
        self.under_way.lock().push(hold.clone());
        let handle = Arc::new(handle);
        for leg in 0..count {
            let recall = hold.clone();
            let handle = handle.clone();
            let first = self.next_copy(&hold, leg, &[]);
            let recalls = self.clone();
            let span = tracing::debug_span!("recall", inode = ino.0, leg);
            self.threads
                .spawn("recall", move || span.in_scope(|| recalls.run_leg(&recall, leg, handle, first)));
        }
        Ok(Some(hold))
    }

    /// Reserves the writes of a file that is staged for readers, with `more` recalls still to begin, and returns
    /// the rate for each. While the disks have time to spare that is several times `rate`, so that the drive
    /// is soon free again.
    pub fn reserve_staging(&self, handle: &Handle, rate: Rate, more: u64) -> Option<Rate> {
        let ino = handle.ino();
        let is_played = |recall: &&Arc<Recall>| recall.viewing.is_some() && recall.state.lock().holds > 0;
        let count = (self.of_file(ino).iter().filter(is_played).count() as u64 + more).max(1);
        let each = || {
            let each = Rate::from_bits_per_second(handle.recording_rate()?.bits_per_second() / count);
            if each >= rate { Some(each) } else { None }
        };
        if each().is_none() {
            let before = handle.recording_rate();
            let times = |factor: u64| {
                Rate::from_bits_per_second(rate.bits_per_second().saturating_mul(factor * count))
            };
            let client = Client { pid: std::process::id(), uid: 0 };
            let reserve = |rate| self.files.reserve_for_writing(ino, Some(rate), client, None).ok().flatten();
            self.files.replace_recording(ino, || {
                let fast = SPEED_UPS
                    .iter()
                    .find_map(|factor| reserve(times(*factor)).filter(|_| self.io.load() < 0.5));
                fast.or_else(|| reserve(times(1))).or_else(|| reserve(before?))
            });
        }
        each()
    }

    /// The recalls of one file that are under way.
    pub fn of_file(&self, ino: Ino) -> Vec<Arc<Recall>> {
        self.under_way.lock().iter().filter(|recall| recall.ino == ino).cloned().collect()
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.lock().is_empty()
    }

    /// Joins a recall that suits, or starts one.
    pub fn join_or_start(
        self: &Arc<Self>,
        handle: &Handle,
        offset: u64,
        rate: Option<Rate>,
        caller: &Caller,
    ) -> Result<Option<RecallHold>> {
        let ino = handle.ino();
        let _turn = handle.recall_turn(caller)?;
        let Some(absent) = handle.next_absent(offset) else { return Ok(None) };
        let others = self.of_file(ino);
        match others.iter().find(|recall| recall.suits(offset, absent, rate)) {
            Some(shared) => Ok(Some(RecallHold::new(shared))),
            None => self.start_recall(
                ino,
                &onward(absent),
                rate.map(|rate| Viewing { origin: offset, rate }),
                None,
                caller,
            ),
        }
    }

    /// Works out what a recall of `ranges` must bring, or `None` if none of that is absent.
    fn plan_recall(
        &self,
        handle: &Handle,
        ranges: &RangeSet<u64>,
        prefer: Option<MediumId>,
    ) -> Result<Option<Plan>> {
        let catalog = self.meta.view();
        let is_current = catalog.get(handle.ino())?.archived().is_some_and(|archived| archived.is_current);
        let archive = best_copies_first(&catalog, handle.ino());
        handle.inspect(|map, version| {
            let wanted: RangeSet<u64> = ranges.iter().flat_map(|range| map.absences(range)).collect();
            let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else { return Ok(None) };
            let mut archive = archive.filter(|archive| last.end <= archive.size).ok_or(Error::Unreadable)?;
            if prefer.is_some() {
                Arc::make_mut(&mut archive).copies.sort_by_key(|copy| Some(copy[0].medium) != prefer);
            }
            let goes_to_the_end = ranges.len() == 1 && ranges.contains(&(archive.size - 1));
            let is_as_archived = is_current && version.is_some();
            let ragged = if goes_to_the_end && is_as_archived {
                ragged(map, &(first.start..archive.size))
            } else {
                RangeSet::new()
            };
            let whole = first.start..ragged.last().map_or(0, |last| last.end).max(last.end);
            Ok(Some(Plan { archive, wanted, ragged, version, whole }))
        })
    }

    /// Asks for the first copy of what the leg needs next that has not `failed`.
    fn next_copy(
        &self,
        recall: &Recall,
        leg: usize,
        failed: &[Part],
    ) -> Option<(Part, Result<Arc<CopyReader>, Fault>)> {
        let rest = recall.state.lock().legs[leg].rest.clone();
        let part =
            recall.archive.parts().find(|part| part.range.contains(&rest.start) && !failed.contains(part))?;
        let playing = recall.viewing.map(|Viewing { origin, rate }| {
            let rate = rate.bytes_per_second();
            Playing { rate, cover: rest.start.saturating_sub(origin) as f64 / rate - MARGIN }
        });
        let reader = CopyReader::open(
            &self.libraries,
            &recall.archive,
            part,
            intersect(&rest, &part.range),
            recall.speed,
            playing,
        )
        .map(Arc::new);
        let leg = &mut recall.state.lock().legs[leg];
        leg.medium = part.medium;
        leg.reader = reader.as_ref().map_or(Weak::new(), Arc::downgrade);
        Some((part.clone(), reader))
    }

    fn run_leg(
        &self,
        recall: &Arc<Recall>,
        leg: usize,
        handle: Arc<Handle>,
        mut next: Option<(Part, Result<Arc<CopyReader>, Fault>)>,
    ) {
        let mut failed = Vec::new();
        let mut failure = None;
        while let Some((part, reader)) = next.take() {
            let began_at = recall.state.lock().legs[leg].rest.start;
            let outcome = reader
                .map_err(anyhow::Error::from)
                .and_then(|reader| self.stage_part(recall, leg, &handle, &part, &reader));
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
                    tracing::error!("{} cannot be recalled: {error:#}", self.meta.path(recall.ino));
                }
                failed.push(part);
                failure = Some(worse(failure, cause));
            }
            if matches!(failure, None | Some(Error::Offline | Error::BadMedium)) && !rest.is_empty() {
                next = self.next_copy(recall, leg, &failed);
                failure = failure.or(Some(Error::BadMedium));
            }
        }
        drop(handle);
        let mut state = recall.state.lock();
        state.legs[leg].rest.end = 0;
        state.failure = state.failure.or(failure.map(|error| (error, Instant::now())));
        drop(state);
        if recall.has_ended() {
            self.under_way.lock().retain(|other| !Arc::ptr_eq(other, recall));
            self.meta.note_used(recall.ino);
            self.meta.publish(Event::Changed(recall.ino));
        }
        self.files.note_recall_ended(recall.ino);
    }

    fn is_wanted(&self, recall: &Recall, handle: &Handle) -> bool {
        /// Servers close a file and open it again between requests.
        const LINGER: Duration = Duration::from_secs(2);
        // The reservation must not look idle while the robot works.
        handle.keep_recording_alive();
        let state = recall.state.lock();
        self.lifecycle.is_writable()
            && state.failure.is_none()
            && (state.holds > 0 || state.held_until.elapsed() < LINGER)
    }

    fn stage_part(
        &self,
        recall: &Recall,
        leg: usize,
        handle: &Handle,
        part: &Part,
        reader: &CopyReader,
    ) -> anyhow::Result<()> {
        let rest = intersect(&recall.state.lock().legs[leg].rest, &part.range);
        let stage = |at: u64, bytes: &[u8]| {
            let range = at..at + bytes.len() as u64;
            handle.stage(at, bytes, &|map, version| recall.to_stage(&range, map, version))
        };
        let mut lead_up =
            recall.ragged.get(&rest.start.wrapping_sub(1)).map(|before| before.start..rest.start);
        for chunk in reader.pieces(part, &rest) {
            let is_needed =
                handle.wants_staged(&chunk, &|map, version| recall.to_stage(&chunk, map, version));
            if is_needed {
                let is_wanted = || self.is_wanted(recall, handle);
                let bytes = reader.read_piece(
                    &self.libraries,
                    recall.ino,
                    &recall.archive,
                    part,
                    &chunk,
                    &is_wanted,
                )?;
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
                    stage(at, &data)?;
                }
                stage(chunk.start, &bytes)?;
            }
            tracing::debug!("has come to byte {}", chunk.end);
            let mut state = recall.state.lock();
            state.legs[leg].rest.start = chunk.end;
            state.done +=
                recall.wanted.overlapping(&chunk).map(|part| span(&intersect(part, &chunk))).sum::<u64>();
        }
        Ok(())
    }

    /// Returns once the recall has ended, and what it brought is stored. `progress` hears of new bytes.
    pub fn finish_recall(&self, hold: &RecallHold, caller: &Caller, progress: &dyn Fn(u64)) -> Result<()> {
        let mut reported = 0;
        while !hold.has_ended() {
            caller.keep_waiting_long()?;
            self.lifecycle.require_writable()?;
            std::thread::sleep(POLL / 10);
            let done = hold.state.lock().done;
            progress(done - std::mem::replace(&mut reported, done));
        }
        caller.restart_timeout();
        hold.failure().map_or(Ok(()), Err)?;
        self.files.flush(hold.ino, caller)
    }

    pub fn recall_whole(self: &Arc<Self>, ino: Ino, caller: &Caller) -> Result<()> {
        let hold = self.start_recall(ino, &onward(0), None, None, caller)?;
        hold.map_or(Ok(()), |hold| self.finish_recall(&hold, caller, &|_| {}))
    }

    pub fn describe(&self) -> Vec<RecallStatus> {
        let describe = |recall: Arc<Recall>| {
            let State { done, holds, .. } = *recall.state.lock();
            let path = self.meta.path(recall.ino);
            let medium = recall.medium();
            RecallStatus {
                path,
                medium: medium_name(&self.meta.view(), medium),
                done_bytes: done,
                total_bytes: recall.wanted.iter().map(span).sum(),
                readers: holds,
                starts_in_seconds: recall
                    .promise()
                    .map(|start| start.saturating_duration_since(Instant::now()).as_secs_f64()),
            }
        };
        let recalls = self.under_way.lock().clone();
        recalls.into_iter().map(describe).collect()
    }

    /// Recalls the files medium by medium: whole, or only what stays of them after an eviction.
    pub fn recall_all(
        self: &Arc<Self>,
        task: &Task,
        files: Vec<Ino>,
        heads_only: bool,
    ) -> anyhow::Result<()> {
        /// Enough to have the next file of each drive's medium waiting.
        const AT_ONCE: usize = 8;
        let lacking = |ino: Ino| {
            let (archive, map) = self
                .meta
                .view()
                .inode(ino)
                .and_then(|inode| Some((inode.archived()?.archive.clone(), inode.map()?.clone())))?;
            let ranges = if heads_only { self.evictor.residue(ino, &archive) } else { onward(0) };
            let map = map.read();
            let bytes: u64 =
                ranges.iter().flat_map(|range| map.absences(range)).map(|range| span(&range)).sum();
            (bytes > 0).then_some((archive.copies[0][0].medium, ino, ranges, bytes))
        };
        let mut waiting = Vec::from_iter(files.into_iter().filter_map(lacking));
        waiting.sort_by_key(|(medium, ino, ..)| (*medium, *ino));
        task.expect(waiting.iter().map(|(.., bytes)| bytes).sum());
        let mut waiting = waiting.into_iter();
        let mut running = VecDeque::new();
        loop {
            self.lifecycle.require_writable()?;
            let start = |(_, ino, ranges, bytes): (_, _, _, u64)| {
                let lacking = bytes.saturating_sub(self.meta.capacity().1);
                if lacking > 0 && !self.evictor.would_evict_in_vain(bytes) {
                    self.evictor.evict_for_room(lacking, &|_| {});
                }
                (ino, bytes, self.start_recall(ino, &ranges, None, None, &Caller::internal()))
            };
            running.extend(Vec::from_iter(waiting.by_ref().take(AT_ONCE - running.len()).map(start)));
            let Some((ino, bytes, hold)) = running.pop_front() else {
                return Ok(self.meta.sync(&Caller::internal())?);
            };
            let finished = hold.and_then(|hold| {
                hold.map_or(Ok(()), |hold| {
                    self.finish_recall(&hold, &Caller::internal(), &|bytes| task.advance(bytes))
                })
            });
            match finished {
                Err(error) => task.fail(&self.meta.path(ino), &error.into()),
                Ok(()) if heads_only => {}
                Ok(()) => task.count(bytes),
            }
            self.meta.publish(Event::Changed(ino));
        }
    }
}
