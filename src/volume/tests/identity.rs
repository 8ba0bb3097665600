//! Disks that are not what they seem: other disks, old copies, diverged halves, and reused members.

use super::bench::{Shelf, eventually, noise};
use crate::disk::model::ModelDisk;
use crate::disk::{Buffer, Disk, DiskId, contents};
use crate::layout::Redundancy;
use crate::maintenance::NewDisk;
use crate::report::Health;
use crate::units::MIB;
use std::sync::Arc;

/// Writes what mkswap does. It leaves the rest of the disk alone, the superblock at its end included.
pub fn make_swap(disk: &ModelDisk) {
    let mut block = Buffer::zeroed(4096);
    block[4086..].copy_from_slice(b"SWAPSPACE2");
    disk.write(0, &[&block]).unwrap();
    disk.flush().unwrap();
}

fn alone(shelf: &Shelf, disk: usize) -> Shelf {
    Shelf { power: shelf.power.clone(), disks: vec![shelf.disks[disk].clone()] }
}

fn as_new(disk: &Arc<ModelDisk>, force: bool) -> NewDisk {
    disk.reopen();
    NewDisk { disk: disk.clone(), model: "rate=100MB/s,seek=1ms,latency=1ms".parse().ok(), link: None, force }
}

#[test]
fn whatever_takes_a_members_place_is_not_written_and_status_says_why() {
    for (kind, reason) in
        [("swap", "swap space"), ("volume", "is out"), ("copy", "older copy"), ("half", "is out")]
    {
        let shelf = Shelf::new(Redundancy::Mirror, &[32; 2]);
        let early = shelf.disks[1].only_flushed(&shelf.power);
        let volume = shelf.try_mount_waiting("").unwrap();
        let during = shelf.disks[1].only_flushed(&shelf.power);
        volume.put("film", &noise(1, 3 * MIB));
        let other = match kind {
            "swap" => {
                Some(shelf.disks[1].only_flushed(&shelf.power)).inspect(|disk| make_swap(disk)).unwrap()
            }
            "volume" => Shelf::new(Redundancy::Mirror, &[32; 2]).disks[1].clone(),
            "copy" => during,
            _ => {
                Shelf { power: shelf.power.clone(), disks: vec![early.clone()] }
                    .try_mount("degraded")
                    .unwrap()
                    .unmount();
                early
            }
        };
        let pristine = other.only_flushed(&shelf.power);
        shelf.disks[1].swap_with(&other);
        volume.put("more", &noise(2, 3 * MIB));
        let searches = volume.io().array().condition(DiskId(1)).searches;
        eventually("it was looked at again", || {
            volume.io().array().condition(DiskId(1)).searches > searches + 2
        });
        assert!(shelf.disks[1].is_same_as(&pristine), "{kind}");
        let problems = volume.status().problems.join("\n");
        assert!(problems.contains(reason), "{kind}: {problems}");

        shelf.disks[1].swap_with(&other);
        volume.await_health(Health::Healthy);
        volume.unmount();
        shelf.assert_whole();
    }
}

#[test]
fn disks_that_exchange_their_names_are_told_apart() {
    let (shelf, bytes) = (Shelf::new(Redundancy::None, &[32; 2]), noise(1, 9 * MIB));
    let volume = shelf.try_mount_waiting("").unwrap();
    volume.put("first", &bytes);
    shelf.disks[0].swap_with(&shelf.disks[1]);
    volume.put("second", &bytes);
    assert_eq!(volume.status().disks[0].path, shelf.disks[1].name());
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn a_copy_that_was_taken_during_the_last_mount_catches_up_or_is_refused() {
    for redundancy in [Redundancy::Parity, Redundancy::None] {
        let (mut shelf, bytes) = (Shelf::new(redundancy, &[64; 4]), noise(1, 20 * MIB));
        let volume = shelf.mount();
        let copy = shelf.disks[3].only_flushed(&shelf.power);
        volume.put("film", &bytes);
        drop(volume);
        shelf.disks[3] = copy;
        if redundancy == Redundancy::None {
            let before = shelf.traffic().1;
            assert!(shelf.refusal("").contains("older copy"));
            assert_eq!(shelf.traffic().1, before, "not even a claim is written");
            shelf.try_mount("degraded").unwrap().await_health(Health::Damaged);
        } else {
            let volume = shelf.mount();
            volume.await_health(Health::Healthy);
            volume.unmount();
            shelf.assert_whole();
        }
    }
}

#[test]
fn an_older_copy_of_a_failed_disk_does_not_pass_for_it() {
    let mut shelf = Shelf::new(Redundancy::Mirror, &[32; 2]);
    let volume = shelf.mount();
    let copy = shelf.disks[1].only_flushed(&shelf.power);
    volume.put("film", &noise(1, 3 * MIB));
    shelf.disks[1].set(|faults| faults.dead = true);
    volume.put("note", b"fails the disk");
    volume.unmount();
    shelf.disks[1] = copy;
    assert!(shelf.refusal("").contains("older copy"));
}

#[test]
fn halves_that_went_on_apart_have_diverged_whichever_counts_higher() {
    for mounts_of_second in [1, 6] {
        let mut shelf = Shelf::new(Redundancy::Mirror, &[32, 32]);
        // The first half forgets the second altogether, by getting a new partner.
        let first = alone(&shelf, 0).try_mount("degraded").unwrap();
        first.put("first", b"only here");
        first.maintenance().disks().replace_disk(DiskId(1), &shelf.blank(32), false).unwrap();
        first.rest();
        first.unmount();
        for _ in 0..mounts_of_second {
            alone(&shelf, 1).try_mount("degraded").unwrap().unmount();
        }
        let before = shelf.traffic().1;
        assert!(shelf.refusal("degraded").contains("diverged"));
        assert_eq!(shelf.traffic().1, before);

        let second = shelf.disks.remove(1);
        let volume = shelf.mount();
        assert!(
            volume
                .maintenance()
                .disks()
                .add_disk(&as_new(&second, false))
                .unwrap_err()
                .to_string()
                .contains("diverged")
        );
        volume.maintenance().disks().add_disk(&as_new(&second, true)).unwrap();
    }
}

#[test]
fn a_disk_that_leaves_is_wiped_and_may_still_be_named() {
    for rebuilds in [false, true] {
        let mut shelf = Shelf::new(Redundancy::Parity, &[32; 3]);
        let volume = shelf.mount();
        volume.put("film", &noise(1, 5 * MIB));
        volume.maintenance().disks().replace_disk(DiskId(0), &shelf.blank(32), rebuilds).unwrap();
        eventually("the old disk was blank", || contents(&*shelf.disks[0]).unwrap().is_none());
        volume.unmount();
        shelf.mount().assert_holds("film", &noise(1, 5 * MIB));
    }
}

#[test]
fn a_superblock_that_is_left_under_another_format_is_no_membership() {
    let shelf = Shelf::new(Redundancy::Parity, &[32; 3]);
    make_swap(&shelf.disks[2]);
    let pristine = shelf.disks[2].only_flushed(&shelf.power);
    assert!(shelf.refusal("").contains("holds swap space now"));
    let volume = shelf.try_mount("degraded").unwrap();
    let refusal = volume
        .maintenance()
        .disks()
        .replace_disk(DiskId(2), &as_new(&shelf.disks[2], false), false)
        .unwrap_err();
    assert!(refusal.to_string().contains("swap space; pass --force"), "{refusal}");
    volume.unmount();
    shelf.check(true);
    assert!(shelf.disks[2].is_same_as(&pristine));
}
