//! The commands that look after the disks of a mounted volume.

use crate::args::{Disk, NewDisk, Wait};
use crate::output::{print, print_json};
use crate::progress::{confirm, follow};
use crate::show;
use anyhow::Result;
use reelfs::report::{DiskCondition, Health, Status, Task};
use reelfs::{Admin, DiskSpec};
use std::process::ExitCode;

pub fn scrub(admin: &Admin, cancel: bool, wait: &Wait) -> Result<ExitCode> {
    let repaired = |status: &Status| status.disks.iter().map(|disk| disk.repaired_cells).sum::<u64>();
    let before = repaired(&admin.status()?);
    admin.scrub(!cancel)?;
    if cancel || wait.no_wait {
        return Ok(ExitCode::SUCCESS);
    }
    let status = follow(admin, &[Task::Scrub])?;
    let cells = repaired(&status).saturating_sub(before);
    conclude(&status, wait, format!("The scrub is done: {cells} damaged cells were repaired."))?;
    Ok(u8::from(status.health != Health::Healthy).into())
}

/// As JSON, the report is the status.
fn conclude(status: &Status, wait: &Wait, text: String) -> Result<ExitCode> {
    let damage = status.damaged_files.iter().map(|path| format!("\ndamaged beyond repair: {path}"));
    let problems = status.problems.iter().map(|problem| format!("\nproblem: {problem}"));
    if wait.format.json {
        print_json(status)
    } else {
        print(text + &String::from_iter(damage.chain(problems)))
    }?;
    Ok(u8::from(!status.damaged_files.is_empty()).into())
}

fn spec(new: &NewDisk) -> Result<DiskSpec> {
    let mut spec = DiskSpec::new(&new.new)?;
    (spec.size, spec.model, spec.link, spec.force) = (new.size, new.disk_model, new.link, new.force);
    Ok(spec)
}

pub fn disk(order: Disk) -> Result<ExitCode> {
    let (Disk::Add { mount, .. } | Disk::Replace { mount, .. } | Disk::Remove { mount, .. }) = &order;
    let admin = Admin::find(mount)?;
    let (number, wait) = match &order {
        Disk::Add { new, .. } => (Some(admin.add_disk(spec(new)?)?), &new.wait),
        Disk::Replace { old, new, rebuild, yes, .. } => {
            let is_whole =
                || anyhow::Ok(admin.status()?.disks.iter().all(|disk| disk.state != DiskCondition::Failed));
            confirm(
                *yes || !rebuild || !is_whole()?,
                "This gives up a working disk, and the volume has less redundancy until it is rebuilt",
            )?;
            (Some(admin.replace_disk(old, spec(new)?, *rebuild)?), &new.wait)
        }
        Disk::Remove { old, cancel: true, .. } => {
            return admin.remove_disk(old, false).map(|()| ExitCode::SUCCESS);
        }
        Disk::Remove { old, wait, .. } => admin.remove_disk(old, true).map(|()| (None, wait))?,
    };
    number
        .filter(|_| !wait.format.json)
        .map_or(Ok(()), |number| print(format!("The new disk is disk {number}.")))?;
    if wait.no_wait {
        return Ok(ExitCode::SUCCESS);
    }
    let status = follow(&admin, &[Task::Rebuild, Task::Drain, Task::Rebalance])?;
    let code = conclude(&status, wait, show::disks(&status))?;
    let has_failed =
        status.disks.iter().any(|disk| Some(disk.number) == number && disk.state == DiskCondition::Failed);
    anyhow::ensure!(!has_failed, "the new disk has failed; `reelfs status` says why");
    Ok(code)
}
