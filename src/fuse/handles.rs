//! The kernel's numbers for open files.

use crate::catalog::Ino;
use crate::volume::{Error, Handle, Result};
use fuser::FileHandle;
use parking_lot::{Mutex, RwLock};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Open handles, in shards so that readers share no lock.
pub struct Handles {
    shards: [RwLock<HashMap<u64, Arc<Handle>>>; 64],
    last: AtomicU64,
    /// The handles that the kernel opened to run their files.
    programs: Mutex<HashMap<u64, Ino>>,
}

impl Handles {
    fn shard(&self, number: u64) -> &RwLock<HashMap<u64, Arc<Handle>>> {
        &self.shards[number as usize % self.shards.len()]
    }

    pub fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| RwLock::default()),
            last: 1.into(),
            programs: Mutex::default(),
        }
    }

    pub fn remove(&self, FileHandle(number): FileHandle) -> Option<Arc<Handle>> {
        self.programs.lock().remove(&number);
        self.shard(number).write().remove(&number)
    }

    pub fn insert(&self, handle: Handle) -> FileHandle {
        let number = self.last.fetch_add(1, Relaxed);
        self.shard(number).write().insert(number, handle.into());
        FileHandle(number)
    }

    pub fn note_program(&self, FileHandle(number): FileHandle, ino: Ino) {
        self.programs.lock().insert(number, ino);
    }

    pub fn is_running(&self, ino: Ino) -> bool {
        self.programs.lock().values().any(|&program| program == ino)
    }

    pub fn get(&self, FileHandle(number): FileHandle) -> Result<Arc<Handle>> {
        self.shard(number).read().get(&number).cloned().ok_or(Error::Invalid)
    }
}
