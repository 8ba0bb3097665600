//! Work that nobody waits for, all on slack: probing, re-layout, repair, scrubbing, rebuilding, and moving files
//! between disks. Also the orders that start it, and the reservations of periodic clips, which decide how those lie.
//!
//! Invariants: every task can be cut off at any point. It goes on from what the superblocks or the catalog say, so
//! nothing here must be saved. A disk is trusted only once it holds every row, and a copy of the log.

mod backlog;
mod board;
mod disks;
mod limits;
mod passes;
mod periodic;
mod probe;
mod rebalance;
mod rejoin;
mod relayout;
mod repair;
mod service;
#[cfg(test)]
mod tests;

pub use disks::NewDisk;
pub use limits::Reservations;
pub use periodic::{PeriodError, PeriodicRequest};
pub use probe::{Prober, inspect, panic_is_contained};
pub use service::Maintenance;
