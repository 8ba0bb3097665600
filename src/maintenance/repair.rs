//! Has rows of files checked and repaired, and records the damage that is found.

use crate::array::{DiskIo, Lifecycle, Suspect};
use crate::caller::{Halt, POLL};
use crate::catalog::superblock::Config;
use crate::catalog::{DamageMark, ExtentMap, Ino};
use crate::disk::{DiskId, DiskSet};
use crate::file::{Error, Files, Result};
use crate::layout::Run;
use crate::meta::Meta;
use crate::store::{Findings, RowRepair, Store, Treatment};
use crate::sync::{Lease, Mutex, rank};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Rows under treatment at once: one being read, one being worked out, one being written.
const ROWS_AT_ONCE: usize = 3;
/// Small files are taken together until there are this many rows.
const BATCH_ROWS: usize = 64;
/// How often a pass over all files saves its place.
pub const SAVE_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
pub struct CellCounts {
    pub damaged: u64,
    pub repaired: u64,
}

/// The rows of a file that a treatment concerns, each with the bytes that it counts for.
pub fn rows_for<'a>(
    map: &ExtentMap,
    treatment: Treatment,
    config: &'a Config,
) -> impl Iterator<Item = (Arc<Run>, u64, u64)> + use<'a> {
    let weight = move |run: &Run, rows: Range<u64>| match treatment {
        Treatment::Rebuild(disks) => {
            let lacks = |(disk, bytes): &(DiskId, Range<u64>)| {
                disks.contains(*disk)
                    && config.absences.get(disk).is_none_or(|absence| absence.has_missed(bytes))
            };
            run.footprint(rows).filter(lacks).count() as u64 * run.element_len(0)
        }
        _ => run.shape.row,
    };
    let runs = map.rows().into_iter().filter(move |(run, rows)| weight(run, rows.clone()) > 0);
    let rows =
        runs.flat_map(move |(run, rows)| rows.map(move |row| (run.clone(), row, weight(&run, row..row + 1))));
    rows.filter(|(_, _, weight)| *weight > 0)
}

/// Treats rows for reads that met damage, and for scrubs, rebuilds and checks.
pub struct Repairer {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) unsaved: Mutex<BTreeMap<DiskId, CellCounts>, rank::Value>,
    pub(super) is_repairing: AtomicBool,
}

impl Repairer {
    /// Checks one row of a file, and mends it as far as the treatment asks.
    fn treat(&self, ino: Ino, run: &Arc<Run>, row: u64, treatment: Treatment) -> Result<Findings> {
        let _pin = self.store.pin(run);
        let map = self.meta.view().inode(ino).and_then(|inode| inode.map().cloned());
        let Some(map) = map.filter(|map| map.read().uses(run.id, &run.row_range(row))) else {
            return Ok(Findings::default());
        };
        let _memory = self.lease_for_row(run)?;
        let mut findings = RowRepair::new(&self.store).treat(run, row, treatment)?;
        // Of a lost cell, only what the file still reads from it counts.
        for cell in std::mem::take(&mut findings.lost) {
            findings
                .lost
                .extend(map.read().runs(&cell).filter(|(_, found)| found.id == run.id).map(|(part, _)| part));
        }
        if treatment != Treatment::Verify {
            self.record_damage(ino, run, row, treatment, &findings.lost);
        }
        Ok(findings)
    }

    /// Cells of this disk that were found damaged, and rewritten, which the superblocks do not count yet.
    pub fn unsaved_damage(&self, disk: DiskId) -> CellCounts {
        self.unsaved.lock().get(&disk).copied().unwrap_or_default()
    }

    /// Whether rows in which reads have met damage wait for repair.
    pub fn is_busy(&self) -> bool {
        !self.io.suspects().is_empty() || self.is_repairing.load(SeqCst)
    }

    /// Repairs the rows in which reads meet damage, until the volume closes.
    pub fn run(&self) {
        let suspects = self.io.suspects();
        while !self.lifecycle.is_closing() {
            let Ok(first) = suspects.recv() else { return };
            self.is_repairing.store(true, SeqCst);
            // One bad row is met by many reads.
            let mut seen = BTreeSet::new();
            for Suspect { ino, run, row } in [first].into_iter().chain(suspects.try_iter()).flatten() {
                if !self.lifecycle.is_closing()
                    && seen.insert((run.id, row))
                    && let Ok(findings) = self.treat(ino, &run, row, Treatment::Repair)
                {
                    self.report(ino, &findings);
                }
            }
            // If this fails, so do commits, and they say so.
            let _ = self.save_damage_counts();
            self.is_repairing.store(false, SeqCst);
        }
    }

    /// Counts and logs what a treatment of a mounted volume found.
    pub fn report(&self, ino: Ino, findings: &Findings) {
        let mut repaired_on = DiskSet::default();
        for &(disk, is_repaired) in &findings.damaged {
            let mut unsaved = self.unsaved.lock();
            let counts = unsaved.entry(disk).or_default();
            counts.damaged += 1;
            if is_repaired {
                counts.repaired += 1;
                repaired_on = repaired_on.with(disk);
            }
        }
        for disk in repaired_on.iter() {
            tracing::warn!(
                "{disk} held damaged data of {}, which was rebuilt and written again",
                self.meta.path(ino)
            );
        }
    }

    pub fn save_damage_counts(&self) -> Result<()> {
        if self.unsaved.lock().is_empty() {
            return Ok(());
        }
        Ok(self.meta.update_config(|config| {
            for (disk, counts) in std::mem::take(&mut *self.unsaved.lock()) {
                if let Some(member) = config.member_mut(disk) {
                    member.damaged = member.damaged.saturating_add(counts.damaged);
                    member.repaired = member.repaired.saturating_add(counts.repaired);
                }
            }
        })?)
    }

    /// Treats every row of the files numbered `from` and up that exist now. Later ones are written whole.
    pub fn walk_rows(
        &self,
        treatment: Treatment,
        mut from: u64,
        stop: &(dyn Fn() -> bool + Sync),
        save: &dyn Fn(u64) -> Result<()>,
        found: &(dyn Fn(Ino, u64, Findings) + Sync),
    ) -> Result<()> {
        let end = self.meta.view().next_ino();
        let mut saved = Instant::now();
        let config = self.meta.config();
        loop {
            let mut batch = Vec::new();
            for (ino, _, map) in self.meta.view().files(from).take_while(|(ino, ..)| *ino < end) {
                batch.extend(rows_for(&map.read(), treatment, &config).map(|row| (ino, row)));
                from = ino.0 + 1;
                if batch.len() >= BATCH_ROWS {
                    break;
                }
            }
            if batch.is_empty() {
                return if stop() { Err(Halt::Interrupted.into()) } else { Ok(()) };
            }
            let first = batch[0].0;
            let rows = Mutex::<_, rank::Value>::new(batch.into_iter());
            let work = || {
                while let Some((ino, (run, row, weight))) = { rows.lock().next() } {
                    if stop() {
                        return Err(Error::from(Halt::Interrupted));
                    }
                    found(ino, weight, self.treat(ino, &run, row, treatment)?);
                }
                Ok(())
            };
            let outcome = std::thread::scope(|scope| {
                let workers: Vec<_> = (0..ROWS_AT_ONCE).map(|_| scope.spawn(work)).collect();
                workers.into_iter().try_for_each(|worker| worker.join().expect("a panic ends the process"))
            });
            if outcome.is_err() || saved.elapsed() > SAVE_EVERY {
                save(if outcome.is_ok() { from } else { first.0 })?;
                saved = Instant::now();
            }
            outcome?;
        }
    }

    fn record_damage(&self, ino: Ino, run: &Run, row: u64, treatment: Treatment, lost: &[Range<u64>]) {
        if lost.is_empty() && self.meta.view().damage(ino).is_empty() {
            return;
        }
        let mut catalog = self.meta.edit();
        // A rebuild of a mirror reads only a part of the row, so it cannot tell that the rest is whole.
        if lost.is_empty() && treatment == Treatment::Repair {
            catalog.clear_damage(ino, &DamageMark { run: run.id, range: run.row_range(row) });
        }
        for range in lost {
            self.meta.mark_damaged(&mut catalog, ino, DamageMark { run: run.id, range: range.clone() });
        }
    }

    fn lease_for_row(&self, run: &Run) -> Result<Lease> {
        let bytes = (run.element_len(0) * run.members.len() as u64).min(self.io.slack_limit() / 2);
        loop {
            self.lifecycle.require_available()?;
            match self.io.slack_memory().lease_within(bytes, self.io.slack_limit()) {
                Some(lease) => return Ok(lease),
                None if self.lifecycle.is_closing() => return Err(Halt::Interrupted.into()),
                None => self.files.ask_for_memory(),
            }
            std::thread::sleep(POLL / 10);
        }
    }
}
