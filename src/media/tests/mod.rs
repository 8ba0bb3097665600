//! Probes of clips made by ffmpeg, of files built by hand, and of damaged copies of both.

mod built;
mod clips;
mod damage;
mod durations;
mod rates;

use std::cell::Cell;
use std::io;
use std::time::Duration;

use super::{ProbeError, Probed, Source, probe};

const BURST: Duration = Duration::from_secs(1);

/// A file of zeros with some parts filled in, which counts how it is read.
struct Metered<'a> {
    size: u64,
    parts: Vec<(u64, &'a [u8])>,
    reads: Cell<u32>,
    bytes: Cell<u64>,
}

impl<'a> Metered<'a> {
    fn sparse(size: u64, parts: Vec<(u64, &'a [u8])>) -> Self {
        Self { size, parts, reads: Cell::new(0), bytes: Cell::new(0) }
    }

    fn new(bytes: &'a [u8]) -> Self {
        Self::sparse(bytes.len() as u64, vec![(0, bytes)])
    }
}

impl Source for Metered<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let end = offset + buf.len() as u64;
        assert!(end <= self.size, "read past the end");
        self.reads.set(self.reads.get() + 1);
        self.bytes.set(self.bytes.get() + buf.len() as u64);
        buf.fill(0);
        for &(start, part) in &self.parts {
            let (from, to) = (start.max(offset), end.min(start + part.len() as u64));
            if from < to {
                let part = &part[(from - start) as usize..(to - start) as usize];
                buf[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        Ok(())
    }
}

fn probe_bytes(bytes: &[u8]) -> Result<Probed, ProbeError> {
    probe(&bytes, BURST)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
fn assert_within_a_percent(found: f64, expected: f64, what: &str) {
    assert!((found / expected - 1.0).abs() <= 0.01, "{what}: found {found}, expected {expected}");
}

#[track_caller]
fn assert_lasts(bytes: &[u8], seconds: f64, what: &str) -> Probed {
    let probed = probe_bytes(bytes).unwrap_or_else(|error| panic!("{what}: {error}"));
    assert_within_a_percent(probed.duration.as_secs_f64(), seconds, what);
    probed
}
