//! Goes through one medium for an import, and tells the files that are new from those that the catalog knows.
//!
//! A known file may be listed under another spelling, or may have been renamed. Neither makes it a second file.

use super::access::{MediaAccess, chunks};
use super::archive::hex;
use super::libraries::{Libraries, medium_name};
use super::restore::Folders;
use super::task::Task;
use super::verify::{Subject, subjects};
use crate::caller::Caller;
use crate::catalog::{MediumId, Name, Record, Timestamp, Verdict};
use crate::layout::span;
use crate::library::medium;
use crate::library::medium::{Entry, Listing, Original, Spelled};
use crate::maintenance::inspect;
use crate::meta::Meta;
use crate::units::show_name;
use anyhow::{Context, Result, anyhow};
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use uuid::Uuid;

/// What a medium holds that the catalog does not know.
#[derive(Default)]
pub struct Scan {
    /// Files that the manifest describes.
    pub listed: Vec<Entry>,
    /// Files that it did not describe until now.
    pub adopted: Vec<Entry>,
    /// Entries whose files are gone, or have another size.
    pub missing: Vec<Entry>,
}

/// A medium's files, sorted by name alone.
#[derive(Default)]
struct Survey<'a> {
    scan: Scan,
    /// Live parts whose names lead nowhere, with their entries.
    missing_parts: Vec<(&'a Subject, Option<Entry>)>,
    /// Files that no name which we know leads to.
    strangers: Vec<(Vec<u8>, Metadata)>,
    /// As the manifest describes them.
    folders: Folders,
    damaged_lines: u64,
}

struct Sums {
    sha256: String,
    crc32c: Vec<u32>,
}

fn survey<'a>(root: &Path, live: &'a [Subject], dead: &[Name]) -> io::Result<Survey<'a>> {
    let listing = Listing::read(root)?;
    let (entries, damaged_lines) = medium::manifest(root)?;
    let mut entries =
        BTreeMap::from_iter(entries.into_iter().map(|entry| (entry.file.bytes().to_vec(), entry)));
    let mut survey = Survey { damaged_lines, ..Survey::default() };
    for entry in entries.values() {
        survey.folders.learn(&entry.original, entry.listed);
    }
    // Each element is what one name leads to: one listed file, or one of several.
    let mut taken = HashSet::<Vec<Vec<u8>>>::new();
    for subject in live {
        let entry = entries.remove(&subject.part.file[..]);
        match listing.resolve(root, &subject.part.file)? {
            Some(found) => _ = taken.insert(found.listed_as),
            None => survey.missing_parts.push((subject, entry)),
        }
    }
    for name in dead {
        entries.remove(&name[..]);
        taken.extend(listing.resolve(root, name)?.map(|found| found.listed_as));
    }
    // Where two entries lead to one file, the one under the other spelling was written when it was archived.
    let mut entries = Vec::from_iter(entries.into_values());
    entries.sort_by_key(|entry| listing.files.contains_key(entry.file.bytes()));
    for entry in entries {
        match listing.resolve(root, entry.file.bytes())? {
            Some(found) if found.listed_as.len() == 1 && taken.contains(&found.listed_as) => {}
            Some(found) if found.metadata.len() == span(&entry.range) => {
                taken.insert(found.listed_as);
                survey.scan.listed.push(entry);
            }
            _ => survey.scan.missing.push(entry),
        }
    }
    let taken = HashSet::<Vec<u8>>::from_iter(taken.into_iter().flatten());
    survey.strangers = listing.files.into_iter().filter(|(name, _)| !taken.contains(name)).collect();
    Ok(survey)
}

fn read_sums(task: &Task, access: &mut MediaAccess, id: MediumId, file: &[u8], size: u64) -> Result<Sums> {
    let mut digest = Sha256::new();
    let mut crc32c = Vec::new();
    task.expect(size);
    for chunk in chunks(&(0..size)) {
        let bytes = access.run(id, span(&chunk), |root| medium::read(root, file, chunk.clone()))?;
        digest.update(&bytes);
        crc32c.push(crc_fast::crc32_iscsi(&bytes));
        task.advance(span(&chunk));
    }
    Ok(Sums { sha256: hex(digest), crc32c })
}

/// Describes a file that no manifest lists, and probes it for its rate.
fn adopt(
    access: &mut MediaAccess,
    id: MediumId,
    file: &[u8],
    metadata: &Metadata,
    sums: Sums,
) -> Result<Entry> {
    let size = metadata.len();
    let folders = access.run(id, 0, |root| medium::folders_of(root, file))?;
    let shared = RefCell::new(access);
    let read = |offset, len: usize| {
        let range = offset..offset + len as u64;
        let bytes = shared.borrow_mut().run(id, len as u64, |root| medium::read(root, file, range.clone()));
        bytes.map_err(io::Error::other)
    };
    let original = Original {
        id: Uuid::new_v4(),
        path: Spelled::new(file),
        size,
        mode: (metadata.mode() & 0o777) as u16,
        uid: metadata.uid(),
        gid: metadata.gid(),
        modified: metadata.modified()?.into(),
        xattrs: Vec::new(),
        clip: inspect(size, &read).ok(),
        folders,
    };
    let Sums { sha256, crc32c } = sums;
    // With no time, what the volume has said of these folders goes before what they have on the medium.
    Ok(Entry { file: Spelled::new(file), sha256, range: 0..size, crc32c, original, listed: None })
}

/// Reads the media of an import.
pub struct Scanner {
    pub(super) meta: Arc<Meta>,
    pub(super) libraries: Arc<Libraries>,
}

impl Scanner {
    pub fn scan(&self, task: &Task, access: &mut MediaAccess, id: MediumId) -> Result<Scan> {
        // A medium that cannot be written is safe from other volumes as it is.
        let volume = self.meta.config().uuid;
        access.run(id, 0, |root| Ok(medium::has_label(root) && medium::add_user(root, volume).is_ok()))?;
        let catalog = self.meta.view();
        let title = format!("medium {}", medium_name(&catalog, id));
        let live = subjects(&catalog, |_, part| part.medium == id);
        let dead_here = catalog.holdings().dead.keys().filter(|(medium, _)| *medium == id);
        let dead = Vec::from_iter(dead_here.map(|(_, name)| name.clone()));
        drop(catalog);
        let mut survey = access.run(id, 0, |root| survey(root, &live, &dead))?;
        if survey.damaged_lines > 0 {
            let count = survey.damaged_lines;
            task.note(format!(
                "{title}: {count} lines of its manifest are damaged; their files are read anew"
            ));
        }
        let mut old_names = Vec::new();
        for (file, metadata) in std::mem::take(&mut survey.strangers) {
            match self.place_stranger(task, access, id, &file, &metadata, &mut survey) {
                Ok(old_name) => old_names.extend(old_name),
                Err(error) => task.fail(&show_name(&file), &error),
            }
        }
        if !old_names.is_empty() {
            // A medium that cannot be written keeps the old names, which does no harm.
            let old_names = Vec::from_iter(old_names.iter().map(Vec::as_slice));
            let _ = access.run(id, 0, |root| medium::unlist(root, &old_names));
        }
        for (Subject { ino, archive, part }, _) in survey.missing_parts {
            let why = format!("{title}: {}: it is missing", show_name(&part.file));
            task.fail(&self.meta.path(*ino), &anyhow!("{why}; `reelfs status` says what is left"));
            self.libraries.note_verdict(*ino, archive.id, part, Verdict::Bad { at: Timestamp::now(), why });
        }
        Ok(survey.scan)
    }

    /// Reads a file that is not known by its name. If it is a missing one by its content, returns its old name.
    fn place_stranger(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        id: MediumId,
        file: &[u8],
        metadata: &Metadata,
        survey: &mut Survey,
    ) -> Result<Option<Vec<u8>>> {
        let sums = read_sums(task, access, id, file, metadata.len())?;
        let is_this = |(subject, _): &(&Subject, _)| {
            span(&subject.part.range) == metadata.len()
                && subject.archive.sums_of(&subject.part) == sums.crc32c
        };
        let mut old_name = None;
        let entry = if let Some(index) = survey.missing_parts.iter().position(is_this) {
            let (subject, entry) = survey.missing_parts.swap_remove(index);
            self.rename_part(subject, file)?;
            task.note(format!(
                "the copy of {} is now called {}",
                self.meta.path(subject.ino),
                show_name(file)
            ));
            old_name = Some(subject.part.file.to_vec());
            entry.map(|entry| Entry { file: Spelled::new(file), ..entry })
        } else if let Some(index) = survey.scan.missing.iter().position(|entry| entry.sha256 == sums.sha256) {
            let old = survey.scan.missing.swap_remove(index);
            old_name = Some(old.file.bytes().to_vec());
            survey.scan.listed.push(Entry { file: Spelled::new(file), ..old });
            survey.scan.listed.last().cloned()
        } else {
            let mut adopted = adopt(access, id, file, metadata, sums)?;
            survey.folders.correct(&mut adopted.original);
            survey.scan.adopted.push(adopted);
            survey.scan.adopted.last().cloned()
        };
        // A medium that cannot be written has its checksums in the catalog only.
        if let Some(entry) = entry {
            let _ = access.run(id, 0, |root| medium::list(root, &entry));
        }
        Ok(old_name)
    }

    fn rename_part(&self, Subject { ino, part, .. }: &Subject, file: &[u8]) -> Result<()> {
        let mut catalog = self.meta.transact(&Caller::internal())?;
        let mut archived =
            catalog.get(*ino)?.archived().cloned().context("its file was deleted meanwhile")?;
        for known in Arc::make_mut(&mut archived.archive).copies.iter_mut().flatten() {
            if known == part {
                known.file = file.into();
            }
        }
        catalog.record(Record::Archive { ino: *ino, archived: Some(archived) });
        catalog.record(Record::Dead { medium: part.medium, file: part.file.clone(), size: None });
        Ok(())
    }
}
