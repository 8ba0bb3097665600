//! Libraries of cold media: what moves them, what is written on them, and whose turn it is.

mod changer;
mod command;
mod config;
pub mod medium;
mod mtx;
mod service;
mod shelf;
mod simulated;

pub use config::{describe, places_described, shelf};
pub use service::{LibraryService, Visit, check_label, unlabelled};
pub use simulated::Preset;

use crate::schedule::jukebox::{Machine, MediumId};
use std::path::{Path, PathBuf};

/// Why work on a medium has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The medium is not there.
    #[error("{0}")]
    Offline(String),
    /// It is there, but cannot be loaded, or its label cannot be read.
    #[error("{0}")]
    Medium(String),
    /// The medium answers, but the work on one of its files has failed.
    #[error("{0}")]
    File(String),
    /// The drive or the medium may be to blame.
    #[error("{0}")]
    Drive(String),
    /// The work was not tried, or was given up. That says nothing of the medium.
    #[error("{0}")]
    Cancelled(String),
}

/// Said of a medium that its library does not list.
pub const NOT_IN_LIBRARY: &str = "it is offline: its library no longer has it";

/// A medium as messages name it.
pub fn title(name: &str) -> String {
    format!("medium {}", crate::units::show_name(name.as_bytes()))
}

impl Fault {
    pub fn naming(&self, culprit: &str) -> Self {
        let text = format!("{culprit}: {self}");
        match self {
            Self::Offline(_) => Self::Offline(text),
            Self::Medium(_) | Self::Drive(_) => Self::Medium(text),
            Self::File(_) => Self::File(text),
            Self::Cancelled(_) => Self::Cancelled(text),
        }
    }

    /// Whether nothing at all can be had from the medium.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Offline(_) | Self::Medium(_) | Self::Drive(_))
    }
}

/// A medium as its library knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cartridge {
    pub id: MediumId,
    /// Its folder, its barcode, or its slot.
    pub name: String,
}

/// A robot, drives and media. Each drive is used by one thread, and one move is made at a time.
pub trait Library: Send + Sync {
    fn machine(&self) -> Machine;

    /// The names of the media that are there now.
    fn inventory(&self) -> Result<Vec<String>, Fault>;

    /// As [`Self::inventory`], for a library that can tell at once and without a move.
    fn glance(&self) -> Option<Vec<String>> {
        None
    }

    /// Takes a folder off a shelf that is at work.
    fn withdraw(&self, _name: &str) {}

    /// The folders and devices that it uses. No two libraries may share one.
    fn places(&self) -> Vec<PathBuf>;

    /// Whether its media are disks in folders. They are cheap to read, and an absent one leaves an empty folder.
    fn is_shelf(&self) -> bool {
        false
    }

    /// Returns the folder in which the medium's files are. After an error the drive is empty, if it can be.
    fn load(&self, medium: &Cartridge, drive: usize) -> Result<PathBuf, Fault>;

    fn unload(&self, medium: &Cartridge, drive: usize) -> Result<(), Fault>;

    /// Makes what was written part of the medium itself, so that reading it back proves something.
    fn settle(&self, _medium: &Cartridge, _drive: usize) -> Result<(), Fault> {
        Ok(())
    }

    /// The folder of a medium, if it can be looked at without a load.
    fn at_hand<'a>(&self, _name: &'a str) -> Option<&'a Path> {
        None
    }

    /// What a medium holds, where that is less than the filesystem under it has.
    fn capacity(&self) -> Option<u64> {
        None
    }

    /// Called before `bytes` are moved, after a move of the head if `locates`.
    fn transfer(&self, _medium: &Cartridge, _drive: usize, _bytes: u64, _locates: bool) -> Result<(), Fault> {
        Ok(())
    }
}
