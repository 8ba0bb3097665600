//! Plans a catalogue for this volume's disks, and puts the plan in force.

use super::xattr::Xattrs;
use crate::array::DiskIo;
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, Periodic};
use crate::file::{Files, Handle};
use crate::layout::{Layout, Matrix, Pattern};
use crate::maintenance::{Maintenance, PeriodError, PeriodicRequest, Reservations};
use crate::meta::Meta;
use crate::plan::periodic::{Array, Task};
use crate::plan::{Candidate, Entry, all_rows, choose, rounds_of};
use crate::report::Plan;
use crate::schedule::Grid;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::sync::Arc;

/// Carries out `reelfs plan` on a mounted volume.
pub struct Planner {
    pub(super) io: Arc<DiskIo>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) maintenance: Arc<Maintenance>,
    pub(super) xattrs: Arc<Xattrs>,
}

impl Planner {
    /// The plan replaces the periods of the catalogue's clips. Other periodic clips keep their time.
    pub fn plan(&self, clips: &[(Ino, Entry)], layout: Option<Layout>, apply: bool) -> Result<Plan> {
        let layout = layout.unwrap_or(self.meta.default_layout());
        let round = self.meta.config().round;
        let (pattern, groups) = self.maintenance.periodic().groups(layout).context("too few disks work")?;
        let mut lines = HashMap::new();
        let requests = all_rows(clips.iter().map(|(ino, entry)| {
            let request = match lines.insert(*ino, entry.line) {
                Some(earlier) => {
                    Err(anyhow::anyhow!("it is the same file as on line {earlier}; list each clip once"))
                }
                None => self.request_for(*ino, entry, &pattern),
            };
            (entry.line, request)
        }))?;

        let (time, memory) = self.io.schedule(|scheduler, _| {
            scheduler.room_for_broadcasts(&Vec::from_iter(clips.iter().map(|(ino, _)| ino.0)))
        });
        let models =
            Vec::from_iter(groups.iter().flat_map(|group| group.iter()).map(|disk| self.io.model(disk)));
        let smallest = self.meta.config().members().map(|(_, member)| member.size).min().unwrap_or(1) as f64;
        let candidates = requests.iter().zip(clips).map(|((request, grid), (_, entry))| {
            let cost = models.iter().map(|model| model.cost(pattern.access_len(grid))).fold(0.0, f64::max);
            let task = Task {
                rounds: grid.rounds,
                columns: grid.columns(),
                // A hair is kept, so that rounding cannot make the ledger refuse what the plan allowed.
                size: cost / (time - 1e-9).max(f64::MIN_POSITIVE),
                storage: if layout == Layout::Clustered { request.len as f64 / smallest } else { 0.0 },
                value: grid.phases() as f64 * request.rate.bits_per_second() as f64,
            };
            let fits = self.maintenance.periodic().require_row_fits(grid, &pattern).is_ok();
            let memory = if fits {
                self.io.schedule(|scheduler, _| scheduler.memory_for(grid, false)) as f64 / memory as f64
            } else {
                f64::INFINITY
            };
            Candidate { entry, rate: request.rate, phases: grid.phases(), task, memory }
        });
        let (plan, places) = choose(
            &Vec::from_iter(candidates),
            Array { groups: groups.len(), rotation: pattern.rotation() },
            layout,
            round,
        );
        if !apply {
            return Ok(plan);
        }
        let reservation =
            |(request, grid): &(PeriodicRequest, Grid), place: crate::plan::periodic::Place| Periodic {
                period: request.period,
                rate: request.rate,
                matrix: Matrix { grid: *grid, pattern, disks: groups[place.group] },
                start: place.start,
                forest: place.forest + 1,
            };
        let reservations = clips
            .iter()
            .zip(&requests)
            .zip(places)
            .map(|(((ino, _), request), place)| (*ino, place.map(|place| reservation(request, place))));
        self.apply(&mut *self.meta.transact(&Caller::internal())?, reservations.collect())
            .context("nothing was applied")?;
        self.meta.sync(&Caller::internal())?;
        Ok(Plan { applied: true, ..plan })
    }

    fn request_for(&self, ino: Ino, entry: &Entry, pattern: &Pattern) -> Result<(PeriodicRequest, Grid)> {
        let handle = Handle::hold(&self.files, ino)?;
        let round = self.meta.config().round;
        ensure!(handle.len() > 0, "the file is empty");
        self.files.flush(ino, &Caller::internal())?;
        let rate = self
            .maintenance
            .prober()
            .playing_rate(ino, &Caller::internal())?
            .or(entry.rate)
            .context("the file gives no rate, so the row needs one")?;
        let period = round * rounds_of(entry, round, pattern.rotation())? as u32;
        let request = PeriodicRequest { period, rate, len: handle.len(), layout: pattern.layout };
        Ok((request, self.maintenance.periodic().grid_for(&request, pattern)?))
    }

    fn apply(&self, catalog: &mut Catalog, reservations: Reservations) -> Result<()> {
        for ino in reservations.keys() {
            catalog.get(*ino).context("a clip was deleted meanwhile")?;
        }
        match self.maintenance.periodic().put_in_force(catalog, reservations.clone()) {
            Err(error @ PeriodError::File(crate::file::Error::Busy(_))) => {
                bail!("{error}; apply the plan when fewer streams play")
            }
            outcome => outcome?,
        }
        for (ino, periodic) in reservations.iter() {
            self.xattrs.put_settings(catalog, *ino, periodic.as_ref().map(PeriodicRequest::of).as_ref())
        }
        Ok(())
    }
}
