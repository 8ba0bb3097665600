//! The mount's own scheduler on modelled disks and a virtual clock. The simulator decides nothing itself.

mod clip;
mod crowd;
mod disks;
mod fetching;
mod jukebox;
mod placements;
mod robot;
mod run;
mod setting;
mod sites;
mod startup;
#[cfg(test)]
mod tests;

pub use fetching::fetching;
pub use jukebox::jukebox;
pub use placements::placements;
pub use setting::Streams;
pub use sites::sites;
pub use startup::startup;
