//! Disks on other machines: which node each is on, and how one catches up after its link was lost.

use super::{NewDisk, Volume};
use crate::catalog::superblock::{Config, Member, Superblock};
use crate::disk::{Disk, DiskId, DiskSet};
use crate::layout::{Run, RunId};
use crate::stream::spawn;
use crate::units::Rate;
use anyhow::{Result, ensure};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

/// Past this, a disk that comes back is rebuilt whole.
const MOST_MISSED: usize = 1 << 20;

pub struct Remote {
    device: Arc<dyn Disk>,
    /// The runs that were written without it, if it is known to hold all others.
    missed: Option<BTreeSet<RunId>>,
    /// The epoch of a superblock that it is known to have had.
    epoch: u64,
    /// Waits for it to answer again.
    watch: Option<JoinHandle<Option<Superblock>>>,
}

/// Numbers the nodes of these disks from 1. This machine is node 0.
pub fn number_nodes(disks: &[Arc<dyn Disk>]) -> Vec<u8> {
    let mut names = Vec::new();
    let mut number = |name| {
        names.extend((!names.contains(&name)).then_some(name));
        names.iter().take_while(|other| **other != name).count() as u8 + 1
    };
    disks.iter().map(|disk| disk.node().map_or(0, &mut number)).collect()
}

impl Volume {
    pub(super) fn follow_nodes(&self, config: &Config) {
        self.engine.health.set_nodes(config.nodes());
        self.space.lock().set_nodes(config.nodes());
        for (disk, member) in config.members() {
            let model = config.model(member);
            self.engine.set_share(disk, model, (model != member.model).then_some(member.node));
        }
    }

    /// A device has taken this place. One that is `whole` has missed nothing.
    pub(super) fn note_device(&self, disk: DiskId, device: &Arc<dyn Disk>, whole: bool) {
        let (epoch, mut remotes) = (self.config.read().floor, self.remotes.lock());
        let same = remotes.remove(&disk).filter(|old| Arc::ptr_eq(&old.device, device));
        let missed = if whole { Some(BTreeSet::new()) } else { same.and_then(|old| old.missed) };
        remotes.extend(
            device.node().map(|_| (disk, Remote { device: device.clone(), missed, epoch, watch: None })),
        );
    }

    /// The node of a disk that joins, and that node's link. One that takes the `old` one's place takes its node too.
    pub(super) fn node_for(
        &self,
        config: &Config,
        new: &NewDisk,
        old: Option<&Member>,
    ) -> Result<(u8, Option<Rate>)> {
        let remotes = self.remotes.lock();
        let is_beside = |disk: &DiskId, member: &Member| {
            new.disk.node().map_or(member.node == 0, |name| {
                remotes.get(disk).is_some_and(|remote| remote.device.node() == Some(name))
            })
        };
        let neighbour =
            config.members().find(|(disk, member)| is_beside(disk, member)).map(|(_, member)| member);
        if let Some((old, neighbour)) = old.zip(neighbour).filter(|_| config.outlasts_a_node) {
            ensure!(
                old.node == neighbour.node,
                "{} is on node {}, which holds other parts of the same rows; take a disk on node {} or on a new one",
                new.disk.name(),
                neighbour.node,
                old.node
            );
        }
        let unused = (u8::from(new.disk.node().is_some())..u8::MAX)
            .find(|node| config.disks(|member| member.node == *node).is_empty());
        let known = neighbour.or(old.filter(|_| config.outlasts_a_node));
        Ok((
            known.map(|member| member.node).or(unused).unwrap_or(0),
            new.link.or(known.and_then(|member| member.link)),
        ))
    }

    /// Call with the catalog locked, when a row of this run enters it.
    pub(super) fn note_missed(&self, run: &Run) {
        for disk in run.disks().common(self.engine.health.failed()).iter() {
            if let Some(Remote { missed, .. }) = self.remotes.lock().get_mut(&disk) {
                missed.take_if(|missed| missed.insert(run.id) && missed.len() > MOST_MISSED);
            }
        }
    }

    /// Whether rebuilding these disks has anything to write of the run.
    pub(super) fn lacks(&self, disks: DiskSet, run: &Run) -> bool {
        let remotes = self.remotes.lock();
        run.disks().common(disks).iter().any(|disk| {
            remotes
                .get(&disk)
                .and_then(|remote| remote.missed.as_ref())
                .is_none_or(|missed| missed.contains(&run.id))
        })
    }

    pub(super) fn note_rebuilt(&self, disk: DiskId) {
        let _catalog = self.catalog.read();
        let is_whole = !self.engine.health.failed().contains(disk);
        self.remotes
            .lock()
            .entry(disk)
            .and_modify(|remote| remote.missed = remote.missed.take().or(is_whole.then(BTreeSet::new)));
    }

    /// Takes failed network disks back when they answer again.
    pub(super) fn rejoin_remotes(self: &Arc<Self>) {
        /// One that fails again and again is left to the user.
        const MOST_RETURNS: usize = 1000;
        let mut returns = 0;
        while !self.closing.load(SeqCst) {
            let (health, is_local) = (&self.engine.health, self.remotes.lock().is_empty());
            self.chores.rejoiner.wait(Duration::from_secs(if is_local {
                60
            } else {
                1 + returns as u64 / 8
            }));
            for disk in health.failed().iter().filter(|_| self.require_writable().is_ok()) {
                let Some((device, epoch, superblock)) =
                    self.poll_remote(disk).filter(|_| returns < MOST_RETURNS)
                else {
                    continue;
                };
                let config = self.config.read().clone();
                let Some(member) = config
                    .member(disk)
                    .filter(|member| member.uuid == superblock.disk && superblock.config.uuid == config.uuid)
                else {
                    continue;
                };
                if !(epoch..=config.epoch).contains(&superblock.config.epoch) {
                    // It has been restored from an older copy, or written by someone else.
                    self.remotes.lock().entry(disk).and_modify(|remote| remote.missed = None);
                }
                returns += 1;
                match self.replace_disk(
                    disk,
                    &NewDisk { disk: device, model: Some(member.model), link: None, force: false },
                    true,
                ) {
                    Ok(_) => log::warn!("{disk} answers again, and is catching up"),
                    Err(error) => log::warn!("{disk} answers again, but cannot be taken back: {error:#}"),
                }
            }
        }
    }

    /// The disk and its superblock, once it has given that and taken a flush.
    fn poll_remote(&self, disk: DiskId) -> Option<(Arc<dyn Disk>, u64, Superblock)> {
        let mut remotes = self.remotes.lock();
        let Remote { device, epoch, watch, .. } = remotes.get_mut(&disk)?;
        let probed = device.clone();
        watch.get_or_insert_with(|| {
            let probe = move || {
                Superblock::read(&*probed)
                    .ok()
                    .filter(|_| probed.flush().is_ok())
                    .map(|found| found.superblock)
            };
            spawn("rejoin", probe)
        });
        Some((device.clone(), *epoch, watch.take_if(|watch| watch.is_finished())?.join().ok()??))
    }
}
