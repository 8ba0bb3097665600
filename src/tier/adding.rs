//! Adds a library, and finds out which medium is in each of its places.
//!
//! The guards are the same for a list of folders and for a file: no place and no medium belongs to two libraries,
//! and a shelf's folders get their labels at once, so that an empty mount point is never taken for its disk.

use super::libraries::{Libraries, Opened, open};
use super::verify::subjects;
use crate::caller::Caller;
use crate::catalog::{CHUNK, LibraryId, LibrarySource, Medium, MediumId, Record};
use crate::layout::span;
use crate::library;
use crate::library::{Cartridge, Fault, Library, Visit, medium};
use crate::site::Site;
use crate::units::{show_name, show_path};
use anyhow::{Result, bail, ensure};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use uuid::Uuid;

const MOST_LIBRARIES: usize = 64;

/// The library's places, with the links resolved in as much of each as exists.
fn real_places(library: &dyn Library) -> Vec<PathBuf> {
    let resolve = |place: &Path| {
        place.ancestors().find_map(|top| Some(top.canonicalize().ok()?.join(place.strip_prefix(top).ok()?)))
    };
    library.places().into_iter().map(|place| resolve(&place).unwrap_or(place)).collect()
}

/// Loads one folder of a shelf that is not at work.
fn read_label(shelf: &dyn Library, folder: &str) -> Result<Option<Uuid>, Fault> {
    let cartridge = Cartridge { id: 0, name: folder.into() };
    let root = shelf.load(&cartridge, 0)?;
    let label = medium::label(&root).map_err(|error| Fault::Medium(error.to_string()));
    shelf.unload(&cartridge, 0)?;
    label
}

impl Libraries {
    /// Returns the library's number. A description that is known already is read again.
    pub fn add_library(
        &self,
        source: LibrarySource,
        has_recalls: impl FnOnce() -> bool,
    ) -> Result<LibraryId> {
        self.lifecycle.require_writable()?;
        let opened = open(&source)?;
        let libraries = self.meta.view().holdings().libraries.clone();
        let known = libraries.iter().find(|(_, other)| **other == source).map(|(id, _)| *id);
        let turn = self.writer_turn.try_lock();
        ensure!(
            turn.is_some() && (known.is_none() || !has_recalls()),
            "the libraries are at work; try again when `reelfs status` shows none"
        );
        ensure!(
            known.is_some() || libraries.len() < MOST_LIBRARIES,
            "the volume has {MOST_LIBRARIES} libraries, which is the limit"
        );
        let next =
            self.meta.view().holdings().libraries.keys().next_back().map_or(0, |last| last.saturating_add(1));
        let id = known.unwrap_or(next);
        let added = match opened {
            Opened::Site(site) => self.add_site(id, source, &site),
            Opened::Media(library) => self.add_media(id, source, &*library),
        };
        self.meta.sync(&Caller::internal())?;
        added.map(|()| id)
    }

    fn add_site(&self, id: LibraryId, source: LibrarySource, site: &Site) -> Result<()> {
        for other in self.libraries_besides(id) {
            if let Ok(attached) = self.site(other) {
                ensure!(
                    !attached.is_same_as(site),
                    "{} is attached already, as library {other}",
                    site.title()
                );
                ensure!(
                    attached.name != site.name,
                    "library {other} has this name already; give each site its own"
                );
            }
        }
        site.tree(&|| self.lifecycle.is_writable())?;
        self.detach(id);
        self.meta.transact(&Caller::internal())?.record(Record::Library { id, source });
        let medium =
            Medium { library: id, name: site.name.clone(), label: None, free: Some(0), is_site: true };
        self.put_medium(self.site_medium(id), medium).map(drop)
    }

    fn add_media(&self, id: LibraryId, source: LibrarySource, library: &dyn Library) -> Result<()> {
        self.require_places_apart(id, library)?;
        self.detach(id);
        let names = library.inventory()?;
        if library.is_shelf() {
            self.check_shelf(id, library, &names)?;
        }
        let before = self.meta.view().holdings().media.clone();
        self.meta.transact(&Caller::internal())?.record(Record::Library { id, source });
        let places = self.take_inventory(id)?;
        if !library.is_shelf() {
            return Ok(());
        }
        let mut failures = Vec::new();
        for place in places {
            match self.identify(place) {
                Ok((found, _)) => {
                    if let Some(old) = before.get(&found).filter(|old| old.library != id) {
                        self.vacate(old)?;
                    }
                }
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        ensure!(
            failures.is_empty(),
            "library {id} is known, but not all of it can be used: {}; attach what is missing, or give it up with `reelfs library forget`",
            failures.join("; ")
        );
        Ok(())
    }

    fn libraries_besides(&self, id: LibraryId) -> Vec<LibraryId> {
        self.meta.view().holdings().libraries.keys().copied().filter(|other| *other != id).collect()
    }

    /// No folder or device of library `id` is, holds or lies in another of its own, or one of another library.
    pub fn require_places_apart(&self, id: LibraryId, library: &dyn Library) -> Result<()> {
        let mut places = Vec::from_iter(real_places(library).into_iter().map(|place| (place, id)));
        ensure!(!places.is_empty(), "the library has no folder; name at least one");
        let members = self.meta.config().disks(|_| true);
        for disk in
            members.iter().filter_map(|disk| self.io.array().condition(disk).path?.canonicalize().ok())
        {
            ensure!(
                !places.iter().any(|(place, _)| disk.starts_with(place)),
                "{} is a disk of this volume, and cannot be in a library; name a folder without it",
                show_path(&disk)
            );
        }
        for other in self.libraries_besides(id) {
            if let Ok(service) = self.service(other) {
                places.extend(real_places(&*service.library).into_iter().map(|place| (place, other)));
            }
        }
        // In this order, what lies in a place follows it.
        places.sort();
        for (index, (outer, owner)) in places.iter().enumerate() {
            for (inner, other) in places[index + 1..].iter().take_while(|(inner, _)| inner.starts_with(outer))
            {
                ensure!(
                    (*owner, *other) != (id, id),
                    "{} is named twice, or lies in another of the folders; name each once",
                    show_path(inner)
                );
                ensure!(
                    *owner != id && *other != id,
                    "{} is in a library of this volume already; name each folder and device once",
                    show_path(inner)
                );
            }
        }
        Ok(())
    }

    /// Every new folder can be loaded, and none is a second way to a medium, as a bind mount or a copy would be.
    fn check_shelf(&self, id: LibraryId, shelf: &dyn Library, folders: &[String]) -> Result<()> {
        let media = self.meta.view().holdings().media.clone();
        let mut seen = BTreeMap::new();
        for folder in folders {
            let is_known = |medium: &Medium| medium.library == id && medium.name == *folder;
            let label = match read_label(shelf, folder) {
                Ok(Some(label)) => label,
                Err(fault) if !media.values().any(is_known) => bail!(fault.naming(&library::title(folder))),
                _ => continue,
            };
            let mut twin = seen.insert(label, folder.clone());
            if let Some(bearer) = media.values().find(|medium| medium.label == Some(label))
                && bearer.library != id
                && self.is_in_its_place(bearer)
            {
                twin = Some(bearer.name.clone());
            }
            if let Some(twin) = twin {
                bail!(second_way(folder, &twin));
            }
        }
        Ok(())
    }

    fn is_in_its_place(&self, medium: &Medium) -> bool {
        let Ok(service) = self.service(medium.library) else { return false };
        let visit = service.visit(medium.name.clone(), medium.label, CHUNK, f64::INFINITY, None);
        visit.access(0, &|| self.lifecycle.is_writable(), |_| Ok(())).is_ok()
    }

    /// A medium has turned up in another library. Its old folder goes, and its old library if that is then empty.
    fn vacate(&self, old: &Medium) -> Result<()> {
        self.drop_folder(old)?;
        let is_empty = self.meta.view().holdings().media.values().all(|medium| medium.library != old.library);
        if is_empty {
            self.meta.transact(&Caller::internal())?.record(Record::ForgetLibrary { id: old.library });
            self.detach(old.library);
        }
        Ok(())
    }

    /// Takes a former medium's folder off the list of a shelf that has no file, unless another medium is in it.
    pub fn drop_folder(&self, old: &Medium) -> Result<()> {
        let mut catalog = self.meta.transact(&Caller::internal())?;
        let holdings = catalog.holdings();
        let is_taken =
            holdings.media.values().any(|other| other.library == old.library && other.name == old.name);
        let Some(LibrarySource::Shelf { mut folders, active }) =
            holdings.libraries.get(&old.library).cloned()
        else {
            return Ok(());
        };
        if is_taken {
            return Ok(());
        }
        folders.retain(|folder| *folder != old.name);
        catalog.record(Record::Library { id: old.library, source: LibrarySource::Shelf { folders, active } });
        drop(catalog);
        if let Some(service) = self.services().get(&old.library) {
            service.library.withdraw(&old.name);
        }
        Ok(())
    }

    /// Enters the media that are new in a library, without loading any. Returns all that are there now.
    pub fn take_inventory(&self, library: LibraryId) -> Result<Vec<(MediumId, Medium)>> {
        let names = self.service(library)?.library.inventory()?;
        let mut known = BTreeMap::new();
        for (id, medium) in &self.meta.view().holdings().media {
            if medium.library == library {
                known.insert(medium.name.clone(), *id);
            }
        }
        let mut places = Vec::new();
        for name in names {
            let id = match known.remove(&name) {
                Some(id) => id,
                None => {
                    self.put_medium(None, Medium { library, name, label: None, free: None, is_site: false })?
                }
            };
            places.push((id, self.medium(id)?));
        }
        for id in known.into_values() {
            // It has left the library before it was ever loaded.
            if self.medium(id)?.free.is_none() {
                self.meta.transact(&Caller::internal())?.record(Record::ForgetMedium { id });
            }
        }
        Ok(places)
    }

    /// Loads whatever is in the place of a medium, and returns the medium that it is by its label.
    pub fn identify(&self, (place, expected): (MediumId, Medium)) -> Result<(MediumId, Visit)> {
        let service = self.service(expected.library)?;
        let title = library::title(&expected.name);
        let is_wanted = || self.lifecycle.is_writable();
        let visit = service.visit(expected.name.clone(), None, CHUNK, f64::INFINITY, None);
        // A medium that could not be labelled is known by the files that were imported from it.
        let mut imported = Vec::new();
        if expected.label.is_none() && expected.free.is_some() {
            imported = subjects(&self.meta.view(), |_, part| part.medium == place);
        }
        let holds_imported = |root: &Path| {
            let mut parts = imported.iter().map(|subject| &subject.part);
            Ok(parts.any(|part| medium::times(root, &part.file, span(&part.range)).is_ok()))
        };
        let may_be_new = expected.label.is_none()
            && (imported.is_empty() || visit.access(0, &is_wanted, holds_imported) == Ok(true));
        let surveyed = visit.survey(may_be_new, &is_wanted).and_then(|(label, free)| match label {
            None if !may_be_new => Err(library::unlabelled().naming(&title)),
            _ => Ok((label, free)),
        });
        let is_still_expected = self.medium(place).is_ok_and(|medium| medium.name == expected.name);
        if surveyed.is_err() && is_still_expected {
            self.note_access(place, &surveyed);
        }
        let (label, free) = surveyed?;

        let media = self.meta.view().holdings().media.clone();
        let bearer = media.iter().find(|(_, medium)| label.is_some() && medium.label == label);
        if let Some((_, bearer)) = bearer.filter(|(_, bearer)| bearer.name != expected.name) {
            let old_service = self.service(bearer.library).ok();
            let old_root = old_service.as_ref().and_then(|service| service.library.at_hand(&bearer.name));
            let is_there_too =
                old_root.is_some_and(|root| medium::label(root).is_ok_and(|found| found == label));
            ensure!(!is_there_too, second_way(&expected.name, &bearer.name));
        }
        let known = bearer.map(|(id, _)| *id).or(may_be_new.then_some(place));
        let id = self.put_medium(known, Medium { label, free: Some(free), ..expected })?;
        self.note_reached(id);
        if id != place && may_be_new && imported.is_empty() {
            // The entry stood only for the place.
            self.meta.transact(&Caller::internal())?.record(Record::ForgetMedium { id: place });
        } else if id != place && is_still_expected {
            self.note_outage(place, format!("{title}: it is offline: another medium is in its place"));
        }
        Ok((id, visit))
    }
}

fn second_way(folder: &str, twin: &str) -> String {
    format!(
        "{} is the same medium as {}, or a copy of it; name each medium once",
        show_name(folder.as_bytes()),
        show_name(twin.as_bytes())
    )
}
