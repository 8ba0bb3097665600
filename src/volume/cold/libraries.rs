//! The volume's libraries: adding them, reaching their media, and describing them.

use super::{Cold, Volume};
use crate::catalog::{Catalog, Ino, LibraryId, LibrarySource, Medium, MediumId, Part, Record};
use crate::layout::span;
use crate::report::{DriveStatus, Library, MediumStatus};
use crate::schedule::jukebox::Playing;
use crate::site::{Site, SiteConfig};
use crate::stream::Caller;
use crate::text;
use crate::tier::{self, Fault, Station, Visit};
use crate::units::{show_name, show_path};
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::path::Path;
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

enum Opened {
    Media(Box<dyn tier::Library>),
    Site(Arc<Site>),
}

fn open(source: &LibrarySource) -> Result<Opened> {
    #[derive(serde::Deserialize)]
    struct Kind {
        #[serde(deserialize_with = "text::any_case")]
        kind: String,
    }
    let path = match source {
        LibrarySource::Shelf { folders, active } => return tier::shelf(folders, *active).map(Opened::Media),
        LibrarySource::File(path) => Path::new(path),
    };
    let opened = text::read(path).and_then(|text| match &text::toml::<Kind>(&text)?.kind[..] {
        "site" => {
            Ok(Opened::Site(text::toml::<SiteConfig>(&text)?.build(path.parent().unwrap_or(path))?.into()))
        }
        "shelf" | "changer" | "simulated" => tier::describe(&text, path).map(Opened::Media),
        other => bail!("kind {other:?} is unknown; write shelf, changer, simulated or site"),
    });
    opened.with_context(|| show_path(path))
}

fn offline(library: LibraryId, why: &str) -> Fault {
    Fault::Offline(format!("library {library} is offline: {why}"))
}

impl Cold {
    pub fn drives(&self) -> Vec<DriveStatus> {
        self.stations.lock().iter().flat_map(|(library, station)| station.drives(*library)).collect()
    }
}

impl Volume {
    /// Opens a library. One whose description cannot be read is tried again at each use.
    pub(super) fn attach(&self, library: LibraryId) -> Result<(), Fault> {
        let (cold, source) = (&self.cold, self.catalog.read().holdings().libraries.get(&library).cloned());
        if cold.stations.lock().contains_key(&library) || cold.sites.lock().contains_key(&library) {
            return Ok(());
        }
        let opened = source.context("the catalog has lost it").and_then(|source| open(&source));
        let mut stations = cold.stations.lock();
        match self
            .require_writable()
            .map_err(Into::into)
            .and(opened)
            .map_err(|error| offline(library, &format!("{error:#}")))?
        {
            Opened::Media(opened) => {
                _ = stations.entry(library).or_insert_with(|| Station::start(opened, cold.settings.strategy))
            }
            Opened::Site(site) => _ = cold.sites.lock().entry(library).or_insert(site),
        }
        Ok(())
    }

    pub(super) fn station(&self, library: LibraryId) -> Result<Arc<Station>, Fault> {
        self.attach(library)?;
        self.cold
            .stations
            .lock()
            .get(&library)
            .cloned()
            .ok_or_else(|| offline(library, "its description no longer has media"))
    }

    pub(super) fn site(&self, library: LibraryId) -> Result<Arc<Site>, Fault> {
        self.attach(library)?;
        self.cold
            .sites
            .lock()
            .get(&library)
            .cloned()
            .ok_or_else(|| offline(library, "its description is no longer that of a site"))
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
            None => self.put_medium(None, Medium { library, name, label: None, free: None, is_site: false }),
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
        let (opened, _desk) = (open(&source)?, self.cold.desk.try_lock());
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
        self.cold.sites.lock().remove(&id);
        let names = match &opened {
            Opened::Media(library) => library.inventory()?,
            Opened::Site(site) => site.tree(&|| self.is_open_for_business()).map(|_| Vec::new())?,
        };
        for name in names.iter().filter(|name| name.starts_with('/')) {
            let holder = media.values().find(|medium| medium.name == *name && medium.library != id);
            ensure!(
                holder.is_none(),
                "{} is in a library of this volume already; name each folder once",
                show_name(name.as_bytes())
            );
        }
        let is_shelf = matches!(source, LibrarySource::Shelf { .. });
        self.catalog_to_grow(&Caller::internal())?.record(Record::Library { id, source });
        if let Opened::Site(site) = opened {
            self.put_medium(
                self.site_medium(id),
                Medium { library: id, name: site.name.clone(), label: None, free: Some(0), is_site: true },
            )?;
            return Ok(self.commit(&Caller::internal()).map(|()| id)?);
        }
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
        let describe =
            |(id, medium): (&MediumId, &Medium)| {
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
                            received_bytes: medium.is_site.then(|| {
                                self.cold.sites.lock().get(&medium.library).map_or(0, |site| {
                                    site.received.load(std::sync::atomic::Ordering::Relaxed)
                                })
                            }),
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
            failure: self.attach(number).err().map(|fault| fault.to_string()),
            media: media
                .values()
                .filter(|(library, _)| *library == number)
                .map(|(_, medium)| medium.clone())
                .collect(),
        };
        sources.into_iter().map(describe).collect()
    }
}
