//! The options that many commands share, and printing a report in the format that they choose.

use crate::output::{print, print_json, warn};
use crate::text::{PROGRAM, counted};
use anyhow::Result;
use clap::Args;
use reelfs::report::Outcome;
use reelfs::units::show_size;
use std::path::PathBuf;
use std::process::ExitCode;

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
pub struct Figure {
    /// Also draw it
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

/// Prints a report as JSON, or as the text that `text` makes of it.
pub fn report<T: serde::Serialize>(
    format: &Format,
    report: &T,
    text: fn(&T) -> String,
) -> std::io::Result<()> {
    if format.json { print_json(report) } else { print(text(report)) }
}

/// Prints what was done to a set of files. The exit code is 1 if any of them failed.
pub fn conclude(outcome: &Outcome, verb: &str, format: &Format) -> Result<ExitCode> {
    let Outcome { files, bytes, notes, failures, .. } = outcome;
    if format.json {
        print_json(outcome)?;
    } else {
        for line in notes.iter().chain(failures) {
            warn(PROGRAM, line);
        }
        print(format!("{verb} {}, {}.", counted(*files, "file"), show_size(*bytes)))?;
    }
    Ok(u8::from(!failures.is_empty()).into())
}
