//! Rows on the disks: where there is room for them, writing them with their parity and seals, and repairing them.
//!
//! It knows nothing of files. Rows become free in one place only, [`Store::finish_release`].
//!
//! Invariants: a row is written once, to space that no durable record refers to. Released space is used again
//! only when its release is durable, and no repair is writing to it. What is available covers all that is promised.

mod element;
mod put;
mod releases;
mod repair;
mod space;

pub use element::{Element, derive};
pub use put::{DataCell, PutFailure, RowWrite, Writer};
pub use repair::{Findings, RowRepair, Treatment};
pub use space::{Error, Regions, Store};
