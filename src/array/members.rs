//! The table of members, and what is done to all of them: claiming, releasing and closing.

use super::claim::{self, Claim};
use super::locator::Locator;
use super::member::{Condition, MemberDisk};
use super::options::DiskOptions;
use super::shared::Shared;
use crate::catalog::superblock::{Absence, Config, Member};
use crate::disk::{Access, Disk, DiskId};
use crate::sync::{Mutex, RwLock, rank};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// How long wiping a disk or giving up a claim is waited for. A disk spins up in less.
const FAREWELL_LIMIT: Duration = Duration::from_secs(20);

pub struct Settings {
    pub options: DiskOptions,
    pub access: Access,
    pub locator: Locator,
    /// Claims of earlier mounts that have been found to have ended.
    pub lapsed: Vec<Claim>,
    /// A member is flushed when this many bytes of its writes are kept for sending again.
    pub most_unflushed: u64,
}

pub struct Array {
    shared: Arc<Shared>,
    members: Mutex<BTreeMap<DiskId, Arc<MemberDisk>>, rank::Members>,
    /// Disks whose place another has taken. Each is a last resort until that one is rebuilt.
    replaced: Mutex<BTreeMap<DiskId, Arc<MemberDisk>>, rank::Members>,
}

impl Array {
    pub fn new(config: &Config, settings: Settings) -> Arc<Self> {
        let Settings { options, access, locator, lapsed, most_unflushed } = settings;
        let shared = Arc::new(Shared {
            options,
            access,
            locator,
            lapsed,
            most_unflushed,
            token: uuid::Uuid::new_v4().as_u64_pair().1,
            config: config.clone().into(),
            listeners: RwLock::default(),
        });
        Arc::new(Self { shared, members: Mutex::default(), replaced: Mutex::default() })
    }

    pub fn options(&self) -> &DiskOptions {
        &self.shared.options
    }

    pub fn is_read_only(&self) -> bool {
        self.shared.access == Access::Read
    }

    pub fn locator(&self) -> &Locator {
        &self.shared.locator
    }

    /// `listener` is called when a member goes or comes back. It must not block.
    pub fn listen(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.shared.listeners.write().push(Box::new(listener));
    }

    /// Call before any member is given this configuration.
    pub fn note_config(&self, config: &Config) {
        *self.shared.config.write() = config.clone();
    }

    pub fn member(&self, disk: DiskId) -> Option<Arc<MemberDisk>> {
        self.members.lock().get(&disk).cloned()
    }

    pub fn condition(&self, disk: DiskId) -> Condition {
        self.member(disk).map(|member| member.condition()).unwrap_or_default()
    }

    /// A member on this device, or with none, one that is looked for. `known` says how fresh it must be.
    pub fn open(&self, member: &Member, device: Option<Arc<dyn Disk>>, known: &Absence) -> Arc<MemberDisk> {
        Arc::new(MemberDisk::new(&self.shared, member, device, known))
    }

    /// Proves and claims these members. `must_fence` waits until a writer whose claim is broken has noticed.
    pub fn claim(&self, members: &[Arc<MemberDisk>], must_fence: bool) -> Result<()> {
        let claimed = std::thread::scope(|scope| {
            let claims =
                Vec::from_iter(members.iter().map(|member| (member, scope.spawn(|| member.claim()))));
            claims.into_iter().try_for_each(|(member, claim)| {
                let outcome = claim.join().expect("claiming does not panic");
                outcome.with_context(|| format!("cannot write to {}", member.name()))
            })
        });
        let outcome = claimed.and_then(|()| {
            // Local disks are locked, so only a mount over the network can be claiming them at this moment.
            if must_fence || members.iter().any(|member| member.condition().node.is_some()) {
                std::thread::sleep(if must_fence { claim::TRUSTED } else { claim::SETTLED });
                for member in members {
                    ensure!(
                        member.holds_claim(),
                        "{} is in use (it is being mounted elsewhere)",
                        member.name()
                    );
                }
            }
            Ok(())
        });
        if outcome.is_err() {
            release(members.to_vec());
        }
        outcome
    }

    /// Puts a member in its place, and watches it from now on.
    pub fn insert(&self, disk: DiskId, member: Arc<MemberDisk>) {
        let old = self.members.lock().insert(disk, member.clone());
        let older = old.and_then(|old| self.replaced.lock().insert(disk, old));
        if let Some(older) = older {
            older.close();
        }
        let monitor = std::thread::Builder::new().name(format!("monitor{}", disk.0));
        monitor.spawn(move || member.monitor()).expect("the system can start a thread");
    }

    /// The member has left the volume. Its superblocks are wiped if it can be reached.
    pub fn remove(&self, disk: DiskId) {
        let member = self.members.lock().remove(&disk);
        member.into_iter().for_each(erase);
        self.remove_replaced(disk);
    }

    /// The same for the disk that was in this place before.
    pub fn remove_replaced(&self, disk: DiskId) {
        let member = self.replaced.lock().remove(&disk);
        member.into_iter().for_each(erase);
    }

    /// Gives up the claims. Nothing may be written afterwards.
    pub fn release(&self) {
        release(self.all());
    }

    /// Ends all commands and threads, and closes the devices.
    pub fn close(&self) {
        for member in self.all().iter() {
            member.close();
        }
    }

    fn all(&self) -> Vec<Arc<MemberDisk>> {
        let mut all = Vec::from_iter(self.members.lock().values().cloned());
        all.extend(self.replaced.lock().values().cloned());
        all
    }
}

fn release(members: Vec<Arc<MemberDisk>>) {
    // A claim that cannot be given up is one of a mount that has crashed.
    within_limit(members, |member| _ = member.release());
}

fn erase(member: Arc<MemberDisk>) {
    within_limit(vec![member.clone()], |member| {
        if let Err(error) = member.erase() {
            tracing::warn!("the superblocks of {} could not be wiped: {error}", member.name());
        }
    });
    member.close();
}

/// Does `work` on each member that is not away, side by side. It does not wait long for one that hangs.
fn within_limit(members: Vec<Arc<MemberDisk>>, work: fn(&MemberDisk)) {
    let (running, all_done) = crossbeam::channel::bounded::<()>(0);
    for member in members.into_iter().filter(|member| member.condition().away.is_none()) {
        let running = running.clone();
        std::thread::spawn(move || {
            work(&member);
            drop(running);
        });
    }
    drop(running);
    let _ = all_done.recv_timeout(FAREWELL_LIMIT);
}
