//! What playing a file asks of each disk, from where its bytes lie.

use super::cache::Source;
use crate::array::DiskScheduler;
use crate::disk::{BLOCK, DiskId, DiskModel, Nodes};
use crate::layout::{CELL, Layout, Matrix, Run, Shape, Stripe, align, intersect, span, stored_len};
use crate::schedule::{DiskAccess, Footprint, Policy};
use crate::units::Rate;
use std::ops::Range;

/// The footprint of an endless file that is laid out like this.
pub fn stripe_footprint(Stripe { shape, disks }: &Stripe) -> Footprint {
    let bytes = stored_len(shape.element);
    let accesses = disks.iter().map(|disk| DiskAccess { offset: 0, disk: *disk, bytes }).collect();
    Footprint { accesses, stride: shape.row, unit: unit(shape), len: None }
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
    let mut scheduler = DiskScheduler::new(policy);
    for (disk, model) in models.iter().enumerate() {
        scheduler.set_disk(DiskId::at(disk), *model, 0);
    }
    let from = |first: usize| Stripe {
        shape,
        disks: nodes.stripe((0..models.len()).map(DiskId::at).collect(), first, shape.code.members()),
    };
    let demands: Vec<_> =
        (0..models.len()).map(|first| scheduler.price(&stripe_footprint(&from(first)), rate)).collect();
    (scheduler.room_for(&demands, MOST), demands[0].memory())
}

/// Under redundancy a row is fetched as one, since any element may have to be rebuilt from the rest.
fn unit(shape: &Shape) -> u64 {
    if shape.code.tolerance() > 0 { shape.row } else { shape.element }
}

/// The accesses for the offsets `range` of one run. A redundant row is charged to every member: with a
/// disk gone, each of the others is read.
pub fn accesses(run: &Run, range: Range<u64>) -> Vec<DiskAccess> {
    let reach = |bytes: u64| stored_len((bytes + BLOCK).next_multiple_of(CELL).min(run.shape.element));
    if run.shape.code.tolerance() == 0 {
        let access = |part: crate::layout::Part| DiskAccess {
            offset: run.offset_of(part.row, part.role) + part.bytes.start,
            disk: run.locate(part.row, part.role).disk,
            bytes: reach(span(&part.bytes)),
        };
        return run.parts(range).map(access).collect();
    }
    let rows = run.rows(&range).map(|row| intersect(&run.row_range(row), &range));
    rows.flat_map(|row| {
        run.members.iter().map(move |area| DiskAccess {
            offset: row.start,
            disk: area.disk,
            bytes: reach(span(&row)),
        })
    })
    .collect()
}

/// What playing the file from any point can ask of the disks.
pub fn footprint(source: &Source) -> Footprint {
    let growth = source.growth();
    let map = source.map.read();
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
        let rows = run.rows(&range);
        let edge = stride.div_ceil(run.shape.row) + 2;
        if span(&rows) > 2 * edge {
            found.extend(accesses(run, range.start..run.row_range(rows.start + edge).start));
            found.extend(accesses(run, run.row_range(rows.end - edge).start..range.end));
        } else {
            found.extend(accesses(run, range));
        }
    }
    if let Some(stripe) = &growth {
        let beyond = source.len().saturating_add(2 * stride);
        let rows = (0..stride.div_ceil(stripe.shape.row)).map(|row| beyond + row * stripe.shape.row);
        found.extend(rows.flat_map(|offset| {
            stripe_footprint(stripe).accesses.into_iter().map(move |access| DiskAccess { offset, ..access })
        }));
    }
    let len =
        growth.is_none().then(|| align(&(0..source.len()), BLOCK).end + 2 * BLOCK * map.all().len() as u64);
    Footprint { accesses: found, stride, unit: shapes.iter().map(unit).max().unwrap_or(0), len }
}

/// A private stream takes one element out of each column, so it pays an access every round.
fn matrix_footprint(Matrix { grid, pattern, disks }: &Matrix) -> Footprint {
    let bytes = stored_len((grid.element + 2 * BLOCK).next_multiple_of(CELL).min(grid.column_len()));
    let access = |disk| DiskAccess { offset: 0, disk, bytes };
    let (rounds, accesses_each) = match (pattern.code.tolerance(), pattern.layout) {
        // Split over the disks, an element may lie across two of them.
        (0, Layout::Vertical) => (
            disks.len() as u64,
            2.max((grid.element * disks.len() as u64).div_ceil(grid.column_len()) as usize),
        ),
        (0, _) => (disks.len() as u64, 1),
        _ => (1, 1),
    };
    let accesses = disks.iter().flat_map(|disk| std::iter::repeat_n(access(disk), accesses_each)).collect();
    Footprint {
        accesses,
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
