//! `reelfs plan`: chooses which periodic clips to offer, and when each starts.

use crate::format::{Figure, report};
use crate::{draw, show};
use anyhow::Result;
use clap::Args;
use reelfs::plan::{Catalogue, Disks};
use reelfs::units::{parse_duration, parse_size};
use reelfs::{Admin, DiskModel, Layout};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Args)]
pub struct Plan {
    /// A CSV or TOML file
    catalogue: PathBuf,
    /// The volume that holds the clips
    #[arg(required_unless_present = "disks", conflicts_with_all = ["disks", "disk_model", "disk_size", "round"])]
    mount: Option<PathBuf>,
    /// Put the plan in force
    #[arg(long, conflicts_with = "disks")]
    apply: bool,
    /// horizontal, vertical or clustered [default: the volume's, or horizontal]
    #[arg(long)]
    layout: Option<Layout>,
    /// Plan for this many disks, not for a volume
    #[arg(long)]
    disks: Option<usize>,
    #[arg(long, value_name = "MODEL", default_value = "rate=100MB/s,seek=16ms,latency=9.3ms")]
    disk_model: DiskModel,
    /// What each of them stores [default: no limit]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    disk_size: Option<u64>,
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "1s")]
    round: Duration,
    #[command(flatten)]
    figure: Figure,
}

pub fn run(args: Plan) -> Result<()> {
    let catalogue = Catalogue::read(&args.catalogue)?;
    // Find out that the picture cannot be written before anything is applied.
    if args.apply
        && let Some(path) = &args.figure.svg
    {
        draw::write(path, "")?;
    }
    let plan = if let Some(mount) = &args.mount {
        Admin::find(mount)?.plan(&catalogue, args.layout, args.apply)?
    } else {
        let mut disks = Disks::new(args.disks.unwrap_or_default(), args.disk_model);
        disks.size = args.disk_size;
        disks.round = args.round;
        disks.layout = args.layout.unwrap_or_default();
        disks.plan(&catalogue)?
    };
    // If the picture cannot be written, the text still says what was applied.
    let drawn = args.figure.svg.map_or(Ok(()), |path| draw::timetable(&plan, &path));
    report(&args.figure.format, &plan, show::plan)?;
    drawn
}
