//! Rows on their way from the catalog to the free list.

use crate::catalog::Rows;
use crate::layout::RunId;
use crate::sync::{Mutex, rank};

#[derive(Default)]
struct State {
    /// Their release is not durable yet.
    committing: Vec<Rows>,
    /// They could be used again, if their run were not pinned.
    durable: Vec<Rows>,
    /// Runs that are being repaired, once for each repair.
    pinned: Vec<RunId>,
}

#[derive(Default)]
pub struct Releases(Mutex<State, rank::Releases>);

/// While it lives, the run's rows are not given to anyone else.
pub struct Pin<'a> {
    releases: &'a Releases,
    run: RunId,
}

impl Releases {
    /// A commit has taken the records that release these rows.
    pub fn begin(&self, rows: Vec<Rows>) {
        self.0.lock().committing.extend(rows);
    }

    /// That commit is durable. `free` gets the rows that may be used again.
    pub fn finish(&self, mut free: impl FnMut(&Rows)) {
        let State { committing, durable, pinned } = &mut *self.0.lock();
        durable.append(committing);
        for rows in durable.extract_if(.., |(run, _)| !pinned.contains(&run.id)) {
            free(&rows);
        }
    }

    /// Calls `look` with the rows that are not free yet. None becomes free meanwhile.
    pub fn with_pending<R>(&self, look: impl FnOnce(Vec<Rows>) -> R) -> R {
        let state = self.0.lock();
        look([&state.committing[..], &state.durable].concat())
    }

    /// Pin a run first, and only then check that a file still uses it.
    pub fn pin(&self, run: RunId) -> Pin<'_> {
        self.0.lock().pinned.push(run);
        Pin { releases: self, run }
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.releases.0.lock().pinned;
        let index = pinned.iter().position(|run| *run == self.run).expect("each pin has an entry");
        pinned.swap_remove(index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{BLOCK, DiskId};
    use crate::layout::{Area, Layout, Redundancy, Run, Shape};
    use crate::sync::explore::{explore, spawn};
    use std::sync::Arc;

    #[derive(Default)]
    struct World {
        releases: Releases,
        is_in_a_file: Mutex<bool, rank::Value>,
        is_free: Mutex<bool, rank::Value>,
    }

    #[test]
    fn a_row_that_is_deleted_during_its_repair_is_freed_only_afterwards() {
        explore(|| {
            let shape = Shape::full(Redundancy::None, Layout::Horizontal, 1, BLOCK).unwrap();
            let members = [Area { disk: DiskId(0), position: 0 }].into();
            let run = Arc::new(Run { id: RunId(1), base: 0, shape, members });
            let world = Arc::new(World { is_in_a_file: true.into(), ..World::default() });
            let repaired = world.clone();
            let repair = spawn(move || {
                let _pin = repaired.releases.pin(RunId(1));
                let is_in_a_file = *repaired.is_in_a_file.lock();
                if is_in_a_file {
                    assert!(!*repaired.is_free.lock(), "the repair writes to free space");
                }
            });
            *world.is_in_a_file.lock() = false;
            world.releases.begin(vec![(run, 0..1)]);
            world.releases.finish(|_| *world.is_free.lock() = true);
            repair.join().unwrap();
            world.releases.finish(|_| *world.is_free.lock() = true);
            assert!(*world.is_free.lock());
        });
    }
}
