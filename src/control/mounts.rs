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
    Ok(find(&read_table()?, path))
}

/// Where the mount that `word` names can be reached now. It may have been moved or covered since it was
/// mounted at `first`, or a folder above it renamed.
pub fn locate(word: &str, first: &Path) -> Result<Option<PathBuf>> {
    Ok(find_by_word(&read_table()?, word, first))
}

// Not the procfs crate: it fails on the whole table if any mount point is not UTF-8.
fn read_table() -> Result<Vec<u8>> {
    std::fs::read("/proc/self/mountinfo").context("cannot read the table of mounts")
}

/// A line of the table, as proc_pid_mountinfo(5) describes it.
struct Entry<'a> {
    point: PathBuf,
    fields: Vec<&'a [u8]>,
}

impl Entry<'_> {
    fn as_reelfs(&self) -> Option<Mount> {
        let [.., b"fuse.reelfs" | b"fuseblk.reelfs", source, options] = self.fields[..] else { return None };
        let mut options = std::str::from_utf8(options).ok()?.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
        let word = String::from_utf8_lossy(source).rsplit_once('@')?.1.into();
        Some(Mount { point: self.point.clone(), word, owner })
    }

    /// A bind mount may show only one folder of its filesystem.
    fn shows_all(&self) -> bool {
        self.fields[3] == b"/"
    }
}

fn entries(table: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    table.split(|byte| *byte == b'\n').filter_map(|line| {
        let fields = Vec::from_iter(line.split(|byte| *byte == b' '));
        Some(Entry { point: unescape(fields.get(4)?), fields })
    })
}

fn find(table: &[u8], path: &Path) -> Option<Mount> {
    let above = entries(table).filter(|entry| path.starts_with(&entry.point));
    // Of mounts on one point, the last is on top.
    above.max_by_key(|entry| entry.point.components().count())?.as_reelfs()
}

fn find_by_word(table: &[u8], word: &str, first: &Path) -> Option<PathBuf> {
    let listed = entries(table)
        .filter(|entry| entry.shows_all() && entry.as_reelfs().is_some_and(|mount| mount.word == word))
        .map(|entry| entry.point);
    let is_on_top =
        |point: &PathBuf| find(table, point).is_some_and(|top| top.word == word && top.point == *point);
    std::iter::once(first.to_owned()).chain(listed).find(is_on_top)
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

/// Runs a call that may wait for this very process to answer the kernel. A killed process cannot end such a
/// wait while the waiting thread still holds `/dev/fuse`, so `call` gets a thread that holds no descriptor.
fn without_descriptors<T: Send>(call: impl FnOnce() -> T + Send) -> T {
    let run = || {
        let first = libc::STDERR_FILENO + 1;
        // SAFETY: this closes descriptors only in a table that it first makes private to this new thread, and
        // our callers' calls use none that they have not opened. Before Linux 5.9 it fails and does nothing.
        unsafe { libc::syscall(libc::SYS_close_range, first, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        call()
    };
    std::thread::scope(|scope| scope.spawn(run).join()).expect("a system call does not panic")
}

/// Has the kernel hand over the pages that were changed through mappings.
pub fn write_back(point: &Path) -> std::io::Result<()> {
    without_descriptors(|| Ok(nix::unistd::syncfs(std::fs::File::open(point)?)?))
}

/// Unmounts `point`; if `lazily`, even while files are open in it.
pub fn unmount(point: &Path, lazily: bool) -> Result<()> {
    const BUSY: &str =
        "files are still open in it; close them (`fuser -vm` lists who has them) and try again";
    let flags = if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    match without_descriptors(|| umount2(point, flags)) {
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

    #[test]
    fn a_mount_is_found_where_it_is_now_unless_it_is_covered() {
        let table = b"2 1 7:0 /sub /part rw - fuseblk.reelfs a@ab12 rw,user_id=0\n\
            3 1 7:0 / /moved rw - fuseblk.reelfs a@ab12 rw,user_id=0\n\
            4 1 7:1 / /first rw - fuseblk.reelfs b@cd34 rw,user_id=0\n\
            5 4 0:41 / /first rw - tmpfs tmpfs rw\n";
        assert_eq!(find_by_word(table, "ab12", Path::new("/first")), Some("/moved".into()));
        assert_eq!(find_by_word(table, "cd34", Path::new("/first")), None);
    }
}
