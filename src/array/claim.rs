//! Keeps a volume to one writer, by whichever route another comes. The writer puts a claim in a block of each
//! disk, and reads it again before it writes after a pause.
//!
//! On a network disk the claim is a lease, which lapses unless it is renewed. On a local disk it is written
//! once, so that the disk can sleep, and stands for as long as its holder may be running.

use super::holder::{Holder, Liveness};
use crate::catalog::superblock::CLAIM_POSITION;
use crate::disk::{BLOCK, Buffer, Disk, OpenError};
use crate::units::{MIB, show_name};
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const RENEW_EVERY: Duration = Duration::from_secs(2);
/// A claim that was seen this recently is written under without another look.
pub const TRUSTED: Duration = Duration::from_secs(4);
/// A lease that has not changed for this long belongs to a writer that is gone.
const LAPSED: Duration = Duration::from_secs(8);
/// Of two who claim together, the earlier sees the later's block after this long.
pub const SETTLED: Duration = Duration::from_millis(500);
/// A daemon that was just killed or unmounted takes a moment to end.
const EXIT_TIME: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(125);
const MAGIC: &[u8] = b"REELHOLD";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// Random, and the same on all disks of one mount.
    pub token: u64,
    pub renewals: u64,
    pub is_held: bool,
    host: String,
    /// Format version 1 has none.
    holder: Option<Holder>,
}

/// Which claims of others may be broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Override {
    None,
    /// Those whose holder cannot be seen from here.
    Unverifiable,
    /// All but a lease that is being renewed.
    TakeOver,
}

impl Claim {
    pub fn new(token: u64, disk: &dyn Disk) -> Self {
        let host = nix::sys::utsname::uname().map(|system| system.nodename().to_string_lossy().into());
        let holder = Some(Holder::this_process(disk.lock()));
        Self { token, renewals: 0, is_held: true, host: host.unwrap_or_default(), holder }
    }

    pub fn read(disk: &dyn Disk) -> io::Result<Option<Self>> {
        let mut block = Buffer::zeroed(BLOCK as usize);
        disk.read(CLAIM_POSITION, &mut [&mut block])?;
        Ok(block.strip_prefix(MAGIC).and_then(|body| postcard::from_bytes(body).ok()))
    }

    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        let bytes = postcard::to_extend(self, MAGIC.to_vec()).expect("a claim is plain data");
        disk.write(CLAIM_POSITION, &[&Buffer::padded(&bytes)])
    }

    pub fn is_lease(&self) -> bool {
        self.holder.as_ref().is_none_or(|holder| holder.lock.is_none())
    }

    pub fn host(&self) -> String {
        show_name(self.host.as_bytes())
    }

    fn liveness(&self, disk: &dyn Disk) -> Liveness {
        let observer = Holder::this_process(disk.lock());
        self.holder.as_ref().map_or(Liveness::Unknown, |holder| holder.liveness(&observer))
    }

    /// Whether its holder could be writing under it at this moment.
    pub fn may_be_in_use(&self, disk: &dyn Disk) -> bool {
        self.is_held && !self.is_lease() && self.liveness(disk) != Liveness::Gone
    }
}

/// Waits until nobody else holds the disk, and returns the claim that was left on it. It writes nothing.
pub fn await_free(disk: &dyn Disk, breaks: Override) -> Result<Option<Claim>, OpenError> {
    let in_use = |cause: String| Err(OpenError::InUse(disk.name().into(), cause));
    // A disk whose claim cannot be read is judged by its superblocks, and the other disks have the claim too.
    let look = || if disk.size() < MIB { None } else { Claim::read(disk).ok().flatten() };
    let began = Instant::now();
    let first = look();
    let mut found = first.clone();
    while let Some(claim) = found.as_ref().filter(|claim| claim.is_held) {
        let host = claim.host();
        if found != first {
            return in_use(format!("it is mounted on {host}"));
        }
        match claim.liveness(disk) {
            // Machines that were cloned share an identity, so a lease is watched unless its process is seen to be gone.
            Liveness::Gone
                if !claim.is_lease() || claim.holder.as_ref().is_some_and(Holder::is_of_this_boot) =>
            {
                break;
            }
            _ if claim.is_lease() && began.elapsed() > LAPSED => break,
            _ if claim.is_lease() => {}
            _ if breaks == Override::TakeOver => break,
            Liveness::Unknown if breaks == Override::Unverifiable => break,
            Liveness::Unknown => return Err(OpenError::Claimed(disk.name().into(), host)),
            _ if began.elapsed() > EXIT_TIME => {
                let pid = claim.holder.as_ref().map_or(0, |holder| holder.pid);
                return in_use(format!("it is mounted on {host}, by process {pid}"));
            }
            _ => {}
        }
        std::thread::sleep(LOOK_EVERY);
        found = look();
    }
    Ok(found)
}

/// As [`await_free`], for all disks side by side.
pub fn await_all_free(disks: &[Arc<dyn Disk>], breaks: Override) -> Result<Vec<Claim>, OpenError> {
    std::thread::scope(|scope| {
        let looks = Vec::from_iter(disks.iter().map(|disk| scope.spawn(move || await_free(&**disk, breaks))));
        let outcomes = looks.into_iter().map(|look| look.join().expect("looking does not panic"));
        outcomes.filter_map(Result::transpose).collect()
    })
}
