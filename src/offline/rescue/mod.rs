//! Finds a volume's metadata and disks by whatever is left of them, for `extract`.
//!
//! Every cell carries a seal that names its row, so a disk needs neither a superblock nor to be up to date to
//! be read. A row that it lacks fails its seal, and is rebuilt from the others or reported.

mod backup;
mod scan;

pub use backup::{make_backup, read_backup_header};

use crate::catalog::superblock::{Config, Overwritten, Superblock, SuperblockError};
use crate::catalog::{Assembly, Catalog, Salvage, load};
use crate::disk::{Disk, DiskId};
use crate::store::Element;
use crate::volume::{MountOptions, Opened, Prepared};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

/// How many of a member's rows are looked for on a disk with no name. One that is there settles it.
const ROWS_SAMPLED: usize = 256;

pub struct Rescued {
    pub prepared: Prepared,
    pub warnings: Vec<String>,
}

/// Takes the metadata from the `backup`, or else from where the superblocks say, or else from wherever it is found.
pub fn rescue(
    opened: Opened,
    backup: Option<&Path>,
    options: &MountOptions,
    progress: &dyn Fn(u64, u64),
) -> Result<Rescued> {
    let origin = opened.await_free(options)?;
    let has_superblock =
        |disk: &Arc<dyn Disk>| matches!(Superblock::read(&**disk), Ok(_) | Err(SuperblockError::Newer(_)));
    let has_superblocks = opened.disks.iter().any(has_superblock);
    let mut warnings = Vec::new();
    let (mut assembly, loaded) = if let Some(path) = backup {
        let (config, loaded) = backup::read(path)?;
        warnings.push("the metadata is that of the backup, so later files and changes are not copied".into());
        (by_superblocks(config, opened), loaded)
    } else if has_superblocks {
        let assembly = opened.assemble(Overwritten::LeaveAlone)?;
        let loaded = load(&assembly, Salvage::Yes).context("with a backup of the metadata, try --catalog")?;
        (assembly, loaded)
    } else {
        let (config, loaded) = scan::find_metadata(&opened.disks, progress)?;
        warnings.push("no disk has a superblock, so the newest metadata that a search found is used".into());
        (by_superblocks(config, opened), loaded)
    };
    place_by_seals(&mut assembly, &loaded.catalog);
    ensure!(
        !assembly.present.is_empty() || !assembly.stale.is_empty() || !loaded.losses.is_empty(),
        "none of these disks holds anything of volume {:?}; name its disks, or a backup of theirs",
        assembly.config.label
    );
    warnings.extend(assembly.complaints());
    Ok(Rescued { prepared: Prepared { assembly, loaded, origin }, warnings })
}

/// Matches disks with the members of a configuration that is not their own, and may be older or newer.
fn by_superblocks(config: Config, opened: Opened) -> Assembly {
    let mut assembly = Assembly::with_no_disks(config);
    assembly.strays = opened.unopened;
    for device in opened.disks {
        let own = Superblock::read(&*device).ok().map(|found| found.superblock);
        let config = &assembly.config;
        let place = own.as_ref().and_then(|own| config.members().find(|(_, member)| member.uuid == own.disk));
        match place.map(|(disk, _)| disk).filter(|disk| !assembly.stale.contains_key(disk)) {
            Some(disk) => {
                assembly.absent.remove(&disk);
                assembly.stale.insert(disk, device);
            }
            None => assembly.unplaced.push(device),
        }
    }
    assembly
}

/// Gives each member that has no disk the one that holds its rows.
fn place_by_seals(assembly: &mut Assembly, catalog: &Catalog) {
    if assembly.unplaced.is_empty() {
        return;
    }
    let vacant =
        Vec::from_iter(assembly.absent.keys().copied().filter(|disk| !assembly.stale.contains_key(disk)));
    for (disk, elements) in sample_elements(catalog, &vacant) {
        let holds_one = |device: &Arc<dyn Disk>| {
            elements.iter().any(|element| element.is_sealed_on(&**device).unwrap_or(false))
        };
        if let Some(index) = assembly.unplaced.iter().position(holds_one) {
            let device = assembly.unplaced.remove(index);
            assembly.absent.insert(disk, format!("is {}, by the rows on it", device.name()));
            assembly.stale.insert(disk, device);
        }
    }
}

/// For each of the disks, elements from all over the volume that lie on it.
fn sample_elements(catalog: &Catalog, disks: &[DiskId]) -> BTreeMap<DiskId, Vec<Element>> {
    let mut samples = BTreeMap::<DiskId, Vec<Element>>::new();
    let mut seen = BTreeMap::<DiskId, usize>::new();
    let mut random = fastrand::Rng::with_seed(0);
    for (run, rows) in catalog.files(0).flat_map(|(_, _, map)| map.read().rows()) {
        for row in [rows.start, rows.end - 1] {
            for element in disks.iter().filter_map(|disk| Element::on(*disk, &run, row)) {
                // Reservoir sampling.
                let count = seen.entry(element.disk()).or_default();
                *count += 1;
                let sample = samples.entry(element.disk()).or_default();
                if sample.len() < ROWS_SAMPLED {
                    sample.push(element);
                } else if let Some(slot) = sample.get_mut(random.usize(..*count)) {
                    *slot = element;
                }
            }
        }
    }
    samples
}
