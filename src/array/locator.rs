//! Looks for a member that has gone: at the paths that the volume was given, and on block devices that have
//! appeared since it was mounted. Other disks of the machine are not touched, so they sleep on.

use crate::catalog::superblock::{Superblock, SuperblockError};
use crate::disk::sysfs::{BlockDevice, block_devices};
use crate::disk::{self, Access, Disk};
use crate::sync::{Mutex, rank};
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use uuid::Uuid;

/// A path that leads to some other disk is tried for this long, and later only when a device appears.
const PERSISTENCE: Duration = Duration::from_secs(600);

pub struct Locator {
    access: Access,
    /// Each path, with the member that is open at it.
    paths: Mutex<BTreeMap<PathBuf, Option<Uuid>>, rank::Value>,
    /// Disks that were given open, with no path.
    devices: Mutex<Vec<GivenDevice>, rank::Locator>,
    /// The block devices at the time of mounting. `None` if no others are looked for.
    known: Option<BTreeSet<BlockDevice>>,
}

struct GivenDevice {
    device: Arc<dyn Disk>,
    user: Option<Uuid>,
}

/// One member's search, from when it went until it is back.
pub struct Search {
    pub began: Instant,
    /// New block devices that have been read, and are something else.
    ruled_out: BTreeSet<BlockDevice>,
    /// The same for paths.
    wrong_paths: BTreeSet<PathBuf>,
}

impl Search {
    pub fn new() -> Self {
        Self { began: Instant::now(), ruled_out: BTreeSet::new(), wrong_paths: BTreeSet::new() }
    }
}

enum Sighting {
    Member,
    Other,
    Unreadable,
}

impl Locator {
    /// `paths` are absolute. With `scans`, new block devices are looked at if one of the paths is such.
    pub fn new(paths: &[PathBuf], access: Access, scans: bool) -> Self {
        let is_device =
            |path: &PathBuf| path.metadata().is_ok_and(|found| found.file_type().is_block_device());
        let known = (scans && paths.iter().any(is_device)).then(|| block_devices().into_iter().collect());
        let paths = Mutex::new(paths.iter().map(|path| (path.clone(), None)).collect());
        Self { access, paths, devices: Mutex::default(), known }
    }

    pub fn add_path(&self, path: &Path) {
        self.paths.lock().entry(path.into()).or_default();
    }

    /// Notes a device that was opened elsewhere, and which member it is, if any.
    pub fn note_open(&self, device: &Arc<dyn Disk>, member: Option<Uuid>) {
        if let Some(path) = device.path() {
            self.paths.lock().insert(path.into(), member);
            return;
        }
        let mut devices = self.devices.lock();
        devices.retain(|given| !Arc::ptr_eq(&given.device, device));
        devices.push(GivenDevice { device: device.clone(), user: member });
    }

    pub fn note_closed(&self, member: Uuid) {
        for user in self.paths.lock().values_mut() {
            user.take_if(|user| *user == member);
        }
        for given in self.devices.lock().iter_mut() {
            given.user.take_if(|user| *user == member);
        }
    }

    /// Opens the devices whose superblock says that they are this member. That proves nothing yet.
    pub fn find(&self, member: Uuid, search: &mut Search) -> Vec<Arc<dyn Disk>> {
        let mut found = Vec::new();
        for given in self.devices.lock().iter().filter(|given| given.user.is_none()) {
            given.device.reopen();
            found.push(given.device.clone());
        }
        found.retain(|device| matches!(sight(&**device, member), Sighting::Member));

        let mut paths = BTreeSet::new();
        for device in self.new_devices(search) {
            search.wrong_paths.clear();
            match look_at(&device.path, member) {
                Sighting::Member => _ = paths.insert(device.path),
                Sighting::Other => _ = search.ruled_out.insert(device),
                Sighting::Unreadable => {}
            }
        }
        let is_persistent = search.began.elapsed() < PERSISTENCE;
        let free = Vec::from_iter(
            self.paths.lock().iter().filter(|(_, user)| user.is_none()).map(|(path, _)| path.clone()),
        );
        // A name that the user gave, such as one under /dev/disk/by-id, goes before the kernel's.
        let mut given = Vec::new();
        for path in free {
            if !is_persistent && search.wrong_paths.contains(&path) && !disk::is_remote(&path) {
                continue;
            }
            match look_at(&path, member) {
                Sighting::Member => {
                    paths.remove(&path.canonicalize().unwrap_or_default());
                    given.push(path.clone());
                    // If it passes its proof, the search is over. If not, it is an old copy.
                    search.wrong_paths.insert(path);
                }
                Sighting::Other => _ = search.wrong_paths.insert(path),
                Sighting::Unreadable => {}
            }
        }
        found.extend(given.iter().chain(&paths).filter_map(|path| disk::open(path, self.access).ok()));
        found
    }

    fn new_devices(&self, search: &Search) -> Vec<BlockDevice> {
        let Some(known) = &self.known else { return Vec::new() };
        let paths = self.paths.lock().clone();
        let is_open = |device: &BlockDevice| paths.get(&device.path).is_some_and(Option::is_some);
        let mut devices = block_devices();
        devices.retain(|device| {
            !known.contains(device) && !search.ruled_out.contains(device) && !is_open(device)
        });
        devices
    }
}

fn look_at(path: &Path, member: Uuid) -> Sighting {
    disk::peek(path).map_or(Sighting::Unreadable, |device| sight(&*device, member))
}

fn sight(device: &dyn Disk, member: Uuid) -> Sighting {
    match Superblock::read(device) {
        Ok(found) if found.superblock.disk == member => Sighting::Member,
        Err(SuperblockError::Io(_)) => Sighting::Unreadable,
        _ => Sighting::Other,
    }
}
