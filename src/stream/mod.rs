//! Streams: the buffers of readers, the reads that fill them, and the waits of the programs behind them.
//!
//! It decides nothing about time. It asks [`crate::schedule::Sessions`], and carries out the answer.
//!
//! Invariants: a buffer holds only data that has matched its checksums. A read that finds its data in memory
//! takes no lock that is shared between files. A fetch wakes its reader when it ends, well or badly.

mod cache;
mod fetch;
mod footprint;
mod reader;
mod reading;
mod recorder;
mod sessions;
mod stats;
#[cfg(test)]
mod tests;
mod track;

pub use cache::{FormerMap, Piece, Source};
pub use footprint::{accesses, carrying_capacity, stripe_footprint, unit_end, wanted_at};
pub use reader::{Reader, StreamSpec};
pub use reading::RunRange;
pub use recorder::Recorder;
pub use sessions::{Denied, Streams};
pub use stats::Stats;
