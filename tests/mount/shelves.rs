//! Shelves and media that die, rot, go offline or are given up.

use crate::cold::tier;
use crate::scratch::{FAST, MIB, Scratch, eventually, noise};
use reelfs::report::Health;

const LEN: usize = 9 * MIB + 5;
const ALICE: &str = "setpriv --reuid 61001 --regid 61001 --clear-groups";
const BOB: &str = "setpriv --reuid 61002 --regid 61002 --clear-groups";

fn with_film(options: &str) -> Scratch {
    let scratch = Scratch::with(&format!("--size 64M {FAST} d0.img"), options);
    scratch.sh("mkdir a b m/films");
    scratch.put("m/films/one", &noise(1, LEN));
    scratch
}

fn with_archived_film() -> Scratch {
    let scratch = with_film("");
    scratch.sh("reelfs library add m --shelf a; reelfs archive m");
    scratch
}

fn format_anew(scratch: &Scratch) {
    scratch.sh(&format!("reelfs unmount m; mkfs-reelfs --force {FAST} d0.img"));
    scratch.mount("");
}

#[track_caller]
fn assert_problem(scratch: &Scratch, words: &str) {
    let status = scratch.status();
    assert!(
        status.health != Health::Healthy && status.problems.concat().contains(words),
        "{:?}",
        status.problems
    );
}

#[track_caller]
fn assert_healthy(scratch: &Scratch) {
    let status = scratch.status();
    assert!(status.health == Health::Healthy, "{:?}", status.problems);
}

/// Each medium as `NAME:STATE`, with only the last part of a folder's name.
fn media(scratch: &Scratch) -> Vec<String> {
    let libraries = reelfs::Admin::find(&scratch.path("m")).unwrap().libraries().unwrap();
    let media = libraries.iter().flat_map(|library| &library.media);
    media.map(|medium| format!("{}:{}", medium.name.rsplit('/').next().unwrap(), medium.state)).collect()
}

#[test]
fn a_dead_shelf_is_remembered_replaced_and_forgotten() {
    let scratch = with_archived_film();
    scratch.sh("rm -r a; mkdir a");
    scratch.fails("reelfs evict m", 1, "it is offline");
    scratch.fails("reelfs archive m", 1, "no medium is left");
    scratch.fails("reelfs library import m", 1, "it is offline");
    scratch.remount("ro");
    assert_problem(&scratch, "files have lost a copy: /films/one");
    scratch.remount("");
    assert_eq!((media(&scratch), tier(&scratch, "m/films/one")), (vec!["a:offline".into()], "disk".into()));
    scratch.sh("reelfs library add m --shelf b; reelfs archive m; reelfs evict m; rmdir a");
    assert_eq!(scratch.sh("reelfs archive m"), "Archived 0 files, 0 B.");
    assert_problem(&scratch, "reelfs library forget");
    scratch.sh("reelfs library forget m a; mkdir a; reelfs library import m; rmdir a");
    scratch.remount("");
    assert_healthy(&scratch);
    scratch.assert_holds("m/films/one", &noise(1, LEN));
}

#[test]
fn media_with_a_last_good_copy_are_not_given_up() {
    let scratch = with_archived_film();
    scratch.sh("reelfs evict m");
    scratch.fails("reelfs library remove m 0", 1, "/films/one: its last copy is there");
    scratch.sh(
        "reelfs library add m --shelf b; reelfs archive --copies 2 m; reelfs evict m; cp b/films/one kept",
    );
    scratch.sh("printf rot | dd of=b/films/one bs=1M seek=8 conv=notrunc status=none");
    scratch.fails(
        "reelfs library forget m a",
        1,
        "/films/one: its last copy is there, since the others fail",
    );
    assert_eq!(media(&scratch), ["a:ok", "b:damaged"]);
    scratch.sh("cp kept b/films/one; reelfs library remove m 0; cmp kept a/films/one");
    scratch.fails("reelfs library remove m 0", 1, "there is no library 0");
    scratch.fails("reelfs library forget m a", 1, "there is no medium a");
    scratch.sh("reelfs recall m; reelfs library remove m 1");
    scratch.remount("");
    assert!(media(&scratch).is_empty() && tier(&scratch, "m/films/one") == "disk");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
}

#[test]
fn evict_finds_a_copy_that_was_deleted_or_changed_on_a_medium_that_must_be_loaded() {
    for (description, root) in [
        ("kind = 'simulated'\nfolder = 'j'\nspeed = 10000\nmedia = 1", "j/medium001"),
        ("kind = 'shelf'\nfolders = ['a']\nmount = ['true']\nunmount = ['true']", "a"),
    ] {
        let scratch = with_film("");
        scratch.put("library.toml", description.as_bytes());
        scratch.sh(&format!(
            "reelfs library add m --config library.toml; reelfs archive m; rm {root}/films/one"
        ));
        scratch.fails("reelfs evict m", 1, "it is missing");
        scratch
            .sh(&format!("reelfs archive m; printf rot | dd of={root}/films/one conv=notrunc status=none"));
        scratch.sh(&format!("touch -r m/films/one {root}/films/one"));
        scratch.fails("reelfs evict m", 1, "it is damaged near byte 0");
        scratch.sh("reelfs archive m; reelfs evict m");
        assert_healthy(&scratch);
        scratch.assert_holds("m/films/one", &noise(1, LEN));
    }
}

#[test]
fn an_empty_mount_point_is_never_written_to() {
    let scratch = with_film("");
    scratch.put("shelf.toml", b"kind = 'shelf'\nfolders = ['a']");
    scratch.sh("mkdir disk; mount --bind disk a; reelfs library add m --config shelf.toml; umount a");
    assert_eq!(media(&scratch), ["a:offline"]);
    scratch.fails("reelfs archive m", 1, "it is offline");
    scratch.sh("rmdir a; mkdir a; mount --bind disk a");
    assert_healthy(&scratch);
    scratch.sh("reelfs archive m; cmp m/films/one disk/films/one");
}

#[test]
fn a_file_is_guarded_like_a_list_and_no_medium_is_added_twice() {
    let scratch = with_archived_film();
    scratch.sh("mkdir bound b/c; mount --bind a bound; ln -s a link");
    for (folders, words) in [
        ("'nowhere'", "its folder is not there"),
        ("'m/films'", "inside the volume"),
        ("'.'", "is mounted inside"),
        ("'b', 'b/c'", "lies in another"),
        ("'b', './b/'", "named twice"),
        ("'link'", "in a library of this volume already"),
        ("'a/films'", "in a library of this volume already"),
        ("'b', 'bound'", "is the same medium as"),
    ] {
        scratch.put("shelf.toml", format!("kind = 'shelf'\nfolders = [{folders}]").as_bytes());
        scratch.fails("reelfs library add m --config shelf.toml", 1, words);
    }
    scratch.fails("reelfs library add m --shelf bound", 1, "is the same medium as");
    scratch.sh("[[ ! -e b/.reelfs ]]; umount bound; mv a renamed; reelfs library add m --shelf renamed");
    scratch.sh("reelfs library import m; reelfs evict m");
    assert_eq!(media(&scratch), ["renamed:ok"]);
    scratch.put("one.toml", b"kind = 'simulated'\nfolder = 'j'");
    scratch.sh("reelfs library add m --config one.toml; cp one.toml two.toml");
    scratch.fails("reelfs library add m --config two.toml", 1, "in a library of this volume already");
}

/// Like LTFS or FAT, the medium then lists the film under a new spelling, and opens it under both.
const RESPELL: &str = "mv a/films a/FILMS; ln -s FILMS a/films";

#[test]
fn a_copy_under_another_spelling_or_name_is_no_second_file() {
    let scratch = with_archived_film();
    scratch.sh(&format!("reelfs evict m; {RESPELL}"));
    assert_eq!(scratch.sh("reelfs library import m; ls m"), "Imported 0 files, 0 B.\nfilms");
    format_anew(&scratch);
    scratch.sh("reelfs library add m --shelf a; reelfs library import m; mv a/FILMS/one a/moved");
    assert_eq!(scratch.sh("reelfs library import m; ls m"), "Imported 0 files, 0 B.\nfilms");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
    scratch.sh("cd a; sha256sum -c .reelfs/SHA256SUMS");
}

#[test]
fn reclaim_deletes_nothing_that_a_live_copy_leads_to_or_that_has_changed() {
    let scratch = with_archived_film();
    scratch.sh("mkdir a/FILMS; cp -p a/films/one a/FILMS/; echo ours >m/note; echo old >m/old; reelfs library import m");
    scratch.sh("reelfs archive m; reelfs evict m; rm -r a/films m/FILMS m/note m/old; echo mine >a/note; touch -d 2001-01-01 a/note");
    scratch.remount("");
    scratch.fails("reelfs library reclaim --yes m", 1, "it may be a live copy");
    scratch.sh("ln -s FILMS a/films; reelfs library reclaim --yes m; [[ ! -e a/old ]]");
    scratch.assert_holds("a/note", b"mine\n");
    scratch.assert_holds("m/films/one", &noise(1, LEN));
}

#[test]
fn an_import_fails_if_a_listed_file_is_gone_or_cut_short() {
    let scratch = with_archived_film();
    scratch.sh("echo two >m/two; reelfs archive m; rm a/two; truncate -s 1M a/films/one");
    format_anew(&scratch);
    scratch.sh("reelfs library add m --shelf a");
    scratch.fails("reelfs library import m", 1, "films/one is missing, or has another size");
    scratch.fails("reelfs library import m", 1, "two is missing");
}

#[test]
fn what_is_private_stays_so_on_the_medium_and_after_an_import() {
    let scratch = with_film("");
    scratch.sh("install -d -o 61001 -g 61001 -m 2750 m/alice; install -d -m 1777 m/all; mkdir a/alice; echo open >m/later");
    scratch.sh(&format!(
        "{ALICE} sh -c 'umask 022; mkdir m/alice/deep; echo secret >m/alice/deep/diary; touch m/all/x'"
    ));
    scratch.sh("reelfs library add m --shelf a; reelfs archive m; chmod 600 m/later; chmod 700 m/films");
    for path in ["a/alice/deep/diary", "a/later", "a/films/one", "a/.reelfs/manifest.jsonl"] {
        scratch.fails(&format!("{BOB} cat {path}"), 1, "Permission denied");
    }
    scratch.fails(&format!("{BOB} ls a/alice"), 2, "Permission denied");
    let listing = || scratch.sh("cd m; find * -printf '%p %m %U %G\\n' | sort");
    let before = listing();
    scratch.sh("reelfs archive m");
    format_anew(&scratch);
    scratch.sh("reelfs library add m --shelf a; reelfs library import m");
    assert_eq!(listing(), before);

    format_anew(&scratch);
    scratch.sh("mkdir -m 755 m/alice; reelfs library add m --shelf a; reelfs library import m");
    scratch.fails(&format!("{BOB} cat m/alice/deep/diary"), 1, "Permission denied");
    assert_eq!(scratch.sh(&format!("{ALICE} cat m/alice/deep/diary")), "secret");
}

#[test]
fn an_adopted_file_is_as_private_as_the_folder_that_it_was_put_in() {
    let scratch = with_archived_film();
    scratch.sh("echo open >a/films/added; install -d -o 61001 -m 700 a/alice; echo secret >a/alice/diary");
    scratch.sh("reelfs library import m");
    assert_eq!(scratch.sh(&format!("{BOB} cat m/films/added; {ALICE} cat m/alice/diary")), "open\nsecret");
    scratch.fails(&format!("{BOB} cat m/alice/diary"), 1, "Permission denied");
}

#[test]
fn an_unmount_during_an_archive_is_called_so() {
    let scratch = with_film("");
    scratch
        .put("slow.toml", b"kind = 'simulated'\nfolder = 'j'\nload = '1s'\nunload = '1ms'\nrate = '5MB/s'");
    scratch.sh("reelfs library add m --config slow.toml");
    let mut archive = scratch.start("reelfs archive m >said 2>&1");
    eventually("a medium was being loaded", || {
        scratch.status().drives.iter().any(|drive| drive.state != "idle")
    });
    scratch.sh("reelfs unmount m");
    assert!(!archive.0.wait().unwrap().success());
    let said = scratch.sh("cat said");
    assert!(said.contains("unmounted") && !said.contains("read-only"), "{said}");
}

#[test]
fn the_disks_of_the_volume_cannot_be_a_shelf_or_a_log() {
    let scratch = Scratch::empty();
    scratch.sh(&format!("mkdir disks; mkfs-reelfs --size 64M {} disks/d0.img", crate::scratch::FAST));
    scratch.fails("reelfs mount -o log=disks/d0.img disks/d0.img m", 1, "is a reelfs disk");
    scratch.sh("reelfs mount disks/d0.img m");
    scratch.fails("reelfs library add m --shelf disks", 1, "is a disk of this volume");
}

#[test]
fn a_shelf_that_has_gone_between_two_mounts_is_missed_at_once() {
    let scratch = Scratch::new();
    scratch.sh("head -c 5M /dev/urandom >m/film; mkdir a; reelfs library add m --shelf a");
    scratch.sh("reelfs archive m; reelfs evict m; reelfs unmount m; rm -r a");
    scratch.mount("");
    assert!(scratch.status().problems.iter().any(|problem| problem.contains("no good copy: /film")));
}
