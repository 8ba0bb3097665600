//! The reserved rate is enough, and not much more.

use std::time::Duration;

use super::clips::{clip, ffprobe};
use super::probe_bytes;
use crate::media::probe;

/// The least rate in bits per second, from every pair of packets.
fn brute_force(packets: &[Vec<f64>], burst: f64) -> f64 {
    let mut least = 0.0_f64;
    for (first, start) in packets.iter().enumerate() {
        let mut bits = 0.0;
        for packet in &packets[first..] {
            bits += packet[1] * 8.0;
            least = least.max(bits / (packet[0] - start[0] + burst));
        }
    }
    least
}

#[test]
fn indexed_rate_is_sufficient_and_near_least() {
    for name in ["mp4", "mp4 faststart", "mp4 fragments", "mkv", "mkv cues first", "avi"] {
        let mut packets = ffprobe(clip(name), "packet=dts_time,size");
        packets.sort_by(|a, b| a[0].total_cmp(&b[0]));
        for burst in [0.5, 1.0] {
            let probed = probe(&clip(name), Duration::from_secs_f64(burst)).unwrap();
            let (rate, least) = (probed.rate.bits_per_second() as f64, brute_force(&packets, burst));
            assert!(probed.rate > probed.mean, "{name} has no peak");
            assert!((least..least * 1.03).contains(&rate), "{name}: reserved {rate}, least {least}");
        }
    }
}

#[test]
fn any_burst_gives_at_least_the_mean() {
    let [none, endless] = [Duration::ZERO, Duration::MAX].map(|burst| probe(&clip("mp4"), burst).unwrap());
    assert!(none.rate > none.mean);
    assert_eq!(endless.rate, endless.mean);
}

#[test]
fn margin_is_small_only_for_constant_rates() {
    for (name, percent) in
        [("wav", 101), ("mp3 cbr", 101), ("mp3 cbr bare", 101), ("mp3 vbr", 125), ("ts", 125)]
    {
        let probed = probe_bytes(clip(name)).unwrap();
        assert_eq!(probed.rate.bits_per_second() * 100 / probed.mean.bits_per_second(), percent, "{name}");
    }
    assert_eq!(probe_bytes(clip("wav")).unwrap().mean.bits_per_second(), 16_000 * 16);
}
