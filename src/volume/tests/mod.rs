//! Whole volumes on disks in memory that fail on request.

mod absences;
pub mod bench;
mod cold;
mod crashes;
mod disks;
mod faults;
mod files;
mod identity;
mod mishaps;
pub mod parts;
mod periodic;
mod shelves;
mod space;
mod workload;
