//! `reelfs import`: copies files and folders into a volume, and verifies them.

use crate::format::{Format, conclude};
use crate::progress::Bar;
use anyhow::Result;
use std::path::PathBuf;
use std::process::ExitCode;

/// `paths` are the sources and then the folder to fill.
pub fn run(paths: &[PathBuf], format: &Format) -> Result<ExitCode> {
    let (folder, sources) = paths.split_last().expect("there are at least two paths");
    let bar = Bar::new("copy and verify");
    let outcome = reelfs::import(sources, folder, &|done, total| bar.show(done, total))?;
    drop(bar);
    conclude(&outcome, "Copied and verified", format)
}
