//! Checks one row against its seals and rewrites what redundancy can bring back. Reads that met damage,
//! scrubs, rebuilds and offline checks all come here.

use super::{Error, Result, Volume};
use crate::catalog::{DamageMark, Ino, SharedMap};
use crate::disk::{Buffer, DiskId, DiskSet, is_host_full};
use crate::layout::{CELL, Code, Run, cells, intersect, span};
use crate::schedule::Owner;
use crate::stream::{Effect, Element, Halt, POLL, Pending, derive};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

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
    /// Offsets of the file, in whole cells, that cannot be had.
    pub lost: Vec<Range<u64>>,
}

/// How an element came to be as it is in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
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
    source: Source,
    /// Those that passed their seals, or were rebuilt.
    cells: Vec<Option<Arc<Buffer>>>,
    /// The indices of the cells that were rebuilt.
    rebuilt: Vec<usize>,
}

impl Held {
    fn lacking(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.len()).filter(|index| self.source != Source::Skipped && self.cells[*index].is_none())
    }
}

/// While it lives, the run's rows are not given to anyone else.
struct Pin<'a>(&'a Volume, &'a Run);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.0.journal.reclaim.lock().pinned;
        pinned.iter().position(|run| *run == self.1.id).map(|index| pinned.swap_remove(index));
    }
}

/// The offsets of the file's extents that lie in data cells which are still lacking.
fn lost_offsets(map: &SharedMap, held: &[Held]) -> Vec<Range<u64>> {
    let mut lost = Vec::new();
    for held in held {
        let Element { run, row, role } = &held.element;
        if *role >= run.shape.code.data() {
            continue;
        }
        let first = run.offset_of(*row, *role);
        for index in held.lacking() {
            let start = index as u64 * CELL;
            let offsets = first + start..first + held.element.len().min(start + CELL);
            lost.extend(
                map.read().runs(&offsets).filter(|(_, found)| found.id == run.id).map(|(part, _)| part),
            );
        }
    }
    lost
}

impl Volume {
    pub(super) fn treat(&self, ino: Ino, run: &Arc<Run>, row: u64, treatment: Treatment) -> Result<Findings> {
        self.journal.reclaim.lock().pinned.push(run.id);
        let _pin = Pin(self, run);
        let map = self.catalog.read().inode(ino).and_then(|inode| inode.map().cloned());
        let Some(map) = map.filter(|map| map.read().uses(run.id, &run.row_range(row))) else {
            return Ok(Findings::default());
        };
        let _memory = self.lease_for_row(run)?;
        let mut held = self.read_row(run, row, treatment);
        self.rebuild_lacking(run, &mut held);
        if held.iter().any(|held| held.lacking().next().is_some()) {
            held.iter_mut().for_each(|held| self.read_doubtful(held));
            self.rebuild_lacking(run, &mut held);
        }
        self.require_unbroken()?;

        let mut findings = Findings { lost: lost_offsets(&map, &held), ..Findings::default() };
        self.rewrite_rebuilt(&held, treatment, &mut findings)?;
        self.require_intact()?;
        if treatment != Treatment::Verify {
            self.record_damage(ino, run, row, treatment, &findings.lost);
        }
        Ok(findings)
    }

    /// Reads the elements that the treatment needs, from the disks that are trusted to have them.
    fn read_row(&self, run: &Arc<Run>, row: u64, treatment: Treatment) -> Vec<Held> {
        let (code, health) = (run.shape.code, &self.engine.health);
        let untrusted = health.outlook().untrusted;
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
            let source = if !is_needed(role) {
                Source::Skipped
            } else if health.take_unreadable(element.id()) {
                Source::Unreadable
            } else if untrusted.contains(element.disk()) {
                Source::Untrusted
            } else {
                reads.push((role, self.start_reading(&element, 0..element.len())));
                Source::Read
            };
            let cells = cells(&(0..element.len())).map(|_| None).collect();
            held.push(Held { element, source, cells, rebuilt: Vec::new() });
        }
        for (role, read) in reads {
            let disk = read.disk;
            match self.engine.wait(read) {
                Ok(buffers) => {
                    held[role].cells = buffers.into_iter().map(|buffer| buffer.map(Arc::new)).collect()
                }
                Err(_) if health.down().contains(disk) => held[role].source = Source::Untrusted,
                Err(_) => held[role].source = Source::Unreadable,
            }
        }
        held
    }

    /// Tries the lacking cells of an element one by one. This is a last resort, since a drive may retry a bad
    /// sector for minutes.
    fn read_doubtful(&self, held: &mut Held) {
        if matches!(held.source, Source::Skipped | Source::Read) {
            return;
        }
        for (index, cell) in cells(&(0..held.element.len())).enumerate() {
            if held.cells[index].is_none() {
                let buffers = self.engine.wait(self.start_reading(&held.element, cell)).unwrap_or_default();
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
    fn rewrite_rebuilt(&self, held: &[Held], treatment: Treatment, findings: &mut Findings) -> Result<()> {
        let mut writes = Vec::new();
        for held in held {
            let disk = held.element.disk();
            let is_damaged = matches!(held.source, Source::Read | Source::Unreadable);
            let is_target = matches!(treatment, Treatment::Rebuild(disks) if disks.contains(disk));
            let is_written = treatment != Treatment::Verify && (is_damaged || is_target);
            if is_damaged {
                // A failed transfer says only that one of its cells is bad.
                let count =
                    if held.source == Source::Read { held.rebuilt.len() } else { held.rebuilt.len().min(1) };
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
            let written = self.engine.wait(write);
            // If the disk has failed, this makes it a part of what it has missed.
            self.journal.note_unflushed(disk, reach);
            if let Err(error) = written {
                findings.damaged.iter_mut().for_each(|(on, repaired)| *repaired &= *on != disk);
                if is_host_full(&error) {
                    outcome = Err(Error::NoSpace);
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
        (reach, self.engine.submit(Owner::Background, place, Effect::Writes, write))
    }

    fn record_damage(&self, ino: Ino, run: &Run, row: u64, treatment: Treatment, lost: &[Range<u64>]) {
        if lost.is_empty() && self.catalog.read().damage(ino).is_empty() {
            return;
        }
        let mut catalog = self.catalog.write();
        // A rebuild of a mirror reads only a part of the row, so it cannot tell that the rest is whole.
        if lost.is_empty() && treatment == Treatment::Repair {
            catalog.clear_damage(ino, &DamageMark { run: run.id, range: run.row_range(row) });
        }
        for range in lost {
            self.mark_damaged(&mut catalog, ino, DamageMark { run: run.id, range: range.clone() });
        }
    }

    fn lease_for_row(&self, run: &Run) -> Result<crate::stream::Lease> {
        let bytes = (run.element_len(0) * run.members.len() as u64).min(self.engine.slack_limit() / 2);
        loop {
            self.require_unbroken()?;
            match self.engine.slack_memory.lease_within(bytes, self.engine.slack_limit()) {
                Some(lease) => return Ok(lease),
                None if self.closing.load(SeqCst) => return Err(Halt::Interrupted.into()),
                None => self.writeback.ask_for_memory(),
            }
            std::thread::sleep(POLL / 10);
        }
    }

    fn start_reading(&self, element: &Element, bytes: Range<u64>) -> Pending<Vec<Option<Buffer>>> {
        let (place, element, pool) =
            ((element.disk(), element.reach(&bytes)), element.clone(), self.engine.pool.clone());
        self.engine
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
        derive(run, &self.engine.pool, span(cell) as usize, &known, &[lost])
            .pop()
            .map(|(_, buffer)| buffer.into())
    }

    /// Counts and logs what a treatment of a mounted volume found.
    pub(super) fn report(&self, ino: Ino, findings: &Findings) {
        let mut cells = self.chores.damaged_cells.lock();
        for (disk, repaired) in &findings.damaged {
            let count = cells.entry(*disk).or_default();
            *count = (count.0 + 1, count.1 + u64::from(*repaired));
        }
        drop(cells);
        for disk in findings
            .damaged
            .iter()
            .filter(|(_, repaired)| *repaired)
            .map(|(disk, _)| *disk)
            .collect::<DiskSet>()
            .iter()
        {
            log::warn!("{disk} held damaged data of {}, which was rebuilt and written again", self.path(ino));
        }
    }
}
