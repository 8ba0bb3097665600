//! Enters what media hold and the catalog lacks: from their manifests, and files that were put there by others.

use super::archive::hex;
use super::desk::{Desk, chunks};
use super::libraries::medium_name;
use super::orders::Order;
use crate::catalog::{
    Archive, Archived, Attrs, Backing, Catalog, Ino, Kind, MediumId, Name, Part, Record, Timestamp,
};
use crate::layout::span;
use crate::stream::Caller;
use crate::tier::medium::{self, Entry, Original, Spelled};
use crate::units::show_name;
use crate::volume::Volume;
use crate::volume::probe::inspect;
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use uuid::Uuid;

type Found = BTreeMap<Uuid, Vec<(MediumId, Entry)>>;

/// The whole copies that can be put together from the parts of one file. All must agree on its content.
fn assemble(mut parts: Vec<(MediumId, Entry)>) -> Option<Archive> {
    let Original { id, size, .. } = parts.first()?.1.original.clone();
    let mut archive = Archive { id, size, sums: Vec::new(), copies: Vec::new() };
    parts.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.range.end));
    loop {
        let (mut copy, mut sums) = (Vec::<Part>::new(), Vec::new());
        while copy.last().is_none_or(|last| last.range.end < size) {
            let at = copy.last().map_or(0, |last| last.range.end);
            // Copies may be cut in different places, so a part counts only if another follows it.
            let leads_on = |entry: &Entry| {
                entry.range.end == size || parts.iter().any(|(_, next)| next.range.start == entry.range.end)
            };
            let Some(next) = parts.iter().position(|(_, entry)| entry.range.start == at && leads_on(entry))
            else {
                return archive.is_valid().then_some(archive);
            };
            let (medium, entry) = parts.remove(next);
            copy.push(Part { medium, file: entry.file.bytes().into(), range: entry.range });
            sums.extend(entry.crc32c);
        }
        if archive.copies.is_empty() || archive.sums == sums {
            archive.sums = sums;
            archive.copies.push(copy);
        }
    }
}

/// The folder for `path` below `top`, made if need be, and a name in it that is free.
fn make_way(catalog: &mut Catalog, top: Ino, path: &[u8]) -> Result<(Ino, Vec<u8>)> {
    let mut names = path.split(|byte| *byte == b'/');
    let (last, mut folder) = (names.next_back().unwrap_or_default(), top);
    let first = |name: &[u8], suits: &dyn Fn(&[u8]) -> bool| {
        (1..)
            .map(|number| medium::numbered(name, number))
            .find(|name| suits(name))
            .expect("some number is free")
    };
    for name in names {
        let name = first(name, &|name| {
            catalog.lookup(folder, name).map_or(true, |found| catalog.folder(found).is_ok())
        });
        let Attrs { mode, uid, gid, .. } = catalog.get(folder)?.attrs;
        folder = catalog
            .lookup(folder, &name)
            .or_else(|_| catalog.create(folder, Some(&name), Attrs::new(Kind::Folder, mode, uid, gid)))?;
    }
    Ok((folder, first(last, &|name| catalog.lookup(folder, name).is_err())))
}

impl Volume {
    pub(super) fn import(self: &Arc<Self>, order: &Order, into: Ino) -> Result<()> {
        let (mut desk, mut found, mut seen) = (self.desk()?, Found::new(), HashSet::new());
        let catalog = self.catalog.read();
        catalog.folder(into)?;
        let libraries = Vec::from_iter(catalog.holdings().libraries.keys().copied());
        ensure!(!libraries.is_empty(), "the volume has no library; add one with `reelfs library add`");
        let live = catalog
            .archives()
            .flat_map(|(_, archived)| archived.archive.parts())
            .map(|part| (part.medium, part.file.clone()));
        let known: HashSet<_> = live.chain(catalog.holdings().dead.keys().cloned()).collect();
        let owners =
            BTreeMap::from_iter(catalog.archives().map(|(ino, archived)| (archived.archive.id, ino)));
        drop(catalog);
        let (sites, libraries): (Vec<_>, Vec<_>) =
            libraries.into_iter().partition(|library| self.site_medium(*library).is_some());
        self.refresh(order, &sites)?;
        for library in libraries {
            for place in self
                .take_inventory(library)
                .inspect_err(|error| order.fail(&format!("library {library}"), error))
                .unwrap_or_default()
            {
                self.require_writable()?;
                let scanned = desk.identify(place).and_then(|id| {
                    if seen.insert(id) { self.scan(order, &mut desk, id, &known, &mut found) } else { Ok(()) }
                });
                scanned.unwrap_or_else(|error| order.fail("import", &error));
            }
        }
        desk.close();
        // Of several versions under one name, the newest gets it.
        let (mut files, mut made) = (Vec::from_iter(found.into_values()), Vec::new());
        files.sort_by_key(|parts| std::cmp::Reverse(parts[0].1.original.modified));
        for parts in files {
            let original = parts[0].1.original.clone();
            let archive = assemble(parts).context("a part of it is on none of the media that are there");
            let entered = archive.and_then(|archive| match owners.get(&original.id) {
                Some(ino) => self.add_copies(*ino, archive),
                None => self
                    .make_cold(into, &original, archive)
                    .map(|ino| made.push(ino))
                    .map(|()| order.count(original.size)),
            });
            entered.unwrap_or_else(|error| order.fail(&show_name(original.path.bytes()), &error));
        }
        self.commit(&Caller::internal())?;
        // An import that was cut short has left files with no head.
        made.extend(owners.into_values());
        self.recall_all(order, made, true)
    }

    fn scan(
        &self,
        order: &Order,
        desk: &mut Desk,
        id: MediumId,
        known: &HashSet<(MediumId, Name)>,
        found: &mut Found,
    ) -> Result<()> {
        // A medium that cannot be written is safe from other volumes as it is.
        let volume = self.config.read().uuid;
        desk.access(id, 0, |root| Ok(medium::has_label(root) && medium::add_user(root, volume).is_ok()))?;
        let ((entries, damaged), files) =
            desk.access(id, 0, |root| Ok((medium::manifest(root)?, medium::files(root)?)))?;
        let name = medium_name(&self.catalog.read(), id);
        if damaged > 0 {
            order.note(format!(
                "medium {name}: {damaged} lines of its manifest are damaged; their files are read anew"
            ));
        }
        let mut listed =
            BTreeMap::from_iter(entries.into_iter().map(|entry| (entry.file.bytes().to_vec(), entry)));
        for (file, metadata) in files.into_iter().filter(|(file, _)| !known.contains(&(id, file[..].into())))
        {
            let entry = listed.remove(&file).filter(|entry| span(&entry.range) == metadata.len());
            match entry.map_or_else(|| self.adopt(order, desk, id, &file, &metadata), Ok) {
                Ok(entry) => found.entry(entry.original.id).or_default().push((id, entry)),
                Err(error) => order.fail(&show_name(&file), &error),
            }
        }
        Ok(())
    }

    /// Reads a file that no manifest lists, for its checksums and its rate.
    fn adopt(
        &self,
        order: &Order,
        desk: &mut Desk,
        id: MediumId,
        file: &[u8],
        metadata: &std::fs::Metadata,
    ) -> Result<Entry> {
        let (size, mut digest, mut crc32c) = (metadata.len(), Sha256::new(), Vec::new());
        order.expect(size);
        for chunk in chunks(&(0..size)) {
            let bytes = desk.access(id, span(&chunk), |root| medium::read(root, file, chunk.clone()))?;
            digest.update(&bytes);
            crc32c.push(crc_fast::crc32_iscsi(&bytes));
            order.advance(span(&chunk));
        }
        let shared = RefCell::new(&mut *desk);
        let read = |offset, len: usize| {
            shared
                .borrow_mut()
                .access(id, len as u64, |root| medium::read(root, file, offset..offset + len as u64))
                .map_err(std::io::Error::other)
        };
        let clip = inspect(size, &read).ok();
        let original = Original {
            id: Uuid::new_v4(),
            path: Spelled::new(file),
            size,
            mode: (metadata.mode() & 0o777) as u16,
            uid: metadata.uid(),
            gid: metadata.gid(),
            modified: metadata.modified()?.into(),
            xattrs: Vec::new(),

            clip,
        };
        let entry = Entry { file: Spelled::new(file), sha256: hex(digest), range: 0..size, crc32c, original };
        // A medium that cannot be written has its checksums in the catalog only.
        let _ = desk.access(id, 0, |root| medium::list(root, &entry));
        Ok(entry)
    }

    pub(super) fn add_copies(&self, ino: Ino, found: Archive) -> Result<()> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let known = catalog
            .get(ino)?
            .archived()
            .filter(|known| (&known.archive.sums, known.archive.size) == (&found.sums, found.size))
            .cloned();
        let mut archived =
            known.context("a copy of it differs from the one that is known, and is left alone")?;
        Arc::make_mut(&mut archived.archive).copies.extend(found.copies);
        catalog.record(Record::Archive { ino, archived: Some(archived) });
        Ok(())
    }

    /// Makes a file that is wholly absent. A medium may come from anywhere, so it grants no privileges.
    pub(super) fn make_cold(&self, top: Ino, original: &Original, archive: Archive) -> Result<Ino> {
        let mut catalog = self.catalog_to_grow(&Caller::internal())?;
        let (folder, name) = make_way(&mut catalog, top, original.path.bytes())?;
        let Original { size, modified, .. } = *original;
        let modified = Timestamp::from(std::time::SystemTime::from(modified));
        let attrs = Attrs {
            size,
            modified,
            layout: self.layout_of(&catalog, folder),
            ..Attrs::new(Kind::File, original.mode & 0o777, original.uid, original.gid)
        };
        let ino = catalog.create(folder, Some(&name), attrs)?;
        let is_harmless = |name: &[u8]| name.starts_with(b"user.") && name.len() <= 255 && !name.contains(&0);
        for (name, value) in original
            .xattrs
            .iter()
            .filter(|(name, value)| is_harmless(name.bytes()) && value.bytes().len() <= 64 << 10)
            .take(256)
        {
            catalog.record(Record::Xattr {
                ino,
                name: name.bytes().into(),
                value: Some(value.bytes().into()),
            });
        }
        catalog.record(Record::Probed { ino, clip: original.clip.clone() });
        catalog.record(Record::Archive {
            ino,
            archived: Some(Archived { archive: archive.into(), is_current: true }),
        });
        if size > 0 {
            catalog.record(Record::Map { ino, range: 0..size, backing: Some(Backing::Absent) });
        }
        let folders = Vec::from_iter(catalog.ancestry(folder).map(|(folder, _)| folder));
        drop(catalog);
        folders.into_iter().for_each(|folder| self.announce(folder));
        Ok(ino)
    }
}
