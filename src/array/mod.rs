//! The member disks of a volume.

mod options;

pub use options::DiskOptions;
