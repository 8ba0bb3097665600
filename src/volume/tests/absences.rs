//! Disks that are pulled or pause, alone or together, and come back.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, write_all};
use crate::array::Unavailable;
use crate::file::Error;
use crate::layout::Redundancy;
use crate::report::{DiskCondition, Health};
use crate::units::MIB;
use std::time::Duration;

fn film() -> Vec<u8> {
    noise(1, 30 * MIB)
}

fn with_film(redundancy: Redundancy, disks: usize, options: &str) -> (Shelf, Mounted) {
    let shelf = Shelf::new(redundancy, &vec![64; disks]);
    let volume = shelf.try_mount_waiting(options).unwrap();
    volume.put("film", &film());
    volume.rest();
    (shelf, volume)
}

fn pull(shelf: &Shelf, disk: usize, is_pulled: bool) {
    shelf.disks[disk].set(|faults| faults.pulled = is_pulled);
}

#[test]
fn a_pulled_disk_is_not_a_full_host_and_catches_up_on_what_it_missed() {
    for (redundancy, disks) in [(Redundancy::Mirror, 2), (Redundancy::Parity, 3)] {
        let (shelf, volume) = with_film(redundancy, disks, "");
        let recording = noise(2, 6 * MIB);
        let file = volume.create("recording").unwrap();
        write_all(&file, 0, &recording[..5 * MIB as usize]).unwrap();
        pull(&shelf, 1, true);
        write_all(&file, 5 * MIB, &recording[5 * MIB as usize..]).unwrap();
        file.sync(&me()).unwrap();
        assert_eq!(volume.status().health, Health::Degraded);

        let written_before = shelf.disks[1].traffic().1;
        pull(&shelf, 1, false);
        volume.await_health(Health::Healthy);
        assert!(shelf.disks[1].traffic().1 - written_before < 14 * MIB, "the film was written again");
        pull(&shelf, 0, true);
        volume.assert_holds("recording", &recording);
        volume.assert_holds("film", &film());
    }
}

#[test]
fn a_disk_catches_up_in_a_later_mount_also_after_a_crash() {
    for crashes in [false, true] {
        let (shelf, volume) = with_film(Redundancy::Mirror, 2, "");
        pull(&shelf, 1, true);
        volume.put("first", &noise(2, 2 * MIB));
        if crashes {
            drop(volume)
        } else {
            volume.unmount()
        }
        let volume = shelf.try_mount("degraded").unwrap();
        write_all(
            &volume.names().open_file(volume.find("first"), WRITE, &me()).unwrap(),
            0,
            &noise(3, 3 * MIB),
        )
        .unwrap();
        volume.unmount();

        pull(&shelf, 1, false);
        let written_before = shelf.disks[1].traffic().1;
        let volume = shelf.mount();
        volume.await_health(Health::Healthy);
        assert!(shelf.disks[1].traffic().1 - written_before < 10 * MIB, "the film was written again");
        volume.unmount();
        pull(&shelf, 0, true);
        let volume = shelf.try_mount("degraded").unwrap();
        volume.assert_holds("first", &noise(3, 3 * MIB));
        volume.assert_holds("film", &film());
    }
}

#[test]
fn a_disk_that_was_missing_at_mounting_joins_when_it_appears() {
    let (shelf, volume) = with_film(Redundancy::Parity, 3, "");
    volume.unmount();
    pull(&shelf, 2, true);
    let volume = shelf.try_mount_waiting("degraded").unwrap();
    volume.put("note", b"written without it");
    pull(&shelf, 2, false);
    volume.await_health(Health::Healthy);
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn the_removal_of_an_idle_disk_is_noticed_and_wakes_no_other() {
    let (shelf, volume) = with_film(Redundancy::Parity, 3, "");
    let before = shelf.traffic();
    pull(&shelf, 1, true);
    volume.await_health(Health::Degraded);
    assert_eq!(volume.conditions(), [DiskCondition::Ok, DiskCondition::Failed, DiskCondition::Ok]);
    // Whatever would record the failure has had its turn after these.
    eventually("the disk was read around", || !volume.io().health().routing().slow.is_empty());
    volume.meta().sync(&me()).unwrap();
    assert_eq!(shelf.traffic(), before);
}

#[test]
fn an_enclosure_that_drops_out_disk_by_disk_and_loses_its_caches_loses_nothing() {
    for redundancy in [Redundancy::None, Redundancy::Parity] {
        let (shelf, volume) = with_film(redundancy, 3, "");
        let recording = noise(2, 12 * MIB);
        let file = volume.create("recording").unwrap();
        write_all(&file, 0, &recording[..6 * MIB as usize]).unwrap();
        volume.files().flush(file.ino(), &me()).unwrap();
        std::thread::scope(|scope| {
            pull(&shelf, 0, true);
            let writer = scope.spawn(|| {
                write_all(&file, 6 * MIB, &recording[6 * MIB as usize..]).and_then(|()| file.sync(&me()))
            });
            eventually("the first was missed", || volume.status().health != Health::Healthy);
            (1..3).for_each(|disk| pull(&shelf, disk, true));
            volume.await_health(Health::Failed);
            (0..3).for_each(|disk| pull(&shelf, disk, false));
            writer.join().unwrap().unwrap();
        });
        volume.await_health(Health::Healthy);
        drop(file);
        volume.unmount();
        shelf.assert_whole();
        shelf.mount().assert_holds("recording", &recording);
    }
}

#[test]
fn a_long_outage_gives_errors_while_it_lasts_and_marks_no_file_as_damaged() {
    let (shelf, volume) = with_film(Redundancy::Parity, 3, "outage_wait=100ms");
    let (accepted, file) = (noise(2, MIB), volume.create("open").unwrap());
    write_all(&file, 0, &accepted).unwrap();
    (0..2).for_each(|disk| pull(&shelf, disk, true));
    assert_eq!(file.sync(&me()), Err(Error::Unavailable(Unavailable::Broken)));
    assert!(volume.content(volume.find("film")).is_err());
    assert!(volume.status().failure.unwrap().contains("waits for disk"));

    (0..2).for_each(|disk| pull(&shelf, disk, false));
    volume.await_health(Health::Healthy);
    file.sync(&me()).unwrap();
    drop(file);
    volume.assert_holds("film", &film());
    volume.unmount();
    shelf.mount().assert_holds("open", &accepted);
}

#[test]
fn a_pause_of_all_disks_fails_none_however_long_it_is() {
    let (shelf, volume) = with_film(Redundancy::Parity, 4, "write_timeout=1s,disk_timeout=1s");
    shelf.disks.iter().for_each(|disk| disk.set(|faults| faults.hung = true));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| volume.try_put("other", &noise(2, 8 * MIB)));
        volume.await_health(Health::Failed);
        for disk in &shelf.disks {
            std::thread::sleep(Duration::from_millis(150));
            assert!(volume.io().health().failed().is_empty());
            disk.set(|faults| faults.hung = false);
        }
        writer.join().unwrap().unwrap();
    });
    assert!(volume.meta().config().absences.is_empty());
    volume.await_health(Health::Healthy);
}

#[test]
fn writes_go_around_a_disk_that_hangs_in_a_bad_sector_and_the_sector_is_rewritten() {
    let (shelf, volume) = with_film(Redundancy::Parity, 3, "write_timeout=100ms");
    let (disk, sector) = volume.place_of("film", 7 * MIB);
    shelf.disks[disk].set(|faults| {
        faults.unreadable = sector..sector + 4096;
        faults.hang_at = Some(sector);
    });
    volume.assert_holds("film", &film());
    volume.put("note", b"does not wait for the drive's retries");
    assert_eq!((volume.conditions()[disk], volume.status().health), (DiskCondition::Slow, Health::Degraded));

    shelf.disks[disk].set(|faults| faults.hung = false);
    volume.await_health(Health::Healthy);
    volume.rest();
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn a_disk_that_drops_out_again_and_again_is_left_out_for_longer() {
    let (shelf, volume) = with_film(Redundancy::Parity, 3, "");
    for turn in 0..4 {
        pull(&shelf, 1, true);
        volume.put(&format!("note{turn}"), &noise(turn, 5 * MIB));
        pull(&shelf, 1, false);
        if turn < 3 {
            volume.await_health(Health::Healthy);
        }
    }
    eventually("it answered", || volume.io().array().condition(crate::disk::DiskId(1)).away.is_none());
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(volume.conditions()[1], DiskCondition::Failed);
}
