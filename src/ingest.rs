//! Copies a library into a mounted volume.
//!
//! A file gets its source's time only after it was stored and read back. So one that has it is done, and an
//! unfinished one goes on from where it ends, if it is the source's beginning. Nothing is ever overwritten.

use crate::control::Admin;
use crate::report::Outcome;
use crate::units::{GIB, MIB, show_path};
use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Whence, lseek};
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Files are verified together, after one wait for the disks.
const BATCH: (usize, u64) = (1000, GIB);
/// The mode of a file while it is copied. The sticky bit means nothing on a file, so nobody else's has it.
const UNFINISHED: u32 = 0o1600;

/// Where a file has this attribute, the group bits of its mode are a mask, and not the group's rights.
const ACCESS_LIST: &str = "system.posix_acl_access";
/// The host's policy gives each file this label anew, so nothing is lost with it.
const HOST_LABEL: &str = "security.selinux";

struct Item {
    from: PathBuf,
    to: PathBuf,
    found: Metadata,
}

struct Importer<'a> {
    admin: Admin,
    outcome: Outcome,
    done: u64,
    total: u64,
    progress: &'a dyn Fn(u64, u64),
}

/// Copies each of `sources` into the folder `to`, as `cp -a` would; one that ends in `/.` gives only what is
/// in it. `progress` hears the bytes done and the bytes in all.
pub fn import(sources: &[PathBuf], to: &Path, progress: &dyn Fn(u64, u64)) -> Result<Outcome> {
    let mut importer =
        Importer { admin: Admin::find(to)?, outcome: Outcome::default(), done: 0, total: 0, progress };
    sources
        .iter()
        .try_for_each(|source| source.symlink_metadata().map(drop).with_context(|| show_path(source)))?;
    fs::create_dir_all(to).with_context(|| format!("cannot make {}", show_path(to)))?;
    let to = to.canonicalize()?;
    let mut items = Vec::new();
    for source in sources {
        let whole = source.canonicalize().unwrap_or(source.clone());
        let spelled = source.as_os_str().as_encoded_bytes();
        ensure!(!to.starts_with(&whole), "{} would be copied into itself", show_path(source));
        let top =
            source.file_name().filter(|_| !spelled.ends_with(b"/.")).map_or(to.clone(), |name| to.join(name));
        for entry in
            walkdir::WalkDir::new(source).follow_root_links(spelled.ends_with(b"/")).sort_by_file_name()
        {
            match entry
                .map_err(std::io::Error::other)
                .and_then(|entry| Ok((entry.path().symlink_metadata()?, entry.into_path())))
            {
                Ok((found, from)) => items.push(Item {
                    to: top.join(from.strip_prefix(source)?).components().collect(),
                    from,
                    found,
                }),
                Err(error) => {
                    importer.outcome.failures.push(crate::units::show_name(error.to_string().as_bytes()))
                }
            }
        }
    }
    importer.run(&items)?;
    Ok(importer.outcome)
}

fn modified(found: &Metadata) -> (i64, i64, u64) {
    (found.mtime(), found.mtime_nsec(), found.len())
}

/// The extended attributes that the source has and its copy lacks.
fn attributes_lacking(item: &Item) -> Result<Vec<OsString>> {
    let names = match xattr::list(&item.from) {
        Err(error) if error.kind() == std::io::ErrorKind::Unsupported => return Ok(Vec::new()),
        names => names.context("its extended attributes cannot be read")?,
    };
    Ok(names
        .filter(|name| name != HOST_LABEL && !matches!(xattr::get(&item.to, name), Ok(Some(_))))
        .collect())
}

fn require_all_kept(lacking: &[OsString]) -> Result<()> {
    if lacking.is_empty() {
        return Ok(());
    }
    let names = Vec::from_iter(lacking.iter().map(|name| show_path(Path::new(name)))).join(", ");
    if lacking.iter().any(|name| name == ACCESS_LIST) {
        bail!(
            "it is copied without {names}, and closed to its group; grant what its access list did with chgrp and chmod"
        );
    }
    bail!("it is copied without {names}, which the volume does not take")
}

impl Importer<'_> {
    fn run(&mut self, items: &[Item]) -> Result<()> {
        let mut first_names = HashMap::new();
        let mut links = Vec::new();
        let mut batch = Vec::new();
        let mut first_name = |item: &'_ Item| {
            first_names.entry((item.found.dev(), item.found.ino())).or_insert(item.to.clone()).clone()
        };
        let firsts = Vec::from_iter(items.iter().map(|item| {
            (item.found.nlink() > 1 && !item.found.is_dir())
                .then(|| first_name(item))
                .filter(|first| *first != item.to)
        }));
        self.total = items
            .iter()
            .zip(&firsts)
            .filter(|(item, first)| item.found.is_file() && first.is_none())
            .map(|(item, _)| 2 * item.found.len())
            .sum();
        for (item, first) in items.iter().zip(firsts) {
            match first {
                Some(first) => links.push((item, first)),
                None => batch.extend(
                    self.attempt(item, |this| this.make(item))?.filter(|is_new| *is_new).map(|_| item),
                ),
            }
            if batch.len() >= BATCH.0 || batch.iter().map(|item| item.found.len()).sum::<u64>() >= BATCH.1 {
                self.verify(std::mem::take(&mut batch))?;
            }
        }
        self.verify(batch)?;
        for (item, first) in links {
            let is_linked =
                || Some(item.to.symlink_metadata().ok()?.ino() == first.symlink_metadata().ok()?.ino());
            self.attempt(item, |_| {
                if is_linked() == Some(true) { Ok(()) } else { Ok(fs::hard_link(&first, &item.to)?) }
            })?;
        }
        // From the inside out, since filling a folder changes its time.
        for item in items.iter().rev().filter(|item| item.found.is_dir()) {
            self.attempt(item, |this| this.restore(item))?;
        }
        Ok(File::open(self.admin.mount_point())?.sync_all()?)
    }

    /// Notes a failure, unless the volume is full, which ends it all.
    fn attempt<T>(&mut self, item: &Item, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        match work(self).with_context(|| show_path(&item.from)) {
            Err(error) if error.downcast_ref().is_some_and(crate::disk::is_host_full) => {
                Err(error.context("the volume is full; make room and run this again"))
            }
            outcome => Ok(outcome.map_err(|error| self.outcome.failures.push(format!("{error:#}"))).ok()),
        }
    }

    fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        (self.progress)(self.done, self.total);
    }

    /// The same file, read with no reservation.
    fn open_copy(&self, item: &Item) -> Result<File> {
        let top = self.admin.mount_point();
        Ok(File::open(top.join(".reelfs/bulk").join(item.to.strip_prefix(top)?))?)
    }

    fn is_same(&mut self, item: &Item, len: u64) -> Result<bool> {
        let source = File::open(&item.from)?;
        let copy = self.open_copy(item)?;
        let [mut wanted, mut found] = [0; 2].map(|_| vec![0; len.min(MIB) as usize]);
        for at in (0..len).step_by(MIB as usize) {
            let step = MIB.min(len - at) as usize;
            source
                .read_exact_at(&mut wanted[..step], at)
                .and_then(|()| copy.read_exact_at(&mut found[..step], at))?;
            if wanted[..step] != found[..step] {
                return Ok(false);
            }
            self.advance(step as u64);
        }
        Ok(true)
    }

    /// Returns whether it has written a file that must be verified.
    fn make(&mut self, item: &Item) -> Result<bool> {
        let Item { from, to, found } = item;
        let there = item.to.symlink_metadata().ok();
        let in_the_way = || format!("{} is there already, and differs; move or delete it", show_path(to));
        ensure!(there.as_ref().is_none_or(|there| there.file_type() == found.file_type()), in_the_way());
        match there {
            Some(there) if found.is_file() && modified(&there) == modified(found) => {
                self.advance(2 * found.len());
                require_all_kept(&attributes_lacking(item)?)?;
            }
            there if found.is_file() => {
                let have = there.as_ref().map_or(0, |there| there.len());
                let may_go_on =
                    there.is_none_or(|there| there.mode() & 0o7777 == UNFINISHED || have == found.len());
                ensure!(
                    may_go_on && (have == 0 || have <= found.len() && self.is_same(item, have)?),
                    in_the_way()
                );
                return self.copy(item, have).map(|()| true);
            }
            Some(_) => {
                ensure!(!found.is_symlink() || fs::read_link(to)? == fs::read_link(from)?, in_the_way())
            }
            None if found.is_dir() => fs::DirBuilder::new().mode(0o700).create(to)?,
            None if found.is_symlink() => std::os::unix::fs::symlink(fs::read_link(from)?, to)
                .map_err(Into::into)
                .and_then(|()| self.restore(item))?,
            None => mknod(to, SFlag::from_bits_truncate(found.mode()), Mode::S_IRUSR, found.rdev())
                .map_err(Into::into)
                .and_then(|()| self.restore(item))?,
        }
        Ok(false)
    }

    /// Holes stay holes.
    fn copy(&mut self, Item { from, to, found }: &Item, mut at: u64) -> Result<()> {
        let source = File::open(from)?;
        let copy = File::options().write(true).create(true).truncate(false).mode(UNFINISHED).open(to)?;
        let mut buffer = vec![0; found.len().min(MIB) as usize];
        while at < found.len() {
            let data = match lseek(&source, at as i64, Whence::SeekData) {
                Err(nix::Error::ENXIO) => found.len(),
                next => next.map_or(at, |next| found.len().min(next as u64)),
            };
            let part = &mut buffer[..MIB.min(found.len() - data) as usize];
            source.read_exact_at(part, data).context("it has changed, or cannot be read")?;
            copy.write_all_at(part, data)?;
            let before = std::mem::replace(&mut at, data + part.len() as u64);
            self.advance(at - before);
        }
        Ok(copy.set_len(found.len())?)
    }

    fn verify(&mut self, batch: Vec<&Item>) -> Result<()> {
        // The volume's owner can have all stored at once. Anyone else syncs each file.
        let is_stored = batch.is_empty() || self.admin.settle(false).is_ok();
        for item in batch {
            self.attempt(item, |this| {
                if !is_stored {
                    File::open(&item.to)?.sync_all()?;
                }
                if !this.is_same(item, item.found.len())?
                    || modified(&item.from.metadata()?) != modified(&item.found)
                {
                    fs::remove_file(&item.to)?;
                    bail!("it has changed meanwhile, or was not read the same twice; run this again");
                }
                this.outcome.files += 1;
                this.outcome.bytes += item.found.len();
                this.restore(item)
            })?;
        }
        Ok(())
    }

    fn restore(&mut self, item: &Item) -> Result<()> {
        let Item { from, to, found } = item;
        let mut mode = found.mode() & 0o7777;
        if std::os::unix::fs::lchown(to, Some(found.uid()), Some(found.gid())).is_err() {
            mode &= 0o1777;
            let line = "some owners, which takes root, could not be kept".to_owned();
            if !self.outcome.notes.contains(&line) {
                self.outcome.notes.push(line);
            }
        }
        let mut lacking = Vec::new();
        for name in xattr::list(from).into_iter().flatten() {
            let copied =
                xattr::get(from, &name).and_then(|value| xattr::set(to, &name, &value.unwrap_or_default()));
            if copied.is_err() && name != HOST_LABEL {
                lacking.push(name);
            }
        }
        if lacking.iter().any(|name| name == ACCESS_LIST) {
            mode &= !0o070;
        }
        if !found.is_symlink() {
            fs::set_permissions(to, fs::Permissions::from_mode(mode))?;
        }
        let accessed = TimeSpec::new(found.atime(), found.atime_nsec());
        let modified = TimeSpec::new(found.mtime(), found.mtime_nsec());
        utimensat(AT_FDCWD, to, &accessed, &modified, UtimensatFlags::NoFollowSymlink)?;
        require_all_kept(&lacking)
    }
}
