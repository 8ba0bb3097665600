//! Reservations in advance, on a disk that carries two streams.

use crate::admission::{is_refused, play, room_for_two};
use crate::cold::tier;
use crate::scratch::eventually;

#[test]
fn a_booking_is_confirmed_or_refused_at_once_and_outlasts_a_remount() {
    let scratch = room_for_two("");
    scratch.sh("reelfs reserve m/clip0 --at +2h --for 1h; reelfs reserve m/clip1 --at +150m --for 1h");
    scratch.remount("");
    scratch.fails("reelfs reserve m/clip2 --at +170m", 1, "is booked out at");
    scratch.sh(
        "reelfs reserve m/clip2 --at +190m; reelfs reserve m --cancel 1; reelfs reserve m/clip3 --at +170m",
    );
    assert_eq!(scratch.json("reelfs reserve m --list --json").as_array().unwrap().len(), 3);
    let _far_from_any_booking = [play(&scratch, 0), play(&scratch, 1)];
    for (arguments, words) in [
        ("m/clip0 --at 2001-01-01T10:00", "in the past"),
        ("m/clip0 --at soon", "--at"),
        ("m --cancel 9", "no booking 9"),
        ("m/clip2 --at +1m", "booked out"),
    ] {
        scratch.fails(&format!("reelfs reserve {arguments}"), 1, words);
    }
}

#[test]
fn those_who_walk_in_cannot_take_a_booked_place() {
    let scratch = room_for_two("");
    scratch.sh("reelfs reserve m/clip3 --at +3m");
    let _first = play(&scratch, 0);
    assert!(is_refused(&scratch, "m/clip1"), "it could still be playing then");
    scratch.sh("reelfs reserve m --cancel 1; reelfs reserve m/clip2 --at +5s --for 10m");
    assert!(is_refused(&scratch, "m/clip1"));
    scratch.sh("head -c 1 m/clip2 >/dev/null");
    assert!(is_refused(&scratch, "m/clip1"), "a glance does not use the booking up");
    let _booked = play(&scratch, 2);
    assert_eq!(scratch.status().reservations[0].state, "playing");
}

#[test]
fn a_viewer_who_has_outlasted_its_clip_gives_way_to_a_booking() {
    let scratch = room_for_two("pause=1s");
    scratch.sh("truncate -s 2M m/clip[01]; reelfs settle m; reelfs reserve m/clip2 --at +36s");
    let viewers = ["m/clip0", "m/clip1"].map(|name| scratch.open(name).unwrap());
    eventually("the place was held", || {
        viewers
            .iter()
            .for_each(|viewer| std::os::unix::fs::FileExt::read_exact_at(viewer, &mut [0], 0).unwrap());
        scratch.status().reservations[0].state == "held"
    });
    assert_eq!(scratch.status().streams.iter().filter(|stream| stream.guaranteed).count(), 1);
}

#[test]
fn a_cold_clip_is_staged_for_its_booking_and_stays() {
    let scratch = room_for_two("head=0");
    scratch.put("jukebox.toml", b"kind = 'simulated'\nfolder = 'j'\nspeed = 100\n");
    scratch.sh("reelfs library add m --config jukebox.toml; reelfs archive m/clip[01]; reelfs evict m/clip[01]; reelfs reserve m/clip0 --at +1h");
    scratch.remount("head=0");
    eventually("it was staged", || tier(&scratch, "m/clip0") == "both");
    scratch.fails("reelfs evict m/clip0", 1, "it is booked");
    scratch.sh("echo \"load = '100h'\" >>jukebox.toml");
    scratch.remount("head=0");
    scratch.fails("reelfs reserve m/clip1 --at +10m", 1, "cannot have it ready before");
}
