//! Turns a file into a matrix, or back. The new order is written to a file with no name, whose extents the
//! old one then takes in a single commit. A crash before that leaves the file as it was.

use super::dirty::Dirty;
use super::file::Origin;
use super::{Error, Handle, OpenMode, Result, Volume};
use crate::catalog::{Attrs, Ino, Kind, Record};
use crate::layout::{Matrix, span};
use crate::stream::{Caller, Halt, POLL, Stripe};
use crate::units::MIB;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Neighbouring columns are gathered together until a read is this long.
const GOOD_READ: u64 = 4 * MIB;

impl Volume {
    /// Lays the file out as `wanted`. It gives up with [`Error::Changed`] if the file is written to meanwhile.
    pub(super) fn transpose(
        self: &Arc<Self>,
        ino: Ino,
        wanted: Option<&Matrix>,
        caller: &Caller,
    ) -> Result<()> {
        let lies_as_wanted = |file: &Handle| file.file.source.map.read().matrix.as_deref() == wanted;
        if lies_as_wanted(&self.attach_handle(ino)?) {
            return Ok(());
        }
        caller.require_patience()?;
        // One at a time bounds the memory, and keeps two from doing one file.
        let _turn = loop {
            match self.chores.transposing.try_lock_for(POLL) {
                Some(turn) => break turn,
                None => self.carry_on(caller)?,
            }
        };
        let old = self.open_file(ino, OpenMode::BULK, caller)?;
        if lies_as_wanted(&old) {
            return Ok(());
        }
        self.recall_whole(ino, caller)?;
        let (version, disk_swaps) = (old.file.state.lock().version, self.writeback.disk_swaps.load(SeqCst));
        let is_unchanged = || old.file.state.lock().version == version;
        let shadow = self.make(Ino::ROOT, None, Attrs::new(Kind::File, 0, 0, 0), None, caller)?.ino;
        let new = self.open_file(shadow, OpenMode::BULK, caller);
        self.forget(shadow, 1);
        let (new, layout) = (new?, self.layout_of(&self.catalog.read(), ino));
        self.aim(&new.file, &mut new.file.state.lock(), layout);
        let go_on = || if is_unchanged() { self.carry_on(caller) } else { Err(Error::Changed) };
        let copied = match wanted {
            Some(matrix) => self.write_matrix(&old, &new, matrix, caller, &go_on),
            None => (0..old.len()).step_by(MIB as usize).try_for_each(|at| {
                go_on().and_then(|()| new.write(at, &old.read(at, MIB as usize, caller)?, caller))
            }),
        };
        copied
            .and_then(|()| self.store(&new.file, caller))
            .inspect_err(|_| _ = self.truncate(&new, 0, false))?;

        let mut catalog = self.catalog.write();
        let state = old.file.state.lock();
        // A rebuild that began meanwhile may have passed this file, and not yet reached the other.
        let is_undisturbed = state.version == version
            && state.is_clean()
            && disk_swaps == self.writeback.disk_swaps.load(SeqCst);
        if !is_undisturbed || wanted.is_some_and(|matrix| state.writers > 0 || matrix.grid.len != old.len()) {
            return Err(Error::Changed);
        }
        let former = old.file.source.map.read().clone();
        *old.file.source.former.lock() = Some((former, version));
        catalog.record(Record::Adopt { ino, donor: shadow });
        catalog.record(Record::Matrix { ino, matrix: wanted.cloned() });
        catalog.update(ino, |attrs| attrs.layout = layout);
        old.file.source.note_move();
        Ok(())
    }

    pub(super) fn is_matrix(&self, ino: Ino) -> bool {
        self.catalog
            .read()
            .inode(ino)
            .and_then(|inode| inode.map())
            .is_some_and(|map| map.read().matrix.is_some())
    }

    /// Only a file in its own order can be changed, so this comes first.
    pub(super) fn flatten(self: &Arc<Self>, ino: Ino, caller: &Caller) -> Result<()> {
        while self.is_matrix(ino) {
            match self.transpose(ino, None, caller) {
                Ok(()) | Err(Error::Changed) => self.chores.note_written(ino),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Long work goes on until the volume closes or its caller is killed.
    fn carry_on(&self, caller: &Caller) -> Result<()> {
        caller.excuse_wait();
        if self.closing.load(SeqCst) { Err(Halt::Interrupted.into()) } else { Ok(caller.go_on()?) }
    }

    fn write_matrix(
        &self,
        old: &Handle,
        new: &Handle,
        matrix: &Matrix,
        caller: &Caller,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        // It may have been booked under a larger `-o memory`.
        self.require_row_fits(&matrix.grid, &matrix.pattern)?;
        let (grid, rows) = (matrix.grid, matrix.row_count());
        let fitting = self.engine.slack_limit() / 4 / (grid.column_len() * grid.beat);
        let together = GOOD_READ.div_ceil(grid.element * grid.beat).min(fitting).max(1);
        for first in (0..rows).step_by(together as usize) {
            let batch = first..rows.min(first + together);
            let columns = batch.start * grid.beat..batch.end * grid.beat;
            let _space = self
                .promise(self.worst_space(span(&grid.stored(columns.clone())), together as usize), caller)?;
            drop(self.find_memory(&new.file, caller)?);
            let _memory = self.engine.slack_memory.lease(span(&grid.stored(columns.clone())));
            let mut gathered = self.gather(old, matrix, columns, caller, go_on)?;
            let mut state = new.file.state.lock();
            for (stored, shape, disks) in batch.map(|row| matrix.row(row)) {
                let flight = self.launch(&new.file, &mut state, gathered.cut(stored), Origin::Write);
                flight.stripe = Some(Stripe { shape, disks });
            }
            drop(state);
            self.store(&new.file, caller)?;
        }
        // A row that found no room on its own disks was stored elsewhere, where the timetable does not expect it.
        let map = new.file.source.map.read();
        let lies_well = |(stored, shape, disks): (Range<u64>, _, Vec<_>)| {
            map.runs(&stored).all(|(_, run)| {
                run.shape == shape && run.members.iter().map(|area| area.disk).eq(disks.iter().copied())
            })
        };
        if (0..rows).map(|row| matrix.row(row)).all(lies_well) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// These columns as they are stored.
    fn gather(
        &self,
        old: &Handle,
        matrix: &Matrix,
        columns: Range<u64>,
        caller: &Caller,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Dirty> {
        let (grid, pool, mut gathered) = (matrix.grid, &self.engine.pool, Dirty::default());
        let (stored, zeros) = (grid.stored(columns.clone()), vec![0; MIB as usize]);
        stored
            .clone()
            .step_by(zeros.len())
            .for_each(|at| gathered.write(pool, at, &zeros[..MIB.min(stored.end - at) as usize]));
        for phase in 0..grid.phases() {
            let offset = |column: u64| (phase * grid.rounds + column.min(grid.rounds)) * grid.element;
            for start in (offset(columns.start)..offset(columns.end)).step_by(2 * GOOD_READ as usize) {
                go_on()?;
                let data =
                    old.read(start, (offset(columns.end) - start).min(2 * GOOD_READ) as usize, caller)?;
                for (at, stored) in grid.segments(&(start..start + data.len() as u64)) {
                    gathered.write(
                        pool,
                        stored.start,
                        &data[(at - start) as usize..][..span(&stored) as usize],
                    );
                }
            }
        }
        Ok(gathered)
    }
}
