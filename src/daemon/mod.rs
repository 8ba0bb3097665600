//! The life of a mount: opening the volume, serving it, and the ways in which that ends.

mod logging;
mod metrics;
mod publish;

use crate::caller::Caller;
use crate::control::{Server, Unmount, mounts};
use crate::disk::Access;
use crate::maintenance::panic_is_contained;
use crate::report::Status;
use crate::sync::spawn;
use crate::units::show_path;
use crate::volume::{MountOptions, Opened, Volume, find_disks, identify};
use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam::channel::{Receiver, Sender, unbounded};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// After an unmount the kernel lets go at once, unless the mount lives on in another namespace.
const RELEASE_PATIENCE: Duration = Duration::from_secs(10);

enum Event {
    /// The kernel has let go of the mount.
    Ended,
    Signal,
    Asked(Unmount),
}

/// The daemon's own mount. It is known by its word, since its path may come to mean something else.
struct OwnMount {
    word: String,
    first_point: PathBuf,
}

impl OwnMount {
    fn point(&self) -> Result<PathBuf> {
        mounts::locate(&self.word, &self.first_point)?
            .context("it is detached already, or another mount covers it; unmount that one first")
    }
}

/// How serving has ended.
struct Ending {
    /// The clients who wait to hear that the disks are released.
    askers: Vec<Unmount>,
    /// Whether the kernel could hand over all changes that it held.
    written_back: Result<()>,
}

/// Mounts the volume on `disks` at `point`, and serves it until it is unmounted or the process is told
/// to end. It takes over the process's signals, panics and log, so call it before starting any thread.
///
/// `ready` is called once the mount answers. It returns whether it has left the terminal.
pub fn serve(
    disks: &[PathBuf],
    point: &Path,
    options: &MountOptions,
    ready: impl FnOnce() -> bool,
) -> Result<()> {
    if let Some(log) = &options.log {
        ensure!(identify(log).is_err(), "{} is a reelfs disk; name another file for the log", show_path(log));
    }
    logging::start(options.log.as_deref(), options.log_level).context("cannot open the log")?;
    // A thread that died alone would leave a mount that hangs. The log on disk is always consistent.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("internal error: {panic}");
        if !panic_is_contained() {
            std::process::abort();
        }
    }));
    let named = [disks, &options.more_disks].concat();
    let disks = &if options.scan { find_disks(&named)? } else { named };
    let point = prepare(point, disks)?;
    // Each viewer over HTTP and each network disk is a descriptor, and services start with few.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block()?;
    let volume = Volume::open(
        Opened::from_paths(disks, if options.read_only { Access::Read } else { Access::Write })?,
        options,
    )?;

    let (sender, events) = unbounded();
    let served = start(&volume, &point, options, &sender).map(|mount| {
        spawn("signals", move || while signals.wait().is_ok() && sender.send(Event::Signal).is_ok() {});
        if ready() {
            logging::detach();
        }
        wait_for_end(&volume, &mount, &events)
    });
    let closed = volume.close();
    let Ending { askers, written_back } = served?;
    let stored =
        closed.map_err(anyhow::Error::from).and(written_back).context("not everything could be stored");
    match &stored {
        Ok(()) => tracing::debug!("{} is unmounted", show_path(&point)),
        // The caller prints the error, but once the terminal is left nobody would see that.
        Err(error) if logging::is_detached() => tracing::error!("{}: {error:#}", show_path(&point)),
        Err(_) => {}
    }
    for asker in askers {
        asker.answer(&stored);
    }
    stored
}

/// Resolves the mount point, and clears a mount whose daemon has died.
fn prepare(given: &Path, disks: &[PathBuf]) -> Result<PathBuf> {
    let point = mounts::resolve(given);
    while let Some(mount) = mounts::containing(&point)?.filter(|mount| mount.point == point) {
        // A daemon that was killed a moment ago may not have closed its end yet; asking it waits for that.
        ensure!(mount.is_dead(), "a volume is mounted at {} already; unmount it first", show_path(given));
        tracing::warn!("clearing the dead mount at {}", show_path(&point));
        mounts::unmount(&point, true)?;
    }
    match point.metadata() {
        Ok(found) if found.is_dir() => Ok(point),
        Ok(_) => bail!("{} is not a folder; name the disks first and the mount point last", show_path(given)),
        Err(error)
            if error.kind() == std::io::ErrorKind::NotFound
                && disks.iter().any(|disk| disk.exists() || crate::disk::is_remote(disk)) =>
        {
            std::fs::create_dir(&point)
                .with_context(|| format!("cannot make the mount point {}", show_path(given)))?;
            Ok(point)
        }
        Err(error) => Err(anyhow!(error).context(format!("the mount point {}", show_path(given)))),
    }
}

fn start(
    volume: &Arc<Volume>,
    point: &Path,
    options: &MountOptions,
    events: &Sender<Event>,
) -> Result<OwnMount> {
    let server = Server::bind().context("cannot open the admin socket")?;
    let published = publish::start(volume, options)?;
    let metrics = options.web.metrics.map(|address| metrics::start(volume, address)).transpose()?;
    let mount = OwnMount { word: server.word.clone(), first_point: point.into() };
    let source = mounts::source(&volume.meta().config().label.clone(), &mount.word);
    let mounted = crate::fuse::mount(volume.clone(), point, source, options).with_context(|| {
        format!(
            "cannot mount at {} (it takes the fuse3 package, access to /dev/fuse, and a folder of your own)",
            show_path(point)
        )
    })?;
    let ended = events.clone();
    let asked = events.clone();
    spawn("fuse", move || {
        mounted
            .run()
            .unwrap_or_else(|error| tracing::error!("the connection to the kernel has failed: {error}"));
        let _ = ended.send(Event::Ended);
    });
    let complete = move |status| Status {
        events: logging::events(),
        published: published.clone(),
        metrics: metrics.clone(),
        ..status
    };
    server.start(volume.clone(), complete, move |asker| _ = asked.send(Event::Asked(asker)));
    nix::sys::statfs::statfs(point).context("the mount does not answer")?;
    Ok(mount)
}

/// Returns when the mount is gone.
fn wait_for_end(volume: &Volume, mount: &OwnMount, events: &Receiver<Event>) -> Ending {
    let mut askers = Vec::new();
    loop {
        let event =
            if askers.is_empty() { events.recv().ok() } else { events.recv_timeout(RELEASE_PATIENCE).ok() };
        match event {
            Some(Event::Ended) => return Ending { askers, written_back: Ok(()) },
            Some(Event::Signal) => return Ending { askers, written_back: detach(mount) },
            Some(Event::Asked(asker)) if !askers.is_empty() => askers.push(asker),
            Some(Event::Asked(asker)) => {
                let outcome = store_and_unmount(volume, mount);
                if outcome.is_ok() { askers.push(asker) } else { asker.answer(&outcome) }
            }
            None => {
                let outcome = Err(anyhow!(
                    "it is still mounted elsewhere, such as in a container; the disks are released when that ends"
                ));
                for asker in askers.drain(..) {
                    asker.answer(&outcome);
                }
            }
        }
    }
}

/// Unmounts, unless that would lose something or files are open.
fn store_and_unmount(volume: &Volume, mount: &OwnMount) -> Result<()> {
    if let Err(error) = volume.files().sync_all(&Caller::internal()) {
        bail!(
            "not everything could be stored: {error}. The volume stays mounted so that nothing is lost; \
             mend that and try again, or give up what is only in memory with `kill {}`",
            std::process::id()
        );
    }
    volume.maintenance().disks().require_lasting_disks()?;
    mounts::unmount(&mount.point()?, false)
}

/// Takes the mount away although files may be open. Returns whether the kernel had handed over all changes.
fn detach(mount: &OwnMount) -> Result<()> {
    let point = match mount.point() {
        Ok(point) => point,
        Err(error) => {
            tracing::warn!("{} is not unmounted: {error:#}", show_path(&mount.first_point));
            return Ok(());
        }
    };
    let written_back = mounts::write_back(&point).context("the last sync failed");
    if let Err(error) = mounts::unmount(&point, true) {
        tracing::error!("cannot unmount {}: {error:#}", show_path(&point));
    }
    written_back
}
