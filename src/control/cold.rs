//! The commands' side of the cold tier.

use super::{Admin, Request, mounts};
use crate::catalog::LibrarySource;
use crate::report::{Library, Outcome, Progress, Reservation};
use crate::tier::{Job, Standing};
use crate::units::show_path;
use anyhow::{Context, Result, anyhow, ensure};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// Work that a mount has begun. It goes on whether or not anyone waits for it, until the unmount.
pub struct Order<'a>(&'a Admin, u64);

impl Order<'_> {
    pub fn wait(self, mut progress: impl FnMut(&Progress)) -> Result<Outcome> {
        let mut nap = Duration::from_millis(2);
        loop {
            let standing = self.0.ask(&Request::Standing { order: self.1 });
            let is_unmounted = || mounts::containing(&self.0.mount.point).is_ok_and(|found| found.is_none());
            ensure!(
                standing.is_ok() || !is_unmounted(),
                "the volume was unmounted before the work had ended; nothing is lost, so run this again once it is mounted"
            );
            match standing? {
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

    /// A medium inside the volume would hold copies of files in the very space that they are to leave.
    fn require_outside(&self, place: &Path) -> Result<()> {
        let whole = mounts::resolve(place);
        let is_inside = mounts::containing(&whole)?.is_some_and(|mount| mount.word == self.mount.word);
        ensure!(!is_inside, "{} lies inside the volume itself; keep it elsewhere", show_path(place));
        ensure!(
            !self.mount.point.starts_with(&whole),
            "the volume is mounted inside {}; name a folder apart from it",
            show_path(place)
        );
        Ok(())
    }

    fn require_described_outside(&self, config: &Path) -> Result<()> {
        crate::library::places_described(config).iter().try_for_each(|place| self.require_outside(place))
    }

    /// A path as the daemon can use it, at this mount and every later one.
    fn lasting(&self, path: &Path) -> Result<String> {
        let whole = path.canonicalize().with_context(|| show_path(path))?;
        self.require_outside(path)?;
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
        self.ask(&Request::AddLibrary { source: LibrarySource::Shelf { folders, active } })
    }

    /// Adds the library that a file describes, or reads that file again. Returns its number.
    pub fn add_library(&self, config: &Path) -> Result<u32> {
        let config = self.lasting(config)?;
        self.require_described_outside(Path::new(&config))?;
        self.ask(&Request::AddLibrary { source: LibrarySource::File(config) })
    }

    /// Gives up a library, unless it has the last copy of a file. Nothing on its media is touched.
    pub fn remove_library(&self, library: u32) -> Result<Order<'_>> {
        self.submit(Job::RemoveLibrary { library })
    }

    /// Gives up these media, unless they have the last copy of a file. Nothing on them is touched.
    pub fn forget_media(&self, media: &[String]) -> Result<Order<'_>> {
        self.submit(Job::Forget { media: media.into() })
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
        // A description may have been edited since it was added, and an import labels what is new in it.
        for library in self.libraries()?.iter().filter(|library| library.source.starts_with('/')) {
            self.require_described_outside(Path::new(&library.source))?;
        }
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
