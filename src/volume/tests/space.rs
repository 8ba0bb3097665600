//! Full volumes, and space that is set aside or given back.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, seeds, write_all};
use crate::catalog::{Attrs, Ino, Kind, Rename};
use crate::disk::DiskId;
use crate::file::Allocation;
use crate::file::Error;
use crate::file::Handle;
use crate::layout::Redundancy;
use crate::report::Health;
use crate::units::{KIB, MIB};
use crate::volume::Change;

const SET_ASIDE: Allocation = Allocation { clear: false, reserve: true, keep_size: false };
const PUNCH: Allocation = Allocation { clear: true, reserve: false, keep_size: true };
const ALL: [Redundancy; 4] = [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2];

fn free(volume: &Mounted) -> u64 {
    volume.meta().capacity().1
}

fn reopen(volume: &Mounted, name: &str) -> Handle {
    volume.names().open_file(volume.find(name), WRITE, &me()).unwrap()
}

/// Adds files of ever smaller sizes until not even a tiny one fits. Returns those that are whole.
fn fill(volume: &Mounted) -> Vec<(String, Vec<u8>)> {
    let mut files = Vec::new();
    for len in [7 * MIB + 5, 700 * KIB, 5000] {
        loop {
            let name = format!("filler{}", files.len());
            let bytes = noise(files.len() as u64, len);
            if let Err(error) = volume.try_put(&name, &bytes) {
                assert_eq!(error, Error::NoSpace);
                volume.names().unlink(Ino::ROOT, name.as_bytes(), false).unwrap();
                break;
            }
            files.push((name, bytes));
        }
    }
    files
}

/// The offsets of the pieces of a file, in random order.
fn shuffled(len: u64, piece: u64, seed: u64) -> Vec<u64> {
    let mut offsets = Vec::from_iter((0..len).step_by(piece as usize));
    fastrand::Rng::with_seed(seed).shuffle(&mut offsets);
    offsets
}

fn write_piece(file: &Handle, bytes: &[u8], offset: u64, piece: u64) {
    let end = bytes.len().min((offset + piece) as usize);
    write_all(file, offset, &bytes[offset as usize..end]).unwrap();
}

#[test]
fn all_free_space_can_be_set_aside_and_written_in_any_order_with_syncs_and_remounts() {
    let pieces = [4096, 16384, 5000, 256 * KIB, 3 * MIB + 1];
    for seed in seeds(5) {
        let redundancy = ALL[(seed as usize + 2) % ALL.len()];
        let piece = pieces[seed as usize % pieces.len()];
        println!("seed {seed}: {redundancy}, pieces of {piece}");
        let shelf = Shelf::new(redundancy, &[16; 4]);
        let mut volume = shelf.mount();
        let bytes = noise(seed, free(&volume));
        let len = bytes.len() as u64;
        volume.create("torrent").unwrap().allocate(0..len, SET_ASIDE, &me()).unwrap();
        let offsets = shuffled(len, piece, seed);
        for session in offsets.chunks(offsets.len().div_ceil(2)) {
            let file = reopen(&volume, "torrent");
            for between_syncs in session.chunks(session.len().div_ceil(2)) {
                for offset in between_syncs {
                    write_piece(&file, &bytes, *offset, piece);
                }
                file.sync(&me()).unwrap();
            }
            drop(file);
            volume.unmount();
            volume = shelf.mount();
        }
        volume.assert_holds("torrent", &bytes);
    }
}

#[test]
fn space_that_was_set_aside_outlasts_a_writer_that_takes_all_it_can() {
    let shelf = Shelf::new(Redundancy::Parity, &[24, 24, 32, 40]);
    let volume = shelf.mount();
    let bytes = noise(1, 30 * MIB);
    let torrent = volume.create("torrent").unwrap();
    torrent.allocate(0..30 * MIB, SET_ASIDE, &me()).unwrap();
    let offsets = shuffled(30 * MIB, 64 * KIB, 1);
    let (first, second) = offsets.split_at(offsets.len() / 3);
    first.iter().for_each(|offset| write_piece(&torrent, &bytes, *offset, 64 * KIB));
    fill(&volume);
    second.iter().for_each(|offset| write_piece(&torrent, &bytes, *offset, 64 * KIB));
    torrent.sync(&me()).unwrap();
    volume.assert_holds("torrent", &bytes);
}

#[test]
fn space_that_was_set_aside_for_small_files_covers_their_copies() {
    let shelf = Shelf::new(Redundancy::Parity, &[16; 5]);
    let volume = shelf.mount();
    let bytes = noise(1, 200 * KIB);
    let mut names = Vec::new();
    loop {
        let name = format!("track{}", names.len());
        if volume.create(&name).unwrap().allocate(0..200 * KIB, SET_ASIDE, &me()) == Err(Error::NoSpace) {
            break;
        }
        names.push(name);
    }
    assert!(names.len() > 100, "{}", names.len());
    volume.unmount();
    let volume = shelf.mount();
    assert_eq!(volume.try_put("other", &noise(2, MIB)), Err(Error::NoSpace));
    for name in &names {
        write_all(&reopen(&volume, name), 0, &bytes).unwrap();
    }
    volume.files().sync_all(&me()).unwrap();
    names.iter().for_each(|name| volume.assert_holds(name, &bytes));
}

#[test]
fn a_full_volume_takes_overwrites_and_a_power_cut_keeps_those_that_were_synced() {
    let shelf = Shelf::new(Redundancy::Parity, &[16; 4]);
    let volume = shelf.mount();
    let (name, mut bytes) = fill(&volume).remove(0);
    let file = reopen(&volume, &name);
    let mut random = fastrand::Rng::with_seed(1);
    for step in 0..600 {
        let patch = noise(step, random.u64(1..40_000));
        let offset = random.usize(..bytes.len() - patch.len());
        bytes[offset..][..patch.len()].copy_from_slice(&patch);
        file.write(offset as u64, &patch, &me()).unwrap();
        if step % 200 == 50 {
            file.sync(&me()).unwrap();
        }
    }
    volume.assert_holds(&name, &bytes);
    assert_eq!(write_all(&file, bytes.len() as u64, &noise(1, MIB)), Err(Error::NoSpace));
    file.sync(&me()).unwrap();
    drop(file);
    shelf.after_power_cut(&mut random).mount().assert_holds(&name, &bytes);
}

#[test]
fn writers_that_share_a_file_on_a_full_volume_lose_nothing_to_its_merges() {
    const SHARE: u64 = 1500 * KIB;
    let shelf = Shelf::new(Redundancy::None, &[16; 2]);
    let volume = shelf.mount();
    volume.create("shared").unwrap().allocate(0..3 * SHARE, SET_ASIDE, &me()).unwrap();
    fill(&volume);
    let change_share = |share: u64| {
        let file = reopen(&volume, "shared");
        let mut random = fastrand::Rng::with_seed(share);
        let mut bytes = vec![0; SHARE as usize];
        for _ in 0..400 {
            let mut patch = noise(random.u64(..), random.u64(1..60_000));
            let offset = random.usize(..bytes.len() - patch.len());
            let start = share * SHARE + offset as u64;
            let end = start + patch.len() as u64;
            match random.u8(..20) {
                0 => {
                    file.sync(&me()).unwrap();
                    continue;
                }
                // Zeroing stored bytes sets space aside anew, which a full volume may refuse.
                1 => match file.allocate(start..end, Allocation { clear: true, ..SET_ASIDE }, &me()) {
                    Err(Error::NoSpace) => continue,
                    outcome => outcome.map(|()| patch.fill(0)).unwrap(),
                },
                _ => file.write(start, &patch, &me()).unwrap(),
            }
            bytes[offset..][..patch.len()].copy_from_slice(&patch);
        }
        bytes
    };
    let shares = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|share| scope.spawn(move || change_share(share)));
        writers.map(|writer| writer.join().unwrap())
    });
    volume.unmount();
    shelf.mount().assert_holds("shared", &shares.concat());
}

#[test]
fn a_volume_full_of_data_and_names_takes_changes_or_refuses_them_at_the_call() {
    let shelf = Shelf::new(Redundancy::Parity, &[16; 3]);
    let volume = shelf.mount();
    let fifo = |name: &str| {
        volume.names().make(
            Ino::ROOT,
            Some(name.as_bytes()),
            Attrs::new(Kind::Fifo, 0o644, 0, 0),
            None,
            &me(),
        )
    };
    let rename = |from: &str, to: &str| {
        volume.names().rename(
            (Ino::ROOT, from.as_bytes()),
            (Ino::ROOT, to.as_bytes()),
            Rename::Replace,
            &me(),
        )
    };
    let long = |number: usize| format!("{number:x<255}-{number}")[10..].to_owned();
    (0..4000).for_each(|number| _ = fifo(&number.to_string()).unwrap());
    let files = fill(&volume);
    assert_eq!((4000..).find_map(|number| fifo(&long(number)).err()), Some(Error::NoSpace));

    let renamed = (0..4000).take_while(|number| rename(&number.to_string(), &long(*number)).is_ok()).count();
    assert!((100..4000).contains(&renamed), "{renamed}");
    assert_eq!(rename("3999", &long(3999)), Err(Error::NoSpace));
    rename(&long(0), "short").unwrap();
    rename("3998", "3997").unwrap();
    for number in renamed..3998 {
        let change = Change { mode: Some(0o600), uid: Some(100_000), ..Change::default() };
        volume.names().change(volume.find(&number.to_string()), change, &me()).unwrap();
    }
    volume
        .names()
        .change(volume.find(&files[0].0), Change { size: Some(9), ..Change::default() }, &me())
        .unwrap();
    volume.names().unlink(Ino::ROOT, files[1].0.as_bytes(), false).unwrap();
    volume.unmount();
    shelf.assert_whole();
    let volume = shelf.mount();
    volume.find(&long(renamed - 1));
    volume.assert_holds(&files[0].0, &files[0].1[..9]);
}

#[test]
fn a_full_volume_takes_longer_names_after_a_remount() {
    let shelf = Shelf::new(Redundancy::Mirror, &[16; 2]);
    let volume = shelf.mount();
    let (name, bytes) = fill(&volume).remove(0);
    volume.unmount();
    let volume = shelf.mount();
    let longer = "x".repeat(255);
    volume
        .names()
        .rename((Ino::ROOT, name.as_bytes()), (Ino::ROOT, longer.as_bytes()), Rename::Replace, &me())
        .unwrap();
    volume.assert_holds(&longer, &bytes);
}

#[test]
fn names_cannot_take_the_space_that_was_set_aside() {
    let shelf = Shelf::new(Redundancy::Mirror, &[16; 2]);
    let volume = shelf.mount();
    let bytes = noise(1, free(&volume) - MIB);
    let film = volume.create("film").unwrap();
    film.allocate(0..bytes.len() as u64, SET_ASIDE, &me()).unwrap();
    let symlink = |number: u64| {
        let attrs = Attrs::new(Kind::Symlink, 0o777, 0, 0);
        volume.names().make(Ino::ROOT, Some(number.to_string().as_bytes()), attrs, Some(&[b'x'; 4000]), &me())
    };
    assert_eq!((0..).find_map(|number| symlink(number).err()), Some(Error::NoSpace));
    write_all(&film, 0, &bytes).unwrap();
    film.sync(&me()).unwrap();
    volume.assert_holds("film", &bytes);
}

#[test]
fn a_disk_of_a_full_volume_can_be_replaced_by_one_of_its_size_and_another_added() {
    for (index, redundancy) in ALL.into_iter().enumerate() {
        println!("{redundancy}");
        let mut shelf = Shelf::new(redundancy, &[16; 4]);
        let volume = shelf.mount();
        let files = fill(&volume);
        volume.maintenance().disks().replace_disk(DiskId::at(index), &shelf.blank(16), false).unwrap();
        volume.rest();
        assert_eq!(volume.conditions().len(), 4);
        volume.maintenance().disks().add_disk(&shelf.blank(16)).unwrap();
        volume.rest();
        volume.put("more", &noise(1, 2 * MIB));
        volume.unmount();
        shelf.disks.remove(index);
        shelf.assert_whole();
        let volume = shelf.mount();
        files.iter().for_each(|(name, bytes)| volume.assert_holds(name, bytes));
    }
}

#[test]
fn space_comes_back_from_files_that_are_still_being_written() {
    let shelf = Shelf::new(Redundancy::Parity, &[64; 4]);
    let volume = shelf.mount();
    let empty = free(&volume);
    let mut contents = [Vec::new(), noise(1, 6 * MIB), noise(2, 6 * MIB), noise(3, 6 * MIB)];
    let names = ["appended", "patched", "punched", "cut"];
    let files = names.map(|name| volume.create(name).unwrap());
    for (file, bytes) in files.iter().zip(&contents) {
        write_all(file, 0, bytes).unwrap();
    }
    for step in 0..300 {
        let line = noise(step, 80);
        files[0].write(step * 80, &line, &me()).unwrap();
        contents[0].extend(&line);
        files[1].write(step * 20_000, &line, &me()).unwrap();
        contents[1][step as usize * 20_000..][..80].copy_from_slice(&line);
        volume.files().sync_all(&me()).unwrap();
    }
    files[2].allocate(MIB..5 * MIB, PUNCH, &me()).unwrap();
    contents[2][MIB as usize..5 * MIB as usize].fill(0);
    volume
        .names()
        .change(volume.find("cut"), Change { size: Some(MIB), ..Change::default() }, &me())
        .unwrap();
    contents[3].truncate(MIB as usize);

    // The files hold 9 MiB. Up to a quarter of a row may stay wasted while a file changes.
    eventually("the space came back", || empty - free(&volume) < 11 * MIB + MIB / 2);
    for (name, bytes) in names.iter().zip(&contents) {
        volume.assert_holds(name, bytes);
    }
}

#[test]
fn a_write_that_needs_wasted_space_gets_it_at_once() {
    let shelf = Shelf::new(Redundancy::None, &[32]);
    let volume = shelf.mount();
    let (name, mut bytes) = fill(&volume).remove(0);
    let file = reopen(&volume, &name);
    // Too little of each row to be reclaimed while the file changes.
    for offset in (0..7 * MIB).step_by(MIB as usize) {
        file.allocate(offset..offset + 200 * KIB, PUNCH, &me()).unwrap();
        bytes[offset as usize..][..200 * KIB as usize].fill(0);
    }
    volume.put("more", &noise(1, MIB));
    volume.assert_holds(&name, &bytes);
}

#[test]
fn a_host_that_is_known_to_be_full_gets_no_new_data_until_it_has_room() {
    let shelf = Shelf::new(Redundancy::Parity, &[64; 4]);
    let volume = shelf.mount();
    let bytes = noise(1, MIB);
    let set_full =
        |is_full| shelf.disks.iter().for_each(|disk| disk.set(|faults| faults.host_full = is_full));
    set_full(true);
    let early = volume.create("early").unwrap();
    write_all(&early, 0, &bytes).unwrap();
    assert_eq!(volume.try_put("first", &bytes), Err(Error::NoSpace));
    assert_eq!(early.flush(&me()), Err(Error::NoSpace), "a close says that its data is not stored");
    let later = volume.create("later").unwrap();
    assert_eq!(later.write(0, b"new", &me()), Err(Error::NoSpace));
    assert_eq!(later.allocate(0..MIB, SET_ASIDE, &me()), Err(Error::NoSpace));

    drop(early);
    ["early", "first"]
        .iter()
        .for_each(|name| volume.names().unlink(Ino::ROOT, name.as_bytes(), false).unwrap());
    eventually("nothing waited for room", || volume.files().sync_all(&me()).is_ok());
    assert_eq!(later.write(0, b"new", &me()), Err(Error::NoSpace), "the host is still full");
    assert_ne!(volume.status().health, Health::Healthy);
    set_full(false);
    later.write(0, b"new", &me()).unwrap();
    assert_eq!(volume.status().health, Health::Healthy);
}

#[test]
fn the_same_damage_to_all_disks_leaves_a_copy_of_the_log() {
    let shelf = Shelf::new(Redundancy::Parity, &[64; 4]);
    let volume = shelf.mount();
    let bytes = noise(1, 30 * MIB);
    volume.put("film", &bytes);
    for _ in 0..3 {
        volume.meta().lock_log().request_checkpoint();
        volume.meta().sync(&me()).unwrap();
        let copies = volume.meta().config().log.copies.clone();
        let mut starts = Vec::from_iter(copies.iter().map(|copy| copy.pieces[0].start));
        starts.sort_unstable();
        assert!(starts.len() == 3 && starts.windows(2).all(|pair| pair[1] - pair[0] > 2 * MIB), "{starts:?}");
    }
    volume.unmount();
    shelf.disks.iter().for_each(|disk| disk.rot(0..4 * MIB));
    shelf.mount().assert_holds("film", &bytes);
}
