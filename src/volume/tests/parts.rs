//! The lower parts of a volume, started without those above them, for the tests of one part.

use super::bench::{Shelf, me, write_all};
use crate::catalog::{Attrs, Ino, Kind};
use crate::file::{Files, Handle, WriteThreads};
use crate::stream::Streams;
use crate::volume::{MountOptions, Storage};
use std::ops::Deref;
use std::sync::Arc;

/// `array`, `store` and `meta`.
pub struct UpToMeta(Storage);

impl UpToMeta {
    pub fn start(shelf: &Shelf) -> Self {
        let mut options = MountOptions::default();
        options.disks.resumes = false;
        Self(shelf.opened().prepare_mount(&options).unwrap().start(&options).unwrap())
    }

    pub fn create(&self, name: &str) -> Ino {
        let attrs = Attrs::new(Kind::File, 0o644, 0, 0);
        self.meta.transact(&me()).unwrap().create(Ino::ROOT, Some(name.as_bytes()), attrs).unwrap()
    }
}

impl Deref for UpToMeta {
    type Target = Storage;

    fn deref(&self) -> &Storage {
        &self.0
    }
}

impl Drop for UpToMeta {
    fn drop(&mut self) {
        self.io.stop();
        self.meta.stop();
    }
}

/// Those, `stream` and `file`.
pub struct UpToFiles {
    pub streams: Arc<Streams>,
    pub files: Arc<Files>,
    threads: WriteThreads,
    pub below: UpToMeta,
}

impl UpToFiles {
    pub fn start(shelf: &Shelf) -> Self {
        let below = UpToMeta::start(shelf);
        let streams = Streams::start(below.io.clone(), MountOptions::default().sessions);
        let files = Files::new(below.io.clone(), below.store.clone(), below.meta.clone(), streams.clone());
        let threads = WriteThreads::start(&files);
        Self { streams, files, threads, below }
    }

    /// Writes a new file, and leaves it open and not synced.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Handle {
        let mut handle = Handle::open_bulk(&self.files, self.below.create(name), &me()).unwrap();
        handle.begin_writing(None);
        write_all(&handle, 0, bytes).unwrap();
        handle
    }

    pub fn content(&self, ino: Ino) -> Vec<u8> {
        let handle = Handle::open_bulk(&self.files, ino, &me()).unwrap();
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < handle.len() {
            bytes.extend(&*handle.read(bytes.len() as u64, 500_000, &me()).unwrap());
        }
        bytes
    }
}

impl Drop for UpToFiles {
    fn drop(&mut self) {
        self.below.io.stop();
        self.streams.stop();
        self.threads.stop();
        self.files.clear();
    }
}
