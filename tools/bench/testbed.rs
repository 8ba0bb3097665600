//! A scratch folder, the disks in it, and the filesystems on them. Dropping it takes everything down.

use crate::{Args, platter};
use anyhow::{Context, Result, ensure};
use reelfs::Admin;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

/// Runs the words of `line`, with `paths` as further arguments, and returns what it printed.
pub fn run(line: &str, paths: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<String> {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap_or_default())
        .args(words)
        .args(paths)
        .output()
        .with_context(|| line.to_owned())?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get((values.len().saturating_sub(1) as f64 * share) as usize).copied().unwrap_or(f64::NAN)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Filesystem {
    Reelfs,
    /// Over a filesystem on each disk, with this many KiB of read-ahead.
    Mergerfs(u64),
    Btrfs,
}

// Not strum: its `Display` ignores the width for a name that has a field in it.
impl std::fmt::Display for Filesystem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Reelfs => f.pad("reelfs"),
            Self::Mergerfs(ahead) => f.pad(&format!("mergerfs, {ahead} KiB ahead")),
            Self::Btrfs => f.pad("btrfs raid0"),
        }
    }
}

pub struct Testbed {
    folder: tempfile::TempDir,
    pub disks: Vec<PathBuf>,
    /// It serves the modelled disks, which are on loop devices.
    platters: Option<Child>,
}

impl Testbed {
    /// Sparse images in memory.
    pub fn images(args: &Args, count: usize, size: u64) -> Result<Self> {
        let mut testbed =
            Self { folder: tempfile::tempdir_in(&args.scratch)?, disks: Vec::new(), platters: None };
        fs::create_dir(testbed.mount_point())?;
        testbed.disks = (0..count).map(|number| testbed.path(&format!("image{number}"))).collect();
        testbed.disks.iter().try_for_each(|image| fs::File::create(image)?.set_len(size))?;
        Ok(testbed)
    }

    /// The user's disks, or else modelled ones.
    pub fn hard_disks(args: &Args) -> Result<Self> {
        let mut testbed = Self::images(args, 0, 0)?;
        testbed.disks = args.disks.iter().map(fs::canonicalize).collect::<Result<_, _>>()?;
        if args.disks.is_empty() {
            testbed.start_platters()?;
            for number in 0..platter::DISKS {
                let device = PathBuf::from(run(
                    "losetup --find --show --direct-io=on",
                    [testbed.path(&format!("platters/{number}"))],
                )?);
                testbed.disks.push(device.clone());
                [("scheduler", "mq-deadline"), ("rotational", "1")]
                    .iter()
                    .try_for_each(|(name, value)| set_queue(&device, name, value))?;
            }
        }
        Ok(testbed)
    }

    pub fn start_platters(&mut self) -> Result<()> {
        fs::create_dir(self.path("platters"))?;
        self.platters = Some(
            Command::new(std::env::current_exe()?)
                .args(["platters", "--scratch"])
                .arg(self.path(""))
                .spawn()?,
        );
        let is_up = (0..200).any(|_| {
            self.path("platters/0").exists() || (std::thread::sleep(Duration::from_millis(50)), false).1
        });
        is_up.then_some(()).context("the modelled disks did not come up")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn mount_point(&self) -> PathBuf {
        self.path("mount")
    }

    pub fn admin(&self) -> Result<Admin> {
        Admin::find(&self.mount_point())
    }

    /// Runs `work` with the modelled disks keeping time. Otherwise they answer at once, so that filling is quick.
    pub fn timed<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        fs::write(self.path("timed"), "")?;
        let outcome = work();
        fs::remove_file(self.path("timed"))?;
        outcome
    }

    pub fn format(&self, filesystem: Filesystem) -> Result<()> {
        match filesystem {
            Filesystem::Reelfs => {
                self.timed(|| run("mkfs-reelfs --force --redundancy none", &self.disks)).map(drop)
            }
            Filesystem::Btrfs => run("mkfs.btrfs -q -f -K -d raid0 -m raid1", &self.disks).map(drop),
            Filesystem::Mergerfs(_) => self.disks.iter().try_for_each(|disk| {
                run(
                    "mkfs.ext4 -q -F -m 0 -T largefile -E nodiscard,lazy_itable_init=0,lazy_journal_init=0",
                    [disk],
                )
                .map(drop)
            }),
        }
    }

    /// The folders that mergerfs joins. On images, they are folders of the scratch space.
    pub fn branches(&self) -> Vec<PathBuf> {
        (0..self.disks.len()).map(|number| self.path(&format!("branch{number}"))).collect()
    }

    pub fn mount(&self, filesystem: Filesystem, options: &str) -> Result<()> {
        let (point, are_devices) =
            (self.mount_point(), self.disks[0].starts_with("/dev") && !self.disks[0].is_file());
        let ahead = if let Filesystem::Mergerfs(ahead) = filesystem { ahead } else { 128 };
        self.disks
            .iter()
            .filter(|_| are_devices)
            .try_for_each(|disk| set_queue(disk, "read_ahead_kb", &ahead.to_string()))?;
        match filesystem {
            Filesystem::Reelfs => {
                run(&format!("reelfs mount -o defaults,{options}"), self.disks.iter().chain([&point]))
            }
            Filesystem::Btrfs => run("mount -o noatime", [&self.disks[0], &point]),
            Filesystem::Mergerfs(_) => {
                for (disk, branch) in self.disks.iter().zip(self.branches()) {
                    fs::create_dir_all(&branch)?;
                    are_devices.then(|| run("mount -o noatime", [disk, &branch])).transpose()?;
                }
                run(
                    &format!("mergerfs -o cache.files=off,category.create=mfs,minfreespace=64M{options}"),
                    [self.path("branch*"), point],
                )
            }
        }
        .map(drop)
    }

    /// Which also empties the page cache of its files.
    pub fn unmount(&self) -> Result<()> {
        if self.admin().is_ok() {
            return Admin::unmount(&self.mount_point());
        }
        [self.mount_point()]
            .into_iter()
            .chain(self.branches())
            .filter(|point| is_mounted(point))
            .try_for_each(|point| run("umount", [point]).map(drop))
    }

    /// The daemon's resident bytes now and at most, and the seconds that it has computed.
    pub fn daemon(&self) -> Result<(u64, u64, f64)> {
        let pid = nix::unistd::Pid::from_raw(self.admin()?.status()?.pid as i32);
        let status = procfs::process::Process::new(pid.as_raw())?.status()?;
        let bytes = |kibibytes: Option<u64>| kibibytes.unwrap_or(0) << 10;
        let computed = nix::time::clock_getcpuclockid(pid)?.now()?;
        Ok((bytes(status.vmrss), bytes(status.vmhwm), std::time::Duration::from(computed).as_secs_f64()))
    }
}

fn set_queue(device: &Path, name: &str, value: &str) -> Result<()> {
    let own = Path::new("/sys/class/block").join(device.file_name().unwrap_or_default());
    let queue = if own.join("partition").exists() { own.join("../queue") } else { own.join("queue") };
    fs::write(queue.join(name), value).with_context(|| format!("cannot set {name} of {}", device.display()))
}

fn is_mounted(point: &Path) -> bool {
    run("mountpoint -q", [point]).is_ok()
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            eprintln!("{error:#}");
            let _ = run("umount -l", [self.mount_point()]);
        }
        if let Some(mut platters) = self.platters.take() {
            self.disks
                .iter()
                .filter(|disk| disk.starts_with("/dev") && !disk.is_file())
                .for_each(|disk| _ = run("losetup -d", [disk]));
            let _ = (run("umount -l", [self.path("platters")]), platters.wait());
        }
    }
}
