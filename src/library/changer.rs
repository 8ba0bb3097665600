//! A real changer, driven through mtx. Its media are mounted by the commands of its configuration.

use super::command::{fill, run};
use super::mtx::{Element, Status, parse};
use super::{Cartridge, Fault, Library, NOT_IN_LIBRARY};
use crate::caller::read_process_file;
use crate::schedule::jukebox::Machine;
use crate::sync::{Mutex, rank};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drive {
    pub device: String,
    /// Where its medium is mounted.
    pub path: String,
}

pub struct Changer {
    pub machine: Machine,
    /// mtx and its arguments, up to the command.
    pub mtx: Vec<String>,
    pub drives: Vec<Drive>,
    pub mount: Vec<String>,
    pub unmount: Vec<String>,
    /// Makes a drive give up its medium, where the changer cannot.
    pub offline: Vec<String>,
    pub time_limit: Duration,
    /// The slot of what we have put in each drive. It is held while mtx runs.
    pub homes: Mutex<BTreeMap<usize, u32>, rank::Value>,
}

fn name_of(slot: &Element) -> String {
    slot.tag.clone().unwrap_or_else(|| format!("slot {}", slot.number))
}

impl Changer {
    fn mtx(&self, arguments: &[&dyn ToString]) -> Result<String, Fault> {
        let words = self.mtx.iter().cloned().chain(arguments.iter().map(|argument| argument.to_string()));
        run(&Vec::from_iter(words), self.time_limit).map_err(Fault::Drive)
    }

    fn status(&self) -> Result<Status, Fault> {
        // The first command after a door was opened or a reset gets only a sense message.
        let said = self.mtx(&[&"status"]).or_else(|_| self.mtx(&[&"status"]))?;
        let status = parse(&said).filter(|status| status.drives.len() >= self.drives.len());
        status.ok_or_else(|| {
            Fault::Drive(format!(
                "mtx status does not list the {} drives that are configured",
                self.drives.len()
            ))
        })
    }

    fn on_drive(&self, template: &[String], drive: usize) -> Result<(), Fault> {
        let Drive { device, path } = &self.drives[drive];
        let number = drive.to_string();
        run(&fill(template, &[("device", device), ("path", path), ("drive", &number)]), self.time_limit)
            .map(drop)
            .map_err(Fault::Drive)
    }

    /// A drive can take minutes to be ready after a load.
    fn mount(&self, drive: usize) -> Result<PathBuf, Fault> {
        let began = Instant::now();
        loop {
            match self.on_drive(&self.mount, drive) {
                Err(_) if began.elapsed() < self.time_limit => std::thread::sleep(
                    (began.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(5)),
                ),
                outcome => return outcome.map(|()| self.drives[drive].path.clone().into()),
            }
        }
    }

    /// LTFS writes its index after the unmount has returned, so its process is waited for. That is the
    /// one which has the mount point among its arguments and the drive in its first few.
    fn unmount(&self, drive: usize) -> Result<(), Fault> {
        let outcome = self.on_drive(&self.unmount, drive);
        let began = Instant::now();
        let Drive { device, path } = &self.drives[drive];
        let serves = |process: procfs::process::Process| {
            let line = read_process_file(process.pid as u32, "cmdline").unwrap_or_default();
            let words = Vec::from_iter(line.split(|byte| *byte == 0).map(String::from_utf8_lossy));
            words.iter().any(|word| word == path) && words.iter().any(|word| word.contains(device))
        };
        while outcome.is_ok() && procfs::process::all_processes().into_iter().flatten().flatten().any(serves)
        {
            if began.elapsed() > self.time_limit {
                return Err(Fault::Drive(format!("the program that served {path} has not ended")));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        outcome
    }

    /// Puts away what is in a drive: where we took it from, else where it is said to belong, else anywhere.
    fn put_away(&self, homes: &mut BTreeMap<usize, u32>, drive: usize) -> Result<(), Fault> {
        let status = self.status()?;
        let is_free = |number: &u32| status.slots.iter().any(|slot| slot.number == *number && !slot.is_full);
        let unclaimed = status.slots.iter().filter(|slot| !slot.is_door).map(|slot| slot.number);
        let others = status.drives[drive]
            .source
            .into_iter()
            .chain(unclaimed)
            .filter(|slot| !homes.values().any(|home| home == slot));
        let slot = homes.get(&drive).copied().into_iter().chain(others).find(is_free);
        if status.drives[drive].is_full {
            let slot =
                slot.ok_or_else(|| Fault::Drive(format!("no slot is free for the medium in drive {drive}")))?;
            // A drive that has ejected already says so with an error. If it matters, the unload fails too.
            let _ = self.on_drive(&self.offline, drive);
            self.mtx(&[&"unload", &slot, &drive])?;
        }
        homes.remove(&drive);
        Ok(())
    }

    /// Empties the drives that an earlier run left full, and returns the status then.
    fn clear(&self, homes: &mut BTreeMap<usize, u32>) -> Result<Status, Fault> {
        let status = self.status()?;
        let leftovers = Vec::from_iter(
            (0..self.drives.len())
                .filter(|drive| status.drives[*drive].is_full && !homes.contains_key(drive)),
        );
        for &drive in &leftovers {
            // It may not be mounted. One drive that cannot be emptied does not stop the others.
            let _ = self.unmount(drive);
            self.put_away(homes, drive)
                .unwrap_or_else(|fault| tracing::warn!("drive {drive} cannot be emptied: {fault}"));
        }
        if leftovers.is_empty() { Ok(status) } else { self.status() }
    }
}

impl Library for Changer {
    fn machine(&self) -> Machine {
        self.machine
    }

    fn inventory(&self) -> Result<Vec<String>, Fault> {
        let homes = &mut *self.homes.lock();
        let status = self.clear(homes)?;
        let loaded =
            homes.iter().map(|(drive, home)| Element { number: *home, ..status.drives[*drive].clone() });
        let all = status.slots.iter().cloned().chain(loaded).filter(|slot| slot.is_full && !slot.is_door);
        // Cleaning cartridges have barcodes that begin so.
        Ok(all.map(|slot| name_of(&slot)).filter(|name| !name.starts_with("CLN")).collect())
    }

    fn glance(&self) -> Option<Vec<String>> {
        let homes = self.homes.try_lock()?;
        let status = self.status().ok()?;
        let mut names = Vec::from_iter(status.slots.iter().filter(|slot| slot.is_full).map(name_of));
        for (number, drive) in status.drives.iter().enumerate().filter(|(_, drive)| drive.is_full) {
            let home = homes.get(&number).map(|slot| format!("slot {slot}"));
            names.push(drive.tag.clone().or(home)?);
        }
        Some(names)
    }

    fn places(&self) -> Vec<PathBuf> {
        let robot = self.mtx.last().into_iter();
        robot.chain(self.drives.iter().map(|drive| &drive.path)).map(PathBuf::from).collect()
    }

    fn load(&self, medium: &Cartridge, drive: usize) -> Result<PathBuf, Fault> {
        let mut homes = self.homes.lock();
        let status = self.clear(&mut homes)?;
        let slot = status.slots.iter().find(|slot| slot.is_full && name_of(slot) == medium.name);
        let slot = slot.ok_or_else(|| Fault::Offline(NOT_IN_LIBRARY.into()))?.number;
        self.mtx(&[&"load", &slot, &drive])?;
        homes.insert(drive, slot);
        drop(homes);
        self.mount(drive).inspect_err(|_| _ = self.put_away(&mut self.homes.lock(), drive))
    }

    fn unload(&self, _: &Cartridge, drive: usize) -> Result<(), Fault> {
        let outcome = self.unmount(drive).and_then(|()| self.put_away(&mut self.homes.lock(), drive));
        // What stays in the drive is a leftover from now on, which later loads try to clear.
        outcome.inspect_err(|_| _ = self.homes.lock().remove(&drive))
    }

    fn settle(&self, _: &Cartridge, drive: usize) -> Result<(), Fault> {
        self.unmount(drive).and_then(|()| self.mount(drive)).map(drop)
    }
}
