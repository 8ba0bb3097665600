//! One reader and one writer, where the disks are no limit.

use crate::testbed::{Filesystem, Testbed, quantile};
use crate::{Args, platter};
use anyhow::Result;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

const LEN: u64 = 1 << 30;

/// The median of five passes, in GB/s.
fn rate(path: &Path, block: usize, writes: bool) -> Result<f64> {
    let mut buffer = memmap2::MmapMut::map_anon(block)?;
    buffer.fill(5);
    let pass = |_| {
        let _ = writes.then(|| std::fs::remove_file(path));
        let (file, began) = (
            File::options().read(!writes).write(writes).create(writes).truncate(false).open(path)?,
            Instant::now(),
        );
        (0..LEN).step_by(block).try_for_each(|at| {
            if writes { file.write_all_at(&buffer, at) } else { file.read_exact_at(&mut buffer, at) }
        })?;
        writes.then(|| file.sync_all()).transpose()?;
        Ok(LEN as f64 / 1e9 / began.elapsed().as_secs_f64())
    };
    Ok(quantile((0..5).map(pass).collect::<Result<_>>()?, 0.5))
}

pub fn run(args: &Args) -> Result<()> {
    let mut testbed = Testbed::images(args, 4, LEN)?;
    testbed.format(Filesystem::Reelfs).and_then(|()| testbed.start_platters())?;
    println!("{:16} {:>8} {:>8} {:>8} {:>8}", "ON TMPFS, GB/S", "REELFS", "MERGERFS", "RATIO", "CEILING");
    for (name, block, writes) in [
        ("write 1 MiB", 1 << 20, true),
        ("write 32 KiB", 32 << 10, true),
        ("read 1 MiB", 1 << 20, false),
        ("read 32 KiB", 32 << 10, false),
    ] {
        let measure = |filesystem| {
            testbed.mount(filesystem, "")?;
            rate(&testbed.mount_point().join("file"), block, writes)
                .and_then(|rate| testbed.unmount().map(|()| rate))
        };
        let (own, peer) = (
            measure(Filesystem::Reelfs)?,
            if args.alone { f64::NAN } else { measure(Filesystem::Mergerfs(128))? },
        );
        let ceiling = (!writes)
            .then(|| rate(&testbed.path(&format!("platters/{}", platter::DISKS)), block, false))
            .transpose()?;
        println!(
            "{name:16} {own:8.2} {peer:8.2} {:8.2} {:>8}",
            own / peer,
            ceiling.map_or(String::new(), |rate| format!("{rate:.2}"))
        );
    }
    Ok(())
}
