//! Rebuilds the catalog and the free space from the log.

use super::log::{Entry, Reader, Replay, decode};
use super::superblock::Config;
use super::{Assembly, Attrs, Backing, Catalog, Ino, Kind, Record, Rows, Space};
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
    /// After a crash: the rows that were written since the superblocks last vouched for all, the oldest first.
    pub recent: Vec<(Ino, Rows)>,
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
    let config = &assembly.config;
    let place = &assembly.config.log;
    let mut readers = Vec::new();
    for copy in &place.copies {
        readers.extend(assembly.disk(copy.disk).map(|disk| Reader::new(&**disk, copy, place)));
    }
    let all_copies = readers.len() == place.copies.len();
    // A frame names its log and its place in it, so any disk that has one will do.
    if salvage == Salvage::Yes {
        for copy in place.copies.iter().filter(|copy| assembly.disk(copy.disk).is_none()) {
            let doubtful = assembly.stale.get(&copy.disk).into_iter().chain(&assembly.unplaced);
            let with_log = doubtful.map(|disk| Reader::new(&**disk, copy, place));
            readers.extend(with_log.filter_map(|mut reader| reader.frame_at(0).map(|_| reader)));
        }
    }
    if readers.is_empty() {
        let holders = place
            .copies
            .iter()
            .filter_map(|copy| Some(format!("{} ({})", copy.disk, config.member(copy.disk)?.last_seen_as)));
        return Err(LoadError::NoCopy(Vec::from_iter(holders).join(", ")));
    }
    let mut replay = Replay::new(readers, place);
    let mut loaded = Loaded::from_entries(config, &mut replay, salvage)?;
    loaded.log_len = replay.offset;
    loaded.needs_checkpoint |=
        !place.clean || !all_copies || replay.copies_differ || !assembly.returned.is_empty();
    Ok(loaded)
}

impl Loaded {
    /// Builds the catalog from the frames of a log, wherever they come from.
    pub fn from_entries(
        config: &Config,
        entries: impl Iterator<Item = Entry>,
        salvage: Salvage,
    ) -> Result<Self, LoadError> {
        let mut catalog = Catalog::default();
        let mut losses = Losses { salvage, lines: Vec::new() };
        let mut recent = Vec::new();
        for entry in entries {
            match entry {
                Entry::Frame { offset, payload } => {
                    let is_recent = offset >= config.log.known_len;
                    catalog.replay(&payload, &mut losses, is_recent.then_some(&mut recent))?;
                }
                Entry::Gap(range) => losses
                    .note(|| format!("bytes {} to {} of the log are unreadable", range.start, range.end))?,
            }
        }
        catalog.take_changes();
        catalog.reconnect(&mut losses)?;

        let mut space = Space::new(config);
        let pieces = config
            .log
            .copies
            .iter()
            .flat_map(|copy| copy.pieces.iter().map(|piece| (copy.disk, piece.clone())));
        if !space.claim(&Vec::from_iter(pieces)) {
            return Err(LoadError::Damaged("the log's pieces overlap".into()));
        }
        let changed = catalog.claim_rows(&mut space, &mut losses)?;
        let needs_checkpoint = changed || !losses.lines.is_empty();
        Ok(Self { catalog, space, log_len: 0, needs_checkpoint, losses: losses.lines, recent })
    }
}

impl Catalog {
    /// Applies one frame, and adds the rows that it maps to `written`.
    fn replay(
        &mut self,
        payload: &[u8],
        losses: &mut Losses,
        mut written: Option<&mut Vec<(Ino, Rows)>>,
    ) -> Result<(), LoadError> {
        for record in decode(payload) {
            let Some(record) = record else {
                losses.note(|| "the log holds a record that cannot be decoded".into())?;
                continue;
            };
            if let Err(error) = self.apply(&record) {
                losses.note(|| format!("the log holds {error}"))?;
                continue;
            }
            self.changes.released.clear();
            if let (Some(written), Record::Map { ino, range, backing: Some(Backing::Stored(run)) }) =
                (&mut written, record)
            {
                let rows = run.rows(&range);
                written.push((ino, (run, rows)));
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
