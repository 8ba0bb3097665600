//! Moves files between disks, to empty one or to spread them over a new one.

use super::relayout::stored;
use super::sweep::SAVE_EVERY;
use super::writeback::Purpose;
use super::{Error, Result, Volume};
use crate::catalog::NameError;
use crate::disk::DiskSet;
use crate::layout::{Layout, Run};
use crate::report::Task;
use crate::stream::Halt;
use std::sync::Arc;
use std::time::Instant;

impl Volume {
    /// Writes again the runs that `picks`, in the files numbered `from` and up. A drain that had to leave some
    /// for lack of space returns without an error if it moved others, since another pass may find room.
    pub(super) fn move_all(
        self: &Arc<Self>,
        task: Task,
        mut from: u64,
        picks: &dyn Fn(&Run, Layout) -> bool,
        stop: &dyn Fn() -> bool,
        save: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        self.sync_all(&crate::stream::Caller::internal())?;
        self.release_plots();
        self.begin_progress(task, from, &|map, layout| {
            stored(map, |run| picks(run, layout)).iter().map(crate::layout::span).sum()
        });
        let (end, mut saved, mut outcome) = (self.catalog.read().next_ino(), Instant::now(), Ok(()));
        let purpose = if task == Task::Drain { Purpose::Evacuate } else { Purpose::Rearrange };
        let mut has_moved = false;
        let mut lacked_space = false;
        loop {
            let next = self
                .catalog
                .read()
                .files(from)
                .next()
                .map(|(ino, inode, map)| (ino, inode.attrs.layout, map.clone()));
            let Some((ino, layout, map)) = next.filter(|(ino, ..)| *ino < end) else { break };
            let ranges = stored(&map.read(), |run| picks(run, layout));
            if stop() || saved.elapsed() > SAVE_EVERY {
                save(ino.0)?;
                saved = Instant::now();
            }
            match if stop() {
                Err(Halt::Interrupted.into())
            } else if map.read().matrix.is_some() {
                self.follow_period(ino)
            } else if ranges.is_empty() {
                Ok(())
            } else {
                let moved = self
                    .rewrite(ino, &ranges, layout, Some(purpose), &|bytes| self.chores.advance(task, bytes));
                has_moved |= stored(&map.read(), |run| picks(run, layout)) != ranges;
                moved
            } {
                Ok(()) | Err(Error::Name(NameError::NotFound)) => {}
                Err(Error::Unreadable) => outcome = Err(Error::Unreadable),
                Err(Error::NoSpace) if !self.writeback.host.is_full() => lacked_space = true,
                Err(error) => return Err(error),
            }
            from = ino.0 + 1;
        }
        // Rebalancing only improves, so it is done when nothing more fits.
        let is_stuck = task == Task::Drain && lacked_space && !has_moved;
        if is_stuck { Err(Error::NoSpace) } else { outcome }
    }

    /// Whether a run is narrower than new ones would be, or lies on disks much fuller than another.
    pub(super) fn could_lie_better(&self, run: &Run, layout: Layout) -> bool {
        let widest = self.next_stripe(layout, DiskSet::default()).map_or(0, |stripe| stripe.disks.len());
        let space = self.space.lock();
        let fullest = run.disks().iter().map(|disk| space.free_on(disk)).min().unwrap_or(0);
        let emptiest =
            space.open().minus(run.disks()).iter().map(|disk| space.free_on(disk)).max().unwrap_or(0);
        let is_narrow = !run.shape.is_tail && run.members.len() < widest;
        is_narrow || fullest < emptiest - emptiest / 4
    }
}
