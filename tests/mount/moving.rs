//! Moving a library in and out.

use crate::scratch::{FAST, MIB, Scratch, noise};

/// Prints nothing if the trees agree in content, times, owners, modes, hard links and attributes.
const COMPARE: &str = "rsync -aHXcni --delete";

fn with_library(scratch: Scratch) -> Scratch {
    scratch.sh("mkdir -p old/films/deep old/empty");
    scratch.put("old/films/one.mkv", &noise(1, 20 * MIB));
    scratch.sh(r"cd old; ln films/one.mkv films/deep/twin; ln -s nowhere films/link; mkfifo pipe; touch nothing; echo x >$'films/-\n\xff $(x)'
        truncate -s 30M sparse; echo end | dd of=sparse bs=1M seek=9 conv=notrunc status=none
        setfattr -n user.note -v kept films/one.mkv films; chown -h 12:34 films/one.mkv films/link; chmod 4750 films/one.mkv; chmod 555 empty
        touch -hd '2001-02-03 04:05:06.789' films/* films");
    scratch
}

#[test]
fn import_keeps_everything_goes_on_where_it_stopped_and_overwrites_nothing() {
    let scratch = with_library(Scratch::new());
    scratch.sh("mkdir -p m/old/films/deep; head -c 7000001 old/films/one.mkv >m/old/films/deep/twin");
    scratch.fails(
        "reelfs import old/films/deep/twin m/old/films/deep",
        1,
        "twin is there already, and differs",
    );
    scratch.sh("chmod 1600 m/old/films/deep/twin");
    assert_eq!(scratch.sh("reelfs import old m"), "Copied and verified 4 files, 50.0 MiB.");
    scratch.remount("");
    assert_eq!(
        scratch.sh(&format!(
            "{COMPARE} -@-1 old/ m/old/; (($(du -k m/old/sparse | cut -f1) < 2000)); reelfs import old/. m/old"
        )),
        "Copied and verified 0 files, 0 B."
    );
    scratch.sh("echo mine >m/old/nothing");
    scratch.fails("reelfs import old m", 1, "nothing is there already, and differs");
    scratch.assert_holds("m/old/nothing", b"mine\n");
    for (arguments, words) in [
        ("old new", "not in a mounted reelfs volume"),
        ("nowhere m", "No such file"),
        ("m m/inside", "into itself"),
    ] {
        scratch.fails(&format!("reelfs import {arguments}"), 1, words);
    }
}

#[test]
fn import_stops_when_the_volume_is_full_and_finishes_once_it_has_grown() {
    let scratch = with_library(Scratch::with(&format!("--size 20M {FAST} d0.img"), ""));
    scratch.fails("reelfs import old m", 1, "the volume is full");
    assert_eq!(scratch.sh(&format!("reelfs disk add m d1.img --size 64M {FAST} >/dev/null; reelfs import old m >/dev/null; {COMPARE} old/ m/old/")), "");
}

#[test]
fn rsync_works_in_both_directions() {
    let scratch = with_library(Scratch::new());
    scratch.sh("rsync -aHX old/ m/old/");
    scratch.remount("");
    assert_eq!(
        scratch.sh(&format!("rsync -aHX m/old/ back/; {COMPARE} old/ back/; {COMPARE} old/ m/old/")),
        ""
    );
}

#[test]
fn import_fails_each_time_for_an_access_list_that_is_lost_and_widens_nothing() {
    // The owner and user 4002 may read and write. The group may not, though the mode shows the mask, 660.
    const LIST: &str =
        "0x0200000001000600ffffffff02000600a20f000004000000ffffffff10000600ffffffff20000000ffffffff";
    let scratch = Scratch::new();
    scratch.sh(&format!("echo x >shared; setfattr -n system.posix_acl_access -v {LIST} shared"));
    for _ in 0..2 {
        scratch.fails("reelfs import shared m", 1, "without system.posix_acl_access");
    }
    assert_eq!(scratch.sh("stat -c %a shared m/shared; cat m/shared"), "660\n600\nx");
}
