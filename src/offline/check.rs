//! Verifies an unmounted volume: superblocks, every copy of the log, and every row against its seals.

use crate::array::DiskOptions;
use crate::caller::Caller;
use crate::catalog::log::Reader;
use crate::catalog::superblock::{Head, Overwritten, Superblock};
use crate::catalog::{Assembly, Ino, Salvage, load};
use crate::disk::{Access, Buffer, DiskId};
use crate::file::{Error, Handle};
use crate::layout::span;
use crate::report::{Checked, DamagedFile};
use crate::store::Treatment;
use crate::sync::Mutex;
use crate::sync::rank;
use crate::tier::file_problems;
use crate::units::MIB;
use crate::volume::{MountOptions, Opened, Prepared, Volume, find_disks};
use anyhow::{Context, Result, anyhow};
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

/// How far `check` may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    /// Write nothing.
    No,
    /// Rewrite what can be rebuilt.
    Yes,
    /// Also take back disks that were given another format's label, or whose last mount may not have ended.
    Forced,
}

/// Checks the volume on `paths`, and with `repair` rewrites what can be rebuilt. `progress` hears the
/// bytes done and the bytes in all.
pub fn check(paths: &[PathBuf], repair: bool, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Checked> {
    check_with(paths, if repair { Repair::Yes } else { Repair::No }, progress)
}

/// As [`check`], with the choice of forcing a repair.
pub fn check_with(
    paths: &[PathBuf],
    repair: Repair,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Checked> {
    let access = if repair == Repair::No { Access::Read } else { Access::Write };
    check_disks(Opened::from_paths(&find_disks(paths)?, access)?, repair, progress)
}

pub fn check_disks(disks: Opened, repair: Repair, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Checked> {
    let is_forced = repair == Repair::Forced;
    let repair = repair != Repair::No;
    let mut options =
        MountOptions { read_only: !repair, disks: DiskOptions::offline(), ..MountOptions::default() };
    options.disks.take_over = is_forced;
    let origin = disks.await_free(&options)?;
    let assembly = disks.assemble(if is_forced { Overwritten::TakeBack } else { Overwritten::LeaveAlone })?;
    let mut loaded = load(&assembly, Salvage::Yes)?;
    let mut report = Checked { problems: assembly.complaints(), ..Checked::default() };
    let rebuilding = assembly.untrusted().iter().filter(|disk| !assembly.absent.contains_key(disk));
    report
        .problems
        .extend(rebuilding.map(|disk| format!("{disk} is not rebuilt yet; mount the volume to go on")));
    // Writing without a disk would make it stale, which only `-o degraded` may decide.
    let absent_is_known = assembly.absent.keys().all(|disk| {
        assembly
            .config
            .member(*disk)
            .is_some_and(|member| member.state == crate::catalog::superblock::DiskState::Failed)
    });
    if repair && !absent_is_known {
        report.problems.push("nothing was repaired, because a disk is absent".into());
    }
    let repair = repair && absent_is_known;
    if repair && is_forced {
        clear_foreign_labels(&assembly)?;
    }
    report.lost_metadata = !loaded.losses.is_empty();
    let mut mendable = std::mem::take(&mut loaded.losses);
    mendable.extend(
        assembly.scarred.iter().map(|disk| format!("one of the two superblocks of {disk} is damaged")),
    );
    mendable.extend(
        damaged_log_copies(&assembly, loaded.log_len)
            .map(|disk| format!("the copy of the metadata on {disk} is damaged")),
    );
    loaded.needs_checkpoint |= !mendable.is_empty();
    if repair { &mut report.repairs } else { &mut report.problems }.extend(mendable);

    options.read_only = !repair;
    let was_absent = assembly.absent.keys().copied().collect();
    let volume = Volume::start(Prepared { assembly, loaded, origin }, &options)?;
    report.problems.extend(file_problems(&volume.meta().view()));
    let outcome = check_rows(&volume, repair, &mut report, progress);
    for disk in volume.io().health().failed().minus(was_absent).iter() {
        report.problems.push(format!("{disk} has failed during the check"));
    }
    let closed = volume.close();
    outcome.and(closed)?;
    Ok(report)
}

/// Gives each disk whose start holds something else its first mebibyte again, with the superblock from its end.
fn clear_foreign_labels(assembly: &Assembly) -> Result<()> {
    for (device, _) in assembly.present.values() {
        let found = Superblock::read(&**device).map_err(|error| anyhow!("{} {error}", device.name()))?;
        if found.head != Head::Ours {
            let mut head = Buffer::zeroed(MIB as usize);
            let superblock = found.superblock.encode();
            head[..superblock.len()].copy_from_slice(&superblock);
            let written = device.write(0, &[&head]).and_then(|()| device.flush());
            written.with_context(|| format!("cannot write to {}", device.name()))?;
        }
    }
    Ok(())
}

/// The disks whose copy lacks a frame. After a crash, the last frame may be on some copies only.
fn damaged_log_copies(assembly: &Assembly, len: u64) -> impl Iterator<Item = DiskId> {
    let place = &assembly.config.log;
    let readers: Vec<_> = place
        .copies
        .iter()
        .filter_map(|copy| Some((copy.disk, Reader::new(&**assembly.disk(copy.disk)?, copy, place))))
        .collect();
    let mut readers = readers;
    let mut offset = 0;
    let mut damaged = crate::disk::DiskSet::default();
    while offset < len {
        let ends: Vec<_> = readers
            .iter_mut()
            .map(|(disk, reader)| (*disk, reader.frame_at(offset).map(|(_, next)| next)))
            .collect();
        let Some(next) = ends.iter().find_map(|(_, next)| *next) else { break };
        if next < len || next <= place.known_len {
            damaged = ends
                .iter()
                .filter(|(_, next)| next.is_none())
                .fold(damaged, |set, (disk, _)| set.with(*disk));
        }
        offset = next;
    }
    damaged.minus(assembly.untrusted()).iter()
}

#[derive(Default)]
struct Tally {
    bytes: u64,
    cells: BTreeMap<(DiskId, bool), u64>,
    lost: BTreeMap<Ino, Vec<Range<u64>>>,
}

fn check_rows(
    volume: &Volume,
    repair: bool,
    report: &mut Checked,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<(), Error> {
    let mut tally = Tally::default();
    let mut absent = BTreeMap::<Ino, u64>::new();
    for (ino, inode, map) in volume.meta().view().files(0) {
        let map = map.read();
        report.files += 1;
        report.bytes += map.stored();
        let lost = map.lost(&(0..u64::MAX)) + if inode.archived().is_none() { map.absent() } else { 0 };
        report.cold_files += u64::from(inode.archived().is_some() && map.absent() > 0);
        absent.extend((lost > 0).then_some((ino, lost)));
    }
    let shared = Mutex::<_, rank::Value>::new(&mut tally);
    let total = report.bytes;
    volume.maintenance().repairer().walk_rows(
        if repair { Treatment::Repair } else { Treatment::Verify },
        0,
        &|| false,
        &|_| Ok(()),
        &|ino, bytes, findings| {
            let mut tally = shared.lock();
            tally.bytes += bytes;
            progress(tally.bytes.min(total), total);
            for cell in findings.damaged.iter() {
                *tally.cells.entry(*cell).or_default() += 1;
            }
            if !findings.lost.is_empty() {
                tally.lost.entry(ino).or_default().extend(findings.lost);
            }
        },
    )?;
    for ((disk, repaired), count) in tally.cells {
        let line = format!("{disk} has {count} damaged {}", if count == 1 { "cell" } else { "cells" });
        if repaired { report.repairs.push(line) } else { report.problems.push(line) }
    }
    // Of a cell that cannot be rebuilt whole, most blocks can often still be read.
    let has_all_disks = volume.io().health().covers(volume.io().health().untrusted());
    for (ino, ranges) in tally.lost {
        let handle = Handle::open_bulk(volume.files(), ino, &Caller::internal())?;
        // The lost ranges of a matrix are not offsets of the file.
        let has_all_disks = has_all_disks && handle.source().map.read().matrix.is_none();
        for range in ranges {
            *absent.entry(ino).or_default() += if has_all_disks {
                handle.salvage(range, &mut |_, _| Ok::<(), Error>(()))?
            } else {
                span(&range)
            };
        }
    }
    let damaged = absent.into_iter().filter(|(_, lost_bytes)| *lost_bytes > 0);
    report.damaged_files =
        damaged.map(|(ino, lost_bytes)| DamagedFile { path: volume.meta().path(ino), lost_bytes }).collect();
    Ok(())
}
