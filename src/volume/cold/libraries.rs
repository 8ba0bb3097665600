//! The volume's libraries: adding them, reaching their media, and describing them.

use super::{Cold, Volume};
use crate::catalog::{Catalog, Ino, LibraryId, LibrarySource, Medium, MediumId, Part, Record};
use crate::layout::span;
use crate::report::{DriveStatus, Library, MediumStatus};
use crate::schedule::jukebox::Playing;
use crate::stream::Caller;
use crate::tier::{self, Fault, Station, Visit};
use crate::units::show_name;
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::sync::Arc;

const MOST_LIBRARIES: usize = 64;

pub(super) fn medium_name(catalog: &Catalog, medium: MediumId) -> String {
    catalog
        .holdings()
        .media
        .get(&medium)
        .map_or_else(|| format!("#{medium}"), |medium| show_name(medium.name.as_bytes()))
}

pub fn describe_copies(catalog: &Catalog, ino: Ino) -> Vec<Vec<String>> {
    let describe = |part: &Part| format!("{}: {}", medium_name(catalog, part.medium), show_name(&part.file));
    let copies = catalog
        .inode(ino)
        .and_then(|inode| inode.archived())
        .into_iter()
        .flat_map(|archived| &archived.archive.copies);
    copies.map(|copy| copy.iter().map(describe).collect()).collect()
}

impl Cold {
    pub fn drives(&self) -> Vec<DriveStatus> {
        self.stations.lock().iter().flat_map(|(library, station)| station.drives(*library)).collect()
    }
}

impl Volume {
    /// A library whose description cannot be read is tried again at each use.
    pub(super) fn station(&self, library: LibraryId) -> Result<Arc<Station>, Fault> {
        let source = self.catalog.read().holdings().libraries.get(&library).cloned();
        let offline = |why: String| Fault::Offline(format!("library {library} is offline: {why}"));
        if let Some(station) = self.cold.stations.lock().get(&library) {
            return Ok(station.clone());
        }
        let opened = tier::open(&source.ok_or_else(|| offline("the catalog has lost it".into()))?)
            .map_err(|error| offline(format!("{error:#}")))?;
        let mut stations = self.cold.stations.lock();
        self.require_writable().map_err(|error| offline(error.to_string()))?;
        Ok(stations
            .entry(library)
            .or_insert_with(|| Station::start(opened, self.cold.settings.strategy))
            .clone())
    }

    pub(super) fn medium(&self, id: MediumId) -> Result<Medium, Fault> {
        let medium = self.catalog.read().holdings().media.get(&id).cloned();
        medium.ok_or_else(|| {
            Fault::Offline(format!("the catalog has lost medium #{id}; run `reelfs library import`"))
        })
    }

    /// Asks for a medium, to move about `bytes` no faster than `speed`.
    pub(super) fn visit(
        &self,
        id: MediumId,
        bytes: u64,
        speed: f64,
        playing: Option<Playing>,
    ) -> Result<Visit, Fault> {
        let Medium { library, name, label, .. } = self.medium(id)?;
        Ok(self.station(library)?.visit(name, label, bytes, speed, playing))
    }

    /// Enters the media that are new in a library, without loading any. Returns all that are there now.
    pub(super) fn take_inventory(&self, library: LibraryId) -> Result<Vec<(MediumId, Medium)>> {
        let names = self.station(library)?.library.inventory()?;
        let known = self.catalog.read().holdings().media.clone();
        let known = BTreeMap::from_iter(
            known
                .into_iter()
                .filter(|(_, medium)| medium.library == library)
                .map(|(id, medium)| (medium.name, id)),
        );
        let enter = |name: String| match known.get(&name) {
            Some(id) => Ok(*id),
            None => self.put_medium(None, Medium { library, name, label: None, free: None }),
        };
        names.into_iter().map(enter).map(|id| id.and_then(|id| Ok((id, self.medium(id)?)))).collect()
    }

    pub(super) fn put_medium(&self, id: Option<MediumId>, medium: Medium) -> Result<MediumId> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let id = id.unwrap_or_else(|| {
            catalog.holdings().media.keys().next_back().map_or(0, |last| last.saturating_add(1))
        });
        if catalog.holdings().media.get(&id) != Some(&medium) {
            catalog.record(Record::Medium { id, medium });
        }
        Ok(id)
    }

    /// Returns the library's number. A description that is known already is read again.
    pub fn add_library(&self, source: LibrarySource) -> Result<LibraryId> {
        self.require_writable()?;
        let (opened, _desk) = (tier::open(&source)?, self.cold.desk.try_lock());
        ensure!(
            _desk.is_some() && self.cold.recalls.lock().is_empty(),
            "the libraries are at work; try again when `reelfs status` shows none"
        );
        let (libraries, media) = {
            let catalog = self.catalog.read();
            (catalog.holdings().libraries.clone(), catalog.holdings().media.clone())
        };
        let known = libraries.iter().find(|(_, other)| **other == source).map(|(id, _)| *id);
        ensure!(
            known.is_some() || libraries.len() < MOST_LIBRARIES,
            "the volume has {MOST_LIBRARIES} libraries, which is the limit"
        );
        let id =
            known.unwrap_or_else(|| libraries.keys().next_back().map_or(0, |last| last.saturating_add(1)));
        let old = self.cold.stations.lock().remove(&id);
        old.inspect(|station| station.stop(std::time::Duration::from_secs(600)));
        for name in opened.inventory()?.iter().filter(|name| name.starts_with('/')) {
            let holder = media.values().find(|medium| medium.name == *name && medium.library != id);
            ensure!(
                holder.is_none(),
                "{} is in a library of this volume already; name each folder once",
                show_name(name.as_bytes())
            );
        }
        let is_shelf = matches!(source, LibrarySource::Shelf { .. });
        self.catalog_to_grow(&Caller::internal())?.record(Record::Library { id, source });
        // A folder gets its label now, so that an empty mount point is never taken for its disk.
        for medium in self.take_inventory(id)?.into_iter().filter(|_| is_shelf) {
            self.identify(medium)?;
        }
        self.commit(&Caller::internal())?;
        Ok(id)
    }

    pub fn libraries(&self) -> Vec<Library> {
        let catalog = self.catalog.read();
        let holdings = catalog.holdings();
        let describe = |(id, medium): (&MediumId, &Medium)| {
            (
                *id,
                (
                    medium.library,
                    MediumStatus {
                        name: medium_name(&catalog, *id),
                        files: 0,
                        live_bytes: 0,
                        reclaimable_bytes: 0,
                        free_bytes: medium.free,
                    },
                ),
            )
        };
        let mut media = BTreeMap::from_iter(holdings.media.iter().map(describe));
        for part in catalog.archives().flat_map(|(_, archived)| archived.archive.parts()) {
            media.entry(part.medium).and_modify(|(_, medium)| {
                (medium.files, medium.live_bytes) = (medium.files + 1, medium.live_bytes + span(&part.range))
            });
        }
        for ((medium, _), size) in &holdings.dead {
            media.entry(*medium).and_modify(|(_, medium)| medium.reclaimable_bytes += size);
        }
        let sources = holdings.libraries.clone();
        drop(catalog);
        let describe = |(number, source)| Library {
            number,
            source: match source {
                LibrarySource::Shelf { .. } => "shelf".into(),
                LibrarySource::File(path) => show_name(path.as_bytes()),
            },
            failure: self.station(number).err().map(|fault| fault.to_string()),
            media: media
                .values()
                .filter(|(library, _)| *library == number)
                .map(|(_, medium)| medium.clone())
                .collect(),
        };
        sources.into_iter().map(describe).collect()
    }
}
