//! Copies files to media. A batch is written, settled, read back, and only then entered in the catalog.

use super::desk::{Desk, chunks};
use super::orders::Order;
use crate::catalog::{Archive, Archived, CHUNK, Ino, MediumId, Part, Record};
use crate::layout::span;
use crate::stream::Caller;
use crate::tier::Fault;
use crate::tier::medium::{self, Entry, Incoming, Original, Spelled};
use crate::units::{GIB, MIB, show_size};
use crate::volume::{Error, Handle, OpenMode, Volume};
use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Settling and winding back cost a tape minutes, so they are shared by this many files or bytes.
const BATCH: (usize, u64) = (256, 256 * GIB);
/// Left on each medium for its manifest.
const SPARE: u64 = MIB;

/// A file that is getting one more copy.
struct Draft {
    handle: Handle,
    version: u64,
    original: Original,
    /// The copies that this version has already.
    earlier: Option<Arc<Archive>>,
    written: Vec<(MediumId, Entry)>,
}

pub fn hex(digest: Sha256) -> String {
    digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Volume {
    /// The copies that the file lacks as it is now.
    pub(super) fn copies_lacking(&self, ino: Ino, wanted: usize) -> usize {
        let catalog = self.catalog.read();
        let Some(inode) = catalog.inode(ino).filter(|inode| inode.links > 0) else { return 0 };
        let current = inode.archived().filter(|_| self.is_archived(&catalog, ino));
        // A file of another site is that site's to keep.
        if current.is_some_and(|current| {
            current
                .archive
                .parts()
                .any(|part| catalog.holdings().media.get(&part.medium).is_some_and(|medium| medium.is_site))
        }) {
            return 0;
        }
        wanted.saturating_sub(current.map_or(0, |archived| archived.archive.copies.len()))
    }

    pub(super) fn archive(self: &Arc<Self>, order: &Order, mut files: Vec<Ino>, copies: usize) -> Result<()> {
        ensure!(
            !self.catalog.read().holdings().libraries.is_empty(),
            "the volume has no library; add one with `reelfs library add`"
        );
        let size = |ino: Ino| self.stat(ino).map_or(0, |stat| stat.attrs.size);
        order.expect(files.iter().map(|ino| 2 * size(*ino) * self.copies_lacking(*ino, copies) as u64).sum());
        let (mut desk, mut shunned) = (self.desk()?, BTreeSet::new());
        files.retain(|ino| self.copies_lacking(*ino, copies) > 0);
        while !files.is_empty() {
            self.require_writable()?;
            let sums = files.iter().scan(0, |sum, ino| Some(std::mem::replace(sum, *sum + size(*ino))));
            let count = sums.take(BATCH.0).take_while(|before| *before < BATCH.1).count();
            let mut batch = Vec::from_iter(files.drain(..count));
            while !batch.is_empty() {
                batch = self.copy_batch(order, &mut desk, &mut shunned, &batch);
                for done in batch.extract_if(.., |ino| self.copies_lacking(*ino, copies) == 0) {
                    order.count(size(done));
                }
            }
            self.commit(&Caller::internal())?;
        }
        Ok(())
    }

    /// Gives each file one more copy, and returns those for which that worked.
    fn copy_batch(
        self: &Arc<Self>,
        order: &Order,
        desk: &mut Desk,
        shunned: &mut BTreeSet<MediumId>,
        batch: &[Ino],
    ) -> Vec<Ino> {
        let passes = |ino: Ino, outcome: Result<()>| {
            outcome.map_err(|error| order.fail(&self.path(ino), &error)).is_ok()
        };
        let ino_of = |draft: &Draft| draft.handle.file.source.ino;
        desk.close();
        let mut drafts = Vec::new();
        batch.iter().for_each(|ino| _ = passes(*ino, self.draft(*ino).map(|draft| drafts.push(draft))));
        drafts.retain_mut(|draft| passes(ino_of(draft), self.write_copy(order, desk, shunned, draft)));
        // What is not entered in the end can be reclaimed, also after a crash.
        let committed = self.commit(&Caller::internal());
        let mut settled = BTreeSet::new();
        drafts.retain(|draft| {
            let mut check = |(id, entry): &(MediumId, Entry)| {
                if !settled.contains(id) {
                    desk.settle(*id)?;
                    settled.insert(*id);
                }
                desk.verify(*id, entry.file.bytes(), &entry.range, &entry.crc32c, &|bytes| {
                    order.advance(bytes)
                })
                .context("it does not read back")?;
                anyhow::Ok(desk.access(*id, 0, |root| medium::list(root, entry))?)
            };
            passes(
                ino_of(draft),
                committed
                    .map_err(Into::into)
                    .and_then(|()| draft.written.iter().try_for_each(&mut check))
                    .and_then(|()| self.enter(draft)),
            )
        });
        drafts.iter().map(ino_of).collect()
    }

    fn draft(self: &Arc<Self>, ino: Ino) -> Result<Draft> {
        let (handle, caller) = (self.open_file(ino, OpenMode::BULK, &Caller::internal())?, Caller::internal);
        ensure!(!self.is_being_written(ino), "it is being written; archive it when it is closed");
        self.recall_whole(ino, &caller())?;
        let version = handle.file.state.lock().version;
        self.store(&handle.file, &caller())?;
        self.probe(ino, &caller(), &|| !self.is_open_for_business())?;
        let catalog = self.catalog.read();
        let (inode, path) = (catalog.get(ino)?, catalog.path(ino));
        let earlier = inode
            .archived()
            .filter(|_| self.is_archived(&catalog, ino))
            .map(|archived| archived.archive.clone());
        let original = Original {
            id: earlier.as_ref().map_or_else(uuid::Uuid::new_v4, |archive| archive.id),
            path: Spelled::new(path.strip_prefix(b"/").context("it was deleted meanwhile")?),
            size: handle.len(),
            mode: inode.attrs.mode,
            uid: inode.attrs.uid,
            gid: inode.attrs.gid,
            modified: inode.attrs.modified,
            xattrs: inode
                .xattrs
                .iter()
                .map(|(name, value)| (Spelled::new(name), Spelled::new(value)))
                .collect(),
            clip: inode.clip().cloned(),
        };
        drop(catalog);
        Ok(Draft { handle, version, original, earlier, written: Vec::new() })
    }

    /// A medium for the next `rest` bytes, and how many of them it takes. A file is cut only if none holds it whole.
    fn choose_medium(
        &self,
        order: &Order,
        desk: &mut Desk,
        shunned: &mut BTreeSet<MediumId>,
        taken: &BTreeSet<MediumId>,
        rest: u64,
    ) -> Result<(MediumId, u64)> {
        loop {
            self.require_writable()?;
            let media = self.catalog.read().holdings().media.clone();
            let open = Vec::from_iter(
                media
                    .iter()
                    .filter(|(id, medium)| !medium.is_site && !shunned.contains(id) && !taken.contains(id))
                    .map(|(id, medium)| (*id, medium.free)),
            );
            let takes = |free: u64| {
                if free >= rest + SPARE { rest } else { free.saturating_sub(SPARE) / CHUNK * CHUNK }
            };
            let whole = open
                .iter()
                .filter(|(_, free)| free.is_none_or(|free| free >= rest + SPARE))
                .min_by_key(|(id, free)| (desk.medium() != Some(*id), free.is_none()));
            let together: u64 = open.iter().filter_map(|(_, free)| free.map(takes)).sum();
            let Some((id, believed)) = whole
                .or(open
                    .iter()
                    .min_by_key(|(_, free)| std::cmp::Reverse(*free))
                    .filter(|_| together >= rest.max(1)))
                .copied()
            else {
                ensure!(
                    !open.is_empty(),
                    "no medium is left that can be written and holds no copy yet; see to those that were passed over, or add one and run `reelfs library import`"
                );
                let apart = if taken.is_empty() { "" } else { " apart from its other copies" };
                bail!(
                    "the media that can be written have no room for {}{apart}; add media or reclaim space, and run `reelfs library import`",
                    show_size(rest)
                );
            };
            match desk.room_on(id) {
                Ok(free)
                    if free >= rest + SPARE
                        || whole.is_none() && Some(takes(free)) >= believed.map(takes) =>
                {
                    return Ok((id, takes(free)));
                }
                Ok(0) => _ = shunned.insert(id),
                Ok(_) => {}
                Err(error) => {
                    order.note(format!("{error:#}; it is passed over"));
                    shunned.insert(id);
                }
            }
        }
    }

    fn write_copy(
        &self,
        order: &Order,
        desk: &mut Desk,
        shunned: &mut BTreeSet<MediumId>,
        draft: &mut Draft,
    ) -> Result<()> {
        let (size, mut start) = (draft.original.size, 0);
        let taken =
            draft.earlier.iter().flat_map(|archive| archive.parts()).map(|part| part.medium).collect();
        while start < size || draft.written.is_empty() {
            let (id, len) = self.choose_medium(order, desk, shunned, &taken, size - start)?;
            let suffix =
                if len == size { String::new() } else { format!(".part{:03}", draft.written.len() + 1) };
            match self.write_part(order, desk, id, draft, start..start + len, &suffix) {
                Ok(entry) => {
                    let dead = Record::Dead { medium: id, file: entry.file.bytes().into(), size: Some(len) };
                    self.catalog_to_grow(&Caller::internal())?.record(dead);
                    draft.written.push((id, entry));
                    start += len;
                    desk.room_on(id)?;
                }
                Err(error) if error.is::<Fault>() && self.is_open_for_business() => {
                    order.note(format!("{error:#}; it is passed over"));
                    shunned.insert(id);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn write_part(
        &self,
        order: &Order,
        desk: &mut Desk,
        id: MediumId,
        draft: &Draft,
        range: std::ops::Range<u64>,
        suffix: &str,
    ) -> Result<Entry> {
        let volume = self.config.read().uuid;
        desk.access(id, 0, |root| medium::add_user(root, volume))?;
        let (incoming, mut digest, mut crc32c) =
            (desk.access(id, 0, Incoming::begin)?, Sha256::new(), Vec::new());
        for chunk in chunks(&range) {
            let mut bytes = Vec::with_capacity(span(&chunk) as usize);
            for at in chunk.clone().step_by(MIB as usize) {
                bytes.extend_from_slice(&draft.handle.read(
                    at,
                    MIB.min(chunk.end - at) as usize,
                    &Caller::internal(),
                )?);
            }
            ensure!(draft.handle.file.state.lock().version == draft.version, Error::Changed);
            digest.update(&bytes);
            crc32c.push(crc_fast::crc32_iscsi(&bytes));
            desk.access(id, span(&chunk), |root| incoming.append(root, &bytes))?;
            order.advance(span(&chunk));
        }
        // The medium's filesystem may not take this name, which says nothing of other files.
        let named = desk.access(id, 0, |root| incoming.finish(root, suffix, &draft.original));
        let file = named.map_err(|fault| anyhow::anyhow!("it cannot be stored under its name: {fault}"))?;
        Ok(Entry {
            file: Spelled::new(&file),
            sha256: hex(digest),
            range,
            crc32c,
            original: draft.original.clone(),
        })
    }

    fn enter(&self, Draft { handle, version, original, earlier, written }: &Draft) -> Result<()> {
        let sums = Vec::from_iter(written.iter().flat_map(|(_, entry)| &entry.crc32c).copied());
        let copy = written
            .iter()
            .map(|(medium, entry)| Part {
                medium: *medium,
                file: entry.file.bytes().into(),
                range: entry.range.clone(),
            })
            .collect();
        let mut copies = earlier
            .as_ref()
            .filter(|earlier| earlier.sums == sums)
            .map_or(Vec::new(), |earlier| earlier.copies.clone());
        copies.push(copy);
        let archive = Archive { id: original.id, size: original.size, sums, copies }.into();
        let (ino, mut catalog) = (handle.file.source.ino, self.catalog_to_grow(&Caller::internal())?);
        let state = handle.file.state.lock();
        ensure!(state.version == *version && !catalog.get(ino)?.attrs.needs_probe, Error::Changed);
        catalog.record(Record::Archive { ino, archived: Some(Archived { archive, is_current: true }) });
        Ok(())
    }
}
