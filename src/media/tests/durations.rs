//! Every container gives the right duration.

use super::clips::{CLIPS, Output, SECONDS, clip, ffmpeg, ffprobe};
use super::{BURST, Metered, assert_lasts, assert_within_a_percent, noise, probe_bytes};
use crate::media::{Basis, ProbeError, probe};

fn position(bytes: &[u8], wanted: &[u8]) -> usize {
    bytes.windows(wanted.len()).position(|window| window == wanted).unwrap()
}

#[test]
fn every_container_agrees_with_ffprobe() {
    for clip in CLIPS.iter() {
        let seconds = match clip.output {
            Output::File => ffprobe(&clip.bytes, "format=duration")[0][0],
            Output::Pipe => SECONDS,
        };
        let probed = assert_lasts(&clip.bytes, seconds, clip.name);
        assert_eq!((probed.container, probed.basis), (clip.container, clip.basis), "{}", clip.name);
        assert!(probed.rate >= probed.mean, "{}", clip.name);
    }
}

#[test]
fn short_clips_take_few_reads() {
    for clip in CLIPS.iter() {
        let source = Metered::new(&clip.bytes);
        probe(&source, BURST).unwrap();
        assert!(source.reads.get() <= 6, "{}: {} reads", clip.name, source.reads.get());
    }
}

#[test]
fn transport_stream_is_found_after_junk_and_before_padding() {
    let bytes = [&noise(1, 5000), &clip("ts")[100..], &vec![0; 600_000]].concat();
    assert_lasts(&bytes, SECONDS, "junk");
}

#[test]
fn transport_stream_whose_clock_restarts_is_refused() {
    let long = ffmpeg("-f lavfi -i testsrc=s=32x32:r=5:d=60 -f mpegts", Output::File);
    assert!(matches!(probe_bytes(&[&long, clip("ts")].concat()), Err(ProbeError::Damaged(_))));
}

#[test]
fn cover_art_is_neither_read_nor_counted() {
    for name in ["mp3 cbr bare", "flac"] {
        let bytes = [b"ID3\x03\0\0\x02\0\0\0", &noise(2, 4 << 20)[..], clip(name)].concat();
        let source = Metered::new(&bytes);
        assert_eq!(probe(&source, BURST).unwrap(), probe_bytes(clip(name)).unwrap(), "{name}");
        assert!(source.bytes.get() < 1 << 20);
    }
}

#[test]
fn mp3s_joined_end_to_end_are_timed_together() {
    let once = probe_bytes(clip("mp3 vbr")).unwrap().duration.as_secs_f64();
    assert_lasts(&clip("mp3 vbr").repeat(80), once * 80.0, "joined");
}

#[test]
fn long_variable_mp3_with_no_frame_count_is_sampled() {
    let bytes = clip("mp3 vbr bare");
    let (once, times) = (probe_bytes(bytes).unwrap().duration.as_secs_f64(), (40 << 20) / bytes.len());
    let long = bytes.repeat(times);
    let source = Metered::new(&long);
    let probed = probe(&source, BURST).unwrap();
    assert_within_a_percent(probed.duration.as_secs_f64(), once * times as f64, "sampled");
    assert!(source.bytes.get() < 20 << 20);
}

#[test]
fn matroska_without_cues_gets_its_mean() {
    let mut bytes = clip("mkv cues first").to_vec();
    for _ in ["in the seek head", "the cues themselves"] {
        let id = position(&bytes, b"\x1c\x53\xbb\x6b");
        bytes[id + 3] = 0;
    }
    assert_eq!(assert_lasts(&bytes, SECONDS, "no cues").basis, Basis::Mean);
}

#[test]
fn matroska_clusters_may_have_unknown_sizes() {
    let mut bytes = clip("mkv live").to_vec();
    for at in 0..bytes.len() - 12 {
        if bytes[at..].starts_with(b"\x1f\x43\xb6\x75") {
            let extra = bytes[at + 4].leading_zeros() as usize;
            bytes[at + 4] = 0xff >> extra;
            bytes[at + 5..][..extra].fill(0xff);
        }
    }
    assert_lasts(&bytes, SECONDS, "unknown sizes");
}

#[test]
fn ogg_broadcast_joined_part_way_is_timed_from_its_first_page() {
    let bytes =
        ffmpeg("-f lavfi -i sine=d=30:r=8000 -c:a libvorbis -output_ts_offset 500 -f ogg", Output::File);
    assert_lasts(&bytes, 30.0, "late start");
}

#[test]
fn avi_without_an_index_gets_its_mean() {
    let mut bytes = clip("avi").to_vec();
    let index = position(&bytes, b"idx1");
    bytes[index..][..4].copy_from_slice(b"JUNK");
    assert_eq!(assert_lasts(&bytes, SECONDS, "no index").basis, Basis::Mean);
}

#[test]
fn long_fragmented_mp4_is_not_walked_whole() {
    let input = "-f lavfi -i color=s=256x192:r=25:d=8 -c:v rawvideo -pix_fmt rgb24 -f mov";
    for (flags, cut, basis) in [
        ("", 0, Basis::Index),
        ("+global_sidx+skip_trailer", 0, Basis::Index),
        ("+skip_trailer", 0, Basis::Mean),
        ("+skip_trailer", 1000, Basis::Mean),
    ] {
        let bytes = ffmpeg(&format!("{input} -movflags frag_keyframe+empty_moov{flags}"), Output::File);
        let source = Metered::new(&bytes[..bytes.len() - cut]);
        let probed = probe(&source, BURST).unwrap();
        assert_within_a_percent(probed.duration.as_secs_f64(), SECONDS, flags);
        assert_within_a_percent(probed.mean.bits_per_second() as f64, 256.0 * 192.0 * 24.0 * 25.0, flags);
        assert_eq!(probed.basis, basis, "{flags}");
        assert!(source.reads.get() < 80, "{flags}: {} reads", source.reads.get());
    }
}
