//! A jukebox made of folders. It holds real bytes, takes real time, and refuses what no machine could do.

use super::{Cartridge, Fault, Library, NOT_IN_LIBRARY};
use crate::schedule::Seconds;
use crate::schedule::jukebox::{Action, Machine, Mechanism};
use crate::sync::{Mutex, rank};
use serde::Deserialize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    /// A DVD jukebox whose drives spin at one speed, and so read faster towards the rim.
    Cav,
    /// The same with drives that read at one rate.
    Clv,
    #[serde(alias = "lto-8")]
    Lto8,
}

impl Preset {
    pub fn machine(self) -> Machine {
        match self {
            Self::Cav | Self::Clv => Machine {
                drives: 4,
                load: 24.912,
                unload: 17.438,
                locate: 0.31,
                rate: 7.96e6,
                slice: 2.0,
                idle: 0.0,
            },
            // Unloading includes a rewind of 59 s. The locate is the drive's mean, not its worst.
            Self::Lto8 => Machine {
                drives: 2,
                load: 15.0,
                unload: 83.0,
                locate: 59.0,
                rate: 300e6,
                slice: 2.0,
                idle: 120.0,
            },
        }
    }

    /// Bytes a second at the fast end of a medium.
    pub fn top_rate(self) -> f64 {
        if self == Self::Cav { 20.53e6 } else { self.machine().rate }
    }

    pub fn capacity(self) -> u64 {
        if self == Self::Lto8 { 12_000_000_000_000 } else { 8_500_000_000 }
    }
}

pub struct Simulated {
    /// With the speed factor applied.
    pub machine: Machine,
    pub folder: PathBuf,
    pub media: usize,
    pub capacity: u64,
    pub mechanism: Mutex<Mechanism, rank::Value>,
}

impl Simulated {
    fn names(&self) -> Vec<String> {
        (1..=self.media).map(|number| format!("medium{number:03}")).collect()
    }

    /// A file such as `drive0.broken` beside the media breaks that drive, for trying what happens then.
    fn act(&self, drive: usize, action: Action, medium: &Cartridge, time: Seconds) -> Result<(), Fault> {
        if self.folder.join(format!("drive{drive}.broken")).exists() {
            self.mechanism.lock().clear(drive);
            return Err(Fault::Drive("the drive does not answer".into()));
        }
        self.mechanism
            .lock()
            .begin(drive, action, medium.id)
            .map_err(|why| Fault::Drive(format!("an impossible move: {why}")))?;
        std::thread::sleep(Duration::from_secs_f64(time));
        self.mechanism.lock().end(drive);
        Ok(())
    }
}

impl Library for Simulated {
    fn machine(&self) -> Machine {
        self.machine
    }

    fn inventory(&self) -> Result<Vec<String>, Fault> {
        let names = self.names();
        if !names.iter().any(|name| self.folder.join(name).exists()) {
            let made = names.iter().try_for_each(|name| std::fs::create_dir_all(self.folder.join(name)));
            made.map_err(|error| {
                Fault::Drive(format!(
                    "cannot make media in {}: {error}",
                    crate::units::show_path(&self.folder)
                ))
            })?;
        }
        Ok(names.into_iter().filter(|name| self.folder.join(name).is_dir()).collect())
    }

    fn glance(&self) -> Option<Vec<String>> {
        Some(self.names().into_iter().filter(|name| self.folder.join(name).is_dir()).collect())
    }

    fn places(&self) -> Vec<PathBuf> {
        vec![self.folder.clone()]
    }

    fn load(&self, medium: &Cartridge, drive: usize) -> Result<PathBuf, Fault> {
        let folder = self.folder.join(&medium.name);
        if !folder.is_dir() || folder.parent() != Some(&self.folder) {
            return Err(Fault::Offline(NOT_IN_LIBRARY.into()));
        }
        self.act(drive, Action::Load(medium.id), medium, self.machine.load).map(|()| folder)
    }

    fn unload(&self, medium: &Cartridge, drive: usize) -> Result<(), Fault> {
        self.act(drive, Action::Unload(medium.id), medium, self.machine.unload)
    }

    fn capacity(&self) -> Option<u64> {
        Some(self.capacity)
    }

    fn transfer(&self, medium: &Cartridge, drive: usize, bytes: u64, locates: bool) -> Result<(), Fault> {
        let time = bytes as f64 / self.machine.rate + if locates { self.machine.locate } else { 0.0 };
        self.act(drive, Action::Transfer { job: 0, bytes }, medium, time)
    }
}
