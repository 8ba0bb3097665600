//! Plans a catalogue for this volume's disks, and puts the plan in force.

use super::periodic::{Bookings, Wish};
use super::{Error, Volume};
use crate::catalog::{Catalog, Ino, Periodic};
use crate::layout::{Layout, Matrix, Pattern};
use crate::plan::{Candidate, Entry, all_rows, choose, rounds_of};
use crate::report::Plan;
use crate::schedule::Grid;
use crate::schedule::plan::{Array, Task};
use crate::stream::Caller;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::sync::Arc;

impl Volume {
    /// The plan replaces the periods of the catalogue's clips. Other periodic clips keep their time.
    pub fn plan(
        self: &Arc<Self>,
        clips: &[(Ino, Entry)],
        layout: Option<Layout>,
        apply: bool,
    ) -> Result<Plan> {
        let (layout, round) = (layout.unwrap_or(self.layout), self.config.read().round);
        let (pattern, groups) = self.groups(layout).context("too few disks work")?;
        let mut lines = HashMap::new();
        let wishes = all_rows(clips.iter().map(|(ino, entry)| {
            let wish = match lines.insert(*ino, entry.line) {
                Some(earlier) => {
                    Err(anyhow::anyhow!("it is the same file as on line {earlier}; list each clip once"))
                }
                None => self.wish_for(*ino, entry, &pattern),
            };
            (entry.line, wish)
        }))?;

        let (time, memory) =
            self.engine.room_for_showings(&Vec::from_iter(clips.iter().map(|(ino, _)| ino.0)));
        let models =
            Vec::from_iter(groups.iter().flat_map(|group| group.iter()).map(|disk| self.engine.model(disk)));
        let smallest = self.config.read().members().map(|(_, member)| member.size).min().unwrap_or(1) as f64;
        let candidates = wishes.iter().zip(clips).map(|((wish, grid), (_, entry))| {
            let cost = models.iter().map(|model| model.cost(pattern.visit(grid))).fold(0.0, f64::max);
            let task = Task {
                rounds: grid.rounds,
                columns: grid.columns(),
                // A hair is kept, so that rounding cannot make the ledger refuse what the plan allowed.
                size: cost / (time - 1e-9).max(f64::MIN_POSITIVE),
                storage: if layout == Layout::Clustered { wish.len as f64 / smallest } else { 0.0 },
                value: grid.phases() as f64 * wish.rate.bits_per_second() as f64,
            };
            let fits = self.require_row_fits(grid, &pattern).is_ok();
            let memory =
                if fits { self.engine.memory_for(grid) as f64 / memory as f64 } else { f64::INFINITY };
            Candidate { entry, rate: wish.rate, phases: grid.phases(), task, memory }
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
        let booking = |(wish, grid): &(Wish, Grid), place: crate::schedule::plan::Place| Periodic {
            period: wish.period,
            rate: wish.rate,
            matrix: Matrix { grid: *grid, pattern, disks: groups[place.group] },
            start: place.start,
            forest: place.forest + 1,
        };
        let bookings = clips
            .iter()
            .zip(&wishes)
            .zip(places)
            .map(|(((ino, _), wish), place)| (*ino, place.map(|place| booking(wish, place))));
        self.apply(&mut *self.catalog_to_grow(&Caller::internal())?, bookings.collect())
            .context("nothing was applied")?;
        self.commit(&Caller::internal())?;
        Ok(Plan { applied: true, ..plan })
    }

    fn wish_for(self: &Arc<Self>, ino: Ino, entry: &Entry, pattern: &Pattern) -> Result<(Wish, Grid)> {
        let (handle, round) = (self.attach_handle(ino)?, self.config.read().round);
        ensure!(handle.len() > 0, "the file is empty");
        self.store(&handle.file, &Caller::internal())?;
        let rate = self
            .playing_rate(ino, &Caller::internal())?
            .or(entry.rate)
            .context("the file gives no rate, so the row needs one")?;
        let period = round * rounds_of(entry, round, pattern.rotation())? as u32;
        let wish = Wish { period, rate, len: handle.len(), layout: pattern.layout };
        Ok((wish, self.grid_for(&wish, pattern)?))
    }

    fn apply(&self, catalog: &mut Catalog, bookings: Bookings) -> Result<()> {
        for ino in bookings.keys() {
            catalog.get(*ino).context("a clip was deleted meanwhile")?;
        }
        match self.put_in_force(catalog, bookings.clone()) {
            Err(error @ Error::Busy(_)) => bail!("{error}; apply the plan when fewer streams play"),
            outcome => outcome?,
        }
        bookings.iter().for_each(|(ino, periodic)| {
            self.put_settings(catalog, *ino, periodic.as_ref().map(Wish::of).as_ref())
        });
        Ok(())
    }
}
