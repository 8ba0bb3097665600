//! Orders that change the set of disks, or start a scrub. Each only records the order in the
//! superblocks; a pass over the files carries it out.

use super::board::TaskBoard;
use crate::array::{
    DiskIo, Lifecycle, Override, await_all_free, require_blank, require_size, write_superblocks,
};
use crate::caller::Caller;
use crate::catalog::superblock::{Absence, Config, DiskState, Head, Kinship, Member, Superblock};
use crate::disk::measure;
use crate::disk::{Disk, DiskId, DiskModel, DiskSet, MAX_DISKS};
use crate::file::{Files, Result};
use crate::meta::Meta;
use crate::report::Task;
use crate::store::Store;
use crate::units::{Rate, show_size};
use anyhow::{Context, anyhow, bail, ensure};
use std::sync::Arc;

pub struct NewDisk {
    pub disk: Arc<dyn Disk>,
    /// Measured if not given.
    pub model: Option<DiskModel>,
    /// What the link to its node carries.
    pub link: Option<Rate>,
    /// Overwrite whatever it holds.
    pub force: bool,
}

/// Refuses a disk that holds anything but an earlier state of this volume. `returning` is the member that it
/// is to replace.
fn require_expendable(config: &Config, new: &NewDisk, returning: Option<uuid::Uuid>) -> anyhow::Result<()> {
    let name = new.disk.name();
    let own = Superblock::read(&*new.disk)
        .ok()
        .filter(|found| found.superblock.config.uuid == config.uuid && found.head == Head::Ours);
    let member =
        own.as_ref().and_then(|own| config.members().find(|(_, member)| member.uuid == own.superblock.disk));
    if let Some((disk, _)) = member.filter(|(_, member)| Some(member.uuid) != returning) {
        bail!("{name} is {disk} of this volume; use `reelfs disk replace` on {disk} to take it back");
    }
    match own {
        _ if new.force => Ok(()),
        // A superblock at the end alone may be left over under whatever the disk holds now.
        Some(own) if own.first_is_whole => match config.kinship(&own.superblock) {
            Kinship::Ancestor => Ok(()),
            Kinship::Diverged | Kinship::Unknown => bail!(
                "{name} has diverged from this volume, or may have, and can hold files that the volume lacks; copy them out with `reelfs extract`, and pass --force to destroy them"
            ),
        },
        _ => require_blank(&*new.disk),
    }
}

/// Takes the orders of `reelfs disk` and `reelfs scrub`.
pub struct DiskAdmin {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) board: Arc<TaskBoard>,
}

impl DiskAdmin {
    fn order(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        self.lifecycle.require_writable()?;
        // Unlike the update below, this does not wait for ever when the disks are away.
        self.meta.sync(&Caller::internal())?;
        self.meta.update_config(|config| {
            change(config);
            self.board.note_order();
        })?;
        self.board.retry();
        Ok(())
    }

    /// Starts a scrub, unless one is under way; or cancels it.
    pub fn scrub(&self, wanted: bool) -> Result<()> {
        if self.meta.config().scrub_next_inode.is_some() == wanted {
            return Ok(());
        }
        self.board.begin(Task::Scrub, 0, 0);
        self.order(|config| config.scrub_next_inode = wanted.then_some(0))
    }

    /// Where the member's device is, or was last.
    pub fn disk_name(&self, disk: DiskId, member: &Member) -> String {
        self.io.array().member(disk).map_or(member.last_seen_as.clone(), |device| device.condition().name)
    }

    /// The member that a user means by a number or a path.
    pub fn find_disk(&self, names: &[String]) -> anyhow::Result<DiskId> {
        let config = self.meta.config();
        let is_meant = |disk: DiskId, member: &Member| {
            let known_as = [disk.0.to_string(), self.disk_name(disk, member)];
            names.iter().any(|name| known_as.contains(name))
        };
        let known = || {
            Vec::from_iter(
                config
                    .members()
                    .map(|(disk, member)| format!("{} ({})", disk.0, self.disk_name(disk, member))),
            )
            .join(", ")
        };
        let meant = Vec::from_iter(config.members().filter(|(disk, member)| is_meant(*disk, member)));
        // A disk that is gone may have left its name to another.
        ensure!(
            meant.len() < 2,
            "several disks are known by that name; give the number of one of {}",
            known()
        );
        meant.first().map(|(disk, _)| *disk).ok_or_else(|| {
            anyhow!(
                "{} is no disk of this volume; name one of {}",
                names.first().map_or("", String::as_str),
                known()
            )
        })
    }

    /// Fails if closing the disks would lose files, because too many of their images have been deleted.
    pub fn require_lasting_disks(&self) -> anyhow::Result<()> {
        let members = self.meta.config().disks(|_| true);
        let is_deleted =
            |disk: &DiskId| self.io.array().member(*disk).is_some_and(|member| member.is_deleted());
        let deleted: DiskSet = members.iter().filter(is_deleted).collect();
        let health = self.io.health();
        ensure!(
            deleted.is_empty() || health.covers(deleted.union(health.untrusted())),
            "the images of {} have been deleted or replaced, and would go for good. The volume stays mounted; \
             run `reelfs disk replace` on each, or give the volume up with `kill {}`",
            Vec::from_iter(deleted.iter().map(|disk| disk.to_string())).join(", "),
            std::process::id()
        );
        Ok(())
    }

    /// Checks a disk that is to join, and works out its model.
    fn vet(&self, new: &NewDisk, returning: Option<uuid::Uuid>) -> anyhow::Result<DiskModel> {
        self.lifecycle.require_writable()?;
        let config = self.meta.config();
        let name = new.disk.name();
        require_size(&*new.disk)?;
        require_expendable(&config, new, returning)?;
        let breaks = if new.force { Override::Unverifiable } else { Override::None };
        await_all_free(std::slice::from_ref(&new.disk), breaks)?;
        let measured = || {
            measure(std::slice::from_ref(&new.disk))
                .remove(0)
                .with_context(|| format!("cannot measure {name}"))
        };
        let model = new.model.map_or_else(measured, Ok)?;
        ensure!(
            model.sweep() < config.round.as_secs_f64() / 2.0,
            "{name} seeks too slowly for this volume's round of {:?}",
            config.round
        );
        Ok(model)
    }

    /// Puts a disk in a place. It gets its superblocks first, so that no other disk ever names a blank one.
    fn install(
        &self,
        place: Option<DiskId>,
        new: &NewDisk,
        model: DiskModel,
        also: impl FnOnce(&mut Config),
    ) -> anyhow::Result<DiskId> {
        // The log's lock also keeps the old disk from being taken back meanwhile.
        let mut log = self.meta.lock_log();
        if let Some(old) = place {
            let health = self.io.health();
            ensure!(
                health.covers(health.untrusted().with(old)),
                "another disk has failed, and there is no redundancy to rebuild {old} from; see `reelfs status`"
            );
            self.io.fail(old, "it is being replaced");
        }
        log.commit()?;
        let mut config = Config::clone(&self.meta.config());
        let vacant = (0..MAX_DISKS).map(DiskId::at).find(|disk| config.member(*disk).is_none());
        let id = place
            .or(vacant)
            .ok_or_else(|| anyhow!("the volume has {MAX_DISKS} disks, which is the most it can have"))?;
        let old = config.member(id).cloned();
        let state = if old.is_some() { DiskState::Rebuilding { next_inode: 0 } } else { DiskState::Active };
        let (node, link) = self.node_for(&config, new, old.as_ref())?;
        let member = Member { node, link, ..Member::new(&*new.disk, model, state) };
        for other in config.members.iter_mut().flatten().filter(|other| other.node == node) {
            other.link = link;
        }
        config.members.resize(config.members.len().max(id.index() + 1), None);
        config.members[id.index()] = Some(member.clone());
        config.absences.remove(&id);
        config.rebalance_next_inode = Some(0);
        also(&mut config);
        // With the epoch unchanged and a lower floor, it counts for nothing until the others agree.
        let provisional = Config { floor: config.floor.saturating_sub(1), ..config.clone() };
        write_superblocks(&*new.disk, &member, &provisional)
            .with_context(|| format!("cannot write to {}", new.disk.name()))?;
        let device = self.io.array().open(&member, Some(new.disk.clone()), &Absence::new(config.epoch, None));
        self.io.array().claim(std::slice::from_ref(&device), false)?;

        if old.is_some() {
            self.io.detach(id, true);
        }
        let catalog = self.meta.edit();
        self.io.array().insert(id, device.clone());
        self.io.attach(id, device, model, old.is_none());
        self.store.note_disk_swap();
        drop(catalog);
        log.note_new_disk(id);
        self.store
            .space()
            .add(id, old.map_or(member.usable().start, |old| old.usable().end)..member.usable().end);
        self.board.note_order();
        log.publish(|current| *current = config)?;
        log.commit()?;
        self.board.retry();
        Ok(id)
    }

    pub fn add_disk(&self, new: &NewDisk) -> anyhow::Result<DiskId> {
        self.install(None, new, self.vet(new, None)?, |_| {})
    }

    /// A failed disk is rebuilt on the new one. A working one is emptied onto the others and the new
    /// one, which keeps redundancy whole throughout, unless `rebuild` asks to give up on it at once.
    pub fn replace_disk(&self, old: DiskId, new: &NewDisk, rebuild: bool) -> anyhow::Result<DiskId> {
        // On an idle volume, this is what shows that a disk has died.
        self.order(|_| {})?;
        let health = self.io.health();
        let member = self.meta.config().member(old).cloned().context("the disk has left the volume")?;
        let out = health.untrusted();
        if !rebuild && !out.contains(old) {
            let leave = |config: &mut Config| {
                config.member_mut(old).into_iter().for_each(|member| member.leaving = true)
            };
            return self.install(None, new, self.vet(new, None)?, leave);
        }
        ensure!(
            health.covers(out.with(old)),
            "there is no redundancy to rebuild {old} from; leave out --rebuild to have its data moved"
        );
        ensure!(
            new.disk.size() >= member.size,
            "{} holds {}, and {old} needs {}; take a larger disk, or add this one and remove {old}",
            new.disk.name(),
            show_size(new.disk.size()),
            show_size(member.size)
        );
        let model = self.vet(new, Some(member.uuid))?;
        self.node_for(&self.meta.config(), new, Some(&member))?;
        self.install(Some(old), new, model, |_| {})
    }

    /// Starts to empty a disk, or if not `leaving`, lets it stay after all.
    pub fn remove_disk(&self, disk: DiskId, leaving: bool) -> anyhow::Result<()> {
        self.lifecycle.require_writable()?;
        if leaving {
            let others = self
                .meta
                .config()
                .disks(|member| !member.leaving)
                .minus(self.io.health().failed())
                .without(disk);
            let needed = self.store.redundancy().tolerance() + 1;
            let left = self.meta.config().nodes().weight(others);
            ensure!(
                left >= needed,
                "redundancy {} needs {needed} working disks that do not fail together, and {left} would be left; add a disk first",
                self.store.redundancy()
            );
            let stored: u64 = self.meta.view().files(0).map(|(_, _, map)| map.read().stored()).sum();
            let mut space = self.store.space().clone();
            space.set_open(others);
            ensure!(
                stored <= space.capacity(),
                "the other disks hold {}, and {} are stored; add a disk or delete files first",
                show_size(space.capacity()),
                show_size(stored)
            );
        }
        Ok(self.order(|config| {
            config.member_mut(disk).into_iter().for_each(|member| member.leaving = leaving)
        })?)
    }

    /// Takes a leaving disk out of the volume, if nothing is left on it.
    pub fn dismiss(&self, disk: DiskId) -> Result<()> {
        self.files.sync_all(&Caller::internal())?;
        self.files.release_plots();
        let mut log = self.meta.lock_log();
        log.commit()?;
        let member = self.meta.config().member(disk).filter(|member| member.leaving).cloned();
        let Some(member) = member.filter(|_| self.store.space().used_on(disk) == 0) else { return Ok(()) };
        let leave = |config: &mut Config| {
            config.members[disk.index()] = None;
            config.absences.remove(&disk);
        };
        // The command that waits for this must not end before the disk is wiped and free for other uses.
        log.publish_after(leave, || {
            self.io.detach(disk, false);
            self.io.array().remove(disk);
        })?;
        self.store.space().remove(disk);
        tracing::warn!("{disk} ({}) has left the volume", member.last_seen_as);
        Ok(())
    }

    /// The node of a disk that joins, and that node's link. One that takes the `old` one's place takes its node too.
    fn node_for(
        &self,
        config: &Config,
        new: &NewDisk,
        old: Option<&Member>,
    ) -> anyhow::Result<(u8, Option<Rate>)> {
        let is_beside = |disk: &DiskId, member: &Member| {
            new.disk.node().map_or(member.node == 0, |name| {
                self.io.array().condition(*disk).node.as_deref() == Some(name)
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
}
