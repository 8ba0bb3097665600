//! Who holds each reservation, and for how long.
//!
//! Invariants: a stream has one session, and a session at most one handle. One viewer is one session, however
//! often it opens its clip. Admitting a viewer ends no session but one that has given way by going unused.

mod admission;
mod bookings;
mod session;
mod table;
#[cfg(test)]
mod tests;

pub use admission::{ADMISSION_RETRY, AdmissionRequest, Intent, Prefetch, Reason, Verdict};
pub use bookings::BookingState;
pub use session::{Client, Clip, Holder, Purpose, Session, SessionPolicy, UserLimits, WhenFull};
pub use table::{Activity, BookingRequest, Guest, Reopened, Sessions, Totals};
