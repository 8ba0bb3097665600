//! Shelves that die or rot under a volume on model disks.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise};
use super::cold::{add_shelf, run};
use crate::catalog::{Ino, PartState, Timestamp, Verdict};
use crate::file::Error;
use crate::layout::Redundancy;
use crate::report::Health;
use crate::tier::Job;
use crate::units::MIB;
use std::os::unix::fs::FileExt;
use std::path::Path;

const LEN: u64 = 17 * MIB;

fn mount(options: &str) -> Mounted {
    Shelf::new(Redundancy::None, &[64]).try_mount(options).unwrap()
}

#[track_caller]
fn succeed(volume: &Mounted, job: Job) {
    assert_eq!(run(volume, job).unwrap().failures, [""; 0]);
}

fn archive(copies: usize) -> Job {
    Job::Archive { inodes: vec![Ino::ROOT.0], copies: Some(copies) }
}

fn evict() -> Job {
    Job::Evict { inodes: vec![Ino::ROOT.0] }
}

fn rot(shelf: &tempfile::TempDir, name: &str, offset: u64) {
    let file = std::fs::File::options().write(true).open(shelf.path().join(name)).unwrap();
    file.write_all_at(b"rotten", offset).unwrap();
}

fn tier(volume: &Mounted, name: &str) -> &'static str {
    let ino = volume.find(name);
    volume.files().tier(&volume.meta().view(), ino)
}

/// Writes until the volume has no room for another mebibyte.
fn fill(volume: &Mounted) {
    let file = volume.create("filler").unwrap();
    let mut written = 0;
    while file.write(written, &[1; MIB as usize], &me()).is_ok() {
        written += MIB;
    }
    file.sync(&me()).unwrap();
}

#[test]
fn neither_the_policy_nor_a_writer_evicts_a_file_whose_copy_has_rotted() {
    for options in ["evict_above=100%", "evict_above=1%,evict_to=1%"] {
        let volume = mount(options);
        let shelf = add_shelf(&volume);
        volume.put("rotten", &noise(1, LEN));
        volume.put("sound", &noise(2, LEN));
        let held = volume.names().open_file(volume.find("rotten"), WRITE, &me()).unwrap();
        succeed(&volume, archive(1));
        rot(&shelf, "rotten", LEN - MIB);
        drop(held);
        if options == "evict_above=100%" {
            fill(&volume);
        }
        eventually("eviction had been tried on both", || {
            volume.settle(true).unwrap();
            tier(&volume, "sound") == "cold" && tier(&volume, "rotten") != "both"
        });
        assert_eq!((tier(&volume, "rotten"), volume.status().health), ("disk", Health::Degraded));
    }
}

#[test]
fn a_copy_on_tape_is_read_again_unless_it_was_verified_lately() {
    let volume = mount("");
    let folder = tempfile::tempdir().unwrap();
    let description = folder.path().join("jukebox.toml");
    std::fs::write(&description, "kind = 'simulated'\nfolder = '.'\nspeed = 10000\nmedia = 1").unwrap();
    volume
        .tier()
        .add_library(crate::catalog::LibrarySource::File(description.to_str().unwrap().into()))
        .unwrap();
    volume.put("film", &noise(1, MIB));
    succeed(&volume, archive(1));
    let ino = volume.find("film");
    let part = volume.meta().view().archive_of(ino).unwrap().copies[0][0].clone();
    let verdict = || volume.meta().view().part_state(ino, &part).verdict;
    let fresh = verdict();
    succeed(&volume, evict());
    assert_eq!(verdict(), fresh);

    let Verdict::Good { times, .. } = fresh else { panic!("{fresh:?}") };
    for stale in [PartState::default().verdict, Verdict::Good { at: Timestamp::default(), times }] {
        succeed(&volume, Job::Recall { inodes: vec![ino.0] });
        volume.meta().edit().update_part(ino, &part, |state| state.verdict = stale.clone());
        succeed(&volume, evict());
        assert!(matches!(verdict(), Verdict::Good { .. }) && verdict() != stale);
    }
}

#[test]
fn the_schedule_finds_a_rotten_copy_and_makes_it_again() {
    let volume = mount("verify_every=1s");
    let shelves = [add_shelf(&volume), add_shelf(&volume)];
    volume.put("film", &noise(1, MIB));
    succeed(&volume, archive(2));
    succeed(&volume, evict());
    rot(&shelves[1], "film", 0);
    let is_whole = |path: &Path| std::fs::read(path).is_ok_and(|bytes| bytes == noise(1, MIB));
    eventually("the copy was made again", || is_whole(&shelves[1].path().join("film (2)")));
    eventually("all was well", || volume.status().health == Health::Healthy);
    let ino = volume.find("film");
    assert_eq!(volume.meta().view().good_copies(ino), 2);
}

#[test]
fn bad_copies_are_remembered_through_a_checkpoint_and_still_add_up_to_the_file() {
    let disks = Shelf::new(Redundancy::None, &[64]);
    let mut volume = disks.mount();
    let shelves = [add_shelf(&volume), add_shelf(&volume)];
    volume.put("film", &noise(1, LEN));
    succeed(&volume, archive(2));
    succeed(&volume, evict());
    rot(&shelves[0], "film", MIB);
    rot(&shelves[1], "film", 9 * MIB);
    assert_eq!(run(&volume, Job::Verify { media: Vec::new() }).unwrap().failures.len(), 2);
    volume.meta().lock_log().request_checkpoint();
    volume.unmount();
    volume = disks.mount();
    assert!(volume.status().problems[0].starts_with("cold files have no good copy: /film"));
    assert_eq!(run(&volume, evict()).unwrap().failures.len(), 1);
    succeed(&volume, archive(1));
    assert_eq!(volume.status().health, Health::Healthy);
    let ino = volume.find("film");
    assert_eq!(volume.meta().view().good_copies(ino), 2);
    volume.assert_holds("film", &noise(1, LEN));
}

#[test]
fn a_cold_file_is_read_and_copied_on_a_full_volume() {
    let volume = mount("");
    let first = add_shelf(&volume);
    let mut bytes = noise(1, LEN);
    volume.put("film", &bytes);
    succeed(&volume, archive(1));
    succeed(&volume, evict());
    let ino = volume.find("film");
    let writer = volume.names().open_file(ino, WRITE, &me()).unwrap();
    writer.write(8 * MIB - 2, b"newer", &me()).unwrap();
    bytes[8 * MIB as usize - 2..][..5].copy_from_slice(b"newer");
    drop(writer);
    volume.rest();
    fill(&volume);
    volume.assert_holds("film", &bytes);
    assert_eq!(tier(&volume, "film"), "cold");

    let second = add_shelf(&volume);
    succeed(&volume, Job::Archive { inodes: vec![ino.0], copies: Some(2) });
    rot(&first, "film (2)", 12 * MIB);
    volume.assert_holds("film", &bytes);
    rot(&second, "film", 12 * MIB);
    assert_eq!(volume.content(ino).err(), Some(Error::BadMedium));
}
