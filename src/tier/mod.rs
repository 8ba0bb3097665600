//! The cold tier: files whose content is in a library, and that are staged to the disks while they are read.
//!
//! [`crate::library`] drives the devices. This part knows which files have copies on them.
//!
//! Invariants: a copy enters the catalog only after it was read back. A range leaves the disks only while its
//! file's archive is current, and a copy has just been seen to be good. Both are single records, so a crash falls
//! before or after each.

mod access;
mod adding;
mod archive;
mod bookings;
mod copy_reader;
mod direct;
mod evict;
mod health;
mod import;
mod jobs;
mod libraries;
mod listing;
mod options;
mod policy;
mod recall;
mod reclaim;
mod relist;
mod removal;
mod replica;
mod restore;
mod scan;
mod service;
mod task;
#[cfg(test)]
mod tests;
mod trigger;
mod upkeep;
mod verify;

pub use health::file_problems;
pub use jobs::Job;
pub use libraries::describe_copies;
pub use options::TierOptions;
pub use service::Tier;
pub use task::Standing;
