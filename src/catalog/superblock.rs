//! What every disk says of its volume, in two copies: one at each end.
//!
//! An update writes one copy on all disks, flushes, and only then writes the other, so a power cut
//! leaves each disk a whole copy, and leaves no disk more than one update behind.

mod absence;
mod history;

pub use super::assemble::Overwritten;
pub use absence::{Absence, Witness};
pub use history::{History, Kinship};

use crate::disk::{
    BLOCK, Buffer, Disk, DiskId, DiskModel, DiskSet, MAGIC, MAX_DISKS, Nodes, Striping, foreign_signature,
    is_zero,
};
use crate::layout::{Layout, Redundancy};
use crate::units::{KIB, MIB, Rate};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;
use uuid::Uuid;

pub const FORMAT_VERSION: u32 = 2;
/// Room for the two outer mebibytes, the log and its successor, and a few rows.
pub const SMALLEST_DISK: u64 = 16 * MIB;
pub const LONGEST_LABEL: usize = 64;
/// Keeps the table of 64 disks within one copy.
pub const LONGEST_PATH: usize = 200;
/// With four copies of the log, keeps their places within one copy.
pub const MOST_LOG_PIECES: usize = 400;

const HEADER: usize = 20;
pub const COPY_LEN: u64 = 64 * KIB;
/// The writer's claim lies in the block behind the first copy.
pub const CLAIM_POSITION: u64 = COPY_LEN;
/// The start of a disk that is searched for the signatures of other formats.
const HEAD_LEN: u64 = 2 * COPY_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskState {
    Active,
    /// It takes no writes. If it has an [`Absence`], it can come back and catch up.
    Failed,
    /// It takes writes, and is read only as a last resort. Files below this inode number are whole on it.
    Rebuilding {
        next_inode: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub uuid: Uuid,
    pub size: u64,
    pub model: DiskModel,
    /// Disks that share a node share its link and its fate. Local disks are node 0.
    pub node: u8,
    /// What its node's link carries.
    pub link: Option<Rate>,
    pub state: DiskState,
    /// It takes no new rows, and leaves the volume when it is empty.
    pub leaving: bool,
    pub last_seen_as: String,
    /// Damaged cells found on it since it joined, and how many of them were rewritten.
    pub damaged: u64,
    pub repaired: u64,
}

impl Member {
    pub fn new(disk: &dyn Disk, model: DiskModel, state: DiskState) -> Self {
        let uuid = Uuid::new_v4();
        let size = disk.size();
        let last_seen_as = Self::short_name(disk);
        Self {
            uuid,
            size,
            model,
            node: 0,
            link: None,
            state,
            leaving: false,
            last_seen_as,
            damaged: 0,
            repaired: 0,
        }
    }

    pub fn short_name(disk: &dyn Disk) -> String {
        let name = disk.name();
        let start =
            (name.len().saturating_sub(LONGEST_PATH)..name.len()).find(|at| name.is_char_boundary(*at));
        name[start.unwrap_or(0)..].into()
    }

    /// Where rows and logs may lie. The outer mebibytes are left to the superblocks.
    pub fn usable(&self) -> Range<u64> {
        MIB..self.size - MIB
    }
}

/// Where one copy of the log lies: these pieces, end to end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogCopy {
    pub disk: DiskId,
    pub pieces: Vec<Range<u64>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPlace {
    /// Random, so that frames of an earlier log in the same place are never taken for this one's.
    pub id: u64,
    pub copies: Vec<LogCopy>,
    /// The log is known to be whole up to here.
    pub known_len: u64,
    /// Nothing follows `known_len`: the volume was unmounted.
    pub clean: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    pub uuid: Uuid,
    pub label: String,
    /// Counts updates.
    pub epoch: u64,
    /// Every working disk has reached this epoch, so one below it is stale.
    pub floor: u64,
    pub redundancy: Redundancy,
    pub layout: Layout,
    pub striping: Striping,
    /// No row has more members on one node than it may lose.
    pub outlasts_a_node: bool,
    pub element: u64,
    pub round: Duration,
    /// Indexed by [`DiskId`]; a removed disk leaves a gap.
    pub members: Vec<Option<Member>>,
    pub log: LogPlace,
    /// The inode number at which an unfinished scrub goes on.
    pub scrub_next_inode: Option<u64>,
    /// The inode number at which an unfinished rebalancing goes on.
    pub rebalance_next_inode: Option<u64>,
    /// Version 1 ends before this field.
    pub history: History,
    /// What each member that is out, or catching up, has missed. One with no entry needs a full rebuild.
    pub absences: BTreeMap<DiskId, Absence>,
}

#[derive(Debug, thiserror::Error)]
pub enum SuperblockError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is not a reelfs disk, or both of its superblocks are gone")]
    Absent,
    #[error("is damaged: neither of its superblocks is whole")]
    Damaged,
    #[error("is not a reelfs disk: the superblock at its end belongs to a partition on it")]
    OfPartition,
    #[error("has format version {0}, and this program knows version {FORMAT_VERSION}; use a newer reelfs")]
    Newer(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    /// Which member this disk is.
    pub disk: Uuid,
    pub config: Config,
}

/// A disk's newest superblock, and the state of its other copy.
pub struct Found {
    pub superblock: Superblock,
    /// The copy to overwrite first, as an index into [`copy_positions`].
    pub lesser_copy: usize,
    pub first_is_whole: bool,
    pub both_whole: bool,
    pub head: Head,
}

/// What the start of a disk holds. Most tools that reuse a disk leave its end alone, and the superblock there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Head {
    /// Our superblock, whole or damaged, or nothing at all.
    Ours,
    /// Bytes of no known format: damage, or somebody's data.
    Unknown,
    Foreign(&'static str),
}

impl Head {
    /// `ours` is how many of the bytes are a whole superblock.
    fn of(bytes: &[u8], ours: usize) -> Self {
        let first_copy = &bytes[..COPY_LEN as usize];
        match foreign_signature(bytes, ours) {
            Some(name) => Self::Foreign(name),
            None if bytes.starts_with(MAGIC) || is_zero(first_copy) => Self::Ours,
            None => Self::Unknown,
        }
    }

    /// Why the disk does not count as a member for sure.
    pub fn objection(self) -> Option<String> {
        let content = match self {
            Self::Ours => return None,
            Self::Unknown => "other data",
            Self::Foreign(name) => name,
        };
        Some(format!("holds {content} now, and its reelfs superblock is only left over"))
    }
}

pub fn copy_positions(size: u64) -> [u64; 2] {
    [0, size - COPY_LEN]
}

impl Config {
    /// Of a new volume, whose element, round and log are still to be chosen.
    pub fn new(label: String, redundancy: Redundancy, members: Vec<Option<Member>>) -> Self {
        Self {
            uuid: Uuid::new_v4(),
            label,
            epoch: 1,
            floor: 1,
            redundancy,
            layout: Layout::default(),
            striping: Striping::default(),
            outlasts_a_node: false,
            element: MIB,
            round: Duration::ZERO,
            members,
            log: LogPlace::default(),
            scrub_next_inode: None,
            rebalance_next_inode: None,
            history: History::default(),
            absences: BTreeMap::new(),
        }
    }

    pub fn members(&self) -> impl Iterator<Item = (DiskId, &Member)> {
        self.members
            .iter()
            .enumerate()
            .filter_map(|(index, member)| Some((DiskId::at(index), member.as_ref()?)))
    }

    pub fn member(&self, disk: DiskId) -> Option<&Member> {
        self.members.get(disk.index())?.as_ref()
    }

    pub fn member_mut(&mut self, disk: DiskId) -> Option<&mut Member> {
        self.members.get_mut(disk.index())?.as_mut()
    }

    pub fn disks(&self, filter: impl Fn(&Member) -> bool) -> DiskSet {
        self.members().filter(|(_, member)| filter(member)).map(|(disk, _)| disk).collect()
    }

    pub fn nodes(&self) -> Nodes {
        let cap = Some(self.redundancy.tolerance()).filter(|cap| self.outlasts_a_node && *cap > 0);
        Nodes::new(self.members().map(|(disk, member)| (disk, member.node)), cap, self.striping)
    }

    /// A member's model while all disks of its node are busy.
    pub fn model(&self, member: &Member) -> DiskModel {
        member.model.behind(member.link, self.disks(|other| other.node == member.node).len())
    }

    pub fn is_valid_label(label: &str) -> bool {
        // The label is also the mount's source, where a comma would start another option.
        (1..=LONGEST_LABEL).contains(&label.len())
            && label.chars().all(|c| c.is_alphanumeric() || " ._-+".contains(c))
    }

    fn is_valid(&self) -> bool {
        let is_sound = |member: &Member| {
            (SMALLEST_DISK..1 << 62).contains(&member.size)
                && member.size.is_multiple_of(BLOCK)
                && member.model.is_plausible()
                && member.model.sweep() < self.round.as_secs_f64() / 2.0
                && !member.last_seen_as.chars().any(char::is_control)
        };
        let fits = |copy: &LogCopy| {
            let inside = |piece: &Range<u64>, usable: Range<u64>| {
                usable.start <= piece.start && piece.end <= usable.end
            };
            let whole = |piece: &Range<u64>| {
                piece.start < piece.end && (piece.start | piece.end).is_multiple_of(BLOCK)
            };
            self.member(copy.disk).is_some_and(|member| {
                copy.pieces.iter().all(|piece| whole(piece) && inside(piece, member.usable()))
                    && copy
                        .pieces
                        .iter()
                        .try_fold(0u64, |sum, piece| sum.checked_add(piece.end - piece.start))
                        .is_some_and(|sum| sum <= member.size)
            })
        };
        self.members.len() <= MAX_DISKS
            && Self::is_valid_label(&self.label)
            && self.floor <= self.epoch
            && self.epoch < 1 << 62
            && (BLOCK..=64 * MIB).contains(&self.element)
            && self.element.is_multiple_of(BLOCK)
            && (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&self.round)
            && self.members().all(|(_, member)| is_sound(member))
            && self.log.known_len.is_multiple_of(BLOCK)
            && self.log.copies.iter().all(fits)
            && self.history.is_valid()
            && self
                .absences
                .iter()
                .all(|(disk, absence)| self.member(*disk).is_some_and(|member| absence.is_valid(member.size)))
    }
}

impl Superblock {
    pub fn encode(&self) -> Buffer {
        let body = postcard::to_stdvec(self).expect("a superblock is plain data");
        assert!(
            HEADER + body.len() <= COPY_LEN as usize,
            "the limits on paths, log pieces, mounts and missed regions bound a superblock"
        );
        let checked = [&FORMAT_VERSION.to_le_bytes(), &(body.len() as u32).to_le_bytes(), &body[..]].concat();
        Buffer::padded(&[MAGIC, &crc_fast::crc32_iscsi(&checked).to_le_bytes()[..], &checked].concat())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, SuperblockError> {
        if !bytes.starts_with(MAGIC) || bytes.len() < HEADER {
            return Err(SuperblockError::Absent);
        }
        let [sum, version, len] =
            [8, 12, 16].map(|at| u32::from_le_bytes([0, 1, 2, 3].map(|i| bytes[at + i])));
        let checked =
            bytes.get(12..HEADER + len as usize).filter(|checked| crc_fast::crc32_iscsi(checked) == sum);
        let body = &checked.ok_or(SuperblockError::Damaged)?[8..];
        if !(1..=FORMAT_VERSION).contains(&version) {
            return Err(SuperblockError::Newer(version));
        }
        Self::decode_body(body)
    }

    pub fn decode_body(body: &[u8]) -> Result<Self, SuperblockError> {
        // Two zeros are the empty history and absences that version 1 lacks. A later body ignores them.
        let decoded = postcard::from_bytes::<Self>(&[body, &[0, 0]].concat()).ok();
        decoded
            .filter(|found| found.config.is_valid() && found.place().is_some())
            .ok_or(SuperblockError::Damaged)
    }

    /// This disk's place in its own copy of the table.
    pub fn place(&self) -> Option<(DiskId, &Member)> {
        self.config.members().find(|(_, member)| member.uuid == self.disk)
    }

    pub fn read(disk: &dyn Disk) -> Result<Found, SuperblockError> {
        if disk.size() < HEAD_LEN + COPY_LEN {
            return Err(SuperblockError::Absent);
        }
        let read = |position: u64, len: u64| {
            let mut buffer = Buffer::zeroed(len as usize);
            disk.read(position, &mut [&mut buffer]).map(|()| buffer)
        };
        let (first, head) = match read(0, HEAD_LEN).or_else(|_| read(0, COPY_LEN)) {
            Ok(bytes) => {
                let first = Self::decode(&bytes[..COPY_LEN as usize]);
                let ours = first.as_ref().map_or(0, Self::encoded_len);
                (first, Head::of(&bytes, ours))
            }
            Err(error) => (Err(error.into()), Head::Ours),
        };
        // A disk that has grown keeps its second copy where its end was.
        let size = first.as_ref().map_or(disk.size(), |first| first.own_size().min(disk.size()));
        let last = read(copy_positions(size)[1], COPY_LEN)
            .map_err(Into::into)
            .and_then(|bytes| Self::decode(&bytes));
        let first_is_whole = first.is_ok();
        let found = |superblock, lesser_copy, both_whole| {
            Ok(Found { superblock, lesser_copy, first_is_whole, both_whole, head })
        };
        match (first, last) {
            (Err(error @ SuperblockError::Newer(_)), _)
            | (Err(_), Err(error @ SuperblockError::Newer(_))) => Err(error),
            (Ok(first), Ok(last)) if first.disk == last.disk && last.age() > first.age() => {
                found(last, 0, true)
            }
            (Ok(first), last) => {
                let both_whole = last.is_ok_and(|last| last.disk == first.disk);
                found(first, 1, both_whole)
            }
            (Err(_), Ok(last)) if last.own_size() != disk.size() => Err(SuperblockError::OfPartition),
            (Err(_), Ok(last)) => found(last, 0, false),
            (Err(SuperblockError::Absent), Err(error)) | (Err(error), Err(_)) => Err(error),
        }
    }

    fn encoded_len(&self) -> usize {
        HEADER + postcard::to_stdvec(self).expect("a superblock is plain data").len()
    }

    fn own_size(&self) -> u64 {
        self.place().map_or(0, |(_, member)| member.size)
    }

    /// Greater is newer.
    pub fn age(&self) -> (u64, u64) {
        (self.config.epoch, self.config.floor)
    }
}
