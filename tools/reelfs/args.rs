//! The list of commands. A command with many arguments declares them in its own file.

use crate::commands::{cold, mount, plan, reserve, simulate, sites, upkeep};
use crate::format::{Format, Wait};
use clap::Parser;
use reelfs::units::parse_duration;
use std::path::PathBuf;
use std::time::Duration;

/// A real-time media filesystem: a stream that was admitted never stalls, and no byte is lost.
#[derive(Parser)]
#[command(
    name = "reelfs",
    version,
    after_help = "Example:
  mkfs-reelfs --size 4G d0.img d1.img d2.img d3.img
  reelfs mount d?.img films
  cp holiday.mkv films/ && mpv films/holiday.mkv
  reelfs status films
  reelfs unmount films"
)]
pub enum Command {
    /// Mount a volume; returns when the mount answers
    #[command(after_help = mount::OPTIONS, override_usage = "reelfs mount [-o OPTIONS] [--foreground] DISK... MOUNT")]
    Mount(mount::Mount),
    /// Unmount a volume; returns when all is on disk and the disks are released
    #[command(alias = "umount", after_help = "Example:\n  reelfs unmount /srv/films")]
    Unmount { mount: PathBuf },
    /// Show the disks, the load, each stream, and what was refused
    #[command(after_help = "Example:\n  reelfs status /srv/films")]
    Status {
        mount: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Watch the disks' rounds, the streams' buffers and the robots, live
    #[command(
        after_help = "q leaves, and the arrow keys scroll the streams.\n\nExample:\n  reelfs top /srv/films"
    )]
    Top {
        mount: PathBuf,
        /// The time between updates
        #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "1s")]
        every: Duration,
    },
    /// Copy files and folders in, with their times, owners and links; verifies, and goes on where it was stopped
    #[command(
        override_usage = "reelfs import [--json] SOURCE... FOLDER",
        after_help = "As with cp, a source that ends in /. gives only what is in it. Nothing is overwritten.\n\nExample:\n  reelfs import /mnt/pool/. /srv/films"
    )]
    Import {
        #[arg(required = true, num_args = 2.., value_name = "PATHS")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Prints what udev should know of a disk.
    #[command(hide = true)]
    Identify { disk: PathBuf },
    /// Writes the manual pages and the shell completions into a folder.
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Explain a file: its rate, where that came from, and whether it could be opened now
    #[command(after_help = "Example:\n  reelfs info /srv/films/heat.mkv")]
    Info {
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Wait until probing, re-layout, rebuilding, scrubbing and archiving are done
    #[command(after_help = "Example:\n  reelfs settle /srv/films")]
    Settle { mount: PathBuf },
    /// Read everything on slack, and repair what is damaged; exits with 1 if anything is still wrong
    #[command(after_help = "Example:\n  reelfs scrub --no-wait /srv/films")]
    Scrub {
        mount: PathBuf,
        /// Give up the scrub that is under way
        #[arg(long, conflicts_with = "no_wait")]
        cancel: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// Add, replace or remove a disk of a mounted volume
    #[command(subcommand)]
    Disk(upkeep::Disk),
    /// Verify an unmounted volume, and list its damaged files
    #[command(
        after_help = "Exit codes, as for fsck: 0 clean, 1 all repaired, 4 faults are left, 8 could not check, 16 usage.\n\nExample:\n  reelfs check --repair LABEL=films"
    )]
    Check {
        /// Rewrite what redundancy can rebuild
        #[arg(long)]
        repair: bool,
        /// Also take back disks that another format was written to by mistake, or that a crashed machine holds
        #[arg(long, requires = "repair")]
        force: bool,
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Copy the metadata to a file, for `reelfs extract --catalog`; the files' content is not in it
    #[command(after_help = "Example:\n  reelfs backup /srv/films /var/backups/films.catalog")]
    Backup {
        mount: PathBuf,
        /// A new file outside the volume, or an earlier backup of it
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Copy whatever is readable out of an unmounted volume; exits with 1 if anything was not
    #[command(
        override_usage = "reelfs extract [--path PATH] [--catalog FILE] [--json] DISK... FOLDER",
        after_help = "Example:\n  reelfs extract --path 1990s /dev/sd[bce] /mnt/rescue"
    )]
    Extract {
        /// Copy only this file or folder of the volume
        #[arg(long, default_value = "/")]
        path: PathBuf,
        /// Take the metadata from this file, which `reelfs backup` has made
        #[arg(long, value_name = "FILE")]
        catalog: Option<PathBuf>,
        /// The disks that are left, then a new or empty folder
        #[arg(required = true, num_args = 2.., value_name = "PATHS")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Choose which periodic clips to offer, and when each starts
    #[command(
        after_help = "A catalogue is CSV with the headings clip,period and, where no file gives them, rate,length;
or TOML with a [[clip]] table of name, period, rate and length for each.

Examples:
  reelfs plan autumn.csv /srv/films --svg autumn.svg --apply
  reelfs plan autumn.csv --disks 16 --disk-model rate=150MB/s,seek=16ms,latency=9ms"
    )]
    Plan(plan::Plan),
    /// Book a place for a viewer in advance; it is confirmed or refused at once
    Reserve(reserve::Reserve),
    /// Deliver reserved clips over a network of sites
    #[command(subcommand)]
    Sites(sites::Sites),
    #[command(flatten)]
    Cold(cold::Command),
    /// Run the mount's scheduler on modelled disks and a virtual clock
    #[command(subcommand)]
    Simulate(simulate::Simulate),
}
