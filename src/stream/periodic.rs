//! The standing reservations of periodic clips, for the layer above.

use super::{Caller, Engine, Halt, Source};
use crate::catalog::Ino;
use crate::disk::{DiskId, DiskModel};
use crate::schedule::{Grid, Refusal, Seconds, Showing, StreamId};
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// New reservations by inode number; `None` withdraws one.
pub type Showings = BTreeMap<u64, Option<Showing>>;

/// The parts of the volume that the periodic clips of ordinary users may hold.
#[derive(Clone, Copy, Debug)]
pub struct BookingLimits {
    pub per_user: f64,
    pub all_users: f64,
}

impl Default for BookingLimits {
    /// Half is always left for viewers, and no one user takes all of the other half.
    fn default() -> Self {
        Self { per_user: 0.25, all_users: 0.5 }
    }
}

impl Engine {
    pub fn booking_limits(&self) -> BookingLimits {
        self.settings.manners.limits
    }

    /// The part of the volume that `clips` take, of what the clips `beside` them leave.
    pub fn standing_share(&self, clips: &[&Showing], beside: &[&Showing]) -> f64 {
        self.schedule(|scheduler, _| scheduler.standing_share(clips, beside))
    }

    pub fn set_showings(&self, changes: &Showings) -> Result<(), Refusal> {
        self.schedule(|scheduler, _| scheduler.set_showings(changes))
    }

    /// The start that suits `new` best once `changes` are made, and the dearest round that it is then part of.
    pub fn best_start(&self, new: &Showing, changes: &Showings) -> (u64, Seconds) {
        self.schedule(|scheduler, _| scheduler.best_start(new, changes))
    }

    /// The seconds of a round and the memory that periodic clips can have, in place of those in `leaving`.
    pub fn room_for_showings(&self, leaving: &[u64]) -> (Seconds, u64) {
        self.schedule(|scheduler, _| scheduler.room_for_showings(leaving))
    }

    pub fn memory_for(&self, grid: &Grid) -> u64 {
        self.schedule(|scheduler, _| scheduler.memory_for(grid, false))
    }

    pub fn periodic_clips(&self) -> Vec<Ino> {
        self.schedule(|scheduler, _| scheduler.periodic_clips().map(Ino).collect())
    }

    pub fn model(&self, disk: DiskId) -> DiskModel {
        self.schedule(|scheduler, _| scheduler.disk(disk).0)
    }

    /// Whether the clip has a reservation, and lies as that expects.
    pub fn is_on_air(&self, source: &Source) -> bool {
        let lies = source.map.read().matrix.as_ref().map(|matrix| (matrix.grid, matrix.disks));
        lies.is_some()
            && lies
                == self.schedule(|scheduler, _| {
                    scheduler.showing(source.ino.0).map(|showing| (showing.grid, showing.disks))
                })
    }

    /// When the clip's next phase begins.
    pub fn next_start(&self, ino: Ino) -> Option<SystemTime> {
        let wait = self.schedule(|scheduler, now| {
            Some(scheduler.next_start(ino.0, 0, now + self.settings.policy.round)? - now)
        })?;
        Some(SystemTime::now() + Duration::from_secs_f64(wait.max(0.0)))
    }

    /// How long a reader has yet to wait for its phase.
    pub(super) fn until_phase(&self, stream: StreamId) -> Duration {
        Duration::from_secs_f64(
            self.schedule(|scheduler, now| scheduler.starts_at(stream).map_or(0.0, |start| start - now))
                .max(0.0),
        )
    }

    pub(super) fn await_phase(&self, stream: StreamId, caller: &Caller) -> Result<(), Halt> {
        /// A thousand callers may wait at once, and each look at one is a read of procfs.
        const NAP: Duration = Duration::from_millis(250);
        loop {
            match self.until_phase(stream) {
                Duration::ZERO => return Ok(()),
                left => caller.go_on_for(Duration::MAX).map(|()| std::thread::sleep(left.min(NAP)))?,
            }
        }
    }
}
