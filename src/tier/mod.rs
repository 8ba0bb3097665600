//! Libraries of cold media: what moves them, what is written on them, and whose turn it is.

mod changer;
mod command;
mod config;
pub mod medium;
mod mtx;
mod shelf;
mod simulated;
mod station;

pub use config::{describe, shelf};
pub use simulated::Preset;
pub use station::{Station, Visit};

use crate::schedule::jukebox::{Machine, MediumId};
use std::path::{Path, PathBuf};

/// Why a medium is not where it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Offline(String),
    #[error("{0}")]
    Medium(String),
    /// The drive or the medium may be to blame.
    #[error("{0}")]
    Drive(String),
}

impl Cartridge {
    fn title(&self) -> String {
        format!("medium {}", crate::units::show_name(self.name.as_bytes()))
    }
}

impl Fault {
    pub fn naming(&self, culprit: &str) -> Self {
        let text = format!("{culprit}: {self}");
        if let Self::Offline(_) = self { Self::Offline(text) } else { Self::Medium(text) }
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
