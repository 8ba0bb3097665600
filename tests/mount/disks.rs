//! Disks that are pulled, paused, swapped or mounted twice.

use crate::mocks::{address, serve_image};
use crate::scratch::{FAST, MIB, Scratch, eventually, noise};
use nix::sys::signal::Signal;
use reelfs::report::{DiskCondition, Health};

fn await_health(scratch: &Scratch, health: Health) {
    eventually(&format!("the volume was {health:?}"), || scratch.status().health == health);
}

#[test]
fn a_pulled_block_device_fails_alone_and_catches_up_under_another_name() {
    let scratch = Scratch::empty();
    scratch.sh("truncate -s 128M d0 d1 d2");
    let devices = ["d0", "d1", "d2"].map(|image| scratch.attach_loop(image));
    let all = devices.join(" ");
    scratch.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=1s {all} m"));
    scratch.put("m/old", &noise(1, 60 * MIB));
    scratch.sh("sync m/old; reelfs settle m; cp --sparse=always d1 pulled");
    // To its users, a pulled SCSI disk is a device of size zero.
    scratch.sh(&format!("truncate -s 0 d1; losetup -c {}", devices[1]));
    await_health(&scratch, Health::Degraded);
    scratch.put("m/new", &noise(2, 5 * MIB));
    scratch.sh("sync m/new");

    let written = scratch.status().disks[1].written_bytes;
    let again = scratch.attach_loop("pulled");
    await_health(&scratch, Health::Healthy);
    let disk = &scratch.status().disks[1];
    assert!(disk.path == again && disk.written_bytes - written < 15 * MIB as u64, "{disk:?}");
    scratch.sh(&format!("reelfs unmount m; reelfs mount -o degraded {again} {} m", devices[2]));
    scratch.assert_holds("m/old", &noise(1, 60 * MIB));
    scratch.assert_holds("m/new", &noise(2, 5 * MIB));
}

#[test]
fn an_export_that_comes_back_as_another_disk_is_not_written_and_the_right_one_is_taken_back() {
    let scratch = Scratch::empty();
    scratch.sh("truncate -s 64M d0 d1 other; mkfs.ext4 -q other; cp other pristine");
    let [_a, b] = [("a", "d0"), ("b", "d1")].map(|(name, image)| serve_image(&scratch, name, "", image, ""));
    let all = format!("{} {}", address("a"), address("b"));
    scratch.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=1s {all} m"));
    drop(b);
    let wrong = serve_image(&scratch, "b", "", "other", "");
    scratch.put("m/film", &noise(1, 5 * MIB));
    scratch.sh("sync m/film");
    assert_eq!(scratch.status().disks[1].state, DiskCondition::Failed);
    drop(wrong);
    let _b = serve_image(&scratch, "b", "", "d1", "");
    await_health(&scratch, Health::Healthy);
    scratch.sh(&format!("cmp other pristine; reelfs unmount m; reelfs check {all}"));
}

#[test]
fn a_slow_flush_is_waited_for_once() {
    let scratch = Scratch::empty();
    scratch.sh("truncate -s 32M d0 d1");
    let _quick = serve_image(&scratch, "a", "", "d0", "");
    let here = scratch.path("").display().to_string();
    let _slow = scratch.start(&format!(
        "nbdkit -f -U b.sock eval get_size='echo 33554432' can_write=true can_flush=true \
         pread='dd if={here}/d1 skip=$4 count=$3 iflag=count_bytes,skip_bytes bs=1M status=none' \
         pwrite='dd of={here}/d1 seek=$4 conv=notrunc oflag=seek_bytes bs=1M status=none' \
         flush='if mv {here}/slow {here}/slept; then sleep 4; fi' 2>/dev/null"
    ));
    eventually("the server listened", || scratch.path("b.sock").exists());
    let all = format!("{} {}", address("a"), address("b"));
    scratch.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=2s {all} m"));
    scratch.sh("touch slow; echo words >m/note; sync m/note; test -e slept");
    let status = scratch.status();
    assert_eq!((status.health, status.disks[1].io_errors), (Health::Healthy, 0));
    scratch.sh("! grep -E 'has failed|written around' log");
}

#[test]
fn there_is_one_writer_by_whichever_route_and_a_crash_needs_no_override() {
    let scratch = Scratch::with(&format!("--size 32M {FAST} d0.img"), "");
    let (_server, remote) = (serve_image(&scratch, "a", "", "d0.img", ""), address("a"));
    scratch.sh("echo first >m/note; reelfs settle m; cksum d0.img >sum");
    for command in ["reelfs mount DISK other", "mkfs-reelfs --force DISK"] {
        scratch.fails(&command.replace("DISK", &remote), 1, "it is mounted on");
    }
    // The idle mount has not renewed anything, and the refused ones have written nothing.
    scratch.sh("cksum d0.img | cmp sum");
    scratch.end_daemon(Signal::SIGKILL);
    scratch.sh(&format!("reelfs mount {remote} m; grep -q first m/note"));
    scratch.fails("reelfs mount d0.img other", 1, "it is mounted on");
}

#[test]
fn a_writer_whose_claim_was_taken_over_writes_no_more() {
    let scratch = Scratch::with(&format!("--size 32M {FAST} d0.img"), "");
    let _server = serve_image(&scratch, "a", "", "d0.img", "");
    scratch.sh(&format!(
        "reelfs mount -o take_over {} other; echo new >other/note; sync other/note",
        address("a")
    ));
    scratch.fails("echo old | dd of=m/note conv=fsync", 1, "Input/output error");
    scratch.end_daemon(Signal::SIGKILL);
    assert_eq!(scratch.sh("reelfs unmount other; reelfs mount d0.img m; cat m/note"), "new");
}

#[test]
fn an_image_that_is_deleted_or_overwritten_under_the_mount_is_reported() {
    let scratch =
        Scratch::with(&format!("--size 32M --redundancy parity2 {FAST} d{{0..3}}.img"), "write_timeout=1s");
    scratch.sh("rm d0.img");
    eventually("the deletion was reported", || {
        scratch.status().problems.iter().any(|line| line.contains("deleted"))
    });
    scratch.sh("truncate -s 32M other; mkswap -q other; sleep 4; dd if=other of=d1.img bs=1M conv=notrunc status=none");
    scratch.put("m/film", &noise(1, 5 * MIB));
    scratch.sh("sync m/film; cmp other d1.img");
    assert_eq!(scratch.status().disks[1].state, DiskCondition::Failed);
}

#[test]
fn a_disk_is_its_own_replacement_under_any_name_with_no_rebuild() {
    let scratch = Scratch::with(&format!("--size 128M {FAST} d{{0..2}}.img"), "");
    scratch.put("m/film", &noise(1, 60 * MIB));
    scratch.sh("reelfs unmount m; mv d1.img moved");
    scratch.mount("degraded");
    scratch
        .sh("echo words >m/note; sync m/note; reelfs disk replace m 1 moved; reelfs disk replace m 1 moved");
    let status = scratch.status();
    assert!(
        status.health == Health::Healthy && status.disks[1].written_bytes < 10 * MIB as u64,
        "{status:?}"
    );
}

#[test]
fn a_leftover_superblock_is_not_found_in_a_scan_and_is_not_blank() {
    let scratch = Scratch::empty();
    // The partition ends where its disk ends, so both have its last superblock.
    scratch.sh("truncate -s 64M disk; echo 'start=2048' | sfdisk -q disk");
    let whole = scratch.attach_loop("disk");
    let part = scratch.attach_loop("--offset 1M disk");
    let label = format!("edge{}", std::process::id());
    scratch.sh(&format!("mkfs-reelfs -L {label} {FAST} {part}; reelfs mount LABEL={label} m"));
    scratch.fails(&format!("reelfs identify {whole}"), 1, "belongs to a partition");

    scratch.sh(&format!(
        "reelfs disk add m new.img --size 32M {FAST}; cp new.img copy.img; reelfs disk remove m 1"
    ));
    scratch.sh("cmp -n 1M new.img /dev/zero; cmp -n 1M -i 31M:0 new.img /dev/zero");
    scratch.sh("dd if=/dev/urandom of=copy.img bs=4k count=1 conv=notrunc status=none");
    scratch.fails("reelfs identify copy.img", 1, "only left over");
    scratch.fails(&format!("reelfs disk add m copy.img {FAST}"), 1, "pass --force");
}

#[test]
fn a_volume_whose_images_are_deleted_stays_mounted_until_they_are_replaced() {
    let scratch = Scratch::with(&format!("--size 64M {FAST} d0.img d1.img"), "");
    scratch.put("m/film", &noise(1, 3 * MIB));
    scratch.sh("sync m/film; rm d?.img");
    scratch.fails("reelfs unmount m", 1, "would go for good");
    scratch.sh("reelfs disk replace --size 64M m 0 d2.img; reelfs disk replace --size 64M m 1 d3.img");
    scratch.remount("");
    scratch.assert_holds("m/film", &noise(1, 3 * MIB));
}

#[test]
fn an_older_copy_that_is_put_over_an_idle_image_is_not_taken_for_it() {
    let scratch = Scratch::with(&format!("--size 64M {FAST} d{{0..2}}.img"), "");
    scratch.sh("cp d1.img old");
    scratch.put("m/film", &noise(1, 9 * MIB));
    scratch.sh("reelfs settle m; dd if=old of=d1.img bs=1M conv=notrunc status=none; sleep 4.5");
    scratch.sh("head -c 9M /dev/zero >m/next; sync m/next; cmp old d1.img");
    assert!(scratch.status().problems[0].contains("older copy"), "{:?}", scratch.status().problems);
}
