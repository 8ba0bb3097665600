//! Enters what media hold and the catalog lacks: from their manifests, and files that were put there by others.

use super::access::MediaAccess;
use super::libraries::{Libraries, medium_name};
use super::recall::Recalls;
use super::relist::permissions_sum;
use super::replica::Replica;
use super::restore::{Folders, add_copies, make_cold};
use super::scan::Scanner;
use super::task::Task;
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{Archive, Ino, LibraryId, MediumId, Part};
use crate::library;
use crate::library::NOT_IN_LIBRARY;
use crate::library::medium::{Entry, Original};
use crate::meta::Meta;
use crate::units::show_name;
use anyhow::{Context, Result, anyhow, ensure};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use uuid::Uuid;

/// What the media hold that is new.
#[derive(Default)]
struct Found {
    /// The parts of all copies of each version.
    versions: BTreeMap<Uuid, Vec<(MediumId, Entry)>>,
    /// The versions that no manifest described.
    adopted: BTreeSet<Uuid>,
    /// Entries whose files are not as they say.
    missing: Vec<(MediumId, Entry)>,
    folders: Folders,
    scanned: BTreeSet<MediumId>,
}

/// The whole copies that can be put together from the parts of one file. All must agree on its content.
fn assemble(mut parts: Vec<(MediumId, Entry)>) -> Option<Archive> {
    let Original { id, size, .. } = parts.first()?.1.original.clone();
    let mut archive = Archive { id, size, sums: Vec::new(), copies: Vec::new() };
    parts.sort_by_key(|(_, entry)| Reverse(entry.range.end));
    loop {
        let mut copy = Vec::<Part>::new();
        let mut sums = Vec::new();
        while copy.last().is_none_or(|last| last.range.end < size) {
            let at = copy.last().map_or(0, |last| last.range.end);
            // Copies may be cut in different places, so a part counts only if another follows it.
            let leads_on = |entry: &Entry| {
                entry.range.end == size || parts.iter().any(|(_, next)| next.range.start == entry.range.end)
            };
            let Some(next) = parts.iter().position(|(_, entry)| entry.range.start == at && leads_on(entry))
            else {
                return archive.is_valid().then_some(archive);
            };
            let (medium, entry) = parts.remove(next);
            copy.push(Part { medium, file: entry.file.bytes().into(), range: entry.range });
            sums.extend(entry.crc32c);
        }
        if archive.copies.is_empty() || archive.sums == sums {
            archive.sums = sums;
            archive.copies.push(copy);
        }
    }
}

/// Carries out `reelfs library import`.
pub struct Importer {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) recalls: Arc<Recalls>,
    pub(super) replica: Arc<Replica>,
    pub(super) scanner: Scanner,
}

impl Importer {
    pub fn import(&self, task: &Task, into: Ino) -> Result<()> {
        let mut access = MediaAccess::for_writing(&self.libraries)?;
        let catalog = self.meta.view();
        catalog.folder(into)?;
        let libraries = Vec::from_iter(catalog.holdings().libraries.keys().copied());
        ensure!(!libraries.is_empty(), "the volume has no library; add one with `reelfs library add`");
        let owners =
            BTreeMap::from_iter(catalog.archives().map(|(ino, archived)| (archived.archive.id, ino)));
        drop(catalog);
        let (sites, libraries): (Vec<_>, Vec<_>) =
            libraries.into_iter().partition(|library| self.libraries.site_medium(*library).is_some());
        self.replica.refresh(task, &sites)?;
        let mut found = Found::default();
        for &library in &libraries {
            self.lifecycle.require_writable()?;
            if let Err(error) = self.scan_library(task, &mut access, library, &mut found) {
                task.fail(&format!("library {library}"), &error);
            }
        }
        access.close();
        self.report_missing(task, &found, &owners);

        // Of several versions under one name, the newest that was archived gets it.
        let mut versions = Vec::from_iter(found.versions);
        versions
            .sort_by_key(|(id, parts)| (found.adopted.contains(id), Reverse(parts[0].1.original.modified)));
        let mut made = Vec::new();
        for (id, parts) in versions {
            let latest = parts.iter().map(|(_, entry)| entry).max_by_key(|entry| entry.listed);
            let original = latest.expect("a version has a part").original.clone();
            let archive = assemble(parts).context("a part of it is on none of the media that are there");
            let entered = archive.and_then(|archive| match owners.get(&id) {
                Some(ino) => add_copies(&self.meta, *ino, archive),
                None => {
                    made.push(self.enter_version(into, &original, archive, &found.folders)?);
                    task.count(original.size);
                    Ok(())
                }
            });
            entered.unwrap_or_else(|error| task.fail(&show_name(original.path.bytes()), &error));
        }
        self.meta.sync(&Caller::internal())?;
        // An import that was cut short has left files with no head.
        made.extend(owners.into_values());
        self.recalls.recall_all(task, made, true)
    }

    fn scan_library(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        library: LibraryId,
        found: &mut Found,
    ) -> Result<()> {
        let service = self.libraries.service(library)?;
        // Its description may have been edited since it was added.
        if !service.library.places().is_empty() {
            self.libraries.require_places_apart(library, &*service.library)?;
        }
        let places = self.libraries.take_inventory(library)?;
        let present = BTreeSet::from_iter(places.iter().map(|(_, medium)| medium.name.clone()));
        for place in places {
            self.lifecycle.require_writable()?;
            if let Err(error) = access.identify(place).and_then(|id| self.scan_into(task, access, id, found))
            {
                task.fail("a medium is passed over", &error);
            }
        }
        let media = self.meta.view().holdings().media.clone();
        for (id, medium) in media {
            if medium.library == library && !present.contains(&medium.name) {
                self.libraries.note_outage(id, format!("{}: {NOT_IN_LIBRARY}", library::title(&medium.name)));
            }
        }
        Ok(())
    }

    fn scan_into(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        id: MediumId,
        found: &mut Found,
    ) -> Result<()> {
        if !found.scanned.insert(id) {
            return Ok(());
        }
        let scan = self.scanner.scan(task, access, id)?;
        found.adopted.extend(scan.adopted.iter().map(|entry| entry.original.id));
        found.missing.extend(scan.missing.into_iter().map(|entry| (id, entry)));
        for entry in scan.listed.into_iter().chain(scan.adopted) {
            found.folders.learn(&entry.original, entry.listed);
            found.versions.entry(entry.original.id).or_default().push((id, entry));
        }
        Ok(())
    }

    /// Names the media that were not there, and the files that a manifest lists and no medium holds.
    fn report_missing(&self, task: &Task, found: &Found, owners: &BTreeMap<Uuid, Ino>) {
        let catalog = self.meta.view();
        for (id, outage) in catalog.outages() {
            if catalog.holdings().media.get(id).is_some_and(|medium| !medium.is_site) {
                task.fail("a medium is passed over", &anyhow!(outage.why.clone()));
            }
        }
        for (id, entry) in &found.missing {
            let what = format!(
                "medium {}: {} is missing, or has another size than its manifest says",
                medium_name(&catalog, *id),
                show_name(entry.file.bytes())
            );
            if found.versions.contains_key(&entry.original.id) || owners.contains_key(&entry.original.id) {
                task.note(format!("{what}; another copy is used"));
            } else {
                let remedy = "restore it, or else delete its line from .reelfs/manifest.jsonl";
                task.fail(&show_name(entry.original.path.bytes()), &anyhow!("{what}; {remedy}"));
            }
        }
    }

    fn enter_version(
        &self,
        into: Ino,
        original: &Original,
        archive: Archive,
        folders: &Folders,
    ) -> Result<Ino> {
        let parts = Vec::from_iter(archive.parts().cloned());
        let ino = make_cold(&self.meta, into, original, archive, folders)?;
        // The manifests stay as they are until the file's owners or modes change here.
        let mut catalog = self.meta.transact(&Caller::internal())?;
        let permissions = permissions_sum(&catalog, ino);
        for part in parts {
            catalog.update_part(ino, &part, |state| state.listed_permissions = Some(permissions));
        }
        Ok(ino)
    }
}
