//! Crowds of viewers on hard disks.

use crate::Args;
use crate::testbed::{Filesystem, Testbed, quantile, run};
use crate::viewer::{Clip, smooth_at_once, watch};
use anyhow::Result;
use plotters::prelude::*;
use procfs::CurrentSI;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const RATE: u64 = 16_000_000;
const RAMP: Duration = Duration::from_secs(8);

/// Half a minute each.
fn fill(testbed: &Testbed, count: u64) -> Result<Vec<Clip>> {
    let clips =
        Vec::from_iter((0..count).map(|number| Clip::new(&testbed.mount_point(), number, 60_000_000, RATE)));
    clips.iter().try_for_each(Clip::write).map(|()| clips)
}

/// Runs `work` beside a reader of each of `sources` and two writers, all flat out. Also returns their MB/s.
fn beside_bulk<T>(
    testbed: &Testbed,
    sources: &[PathBuf],
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    let (moved, is_over, began) = (&AtomicU64::new(0), &AtomicBool::new(false), Instant::now());
    let read = move |path: &Path| {
        let (file, mut block, mut offset) = (File::open(path)?, vec![0; 1 << 20], 0);
        while !is_over.load(Relaxed) {
            let len = file.read_at(&mut block, offset)? as u64;
            moved.fetch_add(len, Relaxed);
            offset = if len > 0 {
                offset + len
            } else {
                nix::fcntl::posix_fadvise(&file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED)
                    .map(|()| 0)?
            };
        }
        anyhow::Ok(())
    };
    let write = move |path: PathBuf| {
        let block = vec![7; 1 << 20];
        while !is_over.load(Relaxed) {
            let mut file = File::create(&path)?;
            (0..128)
                .take_while(|_| !is_over.load(Relaxed))
                .try_for_each(|_| file.write_all(&block).map(|()| _ = moved.fetch_add(1 << 20, Relaxed)))?;
            file.sync_all()?;
        }
        Ok(fs::remove_file(path)?)
    };
    std::thread::scope(|scope| {
        let mut threads = Vec::from_iter(sources.iter().map(|path| scope.spawn(move || read(path))));
        threads.extend(
            ["incoming0", "incoming1"]
                .map(|name| testbed.mount_point().join(name))
                .map(|path| scope.spawn(move || write(path))),
        );
        let outcome = work();
        is_over.store(true, Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))?;
        Ok((outcome?, moved.load(Relaxed) as f64 / 1e6 / began.elapsed().as_secs_f64()))
    })
}

/// The ticks that the host of a virtual machine has withheld, and all ticks.
fn processor_time() -> Result<[f64; 2]> {
    let ticks = procfs::KernelStats::current()?.total;
    let optional: u64 = [ticks.iowait, ticks.irq, ticks.softirq, ticks.steal].into_iter().flatten().sum();
    let all = ticks.user + ticks.nice + ticks.system + ticks.idle + optional;
    Ok([ticks.steal.unwrap_or(0) as f64, all as f64])
}

pub fn compare(args: &Args) -> Result<()> {
    let (testbed, mut curves) = (Testbed::hard_disks(args)?, Vec::new());
    let peers = args
        .readahead
        .iter()
        .map(|ahead| Filesystem::Mergerfs(*ahead))
        .chain([Filesystem::Btrfs])
        .filter(|_| !args.alone);
    let (mut clips, mut long, mut before) = (Vec::new(), Vec::new(), None);
    println!("{:26} OFFERED REFUSED STALLED  SMOOTH START P99 BULK MB/S STOLEN", "BESIDE BULK WORK");
    for filesystem in [Filesystem::Reelfs].into_iter().chain(peers) {
        let own = format!("log={}", testbed.path("log").display());
        // Its threads are what lets mergerfs wait for many reads at once.
        let options = if filesystem == Filesystem::Reelfs { &own } else { ",threads=256" };
        if !matches!(
            (before.replace(filesystem), filesystem),
            (Some(Filesystem::Mergerfs(_)), Filesystem::Mergerfs(_))
        ) {
            testbed.format(filesystem).and_then(|()| testbed.mount(filesystem, options))?;
            clips = fill(&testbed, args.offered.iter().copied().max().unwrap_or(0))?;
            long = Vec::from_iter(
                (0..4).map(|number| Clip::new(&testbed.mount_point(), 1_000_000 + number, 250_000_000, RATE)),
            );
            long.iter().try_for_each(Clip::write).and_then(|()| testbed.unmount())?;
        }
        let mut curve = vec![(0, 0)];
        for &offered in &args.offered {
            fs::write(testbed.path("log"), "")?;
            testbed.mount(filesystem, options)?;
            // Through mergerfs, a file that is read again would come from its branch's cache.
            let source = |clip: &Clip| {
                testbed
                    .branches()
                    .iter()
                    .map(|branch| branch.join(clip.path.file_name().unwrap_or_default()))
                    .find(|path| path.exists())
                    .unwrap_or(clip.path.clone())
            };
            let [stolen_before, all_before] = processor_time()?;
            let (viewings, bulk) = testbed.timed(|| {
                beside_bulk(&testbed, &Vec::from_iter(long.iter().map(source)), || {
                    watch(&clips[..offered as usize], RAMP)
                })
            })?;
            let (stalled, smooth) =
                (viewings.iter().filter(|viewing| viewing.stalled).count(), smooth_at_once(&viewings));
            let start = quantile(viewings.iter().map(|viewing| viewing.wait).collect(), 0.99);
            let [stolen, all] = processor_time()?;
            println!(
                "{filesystem:26} {offered:7} {:7} {stalled:7} {smooth:7} {start:7.2} s {bulk:9.0} {:5.0}%",
                offered as usize - viewings.len(),
                100.0 * (stolen - stolen_before) / (all - all_before)
            );
            if filesystem == Filesystem::Reelfs && stalled > 0 {
                let status = testbed.admin()?.status()?;
                let demoted = fs::read_to_string(testbed.path("log"))?.matches("is demoted").count();
                println!(
                    "  it has demoted {demoted}, and counts {} stalls of others and {} late rounds",
                    status.stalls, status.late_rounds
                );
            }
            curve.push((offered, smooth as u64));
            testbed.unmount()?;
        }
        curves.push((filesystem, curve));
    }
    args.svg.as_ref().map_or(Ok(()), |path| draw(&curves, path))
}

fn draw(curves: &[(Filesystem, Vec<(u64, u64)>)], path: &Path) -> Result<()> {
    let (canvas, most) = (
        SVGBackend::new(path, (760, 440)).into_drawing_area(),
        curves[0].1.iter().map(|point| point.0).max().unwrap_or(0) + 1,
    );
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption("Viewers of 16 Mb/s, beside six copies", ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(42)
        .y_label_area_size(56)
        .build_cartesian_2d(0..most, 0..most)?;
    chart
        .configure_mesh()
        .x_desc("offered")
        .y_desc("smooth at once")
        .label_style(("sans-serif", 15))
        .light_line_style(TRANSPARENT)
        .bold_line_style(BLACK.mix(0.08))
        .draw()?;
    for ((filesystem, points), hue) in
        curves.iter().zip([0.58, 0.1, 0.03, 0.88, 0.4, 0.5, 0.75].into_iter().cycle())
    {
        let style =
            HSLColor(hue, 0.85, 0.42).stroke_width(if *filesystem == Filesystem::Reelfs { 4 } else { 2 });
        chart
            .draw_series(LineSeries::new(points.clone(), style).point_size(3))?
            .label(filesystem.to_string())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .draw()?;
    Ok(canvas.present()?)
}

/// Runs `work` over and over once the volume is four fifths full of viewers, until they leave.
fn at_high_load<T>(testbed: &Testbed, clips: &[Clip], mut work: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
    let handles = Vec::from_iter(clips.iter().map_while(|clip| clip.open().ok()?));
    let (capacity, mut results) = (handles.len(), Vec::new());
    drop(handles);
    let before = testbed.admin()?.status()?.refused;
    let viewings = std::thread::scope(|scope| {
        let (crowd, began) = (scope.spawn(|| watch(&clips[..capacity * 4 / 5], RAMP)), Instant::now());
        std::thread::sleep(RAMP + Duration::from_secs(2));
        while results.is_empty() || began.elapsed() < Duration::from_secs(26) {
            results.push(work()?);
        }
        crowd.join().expect("it does not panic")
    })?;
    let stalled = viewings.iter().filter(|viewing| viewing.stalled).count();
    println!(
        "beside {} viewers of {capacity} that fit: {stalled} stalled, {} refusals",
        viewings.len(),
        testbed.admin()?.status()?.refused - before
    );
    Ok(results)
}

pub fn service(args: &Args) -> Result<()> {
    let testbed = Testbed::hard_disks(args)?;
    testbed
        .format(Filesystem::Reelfs)
        .and_then(|()| testbed.mount(Filesystem::Reelfs, "bulk_programs=ffprobe"))?;
    let (mount, local) = (testbed.mount_point(), Clip::new(&testbed.path(""), 1, 2_000_000_000, RATE));
    let summed: f64 =
        testbed.admin()?.status()?.disks.iter().map(|disk| disk.rate.bits_per_second() as f64 / 8.0).sum();
    let summed =
        if args.disks.is_empty() { crate::platter::RATE * testbed.disks.len() as f64 } else { summed };
    File::create(&local.path)?.write_all(&vec![3; local.len as usize])?;
    for (way, from, to) in
        [("in", &local.path, &mount.join("copy")), ("out", &mount.join("copy"), &local.path)]
    {
        let began = Instant::now();
        testbed.timed(|| run("cp", [from, to]).and_then(|_| run("sync", [to])))?;
        let rate = local.len as f64 / began.elapsed().as_secs_f64();
        println!(
            "one cp {way}: {:.0} MB/s, {:.0}% of the disks' summed rate",
            rate / 1e6,
            100.0 * rate / summed
        );
    }
    [&local.path, &mount.join("copy")].into_iter().try_for_each(fs::remove_file)?;

    let (clips, long) = (fill(&testbed, 200)?, Clip::new(&mount, 1_000_000, 1_000_000_000, RATE));
    long.write()?;
    let (mut seeker, mut random) = (None, fastrand::Rng::with_seed(1));
    let seeks = testbed.timed(|| {
        at_high_load(&testbed, &clips, || {
            let file = if let Some(file) = &seeker { file } else { seeker.insert(File::open(&long.path)?) };
            std::thread::sleep(Duration::from_millis(random.u64(..100)));
            let began = Instant::now();
            file.read_exact_at(&mut [0; 4096], random.u64(..long.len - 4096))?;
            Ok(began.elapsed().as_secs_f64())
        })
    })?;
    println!(
        "{} seeks to the first byte: median {:.2} s, p99 {:.2} s",
        seeks.len(),
        quantile(seeks.clone(), 0.5),
        quantile(seeks, 0.99)
    );
    drop(seeker);

    run("ffmpeg -v error -f lavfi -i testsrc2=s=320x180:d=2 -b:v 2M", [testbed.path("short.mkv")])?;
    let library = Vec::from_iter((0..2000).map(|number| mount.join(format!("{number}.mkv"))));
    library.iter().try_for_each(|path| fs::copy(testbed.path("short.mkv"), path).map(drop))?;
    run("reelfs settle", [&mount])?;
    // The crowd comes anew until the scan is through.
    let (left, began) = (parking_lot::Mutex::new(library.iter()), Instant::now());
    let probe = || {
        std::iter::from_fn(|| left.lock().next())
            .try_for_each(|path| run("nice ffprobe -v error", [path]).map(drop))
    };
    testbed.timed(|| {
        std::thread::scope(|scope| {
            let scanners = Vec::from_iter((0..32).map(|_| scope.spawn(probe)));
            while !scanners.iter().all(|scanner| scanner.is_finished()) {
                at_high_load(&testbed, &clips, || {
                    std::thread::sleep(Duration::from_secs(1));
                    Ok(())
                })?;
            }
            scanners.into_iter().try_for_each(|scanner| scanner.join().expect("it does not panic"))
        })
    })?;
    println!(
        "32 ffprobes at a time read all {} clips within {:.0} s",
        library.len(),
        began.elapsed().as_secs_f64()
    );
    Ok(())
}
