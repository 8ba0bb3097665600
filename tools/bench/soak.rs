//! Everything at once, for a long time.

use crate::Args;
use crate::testbed::{Filesystem, Testbed, quantile, run as command};
use crate::viewer::Clip;
use anyhow::{Context, Result, ensure};
use reelfs::units::show_size;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

const CLIPS: u64 = 60;
/// The last of them go cold again and again.
const COLD: u64 = 8;
const VIEWERS: usize = 50;
/// A viewer's exit codes, beside 0 and 1.
const STALLED: i32 = 3;
const REFUSED: i32 = 4;
const WAITED: i32 = 5;
/// A cold clip whose head cannot cover its recall may wait once, before this offset.
const BEGINNING: u64 = 6 << 20;

fn clip(mount: &Path, number: u64) -> Clip {
    Clip::new(mount, number, 120_000_000, [4_000_000, 8_000_000, 16_000_000][number as usize % 3])
}

/// One viewer, as a process that can be killed.
pub fn view(mount: &Path) -> Result<()> {
    let (clip, mut from) = (clip(mount, fastrand::u64(..CLIPS)), 0);
    let Some(file) = clip.open()? else { std::process::exit(REFUSED) };
    let mut has_waited = false;
    for _ in 0..fastrand::u8(1..5) {
        if clip.number >= CLIPS - COLD && from < BEGINNING {
            let seconds = (8 * (BEGINNING - from)) as f64 / clip.bits_per_second as f64;
            has_waited |= clip.play(&file, from, seconds, Instant::now())?.stalled;
            from = BEGINNING;
        }
        let seconds = fastrand::u64(3..20);
        if clip.play(&file, from, seconds as f64, Instant::now())?.stalled {
            eprintln!("{} stalled within {seconds} s from {from}", clip.path.display());
            std::process::exit(STALLED);
        }
        from = if fastrand::bool() {
            fastrand::u64(..clip.len) / 8 * 8
        } else {
            from + seconds * clip.bits_per_second / 8
        };
        std::thread::sleep(Duration::from_secs(fastrand::u64(..8)));
    }
    std::process::exit(if has_waited { WAITED } else { 0 })
}

pub fn run(args: &Args) -> Result<()> {
    let testbed = Testbed::hard_disks(args)?;
    testbed.timed(|| command("mkfs-reelfs --force --redundancy parity", &testbed.disks))?;
    testbed.mount(Filesystem::Reelfs, &format!("log={}", testbed.path("log").display()))?;
    let (mount, admin) = (testbed.mount_point(), testbed.admin()?);
    std::fs::write(
        testbed.path("jukebox.toml"),
        "kind = 'simulated'\nfolder = 'jukebox'\nspeed = 10\nmedium_size = '300MB'",
    )?;
    (0..CLIPS).try_for_each(|number| clip(&mount, number).write())?;
    let cold = Vec::from_iter((CLIPS - COLD..CLIPS).map(|number| clip(&mount, number).path));
    admin.add_library(&testbed.path("jukebox.toml"))?;
    ensure!(admin.archive(&cold, None)?.wait(|_| {})?.failures.is_empty(), "archiving has failed");

    let (began, mut viewers, mut memory) = (Instant::now(), Vec::<Child>::new(), Vec::new());
    let is_on = || began.elapsed() < args.duration;
    let again = |pause: u64, work: &(dyn Fn() -> Result<u64> + Sync)| {
        let rounds = std::iter::from_fn(|| {
            is_on().then(|| (work(), std::thread::sleep(Duration::from_secs(pause))).0)
        });
        rounds.sum::<Result<u64>>()
    };
    let mut ends = std::collections::BTreeMap::<Option<i32>, u64>::new();
    let [ingested, scrubs, evicted] = testbed.timed(|| {
        std::thread::scope(|scope| {
            let chores = [
                scope.spawn(|| {
                    again(1, &|| Clip { bits_per_second: 0, ..clip(&mount, CLIPS) }.write().map(|()| 1))
                }),
                scope.spawn(|| {
                    again(5, &|| Ok(u64::from(admin.status()?.tasks.is_empty() && admin.scrub(true).is_ok())))
                }),
                scope.spawn(|| again(5, &|| Ok(admin.evict(&cold)?.wait(|_| {})?.files))),
            ];
            while is_on() || !viewers.is_empty() {
                if is_on() && viewers.len() < VIEWERS {
                    viewers.push(
                        Command::new(std::env::current_exe()?)
                            .args(["viewer", "--scratch"])
                            .arg(&mount)
                            .spawn()?,
                    );
                }
                if !viewers.is_empty() && (!is_on() || fastrand::u8(..20) == 0) {
                    let victim = fastrand::usize(..viewers.len());
                    viewers[victim].kill()?;
                }
                viewers.retain_mut(|viewer| {
                    viewer
                        .try_wait()
                        .ok()
                        .flatten()
                        .map(|status| *ends.entry(status.code()).or_default() += 1)
                        .is_none()
                });
                memory.extend(
                    (fastrand::u8(..10) == 0 && is_on())
                        .then(|| testbed.daemon().map(|(now, ..)| now as f64))
                        .transpose()?,
                );
                std::thread::sleep(Duration::from_millis(200));
            }
            let [a, b, c] = chores.map(|chore| chore.join().expect("it does not panic"));
            Ok([a?, b?, c?])
        })
    })?;
    admin.scrub(false)?;
    // Closed sessions linger, and the pool gives back what has lain unused.
    std::thread::sleep(Duration::from_secs(15));
    let (status, count) = (admin.status()?, |code| ends.get(&code).copied().unwrap_or(0));
    let thirds = memory
        .chunks(memory.len().div_ceil(3).max(1))
        .map(|third| show_size(quantile(third.into(), 0.5) as u64).to_string());
    println!(
        "viewers: {} played out, {} after the one wait for a recall, {} killed, {} refused, {} stalled, {} failed",
        count(Some(0)),
        count(Some(WAITED)),
        count(None),
        count(Some(REFUSED)),
        count(Some(STALLED)),
        count(Some(1))
    );
    println!(
        "beside them: {ingested} copies in, {scrubs} scrubs, {evicted} evictions, {} loads",
        status.drives.iter().map(|drive| drive.loads).sum::<u64>()
    );
    println!(
        "memory, median of each third: {}; afterwards {}",
        Vec::from_iter(thirds).join(", "),
        show_size(testbed.daemon()?.0)
    );
    let left = status.streams.len() as u64
        + status.recalls.len() as u64
        + status.memory.reserved_bytes
        + status.memory.slack_bytes;
    println!(
        "the volume counts {} stalls and {} late rounds, and holds {}",
        status.stalls,
        status.late_rounds,
        if left == 0 && status.load == 0.0 { "nothing" } else { "something" }
    );
    let log = std::fs::read_to_string(testbed.path("log"))?;
    log.lines().filter(|line| !line.contains("evict: ")).take(20).for_each(|line| println!("{line}"));
    (left + count(Some(STALLED)) + count(Some(1)) == 0).then_some(()).context("the soak has failed")
}
