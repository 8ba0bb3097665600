//! Lets callers wait for a commit that begins after they ask. All who ask meanwhile share it.

use super::error::Result;
use crate::caller::POLL;
use crate::sync::{Condvar, Mutex, rank};

struct State {
    begun: u64,
    ended: u64,
    outcome: Result<()>,
}

pub struct CommitTurns {
    state: Mutex<State, rank::CommitTurns>,
    has_ended: Condvar,
}

impl CommitTurns {
    pub fn new() -> Self {
        Self { state: State { begun: 0, ended: 0, outcome: Ok(()) }.into(), has_ended: Condvar::new() }
    }

    /// For the commit thread.
    pub fn run(&self, commit: impl FnOnce() -> Result<()>) {
        self.state.lock().begun += 1;
        let outcome = commit();
        let mut state = self.state.lock();
        state.ended += 1;
        assert_eq!(state.ended, state.begun, "one thread commits");
        state.outcome = outcome;
        self.has_ended.notify_all();
    }

    /// Calls `request`, which must bring about a commit, and returns that commit's outcome. One that is under
    /// way does not count, since it may have taken the catalog's changes before the caller made its own.
    pub fn await_next(&self, request: impl FnOnce(), keep_waiting: impl Fn() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        let wanted = state.begun + 1;
        request();
        while state.ended < wanted {
            keep_waiting()?;
            self.has_ended.wait_for(&mut state, POLL);
        }
        state.outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sync::explore::{explore, spawn};
    use std::sync::Arc;

    #[derive(Default)]
    struct Counts {
        changes: u32,
        durable: u32,
        requests: u32,
        is_requested: bool,
    }

    #[test]
    fn a_sync_returns_only_after_a_commit_that_has_its_change() {
        const WRITERS: u32 = 3;
        explore(|| {
            let shared =
                Arc::new((CommitTurns::new(), Mutex::<Counts, rank::Value>::default(), Condvar::new()));
            for _ in 0..WRITERS {
                let shared = shared.clone();
                spawn(move || {
                    let (turns, counts, requested) = &*shared;
                    let mut changed = counts.lock();
                    changed.changes += 1;
                    let own = changed.changes;
                    drop(changed);
                    let request = || {
                        let mut counts = counts.lock();
                        counts.requests += 1;
                        counts.is_requested = true;
                        requested.notify_all();
                    };
                    turns.await_next(request, || Ok(())).unwrap();
                    assert!(counts.lock().durable >= own);
                });
            }
            let (turns, counts, requested) = &*shared;
            let mut served = 0;
            while served < WRITERS {
                let mut waiting = counts.lock();
                requested.wait_while(&mut waiting, |counts| !counts.is_requested);
                waiting.is_requested = false;
                served = waiting.requests;
                drop(waiting);
                turns.run(|| {
                    let taken = counts.lock().changes;
                    counts.lock().durable = taken;
                    Ok(())
                });
            }
        });
    }
}
