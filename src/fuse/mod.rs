//! The adapter between the kernel and a [`Volume`]. It translates, and makes up for what FUSE leaves undone.

mod adapter;
mod blkdev;
mod closing;
mod errno;
mod handles;
mod node;
mod parking;
mod privileges;
mod reply;

pub use node::ino_of;

use crate::catalog::Ino;
use crate::meta::Event;
use crate::volume::{MountOptions, Volume};
use adapter::Adapter;
use fuser::{Config, MountOption, Session, SessionACL};
use nix::mount::{MntFlags, umount2};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

/// A mounted volume whose requests are not being answered yet.
pub struct Mounted {
    session: Session<Adapter>,
    /// See [`blkdev::BlockMount::namespace`].
    _namespace: Option<File>,
}

/// Mounts `volume` at `point`, with `source` as its name in the table of mounts.
pub fn mount(
    volume: Arc<Volume>,
    point: &Path,
    source: String,
    options: &MountOptions,
) -> io::Result<Mounted> {
    let adapter = Adapter::new(volume.clone(), options);
    let config = session_config(&source, options);
    let mounted = match try_block_mount(point, &source, options) {
        Some(blkdev::BlockMount { channel, namespace }) => {
            let session = Session::from_fd(adapter, channel, config.acl, config);
            let session = session.inspect_err(|_| _ = umount2(point, MntFlags::MNT_DETACH))?;
            Mounted { session, _namespace: Some(namespace) }
        }
        None => Mounted { session: Session::new(adapter, point, &config)?, _namespace: None },
    };
    let notifier = mounted.session.notifier();
    // A negative offset spares the page cache, and so waits for no lock. The kernel may not know the inode.
    volume.meta().subscribe(move |event| {
        let number = |ino: Ino| node::Node::Main(ino).number();
        let _ = match event {
            Event::Changed(ino) => notifier.inval_inode(number(ino), -1, 0),
            Event::EntryRemoved { folder, name } => {
                notifier.inval_entry(number(folder), OsStr::from_bytes(name))
            }
            _ => Ok(()),
        };
    });
    Ok(mounted)
}

/// Only root may make a `fuseblk` mount.
fn try_block_mount(point: &Path, source: &str, options: &MountOptions) -> Option<blkdev::BlockMount> {
    if !options.block_device || !nix::unistd::geteuid().is_root() {
        return None;
    }
    match blkdev::mount(point, source, options) {
        Ok(mount) => Some(mount),
        Err(error) => {
            tracing::warn!(
                "`sync` will not wait for this mount: {error:#}; use `reelfs settle`, and -o noblkdev to silence this"
            );
            None
        }
    }
}

fn session_config(source: &str, options: &MountOptions) -> Config {
    let choose = |wanted, yes, no| if wanted { yes } else { no };
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source.into()),
        // fuser passes its own `Subtype` to fusermount only, and not to the kernel.
        MountOption::CUSTOM("subtype=reelfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        choose(options.read_only, MountOption::RO, MountOption::RW),
        choose(options.devices, MountOption::Dev, MountOption::NoDev),
        choose(options.set_uid, MountOption::Suid, MountOption::NoSuid),
        choose(options.execute, MountOption::Exec, MountOption::NoExec),
    ];
    if options.sync {
        config.mount_options.push(MountOption::Sync);
    }
    if options.dirsync {
        config.mount_options.push(MountOption::DirSync);
    }
    config.acl = if options.admits_others() { SessionACL::All } else { SessionACL::Owner };
    // They never wait for a disk, but a few may wait for the catalog while it is checkpointed.
    config.n_threads = Some(std::thread::available_parallelism().map_or(4, usize::from).clamp(4, 16));
    config
}

impl Mounted {
    /// Answers requests until the kernel has let go of the mount.
    pub fn run(self) -> io::Result<()> {
        self.session.run()
    }
}
