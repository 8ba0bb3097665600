//! What was last found on media: which of them cannot be reached, and which of their files read back.
//!
//! A copy *counts* unless a part of it was found bad, or lies on a medium that could not be reached. A copy
//! that does not count stays in its archive, since it may come back, or still hold chunks that the others lack.

use super::{Archived, MediumId, Part};
use crate::catalog::{Catalog, Inconsistent, Ino, Name, Record, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The times of a file on a medium. Writing to the file, or replacing it, changes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileTimes {
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// What came of the last check of a part.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It was imported, or archived by format 1, and has not been verified since.
    #[default]
    Unverified,
    /// All of it matched its checksums.
    Good { at: Timestamp, times: FileTimes },
    /// Its medium answered, but it was missing, unreadable or changed.
    Bad { at: Timestamp, why: String },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartState {
    pub verdict: Verdict,
    /// Another copy was made in place of this one, while its medium could not be reached.
    pub is_replaced: bool,
    /// A checksum of the owners and modes that the file and its folders had when the manifest was last written.
    pub listed_permissions: Option<u32>,
}

/// A medium that could not be reached when it was last tried.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outage {
    pub since: Timestamp,
    /// It names the medium.
    pub why: String,
}

#[derive(Default)]
pub struct Findings {
    /// Kept by file, because the name of a copy that has gone missing can be given to another file's copy.
    parts: BTreeMap<Ino, Vec<(MediumId, Name, PartState)>>,
    /// The files in `parts` that have a bad one.
    with_bad_parts: BTreeSet<Ino>,
    outages: BTreeMap<MediumId, Outage>,
}

impl Findings {
    pub(in crate::catalog) fn records(&self, emit: &mut impl FnMut(&Record)) {
        for (medium, outage) in &self.outages {
            emit(&Record::Outage { medium: *medium, outage: Some(outage.clone()) });
        }
        for (ino, parts) in &self.parts {
            for (medium, file, state) in parts.iter().cloned() {
                emit(&Record::PartState { ino: *ino, medium, file, state });
            }
        }
    }

    pub(in crate::catalog) fn set_outage(&mut self, medium: MediumId, outage: Option<&Outage>) {
        match outage {
            Some(outage) => self.outages.insert(medium, outage.clone()),
            None => self.outages.remove(&medium),
        };
    }

    /// Drops what is known of the parts that a file's new archive does not take over from the old one.
    pub(super) fn follow_archive(&mut self, ino: Ino, old: Option<&Archived>, new: Option<&Archived>) {
        let mut parts = self.parts.remove(&ino).unwrap_or_default();
        match (old, new) {
            (Some(old), Some(new)) if old.archive.id == new.archive.id => {
                parts.retain(|(medium, file, _)| new.archive.has_part(*medium, file));
            }
            _ => parts.clear(),
        }
        self.put_parts(ino, parts);
    }

    fn put_parts(&mut self, ino: Ino, parts: Vec<(MediumId, Name, PartState)>) {
        if parts.iter().any(|(.., state)| matches!(state.verdict, Verdict::Bad { .. })) {
            self.with_bad_parts.insert(ino);
        } else {
            self.with_bad_parts.remove(&ino);
        }
        if !parts.is_empty() {
            self.parts.insert(ino, parts);
        }
    }
}

impl Catalog {
    pub(in crate::catalog) fn set_part_state(
        &mut self,
        ino: Ino,
        medium: MediumId,
        file: &Name,
        state: &PartState,
    ) -> Result<(), Inconsistent> {
        if !self.archive_of(ino).is_some_and(|archive| archive.has_part(medium, file)) {
            return Err(Inconsistent("a finding about a copy that does not exist"));
        }
        let findings = &mut self.holdings.findings;
        let mut parts = findings.parts.remove(&ino).unwrap_or_default();
        parts.retain(|(on, name, _)| *on != medium || name != file);
        parts.reserve_exact(1);
        parts.push((medium, file.clone(), state.clone()));
        findings.put_parts(ino, parts);
        Ok(())
    }

    pub fn part_state(&self, ino: Ino, part: &Part) -> PartState {
        let mut parts = self.holdings.findings.parts.get(&ino).into_iter().flatten();
        let found = parts.find(|(medium, file, _)| *medium == part.medium && *file == part.file);
        found.map(|(.., state)| state.clone()).unwrap_or_default()
    }

    /// Changes what is known of a part, if the file still has it.
    pub fn update_part(&mut self, ino: Ino, part: &Part, change: impl FnOnce(&mut PartState)) {
        let old = self.part_state(ino, part);
        let mut state = old.clone();
        change(&mut state);
        let exists = self.archive_of(ino).is_some_and(|archive| archive.has_part(part.medium, &part.file));
        if exists && state != old {
            self.record(Record::PartState { ino, medium: part.medium, file: part.file.clone(), state });
        }
    }

    pub fn outages(&self) -> &BTreeMap<MediumId, Outage> {
        &self.holdings.findings.outages
    }

    pub fn files_with_bad_parts(&self) -> &BTreeSet<Ino> {
        &self.holdings.findings.with_bad_parts
    }

    /// Why a part of this copy was found bad, if one was.
    pub fn damage_to_copy(&self, ino: Ino, copy: &[Part]) -> Option<String> {
        copy.iter().find_map(|part| match self.part_state(ino, part).verdict {
            Verdict::Bad { why, .. } => Some(why),
            _ => None,
        })
    }

    /// Why this copy does not count, if it does not.
    pub fn flaw_of_copy(&self, ino: Ino, copy: &[Part]) -> Option<String> {
        let outage = copy.iter().find_map(|part| self.outages().get(&part.medium));
        outage.map(|outage| outage.why.clone()).or_else(|| self.damage_to_copy(ino, copy))
    }

    pub fn copy_counts(&self, ino: Ino, copy: &[Part]) -> bool {
        self.flaw_of_copy(ino, copy).is_none()
    }

    /// The number of the file's copies that count.
    pub fn good_copies(&self, ino: Ino) -> usize {
        let copies = self.archive_of(ino).into_iter().flat_map(|archive| &archive.copies);
        copies.filter(|copy| self.copy_counts(ino, copy)).count()
    }

    /// The file's copies that have stopped counting, and in whose place no other has been made.
    pub fn failed_copies(&self, ino: Ino) -> Vec<Vec<Part>> {
        let copies = self.archive_of(ino).into_iter().flat_map(|archive| &archive.copies);
        let is_replaced = |copy: &[Part]| copy.iter().all(|part| self.part_state(ino, part).is_replaced);
        copies.filter(|copy| !self.copy_counts(ino, copy) && !is_replaced(copy)).cloned().collect()
    }
}
