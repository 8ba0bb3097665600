//! The programs and real mounts, used by real programs. These tests need root, FUSE and loop devices.

mod admission;
mod bookings;
mod changer;
mod cold;
mod commands;
mod edges;
mod deliveries;
mod failures;
mod formats;
mod jukebox;
mod nodes;
mod periodic;
mod planning;
mod playing;
mod posix;
mod site;
mod suites;
mod users;
