//! A file's extent map, in the terms that the scheduler works in.

use super::cache::{Source, Window};
use super::fetch;
use super::health::Health;
use super::worker::Work;
use crate::disk::{BLOCK, DiskId, DiskModel, Nodes};
use crate::layout::{CELL, Layout, Matrix, Run, Shape, align, intersect, span, stored_len};
use crate::schedule::{Fetch, Footprint, Policy, Scheduler, Track, Visit};
use crate::units::Rate;
use std::ops::Range;
use std::sync::Arc;

/// The shape and disks of rows that are yet to be written.
#[derive(Clone, Debug, PartialEq)]
pub struct Stripe {
    pub shape: Shape,
    pub disks: Vec<DiskId>,
}

impl Stripe {
    /// The footprint of an endless file laid out like this.
    pub fn footprint(&self) -> Footprint {
        let visits = self.disks.iter().map(|disk| Visit {
            offset: 0,
            disk: *disk,
            bytes: stored_len(self.shape.element),
        });
        Footprint { visits: visits.collect(), stride: self.shape.row, unit: unit(&self.shape), len: None }
    }
}

/// How many streams of `rate` these disks admit when files of this shape are spread evenly over them,
/// and the buffer that each takes.
pub fn carrying_capacity(
    policy: Policy,
    models: &[DiskModel],
    nodes: &Nodes,
    shape: Shape,
    rate: Rate,
) -> (u64, u64) {
    /// No machine holds the buffers of more.
    const MOST: u64 = 100_000;
    let mut scheduler = Scheduler::<ClipTrack>::new(policy);
    models.iter().enumerate().for_each(|(disk, model)| scheduler.set_disk(DiskId::at(disk), *model, 0));
    let from = |first: usize| Stripe {
        shape,
        disks: nodes.stripe((0..models.len()).map(DiskId::at).collect(), first, shape.code.members()),
    };
    let demands: Vec<_> =
        (0..models.len()).map(|first| scheduler.price(&from(first).footprint(), rate)).collect();
    (scheduler.room_for(&demands, MOST), demands[0].memory())
}

/// Under redundancy a row is fetched as one, since any element may have to be rebuilt from the rest.
fn unit(shape: &Shape) -> u64 {
    if shape.code.tolerance() > 0 { shape.row } else { shape.element }
}

/// The visits for the offsets `range` of one run. A redundant row is charged to every member: with a
/// disk gone, each of the others is read.
pub fn visits(run: &Run, range: Range<u64>) -> Vec<Visit> {
    let reach = |bytes: u64| stored_len((bytes + BLOCK).next_multiple_of(CELL).min(run.shape.element));
    if run.shape.code.tolerance() == 0 {
        let visit = |part: crate::layout::Part| Visit {
            offset: run.offset_of(part.row, part.role) + part.bytes.start,
            disk: run.locate(part.row, part.role).disk,
            bytes: reach(span(&part.bytes)),
        };
        return run.parts(range).map(visit).collect();
    }
    let rows = run.rows(&range).map(|row| intersect(&run.row_range(row), &range));
    rows.flat_map(|row| {
        run.members.iter().map(move |area| Visit {
            offset: row.start,
            disk: area.disk,
            bytes: reach(span(&row)),
        })
    })
    .collect()
}

/// What playing the file from any point can ask of the disks.
pub fn footprint(source: &Source) -> Footprint {
    let (map, growth) = (source.map.read(), source.growth.lock().clone());
    if let Some(matrix) = &map.matrix {
        return matrix_footprint(matrix);
    }
    let shapes: Vec<_> = map
        .runs(&(0..u64::MAX))
        .map(|(_, run)| run.shape)
        .chain(growth.as_ref().map(|stripe| stripe.shape))
        .collect();
    let stride = shapes.iter().map(|shape| shape.row).max().unwrap_or(0).max(CELL);
    let mut found = Vec::new();
    for (range, run) in map.runs(&(0..u64::MAX)) {
        // Rows deep inside an extent cost what the ones at its ends do.
        let (rows, edge) = (run.rows(&range), stride.div_ceil(run.shape.row) + 2);
        if span(&rows) > 2 * edge {
            found.extend(visits(run, range.start..run.row_range(rows.start + edge).start));
            found.extend(visits(run, run.row_range(rows.end - edge).start..range.end));
        } else {
            found.extend(visits(run, range));
        }
    }
    if let Some(stripe) = &growth {
        let beyond = source.len().saturating_add(2 * stride);
        let rows = (0..stride.div_ceil(stripe.shape.row)).map(|row| beyond + row * stripe.shape.row);
        found.extend(rows.flat_map(|offset| {
            stripe.footprint().visits.into_iter().map(move |visit| Visit { offset, ..visit })
        }));
    }
    let len =
        growth.is_none().then(|| align(&(0..source.len()), BLOCK).end + 2 * BLOCK * map.all().len() as u64);
    Footprint { visits: found, stride, unit: shapes.iter().map(unit).max().unwrap_or(0), len }
}

/// A private stream takes one element out of each column, so it pays a visit every round.
fn matrix_footprint(Matrix { grid, pattern, disks }: &Matrix) -> Footprint {
    let bytes = stored_len((grid.element + 2 * BLOCK).next_multiple_of(CELL).min(grid.column_len()));
    let visit = |disk| Visit { offset: 0, disk, bytes };
    let (rounds, visits_each) = match (pattern.code.tolerance(), pattern.layout) {
        // Split over the disks, an element may lie across two of them.
        (0, Layout::Vertical) => (
            disks.len() as u64,
            2.max((grid.element * disks.len() as u64).div_ceil(grid.column_len()) as usize),
        ),
        (0, _) => (disks.len() as u64, 1),
        _ => (1, 1),
    };
    let visits = disks.iter().flat_map(|disk| std::iter::repeat_n(visit(disk), visits_each)).collect();
    Footprint {
        visits,
        stride: rounds * grid.element,
        unit: grid.element,
        len: Some(grid.stored(0..grid.rounds).end),
    }
}

/// The end of the unit of `run` that holds `offset`.
pub fn unit_end(run: &Run, offset: u64) -> u64 {
    let row = run.row_range(run.row_at(offset));
    (row.start + (offset - row.start + 1).next_multiple_of(unit(&run.shape))).min(row.end)
}

/// When a fetch for `offset` is due, if fetching begins at `from`. A redundant row is wanted whole before
/// it plays, so that a disk may fail meanwhile; only the row in which a start falls comes element by element.
pub fn wanted_at(run: &Run, offset: u64, from: u64) -> u64 {
    let row = run.row_range(run.row_at(offset)).start;
    if run.shape.code.tolerance() > 0 && row >= from { row } else { offset }
}

pub struct ClipTrack {
    pub window: Arc<Window>,
    pub health: Arc<Health>,
    /// Its offsets are those of the extents, which for a matrix are not those of the file.
    pub as_stored: bool,
}

impl Track for ClipTrack {
    type Work = Work;

    fn len(&self) -> u64 {
        self.window.source.len()
    }

    fn unit_end(&self, offset: u64) -> u64 {
        let map = self.window.source.map.read();
        let extent = map.from(offset).first().filter(|extent| extent.range.start <= offset);
        match (&map.matrix, extent.and_then(|extent| Some((extent, extent.run()?)))) {
            (Some(matrix), _) => (offset + 1).next_multiple_of(matrix.grid.element),
            (None, Some((extent, run))) => unit_end(run, offset).min(extent.range.end),
            (None, None) => (offset + 1).next_multiple_of(CELL),
        }
    }

    fn fetches(&self, range: Range<u64>) -> Vec<Fetch<Work>> {
        let (map, outlook) = (self.window.source.map.read(), self.health.outlook());
        let segments =
            if self.as_stored { vec![(range.start, range.clone())] } else { map.segments(&range).collect() };
        let mut fetches = Vec::new();
        for (at, stored) in segments {
            for (part, run) in map.runs(&stored) {
                let due = |offset| {
                    if map.matrix.is_some() {
                        at
                    } else {
                        wanted_at(run, offset, range.start).max(part.start)
                    }
                };
                let planned = fetch::plan(&self.window, run, part.clone(), outlook).into_iter();
                fetches.extend(planned.map(|fetch| Fetch { needed_at: due(fetch.needed_at), ..fetch }));
            }
        }
        fetches
    }

    fn visits(&self, range: Range<u64>) -> Vec<Visit> {
        let map = self.window.source.map.read();
        let mut found = Vec::new();
        for (at, stored) in map.segments(&range) {
            let own = map.runs(&stored).flat_map(|(part, run)| visits(run, part));
            found.extend(own.map(|visit| Visit { offset: at + visit.offset - stored.start, ..visit }));
        }
        found
    }

    fn keep(&self, ranges: &[Range<u64>]) {
        let stored = || ranges.iter().filter(|range| !range.is_empty()).cloned().collect();
        self.window.keep(if self.as_stored { stored() } else { self.window.source.locate(ranges) });
    }
}
