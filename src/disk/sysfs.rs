//! What the kernel says of block devices in sysfs. Nothing here sends a command to a disk.

use nix::sys::stat::{major, minor};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Device mapper and md stacks are a few layers deep. This only bounds the walk.
const MOST_LAYERS: usize = 256;

/// The sysfs folders of a block device and of all that it is built on, as they were when it was opened.
#[derive(Default)]
pub struct DeviceStack(Vec<PathBuf>);

impl DeviceStack {
    /// It is empty where there is no sysfs, as in some containers.
    pub fn of(device: u64) -> Self {
        let top = format!("/sys/dev/block/{}:{}", major(device), minor(device));
        let mut folders = Vec::from_iter(fs::canonicalize(top));
        let mut next = 0;
        while next < folders.len().min(MOST_LAYERS) {
            let slaves = fs::read_dir(folders[next].join("slaves")).into_iter().flatten().flatten();
            folders.extend(slaves.filter_map(|slave| slave.path().canonicalize().ok()));
            next += 1;
        }
        Self(folders)
    }

    /// Fails if one of the devices has been removed, or its driver has given it up.
    pub fn check_presence(&self) -> io::Result<()> {
        for folder in &self.0 {
            if !folder.exists() {
                return Err(io::Error::other("the device has been removed"));
            }
            let state = fs::read_to_string(whole_disk(folder).join("device/state")).unwrap_or_default();
            // The first two are states of a SCSI device, and the last is that of an NVMe controller.
            if ["offline", "transport-offline", "dead"].contains(&state.trim()) {
                return Err(io::Error::other("the kernel has taken the device offline"));
            }
        }
        Ok(())
    }
}

fn whole_disk(folder: &Path) -> PathBuf {
    if folder.join("partition").exists() { folder.join("..") } else { folder.into() }
}

/// One block device with one medium in it. A disk that is plugged in again compares as another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockDevice {
    pub path: PathBuf,
    /// The inode of its sysfs folder, which is made anew with the device.
    folder: u64,
    /// Counts changes of medium, since Linux 5.15.
    sequence: String,
    sectors: String,
}

/// The block devices that are not empty. One that lies under another, such as one path of many, is left out.
pub fn block_devices() -> Vec<BlockDevice> {
    let mut devices = Vec::new();
    for entry in fs::read_dir("/sys/class/block").into_iter().flatten().flatten() {
        let folder = entry.path();
        let is_held = fs::read_dir(folder.join("holders")).is_ok_and(|mut holders| holders.next().is_some());
        let sectors = fs::read_to_string(folder.join("size")).unwrap_or_default();
        if is_held || sectors.trim() == "0" {
            continue;
        }
        devices.push(BlockDevice {
            path: Path::new("/dev").join(entry.file_name()),
            folder: folder.metadata().map_or(0, |found| found.ino()),
            sequence: fs::read_to_string(whole_disk(&folder).join("diskseq")).unwrap_or_default(),
            sectors,
        });
    }
    devices.sort();
    devices
}
