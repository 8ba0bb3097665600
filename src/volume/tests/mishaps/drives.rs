//! The disks of a run, what has been done to each, and the foreign disks that must stay as they are.

use super::beside;
use crate::disk::model::{ModelDisk, Power};
use crate::disk::{Buffer, Disk};
use crate::layout::Redundancy;
use crate::maintenance::NewDisk;
use crate::units::MIB;
use crate::volume::tests::bench::{Mounted, Shelf, noise};
use crate::volume::tests::identity::make_swap;
use parking_lot::Mutex;
use std::sync::Arc;

pub const DISK_MEBIBYTES: u64 = 32;

enum Fault {
    Pulled,
    Dead,
    Paused,
    /// Its medium lies in `drawer`, and a foreign one is in the drive.
    Swapped {
        drawer: Arc<ModelDisk>,
        pristine: Arc<ModelDisk>,
    },
}

struct Bay {
    shelf: Shelf,
    /// One for each disk of the shelf.
    faults: Vec<Option<Fault>>,
    /// Foreign disks outside the drives, each with a copy of what it held.
    foreign: Vec<[Arc<ModelDisk>; 2]>,
}

pub struct Drives(Mutex<Bay>);

impl Drives {
    pub fn new(shelf: Shelf) -> Self {
        let faults = shelf.disks.iter().map(|_| None).collect();
        Self(Bay { shelf, faults, foreign: Vec::new() }.into())
    }

    pub fn shelf(&self) -> Shelf {
        let bay = self.0.lock();
        let mut shelf = Shelf { power: bay.shelf.power.clone(), disks: Vec::new() };
        // A disk of another volume is refused by name, as another test shows.
        for (disk, fault) in bay.shelf.disks.iter().zip(&bay.faults) {
            let is_of_other_volume =
                matches!(fault, Some(Fault::Swapped { pristine, .. }) if pristine.name() == "volume");
            if is_of_other_volume {
                disk.set(|faults| faults.pulled = true);
            }
            shelf.disks.push(disk.clone());
        }
        shelf
    }

    pub fn new_disk(&self) -> NewDisk {
        let mut bay = self.0.lock();
        bay.faults.push(None);
        bay.shelf.blank(DISK_MEBIBYTES)
    }

    /// The volume looks for a member only in the drives that it was given, so no medium may move to another.
    pub fn take_away_unused(&self, volume: &Mounted) {
        let in_use = volume.status().disks;
        let mut bay = self.0.lock();
        if bay.shelf.disks.pop_if(|last| in_use.iter().all(|disk| disk.path != last.name())).is_some() {
            bay.faults.pop();
        }
    }

    pub fn foreign_disk(&self, random: &mut fastrand::Rng) -> NewDisk {
        let mut bay = self.0.lock();
        let [disk, pristine] = bay.make_foreign(0, random);
        bay.foreign.push([disk.clone(), pristine]);
        NewDisk { disk, model: None, link: None, force: false }
    }

    /// Harms one disk, or all, or exchanges two.
    pub fn harm(&self, random: &mut fastrand::Rng) {
        let mut bay = self.0.lock();
        let sound = Vec::from_iter((0..bay.faults.len()).filter(|disk| bay.faults[*disk].is_none()));
        let Some(&one) = random.choice(&sound) else { return };
        let kind = random.u8(..6);
        let victims = if kind < 3 && random.u8(..4) == 0 { sound.clone() } else { vec![one] };
        println!("  harm {kind} to drives {victims:?}");
        for index in victims {
            let disk = bay.shelf.disks[index].clone();
            bay.faults[index] = match kind {
                0 => Some(Fault::Pulled),
                1 => Some(Fault::Dead),
                2 => Some(Fault::Paused),
                3 | 4 => {
                    let [drawer, pristine] = bay.make_foreign(index, random);
                    disk.swap_with(&drawer);
                    Some(Fault::Swapped { drawer, pristine })
                }
                _ => {
                    let other = *random.choice(&sound).unwrap();
                    if other != index {
                        disk.swap_with(&bay.shelf.disks[other]);
                    }
                    None
                }
            };
            bay.apply(index);
        }
    }

    pub fn mend_one(&self, random: &mut fastrand::Rng) {
        let mut bay = self.0.lock();
        let index = random.usize(..bay.faults.len());
        let faulty = (0..bay.faults.len())
            .cycle()
            .skip(index)
            .take(bay.faults.len())
            .find(|disk| bay.faults[*disk].is_some());
        faulty.into_iter().for_each(|index| bay.mend(index));
    }

    pub fn mend_all(&self) {
        let mut bay = self.0.lock();
        (0..bay.faults.len()).for_each(|index| bay.mend(index));
    }

    pub fn end_pauses(&self) {
        let mut bay = self.0.lock();
        for index in 0..bay.faults.len() {
            if matches!(bay.faults[index], Some(Fault::Paused)) {
                bay.mend(index);
            }
        }
    }

    pub fn has_faults(&self) -> bool {
        self.0.lock().faults.iter().any(Option::is_some)
    }

    /// Whether a disk that answers is left out, as one is for a while that has dropped out often.
    pub fn has_returned_often(&self, volume: &Mounted) -> bool {
        volume.io().health().failed().iter().any(|disk| volume.io().array().condition(disk).has_returned)
    }

    /// Runs `work`, and mends all disks if the volume comes to wait for them.
    pub fn attended<T>(&self, volume: &Mounted, work: impl FnOnce() -> T) -> T {
        beside(work, || {
            if volume.io().health().outage().is_some() {
                self.mend_all();
            }
        })
    }

    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        let mut bay = self.0.lock();
        bay.shelf = bay.shelf.after_power_cut(random);
        (0..bay.faults.len()).for_each(|index| bay.apply(index));
    }

    /// The names of the drives that are pulled or hold another medium, which the volume can tell with no I/O.
    pub fn visibly_gone(&self) -> Vec<String> {
        let bay = self.0.lock();
        let gone = bay.shelf.disks.iter().zip(&bay.faults);
        let gone = gone.filter(|(_, fault)| matches!(fault, Some(Fault::Pulled | Fault::Swapped { .. })));
        gone.map(|(disk, _)| disk.name().into()).collect()
    }

    /// Copies of what is durable on each of the volume's media, wherever they lie.
    pub fn snapshot(&self) -> Shelf {
        let bay = self.0.lock();
        let media = bay.shelf.disks.iter().zip(&bay.faults).map(|(disk, fault)| match fault {
            Some(Fault::Swapped { drawer, .. }) => drawer.clone(),
            _ => disk.clone(),
        });
        let power = Power::new();
        Shelf { disks: ModelDisk::all_flushed(&Vec::from_iter(media), &power), power }
    }

    pub fn assert_nothing_foreign_was_written(&self) {
        let bay = self.0.lock();
        for (disk, fault) in bay.shelf.disks.iter().zip(&bay.faults) {
            if let Some(Fault::Swapped { pristine, .. }) = fault {
                assert!(disk.is_same_as(pristine), "the foreign medium in {} was written", disk.name());
            }
        }
        for [disk, pristine] in &bay.foreign {
            assert!(disk.is_same_as(pristine), "the foreign disk {} was written", pristine.name());
        }
    }
}

impl Bay {
    /// A disk that is not the volume's to write, and a copy of it that is named for its kind.
    fn make_foreign(&self, like: usize, random: &mut fastrand::Rng) -> [Arc<ModelDisk>; 2] {
        let power = Power::new();
        let blank = |name| ModelDisk::new(name, DISK_MEBIBYTES * MIB, &power);
        let (kind, disk) = match random.u8(..3) {
            0 => ("volume", Shelf::new(Redundancy::None, &[DISK_MEBIBYTES]).disks.remove(0)),
            1 => {
                let reused = self.shelf.disks[like].only_flushed(&power);
                make_swap(&reused);
                ("reused", reused)
            }
            _ => {
                let disk = blank("noise");
                disk.write(0, &[&Buffer::padded(&noise(1, 8192))]).unwrap();
                disk.flush().unwrap();
                ("noise", disk)
            }
        };
        let pristine = blank(kind);
        pristine.swap_with(&disk.only_flushed(&power));
        [disk, pristine]
    }

    fn apply(&self, index: usize) {
        self.shelf.disks[index].set(|faults| {
            faults.pulled = matches!(self.faults[index], Some(Fault::Pulled));
            faults.dead = matches!(self.faults[index], Some(Fault::Dead));
            faults.hung = matches!(self.faults[index], Some(Fault::Paused));
        });
    }

    fn mend(&mut self, index: usize) {
        let Some(fault) = self.faults[index].take() else { return };
        println!("  mend drive {index}");
        if let Fault::Swapped { drawer, pristine } = fault {
            assert!(self.shelf.disks[index].is_same_as(&pristine), "a foreign medium was written");
            self.shelf.disks[index].swap_with(&drawer);
        }
        self.apply(index);
    }
}
