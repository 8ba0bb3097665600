//! The commands that look after the disks of a mounted volume.

use crate::format::Wait;
use crate::output::{print, print_json};
use crate::progress::{confirm, follow};
use crate::show;
use anyhow::Result;
use clap::{Args, Subcommand};
use reelfs::DiskModel;
use reelfs::report::{DiskCondition, Health, Status, Task};
use reelfs::units::{Rate, parse_size};
use reelfs::{Admin, DiskSpec};
use std::path::PathBuf;
use std::process::ExitCode;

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
    spec.size = new.size;
    spec.model = new.disk_model;
    spec.link = new.link;
    spec.force = new.force;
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
