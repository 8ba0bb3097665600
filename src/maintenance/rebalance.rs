//! Moves files between disks, to empty one or to spread them over a new one.

use super::board::TaskBoard;
use super::relayout::Relayout;
use super::repair::SAVE_EVERY;
use crate::caller::{Caller, Halt};
use crate::catalog::NameError;
use crate::disk::DiskSet;
use crate::file::{Error, Files, Mover, Purpose, Result, stored};
use crate::layout::{Layout, Run, span};
use crate::meta::Meta;
use crate::report::Task;
use crate::store::Store;
use std::sync::Arc;
use std::time::Instant;

/// Picks the runs to move, file by file.
pub struct Rebalancer {
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) relayout: Arc<Relayout>,
    pub(super) board: Arc<TaskBoard>,
}

impl Rebalancer {
    /// Writes again the runs that `picks`, in the files numbered `from` and up. A drain that had to leave some
    /// for lack of space returns without an error if it moved others, since another pass may find room.
    pub fn move_all(
        &self,
        task: Task,
        mut from: u64,
        picks: &dyn Fn(&Run, Layout) -> bool,
        stop: &dyn Fn() -> bool,
        save: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        self.files.sync_all(&Caller::internal())?;
        self.files.release_plots();
        self.board.begin_pass(&self.meta, task, from, &|map, layout| {
            stored(map, |run| picks(run, layout)).iter().map(span).sum()
        });
        let end = self.meta.view().next_ino();
        let mut saved = Instant::now();
        let mut outcome = Ok(());
        let purpose = if task == Task::Drain { Purpose::Evacuate } else { Purpose::Rearrange };
        let mut has_moved = false;
        let mut lacked_space = false;
        loop {
            let next = self
                .meta
                .view()
                .files(from)
                .next()
                .map(|(ino, inode, map)| (ino, inode.attrs.layout, map.clone()));
            let Some((ino, layout, map)) = next.filter(|(ino, ..)| *ino < end) else { break };
            let picked = || {
                let map = map.read().clone();
                stored(&map, |run| picks(run, layout))
            };
            let ranges = picked();
            if stop() || saved.elapsed() > SAVE_EVERY {
                save(ino.0)?;
                saved = Instant::now();
            }
            let moved = if stop() {
                Err(Halt::Interrupted.into())
            } else if map.read().matrix.is_some() {
                self.relayout.follow_period(ino)
            } else if ranges.is_empty() {
                Ok(())
            } else {
                let moved = Mover::new(&self.files)
                    .rewrite(ino, &ranges, layout, Some(purpose), &|bytes| self.board.advance(task, bytes));
                has_moved |= picked() != ranges;
                moved
            };
            match moved {
                Ok(()) | Err(Error::Name(NameError::NotFound)) => {}
                Err(Error::Unreadable) => outcome = Err(Error::Unreadable),
                Err(Error::NoSpace) if !self.files.is_host_full() => lacked_space = true,
                Err(error) => return Err(error),
            }
            from = ino.0 + 1;
        }
        // Rebalancing only improves, so it is done when nothing more fits.
        let is_stuck = task == Task::Drain && lacked_space && !has_moved;
        if is_stuck { Err(Error::NoSpace) } else { outcome }
    }

    /// Whether a run is narrower than new ones would be, or lies on disks much fuller than another.
    pub fn could_lie_better(&self, run: &Run, layout: Layout) -> bool {
        let widest =
            self.store.next_stripe(layout, DiskSet::default()).map_or(0, |stripe| stripe.disks.len());
        let space = self.store.space();
        let fullest = run.disks().iter().map(|disk| space.free_on(disk)).min().unwrap_or(0);
        let emptiest =
            space.open().minus(run.disks()).iter().map(|disk| space.free_on(disk)).max().unwrap_or(0);
        let is_narrow = !run.shape.is_tail && run.members.len() < widest;
        is_narrow || fullest < emptiest - emptiest / 4
    }
}
