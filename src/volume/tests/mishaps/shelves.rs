//! Two shelves, which die or rot whenever that does not take the last copy of a film.

use crate::catalog::{Catalog, Ino, LibrarySource};
use crate::volume::tests::bench::Mounted;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub struct Shelves {
    _top: tempfile::TempDir,
    folders: [PathBuf; 2],
}

/// The files on media that the catalog counts as copies of this file, and that hold these bytes.
pub fn good_copies(catalog: &Catalog, ino: Ino, bytes: &[u8]) -> Vec<PathBuf> {
    let Some(archived) = catalog.inode(ino).and_then(|inode| inode.archived()) else { return Vec::new() };
    let paths = archived.archive.parts().map(|part| {
        Path::new(&catalog.holdings().media[&part.medium].name).join(OsStr::from_bytes(&part.file))
    });
    paths.filter(|path| fs::read(path).is_ok_and(|found| found == bytes)).collect()
}

pub fn is_cold(catalog: &Catalog, ino: Ino) -> bool {
    catalog.inode(ino).and_then(|inode| inode.map()).is_some_and(|map| map.read().absent() > 0)
}

fn drawer(folder: &Path) -> PathBuf {
    folder.with_extension("away")
}

impl Shelves {
    pub fn add_to(volume: &Mounted) -> Self {
        let top = tempfile::tempdir().unwrap();
        let folders = ["one", "two"].map(|name| top.path().join(name));
        folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
        let names = folders.iter().map(|folder| folder.to_str().unwrap().into()).collect();
        volume.tier().add_library(LibrarySource::Shelf { folders: names, active: 2 }).unwrap();
        Self { _top: top, folders }
    }

    pub fn any_name(&self, random: &mut fastrand::Rng) -> String {
        self.folders[random.usize(..2)].to_str().unwrap().into()
    }

    pub fn harm_or_mend(
        &self,
        volume: &Mounted,
        films: &BTreeMap<String, Vec<u8>>,
        random: &mut fastrand::Rng,
    ) {
        let folder = &self.folders[random.usize(..2)];
        let rots = random.bool();
        if drawer(folder).exists() {
            return mend(folder);
        }
        let films = Vec::from_iter(films.iter().map(|(name, bytes)| (volume.find(name), bytes)));
        let catalog = volume.meta().view();
        let mut victims = Vec::new();
        for (ino, bytes) in films {
            let (here, elsewhere): (Vec<_>, Vec<_>) =
                good_copies(&catalog, ino, bytes).into_iter().partition(|path| path.starts_with(folder));
            if is_cold(&catalog, ino) && elsewhere.is_empty() {
                return;
            }
            victims.extend(here);
        }
        println!("  {} {}", folder.display(), if rots { "rots" } else { "dies" });
        if rots {
            for path in victims {
                let mut bytes = fs::read(&path).unwrap();
                let middle = bytes.len() / 2;
                bytes[middle] ^= 1;
                fs::write(path, bytes).unwrap();
            }
        } else {
            // An empty mount point is left.
            fs::rename(folder, drawer(folder)).unwrap();
            fs::create_dir(folder).unwrap();
        }
    }

    pub fn mend_all(&self) {
        self.folders.iter().filter(|folder| drawer(folder).exists()).for_each(|folder| mend(folder));
    }
}

fn mend(folder: &Path) {
    println!("  {} is back", folder.display());
    fs::remove_dir(folder).expect("nothing was written to the empty mount point");
    fs::rename(drawer(folder), folder).unwrap();
}
