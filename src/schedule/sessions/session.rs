//! One session: who holds it, how it has been used, and when it must give way.

use crate::disk::DiskSet;
use crate::schedule::{Grid, Seconds, StreamId, Track};
use crate::sync::{Mutex, rank};
use crate::units::{MIB, Rate};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// `close()` returns after the kernel's flush, but before its release reaches us. This covers the gap.
const RELEASE_LAG: Seconds = 0.25;
/// A probe of a file's format is over sooner than this, and reads less. A player goes on, or fills a cache.
const PROBE_TIME: Seconds = 1.0;
const PROBE_BYTES: u64 = 8 * MIB;

/// What admission needs to know of a file that is played.
pub trait Clip: Clone {
    type Track: Track;
    /// What a reader takes its data from. Readers who share a track share this.
    type Buffer;

    fn id(&self) -> u64;

    fn len(&self) -> u64;

    /// Whether it is still being written, so that nobody knows its length.
    fn is_growing(&self) -> bool;

    /// Its grid and disks, if it is stored as a matrix.
    fn matrix(&self) -> Option<(Grid, DiskSet)>;

    /// A number that changes whenever its place on the disks does.
    fn layout_version(&self) -> u64;

    /// A track with an empty buffer. With `as_stored`, its offsets are those of the matrix, not of the file.
    fn new_track(&self, as_stored: bool) -> Self::Track;

    fn buffer_of(track: &Self::Track) -> Self::Buffer;
}

/// What `open` does when there is no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenFull {
    Refuse,
    Wait,
    BestEffort,
}

/// The shares of the volume that the periodic clips of ordinary users may hold.
#[derive(Clone, Copy, Debug)]
pub struct UserLimits {
    pub per_user: f64,
    pub all_users: f64,
}

/// The mount options that say who gets a reservation, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct SessionPolicy {
    pub when_full: WhenFull,
    /// How long `WhenFull::Wait` waits.
    pub wait: Duration,
    /// How long a viewer who has been playing keeps its reservation while it reads nothing.
    pub pause: Duration,
    /// The same for a handle that has never played.
    pub idle: Duration,
    /// The longest that a closed handle's reservation is kept for its client's next open.
    pub linger: Duration,
    /// Below this load, a viewer of a periodic clip starts at once on a stream of its own.
    pub private_below: f64,
    pub limits: UserLimits,
}

impl Default for SessionPolicy {
    fn default() -> Self {
        Self {
            when_full: WhenFull::Refuse,
            wait: Duration::from_secs(600),
            pause: Duration::from_secs(300),
            idle: Duration::from_secs(3),
            linger: Duration::from_secs(3),
            private_below: 0.5,
            // Half is always left for viewers, and no one user takes all of the other half.
            limits: UserLimits { per_user: 0.25, all_users: 0.5 },
        }
    }
}

/// The process behind a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub pid: u32,
    pub uid: u32,
}

/// Numbers open handles in the order in which they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HandleId(pub(super) u64);

/// An open handle, and the process behind it.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub handle: HandleId,
    pub client: Client,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Play,
    /// Plays in a phase of a periodic clip, on that clip's reservation.
    Phase,
    Record,
    /// Reads ahead on slack, with no reservation.
    Prefetch,
}

/// One client's hold on a stream. It can outlive a handle, and pass to the client's next one.
pub struct Session<C: Clip> {
    pub stream: StreamId,
    pub purpose: Purpose,
    pub rate: Option<Rate>,
    /// `None` for a recording.
    pub clip: Option<C>,
    pub buffer: Option<C::Buffer>,
    /// The largest read that fits in its buffer, in bytes.
    pub step: u64,
    /// Bytes of buffer that were reserved for it.
    pub(super) memory: u64,
    /// When admission expects it to have ended.
    pub(super) expected_until: Seconds,
    /// A recording is admitted before its file exists, and is told its number afterwards.
    pub(super) file: AtomicU64,
    /// Each further handle of the client on the same clip that uses this session holds a clone.
    pub(super) guests: Arc<()>,
    /// Every read updates this, so it has a lock of its own.
    pub(super) usage: Mutex<Usage, rank::SessionUsage>,
}

#[derive(Clone, Copy)]
pub(super) struct Closed {
    pub at: Seconds,
    /// The reservation is kept for the client until then.
    pub kept_until: Seconds,
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub client: Client,
    /// The end of the last read or write.
    pub position: u64,
    pub stalls: u64,
    /// `None` while the session lingers, and once it has ended.
    pub(super) holder: Option<HandleId>,
    /// The clip's layout version when the session was last priced.
    pub(super) priced_layout: u64,
    pub(super) first_use: Option<Seconds>,
    pub(super) last_use: Seconds,
    pub(super) bytes: u64,
    /// Reads that end at or before this offset need not be reported to the scheduler.
    report_after: u64,
    /// When the present handle took the session, and `bytes` at that time.
    pub(super) taken_at: Seconds,
    pub(super) bytes_when_taken: u64,
    flushed_at: Option<Seconds>,
    pub(super) closed: Option<Closed>,
}

impl Usage {
    pub(super) fn new(Holder { handle, client }: Holder, priced_layout: u64, now: Seconds) -> Self {
        Self {
            client,
            position: 0,
            stalls: 0,
            holder: Some(handle),
            priced_layout,
            first_use: None,
            last_use: now,
            bytes: 0,
            report_after: 0,
            taken_at: now,
            bytes_when_taken: 0,
            flushed_at: None,
            closed: None,
        }
    }

    fn note_use(&mut self, bytes: u64, end: u64, now: Seconds) {
        self.first_use.get_or_insert(now);
        self.last_use = now;
        self.position = end;
        self.flushed_at = None;
        self.bytes += bytes;
    }

    pub(super) fn hand_to(&mut self, Holder { handle, client }: Holder, now: Seconds) {
        self.holder = Some(handle);
        self.client = client;
        self.closed = None;
        self.flushed_at = None;
        self.taken_at = now;
        self.bytes_when_taken = self.bytes;
        self.last_use = now;
    }

    /// Whether it has been used as a player does, and not only as a probe.
    pub fn has_played(&self) -> bool {
        self.first_use.is_some_and(|first| self.last_use - first >= PROBE_TIME) || self.bytes >= PROBE_BYTES
    }

    /// Whether it has been unused for so long that a new viewer may have its reservation.
    pub(super) fn gives_way(&self, policy: &SessionPolicy, now: Seconds) -> bool {
        if let Some(closed) = self.closed {
            return now >= closed.kept_until;
        }
        let limit = if self.has_played() { policy.pause } else { policy.idle };
        now - self.last_use > limit.as_secs_f64()
    }

    /// Whether it was closing or closed at `time`, and so will soon give way unless its client returns.
    pub(super) fn was_leaving(&self, time: Seconds, now: Seconds) -> bool {
        match self.closed {
            Some(closed) => self.flushed_at.unwrap_or(closed.at) <= time,
            None => self.flushed_at.is_some_and(|flushed| flushed <= time && now - flushed < RELEASE_LAG),
        }
    }
}

impl<C: Clip> Session<C> {
    pub fn file(&self) -> u64 {
        self.file.load(Relaxed)
    }

    pub fn set_file(&self, file: u64) {
        self.file.store(file, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub fn is_reserved(&self) -> bool {
        self.purpose != Purpose::Prefetch
    }

    pub fn is_held_by(&self, handle: HandleId) -> bool {
        self.usage.lock().holder == Some(handle)
    }

    /// Bytes of buffer that it has reserved; none once it has given way.
    pub fn memory(&self) -> u64 {
        if self.usage.lock().holder.is_some() { self.memory } else { 0 }
    }

    /// `bytes` were moved, up to the offset `end`.
    pub fn note_use(&self, bytes: u64, end: u64, now: Seconds) {
        self.usage.lock().note_use(bytes, end, now);
    }

    /// A read of `range` begins. Returns whether the scheduler must hear of it; most reads need not.
    pub fn note_read(&self, range: &std::ops::Range<u64>, now: Seconds) -> bool {
        let mut usage = self.usage.lock();
        usage.note_use(0, range.end, now);
        let follows_on = range.end <= usage.report_after && range.start + 2 * self.step >= usage.report_after;
        if !follows_on {
            usage.report_after = 0;
        }
        !follows_on
    }

    /// Passes on what [`crate::schedule::Start::Playing`] has said.
    pub fn set_report_after(&self, offset: u64) {
        self.usage.lock().report_after = offset;
    }

    /// Its client waits for something else, and has not lost interest.
    pub fn keep_alive(&self, now: Seconds) {
        self.usage.lock().last_use = now;
    }

    /// The kernel has flushed a descriptor, which is most often the handle's last.
    pub fn note_flush(&self, now: Seconds) {
        self.usage.lock().flushed_at = Some(now);
    }

    /// Carries over the history of the session that its client has come from.
    pub fn inherit(&self, old: &Self) {
        let old = old.usage();
        let mut usage = self.usage.lock();
        usage.first_use = old.first_use;
        usage.last_use = old.last_use;
        usage.bytes = old.bytes;
        usage.taken_at = old.taken_at;
        usage.bytes_when_taken = old.bytes_when_taken;
        usage.position = old.position;
        usage.stalls = old.stalls;
    }

    pub(super) fn guest_count(&self) -> usize {
        Arc::strong_count(&self.guests) - 1
    }
}
