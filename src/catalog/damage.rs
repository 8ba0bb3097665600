//! The rows in which redundancy could not rebuild something, so that a later mount still knows of them.
//!
//! A mark counts for as long as its file reads from that row. Writing the range again ends it.

use super::{Catalog, Inconsistent, Ino, Record};
use crate::layout::RunId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;

/// Past this many marks in one file, a run has one mark that covers all of its damage.
const MOST_MARKS: usize = 64;

/// A range of a file's extents that cannot be read from this run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamageMark {
    pub run: RunId,
    pub range: Range<u64>,
}

#[derive(Default)]
pub struct Damage(BTreeMap<Ino, Vec<DamageMark>>);

impl Damage {
    pub(super) fn forget(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record> {
        self.0.iter().map(|(ino, marks)| Record::Damage { ino: *ino, marks: marks.clone() })
    }
}

impl Catalog {
    pub(super) fn set_damage(&mut self, ino: Ino, marks: &[DamageMark]) -> Result<(), Inconsistent> {
        self.map_of(ino)?;
        if marks.is_empty() {
            self.damage.forget(ino);
        } else {
            self.damage.0.insert(ino, marks.to_vec());
        }
        Ok(())
    }

    /// The file's marks that still count.
    pub fn damage(&self, ino: Ino) -> Vec<DamageMark> {
        let (Some(marks), Some(map)) =
            (self.damage.0.get(&ino), self.inode(ino).and_then(|inode| inode.map()))
        else {
            return Vec::new();
        };
        let map = map.read();
        marks.iter().filter(|mark| map.uses(mark.run, &mark.range)).cloned().collect()
    }

    /// The files with a mark that still counts.
    pub fn damaged_files(&self) -> impl Iterator<Item = Ino> {
        self.damage.0.keys().copied().filter(|ino| !self.damage(*ino).is_empty())
    }

    /// The range has been read whole from its run, so no mark covers it any more.
    pub fn clear_damage(&mut self, ino: Ino, whole: &DamageMark) {
        let before = self.damage(ino);
        let mut marks = Vec::new();
        for mark in &before {
            if mark.run != whole.run {
                marks.push(mark.clone());
                continue;
            }
            let below = mark.range.start..mark.range.end.min(whole.range.start);
            let above = mark.range.start.max(whole.range.end)..mark.range.end;
            let left = [below, above].into_iter().filter(|range| !range.is_empty());
            marks.extend(left.map(|range| DamageMark { run: mark.run, range }));
        }
        if marks != before && marks.len() <= 2 * MOST_MARKS {
            self.record(Record::Damage { ino, marks });
        }
    }

    /// Adds a mark, unless one covers it already.
    pub fn mark_damaged(&mut self, ino: Ino, new: DamageMark) {
        let mut marks = self.damage(ino);
        let covers = |mark: &DamageMark| {
            mark.run == new.run && mark.range.start <= new.range.start && new.range.end <= mark.range.end
        };
        if self.inode(ino).is_none() || marks.iter().any(covers) {
            return;
        }
        let is_full = marks.len() >= MOST_MARKS;
        match marks.iter_mut().rfind(|mark| is_full && mark.run == new.run) {
            Some(mark) => {
                mark.range = mark.range.start.min(new.range.start)..mark.range.end.max(new.range.end)
            }
            None if is_full => return,
            None => marks.push(new),
        }
        self.record(Record::Damage { ino, marks });
    }
}
