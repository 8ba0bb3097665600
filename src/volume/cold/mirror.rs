//! Keeps a copy of another site's tree, as cold files.
//!
//! A file that is replaced there becomes a new inode here. The old one keeps its version, which the site no
//! longer serves, so whoever has it open gets its cached bytes or an error, and never a mixture.

use super::orders::Order;
use super::recall::{Viewing, onward};
use super::restore::Folders;
use crate::catalog::{Archive, Archived, Ino, LibraryId, MediumId, Name, Part, Record};
use crate::stream::Caller;
use crate::tier::medium::{Original, Spelled};
use crate::units::show_name;
use crate::volume::Volume;
use anyhow::{Context, Result};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

impl Volume {
    pub(super) fn site_medium(&self, library: LibraryId) -> Option<MediumId> {
        self.catalog
            .read()
            .holdings()
            .media
            .iter()
            .find(|(_, medium)| medium.library == library && medium.is_site)
            .map(|(id, _)| *id)
    }

    pub(in crate::volume) fn is_of_a_site(&self, ino: Ino) -> bool {
        let catalog = self.catalog.read();
        catalog
            .inode(ino)
            .and_then(|inode| inode.archived())
            .is_some_and(|archived| archived.archive.sums.is_empty())
    }

    pub(super) fn refresh(self: &Arc<Self>, order: &Order, libraries: &[LibraryId]) -> Result<()> {
        let (turn, mut files) = (self.cold.mirroring.lock(), Vec::new());
        for library in libraries {
            let followed = self.follow_site(order, *library).map(|mirrored| files.extend(mirrored));
            followed.unwrap_or_else(|error| order.fail(&format!("library {library}"), &error));
        }
        drop(turn);
        self.recall_all(order, files, true)
    }

    /// Returns the files that the site has.
    fn follow_site(&self, order: &Order, library: LibraryId) -> Result<Vec<Ino>> {
        let (site, medium) = (self.site(library)?, self.site_medium(library).context("it is no site")?);
        let tree = site.tree(&|| self.is_open_for_business());
        match &tree {
            Ok(_) => self.note_reached(medium),
            Err(error) => self.note_outage(medium, format!("{error:#}")),
        }
        let mut listed = BTreeMap::<Name, Original>::from_iter(
            tree?.into_iter().map(|file| (file.path.bytes().into(), file)),
        );
        let mirrored = Vec::from_iter(
            self.catalog
                .read()
                .archives()
                .filter(|(_, archived)| archived.archive.sums.is_empty())
                .map(|(ino, archived)| (ino, archived.archive.clone())),
        );
        let (mut files, mut elsewhere) = (Vec::new(), HashMap::new());
        for (ino, archive) in mirrored {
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
                Some(ino) => self.add_copies(*ino, archive),
                None => self
                    .make_cold(
                        Ino::ROOT,
                        &Original { path, ..original.clone() },
                        archive,
                        &Folders::default(),
                    )
                    .map(|ino| files.push(ino))
                    .map(|()| order.count(original.size)),
            };
            entered.unwrap_or_else(|error| order.fail(&show_name(&file), &error));
        }
        // Nothing on another site is ours to delete.
        let mut catalog = self.catalog.write();
        let dead = Vec::from_iter(
            catalog.holdings().dead.keys().filter(|(on, _)| *on == medium).map(|(_, file)| file.clone()),
        );
        dead.into_iter().for_each(|file| catalog.record(Record::Dead { medium, file, size: None }));
        Ok(files)
    }

    /// The site no longer has this version. The file goes too, unless another has it, or it was changed here.
    fn let_go(&self, ino: Ino, medium: MediumId) -> Result<()> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let Some((inode, Archived { mut archive, is_current })) =
            catalog.inode(ino).and_then(|inode| Some((inode, inode.archived()?.clone())))
        else {
            return Ok(());
        };
        Arc::make_mut(&mut archive).copies.retain(|copy| copy[0].medium != medium);
        let (is_whole, is_unchanged) =
            (inode.map().is_some_and(|map| map.read().absent() == 0), self.is_archived(&catalog, ino));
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
            .take_while(|(depth, (folder, name))| self.unlink(*folder, name, *depth > 0).is_ok())
        {
            self.watcher.get().inspect(|watcher| {
                [Some(&name[..]), None].into_iter().for_each(|name| watcher(*folder, name))
            });
            self.announce(chain[depth]);
        }
        Ok(())
    }

    pub(super) fn fetch(self: &Arc<Self>, order: &Order, ino: Ino, site: &str) -> Result<()> {
        let (catalog, caller) = (self.catalog.read(), Caller::internal());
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
        let (viewing, absent) = (
            self.known_rate(&catalog, ino).map(|rate| Viewing { origin: 0, rate }),
            catalog.get(ino)?.map().map_or(0, |map| map.read().absent()),
        );
        drop(catalog);
        order.expect(absent);
        let file = self.attach_handle(ino)?;
        let turn = file.file.recalling.lock();
        let is_under_way = self.cold.recalls.lock().iter().any(|recall| recall.ino == ino);
        let claim = if is_under_way {
            None
        } else {
            self.start_recall(ino, &onward(0), viewing, Some(medium), &caller)?
        };
        drop(turn);
        claim.map_or(Ok(()), |claim| {
            self.finish_recall(&claim, &caller, &|bytes| order.advance(bytes)).map(|()| order.count(absent))
        })?;
        Ok(())
    }
}
