//! `reelfs extract`: copies whatever is readable out of an unmounted volume.

use crate::format::{Format, report};
use crate::progress::Bar;
use crate::show;
use anyhow::Result;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// `paths` are the disks and then the folder to fill. `wanted` is a file or folder of the volume.
pub fn run(paths: &[PathBuf], wanted: &Path, catalog: Option<&Path>, format: &Format) -> Result<ExitCode> {
    let (folder, disks) = paths.split_last().expect("there are at least two paths");
    let bar = Bar::new("extract");
    let extracted =
        reelfs::extract_with_catalog(disks, catalog, wanted, folder, &|done, total| bar.show(done, total))?;
    drop(bar);
    report(format, &extracted, show::extracted)?;
    Ok(u8::from(!extracted.is_complete()).into())
}
