//! What is left after damage, and how to get it out.

use crate::scratch::{FAST, MIB, Scratch, noise};
use reelfs::report::Health;
use std::os::unix::fs::FileExt;

fn with_film(redundancy: &str) -> Scratch {
    let scratch = Scratch::with(&format!("--size 64M --redundancy {redundancy} {FAST} d{{0..2}}.img"), "");
    scratch.put("film", &noise(1, 20 * MIB + 11));
    scratch.sh("cp film m/; echo words >m/note; reelfs settle m");
    scratch
}

/// Zeroes each block of the images that `is_hit`. Returns how many there were.
fn destroy_blocks(scratch: &Scratch, is_hit: impl Fn(&[u8]) -> bool) -> usize {
    let mut count = 0;
    for image in ["d0.img", "d1.img", "d2.img"] {
        let bytes = std::fs::read(scratch.path(image)).unwrap();
        for (index, _) in bytes.chunks(4096).enumerate().filter(|(_, block)| is_hit(block)) {
            scratch.create(image).write_all_at(&[0; 4096], 4096 * index as u64).unwrap();
            count += 1;
        }
    }
    count
}

#[test]
fn damage_is_remembered_until_it_is_written_over_or_reads_again() {
    let scratch = with_film("none");
    let block = noise(1, 20 * MIB + 11)[8 * MIB..][..4096].to_vec();
    scratch.sh("reelfs unmount m; mkdir whole; cp d?.img whole/");
    assert_eq!(destroy_blocks(&scratch, |found| found == block), 1);
    scratch.mount("");
    scratch.fails("cat m/film >/dev/null", 1, "Input/output error");
    scratch.remount("");
    assert!(scratch.sh("reelfs status m | sed -n 1p").contains("damaged (1 file beyond repair)"));
    scratch.fails("reelfs scrub m", 1, "damaged beyond repair: /film");

    // The fault was the cable's after all.
    for image in ["d0.img", "d1.img", "d2.img"] {
        let whole = std::fs::read(scratch.path("whole").join(image)).unwrap();
        if let Some(index) = whole.chunks(4096).position(|found| found == block) {
            scratch.create(image).write_all_at(&block, 4096 * index as u64).unwrap();
        }
    }
    scratch.sh("reelfs scrub m");
    assert_eq!(destroy_blocks(&scratch, |found| found == block), 1);
    scratch.fails("reelfs scrub m", 1, "damaged beyond repair: /film");
    scratch.sh("cp film m/film; sync m/film");
    assert_eq!(scratch.status().health, Health::Healthy);
}

#[test]
fn a_scrub_of_a_volume_that_lacks_a_disk_does_not_exit_with_0() {
    let scratch = with_film("parity");
    scratch.sh("reelfs unmount m; rm d1.img");
    scratch.mount("degraded");
    scratch.fails("reelfs scrub m", 1, "problem: disk 1");
}

#[test]
fn lost_metadata_is_never_called_whole() {
    let scratch = with_film("parity");
    scratch.sh("touch m/unmistakable; sync m; touch m/later; reelfs unmount m");
    assert!(destroy_blocks(&scratch, |block| block.windows(12).any(|name| name == b"unmistakable")) >= 3);
    scratch.fails("reelfs extract d?.img out", 1, "Metadata was lost");
    scratch.fails("reelfs check d?.img", 4, "may be missing");
    scratch.fails("reelfs check --repair d?.img", 1, "may be missing");
}

#[test]
fn extract_reads_stale_disks_and_disks_with_no_superblock() {
    let scratch = with_film("parity");
    scratch.sh("reelfs unmount m; cp d0.img old");
    scratch.mount("");
    scratch.sh("reelfs unmount m; reelfs extract old d2.img stale; cmp film stale/film");
    scratch.sh("for at in 0 63; do dd if=/dev/urandom of=d0.img bs=1M seek=$at count=1 conv=notrunc status=none; done");
    scratch.sh("reelfs extract d0.img d2.img nameless; cmp film nameless/film");
    scratch.fails("reelfs extract d2.img one", 1, "damaged: /film");
}

#[test]
fn disks_that_were_all_wiped_at_both_ends_are_searched() {
    let scratch = with_film("parity");
    scratch.sh("reelfs scrub m; mv m/note m/renamed; reelfs unmount m");
    scratch.sh("for d in d?.img; do for at in 0 63; do dd if=/dev/zero of=$d bs=1M seek=$at count=1 conv=notrunc status=none; done; done");
    scratch.sh("reelfs extract d2.img d0.img out; cmp film out/film; grep -q words out/renamed");
    scratch.fails("reelfs extract film none", 1, "no reelfs superblock and no metadata");
}

#[test]
fn a_label_that_was_written_to_all_disks_by_mistake_is_undone_only_by_force() {
    let scratch = with_film("parity");
    scratch.sh("reelfs unmount m; for d in d?.img; do mkswap -q -f $d; done; cksum d?.img >sums");
    scratch.fails("reelfs mount -o degraded d?.img m", 1, "check --repair --force");
    scratch.sh("reelfs check --repair d?.img || true; reelfs extract d?.img out; cmp film out/film; cksum d?.img | cmp sums");
    scratch.fails("reelfs check --repair --force d?.img", 1, "repaired");
    scratch.mount("");
    scratch.sh("cmp film m/film");
}

#[test]
fn a_backup_stands_in_for_all_metadata() {
    let scratch = with_film("parity");
    scratch.sh(&format!(
        "reelfs backup m catalog; reelfs backup m catalog; mkfs-reelfs --size 32M {FAST} other"
    ));
    scratch.fails("reelfs backup m m/catalog", 1, "inside the volume");
    scratch.fails("reelfs backup m film", 1, "nothing else is overwritten");
    scratch.fails("reelfs mount other n; reelfs backup n catalog", 1, "backup of another volume");
    assert_eq!(scratch.sh("stat -c %a catalog; reelfs unmount n; reelfs unmount m"), "600");
    assert!(
        destroy_blocks(&scratch, |block| block.starts_with(b"REELLOG") || block.starts_with(b"REELFS")) > 6
    );

    scratch.fails("reelfs extract d?.img none", 1, "--catalog");
    scratch
        .sh("reelfs extract --catalog catalog d1.img d2.img out; cmp film out/film; grep -q words out/note");
    scratch.fails("reelfs extract --catalog catalog other none", 1, "none of these disks");
    scratch.fails("reelfs extract --catalog film d?.img none", 1, "not a file that `reelfs backup` has made");
    scratch.fails(
        "truncate -s -1 catalog; reelfs extract --catalog catalog d?.img short",
        1,
        "Metadata was lost",
    );
}
