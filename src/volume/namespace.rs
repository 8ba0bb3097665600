//! Names, attributes, and opening files. Every call that returns a [`Stat`] for a name also holds that inode, until
//! [`Namespace::forget`] lets it go; a held inode outlives its last name.

use super::scanners::Scanners;
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{Attrs, Body, Catalog, Ino, Kind, Name, NameError, Record, Rename, Timestamp};
use crate::file::{Error, Files, Handle, OpenMode, Opening, Result, Stat, Transposer};
use crate::maintenance::Maintenance;
use crate::meta::settings::{SETTINGS, has_settings, is_administrator, note_author};
use crate::meta::{Event, Meta, settings};
use crate::schedule::WhenFull;
use crate::stream::Streams;
use std::sync::Arc;

/// `PATH_MAX` on Linux, less the closing zero.
const LONGEST_TARGET: usize = 4095;

/// The attribute that holds a program's capabilities.
const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, Default)]
pub struct Change {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

/// The entry through which a file inherits.
struct Home {
    ino: Ino,
    folder: Ino,
    name: Name,
}

impl Home {
    /// The file's home, if `caller` has no say over it and it has at least this many `links`.
    fn to_keep(catalog: &Catalog, ino: Ino, links: u32, caller: &Caller) -> Option<Self> {
        let inode = catalog.inode(ino).filter(|inode| inode.map().is_some() && inode.links >= links)?;
        if caller.uid == inode.attrs.uid || is_administrator(caller.uid) {
            return None;
        }
        let (_, name, _) = catalog.folder(inode.parent).ok()?.after(0).find(|(.., found)| *found == ino)?;
        Some(Self { ino, folder: inode.parent, name: name.clone() })
    }

    /// A file inherits through the entry that was made last, so this one is made again, unless it has gone.
    fn restore(self, catalog: &mut Catalog) {
        let Self { ino, folder, name } = self;
        let has_moved = catalog.inode(ino).is_some_and(|inode| inode.parent != folder);
        let entries = catalog.folder(folder).ok().filter(|entries| entries.get(&name) == Some(ino));
        if has_moved && let Some(cookie) = entries.and_then(|entries| entries.cookie(&name)) {
            catalog.record(Record::Unlink { folder, name: name.clone() });
            catalog.record(Record::Link { folder, name, ino, cookie });
        }
    }
}

/// The operations of a POSIX filesystem, but for those on a handle and on extended attributes.
pub struct Namespace {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    pub(super) files: Arc<Files>,
    pub(super) maintenance: Arc<Maintenance>,
    pub(super) scanners: Scanners,
}

impl Namespace {
    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        self.files.stat(ino)
    }

    pub fn forget(&self, ino: Ino, holds: u64) {
        self.meta.forget(ino, holds);
    }

    pub fn unlink(&self, folder: Ino, name: &[u8], as_folder: bool) -> Result<()> {
        self.files.unlink(folder, name, as_folder)
    }

    fn stat_and_hold(&self, catalog: &Catalog, ino: Ino) -> Result<Stat> {
        Meta::hold(catalog.get(ino)?);
        self.files.stat_in(catalog, ino)
    }

    pub fn lookup(&self, folder: Ino, name: &[u8]) -> Result<Stat> {
        let catalog = self.meta.view();
        self.stat_and_hold(&catalog, catalog.lookup(folder, name)?)
    }

    /// Calls `each` with the entries after `cookie` until it returns false. It must not call the volume.
    pub fn list(
        &self,
        folder: Ino,
        cookie: u64,
        mut each: impl FnMut(u64, &[u8], Ino, Kind) -> bool,
    ) -> Result<()> {
        let catalog = self.meta.view();
        let dots = [(1, &b"."[..], folder), (2, b"..", catalog.get(folder)?.parent)]
            .into_iter()
            .filter(|entry| entry.0 > cookie);
        for (cookie, name, ino) in dots
            .chain(catalog.folder(folder)?.after(cookie).map(|(cookie, name, ino)| (cookie, &name[..], ino)))
        {
            if !each(cookie, name, ino, catalog.inode(ino).map_or(Kind::Folder, |inode| inode.attrs.kind)) {
                break;
            }
        }
        Ok(())
    }

    /// Makes an inode of any kind; `target` is for a symlink.
    pub fn make(
        &self,
        folder: Ino,
        name: Option<&[u8]>,
        mut attrs: Attrs,
        target: Option<&[u8]>,
        caller: &Caller,
    ) -> Result<Stat> {
        attrs.size = target.map_or(0, <[u8]>::len) as u64;
        if attrs.size > LONGEST_TARGET as u64 {
            return Err(NameError::TooLong.into());
        }
        let mut catalog = self.meta.transact(caller)?;
        let ino = catalog.create(folder, name, attrs)?;
        target.into_iter().for_each(|target| catalog.record(Record::Target { ino, target: target.into() }));
        self.stat_and_hold(&catalog, ino)
    }

    pub fn target(&self, ino: Ino) -> Result<Name> {
        match &self.meta.view().get(ino)?.body {
            Body::Symlink(target) => Ok(target.clone()),
            _ => Err(Error::Invalid),
        }
    }

    pub fn link(&self, ino: Ino, folder: Ino, name: &[u8], caller: &Caller) -> Result<Stat> {
        let mut catalog = self.meta.transact(caller)?;
        self.files.fold(&mut catalog, ino);
        catalog.link(ino, folder, name)?;
        self.stat_and_hold(&catalog, ino)
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename, caller: &Caller) -> Result<()> {
        self.lifecycle.require_writable()?;
        let catalog = self.meta.view();
        let moved = catalog.lookup(from.0, from.1)?;
        let displaced = catalog.lookup(to.0, to.1).ok();
        drop(catalog);
        // Programs replace a file by writing a new one and renaming it, often with no fsync. A crash
        // must leave the old content or the new, so the new is stored before the name moves.
        let replacing = [displaced.map(|_| moved), displaced.filter(|_| matches!(how, Rename::Exchange))];
        for ino in replacing.into_iter().flatten() {
            self.files.flush(ino, caller)?;
        }
        let grows = displaced.is_none() && to.1.len() > from.1.len();
        let mut catalog = if grows { self.meta.transact_small(caller)? } else { self.meta.edit() };
        for ino in [moved].into_iter().chain(displaced) {
            self.files.fold(&mut catalog, ino);
        }
        if let Some(displaced) = catalog.rename(from, to, how)? {
            self.meta.drop_if_unused(&mut catalog, displaced);
        }
        if settings::settings_of(&catalog, from.0) != settings::settings_of(&catalog, to.0) {
            self.maintenance.relayout().review_layouts(&catalog, moved);
        }
        Ok(())
    }

    pub fn inode_count(&self) -> u64 {
        self.meta.view().inode_count()
    }

    /// As [`Self::link`], but a link to another user's file leaves its settings as they are.
    pub fn link_for_user(&self, ino: Ino, folder: Ino, name: &[u8], caller: &Caller) -> Result<Stat> {
        let home = Home::to_keep(&self.meta.view(), ino, 1, caller);
        let stat = self.link(ino, folder, name, caller)?;
        if let Some(home) = home {
            home.restore(&mut self.meta.edit());
        }
        Ok(stat)
    }

    /// As [`Self::rename`], but moving such a link leaves the file's settings as they are.
    pub fn rename_for_user(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        caller: &Caller,
    ) -> Result<()> {
        let catalog = self.meta.view();
        let named = [from, to].into_iter().filter_map(|(folder, name)| catalog.lookup(folder, name).ok());
        let homes = Vec::from_iter(named.filter_map(|ino| Home::to_keep(&catalog, ino, 2, caller)));
        drop(catalog);
        self.rename(from, to, how, caller)?;
        for home in homes {
            home.restore(&mut self.meta.edit());
        }
        Ok(())
    }

    pub fn change(&self, ino: Ino, change: Change, caller: &Caller) -> Result<Stat> {
        self.lifecycle.require_writable()?;
        if let Some(size) = change.size {
            let handle = Handle::hold(&self.files, ino)?;
            while let Err(error) = handle.truncate(size, false) {
                if error != Error::Changed {
                    return Err(error);
                }
                Transposer::new(&self.files).flatten(ino, caller)?;
            }
        }
        let mut catalog = self.meta.edit();
        self.files.fold(&mut catalog, ino);
        let former_owner = catalog.get(ino)?.attrs.uid;
        catalog.update(ino, |attrs| {
            attrs.mode = change.mode.unwrap_or(attrs.mode);
            attrs.uid = change.uid.unwrap_or(attrs.uid);
            attrs.gid = change.gid.unwrap_or(attrs.gid);
            attrs.accessed = change.accessed.unwrap_or(attrs.accessed);
            attrs.modified = change.modified.unwrap_or(attrs.modified);
            attrs.changed = Timestamp::now();
        });
        if change.uid.is_some_and(|owner| owner != former_owner) {
            self.follow_owner(&mut catalog, ino, former_owner);
        }
        self.files.stat_in(&catalog, ino)
    }

    /// Takes a file's capabilities, and the `set_id` bits of its mode, because its content is being changed.
    pub fn drop_privileges(&self, ino: Ino, set_id: u16) -> Result<()> {
        let has_capabilities = self.meta.view().get(ino)?.xattr(CAPABILITIES).is_some();
        if set_id == 0 && !has_capabilities {
            return Ok(());
        }
        self.lifecycle.require_writable()?;
        let mut catalog = self.meta.edit();
        self.files.fold(&mut catalog, ino);
        if catalog.get(ino)?.xattr(CAPABILITIES).is_some() {
            catalog.record(Record::Xattr { ino, name: CAPABILITIES.into(), value: None });
        }
        catalog.update(ino, |attrs| {
            attrs.mode &= !set_id;
            attrs.changed = Timestamp::now();
        });
        drop(catalog);
        // The kernel would go on running the file with the mode that it has cached.
        self.meta.publish(Event::Changed(ino));
        Ok(())
    }

    /// Call when the inode has passed from `former` to another owner, whom other settings may apply to.
    fn follow_owner(&self, catalog: &mut Catalog, ino: Ino, former: u32) {
        for name in SETTINGS {
            if is_administrator(former) && catalog.inode(ino).is_some_and(|inode| inode.xattr(name).is_some())
            {
                note_author(catalog, ino, name, true);
            }
        }
        self.maintenance.periodic().charge_to_owner(catalog, ino);
        if catalog.inode(ino).is_some_and(|inode| inode.map().is_some() || has_settings(inode)) {
            self.maintenance.relayout().review_layouts(catalog, ino);
        }
    }

    pub fn open_file(&self, ino: Ino, mode: OpenMode, caller: &Caller) -> Result<Handle> {
        let mode = OpenMode { bulk: mode.bulk || self.scanners.include(caller), ..mode };
        let stated =
            settings::stated_rate(&self.meta.view(), ino).filter(|_| !mode.bulk).map(|(rate, _)| rate);
        let mut recording = None;
        if mode.write {
            recording =
                self.files.reserve_for_writing(ino, stated, caller.client(stated.is_some()), Some(caller))?;
        }
        // A probed rate belongs to the old content, so it is no reason to reserve for a handle that replaces that.
        let records =
            mode.truncate || mode.write && (stated.is_some() || Transposer::new(&self.files).is_matrix(ino));
        let plays = mode.read && !mode.bulk && !records;
        let playing = if plays { self.maintenance.prober().playing_rate(ino, caller)? } else { None };
        Handle::open(&self.files, ino, Opening { mode, playing }, recording, caller)
    }

    /// Makes a file and opens it. If its folder gives it a rate that does not fit, nothing is made, or
    /// under `when_full=wait` its first write waits.
    pub fn create_file(
        &self,
        folder: Ino,
        name: Option<&[u8]>,
        attrs: Attrs,
        caller: &Caller,
    ) -> Result<(Stat, Handle)> {
        let rate = settings::stated_rate(&self.meta.view(), folder).map(|(rate, _)| rate);
        let rate = rate.filter(|_| !self.scanners.include(caller));
        let waits = self.streams.policy().when_full == WhenFull::Wait;
        let waiter = if waits { None } else { Some(caller) };
        let recording =
            self.files.reserve_for_writing(folder, rate, caller.client(rate.is_some()), waiter)?;
        let stat = self.make(folder, name, attrs, None, caller)?;
        let mut handle = Handle::open_bulk(&self.files, stat.ino, caller)?;
        if let Some(rate) = rate.filter(|_| waits && recording.is_none()) {
            handle.reserve_at_first_write(rate);
        }
        handle.begin_writing(recording);
        Ok((stat, handle))
    }
}
