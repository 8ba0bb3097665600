//! Playing while staging, on the simulated jukebox.

use crate::cold::{LEN, tier};
use crate::site::{FAST, MIB, Site, errno, eventually, noise};
use std::io::Read;
use std::os::unix::fs::FileExt;

/// Changes a medium in about two seconds.
fn with_jukebox(options: &str, settings: &str) -> Site {
    let site = Site::with(&format!("--size 512M {FAST} d{{0..3}}.img"), options);
    site.put("jukebox.toml", format!("kind = 'simulated'\nfolder = 'j'\nspeed = 20\n{settings}").as_bytes());
    site.sh("reelfs library add m --config jukebox.toml");
    site
}

fn with_cold_film(options: &str, settings: &str) -> Site {
    let site = with_jukebox(options, settings);
    site.put("m/film", &noise(1, LEN));
    site.sh("setfattr -n user.reelfs.rate -v 4M m/film; reelfs archive m/film; reelfs evict m/film");
    site.remount(options);
    site
}

/// From now on a load takes this long, before the speed factor.
fn slow_down(site: &Site, load: &str, options: &str) {
    site.sh(&format!("echo \"load = '{load}'\" >>jukebox.toml"));
    site.remount(options);
}

fn loads(site: &Site) -> u64 {
    site.status().drives.iter().map(|drive| drive.loads).sum()
}

const FILM: &str = "ffmpeg -v error -f lavfi -i testsrc2=s=320x180:r=25:d=22,noise=alls=40:allf=t -f lavfi -i sine=d=22 -c:v mpeg4 -b:v 12M -maxrate 12M -bufsize 1M -qmin 1 -g 25";

#[test]
fn scanners_load_no_medium_and_ffmpeg_plays_a_cold_clip_in_real_time() {
    let site = with_jukebox("", "");
    site.sh(&format!(
        "{FILM} film.mkv; for kind in mp4 ts avi; do ffmpeg -v error -i film.mkv -c copy film.$kind; done"
    ));
    site.sh("ffmpeg -v error -i film.mkv -c copy -movflags +faststart fast.mp4; cp f*.* m/; reelfs archive m; reelfs evict m; cp film.mkv m/warm.mkv");
    site.remount("");
    site.sh("ls -l m; du m; mv m/film.avi m/moved.avi; for round in {1..7}; do ls m/*; done | xargs -P 32 -n 1 ffprobe -v error");
    assert!(
        ["film.mkv", "film.mp4", "film.ts", "moved.avi", "fast.mp4"]
            .iter()
            .all(|name| tier(&site, &format!("m/{name}")) == "cold")
    );
    assert!(loads(&site) == 0 && site.status().recalls.is_empty());

    let frames = |clip: &str, pace: &str| {
        site.sh(&format!("ffmpeg -v error {pace} -i {clip} -f framemd5 - | grep -v '^#'"))
    };
    let mut beside = site.start("ffmpeg -v error -re -i m/warm.mkv -c copy -f null -");
    assert!(frames("m/film.mp4", "-re") == frames("film.mp4", "") && beside.0.wait().unwrap().success());
    assert_eq!((loads(&site), site.status().stalls, tier(&site, "m/film.mp4")), (1, 0, "both".into()));
}

#[test]
fn every_scheduler_serves_readers_who_share_a_recall_and_one_who_seeks() {
    let (site, bytes) = (with_cold_film("head=0", ""), noise(1, LEN));
    for scheduler in ["aperiodic", "jeqs", "jeqs_eqt", "fcfs"] {
        site.remount(&format!("head=0,jukebox={scheduler}"));
        let mut readers = [0, 1].map(|_| site.start("cmp m/film j/medium001/film"));
        eventually(
            "both waited for one recall",
            || matches!(&site.status().recalls[..], [recall] if recall.readers == 2 && recall.starts_in_seconds.is_some()),
        );
        assert!(readers.iter_mut().all(|reader| reader.0.wait().unwrap().success()));
        assert_eq!(site.status().stalls, 0, "{scheduler}");
        site.sh("reelfs evict m/film");
    }
    let mut block = [0; 4096];
    site.open("m/film").unwrap().read_exact_at(&mut block, 20 * MIB as u64).unwrap();
    assert!(block == bytes[20 * MIB..][..4096]);
    eventually("the recall ended", || site.status().recalls.is_empty());
    let absent = site.json("reelfs info --json m/film")["absent_bytes"].as_u64().unwrap();
    assert!(absent > 15 * MIB as u64, "what lies before the seek is not staged");
}

#[test]
fn parked_readers_hold_up_nobody_and_can_be_killed() {
    let site = with_cold_film("", "");
    site.put("m/warm", &noise(2, LEN));
    slow_down(&site, "1h", "");
    let parked = Vec::from_iter((0..64).map(|_| site.start("cat m/film >/dev/null")));
    eventually("all were parked", || {
        site.status().recalls.iter().map(|recall| recall.readers).sum::<u64>() == 64
    });
    site.sh("ls -l m; setfattr -n user.reelfs.rate -v 16M m/warm");
    site.assert_holds("m/warm", &noise(2, LEN));
    drop(parked);
    site.fails("timeout -s KILL 1 cat m/film >/dev/null || exit 9", 9, "");
    eventually("all that they held was free", || {
        let status = site.status();
        status.recalls.is_empty() && status.streams.is_empty() && status.memory.reserved_bytes == 0
    });
}

#[test]
fn a_wait_past_the_limit_is_refused_at_once_and_the_medium_is_named() {
    let site = with_cold_film("", "");
    slow_down(&site, "1h", "recall_wait=1m");
    assert_eq!(errno(site.open("m/film").unwrap().read_to_end(&mut Vec::new())), Some(libc::ETIMEDOUT));
    assert!(site.sh("cat log").contains("/film cannot be had from medium medium001 within recall_wait (1m)"));
}

#[test]
fn the_work_of_a_failed_drive_goes_to_another() {
    let site = with_cold_film("", "drives = 2");
    site.sh("touch j/drive0.broken; cmp m/film j/medium001/film");
    let drives = site.status().drives;
    assert_eq!((&drives[0].state[..], drives[1].loads), ("failed", 1));
    assert!(site.status().problems[0].starts_with("drive 0 of library 0 has failed"));
}
