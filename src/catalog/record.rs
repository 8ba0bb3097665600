//! The records of the log. Their encoding is the on-disk format: a variant is only ever added last.

use super::cold::{Archived, Booking, LibraryId, LibrarySource, Medium, MediumId, Outage, PartState};
use crate::layout::{Layout, Matrix, Run};
use crate::units::Rate;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// An inode number. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The numbers from here on are left to trees that are only views.
    pub const END: u64 = 1 << 60;
}

pub type Name = Arc<[u8]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn seconds(self) -> i64 {
        self.seconds
    }

    pub fn nanoseconds(self) -> u32 {
        self.nanoseconds
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let signed = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|early| -(early.duration().as_nanos() as i128), |late| late.as_nanos() as i128);
        Self {
            seconds: signed.div_euclid(1_000_000_000) as i64,
            nanoseconds: signed.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(seconds) } else { UNIX_EPOCH.checked_add(seconds) };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attrs {
    pub kind: Kind,
    /// The twelve permission bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
    /// When the content last changed. Unlike `modified`, it cannot be set.
    pub written: Timestamp,
    /// The content has changed since it was last probed. A record that says so also outdates the archive.
    pub needs_probe: bool,
    /// The layout in which the content was written.
    pub layout: Layout,
}

impl Attrs {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32) -> Self {
        let now = Timestamp::now();
        Self {
            kind,
            mode,
            uid,
            gid,
            size: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            written: now,
            needs_probe: false,
            layout: Layout::default(),
        }
    }
}

/// What lies behind a range of a file. A range with nothing behind it is a hole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Backing {
    Stored(Arc<Run>),
    /// Reads as zeros, and space is set aside for writing it.
    Reserved,
    /// Its content is in the file's archive.
    Absent,
    /// A repair has found that its content is gone.
    Lost,
}

/// What probing found in a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clip {
    pub container: String,
    pub duration: Duration,
    pub mean: Rate,
    pub rate: Rate,
    /// The rate comes from the container's index, not from the mean and a margin.
    pub indexed: bool,
    /// Where its headers and its index lie.
    pub index: Vec<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// No inode number below this one is free.
    NextIno(u64),
    /// Creates the inode, or replaces its attributes.
    Inode {
        ino: Ino,
        attrs: Attrs,
    },
    Drop {
        ino: Ino,
    },
    /// `cookie` is the entry's lasting place in listings.
    Link {
        folder: Ino,
        name: Name,
        ino: Ino,
        cookie: u64,
    },
    Unlink {
        folder: Ino,
        name: Name,
    },
    Target {
        ino: Ino,
        target: Name,
    },
    Xattr {
        ino: Ino,
        name: Name,
        value: Option<Name>,
    },
    Map {
        ino: Ino,
        range: Range<u64>,
        backing: Option<Backing>,
    },
    Probed {
        ino: Ino,
        clip: Option<Clip>,
    },
    /// The file's extents hold this matrix, in the order in which it is stored, or else the file as it reads.
    Matrix {
        ino: Ino,
        matrix: Option<Matrix>,
    },
    /// The file gives up its extents, and takes those of `donor`.
    Adopt {
        ino: Ino,
        donor: Ino,
    },
    Periodic {
        ino: Ino,
        periodic: Option<Periodic>,
    },
    Library {
        id: LibraryId,
        source: LibrarySource,
    },
    Medium {
        id: MediumId,
        medium: Medium,
    },
    /// The parts of an earlier archive that this one lacks are dead.
    Archive {
        ino: Ino,
        archived: Option<Archived>,
    },
    /// A file on a medium is dead, or with no size, deleted.
    Dead {
        medium: MediumId,
        file: Name,
        size: Option<u64>,
    },
    /// When the file was last played or recalled.
    Used {
        ino: Ino,
        at: Timestamp,
    },
    Booking {
        id: u64,
        booking: Option<Booking>,
    },
    /// The parts of a file that redundancy could not rebuild. They replace the earlier ones.
    Damage {
        ino: Ino,
        marks: Vec<super::DamageMark>,
    },
    /// What is known of a part of the file's archive. It lasts for as long as that version has the part.
    PartState {
        ino: Ino,
        medium: MediumId,
        file: Name,
        state: PartState,
    },
    /// A medium cannot be reached, or with no outage, can be again.
    Outage {
        medium: MediumId,
        outage: Option<Outage>,
    },
    /// The medium leaves the catalog, with its dead files and its outage. No archive has a part on it.
    ForgetMedium {
        id: MediumId,
    },
    /// The library leaves the catalog. It has no media.
    ForgetLibrary {
        id: LibraryId,
    },
}

/// A clip's standing reservation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Periodic {
    /// The settings that it was made for.
    pub period: Duration,
    pub rate: Rate,
    /// How the clip is to lie. Phases run once it does.
    pub matrix: Matrix,
    /// A phase begins in each round, counted from the Unix epoch, that leaves this when divided by the period.
    pub start: u64,
    pub forest: u32,
}
