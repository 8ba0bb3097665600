//! What the commands report. The field names are those of `--json`, and stay as they are.
//!
//! Rates are bits a second, sizes are bytes, and times are seconds. Paths are from the root of the
//! volume, with control characters and bytes that are not UTF-8 escaped.

use crate::layout::{Layout, Redundancy};
use crate::units::Rate;
use serde::{Deserialize, Serialize};

macro_rules! report {
    ($($item:item)+) => {
        $(
            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            #[serde(rename_all = "snake_case")]
            #[non_exhaustive]
            $item
        )+
    };
}

mod cold;
pub(crate) mod heat;
mod sites;

pub use cold::*;
pub use sites::*;

report! {
    /// A mounted volume at this moment.
    pub struct Status {
        pub label: String,
        pub uuid: String,
        pub pid: u32,
        pub redundancy: Redundancy,
        pub layout: Layout,
        pub element_bytes: u64,
        pub round_seconds: f64,
        pub health: Health,
        /// Why the volume takes no more changes, if it has stopped taking them.
        pub failure: Option<String>,
        /// All that is known to be wrong, a line each with its remedy. A healthy volume has none.
        #[serde(default)]
        pub problems: Vec<String>,
        pub capacity_bytes: u64,
        pub available_bytes: u64,
        /// The booked part of the busiest disk's bookable time.
        pub load: f64,
        pub memory: Memory,
        pub disks: Vec<DiskStatus>,
        pub streams: Vec<StreamStatus>,
        pub periodic: Vec<PeriodicClip>,
        pub recalls: Vec<RecallStatus>,
        pub drives: Vec<DriveStatus>,
        pub reservations: Vec<Reservation>,
        /// The addresses at which the tree and the metrics are served.
        pub published: Option<String>,
        pub metrics: Option<String>,
        pub admitted: u64,
        pub refused: u64,
        /// The latest refusals, the oldest first.
        pub refusals: Vec<Refused>,
        /// Rounds, summed over the disks, in which a reserved transfer ended too late.
        pub late_rounds: u64,
        /// Reads within a reservation that had to wait for a disk.
        pub stalls: u64,
        pub tasks: Vec<Progress>,
        /// Files with ranges that could not be read or rebuilt.
        pub damaged_files: Vec<String>,
        /// The latest warnings, the oldest first.
        pub events: Vec<Event>,
    }

    #[derive(Copy, Eq)]
    pub enum Health {
        /// Nothing is known to be wrong.
        Healthy,
        /// Something is wrong, such as a disk that is out, but no file is known to be harmed.
        Degraded,
        /// More is out than redundancy covers.
        Failed,
        /// Some files cannot be read whole.
        Damaged,
    }

    pub struct Memory {
        pub budget_bytes: u64,
        /// The part of the budget that streams can reserve.
        pub reservable_bytes: u64,
        pub reserved_bytes: u64,
        /// Held for unreserved reads and writes.
        pub slack_bytes: u64,
    }

    pub struct DiskStatus {
        pub number: u8,
        pub path: String,
        /// Local disks are on node 0.
        pub node: u8,
        pub state: DiskCondition,
        pub size_bytes: u64,
        pub used_bytes: u64,
        pub rate: Rate,
        pub seek_seconds: f64,
        pub latency_seconds: f64,
        /// How many times slower than its model it has been seen to be.
        pub slowdown: f64,
        pub load: f64,
        pub queued: u64,
        pub reserved_seconds: f64,
        pub slack_seconds: f64,
        pub read_bytes: u64,
        pub written_bytes: u64,
        pub late_rounds: u64,
        pub io_errors: u64,
        pub damaged_cells: u64,
        pub repaired_cells: u64,
    }

    #[derive(Copy, Eq)]
    pub enum DiskCondition {
        Ok,
        /// It is read around until it recovers.
        Slow,
        Failed,
        Rebuilding,
        Draining,
    }

    pub struct StreamStatus {
        pub id: u64,
        pub path: String,
        pub pid: u32,
        pub process: String,
        pub state: StreamState,
        /// Whether it holds disk time now.
        pub guaranteed: bool,
        pub feed: Feed,
        pub rate: Rate,
        pub position: u64,
        /// What lies ready ahead of the reader.
        pub buffered_bytes: u64,
        pub buffered_seconds: f64,
        pub reserved_bytes: u64,
        pub stalls: u64,
    }

    #[derive(Copy, Eq)]
    pub enum StreamState {
        /// Admitted, and not streaming yet.
        Open,
        /// For its phase to begin.
        Waiting,
        Playing,
        Recording,
        Paused,
        /// It has stood still for so long that it gives way to the next viewer.
        Idle,
        /// Closed a moment ago, and kept in case its viewer opens the clip again.
        Lingering,
        /// It lost its disk time when a disk slowed down.
        Demoted,
        /// It has a rate, but was let in with no reservation.
        BestEffort,
    }

    #[derive(Copy, Eq)]
    pub enum Feed {
        Private,
        /// It shares one stream's disk time and buffer with other viewers of its clip.
        Shared,
        /// From a phase of a periodic clip.
        Phase,
    }

    /// A clip with a standing reservation.
    pub struct PeriodicClip {
        pub path: String,
        /// In whole rounds, so it may be a little shorter than what was set.
        pub period_seconds: f64,
        pub phases: u64,
        pub layout: Layout,
        /// The Unix time at which the next phase begins, once the clip has been laid out for it.
        pub next_start: Option<f64>,
    }

    /// A place that is booked in advance.
    pub struct Reservation {
        pub id: u64,
        pub path: String,
        pub rate: Rate,
        pub from_unix_time: f64,
        pub until_unix_time: f64,
        /// `staging`, `confirmed`, `held` or `playing`.
        pub state: String,
    }

    pub struct Refused {
        pub unix_time: u64,
        pub path: String,
        pub pid: u32,
        pub process: String,
        pub rate: Rate,
        pub resource: Resource,
        pub cause: String,
    }

    #[derive(Copy, Eq)]
    pub enum Resource {
        DiskTime,
        Link,
        Memory,
    }

    pub struct Event {
        pub unix_time: u64,
        pub text: String,
    }

    /// Background work that is not finished.
    pub struct Progress {
        pub task: Task,
        pub done_bytes: u64,
        pub total_bytes: u64,
        pub seconds_left: Option<f64>,
        /// Why it cannot go on.
        pub error: Option<String>,
    }

    #[derive(Copy, Eq, PartialOrd, Ord, strum::Display)]
    #[strum(serialize_all = "lowercase")]
    pub enum Task {
        Probe,
        Relayout,
        Scrub,
        Rebuild,
        Drain,
        Rebalance,
        Archive,
        Evict,
        Recall,
        Import,
        Verify,
        Reclaim,
    }

    /// One file.
    pub struct Info {
        pub path: String,
        pub size_bytes: u64,
        /// What an open for reading reserves.
        pub rate: Option<Rate>,
        pub rate_source: RateSource,
        pub container: Option<String>,
        pub duration_seconds: Option<f64>,
        pub mean_rate: Option<Rate>,
        pub layout: Layout,
        pub redundancy: Redundancy,
        /// `disk`, `both` or `cold`.
        pub tier: String,
        pub absent_bytes: u64,
        pub pinned: bool,
        /// For each copy, its files as `medium: path`. A changed file's copies are of an older version.
        pub copies: Vec<Vec<String>>,
        pub disks: Vec<u8>,
        pub extents: u64,
        pub periodic: Option<PeriodicClip>,
        /// Whether an open for reading would succeed now, and if not, why.
        pub admissible: bool,
        pub refusal: Option<String>,
    }

    #[derive(Copy, Eq)]
    pub enum RateSource {
        /// `user.reelfs.rate` on the file.
        Set,
        /// `user.reelfs.rate` on a folder above it.
        Inherited,
        /// The container's index.
        Index,
        /// The mean, with a margin.
        Mean,
        /// The file has not been probed yet.
        Pending,
        /// It is no clip that reelfs knows.
        None,
    }

    /// A volume that was just made.
    pub struct Formatted {
        pub label: String,
        pub uuid: String,
        pub redundancy: Redundancy,
        pub layout: Layout,
        pub element_bytes: u64,
        pub round_seconds: f64,
        pub capacity_bytes: u64,
        pub disks: Vec<FormattedDisk>,
        pub nodes: u64,
        /// A whole node may be lost.
        pub outlasts_a_node: bool,
        /// How many streams of `stream_rate` the disks carry, with one of them gone if the volume is redundant.
        pub streams: u64,
        pub stream_rate: Rate,
        pub buffer_bytes_per_stream: u64,
        /// How many of them the default buffer budget of this machine holds.
        pub streams_in_memory: u64,
        pub warnings: Vec<String>,
    }

    pub struct FormattedDisk {
        pub path: String,
        pub size_bytes: u64,
        pub rate: Rate,
        pub seek_seconds: f64,
        pub latency_seconds: f64,
    }

    /// What a simulated crowd of viewers got.
    #[derive(Default)]
    pub struct Simulated {
        pub element_bytes: u64,
        pub round_seconds: f64,
        pub offered: u64,
        pub admitted: u64,
        pub refused: u64,
        pub most_at_once: u64,
        /// Viewers who left a shared stream when there was no room for another.
        pub demoted: u64,
        pub read_bytes: u64,
        /// Reads within a reservation that had to wait.
        pub stalls: u64,
        pub late_rounds: u64,
        pub start_median_seconds: f64,
        pub start_p99_seconds: f64,
        pub seek_p99_seconds: f64,
        pub bulk_rate_bytes: u64,
        /// The most that any stream's buffer held, as a part of what it had reserved.
        pub buffer_use: f64,
        /// Streams of the first rate that fit if all move in lockstep, one round's playback at a time.
        pub lockstep_streams: u64,
        /// No scheduler that reads whole elements serves more, with any amount of buffer.
        pub feasible_streams: u64,
        /// Elements that each of `most_at_once` streams would have to fetch in a round of the least length.
        pub least_elements_per_round: Option<f64>,
    }

    /// Which periodic clips to offer, and when.
    pub struct Plan {
        pub layout: Layout,
        pub round_seconds: f64,
        /// Sets of disks that work apart, and the rounds that a clip takes to go round one.
        pub groups: u64,
        pub rotation: u64,
        pub scheduled: Vec<Scheduled>,
        pub left_out: Vec<LeftOut>,
        pub notices: Vec<String>,
        /// The rates of all phases together: of the whole catalogue, of PackClips or BuildTree alone, and
        /// of this plan. No plan can have more than `upper_bound`.
        pub offered: Rate,
        pub baseline: Rate,
        pub bandwidth: Rate,
        pub upper_bound: Rate,
        pub applied: bool,
    }

    pub struct Scheduled {
        pub clip: String,
        pub rate: Rate,
        pub phases: u64,
        pub period_seconds: f64,
        /// It starts this long after each multiple of its period, counted from the Unix epoch.
        pub start_seconds: f64,
        /// It is read in `columns` rounds in a row from `start_round` on, and again every `period_rounds`.
        pub period_rounds: u64,
        pub start_round: u64,
        pub columns: u64,
        /// Column `c` lies on disk `c % rotation` of this group.
        pub group: u64,
        /// The part of a disk's round that one read takes.
        pub size: f64,
    }

    pub struct LeftOut {
        pub clip: String,
        pub reason: String,
    }

    /// The results of a simulated experiment.
    pub struct Experiment {
        pub title: String,
        pub panels: Vec<Panel>,
    }

    /// Several curves over the same values of `x`.
    pub struct Panel {
        pub title: String,
        pub x_label: String,
        pub y_label: String,
        pub x: Vec<f64>,
        pub curves: Vec<Curve>,
    }

    /// What one drive of a jukebox did for a while: load, read or unload.
    pub struct Activity {
        pub drive: u64,
        pub kind: String,
        pub medium: u64,
        pub from_seconds: f64,
        pub to_seconds: f64,
    }

    pub struct Curve {
        pub name: String,
        pub y: Vec<f64>,
    }

    /// What an offline check found.
    #[derive(Default)]
    pub struct Checked {
        pub files: u64,
        pub bytes: u64,
        /// Faults that are still there.
        pub problems: Vec<String>,
        pub repairs: Vec<String>,
        /// Metadata was damaged on every copy, so files or parts of them may be gone without a trace.
        #[serde(default)]
        pub lost_metadata: bool,
        /// Files whose content is in a library, where it was not checked.
        #[serde(default)]
        pub cold_files: u64,
        /// Files with bytes that redundancy cannot bring back.
        pub damaged_files: Vec<DamagedFile>,
    }

    /// A copy of the metadata that was just made.
    pub struct BackedUp {
        pub label: String,
        pub uuid: String,
        /// Files, folders and the like.
        pub inodes: u64,
        pub bytes: u64,
    }

    pub struct DamagedFile {
        pub path: String,
        pub lost_bytes: u64,
    }

    /// What was copied out of an unmounted volume.
    #[derive(Default)]
    pub struct Extracted {
        pub files: u64,
        pub bytes: u64,
        pub warnings: Vec<String>,
        /// Metadata was damaged on every copy, so files or parts of them may be gone without a trace.
        #[serde(default)]
        pub lost_metadata: bool,
        /// Entries and attributes that could not be made, each with the cause.
        pub skipped: Vec<String>,
        /// Files that were copied with zeros in place of lost bytes.
        pub damaged_files: Vec<DamagedFile>,
    }
}

impl Extracted {
    /// Whether all that the volume held was copied.
    pub fn is_complete(&self) -> bool {
        !self.lost_metadata && self.skipped.is_empty() && self.damaged_files.is_empty()
    }
}

pub(crate) fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
