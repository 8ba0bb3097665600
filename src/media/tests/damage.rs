//! Bad input gives an error or a plausible rate, at a bounded cost.

use std::io;

use super::built::open_dml;
use super::clips::{CLIPS, clip};
use super::{BURST, Metered, noise, probe_bytes};
use crate::media::reader::HEAD_BYTES;
use crate::media::{ProbeError, Probed, Source, probe};

const SEEDS: u64 = 60;

fn for_each_file(check: impl Fn(&str, &[u8])) {
    CLIPS.iter().for_each(|clip| check(clip.name, &clip.bytes));
    check("open dml", &open_dml());
}

fn probe_cheaply(bytes: &[u8], what: &str) -> Option<Probed> {
    let source = Metered::new(bytes);
    let result = probe(&source, BURST);
    assert!(source.reads.get() <= 16, "{what}: {} reads", source.reads.get());
    assert!(source.bytes.get() <= 8 * bytes.len() as u64, "{what}: {} bytes", source.bytes.get());
    assert!(!matches!(result, Err(ProbeError::Io(_))), "{what}");
    result.ok()
}

#[test]
fn truncated_file_gives_an_error_or_a_rate_like_its_own() {
    for_each_file(|name, bytes| {
        let whole = probe_bytes(bytes).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..64).chain((0..SEEDS).map(|_| rng.usize(..bytes.len()))) {
            let what = format!("{name} cut to {len}");
            if let Some(cut) = probe_cheaply(&bytes[..len], &what) {
                assert!(cut.rate.bits_per_second() <= 3 * whole.rate.bits_per_second(), "{what}: {cut:?}");
                assert!(cut.duration <= whole.duration.mul_f64(1.01), "{what}: {cut:?}");
            }
        }
    });
}

#[test]
fn file_shorter_than_it_declares_is_damaged() {
    for name in ["mp4", "mp4 faststart", "mkv", "avi", "mp3 cbr", "mp3 vbr", "flac", "wav", "rf64"] {
        let half = &clip(name)[..clip(name).len() / 2];
        assert!(matches!(probe_bytes(half), Err(ProbeError::Damaged(_))), "{name}");
    }
}

#[test]
fn corrupted_file_is_probed_within_bounds() {
    for_each_file(|name, bytes| {
        for seed in 0..SEEDS {
            let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), bytes.to_vec());
            for _ in 0..rng.usize(1..12) {
                // Headers and indexes are near the ends.
                let reach = (16 << rng.u32(..12)).min(bytes.len() - 8);
                let at = if rng.bool() { rng.usize(..reach) } else { bytes.len() - 8 - rng.usize(..reach) };
                let value = [0, 0xff, rng.u8(..)][rng.usize(..3)];
                bytes[at..][..1 << rng.u32(..4)].fill(value);
            }
            if let Some(probed) = probe_cheaply(&bytes, &format!("{name}, seed {seed}")) {
                assert!(probed.rate >= probed.mean, "{name}, seed {seed}");
            }
        }
    });
}

#[test]
fn other_files_are_unknown_after_one_small_read() {
    let mut files =
        vec![vec![0; 100_000], vec![0xff; 100_000], vec![b'G'; 100_000], b"the free text".repeat(9000)];
    files.push([b"\0\0\0\x18ftypheic", &noise(0, 100_000)[..]].concat());
    files.push([b"RIFF\0\0\x01\0WEBP", &noise(0, 100_000)[..]].concat());
    for seed in 0..100 {
        files.push(noise(seed, 100_000));
        files.push([b"\xff\xfb\x90\x00", &noise(seed, 100_000)[..]].concat());
    }
    for (number, bytes) in files.iter().enumerate() {
        let source = Metered::new(bytes);
        assert!(matches!(probe(&source, BURST), Err(ProbeError::Unknown)), "file {number}");
        assert_eq!((source.reads.get(), source.bytes.get()), (1, HEAD_BYTES), "file {number}");
    }
    assert!(matches!(probe_bytes(&[]), Err(ProbeError::Unknown)));
}

#[test]
fn failing_source_is_not_mistaken_for_damage() {
    struct FailsPastHead(&'static [u8]);

    impl Source for FailsPastHead {
        fn size(&self) -> u64 {
            self.0.size()
        }

        fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
            (&self.0[..HEAD_BYTES as usize]).read_at(offset, buf)
        }
    }

    for name in ["mp4", "mkv", "ts", "avi", "mp3 cbr", "flac", "ogg flac"] {
        assert!(matches!(probe(&FailsPastHead(clip(name)), BURST), Err(ProbeError::Io(_))), "{name}");
    }
}
