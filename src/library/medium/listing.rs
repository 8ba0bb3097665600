//! Which file on a medium a name leads to.
//!
//! A medium's filesystem may list a file under another spelling than it was given, and open it under both: LTFS
//! normalises Unicode, and FAT ignores letter case. The rules differ, so the medium is asked and none is assumed.

use super::{files, is_missing, stat};
use std::collections::{BTreeMap, HashMap};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The regular files on a medium, under the names by which it lists them.
pub struct Listing {
    pub files: BTreeMap<Vec<u8>, Metadata>,
    by_size: HashMap<u64, Vec<Vec<u8>>>,
}

/// The file that a name leads to.
pub struct Resolved {
    pub metadata: Metadata,
    /// The name under which it is listed. There are several if the medium gives no way to tell which it is.
    pub listed_as: Vec<Vec<u8>>,
}

impl Listing {
    pub fn read(root: &Path) -> io::Result<Self> {
        let files = BTreeMap::from_iter(files(root)?);
        let mut by_size = HashMap::<u64, Vec<Vec<u8>>>::new();
        for (name, metadata) in &files {
            by_size.entry(metadata.len()).or_default().push(name.clone());
        }
        Ok(Self { files, by_size })
    }

    /// Returns `None` if the name leads to no regular file.
    pub fn resolve(&self, root: &Path, name: &[u8]) -> io::Result<Option<Resolved>> {
        if let Some(metadata) = self.files.get(name) {
            return Ok(Some(Resolved { metadata: metadata.clone(), listed_as: vec![name.into()] }));
        }
        let metadata = match stat(root, name) {
            Ok(metadata) if metadata.is_file() => metadata,
            Err(error) if !is_missing(&error) => return Err(error),
            _ => return Ok(None),
        };
        let same_size = self.by_size.get(&metadata.len()).map_or(&[][..], Vec::as_slice);
        let those_with = |is_alike: &dyn Fn(&Metadata) -> bool| {
            Vec::from_iter(same_size.iter().filter(|name| is_alike(&self.files[*name])).cloned())
        };
        let mut listed_as =
            those_with(&|other| other.dev() == metadata.dev() && other.ino() == metadata.ino());
        // A FUSE filesystem may give each spelling an inode number of its own.
        if listed_as.is_empty() {
            listed_as = those_with(&|other| other.modified().ok() == metadata.modified().ok());
        }
        Ok(Some(Resolved { metadata, listed_as }))
    }
}
