//! The command line of `reelfs`.

use clap::{Args, Parser, Subcommand};
use reelfs::units::{Rate, parse_duration, parse_size};
use reelfs::{DiskModel, Layout, Redundancy, Striping};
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
    #[command(after_help = MOUNT_OPTIONS, override_usage = "reelfs mount [-o OPTIONS] [--foreground] DISK... MOUNT")]
    Mount(Mount),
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
    Disk(Disk),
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
    Plan(Plan),
    /// Book a place for a viewer in advance; it is confirmed or refused at once
    Reserve(crate::reserve::Reserve),
    /// Deliver reserved clips over a network of sites
    #[command(subcommand)]
    Sites(crate::sites::Sites),
    #[command(flatten)]
    Cold(crate::cold::Command),
    /// Run the mount's scheduler on modelled disks and a virtual clock
    #[command(subcommand)]
    Simulate(Simulate),
}

const MOUNT_OPTIONS: &str = "Options for -o, separated by commas:
  when_full=refuse|wait|best_effort   what open() does when there is no room [refuse]
  wait=TIME        how long when_full=wait waits [10m]
  memory=SIZE      the budget for all buffers [a third of the memory]
  pause=TIME       how long a paused viewer keeps its place [5m]
  idle=TIME        how long a handle that never streamed keeps its place [3s]
  linger=TIME      the longest that a place is kept between a close and the next open [3s]
  private_below=N% viewers of a periodic clip start at once while the volume is less full than this [50%]
  book_per_user=N%, book_all_users=N%   what the periodic clips of one ordinary user, and of all, may hold [25%, 50%]
  startup=min_delay|balance|bounded[:ROUNDS]   which round a new stream starts in [min_delay]
  jukebox=aperiodic|jeqs|jeqs_eqt|fcfs   the scheduler of the libraries [aperiodic]
  head=TIME        the playing time that stays on disk of a cold clip [a change of medium]
  recall_wait=TIME the longest that a reader waits for a library [30m]
  archive_after=TIME   archive files that have not changed for this long [never]
  copies=N         how many copies archiving makes [1]
  evict_above=N%, evict_to=N%   evict the least recently used between these fills [90%, 80%]
  verify_every=TIME|never   how often every copy on a medium is read [90d]
  verified_within=TIME      before an eviction, a changer's copy is read unless it was this lately [7d]
  publish=FOLDER   serve this folder of the volume over HTTP; needs token_file=FILE
  listen=[ADDRESS:]PORT, tls_cert=FILE, tls_key=FILE   where and how it is served [127.0.0.1:7870]
  metrics=[ADDRESS:]PORT   serve Prometheus metrics there, on loopback if only a port is given
  bulk_users=A:B, bulk_programs=A:B   these never take a place, and are never refused
  disk=PATH        one more disk, for fstab; noscan takes a single block device alone
  degraded         mount although a disk is missing or stale
  write_timeout=TIME   how long writes wait for a disk that hangs, if redundancy can stand in [30s]
  disk_timeout=TIME    how long one command may take before its disk counts as failed [3m]
  outage_wait=TIME     how long programs wait when too many disks are gone [3m]
  take_over        mount although another machine, which must be off, has left its claim on the disks
  log=FILE         log here, not to the system log
  log_level=error|warn|info|debug [info]
  allow_other, owner_only   whether other users may enter [allow_other for root]
  sync, dirsync    every change, or every change to a folder, is durable when it returns
  noblkdev         a plain FUSE mount even for root; sync(1) then does not reach it
  ro, dev, suid, noexec     as for mount(8)

Example:
  reelfs mount -o memory=2G,when_full=wait /dev/sd[b-e] /srv/films";

#[derive(Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Wait {
    /// Return once the work has begun; `reelfs status` shows how far it is
    #[arg(long)]
    pub no_wait: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Mount {
    /// Mount options, listed below
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<String>,
    /// Stay in the foreground, and log to the terminal
    #[arg(long, short)]
    pub foreground: bool,
    /// This process is the daemon that a `reelfs mount` has started.
    #[arg(long, hide = true)]
    pub daemon: bool,
    /// The disks in any order, or one block device of them, or LABEL=NAME or UUID=ID; then the mount point
    #[arg(required = true, num_args = 2.., value_name = "PATHS")]
    pub paths: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub enum Disk {
    /// Add a disk, and spread the files over it
    #[command(after_help = "Example:\n  reelfs disk add /srv/films /dev/sdf")]
    Add {
        mount: PathBuf,
        #[command(flatten)]
        new: NewDisk,
    },
    /// Rebuild a failed disk on a new one, or move a working disk's data off it
    #[command(after_help = "Example:\n  reelfs disk replace /srv/films 2 /dev/sdf")]
    Replace {
        mount: PathBuf,
        /// Its number in `reelfs status`, or its path
        old: PathBuf,
        #[command(flatten)]
        new: NewDisk,
        /// Give up on a working disk at once and rebuild it: faster, but with less redundancy meanwhile
        #[arg(long)]
        rebuild: bool,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Move a disk's data to the others, and take it out of the volume
    #[command(after_help = "Example:\n  reelfs disk remove /srv/films /dev/sdc")]
    Remove {
        mount: PathBuf,
        /// Its number in `reelfs status`, or its path
        old: PathBuf,
        /// Let a disk that is being emptied stay after all
        #[arg(long, conflicts_with = "no_wait")]
        cancel: bool,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(Args)]
pub struct NewDisk {
    /// A block device, an image file, or nbd://HOST/EXPORT
    pub new: PathBuf,
    /// What the link to its node carries [default: as for the node's other disks]
    #[arg(long, value_name = "RATE")]
    pub link: Option<Rate>,
    /// Make a missing image file this large
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// Skip measuring, and take rate=100MB/s,seek=16ms,latency=9ms or the like
    #[arg(long, value_name = "MODEL")]
    pub disk_model: Option<DiskModel>,
    /// Destroy whatever the new disk holds
    #[arg(long, short)]
    pub force: bool,
    #[command(flatten)]
    pub wait: Wait,
}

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
pub struct Figure {
    /// Also draw it
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Plan {
    /// A CSV or TOML file
    pub catalogue: PathBuf,
    /// The volume that holds the clips
    #[arg(required_unless_present = "disks", conflicts_with_all = ["disks", "disk_model", "disk_size", "round"])]
    pub mount: Option<PathBuf>,
    /// Put the plan in force
    #[arg(long, conflicts_with = "disks")]
    pub apply: bool,
    /// horizontal, vertical or clustered [default: the volume's, or horizontal]
    #[arg(long)]
    pub layout: Option<Layout>,
    /// Plan for this many disks, not for a volume
    #[arg(long)]
    pub disks: Option<usize>,
    #[arg(long, value_name = "MODEL", default_value = "rate=100MB/s,seek=16ms,latency=9.3ms")]
    pub disk_model: DiskModel,
    /// What each of them stores [default: no limit]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub disk_size: Option<u64>,
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "1s")]
    pub round: Duration,
    #[command(flatten)]
    pub figure: Figure,
}

#[derive(Args)]
pub struct Streams {
    #[arg(long, default_value_t = 4)]
    pub disks: usize,
    #[arg(long, value_name = "MODEL", default_value = "rate=100MB/s,seek=16ms,latency=9.3ms")]
    pub disk_model: DiskModel,
    /// none, mirror, parity or parity2
    #[arg(long, default_value = "none")]
    pub redundancy: Redundancy,
    /// horizontal, vertical or clustered
    #[arg(long, default_value_t)]
    pub layout: Layout,
    /// The length of a round [default: as mkfs-reelfs chooses]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub round: Option<Duration>,
    /// The buffer that all streams may reserve [default: no limit]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub memory: Option<u64>,
    /// The disks are divided evenly among this many nodes
    #[arg(long, default_value_t = 1)]
    pub nodes: usize,
    /// What the link to each node carries [default: no limit]
    #[arg(long, value_name = "RATE")]
    pub link: Option<Rate>,
    /// sequential or interleaved
    #[arg(long, default_value = "sequential")]
    pub striping: Striping,
    /// One disk, or with several nodes one node, is gone throughout
    #[arg(long)]
    pub degraded: bool,
    /// Every read pays the whole latency
    #[arg(long)]
    pub worst_case: bool,
    #[arg(long, default_value_t = 220)]
    pub viewers: u64,
    /// More viewers, who share a few titles
    #[arg(long, default_value_t = 0)]
    pub title_viewers: u64,
    #[arg(long, default_value_t = 4)]
    pub titles: u64,
    /// Those titles start once in this time, and are watched in phases
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub period: Option<Duration>,
    /// Viewers take these rates in turn
    #[arg(long, value_delimiter = ',', default_value = "16M")]
    pub rate: Vec<Rate>,
    /// Viewers arrive at random within this time [default: a quarter of the duration]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub ramp: Option<Duration>,
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "2m")]
    pub duration: Duration,
    /// The mean time between one viewer's pauses [default: never]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub pause_every: Option<Duration>,
    /// The mean time between one viewer's seeks [default: never]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub seek_every: Option<Duration>,
    /// Readers with no reservation that read as fast as they can
    #[arg(long, default_value_t = 4)]
    pub bulk: u64,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub format: Format,
}
