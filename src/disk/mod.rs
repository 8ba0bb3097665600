//! One interface over image files, block devices and a model that fails on request.

mod blank;
mod buffer;
mod file;
mod measure;
#[cfg(any(test, fuzzing))]
pub mod model;
mod nbd;
mod nodes;
pub mod sysfs;

pub use blank::{contents, foreign_signature, is_zero};
pub use buffer::{Buffer, Pool, SLAB, SharedSlice};
pub use file::{Access, FileDisk, OpenError};
pub use measure::{DiskModel, measure};

pub use nodes::{Nodes, Striping};

use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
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

    /// The path or address that opens it again, from any working folder.
    fn path(&self) -> Option<&Path> {
        None
    }

    /// What this process has locked in order to open it. A network disk cannot be locked.
    fn lock(&self) -> Option<DeviceLock> {
        None
    }

    /// Fails if the device is known to have gone. It moves no data, so a sleeping disk sleeps on.
    fn check_presence(&self) -> io::Result<()> {
        Ok(())
    }

    /// Stands for opening it again, for a disk that has no path.
    fn reopen(&self) {}

    /// Whether it is an image file that has lost its last name, and so ends with this process.
    fn is_deleted(&self) -> bool {
        false
    }

    /// A command that takes longer fails with [`io::ErrorKind::TimedOut`]. The kernel has its own limits
    /// for local disks, which ignore this.
    fn set_time_limit(&self, _limit: Duration) {}

    /// Fills `into` from consecutive blocks.
    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()>;

    /// Writes consecutive blocks. A power cut may lose or tear them until the next flush.
    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()>;

    /// As [`Self::write`], from buffers that the disk may hold on to until the next flush.
    fn write_shared(&self, position: u64, from: &[SharedSlice]) -> io::Result<()> {
        self.write(position, &Vec::from_iter(from.iter().map(SharedSlice::bytes)))
    }

    fn flush(&self) -> io::Result<()>;

    /// Makes sure that writing here cannot later fail for lack of room on a host filesystem.
    fn provision(&self, _position: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }
}

/// The file or block device that a process holds exclusively, as this boot of the kernel numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeviceLock {
    Image { filesystem: u64, inode: u64 },
    Block { device: u64 },
}

/// A path or address that means the same from any working folder. Symbolic links stay as they are.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    match path.to_str().filter(|_| is_remote(path)) {
        Some(address) => Ok(nbd::absolute(address)?.into()),
        None => std::path::absolute(path),
    }
}

/// Whether two paths or addresses lead to one disk.
pub fn is_same(one: &Path, other: &Path) -> bool {
    FileDisk::require_distinct(&[one.into(), other.into()]).is_err()
}

/// Opens a disk for a look at its labels, without locking it.
pub fn peek(path: &Path) -> Result<Arc<dyn Disk>, OpenError> {
    if is_remote(path) { open(path, Access::Read) } else { Ok(Arc::new(FileDisk::peek(path)?)) }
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

/// Whether an error says that the filesystem under an image, or the pool under a thin volume, is full.
/// A block device that was pulled gives the same number, so see whether the disk is still there.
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
