//! One interface over image files, block devices and a model that fails on request.

mod blank;
mod buffer;
mod file;
mod measure;
#[cfg(any(test, fuzzing))]
pub mod model;
mod nbd;
mod nodes;

pub use blank::contents;
pub use buffer::{Buffer, Pool, SLAB};
pub use file::{Access, FileDisk, OpenError};
pub use measure::{DiskModel, measure};

pub use nodes::{Nodes, Striping};

use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

/// The unit of all positions, lengths and buffer addresses: the largest logical sector in common use.
pub const BLOCK: u64 = 4096;

/// Of a volume. A set of them is one atomic word.
pub const MAX_DISKS: usize = 64;
/// The simulator can have more.
pub const MOST_IDS: usize = 128;
/// What a disk of a volume begins with.
pub const MAGIC: &[u8; 8] = b"REELFS\0\0";

/// A store of blocks. Positions, lengths and buffer addresses are multiples of [`BLOCK`].
pub trait Disk: Send + Sync {
    /// What the user calls it, safe to print.
    fn name(&self) -> &str;

    /// The machine that it is on, unless that is this one.
    fn node(&self) -> Option<&str> {
        None
    }

    fn size(&self) -> u64;

    /// Fills `into` from consecutive blocks.
    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()>;

    /// Writes consecutive blocks. A power cut may lose or tear them until the next flush.
    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()>;

    fn flush(&self) -> io::Result<()>;

    /// Makes sure that writing here cannot later fail for lack of room on a host filesystem.
    fn provision(&self, _position: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }
}

/// Whether `path` is the address of a network disk.
pub fn is_remote(path: &Path) -> bool {
    path.to_str().and_then(nbd::address).is_some()
}

pub fn open(path: &Path, access: Access) -> Result<Arc<dyn Disk>, OpenError> {
    Ok(match path.to_str().filter(|_| is_remote(path)) {
        Some(name) => Arc::new(nbd::NbdDisk::open(name, access)?),
        None => Arc::new(FileDisk::open(path, access)?),
    })
}

/// Opens them side by side, since each may have to wait.
pub fn open_all(paths: &[PathBuf], access: Access) -> Vec<Result<Arc<dyn Disk>, OpenError>> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(paths.iter().map(|path| scope.spawn(move || open(path, access))));
        threads.into_iter().map(|thread| thread.join().expect("opening does not panic")).collect()
    })
}

/// Whether an error means that the filesystem under an image is full, rather than that the disk is bad.
pub fn is_host_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// A disk's place in its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u8);

impl DiskId {
    pub fn at(index: usize) -> Self {
        assert!(index < MOST_IDS);
        Self(index as u8)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "disk {}", self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSet(pub u128);

impl DiskSet {
    pub fn contains(self, disk: DiskId) -> bool {
        self.0 >> disk.0 & 1 == 1
    }

    pub fn with(self, disk: DiskId) -> Self {
        Self(self.0 | 1 << disk.0)
    }

    pub fn without(self, disk: DiskId) -> Self {
        Self(self.0 & !(1 << disk.0))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn common(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn minus(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = DiskId> {
        (0..(u128::BITS - self.0.leading_zeros()) as u8).map(DiskId).filter(move |disk| self.contains(*disk))
    }
}

impl FromIterator<DiskId> for DiskSet {
    fn from_iter<I: IntoIterator<Item = DiskId>>(disks: I) -> Self {
        disks.into_iter().fold(Self::default(), Self::with)
    }
}
