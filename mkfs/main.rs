//! `mkfs-reelfs`: makes a volume.

#[path = "../tools/manual.rs"]
mod manual;
#[path = "../tools/output.rs"]
mod output;

use clap::{CommandFactory, Parser};
use output::{disk_rate, print, print_json, table, warn};
use reelfs::report::Formatted;
use reelfs::units::{Rate, parse_duration, parse_size, show_size};
use reelfs::{DiskModel, FormatOptions, Layout, Redundancy, Striping};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

const PROGRAM: &str = "mkfs-reelfs";

/// Make a reelfs volume on 1 to 64 block devices, image files or NBD exports.
///
/// The disks are measured first, which takes up to ten seconds.
#[derive(Parser)]
#[command(name = PROGRAM, version, after_help = "Examples:
  mkfs-reelfs --size 4G d0.img d1.img d2.img d3.img
  mkfs-reelfs --label films --redundancy parity2 /dev/sd[b-g]
  mkfs-reelfs --link 10Gb/s nbd://store{1..4}/disk{0..7}")]
struct Args {
    /// Make missing image files this large, such as 4G
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// A name for the volume
    #[arg(long, short = 'L')]
    label: Option<String>,
    /// none, mirror, parity or parity2 [default: parity on three disks or more, mirror on two]
    #[arg(long)]
    redundancy: Option<Redundancy>,
    /// horizontal, vertical or clustered; user.reelfs.layout overrides it for a file or folder
    #[arg(long, default_value_t)]
    layout: Layout,
    /// The length of a round, such as 1s [default: from the disks' seek time]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    round: Option<Duration>,
    /// Skip measuring, and take rate=100MB/s,seek=16ms,latency=9ms or the like for every disk
    #[arg(long, value_name = "MODEL")]
    disk_model: Option<DiskModel>,
    /// What the link to each node of network disks carries, such as 1Gb/s [default: as measured]
    #[arg(long, value_name = "RATE")]
    link: Option<Rate>,
    /// sequential or interleaved: whether a stripe takes a node's disks together, or one of each node
    #[arg(long, default_value = "sequential")]
    striping: Striping,
    /// Destroy whatever the disks hold
    #[arg(long, short)]
    force: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Writes the manual page and the shell completions into a folder.
    #[arg(long, hide = true, exclusive = true)]
    manual: Option<PathBuf>,
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
}

fn main() -> ExitCode {
    output::exit(PROGRAM, run(Args::parse()), ExitCode::FAILURE)
}

fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(folder) = &args.manual {
        return Ok(manual::write(Args::command(), folder).map(|()| ExitCode::SUCCESS)?);
    }
    let mut options = FormatOptions::default();
    (options.size, options.label, options.redundancy, options.layout) =
        (args.size, args.label, args.redundancy, args.layout);
    (options.round, options.disk_model, options.force) = (args.round, args.disk_model, args.force);
    (options.link, options.striping) = (args.link, args.striping);
    let volume = reelfs::format(&args.disks, &options)?;
    if args.json { print_json(&volume) } else { print(describe(&volume)) }?;
    volume.warnings.iter().for_each(|warning| warn(PROGRAM, format!("note: {warning}")));
    Ok(ExitCode::SUCCESS)
}

fn describe(volume: &Formatted) -> String {
    let milliseconds = |seconds: f64| format!("{:.1} ms", seconds * 1e3);
    let rows = volume.disks.iter().enumerate().map(|(number, disk)| {
        let size = show_size(disk.size_bytes).to_string();
        vec![
            number.to_string(),
            disk.path.clone(),
            size,
            disk_rate(disk.rate),
            milliseconds(disk.seek_seconds),
            milliseconds(disk.latency_seconds),
        ]
    });
    let degraded = match volume.redundancy {
        Redundancy::None => "",
        _ if volume.outlasts_a_node => ", even with a whole node gone",
        _ => ", even with a disk gone",
    };
    let (streams, each) =
        (volume.streams.min(volume.streams_in_memory), show_size(volume.buffer_bytes_per_stream));
    let limit = match volume.streams_in_memory < volume.streams {
        true => format!(
            " That is what the default buffer budget holds; with a larger -o memory the disks would carry {}.",
            volume.streams
        ),
        false => String::new(),
    };
    format!(
        "{}\n\nVolume {:?} ({}): redundancy {}, {} layout, elements of {}, rounds of {} s.\n\
         It holds {} and carries about {streams} streams of {}{degraded}.\nEach takes {each} of memory.{limit}",
        table(&[">DISK", "PATH", ">SIZE", ">RATE", ">SEEK", ">LATENCY"], rows),
        volume.label,
        volume.uuid,
        volume.redundancy,
        volume.layout,
        show_size(volume.element_bytes),
        volume.round_seconds,
        show_size(volume.capacity_bytes),
        volume.stream_rate,
    )
}
