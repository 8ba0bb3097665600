//! A real-time media filesystem: a stream that was admitted never stalls, and no byte is lost.
//!
//! The public API is what the programs do: [`format()`] disks, [`serve`] a mount, give it orders through
//! [`Admin`], [`check`] or [`extract`] it offline, [`plan`] for it, and [`simulate`] it. `docs/design.md` describes the parts.

mod array;
mod caller;
mod catalog;
mod control;
mod daemon;
mod disk;
mod file;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod ingest;
mod layout;
mod library;
mod maintenance;
mod media;
mod meta;
mod offline;
pub mod plan;
pub mod report;
mod schedule;
pub mod simulate;
mod site;
mod store;
mod stream;
mod sync;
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
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use offline::enter_phantoms;
pub use offline::{FormatOptions, Repair, check, check_with, extract, extract_with_catalog, format};
pub use volume::{Identity, MountOptions, find_disks, identify};
