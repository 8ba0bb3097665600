//! The programs and real mounts, used by real programs. These tests need root, FUSE and loop devices.

mod admission;
mod bookings;
mod changer;
mod clients;
mod cold;
mod commands;
mod deliveries;
mod edges;
mod failures;
mod formats;
mod install;
mod jukebox;
mod moving;
mod nodes;
mod periodic;
mod planning;
mod playing;
mod posix;
mod site;
mod suites;
mod users;
mod watching;
