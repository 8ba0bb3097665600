//! Mounts as `fuseblk`, the only kind of FUSE mount to which the kernel passes `sync` and `syncfs`
//! (`fs/fuse/inode.c` sets `sync_fs` for it alone).
//!
//! Such a mount must hold a block device, which is never read or written. A member disk will not do, since
//! it may be pulled or replaced. So the mount gets an empty loop device, which goes away with it.

use crate::volume::MountOptions;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{getgid, getuid};
use std::fs::{self, DirBuilder, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// From `linux/loop.h`. `LOOP_CONFIGURE` came with Linux 5.8.
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Another program may take a free loop device before we do.
const MOST_ATTEMPTS: usize = 32;

/// `struct loop_config`, with names for the fields that are used here.
#[repr(C, align(8))]
struct LoopConfig {
    backing_file: u32,
    before_flags: [u32; 14],
    flags: u32,
    after_flags: [u32; 60],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

/// An empty loop device. The kernel detaches it when neither this nor a mount holds it any more.
struct EmptyDevice {
    path: PathBuf,
    _held: File,
}

impl EmptyDevice {
    fn attach() -> Result<Self> {
        let control = open("/dev/loop-control".as_ref())?;
        let backing = memfd_create("reelfs", MFdFlags::MFD_CLOEXEC)?;
        let config = LoopConfig {
            backing_file: backing.as_raw_fd() as u32,
            before_flags: [0; _],
            flags: LO_FLAGS_AUTOCLEAR,
            after_flags: [0; _],
        };
        for _ in 0..MOST_ATTEMPTS {
            // SAFETY: this request takes no argument.
            let number = Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = open(&path)?;
            // SAFETY: the kernel only reads `config`, which has the size and layout that it expects.
            match Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &config) }) {
                Ok(_) => return Ok(Self { path, _held: device }),
                Err(Errno::EBUSY) => {}
                Err(error) => return Err(error).context("cannot set up a loop device"),
            }
        }
        bail!("no loop device is free")
    }
}

fn open(path: &Path) -> Result<File> {
    File::options().read(true).write(true).open(path).with_context(|| path.display().to_string())
}

/// A private folder that is removed when this is dropped.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Result<Self> {
        let name = format!("reelfs-{}", uuid::Uuid::new_v4());
        // Early in a boot, only the first can be written.
        for parent in [PathBuf::from("/run"), std::env::temp_dir()] {
            let folder = parent.join(&name);
            if DirBuilder::new().mode(0o700).create(&folder).is_ok() {
                return Ok(Self(folder));
            }
        }
        bail!("cannot make a folder in /run")
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub struct BlockMount {
    /// The connection to the kernel.
    pub channel: OwnedFd,
    /// Our mount namespace, to be held while the mount is served. If the daemon is killed as the last process
    /// in it, the kernel would otherwise unmount before it closes `channel`, and wait for our answer for ever.
    pub namespace: File,
}

/// Mounts at the absolute path `point`, with `source` as the name in the table of mounts.
pub fn mount(point: &Path, source: &str, options: &MountOptions) -> Result<BlockMount> {
    let namespace = File::open("/proc/self/ns/mnt").context("/proc/self/ns/mnt")?;
    let channel = open("/dev/fuse".as_ref())?;
    let device = EmptyDevice::attach()?;
    let mut parameters = format!(
        "fd={},rootmode={:o},user_id={},group_id={},subtype=reelfs,default_permissions,blksize=4096",
        channel.as_raw_fd(),
        libc::S_IFDIR,
        getuid(),
        getgid()
    );
    if options.admits_others() {
        parameters.push_str(",allow_other");
    }
    let mut flags = MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_RDONLY, options.read_only);
    flags.set(MsFlags::MS_NODEV, !options.devices);
    flags.set(MsFlags::MS_NOSUID, !options.set_uid);
    flags.set(MsFlags::MS_NOEXEC, !options.execute);
    flags.set(MsFlags::MS_SYNCHRONOUS, options.sync);
    flags.set(MsFlags::MS_DIRSYNC, options.dirsync);

    // The table lists the path by which the device was named, so that path has to be `source` itself.
    let scratch = Scratch::new()?;
    std::os::unix::fs::symlink(&device.path, scratch.0.join(source))?;
    let mount_from_scratch = || {
        // SAFETY: it takes no pointer, and only gives this thread a working folder of its own.
        Errno::result(unsafe { libc::unshare(libc::CLONE_FS) })?;
        nix::unistd::chdir(&scratch.0)?;
        nix::mount::mount(Some(source), point, Some("fuseblk"), flags, Some(&parameters[..]))
    };
    let outcome = std::thread::scope(|scope| scope.spawn(mount_from_scratch).join());
    outcome.expect("a panic ends the process").context("the kernel refuses a fuseblk mount")?;
    Ok(BlockMount { channel: channel.into(), namespace })
}
