mod catalog;
mod disk;
mod layout;
mod schedule;
pub mod units;
