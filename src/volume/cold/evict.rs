//! Takes archived content off the disks, but for what a probe reads and a head that covers a load.

use super::recall::MARGIN;
use crate::catalog::{Archive, Backing, Catalog, Ino, Medium, Part, Record};
use crate::layout::span;
use crate::tier::medium;
use crate::units::{KIB, MIB, Rate};
use crate::volume::Volume;
use crate::volume::relayout::stored;
use rangemap::RangeSet;
use std::ops::Range;

/// ffprobe reads a quarter of this at the end of a transport stream.
pub const TAIL: u64 = MIB;
/// What stays at each end of a file that is no clip. `file` and thumbnailers look no further.
const GLANCE: u64 = 64 * KIB;

/// Seconds in which another site admits a transfer and begins it.
const SITE_HEAD: f64 = 6.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Kept {
    #[error("it is not archived; run `reelfs archive` first")]
    NotArchived,
    #[error("it has changed since it was archived; run `reelfs archive` again")]
    Changed,
    #[error("its copies are gone from their media; run `reelfs library verify`, then `reelfs archive`")]
    Gone,
    #[error("it is pinned; `reelfs pin --off` lets it go")]
    Pinned,
    #[error("it is a periodic clip; remove its period first")]
    Periodic,
    #[error("it is booked; `reelfs reserve --list` shows when")]
    Booked,
    #[error("it is open, or being played")]
    Open,
}

/// Where a probe has seen enough: past the headers, ffprobe reads 5 MB, or about 7 s of playing time.
pub fn probed_front(index: &[Range<u64>], rate: Option<Rate>) -> u64 {
    let headers = index.first().filter(|first| first.start == 0).map_or(0, |first| first.end);
    rate.map_or(GLANCE, |rate| {
        headers.min(1 << 40) + 128 * KIB + (11 * MIB / 2).min((8.0 * rate.bytes_per_second()) as u64)
    })
}

impl Volume {
    /// What stays on disk when a file with this archive is evicted.
    pub(super) fn residue(&self, ino: Ino, archive: &Archive) -> RangeSet<u64> {
        let catalog = self.catalog.read();
        let (rate, index) =
            (self.known_rate(&catalog, ino), catalog.inode(ino).map_or(Vec::new(), |inode| inode.index()));
        drop(catalog);
        let medium = self.medium(archive.copies[0][0].medium).ok();
        let site =
            medium.as_ref().filter(|medium| medium.is_site).and_then(|medium| self.site(medium.library).ok());
        if site.as_ref().is_some_and(|site| !site.heads) {
            return RangeSet::new();
        }
        let change_of_medium = || {
            let machine = self.station(medium.filter(|medium| !medium.is_site)?.library).ok()?.machine;
            Some(machine.unload + machine.load + machine.locate + 2.0 * machine.slice + MARGIN + 1.0)
        };
        let seconds = self
            .cold
            .settings
            .head
            .map(|head| head.as_secs_f64())
            .or_else(change_of_medium)
            .unwrap_or(SITE_HEAD);
        let head = rate
            .map_or(0, |rate| (seconds * rate.bytes_per_second()) as u64)
            .saturating_add(probed_front(&index, rate));
        let tail = archive.size.saturating_sub(if rate.is_some() { TAIL } else { GLANCE });
        [0..head, tail..u64::MAX].into_iter().chain(index).collect()
    }

    fn may_evict(&self, catalog: &Catalog, ino: Ino) -> Result<(), Kept> {
        let inode = catalog.inode(ino).filter(|inode| inode.archived().is_some()).ok_or(Kept::NotArchived)?;
        match () {
            _ if !self.is_archived(catalog, ino) => Err(Kept::Changed),
            _ if self.is_pinned(catalog, ino) => Err(Kept::Pinned),
            _ if inode.periodic().is_some() || inode.map().is_some_and(|map| map.read().matrix.is_some()) => {
                Err(Kept::Periodic)
            }
            _ if catalog.holdings().bookings.values().any(|booking| booking.ino == ino) => Err(Kept::Booked),
            _ if self.find_open(ino).is_some() || self.engine.lingering_source(ino).is_some() => {
                Err(Kept::Open)
            }
            _ => Ok(()),
        }
    }

    /// Whether it is plain, without a load, that someone has deleted or changed this file on its medium.
    fn is_gone(&self, part: &Part) -> bool {
        let look = || {
            let Medium { library, name, label, .. } =
                self.medium(part.medium).ok().filter(|medium| !medium.is_site)?;
            let root = self.station(library).ok()?.library.at_hand(&name)?;
            let found = medium::open(root, &part.file).and_then(|file| file.metadata());
            Some(
                medium::label(root).ok()? == label
                    && !found.is_ok_and(|found| found.len() == span(&part.range)),
            )
        };
        look() == Some(true)
    }

    /// Returns the bytes that have left the disks. They are free after the next commit.
    pub(super) fn evict(&self, ino: Ino) -> Result<u64, Kept> {
        let archive_in = |catalog: &Catalog| Some(catalog.inode(ino)?.archived()?.archive.clone());
        let archive = archive_in(&self.catalog.read()).ok_or(Kept::NotArchived)?;
        self.may_evict(&self.catalog.read(), ino)?;
        if archive.copies.iter().all(|copy| copy.iter().any(|part| self.is_gone(part))) {
            return Err(Kept::Gone);
        }
        let residue = self.residue(ino, &archive);
        let mut catalog = self.catalog.write();
        self.may_evict(&catalog, ino)?;
        let map = catalog
            .inode(ino)
            .and_then(|inode| inode.map())
            .filter(|_| archive_in(&catalog) == Some(archive.clone()));
        let mut leaving = stored(&map.ok_or(Kept::Changed)?.read(), |_| true);
        residue.into_iter().for_each(|kept| leaving.remove(kept));
        leaving.iter().for_each(|range| {
            catalog.record(Record::Map { ino, range: range.clone(), backing: Some(Backing::Absent) })
        });
        drop(catalog);
        if !leaving.is_empty() {
            // What stays of a row holds the whole row, until it is written again.
            self.chores.note_wanted(ino);
            self.announce(ino);
        }
        Ok(leaving.iter().map(span).sum())
    }

    /// Evicts the least recently used files, until `bytes` have left the disks or none is left that may.
    pub(in crate::volume) fn evict_bytes(&self, bytes: u64) -> u64 {
        /// Posters and subtitles are not worth a load.
        const SMALLEST: u64 = 4 * MIB;
        let catalog = self.catalog.read();
        if catalog.holdings().libraries.is_empty() {
            return 0;
        }
        let archived = catalog.files(0).filter(|(_, inode, map)| {
            inode.archived().is_some_and(|archived| archived.is_current) && map.read().stored() >= SMALLEST
        });
        let mut by_use = Vec::from_iter(archived.map(|(ino, inode, _)| (inode.used(), ino)));
        drop(catalog);
        by_use.sort_unstable();
        by_use
            .into_iter()
            .fold(0, |freed, (_, ino)| freed + if freed < bytes { self.evict(ino).unwrap_or(0) } else { 0 })
    }
}
