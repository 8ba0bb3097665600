//! Tells whether a disk holds anything, before it is overwritten.

use super::{Buffer, Disk};
use crate::units::MIB;
use std::io;

/// Marks that only serve to name what was found. Where each lies is from that format's specification.
const MARKS: [(usize, &[u8], &str); 12] = [
    (0, b"REELFS", "a reelfs volume"),
    (0, b"XFSB", "an XFS filesystem"),
    (0, b"LUKS\xba\xbe", "a LUKS container"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (512, b"EFI PART", "a GPT partition table"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"\xfc\x4e\x2b\xa9", "an md RAID member"),
    (65600, b"_BHRfS_M", "a btrfs filesystem"),
    (510, b"\x55\xaa", "a partition table or a FAT filesystem"),
];

/// What the disk holds, or `None` if it is blank. Every filesystem, partition table and RAID format
/// keeps a label in the first or the last mebibyte, so anything but zeros there counts, known or not.
pub fn contents(disk: &dyn Disk) -> io::Result<Option<&'static str>> {
    let len = disk.size().min(MIB);
    if len == 0 {
        return Ok(None);
    }
    let (mut head, mut tail) = (Buffer::zeroed(len as usize), Buffer::zeroed(len as usize));
    disk.read(0, &mut [&mut head])?;
    disk.read(disk.size() - len, &mut [&mut tail])?;
    let known =
        MARKS.iter().find(|(at, mark, _)| head.get(*at..at + mark.len()) == Some(mark)).map(|mark| mark.2);
    let written = head.iter().chain(tail.iter()).any(|byte| *byte != 0);
    Ok(known.or(written.then_some("data, perhaps a filesystem")))
}
