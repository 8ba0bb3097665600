//! Whether the volume takes changes. Every part asks before it changes anything, and while it waits.

use super::Health;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("more disks have failed than redundancy covers; see `reelfs status`")]
    Broken,
}

pub struct Lifecycle {
    health: Arc<Health>,
    is_read_only: bool,
    is_closing: AtomicBool,
    is_stopped: AtomicBool,
}

impl Lifecycle {
    pub(super) fn new(health: Arc<Health>, is_read_only: bool) -> Self {
        Self { health, is_read_only, is_closing: false.into(), is_stopped: false.into() }
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// No more changes are accepted, and background work ends. What was accepted is still stored.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, SeqCst);
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// Nothing more is written.
    pub fn stop(&self) {
        self.begin_closing();
        self.is_stopped.store(true, SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    pub fn is_writable(&self) -> bool {
        self.require_writable().is_ok()
    }

    /// Call before accepting a change.
    pub fn require_writable(&self) -> Result<(), Unavailable> {
        if self.is_read_only || self.is_closing() {
            return Err(Unavailable::ReadOnly);
        }
        self.require_available()
    }

    /// Call while waiting for the disks. Fails for as long as programs are not to wait for them.
    pub fn require_available(&self) -> Result<(), Unavailable> {
        if self.health.is_waited_out() {
            return Err(Unavailable::Broken);
        }
        self.require_intact()
    }

    /// Fails only when the volume will store nothing more. A commit that has begun outlasts any outage.
    pub fn require_intact(&self) -> Result<(), Unavailable> {
        if self.health.broken().is_some() || self.is_stopped() {
            return Err(Unavailable::Broken);
        }
        Ok(())
    }
}
