//! A real-time media filesystem.

pub mod units;
