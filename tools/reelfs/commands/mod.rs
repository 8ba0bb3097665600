//! The commands. Each may use the shared helpers of the program, and none uses another command.

pub mod check;
pub mod cold;
pub mod extract;
pub mod import;
pub mod mount;
pub mod plan;
pub mod reserve;
pub mod simulate;
pub mod sites;
pub mod top;
pub mod upkeep;
