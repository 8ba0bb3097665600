//! Takes set-id bits and capabilities from files that are changed, by the rules of the kernel's `fs/attr.c`.
//!
//! The kernel does most of this for truncation, `fallocate` and `chown`. It leaves to us all of it on a direct
//! write, the set-id bits on `O_TRUNC`, and everywhere the set-gid bit of a file that its group cannot run.

use super::handles::Description;
use crate::caller::process_status;
use crate::catalog::{Attrs, Ino, Kind};
use crate::volume::{Result, Volume};
use fuser::Request;
use procfs::process::{Process, Status};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
/// The number of the capability that lets a writer keep set-id bits, from `linux/capability.h`.
const CAP_FSETID: u32 = 4;

/// The process behind a request. A request carries neither its groups nor its capabilities, so they are read
/// from procfs, and only for a file that has a set-id bit.
#[derive(Clone, Copy)]
pub struct Writer {
    thread: u32,
    is_root: bool,
    gid: Option<u32>,
    /// Whether it has `CAP_FSETID`, if the kernel has said.
    keeps_set_id: Option<bool>,
}

impl Writer {
    pub fn of(request: &Request) -> Self {
        Self {
            thread: request.pid(),
            is_root: request.uid() == Some(0),
            gid: request.gid(),
            keeps_set_id: None,
        }
    }

    pub fn known_to_keep_set_id(self, keeps: bool) -> Self {
        Self { keeps_set_id: Some(keeps), ..self }
    }

    fn status(&self) -> Option<Status> {
        process_status(self.thread)
    }

    fn keeps_set_id(&self) -> bool {
        if let Some(known) = self.keeps_set_id {
            return known;
        }
        // A process outside our PID namespace cannot be looked at.
        let Some(status) = self.status() else { return self.is_root };
        // Anyone can have all capabilities in a user namespace of their own, and those do not count.
        let namespace = |process: procfs::ProcResult<Process>| {
            Some(process.ok()?.namespaces().ok()?.0.remove(std::ffi::OsStr::new("user"))?.identifier)
        };
        let is_in_ours = || namespace(Process::new(self.thread as i32)) == namespace(Process::myself());
        status.capeff & (1 << CAP_FSETID) != 0 && is_in_ours()
    }

    fn is_in_group(&self, gid: u32) -> bool {
        self.gid == Some(gid) || self.status().is_some_and(|status| status.groups.contains(&gid))
    }

    /// The mode bits that a file loses when this process changes its content or its owner.
    fn clears(&self, attrs: &Attrs) -> u16 {
        let set_id = attrs.mode & (SET_UID | SET_GID);
        if set_id == 0 || attrs.kind == Kind::Folder || self.keeps_set_id() {
            return 0;
        }
        if attrs.mode & GROUP_EXECUTE == 0 && self.is_in_group(attrs.gid) {
            return set_id & !SET_GID;
        }
        set_id
    }

    /// The mode to set along with a new length or owner, given the one that the kernel `asked` for.
    pub fn mode_after_change(&self, attrs: &Attrs, asked: Option<u16>) -> Option<u16> {
        if self.clears(attrs) & SET_GID == 0 {
            return asked;
        }
        Some(asked.unwrap_or(attrs.mode) & !SET_GID)
    }

    /// Takes from the file what a change by this process takes. Returns whether it keeps a set-id bit.
    pub fn drop_privileges(&self, volume: &Volume, ino: Ino) -> Result<bool> {
        let attrs = volume.names().stat(ino)?.attrs;
        let cleared = self.clears(&attrs);
        volume.names().drop_privileges(ino, cleared)?;
        Ok(attrs.mode & !cleared & (SET_UID | SET_GID) != 0)
    }
}

/// Spares ordinary writes a look at the catalog. It counts the times that any file was given a privilege, and
/// each open file remembers the count at which it was found to have none.
pub struct Privileges {
    grants: AtomicU64,
}

impl Privileges {
    pub fn new() -> Self {
        Self { grants: 1.into() }
    }

    /// Call after a change that may have given a privilege, and before the kernel hears of it.
    pub fn note_grant(&self) {
        self.grants.fetch_add(1, SeqCst);
    }

    pub fn is_granted_by(mode: u16) -> bool {
        mode & (SET_UID | SET_GID) != 0
    }

    pub fn drop_before_write(&self, volume: &Volume, file: &Description, writer: Writer) -> Result<()> {
        let grants = self.grants.load(SeqCst);
        if file.unprivileged_at.load(SeqCst) == grants {
            return Ok(());
        }
        let keeps_some = writer.drop_privileges(volume, file.ino)?;
        if !keeps_some {
            file.unprivileged_at.store(grants, SeqCst);
        }
        Ok(())
    }
}
