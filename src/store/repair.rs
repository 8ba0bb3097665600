//! Checks one row against its seals and rewrites what redundancy can bring back. Reads that met damage,
//! scrubs, rebuilds and offline checks all come here.

use super::element::{Element, derive};
use super::space::{Error, Store};
use crate::array::{Effect, Pending};
use crate::disk::{Buffer, DiskId, DiskSet, is_host_full};
use crate::layout::{CELL, Code, Run, cells, intersect, span};
use crate::schedule::Owner;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// Read everything, and write nothing.
    Verify,
    Repair,
    /// Write the elements that lie on these disks, reading no more than that takes.
    Rebuild(DiskSet),
}

#[derive(Default)]
pub struct Findings {
    /// A disk for each cell that failed, and whether the cell was rewritten.
    pub damaged: Vec<(DiskId, bool)>,
    /// File offsets, in whole cells, that cannot be had.
    pub lost: Vec<Range<u64>>,
}

/// How an element came to be as it is in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Provenance {
    /// The treatment does not need it.
    Skipped,
    /// Its disk is out, or may lack it.
    Untrusted,
    Read,
    /// The transfer failed, so one of its sectors is bad.
    Unreadable,
}

/// One element of the row under treatment.
struct Held {
    element: Element,
    provenance: Provenance,
    /// Those that passed their seals, or were rebuilt.
    cells: Vec<Option<Arc<Buffer>>>,
    /// The indices of the cells that were rebuilt.
    rebuilt: Vec<usize>,
}

impl Held {
    fn lacking(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len())
            .filter(|index| self.provenance != Provenance::Skipped && self.cells[*index].is_none())
    }
}

/// The file offsets of the data cells that are still lacking.
fn lost_offsets(held: &[Held]) -> Vec<Range<u64>> {
    let mut lost = Vec::new();
    for held in held {
        let Element { run, row, role } = &held.element;
        if *role >= run.shape.code.data() {
            continue;
        }
        let first = run.offset_of(*row, *role);
        for index in held.lacking() {
            let start = index as u64 * CELL;
            lost.push(first + start..first + held.element.len().min(start + CELL));
        }
    }
    lost
}

pub struct RowRepair<'a> {
    store: &'a Store,
}

impl<'a> RowRepair<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store }
    }

    /// The caller has pinned the run, and has memory for a row.
    pub fn treat(&self, run: &Arc<Run>, row: u64, treatment: Treatment) -> Result<Findings, Error> {
        let lifecycle = self.store.io.lifecycle();
        let mut held = self.read_row(run, row, treatment);
        self.rebuild_lacking(run, &mut held);
        if held.iter().any(|held| held.lacking().next().is_some()) {
            for element in &mut held {
                self.read_doubtful(element);
            }
            self.rebuild_lacking(run, &mut held);
        }
        lifecycle.require_available()?;
        let mut findings = Findings { lost: lost_offsets(&held), ..Findings::default() };
        self.rewrite_rebuilt(&held, treatment, &mut findings)?;
        lifecycle.require_intact()?;
        Ok(findings)
    }

    /// Reads the elements that the treatment needs, from the disks that are trusted to have them.
    fn read_row(&self, run: &Arc<Run>, row: u64, treatment: Treatment) -> Vec<Held> {
        let code = run.shape.code;
        let health = self.store.io.health();
        let untrusted = health.untrusted();
        let is_needed = |role: usize| match (treatment, code) {
            (Treatment::Rebuild(disks), Code::Mirror { .. }) => (0..code.members()).any(|other| {
                disks.contains(run.locate(row, other).disk) && other % code.data() == role % code.data()
            }),
            _ => true,
        };
        let mut held = Vec::new();
        let mut reads = Vec::new();
        for role in 0..code.members() {
            let element = Element { run: run.clone(), row, role };
            let provenance = if !is_needed(role) {
                Provenance::Skipped
            } else if health.take_unreadable(element.id()) {
                Provenance::Unreadable
            } else if untrusted.contains(element.disk()) {
                Provenance::Untrusted
            } else {
                reads.push((role, self.start_reading(&element, 0..element.len())));
                Provenance::Read
            };
            let cells = cells(&(0..element.len())).map(|_| None).collect();
            held.push(Held { element, provenance, cells, rebuilt: Vec::new() });
        }
        for (role, read) in reads {
            let disk = read.disk;
            match self.store.io.wait(read) {
                Ok(buffers) => {
                    held[role].cells = buffers.into_iter().map(|buffer| buffer.map(Arc::new)).collect()
                }
                Err(_) if health.down().contains(disk) => held[role].provenance = Provenance::Untrusted,
                Err(_) => held[role].provenance = Provenance::Unreadable,
            }
        }
        held
    }

    /// Tries the lacking cells of an element one by one. This is a last resort, since a drive may retry a bad
    /// sector for minutes.
    fn read_doubtful(&self, held: &mut Held) {
        if matches!(held.provenance, Provenance::Skipped | Provenance::Read) {
            return;
        }
        for (index, cell) in cells(&(0..held.element.len())).enumerate() {
            if held.cells[index].is_none() {
                let buffers = self.store.io.wait(self.start_reading(&held.element, cell)).unwrap_or_default();
                held.cells[index] = buffers.into_iter().flatten().next().map(Arc::new);
            }
        }
    }

    fn rebuild_lacking(&self, run: &Run, held: &mut [Held]) {
        for (index, cell) in cells(&(0..run.element_len(0))).enumerate() {
            for role in 0..held.len() {
                if held[role].lacking().any(|lacking| lacking == index)
                    && let Some(buffer) = self.rebuild_cell(run, held, &cell, role)
                {
                    held[role].cells[index] = Some(buffer);
                    held[role].rebuilt.push(index);
                }
            }
        }
    }

    /// Writes the rebuilt cells where the treatment asks for that, and counts the damaged ones.
    fn rewrite_rebuilt(
        &self,
        held: &[Held],
        treatment: Treatment,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        let mut writes = Vec::new();
        for held in held {
            let disk = held.element.disk();
            let is_damaged = matches!(held.provenance, Provenance::Read | Provenance::Unreadable);
            let is_target = matches!(treatment, Treatment::Rebuild(disks) if disks.contains(disk));
            let is_written = treatment != Treatment::Verify && (is_damaged || is_target);
            if is_damaged {
                // A failed transfer says only that one of its cells is bad.
                let count = if held.provenance == Provenance::Read {
                    held.rebuilt.len()
                } else {
                    held.rebuilt.len().min(1)
                };
                findings.damaged.extend(std::iter::repeat_n((disk, is_written), count));
                findings.damaged.extend(held.lacking().map(|_| (disk, false)));
            }
            if is_written {
                let mut indices = held.rebuilt.clone();
                indices.sort_unstable();
                writes.extend(
                    indices.chunk_by(|a, b| a + 1 == *b).map(|stretch| self.start_writing(held, stretch)),
                );
            }
        }
        let mut outcome = Ok(());
        for (reach, write) in writes {
            let disk = write.disk;
            let written = self.store.io.wait(write);
            // If the disk has failed, this makes it a part of what it has missed.
            self.store.note_unflushed(disk, reach);
            if let Err(error) = written {
                for (on, repaired) in findings.damaged.iter_mut() {
                    *repaired &= *on != disk;
                }
                if is_host_full(&error) {
                    outcome = Err(Error::HostFull);
                }
            }
        }
        outcome
    }

    /// Queues the write of these consecutive cells. Returns where they lie, too.
    fn start_writing(&self, held: &Held, indices: &[usize]) -> (Range<u64>, Pending<()>) {
        let buffers = Vec::from_iter(indices.iter().filter_map(|index| held.cells[*index].clone()));
        let element = held.element.clone();
        let first = indices[0] as u64;
        let end = element.len().min((first + buffers.len() as u64) * CELL);
        let reach = element.reach(&(first * CELL..end));
        let place = (element.disk(), reach.clone());
        let write = move |disk: &dyn crate::disk::Disk| element.write(disk, first, &buffers);
        (reach, self.store.io.submit(Owner::Background, place, Effect::Writes, write))
    }

    fn start_reading(&self, element: &Element, bytes: Range<u64>) -> Pending<Vec<Option<Buffer>>> {
        let place = (element.disk(), element.reach(&bytes));
        let element = element.clone();
        let pool = self.store.io.pool().clone();
        self.store
            .io
            .submit(Owner::Background, place, Effect::Reads, move |disk| element.read(disk, &pool, &bytes))
    }

    fn rebuild_cell(&self, run: &Run, held: &[Held], cell: &Range<u64>, lost: usize) -> Option<Arc<Buffer>> {
        let shard = |role: usize| match held[role].cells.get((cell.start / CELL) as usize) {
            Some(buffer) => {
                Some(&buffer.as_ref()?[..span(&intersect(cell, &(0..run.element_len(role)))) as usize])
            }
            None => Some(&[][..]),
        };
        let sources = run.shape.code.sources(lost, |role| shard(role).map(|_| 0))?;
        let known: Vec<_> = sources.into_iter().filter_map(|role| Some((role, shard(role)?))).collect();
        derive(run, self.store.io.pool(), span(cell) as usize, &known, &[lost])
            .pop()
            .map(|(_, buffer)| buffer.into())
    }
}
