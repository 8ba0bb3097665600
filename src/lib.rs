//! A real-time media filesystem: a stream that was admitted never stalls, and no byte is lost.
//!
//! The public API is what the programs do: [`format()`] disks, [`serve`] a mount, give it orders through
//! [`Admin`], [`check`] or [`extract`] it offline, [`plan`] for it, and [`simulate`] it. `docs/design.md` describes the layers.

mod array;
mod catalog;
mod control;
mod daemon;
mod disk;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod ingest;
mod layout;
mod media;
pub mod plan;
pub mod report;
mod schedule;
pub mod simulate;
mod site;
mod stream;
#[cfg(test)]
mod testing;
mod text;
mod tier;
pub mod units;
mod volume;

pub use control::{Admin, DiskSpec, Order};
pub use daemon::serve;
pub use disk::{DiskModel, Striping};
pub use ingest::import;
pub use layout::{Layout, Redundancy};
#[doc(hidden)]
pub use volume::enter_phantoms;
pub use volume::{
    FormatOptions, Identity, MountOptions, Repair, check, check_with, extract, extract_with_catalog,
    find_disks, format, identify,
};
