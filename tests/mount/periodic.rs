//! Periodic clips through a mount.

use crate::playing::PICTURES;
use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use reelfs::report::{Feed, StreamState};
use std::io::Read;
use std::os::unix::fs::FileExt;

const LEN: usize = 20 * MIB;

fn with_film(options: &str) -> Scratch {
    let scratch = Scratch::with(&format!("--size 256M --round 250ms {FAST} d{{0..3}}.img"), options);
    scratch.put("m/film", &noise(1, LEN));
    scratch.sh("setfattr -n user.reelfs.rate -v 8M m/film; setfattr -n user.reelfs.period -v 3s m/film; reelfs settle m");
    scratch
}

fn unix_time() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

fn next_start(scratch: &Scratch) -> f64 {
    scratch.sh("getfattr --only-values -n user.reelfs.next_start m/film").parse().unwrap()
}

#[test]
fn with_ample_room_a_viewer_starts_on_a_stream_of_its_own() {
    let scratch = with_film("");
    // A phase that is about to begin would be as prompt, and cheaper.
    eventually("it was between phases", || (1.5..2.2).contains(&(next_start(&scratch) - unix_time())));
    let _viewer = scratch.open("m/film").unwrap();
    assert_eq!(scratch.status().streams[0].feed, Feed::Private);
    scratch.assert_holds("m/film", &noise(1, LEN));
    scratch.assert_holds("m/.reelfs/bulk/film", &noise(1, LEN));
}

#[test]
fn viewers_wait_for_the_next_phase_and_cost_nothing_in_it() {
    let (scratch, bytes) = (with_film("private_below=0"), noise(1, LEN));
    let before = next_start(&scratch);
    scratch.remount("private_below=0");
    let (start, idle) = (next_start(&scratch), scratch.status());
    assert!(
        ((start - before + 1.5) % 3.0 - 1.5).abs() < 0.02 && start > unix_time() - 1.0,
        "the timetable survives: {before} {start}"
    );
    assert!(
        idle.load > 0.0 && idle.periodic[0].phases == 7 && idle.disks.iter().all(|disk| disk.read_bytes == 0)
    );
    let path = scratch.path("m/film");
    std::thread::scope(|scope| {
        for _ in 0..50 {
            scope.spawn(|| {
                let (mut film, mut head) = (std::fs::File::open(&path).unwrap(), vec![0; 4 * MIB]);
                assert!(unix_time() > start - 3.01);
                film.read_exact(&mut head).unwrap();
                assert!(head == bytes[..4 * MIB]);
            });
        }
        eventually("all were in a phase", || {
            scratch.status().streams.iter().filter(|stream| stream.feed == Feed::Phase).count() == 50
        });
        assert_eq!(
            (scratch.status().load, scratch.status().memory.reserved_bytes),
            (idle.load, idle.memory.reserved_bytes)
        );
    });
    assert!(scratch.status().disks.iter().map(|disk| disk.read_bytes).sum::<u64>() < 4 * LEN as u64);
}

#[test]
fn a_viewer_who_pauses_or_seeks_gets_a_stream_and_one_who_waits_can_be_killed() {
    let (scratch, bytes) = (with_film("private_below=0"), noise(1, LEN));
    let (film, mut block) = (scratch.open("m/film").unwrap(), vec![0; 100_000]);
    let mut read = |at: usize| {
        film.read_exact_at(&mut block, at as u64).unwrap();
        assert!(block == bytes[at..at + 100_000]);
    };
    read(0);
    eventually("the phase went on without it", || scratch.status().streams[0].state == StreamState::Paused);
    [100_000, 200_000, 12 * MIB].into_iter().for_each(read);
    assert!(scratch.status().streams[0].guaranteed);

    scratch.sh("setfattr -n user.reelfs.period -v 1h m/film; reelfs settle m");
    scratch.fails("timeout -s KILL 1 cat m/film >/dev/null", 137, "");
    eventually("its session ended", || {
        scratch.status().streams.iter().all(|stream| stream.state != StreamState::Waiting)
    });
}

#[test]
fn players_play_in_a_phase_with_the_index_at_the_end() {
    let scratch =
        Scratch::with(&format!("--size 256M --round 250ms {FAST} d{{0..3}}.img"), "private_below=0");
    scratch.sh(&format!("{PICTURES} film.mp4; cp film.mp4 m/; setfattr -n user.reelfs.period -v 1500ms m/film.mp4; reelfs settle m"));
    let len = scratch.path("film.mp4").metadata().unwrap().len();
    let middle = len / 4..len * 3 / 4;
    for player in [
        "ffmpeg -v error -i CLIP -f framemd5 -",
        "mpv --no-config --really-quiet --no-audio --of=framemd5 --ovc=rawvideo --o=- CLIP",
    ] {
        let mut playing = scratch.start(&format!("{} >frames", player.replace("CLIP", "m/film.mp4")));
        // No player gets to the middle of the clip before it has read the index.
        let mut feeds_in_the_middle = Vec::new();
        eventually("the player ended", || {
            let streams = scratch.status().streams;
            let in_the_middle = streams.iter().filter(|stream| middle.contains(&stream.position));
            feeds_in_the_middle.extend(in_the_middle.map(|stream| stream.feed));
            playing.0.try_wait().unwrap().is_some()
        });
        assert!(playing.0.wait().unwrap().success());
        assert_eq!(feeds_in_the_middle.first(), Some(&Feed::Phase), "{player}");
        scratch.sh(&format!("cmp frames <({})", player.replace("CLIP", "film.mp4")));
        eventually("its session ended", || scratch.status().streams.is_empty());
    }
    scratch.sh("cp m/.reelfs/bulk/film.mp4 copy; cmp copy film.mp4; reelfs unmount m; reelfs extract d{1..3}.img out; cmp out/film.mp4 film.mp4");
}

#[test]
fn a_period_that_does_not_fit_is_refused_with_the_reason() {
    let scratch = Scratch::with("--size 256M --disk-model rate=5MB/s,seek=1ms,latency=1ms d0.img", "");
    scratch.sh("head -c 40M /dev/zero >m/film; setfattr -n user.reelfs.rate -v 16M m/film");
    assert_eq!(errno(xattr::set(scratch.path("m/film"), "user.reelfs.period", b"2s")), Some(libc::EBUSY));
    assert!(
        scratch
            .sh("reelfs status m")
            .contains("/film cannot have that period: the volume can carry no more streams: it needs")
    );
    scratch.fails("getfattr -n user.reelfs.period m/film", 1, "No such attribute");
}

#[test]
fn a_period_outlasts_touch_a_copy_and_a_rate_that_does_not_fit() {
    let scratch = with_film("");
    scratch.sh("touch m/film; getfattr -n user.reelfs.next_start m/film");
    scratch.fails("setfattr -n user.reelfs.rate -v 90G m/film", 1, "Device or resource busy");
    assert_eq!(scratch.sh("getfattr --only-values -n user.reelfs.rate m/film"), "8M");
    scratch.sh(&format!("{PICTURES} m/a.mp4; setfattr -n user.reelfs.period -v 3s m/a.mp4"));
    scratch.sh(
        "cp --preserve=xattr m/a.mp4 m/b.mp4; reelfs settle m; getfattr -n user.reelfs.next_start m/b.mp4",
    );
}

#[test]
fn a_deleted_clip_leaves_its_time_and_space_to_the_next_although_a_scanner_has_seen_it() {
    let scratch =
        Scratch::with("--size 256M --round 500ms --disk-model rate=5MB/s,seek=1ms,latency=1ms d0.img", "");
    scratch.sh("setfattr -n user.reelfs.rate -v 8M m; setfattr -n user.reelfs.period -v 4s m");
    for name in ["m/first", "m/second"] {
        scratch.put(name, &noise(1, 11 * MIB));
        scratch.sh("reelfs settle m");
    }
    let on_air = || Vec::from_iter(scratch.status().periodic.into_iter().map(|clip| clip.path));
    assert_eq!(on_air(), ["/first"]);
    scratch.sh("ls -l m/.reelfs/bulk; rm m/first");
    eventually("the second clip had its period", || on_air() == ["/second"]);
}
