//! What the volume does for its copies by itself: it verifies them on a schedule, makes those that have failed
//! again, and keeps the manifests' owners and modes up to date.

use super::archive::Archiver;
use super::health::{depends_on_archive, files_with_flaws};
use super::libraries::Libraries;
use super::options::TierOptions;
use super::relist::{Relister, is_listing_stale};
use super::task::Task;
use super::verify::{Subject, is_within, subjects, verify_parts};
use crate::catalog::{Catalog, Ino, MediumId, Part, Verdict};
use crate::file::Files;
use crate::meta::Meta;
use anyhow::Result;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// A medium that has been away for less than this may only be unplugged, so its copies are not yet made again.
const OUTAGE_GRACE: Duration = Duration::from_secs(86_400);

/// Finds the copies that need seeing to.
pub struct Upkeep {
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) archiver: Arc<Archiver>,
    pub(super) options: TierOptions,
    pub(super) relister: Arc<Relister>,
}

impl Upkeep {
    pub fn is_upkeep_due(&self) -> bool {
        let catalog = self.meta.view();
        !self.media_to_verify(&catalog).is_empty()
            || !self.files_to_repair(&catalog).is_empty()
            || !files_to_relist(&catalog).is_empty()
    }

    pub fn run(&self, task: &Task) -> Result<()> {
        let media = self.media_to_verify(&self.meta.view());
        let due = self.parts_to_verify(&media);
        verify_parts(&self.libraries, task, &media, &due)?;
        let catalog = self.meta.view();
        let files = BTreeSet::from_iter(self.files_to_repair(&catalog));
        let stale = files_to_relist(&catalog);
        drop(catalog);
        if !files.is_empty() {
            self.archiver.archive(task, files.into_iter().collect(), 1)?;
        }
        self.relister.relist(task, &stale)
    }

    /// The media that have a part whose turn has come, or that could not be reached last time.
    fn media_to_verify(&self, catalog: &Catalog) -> BTreeSet<MediumId> {
        let mut media = BTreeSet::from_iter(catalog.outages().keys().copied());
        if let Some(period) = self.options.verify_every {
            for (ino, archived) in catalog.archives() {
                let due = archived.archive.parts().filter(|part| !was_checked(catalog, ino, part, period));
                media.extend(due.map(|part| part.medium));
            }
        }
        media.retain(|id| catalog.holdings().media.get(id).is_some_and(|medium| !medium.is_site));
        media
    }

    /// Parts that are halfway to their turn are taken along, so that a medium is loaded about twice a period.
    fn parts_to_verify(&self, media: &BTreeSet<MediumId>) -> Vec<Subject> {
        let Some(period) = self.options.verify_every else { return Vec::new() };
        let catalog = self.meta.view();
        subjects(&catalog, |ino, part| {
            media.contains(&part.medium) && !was_checked(&catalog, ino, part, period / 2)
        })
    }

    /// The files that have lost a copy, can still be read, and have somewhere to go.
    fn files_to_repair(&self, catalog: &Catalog) -> Vec<Ino> {
        let grace = self.options.verify_every.map_or(OUTAGE_GRACE, |period| period.min(OUTAGE_GRACE));
        let may_return = |copy: &Vec<Part>| {
            let mut outages = copy.iter().filter_map(|part| catalog.outages().get(&part.medium));
            outages.any(|outage| is_within(outage.since, grace))
        };
        let mut files = files_with_flaws(catalog);
        files.retain(|&ino| {
            let is_cold = depends_on_archive(catalog, ino);
            let is_readable = !is_cold || catalog.good_copies(ino) > 0;
            let is_needed = is_cold || self.files.is_archived(catalog, ino);
            let has_lost_one = !catalog.failed_copies(ino).iter().all(may_return);
            is_readable && is_needed && has_lost_one && may_fit_another_copy(catalog, ino)
        });
        files
    }
}

fn was_checked(catalog: &Catalog, ino: Ino, part: &Part, age: Duration) -> bool {
    match catalog.part_state(ino, part).verdict {
        Verdict::Unverified => false,
        Verdict::Good { at, .. } | Verdict::Bad { at, .. } => is_within(at, age),
    }
}

/// By the room that the media had when they were last loaded.
fn may_fit_another_copy(catalog: &Catalog, ino: Ino) -> bool {
    let Some(archive) = catalog.archive_of(ino) else { return false };
    let taken = super::archive::media_taken(catalog, ino, archive);
    let mut room = 0u64;
    for (id, medium) in &catalog.holdings().media {
        if !medium.is_site && !taken.contains(id) && !catalog.outages().contains_key(id) {
            room = room.saturating_add(medium.free.unwrap_or(u64::MAX));
        }
    }
    room > archive.size
}

fn files_to_relist(catalog: &Catalog) -> Vec<Ino> {
    let mut files = Vec::new();
    for (ino, archived) in catalog.archives() {
        if archived.archive.parts().any(|part| is_listing_stale(catalog, ino, part)) {
            files.push(ino);
        }
    }
    files
}
