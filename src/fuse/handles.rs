//! The kernel's numbers for open files.

use crate::catalog::Ino;
use crate::file;
use crate::file::Handle;
use crate::sync::{Mutex, RwLock, rank};
use crate::volume::Result;
use fuser::{FileHandle, LockOwner};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Among the flags of an open that `execve` makes.
const FMODE_EXEC: i32 = 0x20;

/// One `open` of a file, which all descriptors that are duplicated from it share.
pub struct Description {
    pub handle: Handle,
    pub ino: Ino,
    /// The flags of `open(2)`.
    flags: i32,
    /// The process that last wrote to it, until that closes a descriptor.
    writer: Mutex<Option<LockOwner>, rank::Value>,
    /// See [`Privileges`](super::privileges::Privileges).
    pub unprivileged_at: AtomicU64,
}

impl Description {
    pub fn new(handle: Handle, ino: Ino, flags: i32) -> Self {
        Self { handle, ino, flags, writer: Mutex::default(), unprivileged_at: 0.into() }
    }

    pub fn is_writable(&self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_RDONLY
    }

    pub fn is_synchronous(&self) -> bool {
        is_synchronous(self.flags)
    }

    fn is_program(&self) -> bool {
        self.flags & FMODE_EXEC != 0
    }

    pub fn note_write(&self, process: Option<LockOwner>) {
        *self.writer.lock() = process;
    }

    /// Returns whether the process that closes is the one that wrote last. A child that has only inherited
    /// the descriptor closes it too, while the writer goes on.
    pub fn note_close(&self, process: LockOwner) -> bool {
        self.writer.lock().take_if(|writer| *writer == process).is_some()
    }
}

/// Whether the flags of an open or a write ask for durability. `O_SYNC` includes the bit of `O_DSYNC`.
pub fn is_synchronous(flags: i32) -> bool {
    flags & libc::O_DSYNC != 0
}

/// Open files, in shards so that readers share no lock.
pub struct Handles {
    shards: [RwLock<HashMap<u64, Arc<Description>>, rank::HandleTable>; 64],
    last: AtomicU64,
}

impl Handles {
    fn shard(&self, number: u64) -> &RwLock<HashMap<u64, Arc<Description>>, rank::HandleTable> {
        &self.shards[number as usize % self.shards.len()]
    }

    pub fn new() -> Self {
        Self { shards: std::array::from_fn(|_| RwLock::default()), last: 1.into() }
    }

    pub fn remove(&self, FileHandle(number): FileHandle) -> Option<Arc<Description>> {
        self.shard(number).write().remove(&number)
    }

    pub fn insert(&self, file: Description) -> FileHandle {
        let number = self.last.fetch_add(1, Relaxed);
        self.shard(number).write().insert(number, file.into());
        FileHandle(number)
    }

    /// Whether the kernel has opened the file to run it.
    pub fn is_running(&self, ino: Ino) -> bool {
        self.shards.iter().any(|shard| shard.read().values().any(|file| file.ino == ino && file.is_program()))
    }

    pub fn get(&self, FileHandle(number): FileHandle) -> Result<Arc<Description>> {
        self.shard(number).read().get(&number).cloned().ok_or(file::Error::Invalid.into())
    }
}
