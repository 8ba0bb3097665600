//! Disks that rot, err, lie, hang, die and come back.

use super::bench::{Mounted, Shelf, eventually, me, noise, seeds, write_all};
use super::workload::Workload;
use crate::catalog::Ino;
use crate::file::Error;
use crate::file::OpenMode;
use crate::layout::Redundancy;
use crate::report::{DiskCondition, Health};
use crate::units::MIB;

const REDUNDANT: [Redundancy; 3] = [Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2];

fn with_film(redundancy: Redundancy) -> (Shelf, Mounted, Vec<u8>) {
    let (shelf, bytes) = (Shelf::new(redundancy, &[64; 4]), noise(1, 19 * MIB + 77));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    volume.rest();
    (shelf, volume, bytes)
}

fn repaired(volume: &Mounted) -> u64 {
    volume.status().disks.iter().map(|disk| disk.repaired_cells).sum()
}

#[test]
fn rot_and_bad_sectors_are_read_around_rewritten_and_counted() {
    for redundancy in REDUNDANT {
        let (shelf, volume, bytes) = with_film(redundancy);
        let ((rotten, at), (bad, sector)) =
            (volume.place_of("film", 3 * MIB), volume.place_of("film", 19 * MIB));
        shelf.disks[rotten].rot(at..at + 4096);
        shelf.disks[bad].set(|faults| faults.unreadable = sector..sector + 4096);
        volume.assert_holds("film", &bytes);
        eventually("both were repaired", || repaired(&volume) == 2);
        volume.unmount();
        shelf.assert_whole();
        assert_eq!(repaired(&shelf.mount()), 2, "the count survives a remount");
    }
}

#[test]
fn with_no_redundancy_only_the_damaged_range_fails_and_the_file_is_named() {
    let (shelf, volume, bytes) = with_film(Redundancy::None);
    let (disk, at) = volume.place_of("film", 5 * MIB + 8192);
    shelf.disks[disk].rot(at..at + 4096);
    let film = volume.names().open_file(volume.find("film"), OpenMode::BULK, &me()).unwrap();
    for block in (4 * MIB..7 * MIB).step_by(4096) {
        let expected = if block == 5 * MIB + 8192 { Err(Error::Unreadable) } else { Ok(true) };
        assert_eq!(
            film.read(block, 4096, &me()).map(|data| *data == bytes[block as usize..][..4096]),
            expected
        );
    }
    assert_eq!(volume.status().damaged_files, ["/film"]);
    drop(film);
    volume.unmount();
    let damaged = shelf.check(true).damaged_files;
    assert_eq!(
        Vec::from_iter(damaged.iter().map(|file| (&file.path[..], file.lost_bytes))),
        [("/film", 4096)]
    );
}

#[test]
fn a_write_that_the_disk_dropped_is_never_read_as_data() {
    let (shelf, volume, _) = with_film(Redundancy::Parity);
    volume.names().unlink(Ino::ROOT, b"film", false).unwrap();
    volume.rest();
    let bytes = noise(2, 19 * MIB);
    shelf.disks[3].set(|faults| faults.forgetful = true);
    volume.put("other", &bytes);
    shelf.disks[3].set(|faults| faults.forgetful = false);
    volume.assert_holds("other", &bytes);
    volume.maintenance().disks().scrub(true).unwrap();
    volume.rest();
    assert!(repaired(&volume) >= 6);
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn a_scrub_and_a_check_mend_a_disk_that_has_rotted_from_end_to_end() {
    for (redundancy, online) in
        REDUNDANT.into_iter().flat_map(|redundancy| [(redundancy, true), (redundancy, false)])
    {
        let (shelf, volume, bytes) = with_film(redundancy);
        volume.unmount();
        // All but the last superblock.
        shelf.disks[0].rot(0..63 * MIB);
        assert!(shelf.check(false).problems.len() >= 3, "data, metadata and a superblock");
        if online {
            let volume = shelf.mount();
            volume.maintenance().disks().scrub(true).unwrap();
            volume.rest();
            volume.unmount();
        } else {
            let checked = shelf.check(true);
            assert!(checked.problems.is_empty() && checked.repairs.len() >= 3, "{checked:?}");
        }
        shelf.assert_whole();
        shelf.mount().assert_holds("film", &bytes);
    }
}

#[test]
fn disks_may_die_at_any_moment_up_to_the_redundancy() {
    for seed in seeds(9) {
        println!("seed {seed}");
        let (mut random, redundancy) = (fastrand::Rng::with_seed(seed), REDUNDANT[seed as usize % 3]);
        let mut shelf = Shelf::new(redundancy, &vec![96; redundancy.tolerance() + random.usize(1..4)]);
        let volume = shelf.mount();
        let mut workload = Workload::new(&volume, random.fork());
        for _ in 0..redundancy.tolerance() {
            (0..random.usize(..80)).for_each(|_| workload.step(&volume).unwrap());
            shelf.disks.remove(random.usize(..shelf.disks.len())).set(|faults| faults.dead = true);
        }
        (0..60).for_each(|_| workload.step(&volume).unwrap());
        workload.close_all();
        volume.unmount();
        workload.note_all_synced();
        assert!(shelf.refusal("").contains("-o degraded"));
        let volume = shelf.try_mount("degraded").unwrap();
        workload.verify(&volume).unwrap();
        assert_eq!(volume.status().health, Health::Degraded);
    }
}

#[test]
fn a_disk_that_hangs_is_read_around_and_taken_back() {
    let (shelf, volume, bytes) = with_film(Redundancy::Parity);
    shelf.disks[2].set(|faults| faults.hung = true);
    volume.assert_holds("film", &bytes);
    assert_eq!(volume.conditions()[2], DiskCondition::Slow);
    shelf.disks[2].set(|faults| faults.hung = false);
    eventually("the disk was taken back", || volume.conditions()[2] == DiskCondition::Ok);
}

#[test]
fn a_full_host_refuses_writes_and_loses_nothing() {
    let (shelf, volume, bytes) = with_film(Redundancy::Parity);
    shelf.disks.iter().for_each(|disk| disk.set(|faults| faults.host_full = true));
    let other = volume.create("other").unwrap();
    write_all(&other, 0, &bytes[..MIB as usize]).unwrap();
    assert_eq!(other.sync(&me()), Err(Error::NoSpace));
    assert_eq!(other.write(0, b"more", &me()), Err(Error::NoSpace));
    volume.assert_holds("film", &bytes);
    volume.meta().sync(&me()).unwrap();
    shelf.disks.iter().for_each(|disk| disk.set(|faults| faults.host_full = false));
    other.sync(&me()).unwrap();
    drop(other);
    assert_eq!(volume.status().health, Health::Healthy);
    volume.unmount();
    shelf.mount().assert_holds("other", &bytes[..MIB as usize]);
}

#[test]
fn metadata_lost_on_every_copy_is_refused_then_salvaged() {
    let (shelf, volume, bytes) = with_film(Redundancy::None);
    let log_len = || volume.meta().lock_log().log().len;
    let lost = log_len();
    volume.create("lost").unwrap().sync(&me()).unwrap();
    volume.put("later", b"written after the frame that is lost");
    let copies = volume.meta().config().log.copies.clone();
    volume.unmount();
    for copy in copies {
        copy.locate(lost..lost + 4096).for_each(|(at, _)| shelf.disks[copy.disk.index()].rot(at..at + 4096));
    }
    assert!(shelf.refusal("").contains("check --repair"));
    assert!(!shelf.check(true).repairs.is_empty());
    let volume = shelf.mount();
    volume.assert_holds("film", &bytes);
    volume.assert_holds("later", b"written after the frame that is lost");
}
