//! Image files and block devices, opened for direct I/O and held exclusively.

use super::sysfs::DeviceStack;
use super::{BLOCK, DeviceLock, Disk, SLAB};
use crate::units::show_path;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::uio::{preadv, pwritev};
use std::fs::{File, Metadata, TryLockError};
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Linux takes at most this many buffers in one call (`IOV_MAX`).
const MOST_BUFFERS: usize = 1024;
/// The kernel cuts a long read into requests that may overtake each other, and each that does costs a
/// rotation. So it is made in steps that stay whole, while the drive's read-ahead bridges the gaps.
const READ_STEP: usize = SLAB / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open {0}: {1}")]
    Io(String, io::Error),
    #[error("{0} is neither a block device nor an image file")]
    NotADisk(String),
    #[error("{0} {1}")]
    Unfit(String, &'static str),
    #[error("{0} is in use ({1}); unmount or detach it first")]
    InUse(String, String),
    #[error(
        "{0} is in use (it is mounted on {1}, or that mount has crashed); unmount it there, or if you are sure that it has ended, mount with -o take_over"
    )]
    Claimed(String, String),
    #[error("{0} and {1} are the same disk; name each disk once")]
    NamedTwice(String, String),
}

pub struct FileDisk {
    file: File,
    name: String,
    size: u64,
    path: PathBuf,
    /// There is none for a disk that is only looked at.
    lock: Option<DeviceLock>,
    stack: DeviceStack,
}

impl FileDisk {
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        // The daemon of a mount that was just killed or unmounted may take a moment to let go.
        let patience = Instant::now() + Duration::from_secs(1);
        loop {
            match Self::open_now(path, access) {
                Err(OpenError::InUse(..)) if Instant::now() < patience => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                outcome => return outcome,
            }
        }
    }

    /// For a look at its labels, whoever holds it.
    pub fn peek(path: &Path) -> Result<Self, OpenError> {
        let name = show_path(path);
        let open = |flags| File::options().read(true).custom_flags(flags | libc::O_NONBLOCK).open(path);
        let opened = open(libc::O_DIRECT)
            .or_else(|_| open(0))
            .and_then(|mut file| Ok((file.seek(SeekFrom::End(0))?, file)));
        let (size, file) = opened.map_err(|error| OpenError::Io(name.clone(), error))?;
        let size = size / BLOCK * BLOCK;
        Ok(Self { file, name, size, path: path.into(), lock: None, stack: DeviceStack::default() })
    }

    fn open_now(path: &Path, access: Access) -> Result<Self, OpenError> {
        let path = &std::path::absolute(path).unwrap_or(path.into());
        let name = show_path(path);
        let failed = |error| OpenError::Io(name.clone(), error);
        let in_use = |by: &str| OpenError::InUse(name.clone(), by.into());
        let metadata = path.metadata().map_err(failed)?;
        let image = metadata.is_file();
        if !image && !metadata.file_type().is_block_device() {
            return Err(OpenError::NotADisk(name));
        }
        if let Some(device) = image.then(|| loop_device_over(&metadata)).flatten() {
            return Err(in_use(&format!("it backs {device}")));
        }
        // On a block device O_EXCL fails while the kernel or another exclusive opener holds any part of it.
        let exclusive = if image { 0 } else { libc::O_EXCL };
        let open =
            |flags| File::options().read(true).write(access == Access::Write).custom_flags(flags).open(path);
        let opened = match open(exclusive | libc::O_DIRECT) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                tracing::warn!("{name} does not allow direct I/O, so the page cache will blur its timing");
                open(exclusive)
            }
            other => other,
        };
        let mut file = opened.map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => in_use("it is mounted, or held by another program"),
            _ => failed(error),
        })?;
        // udev takes a brief lock on a block device after each close, so only images are locked.
        match image.then(|| file.try_lock()) {
            Some(Err(TryLockError::WouldBlock)) => {
                return Err(in_use("it is mounted, or locked by another program"));
            }
            Some(Err(TryLockError::Error(error))) => return Err(failed(error)),
            _ => {}
        }
        let size = file.seek(SeekFrom::End(0)).map_err(failed)? / BLOCK * BLOCK;
        let opened = file.metadata().map_err(failed)?;
        let (lock, stack) = if image {
            (DeviceLock::Image { filesystem: opened.dev(), inode: opened.ino() }, DeviceStack::default())
        } else {
            (DeviceLock::Block { device: opened.rdev() }, DeviceStack::of(opened.rdev()))
        };
        Ok(Self { file, name, size, path: path.clone(), lock: Some(lock), stack })
    }

    fn is_image(&self) -> bool {
        matches!(self.lock, Some(DeviceLock::Image { .. }))
    }

    /// Refuses two paths that lead to one disk. Paths that do not exist yet are compared by their folder.
    pub fn require_distinct(paths: &[PathBuf]) -> Result<(), OpenError> {
        let identity = |path: &PathBuf| match path.metadata() {
            Ok(found) if found.file_type().is_block_device() => (found.rdev(), 0, None),
            Ok(found) => (found.dev(), found.ino(), None),
            Err(_) if super::is_remote(path) => {
                (0, 0, path.to_str().and_then(|name| name.split('#').next()).map(PathBuf::from))
            }
            Err(_) => {
                let folder = Path::new(".").join(path).parent().and_then(|folder| folder.canonicalize().ok());
                (
                    0,
                    0,
                    Some(
                        folder
                            .map_or(path.clone(), |folder| folder.join(path.file_name().unwrap_or_default())),
                    ),
                )
            }
        };
        let identities: Vec<_> = paths.iter().map(identity).collect();
        for (later, identity) in identities.iter().enumerate() {
            if let Some(earlier) = identities[..later].iter().position(|other| other == identity) {
                return Err(OpenError::NamedTwice(show_path(&paths[earlier]), show_path(&paths[later])));
            }
        }
        Ok(())
    }
}

fn loop_device_over(image: &Metadata) -> Option<String> {
    std::fs::read_dir("/sys/block").ok()?.flatten().find_map(|device| {
        let backing = std::fs::read_to_string(device.path().join("loop/backing_file")).ok()?;
        let backing = std::fs::metadata(backing.trim_end_matches('\n')).ok()?;
        let same = (backing.dev(), backing.ino()) == (image.dev(), image.ino());
        same.then(|| format!("/dev/{}", device.file_name().display()))
    })
}

/// The bytes that one call moved; an interrupted call moved none.
fn moved(result: nix::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the disk is shorter than it was")),
        Err(Errno::EINTR) => Ok(0),
        other => Ok(other?),
    }
}

impl Disk for FileDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn path(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn lock(&self) -> Option<DeviceLock> {
        self.lock
    }

    fn check_presence(&self) -> io::Result<()> {
        // The kernel sets the size of a removed disk to zero, and answers a write past the end with ENOSPC.
        match (&self.file).seek(SeekFrom::End(0))? {
            0 if !self.is_image() => Err(io::Error::other("the device has been removed")),
            size if size < self.size => Err(io::Error::other("it is shorter than it was")),
            _ => self.stack.check_presence(),
        }
    }

    fn is_deleted(&self) -> bool {
        self.is_image() && self.file.metadata().is_ok_and(|found| found.nlink() == 0)
    }

    fn read(&self, mut position: u64, into: &mut [&mut [u8]]) -> io::Result<()> {
        let is_long = into.iter().map(|buffer| buffer.len()).sum::<usize>() > 2 * SLAB;
        let step = if is_long { READ_STEP } else { usize::MAX };
        let mut slices: Vec<_> =
            into.iter_mut().flat_map(|buffer| buffer.chunks_mut(step)).map(IoSliceMut::new).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let starts = rest.iter().scan(0, |end, slice| Some(std::mem::replace(end, *end + slice.len())));
            let count = starts.take(MOST_BUFFERS).take_while(|start| *start < step).count();
            let len = moved(preadv(&self.file, &mut rest[..count], position as i64))?;
            IoSliceMut::advance_slices(&mut rest, len);
            position += len as u64;
        }
        Ok(())
    }

    fn write(&self, mut position: u64, from: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> = from.iter().map(|buffer| IoSlice::new(buffer)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let len = moved(pwritev(&self.file, &rest[..rest.len().min(MOST_BUFFERS)], position as i64))?;
            IoSlice::advance_slices(&mut rest, len);
            position += len as u64;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn provision(&self, position: u64, len: u64) -> io::Result<()> {
        if !self.is_image() {
            return Ok(());
        }
        match fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, position as i64, len as i64) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
