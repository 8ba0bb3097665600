//! The reads that bring part of a row into a window, straight from its disks or around the ones that fail.

use super::cache::{Piece, Ticket, Window};
use super::health::Outlook;
use super::transfer::{Element, derive};
use super::worker::Work;
use crate::disk::{BLOCK, Disk, DiskSet, Pool};
use crate::layout::{Code, Part, Run, align, cells, intersect, span};
use crate::schedule::Fetch;
use parking_lot::Mutex;
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// One visit to a disk for a reader.
pub struct Read {
    ticket: Ticket,
    pub element: Element,
    bytes: Range<u64>,
    /// Disks on which this part of the row has already failed.
    failed: DiskSet,
    mend: Option<Arc<Mend>>,
}

/// The same bytes from enough elements of a row to work out the wanted ones.
struct Mend {
    bytes: Range<u64>,
    wanted: Vec<Part>,
    sources: usize,
    /// The pieces of each source that has arrived.
    arrived: Mutex<Vec<(usize, Vec<Arc<Piece>>)>>,
}

pub enum Fault {
    Io(io::Error),
    Seal,
}

/// The reads for the file offsets `range`, all in one run, except for what is in memory already.
pub fn plan(window: &Arc<Window>, run: &Arc<Run>, range: Range<u64>, outlook: Outlook) -> Vec<Fetch<Work>> {
    let lacking = run.parts(range).filter_map(|part| {
        let (element, bytes) = (run.element_id(part.row, part.role), align(&part.bytes, BLOCK));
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
        .flat_map(|wanted| route(window, run, wanted, DiskSet::default(), outlook))
        .collect()
}

/// The reads for `wanted`, all in one row. What cannot be had gets none.
fn route(
    window: &Arc<Window>,
    run: &Arc<Run>,
    wanted: &[Part],
    failed: DiskSet,
    outlook: Outlook,
) -> Vec<Fetch<Work>> {
    let element = |role| Element { run: run.clone(), row: wanted[0].row, role };
    let offset = |part: &Part| run.offset_of(part.row, part.role) + part.bytes.start;
    let read = |role, bytes: Range<u64>, needed_at, mend| {
        let (element, ticket) = (element(role), Ticket::new(window));
        let (disk, reach) = (element.disk(), element.reach(&bytes));
        let work = Work::Read(Arc::new(Read { ticket, element, bytes, failed, mend }));
        Fetch { disk, position: reach.start, bytes: span(&reach), needed_at, work }
    };
    let hull = wanted
        .iter()
        .map(|part| part.bytes.clone())
        .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        .unwrap_or(0..0);
    let share = |role| intersect(&hull, &(0..run.element_len(role)));
    let is_barred = |role| failed.union(outlook.down).contains(element(role).disk());
    let reluctance = |role| match () {
        _ if share(role).is_empty() => Some(0),
        _ if is_barred(role) => None,
        _ if outlook.untrusted.contains(element(role).disk()) => Some(4),
        _ if outlook.slow.contains(element(role).disk()) => Some(3),
        _ if wanted.iter().any(|part| part.role == role) => Some(1),
        _ => Some(2),
    };
    let avoided = wanted.iter().find(|part| reluctance(part.role) != Some(1));
    let sources = avoided.and_then(|part| run.shape.code.sources(part.role, reluctance));
    let Some(sources) = sources.filter(|sources| wanted.iter().any(|part| !sources.contains(&part.role)))
    else {
        let reachable = wanted.iter().filter(|part| !is_barred(part.role));
        return reachable.map(|part| read(part.role, part.bytes.clone(), offset(part), None)).collect();
    };
    let (empty, stored): (Vec<usize>, Vec<usize>) = sources.iter().partition(|role| share(**role).is_empty());
    let arrived = Mutex::new(empty.into_iter().map(|role| (role, Vec::new())).collect());
    let mend =
        Arc::new(Mend { bytes: hull.clone(), wanted: wanted.to_vec(), sources: sources.len(), arrived });
    stored.into_iter().map(|role| read(role, share(role), offset(&wanted[0]), Some(mend.clone()))).collect()
}

impl Read {
    pub fn window(&self) -> &Arc<Window> {
        &self.ticket.0
    }

    /// Carries the read out. Returns the bytes that came from the disk.
    pub fn run(&self, disk: &dyn Disk, pool: &Arc<Pool>) -> Result<u64, Fault> {
        let Element { run, row, role } = &self.element;
        let (source, is_data) = (&self.window().source, *role < run.shape.code.data());
        // Another reader of the clip may have fetched it while this one was queued.
        let cached: Option<Vec<_>> =
            cells(&self.bytes).map(|cell| source.find(run.element_id(*row, *role), &cell)).collect();
        let moved = if cached.is_some() { 0 } else { span(&self.bytes) };
        let pieces = match cached {
            Some(pieces) => pieces,
            None => {
                let buffers = self.element.read(disk, pool, &self.bytes).map_err(Fault::Io)?;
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
            return Err(Fault::Seal);
        }
        if let Some(mend) = &self.mend {
            let mut arrived = mend.arrived.lock();
            arrived.push((*role, pieces));
            if arrived.len() == mend.sources {
                self.rebuild(mend, std::mem::take(&mut arrived), pool);
            }
        }
        Ok(moved)
    }

    fn deliver(&self, pieces: &[Arc<Piece>]) {
        pieces.iter().for_each(|piece| self.window().source.publish(piece));
        self.window().hold(pieces.iter().cloned());
    }

    fn rebuild(&self, mend: &Mend, arrived: Vec<(usize, Vec<Arc<Piece>>)>, pool: &Arc<Pool>) {
        let Element { run, row, .. } = &self.element;
        let is_lost = |role: &usize| arrived.iter().all(|(source, _)| source != role);
        let lost: Vec<usize> = mend.wanted.iter().map(|part| part.role).filter(is_lost).collect();
        // Each source's piece is let go as soon as it is used, so parity never piles up beside the data.
        let mut sources: Vec<_> =
            arrived.into_iter().map(|(role, pieces)| (role, pieces.into_iter())).collect();
        for cell in cells(&mend.bytes) {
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

    /// The reads that can take this one's place, now that it has `failed`, or its disk is to be avoided.
    pub fn substitutes(&self, failed: bool, outlook: Outlook) -> Vec<Fetch<Work>> {
        let Element { run, row, role } = &self.element;
        let own = [Part { row: *row, role: *role, bytes: self.bytes.clone() }];
        let wanted = self.mend.as_ref().map_or(&own[..], |mend| &mend.wanted);
        let failed = if failed { self.failed.with(self.element.disk()) } else { self.failed };
        route(self.window(), run, wanted, failed, outlook)
    }
}
