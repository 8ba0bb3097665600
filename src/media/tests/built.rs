//! Files built by hand, because ffmpeg writes their like only at many gigabytes, or never.

use super::{BURST, Metered, assert_within_a_percent, probe_bytes};
use crate::media::reader::MAX_READS;
use crate::media::{Basis, ProbeError, probe};

fn be_words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn le_words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn atom(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&be_words(&[body.len() as u32 + 8]), &kind[..], &body].concat()
}

fn chunk(id: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&id[..], &le_words(&[body.len() as u32]), &body].concat()
}

/// A track of `count` samples a tick apart, whose `stsz` has the body `sizes`.
fn track(handler: &[u8; 4], per_second: u32, count: u32, sizes: &[u8]) -> Vec<u8> {
    let times = atom(b"stts", &[&be_words(&[0, 1, count, 1])]);
    let offsets = atom(b"co64", &[&be_words(&[0, 1, 1, 0])]);
    let info = atom(b"minf", &[&atom(b"stbl", &[&times, &atom(b"stsz", &[sizes]), &offsets])]);
    let header = atom(b"mdhd", &[&be_words(&[0, 0, 0, per_second, count])]);
    let media = atom(b"mdia", &[&header, &atom(b"hdlr", &[&[0; 8], handler]), &info]);
    atom(b"trak", &[&atom(b"tkhd", &[&be_words(&[0, 0, 0, 1])]), &media])
}

fn listed_sizes(count: u32, size: u32) -> Vec<u8> {
    [be_words(&[0, 0, count]), be_words(&[size]).repeat(count as usize)].concat()
}

/// The head of a file whose data box, of `data_bytes`, has a 64-bit size.
fn movie(tracks: &[u8], data_bytes: u64) -> Vec<u8> {
    let data = [b"\0\0\0\x01mdat", &(data_bytes + 16).to_be_bytes()[..]].concat();
    let header = atom(b"mvhd", &[&be_words(&[0, 0, 0, 1000, 0])]);
    [atom(b"ftyp", &[b"isom"]), atom(b"moov", &[&header, tracks]), data].concat()
}

#[test]
fn four_hour_film_with_many_tracks_is_within_the_limits() {
    let (seconds, languages) = (4 * 3600, 16);
    let video = track(b"vide", 60, 60 * seconds, &listed_sizes(60 * seconds, 100_000));
    let sound = track(b"soun", 47, 47 * seconds, &listed_sizes(47 * seconds, 1000));
    let bytes_per_second = 60 * 100_000 + 47 * 1000 * languages as u64;
    let data_bytes = bytes_per_second * u64::from(seconds);
    let head = movie(&[video, sound.repeat(languages)].concat(), data_bytes);
    let source = Metered::sparse(head.len() as u64 + data_bytes, vec![(0, &head)]);
    let probed = probe(&source, BURST).unwrap();
    assert_eq!(probed.duration.as_secs(), u64::from(seconds));
    assert_within_a_percent(probed.rate.bits_per_second() as f64, bytes_per_second as f64 * 8.0, "rate");
    assert!(source.reads.get() < MAX_READS / 8, "{} reads", source.reads.get());
}

#[test]
fn pictures_and_impossible_times_in_mp4_boxes_get_no_rate() {
    for (what, track) in [
        ("picture sequence", track(b"pict", 25, 50, &listed_sizes(50, 100))),
        ("one frame", track(b"vide", 1, 1, &listed_sizes(1, 5000))),
        ("tiny duration", track(b"vide", 90_000, 50, &listed_sizes(50, 100))),
        ("no clock", track(b"vide", 0, 50, &listed_sizes(50, 100))),
        ("endless samples", track(b"vide", 25, u32::MAX, &be_words(&[0, 100, u32::MAX]))),
        ("endless table", track(b"vide", 25, u32::MAX, &be_words(&[0, 0, u32::MAX]))),
    ] {
        assert!(probe_bytes(&[movie(&track, 5000), vec![0; 5000]].concat()).is_err(), "{what}");
    }
    for brand in [b"heic", b"avif", b"new!"] {
        let picture = [atom(b"ftyp", &[brand]), atom(b"meta", &[&[0; 64]]), atom(b"mdat", &[&[7; 5000]])];
        assert!(probe_bytes(&picture.concat()).is_err());
    }
}

#[test]
fn endless_chain_of_boxes_stops_at_the_read_limit() {
    let header = [&be_words(&[1 << 20]), &b"free"[..]].concat();
    let source = Metered::sparse(1 << 31, (0..1 << 11).map(|at| (at << 20, &header[..])).collect());
    assert!(matches!(probe(&source, BURST), Err(ProbeError::TooLarge(_))));
    assert_eq!(source.reads.get(), MAX_READS);
}

/// Two parts of 100 frames at 25 a second: 100 bytes a frame, then 400.
pub fn open_dml() -> Vec<u8> {
    let part = |size: u32| {
        let rows = le_words(&[0, size | 1 << 31]).repeat(100);
        chunk(b"ix00", &[&le_words(&[0x0100_0002, 100]), b"00dc", &[0; 12], &rows])
    };
    let head = |first: u32, second: u32| {
        let header = chunk(b"strh", &[b"vids", &le_words(&[0, 0, 0, 0, 1, 25, 0, 200, 0, 0, 0])]);
        let rows = le_words(&[first, 0, 832, 100, second, 0, 832, 100]);
        let index = chunk(b"indx", &[&le_words(&[4, 2]), b"00dc", &[0; 12], &rows]);
        let list = chunk(b"LIST", &[b"hdrl", &chunk(b"LIST", &[b"strl", &header, &index])]);
        chunk(b"RIFF", &[b"AVI ", &list, &chunk(b"LIST", &[b"movi", &[0; 10_000], &part(100)])])
    };
    let tail = chunk(b"RIFF", &[b"AVIX", &chunk(b"LIST", &[b"movi", &[0; 40_000], &part(400)])]);
    let (head_len, part_len) = (head(0, 0).len() as u32, part(0).len() as u32);
    [head(head_len - part_len, head_len + tail.len() as u32 - part_len), tail].concat()
}

#[test]
fn open_dml_index_is_followed_past_the_first_riff() {
    let probed = probe_bytes(&open_dml()).unwrap();
    assert_eq!((probed.duration.as_secs(), probed.basis), (8, Basis::Index));
    assert_within_a_percent(probed.rate.bits_per_second() as f64, 40_000.0 * 8.0 / (3.96 + 1.0), "rate");
}
