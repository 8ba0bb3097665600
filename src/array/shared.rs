//! What all members of a volume need.

use super::claim::Claim;
use super::locator::Locator;
use super::options::DiskOptions;
use crate::catalog::superblock::Config;
use crate::disk::Access;
use crate::sync::{RwLock, rank};

pub type Listener = Box<dyn Fn() + Send + Sync>;

pub struct Shared {
    pub options: DiskOptions,
    pub access: Access,
    pub locator: Locator,
    /// Claims of earlier mounts that have been found to have ended.
    pub lapsed: Vec<Claim>,
    /// A member is flushed when this many bytes of its writes are kept for sending again.
    pub most_unflushed: u64,
    /// The random number in this mount's claims.
    pub token: u64,
    /// The newest configuration that any member may have been given.
    pub config: RwLock<Config, rank::Value>,
    pub listeners: RwLock<Vec<Listener>, rank::Value>,
}

impl Shared {
    /// A member has gone, or come back.
    pub fn announce_change(&self) {
        for listener in self.listeners.read().iter() {
            listener();
        }
    }
}
