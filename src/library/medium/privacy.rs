//! Keeps what is on a medium from users who may not read it in the volume.
//!
//! A copy is open only to its owner, whatever the file's mode, because a medium in a vault cannot follow a later
//! `chmod`. The folders and the manifest are open only to the user who mounts.

use super::{OURS, Original, place};
use crate::catalog::Attrs;
use serde::{Deserialize, Serialize};
use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

const GROUP_AND_OTHERS: u32 = 0o077;

/// The owner and mode of a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ownership {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
}

impl From<Attrs> for Ownership {
    fn from(attrs: Attrs) -> Self {
        Self { mode: attrs.mode, uid: attrs.uid, gid: attrs.gid }
    }
}

impl Ownership {
    /// Whether everybody may list the folder and enter it.
    fn is_public(&self) -> bool {
        self.mode & 0o055 == 0o055
    }
}

impl Original {
    /// Whether some user may not read the file in its volume.
    pub fn is_private(&self) -> bool {
        self.mode & 0o044 != 0o044 || self.folders.iter().any(|folder| folder.mode & 0o011 != 0o011)
    }
}

pub(super) fn create_folders(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Not every filesystem keeps modes. [`is_open_to_others`] tells whether this one has.
fn close_to_others(path: &Path) {
    if let Ok(found) = path.symlink_metadata()
        && !found.is_symlink()
        && found.mode() & GROUP_AND_OTHERS != 0
    {
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(found.mode() & !GROUP_AND_OTHERS));
    }
}

pub(super) fn conceal_manifest(root: &Path) {
    close_to_others(&root.join(OURS));
}

/// Closes a copy and its folders as far as the original is private. This is for those that were made by someone
/// else, or by format 1.
pub fn conceal(root: &Path, file: &[u8], original: &Original) -> io::Result<()> {
    let path = place(root, file)?;
    if original.is_private() {
        close_to_others(&path);
        if path.symlink_metadata().is_ok_and(|found| found.uid() != original.uid) {
            let _ = std::os::unix::fs::lchown(&path, Some(original.uid), None);
        }
    }
    let first_private = original.folders.iter().position(|folder| !folder.is_public());
    let private_folders = first_private.map_or(0, |first| original.folders.len() - first);
    for folder in path.ancestors().skip(1).take(private_folders).take_while(|folder| *folder != root) {
        close_to_others(folder);
    }
    Ok(())
}

/// Whether the modes on the way to `path` let anyone but the owner read it.
pub(super) fn is_open_to_others(path: &Path) -> io::Result<bool> {
    let path = path.canonicalize()?;
    for folder in path.ancestors().skip(1) {
        if folder.metadata()?.mode() & 0o011 == 0 {
            return Ok(false);
        }
    }
    Ok(path.metadata()?.mode() & 0o044 != 0)
}
