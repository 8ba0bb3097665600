//! Changes to an inode's mode, owner, size and times.

mod durability;

use super::{Error, Result, Stat, Volume};
use crate::catalog::{Ino, Record, Timestamp};
use crate::stream::Caller;
use std::sync::Arc;

/// The attribute that holds a program's capabilities.
const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, Default)]
pub struct Change {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl Volume {
    pub fn change(self: &Arc<Self>, ino: Ino, change: Change, caller: &Caller) -> Result<Stat> {
        self.require_writable()?;
        if let Some(size) = change.size {
            let handle = self.attach_handle(ino)?;
            while let Err(error) = self.truncate(&handle, size, false) {
                if error == Error::Changed { self.flatten(ino, caller) } else { Err(error) }?;
            }
        }
        let mut catalog = self.catalog.write();
        self.fold(&mut catalog, ino);
        let former_owner = catalog.get(ino)?.attrs.uid;
        catalog.update(ino, |attrs| {
            attrs.mode = change.mode.unwrap_or(attrs.mode);
            attrs.uid = change.uid.unwrap_or(attrs.uid);
            attrs.gid = change.gid.unwrap_or(attrs.gid);
            attrs.accessed = change.accessed.unwrap_or(attrs.accessed);
            attrs.modified = change.modified.unwrap_or(attrs.modified);
            attrs.changed = Timestamp::now();
        });
        if change.uid.is_some_and(|owner| owner != former_owner) {
            self.follow_owner(&mut catalog, ino, former_owner);
        }
        self.stat_in(&catalog, ino)
    }

    /// Takes a file's capabilities, and the `set_id` bits of its mode, because its content is being changed.
    pub fn drop_privileges(&self, ino: Ino, set_id: u16) -> Result<()> {
        let has_capabilities = self.catalog.read().get(ino)?.xattr(CAPABILITIES).is_some();
        if set_id == 0 && !has_capabilities {
            return Ok(());
        }
        self.require_writable()?;
        let mut catalog = self.catalog.write();
        self.fold(&mut catalog, ino);
        if catalog.get(ino)?.xattr(CAPABILITIES).is_some() {
            catalog.record(Record::Xattr { ino, name: CAPABILITIES.into(), value: None });
        }
        catalog.update(ino, |attrs| {
            attrs.mode &= !set_id;
            attrs.changed = Timestamp::now();
        });
        drop(catalog);
        // The kernel would go on running the file with the mode that it has cached.
        self.announce(ino);
        Ok(())
    }
}
