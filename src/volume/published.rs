//! A folder as other sites see it: its regular files, each with a name for its present content.

use crate::catalog::{Catalog, Ino, Kind, NameError};
use crate::file::{Error, Files, Result};
use crate::library::medium::{Original, Ownership, Spelled};
use crate::meta::{Meta, settings};
use sha2::{Digest, Sha256};
use std::sync::Arc;
use uuid::Uuid;

/// Answers the HTTP server.
pub struct Published {
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
}

impl Published {
    /// Follows `path` down from `top`. No name leads up, and no symlink is followed.
    pub fn descend(&self, top: Ino, path: &[u8]) -> Result<Ino> {
        let catalog = self.meta.view();
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        Ok(names
            .try_fold(top, |folder, name| catalog.folder(folder)?.get(name).ok_or(NameError::NotFound))?)
    }

    /// Changes with the content. A file from another site keeps the version that it has there.
    pub fn version(&self, ino: Ino) -> Result<Uuid> {
        let volume = self.meta.config().uuid;
        self.version_in(&self.meta.view(), ino, volume)
    }

    fn version_in(&self, catalog: &Catalog, ino: Ino, volume: Uuid) -> Result<Uuid> {
        let inode = catalog.get(ino)?;
        let attrs = self.files.stat_in(catalog, ino)?.attrs;
        let mirrored = inode.archived().filter(|archived| {
            archived.archive.sums.is_empty() && archived.is_current && attrs.written == inode.attrs.written
        });
        let digest = Sha256::digest(
            postcard::to_stdvec(&(volume, ino, attrs.born, attrs.written, attrs.size))
                .expect("it is plain data"),
        );
        let own = Uuid::from_slice(&digest[..16]).expect("it has the length");
        if attrs.kind == Kind::File {
            Ok(mirrored.map_or(own, |archived| archived.archive.id))
        } else {
            Err(Error::Name(NameError::NotFound))
        }
    }

    /// Calls `each` with the files below `top`, a folder at a time, until it returns false. One that has not
    /// been probed yet is left for the next time.
    pub fn list_published(&self, top: Ino, mut each: impl FnMut(Vec<Original>) -> bool) -> bool {
        let volume = self.meta.config().uuid;
        let mut open = vec![(top, Vec::new(), Vec::new())];
        while let Some((folder, path, mut folders)) = open.pop() {
            let catalog = self.meta.view();
            let mut files = Vec::new();
            folders.extend(catalog.inode(folder).map(|inode| Ownership::from(inode.attrs)));
            for (_, name, ino) in catalog.folder(folder).into_iter().flat_map(|folder| folder.after(0)) {
                let (path, Ok(stat)) = ([&path[..], name].concat(), self.files.stat_in(&catalog, ino)) else {
                    continue;
                };
                let attrs = stat.attrs;
                let version = self.version_in(&catalog, ino, volume);
                if !crate::library::medium::is_plain(&path) {
                } else if attrs.kind == Kind::Folder {
                    open.push((ino, [&path[..], b"/"].concat(), folders.clone()));
                } else if let (Ok(id), false) = (version, attrs.needs_probe) {
                    let rate = settings::stated_rate(&catalog, ino)
                        .map(|(rate, _)| rate.bits_per_second().to_string());
                    let xattrs =
                        Vec::from_iter(rate.map(|rate| (Spelled::new(settings::RATE), Spelled::Text(rate))));
                    let clip = catalog.inode(ino).and_then(|inode| inode.clip().cloned());
                    files.push(Original {
                        id,
                        path: Spelled::new(&path),
                        size: attrs.size,
                        mode: attrs.mode,
                        uid: attrs.uid,
                        gid: attrs.gid,
                        modified: attrs.modified,
                        xattrs,
                        clip,
                        folders: folders.clone(),
                    });
                }
            }
            drop(catalog);
            if !each(files) {
                return false;
            }
        }
        true
    }
}
