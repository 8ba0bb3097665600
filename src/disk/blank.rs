//! Tells whether a disk holds anything, before it is overwritten.

use super::{Buffer, Disk, MAGIC};
use crate::units::MIB;
use std::io;

/// The signatures of other formats: where each lies, its bytes, and what to call it. A more exact one comes
/// before one that it shares with others.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"XFSB", "an XFS filesystem"),
    (0, b"LUKS\xba\xbe", "a LUKS container"),
    (0, b"hsqs", "a SquashFS filesystem"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"bluestore block device", "a Ceph OSD"),
    (0, b"\xfc\x4e\x2b\xa9", "an md RAID member"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (3, b"-FVE-FS-", "a BitLocker volume"),
    (32, b"NXSB", "an APFS container"),
    (257, b"ustar", "a tar archive"),
    (512, b"EFI PART", "a GPT partition table"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS filesystem"),
    (1024, b"H+\x00\x04", "an HFS+ filesystem"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"EFI PART", "a GPT partition table"),
    (4096, b"\xfc\x4e\x2b\xa9", "an md RAID member"),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs device"),
    (16384, b"\x01\x01\0\0\0\0\0\0\0\0\0\x01", "a ZFS device"),
    (32768, b"JFS1", "a JFS filesystem"),
    (32769, b"CD001", "an ISO 9660 filesystem"),
    (32769, b"BEA01", "a UDF filesystem"),
    (65588, b"ReIsEr", "a ReiserFS filesystem"),
    (65600, b"_BHRfS_M", "a btrfs filesystem"),
    (510, b"\x55\xaa", "a partition table or a FAT filesystem"),
];

/// The other format whose signature is in `head`, the start of a disk. The first `skip` bytes are known
/// to be ours, and may look like anything.
pub fn foreign_signature(head: &[u8], skip: usize) -> Option<&'static str> {
    let is_found = |at: usize, bytes: &[u8]| at >= skip && head.get(at..at + bytes.len()) == Some(bytes);
    SIGNATURES.iter().find(|(at, bytes, _)| is_found(*at, bytes)).map(|(_, _, name)| *name)
}

/// What the disk holds, or `None` if it is blank. Every filesystem, partition table and RAID format
/// keeps a label in the first or the last mebibyte, so anything but zeros there counts, known or not.
pub fn contents(disk: &dyn Disk) -> io::Result<Option<&'static str>> {
    let len = disk.size().min(MIB);
    if len == 0 {
        return Ok(None);
    }
    let mut head = Buffer::zeroed(len as usize);
    let mut tail = Buffer::zeroed(len as usize);
    disk.read(0, &mut [&mut head])?;
    disk.read(disk.size() - len, &mut [&mut tail])?;
    let known = if head.starts_with(MAGIC) { Some("a reelfs volume") } else { foreign_signature(&head, 0) };
    let written = !is_zero(&head) || !is_zero(&tail);
    Ok(known.or(written.then_some("data, perhaps a filesystem")))
}

pub fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}
