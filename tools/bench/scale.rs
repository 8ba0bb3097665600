//! Many streams, many files, many terabytes, and nothing to do.

use crate::Args;
use crate::testbed::{Filesystem, Testbed, quantile, run};
use crate::viewer::{Clip, watch};
use anyhow::{Result, ensure};
use reelfs::units::show_size;
use std::fs::{self, File};
use std::time::{Duration, Instant};

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

pub fn streams(args: &Args, count: u64) -> Result<()> {
    let testbed = Testbed::images(args, 4, 4 << 30)?;
    testbed.format(Filesystem::Reelfs).and_then(|()| testbed.mount(Filesystem::Reelfs, ""))?;
    let clips = Vec::from_iter(
        (0..count).map(|number| Clip::new(&testbed.mount_point(), number, 4_000_000, 1_000_000)),
    );
    clips
        .iter()
        .try_for_each(Clip::write)
        .and_then(|()| testbed.unmount())
        .and_then(|()| testbed.mount(Filesystem::Reelfs, ""))?;
    let (viewings, cores) = std::thread::scope(|scope| {
        let crowd = scope.spawn(|| watch(&clips, Duration::from_secs(10)));
        // From when all have come until the first is near its end.
        let computed = |after| {
            (std::thread::sleep(Duration::from_secs(after)), testbed.daemon().map(|(.., seconds)| seconds)).1
        };
        let (from, to) = (computed(12)?, computed(15)?);
        anyhow::Ok((crowd.join().expect("it does not panic")?, (to - from) / 15.0))
    })?;
    let stalled = viewings.iter().filter(|viewing| viewing.stalled).count();
    println!(
        "{count} streams of 1 Mb/s: {} admitted, {stalled} stalled, {cores:.2} of a core, {} at most",
        viewings.len(),
        show_size(testbed.daemon()?.1)
    );
    Ok(())
}

pub fn files(args: &Args, count: u64) -> Result<()> {
    let testbed = Testbed::images(args, 4, 4 << 30)?;
    testbed.format(Filesystem::Reelfs)?;
    let path = |number: u64| testbed.mount_point().join(format!("folder{}/file {number}.nfo", number / 1000));
    for filesystem in [Filesystem::Mergerfs(128), Filesystem::Reelfs].into_iter().skip(args.alone.into()) {
        let afresh = || testbed.unmount().and_then(|()| seconds(|| testbed.mount(filesystem, "")));
        testbed.mount(filesystem, "")?;
        (0..count).step_by(1000).try_for_each(|number| fs::create_dir(path(number).with_file_name("")))?;
        let create = seconds(|| Ok((0..count).try_for_each(|number| File::create(path(number)).map(drop))?))?;
        let mount = afresh()?;
        let stat = seconds(|| Ok((0..count).try_for_each(|number| path(number).metadata().map(drop))?))?;
        afresh()?;
        let find = seconds(|| {
            run("find", [testbed.mount_point().as_os_str(), "-name".as_ref(), "*.mkv".as_ref()]).map(drop)
        })?;
        let own = if filesystem == Filesystem::Reelfs {
            format!(", mount {mount:.2} s, {}", show_size(testbed.daemon()?.1))
        } else {
            String::new()
        };
        println!(
            "{count} files on {}: create {create:.1} s, stat {stat:.1} s, find {find:.2} s{own}",
            filesystem.to_string().split(',').next().unwrap_or_default()
        );
        if filesystem != Filesystem::Reelfs {
            testbed.unmount()?;
            testbed.branches().iter().try_for_each(fs::remove_dir_all)?;
        }
    }
    idle(&testbed)
}

fn idle(testbed: &Testbed) -> Result<()> {
    const WATCHED: Duration = Duration::from_secs(20);
    // The kernel's count takes in every read and write of an image, whichever code makes it.
    let daemon = procfs::process::Process::new(testbed.admin()?.status()?.pid as i32)?;
    let calls = || daemon.io().map(|io| io.syscr + io.syscw);
    run("reelfs settle", [testbed.mount_point()])?;
    let ((.., from), before) = (testbed.daemon()?, calls()?);
    std::thread::sleep(WATCHED);
    let (is_still, (.., to)) = (calls()? == before, testbed.daemon()?);
    println!(
        "idle: {} reads or writes, {:.3}% of a core",
        if is_still { "no" } else { "some" },
        100.0 * (to - from) / WATCHED.as_secs_f64()
    );
    Ok(())
}

pub fn library(args: &Args, terabytes: u64) -> Result<()> {
    const FILM: u64 = 8_000_000_000;
    let (testbed, films, streams) = (
        Testbed::images(args, 12, terabytes * 100_000_000_000)?,
        terabytes * 1_000_000_000_000 / FILM,
        5 * terabytes,
    );
    run("mkfs-reelfs --disk-model rate=200MB/s,seek=16ms,latency=9ms", &testbed.disks)?;
    reelfs::enter_phantoms(&testbed.disks, films, FILM)?;
    // Nothing is read, so the buffers are only reserved.
    let mount = seconds(|| testbed.mount(Filesystem::Reelfs, "memory=256G,idle=1h"))?;
    xattr::set(testbed.mount_point(), "user.reelfs.rate", b"4M")?;
    let film = |number: u64| testbed.mount_point().join((number * 7919 % films).to_string());
    let open: Vec<_> = (0..streams).map(|number| File::open(film(number))).collect::<Result<_, _>>()?;
    let times = (streams..streams + 1000).map(|number| seconds(|| Ok(File::open(film(number)).map(drop)?)));
    let times = times.collect::<Result<Vec<_>>>()?;
    ensure!(testbed.admin()?.status()?.streams.len() >= open.len(), "streams have given way");
    let [median, most] = [0.5, 0.99].map(|share| 1e3 * quantile(times.clone(), share));
    println!(
        "{terabytes} TB in {films} films: mount {mount:.2} s, {}; open and close beside {streams} streams: median {median:.2} ms, p99 {most:.2} ms",
        show_size(testbed.daemon()?.1)
    );
    Ok(())
}
