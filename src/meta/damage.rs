//! The files that cannot be read whole.

use super::handle::Meta;
use crate::catalog::{Catalog, DamageMark, Ino};
use crate::units::show_name;
use std::collections::BTreeSet;
use std::ops::Range;

/// Past this many files, `reelfs check` is the tool.
const MOST_LISTED: usize = 10_000;

fn has_lost_extents(catalog: &Catalog, ino: Ino) -> bool {
    catalog.inode(ino).and_then(|inode| inode.map()).is_some_and(|map| map.read().lost(&(0..u64::MAX)) > 0)
}

impl Meta {
    /// Lists the files of which a repair has given up a part. The catalog has no marks for those.
    pub fn find_lost_extents(&self) {
        let catalog = self.view();
        let files = catalog.files(0).filter(|(_, _, map)| map.read().lost(&(0..u64::MAX)) > 0);
        let files = Vec::from_iter(files.map(|(ino, ..)| ino).take(MOST_LISTED));
        self.unmarked_damage.lock().extend(files);
    }

    /// A read of these offsets has failed for good.
    pub fn note_lost(&self, ino: Ino, range: &Range<u64>) {
        let mut catalog = self.edit();
        let Some(map) = catalog.inode(ino).and_then(|inode| inode.map()).cloned() else { return };
        let map = map.read();
        let mut marks = Vec::new();
        for (_, segment) in map.segments(range) {
            marks.extend(map.runs(&segment).map(|(range, run)| DamageMark { run: run.id, range }));
        }
        drop(map);
        // The disks of a broken volume may be whole, and a read-only one cannot record anything.
        if !marks.is_empty() && !self.lifecycle.is_read_only() && self.lifecycle.require_intact().is_ok() {
            marks.into_iter().for_each(|mark| self.mark_damaged(&mut catalog, ino, mark));
            return;
        }
        let mut files = self.unmarked_damage.lock();
        if files.len() < MOST_LISTED && files.insert(ino) {
            log_damage(&catalog, ino, range.start);
        }
    }

    pub fn mark_damaged(&self, catalog: &mut Catalog, ino: Ino, mark: DamageMark) {
        if catalog.damage(ino).is_empty() {
            log_damage(catalog, ino, mark.range.start);
        }
        catalog.mark_damaged(ino, mark);
        self.request_sync();
    }

    /// Their paths.
    pub fn damaged_files(&self) -> Vec<String> {
        let catalog = self.view();
        let mut files = BTreeSet::from_iter(catalog.damaged_files().take(MOST_LISTED));
        let is_frozen = self.lifecycle.is_read_only() || self.lifecycle.require_intact().is_err();
        let unmarked = self.unmarked_damage.lock().clone();
        files.extend(unmarked.into_iter().filter(|ino| is_frozen || has_lost_extents(&catalog, *ino)));
        files.retain(|ino| catalog.inode(*ino).is_some_and(|inode| inode.links > 0));
        files.into_iter().map(|ino| show_name(&catalog.path(ino))).collect()
    }
}

fn log_damage(catalog: &Catalog, ino: Ino, offset: u64) {
    let path = show_name(&catalog.path(ino));
    tracing::error!("{path} cannot be read at byte {offset}, and redundancy cannot rebuild it");
}
