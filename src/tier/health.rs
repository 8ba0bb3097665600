//! Remembers which media cannot be reached and which copies are bad, and says so in `status`.

use super::libraries::{Libraries, medium_name};
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, Medium, MediumId, Outage, Part, Record, Timestamp, Verdict};
use crate::library;
use crate::library::{Fault, LibraryService, NOT_IN_LIBRARY};
use crate::sync::spawn;
use crate::units::show_name;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A line of `status` names this many files, and counts the rest.
const MOST_NAMED: usize = 10;
/// A look at a medium can hang for good, and then keeps its thread.
const MOST_LOOKS: u64 = 4;
/// `status` must stay quick.
const STATUS_WAIT: Duration = Duration::from_millis(500);
/// A sleeping disk has spun up by then.
const LIST_WAIT: Duration = Duration::from_secs(15);

/// A medium to look at, and its library.
struct Look {
    id: MediumId,
    medium: Medium,
    service: Arc<LibraryService>,
    /// It was last found missing from the library, so being listed there again ends its outage.
    was_unlisted: bool,
}

impl Look {
    /// What can be told without a load, given the media that the library lists.
    fn outcome(&self, listed: Option<&Vec<String>>) -> Option<Result<(), Fault>> {
        if let Some(root) = self.service.library.at_hand(&self.medium.name) {
            return Some(library::check_label(root, self.medium.label?));
        }
        if !listed?.contains(&self.medium.name) {
            return Some(Err(Fault::Offline(NOT_IN_LIBRARY.into())));
        }
        self.was_unlisted.then_some(Ok(()))
    }
}

/// Whether some of the file can be had only from its archive.
pub fn depends_on_archive(catalog: &Catalog, ino: Ino) -> bool {
    catalog.inode(ino).and_then(|inode| inode.map()).is_some_and(|map| map.read().absent() > 0)
}

fn name_files(catalog: &Catalog, files: &[Ino]) -> String {
    let names = Vec::from_iter(files.iter().take(MOST_NAMED).map(|ino| show_name(&catalog.path(*ino))));
    match files.len() - names.len() {
        0 => names.join(", "),
        rest => format!("{} and {rest} more", names.join(", ")),
    }
}

/// The files that have a copy which does not count.
pub fn files_with_flaws(catalog: &Catalog) -> Vec<Ino> {
    let mut files = catalog.files_with_bad_parts().clone();
    if !catalog.outages().is_empty() {
        for (ino, archived) in catalog.archives() {
            if archived.archive.parts().any(|part| catalog.outages().contains_key(&part.medium)) {
                files.insert(ino);
            }
        }
    }
    files.into_iter().filter(|ino| catalog.inode(*ino).is_some_and(|inode| inode.links > 0)).collect()
}

/// What the catalog knows to be wrong with files' copies. No medium is looked at.
pub fn file_problems(catalog: &Catalog) -> Vec<String> {
    let mut unreadable = Vec::new();
    let mut lacking = Vec::new();
    for ino in files_with_flaws(catalog) {
        let Some(archived) = catalog.inode(ino).and_then(|inode| inode.archived()) else { continue };
        let is_cold = depends_on_archive(catalog, ino);
        let is_of_a_site = archived.archive.sums.is_empty() && archived.archive.size > 0;
        if is_cold && catalog.good_copies(ino) == 0 {
            unreadable.push(ino);
        } else if (is_cold || archived.is_current) && !is_of_a_site && !catalog.failed_copies(ino).is_empty()
        {
            lacking.push(ino);
        }
    }
    let first_cause = |files: &[Ino]| {
        let copies = &catalog.archive_of(files[0])?.copies;
        copies.iter().find_map(|copy| catalog.flaw_of_copy(files[0], copy))
    };
    let mut problems = Vec::new();
    if !unreadable.is_empty() {
        problems.push(format!(
            "cold files have no good copy: {} ({}); bring the copies back and run `reelfs library verify`, or delete the files",
            name_files(catalog, &unreadable),
            first_cause(&unreadable).unwrap_or_default()
        ));
    }
    if !lacking.is_empty() {
        problems.push(format!(
            "files have lost a copy: {} ({}); `reelfs archive` makes it again",
            name_files(catalog, &lacking),
            first_cause(&lacking).unwrap_or_default()
        ));
    }
    problems
}

impl Libraries {
    /// What is known to be wrong with the cold tier, for `status`.
    pub fn problems(&self) -> Vec<String> {
        self.look_for_returned_media();
        let libraries = Vec::from_iter(self.meta.view().holdings().libraries.keys().copied());
        let mut problems = Vec::new();
        for library in libraries {
            if let Some(failure) = self.library_failure(library) {
                problems.push(format!("library {library} cannot be used: {failure}"));
            }
        }
        for drive in self.drives() {
            if let Some(why) = drive.failure {
                let number = drive.number;
                let library = drive.library;
                problems.push(format!("drive {number} of library {library} has failed ({why}); see to it"));
            }
        }
        let catalog = self.meta.view();
        for (id, outage) in catalog.outages() {
            let remedy = match catalog.holdings().media.get(id) {
                Some(medium) if medium.is_site => "see to it, or give it up with `reelfs library remove`",
                _ => {
                    "bring it back and run `reelfs library verify`, or give it up with `reelfs library forget`"
                }
            };
            problems.push(format!("{}; {remedy}", outage.why));
        }
        problems.extend(file_problems(&catalog));
        problems
    }

    /// The medium has answered, under its own label.
    pub fn note_reached(&self, medium: MediumId) {
        if !self.meta.view().outages().contains_key(&medium) || !self.lifecycle.is_writable() {
            return;
        }
        let mut catalog = self.meta.edit();
        tracing::info!("{} is back", medium_name(&catalog, medium));
        catalog.record(Record::Outage { medium, outage: None });
    }

    /// The medium could not be reached, for a reason that names it.
    pub fn note_outage(&self, medium: MediumId, why: String) {
        if !self.lifecycle.is_writable() {
            return;
        }
        let mut catalog = self.meta.edit();
        let known = catalog.outages().get(&medium);
        if known.is_some_and(|known| known.why == why) || !catalog.holdings().media.contains_key(&medium) {
            return;
        }
        let since = known.map_or_else(Timestamp::now, |known| known.since);
        tracing::warn!("{why}");
        catalog.record(Record::Outage { medium, outage: Some(Outage { since, why }) });
    }

    /// Notes what the outcome of some work on a medium says of the medium as a whole.
    pub fn note_access<T>(&self, medium: MediumId, outcome: &Result<T, Fault>) {
        match outcome {
            Ok(_) | Err(Fault::File(_)) => self.note_reached(medium),
            Err(fault) if fault.is_outage() => self.note_outage(medium, fault.to_string()),
            Err(_) => {}
        }
    }

    pub fn note_verdict(&self, ino: Ino, version: uuid::Uuid, part: &Part, verdict: Verdict) {
        let is_bad = matches!(verdict, Verdict::Bad { .. });
        let mut catalog = match self.meta.transact(&Caller::internal()) {
            Ok(catalog) => catalog,
            // A bad copy must stop counting even on a full volume.
            Err(_) if is_bad && self.lifecycle.is_writable() => self.meta.edit(),
            Err(_) => return,
        };
        if catalog.archive_of(ino).is_some_and(|archive| archive.id == version) {
            catalog.update_part(ino, part, |state| {
                state.verdict = verdict;
                state.is_replaced &= !is_bad;
            });
        }
    }

    /// Ends the outages of the media that are plainly back.
    pub fn look_for_returned_media(&self) {
        let media = BTreeSet::from_iter(self.meta.view().outages().keys().copied());
        self.look_at(&media, false, STATUS_WAIT);
    }

    /// Notes the shelves that cold files depend on, and that have gone while the volume was not mounted.
    pub fn look_for_needed_media(&self) {
        let catalog = self.meta.view();
        let cold = catalog.archives().filter(|(ino, _)| depends_on_archive(&catalog, *ino));
        let media = cold.flat_map(|(_, archived)| archived.archive.parts()).map(|part| part.medium).collect();
        drop(catalog);
        self.look_at(&media, false, STATUS_WAIT);
    }

    /// Finds out which media are there, as far as that takes no load.
    pub fn look_at_all_media(&self) {
        let media = BTreeSet::from_iter(self.meta.view().holdings().media.keys().copied());
        self.look_at(&media, true, LIST_WAIT);
    }

    fn look_at(&self, media: &BTreeSet<MediumId>, asks_robots: bool, wait: Duration) {
        let mut looks = Vec::new();
        for &id in media {
            let Some(medium) = self.medium(id).ok().filter(|medium| !medium.is_site) else { continue };
            let Ok(service) = self.service(medium.library) else { continue };
            let was_unlisted = self
                .meta
                .view()
                .outages()
                .get(&id)
                .is_some_and(|outage| outage.why.ends_with(NOT_IN_LIBRARY));
            if asks_robots || service.library.at_hand(&medium.name).is_some() {
                looks.push(Look { id, medium, service, was_unlisted });
            }
        }
        if looks.is_empty() {
            return;
        }
        let Some(counted) = self.looks.lease_within(1, MOST_LOOKS) else { return };
        looks.sort_by_key(|look| look.medium.library);
        let (sender, outcomes) = crossbeam::channel::bounded(looks.len());
        spawn("look", move || {
            for in_library in looks.chunk_by(|a, b| a.medium.library == b.medium.library) {
                let listed = in_library[0].service.library.glance();
                for look in in_library {
                    if let Some(outcome) = look.outcome(listed.as_ref()) {
                        let named = outcome.map_err(|fault| fault.naming(&library::title(&look.medium.name)));
                        let _ = sender.send((look.id, named));
                    }
                }
            }
            drop(counted);
        });
        let deadline = Instant::now() + wait;
        while let Ok((id, outcome)) = outcomes.recv_deadline(deadline) {
            self.note_access(id, &outcome);
        }
    }
}
