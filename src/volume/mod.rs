//! The filesystem as a plain Rust API, which runs without a mount.
//!
//! An operation that may have to wait takes a [`Caller`]. One that may not wait gets
//! [`Halt::WouldBlock`](crate::stream::Halt) before anything has changed, and asks again elsewhere.
//!
//! Locks are taken in this order: log, catalog, table of open files, file, space, then the engine's.

mod attributes;
mod check;
mod chores;
mod cold;
mod commit;
mod dirty;
mod discover;
mod disks;
mod error;
mod extract;
mod file;
mod format;
mod heal;
mod log_space;
mod namespace;
mod nodes;
mod options;
mod periodic;
mod phantom;
mod planning;
mod probe;
mod published;
mod read;
mod rebalance;
mod relayout;
mod scanners;
mod status;
mod sweep;
#[cfg(test)]
mod tests;
mod transpose;
mod write;
mod writeback;
mod xattr;

pub use attributes::Change;
pub use check::check;
pub use cold::{Job, Standing};
pub use discover::{Identity, find_disks, identify};
pub use disks::NewDisk;
pub use error::{Error, Result};
pub use extract::extract;
pub use file::{Handle, OpenMode};
pub use format::{FormatOptions, Geometry, create_image, format};
pub use namespace::Stat;
pub use options::MountOptions;
pub use phantom::enter_phantoms;
pub use probe::panic_is_contained;
pub use write::Allocation;
pub use xattr::XattrMode;
#[cfg(any(test, fuzzing))]
pub use {check::check_disks, format::format_disks};

use crate::catalog::superblock::{Config, DiskState};
use crate::catalog::{Assembly, Catalog, Ino, Loaded, Salvage, Space, assemble, load};
use crate::disk::{Access, Disk, DiskId, DiskSet, FileDisk, MAX_DISKS, OpenError};
use crate::layout::{Layout, Redundancy, Shape};
use crate::schedule::Policy;
use crate::stream::{Caller, Engine, POLL, Settings, Tally, spawn};
use anyhow::{bail, ensure};
use chores::Chores;
use cold::Cold;
use commit::Journal;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use file::OpenFile;
use options::MemoryPlan;
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;
use writeback::Writeback;

pub struct Volume {
    engine: Arc<Engine>,
    catalog: RwLock<Catalog>,
    space: Mutex<Space>,
    /// As last written to the disks.
    config: RwLock<Config>,
    redundancy: Redundancy,
    /// For files under no `user.reelfs.layout`.
    layout: Layout,
    files: Mutex<HashMap<Ino, Arc<OpenFile>>>,
    /// Space that accepted writes may need, and have not been given yet.
    promised: Tally,
    /// Space that `fallocate` has set aside.
    reserved: Arc<AtomicU64>,
    journal: Journal,
    writeback: Writeback,
    chores: Chores,
    cold: Cold,
    remotes: Mutex<BTreeMap<DiskId, nodes::Remote>>,
    /// Hears of files whose attributes have changed with no request from the kernel.
    watcher: OnceLock<Watcher>,
    memory: MemoryPlan,
    scanners: scanners::Scanners,
    read_only: bool,
    /// Set when closing begins: no more changes are accepted, and chores stop.
    closing: AtomicBool,
    stopped: AtomicBool,
    ticker: Bell,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// Gets an inode, and for a folder, perhaps a name that has left it.
type Watcher = Box<dyn Fn(Ino, Option<&[u8]>) + Send + Sync>;

/// Wakes one thread. A ring is remembered until the thread next waits.
struct Bell(Sender<()>, Receiver<()>);

impl Default for Bell {
    fn default() -> Self {
        let (sender, receiver) = bounded(1);
        Self(sender, receiver)
    }
}

impl Bell {
    fn ring(&self) {
        let _ = self.0.try_send(());
    }

    /// Returns whether it rang.
    fn wait(&self, timeout: Duration) -> bool {
        self.1.recv_timeout(timeout) != Err(RecvTimeoutError::Timeout)
    }
}

/// Disks that could be opened, and why the others could not.
pub struct Opened {
    disks: Vec<Arc<dyn Disk>>,
    unopened: Vec<String>,
}

impl From<Vec<Arc<dyn Disk>>> for Opened {
    fn from(disks: Vec<Arc<dyn Disk>>) -> Self {
        Self { disks, unopened: Vec::new() }
    }
}

impl Opened {
    /// A disk that is gone or dead may be done without. One that is in use means a second mount.
    pub fn from_paths(paths: &[PathBuf], access: Access) -> anyhow::Result<Self> {
        ensure!(
            paths.len() <= 2 * MAX_DISKS,
            "{} disks are named, and a volume has at most {MAX_DISKS}",
            paths.len()
        );
        FileDisk::require_distinct(paths)?;
        let mut opened = Self::from(Vec::new());
        for outcome in crate::disk::open_all(paths, access) {
            match outcome {
                Ok(disk) => opened.disks.push(disk),
                Err(OpenError::Io(name, error)) if error.kind() != std::io::ErrorKind::PermissionDenied => {
                    opened.unopened.push(OpenError::Io(name, error).to_string());
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(opened)
    }

    fn assemble(self) -> anyhow::Result<Assembly> {
        ensure!(!self.disks.is_empty(), "{}", self.unopened.join("\n"));
        let mut assembly = assemble(self.disks)?;
        assembly.strays.extend(self.unopened);
        Ok(assembly)
    }
}

impl Volume {
    /// Opens a volume for use, recovering from a crash if there was one.
    pub fn open(disks: Opened, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let assembly = disks.assemble()?;
        let (complaints, out) = (assembly.complaints(), assembly.config.nodes().weight(assembly.untrusted()));
        let is_covered = out <= assembly.config.redundancy.tolerance();
        let remedy = match () {
            _ if assembly.absent.is_empty() => "name only the disks of the volume",
            _ if is_covered => "attach it, or mount with -o degraded and run `reelfs disk replace`",
            _ => {
                "attach it; redundancy does not cover this, so -o degraded,ro or `reelfs extract` gets only what is on the other disks"
            }
        };
        if !complaints.is_empty() && !(options.degraded && (is_covered || options.read_only)) {
            bail!("{}\n{remedy}", complaints.join("\n"));
        }
        complaints.iter().for_each(|complaint| log::warn!("{complaint}"));
        assembly
            .former
            .iter()
            .for_each(|name| log::warn!("{name} is no longer part of the volume, and is left alone"));
        assembly
            .scarred
            .iter()
            .for_each(|disk| log::warn!("one of the two superblocks of {disk} is damaged"));
        let loaded = load(&assembly, Salvage::No)?;
        let volume = Self::start(assembly, loaded, options)?;
        volume.resume_reservations();
        if !options.read_only {
            volume.start_chores();
        }
        Ok(volume)
    }

    /// Brings up the engine and the threads that store, but none that work on their own.
    fn start(assembly: Assembly, loaded: Loaded, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let config = &assembly.config;
        let models: Vec<_> = config.members().map(|(_, member)| config.model(member)).collect();
        let width = config.nodes().weight(config.disks(|_| true));
        let shape = Shape::full(config.redundancy, Layout::Horizontal, width, config.element);
        let memory = MemoryPlan::new(
            options.memory,
            config.element * shape.map_or(1, |shape| shape.code.members() as u64),
        )?;
        let engine = Engine::new(Settings {
            policy: Policy {
                startup: options.startup,
                ..Policy::new(config.round.as_secs_f64(), config.element, &models, memory.streams)
            },
            element: config.element,
            tolerance: config.redundancy.tolerance(),
            slack_memory: memory.slack,
            manners: options.manners,
        });
        for (id, member) in config.members() {
            match assembly.disk(id) {
                Some(disk) => {
                    engine.attach(id, disk.clone(), member.model, member.state == DiskState::Active)
                }
                None => engine.attach_missing(id, member.model, member.size),
            }
        }
        let volume = Arc::new(Self {
            engine,
            journal: Journal::new(&assembly, loaded.log_len, loaded.needs_checkpoint),
            reserved: loaded.catalog.reserved(),
            catalog: loaded.catalog.into(),
            space: loaded.space.into(),
            config: config.clone().into(),
            redundancy: config.redundancy,
            layout: config.layout,
            files: Mutex::default(),
            promised: Tally::default(),
            writeback: Writeback::default(),
            chores: Chores::default(),
            cold: Cold::new(options.cold),
            watcher: OnceLock::new(),
            remotes: Mutex::default(),
            memory,
            scanners: options.scanners.clone(),
            read_only: options.read_only,
            closing: false.into(),
            stopped: false.into(),
            ticker: Bell::default(),
            threads: Mutex::default(),
        });
        volume.follow_nodes(config);
        for (id, (device, _)) in &assembly.present {
            volume.note_device(*id, device, !assembly.untrusted().contains(*id));
        }
        volume.choose_open_disks();
        volume.resume_bookings();
        volume.run("watchdog", |volume| {
            while !volume.stopped.load(SeqCst) {
                let busy = volume.engine.tick();
                volume.ticker.wait(if busy { POLL } else { 5 * POLL });
            }
        });
        if !options.read_only {
            if let Err(error) = volume.begin_session(&assembly) {
                volume.stop();
                bail!(
                    "cannot write to the disks: {}",
                    volume.engine.health.broken().map_or(error.to_string(), str::to_owned)
                );
            }
            volume.run("writeback", Self::write_back);
            volume.run("commit", Self::commit_now_and_then);
        }
        Ok(volume)
    }

    fn run(self: &Arc<Self>, name: &str, body: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let volume = self.clone();
        self.threads.lock().push(spawn(name, move || body(&volume)));
    }

    /// Stores everything, marks the volume clean and lets go of the disks.
    pub fn close(self: &Arc<Self>) -> Result<()> {
        self.closing.store(true, SeqCst);
        self.stop_libraries(Duration::from_secs(600));
        self.stop_chores();
        // What can be stored is, even if some file cannot be.
        let outcome =
            if self.read_only { Ok(()) } else { self.sync_all(&Caller::internal()).and(self.end_session()) };
        self.stop();
        outcome
    }

    /// Ends all threads, writing nothing more.
    fn stop(&self) {
        self.closing.store(true, SeqCst);
        self.stopped.store(true, SeqCst);
        self.engine.stop();
        self.stop_libraries(Duration::ZERO);
        self.stop_chores();
        [&self.ticker, &self.writeback.bell, &self.journal.bell].into_iter().for_each(Bell::ring);
        for thread in std::mem::take(&mut *self.threads.lock()) {
            thread.join().expect("a panic ends the process");
        }
        self.files.lock().clear();
        self.remotes.lock().clear();
    }

    pub fn watch(&self, watcher: impl Fn(Ino, Option<&[u8]>) + Send + Sync + 'static) {
        let _ = self.watcher.set(Box::new(watcher));
    }

    fn announce(&self, ino: Ino) {
        self.watcher.get().inspect(|watcher| watcher(ino, None));
    }

    pub fn label(&self) -> String {
        self.config.read().label.clone()
    }

    fn require_writable(&self) -> Result<()> {
        match () {
            _ if self.read_only || self.closing.load(SeqCst) => Err(Error::ReadOnly),
            _ => self.require_unbroken(),
        }
    }

    fn require_unbroken(&self) -> Result<()> {
        if self.engine.health.broken().is_some() || self.stopped.load(SeqCst) {
            Err(Error::Broken)
        } else {
            Ok(())
        }
    }

    /// New rows keep off failed disks, so that they are fully protected, unless too few others are left.
    fn choose_open_disks(&self) {
        let staying = self.config.read().disks(|member| !member.leaving);
        let working: DiskSet = staying.minus(self.engine.health.failed());
        self.space.lock().set_open(if self.engine.health.covers(working) { staying } else { working });
    }
}
