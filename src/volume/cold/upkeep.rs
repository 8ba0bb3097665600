//! Looks after what is on media: reads it against its checksums, and deletes what is dead.

use super::libraries::medium_name;
use super::orders::Order;
use crate::catalog::{CHUNK, Ino, MediumId, Name, Part, Record};
use crate::layout::span;
use crate::stream::Caller;
use crate::tier::{Fault, medium};
use crate::units::show_name;
use crate::volume::Volume;
use anyhow::{Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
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
            .filter(|(_, medium)| names.is_empty() || names.contains(&medium.name))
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
        for on_medium in parts.chunk_by(|a, b| a.0.medium == b.0.medium) {
            for (part, ino, archive) in on_medium {
                let sums = &archive.sums[(part.range.start / CHUNK) as usize..];
                let Err(fault) =
                    desk.verify(part.medium, &part.file, &part.range, sums, &|bytes| order.advance(bytes))
                else {
                    order.count(span(&part.range));
                    continue;
                };
                self.require_writable()?;
                // Only a medium that answers can show that a file on it is bad.
                if matches!(fault, Fault::Offline(_)) || desk.access(part.medium, 0, medium::label).is_err() {
                    order.fail("verify", &fault.into());
                    break;
                }
                let remedy = self.give_up_copy(*ino, part)?;
                order.fail(&self.path(*ino), &anyhow::anyhow!("{fault}; {remedy}"));
            }
        }
        Ok(self.commit(&Caller::internal())?)
    }

    /// Forgets the copy that `bad` is part of, unless nothing else holds the file's absent ranges.
    fn give_up_copy(&self, ino: Ino, bad: &Part) -> Result<&'static str> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let Some((mut archived, map)) =
            catalog.inode(ino).and_then(|inode| Some((inode.archived()?.clone(), inode.map()?)))
        else {
            return Ok("it has been deleted");
        };
        Arc::make_mut(&mut archived.archive).copies.retain(|copy| !copy.contains(bad));
        let is_last = archived.archive.copies.is_empty();
        if is_last && map.read().absent() > 0 {
            return Ok("there is no other copy");
        }
        catalog.record(Record::Archive { ino, archived: (!is_last).then_some(archived) });
        Ok("`reelfs archive` makes that copy again")
    }

    pub(super) fn reclaim_media(&self, order: &Order, names: &[String]) -> Result<()> {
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
        for (id, files) in dead {
            let deleted = desk.access(id, 0, |root| {
                // Someone else's file may have taken the name.
                let is_ours = |(file, size): &&(Name, u64)| {
                    medium::open(root, file)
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
                    "medium {} has no more room than before; a tape gets it back only by being formatted",
                    medium_name(&self.catalog.read(), id)
                ));
            }
        }
        Ok(self.commit(&Caller::internal())?)
    }
}
