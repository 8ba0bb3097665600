//! Archives files by their age, and keeps the disks' fill between two marks.

use super::orders::{Job, Standing};
use crate::catalog::{Ino, LibraryId, Timestamp};
use crate::volume::Volume;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

const NAP: Duration = Duration::from_secs(2);
/// A look at every file is made at least this often, and no more often after one that came to nothing.
const REST: Duration = Duration::from_secs(600);

impl Volume {
    pub(in crate::volume) fn hurry_policy(&self) {
        if self.is_open_for_business() && !self.catalog.read().holdings().libraries.is_empty() {
            self.cold.is_policy_due.store(true, SeqCst);
            self.cold.policy.ring();
        }
    }

    pub(in crate::volume) fn follow_policy(self: &Arc<Self>) {
        let (cold, settings) = (&self.cold, &self.cold.settings);
        let libraries = Vec::from_iter(self.catalog.read().holdings().libraries.keys().copied());
        libraries
            .into_iter()
            .filter_map(|library| self.attach(library).err())
            .for_each(|fault| log::warn!("{fault}"));
        let (mut order, mut archive_at, mut evict_at) = (None, Instant::now(), Instant::now());
        let mut refreshes = BTreeMap::new();
        while !self.closing.load(SeqCst) {
            let (is_hurried, now) = (cold.is_policy_due.load(SeqCst), Instant::now());
            self.tend_bookings();
            self.refresh_sites(&mut refreshes);
            let mut has_just_ended = false;
            if let Some(Ok(Standing::Ended(outcome))) = order.map(|order| self.standing(order)) {
                (order, evict_at, has_just_ended) = (None, now, true);
                archive_at = if outcome.failures.is_empty() { archive_at } else { now + REST };
            }
            if let Some(age) = settings
                .archive_after
                .filter(|_| order.is_none() && !has_just_ended && (is_hurried || now >= archive_at))
            {
                archive_at = now + (age / 4).clamp(NAP, REST);
                order = self
                    .due_for_archiving(age)
                    .and_then(|inodes| self.submit(Job::Archive { inodes, copies: None }).ok());
            }
            let (capacity, available) = self.capacity();
            let excess = |mark: f64| {
                capacity.saturating_sub(available).saturating_sub((mark * capacity as f64) as u64)
            };
            if excess(settings.evict_above) > 0
                && (is_hurried || now >= evict_at)
                && self.is_open_for_business()
                && self.evict_bytes(excess(settings.evict_to)) == 0
            {
                evict_at = now + 5 * NAP;
            }
            // `settle` also waits for the eviction that the archiving allows.
            if is_hurried && order.is_none() {
                cold.is_policy_due.store(false, SeqCst);
            }
            cold.policy.wait(if is_hurried { NAP / 100 } else { NAP });
        }
    }

    /// Orders a look at each site whose time has come. `last` has when each was looked at, and by which order.
    fn refresh_sites(self: &Arc<Self>, last: &mut BTreeMap<LibraryId, (Instant, Option<u64>)>) {
        let sites = self.cold.sites.lock().clone();
        for (library, site) in sites {
            let is_running = |order| matches!(self.standing(order), Ok(Standing::Running(_)));
            if last
                .get(&library)
                .is_none_or(|(at, order)| at.elapsed() >= site.refresh && !order.is_some_and(is_running))
            {
                last.insert(
                    library,
                    (Instant::now(), self.submit(Job::Refresh { libraries: vec![library] }).ok()),
                );
            }
        }
    }

    /// The files that lack a copy, and have been neither written nor moved for this long.
    fn due_for_archiving(&self, age: Duration) -> Option<Vec<u64>> {
        let (catalog, limit) = (self.catalog.read(), Timestamp::from(SystemTime::now().checked_sub(age)?));
        catalog.holdings().libraries.first_key_value()?;
        let old = Vec::<Ino>::from_iter(
            catalog.files(0).filter(|(_, inode, _)| inode.attrs.changed <= limit).map(|(ino, ..)| ino),
        );
        drop(catalog);
        let due = old.into_iter().filter(|ino| {
            self.copies_lacking(*ino, self.cold.settings.copies) > 0 && !self.is_being_written(*ino)
        });
        Some(Vec::from_iter(due.map(|ino| ino.0))).filter(|due| !due.is_empty())
    }
}
