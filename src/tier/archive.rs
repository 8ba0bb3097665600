//! Copies files to media. A batch is written, settled, read back, and only then entered in the catalog.

use super::access::{MediaAccess, chunks};
use super::libraries::Libraries;
use super::recall::Recalls;
use super::relist::{describe_original, permissions_sum};
use super::task::Task;
use super::verify::{Depth, Verifier};
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{
    Archive, Archived, CHUNK, Catalog, FileTimes, Ino, MediumId, Part, PartState, Record, Timestamp, Verdict,
};
use crate::file::{Error, Files, Handle};
use crate::layout::span;
use crate::library::medium::{Entry, Incoming, Original, Spelled};
use crate::library::{Fault, medium};
use crate::maintenance::Prober;
use crate::meta::Meta;
use crate::units::{GIB, MIB, show_size};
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
    /// See [`permissions_sum`].
    permissions: u32,
    /// The disks have no room for its absent ranges, so they are read straight from an earlier copy.
    is_cold: bool,
    written: Vec<(MediumId, Entry)>,
}

fn part_of((medium, entry): &(MediumId, Entry)) -> Part {
    Part { medium: *medium, file: entry.file.bytes().into(), range: entry.range.clone() }
}

/// The media that cannot take another copy, because they hold one that is not known to be bad.
pub fn media_taken(catalog: &Catalog, ino: Ino, archive: &Archive) -> BTreeSet<MediumId> {
    let sound = archive.copies.iter().filter(|copy| catalog.damage_to_copy(ino, copy).is_none());
    sound.flatten().map(|part| part.medium).collect()
}

/// The media on which a file has been found bad, or that could not be reached.
fn suspect_media(catalog: &Catalog) -> BTreeSet<MediumId> {
    let mut media = BTreeSet::from_iter(catalog.outages().keys().copied());
    for &ino in catalog.files_with_bad_parts() {
        for part in catalog.archive_of(ino).into_iter().flat_map(|archive| archive.parts()) {
            if matches!(catalog.part_state(ino, part).verdict, Verdict::Bad { .. }) {
                media.insert(part.medium);
            }
        }
    }
    media
}

/// The media that one order no longer tries, and those that it tries last.
struct Avoided {
    shunned: BTreeSet<MediumId>,
    suspect: BTreeSet<MediumId>,
}

pub fn hex(digest: Sha256) -> String {
    digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Makes copies of files.
pub struct Archiver {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) prober: Arc<Prober>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) recalls: Arc<Recalls>,
}

impl Archiver {
    /// The copies that the file lacks as it is now.
    pub fn copies_lacking(&self, ino: Ino, wanted: usize) -> usize {
        let catalog = self.meta.view();
        let Some(inode) = catalog.inode(ino).filter(|inode| inode.links > 0) else { return 0 };
        let current = inode.archived().filter(|_| self.files.is_archived(&catalog, ino));
        // A file of another site is that site's to keep.
        if current.is_some_and(|current| {
            current
                .archive
                .parts()
                .any(|part| catalog.holdings().media.get(&part.medium).is_some_and(|medium| medium.is_site))
        }) {
            return 0;
        }
        if current.is_none() {
            return wanted;
        }
        wanted.saturating_sub(catalog.good_copies(ino)).max(catalog.failed_copies(ino).len())
    }

    /// Sees whether the files' copies are still there, where that takes no load or the medium is in doubt.
    fn look_at_copies(&self, task: &Task, files: &[Ino]) {
        let mut parts = Vec::new();
        let catalog = self.meta.view();
        for &ino in files.iter().filter(|ino| self.files.is_archived(&catalog, **ino)) {
            let Some(archive) = catalog.archive_of(ino) else { continue };
            parts.extend(archive.parts().map(|part| (part.clone(), ino, archive.clone())));
        }
        let outages = catalog.outages().clone();
        drop(catalog);
        parts.sort_by_key(|(part, ino, _)| (part.medium, *ino));
        let mut verifier = Verifier::new(&self.libraries, &|| true);
        for on_medium in parts.chunk_by(|a, b| a.0.medium == b.0.medium) {
            let id = on_medium[0].0.medium;
            let Some(medium) = self.libraries.medium(id).ok().filter(|medium| !medium.is_site) else {
                continue;
            };
            let is_at_hand = match self.libraries.service(medium.library) {
                Ok(service) => service.library.at_hand(&medium.name).is_some(),
                Err(fault) => {
                    task.fail("some copies are out of reach", &fault.into());
                    continue;
                }
            };
            if !is_at_hand && !outages.contains_key(&id) {
                continue;
            }
            for (part, ino, archive) in on_medium {
                // What it finds is recorded, and a copy that fails is made again.
                let _ = verifier.check(*ino, archive, part, Depth::Look, &|_| {});
            }
        }
    }

    pub fn archive(&self, task: &Task, mut files: Vec<Ino>, copies: usize) -> Result<()> {
        ensure!(
            !self.meta.view().holdings().libraries.is_empty(),
            "the volume has no library; add one with `reelfs library add`"
        );
        let size = |ino: Ino| self.files.stat(ino).map_or(0, |stat| stat.attrs.size);
        self.look_at_copies(task, &files);
        task.expect(files.iter().map(|ino| 2 * size(*ino) * self.copies_lacking(*ino, copies) as u64).sum());
        let mut access = MediaAccess::for_writing(&self.libraries)?;
        let mut avoided = Avoided { shunned: BTreeSet::new(), suspect: suspect_media(&self.meta.view()) };
        files.retain(|ino| self.copies_lacking(*ino, copies) > 0);
        while !files.is_empty() {
            self.lifecycle.require_writable()?;
            let sums = files.iter().scan(0, |sum, ino| Some(std::mem::replace(sum, *sum + size(*ino))));
            let count = sums.take(BATCH.0).take_while(|before| *before < BATCH.1).count();
            let mut batch = Vec::from_iter(files.drain(..count));
            while !batch.is_empty() {
                batch = self.copy_batch(task, &mut access, &mut avoided, &batch);
                for done in batch.extract_if(.., |ino| self.copies_lacking(*ino, copies) == 0) {
                    task.count(size(done));
                }
            }
            self.meta.sync(&Caller::internal())?;
        }
        Ok(())
    }

    /// Gives each file one more copy, and returns those for which that worked.
    fn copy_batch(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        avoided: &mut Avoided,
        batch: &[Ino],
    ) -> Vec<Ino> {
        let passes = |ino: Ino, outcome: Result<()>| {
            outcome.map_err(|error| task.fail(&self.meta.path(ino), &error)).is_ok()
        };
        let ino_of = |draft: &Draft| draft.handle.ino();
        access.close();
        let mut drafts = Vec::new();
        batch.iter().for_each(|ino| _ = passes(*ino, self.draft(*ino).map(|draft| drafts.push(draft))));
        drafts.retain_mut(|draft| passes(ino_of(draft), self.write_copy(task, access, avoided, draft)));
        // What is not entered in the end can be reclaimed, also after a crash.
        let committed = self.meta.sync(&Caller::internal());
        let mut settled = BTreeSet::new();
        drafts.retain(|draft| {
            let mut check = |written: &(MediumId, Entry)| {
                let (id, entry) = written;
                if !settled.contains(id) {
                    access.settle(*id)?;
                    settled.insert(*id);
                }
                let part = part_of(written);
                let times = access.times(&part).context("it does not read back")?;
                access
                    .verify(&part, &entry.crc32c, &|bytes| task.advance(bytes))
                    .context("it does not read back")?;
                access.run(*id, 0, |root| medium::list(root, entry))?;
                anyhow::Ok(times)
            };
            let checked: Result<Vec<FileTimes>> =
                committed.map_err(Into::into).and_then(|()| draft.written.iter().map(&mut check).collect());
            passes(ino_of(draft), checked.and_then(|times| self.enter(draft, &times)))
        });
        drafts.iter().map(ino_of).collect()
    }

    fn draft(&self, ino: Ino) -> Result<Draft> {
        let handle = Handle::open_bulk(&self.files, ino, &Caller::internal())?;
        let caller = Caller::internal;
        ensure!(!self.files.is_being_written(ino), "it is being written; archive it when it is closed");
        let is_cold = match self.recalls.recall_whole(ino, &caller()) {
            // A robot would have to change media for every chunk.
            Err(Error::NoSpace)
                if self.libraries.services().values().all(|service| service.library.is_shelf()) =>
            {
                true
            }
            recalled => recalled.map(|()| false)?,
        };
        let version = handle.version();
        self.files.flush(ino, &caller())?;
        self.prober.probe(ino, &caller(), &|| !self.lifecycle.is_writable())?;
        let catalog = self.meta.view();
        let earlier = catalog.archive_of(ino).filter(|_| self.files.is_archived(&catalog, ino)).cloned();
        let id = earlier.as_ref().map_or_else(uuid::Uuid::new_v4, |archive| archive.id);
        let original = describe_original(&catalog, ino, id, handle.len())?;
        let permissions = permissions_sum(&catalog, ino);
        drop(catalog);
        Ok(Draft { handle, version, original, earlier, permissions, is_cold, written: Vec::new() })
    }

    /// A medium for the next `rest` bytes, and how many of them it takes. A file is cut only if none holds it whole.
    fn choose_medium(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        avoided: &mut Avoided,
        taken: &BTreeSet<MediumId>,
        rest: u64,
    ) -> Result<(MediumId, u64)> {
        loop {
            self.lifecycle.require_writable()?;
            let media = self.meta.view().holdings().media.clone();
            let open = Vec::from_iter(
                media
                    .iter()
                    .filter(|(id, medium)| {
                        !medium.is_site && !avoided.shunned.contains(id) && !taken.contains(id)
                    })
                    .map(|(id, medium)| (*id, medium.free)),
            );
            let takes = |free: u64| {
                if free >= rest + SPARE { rest } else { free.saturating_sub(SPARE) / CHUNK * CHUNK }
            };
            let whole =
                open.iter().filter(|(_, free)| free.is_none_or(|free| free >= rest + SPARE)).min_by_key(
                    |(id, free)| (avoided.suspect.contains(id), access.medium() != Some(*id), free.is_none()),
                );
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
            match access.room_on(id) {
                Ok(free)
                    if free >= rest + SPARE
                        || whole.is_none() && Some(takes(free)) >= believed.map(takes) =>
                {
                    return Ok((id, takes(free)));
                }
                Ok(0) => _ = avoided.shunned.insert(id),
                Ok(_) => {}
                Err(error) => {
                    task.note(format!("{error:#}; it is passed over"));
                    avoided.shunned.insert(id);
                }
            }
        }
    }

    fn write_copy(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        avoided: &mut Avoided,
        draft: &mut Draft,
    ) -> Result<()> {
        let size = draft.original.size;
        let mut start = 0;
        let ino = draft.handle.ino();
        let taken = match &draft.earlier {
            Some(archive) => media_taken(&self.meta.view(), ino, archive),
            None => BTreeSet::new(),
        };
        while start < size || draft.written.is_empty() {
            let (id, len) = self.choose_medium(task, access, avoided, &taken, size - start)?;
            let suffix =
                if len == size { String::new() } else { format!(".part{:03}", draft.written.len() + 1) };
            match self.write_part(task, access, id, draft, start..start + len, &suffix) {
                Ok(entry) => {
                    let dead = Record::Dead { medium: id, file: entry.file.bytes().into(), size: Some(len) };
                    self.meta.transact(&Caller::internal())?.record(dead);
                    draft.written.push((id, entry));
                    start += len;
                    access.room_on(id)?;
                }
                Err(error) if error.is::<Fault>() && self.lifecycle.is_writable() => {
                    task.note(format!("{error:#}; it is passed over"));
                    avoided.shunned.insert(id);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn write_part(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        id: MediumId,
        draft: &Draft,
        range: std::ops::Range<u64>,
        suffix: &str,
    ) -> Result<Entry> {
        let volume = self.meta.config().uuid;
        access.run(id, 0, |root| medium::add_user(root, volume))?;
        let incoming = access.run(id, 0, Incoming::begin)?;
        let mut digest = Sha256::new();
        let mut crc32c = Vec::new();
        ensure!(
            !draft.original.is_private() || !access.run(id, 0, |root| incoming.is_open_to_others(root))?,
            "it is private, and {} shows its files to other users; mount that with umask=077, or in a folder of mode 0700",
            crate::library::title(&self.libraries.medium(id)?.name)
        );
        for chunk in chunks(&range) {
            if draft.is_cold {
                // The earlier copy may need the same drive.
                access.close();
            }
            let mut bytes = Vec::with_capacity(span(&chunk) as usize);
            for at in chunk.clone().step_by(MIB as usize) {
                bytes.extend_from_slice(&draft.handle.read(
                    at,
                    MIB.min(chunk.end - at) as usize,
                    &Caller::internal(),
                )?);
            }
            ensure!(draft.handle.version() == draft.version, Error::Changed);
            digest.update(&bytes);
            crc32c.push(crc_fast::crc32_iscsi(&bytes));
            access.run(id, span(&chunk), |root| incoming.append(root, &bytes))?;
            task.advance(span(&chunk));
        }
        // The medium's filesystem may not take this name, which says nothing of other files.
        let named = access.run(id, 0, |root| incoming.finish(root, suffix, &draft.original));
        let file = named.map_err(|fault| anyhow::anyhow!("it cannot be stored under its name: {fault}"))?;
        Ok(Entry {
            file: Spelled::new(&file),
            sha256: hex(digest),
            range,
            crc32c,
            original: draft.original.clone(),
            listed: Some(Timestamp::now()),
        })
    }

    /// Enters a copy whose parts have read back with these times. It takes the place of one that has failed.
    fn enter(&self, draft: &Draft, times: &[FileTimes]) -> Result<()> {
        let Draft { handle, version, original, earlier, written, .. } = draft;
        let sums = Vec::from_iter(written.iter().flat_map(|(_, entry)| &entry.crc32c).copied());
        let copy = Vec::from_iter(written.iter().map(part_of));
        let ino = handle.ino();
        let mut catalog = self.meta.transact(&Caller::internal())?;
        // With the catalog locked, a write that comes after this cannot mark the file as changed before the
        // copy is entered.
        ensure!(handle.version() == *version && !catalog.get(ino)?.attrs.needs_probe, Error::Changed);

        let mut copies = Vec::new();
        if let Some(earlier) = earlier.as_ref().filter(|earlier| earlier.sums == sums) {
            copies = earlier.copies.clone();
            retire_failed_copy(&mut catalog, ino, &mut copies, &copy);
        }
        copies.push(copy.clone());
        let archive = Archive { id: original.id, size: original.size, sums, copies }.into();
        catalog.record(Record::Archive { ino, archived: Some(Archived { archive, is_current: true }) });
        for (part, &times) in copy.iter().zip(times) {
            let verdict = Verdict::Good { at: Timestamp::now(), times };
            let fresh =
                PartState { verdict, is_replaced: false, listed_permissions: Some(draft.permissions) };
            catalog.update_part(ino, part, |state| *state = fresh);
        }
        Ok(())
    }
}

/// Makes way among `copies` for a `new` one. A bad copy goes; one that is only offline stays, since it may return.
fn retire_failed_copy(catalog: &mut Catalog, ino: Ino, copies: &mut Vec<Vec<Part>>, new: &[Part]) {
    // A copy that had gone missing may have left its very name to the new one.
    let has_lost_name = |copy: &Vec<Part>| {
        copy.iter().any(|old| new.iter().any(|part| part.medium == old.medium && part.file == old.file))
    };
    if copies.extract_if(.., |copy| has_lost_name(copy)).count() > 0 {
        return;
    }
    let Some(failed) = catalog.failed_copies(ino).into_iter().next() else { return };
    if catalog.damage_to_copy(ino, &failed).is_some() {
        copies.retain(|copy| *copy != failed);
    } else {
        for part in &failed {
            catalog.update_part(ino, part, |state| state.is_replaced = true);
        }
    }
}
