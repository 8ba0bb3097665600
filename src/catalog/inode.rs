//! An inode as it is held in memory.

use super::{Archived, Attrs, Clip, ExtentMap, Ino, Kind, Name, Periodic, Timestamp};
use crate::sync::{RwLock, rank};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

/// Open files share it, so that reading takes no lock on the catalog.
pub type SharedMap = Arc<RwLock<ExtentMap, rank::ExtentMap>>;

pub struct Inode {
    pub attrs: Attrs,
    /// Entries that name it.
    pub links: u32,
    /// References from the kernel and from open files, which keep it alive when it has no name.
    pub holds: AtomicU64,
    /// The folder in which it was last linked.
    pub parent: Ino,
    pub xattrs: Vec<(Name, Name)>,
    pub body: Body,
}

pub enum Body {
    File {
        map: SharedMap,
        clip: Option<Box<Clip>>,
        periodic: Option<Box<Periodic>>,
        archived: Option<Archived>,
        used: Option<Box<Timestamp>>,
    },
    Folder(Box<Folder>),
    Symlink(Name),
    Special,
}

impl Inode {
    pub fn new(attrs: Attrs) -> Self {
        let body = match attrs.kind {
            Kind::File => Body::File {
                map: SharedMap::default(),
                clip: None,
                periodic: None,
                archived: None,
                used: None,
            },
            Kind::Folder => Body::Folder(Box::default()),
            Kind::Symlink => Body::Symlink([].into()),
            _ => Body::Special,
        };
        Self { attrs, links: 0, holds: 0.into(), parent: Ino::ROOT, xattrs: Vec::new(), body }
    }

    pub fn map(&self) -> Option<&SharedMap> {
        if let Body::File { map, .. } = &self.body { Some(map) } else { None }
    }

    pub fn clip(&self) -> Option<&Clip> {
        if let Body::File { clip, .. } = &self.body { clip.as_deref() } else { None }
    }

    /// Where a clip's headers and index lie.
    pub fn index(&self) -> Vec<Range<u64>> {
        self.clip().iter().flat_map(|clip| &clip.index).filter(|range| !range.is_empty()).cloned().collect()
    }

    pub fn periodic(&self) -> Option<&Periodic> {
        if let Body::File { periodic, .. } = &self.body { periodic.as_deref() } else { None }
    }

    pub fn archived(&self) -> Option<&Archived> {
        if let Body::File { archived, .. } = &self.body { archived.as_ref() } else { None }
    }

    /// When it was last played, recalled or made.
    pub fn used(&self) -> Timestamp {
        if let Body::File { used: Some(used), .. } = &self.body { **used } else { self.attrs.born }
    }

    pub fn folder(&self) -> Option<&Folder> {
        if let Body::Folder(folder) = &self.body { Some(folder) } else { None }
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&Name> {
        self.xattrs.iter().find(|(found, _)| **found == *name).map(|(_, value)| value)
    }
}

#[derive(Default)]
pub struct Folder {
    cookies: HashMap<Name, u64>,
    entries: BTreeMap<u64, (Name, Ino)>,
    last_cookie: u64,
    pub subfolders: u32,
}

impl Folder {
    /// The cookies below this are for "." and "..".
    pub const FIRST_COOKIE: u64 = 3;

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        Some(self.entries[&self.cookie(name)?].1)
    }

    pub fn cookie(&self, name: &[u8]) -> Option<u64> {
        self.cookies.get(name).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn next_cookie(&self) -> u64 {
        (self.last_cookie + 1).max(Self::FIRST_COOKIE)
    }

    /// The entries that follow `cookie`. One that stays in the folder is listed exactly once, whatever
    /// else comes and goes.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (u64, &Name, Ino)> {
        self.entries.range(cookie.saturating_add(1)..).map(|(cookie, (name, ino))| (*cookie, name, *ino))
    }

    /// Returns false, and changes nothing, if the name or the cookie is taken.
    pub(super) fn insert(&mut self, name: &Name, ino: Ino, cookie: u64) -> bool {
        let free = !self.cookies.contains_key(name) && !self.entries.contains_key(&cookie);
        if free {
            self.cookies.insert(name.clone(), cookie);
            self.entries.insert(cookie, (name.clone(), ino));
            self.last_cookie = self.last_cookie.max(cookie);
        }
        free
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> Option<Ino> {
        self.entries.remove(&self.cookies.remove(name)?).map(|(_, ino)| ino)
    }
}
