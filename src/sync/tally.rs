//! A shared total, such as bytes of memory in use. Each lease adds to it until the lease is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Default)]
pub struct Tally(Arc<AtomicU64>);

impl Tally {
    pub fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn lease(&self, bytes: u64) -> Lease {
        self.0.fetch_add(bytes, Relaxed);
        Lease { tally: self.clone(), bytes }
    }

    /// A lease, unless it would take the total past `limit`.
    pub fn lease_within(&self, bytes: u64, limit: u64) -> Option<Lease> {
        self.0
            .fetch_update(Relaxed, Relaxed, |total| Some(total + bytes).filter(|total| *total <= limit))
            .ok()?;
        Some(Lease { tally: self.clone(), bytes })
    }
}

pub struct Lease {
    tally: Tally,
    bytes: u64,
}

impl Lease {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn set(&mut self, bytes: u64) {
        self.tally.0.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set(0);
    }
}
