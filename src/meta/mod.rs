//! The catalog while it is mounted: who may change it, how changes become durable, and who hears of them.
//!
//! [`crate::catalog`] has the data structures and their format. This part has their lock, the log, the
//! superblocks and the commit thread.
//!
//! Invariants: a frame is written only after the rows that it names are flushed, or recorded as missed. One
//! operation's records are in one frame. The catalog always fits in the next checkpoint, so a change that
//! could break that is refused beforehand.

mod areas;
mod damage;
mod error;
mod handle;
mod journal;
mod log;
pub mod settings;
mod superblocks;
#[cfg(test)]
mod tests;
mod turns;

pub use areas::write_first_log;
pub use error::Error;
pub use handle::{Event, Meta};
