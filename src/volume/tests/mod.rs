//! Whole volumes on disks in memory that fail on request.

mod bench;
mod crashes;
mod disks;
mod faults;
mod files;
mod periodic;
mod workload;
