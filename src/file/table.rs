//! The table of open files, and what they add to the catalog's picture of an inode.

use super::error::Result;
use super::handle::ColdTier;
use super::queue::WriteQueue;
use super::state::{FileState, OpenFile};
use crate::array::{DiskIo, Lifecycle};
use crate::catalog::{Attrs, Body, Catalog, Ino, NameError};
use crate::disk::BLOCK;
use crate::layout::{Layout, span};
use crate::meta::{Event, Meta};
use crate::store::Store;
use crate::stream::{Source, Streams};
use crate::sync::{Condvar, Mutex, rank};
use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// A file that is held open counts as finished when it has not been written for this long.
const QUIET: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: Ino,
    pub attrs: Attrs,
    pub links: u32,
    /// Bytes stored or set aside, without their protection.
    pub allocated: u64,
}

pub struct Files {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    pub(super) queue: Arc<WriteQueue>,
    /// One transposition at a time bounds their memory, and keeps two from doing one file.
    pub(super) transpose_turn: Mutex<(), rank::TransposeTurn>,
    open: Mutex<HashMap<Ino, Arc<OpenFile>>, rank::OpenFiles>,
    cold_tier: OnceLock<Weak<dyn ColdTier>>,
}

impl Files {
    pub fn new(io: Arc<DiskIo>, store: Arc<Store>, meta: Arc<Meta>, streams: Arc<Streams>) -> Arc<Self> {
        let queue = Arc::new(WriteQueue::new(store.clone(), meta.clone()));
        let subscribed = Arc::downgrade(&queue);
        meta.subscribe(move |event| {
            if let Event::Dropped { ino, .. } = event
                && let Some(queue) = subscribed.upgrade()
            {
                queue.forget_overhead(ino);
                queue.agenda.forget(ino);
            }
        });
        Arc::new(Self {
            lifecycle: io.lifecycle().clone(),
            io,
            store,
            meta,
            streams,
            queue,
            transpose_turn: Mutex::default(),
            open: Mutex::default(),
            cold_tier: OnceLock::new(),
        })
    }

    /// Without a cold tier, absent ranges cannot be read, and nothing is evicted.
    pub fn set_cold_tier(&self, tier: Weak<dyn ColdTier>) {
        assert!(self.cold_tier.set(tier).is_ok(), "a volume has one cold tier");
    }

    pub(super) fn cold_tier(&self) -> Option<Arc<dyn ColdTier>> {
        self.cold_tier.get()?.upgrade()
    }

    /// Takes up what the stored files need: promises for `fallocate`, and a look for waste.
    pub fn resume(&self) {
        let catalog = self.meta.view();
        for (ino, _, map) in catalog.files(0) {
            self.queue.cover_overhead(&catalog, ino);
            if map.read().all().len() > 1 {
                self.queue.agenda.note_wasteful(ino);
            }
        }
    }

    /// Lets go of all files, stored or not. Call once the volume has stopped.
    pub fn clear(&self) {
        let open = std::mem::take(&mut *self.open.lock());
        drop(open);
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.find_open(ino).is_some()
    }

    pub fn has_writers(&self, ino: Ino) -> bool {
        self.find_open(ino).is_some_and(|file| file.state.lock().writers > 0)
    }

    /// The file counts as finished, though it is still open for writing.
    pub fn note_finished(&self, ino: Ino) {
        if let Some(file) = self.find_open(ino) {
            file.state.lock().writing_since = None;
        }
    }

    /// If the file is open, its next rows are written in this layout.
    pub fn set_layout(&self, ino: Ino, layout: Layout) {
        if let Some(file) = self.find_open(ino) {
            self.queue.aim(&file, &mut file.state.lock(), layout);
        }
    }

    pub fn is_host_full(&self) -> bool {
        self.queue.host.is_full()
    }

    /// Has some file's dirty data stored early, to free memory.
    pub fn ask_for_memory(&self) {
        self.queue.ask_for_memory();
    }

    /// Finds or makes the file's entry, and counts one more handle on it.
    pub(super) fn enter(&self, ino: Ino) -> Result<Arc<OpenFile>> {
        let catalog = self.meta.view();
        let inode = catalog.get(ino)?;
        let Some(map) = inode.map() else {
            return Err(
                if inode.folder().is_some() { NameError::IsAFolder } else { NameError::Invalid }.into()
            );
        };
        let mut open = self.open.lock();
        let file = open.entry(ino).or_insert_with(|| {
            Meta::hold(inode);
            let lingering = self.streams.lingering_source(ino);
            let source = lingering.unwrap_or_else(|| Source::new(ino, map.clone(), inode.attrs.size));
            // Versions are counted anew from here.
            source.set_former(None);
            let state = FileState::new(
                inode.attrs.layout,
                self.io.slack_memory(),
                self.store.promised(),
                &self.queue.stretches,
            );
            Arc::new(OpenFile {
                source,
                state: state.into(),
                landed: Condvar::new(),
                recalling: Mutex::default(),
            })
        });
        file.state.lock().handles += 1;
        Ok(file.clone())
    }

    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        self.stat_in(&self.meta.view(), ino)
    }

    pub fn stat_in(&self, catalog: &Catalog, ino: Ino) -> Result<Stat> {
        let inode = catalog.get(ino)?;
        let mut stat = Stat { ino, attrs: inode.attrs, links: inode.links, allocated: 0 };
        match &inode.body {
            Body::Folder(folder) => {
                stat.links =
                    if ino == Ino::ROOT || inode.links > 0 { folder.subfolders.saturating_add(2) } else { 0 };
                stat.attrs.size = BLOCK;
            }
            Body::File { map, .. } => {
                if let Some(file) = self.find_open(ino) {
                    let state = file.state.lock();
                    state.overlay(&mut stat.attrs);
                    stat.attrs.size = file.source.len();
                    let unstored = state.unstored(&(0..u64::MAX));
                    let map = map.read();
                    let new =
                        |range| span(range) - map.within(range).map(|(part, _)| span(&part)).sum::<u64>();
                    stat.allocated = unstored.iter().map(new).sum();
                }
                let map = map.read();
                // Programs take a file with no blocks at all for one that holds only zeros.
                stat.allocated = (stat.allocated + map.stored() + map.reserved())
                    .max(map.absent().min(1))
                    .next_multiple_of(BLOCK);
            }
            Body::Symlink(_) | Body::Special => {}
        }
        Ok(stat)
    }

    /// Brings the catalog's times up to date, before something else changes them.
    pub fn fold(&self, catalog: &mut Catalog, ino: Ino) {
        self.find_open(ino).inspect(|file| file.state.lock().fold(ino, catalog));
    }

    pub fn unlink(&self, folder: Ino, name: &[u8], as_folder: bool) -> Result<()> {
        self.lifecycle.require_writable()?;
        let mut catalog = self.meta.edit();
        let ino = catalog.lookup(folder, name)?;
        self.fold(&mut catalog, ino);
        catalog.unlink(folder, name, as_folder)?;
        self.meta.drop_if_unused(&mut catalog, ino);
        Ok(())
    }

    pub(super) fn find_open(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.open.lock().get(&ino).cloned()
    }

    /// Gives up what a file holds only for writing once it is stored, and the file itself once it is closed too.
    pub(super) fn retire(&self, file: &Arc<OpenFile>) {
        let ino = file.source.ino;
        let mut files = self.open.lock();
        let mut state = file.state.lock();
        if state.writers > 0 || !state.is_clean() {
            return;
        }
        if file.source.map.read().absent() == 0 {
            file.source.set_growth(None);
        }
        state.staging.set(0);
        let recording = state.recording.take();
        let is_done = state.handles == 0 && files.get(&ino).is_some_and(|listed| Arc::ptr_eq(listed, file));
        if is_done {
            self.store.space().release_plot(state.plot.take());
            files.remove(&ino);
        }
        drop((state, files, recording));
        if is_done {
            self.meta.forget(ino, 1);
        }
    }

    pub(super) fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.open.lock().values().cloned().collect()
    }

    /// Whether a writer is in the middle of the file.
    pub fn is_being_written(&self, ino: Ino) -> bool {
        self.find_open(ino)
            .and_then(|file| file.state.lock().writing_since)
            .is_some_and(|since| since.elapsed() < QUIET)
    }

    /// `disk`, `both` or `cold`.
    pub fn tier(&self, catalog: &Catalog, ino: Ino) -> &'static str {
        match catalog.inode(ino).and_then(|inode| inode.archived().and(inode.map())) {
            Some(map) if map.read().absent() > 0 => "cold",
            Some(_) if self.is_archived(catalog, ino) && catalog.good_copies(ino) > 0 => "both",
            _ => "disk",
        }
    }

    /// Whether the archive holds the file as it is now.
    pub fn is_archived(&self, catalog: &Catalog, ino: Ino) -> bool {
        catalog.inode(ino).and_then(|inode| inode.archived()).is_some_and(|archived| archived.is_current)
            && self.find_open(ino).is_none_or(|file| file.state.lock().touched.is_none())
    }

    /// What keeps accepted writes from being stored, for `status`.
    pub fn write_problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        if self.queue.host.is_full() {
            problems.push(
                "the filesystem under the images is full, so new data is refused; make room on it".into(),
            );
        }
        if let Some(error) = self.open_files().iter().find_map(|file| file.state.lock().trouble) {
            problems.push(format!("accepted writes cannot be stored yet: {error}"));
        }
        problems
    }
}
