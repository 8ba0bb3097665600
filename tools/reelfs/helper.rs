//! This program under the names by which mount(8), umount(8) and fsck(8) call it.

use crate::output::warn;
use clap::{ArgAction, Parser};
use reelfs::{Admin, Identity};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

#[derive(Parser)]
#[command(name = "mount.reelfs", args_override_self = true)]
struct Mount {
    source: OsString,
    folder: PathBuf,
    #[arg(short)]
    options: Vec<String>,
    /// Do all but mount
    #[arg(short)]
    fake: bool,
    #[arg(short = 'n', short_aliases = ['s', 'v'], action = ArgAction::Count, hide = true)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

#[derive(Parser)]
#[command(name = "umount.reelfs", args_override_self = true)]
struct Unmount {
    folder: OsString,
    /// Detach it now, and store the rest in the background
    #[arg(short, short_alias = 'f', action = ArgAction::Count)]
    lazy: u8,
    #[arg(short = 'n', short_aliases = ['r', 'v'], action = ArgAction::Count, hide = true)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

#[derive(Parser)]
#[command(name = "fsck.reelfs", args_override_self = true)]
struct Check {
    /// As at boot. A volume needs no check after a crash, so unless forced this does nothing.
    #[arg(short = 'p', short_alias = 'a')]
    preen: bool,
    #[arg(short)]
    force: bool,
    /// Repair
    #[arg(short, short_alias = 'r')]
    yes: bool,
    /// Change nothing
    #[arg(short)]
    no: bool,
    #[arg(short = 'C', hide = true)]
    _progress: Option<String>,
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<OsString>,
}

/// Leaves the work to mount(8) or umount(8) itself.
fn without_helper(program: &str, arguments: &[&std::ffi::OsStr]) -> ExitCode {
    warn(program, Command::new(program).arg("-i").args(arguments).exec());
    ExitCode::FAILURE
}

/// The command of our own that these arguments stand for, or else the exit code.
pub fn translate(arguments: Vec<OsString>) -> Result<Vec<OsString>, ExitCode> {
    let name = arguments.first().and_then(|first| Path::new(first).file_name()?.to_str()).unwrap_or_default();
    let (words, paths): (Vec<String>, _) = match name.split_once('.').map(|(caller, _)| caller) {
        Some("mount") => {
            let Mount { source, folder, options, fake, .. } = Mount::parse_from(&arguments);
            let options = options.join(",");
            if options.split(',').any(|option| option == "remount") {
                return Err(without_helper("mount", &["-o".as_ref(), options.as_ref(), folder.as_ref()]));
            } else if fake || is_mounted(Path::new(&source), &folder) {
                return Err(ExitCode::SUCCESS);
            }
            (vec!["mount".into(), "-o".into(), options], vec![source, folder.into()])
        }
        Some("umount") => match Unmount::parse_from(&arguments) {
            Unmount { folder, lazy: 0, .. } => (vec!["unmount".into()], vec![folder]),
            Unmount { folder, .. } => return Err(without_helper("umount", &["-l".as_ref(), &folder])),
        },
        Some("fsck") => match Check::parse_from(&arguments) {
            Check { preen: true, force: false, .. } => return Err(ExitCode::SUCCESS),
            Check { preen, yes, no, disks, .. } => (
                ["check"]
                    .into_iter()
                    .chain(((preen || yes) && !no).then_some("--repair"))
                    .map(Into::into)
                    .collect(),
                disks,
            ),
        },
        _ => return Ok(arguments),
    };
    Ok(["reelfs".into()]
        .into_iter()
        .chain(words)
        .chain(["--".into()])
        .map(OsString::from)
        .chain(paths)
        .collect())
}

/// `mount -a` cannot tell by itself, since a mount is not listed under any one disk.
fn is_mounted(source: &Path, folder: &Path) -> bool {
    let there = Admin::find(folder)
        .ok()
        .filter(|admin| folder.canonicalize().is_ok_and(|folder| folder == admin.mount_point()));
    let wanted = || reelfs::identify(reelfs::find_disks(&[source.into()]).ok()?.first()?).ok();
    there.and_then(|admin| admin.status().ok()).is_some_and(|status| {
        wanted().is_some_and(|wanted| wanted.uuid == status.uuid)
            || status.disks.iter().any(|disk| Path::new(&disk.path) == source)
    })
}

/// The properties from which udev makes the links in /dev/disk.
pub fn for_udev(Identity { label, uuid, disk_uuid, .. }: &Identity) -> String {
    let encoded = label.replace(' ', r"\x20");
    format!(
        "ID_FS_TYPE=reelfs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}\nID_FS_UUID_SUB={disk_uuid}\nID_FS_LABEL={}\nID_FS_LABEL_ENC={encoded}",
        label.replace(' ', "_")
    )
}
