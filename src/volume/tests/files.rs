//! Files on disks that work.

use super::bench::{Shelf, WRITE, me, noise, seeds, write_all};
use super::workload::{Workload, random_shelf};
use crate::catalog::{Attrs, Ino, Kind};
use crate::file::Allocation;
use crate::file::Error;
use crate::file::OpenMode;
use crate::layout::{Layout, Redundancy};
use crate::units::MIB;

#[test]
fn random_operations_match_a_model_across_remounts() {
    for seed in seeds(10) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let shelf = random_shelf(&mut random);
        let mut volume = shelf.mount();
        let mut workload = Workload::new(&volume, random);
        for _ in 0..3 {
            (0..100).for_each(|_| workload.step(&volume).unwrap());
            workload.close_all();
            volume.unmount();
            workload.note_all_synced();
            shelf.assert_whole();
            volume = shelf.mount();
            workload.verify(&volume).unwrap();
        }
        (0..50).for_each(|_| workload.step(&volume).unwrap());
        workload.assert_no_leak(&volume);
    }
}

#[test]
fn a_file_copied_in_is_written_once_and_read_once_from_all_disks() {
    let (shelf, bytes) = (Shelf::new(Redundancy::None, &[64; 4]), noise(1, 61 * MIB));
    let volume = shelf.mount();
    let before = shelf.traffic();
    volume.put("film", &bytes);
    volume.rest();
    assert!(shelf.traffic().1 - before.1 < 62 * MIB, "{:?}", shelf.traffic());
    assert!(shelf.disks.iter().all(|disk| disk.traffic().1 > 14 * MIB));
    let before = shelf.traffic();
    volume.assert_holds("film", &bytes);
    assert!(shelf.traffic().0 - before.0 < 63 * MIB, "{before:?} {:?}", shelf.traffic());
}

#[test]
fn a_small_file_takes_a_few_blocks_and_a_small_read_fetches_two() {
    let shelf = Shelf::new(Redundancy::Parity, &[64; 4]);
    let volume = shelf.mount();
    volume.put("film", &noise(1, 20 * MIB));
    let free = volume.meta().capacity().1;
    (0..100).for_each(|file| volume.put(&format!("note{file}"), b"a few words"));
    assert!(free - volume.meta().capacity().1 < 100 * 20_000);
    volume.rest();
    let (before, film) =
        (shelf.traffic().0, volume.names().open_file(volume.find("film"), OpenMode::BULK, &me()).unwrap());
    assert_eq!(film.read(9 * MIB, 4096, &me()).unwrap().len(), 4096);
    assert_eq!(shelf.traffic().0 - before, 8192);
}

#[test]
fn blocks_read_out_of_order_are_fetched_once() {
    let (shelf, bytes) = (Shelf::new(Redundancy::None, &[64; 4]), noise(1, 32 * MIB));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    volume.set(volume.find("film"), "rate", "16M").unwrap();
    volume.rest();
    let before = shelf.traffic().0;
    let film = volume
        .names()
        .open_file(volume.find("film"), OpenMode { read: true, ..OpenMode::default() }, &me())
        .unwrap();
    for block in (0..256).map(|block: usize| (block ^ 1) << 17) {
        assert!(*film.read(block as u64, 1 << 17, &me()).unwrap() == bytes[block..block + (1 << 17)]);
    }
    assert!(shelf.traffic().0 - before < 33 * MIB);
}

#[test]
fn a_file_written_in_random_order_costs_more_until_it_is_laid_out_again() {
    const PIECE: usize = 256 << 10;
    let (shelf, bytes) = (Shelf::new(Redundancy::None, &[64; 4]), noise(1, 24 * MIB));
    let volume = shelf.mount();
    let mut pieces = Vec::from_iter((0..bytes.len()).step_by(PIECE));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let torrent = volume.create("film").unwrap();
    for at in pieces {
        torrent.write(at as u64, &bytes[at..at + PIECE], &me()).unwrap();
        torrent.sync(&me()).unwrap();
    }
    let ino = volume.find("film");
    let cost = || {
        volume.set(ino, "rate", "16M").unwrap();
        let before = volume.io().load();
        let _film =
            volume.names().open_file(ino, OpenMode { read: true, ..OpenMode::default() }, &me()).unwrap();
        (volume.io().load() - before, volume.info(ino).unwrap().extents)
    };
    let scattered = cost();
    drop(torrent);
    volume.rest();
    let tidy = cost();
    assert!(scattered.1 == 96 && tidy.1 <= 3 && scattered.0 > 2.0 * tidy.0, "{scattered:?} {tidy:?}");
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_new_layout_moves_the_files_below_the_folder() {
    let (shelf, bytes) = (Shelf::new(Redundancy::Parity, &[64; 4]), noise(1, 15 * MIB));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    volume.set(Ino::ROOT, "layout", "Clustered\n").unwrap();
    volume.rest();
    let info = volume.info(volume.find("film")).unwrap();
    assert_eq!((info.layout, info.disks.len()), (Layout::Clustered, 2));
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_full_volume_refuses_the_write_itself_and_can_still_delete() {
    for redundancy in [Redundancy::None, Redundancy::Mirror, Redundancy::Parity] {
        let shelf = Shelf::new(redundancy, &[32, 32, 48]);
        let volume = shelf.mount();
        let (promised, bytes) = (volume.meta().capacity().1, noise(1, 112 * MIB));
        let (film, mut len) = (volume.create("film").unwrap(), 0);
        let refusal = bytes
            .chunks(100_000)
            .find_map(|chunk| film.write(len, chunk, &me()).map(|()| len += chunk.len() as u64).err());
        assert_eq!(refusal, Some(Error::NoSpace));
        assert!(len > promised - promised / 20, "{redundancy}: {len} of {promised}");
        film.sync(&me()).unwrap();
        drop(film);
        volume.unmount();
        let volume = shelf.mount();
        volume.assert_holds("film", &bytes[..len as usize]);
        volume.names().unlink(Ino::ROOT, b"film", false).unwrap();
        volume.put("again", &bytes[..promised as usize / 2]);
    }
}

#[test]
fn space_that_was_set_aside_can_be_written_on_a_full_volume() {
    let shelf = Shelf::new(Redundancy::Parity, &[32; 3]);
    let (volume, bytes) = (shelf.mount(), noise(1, 20 * MIB));
    let film = volume.create("film").unwrap();
    film.allocate(0..20 * MIB, Allocation { clear: false, reserve: true, keep_size: false }, &me()).unwrap();
    assert_eq!(volume.try_put("filler", &noise(2, 64 * MIB)), Err(Error::NoSpace));
    write_all(&film, 0, &bytes).unwrap();
    film.sync(&me()).unwrap();
    volume.assert_holds("film", &bytes);
}

#[test]
fn metadata_outgrows_its_first_log_and_ends_with_no_space() {
    let shelf = Shelf::new(Redundancy::Mirror, &[16, 16]);
    let volume = shelf.mount();
    let make = |number: u64| {
        let target = [b'x'; 4000];
        volume.names().make(
            Ino::ROOT,
            Some(number.to_string().as_bytes()),
            Attrs::new(Kind::Symlink, 0o777, 0, 0),
            Some(&target),
            &me(),
        )
    };
    let (made, refusal) = (0..).find_map(|number| Some((number, make(number).err()?))).unwrap();
    assert!(made > 600 && refusal == Error::NoSpace, "{made} {refusal}");
    volume.unmount();
    let volume = shelf.mount();
    assert_eq!(volume.names().inode_count(), made + 1);
    (0..made)
        .for_each(|number| volume.names().unlink(Ino::ROOT, number.to_string().as_bytes(), false).unwrap());
    volume.put("film", &noise(1, MIB));
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn an_unlinked_file_lives_while_it_is_open_and_goes_in_a_crash() {
    let (shelf, bytes) = (Shelf::new(Redundancy::None, &[64]), noise(1, 9 * MIB));
    let volume = shelf.mount();
    volume.put("film", &bytes);
    let ino = volume.find("film");
    let film = volume.names().open_file(ino, WRITE, &me()).unwrap();
    volume.names().unlink(Ino::ROOT, b"film", false).unwrap();
    film.sync(&me()).unwrap();
    assert!(volume.content(ino).unwrap() == bytes);
    drop(volume);
    assert_eq!(shelf.mount().names().inode_count(), 1);
}
