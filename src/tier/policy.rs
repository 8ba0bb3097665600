//! Starts the work that nobody asks for: archiving by age, eviction between two marks, and upkeep.

use super::archive::Archiver;
use super::bookings::Bookings;
use super::evict::Evictor;
use super::health::depends_on_archive;
use super::jobs::Job;
use super::jobs::Tasks;
use super::libraries::Libraries;
use super::options::TierOptions;
use super::recall::Recalls;
use super::task::Standing;
use super::upkeep::Upkeep;
use crate::array::Lifecycle;
use crate::catalog::{Ino, LibraryId, Timestamp};
use crate::file::Files;
use crate::meta::Meta;
use crate::report::Outcome;
use crate::sync::Wakeup;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

/// How often the policy looks for work.
const TICK: Duration = Duration::from_secs(2);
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
    fn poll(&mut self, tasks: &Tasks) -> Option<Outcome> {
        let outcome = match tasks.standing(self.order?) {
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

/// The state of the policy thread.
pub struct Policy {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) evictor: Arc<Evictor>,
    pub(super) recalls: Arc<Recalls>,
    pub(super) archiver: Arc<Archiver>,
    pub(super) tasks: Arc<Tasks>,
    pub(super) upkeep: Arc<Upkeep>,
    pub(super) bookings: Arc<Bookings>,
    pub(super) options: TierOptions,
    /// Set while `settle` waits for the policy to have had its turn.
    pub(super) is_hurried: AtomicBool,
    pub(super) wakeup: Wakeup,
}

impl Policy {
    pub fn hurry(&self) {
        if self.lifecycle.is_writable() && !self.meta.view().holdings().libraries.is_empty() {
            self.is_hurried.store(true, SeqCst);
            self.wakeup.wake();
        }
    }

    pub fn run(&self) {
        let settings = &self.options;
        let libraries = Vec::from_iter(self.meta.view().holdings().libraries.keys().copied());
        for fault in libraries.into_iter().filter_map(|library| self.libraries.attach(library).err()) {
            tracing::warn!("{fault}");
        }
        let upkeep_turn = settings.verify_every.map_or(REST, |period| (period / 4).clamp(TICK, REST));
        let mut archiving = Recurring::new(Instant::now());
        let mut evicting = Recurring::new(Instant::now());
        let mut upkeep = Recurring::new(Instant::now() + upkeep_turn);
        let mut refreshes = BTreeMap::new();
        while !self.lifecycle.is_closing() {
            let is_hurried = self.is_hurried.load(SeqCst);
            let now = Instant::now();
            self.bookings.tend_bookings();
            self.refresh_sites(&mut refreshes);
            self.recalls.direct.release_idle();

            if let Some(outcome) = archiving.poll(&self.tasks) {
                evicting.due = now;
                if !outcome.failures.is_empty() {
                    archiving.due = now + REST;
                }
            } else if let Some(age) = settings.archive_after.filter(|_| archiving.may_start(is_hurried)) {
                archiving.due = now + (age / 4).clamp(TICK, REST);
                if let Some(inodes) = self.due_for_archiving(age) {
                    archiving.order = self.tasks.submit(Job::Archive { inodes, copies: None }).ok();
                }
            }

            if evicting.poll(&self.tasks).is_some_and(|outcome| outcome.files == 0) {
                evicting.due = now + 5 * TICK;
            }
            let was_evicting = evicting.order.is_some();
            if evicting.may_start(is_hurried) && self.excess(settings.evict_above) > 0 {
                if self.evictor.has_something_to_evict() {
                    evicting.order =
                        self.tasks.submit(Job::MakeRoom { bytes: self.excess(settings.evict_to) }).ok();
                } else {
                    evicting.due = now + 5 * TICK;
                }
            }

            if upkeep.poll(&self.tasks).is_some_and(|outcome| !outcome.failures.is_empty()) {
                upkeep.due = now + TURNS_AFTER_FAILURE * upkeep_turn;
            }
            if upkeep.may_start(false) {
                upkeep.due = now + upkeep_turn;
                if self.upkeep.is_upkeep_due() {
                    upkeep.order = self.tasks.submit(Job::Upkeep).ok();
                }
            }

            // `settle` also waits for the eviction that the archiving allows.
            if is_hurried && archiving.order.is_none() && !was_evicting {
                self.is_hurried.store(false, SeqCst);
            }
            self.wakeup.wait(if is_hurried { TICK / 100 } else { TICK });
        }
    }

    /// The bytes by which the disks are fuller than this part of their capacity.
    fn excess(&self, mark: f64) -> u64 {
        let (capacity, available) = self.meta.capacity();
        capacity.saturating_sub(available).saturating_sub((mark * capacity as f64) as u64)
    }

    /// Orders a look at each site whose time has come. `last` has when each was looked at, and by which order.
    fn refresh_sites(&self, last: &mut BTreeMap<LibraryId, (Instant, Option<u64>)>) {
        let sites = self.libraries.sites();
        for (library, site) in sites {
            let is_running = |order| matches!(self.tasks.standing(order), Ok(Standing::Running(_)));
            if last
                .get(&library)
                .is_none_or(|(at, order)| at.elapsed() >= site.refresh && !order.is_some_and(is_running))
            {
                last.insert(
                    library,
                    (Instant::now(), self.tasks.submit(Job::Refresh { libraries: vec![library] }).ok()),
                );
            }
        }
    }

    /// The files that lack a copy, and have been neither written nor moved for this long.
    fn due_for_archiving(&self, age: Duration) -> Option<Vec<u64>> {
        let catalog = self.meta.view();
        let limit = Timestamp::from(SystemTime::now().checked_sub(age)?);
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
            self.archiver.copies_lacking(*ino, self.options.copies) > 0 && !self.files.is_being_written(*ino)
        });
        Some(Vec::from_iter(due.map(|ino| ino.0))).filter(|due| !due.is_empty())
    }
}
