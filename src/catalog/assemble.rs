//! Matches the disks that were named with the places of one volume, and names whatever does not fit.

use super::superblock::{Config, DiskState, Found, Head, Kinship, Member, Superblock, SuperblockError};
use crate::disk::{Disk, DiskId, DiskSet, contents};
use crate::units::show_size;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Assembly {
    pub config: Config,
    /// The disks that can be trusted, each with the superblock copy to overwrite first.
    pub present: BTreeMap<DiskId, (Arc<dyn Disk>, usize)>,
    /// Why each other member cannot be used.
    pub absent: BTreeMap<DiskId, String>,
    /// Disks that were named but say nothing usable of themselves.
    pub strays: Vec<String>,
    /// Disks that were named but are blank, have left the volume, or never finished joining it. They are ignored.
    pub former: Vec<String>,
    /// Present disks with only one whole superblock.
    pub scarred: DiskSet,
    /// Present disks that had failed, and have proved that they hold all that they held then.
    pub returned: DiskSet,
    /// Disks that say they are an absent member, and must not be written. Their seals tell which rows are good.
    pub stale: BTreeMap<DiskId, Arc<dyn Disk>>,
    /// The other disks that were named and are not used.
    pub unplaced: Vec<Arc<dyn Disk>>,
}

#[derive(Debug, thiserror::Error)]
pub enum AssemblyError {
    #[error("{0}")]
    NoVolume(String),
    #[error("{disk} belongs to another volume ({theirs}), not to {ours}; leave it out")]
    Foreign { disk: String, theirs: String, ours: String },
    #[error("{0} and {1} are copies of one disk; leave one out")]
    Cloned(String, String),
    #[error(
        "{0} and {1} were each mounted without the other, and have diverged, so each may hold files that the other lacks. Mount or extract one side at a time, and when all that you want is on one, mount that with -o degraded and run `reelfs disk replace --force` on the other"
    )]
    Diverged(String, String),
}

impl Assembly {
    pub fn disk(&self, disk: DiskId) -> Option<&Arc<dyn Disk>> {
        self.present.get(&disk).map(|(device, _)| device)
    }

    /// The members that cannot be read from: absent, or not rebuilt yet.
    pub fn untrusted(&self) -> DiskSet {
        let rebuilding = self.config.disks(|member| matches!(member.state, DiskState::Rebuilding { .. }));
        rebuilding.union(self.absent.keys().copied().collect())
    }

    /// One line for each disk that is not as it should be.
    pub fn complaints(&self) -> Vec<String> {
        let absent =
            self.absent.iter().map(|(disk, why)| format!("{disk} of volume {:?} {why}", self.config.label));
        absent.chain(self.strays.iter().cloned()).collect()
    }
}

fn title(config: &Config) -> String {
    format!("{:?}, {}", config.label, config.uuid)
}

/// What to do with a disk that has its superblock and also another format's signature.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overwritten {
    LeaveAlone,
    /// The user has said that the other format is a mistake.
    TakeBack,
}

pub fn assemble(disks: Vec<Arc<dyn Disk>>, overwritten: Overwritten) -> Result<Assembly, AssemblyError> {
    let mut found = Vec::<(Arc<dyn Disk>, Found)>::new();
    let mut strays = Vec::new();
    let mut blank = Vec::new();
    let mut unplaced = Vec::new();
    for disk in disks {
        match Superblock::read(&*disk) {
            Ok(superblock) => found.push((disk, superblock)),
            Err(error @ SuperblockError::Newer(_)) => {
                return Err(AssemblyError::NoVolume(format!("{} {error}", disk.name())));
            }
            Err(error) => {
                strays.push(format!("{} {error}", disk.name()));
                if matches!(contents(&*disk), Ok(None)) {
                    blank.push((strays.len() - 1, disk.name().to_owned()));
                }
                unplaced.push(disk);
            }
        }
    }
    // The volume meant is the one that most disks belong to.
    let votes = |config: &Config| {
        found.iter().filter(|(_, other)| other.superblock.config.uuid == config.uuid).count()
    };
    let newest =
        found.iter().rev().max_by_key(|(_, found)| (votes(&found.superblock.config), found.superblock.age()));
    let Some((newest_disk, newest)) = newest else { return Err(AssemblyError::NoVolume(strays.join("\n"))) };
    let config = &newest.superblock.config;
    for (device, Found { superblock, .. }) in &found {
        let disk = device.name().to_owned();
        if superblock.config.uuid != config.uuid {
            return Err(AssemblyError::Foreign {
                disk,
                theirs: title(&superblock.config),
                ours: title(config),
            });
        }
        if config.kinship(superblock) == Kinship::Diverged {
            return Err(AssemblyError::Diverged(disk, newest_disk.name().into()));
        }
    }
    let mut assembly = Assembly { strays, unplaced, ..Assembly::with_no_disks(config.clone()) };
    // Of several copies of a member, the newest comes first.
    found.sort_by_key(|(_, found)| std::cmp::Reverse(found.superblock.age()));
    for (device, found) in found {
        assembly.place(device, &found, overwritten)?;
    }
    assembly.take_back_returned();
    // A disk that has left the volume is blank, and may still be named in fstab.
    if assembly.absent.is_empty() {
        for (index, name) in blank.into_iter().rev() {
            assembly.strays.remove(index);
            assembly.former.push(name);
        }
    }
    Ok(assembly)
}

impl Assembly {
    pub fn with_no_disks(config: Config) -> Self {
        let missing = |(disk, member): (DiskId, &Member)| {
            (disk, format!("is missing (last seen as {})", member.last_seen_as))
        };
        Self {
            absent: config.members().map(missing).collect(),
            config,
            present: BTreeMap::new(),
            strays: Vec::new(),
            former: Vec::new(),
            scarred: DiskSet::default(),
            returned: DiskSet::default(),
            stale: BTreeMap::new(),
            unplaced: Vec::new(),
        }
    }

    fn place(
        &mut self,
        device: Arc<dyn Disk>,
        found: &Found,
        overwritten: Overwritten,
    ) -> Result<(), AssemblyError> {
        let name = device.name().to_owned();
        let Some((disk, member)) =
            self.config.members().find(|(_, member)| member.uuid == found.superblock.disk)
        else {
            self.former.push(name);
            self.unplaced.push(device);
            return Ok(());
        };
        let Some(objection) = self.objection(disk, member, &*device, found, overwritten) else {
            if let Some((twin, _)) = self.present.get(&disk) {
                return Err(AssemblyError::Cloned(twin.name().into(), name));
            }
            if member.state == DiskState::Failed {
                self.returned = self.returned.with(disk);
            }
            if !found.both_whole || found.head != Head::Ours {
                self.scarred = self.scarred.with(disk);
            }
            self.absent.remove(&disk);
            self.unplaced.extend(self.stale.remove(&disk));
            self.present.insert(disk, (device, found.lesser_copy));
            return Ok(());
        };
        if self.present.contains_key(&disk) || self.stale.contains_key(&disk) {
            self.strays.push(format!("{name} is an older copy of {disk}"));
            self.unplaced.push(device);
        } else {
            self.absent.insert(disk, format!("({name}) {objection}"));
            self.stale.insert(disk, device);
        }
        Ok(())
    }

    /// Why a device that says it is this member cannot be used as such.
    fn objection(
        &self,
        disk: DiskId,
        member: &Member,
        device: &dyn Disk,
        found: &Found,
        overwritten: Overwritten,
    ) -> Option<String> {
        const OLDER_COPY: &str = "is stale: it is an older copy than the other disks";
        // Bytes of no known format on a disk that the user has named are taken for damage.
        if matches!(found.head, Head::Foreign(_)) && overwritten == Overwritten::LeaveAlone {
            let remedy = "if that was a mistake, `reelfs check --repair --force` takes the disk back";
            return found.head.objection().map(|objection| format!("{objection}; {remedy}"));
        }
        if device.size() < member.size {
            let was = show_size(member.size);
            let is = show_size(device.size());
            return Some(format!("is damaged: it has shrunk from {was} to {is}"));
        }
        if member.state != DiskState::Failed {
            return (found.superblock.config.epoch < self.config.floor).then(|| OLDER_COPY.into());
        }
        let Some(absence) = self.config.absences.get(&disk) else {
            return Some("is stale: it failed or was absent, and has missed writes".into());
        };
        match absence.is_met_by(&self.config, found, device) {
            Ok(true) => None,
            Ok(false) => Some(OLDER_COPY.into()),
            Err(error) => Some(format!("cannot be read: {error}")),
        }
    }

    fn take_back_returned(&mut self) {
        for disk in self.returned.iter() {
            self.config.take_back(disk);
        }
        // A returned disk's copy of the log stopped when it left.
        let returned = self.returned;
        self.config.log.copies.retain(|copy| !returned.contains(copy.disk));
    }
}
