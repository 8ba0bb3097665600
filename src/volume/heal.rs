//! Checks one row against its seals and rewrites what redundancy can bring back. Reads that met damage,
//! scrubs, rebuilds and offline checks all come here.

use super::{Error, Result, Volume};
use crate::catalog::Ino;
use crate::catalog::superblock::copy_positions;
use crate::disk::{BLOCK, Buffer, Disk, DiskId, DiskSet, is_host_full};
use crate::layout::{CELL, Code, Run, cells, intersect, span};
use crate::schedule::Owner;
use crate::stream::{Effect, Element, Halt, POLL, Pending, derive};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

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
    /// Disks whose read errors left a cell that could not be rebuilt.
    erring: DiskSet,
}

type Cells = Vec<Option<Arc<Buffer>>>;

/// While it lives, the run's rows are not given to anyone else.
struct Pin<'a>(&'a Volume, &'a Run);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.0.journal.reclaim.lock().pinned;
        pinned.iter().position(|run| *run == self.1.id).map(|index| pinned.swap_remove(index));
    }
}

impl Volume {
    pub(super) fn treat(&self, ino: Ino, run: &Arc<Run>, row: u64, treatment: Treatment) -> Result<Findings> {
        /// As long as a disk may hang before it is given up.
        const PATIENCE: Duration = Duration::from_secs(30);
        let (began, mut answered) = (Instant::now(), false);
        loop {
            let findings = self.treat_once(ino, run, row, treatment)?;
            if findings.erring.is_empty() || !matches!(treatment, Treatment::Rebuild(_)) {
                return Ok(findings);
            }
            // A rebuild passes a row only once. So a bad sector counts only if its disk reads elsewhere,
            // both before and after: otherwise it may be a link that is being reset.
            let answers = findings.erring.iter().all(|disk| self.answers(disk));
            match answers {
                true if answered => return Ok(findings),
                true => {}
                false if self.closing.load(SeqCst) => return Err(Halt::Interrupted.into()),
                false if began.elapsed() > PATIENCE => return Err(Error::Broken),
                false => std::thread::sleep(POLL),
            }
            answered = answers;
        }
    }

    /// Whether the disk can read the start of either of its superblocks.
    fn answers(&self, disk: DiskId) -> bool {
        let size = self.config.read().member(disk).map(|member| member.size);
        size.into_iter().flat_map(copy_positions).any(|position| {
            let read = move |disk: &dyn Disk| disk.read(position, &mut [&mut Buffer::zeroed(BLOCK as usize)]);
            let place = (disk, position..position + BLOCK);
            self.engine.wait(self.engine.submit(Owner::Background, place, Effect::Reads, read)).is_ok()
        })
    }

    fn treat_once(&self, ino: Ino, run: &Arc<Run>, row: u64, treatment: Treatment) -> Result<Findings> {
        self.journal.reclaim.lock().pinned.push(run.id);
        let _pin = Pin(self, run);
        let Some(map) = self.catalog.read().inode(ino).and_then(|inode| inode.map().cloned()) else {
            return Ok(Findings::default());
        };
        if !map.read().uses(run.id, &run.row_range(row))
            || matches!(treatment, Treatment::Rebuild(disks) if !self.lacks(disks, run))
        {
            return Ok(Findings::default());
        }
        let _memory = self.lease_for_row(run)?;
        let (code, untrusted) = (run.shape.code, self.engine.health.outlook().untrusted);
        let elements: Vec<_> =
            (0..code.members()).map(|role| Element { run: run.clone(), row, role }).collect();
        let is_target = |element: &Element| matches!(treatment, Treatment::Rebuild(disks) if disks.contains(element.disk()));
        let is_of_interest = |element: &Element| match (treatment, code) {
            (Treatment::Rebuild(_), Code::Mirror { .. }) => elements
                .iter()
                .any(|other| is_target(other) && other.role % code.data() == element.role % code.data()),
            _ => true,
        };
        let is_read = |element: &Element| is_of_interest(element) && !untrusted.contains(element.disk());
        let reads: Vec<_> = elements
            .iter()
            .map(|element| is_read(element).then(|| self.start_reading(element, 0..element.len())))
            .collect();
        let mut erring = DiskSet::default();
        let mut held: Vec<Cells> = elements
            .iter()
            .zip(reads)
            .map(|(element, read)| self.finish_reading(element, read, &mut erring))
            .collect();
        self.require_unbroken()?;

        let mut findings = Findings::default();
        let mut renewed = vec![Vec::new(); elements.len()];
        for (index, cell) in cells(&(0..run.element_len(0))).enumerate() {
            let lacking: Vec<usize> = elements
                .iter()
                .filter(|element| {
                    is_of_interest(element) && held[element.role].get(index).is_some_and(Option::is_none)
                })
                .map(|element| element.role)
                .collect();
            let rebuilt: Vec<_> =
                lacking.iter().map(|role| (*role, self.rebuild_cell(run, &held, &cell, *role))).collect();
            for (role, buffer) in rebuilt {
                let element = &elements[role];
                let writes = buffer.is_some()
                    && treatment != Treatment::Verify
                    && (is_read(element) || is_target(element));
                findings.damaged.extend(is_read(element).then_some((element.disk(), writes)));
                renewed[role].extend(writes.then_some(index));
                if buffer.is_none() {
                    findings.erring = erring;
                }
                if buffer.is_none() && role < code.data() {
                    let first = run.offset_of(row, role);
                    let offsets = first + cell.start..first + cell.end.min(element.len());
                    findings.lost.extend(
                        map.read()
                            .runs(&offsets)
                            .filter(|(_, found)| found.id == run.id)
                            .map(|(part, _)| part),
                    );
                }
                held[role][index] = buffer;
            }
        }
        let mut writes = Vec::new();
        for (element, indices) in elements.iter().zip(&renewed) {
            for stretch in indices.chunk_by(|a, b| a + 1 == *b) {
                let buffers: Vec<_> =
                    stretch.iter().filter_map(|index| held[element.role][*index].clone()).collect();
                let (element, first) = (element.clone(), stretch[0] as u64);
                let reach =
                    element.reach(&(first * CELL..element.len().min((first + buffers.len() as u64) * CELL)));
                writes.push(self.engine.submit(
                    Owner::Background,
                    (element.disk(), reach),
                    Effect::Writes,
                    move |disk| element.write(disk, first, &buffers),
                ));
            }
        }
        drop(held);
        let mut outcome = Ok(());
        for write in writes {
            let disk = write.disk;
            match self.engine.wait(write) {
                Ok(()) => self.journal.note_unflushed(DiskSet::default().with(disk)),
                Err(error) if is_host_full(&error) => outcome = Err(Error::NoSpace),
                Err(_) => findings.damaged.iter_mut().for_each(|(on, repaired)| *repaired &= *on != disk),
            }
        }
        outcome.and(self.require_unbroken()).map(|()| findings)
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

    fn finish_reading(
        &self,
        element: &Element,
        read: Option<Pending<Vec<Option<Buffer>>>>,
        erring: &mut DiskSet,
    ) -> Cells {
        let each = cells(&(0..element.len()));
        match read.map(|read| self.engine.wait(read)) {
            None => each.map(|_| None).collect(),
            Some(Ok(buffers)) => buffers.into_iter().map(|buffer| buffer.map(Arc::new)).collect(),
            // One bad sector fails the whole transfer, so the cells are tried one by one.
            Some(Err(_)) => {
                *erring = erring.with(element.disk());
                each.map(|cell| {
                    self.engine.wait(self.start_reading(element, cell)).ok()?.pop()?.map(Arc::new)
                })
                .collect()
            }
        }
    }

    fn rebuild_cell(&self, run: &Run, held: &[Cells], cell: &Range<u64>, lost: usize) -> Option<Arc<Buffer>> {
        let shard = |role: usize| match held[role].get((cell.start / CELL) as usize) {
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
        findings.lost.iter().for_each(|range| self.note_lost(ino, range));
    }

    pub(super) fn note_lost(&self, ino: Ino, range: &Range<u64>) {
        /// Past this many files, `reelfs check` is the tool.
        const MOST_LISTED: usize = 10_000;
        let mut files = self.chores.damaged_files.lock();
        if files.len() < MOST_LISTED && files.insert(ino) {
            drop(files);
            log::error!(
                "{} cannot be read at byte {}, and redundancy cannot rebuild it",
                self.path(ino),
                range.start
            );
        }
    }
}
