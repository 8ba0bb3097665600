//! The filesystem as a plain Rust API, which runs without a mount. It wires the parts below it together.
//!
//! An operation that may have to wait takes a [`Caller`](crate::caller::Caller). One that may not wait gets
//! `Halt::WouldBlock` before anything has changed, and asks again on another thread.

mod discover;
mod error;
mod namespace;
mod opening;
mod options;
mod parts;
mod planning;
mod published;
mod scanners;
mod status;
#[cfg(test)]
pub mod tests;
mod xattr;

pub use discover::{Identity, find_disks, identify};
pub use error::{Error, Result};
pub use namespace::Change;
#[cfg(test)]
pub use opening::Storage;
pub use opening::{Opened, Prepared};
pub use options::{MemoryPlan, MountOptions};
pub use parts::Volume;
pub use xattr::XattrMode;
