//! Verifies an unmounted volume: superblocks, every copy of the log, and every row against its seals.

use super::heal::Treatment;
use super::{Error, MountOptions, OpenMode, Opened, Volume};
use crate::catalog::log::Reader;
use crate::catalog::{Assembly, Ino, Salvage, load};
use crate::disk::{Access, DiskId};
use crate::layout::span;
use crate::report::{Checked, DamagedFile};
use crate::stream::Caller;
use anyhow::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

/// Checks the volume on `paths`, and with `repair` rewrites what can be rebuilt. `progress` hears the
/// bytes done and the bytes in all.
pub fn check(paths: &[PathBuf], repair: bool, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Checked> {
    check_disks(
        Opened::from_paths(&super::find_disks(paths)?, if repair { Access::Write } else { Access::Read })?,
        repair,
        progress,
    )
}

pub fn check_disks(disks: Opened, repair: bool, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Checked> {
    let assembly = disks.assemble()?;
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

    let volume =
        Volume::start(assembly, loaded, &MountOptions { read_only: !repair, ..MountOptions::default() })?;
    let outcome = volume.check_rows(repair, &mut report, progress);
    let closed = volume.close();
    outcome.and(closed)?;
    Ok(report)
}

/// The disks whose copy lacks a frame. After a crash, the last frame may be on some copies only.
fn damaged_log_copies(assembly: &Assembly, len: u64) -> impl Iterator<Item = DiskId> {
    let place = &assembly.config.log;
    let readers: Vec<_> = place
        .copies
        .iter()
        .filter_map(|copy| Some((copy.disk, Reader::new(&**assembly.disk(copy.disk)?, copy, place))))
        .collect();
    let (mut readers, mut offset, mut damaged) = (readers, 0, crate::disk::DiskSet::default());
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

impl Volume {
    fn check_rows(
        self: &std::sync::Arc<Self>,
        repair: bool,
        report: &mut Checked,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<(), Error> {
        let mut tally = Tally::default();
        let mut absent = BTreeMap::<Ino, u64>::new();
        for (ino, inode, map) in self.catalog.read().files(0) {
            let map = map.read();
            (report.files, report.bytes) = (report.files + 1, report.bytes + map.stored());
            let lost = map.lost(&(0..u64::MAX)) + if inode.archived().is_none() { map.absent() } else { 0 };
            absent.extend((lost > 0).then_some((ino, lost)));
        }
        let (shared, total) = (Mutex::new(&mut tally), report.bytes);
        self.walk_rows(
            if repair { Treatment::Repair } else { Treatment::Verify },
            0,
            &|| false,
            &|_| Ok(()),
            &|ino, bytes, findings| {
                let mut tally = shared.lock();
                tally.bytes += bytes;
                progress(tally.bytes.min(total), total);
                findings.damaged.iter().for_each(|cell| *tally.cells.entry(*cell).or_default() += 1);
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
        let has_all_disks = self.engine.health.covers(self.engine.health.outlook().untrusted);
        for (ino, ranges) in tally.lost {
            let handle = self.open_file(ino, OpenMode::BULK, &Caller::internal())?;
            // The lost ranges of a matrix are not offsets of the file.
            let has_all_disks = has_all_disks && handle.file.source.map.read().matrix.is_none();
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
            damaged.map(|(ino, lost_bytes)| DamagedFile { path: self.path(ino), lost_bytes }).collect();
        Ok(())
    }
}
