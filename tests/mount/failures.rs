//! Killed daemons, and disks that are missing, foreign, stale, damaged or short of room.

use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use nix::sys::signal::Signal;
use std::io::Write;

const SCRIBBLE: &str = "dd if=/dev/urandom of=d1.img bs=1M seek=6 count=6 conv=notrunc status=none";

fn with_film(redundancy: &str) -> Scratch {
    let scratch = Scratch::with(
        &format!("--size 128M --label films --redundancy {redundancy} {FAST} d{{0..3}}.img"),
        "",
    );
    scratch.put("film", &noise(1, 60 * MIB + 11));
    scratch.sh("mkdir m/folder; cp film m/folder/; echo words >m/note");
    scratch
}

#[test]
fn after_kill_9_the_dead_mount_is_cleared_and_synced_data_is_whole() {
    let scratch = with_film("parity");
    for turn in 0..5 {
        scratch.sh(&format!("cp film m/synced{turn}; sync m/synced{turn}; rm -f m/synced{}", turn - 1));
        let _writer = scratch.start("dd if=film of=m/unsynced bs=64k status=none 2>/dev/null");
        std::thread::sleep(std::time::Duration::from_millis(20 * turn as u64));
        scratch.end_daemon(Signal::SIGKILL);
        scratch.mount("");
        assert_eq!(scratch.mounts().len(), 1);
        scratch.sh(&format!("cmp film m/synced{turn}; if [[ -e m/unsynced ]]; then cmp -n $(stat -c %s m/unsynced) film m/unsynced; fi"));
    }
    scratch.sh("reelfs unmount m; reelfs check d?.img");
}

#[test]
fn sigterm_stores_everything_and_unmounts() {
    let scratch = with_film("parity");
    let mut open = scratch.create("m/open");
    open.write_all(b"never closed").unwrap();
    scratch.end_daemon(Signal::SIGTERM);
    assert!(scratch.mounts().is_empty());
    scratch.mount("");
    scratch.assert_holds("m/open", b"never closed");
    scratch.sh("cmp film m/folder/film");
}

#[test]
fn disks_that_do_not_belong_are_named() {
    let scratch = with_film("parity");
    scratch.fails("reelfs mount d?.img other", 1, "d0.img is in use");
    scratch.sh(&format!(
        "reelfs unmount m; cp --sparse=always d2.img old.img; mkfs-reelfs --size 32M {FAST} foreign.img"
    ));
    scratch.fails(
        "reelfs mount d0.img d1.img d2.img m",
        1,
        "disk 3 of volume \"films\" is missing (last seen as",
    );
    scratch.fails("reelfs mount d?.img foreign.img m", 1, "foreign.img belongs to another volume");
    scratch.fails("reelfs mount d?.img old.img m", 1, "copies of one disk");
    scratch.fails("reelfs mount d?.img film m", 1, "film is not a reelfs disk");
    scratch.sh(
        "reelfs mount d3.img d1.img d0.img d2.img m; cmp film m/folder/film; rm m/note; reelfs unmount m",
    );
    scratch.fails("reelfs mount d0.img d1.img old.img d3.img m", 1, "old.img) is stale");
    scratch.fails("truncate -s 100M d1.img; reelfs mount d?.img m", 1, "d1.img) is damaged");
    assert!(scratch.mounts().is_empty());
}

#[test]
fn a_lost_disk_is_done_without_and_replaced() {
    let scratch = with_film("parity");
    scratch.sh("reelfs unmount m; rm d1.img");
    scratch.mount("degraded");
    assert_eq!(scratch.json("reelfs status --json m")["health"], "degraded");
    scratch.sh(&format!(
        "cmp film m/folder/film; cp film m/second; reelfs disk replace m 1 d4.img --size 128M {FAST}"
    ));
    assert_eq!(scratch.json("reelfs status --json m")["health"], "healthy");
    scratch.sh("reelfs unmount m; reelfs check d?.img; rm d0.img");
    scratch.mount("degraded,ro");
    scratch.sh("cmp film m/folder/film; cmp film m/second");
}

#[test]
fn disks_are_added_and_removed_under_a_viewer() {
    let scratch = with_film("mirror");
    scratch.sh("setfattr -n user.reelfs.rate -v 16M m/folder");
    let _viewer = scratch.open("m/folder/film").unwrap();
    scratch.sh(&format!("reelfs disk add m d4.img --size 200M {FAST}; reelfs disk remove m d0.img; rm d0.img; cmp film m/folder/film"));
    scratch.fails("reelfs disk remove m 9", 1, "9 is no disk of this volume");
    scratch.fails("reelfs disk add m d1.img", 1, "in use");
    assert_eq!(Vec::from_iter(scratch.status().disks.iter().map(|disk| disk.number)), [1, 2, 3, 4]);
}

#[test]
fn scrub_and_check_repair_what_redundancy_covers() {
    let scratch = with_film("parity");
    scratch.sh(&format!("reelfs settle m; {SCRIBBLE}"));
    assert!(!scratch.sh("reelfs scrub m").contains(": 0 damaged"));
    scratch.sh(&format!("reelfs unmount m; reelfs check d?.img; {SCRIBBLE}"));
    scratch.fails("reelfs check d?.img", 4, "disk 1 has");
    scratch.fails("reelfs check --repair d?.img", 1, "repaired: disk 1 has");
    scratch.sh("reelfs check d?.img");
}

#[test]
fn what_redundancy_does_not_cover_is_named_and_the_rest_is_extracted() {
    let scratch = with_film("none");
    scratch.sh(&format!("ln m/note m/link; ln -s note m/symlink; reelfs settle m; {SCRIBBLE}"));
    scratch.fails("cat m/folder/film >/dev/null", 1, "Input/output error");
    scratch.sh("cmp -i 50M film m/folder/film; grep -q '/folder/film cannot be read' log");
    scratch.fails("reelfs scrub m", 1, "damaged beyond repair: /folder/film");
    scratch.fails("reelfs unmount m; reelfs check d?.img", 4, "damaged: /folder/film");
    scratch.fails("reelfs extract d?.img out", 1, "damaged: /folder/film");
    scratch.sh("cmp -i 50M film out/folder/film; test out/note -ef out/link; grep -q words out/symlink");
    scratch.fails("reelfs extract d?.img out", 1, "is not empty");
}

#[test]
fn extract_needs_no_mount_and_only_enough_disks() {
    let scratch = with_film("parity2");
    scratch.sh("reelfs unmount m; cksum d?.img >sums; reelfs extract d1.img d3.img out; cmp film out/folder/film; cksum d?.img | cmp sums");
}

#[test]
fn a_full_host_filesystem_loses_nothing() {
    let scratch = Scratch::empty();
    scratch.put("film", &noise(1, 10 * MIB));
    scratch.sh(&format!(
        "mkdir host; mount -t tmpfs -o size=60M tmpfs host; mkfs-reelfs --size 256M {FAST} host/d{{0..2}}.img"
    ));
    scratch.sh("reelfs mount -o log=log host/d?.img m; cp film m/; reelfs settle m");
    let (mut filler, block, mut accepted) = (scratch.create("m/filler"), noise(2, MIB), 0);
    assert_eq!(
        (0..400).find_map(|_| errno(filler.write(&block[accepted % MIB..]).map(|len| accepted += len))),
        Some(libc::ENOSPC)
    );
    assert_eq!(errno(filler.sync_all()), Some(libc::ENOSPC));
    drop(filler);
    scratch.sh("cmp film m/film");
    scratch.fails("reelfs unmount m", 1, "stays mounted so that nothing is lost");
    scratch.sh("mount -o remount,size=200M host");
    eventually("the accepted bytes were stored", || scratch.open("m/filler").unwrap().sync_all().is_ok());
    scratch.sh("reelfs unmount m; reelfs check host/d?.img; reelfs mount host/d?.img m");
    scratch.assert_holds("m/filler", &block.repeat(accepted.div_ceil(MIB))[..accepted]);
}
