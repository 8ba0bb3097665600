//! Names and attributes. Every call that returns a [`Stat`] for a name also holds that inode, until
//! [`Volume::forget`] lets it go; a held inode outlives its last name.

use super::{Error, Result, Volume};
use crate::catalog::{Attrs, Body, Catalog, Ino, Inode, Kind, Name, NameError, Record, Rename};
use crate::disk::BLOCK;
use crate::stream::Caller;
use std::sync::atomic::Ordering::SeqCst;

/// `PATH_MAX` on Linux, less the closing zero.
const LONGEST_TARGET: usize = 4095;

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: Ino,
    pub attrs: Attrs,
    pub links: u32,
    /// Bytes stored or set aside, without their protection.
    pub allocated: u64,
}

impl Volume {
    pub(super) fn hold(inode: &Inode) {
        inode.holds.fetch_add(1, SeqCst);
    }

    pub fn forget(&self, ino: Ino, holds: u64) {
        let let_go = |inode: &Inode| {
            inode
                .holds
                .fetch_update(SeqCst, SeqCst, |held| Some(held.saturating_sub(holds)))
                .is_ok_and(|held| held <= holds)
        };
        if self.catalog.read().inode(ino).is_some_and(|inode| let_go(inode) && inode.links == 0) {
            self.drop_if_unused(&mut self.catalog.write(), ino);
        }
    }

    fn drop_if_unused(&self, catalog: &mut Catalog, ino: Ino) {
        if catalog
            .inode(ino)
            .is_some_and(|inode| ino != Ino::ROOT && inode.links == 0 && inode.holds.load(SeqCst) == 0)
        {
            if catalog.inode(ino).is_some_and(|inode| inode.periodic().is_some()) {
                self.engine.set_showings(&[(ino.0, None)].into()).expect("a withdrawal always fits");
                self.chores.note_room();
            }
            catalog.record(Record::Drop { ino });
            self.writeback.overheads.forget(ino);
            self.writeback.compaction.forget(ino);
        }
    }

    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        self.stat_in(&self.catalog.read(), ino)
    }

    pub(super) fn stat_in(&self, catalog: &Catalog, ino: Ino) -> Result<Stat> {
        let inode = catalog.get(ino)?;
        let mut stat = Stat { ino, attrs: inode.attrs, links: inode.links, allocated: 0 };
        match &inode.body {
            Body::Folder(folder) => {
                stat.links =
                    if ino == Ino::ROOT || inode.links > 0 { folder.subfolders.saturating_add(2) } else { 0 };
                stat.attrs.size = BLOCK;
            }
            Body::File { map, .. } => {
                if let Some(file) = self.find_open(ino) {
                    let state = file.state.lock();
                    state.overlay(&mut stat.attrs);
                    stat.attrs.size = file.source.len();
                    let (unstored, map) = (state.unstored(&(0..u64::MAX)), map.read());
                    let new = |range| {
                        crate::layout::span(range)
                            - map.within(range).map(|(part, _)| crate::layout::span(&part)).sum::<u64>()
                    };
                    stat.allocated = unstored.iter().map(new).sum();
                }
                let map = map.read();
                // Programs take a file with no blocks at all for one that holds only zeros.
                stat.allocated = (stat.allocated + map.stored() + map.reserved())
                    .max(map.absent().min(1))
                    .next_multiple_of(BLOCK);
            }
            Body::Symlink(_) | Body::Special => {}
        }
        Ok(stat)
    }

    fn stat_and_hold(&self, catalog: &Catalog, ino: Ino) -> Result<Stat> {
        Self::hold(catalog.get(ino)?);
        self.stat_in(catalog, ino)
    }

    pub fn lookup(&self, folder: Ino, name: &[u8]) -> Result<Stat> {
        let catalog = self.catalog.read();
        self.stat_and_hold(&catalog, catalog.lookup(folder, name)?)
    }

    /// Calls `each` with the entries after `cookie` until it returns false. It must not call the volume.
    pub fn list(
        &self,
        folder: Ino,
        cookie: u64,
        mut each: impl FnMut(u64, &[u8], Ino, Kind) -> bool,
    ) -> Result<()> {
        let catalog = self.catalog.read();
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
        let mut catalog = self.catalog_to_grow(caller)?;
        let ino = catalog.create(folder, name, attrs)?;
        target.into_iter().for_each(|target| catalog.record(Record::Target { ino, target: target.into() }));
        self.stat_and_hold(&catalog, ino)
    }

    pub fn target(&self, ino: Ino) -> Result<Name> {
        match &self.catalog.read().get(ino)?.body {
            Body::Symlink(target) => Ok(target.clone()),
            _ => Err(Error::Invalid),
        }
    }

    /// Brings the catalog's times up to date, before something else changes them.
    pub(super) fn fold(&self, catalog: &mut Catalog, ino: Ino) {
        self.find_open(ino).inspect(|file| file.state.lock().fold(ino, catalog));
    }

    pub fn link(&self, ino: Ino, folder: Ino, name: &[u8], caller: &Caller) -> Result<Stat> {
        let mut catalog = self.catalog_to_grow(caller)?;
        self.fold(&mut catalog, ino);
        catalog.link(ino, folder, name)?;
        self.stat_and_hold(&catalog, ino)
    }

    pub fn unlink(&self, folder: Ino, name: &[u8], as_folder: bool) -> Result<()> {
        self.require_writable()?;
        let mut catalog = self.catalog.write();
        let ino = catalog.lookup(folder, name)?;
        self.fold(&mut catalog, ino);
        catalog.unlink(folder, name, as_folder)?;
        self.drop_if_unused(&mut catalog, ino);
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename, caller: &Caller) -> Result<()> {
        self.require_writable()?;
        let catalog = self.catalog.read();
        let (moved, displaced) = (catalog.lookup(from.0, from.1)?, catalog.lookup(to.0, to.1).ok());
        drop(catalog);
        // Programs replace a file by writing a new one and renaming it, often with no fsync. A crash
        // must leave the old content or the new, so the new is stored before the name moves.
        let replacing = [displaced.map(|_| moved), displaced.filter(|_| matches!(how, Rename::Exchange))];
        for file in replacing.into_iter().flatten().filter_map(|ino| self.find_open(ino)) {
            self.store(&file, caller)?;
        }
        let grows = displaced.is_none() && to.1.len() > from.1.len();
        let mut catalog = if grows { self.catalog_to_adjust(caller)? } else { self.catalog.write() };
        [moved].into_iter().chain(displaced).for_each(|ino| self.fold(&mut catalog, ino));
        if let Some(displaced) = catalog.rename(from, to, how)? {
            self.drop_if_unused(&mut catalog, displaced);
        }
        if self.settings_of(&catalog, from.0) != self.settings_of(&catalog, to.0) {
            self.review_layouts(&catalog, moved);
        }
        Ok(())
    }

    pub fn inode_count(&self) -> u64 {
        self.catalog.read().inode_count()
    }

    /// The inode's path, safe to print.
    pub fn path(&self, ino: Ino) -> String {
        crate::units::show_name(&self.catalog.read().path(ino))
    }
}
