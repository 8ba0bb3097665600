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
mod damage;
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
mod opening;
mod options;
mod periodic;
mod phantom;
mod planning;
mod probe;
mod problems;
mod published;
mod read;
mod rebalance;
mod rejoin;
mod relayout;
mod rescue;
mod scanners;
mod status;
mod superblocks;
mod sweep;
#[cfg(test)]
mod tests;
mod transpose;
mod write;
mod writeback;
mod xattr;

pub use attributes::Change;
pub use check::{Repair, check, check_with};
pub use cold::{Job, Standing};
pub use discover::{Identity, find_disks, identify};
pub use disks::NewDisk;
pub use error::{Error, Result};
pub use extract::{extract, extract_with_catalog};
pub use file::{Handle, OpenMode};
pub use format::{FormatOptions, Geometry, create_image, format};
pub use namespace::Stat;
pub use opening::Opened;
pub use options::MountOptions;
pub use phantom::enter_phantoms;
pub use probe::panic_is_contained;
pub use rescue::read_backup_header;
pub use write::Allocation;
pub use xattr::XattrMode;
#[cfg(any(test, fuzzing))]
pub use {check::check_disks, format::format_disks};

use crate::array::Array;
use crate::catalog::superblock::{Config, DiskState};
use crate::catalog::{Catalog, Ino, Space};
use crate::disk::DiskSet;
use crate::layout::{Layout, Redundancy, Shape};
use crate::schedule::Policy;
use crate::stream::{Caller, Engine, POLL, Settings, Tally, spawn};
use anyhow::bail;
use chores::Chores;
use cold::Cold;
use commit::Journal;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use file::OpenFile;
use opening::Prepared;
use options::MemoryPlan;
use parking_lot::{Mutex, RwLock};
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;
use writeback::Writeback;

pub struct Volume {
    engine: Arc<Engine>,
    array: Arc<Array>,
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

impl Volume {
    /// Opens a volume for use, recovering from a crash if there was one.
    pub fn open(disks: Opened, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let volume = Self::start(disks.prepare_mount(options)?, options)?;
        volume.find_lost_extents();
        volume.resume_reservations();
        if options.read_only {
            volume.run("rejoin", Self::take_back_returned_disks);
        } else {
            volume.look_for_needed_media();
            volume.start_chores();
        }
        Ok(volume)
    }

    /// Brings up the engine and the threads that store, but none that work on their own.
    fn start(prepared: Prepared, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let Prepared { assembly, loaded, origin } = prepared;
        let config = &assembly.config;
        let models: Vec<_> = config.members().map(|(_, member)| config.model(member)).collect();
        let width = config.nodes().weight(config.disks(|_| true));
        let shape = Shape::full(config.redundancy, Layout::Horizontal, width, config.element);
        let memory = MemoryPlan::new(
            options.memory,
            config.element * shape.map_or(1, |shape| shape.code.members() as u64),
        )?;
        let array = origin.claim(&assembly, options, &memory)?;
        let engine = Engine::new(
            Settings {
                policy: Policy {
                    startup: options.startup,
                    ..Policy::new(config.round.as_secs_f64(), config.element, &models, memory.streams)
                },
                element: config.element,
                tolerance: config.redundancy.tolerance(),
                slack_memory: memory.slack,
                manners: options.manners,
            },
            array.clone(),
        );
        for (id, member) in config.members() {
            match (array.member(id), assembly.stale.get(&id)) {
                (Some(disk), _) if assembly.present.contains_key(&id) => {
                    engine.attach(id, disk, member.model, member.state == DiskState::Active)
                }
                (None, Some(stale)) => engine.attach(id, stale.clone(), member.model, false),
                _ => engine.attach_missing(id, member.model, member.size),
            }
        }
        // Until the volume is up, nobody is there to wait for.
        engine.health.set_outage_limit(Some(options.disks.outage_wait.min(options.disks.write_timeout)));
        let exposed = opening::recent_regions(&loaded, assembly.absent.keys().copied().collect());
        let volume = Arc::new(Self {
            engine,
            array,
            journal: Journal::new(&assembly, loaded.log_len, loaded.needs_checkpoint, exposed),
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
            memory,
            scanners: options.scanners.clone(),
            read_only: options.read_only,
            closing: false.into(),
            stopped: false.into(),
            ticker: Bell::default(),
            threads: Mutex::default(),
        });
        volume.follow_nodes(config);
        let bells = [volume.ticker.0.clone(), volume.chores.rejoiner.0.clone()];
        volume.array.listen(move || bells.iter().for_each(|bell| _ = bell.try_send(())));
        // From here on only the members hold the devices, so that one that is removed can be closed.
        drop(assembly);
        volume.choose_open_disks();
        volume.resume_bookings();
        volume.run("watchdog", |volume| {
            while !volume.stopped.load(SeqCst) {
                let busy = volume.engine.tick();
                volume.ticker.wait(if busy { POLL } else { 5 * POLL });
            }
        });
        if !options.read_only {
            if let Err(error) = volume.begin_session() {
                volume.array.release();
                volume.stop();
                bail!(
                    "cannot write to the disks: {}",
                    volume.engine.health.broken().map_or(error.to_string(), str::to_owned)
                );
            }
            volume.run("writeback", Self::write_back);
            volume.run("commit", Self::commit_now_and_then);
        }
        if options.disks.resumes {
            volume.engine.health.set_outage_limit(None);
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
        let limits = self.array.options();
        self.engine.health.set_outage_limit(Some(limits.outage_wait.min(limits.write_timeout)));
        self.stop_libraries(Duration::from_secs(600));
        self.stop_chores();
        // What can be stored is, even if some file cannot be.
        let outcome =
            if self.read_only { Ok(()) } else { self.sync_all(&Caller::internal()).and(self.end_session()) };
        // A log that could not be closed may still be written to, under the claims.
        if self.stopped.load(SeqCst) {
            self.array.release();
        }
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

    /// Fails for as long as programs are not to wait for the disks.
    fn require_unbroken(&self) -> Result<()> {
        if self.engine.health.is_waited_out() { Err(Error::Broken) } else { self.require_intact() }
    }

    /// Fails only when the volume will store nothing more. A commit that has begun outlasts any outage.
    fn require_intact(&self) -> Result<()> {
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
