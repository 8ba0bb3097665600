//! Finds a volume's disks among this machine's block devices.

use crate::catalog::superblock::Superblock;
use crate::disk::sysfs::block_devices;
use crate::disk::{Disk, FileDisk};
use crate::units::show_name;
use anyhow::{Result, anyhow, bail, ensure};
use std::collections::BTreeSet;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

/// What a disk says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    pub label: String,
    /// Of the volume, and of the disk.
    pub uuid: String,
    pub disk_uuid: String,
}

/// Also works while the disk is in use.
pub fn identify(path: &Path) -> Result<Identity> {
    let disk = FileDisk::peek(path)?;
    let found = Superblock::read(&disk).map_err(|error| anyhow!("{} {error}", disk.name()))?;
    if let Some(objection) = found.head.objection() {
        bail!("{} {objection}", disk.name());
    }
    let Superblock { disk: own, config } = found.superblock;
    Ok(Identity { label: config.label, uuid: config.uuid.to_string(), disk_uuid: own.to_string() })
}

/// The devices that are disks of some volume.
fn devices() -> Vec<(PathBuf, Identity)> {
    let paths = Vec::from_iter(block_devices().into_iter().map(|device| device.path));
    // Side by side, since each may have to spin up.
    std::thread::scope(|scope| {
        let looks = Vec::from_iter(
            paths
                .into_iter()
                .map(|path| scope.spawn(|| identify(&path).ok().map(|identity| (path, identity)))),
        );
        looks.into_iter().filter_map(|look| look.join().ok()?).collect()
    })
}

/// All disks of the volume that `named` stands for. A single block device, `LABEL=` or `UUID=` is looked
/// for; anything else is taken as it is.
pub fn find_disks(named: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let [only] = named else { return Ok(named.into()) };
    let tag = only
        .to_str()
        .and_then(|text| text.split_once('='))
        .filter(|_| !only.exists())
        .map(|(key, value)| (key.to_ascii_lowercase(), value.trim_matches('"')));
    let is_device = only.metadata().is_ok_and(|found| found.file_type().is_block_device());
    let own = is_device.then(|| identify(only).ok()).flatten();
    let mut found = Vec::new();
    match (tag.as_ref().map(|(key, value)| (&key[..], *value)), own) {
        (Some(("label", label)), _) => {
            found.extend(devices().into_iter().filter(|(_, disk)| disk.label == label))
        }
        (Some(("uuid", uuid)), _) => {
            found.extend(devices().into_iter().filter(|(_, disk)| disk.uuid.eq_ignore_ascii_case(uuid)))
        }
        (_, Some(own)) => {
            found.extend(
                devices()
                    .into_iter()
                    .filter(|(_, disk)| disk.uuid == own.uuid && disk.disk_uuid != own.disk_uuid),
            );
            found.push((only.clone(), own));
        }
        _ => return Ok(named.into()),
    }
    let volumes = BTreeSet::from_iter(found.iter().map(|(_, disk)| &disk.uuid[..]));
    let name = show_name(only.as_os_str().as_encoded_bytes());
    ensure!(
        !volumes.is_empty(),
        "no block device that this user can read has {name}; attach the disks, or name image files by their paths"
    );
    if volumes.len() > 1 {
        bail!("several volumes have {name}; name one by UUID={}", Vec::from_iter(volumes).join(" or UUID="));
    }
    Ok(found.into_iter().map(|(path, _)| path).collect())
}
