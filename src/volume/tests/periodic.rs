//! Clips as matrices: their bytes, their reservations, and what happens to both when things change.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, seeds};
use crate::catalog::Ino;
use crate::disk::DiskId;
use crate::layout::Redundancy;
use crate::report::Feed;
use crate::units::MIB;
use crate::volume::{Change, Error, OpenMode};

const PLAY: OpenMode = OpenMode { read: true, write: false, truncate: false, bulk: false };
const LEN: u64 = 9 * MIB + 12_345;

fn with_film(redundancy: Redundancy, layout: &str, options: &str) -> (Shelf, Mounted, Ino, Vec<u8>) {
    let (shelf, bytes) = (Shelf::new(redundancy, &[64; 4]), noise(1, LEN));
    let volume = shelf.try_mount(options).unwrap();
    volume.put("film", &bytes);
    let ino = volume.find("film");
    [("rate", "4M"), ("layout", layout)]
        .iter()
        .for_each(|(name, value)| volume.set(ino, name, value).unwrap());
    (shelf, volume, ino, bytes)
}

fn is_on_air(volume: &Mounted, ino: Ino) -> bool {
    volume.xattr(ino, b"user.reelfs.next_start", &me()).is_ok()
}

#[test]
fn every_placement_keeps_its_bytes_and_its_reservation_and_is_undone() {
    for redundancy in [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2] {
        for (layout, period) in ["horizontal", "vertical", "clustered"]
            .into_iter()
            .flat_map(|layout| ["7s", "1m"].map(|period| (layout, period)))
        {
            println!("{redundancy} {layout} {period}");
            let (shelf, volume, ino, bytes) = with_film(redundancy, layout, "");
            let (free, modified) = (volume.capacity().1, volume.stat(ino).unwrap().attrs.modified);
            volume.set(ino, "period", period).unwrap();
            volume.rest();
            assert!(layout == "clustered" || volume.capacity().1 + LEN / 2 > free, "it is stored once");
            let load = volume.load();
            volume.unmount();
            shelf.assert_whole();

            shelf.disks[..redundancy.tolerance()]
                .iter()
                .for_each(|disk| disk.set(|faults| faults.dead = true));
            let volume = shelf.try_mount("degraded").unwrap();
            assert!(is_on_air(&volume, ino) && load > 0.0 && volume.status().memory.reserved_bytes > 0);
            volume.assert_holds("film", &bytes);
            volume.remove_xattr(ino, b"user.reelfs.period").unwrap();
            volume.rest();
            assert!(
                !is_on_air(&volume, ino) && volume.load() == 0.0 && volume.info(ino).unwrap().extents < 6
            );
            volume.assert_holds("film", &bytes);
            assert_eq!(volume.stat(ino).unwrap().attrs.modified, modified);
        }
    }
}

#[test]
fn each_placement_is_admitted_by_its_own_formula() {
    let admitted = |layout| {
        let shelf = Shelf::new(Redundancy::None, &[256; 4]);
        let volume = shelf.mount();
        let is_taken = |clip: &u32| {
            let ino = volume.create(&clip.to_string()).unwrap().file.source.ino;
            volume.change(ino, Change { size: Some(4_800_000), ..Change::default() }, &me()).unwrap();
            [("rate", "8M"), ("layout", layout), ("period", "2400ms")]
                .iter()
                .all(|(name, value)| volume.set(ino, name, value).is_ok())
        };
        (0..).take_while(is_taken).count()
    };
    // Two phases make a column of 1.2 MB, and 556 ms of each round of 600 can be booked. A whole column
    // takes 21.1 ms, on one of four disks; a quarter takes 12.1 ms, on each.
    assert_eq!(["horizontal", "clustered", "vertical"].map(admitted), [4 * 26, 4 * 26, 46]);
}

#[test]
fn a_period_that_does_not_fit_is_refused_and_changes_nothing() {
    let (_shelf, volume, ino, _) = with_film(Redundancy::None, "horizontal", "memory=40M");
    volume.put("note", b"no clip");
    assert_eq!(volume.set(volume.find("note"), "period", "5m"), Err(Error::NoRate));
    assert_eq!(volume.set(ino, "period", "10ms"), Err(Error::Period));
    assert_eq!(volume.set(ino, "period", "5"), Err(Error::Invalid));
    volume.put("long", &noise(2, 60 * MIB));
    volume.set(volume.find("long"), "rate", "4M").unwrap();
    assert!(matches!(volume.set(Ino::ROOT, "period", "5s"), Err(Error::Busy(_))));
    assert!(volume.status().periodic.is_empty() && volume.xattr(ino, b"user.reelfs.period", &me()).is_err());
}

#[test]
fn clips_inherit_a_folders_period_and_a_deleted_one_gives_its_time_back() {
    let (_shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "");
    [("period", "9s"), ("rate", "2M")]
        .iter()
        .for_each(|(name, value)| volume.set(Ino::ROOT, name, value).unwrap());
    volume.put("later", &bytes);
    volume.rest();
    assert!(is_on_air(&volume, ino) && is_on_air(&volume, volume.find("later")));
    volume.set(ino, "period", "0").unwrap();
    volume.unlink(Ino::ROOT, b"later", false).unwrap();
    assert!(volume.load() == 0.0 && volume.status().periodic.is_empty());
}

#[test]
fn a_matrix_can_be_written_to_and_cut_and_becomes_one_again() {
    let (_shelf, volume, ino, mut bytes) = with_film(Redundancy::Parity, "horizontal", "");
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    volume.open_file(ino, WRITE, &me()).unwrap().write(LEN - 3, b"a new tag", &me()).unwrap();
    bytes.splice(LEN as usize - 3.., *b"a new tag");
    for len in [LEN + 6, 5 * MIB] {
        volume.rest();
        assert!(is_on_air(&volume, ino));
        volume.change(ino, Change { size: Some(len), ..Change::default() }, &me()).unwrap();
        volume.assert_holds("film", &bytes[..len as usize]);
    }
}

#[test]
fn a_matrix_is_rebuilt_and_moves_off_a_disk_that_leaves() {
    let (mut shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "");
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    volume.replace_disk(DiskId(1), &shelf.blank(64), true).unwrap();
    volume.rest();
    volume.remove_disk(DiskId(2), true).unwrap();
    volume.rest();
    assert!(is_on_air(&volume, ino) && volume.info(ino).unwrap().disks == [0, 1, 3]);
    volume.assert_holds("film", &bytes);
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn a_power_cut_leaves_a_clip_in_one_order_or_the_other() {
    for seed in seeds(16) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (shelf, volume, ino, bytes) =
            with_film(Redundancy::Parity, ["horizontal", "vertical"][seed as usize % 2], "");
        volume.rest();
        shelf.power.cut_after(random.i64(1..120));
        let outcome = ["9s", "0", "4s"]
            .iter()
            .try_for_each(|period| volume.set(ino, "period", period).and_then(|()| volume.try_rest()));
        assert!(outcome.is_ok() || !shelf.power.is_on());
        drop(volume);
        let shelf = shelf.after_power_cut(&mut random);
        let volume = shelf.mount();
        volume.assert_holds("film", &bytes);
        volume.rest();
        let period = volume.period_of(&volume.catalog.read(), ino);
        assert_eq!(
            (is_on_air(&volume, ino), volume.inode_count()),
            (period.is_some_and(|period| !period.is_zero()), 2)
        );
        volume.assert_holds("film", &bytes);
    }
}

#[test]
fn a_viewer_plays_on_from_its_buffer_when_the_clip_is_turned_under_it() {
    let (shelf, volume, ino, bytes) = with_film(Redundancy::None, "horizontal", "");
    volume.rest();
    let viewer = volume.open_file(ino, PLAY, &me()).unwrap();
    (0..3).for_each(|block| drop(viewer.read(block * MIB, MIB as usize, &me()).unwrap()));
    eventually("its buffer was full", || volume.status().streams[0].buffered_bytes == LEN - 3 * MIB);
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    let before = shelf.traffic().0;
    assert!(*viewer.read(3 * MIB, MIB as usize, &me()).unwrap() == bytes[3 * MIB as usize..4 * MIB as usize]);
    assert_eq!(shelf.traffic().0, before);
}

#[test]
fn a_phase_plays_through_the_death_of_a_disk() {
    let (shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "private_below=0");
    volume.set(ino, "period", "2s").unwrap();
    volume.rest();
    let viewer = volume.open_file(ino, PLAY, &me()).unwrap();
    for at in (0..2_400_000).step_by(100_000) {
        shelf.disks[1].set(|faults| faults.dead = at > 0);
        assert!(*viewer.read(at as u64, 100_000, &me()).unwrap() == bytes[at..at + 100_000]);
    }
    assert_eq!(volume.status().streams[0].feed, Feed::Phase);
}
