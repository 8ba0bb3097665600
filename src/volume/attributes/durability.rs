//! Makes chosen files durable, and leaves the others to fill their rows.

use crate::catalog::Ino;
use crate::stream::Caller;
use crate::volume::{Result, Volume};
use std::collections::BTreeSet;

/// Above this load, commits that nobody has asked for would take too much of the slack.
const BUSY_LOAD: f64 = 0.5;

impl Volume {
    /// Whether the disks have the time to commit each file as it is closed.
    pub fn has_spare_time(&self) -> bool {
        self.load() <= BUSY_LOAD
    }

    /// Returns once these files and all metadata are durable. Files that are known not to be storable at
    /// present are left out, so that their writers go on hearing of it.
    pub fn sync_files(&self, files: &BTreeSet<Ino>) -> Result<()> {
        let caller = Caller::internal();
        let mut outcome = Ok(());
        for file in files.iter().filter_map(|ino| self.find_open(*ino)) {
            let trouble = file.state.lock().trouble;
            let stored = match trouble {
                Some(error) => Err(error),
                None => self.store(&file, &caller),
            };
            outcome = outcome.and(stored);
        }
        self.commit(&caller).and(outcome)
    }
}
