//! What `reelfs library list` shows.

use super::libraries::{Libraries, medium_name};
use crate::catalog::{LibraryId, LibrarySource};
use crate::layout::span;
use crate::report::Library;
use crate::report::MediumStatus;
use crate::units::show_name;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

impl Libraries {
    pub fn list(&self) -> Vec<Library> {
        self.look_at_all_media();
        let media = self.describe_media();
        let holdings = self.meta.view().holdings().libraries.clone();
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
        let sites = self.sites();
        let catalog = self.meta.view();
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
