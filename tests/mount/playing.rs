//! Clips that ffmpeg makes, played by ffmpeg and mpv.

use crate::scratch::{MIB, Scratch, errno, eventually, noise};
use reelfs::report::StreamState;
use std::io::{Read, Write};

pub const PICTURES: &str = "ffmpeg -v error -f lavfi -i testsrc2=s=320x180:r=25:d=6,noise=alls=40:allf=t -f lavfi -i sine=d=6 -c:v mpeg4 -q:v 2 -g 25";

#[test]
fn players_see_the_frames_of_the_source() {
    let scratch = Scratch::new();
    for name in ["film.mkv", "film.mp4", "film.ts", "film.avi"] {
        scratch.sh(&format!("{PICTURES} {name}; cp {name} m/"));
        let admitted = scratch.status().admitted;
        for player in [
            "ffmpeg -v error -i CLIP -f framemd5 -",
            "ffmpeg -v error -ss 4 -i CLIP -an -f framemd5 -",
            "mpv --no-config --really-quiet --no-audio --of=framemd5 --ovc=rawvideo --o=- CLIP",
        ] {
            let frames = |clip: &str| scratch.sh(&format!("{} | grep -v '^#'", player.replace("CLIP", clip)));
            let source = frames(name);
            assert!(
                source.lines().count() >= 25 && frames(&format!("m/{name}")) == source,
                "{player} {name}"
            );
        }
        assert!(scratch.status().admitted > admitted, "{name} was played with a reservation");
    }
}

#[test]
fn a_rate_is_found_by_content_and_can_be_overridden() {
    let scratch = Scratch::new();
    scratch.sh(&format!("{PICTURES} film.mkv; cp film.mkv m/no-suffix; reelfs settle m"));
    scratch.remount("");
    let info = scratch.json("reelfs info --json m/no-suffix");
    let duration: f64 =
        scratch.sh("ffprobe -v error -show_entries format=duration -of csv=p=0 film.mkv").parse().unwrap();
    assert!((info["duration_seconds"].as_f64().unwrap() / duration - 1.0).abs() < 0.01, "{info}");
    assert_eq!((&info["container"], &info["rate_source"]), (&"matroska".into(), &"index".into()));
    assert_eq!(
        scratch.sh("getfattr --only-values -n user.reelfs.rate m/no-suffix"),
        info["rate"].to_string()
    );
    assert_eq!(scratch.sh("getfattr -d -m - m/no-suffix"), "", "derived values are not listed");

    scratch.sh("setfattr -n user.reelfs.rate -v 40M m/no-suffix");
    assert_eq!(scratch.json("reelfs info --json m/no-suffix")["rate"], 40_000_000);
    for (name, value) in
        [("rate", "fast"), ("rate", "-1"), ("rate", ""), ("layout", "diagonal"), ("rtae", "16M")]
    {
        let set = xattr::set(scratch.path("m/no-suffix"), format!("user.reelfs.{name}"), value.as_bytes());
        assert_eq!(errno(set), Some(libc::EINVAL), "{name}={value}");
    }
    scratch.sh("setfattr -n user.reelfs.rate -v 0 m/no-suffix; cmp film.mkv m/no-suffix");
    assert_eq!(scratch.status().admitted, 0);
}

#[test]
fn a_damaged_clip_is_stored_and_served_from_slack() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "{PICTURES} film.mp4; head -c 500000 film.mp4 >cut.mp4; cp cut.mp4 m/; cmp cut.mp4 m/cut.mp4"
    ));
    assert_eq!(scratch.json("reelfs info --json m/cut.mp4")["rate_source"], "none");
}

#[test]
fn faststart_and_sparse_copies_give_the_same_bytes_as_the_host() {
    let scratch = Scratch::new();
    scratch.sh(&format!("{PICTURES} film.mkv; for to in . m; do ffmpeg -v error -i film.mkv -c copy -movflags +faststart $to/fast.mp4; done"));
    scratch.sh("truncate -s 40M sparse; dd if=film.mkv of=sparse seek=9 bs=1M conv=notrunc status=none; cp --sparse=always sparse m/");
    scratch.remount("");
    scratch.sh("cmp fast.mp4 m/fast.mp4; cmp sparse m/sparse; (($(du -k m/sparse | cut -f1) < 20000))");
}

#[test]
fn a_recording_is_reserved_and_can_be_read_while_it_grows() {
    let (scratch, bytes) = (Scratch::new(), noise(1, 20 * MIB));
    scratch.sh("mkdir m/live; setfattr -n user.reelfs.rate -v 8M m/live");
    let mut recorder = std::fs::File::create(scratch.path("m/live/news.ts")).unwrap();
    assert_eq!(scratch.status().streams[0].state, StreamState::Recording);
    let mut viewer = scratch.open("m/live/news.ts").unwrap();
    for chunk in bytes.chunks(188 * 1000) {
        recorder.write_all(chunk).unwrap();
        let mut seen = Vec::new();
        viewer.read_to_end(&mut seen).unwrap();
        assert!(seen == chunk);
    }
    assert!(scratch.status().streams.iter().filter(|stream| stream.guaranteed).count() == 2);
    drop((recorder, viewer));
    eventually("both reservations ended", || scratch.status().memory.reserved_bytes == 0);
}
