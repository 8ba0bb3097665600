//! What the parts above use: a view of the catalog, transactions on it, `sync`, and news of changes.

use super::areas::ROOM_TO_GROW;
use super::error::{Error, Result};
use super::journal::{Journal, LogWriter};
use super::log::Log;
use super::turns::CommitTurns;
use crate::array::{DiskIo, Lifecycle};
use crate::caller::Caller;
use crate::catalog::superblock::Config;
use crate::catalog::{Assembly, Catalog, Ino, Inode, Loaded, Record, Timestamp};
use crate::layout::Layout;
use crate::meta::settings;
use crate::store::{Regions, Store};
use crate::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard, Threads, Wakeup, rank};
use crate::units::{KIB, show_name};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// With the time that writing takes, this keeps a closed file's stay in memory under five seconds.
const COMMIT_EVERY: Duration = Duration::from_millis(1500);
/// The most that a rename or a punched hole adds to the log.
const SMALL_OPERATION: u64 = 4 * KIB;
/// What storing one stretch of a file adds to the log: its extent, and the rest of one that it splits.
const STRETCH_RECORDS: u64 = 200;

/// A change that another part, or the kernel, may have to follow.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// The inode's attributes have changed with no request from the kernel.
    Changed(Ino),
    /// The same for a folder's entry that has gone.
    EntryRemoved { folder: Ino, name: &'a [u8] },
    /// The file's content has changed.
    Written(Ino),
    /// The file should lie otherwise on the disks.
    LayoutWanted(Ino),
    /// The inode is about to leave the catalog.
    Dropped { ino: Ino, was_periodic: bool },
}

type Subscriber = Arc<dyn Fn(Event) + Send + Sync>;

pub struct Meta {
    store: Arc<Store>,
    pub(super) lifecycle: Arc<Lifecycle>,
    journal: Journal,
    default_layout: Layout,
    turns: CommitTurns,
    /// Damaged files for which the catalog has no marks.
    pub(super) unmarked_damage: Mutex<BTreeSet<Ino>, rank::Value>,
    subscribers: RwLock<Arc<[Subscriber]>, rank::Value>,
    thread: Threads,
    wakeup: Wakeup,
}

impl Meta {
    /// Takes over a catalog that was loaded from these disks, and the space that it has left free. Nothing is
    /// written until [`Self::start`]. `exposed` is what absent disks may have missed in a crash.
    pub fn open(
        io: &Arc<DiskIo>,
        assembly: &Assembly,
        loaded: Loaded,
        exposed: Regions,
    ) -> (Arc<Store>, Arc<Self>) {
        let config = assembly.config.clone();
        let store = Store::new(io.clone(), &config, loaded.space, loaded.catalog.reserved());
        let log = Log {
            len: loaded.log_len,
            needs_checkpoint: loaded.needs_checkpoint,
            exposed,
            lesser_copy: assembly.present.iter().map(|(disk, (_, copy))| (*disk, *copy)).collect(),
            ..Log::default()
        };
        let meta = Arc::new(Self {
            store: store.clone(),
            lifecycle: io.lifecycle().clone(),
            default_layout: config.layout,
            journal: Journal::new(io.clone(), store.clone(), config, loaded.catalog, log),
            turns: CommitTurns::new(),
            unmarked_damage: Mutex::default(),
            subscribers: RwLock::default(),
            thread: Threads::default(),
            wakeup: Wakeup::default(),
        });
        (store, meta)
    }

    /// Marks the volume as in use, and starts the commit thread.
    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.lock_log().begin_mount()?;
        let meta = self.clone();
        self.thread.spawn("commit", move || {
            while !meta.lifecycle.is_stopped() {
                meta.wakeup.wait(COMMIT_EVERY);
                meta.turns.run(|| meta.lock_log().commit());
            }
        });
        Ok(())
    }

    /// Commits for the last time, marks the volume as clean, and stops it.
    pub fn close(&self) -> Result<()> {
        self.lock_log().end_mount()
    }

    /// Call once the volume has stopped.
    pub fn stop(&self) {
        self.wakeup.wake();
        self.thread.join();
    }

    pub fn config(&self) -> Arc<Config> {
        self.journal.superblocks.config()
    }

    pub fn view(&self) -> RwLockReadGuard<'_, Catalog> {
        self.journal.catalog.read()
    }

    /// The catalog, locked for a change that may make it larger. All records made under one lock are in one frame.
    pub fn transact(&self, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        self.transact_with_room(ROOM_TO_GROW, caller)
    }

    /// The same for a change that adds a few bytes, and that a full volume should still take.
    pub fn transact_small(&self, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        self.transact_with_room(SMALL_OPERATION, caller)
    }

    /// The same for a change that cannot be refused: it adds nothing, or its room was checked when it was accepted.
    pub fn edit(&self) -> RwLockWriteGuard<'_, Catalog> {
        self.journal.catalog.write()
    }

    /// Returns once all changes made so far are durable.
    pub fn sync(&self, caller: &Caller) -> Result<()> {
        if self.lifecycle.is_read_only() {
            return Ok(());
        }
        caller.require_may_block()?;
        let keep_waiting = || {
            self.lifecycle.require_available()?;
            Ok(caller.keep_waiting()?)
        };
        self.turns.await_next(|| self.request_sync(), keep_waiting)
    }

    /// Has a commit begin now, and does not wait for it.
    pub fn request_sync(&self) {
        self.wakeup.wake();
    }

    pub fn lock_log(&self) -> LogWriter<'_> {
        self.journal.lock()
    }

    /// Commits, and then changes the superblocks.
    pub fn update_config(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        let mut log = self.lock_log();
        log.commit()?;
        log.publish(change)
    }

    /// `subscriber` may be called with the catalog and a file locked. It must not block, or use either.
    pub fn subscribe(&self, subscriber: impl Fn(Event) + Send + Sync + 'static) {
        let mut subscribers = self.subscribers.write();
        *subscribers = subscribers.iter().cloned().chain([Arc::new(subscriber) as Subscriber]).collect();
    }

    pub fn publish(&self, event: Event) {
        let subscribers = self.subscribers.read().clone();
        for subscriber in subscribers.iter() {
            subscriber(event);
        }
    }

    /// Keeps an inode in the catalog after its last name has gone, until [`Self::forget`].
    pub fn hold(inode: &Inode) {
        inode.holds.fetch_add(1, SeqCst);
    }

    pub fn forget(&self, ino: Ino, holds: u64) {
        let catalog = self.view();
        let Some(inode) = catalog.inode(ino) else { return };
        let before = inode.holds.fetch_update(SeqCst, SeqCst, |held| Some(held.saturating_sub(holds)));
        let is_unused = before.is_ok_and(|held| held <= holds) && inode.links == 0;
        drop(catalog);
        if is_unused {
            self.drop_if_unused(&mut self.edit(), ino);
        }
    }

    pub fn drop_if_unused(&self, catalog: &mut Catalog, ino: Ino) {
        let Some(inode) = catalog.inode(ino) else { return };
        if ino != Ino::ROOT && inode.links == 0 && inode.holds.load(SeqCst) == 0 {
            self.publish(Event::Dropped { ino, was_periodic: inode.periodic().is_some() });
            catalog.record(Record::Drop { ino });
        }
    }

    /// The file has been played or recalled, so it is evicted later.
    pub fn note_used(&self, ino: Ino) {
        let mut catalog = self.edit();
        if self.lifecycle.is_writable() && catalog.inode(ino).is_some() {
            catalog.record(Record::Used { ino, at: Timestamp::now() });
        }
    }

    /// The inode's path, safe to print.
    pub fn path(&self, ino: Ino) -> String {
        show_name(&self.view().path(ino))
    }

    /// The layout of files under no `user.reelfs.layout`.
    pub fn default_layout(&self) -> Layout {
        self.default_layout
    }

    pub fn layout_of(&self, catalog: &Catalog, ino: Ino) -> Layout {
        settings::stated_layout(catalog, ino).unwrap_or(self.default_layout)
    }

    /// File bytes that the volume holds when empty, and that can still be written once the deletions so
    /// far are durable.
    pub fn capacity(&self) -> (u64, u64) {
        self.store.capacity(&self.view().changes().released)
    }

    /// Whether the log can record this many stretches of data that were accepted, and one more.
    pub fn has_room_for_writes(&self, stretches: u64) -> bool {
        // A write must not wait for the catalog. The margin covers the few that pass while it is locked.
        let pending =
            self.journal.catalog.try_read().map_or(0, |catalog| catalog.changes().records.len() as u64);
        self.log_has_room(pending, room_for_writes(stretches))
    }

    pub fn make_room_for_writes(&self, stretches: u64, caller: &Caller) -> Result<()> {
        self.make_log_room(room_for_writes(stretches), caller)
    }

    fn transact_with_room(&self, bytes: u64, caller: &Caller) -> Result<RwLockWriteGuard<'_, Catalog>> {
        loop {
            self.lifecycle.require_writable()?;
            let catalog = self.edit();
            if self.log_has_room(catalog.changes().records.len() as u64, bytes) {
                return Ok(catalog);
            }
            drop(catalog);
            self.make_log_room(bytes, caller)?;
        }
    }

    /// Whether `bytes` fit behind the `pending` records. A commit is asked for before they no longer do.
    fn log_has_room(&self, pending: u64, bytes: u64) -> bool {
        let room = self.journal.areas.room();
        if pending > room / 2 {
            self.request_sync();
        }
        pending + bytes <= room
    }

    /// Tries to get `bytes` of room in the log. It fails only if a fresh checkpoint leaves too little.
    fn make_log_room(&self, bytes: u64, caller: &Caller) -> Result<()> {
        // A commit may free space; a checkpoint drops what is superseded.
        self.sync(caller)?;
        if self.journal.areas.room() >= bytes {
            return Ok(());
        }
        self.lock_log().request_checkpoint();
        self.sync(caller)?;
        let log = self.lock_log();
        let taken_by_others = log.appended();
        let room = self.journal.areas.room();
        if room > 0 && room + taken_by_others >= bytes { Ok(()) } else { Err(Error::LogFull) }
    }
}

fn room_for_writes(stretches: u64) -> u64 {
    ROOM_TO_GROW + stretches * STRETCH_RECORDS
}
