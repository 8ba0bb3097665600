//! `reelfs check`: verifies an unmounted volume. Its exit codes are those of fsck(8).

use crate::format::{Format, report};
use crate::progress::Bar;
use crate::show;
use anyhow::Result;
use reelfs::Repair;
use std::path::PathBuf;
use std::process::ExitCode;

const REPAIRED: u8 = 1;
const FAULTS_LEFT: u8 = 4;
pub const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

pub fn run(disks: &[PathBuf], repair: bool, force: bool, format: &Format) -> Result<ExitCode> {
    let repair = match (repair, force) {
        (false, _) => Repair::No,
        (true, false) => Repair::Yes,
        (true, true) => Repair::Forced,
    };
    let bar = Bar::new("check");
    let checked = reelfs::check_with(disks, repair, &|done, total| bar.show(done, total))?;
    drop(bar);
    report(format, &checked, show::checked)?;
    if !checked.problems.is_empty() || !checked.damaged_files.is_empty() {
        Ok(FAULTS_LEFT.into())
    } else if !checked.repairs.is_empty() {
        Ok(REPAIRED.into())
    } else {
        Ok(ExitCode::SUCCESS)
    }
}
