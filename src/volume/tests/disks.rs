//! Adding, replacing and removing the disks of a mounted volume.

use super::bench::{Shelf, eventually, noise, seeds};
use super::workload::Workload;
use crate::disk::DiskId;
use crate::layout::Redundancy;
use crate::maintenance::NewDisk;
use crate::report::{DiskCondition, Health};
use crate::units::MIB;

#[test]
fn a_rebuild_copies_only_live_data_and_restores_the_redundancy() {
    let (mut shelf, bytes) = (Shelf::new(Redundancy::Parity, &[64; 4]), noise(1, 30 * MIB));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    shelf.disks.remove(2).set(|faults| faults.dead = true);
    assert_eq!(
        volume.maintenance().disks().replace_disk(DiskId(2), &shelf.blank(64), false).unwrap(),
        DiskId(2)
    );
    volume.rest();
    assert_eq!(volume.status().health, Health::Healthy);
    assert!((10 * MIB..13 * MIB).contains(&shelf.disks[3].traffic().1), "{:?}", shelf.disks[3].traffic());
    shelf.disks[0].set(|faults| faults.dead = true);
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_stale_disk_can_be_its_own_replacement() {
    let (shelf, bytes) = (Shelf::new(Redundancy::Mirror, &[64; 2]), noise(1, 9 * MIB));
    let volume = shelf.mount();
    let old_copy = shelf.disks[0].only_flushed(&shelf.power);
    volume.put("note", b"the copy lacks this");
    shelf.disks[0].swap_with(&old_copy);
    volume.put("film", &bytes);
    let same = NewDisk {
        disk: shelf.disks[0].clone(),
        model: "rate=100MB/s,seek=1ms,latency=1ms".parse().ok(),
        link: None,
        force: false,
    };
    volume.maintenance().disks().replace_disk(DiskId(0), &same, false).unwrap();
    volume.rest();
    shelf.disks[1].set(|faults| faults.dead = true);
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_new_disk_gets_its_share_and_a_removed_one_is_not_needed() {
    let (mut shelf, bytes) = (Shelf::new(Redundancy::None, &[64; 2]), noise(1, 48 * MIB));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    volume.maintenance().disks().add_disk(&shelf.blank(64)).unwrap();
    volume.rest();
    assert!(
        volume.status().disks.iter().all(|disk| disk.used_bytes > 14 * MIB),
        "{:?}",
        volume.status().disks
    );
    volume.maintenance().disks().remove_disk(DiskId(0), true).unwrap();
    volume.rest();
    assert_eq!(volume.conditions().len(), 2);
    volume.unmount();
    shelf.disks.remove(0);
    shelf.assert_whole();
    shelf.mount().assert_holds("film", &bytes);
}

#[test]
fn orders_that_cannot_be_carried_out_are_refused_with_the_remedy() {
    let mut shelf = Shelf::new(Redundancy::Parity, &[64; 3]);
    let volume = shelf.mount();
    volume.put("film", &noise(1, 70 * MIB));
    let refusal = |outcome: anyhow::Result<()>| outcome.unwrap_err().to_string();
    assert!(
        refusal(volume.maintenance().disks().remove_disk(DiskId(0), true))
            .contains("add a disk or delete files")
    );
    assert!(
        refusal(volume.maintenance().disks().replace_disk(DiskId(0), &shelf.blank(32), true).map(drop))
            .contains("take a larger disk")
    );
    let foreign = NewDisk {
        disk: Shelf::new(Redundancy::None, &[64]).disks[0].clone(),
        model: None,
        link: None,
        force: false,
    };
    assert!(refusal(volume.maintenance().disks().add_disk(&foreign).map(drop)).contains("--force"));
    assert_eq!(volume.status().health, Health::Healthy);
}

#[test]
fn disks_change_under_random_operations() {
    for seed in seeds(6) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut shelf = Shelf::new(
            [Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2][seed as usize % 3],
            &[96; 4],
        );
        let volume = shelf.mount();
        let mut workload = Workload::new(&volume, random.fork());
        for _ in 0..3 {
            (0..40).for_each(|_| workload.step(&volume).unwrap());
            let disks = volume.status().disks;
            let old = DiskId(disks[random.usize(..disks.len())].number);
            match random.u8(..4) {
                0 => volume.maintenance().disks().scrub(true).unwrap(),
                1 => _ = volume.maintenance().disks().add_disk(&shelf.blank(96)).unwrap(),
                how => {
                    _ = volume.maintenance().disks().replace_disk(old, &shelf.blank(96), how == 2).unwrap()
                }
            }
            (0..40).for_each(|_| workload.step(&volume).unwrap());
            volume.rest();
        }
        assert!(volume.conditions().iter().all(|state| *state == DiskCondition::Ok));
        workload.close_all();
        volume.unmount();
        workload.note_all_synced();
        shelf.assert_whole();
        let volume = shelf.mount();
        workload.verify(&volume).unwrap();
        workload.assert_no_leak(&volume);
    }
}

#[test]
fn a_rebuild_waits_out_a_disk_that_reads_nothing_for_a_moment() {
    let (mut shelf, bytes) = (Shelf::new(Redundancy::Parity, &[64; 3]), noise(1, 20 * MIB));
    let volume = shelf.try_mount_waiting("").unwrap();
    volume.put("film", &bytes);
    volume.rest();
    shelf.disks.remove(2).set(|faults| faults.dead = true);
    let mut places = (0..).map(|mebibyte| volume.place_of("film", mebibyte * MIB));
    let in_the_film = places.find(|(disk, _)| *disk == 0).unwrap();
    shelf.disks[in_the_film.0].set(|faults| faults.link_down_at = Some(in_the_film.1));
    volume.maintenance().disks().replace_disk(DiskId(2), &shelf.blank(64), false).unwrap();
    eventually("the rebuild met the errors", || volume.status().health == Health::Failed);
    shelf.disks[in_the_film.0].set(|faults| faults.link_down = false);
    volume.await_health(Health::Healthy);
    volume.rest();
    shelf.disks[1].set(|faults| faults.dead = true);
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_disk_that_is_added_to_a_full_volume_gives_room() {
    for (redundancy, disks) in [(Redundancy::Parity, 3), (Redundancy::Mirror, 2), (Redundancy::Parity2, 4)] {
        let (mut shelf, bytes) = (Shelf::new(redundancy, &[64; 4][..disks]), noise(1, 9 * MIB));
        let volume = shelf.mount();
        let whole = (0..).take_while(|file| volume.try_put(&format!("film{file}"), &bytes).is_ok()).count();
        volume.maintenance().disks().add_disk(&shelf.blank(64)).unwrap();
        volume.rest();
        volume.put("more", &noise(2, 15 * MIB));
        (0..whole).for_each(|file| volume.assert_holds(&format!("film{file}"), &bytes));
    }
}
