//! Measures reelfs beside its peers. `tools/benchmark` builds and runs it, and docs/performance.md explains it.

mod crowd;
mod platter;
mod scale;
mod soak;
mod speed;
mod testbed;
mod viewer;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Smooth viewers against offered viewers, beside bulk work, for reelfs and its peers
    Viewers,
    /// Seeks, a library scan, and copies out and in
    Service,
    /// One reader and one writer on tmpfs, beside mergerfs
    Speed,
    /// Many slow streams
    Streams,
    /// Many files, beside mergerfs, and an idle volume
    Files,
    /// The catalog of a large library
    Library,
    /// Viewers who come, pause, seek and are killed, beside ingest, scrubs and recalls
    Soak,
    /// Serve the modelled disks
    #[value(hide = true)]
    Platters,
    /// Be one viewer of a soak
    #[value(hide = true)]
    Viewer,
}

#[derive(Parser)]
#[command(name = "tools/benchmark")]
pub struct Args {
    /// [default: all but soak]
    parts: Vec<Part>,
    /// Use these block devices in place of modelled disks. ALL THAT THEY HOLD IS DESTROYED.
    #[arg(long, num_args = 1.., value_name = "DEVICE", requires = "destroy")]
    disks: Vec<PathBuf>,
    /// Confirms --disks
    #[arg(long)]
    destroy: bool,
    /// How many viewers are offered in each run
    #[arg(long, value_delimiter = ',', default_value = "20,60,110,160,220")]
    offered: Vec<u64>,
    /// The read-aheads of mergerfs's disks, in KiB
    #[arg(long, value_delimiter = ',', default_value = "128,4096,8192")]
    readahead: Vec<u64>,
    /// Leave the peers out
    #[arg(long)]
    alone: bool,
    /// Draw the viewers' results here
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// How long the soak lasts
    #[arg(long, value_parser = reelfs::units::parse_duration, default_value = "30m")]
    duration: Duration,
    /// Scratch space; a tmpfs with 16 GB free
    #[arg(long, default_value = "/dev/shm")]
    scratch: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    anyhow::ensure!(
        nix::unistd::geteuid().is_root(),
        "it mounts and attaches loop devices, so it needs root"
    );
    let (_, most) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most)?;
    let all = [Part::Viewers, Part::Service, Part::Speed, Part::Streams, Part::Files, Part::Library];
    for part in if args.parts.is_empty() { &all } else { &args.parts[..] } {
        match part {
            Part::Viewers => crowd::compare(&args),
            Part::Service => crowd::service(&args),
            Part::Speed => speed::run(&args),
            Part::Streams => [200, 2000].into_iter().try_for_each(|count| scale::streams(&args, count)),
            Part::Files => [100_000, 1_000_000].into_iter().try_for_each(|count| scale::files(&args, count)),
            Part::Library => [20, 200].into_iter().try_for_each(|terabytes| scale::library(&args, terabytes)),
            Part::Soak => soak::run(&args),
            Part::Platters => platter::serve(&args.scratch),
            Part::Viewer => soak::view(&args.scratch),
        }?;
    }
    Ok(())
}
