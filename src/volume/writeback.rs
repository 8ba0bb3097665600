//! The thread that gives batches a place, protects them, writes them and enters them in the catalog.
//!
//! Invariant: a row enters the catalog only after every member that is not known to have failed has
//! taken its element. If one does not, the whole batch is placed again elsewhere.

mod compaction;
mod host;
mod regions;
mod replace;

pub use replace::Purpose;

use super::dirty::Batch;
use super::file::{FileState, OpenFile, Origin};
use super::write::Overheads;
use super::{Bell, Error, Volume};
use crate::catalog::{Backing, ExtentMap, Ino, Plot, Record, Request};
use crate::disk::{Buffer, is_host_full};
use crate::layout::{CELL, Code, Run, cells, intersect, span};
use crate::schedule::Owner;
use crate::stream::{Effect, Element, Lease, POLL, Pending, Piece, Tally, derive, spawn, task};
use compaction::Compaction;
use host::HostSpace;
use parking_lot::Mutex;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// As in the kernel's own writeback: what an open file has left dirty for this long is stored.
const DIRTY_AGE: Duration = Duration::from_secs(30);
/// Time between attempts while there is no space.
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Writeback {
    pub bell: Bell,
    /// Counts the flights of all files.
    pub flights: Tally,
    /// Counts the dirty stretches of all files.
    pub stretches: Tally,
    pub host: HostSpace,
    pub compaction: Compaction,
    pub overheads: Overheads,
    /// Counts the times that a place has been given another disk. Change it with the catalog locked.
    pub disk_swaps: AtomicU64,
    arrivals: Mutex<Vec<Arc<OpenFile>>>,
    memory_wanted: AtomicBool,
}

impl Writeback {
    /// The file has become dirty.
    pub fn watch(&self, file: &Arc<OpenFile>) {
        self.arrivals.lock().push(file.clone());
    }

    /// The file has a new flight.
    pub fn attend(&self, file: &Arc<OpenFile>) {
        self.watch(file);
        self.bell.ring();
    }

    /// A writer has changed the file's extents in a way that may leave waste, or use up reserved space.
    pub fn note_extents_changed(&self, ino: Ino, map: &ExtentMap) {
        if map.reserved() == 0 {
            self.overheads.forget(ino);
        }
        let is_compact = match map.all() {
            [] => true,
            [only] => only.run().is_some_and(|run| run.row_range(0) == only.range),
            _ => false,
        };
        if !is_compact {
            self.compaction.note_change(ino);
        }
    }

    pub fn ask_for_memory(&self) {
        self.memory_wanted.store(true, SeqCst);
        self.bell.ring();
    }
}

/// One try at storing a flight.
struct Attempt {
    rows: Vec<(Arc<Run>, u64)>,
    pieces: Vec<Arc<Piece>>,
    writes: Vec<Pending<()>>,
    /// Keeps writes that are still queued off space that has been given back.
    abandoned: Arc<AtomicBool>,
    /// It uses a slow disk because no other had room.
    last_resort: bool,
    disk_swaps: u64,
    memory: Lease,
}

/// Why an attempt came to nothing, the least serious first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Setback {
    /// A disk failed, hangs or was swapped. Another place will do.
    Disk,
    VolumeFull,
    HostFull,
}

enum Stage {
    Due(Instant),
    Writing(Attempt),
}

/// A file with unstored data, and a stage for each of its flights.
struct Client {
    file: Arc<OpenFile>,
    stages: VecDeque<Stage>,
}

impl Volume {
    /// What keeps accepted writes from being stored, for `status`.
    pub(super) fn write_problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        if self.writeback.host.is_full() {
            problems.push(
                "the filesystem under the images is full, so new data is refused; make room on it".into(),
            );
        }
        if let Some(error) = self.open_files().iter().find_map(|file| file.state.lock().trouble) {
            problems.push(format!("accepted writes cannot be stored yet: {error}"));
        }
        problems
    }

    pub(super) fn write_back(self: &Arc<Self>) {
        let volume = self.clone();
        let compactor = spawn("compact", move || volume.compact());
        self.serve_files();
        self.writeback.compaction.bell.ring();
        compactor.join().expect("a panic ends the process");
    }

    fn serve_files(&self) {
        let mut clients = BTreeMap::<Ino, Client>::new();
        while !self.stopped.load(SeqCst) {
            self.writeback.bell.wait(if clients.is_empty() { 10 * POLL } else { POLL });
            for file in std::mem::take(&mut *self.writeback.arrivals.lock()) {
                // A file that was closed and opened again is a new one, and the old one had no flights left.
                let client = clients
                    .entry(file.source.ino)
                    .or_insert_with(|| Client { file: file.clone(), stages: VecDeque::new() });
                client.file = file;
            }
            if self.writeback.memory_wanted.swap(false, SeqCst) && self.writeback.flights.total() == 0 {
                let fullest = clients.values().max_by_key(|client| client.file.state.lock().dirty.memory());
                fullest.inspect(|client| self.launch_all(&client.file, &mut client.file.state.lock()));
            }
            clients.retain(|_, client| self.serve(client));
        }
    }

    /// Moves a file's flights along. Returns whether it has unstored data left.
    fn serve(&self, Client { file, stages }: &mut Client) -> bool {
        let mut state = file.state.lock();
        if state.dirty_since.is_some_and(|since| since.elapsed() > DIRTY_AGE) {
            self.launch_all(file, &mut state);
        }
        let now = Instant::now();
        stages.resize_with(state.flights.len(), || Stage::Due(now));
        drop(state);
        for (index, stage) in stages.iter_mut().enumerate().filter(|_| self.require_unbroken().is_ok()) {
            let outcome = match stage {
                Stage::Due(due) if *due <= now => self
                    .attempt(file, index)
                    .map(|attempt| *stage = Stage::Writing(attempt))
                    .ok_or(Setback::VolumeFull),
                Stage::Due(_) => Ok(()),
                Stage::Writing(attempt) => self.follow(attempt),
            };
            if let Err(setback) = outcome {
                self.abandon(std::mem::replace(stage, Stage::Due(now)));
                self.choose_open_disks();
                if setback != Setback::Disk && self.must_wait_for_space(file, index, setback) {
                    *stage = Stage::Due(now + RETRY);
                } else {
                    self.writeback.bell.ring();
                }
            }
        }
        while matches!(stages.front(), Some(Stage::Writing(attempt)) if attempt.writes.is_empty())
            && self.land(file, &stages[0])
        {
            stages.pop_front();
        }
        let has_work = !file.state.lock().is_clean();
        if !has_work {
            self.retire(file);
        }
        has_work
    }

    /// Deals with a flight that found no space. Returns whether it still has something to store.
    fn must_wait_for_space(&self, file: &OpenFile, index: usize, setback: Setback) -> bool {
        self.discard_if_orphaned(file);
        self.journal.bell.ring();
        let mut state = file.state.lock();
        let flight = &mut state.flights[index];
        if setback == Setback::HostFull {
            flight.refused = Some(self.writeback.host.note_refusal());
        }
        if flight.origin == Origin::Copy {
            flight.live.clear();
            state.dropped_copies += 1;
            return false;
        }
        state.trouble = Some(Error::NoSpace);
        file.landed.notify_all();
        true
    }

    /// Takes room for all rows of a flight, or for none.
    fn place(
        &self,
        state: &mut FileState,
        index: usize,
        mut request: Request,
    ) -> Option<Vec<(Arc<Run>, u64)>> {
        let flight = &state.flights[index];
        let mut space = self.space.lock();
        if let Some(replaces) = flight.replaces {
            return space.place_all(request, replaces);
        }
        let mut rows = Vec::new();
        while !request.range.is_empty() {
            let stripe = flight.stripe.as_ref().filter(|_| request.range == flight.batch.range);
            let exact = stripe.and_then(|stripe| space.place_exactly(&request, stripe.shape, &stripe.disks));
            let Some((run, row)) = exact.or_else(|| space.place(&request, &mut state.plot)) else {
                space.release_rows(&rows);
                return None;
            };
            request.range.start = run.row_range(row).end;
            rows.push((run, row));
        }
        Some(rows)
    }

    /// Places a flight and queues its writes, unless there is no space.
    fn attempt(&self, file: &OpenFile, index: usize) -> Option<Attempt> {
        let (disk_swaps, health) = (self.writeback.disk_swaps.load(SeqCst), &self.engine.health);
        let mut state = file.state.lock();
        let (batch, recorder) = (
            state.flights[index].batch.clone(),
            state.recording.as_ref().map(|(recorder, _)| recorder.stream()),
        );
        let shunned = health.shunned().union(state.off_limits());
        let before = batch.range.start.saturating_sub(1)..batch.range.start;
        let last_disks = || {
            Some(
                file.source
                    .map
                    .read()
                    .runs(&before)
                    .next()
                    .filter(|(_, run)| run.shape.code.data() == 1)?
                    .1
                    .disks(),
            )
        };
        let home = state.plot.as_ref().and_then(Plot::home).or_else(last_disks).unwrap_or_default();
        let mut request = Request {
            range: batch.range.clone(),
            layout: state.layout,
            turn: file.source.ino.0,
            shunned,
            home,
        };
        if state.flights[index].live.is_empty() {
            request.range.start = request.range.end;
        }
        let rows = self.place(&mut state, index, request)?;
        let mut attempt = Attempt {
            last_resort: rows.iter().any(|(run, _)| !run.disks().common(health.shunned()).is_empty()),
            rows,
            pieces: Vec::new(),
            writes: Vec::new(),
            abandoned: Arc::default(),
            disk_swaps,
            memory: self.engine.slack_memory.lease(0),
        };
        state.flights[index].promise.set(0);
        let layout = state.layout;
        self.aim(file, &mut state, layout);
        drop(state);

        let mut extra_memory = 0;
        for (run, row) in &attempt.rows {
            let elements = self.protect(&batch, run, *row);
            extra_memory += elements
                .iter()
                .flatten()
                .filter(|cell| Arc::strong_count(cell) == 1)
                .map(|cell| cell.len() as u64)
                .sum::<u64>();
            let mut writes = Vec::new();
            for (role, buffers) in elements.into_iter().enumerate() {
                let element = Element { run: run.clone(), row: *row, role };
                let (disk, whole, abandoned) = (element.disk(), 0..element.len(), attempt.abandoned.clone());
                if role < run.shape.code.data() {
                    attempt.pieces.extend(
                        cells(&whole)
                            .zip(&buffers)
                            .map(|(cell, buffer)| Piece::new(run, *row, role, cell, buffer.clone())),
                    );
                }
                if !health.failed().contains(disk) {
                    let (reach, bell) = (element.reach(&whole), Some(self.writeback.bell.0.clone()));
                    let (write, pending) = task(disk, reach, Effect::Writes, bell, move |disk| {
                        if abandoned.load(SeqCst) { Ok(()) } else { element.write(disk, 0, &buffers) }
                    });
                    writes.push(write);
                    attempt.writes.push(pending);
                }
            }
            self.engine.submit_row(Owner::File(file.source.ino.0), recorder, writes);
        }
        attempt.memory.set(extra_memory);
        Some(attempt)
    }

    /// The cells of every element of a row, by role.
    fn protect(&self, batch: &Batch, run: &Run, row: u64) -> Vec<Vec<Arc<Buffer>>> {
        let (pool, code, end) = (&self.engine.pool, run.shape.code, run.row_range(row).end);
        let data_cells = |role| {
            let first = run.offset_of(row, role);
            cells(&(0..run.element_len(role)))
                .map(|cell| batch.cell(pool, &(first + cell.start..first + cell.end), end))
                .collect()
        };
        let mut elements: Vec<Vec<Arc<Buffer>>> = (0..code.data()).map(data_cells).collect();
        let checks = Vec::from_iter(code.data()..code.members());
        if let Code::Mirror { .. } = code {
            checks.iter().for_each(|role| elements.push(elements[role % code.data()].clone()));
        } else if !checks.is_empty() {
            elements.resize(code.members(), Vec::new());
            for cell in cells(&(0..run.element_len(0))) {
                let shard = |role: usize| {
                    elements[role].get((cell.start / CELL) as usize).map_or(&[][..], |buffer| {
                        &buffer[..span(&intersect(&cell, &(0..run.element_len(role)))) as usize]
                    })
                };
                let known: Vec<_> = (0..code.data()).map(|role| (role, shard(role))).collect();
                derive(run, pool, span(&cell) as usize, &known, &checks)
                    .into_iter()
                    .for_each(|(role, buffer)| elements[role].push(buffer.into()));
            }
        }
        elements
    }

    /// Takes in the writes that have ended. An error says that the attempt is lost.
    fn follow(&self, attempt: &mut Attempt) -> Result<(), Setback> {
        let shunned = self.engine.health.shunned();
        let mut setback = None;
        if attempt.disk_swaps != self.writeback.disk_swaps.load(SeqCst) {
            setback = Some(Setback::Disk);
        }
        attempt.writes.retain(|write| {
            let result = self.engine.poll(write);
            let found = match &result {
                Some(Err(error)) if is_host_full(error) => Some(Setback::HostFull),
                Some(Err(_)) => Some(Setback::Disk),
                // Rather than wait for a disk that hangs, write elsewhere.
                None if shunned.contains(write.disk) && !attempt.last_resort => Some(Setback::Disk),
                Some(Ok(())) | None => None,
            };
            setback = setback.max(found);
            result.is_none()
        });
        setback.map_or(Ok(()), Err)
    }

    fn abandon(&self, stage: Stage) {
        if let Stage::Writing(attempt) = stage {
            attempt.abandoned.store(true, SeqCst);
            self.space.lock().release_rows(&attempt.rows);
        }
    }

    /// Enters the file's first flight in the catalog, unless a disk was swapped since it was written.
    fn land(&self, file: &OpenFile, stage: &Stage) -> bool {
        let (ino, mut catalog) = (file.source.ino, self.catalog.write());
        let attempt = match stage {
            Stage::Writing(attempt) if attempt.disk_swaps == self.writeback.disk_swaps.load(SeqCst) => {
                attempt
            }
            _ => return false,
        };
        let mut state = file.state.lock();
        let flight = state.flights.pop_front().expect("each stage has a flight");
        let covers_extents = file.source.map.read().within(&flight.batch.range).next().is_some();
        for (run, row) in &attempt.rows {
            let held = run.row_range(*row);
            if !flight.live.overlaps(&held) {
                self.space.lock().release(&(run.clone(), *row..row + 1));
            }
            for range in flight.live.overlapping(&held).map(|live| intersect(live, &held)) {
                catalog.record(Record::Map { ino, range, backing: Some(Backing::Stored(run.clone())) });
            }
            self.note_row_written(run, *row);
        }
        // The stored length grows only with stored data, so a crash leaves no tail of zeros.
        let end = flight.live.last().map_or(0, |live| live.end);
        catalog.update(ino, |attrs| {
            attrs.size = attrs.size.max(end);
            state.overlay(attrs);
        });
        drop(catalog);
        let has_short_row = attempt.rows.iter().any(|(run, _)| run.shape.is_tail);
        if flight.origin == Origin::Write && (covers_extents || has_short_row) {
            self.writeback.note_extents_changed(ino, &file.source.map.read());
        }
        if let Some(refused) = flight.refused {
            drop(refused);
            if !attempt.rows.is_empty() {
                self.writeback.host.note_room();
            }
        }
        file.source.hand_over(&attempt.pieces);
        (state.landings, state.trouble, state.touched) = (state.landings + 1, None, None);
        self.account(&mut state);
        file.landed.notify_all();
        true
    }
}
