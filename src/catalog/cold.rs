//! What the catalog knows of libraries, their media, the copies of files on them, and bookings.
//!
//! Invariant: an absent range of a file holds what its archive holds at the same offsets, however the
//! rest of the file has changed since.

mod findings;

pub use findings::{FileTimes, Outage, PartState, Verdict};

use super::{Body, Catalog, Inconsistent, Ino, Name, Timestamp};
use crate::layout::span;
pub use crate::schedule::jukebox::MediumId;
use crate::units::Rate;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use uuid::Uuid;

/// An archive is checked in pieces of this size before any of it is used.
pub const CHUNK: u64 = 8 << 20;

pub type LibraryId = u32;

/// Commands stay in a file of this machine, so that mounting someone else's disks runs nothing of theirs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LibrarySource {
    Shelf { folders: Vec<String>, active: u32 },
    File(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Medium {
    pub library: LibraryId,
    /// Its folder, its barcode, or its slot.
    pub name: String,
    /// None if it was never loaded, or cannot be written.
    pub label: Option<Uuid>,
    /// When it was last loaded.
    pub free: Option<u64>,
    /// It is another volume's published tree, and not ours to write.
    pub is_site: bool,
}

/// A file on a medium, which holds this range of a file of the volume.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Part {
    pub medium: MediumId,
    pub file: Name,
    pub range: Range<u64>,
}

/// One version of a file, with all its copies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Archive {
    pub id: Uuid,
    pub size: u64,
    /// A CRC-32C for each chunk. A file of another site has none, as they come with its bytes.
    pub sums: Vec<u32>,
    /// Each is the whole file, in order, cut at chunks.
    pub copies: Vec<Vec<Part>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Archived {
    pub archive: Arc<Archive>,
    /// The file has not been written to since.
    pub is_current: bool,
}

impl Archive {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.copies.iter().flatten()
    }

    pub fn has_part(&self, medium: MediumId, file: &[u8]) -> bool {
        self.parts().any(|part| part.medium == medium && *part.file == *file)
    }

    /// The checksums of a part's chunks.
    pub fn sums_of(&self, part: &Part) -> &[u32] {
        let chunks = (part.range.start / CHUNK) as usize..part.range.end.div_ceil(CHUNK) as usize;
        self.sums.get(chunks).unwrap_or_default()
    }

    pub fn is_valid(&self) -> bool {
        let is_whole = |copy: &Vec<Part>| {
            let follows = |at: u64, part: &Part| {
                (part.range.start == at && at.is_multiple_of(CHUNK) && at <= part.range.end)
                    .then_some(part.range.end)
            };
            !copy.is_empty() && copy.iter().try_fold(0, follows) == Some(self.size)
        };
        (self.sums.len() as u64 == self.size.div_ceil(CHUNK) || self.sums.is_empty())
            && !self.copies.is_empty()
            && self.copies.iter().all(is_whole)
    }
}

/// A reservation in advance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Booking {
    pub ino: Ino,
    pub rate: Rate,
    pub from: Timestamp,
    pub until: Timestamp,
}

#[derive(Default)]
pub struct Holdings {
    pub bookings: BTreeMap<u64, Booking>,
    pub libraries: BTreeMap<LibraryId, LibrarySource>,
    pub media: BTreeMap<MediumId, Medium>,
    /// Files on media that nothing refers to any more, with their sizes. No others are ever deleted.
    pub dead: BTreeMap<(MediumId, Name), u64>,
    pub(super) findings: findings::Findings,
}

impl Catalog {
    /// The archived files.
    pub fn archives(&self) -> impl Iterator<Item = (Ino, &Archived)> {
        self.files(0).filter_map(|(ino, inode, _)| Some((ino, inode.archived()?)))
    }

    pub fn archive_of(&self, ino: Ino) -> Option<&Arc<Archive>> {
        Some(&self.inode(ino)?.archived()?.archive)
    }

    pub(super) fn forget_medium(&mut self, id: MediumId) {
        self.holdings.media.remove(&id);
        self.holdings.dead.retain(|(medium, _), _| *medium != id);
        self.holdings.findings.set_outage(id, None);
    }

    pub(super) fn set_archive(&mut self, ino: Ino, new: Option<&Archived>) -> Result<(), Inconsistent> {
        let is_sound = new.is_none_or(|new| new.archive.is_valid());
        let old = match &mut self.inode_mut(ino)?.body {
            Body::File { archived, .. } if is_sound => std::mem::replace(archived, new.cloned()),
            _ => return Err(Inconsistent("an impossible archive")),
        };
        self.holdings.findings.follow_archive(ino, old.as_ref(), new);
        let dead = &mut self.holdings.dead;
        let key = |part: &Part| (part.medium, part.file.clone());
        dead.extend(
            old.iter().flat_map(|old| old.archive.parts()).map(|part| (key(part), span(&part.range))),
        );
        new.iter().flat_map(|new| new.archive.parts()).for_each(|part| _ = dead.remove(&key(part)));
        Ok(())
    }
}
