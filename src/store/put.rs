//! Writes rows that have been given a place, with their parity or copies.

use super::element::{Element, derive};
use super::space::Store;
use crate::array::{DiskIo, Effect, Pending, task};
use crate::disk::{Buffer, Pool, is_host_full};
use crate::layout::{CELL, Code, Run, cells, intersect, span};
use crate::schedule::{Owner, StreamId};
use crate::sync::{Lease, Wakeup};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Why a write of rows came to nothing, the less serious first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PutFailure {
    /// A disk failed, hangs or was swapped. Another place will do.
    Disk,
    HostFull,
}

/// On whose time rows are written, and who is told when a part of them is.
pub struct Writer {
    pub owner: Owner,
    pub recording: Option<StreamId>,
    pub wakeup: Wakeup,
}

/// The data of one cell that is being written.
pub struct DataCell {
    pub element: Element,
    /// Counted from the start of the element.
    pub bytes: Range<u64>,
    pub buffer: Arc<Buffer>,
}

/// One try at writing some rows.
pub struct RowWrite {
    rows: Vec<(Arc<Run>, u64)>,
    data: Vec<DataCell>,
    writes: Vec<Pending<()>>,
    /// Keeps writes that are still queued off space that has been given back.
    is_abandoned: Arc<AtomicBool>,
    /// It uses a slow disk because no other had room.
    is_last_resort: bool,
    disk_swaps: u64,
    /// Pays for the parity, and for cells that had to be copied.
    memory: Lease,
}

impl RowWrite {
    /// Queues the writes. `disk_swaps` is the store's count from before the rows were placed. `content` gives the
    /// cell at some file offsets, in a row that ends at its second argument.
    pub fn start(
        store: &Store,
        rows: Vec<(Arc<Run>, u64)>,
        disk_swaps: u64,
        writer: &Writer,
        content: impl Fn(&Range<u64>, u64) -> Arc<Buffer>,
    ) -> Self {
        let shunned = store.io.health().shunned();
        let mut write = Self {
            is_last_resort: rows.iter().any(|(run, _)| !run.disks().common(shunned).is_empty()),
            rows: rows.clone(),
            data: Vec::new(),
            writes: Vec::new(),
            is_abandoned: Arc::default(),
            disk_swaps,
            memory: store.io.slack_memory().lease(0),
        };
        for (run, row) in &rows {
            let elements = protect(store.io.pool(), run, *row, &content);
            write.queue_row(&store.io, run, *row, elements, writer);
        }
        write
    }

    pub fn rows(&self) -> &[(Arc<Run>, u64)] {
        &self.rows
    }

    pub fn data(&self) -> &[DataCell] {
        &self.data
    }

    /// Takes in the writes that have ended. After an error, it must be abandoned.
    pub fn poll(&mut self, store: &Store) -> Result<(), PutFailure> {
        let shunned = store.io.health().shunned();
        let mut failure = if self.disk_swaps == store.disk_swaps() { None } else { Some(PutFailure::Disk) };
        self.writes.retain(|write| {
            let result = store.io.poll(write);
            let found = match &result {
                Some(Err(error)) if is_host_full(error) => Some(PutFailure::HostFull),
                Some(Err(_)) => Some(PutFailure::Disk),
                // Rather than wait for a disk that hangs, write elsewhere.
                None if shunned.contains(write.disk) && !self.is_last_resort => Some(PutFailure::Disk),
                Some(Ok(())) | None => None,
            };
            failure = failure.max(found);
            result.is_none()
        });
        failure.map_or(Ok(()), Err)
    }

    /// Whether every disk that is in use has its elements. Ask with the catalog locked, before the rows enter it.
    pub fn is_complete(&self, store: &Store) -> bool {
        self.writes.is_empty() && self.disk_swaps == store.disk_swaps()
    }

    /// Gives the rows' space back.
    pub fn abandon(self, store: &Store) {
        self.is_abandoned.store(true, SeqCst);
        store.space().release_rows(&self.rows);
    }

    fn queue_row(
        &mut self,
        io: &DiskIo,
        run: &Arc<Run>,
        row: u64,
        elements: Vec<Vec<Arc<Buffer>>>,
        writer: &Writer,
    ) {
        let own_cells = elements.iter().flatten().filter(|cell| Arc::strong_count(cell) == 1);
        self.memory.set(self.memory.bytes() + own_cells.map(|cell| cell.len() as u64).sum::<u64>());
        let mut jobs = Vec::new();
        for (role, buffers) in elements.into_iter().enumerate() {
            let element = Element { run: run.clone(), row, role };
            let whole = 0..element.len();
            if role < run.shape.code.data() {
                for (bytes, buffer) in cells(&whole).zip(&buffers) {
                    self.data.push(DataCell { element: element.clone(), bytes, buffer: buffer.clone() });
                }
            }
            if io.health().failed().contains(element.disk()) {
                continue;
            }
            let is_abandoned = self.is_abandoned.clone();
            let wakeup = Some(writer.wakeup.clone());
            let (job, pending) =
                task(element.disk(), element.reach(&whole), Effect::Writes, wakeup, move |disk| {
                    if is_abandoned.load(SeqCst) { Ok(()) } else { element.write(disk, 0, &buffers) }
                });
            jobs.push(job);
            self.writes.push(pending);
        }
        io.schedule(|scheduler, now| scheduler.submit_row(writer.owner, writer.recording, jobs, now));
    }
}

/// The cells of every element of a row, by role.
fn protect(
    pool: &Arc<Pool>,
    run: &Run,
    row: u64,
    content: impl Fn(&Range<u64>, u64) -> Arc<Buffer>,
) -> Vec<Vec<Arc<Buffer>>> {
    let code = run.shape.code;
    let end = run.row_range(row).end;
    let data_cells = |role| {
        let first = run.offset_of(row, role);
        cells(&(0..run.element_len(role)))
            .map(|cell| content(&(first + cell.start..first + cell.end), end))
            .collect()
    };
    let mut elements: Vec<Vec<Arc<Buffer>>> = (0..code.data()).map(data_cells).collect();
    let checks = Vec::from_iter(code.data()..code.members());
    if let Code::Mirror { .. } = code {
        for role in checks.iter() {
            elements.push(elements[role % code.data()].clone());
        }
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
