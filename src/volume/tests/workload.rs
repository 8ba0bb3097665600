//! Random operations, and a model of all that a volume may hold after them.

use super::bench::{Mounted, Shelf, WRITE, me, noise, write_all};
use crate::catalog::{Attrs, Ino, Kind, Rename};
use crate::file::Allocation;
use crate::file::Error;
use crate::file::Handle;
use crate::file::Result;
use crate::layout::Redundancy;
use crate::maintenance::PeriodError;
use crate::units::MIB;
use crate::volume;
use crate::volume::Change;
use std::collections::BTreeMap;

type Names = BTreeMap<(Ino, String), Ino>;

pub fn random_shelf(random: &mut fastrand::Rng) -> Shelf {
    let redundancy = random
        .choice([Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2])
        .unwrap();
    // The smallest disk sets the element: one cell, or two.
    let smallest = random.choice([48, 64]).unwrap();
    let sizes = (0..redundancy.tolerance() + random.usize(1..5))
        .map(|disk| if disk == 0 { smallest } else { random.u64(80..200) });
    Shelf::new(redundancy, &Vec::from_iter(sizes))
}

pub struct Workload {
    pub random: fastrand::Rng,
    folders: [Ino; 2],
    /// Every state of the names since the last sync; the last is the present one.
    names: Vec<Names>,
    /// The same for each file's content.
    contents: BTreeMap<Ino, Vec<Vec<u8>>>,
    handles: BTreeMap<Ino, Handle>,
}

impl Workload {
    pub fn new(volume: &Mounted, random: fastrand::Rng) -> Self {
        let folder = volume
            .names()
            .make(Ino::ROOT, Some(b"folder"), Attrs::new(Kind::Folder, 0o755, 0, 0), None, &me())
            .unwrap()
            .ino;
        volume.meta().sync(&me()).unwrap();
        Self {
            random,
            folders: [Ino::ROOT, folder],
            names: vec![Names::new()],
            contents: BTreeMap::new(),
            handles: BTreeMap::new(),
        }
    }

    pub fn close_all(&mut self) {
        self.handles.clear();
    }

    pub fn note_all_synced(&mut self) {
        self.names.drain(..self.names.len() - 1);
        self.contents.values_mut().for_each(|states| drop(states.drain(..states.len() - 1)));
    }

    fn any_name(&mut self) -> (Ino, String) {
        (self.folders[self.random.usize(..2)], format!("name{}", self.random.u8(..3)))
    }

    fn change_names(&mut self, change: impl FnOnce(&mut Names)) {
        let mut names = self.names.last().unwrap().clone();
        change(&mut names);
        self.names.push(names);
    }

    fn change_content(&mut self, ino: Ino, change: impl FnOnce(&mut Vec<u8>)) {
        let states = self.contents.get_mut(&ino).unwrap();
        let mut content = states.last().unwrap().clone();
        change(&mut content);
        states.push(content);
    }

    /// One operation. The model changes first, since one that fails may still have had its effect.
    pub fn step(&mut self, volume: &Mounted) -> Result<()> {
        let (name, other) = (self.any_name(), self.any_name());
        let names = self.names.last().unwrap();
        let (Some(&ino), occupant) = (names.get(&name), names.get(&other).copied()) else {
            let (stat, handle) = volume.names().create_file(
                name.0,
                Some(name.1.as_bytes()),
                Attrs::new(Kind::File, 0o644, 0, 0),
                &me(),
            )?;
            volume.names().forget(stat.ino, 1);
            self.contents.insert(stat.ino, vec![Vec::new()]);
            self.handles.insert(stat.ino, handle);
            self.change_names(|names| _ = names.insert(name, stat.ino));
            return Ok(());
        };
        let (from, to) = ((name.0, name.1.as_bytes()), (other.0, other.1.as_bytes()));
        match (self.random.u8(..24), occupant) {
            (0, _) => {
                self.change_names(|names| _ = names.remove(&name));
                self.handles.remove(&ino);
                volume.names().unlink(from.0, from.1, false)
            }
            (1, _) if occupant != Some(ino) => {
                self.change_names(|names| _ = (names.remove(&name), names.insert(other.clone(), ino)));
                self.handles.retain(|held, _| Some(*held) != occupant);
                volume.names().rename(from, to, Rename::Replace, &me())
            }
            (2, Some(occupant)) => {
                self.change_names(|names| names.extend([(name.clone(), occupant), (other.clone(), ino)]));
                volume.names().rename(from, to, Rename::Exchange, &me())
            }
            (2, None) => {
                self.change_names(|names| _ = names.insert(other.clone(), ino));
                volume.names().link(ino, to.0, to.1, &me()).map(|_| volume.names().forget(ino, 1))
            }
            (3 | 4, _) => {
                self.handles.remove(&ino);
                Ok(())
            }
            (5, _) => {
                set(
                    volume,
                    ino,
                    "layout",
                    self.random.choice(["horizontal", "vertical", "clustered"]).unwrap(),
                )?;
                volume.settle(false).map(drop)
            }
            (6, _) => {
                self.handles.remove(&ino);
                set(volume, ino, "rate", "500k")?;
                match set(volume, ino, "period", self.random.choice(["0", "3s", "5s", "2m"]).unwrap()) {
                    Ok(()) if self.random.bool() => volume.try_rest(),
                    Ok(()) | Err(Error::Busy(_) | Error::NoSpace) => Ok(()),
                    Err(error) => Err(error),
                }
            }
            _ => {
                let handle = self
                    .handles
                    .remove(&ino)
                    .map_or_else(|| volume.names().open_file(ino, WRITE, &me()), Ok)?;
                let outcome = self.use_file(volume, ino, &handle);
                self.handles.insert(ino, handle);
                outcome
            }
        }
    }

    fn use_file(&mut self, volume: &Mounted, ino: Ino, handle: &Handle) -> Result<()> {
        let size = handle.len() as usize;
        let start = if self.random.u8(..3) == 0 && size < 4 * MIB as usize {
            size
        } else {
            self.random.usize(..=size.min(4 * MIB as usize) + 9000)
        };
        let end = start + 1 + (self.random.usize(..5 * MIB as usize) >> self.random.u32(..12));
        match self.random.u8(..16) {
            0 => {
                self.change_content(ino, |content| content.resize(start, 0));
                volume
                    .names()
                    .change(ino, Change { size: Some(start as u64), ..Change::default() }, &me())
                    .map(drop)
            }
            1 | 2 => {
                let clear = self.random.bool();
                let how = Allocation {
                    clear,
                    reserve: !clear || self.random.bool(),
                    keep_size: self.random.bool(),
                };
                self.change_content(ino, |content| {
                    content.resize(if how.keep_size { size } else { size.max(end) }, 0);
                    content[start.min(size)..end.min(size)]
                        .iter_mut()
                        .filter(|_| clear)
                        .for_each(|byte| *byte = 0);
                });
                handle.allocate(start as u64..end as u64, how, &me())
            }
            3..=5 => {
                handle.sync(&me())?;
                let states = self.contents.get_mut(&ino).unwrap();
                states.drain(..states.len() - 1);
                self.names.drain(..self.names.len() - 1);
                Ok(())
            }
            6..=8 => {
                let (read, content) =
                    (handle.read(start as u64, end - start, &me())?, self.contents[&ino].last().unwrap());
                assert!(
                    *read == content[start.min(size)..end.min(size)],
                    "bytes {start} to {end} of {ino:?} are wrong"
                );
                Ok(())
            }
            _ => {
                let bytes = noise(self.random.u64(..), (end - start) as u64);
                self.change_content(ino, |content| {
                    content.resize(size.max(end), 0);
                    content[start..end].copy_from_slice(&bytes);
                });
                write_all(handle, start as u64, &bytes)
            }
        }
    }

    /// Checks that the volume holds a state that the model allows, and makes that the model's state.
    pub fn verify(&mut self, volume: &Mounted) -> Result<(), Error> {
        let mut found = Names::new();
        for folder in self.folders {
            volume.names().list(folder, 2, |_, name, ino, kind| {
                found.extend(
                    (kind == Kind::File).then(|| ((folder, String::from_utf8_lossy(name).into()), ino)),
                );
                true
            })?;
        }
        assert!(self.names.contains(&found), "the names {found:?} are none of {:?}", self.names);
        let mut contents = BTreeMap::new();
        for &ino in found.values() {
            let (content, states) = (volume.content(ino)?, &self.contents[&ino]);
            let sizes = || states.iter().map(Vec::len);
            assert!(
                (sizes().min()..=sizes().max()).contains(&Some(content.len())),
                "{ino:?} has a size of {}, not of {:?}",
                content.len(),
                Vec::from_iter(sizes())
            );
            let was_held = |at: usize| states.iter().any(|state| state.get(at).unwrap_or(&0) == &content[at]);
            let wrong =
                if states.contains(&content) { None } else { (0..content.len()).find(|at| !was_held(*at)) };
            assert_eq!(wrong, None, "{ino:?} holds a byte that it has not held since it was synced");
            assert_eq!(
                volume.names().stat(ino)?.links as usize,
                found.values().filter(|other| **other == ino).count()
            );
            contents.insert(ino, vec![content]);
        }
        (self.names, self.contents) = (vec![found], contents);
        Ok(())
    }

    /// Deletes every file, and checks that only the log and its standby take any room then.
    pub fn assert_no_leak(&mut self, volume: &Mounted) {
        self.close_all();
        for (folder, name) in self.names.last().unwrap().keys() {
            volume.names().unlink(*folder, name.as_bytes(), false).unwrap();
        }
        volume.rest();
        super::bench::eventually("all space came back", || {
            volume.meta().sync(&me()).unwrap();
            let log = volume.meta().lock_log();
            let held = log
                .log()
                .standby
                .iter()
                .chain(&volume.meta().config().log.copies)
                .map(|copy| copy.capacity())
                .sum::<u64>();
            let space = volume.store().space();
            volume.meta().config().members().map(|(disk, _)| space.used_on(disk)).sum::<u64>() == held
        });
        assert_eq!(
            (volume.names().inode_count(), volume.store().promised().total(), volume.store().reserved()),
            (2, 0, 0)
        );
    }
}

/// An empty file takes no period, which is no fault.
fn set(volume: &Mounted, ino: Ino, name: &str, value: &str) -> Result<()> {
    match volume.set(ino, name, value) {
        Ok(()) | Err(volume::Error::Period(PeriodError::NoRate)) => Ok(()),
        Err(volume::Error::File(error)) => Err(error),
        Err(error) => panic!("{name}={value}: {error}"),
    }
}
