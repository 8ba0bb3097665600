//! The POSIX rules for names. Each operation checks everything first and then logs its records, which
//! reach the disk in one frame or not at all.

use super::{Attrs, Catalog, Folder, Ino, Inode, Kind, Record, Timestamp};

/// `NAME_MAX` on Linux.
pub const LONGEST_NAME: usize = 255;
/// As on ext4, so that whatever is made here can be copied there.
const MOST_LINKS: u32 = 65_000;
const SET_GID: u16 = 0o2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("no such file or folder")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a folder")]
    NotAFolder,
    #[error("it is a folder")]
    IsAFolder,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("the name is longer than {LONGEST_NAME} bytes")]
    TooLong,
    #[error("the file has {MOST_LINKS} names already")]
    TooManyLinks,
    #[error("the name or the move is impossible")]
    Invalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

pub(super) fn is_valid(name: &[u8]) -> bool {
    (1..=LONGEST_NAME).contains(&name.len())
        && !name.iter().any(|byte| b"/\0".contains(byte))
        && name != b"."
        && name != b".."
}

impl Catalog {
    pub fn get(&self, ino: Ino) -> Result<&Inode, NameError> {
        self.inode(ino).ok_or(NameError::NotFound)
    }

    pub fn folder(&self, ino: Ino) -> Result<&Folder, NameError> {
        self.get(ino)?.folder().ok_or(NameError::NotAFolder)
    }

    pub fn lookup(&self, folder: Ino, name: &[u8]) -> Result<Ino, NameError> {
        match name {
            b"." => self.get(folder).map(|_| folder),
            b".." => self.get(folder).map(|inode| inode.parent),
            _ if name.len() > LONGEST_NAME => Err(NameError::TooLong),
            _ => self.folder(folder)?.get(name).ok_or(NameError::NotFound),
        }
    }

    /// What `name` stands for now, if it could be given to an inode.
    fn occupant(&self, folder: Ino, name: &[u8]) -> Result<Option<Ino>, NameError> {
        let entries = self.folder(folder)?;
        match () {
            _ if folder != Ino::ROOT && self.get(folder)?.links == 0 => Err(NameError::NotFound),
            _ if name.len() > LONGEST_NAME => Err(NameError::TooLong),
            _ if !is_valid(name) => Err(NameError::Invalid),
            _ => Ok(entries.get(name)),
        }
    }

    pub fn require_vacant(&self, folder: Ino, name: &[u8]) -> Result<(), NameError> {
        self.occupant(folder, name)?.map_or(Ok(()), |_| Err(NameError::Exists))
    }

    /// The number that the next inode will get.
    pub fn next_ino(&self) -> Ino {
        Ino(self.next_ino)
    }

    /// Makes an inode in `folder`; with no name, one that lives only while it is held.
    pub fn create(&mut self, folder: Ino, name: Option<&[u8]>, mut attrs: Attrs) -> Result<Ino, NameError> {
        name.map_or(self.folder(folder).map(drop), |name| self.require_vacant(folder, name))?;
        let parent = self.get(folder)?.attrs;
        if parent.mode & SET_GID != 0 {
            attrs.gid = parent.gid;
            attrs.mode |= if attrs.kind == Kind::Folder { SET_GID } else { 0 };
        }
        let ino = self.next_ino();
        self.record(Record::Inode { ino, attrs });
        if let Some(name) = name {
            self.enter(folder, name, ino, None);
            self.touch(folder, attrs.born);
        }
        Ok(ino)
    }

    pub fn link(&mut self, ino: Ino, folder: Ino, name: &[u8]) -> Result<(), NameError> {
        self.require_vacant(folder, name)?;
        match self.get(ino)? {
            inode if inode.folder().is_some() => return Err(NameError::IsAFolder),
            inode if inode.links >= MOST_LINKS => return Err(NameError::TooManyLinks),
            _ => self.enter(folder, name, ino, None),
        }
        self.touch_all(&[folder], &[ino]);
        Ok(())
    }

    /// Removes an entry, which must be an empty folder if `as_folder`, and no folder otherwise.
    pub fn unlink(&mut self, folder: Ino, name: &[u8], as_folder: bool) -> Result<Ino, NameError> {
        let ino = self.occupant(folder, name)?.ok_or(NameError::NotFound)?;
        self.require_removable(ino, as_folder)?;
        self.record(Record::Unlink { folder, name: name.into() });
        self.touch_all(&[folder], &[ino]);
        Ok(ino)
    }

    fn require_removable(&self, ino: Ino, as_folder: bool) -> Result<(), NameError> {
        match (self.get(ino)?.folder(), as_folder) {
            (Some(_), false) => Err(NameError::IsAFolder),
            (None, true) => Err(NameError::NotAFolder),
            (Some(entries), true) if !entries.is_empty() => Err(NameError::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Returns the inode that lost its name to the moved one.
    pub fn rename(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
    ) -> Result<Option<Ino>, NameError> {
        let moved = self.occupant(from.0, from.1)?.ok_or(NameError::NotFound)?;
        let displaced = self.occupant(to.0, to.1)?;
        let holds = |outer: Ino, inner: Ino| self.ancestry(inner).any(|(ino, _)| ino == outer);
        match (displaced, how) {
            (Some(_), Rename::NoReplace) => return Err(NameError::Exists),
            (None, Rename::Exchange) => return Err(NameError::NotFound),
            (Some(same), _) if same == moved => return Ok(None),
            _ if holds(moved, to.0) => return Err(NameError::Invalid),
            (Some(other), Rename::Exchange) if holds(other, from.0) => return Err(NameError::Invalid),
            (Some(other), Rename::Replace) => {
                self.require_removable(other, self.get(moved)?.folder().is_some())?
            }
            _ => {}
        }
        // A name that stays keeps its place in listings.
        let from_cookie = self.folder(from.0)?.cookie(from.1);
        let to_cookie = self.folder(to.0)?.cookie(to.1);
        self.record(Record::Unlink { folder: from.0, name: from.1.into() });
        if displaced.is_some() {
            self.record(Record::Unlink { folder: to.0, name: to.1.into() });
        }
        self.enter(to.0, to.1, moved, to_cookie);
        if let (Some(other), Rename::Exchange) = (displaced, how) {
            self.enter(from.0, from.1, other, from_cookie);
        }
        self.touch_all(&[from.0, to.0], &[moved, displaced.unwrap_or(moved)]);
        Ok(displaced.filter(|_| how == Rename::Replace))
    }

    pub(super) fn enter(&mut self, folder: Ino, name: &[u8], ino: Ino, cookie: Option<u64>) {
        let cookie = cookie.unwrap_or_else(|| self.folder(folder).map_or(0, Folder::next_cookie));
        self.record(Record::Link { folder, name: name.into(), ino, cookie });
    }

    fn touch(&mut self, folder: Ino, now: Timestamp) {
        self.update(folder, |attrs| (attrs.modified, attrs.changed) = (now, now));
    }

    fn touch_all(&mut self, folders: &[Ino], named: &[Ino]) {
        let now = Timestamp::now();
        for folder in folders.iter() {
            self.touch(*folder, now);
        }
        for ino in named.iter() {
            self.update(*ino, |attrs| attrs.changed = now);
        }
    }

    /// The regular files at or below `top`, leaving out whatever does not pass `filter`, with all that is in it.
    pub fn files_below(
        &self,
        top: Ino,
        filter: impl Fn(Ino, &Inode) -> bool,
    ) -> std::collections::BTreeSet<Ino> {
        let mut open = vec![top];
        let mut files = std::collections::BTreeSet::new();
        while let Some(ino) = open.pop() {
            let Some(inode) = self.inode(ino).filter(|inode| filter(ino, inode)) else { continue };
            open.extend(inode.folder().into_iter().flat_map(|folder| folder.after(0)).map(|entry| entry.2));
            files.extend(inode.map().map(|_| ino));
        }
        files
    }

    /// The inode, then the folders above it up to the root.
    pub fn ancestry(&self, ino: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
        let up = |(ino, inode): &(Ino, &Inode)| {
            self.inode(inode.parent).filter(|_| *ino != Ino::ROOT).map(|above| (inode.parent, above))
        };
        std::iter::successors(self.inode(ino).map(|inode| (ino, inode)), up)
    }

    /// A path of the inode from the root, for messages. It searches folders, so it is not for hot paths.
    pub fn path(&self, ino: Ino) -> Vec<u8> {
        let name_in = |folder: Ino, ino: Ino| {
            Some((folder, self.folder(folder).ok()?.after(0).find(|entry| entry.2 == ino)?.1))
        };
        let mut names = Vec::new();
        let mut at = ino;
        while at != Ino::ROOT {
            let linked = self.inode(at).filter(|inode| inode.links > 0);
            // The link that `parent` remembers may have gone while another stays.
            let entry = linked.and_then(|inode| {
                name_in(inode.parent, at)
                    .or_else(|| self.inodes.keys().find_map(|folder| name_in(*folder, at)))
            });
            let Some((folder, name)) = entry else {
                return format!("(deleted, inode {})", ino.0).into_bytes();
            };
            names.push(&name[..]);
            at = folder;
        }
        names.reverse();
        [&b"/"[..], &names.join(&b'/')].concat()
    }
}
