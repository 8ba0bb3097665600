//! Checks copies against their checksums, and records what it finds.

use super::access::MediaAccess;
use super::health::depends_on_archive;
use super::libraries::Libraries;
use super::task::Task;
use crate::caller::Caller;
use crate::catalog::{Archive, CHUNK, Catalog, FileTimes, Ino, MediumId, Part, Timestamp, Verdict};
use crate::layout::span;
use crate::library::Fault;
use crate::units::MIB;
use anyhow::{Result, anyhow};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// A shelf reads this much in a few seconds.
const QUICKLY_READ: u64 = 256 * MIB;

/// How closely a copy is checked. At every depth it must be there, and is read in full if its times have changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// No more than that.
    Look,
    /// Enough to rely on the copy alone. One on a shelf is read in full. One on a tape is read unless it was
    /// verified lately.
    Proof,
    /// The same while a writer waits for the space: a large copy on a shelf is treated like one on a tape.
    QuickProof,
    /// It is read in full.
    Read,
}

/// A part of a copy, with the file and the version that it holds.
pub struct Subject {
    pub ino: Ino,
    pub archive: Arc<Archive>,
    pub part: Part,
}

/// Whether `at` is at most this long ago. A time in the future is not: the clock has been wrong.
pub fn is_within(at: Timestamp, age: Duration) -> bool {
    SystemTime::from(at).elapsed().is_ok_and(|elapsed| elapsed <= age)
}

/// The parts that `filter` picks, medium by medium.
pub fn subjects(catalog: &Catalog, filter: impl Fn(Ino, &Part) -> bool) -> Vec<Subject> {
    let mut subjects = Vec::new();
    for (ino, archived) in catalog.archives() {
        for part in archived.archive.parts().filter(|part| filter(ino, part)) {
            subjects.push(Subject { ino, archive: archived.archive.clone(), part: part.clone() });
        }
    }
    subjects.sort_by_key(|subject| (subject.part.medium, subject.ino));
    subjects
}

/// One run of checks. It tries a medium that cannot be reached only once.
pub struct Verifier<'a> {
    libraries: &'a Libraries,
    access: MediaAccess<'a>,
    unreachable: BTreeMap<MediumId, Fault>,
    /// When a bad file was last found on each medium. What was verified there before is no longer trusted.
    damaged_at: BTreeMap<MediumId, Timestamp>,
}

impl<'a> Verifier<'a> {
    pub fn new(libraries: &'a Libraries, is_wanted: &'a dyn Fn() -> bool) -> Self {
        let catalog = libraries.meta.view();
        let mut damaged_at = BTreeMap::new();
        for &ino in catalog.files_with_bad_parts() {
            for part in catalog.archive_of(ino).into_iter().flat_map(|archive| archive.parts()) {
                if let Verdict::Bad { at, .. } = catalog.part_state(ino, part).verdict {
                    let latest = damaged_at.entry(part.medium).or_insert(at);
                    *latest = at.max(*latest);
                }
            }
        }
        Self {
            libraries,
            access: MediaAccess::for_reading(libraries, is_wanted),
            unreachable: BTreeMap::new(),
            damaged_at,
        }
    }

    /// Gives the drive back.
    pub fn pause(&mut self) {
        self.access.close();
    }

    /// Checks the file's copies until `wanted` of them have passed, those that count first. Returns the ones that
    /// have, and why the others have not.
    pub fn prove(&mut self, ino: Ino, archive: &Archive, wanted: usize, depth: Depth) -> Proof {
        let mut copies = archive.copies.clone();
        let catalog = self.libraries.meta.view();
        copies.sort_by_key(|copy| !catalog.copy_counts(ino, copy));
        let counting = copies.iter().filter(|copy| catalog.copy_counts(ino, copy)).count();
        drop(catalog);
        let mut proof = Proof::default();
        for (index, copy) in copies.into_iter().enumerate() {
            // One that has failed before is tried again only as a last resort.
            let enough = if index < counting { wanted } else { 1 };
            if proof.good.len() >= enough {
                break;
            }
            match copy.iter().try_for_each(|part| self.check(ino, archive, part, depth, &|_| {})) {
                Ok(()) => proof.good.push(copy),
                Err(fault) => proof.faults.push(fault),
            }
        }
        proof
    }

    pub fn check(
        &mut self,
        ino: Ino,
        archive: &Archive,
        part: &Part,
        depth: Depth,
        progress: &dyn Fn(u64),
    ) -> Result<(), Fault> {
        if let Some(fault) = self.unreachable.get(&part.medium) {
            return Err(fault.clone());
        }
        let medium = self.libraries.medium(part.medium)?;
        let outcome = if medium.is_site {
            let site = self.libraries.site(medium.library)?;
            let answer = site.confirm(&part.file, archive.id, &|| self.access.is_wanted());
            self.libraries.note_access(part.medium, &answer);
            answer
        } else {
            let is_shelf = self.libraries.service(medium.library)?.library.is_shelf();
            self.check_on_medium(ino, archive, part, depth, is_shelf, progress)
        };
        match &outcome {
            Err(Fault::File(why)) if !medium.is_site => {
                let at = Timestamp::now();
                self.damaged_at.insert(part.medium, at);
                self.libraries.note_verdict(ino, archive.id, part, Verdict::Bad { at, why: why.clone() });
            }
            Err(fault) if fault.is_outage() => {
                self.access.close();
                self.unreachable.insert(part.medium, fault.clone());
            }
            _ => {}
        }
        outcome
    }

    fn check_on_medium(
        &mut self,
        ino: Ino,
        archive: &Archive,
        part: &Part,
        depth: Depth,
        is_shelf: bool,
        progress: &dyn Fn(u64),
    ) -> Result<(), Fault> {
        let times = self.access.times(part)?;
        let verdict = self.libraries.meta.view().part_state(ino, part).verdict;
        let is_trusted = self.is_verified_lately(part.medium, &verdict, times);
        let must_read = match depth {
            Depth::Look => matches!(verdict, Verdict::Good { times: known, .. } if known != times),
            Depth::Proof => is_shelf || !is_trusted,
            Depth::QuickProof => is_shelf && span(&part.range) <= QUICKLY_READ || !is_trusted,
            Depth::Read => true,
        };
        if must_read || matches!(verdict, Verdict::Bad { .. }) {
            self.access.verify(part, archive.sums_of(part), progress)?;
            self.libraries.note_verdict(ino, archive.id, part, Verdict::Good { at: Timestamp::now(), times });
        } else if is_shelf && depth != Depth::Look {
            // The kernel remembers the times of a file whose disk has died since. Only a read asks the disk.
            let first_chunk = part.range.start..part.range.end.min(part.range.start + CHUNK);
            self.access.verify(
                &Part { range: first_chunk, ..part.clone() },
                archive.sums_of(part),
                &|_| {},
            )?;
        }
        Ok(())
    }

    fn is_verified_lately(&self, medium: MediumId, verdict: &Verdict, times_now: FileTimes) -> bool {
        let Verdict::Good { at, times } = *verdict else { return false };
        let follows_damage = self.damaged_at.get(&medium).is_none_or(|damaged_at| at > *damaged_at);
        times == times_now && follows_damage && is_within(at, self.libraries.options.verified_within)
    }
}

#[derive(Default)]
pub struct Proof {
    pub good: Vec<Vec<Part>>,
    pub faults: Vec<Fault>,
}

impl Proof {
    pub fn causes(&self) -> String {
        Vec::from_iter(self.faults.iter().map(Fault::to_string)).join("; ")
    }
}

pub fn verify_media(libraries: &Libraries, task: &Task, names: &[String]) -> Result<()> {
    let media = libraries.media_named(names)?;
    let subjects = subjects(&libraries.meta.view(), |_, part| media.contains(&part.medium));
    verify_parts(libraries, task, &media, &subjects)
}

/// Sees whether each of `media` is there, and reads the subjects that lie on it. They are sorted by medium.
pub fn verify_parts(
    libraries: &Libraries,
    task: &Task,
    media: &BTreeSet<MediumId>,
    subjects: &[Subject],
) -> Result<()> {
    task.expect(subjects.iter().map(|subject| span(&subject.part.range)).sum());
    let mut verifier = Verifier::new(libraries, &|| true);
    let mut bad = Vec::new();
    for &id in media {
        libraries.lifecycle.require_writable()?;
        let first = subjects.partition_point(|subject| subject.part.medium < id);
        let end = subjects.partition_point(|subject| subject.part.medium <= id);
        let was_never_used = libraries.medium(id).is_ok_and(|medium| medium.label.is_none()) && first == end;
        if was_never_used {
            continue;
        }
        if let Err(fault) = verifier.access.run(id, 0, |_| Ok(())) {
            task.fail("a medium is passed over", &fault.into());
            continue;
        }
        for Subject { ino, archive, part } in &subjects[first..end] {
            match verifier.check(*ino, archive, part, Depth::Read, &|bytes| task.advance(bytes)) {
                Ok(()) => task.count(span(&part.range)),
                Err(fault @ Fault::File(_)) => bad.push((*ino, fault)),
                Err(fault) => {
                    task.fail("a medium is passed over", &fault.into());
                    break;
                }
            }
        }
    }
    for (ino, fault) in bad {
        let catalog = libraries.meta.view();
        let remedy = if depends_on_archive(&catalog, ino) && catalog.good_copies(ino) == 0 {
            "the file is cold and has no other good copy; restore this one and verify again"
        } else {
            "`reelfs archive` makes that copy again"
        };
        drop(catalog);
        task.fail(&libraries.meta.path(ino), &anyhow!("{fault}; {remedy}"));
    }
    Ok(libraries.meta.sync(&Caller::internal())?)
}
