//! Folders as media: cold disks that sleep, or mounts that are made on demand. A drive is leave to be active.

use super::command::{fill, run};
use super::{Cartridge, Fault, Library, NOT_IN_LIBRARY};
use crate::schedule::jukebox::Machine;
use crate::sync::{Mutex, rank};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub struct Shelf {
    pub machine: Machine,
    pub folders: Mutex<Vec<String>, rank::Value>,
    pub mount: Vec<String>,
    pub unmount: Vec<String>,
    pub time_limit: Duration,
}

impl Shelf {
    fn run(&self, template: &[String], medium: &Cartridge) -> Result<(), Fault> {
        run(&fill(template, &[("path", &medium.name)]), self.time_limit).map(drop).map_err(Fault::Medium)
    }
}

impl Library for Shelf {
    fn machine(&self) -> Machine {
        self.machine
    }

    fn inventory(&self) -> Result<Vec<String>, Fault> {
        Ok(self.folders.lock().clone())
    }

    fn glance(&self) -> Option<Vec<String>> {
        self.inventory().ok()
    }

    fn withdraw(&self, name: &str) {
        self.folders.lock().retain(|folder| folder != name);
    }

    fn places(&self) -> Vec<PathBuf> {
        self.folders.lock().iter().map(PathBuf::from).collect()
    }

    fn is_shelf(&self) -> bool {
        true
    }

    fn at_hand<'a>(&self, name: &'a str) -> Option<&'a Path> {
        let is_listed = self.folders.lock().iter().any(|folder| folder == name);
        Some(Path::new(name)).filter(|_| is_listed && self.mount.is_empty())
    }

    fn load(&self, medium: &Cartridge, _: usize) -> Result<PathBuf, Fault> {
        let folder = Path::new(&medium.name);
        if !self.folders.lock().contains(&medium.name) {
            return Err(Fault::Offline(NOT_IN_LIBRARY.into()));
        }
        // An earlier run may have left it mounted.
        self.run(&self.mount, medium)
            .or_else(|fault| if super::medium::has_label(folder) { Ok(()) } else { Err(fault) })?;
        if folder.is_dir() {
            Ok(folder.into())
        } else {
            Err(Fault::Offline("it is offline: its folder is not there".into()))
        }
    }

    fn unload(&self, medium: &Cartridge, _: usize) -> Result<(), Fault> {
        // A folder that stays mounted blocks nothing.
        self.run(&self.unmount, medium).unwrap_or_else(|fault| tracing::warn!("{fault}"));
        Ok(())
    }
}
