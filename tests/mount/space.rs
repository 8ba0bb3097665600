//! Volumes and hosts that are full, and space that is set aside or given back.

use crate::scratch::{FAST, MIB, Scratch, eventually, noise};
use reelfs::report::Health;

#[test]
fn mv_to_a_volume_whose_host_is_full_fails_and_keeps_its_source() {
    let scratch = Scratch::empty();
    let film = noise(1, 3 * MIB);
    scratch.put("film", &film);
    scratch.sh(&format!(
        "mkdir host; mount -t tmpfs -o size=40M tmpfs host; mkfs-reelfs --size 128M {FAST} host/d{{0..2}}.img"
    ));
    scratch.sh("reelfs mount -o log=log host/d?.img m");
    scratch.fails("cat /dev/zero >host/pad", 1, "No space left");
    scratch.fails("dd if=film of=m/first bs=1M conv=fsync", 1, "No space left");

    scratch.fails("mv film m/film", 1, "No space left");
    scratch.assert_holds("film", &film);
    scratch.fails("reelfs status m; false", 1, "the filesystem under the images is full");

    scratch.sh("rm host/pad");
    eventually("the volume noticed the room", || scratch.status().health == Health::Healthy);
    scratch.sh("mv film m/film; reelfs unmount m; reelfs mount host/d?.img m");
    scratch.assert_holds("m/film", &film);
}

#[test]
fn one_mount_moves_the_log_of_a_version_1_volume_off_the_start_of_its_disks() {
    let scratch = Scratch::empty();
    scratch.put("volume.tar.xz", include_bytes!("formats/1.tar.xz"));
    scratch.sh("tar xf volume.tar.xz; reelfs mount d?.img m; reelfs unmount m");
    scratch.sh(
        "for disk in d?.img; do dd if=/dev/zero of=$disk bs=1M seek=1 count=1 conv=notrunc status=none; done",
    );
    scratch.sh("reelfs mount -o ro d?.img m");
    assert_eq!(scratch.sh("getfattr --only-values -n user.note m/small"), "kept");
}
