//! The kernel's node numbers. Besides the volume's own tree there is the hidden folder `.reelfs`, and
//! in it `bulk`: the same tree again, read-only, in which nothing is reserved.

use crate::array::Unavailable;
use crate::catalog::{Attrs, Ino, Kind, NameError};
use crate::file;
use crate::file::Stat;
use crate::volume::{Error, Result, Volume};
use fuser::{FileAttr, FileType, Generation, INodeNo};
use std::time::Duration;

const HIDDEN_NAME: &[u8] = b".reelfs";
const BULK_NAME: &[u8] = b"bulk";
const BULK_BIT: u64 = Ino::END;
/// Programs size their reads by it, and one request moves at most this much.
const BEST_TRANSFER: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Main(Ino),
    Bulk(Ino),
    Hidden,
}

/// The inode behind an `st_ino`, in either tree.
pub fn ino_of(number: u64) -> Ino {
    Ino(number & !BULK_BIT)
}

impl From<INodeNo> for Node {
    fn from(INodeNo(number): INodeNo) -> Self {
        match number {
            BULK_BIT => Self::Hidden,
            _ if number & BULK_BIT != 0 => Self::Bulk(ino_of(number)),
            _ => Self::Main(Ino(number)),
        }
    }
}

impl Node {
    pub fn number(self) -> INodeNo {
        INodeNo(match self {
            Self::Main(ino) => ino.0,
            Self::Bulk(ino) => ino.0 | BULK_BIT,
            Self::Hidden => BULK_BIT,
        })
    }

    pub fn ino(self) -> Result<Ino> {
        match self {
            Self::Main(ino) | Self::Bulk(ino) => Ok(ino),
            Self::Hidden => Err(Error::Unsupported),
        }
    }

    pub fn writable(self) -> Result<Ino> {
        if let Self::Main(ino) = self { Ok(ino) } else { Err(Unavailable::ReadOnly.into()) }
    }

    /// The folder, if its entry `name` may be made, moved or removed.
    pub fn changeable(self, name: &[u8]) -> Result<Ino> {
        if self == Self::Main(Ino::ROOT) && name == HIDDEN_NAME {
            Err(Error::Forbidden)
        } else {
            self.writable()
        }
    }

    /// Another inode in the same tree.
    fn beside(self, ino: Ino) -> Self {
        if let Self::Main(_) = self { Self::Main(ino) } else { Self::Bulk(ino) }
    }

    /// The kernel sees every change to the main tree as it is made, but not that it changes the other.
    pub fn cached_for(self) -> Duration {
        if let Self::Bulk(_) = self { Duration::ZERO } else { Duration::from_secs(60) }
    }

    pub fn stat(self, volume: &Volume) -> Result<Stat> {
        let stat = volume.names().stat(self.ino().unwrap_or(Ino::ROOT))?;
        let hidden = Stat { attrs: Attrs { mode: 0o555, ..stat.attrs }, links: 3, ..stat };
        Ok(if self == Self::Hidden { hidden } else { stat })
    }

    pub fn lookup(self, volume: &Volume, name: &[u8]) -> Result<(Self, Stat)> {
        let fixed = match (self, name) {
            (Self::Main(Ino::ROOT), HIDDEN_NAME) | (Self::Hidden, b".") | (Self::Bulk(Ino::ROOT), b"..") => {
                Self::Hidden
            }
            (Self::Hidden, BULK_NAME) => Self::Bulk(Ino::ROOT),
            (Self::Hidden, b"..") => Self::Main(Ino::ROOT),
            (Self::Hidden, _) => return Err(NameError::NotFound.into()),
            (Self::Main(folder), _) => {
                let stat = volume.names().lookup(folder, name)?;
                return Ok((Self::Main(stat.ino), stat));
            }
            // The kernel is not told when a name leaves this tree, so its references must keep nothing alive.
            (Self::Bulk(folder), _) => {
                let stat = volume.names().lookup(folder, name)?;
                volume.names().forget(stat.ino, 1);
                return Ok((Self::Bulk(stat.ino), stat));
            }
        };
        Ok((fixed, fixed.stat(volume)?))
    }

    /// Calls `add` with each entry after `cookie`, until it says that there is no more room.
    pub fn list(
        self,
        volume: &Volume,
        cookie: u64,
        mut add: impl FnMut(u64, &[u8], Self, Kind) -> bool,
    ) -> Result<()> {
        if self == Self::Hidden {
            let entries = [
                (1, &b"."[..], self),
                (2, b"..", Self::Main(Ino::ROOT)),
                (3, BULK_NAME, Self::Bulk(Ino::ROOT)),
            ];
            entries
                .into_iter()
                .filter(|entry| entry.0 > cookie)
                .any(|(cookie, name, node)| add(cookie, name, node, Kind::Folder));
            return Ok(());
        }
        volume.names().list(self.ino()?, cookie, |cookie, name, ino, kind| {
            !add(cookie, name, self.beside(ino), kind)
        })?;
        Ok(())
    }

    pub fn describe(self, Stat { attrs, links, allocated, .. }: &Stat) -> FileAttr {
        FileAttr {
            ino: self.number(),
            size: attrs.size,
            blocks: allocated / 512,
            atime: attrs.accessed.into(),
            mtime: attrs.modified.into(),
            ctime: attrs.changed.into(),
            crtime: attrs.born.into(),
            kind: file_type(attrs.kind),
            perm: attrs.mode,
            nlink: *links,
            uid: attrs.uid,
            gid: attrs.gid,
            rdev: if let Kind::CharDevice(device) | Kind::BlockDevice(device) = attrs.kind {
                device
            } else {
                0
            },
            blksize: BEST_TRANSFER,
            flags: 0,
        }
    }
}

/// A crash can take back an inode number that a file handle still holds; the time of birth tells them apart.
pub fn generation(stat: &Stat) -> Generation {
    Generation(if stat.ino == Ino::ROOT { 0 } else { stat.attrs.born.nanoseconds().into() })
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice(_) => FileType::CharDevice,
        Kind::BlockDevice(_) => FileType::BlockDevice,
    }
}

pub fn kind_of(mode: u32, device: u32) -> Result<Kind> {
    Ok(match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Kind::File,
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice(device),
        libc::S_IFBLK => Kind::BlockDevice(device),
        _ => return Err(file::Error::Invalid.into()),
    })
}
