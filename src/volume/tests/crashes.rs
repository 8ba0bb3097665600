//! Power cuts. A seed fixes the operations, the cut and what it tears; the threads' order is the host's.

use super::bench::{Mounted, Shelf, me, noise, seeds};
use super::workload::{Workload, random_shelf};
use crate::catalog::Ino;
use crate::disk::DiskId;
use crate::layout::Redundancy;
use crate::report::DiskCondition;
use crate::units::MIB;

/// Cuts the power, and perhaps again while the volume recovers.
fn recover(mut shelf: Shelf, options: &str, random: &mut fastrand::Rng) -> (Shelf, Mounted) {
    loop {
        shelf = shelf.after_power_cut(random);
        if random.u8(..3) > 0 {
            let volume = shelf.try_mount(options).unwrap();
            return (shelf, volume);
        }
        shelf.power.cut_after(random.i64(1..60));
        let mounted = shelf.try_mount(options);
        assert!(mounted.is_ok() || !shelf.power.is_on(), "{:?}", mounted.err());
    }
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_invents_nothing() {
    for seed in seeds(12) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut shelf = random_shelf(&mut random);
        let mut volume = shelf.mount();
        let mut workload = Workload::new(&volume, random.fork());
        for _ in 0..3 {
            shelf.power.cut_after(random.i64(1..200));
            while shelf.power.is_on() {
                let outcome = workload.step(&volume);
                assert!(outcome.is_ok() || !shelf.power.is_on(), "{outcome:?}");
            }
            workload.close_all();
            drop(volume);
            (shelf, volume) = recover(shelf, "", &mut random);
            workload.verify(&volume).unwrap();
        }
        volume.unmount();
        shelf.assert_whole();
        workload.assert_no_leak(&shelf.mount());
    }
}

#[test]
fn a_power_cut_in_a_rebuild_a_removal_or_a_new_layout_loses_nothing() {
    for seed in seeds(18) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let redundancy =
            random.choice([Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2]).unwrap();
        let mut shelf = Shelf::new(redundancy, &[64; 4]);
        let volume = shelf.mount();
        let files: Vec<_> =
            (0..4).map(|file| (format!("file{file}"), noise(file, 1 + random.u64(..7 * MIB)))).collect();
        files.iter().for_each(|(name, bytes)| volume.put(name, bytes));
        let order = |shelf: &mut Shelf, volume: &Mounted| match seed % 3 {
            0 => volume.maintenance().disks().replace_disk(DiskId(1), &shelf.blank(64), false).map(drop),
            1 => volume.maintenance().disks().remove_disk(DiskId(1), true),
            _ => Ok(volume.set(Ino::ROOT, "layout", "vertical")?),
        };
        if seed % 3 == 0 {
            shelf.disks.remove(1).set(|faults| faults.dead = true);
        }
        shelf.power.cut_after(random.i64(1..160));
        let outcome = order(&mut shelf, &volume).and_then(|()| Ok(volume.try_rest()?));
        assert!(outcome.is_ok() || !shelf.power.is_on(), "{outcome:?}");
        drop(volume);

        let (mut shelf, volume) = recover(shelf, "degraded", &mut random);
        files.iter().for_each(|(name, bytes)| volume.assert_holds(name, bytes));
        // A replacement that had not reached the disks is ordered again.
        if seed % 3 == 0 && volume.conditions().contains(&DiskCondition::Failed) {
            shelf.disks.pop();
            order(&mut shelf, &volume).unwrap();
        }
        volume.rest();
        volume.meta().sync(&me()).unwrap();
        files.iter().for_each(|(name, bytes)| volume.assert_holds(name, bytes));
        assert!(
            volume.conditions().iter().all(|state| *state == DiskCondition::Ok),
            "{:?}",
            volume.conditions()
        );
        volume.unmount();
        shelf.assert_whole();
    }
}

#[test]
fn a_closed_file_reaches_the_disks_unasked() {
    let (shelf, bytes) = (Shelf::new(Redundancy::Parity, &[64; 3]), noise(1, 3 * MIB));
    let volume = shelf.mount();
    super::bench::write_all(&volume.create("film").unwrap(), 0, &bytes).unwrap();
    super::bench::eventually("the file was durable", || {
        let power = crate::disk::model::Power::new();
        let disks = shelf.disks.iter().map(|disk| disk.only_flushed(&power)).collect();
        let copy = Shelf { power, disks }.try_mount("ro");
        copy.is_ok_and(|copy| {
            copy.names()
                .lookup(Ino::ROOT, b"film")
                .is_ok_and(|stat| copy.content(stat.ino).is_ok_and(|content| content == bytes))
        })
    });
}
