//! The cold tier against power cuts, and against writers.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, seeds};
use crate::catalog::LibrarySource;
use crate::layout::Redundancy;
use crate::report::Outcome;
use crate::tier::Job;
use crate::tier::Standing;
use crate::units::MIB;
use crate::volume::Change;

pub fn add_shelf(volume: &Mounted) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let folders = vec![folder.path().to_str().unwrap().into()];
    volume.tier().add_library(LibrarySource::Shelf { folders, active: 1 }).unwrap();
    folder
}

pub fn run(volume: &Mounted, job: Job) -> anyhow::Result<Outcome> {
    let (order, mut ended) = (volume.tier().submit(job)?, None);
    eventually("the order ended", || {
        ended = if let Ok(Standing::Ended(outcome)) = volume.tier().standing(order) {
            Some(outcome)
        } else {
            None
        };
        ended.is_some()
    });
    Ok(ended.unwrap())
}

fn any_job(random: &mut fastrand::Rng) -> Job {
    match random.u8(..7) {
        0 | 1 => Job::Archive { inodes: vec![1], copies: None },
        2..=4 => Job::Evict { inodes: vec![1] },
        5 => Job::Recall { inodes: vec![1] },
        _ => Job::Reclaim { media: Vec::new(), takes_over: false },
    }
}

#[test]
fn a_power_cut_at_any_step_loses_nothing() {
    for seed in seeds(10) {
        println!("seed {seed}");
        let (mut random, mut shelf) =
            (fastrand::Rng::with_seed(seed), Shelf::new(Redundancy::Parity, &[64; 3]));
        let mut volume = shelf.mount();
        let _folder = add_shelf(&volume);
        let mut versions = vec![noise(seed, random.u64(MIB..12 * MIB))];
        volume.put("film", &versions[0]);
        for _ in 0..3 {
            shelf.power.cut_after(random.i64(1..80));
            while shelf.power.is_on() {
                let outcome = if random.u8(..4) > 0 {
                    run(&volume, any_job(&mut random)).map(drop)
                } else {
                    let (mut next, at) = (versions[0].clone(), random.usize(..versions[0].len()));
                    next[at] ^= 1;
                    versions.push(next);
                    let handle = volume.names().open_file(volume.find("film"), WRITE, &me());
                    let written = handle.and_then(|file| {
                        file.write(at as u64, &versions[1][at..=at], &me()).and_then(|()| file.sync(&me()))
                    });
                    written.map(|()| drop(versions.remove(0))).map_err(Into::into)
                };
                assert!(outcome.is_ok() || !shelf.power.is_on(), "{outcome:?}");
            }
            drop(volume);
            shelf = shelf.after_power_cut(&mut random);
            volume = shelf.mount();
            let found = volume.content(volume.find("film")).unwrap();
            assert!(versions.contains(&found));
            versions = vec![found];
        }
        volume.unmount();
        shelf.assert_whole();
    }
}

#[test]
fn writes_and_truncations_during_a_recall_win_over_it() {
    for seed in seeds(8) {
        println!("seed {seed}");
        let (mut random, volume) =
            (fastrand::Rng::with_seed(seed), Shelf::new(Redundancy::Parity, &[64; 4]).mount());
        let (_folder, mut bytes) = (add_shelf(&volume), noise(seed, 20 * MIB));
        volume.put("film", &bytes);
        let (ino, inodes) = (volume.find("film"), || vec![1]);
        for job in [Job::Archive { inodes: inodes(), copies: None }, Job::Evict { inodes: inodes() }] {
            assert_eq!(run(&volume, job).unwrap().files, 1);
        }
        let file = volume.names().open_file(ino, WRITE, &me()).unwrap();
        volume.tier().submit(Job::Recall { inodes: inodes() }).unwrap();
        for step in 0..60 {
            let (at, patch) = (random.usize(..bytes.len() - 100_000), noise(step, random.u64(1..100_000)));
            file.write(at as u64, &patch, &me()).unwrap();
            bytes[at..][..patch.len()].copy_from_slice(&patch);
            if step % 20 == 19 {
                bytes.truncate(bytes.len() - random.usize(..2 << 20));
                volume
                    .names()
                    .change(ino, Change { size: Some(bytes.len() as u64), ..Change::default() }, &me())
                    .unwrap();
            }
            let at = random.usize(..bytes.len());
            assert!(step % 7 > 0 || file.read(at as u64, 1, &me()).unwrap()[..] == bytes[at..=at]);
        }
        volume.assert_holds("film", &bytes);
    }
}
