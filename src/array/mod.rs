//! The member disks of a volume: which device each is, how healthy it is, and the one worker that does its I/O.
//!
//! [`Array`] knows the devices. [`DiskIo`] queues jobs for them in the order that the scheduler picks.
//!
//! Invariants: a device is written only after it has proved to be the member, as fresh as the member was, and
//! claimed by this mount. A write that a member has taken reaches it, or the member is abandoned. A disk runs one
//! job at a time.

mod claim;
mod dispatcher;
mod enrol;
mod health;
mod holder;
mod io;
mod job;
mod lifecycle;
mod link;
mod locator;
mod member;
mod members;
mod options;
mod shared;
mod unflushed;
mod watchdog;
mod worker;

pub use claim::{Claim, Override, await_all_free};
pub use enrol::{require_blank, require_size, says_it_is, write_superblocks};
pub use health::{Health, Routing};
pub use io::{DiskIo, DiskStats, IoSettings};
pub use job::{DiskScheduler, Effect, Pending, ReadFault, ReadJob, ReadTrack, Suspect, Work, task};
pub use lifecycle::{Lifecycle, Unavailable};
pub use locator::Locator;
pub use members::{Array, Settings};
pub use options::DiskOptions;
