//! Where a recall reads from: a medium in a library, or another site.

use super::access::read_chunk;
use super::libraries::Libraries;
use crate::catalog::{Archive, CHUNK, Catalog, Ino, Part, Timestamp, Verdict};
use crate::file::Error;
use crate::layout::span;
use crate::library::{Fault, Visit};
use crate::schedule::jukebox::Playing;
use crate::site::{BLOCK, Transfer};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

pub enum CopyReader {
    Medium(Visit),
    Site(Box<Transfer>),
}

/// What a reader is told when a further copy has failed too. An offline one is the better hope, so it is named.
pub fn worse(before: Option<Error>, now: Error) -> Error {
    if before == Some(Error::Offline) && now == Error::BadMedium { Error::Offline } else { now }
}

/// The file's archive, with the copies that count before those that have failed.
pub fn best_copies_first(catalog: &Catalog, ino: Ino) -> Option<Arc<Archive>> {
    let mut archive = catalog.archive_of(ino)?.clone();
    if !archive.copies.is_sorted_by_key(|copy| !catalog.copy_counts(ino, copy)) {
        Arc::make_mut(&mut archive).copies.sort_by_key(|copy| !catalog.copy_counts(ino, copy));
    }
    Some(archive)
}

impl CopyReader {
    /// Reads one of its pieces, and remembers a failure against the medium or the copy.
    pub fn read_piece(
        &self,
        libraries: &Libraries,
        ino: Ino,
        archive: &Archive,
        part: &Part,
        piece: &Range<u64>,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<Vec<u8>, Fault> {
        let outcome = self.read(archive, part, piece, is_wanted);
        libraries.note_access(part.medium, &outcome);
        if let (Err(Fault::File(why)), CopyReader::Medium(_)) = (&outcome, self) {
            libraries.note_verdict(
                ino,
                archive.id,
                part,
                Verdict::Bad { at: Timestamp::now(), why: why.clone() },
            );
        }
        outcome
    }

    /// Asks for `range` of a part, to be moved no faster than `speed`.
    pub fn open(
        libraries: &Libraries,
        archive: &Archive,
        part: &Part,
        range: Range<u64>,
        speed: f64,
        playing: Option<Playing>,
    ) -> Result<CopyReader, Fault> {
        let medium = libraries.medium(part.medium)?;
        if medium.is_site {
            let blocks = range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK).min(part.range.end);
            return Ok(CopyReader::Site(
                Transfer::new(libraries.site(medium.library)?, &part.file, archive.id, blocks, playing)
                    .into(),
            ));
        }
        let visit = libraries.visit(part.medium, span(&range), speed, playing)?;
        visit.run_up(range.start % CHUNK);
        Ok(CopyReader::Medium(visit))
    }

    pub fn promise(&self) -> Option<Instant> {
        match self {
            Self::Medium(visit) => visit.promise(),
            Self::Site(transfer) => transfer.promise(),
        }
    }

    /// The pieces in which `range` of a part is read and checked.
    pub fn pieces(&self, part: &Part, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let step = if let Self::Site(_) = self { BLOCK } else { CHUNK };
        let end = part.range.end;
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
