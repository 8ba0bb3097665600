//! Reservations in advance, on a disk that carries two streams.

use crate::admission::{is_refused, play, two_seats};
use crate::cold::tier;
use crate::site::eventually;

#[test]
fn a_booking_is_confirmed_or_refused_at_once_and_outlasts_a_remount() {
    let site = two_seats("");
    site.sh("reelfs reserve m/clip0 --at +2h --for 1h; reelfs reserve m/clip1 --at +150m --for 1h");
    site.remount("");
    site.fails("reelfs reserve m/clip2 --at +170m", 1, "is booked out at");
    site.sh(
        "reelfs reserve m/clip2 --at +190m; reelfs reserve m --cancel 1; reelfs reserve m/clip3 --at +170m",
    );
    assert_eq!(site.json("reelfs reserve m --list --json").as_array().unwrap().len(), 3);
    let _far_from_any_booking = [play(&site, 0), play(&site, 1)];
    for (arguments, words) in [
        ("m/clip0 --at 2001-01-01T10:00", "in the past"),
        ("m/clip0 --at soon", "--at"),
        ("m --cancel 9", "no booking 9"),
        ("m/clip2 --at +1m", "booked out"),
    ] {
        site.fails(&format!("reelfs reserve {arguments}"), 1, words);
    }
}

#[test]
fn those_who_walk_in_cannot_take_a_booked_place() {
    let site = two_seats("");
    site.sh("reelfs reserve m/clip3 --at +3m");
    let _first = play(&site, 0);
    assert!(is_refused(&site, "m/clip1"), "it could still be playing then");
    site.sh("reelfs reserve m --cancel 1; reelfs reserve m/clip2 --at +5s --for 10m");
    assert!(is_refused(&site, "m/clip1"));
    site.sh("head -c 1 m/clip2 >/dev/null");
    assert!(is_refused(&site, "m/clip1"), "a glance does not use the booking up");
    let _booked = play(&site, 2);
    assert_eq!(site.status().reservations[0].state, "playing");
}

#[test]
fn a_viewer_who_has_outlasted_its_clip_gives_way_to_a_booking() {
    let site = two_seats("pause=1s");
    site.sh("truncate -s 2M m/clip[01]; reelfs settle m; reelfs reserve m/clip2 --at +36s");
    let viewers = ["m/clip0", "m/clip1"].map(|name| site.open(name).unwrap());
    eventually("the place was held", || {
        viewers
            .iter()
            .for_each(|viewer| std::os::unix::fs::FileExt::read_exact_at(viewer, &mut [0], 0).unwrap());
        site.status().reservations[0].state == "held"
    });
    assert_eq!(site.status().streams.iter().filter(|stream| stream.guaranteed).count(), 1);
}

#[test]
fn a_cold_clip_is_staged_for_its_booking_and_stays() {
    let site = two_seats("head=0");
    site.put("jukebox.toml", b"kind = 'simulated'\nfolder = 'j'\nspeed = 100\n");
    site.sh("reelfs library add m --config jukebox.toml; reelfs archive m/clip[01]; reelfs evict m/clip[01]; reelfs reserve m/clip0 --at +1h");
    site.remount("head=0");
    eventually("it was staged", || tier(&site, "m/clip0") == "both");
    site.fails("reelfs evict m/clip0", 1, "it is booked");
    site.sh("echo \"load = '100h'\" >>jukebox.toml");
    site.remount("head=0");
    site.fails("reelfs reserve m/clip1 --at +10m", 1, "cannot have it ready before");
}
