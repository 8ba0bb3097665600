//! Names, inodes, extent maps, free space and the log that keeps them.
//!
//! The catalog changes only through [`Catalog::apply`], live and in replay alike, so what was logged
//! rebuilds exactly what was held. Free space and link counts are never stored: they are derived.

mod assemble;
mod cold;
mod damage;
mod extents;
mod free;
mod inode;
mod load;
pub mod log;
mod names;
mod record;
mod space;
pub mod superblock;

pub use assemble::{Assembly, assemble};
pub use cold::{
    Archive, Archived, Booking, CHUNK, FileTimes, Holdings, LibraryId, LibrarySource, Medium, MediumId,
    Outage, Part, PartState, Verdict,
};
pub use damage::DamageMark;
pub use extents::{ExtentMap, Rows};
pub use inode::{Body, Folder, Inode, SharedMap};
pub use load::{Loaded, Salvage, load};
pub use names::{LONGEST_NAME, NameError, Rename};
pub use record::{Attrs, Backing, Clip, Ino, Kind, Name, Periodic, Record, Timestamp};
pub use space::{Plot, Request, Space};

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const LARGEST_FILE: u64 = i64::MAX as u64;

/// A record that cannot follow the ones before it.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0}")]
pub struct Inconsistent(&'static str);

/// What has changed since the last commit.
#[derive(Default)]
pub struct Changes {
    /// Encoded, end to end.
    pub records: Vec<u8>,
    /// Rows that become free once the records are durable, and no sooner: until then a crash brings
    /// back the extents that refer to them.
    pub released: Vec<Rows>,
}

#[derive(Default)]
pub struct Catalog {
    inodes: BTreeMap<Ino, Box<Inode>>,
    next_ino: u64,
    holdings: Holdings,
    damage: damage::Damage,
    reserved: Arc<AtomicU64>,
    changes: Changes,
}

impl Catalog {
    pub fn with_root(uid: u32, gid: u32) -> Self {
        let mut catalog = Self::default();
        catalog.record(Record::Inode { ino: Ino::ROOT, attrs: Attrs::new(Kind::Folder, 0o755, uid, gid) });
        catalog
    }

    pub fn inode(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(&ino).map(Box::as_ref)
    }

    pub fn inode_count(&self) -> u64 {
        self.inodes.len() as u64
    }

    /// The regular files numbered `first` and up.
    pub fn files(&self, first: u64) -> impl Iterator<Item = (Ino, &Inode, &SharedMap)> {
        self.inodes.range(Ino(first)..).filter_map(|(ino, inode)| Some((*ino, &**inode, inode.map()?)))
    }

    /// Bytes that `fallocate` has set aside in all files. It can be watched without the catalog's lock.
    pub fn reserved(&self) -> Arc<AtomicU64> {
        self.reserved.clone()
    }

    pub fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Makes a change that the caller has checked, and logs it.
    pub fn record(&mut self, record: Record) {
        if let Err(error) = self.apply(&record) {
            panic!("{error}: {record:?}");
        }
        log::encode(&record, &mut self.changes.records);
    }

    /// Changes an inode's attributes, if it still exists.
    pub fn update(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs)) {
        let Some(old) = self.inode(ino).map(|inode| inode.attrs) else { return };
        let mut attrs = old;
        change(&mut attrs);
        if attrs != old {
            self.record(Record::Inode { ino, attrs });
        }
    }

    /// Applies a record wholly, or refuses it and changes nothing.
    fn apply(&mut self, record: &Record) -> Result<(), Inconsistent> {
        match record {
            Record::NextIno(next) => self.next_ino = self.next_ino.max(Ino::END.min(*next)),
            Record::Inode { ino, attrs } => self.put(*ino, *attrs)?,
            Record::Drop { ino } => self.drop_inode(*ino)?,
            Record::Link { folder, name, ino, cookie } => self.link_entry(*folder, name, *ino, *cookie)?,
            Record::Unlink { folder, name } => self.unlink_entry(*folder, name)?,
            Record::Target { ino, target } => match &mut self.inode_mut(*ino)?.body {
                Body::Symlink(held) => *held = target.clone(),
                _ => return Err(Inconsistent("a target for what is no symlink")),
            },
            Record::Xattr { ino, name, value } => {
                let xattrs = &mut self.inode_mut(*ino)?.xattrs;
                xattrs.retain(|(found, _)| found != name);
                xattrs.extend(value.clone().map(|value| (name.clone(), value)));
            }
            Record::Map { ino, range, backing } => self.map(*ino, range, backing)?,
            Record::Probed { ino, clip: found } => match &mut self.inode_mut(*ino)?.body {
                Body::File { clip, .. } => *clip = found.clone().map(Box::new),
                _ => return Err(Inconsistent("a probe of what is no file")),
            },
            Record::Matrix { matrix: Some(matrix), .. }
            | Record::Periodic { periodic: Some(Periodic { matrix, .. }), .. }
                if !matrix.is_valid() =>
            {
                return Err(Inconsistent("an impossible matrix"));
            }
            Record::Matrix { ino, matrix } => {
                self.map_of(*ino)?.write().matrix = matrix.clone().map(Box::new)
            }
            Record::Adopt { ino, donor } => self.adopt_extents(*ino, *donor)?,
            Record::Periodic { ino, periodic: booked } => match &mut self.inode_mut(*ino)?.body {
                Body::File { periodic, .. }
                    if booked.iter().all(|booked| booked.start < booked.matrix.grid.rounds) =>
                {
                    *periodic = booked.clone().map(Box::new);
                }
                _ => return Err(Inconsistent("an impossible reservation")),
            },
            Record::Library { id, source } => _ = self.holdings.libraries.insert(*id, source.clone()),
            Record::Medium { id, medium } => _ = self.holdings.media.insert(*id, medium.clone()),
            Record::Archive { ino, archived } => self.set_archive(*ino, archived.as_ref())?,
            Record::Dead { medium, file, size: Some(size) } => {
                _ = self.holdings.dead.insert((*medium, file.clone()), *size)
            }
            Record::Dead { medium, file, size: None } => {
                _ = self.holdings.dead.remove(&(*medium, file.clone()))
            }
            Record::Booking { id, booking: Some(booking) } => {
                _ = self.holdings.bookings.insert(*id, booking.clone())
            }
            Record::Booking { id, booking: None } => _ = self.holdings.bookings.remove(id),
            Record::Used { ino, at } => match &mut self.inode_mut(*ino)?.body {
                Body::File { used, .. } => *used = Some(Box::new(*at)),
                _ => return Err(Inconsistent("a use of what is no file")),
            },
            Record::Damage { ino, marks } => self.set_damage(*ino, marks)?,
            Record::PartState { ino, medium, file, state } => {
                self.set_part_state(*ino, *medium, file, state)?
            }
            Record::Outage { medium, outage } => self.holdings.findings.set_outage(*medium, outage.as_ref()),
            Record::ForgetMedium { id } => self.forget_medium(*id),
            Record::ForgetLibrary { id } => _ = self.holdings.libraries.remove(id),
        }
        Ok(())
    }

    fn inode_mut(&mut self, ino: Ino) -> Result<&mut Inode, Inconsistent> {
        self.inodes
            .get_mut(&ino)
            .map(Box::as_mut)
            .ok_or(Inconsistent("a change to an inode that does not exist"))
    }

    fn map_of(&mut self, ino: Ino) -> Result<SharedMap, Inconsistent> {
        self.inode_mut(ino)?.map().cloned().ok_or(Inconsistent("an extent of what is no file"))
    }

    fn adopt_extents(&mut self, ino: Ino, donor: Ino) -> Result<(), Inconsistent> {
        let own = self.map_of(ino)?;
        let given = self.map_of(donor)?;
        let given = std::mem::take(&mut *given.write());
        self.map(ino, &(0..LARGEST_FILE), &None)?;
        *own.write() = given;
        Ok(())
    }

    fn folder_mut(&mut self, ino: Ino) -> Result<&mut Folder, Inconsistent> {
        match &mut self.inode_mut(ino)?.body {
            Body::Folder(folder) => Ok(folder),
            _ => Err(Inconsistent("an entry in what is no folder")),
        }
    }

    fn put(&mut self, ino: Ino, attrs: Attrs) -> Result<(), Inconsistent> {
        let kind =
            self.inode(ino).map(|inode| inode.attrs.kind).or((ino == Ino::ROOT).then_some(Kind::Folder));
        if !(1..Ino::END).contains(&ino.0)
            || attrs.size > LARGEST_FILE
            || kind.is_some_and(|kind| kind != attrs.kind)
        {
            return Err(Inconsistent("an impossible inode"));
        }
        let inode = self.inodes.entry(ino).or_insert_with(|| Box::new(Inode::new(attrs)));
        inode.attrs = attrs;
        if let Body::File { archived: Some(archived), .. } = &mut inode.body {
            archived.is_current &= !attrs.needs_probe;
        }
        self.next_ino = self.next_ino.max(ino.0 + 1);
        Ok(())
    }

    fn drop_inode(&mut self, ino: Ino) -> Result<(), Inconsistent> {
        let inode = self.inode_mut(ino)?;
        if ino == Ino::ROOT || inode.links > 0 || inode.folder().is_some_and(|folder| !folder.is_empty()) {
            return Err(Inconsistent("the removal of an inode that is in use"));
        }
        if inode.map().is_some() {
            self.map(ino, &(0..LARGEST_FILE), &None)?;
            self.set_archive(ino, None)?;
        }
        self.damage.forget(ino);
        self.inodes.remove(&ino);
        Ok(())
    }

    fn link_entry(&mut self, folder: Ino, name: &Name, ino: Ino, cookie: u64) -> Result<(), Inconsistent> {
        let inode = self.inode_mut(ino)?;
        let is_folder = inode.folder().is_some();
        let possible = names::is_valid(name) && (Folder::FIRST_COOKIE..1 << 62).contains(&cookie);
        if !possible || ino == Ino::ROOT || inode.links >= if is_folder { 1 } else { u32::MAX } {
            return Err(Inconsistent("an impossible entry"));
        }
        let entries = self.folder_mut(folder)?;
        if !entries.insert(name, ino, cookie) {
            return Err(Inconsistent("a second entry of one name"));
        }
        entries.subfolders += u32::from(is_folder);
        let inode = self.inode_mut(ino)?;
        inode.links += 1;
        inode.parent = folder;
        Ok(())
    }

    fn unlink_entry(&mut self, folder: Ino, name: &[u8]) -> Result<(), Inconsistent> {
        let ino = self
            .folder_mut(folder)?
            .remove(name)
            .ok_or(Inconsistent("the removal of an entry that does not exist"))?;
        let inode = self.inode_mut(ino)?;
        inode.links -= 1;
        let was_folder = inode.folder().is_some();
        self.folder_mut(folder)?.subfolders -= u32::from(was_folder);
        Ok(())
    }

    fn map(&mut self, ino: Ino, range: &Range<u64>, backing: &Option<Backing>) -> Result<(), Inconsistent> {
        let fits = |run: &crate::layout::Run| {
            run.is_valid()
                && run.base <= range.start
                && (!run.shape.is_tail || range.end <= run.row_range(0).end)
                && run
                    .rows(range)
                    .end
                    .checked_mul(crate::layout::stored_len(run.shape.element))
                    .is_some_and(|len| len < 1 << 62)
        };
        if range.is_empty()
            || range.end > LARGEST_FILE
            || matches!(backing, Some(Backing::Stored(run)) if !fits(run))
        {
            return Err(Inconsistent("an impossible extent"));
        }
        let shared = self.map_of(ino)?;
        let mut map = shared.write();
        let before = map.reserved();
        self.changes.released.extend(map.set(range.clone(), backing.clone()));
        self.reserved.fetch_add(map.reserved().wrapping_sub(before), Relaxed);
        Ok(())
    }

    /// Records that build this catalog from nothing.
    pub fn snapshot(&self, mut emit: impl FnMut(&Record)) {
        emit(&Record::NextIno(self.next_ino));
        let Holdings { bookings, libraries, media, dead, findings } = &self.holdings;
        for (id, booking) in bookings.iter() {
            emit(&Record::Booking { id: *id, booking: Some(booking.clone()) });
        }
        for (id, source) in libraries.iter() {
            emit(&Record::Library { id: *id, source: source.clone() });
        }
        for (id, medium) in media.iter() {
            emit(&Record::Medium { id: *id, medium: medium.clone() });
        }
        for ((medium, file), size) in dead.iter() {
            emit(&Record::Dead { medium: *medium, file: file.clone(), size: Some(*size) })
        }
        for (&ino, inode) in &self.inodes {
            emit(&Record::Inode { ino, attrs: inode.attrs });
            for (name, value) in &inode.xattrs {
                emit(&Record::Xattr { ino, name: name.clone(), value: Some(value.clone()) });
            }
            match &inode.body {
                Body::File { map, clip, periodic, archived, used } => {
                    for archived in archived.iter() {
                        emit(&Record::Archive { ino, archived: Some(archived.clone()) })
                    }
                    for at in used.iter() {
                        emit(&Record::Used { ino, at: **at });
                    }
                    if let Some(matrix) = &map.read().matrix {
                        emit(&Record::Matrix { ino, matrix: Some((**matrix).clone()) });
                    }
                    if let Some(periodic) = periodic {
                        emit(&Record::Periodic { ino, periodic: Some((**periodic).clone()) });
                    }
                    for extent in map.read().all() {
                        emit(&Record::Map {
                            ino,
                            range: extent.range.clone(),
                            backing: Some(extent.backing.clone()),
                        });
                    }
                    for clip in clip.iter() {
                        emit(&Record::Probed { ino, clip: Some((**clip).clone()) });
                    }
                }
                Body::Symlink(target) => emit(&Record::Target { ino, target: target.clone() }),
                Body::Folder(_) | Body::Special => {}
            }
        }
        findings.records(&mut emit);
        for record in self.damage.records() {
            emit(&record);
        }
        // A file inherits settings through the link that was made last, so that link is replayed last.
        self.emit_links(&mut emit, |folder, inode| inode.parent != folder);
        self.emit_links(&mut emit, |folder, inode| inode.parent == folder);
    }

    fn emit_links(&self, emit: &mut impl FnMut(&Record), is_wanted: impl Fn(Ino, &Inode) -> bool) {
        for (&folder, inode) in &self.inodes {
            let Some(entries) = inode.folder() else { continue };
            for (cookie, name, ino) in entries.after(0) {
                if is_wanted(folder, &self.inodes[&ino]) {
                    emit(&Record::Link { folder, name: name.clone(), ino, cookie });
                }
            }
        }
    }
}
