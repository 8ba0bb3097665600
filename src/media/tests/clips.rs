//! Clips made by ffmpeg, and what ffprobe says of them.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use crate::media::Basis::{self, Index, Mean};

pub const SECONDS: f64 = 8.0;
/// A still picture that turns to noise at 5.5 s, and a tone that turns to noise at 4 s.
const INPUTS: &str = "-f lavfi -i color=gray:s=64x48:r=25:d=8,noise=alls=90:allf=t:enable='gte(t,5.5)' \
    -f lavfi -i aevalsrc='if(lt(t,4),sin(2000*t),random(0)-0.5)':s=16000:d=8";

#[derive(Clone, Copy, PartialEq)]
pub enum Output {
    File,
    /// The muxer cannot go back to fill in lengths, so ffprobe gives no duration, or a guess.
    Pipe,
}
use Output::{File, Pipe};

const RECIPES: &[(&str, &str, Basis, Output, &str)] = &[
    ("mp4", "mp4", Index, File, "-c:v mpeg4 -q:v 3 -c:a aac -f mp4"),
    ("mp4 faststart", "mp4", Index, File, "-c:v libx264 -preset veryfast -movflags faststart -f mp4"),
    ("mp4 fragments", "mp4", Index, File, "-c:v mpeg4 -q:v 3 -an -movflags frag_keyframe+empty_moov -f mp4"),
    ("mp4 extended", "mp4", Index, File, "-c:v mpeg4 -movflags frag_keyframe -f mp4"),
    ("mov pcm", "mp4", Index, File, "-c:v mjpeg -c:a pcm_s16le -f mov"),
    ("m4a", "mp4", Index, File, "-vn -f ipod"),
    ("mkv", "matroska", Index, File, "-c:v mpeg4 -q:v 3 -g 100 -c:a flac -f matroska"),
    ("mkv cues first", "matroska", Index, File, "-c:v mpeg4 -an -reserve_index_space 2000 -f matroska"),
    ("mkv live", "matroska", Mean, Pipe, "-c:v mpeg4 -c:a mp2 -live 1 -f matroska"),
    ("webm", "webm", Index, File, "-c:v libvpx -deadline realtime -c:a libopus -f webm"),
    ("ts", "mpegts", Mean, File, "-c:v mpeg2video -bf 2 -ar 48000 -f mpegts"),
    ("ts wrap", "mpegts", Mean, File, "-c:v mpeg2video -an -output_ts_offset 95438 -f mpegts"),
    ("m2ts", "m2ts", Mean, File, "-c:v mpeg2video -c:a ac3 -ar 48000 -mpegts_m2ts_mode 1 -f mpegts"),
    ("avi", "avi", Index, File, "-c:v mpeg4 -q:v 3 -c:a pcm_s16le -f avi"),
    ("avi mp3", "avi", Index, File, "-c:v mpeg4 -c:a libmp3lame -ar 44100 -f avi"),
    ("mp3 cbr", "mp3", Mean, File, "-vn -ar 44100 -b:a 128k -f mp3"),
    ("mp3 cbr bare", "mp3", Mean, File, "-vn -ar 44100 -ac 2 -write_xing 0 -id3v2_version 0 -f mp3"),
    ("mp3 vbr", "mp3", Mean, File, "-vn -q:a 4 -write_id3v1 1 -metadata title=tone -f mp3"),
    ("mp3 vbr bare", "mp3", Mean, Pipe, "-vn -ar 44100 -q:a 4 -f mp3"),
    ("flac", "flac", Mean, File, "-vn -f flac"),
    ("flac piped", "flac", Mean, Pipe, "-vn -f flac"),
    ("vorbis", "ogg", Mean, File, "-vn -c:a libvorbis -f ogg"),
    ("opus", "ogg", Mean, File, "-vn -c:a libopus -f ogg"),
    ("ogg flac", "ogg", Mean, File, "-vn -c:a flac -f ogg"),
    ("theora", "ogg", Mean, File, "-an -c:v libtheora -f ogg"),
    ("wav", "wav", Mean, File, "-vn -f wav"),
    ("wav extensible", "wav", Mean, File, "-vn -c:a pcm_s24le -f wav"),
    ("wav adpcm", "wav", Mean, File, "-vn -c:a adpcm_ms -f wav"),
    ("rf64", "wav", Mean, File, "-vn -rf64 always -f wav"),
    ("wav piped", "wav", Mean, Pipe, "-vn -f wav"),
];

pub struct Clip {
    pub name: &'static str,
    pub container: &'static str,
    pub basis: Basis,
    pub output: Output,
    pub bytes: Vec<u8>,
}

pub static CLIPS: LazyLock<Vec<Clip>> = LazyLock::new(|| {
    let make = |&(name, container, basis, output, options)| {
        let bytes = ffmpeg(&[INPUTS, options].join(" "), output);
        Clip { name, container, basis, output, bytes }
    };
    RECIPES.iter().map(make).collect()
});

pub fn clip(name: &str) -> &'static [u8] {
    &CLIPS.iter().find(|clip| clip.name == name).expect("a recipe of that name").bytes
}

fn run(program: &str, arguments: &str, path: &Path) -> Vec<u8> {
    let output = Command::new(program)
        .args(["-v", "error"])
        .args(arguments.split_whitespace())
        .arg(path)
        .output()
        .unwrap_or_else(|error| panic!("these tests need {program}: {error}"));
    assert!(output.status.success(), "{program} {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub fn ffmpeg(arguments: &str, output: Output) -> Vec<u8> {
    if output == Pipe {
        return run("ffmpeg", arguments, Path::new("pipe:1"));
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("clip");
    run("ffmpeg", arguments, &path);
    std::fs::read(path).unwrap()
}

/// One row of numbers for each item that `entries` names.
pub fn ffprobe(bytes: &[u8], entries: &str) -> Vec<Vec<f64>> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    let text = run("ffprobe", &format!("-of csv=p=0 -show_entries {entries}"), file.path());
    let numbers = |line: &str| line.split(',').filter_map(|field| field.parse().ok()).collect::<Vec<_>>();
    String::from_utf8(text).unwrap().lines().map(numbers).filter(|row| !row.is_empty()).collect()
}
