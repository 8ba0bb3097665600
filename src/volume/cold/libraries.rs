//! The volume's libraries: opening them, reaching their media, and describing them.

use super::adding::STOP_PATIENCE;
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
use anyhow::{Context, Result, bail};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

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

pub(super) enum Opened {
    Media(Box<dyn tier::Library>),
    Site(Arc<Site>),
}

pub(super) fn open(source: &LibrarySource) -> Result<Opened> {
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

    pub(super) fn is_on_a_shelf(&self, id: MediumId) -> bool {
        let station = self.medium(id).and_then(|medium| self.station(medium.library));
        station.is_ok_and(|station| station.library.is_shelf())
    }

    /// Puts a library's media away and closes it. If the catalog still has it, the next use opens it again.
    pub(super) fn detach(&self, library: LibraryId) {
        let station = self.cold.stations.lock().remove(&library);
        if let Some(station) = station {
            station.stop(STOP_PATIENCE);
        }
        self.cold.sites.lock().remove(&library);
    }

    /// Why a library cannot be opened. A mount that only reads uses none, so there its description is enough.
    pub(super) fn library_failure(&self, library: LibraryId) -> Option<String> {
        if self.is_open_for_business() {
            return self.attach(library).err().map(|fault| fault.to_string());
        }
        let source = self.catalog.read().holdings().libraries.get(&library).cloned()?;
        open(&source).err().map(|error| format!("{error:#}"))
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

    pub fn libraries(&self) -> Vec<Library> {
        self.look_at_all_media();
        let media = self.describe_media();
        let holdings = self.catalog.read().holdings().libraries.clone();
        let mut libraries = Vec::new();
        for (number, source) in holdings {
            let source = match source {
                LibrarySource::Shelf { .. } => "shelf".into(),
                LibrarySource::File(path) => show_name(path.as_bytes()),
            };
            let failure = self.library_failure(number);
            let mut media = media.get(&number).cloned().unwrap_or_default();
            for medium in media.iter_mut().filter(|_| failure.is_some()) {
                medium.state = "offline".into();
            }
            libraries.push(Library { number, source, failure, media });
        }
        libraries
    }

    fn describe_media(&self) -> BTreeMap<LibraryId, Vec<MediumStatus>> {
        let sites = self.cold.sites.lock().clone();
        let catalog = self.catalog.read();
        let holdings = catalog.holdings();
        let mut media = BTreeMap::new();
        for (id, medium) in &holdings.media {
            let failure = catalog.outages().get(id).map(|outage| outage.why.clone());
            let received = sites.get(&medium.library).map_or(0, |site| site.received.load(Relaxed));
            let status = MediumStatus {
                name: medium_name(&catalog, *id),
                state: if failure.is_some() { "offline" } else { "ok" }.into(),
                failure,
                files: 0,
                bad_files: 0,
                live_bytes: 0,
                reclaimable_bytes: 0,
                free_bytes: medium.free,
                received_bytes: medium.is_site.then_some(received),
            };
            media.insert(*id, status);
        }
        for (ino, archived) in catalog.archives() {
            for part in archived.archive.parts() {
                let Some(medium) = media.get_mut(&part.medium) else { continue };
                medium.files += 1;
                medium.live_bytes += span(&part.range);
                if catalog.damage_to_copy(ino, std::slice::from_ref(part)).is_some() {
                    medium.bad_files += 1;
                }
            }
        }
        for ((id, _), size) in &holdings.dead {
            media.entry(*id).and_modify(|medium| medium.reclaimable_bytes += size);
        }
        let mut by_library = BTreeMap::<LibraryId, Vec<MediumStatus>>::new();
        for (id, mut medium) in media {
            if medium.bad_files > 0 && medium.failure.is_none() {
                medium.state = "damaged".into();
            }
            by_library.entry(holdings.media[&id].library).or_default().push(medium);
        }
        by_library
    }
}
