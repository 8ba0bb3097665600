//! The adapter between the kernel and a [`Volume`]. It only translates.

mod adapter;
mod errno;
mod handles;
mod node;
mod parking;
mod reply;

pub use node::ino_of;

use crate::volume::{MountOptions, Volume};
use fuser::{Config, MountOption, Session, SessionACL};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

/// A mounted volume whose requests are not being answered yet.
pub struct Mounted(Session<adapter::Adapter>);

/// Mounts `volume` at `point`, with `source` as its name in the table of mounts.
pub fn mount(
    volume: Arc<Volume>,
    point: &Path,
    source: String,
    options: &MountOptions,
) -> io::Result<Mounted> {
    let choose = |wanted, yes, no| if wanted { yes } else { no };
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source),
        // fuser passes its own `Subtype` to fusermount only, and not to the kernel.
        MountOption::CUSTOM("subtype=reelfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        choose(options.read_only, MountOption::RO, MountOption::RW),
        choose(options.devices, MountOption::Dev, MountOption::NoDev),
        choose(options.set_uid, MountOption::Suid, MountOption::NoSuid),
        choose(options.execute, MountOption::Exec, MountOption::NoExec),
    ];
    let is_shared = options.allow_other.unwrap_or(nix::unistd::geteuid().is_root());
    config.acl = if is_shared { SessionACL::All } else { SessionACL::Owner };
    // They never wait for a disk, but a few may wait for the catalog while it is checkpointed.
    config.n_threads = Some(std::thread::available_parallelism().map_or(4, usize::from).clamp(4, 16));
    let session = Session::new(adapter::Adapter::new(volume.clone()), point, &config)?;
    let notifier = session.notifier();
    // A negative offset spares the page cache, and so waits for no lock. The kernel may not know the inode.
    volume.watch(move |ino, name| {
        let node = node::Node::Main(ino).number();
        let _ = name.map_or_else(
            || notifier.inval_inode(node, -1, 0),
            |name| notifier.inval_entry(node, OsStr::from_bytes(name)),
        );
    });
    Ok(Mounted(session))
}

impl Mounted {
    /// Answers requests until the kernel has let go of the mount.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
