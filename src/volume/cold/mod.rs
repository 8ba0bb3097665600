//! The cold tier: files whose content is in a library, and that are staged to the disks while they are read.
//!
//! A copy enters the catalog only after it was read back, and a range leaves the disks only while its
//! file's archive is current and a copy has just been seen to be good. Both are single records, so a crash falls before or after each.

mod adding;
mod approach;
mod archive;
mod bookings;
mod desk;
mod direct;
mod evict;
mod health;
mod import;
mod libraries;
mod line;
mod mirror;
mod orders;
mod policy;
mod recall;
mod reclaim;
mod relist;
mod removal;
mod restore;
mod scan;
mod settings;
mod upkeep;
mod verify;

pub use approach::Approach;
pub use health::file_problems;
pub use libraries::describe_copies;
pub use orders::{Job, Standing};
pub use settings::{MOST_COPIES, Settings};

use super::{Bell, Volume};
use crate::catalog::{Catalog, Ino, LibraryId, Record, Timestamp};
use crate::site::Site;
use crate::stream::{POLL, Tally, spawn};
use crate::tier::Station;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Cold {
    settings: Settings,
    stations: Mutex<BTreeMap<LibraryId, Arc<Station>>>,
    sites: Mutex<BTreeMap<LibraryId, Arc<Site>>>,
    mirroring: Mutex<()>,
    /// The recall of each booking. It is held while one is made.
    staging: Mutex<BTreeMap<u64, Option<recall::Claim>>>,
    recalls: Mutex<Vec<Arc<recall::Recall>>>,
    orders: Mutex<BTreeMap<u64, Arc<orders::Order>>>,
    /// Held by the one order that may write to media.
    desk: Mutex<()>,
    direct: direct::DirectReaders,
    threads: Tally,
    /// Threads that look whether media are there.
    looks: Tally,
    policy: Bell,
    /// `settle` waits for the policy to have had its turn.
    is_policy_due: AtomicBool,
}

impl Cold {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }
}

impl Volume {
    /// `disk`, `both` or `cold`.
    pub(super) fn tier(&self, catalog: &Catalog, ino: Ino) -> &'static str {
        match catalog.inode(ino).and_then(|inode| inode.archived().and(inode.map())) {
            Some(map) if map.read().absent() > 0 => "cold",
            Some(_) if self.is_archived(catalog, ino) && catalog.good_copies(ino) > 0 => "both",
            _ => "disk",
        }
    }

    /// Whether the archive holds the file as it is now.
    fn is_archived(&self, catalog: &Catalog, ino: Ino) -> bool {
        catalog.inode(ino).and_then(|inode| inode.archived()).is_some_and(|archived| archived.is_current)
            && self.find_open(ino).is_none_or(|file| file.state.lock().touched.is_none())
    }

    pub(super) fn note_used(&self, ino: Ino) {
        let mut catalog = self.catalog.write();
        if self.require_writable().is_ok() && catalog.inode(ino).is_some() {
            catalog.record(Record::Used { ino, at: Timestamp::now() });
        }
    }

    fn is_open_for_business(&self) -> bool {
        self.require_writable().is_ok()
    }

    /// A medium can hang for good, so these threads are counted and never joined.
    fn in_background(self: &Arc<Self>, name: &str, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let (volume, counted) = (self.clone(), self.cold.threads.lease(1));
        spawn(name, move || {
            work(&volume);
            drop((volume, counted));
        });
    }

    /// Call once the volume is closing. It waits this long for media to be put away.
    pub(super) fn stop_libraries(&self, patience: Duration) {
        debug_assert!(self.closing.load(SeqCst));
        self.cold.policy.ring();
        let (stations, began) = (std::mem::take(&mut *self.cold.stations.lock()), Instant::now());
        stations.values().for_each(|station| station.stop(patience));
        while self.cold.threads.total() > 0 && began.elapsed() < Duration::from_secs(10) {
            std::thread::sleep(POLL / 10);
        }
    }
}
