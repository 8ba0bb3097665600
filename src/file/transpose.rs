//! Turns a file into a matrix, or back. The new order is written to a file with no name, whose extents the
//! old one then takes in a single commit. A crash before that leaves the file as it was.

use super::dirty::Dirty;
use super::error::{Error, Result};
use super::handle::Handle;
use super::state::Origin;
use super::table::Files;
use crate::caller::{Caller, Halt, POLL};
use crate::catalog::{Attrs, Ino, Kind, Record};
use crate::layout::{Matrix, Pattern, Stripe, span};
use crate::meta::{Event, Meta};
use crate::schedule::{Grid, Refusal};
use crate::stream::FormerMap;
use crate::units::MIB;
use std::ops::Range;
use std::sync::Arc;

/// Neighbouring columns are gathered together until a read is this long.
const GOOD_READ: u64 = 4 * MIB;

/// A row of a matrix is written, scrubbed and rebuilt whole, so it must fit in the `free` memory for slack.
pub fn check_row_fits(grid: &Grid, pattern: &Pattern, free: u64) -> Result<(), Refusal> {
    let needed = pattern.access_len(grid) * pattern.code.members() as u64;
    if needed > free { Err(Refusal::Memory { needed, free }) } else { Ok(()) }
}

pub struct Transposer<'a> {
    files: &'a Arc<Files>,
}

impl<'a> Transposer<'a> {
    pub fn new(files: &'a Arc<Files>) -> Self {
        Self { files }
    }

    /// Lays the file out as `wanted`. It gives up with [`Error::Changed`] if the file is written to meanwhile.
    pub fn transpose(&self, ino: Ino, wanted: Option<&Matrix>, caller: &Caller) -> Result<()> {
        let lies_as_wanted = |file: &Handle| file.file.source.map.read().matrix.as_deref() == wanted;
        if lies_as_wanted(&Handle::hold(self.files, ino)?) {
            return Ok(());
        }
        caller.require_may_block()?;
        let _turn = loop {
            match self.files.transpose_turn.try_lock_for(POLL) {
                Some(turn) => break turn,
                None => self.carry_on(caller)?,
            }
        };
        let old = Handle::open_bulk(self.files, ino, caller)?;
        if lies_as_wanted(&old) {
            return Ok(());
        }
        if let Some(tier) = self.files.cold_tier() {
            tier.recall_whole(ino, caller)?;
        }
        let version = old.file.state.lock().version;
        let disk_swaps = self.files.store.disk_swaps();
        let is_unchanged = || old.file.state.lock().version == version;
        let mut catalog = self.files.meta.transact(caller)?;
        let shadow = catalog.create(Ino::ROOT, None, Attrs::new(Kind::File, 0, 0, 0))?;
        Meta::hold(catalog.get(shadow)?);
        drop(catalog);
        let new = Handle::open_bulk(self.files, shadow, caller);
        self.files.meta.forget(shadow, 1);
        let new = new?;
        let layout = self.files.meta.layout_of(&self.files.meta.view(), ino);
        self.files.queue.aim(&new.file, &mut new.file.state.lock(), layout);
        let go_on = || if is_unchanged() { self.carry_on(caller) } else { Err(Error::Changed) };
        let copied = match wanted {
            Some(matrix) => self.write_matrix(&old, &new, matrix, caller, &go_on),
            None => (0..old.len()).step_by(MIB as usize).try_for_each(|at| {
                go_on().and_then(|()| new.write(at, &old.read(at, MIB as usize, caller)?, caller))
            }),
        };
        copied
            .and_then(|()| self.files.store_file(&new.file, caller))
            .inspect_err(|_| _ = new.truncate(0, false))?;

        let mut catalog = self.files.meta.edit();
        let state = old.file.state.lock();
        // A rebuild that began meanwhile may have passed this file, and not yet reached the other.
        let is_undisturbed =
            state.version == version && state.is_clean() && disk_swaps == self.files.store.disk_swaps();
        if !is_undisturbed || wanted.is_some_and(|matrix| state.writers > 0 || matrix.grid.len != old.len()) {
            return Err(Error::Changed);
        }
        let map = old.file.source.map.read().clone();
        old.file.source.set_former(Some(FormerMap { map, version }));
        catalog.record(Record::Adopt { ino, donor: shadow });
        catalog.record(Record::Matrix { ino, matrix: wanted.cloned() });
        catalog.update(ino, |attrs| attrs.layout = layout);
        old.file.source.note_move();
        Ok(())
    }

    pub fn is_matrix(&self, ino: Ino) -> bool {
        self.files
            .meta
            .view()
            .inode(ino)
            .and_then(|inode| inode.map())
            .is_some_and(|map| map.read().matrix.is_some())
    }

    /// Only a file in its own order can be changed, so this comes first.
    pub fn flatten(&self, ino: Ino, caller: &Caller) -> Result<()> {
        while self.is_matrix(ino) {
            match self.transpose(ino, None, caller) {
                Ok(()) | Err(Error::Changed) => self.files.meta.publish(Event::Written(ino)),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Long work goes on until the volume closes or its caller is killed.
    fn carry_on(&self, caller: &Caller) -> Result<()> {
        caller.restart_timeout();
        if self.files.lifecycle.is_closing() {
            Err(Halt::Interrupted.into())
        } else {
            Ok(caller.keep_waiting()?)
        }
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
        check_row_fits(&matrix.grid, &matrix.pattern, self.files.io.slack_limit()).map_err(Error::Busy)?;
        let grid = matrix.grid;
        let rows = matrix.row_count();
        let fitting = self.files.io.slack_limit() / 4 / (grid.column_len() * grid.beat);
        let together = GOOD_READ.div_ceil(grid.element * grid.beat).min(fitting).max(1);
        for first in (0..rows).step_by(together as usize) {
            let batch = first..rows.min(first + together);
            let columns = batch.start * grid.beat..batch.end * grid.beat;
            let _space = self.files.promise(
                self.files.store.worst_space(span(&grid.stored(columns.clone())), together as usize),
                caller,
            )?;
            drop(self.files.find_memory(&new.file, caller)?);
            let _memory = self.files.io.slack_memory().lease(span(&grid.stored(columns.clone())));
            let mut gathered = self.gather(old, matrix, columns, caller, go_on)?;
            let mut state = new.file.state.lock();
            for (stored, shape, disks) in batch.map(|row| matrix.row(row)) {
                let pending_write =
                    self.files.queue.launch(&new.file, &mut state, gathered.cut(stored), Origin::Write);
                pending_write.stripe = Some(Stripe { shape, disks });
            }
            drop(state);
            self.files.store_file(&new.file, caller)?;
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
        let grid = matrix.grid;
        let pool = self.files.io.pool();
        let mut gathered = Dirty::default();
        let stored = grid.stored(columns.clone());
        let zeros = vec![0; MIB as usize];
        for at in stored.clone().step_by(zeros.len()) {
            gathered.write(pool, at, &zeros[..MIB.min(stored.end - at) as usize]);
        }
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
