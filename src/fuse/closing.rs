//! Commits files as soon as they are closed.
//!
//! `umount` does not wait for the daemon, and on a plain FUSE mount neither does `sync`. So `close()` waits for
//! the commit while that costs little. In a run of many files it does not, and they are committed in groups.

use crate::catalog::Ino;
use crate::sync::{Condvar, Mutex, rank, spawn};
use crate::volume::Volume;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The longest that one `close()` waits. Hard disks that are spinning commit in a fifth of it.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// Waiting in `close()` takes at most one part in this many of the time.
const WAIT_RATIO: u32 = 20;
/// The waiting that can be saved up, which is enough for a film and the files that come with it.
const SAVED_WAIT: Duration = Duration::from_millis(250);
/// A run of files has ended when none is closed for this long. Each commit in the middle of one would cost
/// a seek and a flush on several disks.
const QUIET: Duration = Duration::from_millis(30);
/// A run that goes on is committed about this often.
const LONGEST_GATHERING: Duration = Duration::from_millis(1500);

/// A leaky bucket of waiting time.
struct WaitBudget {
    /// When all waiting so far will have been earned back.
    repaid_at: Instant,
}

impl WaitBudget {
    fn allows_wait(&self, now: Instant) -> bool {
        self.repaid_at < now + SAVED_WAIT * WAIT_RATIO
    }

    fn spend(&mut self, began: Instant, waited: Duration) {
        self.repaid_at = self.repaid_at.max(began) + waited * WAIT_RATIO;
    }
}

struct State {
    /// The files for the next commit. It holds at most one entry for each file.
    closed: BTreeSet<Ino>,
    /// Whether a `close()` waits for the next commit.
    is_awaited: bool,
    commits_begun: u64,
    commits_ended: u64,
    budget: WaitBudget,
}

pub struct Committer {
    volume: Arc<Volume>,
    state: Mutex<State, rank::ClosedFiles>,
    file_closed: Condvar,
    commit_ended: Condvar,
}

impl Committer {
    /// Works on a thread of its own, for the rest of the process's life.
    pub fn start(volume: Arc<Volume>) -> Arc<Self> {
        let state = State {
            closed: BTreeSet::new(),
            is_awaited: false,
            commits_begun: 0,
            commits_ended: 0,
            budget: WaitBudget { repaid_at: Instant::now() },
        };
        let committer = Arc::new(Self {
            volume,
            state: state.into(),
            file_closed: Condvar::new(),
            commit_ended: Condvar::new(),
        });
        let worker = committer.clone();
        spawn("close", move || worker.run());
        committer
    }

    /// Whether a `close()` should call [`Self::commit_and_wait`] now.
    pub fn is_worth_waiting(&self) -> bool {
        let is_affordable = self.state.lock().budget.allows_wait(Instant::now());
        is_affordable && self.volume.io().has_spare_time()
    }

    /// Returns when the file is durable, or after [`LONGEST_WAIT`].
    pub fn commit_and_wait(&self, ino: Ino) {
        let began = Instant::now();
        let mut state = self.state.lock();
        state.closed.insert(ino);
        state.is_awaited = true;
        self.file_closed.notify_one();
        let wanted = state.commits_begun + 1;
        self.commit_ended.wait_while_for(&mut state, |state| state.commits_ended < wanted, LONGEST_WAIT);
        state.budget.spend(began, began.elapsed());
    }

    pub fn commit_soon(&self, ino: Ino) {
        let mut state = self.state.lock();
        if state.closed.is_empty() {
            self.file_closed.notify_one();
        }
        state.closed.insert(ino);
    }

    /// Waits until a commit is due, and returns its files.
    fn gather(&self) -> BTreeSet<Ino> {
        let mut state = self.state.lock();
        self.file_closed.wait_while(&mut state, |state| state.closed.is_empty());
        let began = Instant::now();
        let mut seen = 0;
        while !state.is_awaited && state.closed.len() > seen && began.elapsed() < LONGEST_GATHERING {
            seen = state.closed.len();
            self.file_closed.wait_while_for(&mut state, |state| !state.is_awaited, QUIET);
        }
        state.is_awaited = false;
        state.commits_begun += 1;
        std::mem::take(&mut state.closed)
    }

    fn run(&self) {
        loop {
            let files = self.gather();
            // What fails here is tried again by the volume, and reported by `close`, `fsync` and `status`.
            if self.volume.io().has_spare_time()
                && let Err(error) = self.volume.files().sync_files(&files)
            {
                tracing::debug!("closed files cannot be committed yet: {error}");
            }

            self.state.lock().commits_ended += 1;
            self.commit_ended.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_of_files_waits_for_a_twentieth_of_its_time_and_a_later_file_waits_again() {
        let (copying, commit) = (Duration::from_millis(2), Duration::from_millis(80));
        let start = Instant::now();
        let mut budget = WaitBudget { repaid_at: start };
        let mut now = start;
        let mut waited = Duration::ZERO;
        for file in 0..100_000 {
            now += copying;
            assert!(file >= 3 || budget.allows_wait(now));
            if budget.allows_wait(now) {
                budget.spend(now, commit);
                now += commit;
                waited += commit;
            }
        }
        assert!(waited <= (now - start) / 20 + SAVED_WAIT + commit, "{waited:?}");
        assert!(budget.allows_wait(now + Duration::from_secs(2)));
    }
}
