//! Keeps the owners and modes in the manifests up to date, so that a file which was made private after it was
//! archived is still private after an import.

use super::access::MediaAccess;
use super::libraries::Libraries;
use super::task::Task;
use super::verify::{Subject, subjects};
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, Part, Timestamp};
use crate::library::medium::{Entry, Original, Ownership, Spelled};
use crate::library::{Fault, medium};
use crate::meta::Meta;
use anyhow::{Context, Result};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::Path;
use std::sync::Arc;
use uuid::Uuid;

/// Changes with the owner or the mode of the file, and of each folder above it.
pub fn permissions_sum(catalog: &Catalog, ino: Ino) -> u32 {
    let mut bytes = Vec::new();
    for (_, inode) in catalog.ancestry(ino) {
        for number in [inode.attrs.mode.into(), inode.attrs.uid, inode.attrs.gid] {
            bytes.extend(u32::to_le_bytes(number));
        }
    }
    crc_fast::crc32_iscsi(&bytes)
}

/// Whether the part's manifest has other owners or modes than the volume, and can be reached.
pub fn is_listing_stale(catalog: &Catalog, ino: Ino, part: &Part) -> bool {
    let is_ours = catalog.holdings().media.get(&part.medium).is_some_and(|medium| medium.label.is_some());
    is_ours
        && !catalog.outages().contains_key(&part.medium)
        && catalog.inode(ino).is_some_and(|inode| inode.links > 0)
        && catalog.part_state(ino, part).listed_permissions != Some(permissions_sum(catalog, ino))
}

/// A file as a manifest describes it.
pub fn describe_original(catalog: &Catalog, ino: Ino, id: Uuid, size: u64) -> Result<Original> {
    let inode = catalog.get(ino)?;
    let from_root = catalog.path(ino);
    let path = from_root.strip_prefix(b"/").context("it was deleted meanwhile")?;
    let mut folders = Vec::new();
    let mut folder = Ino::ROOT;
    for name in path.split(|byte| *byte == b'/') {
        folders.push(Ownership::from(catalog.get(folder)?.attrs));
        folder = catalog.lookup(folder, name)?;
    }
    Ok(Original {
        id,
        path: Spelled::new(path),
        size,
        mode: inode.attrs.mode,
        uid: inode.attrs.uid,
        gid: inode.attrs.gid,
        modified: inode.attrs.modified,
        xattrs: inode.xattrs.iter().map(|(name, value)| (Spelled::new(name), Spelled::new(value))).collect(),
        clip: inode.clip().cloned(),
        folders,
    })
}

struct Update<'a> {
    subject: &'a Subject,
    original: Original,
    permissions: u32,
}

fn rewrite_entries(root: &Path, updates: &[Update]) -> io::Result<()> {
    let by_file = HashMap::<&[u8], _>::from_iter(
        updates.iter().map(|update| (&update.subject.part.file[..], &update.original)),
    );
    let mut changed = Vec::new();
    for entry in medium::manifest(root)?.0 {
        let Some(now) = by_file.get(entry.file.bytes()).filter(|now| now.id == entry.original.id) else {
            continue;
        };
        medium::conceal(root, entry.file.bytes(), now)?;
        let Original { path, mode, uid, gid, folders, .. } = (*now).clone();
        let original = Original { path, mode, uid, gid, folders, ..entry.original };
        changed.push(Entry { original, listed: Some(Timestamp::now()), ..entry });
    }
    medium::relist(root, &changed)
}

/// Rewrites the entries of manifests.
pub struct Relister {
    pub(super) meta: Arc<Meta>,
    pub(super) libraries: Arc<Libraries>,
}

impl Relister {
    /// Writes these files' entries again where they are out of date.
    pub fn relist(&self, task: &Task, files: &[Ino]) -> Result<()> {
        let files = BTreeSet::from_iter(files);
        let catalog = self.meta.view();
        let stale =
            subjects(&catalog, |ino, part| files.contains(&ino) && is_listing_stale(&catalog, ino, part));
        drop(catalog);
        if stale.is_empty() {
            return Ok(());
        }
        let mut access = MediaAccess::for_writing(&self.libraries)?;
        for on_medium in stale.chunk_by(|a, b| a.part.medium == b.part.medium) {
            let updates = Vec::from_iter(on_medium.iter().filter_map(|subject| self.plan_update(subject)));
            if let Err(fault) =
                access.run(on_medium[0].part.medium, 0, |root| rewrite_entries(root, &updates))
            {
                let is_unwritable = matches!(fault, Fault::File(_));
                task.fail("a manifest keeps older owners and modes", &fault.into());
                // A medium that is full or write-protected would otherwise be loaded for this again and again.
                if !is_unwritable {
                    continue;
                }
            }
            for Update { subject, permissions, .. } in updates {
                let mut catalog = self.meta.transact(&Caller::internal())?;
                catalog.update_part(subject.ino, &subject.part, |state| {
                    state.listed_permissions = Some(permissions)
                });
            }
        }
        Ok(self.meta.sync(&Caller::internal())?)
    }

    fn plan_update<'a>(&self, subject: &'a Subject) -> Option<Update<'a>> {
        let catalog = self.meta.view();
        let original =
            describe_original(&catalog, subject.ino, subject.archive.id, subject.archive.size).ok()?;
        Some(Update { subject, original, permissions: permissions_sum(&catalog, subject.ino) })
    }
}
