//! Archiving, evicting and recalling, on a shelf of folders.

use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use std::os::unix::fs::FileExt;

pub const LEN: usize = 30 * MIB + 777;

fn with_shelf(options: &str) -> Scratch {
    let scratch = Scratch::with(&format!("--size 256M {FAST} d{{0..3}}.img"), options);
    scratch.sh("mkdir a b m/films; reelfs library add m --shelf a b");
    scratch.put("m/films/one", &noise(1, LEN));
    scratch
}

pub fn tier(scratch: &Scratch, name: &str) -> String {
    scratch.sh(&format!("getfattr --only-values -n user.reelfs.tier '{name}'"))
}

#[test]
fn a_file_goes_cold_and_comes_back_with_its_inode_and_times() {
    let scratch = with_shelf("");
    let identity = || scratch.sh("stat -c '%i %s %y %z' m/films/one");
    let used = || {
        scratch.sh("reelfs settle m; df --output=used -BM m | tail -1 | tr -d ' M'").parse::<u32>().unwrap()
    };
    let (before, full) = (identity(), used());
    scratch.fails("reelfs evict m/films", 1, "/films/one: it is not archived");
    assert_eq!(scratch.sh("reelfs archive m/films"), "Archived 1 file, 30.0 MiB.");
    assert_eq!(tier(&scratch, "m/films/one"), "both");
    scratch.assert_holds("a/films/one", &noise(1, LEN));
    scratch.sh("cd a; sha256sum -c .reelfs/SHA256SUMS");
    scratch.sh("reelfs evict m/films; (($(du -k m/films/one | cut -f1) < 200))");
    assert!(tier(&scratch, "m/films/one") == "cold" && used() + 28 < full);
    scratch.sh("reelfs unmount m; reelfs check d?.img");
    scratch.fails("reelfs extract d?.img out", 1, "/films/one is cold; the rest of it is in");
    scratch.mount("");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    scratch.sh("reelfs evict m/films; reelfs settle m; reelfs recall m; mv a gone");
    scratch.remount("");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    assert_eq!((tier(&scratch, "m/films/one"), identity()), ("both".into(), before));
    assert!(
        scratch.json("reelfs info --json m/films/one")["extents"].as_u64() <= Some(2),
        "it lies as a new file does"
    );
}

#[test]
fn what_is_open_pinned_or_changed_stays() {
    let scratch = with_shelf("");
    scratch.sh("reelfs archive m; reelfs evict m; reelfs pin m/films");
    assert_eq!(tier(&scratch, "m/films/one"), "both");
    scratch.fails("reelfs evict m", 1, "it is pinned");
    scratch.sh("reelfs pin --off m/films");
    let viewer = scratch.open("m/films/one").unwrap();
    scratch.fails("reelfs evict m", 1, "it is open");
    drop(viewer);
    scratch.sh("echo more >>m/films/one");
    scratch.remount("");
    scratch.fails("reelfs evict m", 1, "it has changed");
}

#[test]
fn a_cold_file_takes_writes_and_its_old_copy_can_be_reclaimed() {
    let (scratch, mut bytes) = (with_shelf(""), noise(1, LEN));
    scratch.sh("reelfs archive m; reelfs evict m; mv a away");
    let file = scratch.create("m/films/one");
    file.write_all_at(b"changed", 9 * MIB as u64).unwrap();
    file.set_len(20 * MIB as u64).and_then(|()| file.set_len(25 * MIB as u64)).unwrap();
    drop(file);
    bytes[9 * MIB..][..7].copy_from_slice(b"changed");
    bytes.truncate(20 * MIB);
    bytes.resize(25 * MIB, 0);
    scratch.sh("mv away a");
    scratch.remount("");
    scratch.sh("reelfs archive m; reelfs evict m");
    assert_eq!(scratch.json("reelfs library list --json m")[0]["media"][0]["reclaimable_bytes"], LEN);
    scratch.fails("reelfs library reclaim m", 1, "give --yes");
    assert_eq!(
        scratch
            .sh("reelfs library reclaim --yes m; ls a/films; cd a; sha256sum --quiet -c .reelfs/SHA256SUMS"),
        "Reclaimed 1 file, 30.0 MiB.\none (2)"
    );
    scratch.assert_holds("m/films/one", &bytes);
}

#[test]
fn a_bad_or_offline_medium_is_named_and_the_second_copy_is_tried() {
    let scratch = with_shelf("");
    scratch.fails("reelfs archive --copies 3 m", 1, "no medium is left");
    scratch.sh("reelfs evict m; printf rot | dd of=a/films/one bs=1M seek=20 conv=notrunc status=none");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    assert!(scratch.sh("cat log").contains("/a: films/one: it is damaged near byte"));
    scratch.sh("reelfs evict m; mv b/.reelfs b/hidden");
    assert_eq!(errno(std::fs::read(scratch.path("m/films/one"))), Some(libc::ENOMEDIUM));
    assert!(scratch.sh("reelfs status m").contains("/b: it is offline"));
    scratch.sh("mv b/hidden b/.reelfs");
    scratch.fails("reelfs library verify m", 1, "makes that copy again");
    scratch.sh("reelfs archive --copies 2 m; reelfs library verify m; reelfs evict m; truncate -s 1M a/films/* b/films/*");
    assert_eq!(errno(std::fs::read(scratch.path("m/films/one"))), Some(libc::EIO));
}

#[test]
fn a_lost_catalog_is_rebuilt_and_films_that_were_there_are_adopted() {
    let scratch = with_shelf("head=1s");
    scratch.sh(&format!("{} b/old.mkv; cp b/old.mkv old.mkv", crate::playing::PICTURES));
    scratch.sh(r"cd m/films; touch empty; echo odd >$'new\nline \xff\\'; setfattr -n user.note -v kept one; chmod 640 one");
    let listing = || scratch.sh("cd m/films; stat -c '%N %s %a %y' *; getfattr -d one");
    let before = listing();
    scratch.sh(&format!("reelfs archive m; (cd a; sha256sum --quiet -c .reelfs/SHA256SUMS); reelfs unmount m; mkfs-reelfs --force {FAST} d?.img"));
    scratch.mount("head=1s");
    assert!(
        scratch.sh("reelfs library add m --shelf b a; reelfs library import m").contains("Imported 4 files")
    );
    assert_eq!((listing(), tier(&scratch, "m/films/one")), (before, "cold".into()));
    assert_eq!(scratch.json("reelfs info --json m/old.mkv")["container"], "matroska");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    assert_eq!(
        scratch.sh("cmp old.mkv m/old.mkv; rm m/old.mkv; reelfs library import m"),
        "Imported 0 files, 0 B."
    );
}

#[test]
fn a_medium_that_two_volumes_use_is_not_reclaimed_unless_taken_over() {
    let (scratch, other) = (with_shelf(""), Scratch::new());
    scratch.sh("reelfs archive m; reelfs evict m");
    other.sh(&format!(
        "reelfs library add m --shelf {}; reelfs library import m; rm m/films/one",
        scratch.path("a").display()
    ));
    other.remount("");
    other.fails("reelfs library reclaim --yes m", 1, "may need these files");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    other.sh("reelfs library reclaim --yes --take-over m");
    assert!(!scratch.path("a/films/one").exists());
}

#[test]
fn a_file_whose_copy_was_deleted_from_a_shelf_stays() {
    let scratch = with_shelf("");
    scratch.sh("reelfs archive m; rm a/films/one");
    scratch.fails("reelfs evict m", 1, "its copies are gone");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
}

#[test]
fn a_file_larger_than_a_medium_spans_several() {
    let scratch = Scratch::new();
    scratch.put(
        "jukebox.toml",
        b"kind = 'simulated'\nfolder = 'j'\nspeed = 1000\ndrives = 1\nmedia = 3\nmedium_size = '18MiB'",
    );
    scratch.put("m/long", &noise(1, LEN));
    scratch.sh("reelfs library add m --config jukebox.toml; reelfs archive m/long; reelfs evict m/long; cat j/*/long.part* >joined");
    scratch.assert_holds("joined", &noise(1, LEN));
    scratch.assert_holds("m/long", &noise(1, LEN));
    scratch.sh("cp joined m/again");
    scratch.fails("reelfs archive m", 1, "/again: the media that can be written have no room");
    scratch.sh(&format!("reelfs unmount m; mkfs-reelfs --force {FAST} d?.img"));
    scratch.mount("");
    scratch.sh("reelfs library add m --config jukebox.toml; reelfs library import m; cmp joined m/long");
}

#[test]
fn the_policy_keeps_a_library_that_is_larger_than_the_disks() {
    let scratch =
        Scratch::with(&format!("--size 128M {FAST} d0.img"), "archive_after=0,evict_above=70%,evict_to=60%");
    scratch.sh("mkdir a; reelfs library add m --shelf a");
    for film in 0..6 {
        scratch.put(&format!("m/film{film}"), &noise(film, LEN));
        scratch.sh("reelfs settle m; cat m/film0 >/dev/null");
    }
    eventually("the least recently used had gone", || {
        (1..4).all(|film| tier(&scratch, &format!("m/film{film}")) == "cold")
    });
    assert_eq!([tier(&scratch, "m/film0"), tier(&scratch, "m/film5")], ["both", "both"]);
    (0..6).for_each(|film| scratch.assert_holds(&format!("m/film{film}"), &noise(film, LEN)));
}

#[test]
fn bad_libraries_are_refused_with_the_cause() {
    let scratch = with_shelf("");
    scratch.put("typo.toml", b"kind = 'shelf'\nfoldres = ['a']");
    scratch.put("loose.toml", b"kind = 'shelf'\nfolders = ['c']\nmount = ['true']");
    scratch.sh("chmod 666 loose.toml; mkdir -p c/d");
    for (arguments, words) in [
        ("--shelf nowhere", "No such file"),
        ("--shelf m/films", "inside the volume"),
        ("--shelf c c/d", "lies in another"),
        ("--shelf c a", "in a library of this volume already"),
        ("--config typo.toml", "line 2: unknown field"),
        ("--config loose.toml", "not be writable by all"),
    ] {
        scratch.fails(&format!("reelfs library add m {arguments}"), 1, words);
    }
    assert_eq!(scratch.json("reelfs library list --json m").as_array().unwrap().len(), 1);
}
