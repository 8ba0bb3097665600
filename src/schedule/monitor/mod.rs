//! Decides which disks to wait for and which to do without, and who is demoted when they fall short.
//!
//! | A disk that | is | and then |
//! |---|---|---|
//! | lags, or cannot read several sectors | *slow* | It is read around, and tried again now and then |
//! | is gone, or is another disk | *away* | It is read around, and its writes wait |
//! | keeps work waiting, with redundancy to spare | *failed* | It takes no writes until it is back and catches up |
//!
//! With more disks away than redundancy covers there is an *outage*: work waits, and goes on when they are
//! back. A volume is *broken* for good only when it gives up waiting, or another mount has taken its disks.
//!
//! Invariant: a disk is taken for slow only if redundancy covers it, together with all that are out already.

mod sets;
mod watch;

pub use sets::{DiskEvent, DiskMonitor, DiskTimeouts, Tolerance};
pub use watch::{Absent, DiskReport};
