//! Users other than root.

use crate::scratch::{FAST, Scratch};

const NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

#[test]
fn a_second_user_is_held_to_the_modes_and_kept_from_the_admin_socket() {
    let scratch = Scratch::new();
    scratch
        .sh("echo open >m/open; echo shut >m/shut; chmod 644 m/open; chmod 600 m/shut; cp $(which reelfs) .");
    assert_eq!(scratch.sh(&format!("{NOBODY} cat m/open m/.reelfs/bulk/open")), "open\nopen");
    for denied in
        ["cat m/shut", "cat m/.reelfs/bulk/shut", "touch m/new", "setfattr -n user.reelfs.rate -v 1M m/open"]
    {
        scratch.fails(&format!("{NOBODY} {denied}"), 1, "Permission denied");
    }
    scratch.fails(&format!("{NOBODY} ./reelfs unmount m"), 1, "only root and the user who mounted");
}

#[test]
fn an_ordinary_user_formats_mounts_and_unmounts() {
    let scratch = Scratch::empty();
    let session = format!(
        "cd home; trap 'fusermount3 -quz m || true' EXIT; ./mkfs-reelfs --size 256M {FAST} d0.img d1.img; ./reelfs mount d?.img m
        cp reelfs m/; ./reelfs status m; ./reelfs unmount m; ./reelfs mount d?.img m; cmp reelfs m/reelfs; ./reelfs unmount m"
    );
    scratch.put("session", session.as_bytes());
    scratch.sh("mkdir home dev; cp $(which reelfs mkfs-reelfs) home; chown nobody home");
    // Distributions open /dev/fuse to all, and containers may not; so the test has a node of its own.
    let private = "mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse";
    assert!(
        scratch
            .sh(&format!("unshare -m bash -ec '{private}; {NOBODY} bash -e session'"))
            .contains("is healthy")
    );
}

#[test]
fn changes_take_set_id_bits_and_capabilities_as_on_ext4() {
    let scratch = Scratch::with(&format!("--size 64M {FAST} d0.img"), "suid");
    scratch.sh("truncate -s 16M ext4; mkfs.ext4 -q ext4; mkdir e; mount -o loop ext4 e; echo source >source");
    let script = r#"
        cd $1
        writers=(
            ''
            'setpriv --bounding-set -fsetid'
            'setpriv --reuid 61001 --regid 61001 --clear-groups'
            'setpriv --reuid 61001 --regid 61001 --groups 61002'
            'setpriv --reuid 61001 --regid 61001 --clear-groups --inh-caps +fsetid --ambient-caps +fsetid'
        )
        changes=('echo >>$0' ': >$0' ': >>$0' 'truncate -s 2 $0' 'fallocate -l 9000 $0' 'fallocate -p -l 2 $0'
            'cp ../source $0' 'chgrp 61001 $0')
        for writer in "${!writers[@]}"; do for change in "${!changes[@]}"; do for mode in 6777 6666; do
            files+=("$writer-$change-$mode")
            echo content >"${files[-1]}"
        done; done; done
        chown 61001:61002 "${files[@]}"; chmod 6777 ./*-6777; chmod 6666 ./*-6666
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 "${files[@]}"
        for writer in "${!writers[@]}"; do for change in "${!changes[@]}"; do
            ${writers[writer]} sh -ec "for file in $writer-$change-*; do ${changes[change]//\$0/\$file}; done"
        done; done
        # The bits come while the file is open, and has been written to.
        exec 3>late; echo >&3; chmod 4777 late; ${writers[2]} sh -c 'echo >&3'
        exec 4>later; echo >&4
        setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 later; echo >&4
        stat -c '%n %a' late
        stat -c '%n %a' "${files[@]}"; getfattr -m security.capability "${files[@]}" later
    "#;
    scratch.put("script", script.as_bytes());
    let (ours, theirs) = (scratch.sh("bash -eu script m"), scratch.sh("bash -eu script e"));
    let differences =
        Vec::from_iter(ours.lines().zip(theirs.lines()).filter(|(ours, theirs)| ours != theirs));
    assert!(ours == theirs, "{differences:?}");
    assert!(ours.contains("2-0-6777 777") && ours.contains("0-0-6777 6777"), "{ours}");
}

#[test]
fn no_attribute_or_link_of_one_user_keeps_another_from_playing() {
    let scratch =
        Scratch::with("--size 256M --disk-model rate=100MB/s,seek=16ms,latency=9ms d{0..3}.img", "");
    let other = "setpriv --reuid 61002 --regid 61002 --clear-groups";
    scratch
        .sh("mkdir m/films; setfattr -n user.reelfs.rate -v 100M m/films; head -c 2M /dev/zero >m/films/film
        chmod 666 m/films/film; install -d -o nobody m/home");
    let greedy = "mkdir absurd; setfattr -n user.reelfs.rate -v 15G absurd; ln ../films/film absurd/
        for rate in 300M 100M 30M 10M 3M; do for clip in $rate.{1..12}; do
            truncate -s 4M $clip; setfattr -n user.reelfs.rate -v $rate $clip
            setfattr -n user.reelfs.period -v 1s $clip || break
        done; done";
    scratch.put("greedy", greedy.as_bytes());
    scratch.sh(&format!(
        "cd m/home; {NOBODY} bash -e ../../greedy; grep -q 'book_per_user allows 25%' ../../log"
    ));
    scratch.fails(&format!("{NOBODY} setfattr -n user.reelfs.rate -v 15G m/films/film"), 1, "not permitted");
    for _ in 0..2 {
        let status = scratch.status();
        assert!(!status.periodic.is_empty());
        assert!(status.disks.iter().all(|disk| disk.load / disk.slowdown <= 0.25), "{:?}", status.disks);
        assert_eq!(scratch.sh("getfattr --only-values -n user.reelfs.rate m/films/film"), "100M");
        scratch.sh(&format!("{other} cat m/films/film >/dev/null"));
        // A scrub ends with a checkpoint, which must keep the link that the film inherits through.
        scratch.sh("reelfs scrub m");
        scratch.remount("");
    }
}
