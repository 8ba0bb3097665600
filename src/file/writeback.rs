//! The thread that gives pending writes a place, has them written, and enters them in the catalog.
//!
//! If one disk does not take its part, the whole pending write is placed again elsewhere.

use super::error::Error;
use super::queue::WriteQueue;
use super::state::{FileState, OpenFile, Origin};
use super::table::Files;
use crate::array::{DiskIo, Lifecycle};
use crate::caller::POLL;
use crate::catalog::{Backing, Ino, Plot, Record, Request};
use crate::disk::DiskSet;
use crate::layout::{Run, intersect};
use crate::meta::Meta;
use crate::schedule::Owner;
use crate::store::{DataCell, PutFailure, RowWrite, Store, Writer};
use crate::stream::{Piece, Recorder};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// As in the kernel's own writeback: what an open file has left dirty for this long is stored.
const DIRTY_AGE: Duration = Duration::from_secs(30);
/// Time between attempts while there is no space.
pub const RETRY: Duration = Duration::from_millis(250);

/// How far one pending write has come.
enum WriteState {
    /// It is placed and written at this time.
    Due(Instant),
    Writing(RowWrite),
}

/// A file with unstored data, and how far each of its pending writes has come.
struct DirtyFile {
    file: Arc<OpenFile>,
    writes: VecDeque<WriteState>,
}

/// The state of the writeback thread.
pub struct Writeback {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) queue: Arc<WriteQueue>,
}

impl Writeback {
    pub fn run(&self) {
        let mut dirty_files = BTreeMap::<Ino, DirtyFile>::new();
        while !self.lifecycle.is_stopped() {
            self.queue.wakeup.wait(if dirty_files.is_empty() { 10 * POLL } else { POLL });
            for file in self.queue.take_arrivals() {
                // A file that was closed and opened again is a new one, and the old one had no pending writes left.
                let dirty = dirty_files
                    .entry(file.source.ino)
                    .or_insert_with(|| DirtyFile { file: file.clone(), writes: VecDeque::new() });
                dirty.file = file;
            }
            if self.queue.take_memory_request() && self.queue.pending.total() == 0 {
                let fullest = dirty_files.values().max_by_key(|dirty| dirty.file.state.lock().dirty.memory());
                if let Some(DirtyFile { file, .. }) = fullest {
                    self.queue.launch_all(file, &mut file.state.lock());
                }
            }
            dirty_files.retain(|_, dirty| self.serve(dirty));
        }
    }

    /// Moves a file's pending writes along. Returns whether it has unstored data left.
    fn serve(&self, DirtyFile { file, writes }: &mut DirtyFile) -> bool {
        let mut state = file.state.lock();
        if state.dirty_since.is_some_and(|since| since.elapsed() > DIRTY_AGE) {
            self.queue.launch_all(file, &mut state);
        }
        let now = Instant::now();
        writes.resize_with(state.pending.len(), || WriteState::Due(now));
        drop(state);
        for (index, progress) in writes.iter_mut().enumerate() {
            if self.lifecycle.require_available().is_ok() {
                self.advance(file, index, progress, now);
            }
        }
        while let Some(WriteState::Writing(write)) = writes.front()
            && write.is_complete(&self.store)
            && self.land(file, write)
        {
            writes.pop_front();
        }
        let has_work = !file.state.lock().is_clean();
        if !has_work {
            self.files.retire(file);
        }
        has_work
    }

    /// Starts the write of a pending write that is due, or takes in how one that is under way has gone.
    fn advance(&self, file: &OpenFile, index: usize, progress: &mut WriteState, now: Instant) {
        let failure = match progress {
            WriteState::Due(due) if *due > now => return,
            WriteState::Due(_) => match self.start_write(file, index) {
                Some(write) => {
                    *progress = WriteState::Writing(write);
                    return;
                }
                None => None,
            },
            WriteState::Writing(write) => match write.poll(&self.store) {
                Ok(()) => return,
                Err(failure) => Some(failure),
            },
        };
        if let WriteState::Writing(write) = std::mem::replace(progress, WriteState::Due(now)) {
            write.abandon(&self.store);
        }
        self.store.choose_open_disks();
        let lacks_space = failure != Some(PutFailure::Disk);
        if lacks_space && self.must_wait_for_space(file, index, failure == Some(PutFailure::HostFull)) {
            *progress = WriteState::Due(now + RETRY);
        } else {
            self.queue.wakeup.wake();
        }
    }

    /// Places a pending write and queues its writes, unless there is no space.
    fn start_write(&self, file: &OpenFile, index: usize) -> Option<RowWrite> {
        let disk_swaps = self.store.disk_swaps();
        let mut state = file.state.lock();
        let batch = state.pending[index].batch.clone();
        let mut request = Request {
            range: batch.range.clone(),
            layout: state.layout,
            turn: file.source.ino.0,
            shunned: self.io.health().shunned().union(state.off_limits()),
            home: home_disks(file, &state, batch.range.start).unwrap_or_default(),
        };
        if state.pending[index].live.is_empty() {
            request.range.start = request.range.end;
        }
        let rows = self.place(&mut state, index, request)?;
        state.pending[index].promise.set(0);
        let layout = state.layout;
        self.queue.aim(file, &mut state, layout);
        let writer = Writer {
            owner: Owner::File(file.source.ino.0),
            recording: state.recording.as_ref().map(Recorder::stream),
            wakeup: self.queue.wakeup.clone(),
        };
        drop(state);
        let content = |range: &Range<u64>, row_end| batch.cell(self.io.pool(), range, row_end);
        Some(RowWrite::start(&self.store, rows, disk_swaps, &writer, content))
    }

    /// Deals with a pending write that found no space. Returns whether it still has something to store.
    fn must_wait_for_space(&self, file: &OpenFile, index: usize, is_host_full: bool) -> bool {
        self.files.discard_if_orphaned(file);
        self.meta.request_sync();
        let mut state = file.state.lock();
        let pending_write = &mut state.pending[index];
        if is_host_full {
            pending_write.refused = Some(self.queue.host.note_refusal());
        }
        if pending_write.origin == Origin::Copy {
            pending_write.live.clear();
            state.dropped_copies += 1;
            return false;
        }
        state.trouble = Some(Error::NoSpace);
        file.landed.notify_all();
        true
    }

    /// Takes room for all rows of a pending write, or for none.
    fn place(
        &self,
        state: &mut FileState,
        index: usize,
        mut request: Request,
    ) -> Option<Vec<(Arc<Run>, u64)>> {
        let pending_write = &state.pending[index];
        let mut space = self.store.space();
        if let Some(replaces) = pending_write.replaces {
            return space.place_all(request, replaces);
        }
        let mut rows = Vec::new();
        while !request.range.is_empty() {
            let stripe = pending_write.stripe.as_ref().filter(|_| request.range == pending_write.batch.range);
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

    /// Enters the file's first pending write in the catalog, unless a disk was swapped since it was written.
    fn land(&self, file: &OpenFile, write: &RowWrite) -> bool {
        let ino = file.source.ino;
        let mut catalog = self.meta.edit();
        if !write.is_complete(&self.store) {
            return false;
        }
        let mut state = file.state.lock();
        let pending_write = state.pending.pop_front().expect("each state has a pending write");
        let covers_extents = file.source.map.read().within(&pending_write.batch.range).next().is_some();
        for (run, row) in write.rows() {
            let held = run.row_range(*row);
            if !pending_write.live.overlaps(&held) {
                self.store.space().release(&(run.clone(), *row..row + 1));
            }
            for range in pending_write.live.overlapping(&held).map(|live| intersect(live, &held)) {
                catalog.record(Record::Map { ino, range, backing: Some(Backing::Stored(run.clone())) });
            }
            self.store.note_row_written(run, *row);
        }
        // The stored length grows only with stored data, so a crash leaves no tail of zeros.
        let end = pending_write.live.last().map_or(0, |live| live.end);
        catalog.update(ino, |attrs| {
            attrs.size = attrs.size.max(end);
            state.overlay(attrs);
        });
        drop(catalog);
        let has_short_row = write.rows().iter().any(|(run, _)| run.shape.is_tail);
        if pending_write.origin == Origin::Write && (covers_extents || has_short_row) {
            self.queue.note_extents_changed(ino, &file.source.map.read());
        }
        if let Some(refused) = pending_write.refused {
            drop(refused);
            if !write.rows().is_empty() {
                self.queue.host.note_room();
            }
        }
        let piece = |cell: &DataCell| {
            Piece::new(
                &cell.element.run,
                cell.element.row,
                cell.element.role,
                cell.bytes.clone(),
                cell.buffer.clone(),
            )
        };
        file.source.hand_over(&Vec::from_iter(write.data().iter().map(piece)));
        state.landings += 1;
        state.trouble = None;
        state.touched = None;
        self.queue.account(&mut state);
        file.landed.notify_all();
        true
    }
}

/// The disks on which a clustered file has its bytes before `offset`.
fn home_disks(file: &OpenFile, state: &FileState, offset: u64) -> Option<DiskSet> {
    if let Some(home) = state.plot.as_ref().and_then(Plot::home) {
        return Some(home);
    }
    let map = file.source.map.read();
    let (_, run) = map.runs(&(offset.saturating_sub(1)..offset)).next()?;
    if run.shape.code.data() == 1 { Some(run.disks()) } else { None }
}
