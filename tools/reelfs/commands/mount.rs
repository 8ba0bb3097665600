//! `reelfs mount`: runs the daemon here, or starts it and waits until its mount answers.

use anyhow::{Context, Result};
use clap::Args;
use reelfs::MountOptions;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};

pub const OPTIONS: &str = "Options for -o, separated by commas:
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

pub fn run(mut args: Mount) -> Result<ExitCode> {
    let options: MountOptions = args.options.join(",").parse()?;
    if !args.foreground && !args.daemon {
        return start_daemon(&args);
    }
    let point = args.paths.pop().expect("there are at least two paths");
    reelfs::serve(&args.paths, &point, &options, || args.daemon && detach().is_ok())?;
    Ok(ExitCode::SUCCESS)
}

/// The daemon shares our standard error until it is ready, and says so on a pipe.
fn start_daemon(args: &Mount) -> Result<ExitCode> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["mount", "--daemon", "-o", &args.options.join(","), "--"])
        .args(&args.paths)
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut daemon = command.spawn().context("cannot start the daemon")?;
    if daemon.stdout.take().is_some_and(|mut pipe| pipe.read_exact(&mut [0]).is_ok()) {
        return Ok(ExitCode::SUCCESS);
    }
    let status = daemon.wait()?;
    anyhow::ensure!(status.code().is_some(), "the daemon ended with {status}");
    Ok(ExitCode::FAILURE)
}

/// Leaves the terminal, the working folder and the caller's pipes.
fn detach() -> io::Result<()> {
    let nowhere = File::options().write(true).open("/dev/null")?;
    nix::unistd::setsid()?;
    std::env::set_current_dir("/")?;
    nix::unistd::dup2_stderr(&nowhere)?;
    io::stdout().write_all(b"\n")?;
    Ok(nix::unistd::dup2_stdout(&nowhere)?)
}
