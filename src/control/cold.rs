//! The commands' side of the cold tier.

use super::{Admin, Request, mounts};
use crate::catalog::LibrarySource;
use crate::report::{Library, Outcome, Progress, Reservation};
use crate::units::show_path;
use crate::volume::{Job, Standing};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// Work that a mount has begun. It goes on whether or not anyone waits for it, until the unmount.
pub struct Order<'a>(&'a Admin, u64);

impl Order<'_> {
    pub fn wait(self, mut progress: impl FnMut(&Progress)) -> Result<Outcome> {
        let mut nap = Duration::from_millis(2);
        loop {
            match self.0.ask(&Request::Standing { order: self.1 })? {
                Standing::Running(so_far) => progress(&so_far),
                Standing::Ended(outcome) => return Ok(outcome),
            }
            std::thread::sleep(nap);
            nap = (nap * 2).min(Duration::from_millis(200));
        }
    }
}

impl Admin {
    pub(super) fn inode(&self, path: &Path) -> Result<u64> {
        let found = path.metadata().with_context(|| show_path(path))?;
        ensure!(
            found.dev() == self.mount.point.metadata()?.dev(),
            "{} is not in the volume at {}; give each volume a command of its own",
            show_path(path),
            show_path(&self.mount.point)
        );
        Ok(crate::fuse::ino_of(found.ino()).0)
    }

    fn inodes(&self, paths: &[PathBuf]) -> Result<Vec<u64>> {
        paths.iter().map(|path| self.inode(path)).collect()
    }

    fn submit(&self, job: Job) -> Result<Order<'_>> {
        Ok(Order(self, self.ask(&Request::Submit(job))?))
    }

    /// A path as the daemon can use it, at this mount and every later one.
    fn lasting(&self, path: &Path) -> Result<String> {
        let whole = path.canonicalize().with_context(|| show_path(path))?;
        let is_inside = mounts::containing(&whole)?.is_some_and(|mount| mount.point == self.mount.point);
        ensure!(!is_inside, "{} lies inside the volume itself; keep it elsewhere", show_path(path));
        whole
            .into_os_string()
            .into_string()
            .map_err(|_| anyhow!("{} is not UTF-8; rename it", show_path(path)))
    }

    /// Adds folders as a library, of which `active` are in use at once. Returns its number.
    pub fn add_shelf(&self, folders: &[PathBuf], active: u32) -> Result<u32> {
        let folder = |path: &PathBuf| {
            self.lasting(path).and_then(|whole| {
                if path.is_dir() { Ok(whole) } else { Err(anyhow!("{} is not a folder", show_path(path))) }
            })
        };
        let folders: Vec<String> = folders.iter().map(folder).collect::<Result<_>>()?;
        let sorted = Vec::from_iter(BTreeSet::from_iter(folders.iter().map(Path::new)));
        ensure!(
            sorted.len() == folders.len() && sorted.windows(2).all(|pair| !pair[1].starts_with(pair[0])),
            "one folder is named twice, or lies in another; name each once"
        );
        self.ask(&Request::AddLibrary { source: LibrarySource::Shelf { folders, active } })
    }

    /// Adds the library that a file describes, or reads that file again. Returns its number.
    pub fn add_library(&self, config: &Path) -> Result<u32> {
        self.ask(&Request::AddLibrary { source: LibrarySource::File(self.lasting(config)?) })
    }

    pub fn libraries(&self) -> Result<Vec<Library>> {
        self.ask(&Request::Libraries)
    }

    /// With no number of `copies`, the mount's applies.
    pub fn archive(&self, paths: &[PathBuf], copies: Option<usize>) -> Result<Order<'_>> {
        self.submit(Job::Archive { inodes: self.inodes(paths)?, copies })
    }

    pub fn evict(&self, paths: &[PathBuf]) -> Result<Order<'_>> {
        self.submit(Job::Evict { inodes: self.inodes(paths)? })
    }

    pub fn recall(&self, paths: &[PathBuf]) -> Result<Order<'_>> {
        self.submit(Job::Recall { inodes: self.inodes(paths)? })
    }

    /// Recalls a file at its rate, from the attached site of this name.
    pub fn fetch(&self, path: &Path, site: &str) -> Result<Order<'_>> {
        self.submit(Job::Fetch { inode: self.inode(path)?, site: site.into() })
    }

    /// Brings the tree of a library that is another site up to date.
    pub fn refresh(&self, library: u32) -> Result<Order<'_>> {
        self.submit(Job::Refresh { libraries: vec![library] })
    }

    /// Books a place for a viewer of the clip, for `length` or its playing time.
    pub fn reserve(&self, path: &Path, at: SystemTime, length: Option<Duration>) -> Result<Reservation> {
        ensure!(at > std::time::UNIX_EPOCH, "the time is in the past");
        self.ask(&Request::Reserve { inode: self.inode(path)?, at, length }).with_context(|| show_path(path))
    }

    pub fn cancel_reservation(&self, id: u64) -> Result<()> {
        self.ask(&Request::Cancel { booking: id })
    }

    /// Enters below the folder `into` whatever the media hold and the volume does not know.
    pub fn import_media(&self, into: &Path) -> Result<Order<'_>> {
        self.submit(Job::Import { into: self.inode(into)? })
    }

    /// With no `media` named, all are read.
    pub fn verify_media(&self, media: &[String]) -> Result<Order<'_>> {
        self.submit(Job::Verify { media: media.into() })
    }

    /// Deletes the copies of deleted files and of older versions: from these media, or from all.
    /// One that another volume uses too is left alone, unless this one `takes_over`.
    pub fn reclaim_media(&self, media: &[String], takes_over: bool) -> Result<Order<'_>> {
        self.submit(Job::Reclaim { media: media.into(), takes_over })
    }
}
