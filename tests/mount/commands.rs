//! The command lines.

use crate::scratch::{FAST, Scratch};

#[test]
fn mkfs_measures_and_says_what_the_volume_carries() {
    let scratch = Scratch::empty();
    let said = scratch.sh("truncate -s 64M a.img; truncate -s 100M b.img; mkfs-reelfs a.img b.img");
    assert!(said.contains("redundancy mirror") && said.contains("streams of 16 Mb/s"), "{said}");
    let made = scratch.json("mkfs-reelfs --json --size 4G --redundancy none --disk-model rate=100MB/s,seek=16ms,latency=9ms d{0..3}.img");
    assert!((150..200).contains(&made["streams"].as_u64().unwrap()), "{made}");
}

#[test]
fn sixty_four_disks_make_a_volume_and_one_more_does_not() {
    let scratch = Scratch::with(&format!("--size 16M {FAST} d{{1..64}}.img"), "");
    scratch.sh("head -c 100M /dev/urandom >film; cp film m/");
    scratch.remount("");
    scratch.sh("cmp film m/film");
    scratch.fails("mkfs-reelfs --size 16M e{0..64}.img", 1, "1 to 64 disks");
}

#[test]
fn mkfs_refuses_what_it_would_destroy() {
    let scratch = Scratch::new();
    scratch.sh("truncate -s 64M ext4.img gpt.img; mkfs.ext4 -q ext4.img; echo 'label: gpt' | sfdisk -q gpt.img; cksum ext4.img gpt.img >sums");
    scratch.fails("mkfs-reelfs --size 64M new.img ext4.img", 1, "ext4 filesystem; pass --force");
    scratch.fails("mkfs-reelfs gpt.img", 1, "GPT partition table");
    scratch.fails("ln gpt.img twin.img; mkfs-reelfs --force gpt.img twin.img", 1, "the same disk");
    scratch.fails("mkfs-reelfs --force gpt.img d0.img", 1, "in use");
    scratch.fails("mkfs-reelfs --force --redundancy parity2 gpt.img ext4.img", 1, "at least 3 disks");
    scratch.fails("mkfs-reelfs absent.img", 1, "pass --size");
    scratch.fails("mkfs-reelfs --size 4Gb new.img", 2, "is not a size");
    scratch.sh(&format!(
        "cksum ext4.img gpt.img | cmp sums; test ! -e new.img; mkfs-reelfs --force {FAST} ext4.img gpt.img"
    ));
}

#[test]
fn block_devices_serve_and_are_held_exclusively() {
    let scratch = Scratch::empty();
    scratch.sh("truncate -s 64M a.img b.img c.img; head -c 20M /dev/urandom >film");
    let [a, b, c] = ["a.img", "b.img", "c.img"].map(|image| scratch.attach_loop(image));
    scratch.sh(&format!("mkfs.ext4 -q {c}; mkdir ext4; mount {c} ext4"));
    scratch.fails(&format!("mkfs-reelfs --force {a} {c}"), 1, "in use");
    scratch.sh(&format!("mkfs-reelfs {a} {b}; reelfs mount {a} {b} m; cp film m/"));
    scratch.fails(&format!("reelfs mount {b} {a} other"), 1, "in use");
    scratch.fails("reelfs mount a.img b.img other", 1, "it backs /dev/loop");
    scratch.sh(&format!("reelfs unmount m; reelfs check {a} {b}; reelfs mount {b} {a} m; cmp film m/film; umount m; reelfs check {a} {b}"));
}

#[test]
fn mistakes_are_named_with_their_remedy() {
    let scratch = Scratch::new();
    scratch.fails("reelfs status .", 1, "not in a mounted reelfs volume");
    scratch.fails("reelfs info m/absent", 1, "No such file");
    scratch.fails("mkdir m/sub; reelfs unmount m/sub", 1, "is not a mount point");
    scratch.fails("cd m; reelfs unmount ../m", 1, "files are still open");
    scratch.fails("reelfs check d?.img", 8, "in use");
    scratch.fails("reelfs check", 16, "Usage");
    scratch.fails("reelfs unmount m; reelfs mount -o memory=1M d?.img m", 1, "too little");
    scratch.fails("reelfs mount -o turbo d?.img m", 1, "no such option");
    scratch.fails("reelfs mount d?.img", 1, "the mount point last");
    scratch.fails("reelfs simulate streams --disks 0", 1, "1 to 128 disks");
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let scratch = Scratch::new();
    scratch.sh("echo words >m/note; reelfs unmount m; cksum d?.img >sums; reelfs mount -o ro d?.img m; grep -q words m/note");
    scratch.fails("touch m/new", 1, "Read-only");
    scratch.sh("reelfs unmount m; cksum d?.img | cmp sums");
}

#[test]
fn the_simulator_reports_a_crowd() {
    let run = Scratch::empty().json(
        "reelfs simulate streams --json --duration 30s --rate 4M,40M --pause-every 20s --seek-every 1m",
    );
    assert!(
        run["stalls"] == 0 && run["refused"].as_u64() > Some(0) && run["admitted"].as_u64() > Some(50),
        "{run}"
    );
}
