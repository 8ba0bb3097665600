//! Where a recall reads from: a medium in a library, or another site.

use super::desk::read_chunk;
use crate::catalog::{Archive, CHUNK, Catalog, Ino, Part, Timestamp, Verdict};
use crate::layout::span;
use crate::schedule::jukebox::Playing;
use crate::site::{BLOCK, Transfer};
use crate::tier::{Fault, Visit};
use crate::volume::{Error, Volume};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

pub enum Line {
    Medium(Visit),
    Site(Box<Transfer>),
}

/// What a reader is told when a further copy has failed too. An offline one is the better hope, so it is named.
pub fn worse(before: Option<Error>, now: Error) -> Error {
    if before == Some(Error::Offline) && now == Error::BadMedium { Error::Offline } else { now }
}

impl Volume {
    /// The file's archive, with the copies that count before those that have failed.
    pub(super) fn best_copies_first(&self, catalog: &Catalog, ino: Ino) -> Option<Arc<Archive>> {
        let mut archive = catalog.archive_of(ino)?.clone();
        if !archive.copies.is_sorted_by_key(|copy| !catalog.copy_counts(ino, copy)) {
            Arc::make_mut(&mut archive).copies.sort_by_key(|copy| !catalog.copy_counts(ino, copy));
        }
        Some(archive)
    }

    /// Reads one of a line's pieces, and remembers a failure against the medium or the copy.
    pub(super) fn read_piece(
        &self,
        ino: Ino,
        line: &Line,
        archive: &Archive,
        part: &Part,
        piece: &Range<u64>,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>, Fault> {
        let outcome = line.read(archive, part, piece, is_wanted);
        self.note_access(part.medium, &outcome);
        if let (Err(Fault::File(why)), Line::Medium(_)) = (&outcome, line) {
            self.note_verdict(ino, archive.id, part, Verdict::Bad { at: Timestamp::now(), why: why.clone() });
        }
        outcome
    }

    /// Asks for `range` of a part, to be moved no faster than `speed`.
    pub(super) fn open_line(
        &self,
        archive: &Archive,
        part: &Part,
        range: Range<u64>,
        speed: f64,
        playing: Option<Playing>,
    ) -> Result<Line, Fault> {
        let medium = self.medium(part.medium)?;
        if medium.is_site {
            let blocks = range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK).min(part.range.end);
            return Ok(Line::Site(
                Transfer::new(self.site(medium.library)?, &part.file, archive.id, blocks, playing).into(),
            ));
        }
        let visit = self.visit(part.medium, span(&range), speed, playing)?;
        visit.run_up(range.start % CHUNK);
        Ok(Line::Medium(visit))
    }
}

impl Line {
    pub fn promise(&self) -> Option<Instant> {
        match self {
            Self::Medium(visit) => visit.promise(),
            Self::Site(transfer) => transfer.promise(),
        }
    }

    /// The pieces in which `range` of a part is read and checked.
    pub fn pieces(&self, part: &Part, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let (step, end) = (if let Self::Site(_) = self { BLOCK } else { CHUNK }, part.range.end);
        (range.start / step * step..range.end)
            .step_by(step as usize)
            .map(move |start| start..end.min(start + step))
    }

    fn read(
        &self,
        archive: &Archive,
        part: &Part,
        piece: &Range<u64>,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>, Fault> {
        match self {
            Self::Site(transfer) => transfer.read(piece, is_wanted),
            Self::Medium(visit) => {
                let sum = archive
                    .sums
                    .get((piece.start / CHUNK) as usize)
                    .ok_or_else(|| Fault::File("the catalog has lost its checksums".into()))?;
                visit.access(span(piece), is_wanted, |root| {
                    read_chunk(root, &part.file, part.range.start, piece, *sum)
                })
            }
        }
    }
}
