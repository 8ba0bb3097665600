//! Starts the work that nobody asks for: archiving by age, eviction between two marks, and upkeep.

use super::health::depends_on_archive;
use super::orders::{Job, Standing};
use crate::catalog::{Ino, LibraryId, Timestamp};
use crate::report::Outcome;
use crate::volume::Volume;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

const NAP: Duration = Duration::from_secs(2);
/// A look at every file is made at least this often, and no more often after one that came to nothing.
const REST: Duration = Duration::from_secs(600);

/// Upkeep that has failed waits this many of its turns, so that a robot does not fetch a bad tape at each.
const TURNS_AFTER_FAILURE: u32 = 6;

/// One kind of order that the policy places, no more than one at a time.
struct Recurring {
    order: Option<u64>,
    due: Instant,
}

impl Recurring {
    fn new(due: Instant) -> Self {
        Self { order: None, due }
    }

    /// Returns the outcome once, when the order has ended.
    fn poll(&mut self, volume: &Volume) -> Option<Outcome> {
        let outcome = match volume.standing(self.order?) {
            Ok(Standing::Running(_)) => return None,
            Ok(Standing::Ended(outcome)) => outcome,
            Err(_) => Outcome::default(),
        };
        self.order = None;
        Some(outcome)
    }

    fn may_start(&self, is_hurried: bool) -> bool {
        self.order.is_none() && (is_hurried || Instant::now() >= self.due)
    }
}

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
        let upkeep_turn = settings.verify_every.map_or(REST, |period| (period / 4).clamp(NAP, REST));
        let mut archiving = Recurring::new(Instant::now());
        let mut evicting = Recurring::new(Instant::now());
        let mut upkeep = Recurring::new(Instant::now() + upkeep_turn);
        let mut refreshes = BTreeMap::new();
        while !self.closing.load(SeqCst) {
            let is_hurried = cold.is_policy_due.load(SeqCst);
            let now = Instant::now();
            self.tend_bookings();
            self.refresh_sites(&mut refreshes);
            cold.direct.release_idle();

            if let Some(outcome) = archiving.poll(self) {
                evicting.due = now;
                if !outcome.failures.is_empty() {
                    archiving.due = now + REST;
                }
            } else if let Some(age) = settings.archive_after.filter(|_| archiving.may_start(is_hurried)) {
                archiving.due = now + (age / 4).clamp(NAP, REST);
                if let Some(inodes) = self.due_for_archiving(age) {
                    archiving.order = self.submit(Job::Archive { inodes, copies: None }).ok();
                }
            }

            if evicting.poll(self).is_some_and(|outcome| outcome.files == 0) {
                evicting.due = now + 5 * NAP;
            }
            let was_evicting = evicting.order.is_some();
            if evicting.may_start(is_hurried) && self.excess(settings.evict_above) > 0 {
                if self.has_something_to_evict() {
                    evicting.order =
                        self.submit(Job::MakeRoom { bytes: self.excess(settings.evict_to) }).ok();
                } else {
                    evicting.due = now + 5 * NAP;
                }
            }

            if upkeep.poll(self).is_some_and(|outcome| !outcome.failures.is_empty()) {
                upkeep.due = now + TURNS_AFTER_FAILURE * upkeep_turn;
            }
            if upkeep.may_start(false) {
                upkeep.due = now + upkeep_turn;
                if self.is_upkeep_due() {
                    upkeep.order = self.submit(Job::Upkeep).ok();
                }
            }

            // `settle` also waits for the eviction that the archiving allows.
            if is_hurried && archiving.order.is_none() && !was_evicting {
                cold.is_policy_due.store(false, SeqCst);
            }
            cold.policy.wait(if is_hurried { NAP / 100 } else { NAP });
        }
    }

    /// The bytes by which the disks are fuller than this part of their capacity.
    fn excess(&self, mark: f64) -> u64 {
        let (capacity, available) = self.capacity();
        capacity.saturating_sub(available).saturating_sub((mark * capacity as f64) as u64)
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
        let mut old = Vec::<Ino>::new();
        for (ino, inode, _) in catalog.files(0) {
            let is_unreadable = depends_on_archive(&catalog, ino) && catalog.good_copies(ino) == 0;
            if inode.attrs.changed <= limit && !is_unreadable {
                old.push(ino);
            }
        }
        drop(catalog);
        let due = old.into_iter().filter(|ino| {
            self.copies_lacking(*ino, self.cold.settings.copies) > 0 && !self.is_being_written(*ino)
        });
        Some(Vec::from_iter(due.map(|ino| ino.0))).filter(|due| !due.is_empty())
    }
}
