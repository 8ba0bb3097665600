//! Deletes dead files from media: the copies of deleted files and of older versions.
//!
//! A file is deleted only if it is still the one that we wrote, and no live copy leads to it under any spelling.

use super::access::MediaAccess;
use super::libraries::{Libraries, medium_name};
use super::task::Task;
use super::verify::subjects;
use crate::caller::Caller;
use crate::catalog::{MediumId, Name, Part, Record, Timestamp};
use crate::layout::span;
use crate::library::medium::{Entry, Listing};
use crate::library::{Fault, medium};
use crate::meta::Meta;
use crate::units::show_name;
use anyhow::{Result, anyhow, bail};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// FAT keeps times in steps of two seconds.
const TIME_STEP_SECONDS: u64 = 2;

struct DeadFile {
    name: Name,
    size: u64,
}

/// What becomes of a dead file.
enum Fate {
    Delete,
    /// It has another time than we gave it, so it is deleted only if it still holds what this entry says.
    DeleteIfUnchanged(Box<Entry>),
    /// It is not there any more.
    Gone,
    /// Its very name is a live copy's now.
    NameReused,
    /// It is a live copy under another spelling.
    SharedWithLive,
    /// Someone has changed or replaced it.
    Foreign,
    /// A live copy of its size is missing, and this may be that one under a new name.
    InDoubt,
}

fn decide(root: &Path, dead: &[DeadFile], live: &[Part]) -> io::Result<Vec<Fate>> {
    let listing = Listing::read(root)?;
    let live_names = HashSet::<&Name>::from_iter(live.iter().map(|part| &part.file));
    let mut live_files = HashSet::new();
    let mut unaccounted_sizes = HashSet::new();
    for part in live {
        match listing.resolve(root, &part.file)? {
            Some(found) if !found.listed_as.is_empty() => live_files.extend(found.listed_as),
            _ => _ = unaccounted_sizes.insert(span(&part.range)),
        }
    }
    let entries = medium::manifest(root)?.0;
    let entries = HashMap::<&[u8], _>::from_iter(entries.iter().map(|entry| (entry.file.bytes(), entry)));
    let decide_one = |file: &DeadFile| {
        if live_names.contains(&file.name) {
            return io::Result::Ok(Fate::NameReused);
        }
        let Some(found) = listing.resolve(root, &file.name)? else { return Ok(Fate::Gone) };
        if found.listed_as.iter().any(|name| live_files.contains(name)) {
            return Ok(Fate::SharedWithLive);
        }
        if found.metadata.len() != file.size {
            return Ok(Fate::Foreign);
        }
        if unaccounted_sizes.contains(&file.size) {
            return Ok(Fate::InDoubt);
        }
        let modified = Timestamp::from(found.metadata.modified()?).seconds();
        Ok(match entries.get(&file.name[..]) {
            Some(entry) if entry.original.modified.seconds().abs_diff(modified) > TIME_STEP_SECONDS => {
                Fate::DeleteIfUnchanged(Box::new((*entry).clone()))
            }
            _ => Fate::Delete,
        })
    };
    dead.iter().map(decide_one).collect()
}

/// Carries out `reelfs library reclaim`.
pub struct Reclaimer {
    pub(super) meta: Arc<Meta>,
    pub(super) libraries: Arc<Libraries>,
}

impl Reclaimer {
    pub fn reclaim_media(&self, task: &Task, names: &[String], takes_over: bool) -> Result<()> {
        let media = self.libraries.media_named(names)?;
        let mut access = MediaAccess::for_writing(&self.libraries)?;
        let mut dead = BTreeMap::<MediumId, Vec<DeadFile>>::new();
        for ((medium, name), size) in &self.meta.view().holdings().dead {
            if media.contains(medium) {
                dead.entry(*medium).or_default().push(DeadFile { name: name.clone(), size: *size });
                task.expect(*size);
            }
        }
        let live = subjects(&self.meta.view(), |_, part| dead.contains_key(&part.medium));
        // A crash must not bring back a file whose only copy has gone.
        self.meta.sync(&Caller::internal())?;
        for (id, files) in dead {
            let live =
                Vec::from_iter(live.iter().map(|live| &live.part).filter(|part| part.medium == id).cloned());
            let outcome = self
                .require_sole_use(&mut access, id, takes_over)
                .and_then(|()| self.reclaim_medium(task, &mut access, id, &files, &live));
            if let Err(error) = outcome {
                task.fail("a medium is passed over", &error);
            }
        }
        Ok(self.meta.sync(&Caller::internal())?)
    }

    fn require_sole_use(&self, access: &mut MediaAccess, id: MediumId, takes_over: bool) -> Result<()> {
        let us = self.meta.config().uuid;
        if takes_over {
            access.run(id, 0, |root| medium::set_users(root, &[us]))?;
        }
        if let Some(other) = access.run(id, 0, medium::users)?.into_iter().find(|user| *user != us) {
            let name = medium_name(&self.meta.view(), id);
            bail!(
                "volume {other} uses medium {name} too, and may need these files; if it is gone for good, pass --take-over"
            );
        }
        Ok(())
    }

    fn reclaim_medium(
        &self,
        task: &Task,
        access: &mut MediaAccess,
        id: MediumId,
        dead: &[DeadFile],
        live: &[Part],
    ) -> Result<()> {
        let title = format!("medium {}", medium_name(&self.meta.view(), id));
        let mut fates = access.run(id, 0, |root| decide(root, dead, live))?;
        let mut unlisted = Vec::new();
        for (file, fate) in dead.iter().zip(&mut fates) {
            if let Fate::DeleteIfUnchanged(entry) = fate {
                let part = Part { medium: id, file: file.name.clone(), range: entry.range.clone() };
                *fate = match access.verify(&part, &entry.crc32c, &|_| {}) {
                    Ok(()) => Fate::Delete,
                    Err(Fault::File(_)) => Fate::Foreign,
                    Err(fault) => return Err(fault.into()),
                };
            }
            if !matches!(fate, Fate::NameReused | Fate::InDoubt) {
                unlisted.push(&file.name[..]);
            }
        }
        access.run(id, 0, |root| medium::unlist(root, &unlisted))?;
        let mut freed = 0;
        for (file, fate) in dead.iter().zip(fates) {
            let subject = format!("{title}: {}", show_name(&file.name));
            task.advance(file.size);
            match fate {
                Fate::Delete => {
                    access.run(id, 0, |root| medium::delete(root, &file.name))?;
                    task.count(file.size);
                    freed += file.size;
                }
                Fate::SharedWithLive => task.note(format!("{subject} stays: it is also the copy of a live file")),
                Fate::Foreign => task.note(format!(
                    "{subject} stays: it has changed since it was archived; delete it by hand if nobody wants it"
                )),
                Fate::InDoubt => {
                    let why = "it stays, since it may be a live copy that has gone missing there; run `reelfs library import`, then `reelfs archive`";
                    task.fail(&subject, &anyhow!(why));
                    continue;
                }
                Fate::Gone | Fate::NameReused | Fate::DeleteIfUnchanged(_) => {}
            }
            let record = Record::Dead { medium: id, file: file.name.clone(), size: None };
            self.meta.transact(&Caller::internal())?.record(record);
        }
        let before = self.libraries.medium(id)?.free;
        if Some(access.room_on(id)?) <= before && freed > 0 {
            task.note(format!(
                "{title} has no more room than before; if it is a tape, it gets it back only by being formatted"
            ));
        }
        Ok(())
    }
}
