//! The commands' side of the admin socket.

use super::mounts::{self, Mount};
use super::{DiskSpec, LONGEST_REPLY, Reply, Request, address, peer_uid, receive, send};
use crate::layout::Layout;
use crate::plan::{Catalogue, Entry, all_rows};
use crate::report::{Info, Plan, Progress, Status};
use crate::units::{show_name, show_path};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

/// Gives orders to a mounted volume. Disks are named by their number or their path.
pub struct Admin {
    pub(super) mount: Mount,
}

impl Admin {
    /// Finds the volume that is mounted at `path`, or in which `path` lies.
    pub fn find(path: &Path) -> Result<Self> {
        let mount = mounts::containing(&mounts::resolve(path))?;
        Ok(Self {
            mount: mount.ok_or_else(|| {
                anyhow!(
                    "{} is not in a mounted reelfs volume; mount one with `reelfs mount`",
                    show_path(path)
                )
            })?,
        })
    }

    fn no_answer(&self) -> String {
        format!(
            "the daemon of {} does not answer; if it has died, `reelfs mount` or `reelfs unmount` clears the mount",
            show_path(&self.mount.point)
        )
    }

    /// Connects to the daemon, and makes sure that no other user's process stands in for it.
    pub(super) fn connect(&self) -> Result<UnixStream> {
        let stream =
            UnixStream::connect_addr(&address(&self.mount.word)?).with_context(|| self.no_answer())?;
        ensure!(
            [self.mount.owner, 0].contains(&peer_uid(&stream)?),
            "the admin socket of {} is held by another user's process",
            show_path(&self.mount.point)
        );
        Ok(stream)
    }

    pub(super) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let stream = self.connect()?;
        // A daemon that turns us away may close first, and its reason is then still there to be read.
        let sent = send(&stream, request);
        let reply: Reply<T> = receive(&stream, LONGEST_REPLY)
            .map_err(|error| sent.err().unwrap_or(error))
            .with_context(|| self.no_answer())?;
        reply.map_err(anyhow::Error::msg)
    }

    pub fn mount_point(&self) -> &Path {
        &self.mount.point
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    /// Describes a file of this volume, without opening it.
    pub fn info(&self, path: &Path) -> Result<Info> {
        let found = path.metadata().with_context(|| show_path(path))?;
        ensure!(
            found.is_file(),
            "{} is not a file; `reelfs status` describes the whole volume",
            show_path(path)
        );
        self.ask(&Request::Info { inode: found.ino() })
    }

    /// Hurries the background work along and returns what is left of it; with `retry`, tasks that
    /// were stuck try again. When nothing is left, all that was closed is on disk.
    pub fn settle(&self, retry: bool) -> Result<Vec<Progress>> {
        self.ask(&Request::Settle { retry })
    }

    /// Unmounts the volume at `point`, and returns when all is on disk and the disks are released.
    pub fn unmount(point: &Path) -> Result<()> {
        let admin = Self::find(point)?;
        let actual = &admin.mount.point;
        if *actual != mounts::resolve(point) {
            bail!(
                "{} is not a mount point; the volume is mounted at {}",
                show_path(point),
                show_path(actual)
            );
        }
        let context = || format!("unmounting {}", show_path(point));
        if admin.mount.is_dead() {
            mounts::unmount(actual, true).with_context(context)?;
            bail!(
                "the mount at {} is cleared, but its daemon had died, so the last changes that were not synced may be lost; mount it again to see",
                show_path(point)
            );
        }
        admin.ask(&Request::Unmount).with_context(context)
    }

    /// Plans the catalogue, whose clips are paths from the top of the volume, or absolute ones. With `apply`,
    /// the plan is put in force: all of it, or nothing.
    pub fn plan(&self, catalogue: &Catalogue, layout: Option<Layout>, apply: bool) -> Result<Plan> {
        let top = &self.mount.point;
        let device = self.mount.point.metadata()?.dev();
        let find = |entry: &Entry| {
            let places = [top.join(entry.clip.trim_start_matches('/')), entry.clip.clone().into()];
            let found = places
                .iter()
                .filter_map(|path| path.metadata().ok())
                .find(|found| found.dev() == device && found.is_file());
            let found = found.with_context(|| {
                format!("there is no file {} in {}", show_name(entry.clip.as_bytes()), show_path(top))
            })?;
            Ok((found.ino(), entry.clone()))
        };
        let clips = all_rows(catalogue.entries.iter().map(|entry| (entry.line, find(entry))));
        clips
            .and_then(|clips| self.ask(&Request::Plan { clips, layout, apply }))
            .context(catalogue.name.clone())
    }

    /// Starts a scrub unless one is under way, or if not `wanted`, cancels it.
    pub fn scrub(&self, wanted: bool) -> Result<()> {
        self.ask(&Request::Scrub { wanted })
    }

    /// Returns the new disk's number.
    pub fn add_disk(&self, new: DiskSpec) -> Result<u8> {
        self.ask(&Request::AddDisk { new })
    }

    /// Returns the new disk's number. With `rebuild`, a working disk is given up at once rather than emptied.
    pub fn replace_disk(&self, old: &Path, new: DiskSpec, rebuild: bool) -> Result<u8> {
        self.ask(&Request::ReplaceDisk { old: spellings(old), new, rebuild })
    }

    /// Starts to empty a disk, or if not `leaving`, lets it stay after all.
    pub fn remove_disk(&self, old: &Path, leaving: bool) -> Result<()> {
        self.ask(&Request::RemoveDisk { old: spellings(old), leaving })
    }
}

fn spellings(disk: &Path) -> Vec<String> {
    [Some(disk.into()), std::path::absolute(disk).ok(), disk.canonicalize().ok()]
        .iter()
        .flatten()
        .map(|path| show_path(path))
        .collect()
}
