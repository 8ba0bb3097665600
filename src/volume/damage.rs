//! The files that cannot be read whole.

use super::Volume;
use crate::catalog::{Catalog, DamageMark, Ino};
use crate::units::show_name;
use std::collections::BTreeSet;
use std::ops::Range;

/// Past this many files, `reelfs check` is the tool.
const MOST_LISTED: usize = 10_000;

fn has_lost_extents(catalog: &Catalog, ino: Ino) -> bool {
    catalog.inode(ino).and_then(|inode| inode.map()).is_some_and(|map| map.read().lost(&(0..u64::MAX)) > 0)
}

impl Volume {
    /// Lists the files of which a repair has given up a part. The catalog has no marks for those.
    pub(super) fn find_lost_extents(&self) {
        let catalog = self.catalog.read();
        let files = catalog.files(0).filter(|(_, _, map)| map.read().lost(&(0..u64::MAX)) > 0);
        self.chores.damaged_files.lock().extend(files.map(|(ino, ..)| ino).take(MOST_LISTED));
    }

    /// A read of these offsets has failed for good.
    pub(super) fn note_lost(&self, ino: Ino, range: &Range<u64>) {
        let mut catalog = self.catalog.write();
        let Some(map) = catalog.inode(ino).and_then(|inode| inode.map()).cloned() else { return };
        let map = map.read();
        let mut marks = Vec::new();
        for (_, segment) in map.segments(range) {
            marks.extend(map.runs(&segment).map(|(range, run)| DamageMark { run: run.id, range }));
        }
        drop(map);
        // The disks of a broken volume may be whole, and a read-only one cannot record anything.
        if !marks.is_empty() && !self.read_only && self.require_intact().is_ok() {
            marks.into_iter().for_each(|mark| self.mark_damaged(&mut catalog, ino, mark));
            return;
        }
        let mut files = self.chores.damaged_files.lock();
        if files.len() < MOST_LISTED && files.insert(ino) {
            log_damage(&catalog, ino, range.start);
        }
    }

    pub(super) fn mark_damaged(&self, catalog: &mut Catalog, ino: Ino, mark: DamageMark) {
        if catalog.damage(ino).is_empty() {
            log_damage(catalog, ino, mark.range.start);
        }
        catalog.mark_damaged(ino, mark);
        self.journal.bell.ring();
    }

    /// Their paths.
    pub(super) fn damaged_files(&self) -> Vec<String> {
        let catalog = self.catalog.read();
        let mut files = BTreeSet::from_iter(catalog.damaged_files().take(MOST_LISTED));
        let is_frozen = self.read_only || self.require_intact().is_err();
        let unmarked = self.chores.damaged_files.lock().clone();
        files.extend(unmarked.into_iter().filter(|ino| is_frozen || has_lost_extents(&catalog, *ino)));
        files.retain(|ino| catalog.inode(*ino).is_some_and(|inode| inode.links > 0));
        files.into_iter().map(|ino| show_name(&catalog.path(ino))).collect()
    }
}

fn log_damage(catalog: &Catalog, ino: Ino, offset: u64) {
    let path = show_name(&catalog.path(ino));
    log::error!("{path} cannot be read at byte {offset}, and redundancy cannot rebuild it");
}
