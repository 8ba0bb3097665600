//! The process that holds a claim, and whether it can still be running.

use crate::disk::DeviceLock;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use procfs::process::Process;
use serde::{Deserialize, Serialize};
use std::os::unix::fs::MetadataExt;

/// Each field is empty or zero where the system does not tell it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// A hash of `/etc/machine-id`, which is not meant to be shown to others.
    machine: u32,
    boot: String,
    pid_namespace: u64,
    pub pid: i32,
    /// In clock ticks after the boot. It tells the process from a later one with its number.
    started: u64,
    /// What it has locked to hold the disk. With none, its claim is a lease that it renews.
    pub lock: Option<DeviceLock>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    /// It has ended, or what it holds is another disk, of which this one is a copy.
    Gone,
    Running,
    /// It is on another machine, or in another container.
    Unknown,
}

impl Holder {
    pub fn this_process(lock: Option<DeviceLock>) -> Self {
        let machine_id = std::fs::read("/etc/machine-id").unwrap_or_default();
        Self {
            machine: crc_fast::crc32_iscsi(machine_id.trim_ascii()),
            boot: procfs::sys::kernel::random::boot_id().unwrap_or_default(),
            pid_namespace: std::fs::metadata("/proc/self/ns/pid").map_or(0, |found| found.ino()),
            pid: std::process::id() as i32,
            started: Process::myself().and_then(|own| own.stat()).map_or(0, |stat| stat.starttime),
            lock,
        }
    }

    /// As far as `observer` can tell, who has the same disk open.
    pub fn liveness(&self, observer: &Self) -> Liveness {
        if self.boot != observer.boot {
            let is_same_machine = self.machine == observer.machine && self.machine != 0;
            // A container has no lasting identity, and must still mount its own disks after a power cut.
            let is_nameless = self.machine == 0 || observer.machine == 0;
            let are_both_local = self.lock.is_some() && observer.lock.is_some();
            return if is_same_machine || is_nameless && are_both_local {
                Liveness::Gone
            } else {
                Liveness::Unknown
            };
        }
        match self.lock.zip(observer.lock) {
            // The observer has got the lock that the holder had.
            Some((theirs, ours)) if theirs == ours => Liveness::Gone,
            Some((
                DeviceLock::Image { filesystem: theirs, .. },
                DeviceLock::Image { filesystem: ours, .. },
            )) if theirs == ours => Liveness::Gone,
            _ if self.pid_namespace != observer.pid_namespace => Liveness::Unknown,
            _ if self.is_running() => Liveness::Running,
            _ => Liveness::Gone,
        }
    }

    pub fn is_of_this_boot(&self) -> bool {
        procfs::sys::kernel::random::boot_id().is_ok_and(|boot| boot == self.boot)
    }

    fn is_running(&self) -> bool {
        if self.pid <= 0 || kill(Pid::from_raw(self.pid), None) == Err(Errno::ESRCH) {
            return false;
        }
        match Process::new(self.pid).and_then(|process| process.stat()) {
            Ok(stat) => stat.starttime == self.started && !(stat.state == 'Z' && stat.num_threads <= 1),
            // It exists, and procfs hides other users' processes.
            Err(_) => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_counts_as_gone_only_where_that_can_be_known() {
        let device = Some(DeviceLock::Block { device: 7 });
        let local = Holder { machine: 1, ..Holder::this_process(device) };
        let remote = Holder { lock: None, ..local.clone() };
        let rebooted = Holder { boot: "earlier".into(), ..local.clone() };
        let cases = [
            (&local, &remote, Liveness::Running),
            (&local, &local, Liveness::Gone),
            (&Holder { started: local.started + 1, ..local.clone() }, &remote, Liveness::Gone),
            (&Holder { pid_namespace: 1, ..local.clone() }, &remote, Liveness::Unknown),
            (&rebooted, &remote, Liveness::Gone),
            (&Holder { machine: 2, ..rebooted.clone() }, &local, Liveness::Unknown),
            (&Holder { machine: 0, ..rebooted.clone() }, &local, Liveness::Gone),
            (&Holder { machine: 0, ..rebooted.clone() }, &remote, Liveness::Unknown),
        ];
        for (holder, observer, expected) in cases {
            assert_eq!(holder.liveness(observer), expected, "{holder:?} seen by {observer:?}");
        }
    }
}
