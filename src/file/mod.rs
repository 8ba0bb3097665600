//! Open files: reading them, taking writes, and getting those to the disks.
//!
//! A file's content is three layers: what is *dirty* in memory, over the *pending writes* that are on their way
//! to the disks, over its extents in the catalog.
//!
//! Invariants: a write is accepted only when there is space to store it. A file's pending writes enter the
//! catalog in the order in which they were made, each only after every disk in use has its part. A copy of old
//! bytes never covers newer ones.

mod agenda;
mod cold;
mod compaction;
mod dirty;
mod error;
mod flush;
mod handle;
mod host;
mod mover;
mod open;
mod queue;
mod read;
mod regions;
mod replace;
mod space;
mod state;
mod table;
#[cfg(test)]
mod tests;
mod threads;
mod transpose;
mod write;
mod writeback;

pub use error::{Error, Result};
pub use handle::{ColdReader, ColdTier, Handle};
pub use mover::{Mover, stored};
pub use open::{OpenMode, Opening};
pub use replace::Purpose;
pub use table::{Files, Stat};
pub use threads::WriteThreads;
pub use transpose::{Transposer, check_row_fits};
pub use write::Allocation;
