//! Disks that are pulled, paused, swapped or mounted twice.

use crate::mocks::{address, serve_image};
use crate::site::{FAST, MIB, Site, eventually, noise};
use nix::sys::signal::Signal;
use reelfs::report::{DiskCondition, Health};

fn await_health(site: &Site, health: Health) {
    eventually(&format!("the volume was {health:?}"), || site.status().health == health);
}

#[test]
fn a_pulled_block_device_fails_alone_and_catches_up_under_another_name() {
    let site = Site::empty();
    site.sh("truncate -s 128M d0 d1 d2");
    let devices = ["d0", "d1", "d2"].map(|image| site.attach_loop(image));
    let all = devices.join(" ");
    site.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=1s {all} m"));
    site.put("m/old", &noise(1, 60 * MIB));
    site.sh("sync m/old; reelfs settle m; cp --sparse=always d1 pulled");
    // To its users, a pulled SCSI disk is a device of size zero.
    site.sh(&format!("truncate -s 0 d1; losetup -c {}", devices[1]));
    await_health(&site, Health::Degraded);
    site.put("m/new", &noise(2, 5 * MIB));
    site.sh("sync m/new");

    let written = site.status().disks[1].written_bytes;
    let again = site.attach_loop("pulled");
    await_health(&site, Health::Healthy);
    let disk = &site.status().disks[1];
    assert!(disk.path == again && disk.written_bytes - written < 15 * MIB as u64, "{disk:?}");
    site.sh(&format!("reelfs unmount m; reelfs mount -o degraded {again} {} m", devices[2]));
    site.assert_holds("m/old", &noise(1, 60 * MIB));
    site.assert_holds("m/new", &noise(2, 5 * MIB));
}

#[test]
fn an_export_that_comes_back_as_another_disk_is_not_written_and_the_right_one_is_taken_back() {
    let site = Site::empty();
    site.sh("truncate -s 64M d0 d1 other; mkfs.ext4 -q other; cp other pristine");
    let [_a, b] = [("a", "d0"), ("b", "d1")].map(|(name, image)| serve_image(&site, name, "", image, ""));
    let all = format!("{} {}", address("a"), address("b"));
    site.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=1s {all} m"));
    drop(b);
    let wrong = serve_image(&site, "b", "", "other", "");
    site.put("m/film", &noise(1, 5 * MIB));
    site.sh("sync m/film");
    assert_eq!(site.status().disks[1].state, DiskCondition::Failed);
    drop(wrong);
    let _b = serve_image(&site, "b", "", "d1", "");
    await_health(&site, Health::Healthy);
    site.sh(&format!("cmp other pristine; reelfs unmount m; reelfs check {all}"));
}

#[test]
fn a_slow_flush_is_waited_for_once() {
    let site = Site::empty();
    site.sh("truncate -s 32M d0 d1");
    let _quick = serve_image(&site, "a", "", "d0", "");
    let here = site.path("").display().to_string();
    let _slow = site.start(&format!(
        "nbdkit -f -U b.sock eval get_size='echo 33554432' can_write=true can_flush=true \
         pread='dd if={here}/d1 skip=$4 count=$3 iflag=count_bytes,skip_bytes bs=1M status=none' \
         pwrite='dd of={here}/d1 seek=$4 conv=notrunc oflag=seek_bytes bs=1M status=none' \
         flush='if mv {here}/slow {here}/slept; then sleep 4; fi' 2>/dev/null"
    ));
    eventually("the server listened", || site.path("b.sock").exists());
    let all = format!("{} {}", address("a"), address("b"));
    site.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log,write_timeout=2s {all} m"));
    site.sh("touch slow; echo words >m/note; sync m/note; test -e slept");
    let status = site.status();
    assert_eq!((status.health, status.disks[1].io_errors), (Health::Healthy, 0));
    site.sh("! grep -E 'has failed|written around' log");
}

#[test]
fn there_is_one_writer_by_whichever_route_and_a_crash_needs_no_override() {
    let site = Site::with(&format!("--size 32M {FAST} d0.img"), "");
    let (_server, remote) = (serve_image(&site, "a", "", "d0.img", ""), address("a"));
    site.sh("echo first >m/note; reelfs settle m; cksum d0.img >sum");
    for command in ["reelfs mount DISK other", "mkfs-reelfs --force DISK"] {
        site.fails(&command.replace("DISK", &remote), 1, "it is mounted on");
    }
    // The idle mount has not renewed anything, and the refused ones have written nothing.
    site.sh("cksum d0.img | cmp sum");
    site.end_daemon(Signal::SIGKILL);
    site.sh(&format!("reelfs mount {remote} m; grep -q first m/note"));
    site.fails("reelfs mount d0.img other", 1, "it is mounted on");
}

#[test]
fn a_writer_whose_claim_was_taken_over_writes_no_more() {
    let site = Site::with(&format!("--size 32M {FAST} d0.img"), "");
    let _server = serve_image(&site, "a", "", "d0.img", "");
    site.sh(&format!(
        "reelfs mount -o take_over {} other; echo new >other/note; sync other/note",
        address("a")
    ));
    site.fails("echo old | dd of=m/note conv=fsync", 1, "Input/output error");
    site.end_daemon(Signal::SIGKILL);
    assert_eq!(site.sh("reelfs unmount other; reelfs mount d0.img m; cat m/note"), "new");
}

#[test]
fn an_image_that_is_deleted_or_overwritten_under_the_mount_is_reported() {
    let site =
        Site::with(&format!("--size 32M --redundancy parity2 {FAST} d{{0..3}}.img"), "write_timeout=1s");
    site.sh("rm d0.img");
    eventually("the deletion was reported", || {
        site.status().problems.iter().any(|line| line.contains("deleted"))
    });
    site.sh("truncate -s 32M other; mkswap -q other; sleep 4; dd if=other of=d1.img bs=1M conv=notrunc status=none");
    site.put("m/film", &noise(1, 5 * MIB));
    site.sh("sync m/film; cmp other d1.img");
    assert_eq!(site.status().disks[1].state, DiskCondition::Failed);
}

#[test]
fn a_disk_is_its_own_replacement_under_any_name_with_no_rebuild() {
    let site = Site::with(&format!("--size 128M {FAST} d{{0..2}}.img"), "");
    site.put("m/film", &noise(1, 60 * MIB));
    site.sh("reelfs unmount m; mv d1.img moved");
    site.mount("degraded");
    site.sh("echo words >m/note; sync m/note; reelfs disk replace m 1 moved; reelfs disk replace m 1 moved");
    let status = site.status();
    assert!(
        status.health == Health::Healthy && status.disks[1].written_bytes < 10 * MIB as u64,
        "{status:?}"
    );
}

#[test]
fn a_leftover_superblock_is_not_found_in_a_scan_and_is_not_blank() {
    let site = Site::empty();
    // The partition ends where its disk ends, so both have its last superblock.
    site.sh("truncate -s 64M disk; echo 'start=2048' | sfdisk -q disk");
    let whole = site.attach_loop("disk");
    let part = site.attach_loop("--offset 1M disk");
    let label = format!("edge{}", std::process::id());
    site.sh(&format!("mkfs-reelfs -L {label} {FAST} {part}; reelfs mount LABEL={label} m"));
    site.fails(&format!("reelfs identify {whole}"), 1, "belongs to a partition");

    site.sh(&format!(
        "reelfs disk add m new.img --size 32M {FAST}; cp new.img copy.img; reelfs disk remove m 1"
    ));
    site.sh("cmp -n 1M new.img /dev/zero; cmp -n 1M -i 31M:0 new.img /dev/zero");
    site.sh("dd if=/dev/urandom of=copy.img bs=4k count=1 conv=notrunc status=none");
    site.fails("reelfs identify copy.img", 1, "only left over");
    site.fails(&format!("reelfs disk add m copy.img {FAST}"), 1, "pass --force");
}

#[test]
fn a_volume_whose_images_are_deleted_stays_mounted_until_they_are_replaced() {
    let site = Site::with(&format!("--size 64M {FAST} d0.img d1.img"), "");
    site.put("m/film", &noise(1, 3 * MIB));
    site.sh("sync m/film; rm d?.img");
    site.fails("reelfs unmount m", 1, "would go for good");
    site.sh("reelfs disk replace --size 64M m 0 d2.img; reelfs disk replace --size 64M m 1 d3.img");
    site.remount("");
    site.assert_holds("m/film", &noise(1, 3 * MIB));
}

#[test]
fn an_older_copy_that_is_put_over_an_idle_image_is_not_taken_for_it() {
    let site = Site::with(&format!("--size 64M {FAST} d{{0..2}}.img"), "");
    site.sh("cp d1.img old");
    site.put("m/film", &noise(1, 9 * MIB));
    site.sh("reelfs settle m; dd if=old of=d1.img bs=1M conv=notrunc status=none; sleep 4.5");
    site.sh("head -c 9M /dev/zero >m/next; sync m/next; cmp old d1.img");
    assert!(site.status().problems[0].contains("older copy"), "{:?}", site.status().problems);
}
