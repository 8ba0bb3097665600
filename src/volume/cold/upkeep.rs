//! Looks after what is on media: reads it against its checksums, and deletes what is dead.

use super::libraries::medium_name;
use super::orders::Order;
use crate::catalog::{CHUNK, Ino, MediumId, Name, Part, Record};
use crate::layout::span;
use crate::stream::Caller;
use crate::tier::{Fault, medium};
use crate::units::show_name;
use crate::volume::Volume;
use anyhow::{Result, bail, ensure};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

impl Volume {
    /// The media with these names, or with none given, all.
    fn media_named(&self, names: &[String]) -> Result<BTreeSet<MediumId>> {
        let catalog = self.catalog.read();
        let media = &catalog.holdings().media;
        for name in names {
            ensure!(
                media.values().any(|medium| medium.name == *name),
                "there is no medium {}; `reelfs library list` names them",
                show_name(name.as_bytes())
            );
        }
        Ok(media
            .iter()
            .filter(|(_, medium)| !medium.is_site && (names.is_empty() || names.contains(&medium.name)))
            .map(|(id, _)| *id)
            .collect())
    }

    pub(super) fn verify_media(&self, order: &Order, names: &[String]) -> Result<()> {
        let (media, mut desk) = (self.media_named(names)?, self.desk()?);
        let archives = Vec::from_iter(
            self.catalog.read().archives().map(|(ino, archived)| (ino, archived.archive.clone())),
        );
        let mut parts = Vec::from_iter(
            archives
                .iter()
                .flat_map(|(ino, archive)| archive.parts().map(move |part| (part, *ino, archive)))
                .filter(|(part, ..)| media.contains(&part.medium)),
        );
        parts.sort_by_key(|(part, ino, _)| (part.medium, *ino));
        order.expect(parts.iter().map(|(part, ..)| span(&part.range)).sum());
        let (mut good, mut bad) = (HashSet::new(), Vec::new());
        for on_medium in parts.chunk_by(|a, b| a.0.medium == b.0.medium) {
            for &(part, ino, archive) in on_medium {
                let sums = archive.sums.get((part.range.start / CHUNK) as usize..).unwrap_or_default();
                match desk.verify(part.medium, &part.file, &part.range, sums, &|bytes| order.advance(bytes)) {
                    Ok(()) => (good.insert(part), order.count(span(&part.range))).1,
                    // Only a medium that answers can show that a file on it is bad.
                    Err(fault)
                        if matches!(fault, Fault::Offline(_))
                            || desk.access(part.medium, 0, medium::label).is_err() =>
                    {
                        self.require_writable()?;
                        order.fail("verify", &fault.into());
                        break;
                    }
                    Err(fault) => bad.push((ino, part, fault)),
                }
            }
        }
        for (ino, part, fault) in bad {
            let remedy = self.give_up_copy(ino, part, &good)?;
            order.fail(&self.path(ino), &anyhow::anyhow!("{fault}; {remedy}"));
        }
        Ok(self.commit(&Caller::internal())?)
    }

    /// Forgets the copy that `bad` is part of, if the disks or another copy that is `good` hold all of the file.
    fn give_up_copy(&self, ino: Ino, bad: &Part, good: &HashSet<&Part>) -> Result<&'static str> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let Some((mut archived, map)) =
            catalog.inode(ino).and_then(|inode| Some((inode.archived()?.clone(), inode.map()?)))
        else {
            return Ok("it has been deleted");
        };
        if map.read().absent() > 0
            && !archived.archive.copies.iter().any(|copy| copy.iter().all(|part| good.contains(part)))
        {
            return Ok("no other copy is known to be whole; try `reelfs recall`, and verify again");
        }
        Arc::make_mut(&mut archived.archive).copies.retain(|copy| !copy.contains(bad));
        let is_last = archived.archive.copies.is_empty();

        catalog.record(Record::Archive { ino, archived: (!is_last).then_some(archived) });
        Ok("`reelfs archive` makes that copy again")
    }

    pub(super) fn reclaim_media(&self, order: &Order, names: &[String], takes_over: bool) -> Result<()> {
        let (media, mut desk, mut dead) =
            (self.media_named(names)?, self.desk()?, BTreeMap::<MediumId, Vec<(Name, u64)>>::new());
        for ((medium, file), size) in
            self.catalog.read().holdings().dead.iter().filter(|((medium, _), _)| media.contains(medium))
        {
            dead.entry(*medium).or_default().push((file.clone(), *size));
            order.expect(*size);
        }
        // A crash must not bring back a file whose only copy has gone.
        self.commit(&Caller::internal())?;
        // A name that went missing may have been given to another file's copy since.
        let live: HashSet<_> = self
            .catalog
            .read()
            .archives()
            .flat_map(|(_, archived)| archived.archive.parts())
            .map(|part| (part.medium, part.file.clone()))
            .collect();
        let us = self.config.read().uuid;
        for (id, files) in dead {
            let others = desk.access(id, 0, |root| {
                if takes_over {
                    medium::set_users(root, &[us])?;
                }
                Ok(medium::users(root)?.into_iter().find(|user| *user != us))
            });
            let alone = others.map_err(Into::into).and_then(|other| {
                let name = medium_name(&self.catalog.read(), id);
                other.map_or(Ok(()), |other| {
                    bail!("volume {other} uses medium {name} too, and may need these files; if it is gone for good, pass --take-over")
                })
            });
            if let Err(error) = alone {
                order.fail("reclaim", &error);
                continue;
            }
            let deleted = desk.access(id, 0, |root| {
                // Someone else's file may have taken the name.
                let is_ours = |(file, size): &&(Name, u64)| {
                    !live.contains(&(id, file.clone()))
                        && medium::open(root, file)
                            .and_then(|file| file.metadata())
                            .map_or(true, |found| found.len() == *size)
                };
                medium::delete(root, &Vec::from_iter(files.iter().filter(is_ours).map(|(file, _)| &file[..])))
            });
            if let Err(fault) = deleted {
                order.fail("reclaim", &fault.into());
                continue;
            }
            for (file, size) in files {
                self.catalog_to_grow(&Caller::internal())?.record(Record::Dead {
                    medium: id,
                    file,
                    size: None,
                });
                order.count(size);
                order.advance(size);
            }
            let before = self.medium(id)?.free;
            if Some(desk.room_on(id)?) <= before {
                order.note(format!(
                    "medium {} has no more room than before; if it is a tape, it gets it back only by being formatted",
                    medium_name(&self.catalog.read(), id)
                ));
            }
        }
        Ok(self.commit(&Caller::internal())?)
    }
}
