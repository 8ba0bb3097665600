//! What is done to a volume that is not mounted: making it, checking it, and getting files out of it.
//!
//! Invariant: nothing here writes to a disk unless it was asked to format or to repair.

mod check;
mod extract;
mod format;
#[cfg(feature = "bench")]
mod phantom;
mod rescue;

pub use check::{Repair, check, check_with};
pub use extract::{extract, extract_with_catalog};
pub use format::{FormatOptions, Geometry, create_image, format};
#[cfg(feature = "bench")]
pub use phantom::enter_phantoms;
pub use rescue::{make_backup, read_backup_header};
#[cfg(any(test, fuzzing))]
pub use {check::check_disks, format::format_disks};
