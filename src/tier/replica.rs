//! Keeps a copy of another site's tree, as cold files.
//!
//! A file that is replaced there becomes a new inode here. The old one keeps its version, which the site no
//! longer serves, so whoever has it open gets its cached bytes or an error, and never a mixture.

use super::libraries::Libraries;
use super::recall::{Recalls, Viewing, onward};
use super::restore::{Folders, add_copies, make_cold};
use super::task::Task;
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{Archive, Archived, Ino, LibraryId, MediumId, Name, Part, Record};
use crate::file::{Files, Handle};
use crate::library::medium::{Original, Spelled};
use crate::meta::{Event, Meta, settings};
use crate::sync::{Mutex, rank};
use crate::units::show_name;
use anyhow::{Context, Result};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Follows the trees of other sites.
pub struct Replica {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) libraries: Arc<Libraries>,
    pub(super) recalls: Arc<Recalls>,
    /// Held while a tree is brought up to date.
    pub(super) turn: Mutex<(), rank::ReplicaTurn>,
}

impl Replica {
    pub fn refresh(&self, task: &Task, libraries: &[LibraryId]) -> Result<()> {
        let turn = self.turn.lock();
        let mut files = Vec::new();
        for library in libraries {
            let followed = self.follow_site(task, *library).map(|replicated| files.extend(replicated));
            followed.unwrap_or_else(|error| task.fail(&format!("library {library}"), &error));
        }
        drop(turn);
        self.recalls.recall_all(task, files, true)
    }

    /// Returns the files that the site has.
    fn follow_site(&self, task: &Task, library: LibraryId) -> Result<Vec<Ino>> {
        let (site, medium) =
            (self.libraries.site(library)?, self.libraries.site_medium(library).context("it is no site")?);
        let tree = site.tree(&|| self.lifecycle.is_writable());
        match &tree {
            Ok(_) => self.libraries.note_reached(medium),
            Err(error) => self.libraries.note_outage(medium, format!("{error:#}")),
        }
        let mut listed = BTreeMap::<Name, Original>::from_iter(
            tree?.into_iter().map(|file| (file.path.bytes().into(), file)),
        );
        let replicated = Vec::from_iter(
            self.meta
                .view()
                .archives()
                .filter(|(_, archived)| archived.archive.sums.is_empty())
                .map(|(ino, archived)| (ino, archived.archive.clone())),
        );
        let mut files = Vec::new();
        let mut elsewhere = HashMap::new();
        for (ino, archive) in replicated {
            match archive.parts().find(|part| part.medium == medium) {
                Some(part) if listed.get(&part.file).is_some_and(|file| file.id == archive.id) => {
                    files.extend(listed.remove(&part.file).map(|_| ino))
                }
                Some(_) => self.let_go(ino, medium)?,
                None => {
                    _ = elsewhere.insert((archive.id, archive.size, archive.copies[0][0].file.clone()), ino)
                }
            }
        }
        for (file, original) in listed {
            let copy = vec![Part { medium, file: file.clone(), range: 0..original.size }];
            let archive =
                Archive { id: original.id, size: original.size, sums: Vec::new(), copies: vec![copy] };
            let path = Spelled::new(
                &[site.folder.as_bytes(), &file][usize::from(site.folder.is_empty())..].join(&b'/'),
            );
            let entered = match elsewhere.get(&(original.id, original.size, file.clone())) {
                Some(ino) => add_copies(&self.meta, *ino, archive),
                None => make_cold(
                    &self.meta,
                    Ino::ROOT,
                    &Original { path, ..original.clone() },
                    archive,
                    &Folders::default(),
                )
                .map(|ino| files.push(ino))
                .map(|()| task.count(original.size)),
            };
            entered.unwrap_or_else(|error| task.fail(&show_name(&file), &error));
        }
        // Nothing on another site is ours to delete.
        let mut catalog = self.meta.edit();
        let dead = Vec::from_iter(
            catalog.holdings().dead.keys().filter(|(on, _)| *on == medium).map(|(_, file)| file.clone()),
        );
        dead.into_iter().for_each(|file| catalog.record(Record::Dead { medium, file, size: None }));
        Ok(files)
    }

    /// The site no longer has this version. The file goes too, unless another has it, or it was changed here.
    fn let_go(&self, ino: Ino, medium: MediumId) -> Result<()> {
        let mut catalog = self.meta.transact(&Caller::internal())?;
        let Some((inode, Archived { mut archive, is_current })) =
            catalog.inode(ino).and_then(|inode| Some((inode, inode.archived()?.clone())))
        else {
            return Ok(());
        };
        Arc::make_mut(&mut archive).copies.retain(|copy| copy[0].medium != medium);
        let is_whole = inode.map().is_some_and(|map| map.read().absent() == 0);
        let is_unchanged = self.files.is_archived(&catalog, ino);
        if !archive.copies.is_empty() || !is_unchanged && is_whole {
            catalog.record(Record::Archive {
                ino,
                archived: (!archive.copies.is_empty()).then_some(Archived { archive, is_current }),
            });
            return Ok(());
        }
        let chain = Vec::from_iter(
            catalog.ancestry(ino).map(|(ino, _)| ino).filter(|_| is_unchanged && inode.links > 0),
        );
        let name_in = |pair: &[Ino]| {
            Some((
                pair[1],
                catalog.folder(pair[1]).ok()?.after(0).find(|entry| entry.2 == pair[0])?.1.clone(),
            ))
        };
        let entries = Vec::from_iter(chain.windows(2).map_while(name_in));
        drop(catalog);
        // Folders go with their last file.
        for (depth, (folder, name)) in entries
            .iter()
            .enumerate()
            .take_while(|(depth, (folder, name))| self.files.unlink(*folder, name, *depth > 0).is_ok())
        {
            self.meta.publish(Event::EntryRemoved { folder: *folder, name });
            self.meta.publish(Event::Changed(*folder));
            self.meta.publish(Event::Changed(chain[depth]));
        }
        Ok(())
    }

    pub fn fetch(&self, task: &Task, ino: Ino, site: &str) -> Result<()> {
        let catalog = self.meta.view();
        let caller = Caller::internal();
        let is_there = |part: &&Part| {
            catalog
                .holdings()
                .media
                .get(&part.medium)
                .is_some_and(|medium| medium.is_site && medium.name == site)
        };
        let part = catalog.get(ino)?.archived().and_then(|archived| archived.archive.parts().find(is_there));
        let medium = part
            .with_context(|| {
                format!(
                    "no attached site named {} has the file; set `name` in that site's description",
                    show_name(site.as_bytes())
                )
            })?
            .medium;
        let viewing = settings::known_rate(&catalog, ino).map(|rate| Viewing { origin: 0, rate });
        let absent = catalog.get(ino)?.map().map_or(0, |map| map.read().absent());
        drop(catalog);
        task.expect(absent);
        let file = Handle::hold(&self.files, ino)?;
        let turn = file.recall_turn(&caller)?;
        let is_under_way = !self.recalls.of_file(ino).is_empty();
        let hold = if is_under_way {
            None
        } else {
            self.recalls.start_recall(ino, &onward(0), viewing, Some(medium), &caller)?
        };
        drop(turn);
        hold.map_or(Ok(()), |hold| {
            self.recalls
                .finish_recall(&hold, &caller, &|bytes| task.advance(bytes))
                .map(|()| task.count(absent))
        })?;
        Ok(())
    }
}
