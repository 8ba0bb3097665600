//! Finds the files that do not lie as their settings ask, or lie in pieces, and has them written again.

use super::periodic::PeriodicClips;
use super::probe::Prober;
use crate::caller::Caller;
use crate::catalog::{Catalog, ExtentMap, Ino};
use crate::file::{Error, Files, Mover, Purpose, Result, Transposer, stored};
use crate::layout::{Layout, intersect, span};
use crate::meta::{Event, Meta, settings};
use crate::store::Store;
use crate::units::KIB;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;

/// Dead bytes in a file's last row that are not worth rewriting it for.
const TOLERATED_WASTE: u64 = 64 * KIB;

/// The ranges that would have to be written again for every stretch to be whole rows and one tail.
fn in_pieces(map: &ExtentMap, row: u64) -> RangeSet<u64> {
    let stretches = stored(map, |_| true);
    let mut ragged = RangeSet::new();
    for (range, run) in map.runs(&(0..u64::MAX)) {
        let stretch = stretches.get(&range.start).expect("an extent lies in a stretch");
        let rows = run.rows(&range);
        let first = run.row_range(rows.start);
        let last = run.row_range(rows.end - 1);
        let ends_well = match range.end == stretch.end {
            true => last.end - range.end <= TOLERATED_WASTE.max(span(&last) / 2),
            false => range.end == last.end && !run.shape.is_tail,
        };
        if range.start > first.start
            && (range.start > stretch.start
                || range.start - first.start > TOLERATED_WASTE.max(span(&first) / 2))
        {
            ragged.insert(intersect(&first, stretch));
        }
        if !ends_well {
            ragged.insert(intersect(&last, stretch));
        }
    }
    // A region that is not whole rows would leave a short row in the middle, so the rest must move up.
    let to_the_end = |region: &Range<u64>| {
        region.start..stretches.get(&(region.end - 1)).map_or(region.end, |stretch| stretch.end)
    };
    ragged
        .iter()
        .map(|region| if span(region).is_multiple_of(row) { region.clone() } else { to_the_end(region) })
        .collect()
}

/// Decides what of a file is written again.
pub struct Relayout {
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) prober: Arc<Prober>,
    pub(super) periodic: Arc<PeriodicClips>,
}

impl Relayout {
    /// Queues the files at or below `top` that do not lie as their settings now ask.
    pub fn review_layouts(&self, catalog: &Catalog, top: Ino) {
        for ino in catalog.files_below(top, |_, _| true) {
            let layout = self.meta.layout_of(catalog, ino);
            if catalog.inode(ino).is_some_and(|inode| inode.attrs.layout != layout) {
                self.files.set_layout(ino, layout);
                self.meta.publish(Event::Written(ino));
            } else if self.wants_transposing(catalog, ino) {
                self.meta.publish(Event::LayoutWanted(ino));
            }
        }
    }

    /// Whether the file's reservation differs from its settings, or its order from its reservation.
    fn wants_transposing(&self, catalog: &Catalog, ino: Ino) -> bool {
        let Some((inode, map)) =
            catalog.inode(ino).filter(|inode| inode.links > 0).and_then(|inode| Some((inode, inode.map()?)))
        else {
            return false;
        };
        let lies_as_booked =
            map.read().matrix.as_deref() == inode.periodic().map(|periodic| &periodic.matrix);
        !lies_as_booked
            || !self.periodic.is_booked_for(
                catalog,
                ino,
                self.periodic.request(catalog, ino, settings::period_of(catalog, ino)),
            )
    }

    pub fn is_untidy(&self, catalog: &Catalog, ino: Ino) -> bool {
        self.wants_transposing(catalog, ino) || self.ragged(catalog, ino).is_some()
    }

    /// What must be written again for a file that is no matrix to lie as it should, and in which layout.
    fn ragged(&self, catalog: &Catalog, ino: Ino) -> Option<(RangeSet<u64>, Layout)> {
        let inode = catalog.inode(ino).filter(|inode| inode.links > 0)?;
        let layout = self.meta.layout_of(catalog, ino);
        let row = self.store.next_stripe(layout, Default::default())?.shape.row;
        let map = inode.map()?.read();
        let ranges = match map.all() {
            _ if map.matrix.is_some() => return None,
            _ if inode.attrs.layout != layout => return Some((stored(&map, |_| true), layout)),
            [] => return None,
            [only] if only.run().is_none_or(|run| run.row_range(0) == only.range) => return None,
            _ => in_pieces(&map, row),
        };
        (!ranges.is_empty()).then_some((ranges, layout))
    }

    pub fn tidy(&self, ino: Ino) -> Result<()> {
        self.files.flush(ino, &Caller::internal())?;
        self.follow_period(ino)?;
        let Some((ranges, layout)) = self.ragged(&self.meta.view(), ino) else { return Ok(()) };
        let is_new_layout = self.meta.view().get(ino)?.attrs.layout != layout;
        let when_full = is_new_layout.then_some(Purpose::Rearrange);
        Mover::new(&self.files).rewrite(ino, &ranges, layout, when_full, &|_| {})?;
        self.meta.edit().update(ino, |attrs| attrs.layout = layout);
        Ok(())
    }

    /// Books the file as its settings ask, or else not at all, and lays it out to match.
    pub fn follow_period(&self, ino: Ino) -> Result<()> {
        let caller = Caller::internal();
        if settings::period_of(&self.meta.view(), ino).is_some() {
            self.prober.playing_rate(ino, &caller)?;
        }
        // A writer's close brings the file back here.
        while self.wants_transposing(&self.meta.view(), ino) && !self.files.has_writers(ino) {
            let mut catalog = self.meta.transact(&caller)?;
            let request = self.periodic.request(&catalog, ino, settings::period_of(&catalog, ino));
            if let Err(error) = self.periodic.book(&mut catalog, &[(ino, request)]) {
                tracing::warn!(
                    "{} is played on demand only: {error}",
                    crate::units::show_name(&catalog.path(ino))
                );
                self.periodic.book(&mut catalog, &[(ino, None)]).expect("a withdrawal always fits");
                self.periodic.note_refused(ino);
            }
            let matrix = catalog.get(ino)?.periodic().map(|periodic| periodic.matrix.clone());
            drop(catalog);
            match Transposer::new(&self.files).transpose(ino, matrix.as_ref(), &caller) {
                Err(Error::Changed) => self.files.flush(ino, &caller)?,
                outcome => return outcome,
            }
        }
        Ok(())
    }
}
