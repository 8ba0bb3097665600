//! Whose settings apply to a file.
//!
//! A setting can make a film unplayable, so only the file's owner and administrators have a say. A file
//! passes over the setting of any other user's folder, and another user's link does not move it.

use super::{LAYOUT, OURS, PERIOD, PIN, RATE};
use crate::catalog::{Catalog, Ino, Inode, Name, Record, Rename};
use crate::stream::Caller;
use crate::volume::{Error, Result, Stat, Volume};
use std::sync::LazyLock;

const SETTINGS: [&[u8]; 4] = [RATE, LAYOUT, PERIOD, PIN];
/// An empty attribute of this prefix and a setting's last word says that an administrator made that setting,
/// on a folder of an ordinary user. Programs neither see nor set these.
pub const BY_ADMINISTRATOR: &[u8] = b"trusted.reelfs.";

/// Whether this is root, or the user who mounted the volume.
pub fn is_administrator(uid: u32) -> bool {
    static MOUNTER: LazyLock<u32> = LazyLock::new(|| nix::unistd::geteuid().as_raw());
    uid == 0 || uid == *MOUNTER
}

fn mark_of(setting: &[u8]) -> Vec<u8> {
    [BY_ADMINISTRATOR, &setting[OURS.len()..]].concat()
}

/// Whether the owner of `holder` has a say over the files of `owner`.
pub fn speaks_for(holder: &Inode, owner: u32) -> bool {
    holder.attrs.uid == owner || is_administrator(holder.attrs.uid)
}

/// The setting on `holder`, if it has one that applies to the files of `owner`.
pub fn setting_for<'a>(holder: &'a Inode, name: &[u8], owner: u32) -> Option<&'a [u8]> {
    let value = holder.xattr(name)?;
    let applies = speaks_for(holder, owner) || holder.xattr(&mark_of(name)).is_some();
    if applies { Some(value) } else { None }
}

pub struct Setting<'a> {
    /// The inode that it is set on.
    pub holder: Ino,
    pub value: &'a [u8],
}

/// The setting that applies to the inode: its own, or that of the nearest folder above it.
pub fn inherited<'a>(catalog: &'a Catalog, ino: Ino, name: &[u8]) -> Option<Setting<'a>> {
    let owner = catalog.inode(ino)?.attrs.uid;
    catalog
        .ancestry(ino)
        .find_map(|(holder, inode)| Some(Setting { holder, value: setting_for(inode, name, owner)? }))
}

pub fn has_settings(inode: &Inode) -> bool {
    SETTINGS.iter().any(|name| inode.xattr(name).is_some())
}

/// The kernel lets anyone who may write to an inode change its attributes. Settings take more.
pub fn require_say(inode: &Inode, name: &[u8], caller: &Caller) -> Result<()> {
    let has_say = caller.uid == inode.attrs.uid || is_administrator(caller.uid);
    if name.starts_with(OURS) && !has_say { Err(Error::Forbidden) } else { Ok(()) }
}

/// Notes whether a folder's setting is an administrator's, where the folder's owner does not tell.
pub fn note_author(catalog: &mut Catalog, ino: Ino, name: &[u8], is_by_administrator: bool) {
    let Some(inode) = catalog.inode(ino).filter(|_| name.starts_with(OURS)) else { return };
    let mark = mark_of(name);
    let is_wanted = is_by_administrator && inode.folder().is_some() && !is_administrator(inode.attrs.uid);
    if is_wanted != inode.xattr(&mark).is_some() {
        let value = if is_wanted { Some(Name::default()) } else { None };
        catalog.record(Record::Xattr { ino, name: mark.into(), value });
    }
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

impl Volume {
    /// As [`Self::link`], but a link to another user's file leaves its settings as they are.
    pub fn link_for_user(&self, ino: Ino, folder: Ino, name: &[u8], caller: &Caller) -> Result<Stat> {
        let home = Home::to_keep(&self.catalog.read(), ino, 1, caller);
        let stat = self.link(ino, folder, name, caller)?;
        if let Some(home) = home {
            home.restore(&mut self.catalog.write());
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
        let catalog = self.catalog.read();
        let named = [from, to].into_iter().filter_map(|(folder, name)| catalog.lookup(folder, name).ok());
        let homes = Vec::from_iter(named.filter_map(|ino| Home::to_keep(&catalog, ino, 2, caller)));
        drop(catalog);
        self.rename(from, to, how, caller)?;
        for home in homes {
            home.restore(&mut self.catalog.write());
        }
        Ok(())
    }

    /// Call when the inode has passed from `former` to another owner, whom other settings may apply to.
    pub(in crate::volume) fn follow_owner(&self, catalog: &mut Catalog, ino: Ino, former: u32) {
        for name in SETTINGS {
            if is_administrator(former) && catalog.inode(ino).is_some_and(|inode| inode.xattr(name).is_some())
            {
                note_author(catalog, ino, name, true);
            }
        }
        self.charge_to_owner(catalog, ino);
        if catalog.inode(ino).is_some_and(|inode| inode.map().is_some() || has_settings(inode)) {
            self.review_layouts(catalog, ino);
        }
    }
}
