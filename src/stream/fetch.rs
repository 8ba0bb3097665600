//! The reads that bring part of a row into a window, straight from its disks or around the ones that fail.

use super::cache::{FetchGuard, Piece, Window};
use crate::array::{ReadFault, ReadJob, Routing, Suspect, Work};
use crate::disk::{BLOCK, Disk, DiskSet, Pool};
use crate::layout::{Code, ElementId, Part, Run, align, cells, intersect, span};
use crate::schedule::Fetch;
use crate::store::{Element, derive};
use crate::sync::{Mutex, rank};
use std::ops::Range;
use std::sync::Arc;

/// One access to a disk for a reader.
struct Read {
    guard: FetchGuard,
    element: Element,
    bytes: Range<u64>,
    /// Disks on which this part of the row has already failed.
    failed: DiskSet,
    reconstruction: Option<Arc<Reconstruction>>,
}

/// A source's role in its row, and the pieces that were read from it.
type Arrival = (usize, Vec<Arc<Piece>>);

/// The same bytes from enough elements of a row to work out the wanted ones.
struct Reconstruction {
    bytes: Range<u64>,
    wanted: Vec<Part>,
    sources: usize,
    /// The pieces of each source that has arrived.
    arrived: Mutex<Vec<Arrival>, rank::Value>,
}

/// The reads for the file offsets `range`, all in one run, except for what is in memory already.
pub fn plan(window: &Arc<Window>, run: &Arc<Run>, range: Range<u64>, routing: Routing) -> Vec<Fetch<Work>> {
    let lacking = run.parts(range).filter_map(|part| {
        let element = run.element_id(part.row, part.role);
        let bytes = align(&part.bytes, BLOCK);
        let absent = cells(&bytes)
            .filter(|cell| window.source.find(element, cell).map(|piece| window.hold([piece])).is_none());
        Some(Part { bytes: absent.reduce(|first, last| first.start..last.end)?, ..part })
    });
    // Parity rebuilds from the rest of the row, which is wanted anyway; a mirror needs only the copy.
    let together =
        |a: &Part, b: &Part| a.row == b.row && matches!(run.shape.code, Code::Parity { checks: 1.., .. });
    let parts = Vec::from_iter(lacking);
    parts
        .chunk_by(together)
        .flat_map(|wanted| route(window, run, wanted, DiskSet::default(), routing))
        .collect()
}

/// The reads for `wanted`, all in one row. What cannot be had gets none.
fn route(
    window: &Arc<Window>,
    run: &Arc<Run>,
    wanted: &[Part],
    failed: DiskSet,
    routing: Routing,
) -> Vec<Fetch<Work>> {
    let element = |role| Element { run: run.clone(), row: wanted[0].row, role };
    let offset = |part: &Part| run.offset_of(part.row, part.role) + part.bytes.start;
    let read = |role, bytes: Range<u64>, needed_at, reconstruction| {
        let element = element(role);
        let guard = FetchGuard::new(window);
        let disk = element.disk();
        let reach = element.reach(&bytes);
        let work = Work::Read(Arc::new(Read { guard, element, bytes, failed, reconstruction }));
        Fetch { disk, position: reach.start, bytes: span(&reach), needed_at, work }
    };
    let hull = wanted
        .iter()
        .map(|part| part.bytes.clone())
        .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        .unwrap_or(0..0);
    let share = |role| intersect(&hull, &(0..run.element_len(role)));
    let is_barred = |role| failed.union(routing.down).contains(element(role).disk());
    // Of the elements that could serve, those with the lowest cost are read.
    let cost = |role| match () {
        _ if share(role).is_empty() => Some(0),
        _ if is_barred(role) => None,
        _ if routing.untrusted.contains(element(role).disk()) => Some(4),
        _ if routing.slow.contains(element(role).disk()) => Some(3),
        _ if wanted.iter().any(|part| part.role == role) => Some(1),
        _ => Some(2),
    };
    let avoided = wanted.iter().find(|part| cost(part.role) != Some(1));
    let sources = avoided.and_then(|part| run.shape.code.sources(part.role, cost));
    let Some(sources) = sources.filter(|sources| wanted.iter().any(|part| !sources.contains(&part.role)))
    else {
        let reachable = wanted.iter().filter(|part| !is_barred(part.role));
        return reachable.map(|part| read(part.role, part.bytes.clone(), offset(part), None)).collect();
    };
    let (empty, stored): (Vec<usize>, Vec<usize>) = sources.iter().partition(|role| share(**role).is_empty());
    let arrived = Mutex::new(empty.into_iter().map(|role| (role, Vec::new())).collect());
    let reconstruction = Arc::new(Reconstruction {
        bytes: hull.clone(),
        wanted: wanted.to_vec(),
        sources: sources.len(),
        arrived,
    });
    stored
        .into_iter()
        .map(|role| read(role, share(role), offset(&wanted[0]), Some(reconstruction.clone())))
        .collect()
}

impl Read {
    fn window(&self) -> &Arc<Window> {
        &self.guard.0
    }

    fn deliver(&self, pieces: &[Arc<Piece>]) {
        for piece in pieces.iter() {
            self.window().source.publish(piece);
        }
        self.window().hold(pieces.iter().cloned());
    }

    fn rebuild(
        &self,
        reconstruction: &Reconstruction,
        arrived: Vec<(usize, Vec<Arc<Piece>>)>,
        pool: &Arc<Pool>,
    ) {
        let Element { run, row, .. } = &self.element;
        let is_lost = |role: &usize| arrived.iter().all(|(source, _)| source != role);
        let lost: Vec<usize> = reconstruction.wanted.iter().map(|part| part.role).filter(is_lost).collect();
        // Each source's piece is let go as soon as it is used, so parity never piles up beside the data.
        let mut sources: Vec<_> =
            arrived.into_iter().map(|(role, pieces)| (role, pieces.into_iter())).collect();
        for cell in cells(&reconstruction.bytes) {
            let pieces: Vec<_> = sources.iter_mut().map(|(role, pieces)| (*role, pieces.next())).collect();
            let own = |role| intersect(&cell, &(0..run.element_len(role)));
            let known: Vec<_> = pieces
                .iter()
                .map(|(role, piece)| {
                    (*role, piece.as_ref().map_or(&[][..], |piece| piece.slice(&own(*role))))
                })
                .collect();
            for (role, buffer) in derive(run, pool, span(&cell) as usize, &known, &lost) {
                if !own(role).is_empty() {
                    self.deliver(&[Piece::new(run, *row, role, own(role), buffer.into())]);
                }
            }
        }
    }
}

impl ReadJob for Read {
    fn run(&self, disk: &dyn Disk, pool: &Arc<Pool>) -> Result<u64, ReadFault> {
        let Element { run, row, role } = &self.element;
        let source = &self.window().source;
        let is_data = *role < run.shape.code.data();
        // Another reader of the clip may have fetched it while this one was queued.
        let cached: Option<Vec<_>> =
            cells(&self.bytes).map(|cell| source.find(run.element_id(*row, *role), &cell)).collect();
        let moved = if cached.is_some() { 0 } else { span(&self.bytes) };
        let pieces = match cached {
            Some(pieces) => pieces,
            None => {
                let buffers = self.element.read(disk, pool, &self.bytes).map_err(ReadFault::Io)?;
                let good = cells(&self.bytes)
                    .zip(buffers)
                    .filter_map(|(cell, buffer)| Some(Piece::new(run, *row, *role, cell, buffer?.into())));
                good.collect()
            }
        };
        if is_data {
            self.deliver(&pieces);
        }
        if pieces.len() < cells(&self.bytes).count() {
            return Err(ReadFault::Seal);
        }
        if let Some(reconstruction) = &self.reconstruction {
            let mut arrived = reconstruction.arrived.lock();
            arrived.push((*role, pieces));
            if arrived.len() == reconstruction.sources {
                let sources = std::mem::take(&mut *arrived);
                drop(arrived);
                self.rebuild(reconstruction, sources, pool);
            }
        }
        Ok(moved)
    }

    fn substitutes(&self, failed: bool, routing: Routing) -> Vec<Fetch<Work>> {
        let Element { run, row, role } = &self.element;
        let own = [Part { row: *row, role: *role, bytes: self.bytes.clone() }];
        let wanted = self.reconstruction.as_ref().map_or(&own[..], |reconstruction| &reconstruction.wanted);
        let failed = if failed { self.failed.with(self.element.disk()) } else { self.failed };
        route(self.window(), run, wanted, failed, routing)
    }

    fn element(&self) -> ElementId {
        self.element.id()
    }

    fn suspect(&self) -> Suspect {
        Suspect { ino: self.window().source.ino, run: self.element.run.clone(), row: self.element.row }
    }
}
