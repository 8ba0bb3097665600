//! The volume's libraries: opening them, and reaching their media.

use super::options::TierOptions;
use crate::array::{DiskIo, Lifecycle};
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, LibraryId, LibrarySource, Medium, MediumId, Part, Record};
use crate::library::{Fault, LibraryService, Visit};
use crate::meta::Meta;
use crate::report::DriveStatus;
use crate::schedule::jukebox::Playing;
use crate::site::{Site, SiteConfig};
use crate::sync::{Mutex, Tally, rank};
use crate::units::{show_name, show_path};
use crate::{library, text};
use anyhow::{Context, Result, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How long a library is given to put its media away. A tape takes minutes to write its index.
pub const STOP_LIMIT: Duration = Duration::from_secs(600);

pub fn medium_name(catalog: &Catalog, medium: MediumId) -> String {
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
    Media(Box<dyn library::Library>),
    Site(Arc<Site>),
}

pub fn open(source: &LibrarySource) -> Result<Opened> {
    #[derive(serde::Deserialize)]
    struct Kind {
        #[serde(deserialize_with = "text::any_case")]
        kind: String,
    }
    let path = match source {
        LibrarySource::Shelf { folders, active } => {
            return library::shelf(folders, *active).map(Opened::Media);
        }
        LibrarySource::File(path) => Path::new(path),
    };
    let opened = text::read(path).and_then(|text| match &text::toml::<Kind>(&text)?.kind[..] {
        "site" => {
            Ok(Opened::Site(text::toml::<SiteConfig>(&text)?.build(path.parent().unwrap_or(path))?.into()))
        }
        "shelf" | "changer" | "simulated" => library::describe(&text, path).map(Opened::Media),
        other => bail!("kind {other:?} is unknown; write shelf, changer, simulated or site"),
    });
    opened.with_context(|| show_path(path))
}

fn offline(library: LibraryId, why: &str) -> Fault {
    Fault::Offline(format!("library {library} is offline: {why}"))
}

pub(super) enum Attached {
    Media(Arc<LibraryService>),
    Site(Arc<Site>),
}

/// The libraries that are open, and what is known of their media.
pub struct Libraries {
    pub(super) io: Arc<DiskIo>,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) options: TierOptions,
    pub(super) open: Mutex<BTreeMap<LibraryId, Attached>, rank::Libraries>,
    /// Held by the one task that may write to media.
    pub(super) writer_turn: Mutex<(), rank::MediaWriter>,
    /// Counts the threads that look whether media are there.
    pub(super) looks: Tally,
}

impl Libraries {
    /// Opens a library. One whose description cannot be read is tried again at each use.
    pub fn attach(&self, library: LibraryId) -> Result<(), Fault> {
        let source = self.meta.view().holdings().libraries.get(&library).cloned();
        if self.open.lock().contains_key(&library) {
            return Ok(());
        }
        let opened = source.context("the catalog has lost it").and_then(|source| open(&source));
        // With the table locked, no library starts after `stop` has emptied it.
        let mut table = self.open.lock();
        let opened = self.lifecycle.require_writable().map_err(Into::into).and(opened);
        let opened = opened.map_err(|error| offline(library, &format!("{error:#}")))?;
        table.entry(library).or_insert_with(|| match opened {
            Opened::Media(media) => Attached::Media(LibraryService::start(media, self.options.strategy)),
            Opened::Site(site) => Attached::Site(site),
        });
        Ok(())
    }

    pub fn service(&self, library: LibraryId) -> Result<Arc<LibraryService>, Fault> {
        self.attach(library)?;
        self.services()
            .remove(&library)
            .ok_or_else(|| offline(library, "its description no longer has media"))
    }

    pub fn site(&self, library: LibraryId) -> Result<Arc<Site>, Fault> {
        self.attach(library)?;
        self.sites()
            .remove(&library)
            .ok_or_else(|| offline(library, "its description is no longer that of a site"))
    }

    /// The libraries with media that are open.
    pub fn services(&self) -> BTreeMap<LibraryId, Arc<LibraryService>> {
        let mut services = BTreeMap::new();
        for (id, attached) in self.open.lock().iter() {
            if let Attached::Media(service) = attached {
                services.insert(*id, service.clone());
            }
        }
        services
    }

    /// The other sites that are attached.
    pub fn sites(&self) -> BTreeMap<LibraryId, Arc<Site>> {
        let mut sites = BTreeMap::new();
        for (id, attached) in self.open.lock().iter() {
            if let Attached::Site(site) = attached {
                sites.insert(*id, site.clone());
            }
        }
        sites
    }

    pub fn drives(&self) -> Vec<DriveStatus> {
        self.services().iter().flat_map(|(library, service)| service.drives(*library)).collect()
    }

    /// Closes all libraries, and waits up to `limit` for each to put its media away.
    pub fn stop(&self, limit: Duration) {
        let services = self.services();
        self.open.lock().clear();
        for service in services.values() {
            service.stop(limit);
        }
    }

    pub fn medium(&self, id: MediumId) -> Result<Medium, Fault> {
        let medium = self.meta.view().holdings().media.get(&id).cloned();
        medium.ok_or_else(|| {
            Fault::Offline(format!("the catalog has lost medium #{id}; run `reelfs library import`"))
        })
    }

    /// Asks for a medium, to move about `bytes` no faster than `speed`.
    pub fn visit(
        &self,
        id: MediumId,
        bytes: u64,
        speed: f64,
        playing: Option<Playing>,
    ) -> Result<Visit, Fault> {
        let Medium { library, name, label, .. } = self.medium(id)?;
        Ok(self.service(library)?.visit(name, label, bytes, speed, playing))
    }

    pub fn is_on_a_shelf(&self, id: MediumId) -> bool {
        let service = self.medium(id).and_then(|medium| self.service(medium.library));
        service.is_ok_and(|service| service.library.is_shelf())
    }

    /// Puts a library's media away and closes it. If the catalog still has it, the next use opens it again.
    pub fn detach(&self, library: LibraryId) {
        let attached = self.open.lock().remove(&library);
        if let Some(Attached::Media(service)) = attached {
            service.stop(STOP_LIMIT);
        }
    }

    /// Why a library cannot be opened. A mount that only reads uses none, so there its description is enough.
    pub fn library_failure(&self, library: LibraryId) -> Option<String> {
        if self.lifecycle.is_writable() {
            return self.attach(library).err().map(|fault| fault.to_string());
        }
        let source = self.meta.view().holdings().libraries.get(&library).cloned()?;
        open(&source).err().map(|error| format!("{error:#}"))
    }

    pub fn put_medium(&self, id: Option<MediumId>, medium: Medium) -> Result<MediumId> {
        let mut catalog = self.meta.transact(&Caller::internal())?;
        let id = id.unwrap_or_else(|| {
            catalog.holdings().media.keys().next_back().map_or(0, |last| last.saturating_add(1))
        });
        if catalog.holdings().media.get(&id) != Some(&medium) {
            catalog.record(Record::Medium { id, medium });
        }
        Ok(id)
    }

    pub fn site_medium(&self, library: LibraryId) -> Option<MediumId> {
        self.meta
            .view()
            .holdings()
            .media
            .iter()
            .find(|(_, medium)| medium.library == library && medium.is_site)
            .map(|(id, _)| *id)
    }

    /// The media with these names, or with none given, all.
    pub fn media_named(&self, names: &[String]) -> Result<BTreeSet<MediumId>> {
        let catalog = self.meta.view();
        let media = &catalog.holdings().media;
        for name in names {
            let shown = show_name(name.as_bytes());
            let named = Vec::from_iter(media.values().filter(|medium| medium.name == *name));
            ensure!(!named.is_empty(), "there is no medium {shown}; `reelfs library list` names them");
            ensure!(
                named.iter().any(|medium| !medium.is_site),
                "{shown} is another site, and looks after its own files; `reelfs library remove` detaches it"
            );
        }
        Ok(media
            .iter()
            .filter(|(_, medium)| !medium.is_site && (names.is_empty() || names.contains(&medium.name)))
            .map(|(id, _)| *id)
            .collect())
    }
}
