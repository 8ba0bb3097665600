//! Gives up media and libraries. Nothing on them is touched, and none is given up while it has a last copy.

use super::access::MediaAccess;
use super::health::depends_on_archive;
use super::libraries::Libraries;
use super::replica::Replica;
use super::task::Task;
use super::verify::{Depth, Verifier};
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{Archive, Archived, Catalog, Ino, LibraryId, LibrarySource, MediumId, Part, Record};
use crate::file::Files;
use crate::meta::Meta;
use crate::units::show_name;
use anyhow::{Result, anyhow, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The archive without the copies that have a part on these media.
fn without(archive: &Archive, media: &BTreeSet<MediumId>) -> Archive {
    let mut rest = archive.clone();
    rest.copies.retain(|copy| copy.iter().all(|part| !media.contains(&part.medium)));
    rest
}

/// Carries out `reelfs library remove` and `forget`.
pub struct Remover {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) replica: Arc<Replica>,
}

impl Remover {
    pub fn remove_library(&self, task: &Task, library: LibraryId) -> Result<()> {
        let _access = MediaAccess::for_writing(&self.libraries)?;
        let _replica_turn = self.replica.turn.lock();
        let catalog = self.meta.view();
        ensure!(
            catalog.holdings().libraries.contains_key(&library),
            "there is no library {library}; `reelfs library list` shows their numbers"
        );
        let its_media = catalog.holdings().media.iter().filter(|(_, medium)| medium.library == library);
        let media = BTreeSet::from_iter(its_media.map(|(id, _)| *id));
        drop(catalog);
        self.give_up(task, &media)?;
        self.meta.transact(&Caller::internal())?.record(Record::ForgetLibrary { id: library });
        self.libraries.detach(library);
        Ok(self.meta.sync(&Caller::internal())?)
    }

    pub fn forget_media(&self, task: &Task, names: &[String]) -> Result<()> {
        ensure!(!names.is_empty(), "name the media to forget; `reelfs library list` shows them");
        let _access = MediaAccess::for_writing(&self.libraries)?;
        let mut ids = self.libraries.media_named(names)?;
        // A medium that has taken the place of a lost one has the same name. The lost one is meant.
        let catalog = self.meta.view();
        let name_of = |id: &MediumId| &catalog.holdings().media[id].name;
        let lost = BTreeSet::from_iter(catalog.outages().keys().filter(|id| ids.contains(id)).map(name_of));
        ids.retain(|id| catalog.outages().contains_key(id) || !lost.contains(name_of(id)));
        let media = Vec::from_iter(ids.iter().map(|id| catalog.holdings().media[id].clone()));
        drop(catalog);
        self.give_up(task, &ids)?;
        for medium in media {
            self.libraries.drop_folder(&medium)?;
            if let Some(LibrarySource::File(_)) = self.meta.view().holdings().libraries.get(&medium.library) {
                task.note(format!(
                    "while its library has {}, `reelfs library add` and `import` take what is there for a new medium",
                    show_name(medium.name.as_bytes())
                ));
            }
        }
        Ok(self.meta.sync(&Caller::internal())?)
    }

    /// Whether the disks alone cannot give all of the file to someone who may still ask for it.
    fn needs_a_copy(&self, catalog: &Catalog, ino: Ino) -> bool {
        let Some(inode) = catalog.inode(ino) else { return false };
        let has_losses = inode.map().is_some_and(|map| map.read().lost(&(0..u64::MAX)) > 0);
        let is_damaged = has_losses || !catalog.damage(ino).is_empty();
        let is_in_use = inode.links > 0 || self.files.is_open(ino);
        is_in_use && (is_damaged || depends_on_archive(catalog, ino))
    }

    /// Takes the media and their copies out of the catalog. The caller keeps new copies from being made.
    fn give_up(&self, task: &Task, media: &BTreeSet<MediumId>) -> Result<()> {
        let mut files = Vec::new();
        for (ino, archived) in self.meta.view().archives() {
            if archived.archive.parts().any(|part| media.contains(&part.medium)) {
                files.push((ino, without(&archived.archive, media)));
            }
        }
        files.sort_by_key(|(ino, rest)| (rest.parts().next().map(|part| part.medium), *ino));
        let proved = self.prove_other_copies(task, &files)?;
        let mut unprotected = 0;
        for (ino, _) in files {
            let mut catalog = self.meta.transact(&Caller::internal())?;
            let Some(archived) = catalog.inode(ino).and_then(|inode| inode.archived()).cloned() else {
                continue;
            };
            let has_other = proved.get(&ino).is_some_and(|copy| catalog.copy_counts(ino, copy));
            ensure!(
                has_other || !self.needs_a_copy(&catalog, ino),
                "{} has come to depend on its copy there meanwhile; run this again",
                show_name(&catalog.path(ino))
            );
            let rest = without(&archived.archive, media);
            task.count(rest.size);
            if rest.copies.is_empty() {
                unprotected += u64::from(catalog.get(ino)?.links > 0);
                catalog.record(Record::Archive { ino, archived: None });
            } else {
                let archived = Archived { archive: Arc::new(rest), ..archived };
                catalog.record(Record::Archive { ino, archived: Some(archived) });
            }
        }
        for &id in media {
            self.meta.transact(&Caller::internal())?.record(Record::ForgetMedium { id });
        }
        if unprotected > 0 {
            task.note(format!("files that are now only on the disks, until `reelfs archive`: {unprotected}"));
        }
        Ok(())
    }

    /// Finds a good copy among the rest for each file that needs one, or else names the files that have none.
    fn prove_other_copies(&self, task: &Task, files: &[(Ino, Archive)]) -> Result<BTreeMap<Ino, Vec<Part>>> {
        let mut verifier = Verifier::new(&self.libraries, &|| true);
        let mut proved = BTreeMap::new();
        let mut stranded = 0;
        for (ino, rest) in files {
            self.lifecycle.require_writable()?;
            if !self.needs_a_copy(&self.meta.view(), *ino) {
                continue;
            }
            let mut proof = verifier.prove(*ino, rest, 1, Depth::Proof);
            if let Some(copy) = proof.good.pop() {
                proved.insert(*ino, copy);
                continue;
            }
            stranded += 1;
            let why = if proof.faults.is_empty() {
                anyhow!("its last copy is there")
            } else {
                anyhow!("its last copy is there, since the others fail ({})", proof.causes())
            };
            task.fail(&self.meta.path(*ino), &why);
        }
        ensure!(
            stranded == 0,
            "nothing was given up; first recall the files that have their last copy there ({stranded}), archive them to another medium, or delete them"
        );
        Ok(proved)
    }
}
