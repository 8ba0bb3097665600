//! A clip on modelled disks. It has a real run's geometry, and a buffer that only notes what it holds.

use super::setting::{DISK_SIZE, Streams};
use crate::disk::{BLOCK, DiskSet};
use crate::layout::{Area, Matrix, Run, RunId, Shape, Stripe, intersect, span, stored_len};
use crate::schedule::{self, DiskAccess, Fetch, Footprint, Grid, Track};
use crate::stream::{accesses, stripe_footprint, unit_end, wanted_at};
use rangemap::RangeSet;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

pub struct Clip {
    /// Viewers of one clip have the same.
    pub title: usize,
    run: Run,
    /// How it lies instead, if it is periodic.
    pub matrix: Option<Matrix>,
    pub len: u64,
    /// The disks that are read around at present. All clips share this.
    avoided: Rc<Cell<DiskSet>>,
    kept: RefCell<RangeSet<u64>>,
    held: RefCell<RangeSet<u64>>,
    pub most_held: Cell<u64>,
}

/// The bytes that one read brings, or that a group of reads brings together.
pub struct Delivery {
    pub clip: Rc<Clip>,
    range: Range<u64>,
}

impl Delivery {
    /// The reads that bring the same bytes from the disks that are not avoided.
    pub fn substitutes(&self) -> Vec<Fetch<Rc<Delivery>>> {
        self.clip.fetches(self.range.clone())
    }

    /// One of the reads has ended.
    pub fn arrive(self: Rc<Self>) {
        let Some(Self { clip, range }) = Rc::into_inner(self) else { return };
        let mut held = clip.held.borrow_mut();
        held.extend(clip.kept.borrow().overlapping(&range).map(|kept| intersect(kept, &range)));
        clip.most_held.set(clip.most_held.get().max(held.iter().map(span).sum()));
    }
}

impl Clip {
    pub fn new(
        title: usize,
        len: u64,
        shape: Shape,
        setting: &Streams,
        avoided: &Rc<Cell<DiskSet>>,
        random: &mut fastrand::Rng,
    ) -> Rc<Self> {
        let disks = setting.topology().stripe(
            setting.all_disks(),
            random.usize(..setting.disks),
            shape.code.members(),
        );
        let area = |disk| Area { disk, position: random.u64(..DISK_SIZE / BLOCK) * BLOCK };
        let run = Run { id: RunId(0), base: 0, shape, members: disks.into_iter().map(area).collect() };
        Rc::new(Self {
            title,
            run,
            matrix: None,
            len,
            avoided: avoided.clone(),
            kept: RefCell::default(),
            held: RefCell::default(),
            most_held: Cell::new(0),
        })
    }

    pub fn footprint(&self) -> Footprint {
        stripe_footprint(&Stripe { shape: self.run.shape, disks: self.run.disks().iter().collect() })
    }

    pub fn holds(&self, range: &Range<u64>) -> bool {
        let holds = |range: &Range<u64>| self.held.borrow().gaps(range).next().is_none();
        self.matrix.as_ref().map_or_else(
            || holds(range),
            |matrix| matrix.grid.segments(range).all(|(_, stored)| holds(&stored)),
        )
    }

    /// The same clip with a buffer of its own.
    pub fn fork(&self, matrix: Option<Matrix>) -> Rc<Self> {
        let len = matrix.as_ref().map_or(self.len, |matrix| matrix.grid.len);
        let (kept, held, most_held) = Default::default();
        Rc::new(Self {
            run: self.run.clone(),
            matrix,
            len,
            kept,
            held,
            most_held,
            avoided: self.avoided.clone(),
            ..*self
        })
    }

    /// The runs behind a stored range, each with its part of it. A matrix's rows are all of one length here.
    fn runs(&self, range: Range<u64>) -> Vec<(Run, Range<u64>)> {
        let Some(matrix) = &self.matrix else { return vec![(self.run.clone(), range)] };
        let row_len = matrix.row(0).1.row;
        let rows = (range.start / row_len..range.end.div_ceil(row_len)).map(|row| matrix.row(row));
        let runs = rows.map(|(stored, shape, disks)| {
            let members = disks
                .into_iter()
                .map(|disk| Area { disk, position: self.run.members[0].position + stored.start })
                .collect();
            (Run { id: RunId(0), base: stored.start, shape, members }, intersect(&stored, &range))
        });
        runs.collect()
    }
}

impl schedule::Clip for Rc<Clip> {
    type Track = Self;
    type Buffer = Self;

    fn id(&self) -> u64 {
        self.title as u64
    }

    fn len(&self) -> u64 {
        self.len
    }

    fn is_growing(&self) -> bool {
        false
    }

    fn matrix(&self) -> Option<(Grid, DiskSet)> {
        self.matrix.as_ref().map(|matrix| (matrix.grid, matrix.disks))
    }

    fn layout_version(&self) -> u64 {
        0
    }

    /// A private stream of a periodic clip is modelled as one of an ordinary clip.
    fn new_track(&self, as_stored: bool) -> Self {
        self.fork(self.matrix.clone().filter(|_| as_stored))
    }

    fn buffer_of(track: &Self) -> Self {
        track.clone()
    }
}

impl Track for Rc<Clip> {
    type Work = Rc<Delivery>;

    fn len(&self) -> u64 {
        self.len
    }

    fn unit_end(&self, offset: u64) -> u64 {
        unit_end(&self.run, offset)
    }

    fn fetches(&self, range: Range<u64>) -> Vec<Fetch<Rc<Delivery>>> {
        let mut fetches = Vec::new();
        let mut fetch = |run: &Run, row, role, bytes, work: &Rc<Delivery>| {
            let Area { disk, position } = run.locate(row, role);
            let needed_at = wanted_at(run, work.range.start, range.start);
            fetches.push(Fetch {
                disk,
                position: position % DISK_SIZE,
                bytes: stored_len(bytes),
                needed_at,
                work: work.clone(),
            });
        };
        for (run, gap) in &Vec::from_iter(self.held.borrow().gaps(&range).flat_map(|gap| self.runs(gap))) {
            for row in run.rows(gap) {
                let wanted = intersect(&run.row_range(row), gap);
                let parts = Vec::from_iter(run.parts(wanted.clone()));
                let is_lost = |role| self.avoided.get().contains(run.locate(row, role).disk);
                if parts.iter().any(|part| is_lost(part.role)) {
                    // At worst, every other element of the row is read to make up for the lost one.
                    let work = Rc::new(Delivery { clip: self.clone(), range: wanted.clone() });
                    let bytes = span(&wanted).min(run.shape.element);
                    for role in (0..run.members.len()).filter(|role| !is_lost(*role)) {
                        fetch(run, row, role, bytes, &work);
                    }
                    continue;
                }
                for part in parts {
                    let first = run.offset_of(row, part.role);
                    let work = Rc::new(Delivery {
                        clip: self.clone(),
                        range: first + part.bytes.start..first + part.bytes.end,
                    });
                    fetch(run, row, part.role, span(&part.bytes), &work);
                }
            }
        }
        fetches
    }

    fn accesses(&self, range: Range<u64>) -> Vec<DiskAccess> {
        if range.is_empty() { Vec::new() } else { accesses(&self.run, range) }
    }

    fn keep(&self, ranges: &[Range<u64>]) {
        let kept = RangeSet::from_iter(ranges.iter().filter(|range| !range.is_empty()).cloned());
        for outside in kept.gaps(&(0..u64::MAX)) {
            self.held.borrow_mut().remove(outside);
        }
        *self.kept.borrow_mut() = kept;
    }
}
