//! Rebuilds the catalog and the free space from the log.

use super::log::{Entry, Reader, Replay, decode};
use super::{Assembly, Attrs, Backing, Catalog, Ino, Kind, Record, Space};
use crate::units::show_name;
use std::collections::HashSet;

/// What to do about metadata that is damaged on every copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Salvage {
    No,
    /// Keep all that still makes sense, and list what does not.
    Yes,
}

pub struct Loaded {
    pub catalog: Catalog,
    pub space: Space,
    pub log_len: u64,
    /// The copies may not be alike, so the log must not be appended to.
    pub needs_checkpoint: bool,
    /// What salvaging gave up or moved.
    pub losses: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("no disk that holds the metadata is present; attach one of {0}")]
    NoCopy(String),
    #[error(
        "the metadata is damaged on every copy ({0}); `reelfs extract` copies out what is left, and `reelfs check --repair` makes the volume mountable"
    )]
    Damaged(String),
}

struct Losses {
    salvage: Salvage,
    lines: Vec<String>,
}

impl Losses {
    fn note(&mut self, line: impl FnOnce() -> String) -> Result<(), LoadError> {
        /// One lost frame can orphan thousands of records, and nobody reads that many lines.
        const MOST_LINES: usize = 1000;
        match self.salvage {
            Salvage::No => return Err(LoadError::Damaged(line())),
            Salvage::Yes if self.lines.len() < MOST_LINES => self.lines.push(line()),
            Salvage::Yes => {}
        }
        Ok(())
    }
}

pub fn load(assembly: &Assembly, salvage: Salvage) -> Result<Loaded, LoadError> {
    let (config, place) = (&assembly.config, &assembly.config.log);
    let readers: Vec<_> = place
        .copies
        .iter()
        .filter_map(|copy| Some(Reader::new(&**assembly.disk(copy.disk)?, copy, place)))
        .collect();
    if readers.is_empty() {
        let holders = place
            .copies
            .iter()
            .filter_map(|copy| Some(format!("{} ({})", copy.disk, config.member(copy.disk)?.last_seen_as)));
        return Err(LoadError::NoCopy(Vec::from_iter(holders).join(", ")));
    }
    let all_copies = readers.len() == place.copies.len();
    let (mut catalog, mut losses) = (Catalog::default(), Losses { salvage, lines: Vec::new() });
    let mut replay = Replay::new(readers, place);
    for entry in &mut replay {
        match entry {
            Entry::Frame(payload) => catalog.replay(&payload, &mut losses)?,
            Entry::Gap(range) => {
                losses.note(|| format!("bytes {} to {} of the log are unreadable", range.start, range.end))?
            }
        }
    }
    catalog.take_changes();
    catalog.reconnect(&mut losses)?;

    let mut space = Space::new(config);
    let pieces =
        place.copies.iter().flat_map(|copy| copy.pieces.iter().map(|piece| (copy.disk, piece.clone())));
    if !space.claim(&Vec::from_iter(pieces)) {
        return Err(LoadError::Damaged("the log's pieces overlap".into()));
    }
    let changed = catalog.claim_rows(&mut space, &mut losses)?;
    let needs_checkpoint =
        changed || !place.clean || !all_copies || replay.copies_differ || !losses.lines.is_empty();
    Ok(Loaded { catalog, space, log_len: replay.offset, needs_checkpoint, losses: losses.lines })
}

impl Catalog {
    fn replay(&mut self, payload: &[u8], losses: &mut Losses) -> Result<(), LoadError> {
        for record in decode(payload) {
            match record.map(|record| self.apply(&record)) {
                Some(Ok(())) => self.changes.released.clear(),
                Some(Err(error)) => losses.note(|| format!("the log holds {error}"))?,
                None => losses.note(|| "the log holds a record that cannot be decoded".into())?,
            }
        }
        Ok(())
    }

    /// Makes sure that every inode can be reached from the root. Those that were only held open go;
    /// after damage there is no telling them from those that lost their name, so all are kept.
    fn reconnect(&mut self, losses: &mut Losses) -> Result<(), LoadError> {
        if self.inode(Ino::ROOT).is_none() {
            losses.note(|| "the root folder is gone".into())?;
            self.record(Record::Inode { ino: Ino::ROOT, attrs: Attrs::new(Kind::Folder, 0o755, 0, 0) });
        }
        let damaged = !losses.lines.is_empty();
        let mut reached = HashSet::new();
        self.reach(Ino::ROOT, &mut reached);
        let mut strays: Vec<Ino> = self.inodes.keys().copied().filter(|ino| !reached.contains(ino)).collect();
        // The tops of lost trees first, so that the trees come back whole.
        strays.sort_by_key(|ino| (self.inodes[ino].links > 0, self.inodes[ino].folder().is_none()));
        for ino in strays {
            if reached.contains(&ino) {
                continue;
            } else if !damaged && self.apply(&Record::Drop { ino }).is_ok() {
                super::log::encode(&Record::Drop { ino }, &mut self.changes.records);
            } else {
                losses.note(|| format!("inode {} has lost its name, and is now in /lost+found", ino.0))?;
                self.adopt(ino);
                self.reach(ino, &mut reached);
            }
        }
        Ok(())
    }

    fn reach(&self, top: Ino, reached: &mut HashSet<Ino>) {
        let mut open = vec![top];
        while let Some(ino) = open.pop() {
            if reached.insert(ino) {
                open.extend(
                    self.folder(ino).into_iter().flat_map(|folder| folder.after(0)).map(|entry| entry.2),
                );
            }
        }
    }

    fn adopt(&mut self, ino: Ino) {
        // A folder that is named and still unreachable is part of a loop, which this breaks.
        let inode = &self.inodes[&ino];
        let entry =
            self.folder(inode.parent).ok().and_then(|folder| folder.after(0).find(|entry| entry.2 == ino));
        if let Some(name) = entry.filter(|_| inode.folder().is_some()).map(|entry| entry.1.clone()) {
            self.record(Record::Unlink { folder: inode.parent, name });
        }
        let found = self.lookup(Ino::ROOT, b"lost+found").ok().filter(|found| self.folder(*found).is_ok());
        let room = self.next_ino < Ino::END;
        let make = || self.create(Ino::ROOT, Some(b"lost+found"), Attrs::new(Kind::Folder, 0o700, 0, 0)).ok();
        let home = found.or_else(|| room.then(make).flatten()).unwrap_or(Ino::ROOT);
        let mut name = format!("#{}", ino.0);
        while self.require_vacant(home, name.as_bytes()).is_err() {
            name = format!("#{}-{}", ino.0, fastrand::u32(..));
        }
        self.enter(home, name.as_bytes(), ino, None);
    }

    /// Takes every row in use out of `space`. Returns whether loading has changed the catalog.
    fn claim_rows(&mut self, space: &mut Space, losses: &mut Losses) -> Result<bool, LoadError> {
        // Where a lost record leaves two files claiming one place, the younger is the likelier owner.
        let files: Vec<_> = self.files(0).map(|(ino, _, map)| (ino, map.clone())).collect();
        for (ino, map) in files.into_iter().rev() {
            let rows = map.read().rows();
            for (run, rows) in rows {
                if !space.claim(&Vec::from_iter(run.footprint(rows.clone()))) {
                    losses.note(|| {
                        format!("part of {} lies where something else does", show_name(&self.path(ino)))
                    })?;
                    let lost = run.row_range(rows.start).start..run.row_range(rows.end - 1).end;
                    let parts: Vec<_> = map
                        .read()
                        .runs(&lost)
                        .filter(|(_, found)| found.id == run.id)
                        .map(|(part, _)| part)
                        .collect();
                    parts.into_iter().for_each(|range| {
                        self.record(Record::Map { ino, range, backing: Some(Backing::Lost) })
                    });
                }
            }
        }
        Ok(!self.take_changes().records.is_empty())
    }
}
