//! `reelfs mount`: runs the daemon here, or starts it and waits until its mount answers.

use crate::args::Mount;
use anyhow::{Context, Result};
use reelfs::MountOptions;
use std::fs::File;
use std::io::{self, Read, Write};
use std::process::{Command, ExitCode, Stdio};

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
