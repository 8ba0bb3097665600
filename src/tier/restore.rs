//! Makes a cold file from what a manifest or another site says of it, with its folders.
//!
//! A medium may come from anywhere, so it grants no privileges, and changes no folder that exists. What was private
//! stays so: below a folder that is more open than the original one, it is closed to group and others instead.

use crate::caller::Caller;
use crate::catalog::{Archive, Archived, Attrs, Backing, Catalog, Ino, Kind, Record, Timestamp};
use crate::library::medium;
use crate::library::medium::{Original, Ownership};
use crate::meta::{Event, Meta};
use anyhow::{Context, Result};
use std::collections::HashMap;
use std::sync::Arc;

const GROUP_SEARCH: u16 = 0o010;
const SEARCH: u16 = 0o011;
const GROUP_AND_OTHERS: u16 = 0o077;
/// On a folder, the set-group-id and sticky bits grant nothing.
const FOLDER_BITS: u16 = 0o3777;
const MOST_XATTRS: usize = 256;

/// The owner and mode that each folder had when it was last listed, by its path.
#[derive(Default)]
pub struct Folders(HashMap<Vec<u8>, (Option<Timestamp>, Ownership)>);

impl Folders {
    pub fn learn(&mut self, original: &Original, listed: Option<Timestamp>) {
        for (path, ownership) in folders_of(original) {
            let Some(ownership) = ownership else { continue };
            let known = self.0.entry(path.into()).or_insert((listed, ownership));
            if listed > known.0 {
                *known = (listed, ownership);
            }
        }
    }

    /// For a file that someone has put on a medium. A folder that we made there is closed whatever it is in the
    /// volume, so the manifest says what it stands for.
    pub fn correct(&self, adopted: &mut Original) {
        let us = nix::unistd::geteuid().as_raw();
        let mut corrected = Vec::new();
        for (path, found) in folders_of(adopted) {
            let is_ours =
                !path.is_empty() && found.is_some_and(|found| found.uid == us && found.mode & 0o777 == 0o700);
            let listed = self.0.get(path).filter(|_| is_ours).map(|(_, ownership)| *ownership);
            corrected.extend(listed.or(found));
        }
        adopted.folders = corrected;
    }
}

/// The paths of the top, which is empty, and of each further folder of the file, with what is known of them.
fn folders_of(original: &Original) -> Vec<(&[u8], Option<Ownership>)> {
    let path = original.path.bytes();
    let slashes = (0..path.len()).filter(|at| path[*at] == b'/');
    let mut folders = Vec::from_iter([0].into_iter().chain(slashes).map(|end| (&path[..end], None)));
    // A site's tree may be put below folders of our own, so the two lists are matched from their ends.
    for (folder, ownership) in folders.iter_mut().rev().zip(original.folders.iter().rev()) {
        folder.1 = Some(*ownership);
    }
    folders
}

/// Whether `folder` lets someone through whom the `original` kept out.
fn is_more_open(folder: &Attrs, original: &Ownership) -> bool {
    if original.mode & SEARCH == SEARCH {
        return false;
    }
    let has_other_owner = folder.uid != original.uid && folder.uid != 0;
    let has_other_group = folder.mode & GROUP_SEARCH != 0 && folder.gid != original.gid;
    has_other_owner || has_other_group || folder.mode & SEARCH & !original.mode != 0
}

/// Where a file goes.
struct Place {
    folder: Ino,
    name: Vec<u8>,
    /// The mode bits that it must not have.
    closed: u16,
}

fn first_name(name: &[u8], suits: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    (1..).map(|number| medium::numbered(name, number)).find(|name| suits(name)).expect("some number is free")
}

/// Unlike [`Catalog::create`], this takes no group from the folder.
fn create(catalog: &mut Catalog, folder: Ino, name: &[u8], attrs: Attrs) -> Result<Ino> {
    let ino = catalog.create(folder, Some(name), attrs)?;
    catalog.update(ino, |made| *made = attrs);
    Ok(ino)
}

/// Finds or makes the file's folders below `top`, and picks a name that is free.
fn make_way(catalog: &mut Catalog, top: Ino, original: &Original, latest: &Folders) -> Result<Place> {
    let last_name = |path: &[u8]| path.rsplit(|byte| *byte == b'/').next().unwrap_or_default().to_vec();
    let mut folder = top;
    let mut closed = 0;
    for (path, listed) in folders_of(original) {
        let newest = latest.0.get(path).map(|(_, ownership)| *ownership).or(listed);
        if !path.is_empty() {
            let is_usable = |name: &[u8]| {
                catalog.lookup(folder, name).map_or(true, |found| catalog.folder(found).is_ok())
            };
            let name = first_name(&last_name(path), is_usable);
            folder = match catalog.lookup(folder, &name) {
                Ok(found) => found,
                Err(_) => {
                    let Ownership { mode, uid, gid } = newest.unwrap_or(catalog.get(folder)?.attrs.into());
                    create(
                        catalog,
                        folder,
                        &name,
                        Attrs::new(Kind::Folder, mode & FOLDER_BITS & !closed, uid, gid),
                    )?
                }
            };
        }
        let attrs = catalog.get(folder)?.attrs;
        if [newest, listed].iter().flatten().any(|original| is_more_open(&attrs, original)) {
            closed = GROUP_AND_OTHERS;
        } else if attrs.mode & SEARCH == 0 && newest.is_some_and(|newest| newest.uid == attrs.uid) {
            closed = 0;
        }
    }
    let name = first_name(&last_name(original.path.bytes()), |name| catalog.lookup(folder, name).is_err());
    Ok(Place { folder, name, closed })
}

/// Makes a file that is wholly absent.
pub fn make_cold(
    meta: &Meta,
    top: Ino,
    original: &Original,
    archive: Archive,
    latest: &Folders,
) -> Result<Ino> {
    let mut catalog = meta.transact(&Caller::internal())?;
    let Place { folder, name, closed } = make_way(&mut catalog, top, original, latest)?;
    let attrs = Attrs {
        size: original.size,
        modified: Timestamp::from(std::time::SystemTime::from(original.modified)),
        layout: meta.layout_of(&catalog, folder),
        ..Attrs::new(Kind::File, original.mode & 0o777 & !closed, original.uid, original.gid)
    };
    let ino = create(&mut catalog, folder, &name, attrs)?;
    let harmless = original.xattrs.iter().filter(|(name, value)| {
        let name = name.bytes();
        name.starts_with(b"user.")
            && name.len() <= 255
            && !name.contains(&0)
            && value.bytes().len() <= 64 << 10
    });
    for (name, value) in harmless.take(MOST_XATTRS) {
        catalog.record(Record::Xattr { ino, name: name.bytes().into(), value: Some(value.bytes().into()) });
    }
    catalog.record(Record::Probed { ino, clip: original.clip.clone() });
    let archived = Archived { archive: archive.into(), is_current: true };
    catalog.record(Record::Archive { ino, archived: Some(archived) });
    if original.size > 0 {
        catalog.record(Record::Map { ino, range: 0..original.size, backing: Some(Backing::Absent) });
    }
    let folders = Vec::from_iter(catalog.ancestry(folder).map(|(folder, _)| folder));
    drop(catalog);
    folders.into_iter().for_each(|folder| meta.publish(Event::Changed(folder)));
    Ok(ino)
}

pub fn add_copies(meta: &Meta, ino: Ino, found: Archive) -> Result<()> {
    let mut catalog = meta.transact(&Caller::internal())?;
    let known = catalog
        .get(ino)?
        .archived()
        .filter(|known| (&known.archive.sums, known.archive.size) == (&found.sums, found.size))
        .cloned();
    let mut archived = known.context("a copy of it differs from the one that is known, and is left alone")?;
    Arc::make_mut(&mut archived.archive).copies.extend(found.copies);
    catalog.record(Record::Archive { ino, archived: Some(archived) });
    Ok(())
}
