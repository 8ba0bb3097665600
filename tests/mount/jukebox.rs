//! Playing while staging, on the simulated jukebox.

use crate::cold::{LEN, tier};
use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use std::io::Read;
use std::os::unix::fs::FileExt;

/// Changes a medium in about two seconds.
fn with_jukebox(options: &str, settings: &str) -> Scratch {
    let scratch = Scratch::with(&format!("--size 512M {FAST} d{{0..3}}.img"), options);
    scratch
        .put("jukebox.toml", format!("kind = 'simulated'\nfolder = 'j'\nspeed = 20\n{settings}").as_bytes());
    scratch.sh("reelfs library add m --config jukebox.toml");
    scratch
}

fn with_cold_film(options: &str, settings: &str) -> Scratch {
    let scratch = with_jukebox(options, settings);
    scratch.put("m/film", &noise(1, LEN));
    scratch.sh("setfattr -n user.reelfs.rate -v 4M m/film; reelfs archive m/film; reelfs evict m/film");
    scratch.remount(options);
    scratch
}

/// From now on a load takes this long, before the speed factor.
fn slow_down(scratch: &Scratch, load: &str, options: &str) {
    scratch.sh(&format!("echo \"load = '{load}'\" >>jukebox.toml"));
    scratch.remount(options);
}

fn loads(scratch: &Scratch) -> u64 {
    scratch.status().drives.iter().map(|drive| drive.loads).sum()
}

const FILM: &str = "ffmpeg -v error -f lavfi -i testsrc2=s=320x180:r=25:d=22,noise=alls=40:allf=t -f lavfi -i sine=d=22 -c:v mpeg4 -b:v 12M -maxrate 12M -bufsize 1M -qmin 1 -g 25";

#[test]
fn scanners_load_no_medium_and_ffmpeg_plays_a_cold_clip_in_real_time() {
    let scratch = with_jukebox("", "");
    scratch.sh(&format!(
        "{FILM} film.mkv; for kind in mp4 ts avi; do ffmpeg -v error -i film.mkv -c copy film.$kind; done"
    ));
    scratch.sh("ffmpeg -v error -i film.mkv -c copy -movflags +faststart fast.mp4; cp f*.* m/; reelfs archive m; reelfs evict m; cp film.mkv m/warm.mkv");
    scratch.remount("");
    scratch.sh("ls -l m; du m; mv m/film.avi m/moved.avi; for round in {1..7}; do ls m/*; done | xargs -P 32 -n 1 ffprobe -v error");
    assert!(
        ["film.mkv", "film.mp4", "film.ts", "moved.avi", "fast.mp4"]
            .iter()
            .all(|name| tier(&scratch, &format!("m/{name}")) == "cold")
    );
    assert!(loads(&scratch) == 0 && scratch.status().recalls.is_empty());

    let frames = |clip: &str, pace: &str| {
        scratch.sh(&format!("ffmpeg -v error {pace} -i {clip} -f framemd5 - | grep -v '^#'"))
    };
    let mut beside = scratch.start("ffmpeg -v error -re -i m/warm.mkv -c copy -f null -");
    assert!(frames("m/film.mp4", "-re") == frames("film.mp4", "") && beside.0.wait().unwrap().success());
    assert_eq!(
        (loads(&scratch), scratch.status().stalls, tier(&scratch, "m/film.mp4")),
        (1, 0, "both".into())
    );
}

#[test]
fn every_scheduler_serves_readers_who_share_a_recall_and_one_who_seeks() {
    let (scratch, bytes) = (with_cold_film("head=0", ""), noise(1, LEN));
    for scheduler in ["aperiodic", "jeqs", "jeqs_eqt", "fcfs"] {
        scratch.remount(&format!("head=0,jukebox={scheduler}"));
        let mut readers = [0, 1].map(|_| scratch.start("cmp m/film j/medium001/film"));
        eventually(
            "both waited for one recall",
            || matches!(&scratch.status().recalls[..], [recall] if recall.readers == 2 && recall.starts_in_seconds.is_some()),
        );
        assert!(readers.iter_mut().all(|reader| reader.0.wait().unwrap().success()));
        assert_eq!(scratch.status().stalls, 0, "{scheduler}");
        scratch.sh("reelfs evict m/film");
    }
    let mut block = [0; 4096];
    scratch.open("m/film").unwrap().read_exact_at(&mut block, 20 * MIB as u64).unwrap();
    assert!(block == bytes[20 * MIB..][..4096]);
    eventually("the recall ended", || scratch.status().recalls.is_empty());
    let absent = scratch.json("reelfs info --json m/film")["absent_bytes"].as_u64().unwrap();
    assert!(absent > 15 * MIB as u64, "what lies before the seek is not staged");
}

#[test]
fn parked_readers_hold_up_nobody_and_can_be_killed() {
    let scratch = with_cold_film("", "");
    scratch.put("m/warm", &noise(2, LEN));
    slow_down(&scratch, "1h", "");
    let parked = Vec::from_iter((0..64).map(|_| scratch.start("cat m/film >/dev/null")));
    eventually("all were parked", || {
        scratch.status().recalls.iter().map(|recall| recall.readers).sum::<u64>() == 64
    });
    scratch.sh("ls -l m; setfattr -n user.reelfs.rate -v 16M m/warm");
    scratch.assert_holds("m/warm", &noise(2, LEN));
    drop(parked);
    scratch.fails("timeout -s KILL 1 cat m/film >/dev/null || exit 9", 9, "");
    eventually("all that they held was free", || {
        let status = scratch.status();
        status.recalls.is_empty() && status.streams.is_empty() && status.memory.reserved_bytes == 0
    });
}

#[test]
fn a_wait_past_the_limit_is_refused_at_once_and_the_medium_is_named() {
    let scratch = with_cold_film("", "");
    slow_down(&scratch, "1h", "recall_wait=1m");
    assert_eq!(errno(scratch.open("m/film").unwrap().read_to_end(&mut Vec::new())), Some(libc::ETIMEDOUT));
    assert!(
        scratch.sh("cat log").contains("/film cannot be had from medium medium001 within recall_wait (1m)")
    );
}

#[test]
fn the_work_of_a_failed_drive_goes_to_another() {
    let scratch = with_cold_film("", "drives = 2");
    scratch.sh("touch j/drive0.broken; cmp m/film j/medium001/film");
    let drives = scratch.status().drives;
    assert_eq!((&drives[0].state[..], drives[1].loads), ("failed", 1));
    assert!(scratch.status().problems[0].starts_with("drive 0 of library 0 has failed"));
}
