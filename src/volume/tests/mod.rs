//! Whole volumes on disks in memory that fail on request.

mod bench;
mod cold;
mod crashes;
mod disks;
mod faults;
mod files;
mod periodic;
mod shelves;
mod space;
mod workload;
