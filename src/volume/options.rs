//! The options of a mount, as `-o` spells them.

use super::scanners::Scanners;
use crate::array::DiskOptions;
use crate::schedule::{SessionPolicy, Startup, WhenFull};
use crate::tier::TierOptions;
use crate::units::{GIB, MIB, parse_duration, parse_size, percent, show_size};
use anyhow::{Context, Result, bail, ensure};
use procfs::process::Process;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use tracing::level_filters::LevelFilter;

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub(crate) sessions: SessionPolicy,
    pub(crate) startup: Startup,
    pub(crate) scanners: Scanners,
    /// Look for the other disks when one block device is named.
    pub(crate) scan: bool,
    pub(crate) more_disks: Vec<PathBuf>,
    pub(crate) cold: TierOptions,
    pub(crate) disks: DiskOptions,
    pub(crate) web: Web,
    pub(crate) memory: Option<u64>,
    pub(crate) read_only: bool,
    pub(crate) degraded: bool,
    /// By default only a mount made by root is open to other users.
    pub(crate) allow_other: Option<bool>,
    /// Mount as `fuseblk` where that is possible, so that `sync` reaches us.
    pub(crate) block_device: bool,
    /// Every change is durable when it returns.
    pub(crate) sync: bool,
    /// Every change to a folder's entries is.
    pub(crate) dirsync: bool,
    pub(crate) devices: bool,
    pub(crate) set_uid: bool,
    pub(crate) execute: bool,
    pub(crate) log: Option<PathBuf>,
    pub(crate) log_level: LevelFilter,
}

/// What is served over HTTP.
#[derive(Clone, Debug)]
pub(crate) struct Web {
    pub publish: Option<PathBuf>,
    pub listen: SocketAddr,
    pub token_file: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            sessions: SessionPolicy::default(),
            startup: Startup::default(),
            scanners: Scanners::default(),
            scan: true,
            more_disks: Vec::new(),
            cold: TierOptions::default(),
            disks: DiskOptions::default(),
            web: Web {
                publish: None,
                listen: (Ipv4Addr::LOCALHOST, 7870).into(),
                token_file: None,
                certificate: None,
                key: None,
                metrics: None,
            },
            memory: None,
            read_only: false,
            degraded: false,
            allow_other: None,
            block_device: true,
            sync: false,
            dirsync: false,
            devices: false,
            set_uid: false,
            execute: true,
            log: None,
            log_level: LevelFilter::INFO,
        }
    }
}

impl FromStr for MountOptions {
    type Err = anyhow::Error;

    /// Options are separated by commas, and a later one overrides an earlier.
    fn from_str(text: &str) -> Result<Self> {
        let mut options = Self::default();
        for option in text.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            options.set(option).with_context(|| format!("mount option {option:?}"))?;
        }
        ensure!(
            options.cold.evict_to <= options.cold.evict_above,
            "evict_to ({:.0}%) must not be above evict_above",
            100.0 * options.cold.evict_to
        );
        Ok(options)
    }
}

/// A port alone is on loopback.
fn address(text: &str) -> Result<SocketAddr> {
    text.parse()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or(text.parse())
        .context("write a port, or an address and a port such as 0.0.0.0:7870")
}

#[derive(Debug, thiserror::Error)]
#[error("there is no such option; `reelfs mount --help` lists them")]
struct Unknown;

impl MountOptions {
    /// Whether users other than the one who mounts may enter.
    pub(crate) fn admits_others(&self) -> bool {
        self.allow_other.unwrap_or(nix::unistd::geteuid().is_root())
    }

    fn set(&mut self, option: &str) -> Result<()> {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        if self.cold.set(name, value)? || self.disks.set(name, value)? {
            return Ok(());
        }
        match (name, value) {
            ("when_full", Some("refuse")) => self.sessions.when_full = WhenFull::Refuse,
            ("when_full", Some("wait")) => self.sessions.when_full = WhenFull::Wait,
            ("when_full", Some("best_effort")) => self.sessions.when_full = WhenFull::BestEffort,
            ("when_full", _) => bail!("write when_full=refuse, wait or best_effort"),
            ("startup", Some("min_delay")) => self.startup = Startup::MinimumDelay,
            ("startup", Some("balance")) => self.startup = Startup::Balance,
            ("startup", Some("bounded")) => self.startup = Startup::Bounded(4),
            ("startup", mode) => {
                let rounds = mode
                    .and_then(|mode| mode.strip_prefix("bounded:")?.parse().ok())
                    .filter(|rounds| (1..=256).contains(rounds));
                self.startup =
                    Startup::Bounded(rounds.context(
                        "write startup=min_delay, balance, bounded, or bounded:ROUNDS with 1 to 256",
                    )?);
            }
            ("private_below", Some(load)) => self.sessions.private_below = percent(load)?,
            ("book_per_user", Some(share)) => self.sessions.limits.per_user = percent(share)?,
            ("book_all_users", Some(share)) => self.sessions.limits.all_users = percent(share)?,
            ("publish", Some(folder)) => self.web.publish = Some(folder.into()),
            ("listen", Some(place)) => self.web.listen = address(place)?,
            ("metrics", Some(place)) => self.web.metrics = Some(address(place)?),
            ("token_file", Some(path)) => self.web.token_file = Some(path.into()),
            ("tls_cert", Some(path)) => self.web.certificate = Some(path.into()),
            ("tls_key", Some(path)) => self.web.key = Some(path.into()),
            ("bulk_users", Some(names)) => self.scanners.add_users(names)?,
            ("bulk_programs", Some(names)) => self.scanners.add_programs(names),
            ("disk", Some(path)) => self.more_disks.push(path.into()),
            ("noscan", None) => self.scan = false,
            ("wait", Some(time)) => self.sessions.wait = parse_duration(time)?,
            ("pause", Some(time)) => self.sessions.pause = parse_duration(time)?,
            ("idle", Some(time)) => self.sessions.idle = parse_duration(time)?,
            ("linger", Some(time)) => self.sessions.linger = parse_duration(time)?,
            ("memory", Some(size)) => self.memory = Some(parse_size(size)?),
            ("log", Some(path)) => self.log = Some(path.into()),
            ("log_level", Some(level)) => {
                let parsed = level.parse().ok().filter(|_| level.starts_with(char::is_alphabetic));
                self.log_level = parsed.context("write error, warn, info or debug")?;
            }
            (name @ ("ro" | "rw"), None) => self.read_only = name == "ro",
            (name @ ("allow_other" | "owner_only"), None) => self.allow_other = Some(name == "allow_other"),
            (name @ ("dev" | "nodev"), None) => self.devices = name == "dev",
            (name @ ("suid" | "nosuid"), None) => self.set_uid = name == "suid",
            (name @ ("exec" | "noexec"), None) => self.execute = name == "exec",
            (name @ ("sync" | "async"), None) => self.sync = name == "sync",
            ("dirsync", None) => self.dirsync = true,
            (name @ ("blkdev" | "noblkdev"), None) => self.block_device = name == "blkdev",
            ("degraded", None) => self.degraded = true,
            // These ask for what reelfs does anyway.
            ("defaults" | "noatime" | "nodiratime" | "default_permissions", None) => {}
            // Access times are never kept, and the rest is for mount(8) and systemd.
            (
                "atime" | "relatime" | "norelatime" | "lazytime" | "auto" | "noauto" | "nofail" | "_netdev"
                | "nouser" | "users" | "owner" | "group",
                None,
            )
            | ("user" | "comment", _) => {}
            (name, _) if name.starts_with("x-") || name.starts_with("X-") => {}
            (_, None)
                if Self::default()
                    .set(&format!("{option}="))
                    .err()
                    .is_none_or(|error| !error.is::<Unknown>()) =>
            {
                bail!("it needs a value after =")
            }
            _ => bail!(Unknown),
        }
        Ok(())
    }
}

/// How the buffer budget is divided.
#[derive(Clone, Copy, Debug)]
pub struct MemoryPlan {
    pub budget: u64,
    pub streams: u64,
    pub slack: u64,
}

impl MemoryPlan {
    /// `row` is the size of the volume's widest row, with its protection.
    pub fn new(budget: Option<u64>, row: u64) -> Result<Self> {
        // The program itself, and the transfers that are in flight past their reader's seek.
        let overhead = 12 * MIB + row / 4;
        let least_slack = row + 4 * MIB;
        let least = overhead + least_slack;
        let budget = budget.unwrap_or_else(|| (available_memory() / 3).max(least));
        ensure!(
            budget >= least,
            "-o memory={} is too little: this volume needs {} before any stream",
            show_size(budget),
            show_size(least.next_multiple_of(MIB))
        );
        let slack = (budget / 4).min(GIB).max(least_slack);
        Ok(Self { budget, streams: (budget - slack).saturating_sub(overhead), slack })
    }
}

/// The machine's memory, or the tightest limit of the control groups that we are in.
fn available_memory() -> u64 {
    let machine = nix::sys::sysinfo::sysinfo().map_or(GIB, |info| info.ram_total());
    let groups =
        Process::myself().and_then(|process| process.cgroups()).map_or(Vec::new(), |groups| groups.0);
    let limits = groups.into_iter().filter_map(|group| match &group.controllers[..] {
        [] => Some((format!("/sys/fs/cgroup{}", group.pathname), "memory.max")),
        [only] if only == "memory" => {
            Some((format!("/sys/fs/cgroup/memory{}", group.pathname), "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let read =
        |folder: &Path, file| std::fs::read_to_string(folder.join(file)).ok()?.trim().parse::<u64>().ok();
    limits
        .filter_map(|(group, file)| {
            Path::new(&group).ancestors().filter_map(|folder| read(folder, file)).min()
        })
        .fold(machine, u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_option_is_named_with_its_remedy() {
        let error = |text: &str| format!("{:#}", text.parse::<MountOptions>().unwrap_err());
        assert!(error("ro,when_full=maybe").contains("refuse, wait or best_effort"));
        assert!(error("memory=lots").contains("memory=lots") && error("pause=5").contains("with a unit"));
        assert!(error("turbo").contains("no such option"));
    }

    #[test]
    fn the_parts_of_the_budget_stay_within_it() {
        for budget in [80 * MIB, GIB, 100 * GIB] {
            let plan = MemoryPlan::new(Some(budget), 24 * MIB).unwrap();
            assert!(plan.streams > 0 && plan.streams + plan.slack < budget);
        }
        assert!(MemoryPlan::new(Some(32 * MIB), 24 * MIB).is_err());
    }
}
