//! Matches the disks that were named with the places of one volume, and names whatever does not fit.

use super::superblock::{Config, DiskState, Found, Superblock, SuperblockError};
use crate::disk::{Disk, DiskId, DiskSet};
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
    /// Disks that were named but have left the volume, or never finished joining it. They are ignored.
    pub former: Vec<String>,
    /// Present disks with only one whole superblock.
    pub scarred: DiskSet,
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
        "{0} and {1} were each mounted without the other, and have diverged; mount one of them with -o degraded, then replace the other"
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

pub fn assemble(disks: Vec<Arc<dyn Disk>>) -> Result<Assembly, AssemblyError> {
    let (mut found, mut strays) = (Vec::<(Arc<dyn Disk>, Found)>::new(), Vec::new());
    for disk in disks {
        match Superblock::read(&*disk) {
            Ok(superblock) => found.push((disk, superblock)),
            Err(error @ SuperblockError::Newer(_)) => {
                return Err(AssemblyError::NoVolume(format!("{} {error}", disk.name())));
            }
            Err(error) => strays.push(format!("{} {error}", disk.name())),
        }
    }
    // The volume meant is the one that most disks belong to.
    let votes = |config: &Config| {
        found.iter().filter(|(_, other)| other.superblock.config.uuid == config.uuid).count()
    };
    let newest =
        found.iter().rev().max_by_key(|(_, found)| (votes(&found.superblock.config), found.superblock.age()));
    let Some((newest_disk, newest)) = newest else { return Err(AssemblyError::NoVolume(strays.join("\n"))) };
    let config = newest.superblock.config.clone();
    let missing = config
        .members()
        .map(|(disk, member)| (disk, format!("is missing (last seen as {})", member.last_seen_as)));
    let mut assembly = Assembly {
        absent: missing.collect(),
        config,
        present: BTreeMap::new(),
        strays,
        former: Vec::new(),
        scarred: DiskSet::default(),
    };

    for (device, Found { superblock, lesser_copy, both_whole }) in &found {
        let (config, own, name) = (&assembly.config, &superblock.config, device.name().to_owned());
        if own.uuid != config.uuid {
            return Err(AssemblyError::Foreign { disk: name, theirs: title(own), ours: title(config) });
        }
        let Some((disk, member)) = config.members().find(|(_, member)| member.uuid == superblock.disk) else {
            assembly.former.push(name);
            continue;
        };
        let gave_up_on_newest = own
            .members()
            .any(|(_, other)| other.uuid == newest.superblock.disk && other.state == DiskState::Failed);
        let objection = if member.state == DiskState::Failed && gave_up_on_newest {
            return Err(AssemblyError::Diverged(name, newest_disk.name().into()));
        } else if member.state == DiskState::Failed {
            format!("({name}) is stale: it failed or was absent, and has missed writes")
        } else if own.epoch < config.floor {
            format!("({name}) is stale: it is an older copy than the other disks")
        } else if device.size() < member.size {
            format!(
                "({name}) is damaged: it has shrunk from {} to {}",
                show_size(member.size),
                show_size(device.size())
            )
        } else if let Some((twin, _)) = assembly.present.insert(disk, (device.clone(), *lesser_copy)) {
            return Err(AssemblyError::Cloned(twin.name().into(), name));
        } else {
            assembly.absent.remove(&disk);
            assembly.scarred = if *both_whole { assembly.scarred } else { assembly.scarred.with(disk) };
            continue;
        };
        if assembly.present.contains_key(&disk) {
            assembly.strays.push(format!("{name} is an older copy of {disk}"));
        } else {
            assembly.absent.insert(disk, objection);
        }
    }
    Ok(assembly)
}
