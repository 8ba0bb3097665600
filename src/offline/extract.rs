//! Copies whatever is readable out of a volume, with no mount, and without writing to its disks.

use super::rescue::{Rescued, rescue};
use crate::array::DiskOptions;
use crate::caller::Caller;
use crate::catalog::{Ino, Kind};
use crate::disk::{Access, DiskSet};
use crate::file::{Handle, Stat};
use crate::layout::span;
use crate::report::{DamagedFile, Extracted};
use crate::tier::describe_copies;
use crate::units::{MIB, show_path};
use crate::volume::{MountOptions, Opened, Volume, find_disks};
use anyhow::{Context, Result, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

/// Copies the volume on `paths`, or the part at `only`, into the folder `to`, which must be empty or
/// new. `progress` hears the bytes done and the bytes in all.
pub fn extract(paths: &[PathBuf], only: &Path, to: &Path, progress: &dyn Fn(u64, u64)) -> Result<Extracted> {
    extract_with_catalog(paths, None, only, to, progress)
}

/// As [`extract`]. With a `catalog`, which `reelfs backup` has made, the metadata on the disks is not needed.
pub fn extract_with_catalog(
    paths: &[PathBuf],
    catalog: Option<&Path>,
    only: &Path,
    to: &Path,
    progress: &dyn Fn(u64, u64),
) -> Result<Extracted> {
    // Finding the metadata can take hours, so what would be refused afterwards is refused first.
    ensure!(
        !fs::read_dir(to).is_ok_and(|mut entries| entries.next().is_some()),
        "{} is not empty; name a new folder, so that nothing is overwritten",
        show_path(to)
    );
    ensure!(
        !to.metadata().is_ok_and(|found| !found.is_dir()),
        "{} is not a folder; name the disks first, and a new folder for the files last",
        show_path(to)
    );
    let options = MountOptions { read_only: true, disks: DiskOptions::offline(), ..MountOptions::default() };
    let disks = Opened::from_paths(&find_disks(paths)?, Access::Read)?;
    let Rescued { mut prepared, mut warnings } = rescue(disks, catalog, &options, progress)?;
    let lost_metadata = !prepared.loaded.losses.is_empty();
    warnings.append(&mut prepared.loaded.losses);
    let volume = Volume::start(prepared, &options)?;
    let mut copier = Copier {
        volume: &volume,
        report: Extracted { warnings, lost_metadata, ..Extracted::default() },
        first_names: HashMap::new(),
        total: 0,
        progress,
    };
    let outcome = copier.run(only, to);
    let report = copier.report;
    volume.close()?;
    outcome.map(|()| report)
}

struct Copier<'a> {
    volume: &'a Arc<Volume>,
    report: Extracted,
    /// Where each file with several names went first.
    first_names: HashMap<Ino, PathBuf>,
    total: u64,
    progress: &'a dyn Fn(u64, u64),
}

impl Copier<'_> {
    fn run(&mut self, only: &Path, to: &Path) -> Result<()> {
        let mut names =
            only.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir));
        let top = names.try_fold(Ino::ROOT, |folder, name| {
            self.volume.names().lookup(folder, name.as_os_str().as_bytes()).map(|stat| stat.ino)
        });
        let top = top.with_context(|| format!("{} is not in the volume", show_path(only)))?;
        fs::create_dir_all(to).with_context(|| format!("cannot create {}", show_path(to)))?;

        // Each folder comes before what is in it.
        let mut entries =
            vec![(self.volume.files().stat(top)?, only.file_name().map_or(to.into(), |name| to.join(name)))];
        for next in 0.. {
            let Some((stat, path)) = entries.get(next).cloned() else { break };
            let mut inside = Vec::new();
            if stat.attrs.kind == Kind::Folder {
                self.volume.names().list(stat.ino, 2, |_, name, ino, _| {
                    inside.push((ino, path.join(OsStr::from_bytes(name))));
                    true
                })?;
            }
            for (ino, path) in inside {
                entries.push((self.volume.files().stat(ino)?, path));
            }
            self.total = self.total.saturating_add(stat.allocated);
        }
        for (stat, path) in &entries {
            match self.copy(stat, path) {
                Err(error)
                    if error.downcast_ref::<std::io::Error>().is_some_and(crate::disk::is_host_full) =>
                {
                    return Err(error.context(show_path(path)));
                }
                Err(error) => self.report.skipped.push(format!("{}: {error:#}", show_path(path))),
                Ok(()) => {}
            }
        }
        // From the inside out, so that filling a folder changes neither its times nor needs its permissions.
        for (stat, path) in
            entries.iter().rev().filter(|(_, path)| path != to && path.symlink_metadata().is_ok())
        {
            if let Err(error) = self.restore_attributes(stat, path) {
                self.report
                    .skipped
                    .push(format!("{}: its attributes were not all kept: {error}", show_path(path)));
            }
        }
        Ok(nix::unistd::syncfs(File::open(to)?)?)
    }

    fn copy(&mut self, stat: &Stat, path: &Path) -> Result<()> {
        if let Some(first) = self.first_names.get(&stat.ino) {
            return Ok(fs::hard_link(first, path)?);
        }
        let special = |kind, device: u32| mknod(path, kind, Mode::S_IRUSR, device.into());
        match stat.attrs.kind {
            Kind::Folder if stat.ino == Ino::ROOT => return Ok(()),
            Kind::Folder => return Ok(fs::create_dir(path)?),
            Kind::File => self.copy_content(
                stat.ino,
                &File::options().write(true).create_new(true).mode(0o600).open(path)?,
            )?,
            Kind::Symlink => {
                std::os::unix::fs::symlink(OsStr::from_bytes(&self.volume.names().target(stat.ino)?), path)?
            }
            Kind::Fifo => special(SFlag::S_IFIFO, 0)?,
            Kind::Socket => special(SFlag::S_IFSOCK, 0)?,
            Kind::CharDevice(device) => special(SFlag::S_IFCHR, device)?,
            Kind::BlockDevice(device) => special(SFlag::S_IFBLK, device)?,
        }
        if stat.links > 1 {
            self.first_names.insert(stat.ino, path.into());
        }
        self.report.files += 1;
        Ok(())
    }

    /// Holes stay holes, and so do lost ranges.
    fn copy_content(&mut self, ino: Ino, out: &File) -> Result<()> {
        let handle = Handle::open_bulk(self.volume.files(), ino, &Caller::internal())?;
        out.set_len(handle.len())?;
        if handle.is_cold() {
            let copies = describe_copies(&self.volume.meta().view(), ino).concat().join(", ");
            self.report
                .warnings
                .push(format!("{} is cold; the rest of it is in {copies}", self.volume.meta().path(ino)));
        }
        let mut lost_bytes = 0;
        for range in reachable(&handle, self.volume.io().health().down(), &mut lost_bytes) {
            for offset in range.clone().step_by(MIB as usize) {
                lost_bytes += handle.salvage(offset..range.end.min(offset + MIB), &mut |at, data| {
                    self.report.bytes += data.len() as u64;
                    anyhow::Ok(out.write_all_at(data, at)?)
                })?;
                (self.progress)(self.report.bytes, self.total);
            }
        }
        self.report
            .damaged_files
            .extend((lost_bytes > 0).then(|| DamagedFile { path: self.volume.meta().path(ino), lost_bytes }));
        Ok(())
    }

    fn restore_attributes(&self, stat: &Stat, path: &Path) -> Result<()> {
        let attrs = &stat.attrs;
        if nix::unistd::geteuid().is_root() {
            std::os::unix::fs::lchown(path, Some(attrs.uid), Some(attrs.gid))?;
        }
        let names = self.volume.xattrs().names(stat.ino, true)?;
        let xattrs = names.split(|byte| *byte == 0).filter(|name| !name.is_empty()).try_for_each(|name| {
            let value = self.volume.xattrs().get(stat.ino, name, &Caller::internal())?;
            anyhow::Ok(xattr::set(path, OsStr::from_bytes(name), &value)?)
        });
        if attrs.kind != Kind::Symlink {
            fs::set_permissions(path, fs::Permissions::from_mode(attrs.mode.into()))?;
        }
        let [accessed, modified] = [attrs.accessed, attrs.modified]
            .map(|time| TimeSpec::new(time.seconds(), time.nanoseconds().into()));
        utimensat(AT_FDCWD, path, &accessed, &modified, UtimensatFlags::NoFollowSymlink)?;
        xattrs
    }
}

/// The stored ranges that are worth trying. The bytes of the others, which lie on absent disks or on
/// none, are added to `lost`.
fn reachable(handle: &Handle, down: DiskSet, lost: &mut u64) -> rangemap::RangeSet<u64> {
    let map = handle.source().map.read();
    let whole = 0..handle.len();
    let mut ranges = rangemap::RangeSet::new();
    for (at, segment) in map.segments(&whole) {
        *lost += map.lost(&segment) + map.absences(&segment).map(|part| span(&part)).sum::<u64>();
        for (run, part) in
            map.runs(&segment).flat_map(|(range, run)| run.parts(range).map(move |part| (run, part)))
        {
            let first = at + (run.offset_of(part.row, part.role) + part.bytes.start - segment.start);
            if run.can_read(part.row, part.role, down) {
                ranges.insert(first..first + span(&part.bytes));
            } else {
                *lost += span(&part.bytes);
            }
        }
    }
    ranges
}
