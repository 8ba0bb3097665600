//! `reelfs simulate`: runs the schedulers on modelled disks and a virtual clock.

use crate::format::{Figure, Format, report};
use crate::{draw, show};
use anyhow::Result;
use clap::{Args, Subcommand};
use reelfs::units::{Rate, parse_duration, parse_size};
use reelfs::{DiskModel, Layout, Redundancy, Striping, simulate};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

#[derive(Subcommand)]
pub enum Simulate {
    /// A crowd of viewers, each with a clip of its own; exits with 1 if any stalled
    #[command(after_help = "Example:\n  reelfs simulate streams --viewers 220 --rate 4M,16M --seek-every 2m")]
    Streams(Streams),
    /// Scheduled bandwidth against the number of disks, for each placement of periodic clips
    #[command(after_help = "Example:\n  reelfs simulate placements --svg placements.svg")]
    Placements {
        #[arg(long, value_delimiter = ',', default_value = "5,10,20,30,60")]
        disks: Vec<usize>,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        figure: Figure,
    },
    /// Refusals and delay against load, with no delay and with each start-up mode
    #[command(after_help = "Example:\n  reelfs simulate startup --disks 8,32")]
    Startup {
        #[arg(long, value_delimiter = ',', default_value = "8,32,128")]
        disks: Vec<usize>,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        figure: Figure,
    },
    /// Response and robot use against load, for each scheduler of the cold tier
    #[command(after_help = "Example:\n  reelfs simulate jukebox --gantt gantt.svg")]
    Jukebox {
        #[arg(long, default_value_t = 1000)]
        requests: usize,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// Draw what the drives do in the first hour at the highest load
        #[arg(long, value_name = "FILE")]
        gantt: Option<PathBuf>,
        #[command(flatten)]
        figure: Figure,
    },
    /// The cost of deliveries against prices, storage, popularity and the measure of heat
    Sites {
        /// How many sets of requests each point is the mean of
        #[arg(long, default_value_t = 10)]
        runs: u64,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        figure: Figure,
    },
    /// Whole-block fetching by UBTA and by USTA
    #[command(after_help = "Example:\n  reelfs simulate fetching --streams 2,4")]
    Fetching {
        #[arg(long, value_delimiter = ',', default_value = "2,4")]
        streams: Vec<u64>,
        #[arg(long, default_value = "1.4M")]
        rate: Rate,
        #[command(flatten)]
        figure: Figure,
    },
}

#[derive(Args)]
pub struct Streams {
    #[arg(long, default_value_t = 4)]
    disks: usize,
    #[arg(long, value_name = "MODEL", default_value = "rate=100MB/s,seek=16ms,latency=9.3ms")]
    disk_model: DiskModel,
    /// none, mirror, parity or parity2
    #[arg(long, default_value = "none")]
    redundancy: Redundancy,
    /// horizontal, vertical or clustered
    #[arg(long, default_value_t)]
    layout: Layout,
    /// The length of a round [default: as mkfs-reelfs chooses]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    round: Option<Duration>,
    /// The buffer that all streams may reserve [default: no limit]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    memory: Option<u64>,
    /// The disks are divided evenly among this many nodes
    #[arg(long, default_value_t = 1)]
    nodes: usize,
    /// What the link to each node carries [default: no limit]
    #[arg(long, value_name = "RATE")]
    link: Option<Rate>,
    /// sequential or interleaved
    #[arg(long, default_value = "sequential")]
    striping: Striping,
    /// One disk, or with several nodes one node, is gone throughout
    #[arg(long)]
    degraded: bool,
    /// Every read pays the whole latency
    #[arg(long)]
    worst_case: bool,
    #[arg(long, default_value_t = 220)]
    viewers: u64,
    /// More viewers, who share a few titles
    #[arg(long, default_value_t = 0)]
    title_viewers: u64,
    #[arg(long, default_value_t = 4)]
    titles: u64,
    /// Those titles start once in this time, and are watched in phases
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    period: Option<Duration>,
    /// Viewers take these rates in turn
    #[arg(long, value_delimiter = ',', default_value = "16M")]
    rate: Vec<Rate>,
    /// Viewers arrive at random within this time [default: a quarter of the duration]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    ramp: Option<Duration>,
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "2m")]
    duration: Duration,
    /// The mean time between one viewer's pauses [default: never]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pause_every: Option<Duration>,
    /// The mean time between one viewer's seeks [default: never]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    seek_every: Option<Duration>,
    /// Readers with no reservation that read as fast as they can
    #[arg(long, default_value_t = 4)]
    bulk: u64,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    format: Format,
}

pub fn run(command: Simulate) -> Result<ExitCode> {
    let (experiment, figure) = match command {
        Simulate::Streams(args) => return streams(args),
        Simulate::Placements { disks, seed, figure } => (simulate::placements(&disks, seed)?, figure),
        Simulate::Startup { disks, seed, figure } => (simulate::startup(&disks, seed)?, figure),
        Simulate::Sites { runs, seed, figure } => (simulate::sites(runs, seed)?, figure),
        Simulate::Fetching { streams, rate, figure } => (simulate::fetching(&streams, rate)?, figure),
        Simulate::Jukebox { requests, seed, gantt, figure } => {
            let (experiment, charts) = simulate::jukebox(requests, seed)?;
            if let Some(path) = &gantt {
                draw::gantt(&charts, path)?;
            }
            (experiment, figure)
        }
    };
    if let Some(path) = &figure.svg {
        draw::experiment(&experiment, path)?;
    }
    report(&figure.format, &experiment, show::experiment)?;
    Ok(ExitCode::SUCCESS)
}

fn streams(args: Streams) -> Result<ExitCode> {
    let mut streams = simulate::Streams::new(args.disk_model);
    streams.disks = args.disks;
    streams.redundancy = args.redundancy;
    streams.layout = args.layout;
    streams.round = args.round;
    streams.memory = args.memory;
    streams.degraded = args.degraded;
    streams.worst_case = args.worst_case;
    streams.viewers = args.viewers;
    streams.bulk = args.bulk;
    streams.seed = args.seed;
    streams.duration = args.duration;
    streams.pause_every = args.pause_every;
    streams.seek_every = args.seek_every;
    streams.title_viewers = args.title_viewers;
    streams.titles = args.titles;
    streams.period = args.period;
    streams.nodes = args.nodes;
    streams.link = args.link;
    streams.striping = args.striping;
    streams.rates = args.rate;
    streams.ramp = args.ramp.unwrap_or(args.duration / 4);
    let simulated = streams.run()?;
    report(&args.format, &simulated, show::simulated)?;
    Ok(u8::from(simulated.stalls > 0).into())
}
