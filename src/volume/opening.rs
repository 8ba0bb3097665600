//! From the disks that were named to a volume that may be started. Nothing is written until all of them have
//! been judged, and the first write is the claim.

use super::options::{MemoryPlan, MountOptions};
use crate::array::{Array, Claim, DiskIo, IoSettings, Locator, Override, await_all_free};
use crate::catalog::superblock::{Absence, DiskState, Overwritten};
use crate::catalog::{Assembly, Loaded, Salvage, assemble, load};
use crate::disk::{Access, Disk, DiskId, DiskSet, FileDisk, MAX_DISKS, OpenError};
use crate::layout::{Layout, Shape};
use crate::meta::Meta;
use crate::schedule::{Policy, Tolerance};
use crate::store::{Element, Regions, Store};
use crate::units::MIB;
use crate::{array, disk};
use anyhow::{Result, bail, ensure};
use std::path::PathBuf;
use std::sync::Arc;

/// After a crash, this many of the newest rows on each disk must be there. One would do for a copy that was
/// taken earlier, but a drive that ignores flushes loses writes in any order.
const ROWS_CHECKED: usize = 4;
/// Flushing a hard disk this often costs it about a hundredth of its time.
const MOST_UNFLUSHED: u64 = 32 * MIB;
/// Writes that are kept for sending again take at most this part of the memory for slack, on top of it.
const UNFLUSHED_SHARE: u64 = 8;

/// Disks that could be opened, and why the others could not.
pub struct Opened {
    pub disks: Vec<Arc<dyn Disk>>,
    pub unopened: Vec<String>,
    /// All that were named, as they are reached from any working folder.
    paths: Vec<PathBuf>,
}

impl From<Vec<Arc<dyn Disk>>> for Opened {
    fn from(disks: Vec<Arc<dyn Disk>>) -> Self {
        Self { disks, unopened: Vec::new(), paths: Vec::new() }
    }
}

/// Where a volume's disks came from, for finding them again.
#[derive(Default)]
pub struct Origin {
    paths: Vec<PathBuf>,
    /// The disks that have no path.
    devices: Vec<Arc<dyn Disk>>,
    /// The claims that were found, all of mounts that have ended or are overridden.
    lapsed: Vec<Claim>,
}

pub struct Prepared {
    pub assembly: Assembly,
    pub loaded: Loaded,
    pub origin: Origin,
}

impl Opened {
    /// A disk that is gone or dead may be done without. One that is in use means a second mount.
    pub fn from_paths(paths: &[PathBuf], access: Access) -> Result<Self> {
        ensure!(
            paths.len() <= 2 * MAX_DISKS,
            "{} disks are named, and a volume has at most {MAX_DISKS}",
            paths.len()
        );
        FileDisk::require_distinct(paths)?;
        let mut opened = Self::from(Vec::new());
        opened.paths = paths.iter().filter_map(|path| disk::absolute(path).ok()).collect();
        for outcome in disk::open_all(paths, access) {
            match outcome {
                Ok(disk) => opened.disks.push(disk),
                Err(OpenError::Io(name, error)) if error.kind() != std::io::ErrorKind::PermissionDenied => {
                    opened.unopened.push(OpenError::Io(name, error).to_string());
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(opened)
    }

    /// Waits until no other mount has the disks.
    pub fn await_free(&self, options: &MountOptions) -> Result<Origin> {
        ensure!(!self.disks.is_empty(), "{}", self.unopened.join("\n"));
        let breaks = if options.disks.take_over {
            Override::TakeOver
        } else if options.read_only {
            Override::Unverifiable
        } else {
            Override::None
        };
        let lapsed = await_all_free(&self.disks, breaks)?;
        let devices = self.disks.iter().filter(|disk| disk.path().is_none()).cloned().collect();
        Ok(Origin { paths: self.paths.clone(), devices, lapsed })
    }

    pub fn assemble(self, overwritten: Overwritten) -> Result<Assembly> {
        let mut assembly = assemble(self.disks, overwritten)?;
        assembly.strays.extend(self.unopened);
        Ok(assembly)
    }

    pub fn prepare_mount(self, options: &MountOptions) -> Result<Prepared> {
        let origin = self.await_free(options)?;
        let mut assembly = self.assemble(Overwritten::LeaveAlone)?;
        require_complete(&assembly, options)?;
        for name in &assembly.former {
            tracing::warn!("{name} is not, or no longer, part of the volume, and is left alone");
        }
        for disk in assembly.scarred.iter() {
            tracing::warn!("one of the two superblocks of {disk} is damaged");
        }
        for disk in assembly.returned.iter() {
            tracing::warn!("{disk} is back, and catches up on what it missed");
        }
        let loaded = load(&assembly, Salvage::No)?;
        for disk in behind(&assembly, &loaded).iter() {
            take_as_behind(&mut assembly, &loaded, disk, options)?;
        }
        Ok(Prepared { assembly, loaded, origin })
    }
}

fn is_covered(assembly: &Assembly, out: DiskSet) -> bool {
    assembly.config.nodes().weight(out) <= assembly.config.redundancy.tolerance()
}

fn require_complete(assembly: &Assembly, options: &MountOptions) -> Result<()> {
    let complaints = assembly.complaints();
    let is_covered = is_covered(assembly, assembly.untrusted());
    if !complaints.is_empty() && !(options.degraded && (is_covered || options.read_only)) {
        let remedy = if assembly.absent.is_empty() {
            "name only the disks of the volume"
        } else if is_covered {
            "attach it, or mount with -o degraded and run `reelfs disk replace`"
        } else {
            "attach it; redundancy does not cover this, so -o degraded,ro or `reelfs extract` gets only what is on the other disks"
        };
        bail!("{}\n{remedy}", complaints.join("\n"));
    }
    for complaint in complaints.iter() {
        tracing::warn!("{complaint}");
    }
    Ok(())
}

/// What these disks may lack if they stopped being written at some time during the mount that crashed.
pub fn recent_regions(loaded: &Loaded, disks: DiskSet) -> Regions {
    let mut regions = Regions::new();
    for (_, (run, rows)) in &loaded.recent {
        for (disk, bytes) in run.footprint(rows.clone()).filter(|(disk, _)| disks.contains(*disk)) {
            regions.entry(disk).or_default().insert(bytes);
        }
    }
    regions
}

/// The disks that lack one of their newest rows. A copy that was taken during the last mount has the right
/// superblocks, so only this shows it.
fn behind(assembly: &Assembly, loaded: &Loaded) -> DiskSet {
    let lacks_a_row = |disk: DiskId, device: &dyn Disk| {
        let mut checked = 0;
        for (ino, (run, rows)) in
            loaded.recent.iter().rev().filter(|(_, (run, _))| run.disks().contains(disk))
        {
            let row = rows.end - 1;
            let map = loaded.catalog.inode(*ino).and_then(|inode| inode.map());
            let is_live = map.is_some_and(|map| map.read().uses(run.id, &run.row_range(row)));
            let Some(element) = Element::on(disk, run, row).filter(|_| is_live) else { continue };
            let is_missed = |absence: &Absence| absence.has_missed(&element.reach(&(0..element.len())));
            if assembly.config.absences.get(&disk).is_some_and(is_missed) {
                continue;
            }
            // A sector that cannot be read is damage, and says nothing of the disk's age.
            if element.is_sealed_on(device).is_ok_and(|is_sealed| !is_sealed) {
                return true;
            }
            checked += 1;
            if checked == ROWS_CHECKED {
                break;
            }
        }
        false
    };
    let present = assembly.present.iter();
    present.filter(|(disk, (device, _))| lacks_a_row(**disk, &**device)).map(|(disk, _)| *disk).collect()
}

/// Has a disk that lacks recent rows catch up. Where redundancy cannot give them, the user must agree.
fn take_as_behind(
    assembly: &mut Assembly,
    loaded: &Loaded,
    disk: DiskId,
    options: &MountOptions,
) -> Result<()> {
    let name = assembly.disk(disk).map_or("", |device| device.name());
    let finding = format!(
        "{disk} ({name}) is stale: it lacks rows that were synced, so it is an older copy, or ignores flushes"
    );
    if !is_covered(assembly, assembly.untrusted().with(disk)) {
        ensure!(
            options.degraded,
            "{finding}\nattach the right disk; with -o degraded this one is used as it is, and a scrub names the damaged files"
        );
        tracing::error!("{finding}; a scrub names the damaged files");
        assembly.config.scrub_next_inode = Some(0);
        return Ok(());
    }
    let config = &mut assembly.config;
    let Some(member) = config.member_mut(disk) else { return Ok(()) };
    let was = std::mem::replace(&mut member.state, DiskState::Rebuilding { next_inode: 0 });
    if was == DiskState::Active {
        tracing::warn!("{finding}; it catches up");
        config.absences.insert(disk, Absence::new(config.floor, None));
    }
    let regions = recent_regions(loaded, DiskSet::default().with(disk));
    config.note_missed(disk, regions.into_values().flatten());
    Ok(())
}

/// The lowest parts of a volume, running.
pub struct Storage {
    pub io: Arc<DiskIo>,
    pub store: Arc<Store>,
    pub meta: Arc<Meta>,
    pub memory: MemoryPlan,
}

impl Prepared {
    /// Claims the disks, and unless the volume is only read, marks it as in use.
    pub fn start(self, options: &MountOptions) -> Result<Storage> {
        let Self { assembly, loaded, origin } = self;
        let config = &assembly.config;
        let width = config.nodes().weight(config.disks(|_| true));
        let shape = Shape::full(config.redundancy, Layout::Horizontal, width, config.element);
        let widest_row = config.element * shape.map_or(1, |shape| shape.code.members() as u64);
        let memory = MemoryPlan::new(options.memory, widest_row)?;
        let array = origin.claim(&assembly, options, &memory)?;

        let models = Vec::from_iter(config.members().map(|(_, member)| config.model(member)));
        let mut policy = Policy::new(config.round.as_secs_f64(), config.element, &models, memory.streams);
        policy.startup = options.startup;
        let tolerance = Tolerance { disks: config.redundancy.tolerance(), nodes: config.nodes() };
        let settings = IoSettings { policy, element: config.element, tolerance, slack_limit: memory.slack };
        let io = DiskIo::start(array.clone(), settings);
        for (id, member) in config.members() {
            match (array.member(id), assembly.stale.get(&id)) {
                (Some(disk), _) if assembly.present.contains_key(&id) => {
                    io.attach(id, disk, member.model, member.state == DiskState::Active)
                }
                (None, Some(stale)) => io.attach(id, stale.clone(), member.model, false),
                _ => io.attach_missing(id, member.model, member.size),
            }
        }
        io.set_outage_limit(Some(options.disks.unattended_wait()));

        let exposed = recent_regions(&loaded, assembly.absent.keys().copied().collect());
        let (store, meta) = Meta::open(&io, &assembly, loaded, exposed);
        // From here on only the members hold the devices, so that one that is removed can be closed.
        drop(assembly);
        if !options.read_only
            && let Err(error) = meta.start()
        {
            array.release();
            io.stop();
            bail!(
                "cannot write to the disks: {}",
                io.health().broken().map_or(error.to_string(), str::to_owned)
            );
        }
        if options.disks.resumes {
            io.set_outage_limit(None);
        }
        Ok(Storage { io, store, meta, memory })
    }
}

impl Origin {
    /// Makes the members, and unless the volume is only read, claims them.
    pub fn claim(
        self,
        assembly: &Assembly,
        options: &MountOptions,
        memory: &MemoryPlan,
    ) -> Result<Arc<Array>> {
        let config = &assembly.config;
        let access = if options.read_only { Access::Read } else { Access::Write };
        let locator = Locator::new(&self.paths, access, options.scan);
        for device in self.devices.iter() {
            locator.note_open(device, None);
        }
        let is_overridden =
            |claim: &Claim| assembly.present.values().any(|(disk, _)| claim.may_be_in_use(&**disk));
        let must_fence = options.disks.take_over && self.lapsed.iter().any(is_overridden);
        let share = memory.slack / UNFLUSHED_SHARE / config.members().count() as u64;
        let settings = array::Settings {
            options: options.disks,
            access,
            locator,
            lapsed: self.lapsed,
            most_unflushed: share.min(MOST_UNFLUSHED),
        };
        let array = Array::new(config, settings);

        let mut members = Vec::new();
        for (disk, member) in config.members() {
            let device = assembly.disk(disk).cloned();
            // A stale disk is read as it is, with no proof, and is never written.
            if options.read_only && assembly.stale.contains_key(&disk) {
                continue;
            }
            let known = match config.absences.get(&disk) {
                Some(absence) if member.state == DiskState::Failed => absence.clone(),
                _ if member.state == DiskState::Failed => Absence::new(u64::MAX, None),
                // Its superblocks have been judged, and are older than the floor.
                _ if assembly.returned.contains(disk) => Absence::new(0, None),
                _ => Absence::new(config.floor, None),
            };
            members.push((disk, array.open(member, device, &known)));
        }
        if access == Access::Write {
            let present = members.iter().filter(|(disk, _)| assembly.present.contains_key(disk));
            array.claim(&Vec::from_iter(present.map(|(_, member)| member.clone())), must_fence)?;
        }
        for (disk, member) in members {
            if assembly.returned.contains(disk) {
                member.note_returned();
            }
            if !assembly.present.contains_key(&disk) {
                member.abandon("it was not there at mounting");
            }
            array.insert(disk, member);
        }
        Ok(array)
    }
}
