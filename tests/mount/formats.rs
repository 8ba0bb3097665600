//! A volume of each format version, as its release wrote it. These files are never made again.

use crate::scratch::Scratch;

const PATTERN: &str = "(yes 0123456789abcdefghijklmnopqrstuvwxyz! || true)";

#[test]
fn version_1_opens_whole_also_from_its_parity_and_takes_changes() {
    let scratch = Scratch::empty();
    scratch.put("volume.tar.xz", include_bytes!("formats/1.tar.xz"));
    scratch.sh("tar xf volume.tar.xz; reelfs check d?.img");
    for disks in ["-o ro,degraded d0.img d2.img d4.img", "d?.img"] {
        scratch.sh(&format!("reelfs mount {disks} m"));
        scratch.sh(&format!("{PATTERN} | head -c 3500000 | cmp - m/symlink; {PATTERN} | head -c 1300001 | cmp - m/.reelfs/bulk/matrix"));
        let small = scratch.sh("TZ=UTC stat -c '%a %u %g %h %y' m/small; cat m/folder/link; getfattr --only-values -n user.note m/small");
        assert_eq!(small, "4751 12 34 2 2001-02-03 04:05:06.789000000 +0000\nsmall\nkept");
        assert_eq!(
            scratch.sh("stat -c %t:%T m/null; stat -c '%s %b' m/sparse; tail -c 4 m/sparse"),
            "1:3\n5242884 2056\nend"
        );
        assert_eq!(scratch.json("reelfs info --json m/sound.wav")["duration_seconds"], 2.0);
        let periodic = &scratch.status().periodic[0];
        assert!(periodic.period_seconds == 3.0 && periodic.next_start.is_some());
        assert_eq!(
            (&scratch.status().reservations[0].path[..], crate::cold::tier(&scratch, "m/cold")),
            ("/sound.wav", "cold".into())
        );
        scratch.sh("reelfs unmount m");
    }
    // Its shelf was at /srv/shelf.
    let recall = format!(
        "mount --bind srv /srv; trap \"reelfs unmount m\" EXIT; reelfs mount d?.img m; {PATTERN} | head -c 900000 | cmp - m/cold"
    );
    scratch.sh(&format!("unshare --mount bash -ec '{recall}; reelfs library verify m'"));
    scratch.sh("reelfs mount d?.img m; echo more >>m/matrix; rm m/folder/rows; reelfs unmount m; reelfs check d?.img");
}

#[test]
fn version_2_opens_whole_and_its_absent_disk_catches_up() {
    let scratch = Scratch::empty();
    scratch.put("volume.tar.xz", include_bytes!("formats/2.tar.xz"));
    // d1.img was away while `late` was written.
    scratch.sh("tar xf volume.tar.xz; reelfs mount -o log=log d?.img m; reelfs settle m");
    scratch.sh("grep -q 'disk 1 is back' log");
    assert_eq!(crate::cold::tier(&scratch, "m/cold"), "cold");
    assert_eq!(scratch.json("reelfs library list --json m")[0]["media"].as_array().unwrap().len(), 1);
    scratch.sh("reelfs unmount m; reelfs mount -o ro,degraded d1.img d2.img m");
    scratch.sh(&format!(
        "{PATTERN} | head -c 3500000 | cmp - m/early; {PATTERN} | head -c 2500000 | cmp - m/late"
    ));
    scratch.sh("reelfs unmount m");
    // Its shelf was at /srv/shelf.
    let recall = format!(
        "mount --bind srv /srv; trap \"reelfs unmount m\" EXIT; reelfs mount d?.img m; {PATTERN} | head -c 900000 | cmp - m/cold"
    );
    scratch.sh(&format!("unshare --mount bash -ec '{recall}; reelfs library verify m'; reelfs check d?.img"));
}
