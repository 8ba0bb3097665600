//! Takes archived content off the disks, but for what a probe reads and a head that covers a load.
//!
//! Whoever asks for it, content leaves only after a copy has just been seen, and is known to read back.

use super::copy_reader::best_copies_first;
use super::health::depends_on_archive;
use super::libraries::Libraries;
use super::options::TierOptions;
use super::recall::MARGIN;
use super::task::Task;
use super::verify::{Depth, Verifier};
use crate::array::Lifecycle;
use crate::caller::{Caller, POLL};
use crate::catalog::{Archive, Backing, Catalog, Ino, Record};
use crate::file::{Files, stored};
use crate::layout::span;
use crate::library::Fault;
use crate::meta::{Event, Meta, settings};
use crate::store::Store;
use crate::stream::Streams;
use crate::units::{KIB, MIB, Rate};
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// ffprobe reads a quarter of this at the end of a transport stream.
pub const TAIL: u64 = MIB;
/// What stays at each end of a file that is no clip. `file` and thumbnailers look no further.
const GLANCE: u64 = 64 * KIB;

/// Seconds in which another site admits a transfer and begins it.
const SITE_HEAD: f64 = 6.0;
/// Posters and subtitles are not worth a load, so only larger files are evicted unasked.
const SMALLEST: u64 = 4 * MIB;
/// How long a writer that is out of space waits for copies to be checked. It tries three times within the limit
/// of a request.
const WRITER_LIMIT: Duration = Duration::from_secs(60);
/// A file that was just closed is still held for a moment, in case its viewer comes back.
const CLOSE_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Kept {
    #[error("it is not archived; run `reelfs archive` first")]
    NotArchived,
    #[error("it has changed since it was archived; run `reelfs archive` again")]
    Changed,
    #[error("its copies are gone, bad or out of reach ({0}); bring them back, or run `reelfs archive` again")]
    NoGoodCopy(String),
    #[error("it is pinned; `reelfs pin --off` lets it go")]
    Pinned,
    #[error("it is a periodic clip; remove its period first")]
    Periodic,
    #[error("it is booked; `reelfs reserve --list` shows when")]
    Booked,
    #[error("it is open, or being played")]
    Open,
}

struct Evicted {
    /// They are free after the next commit.
    bytes: u64,
    /// What is wrong with copies other than the good one.
    faults: Vec<Fault>,
}

/// A file that may be evicted unasked.
struct Candidate {
    ino: Ino,
    stored: u64,
}

/// Where a probe has seen enough: past the headers, ffprobe reads 5 MB, or about 7 s of playing time.
pub fn probed_front(index: &[Range<u64>], rate: Option<Rate>) -> u64 {
    let headers = index.first().filter(|first| first.start == 0).map_or(0, |first| first.end);
    rate.map_or(GLANCE, |rate| {
        headers.min(1 << 40) + 128 * KIB + (11 * MIB / 2).min((8.0 * rate.bytes_per_second()) as u64)
    })
}

/// Evicts files, on request and to make room.
pub struct Evictor {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) options: TierOptions,
}

impl Evictor {
    /// What stays on disk when a file with this archive is evicted.
    pub fn residue(&self, ino: Ino, archive: &Archive) -> RangeSet<u64> {
        let catalog = self.meta.view();
        let rate = settings::known_rate(&catalog, ino);
        let index = catalog.inode(ino).map_or(Vec::new(), |inode| inode.index());
        drop(catalog);
        let medium = self.libraries.medium(archive.copies[0][0].medium).ok();
        let site = medium
            .as_ref()
            .filter(|medium| medium.is_site)
            .and_then(|medium| self.libraries.site(medium.library).ok());
        if site.as_ref().is_some_and(|site| !site.heads) {
            return RangeSet::new();
        }
        let change_of_medium = || {
            let machine =
                self.libraries.service(medium.filter(|medium| !medium.is_site)?.library).ok()?.machine;
            Some(machine.unload + machine.load + machine.locate + 2.0 * machine.slice + MARGIN + 1.0)
        };
        let seconds =
            self.options.head.map(|head| head.as_secs_f64()).or_else(change_of_medium).unwrap_or(SITE_HEAD);
        let head = rate
            .map_or(0, |rate| (seconds * rate.bytes_per_second()) as u64)
            .saturating_add(probed_front(&index, rate));
        let tail = archive.size.saturating_sub(if rate.is_some() { TAIL } else { GLANCE });
        [0..head, tail..u64::MAX].into_iter().chain(index).collect()
    }

    fn may_evict(&self, catalog: &Catalog, ino: Ino) -> Result<(), Kept> {
        let inode = catalog.inode(ino).filter(|inode| inode.archived().is_some()).ok_or(Kept::NotArchived)?;
        match () {
            _ if !self.files.is_archived(catalog, ino) => Err(Kept::Changed),
            _ if settings::is_pinned(catalog, ino) => Err(Kept::Pinned),
            _ if inode.periodic().is_some() || inode.map().is_some_and(|map| map.read().matrix.is_some()) => {
                Err(Kept::Periodic)
            }
            _ if catalog.holdings().bookings.values().any(|booking| booking.ino == ino) => Err(Kept::Booked),
            _ if self.files.is_open(ino) || self.streams.lingering_source(ino).is_some() => Err(Kept::Open),
            _ => Ok(()),
        }
    }

    fn evict(&self, ino: Ino, verifier: &mut Verifier, depth: Depth) -> Result<Evicted, Kept> {
        let archive = self.meta.view().archive_of(ino).cloned().ok_or(Kept::NotArchived)?;
        let residue = self.residue(ino, &archive);
        let leaving = |catalog: &Catalog| {
            self.may_evict(catalog, ino)?;
            let map = catalog.inode(ino).and_then(|inode| inode.map());
            let map = map.filter(|_| catalog.archive_of(ino) == Some(&archive)).ok_or(Kept::Changed)?;
            let mut leaving = stored(&map.read(), |_| true);
            for kept in residue.iter() {
                leaving.remove(kept.clone());
            }
            Ok(leaving)
        };
        let catalog = self.meta.view();
        if leaving(&catalog)?.is_empty() && catalog.good_copies(ino) > 0 {
            return Ok(Evicted { bytes: 0, faults: Vec::new() });
        }
        drop(catalog);

        let proof = verifier.prove(ino, &archive, self.options.copies, depth);
        let mut catalog = self.meta.edit();
        let leaving = leaving(&catalog)?;
        if !proof.good.iter().any(|copy| catalog.copy_counts(ino, copy)) {
            return Err(Kept::NoGoodCopy(proof.causes()));
        }
        for range in leaving.iter() {
            catalog.record(Record::Map { ino, range: range.clone(), backing: Some(Backing::Absent) });
        }
        drop(catalog);
        if !leaving.is_empty() {
            // What stays of a row holds the whole row, until it is written again.
            self.meta.publish(Event::LayoutWanted(ino));
            self.meta.publish(Event::Changed(ino));
        }
        Ok(Evicted { bytes: leaving.iter().map(span).sum(), faults: proof.faults })
    }

    /// So that each medium is loaded once.
    fn sort_by_medium(&self, files: &mut [Ino]) {
        let catalog = self.meta.view();
        files.sort_by_cached_key(|ino| Some(best_copies_first(&catalog, *ino)?.copies[0][0].medium));
    }

    pub fn evict_all(&self, task: &Task, mut files: Vec<Ino>) -> anyhow::Result<()> {
        let stored = |ino: Ino| self.files.stat(ino).map_or(0, |stat| stat.allocated);
        task.expect(files.iter().copied().map(stored).sum());
        self.sort_by_medium(&mut files);
        let began = Instant::now();
        let mut verifier = Verifier::new(&self.libraries, &|| true);
        let mut whole = 0;
        while !files.is_empty() {
            for ino in std::mem::take(&mut files) {
                self.lifecycle.require_writable()?;
                let before = stored(ino);
                match self.evict(ino, &mut verifier, Depth::Proof) {
                    Err(Kept::Open) if began.elapsed() < CLOSE_LIMIT => {
                        files.push(ino);
                        continue;
                    }
                    Err(why) => task.fail(&self.meta.path(ino), &why.into()),
                    Ok(Evicted { bytes: 0, .. }) => {
                        whole += u64::from(!depends_on_archive(&self.meta.view(), ino))
                    }
                    Ok(Evicted { bytes, faults }) => {
                        task.count(bytes);
                        for fault in faults {
                            let path = self.meta.path(ino);
                            task.note(format!(
                                "{path} has lost a copy ({fault}); `reelfs archive` makes it again"
                            ));
                        }
                    }
                }
                task.advance(before);
            }
            verifier.pause();
            std::thread::sleep(POLL / 10);
        }
        if whole > 0 {
            task.note(format!(
                "files that stay on disk whole, being no larger than their heads (see -o head): {whole}"
            ));
        }
        Ok(self.meta.sync(&Caller::internal())?)
    }

    /// The files that may be evicted unasked, as far as is known without a load. The least recently used is first.
    fn candidates(&self) -> Vec<Candidate> {
        let catalog = self.meta.view();
        if catalog.holdings().libraries.is_empty() {
            return Vec::new();
        }
        let mut by_use = Vec::new();
        for (ino, inode, map) in catalog.files(0) {
            let stored = map.read().stored();
            if stored >= SMALLEST && catalog.good_copies(ino) > 0 && self.may_evict(&catalog, ino).is_ok() {
                by_use.push((inode.used(), ino, stored));
            }
        }
        by_use.sort_unstable();
        by_use.into_iter().map(|(_, ino, stored)| Candidate { ino, stored }).collect()
    }

    /// Whether eviction could free anything.
    pub fn has_something_to_evict(&self) -> bool {
        self.libraries.look_for_returned_media();
        self.candidates().iter().any(|candidate| self.evictable_bytes(candidate) > 0)
    }

    fn evictable_bytes(&self, candidate: &Candidate) -> u64 {
        let catalog = self.meta.view();
        let Some(archive) = catalog.archive_of(candidate.ino).cloned() else { return 0 };
        let Some(map) = catalog.inode(candidate.ino).and_then(|inode| inode.map()).cloned() else { return 0 };
        drop(catalog);
        let residue = self.residue(candidate.ino, &archive);
        let map = map.read();
        let staying: u64 =
            residue.iter().flat_map(|kept| map.runs(kept)).map(|(range, _)| span(&range)).sum();
        candidate.stored.saturating_sub(staying)
    }

    /// Whether there are files to evict, and `bytes` would not fit even without them.
    pub fn would_evict_in_vain(&self, bytes: u64) -> bool {
        let within_reach = self.meta.capacity().1.saturating_add(self.store.promised().total());
        if bytes <= within_reach {
            return false;
        }
        let evictable: u64 = self.candidates().iter().map(|candidate| candidate.stored).sum();
        evictable > 0 && bytes > within_reach.saturating_add(evictable)
    }

    /// For a writer that is out of space. Returns the bytes that have left the disks.
    pub fn evict_bytes(&self, bytes: u64) -> u64 {
        let deadline = Instant::now() + WRITER_LIMIT;
        self.evict_least_used(bytes, Depth::QuickProof, &|| Instant::now() < deadline, &|_| {})
    }

    /// As [`Self::evict_bytes`], for as long as it takes.
    pub fn evict_for_room(&self, bytes: u64, evicted: &dyn Fn(u64)) {
        self.evict_least_used(bytes, Depth::Proof, &|| true, evicted);
    }

    /// Evicts the least recently used files, until `bytes` have left the disks or none is left that may.
    fn evict_least_used(
        &self,
        bytes: u64,
        depth: Depth,
        is_wanted: &dyn Fn() -> bool,
        evicted: &dyn Fn(u64),
    ) -> u64 {
        if bytes == 0 {
            return 0;
        }
        self.libraries.look_for_returned_media();
        let mut candidates = self.candidates().into_iter();
        let mut verifier = Verifier::new(&self.libraries, is_wanted);
        let mut freed = 0;
        while freed < bytes && candidates.len() > 0 {
            let mut batch = Vec::new();
            let mut expected = freed;
            while expected < bytes
                && let Some(candidate) = candidates.next()
            {
                expected += self.evictable_bytes(&candidate);
                batch.push(candidate.ino);
            }
            self.sort_by_medium(&mut batch);
            for ino in batch {
                if !is_wanted() || !self.lifecycle.is_writable() {
                    return freed;
                }
                match self.evict(ino, &mut verifier, depth) {
                    Ok(Evicted { bytes, .. }) if bytes > 0 => {
                        freed += bytes;
                        evicted(bytes);
                    }
                    Err(why @ Kept::NoGoodCopy(_)) => {
                        tracing::warn!("{} is not evicted: {why}", self.meta.path(ino))
                    }
                    _ => {}
                }
            }
        }
        freed
    }
}
