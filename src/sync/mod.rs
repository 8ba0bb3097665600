//! What threads share: ranked locks, wake-ups, counted leases, and the threads themselves.

#[cfg(test)]
pub mod explore;
mod lock;
pub mod rank;
mod tally;
mod threads;

pub use lock::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use tally::{Lease, Tally};
pub use threads::{Detached, Threads, Wakeup, spawn};
