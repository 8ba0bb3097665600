//! The kernel's numbers for open files.

use crate::catalog::Ino;
use crate::volume::{Error, Handle, Result};
use fuser::FileHandle;
use parking_lot::RwLock;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

struct Entry {
    handle: Arc<Handle>,
    /// Its file, if the kernel opened that to run it.
    program: Option<Ino>,
}

/// Open handles, in shards so that readers share no lock.
pub struct Handles {
    shards: [RwLock<HashMap<u64, Entry>>; 64],
    last: AtomicU64,
}

impl Handles {
    fn shard(&self, number: u64) -> &RwLock<HashMap<u64, Entry>> {
        &self.shards[number as usize % self.shards.len()]
    }

    pub fn new() -> Self {
        Self { shards: std::array::from_fn(|_| RwLock::default()), last: 1.into() }
    }

    pub fn remove(&self, FileHandle(number): FileHandle) -> Option<Arc<Handle>> {
        self.shard(number).write().remove(&number).map(|entry| entry.handle)
    }

    pub fn insert(&self, handle: Handle, program: Option<Ino>) -> FileHandle {
        let number = self.last.fetch_add(1, Relaxed);
        self.shard(number).write().insert(number, Entry { handle: handle.into(), program });
        FileHandle(number)
    }

    pub fn is_running(&self, ino: Ino) -> bool {
        self.shards.iter().any(|shard| shard.read().values().any(|entry| entry.program == Some(ino)))
    }

    pub fn get(&self, FileHandle(number): FileHandle) -> Result<Arc<Handle>> {
        self.shard(number).read().get(&number).map(|entry| entry.handle.clone()).ok_or(Error::Invalid)
    }
}
