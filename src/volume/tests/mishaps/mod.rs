//! Seeded runs in which disks vanish, pause, return and are swapped, shelves die or rot, and an administrator
//! gives orders at random moments. After each step, `audit` asserts that every acknowledged byte has a good
//! copy, that nothing foreign was written, and that "healthy" is true.
//!
//! A seed fixes the steps. The order of the volume's threads is the host's.

mod audit;
mod drives;
mod shelves;

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, seeds, write_all};
use super::cold::run;
use crate::catalog::Ino;
use crate::disk::DiskId;
use crate::layout::Redundancy;
use crate::report::Health;
use crate::tier::Job;
use crate::units::{KIB, MIB};
use drives::{DISK_MEBIBYTES, Drives};
use shelves::Shelves;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

const STEPS: usize = 16;
const LIMITS: &str = "write_timeout=100ms,disk_timeout=300ms";
/// More would fill the volume.
const MOST_FILES: usize = 5;

struct World {
    random: fastrand::Rng,
    redundancy: Redundancy,
    drives: Drives,
    shelves: Shelves,
    /// What has been synced. Films are never changed, and may be archived. Notes are overwritten.
    files: BTreeMap<String, Vec<u8>>,
}

impl World {
    fn step(&mut self, volume: Mounted) -> Mounted {
        match self.random.u8(..20) {
            0..=5 => self.drives.attended(&volume, || write(&volume, &mut self.files, &mut self.random)),
            6..=9 => self.drives.harm(&mut self.random),
            10 | 11 => self.drives.mend_one(&mut self.random),
            12 | 13 => self.give_disk_order(&volume),
            14..=16 => self.give_cold_order(&volume),
            17 => self.shelves.harm_or_mend(&volume, &self.files, &mut self.random),
            _ => return self.restart(volume),
        }
        volume
    }

    /// An order may be refused, since disks are out or the volume would be too small.
    fn give_disk_order(&mut self, volume: &Mounted) {
        let disks = volume.status().disks;
        let old = DiskId(disks[self.random.usize(..disks.len())].number);
        let order = self.random.u8(..6);
        let new = (order < 3).then(|| self.drives.new_disk());
        let foreign = (order == 3).then(|| self.drives.foreign_disk(&mut self.random));
        let outcome = self.drives.attended(volume, || match (order, new) {
            (0, Some(new)) => volume.maintenance().disks().add_disk(&new).map(drop),
            (_, Some(new)) => volume.maintenance().disks().replace_disk(old, &new, order == 1).map(drop),
            (3, _) => {
                assert!(
                    volume.maintenance().disks().add_disk(&foreign.unwrap()).is_err(),
                    "a disk with data was taken"
                );
                Ok(())
            }
            (4, _) => volume.maintenance().disks().remove_disk(old, true),
            _ => Ok(volume.maintenance().disks().scrub(true)?),
        });
        if order < 3 && outcome.is_err() {
            self.drives.take_away_unused(volume);
        }
        println!("  order {order} on {old}: {:?}", outcome.map_err(|error| error.to_string()));
    }

    fn give_cold_order(&mut self, volume: &Mounted) {
        let films = self.files.keys().filter(|name| name.starts_with("film"));
        let inodes = Vec::from_iter(films.map(|name| volume.find(name).0));
        let archive = Job::Archive { inodes: inodes.clone(), copies: Some(self.random.usize(1..=2)) };
        let jobs = match self.random.u8(..9) {
            0 | 1 => vec![archive],
            2 | 3 => vec![archive, Job::Evict { inodes }],
            4 => vec![Job::Evict { inodes }],
            5 => vec![Job::Recall { inodes }],
            6 => {
                vec![Job::Verify { media: Vec::new() }, Job::Reclaim { media: Vec::new(), takes_over: false }]
            }
            7 => vec![Job::Forget { media: vec![self.shelves.any_name(&mut self.random)] }],
            _ => vec![Job::Upkeep],
        };
        for job in jobs {
            let name = serde_json::to_string(&job).unwrap();
            let outcome = self.drives.attended(volume, || run(volume, job));
            println!(
                "  {name}: {:?}",
                outcome.map(|outcome| outcome.failures).map_err(|error| error.to_string())
            );
        }
    }

    /// Unmounts or cuts the power, and mounts again with whichever disks are there.
    fn restart(&mut self, volume: Mounted) -> Mounted {
        self.drives.end_pauses();
        // Where half of the disks can make a volume, mounting each half with `degraded` gives two histories.
        let can_split = volume.status().disks.len() <= 2 * self.redundancy.tolerance();
        if can_split && !volume.io().health().untrusted().is_empty() {
            self.drives.mend_all();
        }
        if !self.drives.has_faults() {
            eventually("the volume had found its disks", || {
                volume.look_at_disks();
                volume.status().health != Health::Failed
            });
        }
        if self.random.bool() {
            let closed = volume.close();
            println!("  unmount: {closed:?}");
            assert!(closed.is_ok() || self.drives.has_faults());
            drop(volume);
        } else {
            println!("  power cut");
            self.drives.cut_power(&mut self.random);
            drop(volume);
        }
        let options = format!("degraded,{LIMITS}");
        self.drives.shelf().try_mount_waiting(&options).unwrap_or_else(|error| {
            println!("  refused: {error:#}");
            assert!(self.drives.has_faults(), "{error:#}");
            self.drives.mend_all();
            self.drives.shelf().try_mount_waiting(&options).unwrap()
        })
    }

    /// With all mended, the volume must get well by itself, and hold everything.
    fn finish(mut self, volume: Mounted) {
        self.drives.mend_all();
        self.shelves.mend_all();
        let volume = if self.drives.has_returned_often(&volume) { self.restart(volume) } else { volume };
        eventually("all disks were in use", || {
            volume.look_at_disks();
            let health = volume.io().health();
            health.untrusted().is_empty() && volume.status().health != Health::Failed
        });
        // A medium that was away is read again only after this, or some minutes.
        run(&volume, Job::Verify { media: Vec::new() }).unwrap();
        for (name, bytes) in &self.files {
            volume.assert_holds(name, bytes);
        }
        self.audit(&volume);
        volume.unmount();
        let checked = self.drives.shelf().check(false);
        // Disks that have left are still among the drives, and a copy that has rotted may not be made again yet.
        let is_expected = |problem: &String| {
            problem.contains("is not a reelfs disk") || problem.contains("files have lost a copy")
        };
        assert!(checked.damaged_files.is_empty() && checked.problems.iter().all(is_expected), "{checked:?}");
    }
}

fn write(volume: &Mounted, files: &mut BTreeMap<String, Vec<u8>>, random: &mut fastrand::Rng) {
    let bytes = noise(random.u64(..), random.u64(200 * KIB..2 * MIB) >> random.u32(..2));
    let note = files.keys().find(|name| name.starts_with("note")).filter(|_| random.u8(..3) == 0).cloned();
    if let Some(name) = note {
        println!("  overwrite {name}");
        let content = files.get_mut(&name).unwrap();
        let start = random.usize(..content.len().min(MIB as usize));
        content.resize(content.len().max(start + bytes.len()), 0);
        content[start..][..bytes.len()].copy_from_slice(&bytes);
        let file = volume.names().open_file(volume.find(&name), WRITE, &me()).unwrap();
        write_all(&file, start as u64, &bytes).unwrap();
        file.sync(&me()).unwrap();
        return;
    }
    if files.len() == MOST_FILES {
        let name = random.choice(files.keys()).unwrap().clone();
        files.remove(&name);
        volume.names().unlink(Ino::ROOT, name.as_bytes(), false).unwrap();
    }
    let name = format!("{}{}", random.choice(["film", "note"]).unwrap(), random.u32(..));
    println!("  write {name}");
    volume.put(&name, &bytes);
    files.insert(name, bytes);
}

fn play(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let redundancies = [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2];
    let redundancy = random.choice(redundancies).unwrap();
    let disks = redundancy.tolerance() + random.usize(1..4);
    println!("seed {seed}: {redundancy} on {disks} disks");
    let drives = Drives::new(Shelf::new(redundancy, &vec![DISK_MEBIBYTES; disks]));
    let mut volume = drives.shelf().try_mount_waiting(LIMITS).unwrap();
    let shelves = Shelves::add_to(&volume);
    let mut world = World { random, redundancy, drives, shelves, files: BTreeMap::new() };
    write(&volume, &mut world.files, &mut world.random);
    for _ in 0..STEPS {
        volume = world.step(volume);
        world.audit(&volume);
    }
    world.finish(volume);
}

/// Runs `work`, and meanwhile calls `attend` every few milliseconds.
fn beside<T>(work: impl FnOnce() -> T, mut attend: impl FnMut() + Send) -> T {
    struct Done<'a>(&'a AtomicBool, std::thread::Thread);

    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
            self.1.unpark();
        }
    }

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let attendant = scope.spawn(|| {
            while !is_done.load(SeqCst) {
                attend();
                std::thread::park_timeout(Duration::from_millis(5));
            }
        });
        let _done = Done(&is_done, attendant.thread().clone());
        work()
    })
}

#[test]
fn no_mishap_loses_an_acknowledged_byte_or_harms_a_foreign_disk_or_goes_unsaid() {
    seeds(12).for_each(play);
}
