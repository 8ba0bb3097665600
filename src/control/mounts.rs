//! The kernel's table of mounts: finding ours, and taking them down.

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    /// Names the admin socket.
    pub word: String,
    pub owner: u32,
}

/// The name under which a mount is listed.
pub fn source(label: &str, word: &str) -> String {
    format!("{label}@{word}")
}

/// The path with its links resolved, as far as it can be looked at. A dead mount cannot be, nor can
/// another user's.
pub fn resolve(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.into());
    let resolved =
        path.ancestors().find_map(|top| Some(top.canonicalize().ok()?.join(path.strip_prefix(top).ok()?)));
    resolved.unwrap_or(path).components().collect()
}

/// The reelfs mount in which the resolved `path` lies.
pub fn containing(path: &Path) -> Result<Option<Mount>> {
    Ok(find(&std::fs::read("/proc/self/mountinfo").context("cannot read the table of mounts")?, path))
}

fn find(table: &[u8], path: &Path) -> Option<Mount> {
    let lines =
        table.split(|byte| *byte == b'\n').map(|line| Vec::from_iter(line.split(|byte| *byte == b' ')));
    let above = lines
        .filter_map(|fields| Some((unescape(fields.get(4)?), fields)))
        .filter(|(point, _)| path.starts_with(point));
    // Of mounts on one point, the last is on top.
    let (point, fields) = above.max_by_key(|(point, _)| point.components().count())?;
    let [.., b"fuse.reelfs", source, options] = fields[..] else { return None };
    let owner = std::str::from_utf8(options)
        .ok()?
        .split(',')
        .find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
    Some(Mount { point, word: String::from_utf8_lossy(source).rsplit_once('@')?.1.into(), owner })
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0u8, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

impl Mount {
    /// Whether its daemon has gone. Unlike `stat`, this is never answered from the kernel's cache.
    pub fn is_dead(&self) -> bool {
        matches!(nix::sys::statfs::statfs(&self.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }
}

/// Unmounts `point`; if `lazily`, even while files are open in it.
pub fn unmount(point: &Path, lazily: bool) -> Result<()> {
    const BUSY: &str =
        "files are still open in it; close them (`fuser -vm` lists who has them) and try again";
    match umount2(point, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Err(Errno::EPERM) => {}
        Err(Errno::EBUSY) => bail!(BUSY),
        outcome => return Ok(outcome?),
    }
    let run = |helper| {
        Command::new(helper)
            .args([if lazily { "-uz" } else { "-u" }, "--"])
            .arg(point)
            .env("LC_ALL", "C")
            .output()
    };
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .context("cannot run fusermount3; install the fuse3 package")?;
    let complaint = crate::units::show_name(output.stderr.trim_ascii());
    ensure!(output.status.success(), "{}", if complaint.contains("busy") { BUSY } else { &complaint });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_mount_counts_and_its_name_may_hold_spaces() {
        let table = b"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n\
            2 1 0:40 / /srv/my\\040films rw shared:1 - fuse.reelfs my\\040films@ab12 rw,user_id=7,group_id=7\n\
            3 2 0:41 / /srv/my\\040films/other rw - tmpfs tmpfs rw\n";
        let ours = Mount { point: "/srv/my films".into(), word: "ab12".into(), owner: 7 };
        assert_eq!(find(table, Path::new("/srv/my films/a.mkv")), Some(ours));
        assert_eq!(find(table, Path::new("/srv/my films/other/b")), None);
        assert_eq!(find(table, Path::new("/srv/my filmstrips")), None);
    }
}
