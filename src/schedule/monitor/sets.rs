//! The state of each disk, and the changes from one state to another.

use crate::disk::{DiskId, DiskSet, Nodes};
use crate::schedule::{Scheduler, Seconds, StreamId, Track};
use std::collections::{BTreeMap, VecDeque};

/// Reads in a row that must fail before the disk, not the sector, takes the blame.
const ERRORS_TO_AVOID: u32 = 3;

/// How many disks a volume can do without. Disks on one node fail together, and may count as fewer.
#[derive(Clone, Default)]
pub struct Tolerance {
    pub disks: usize,
    pub nodes: Nodes,
}

impl Tolerance {
    /// Whether every row can be read without these disks.
    pub fn covers(&self, out: DiskSet) -> bool {
        self.nodes.weight(out) <= self.disks
    }
}

/// See the mount options of the same names.
#[derive(Clone, Copy, Debug)]
pub struct DiskTimeouts {
    pub write_timeout: Seconds,
    /// As `write_timeout`, for a disk that is away.
    pub gone_timeout: Seconds,
    pub disk_timeout: Seconds,
    pub outage_wait: Seconds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskSets {
    /// They miss writes, which the superblocks must record.
    pub failed: DiskSet,
    /// They may lack rows, since they have failed or are not rebuilt yet.
    pub untrusted: DiskSet,
    /// They are read only if the others are not enough.
    pub slow: DiskSet,
    /// They have been slow for so long that new rows keep off them.
    pub shunned: DiskSet,
    pub away: DiskSet,
    /// They take no commands, and nobody waits for them.
    pub down: DiskSet,
}

/// What the monitor has decided. The first three ask the caller to act, and the rest are news.
#[derive(Clone, Debug, PartialEq)]
pub enum DiskEvent {
    /// Send the disk's queued reads, and the one that it is stuck in, to the other disks.
    Reroute(DiskId),
    /// End the command that waits for the disk.
    Abandon {
        disk: DiskId,
        cause: String,
    },
    /// Time one read of an element, and pass the result to `handle_trial`.
    Trial(DiskId),
    WentAway {
        disk: DiskId,
        cause: String,
    },
    CameBack(DiskId),
    ReadAround {
        disk: DiskId,
        cause: String,
    },
    Recovered(DiskId),
    WrittenAround {
        disk: DiskId,
        cause: String,
    },
    /// A disk that was written around has now been silent for the whole `disk_timeout`.
    NeverAnswered(DiskId),
    Failed {
        disk: DiskId,
        cause: String,
    },
    /// The volume can store nothing more.
    Broken(String),
    OutageBegan(String),
    OutageEnded,
    Demoted {
        stream: StreamId,
        disk: DiskId,
    },
    Promoted(StreamId),
}

/// The recent history of one disk.
#[derive(Default)]
pub(super) struct Record {
    errors_in_a_row: u32,
    pub slow_since: Seconds,
    /// Good trials in a row if positive, failed ones if negative.
    pub streak: i32,
    pub is_on_trial: bool,
    /// `None` until its first trial has ended.
    pub next_trial: Option<Seconds>,
    /// For a disk that is written around: when the command that it hangs in began.
    pub silent_since: Option<Seconds>,
}

#[derive(Default)]
pub(super) struct Outage {
    /// When more disks were last seen silent than redundancy covers.
    pub last_seen: Option<Seconds>,
    /// When too many disks went away, if they still are.
    pub began: Option<Seconds>,
    /// What `status` says, once it has lasted.
    pub cause: Option<String>,
    /// It has lasted so long that programs get errors until it ends.
    pub is_waited_out: bool,
    /// The volume gives up after this long. With none, it waits for as long as it is mounted.
    pub limit: Option<Seconds>,
}

pub struct DiskMonitor {
    pub(super) tolerance: Tolerance,
    pub(super) timeouts: DiskTimeouts,
    /// A volume that is only read loses nothing by going on without any number of disks.
    is_read_only: bool,
    pub(super) sets: DiskSets,
    pub(super) records: BTreeMap<DiskId, Record>,
    pub(super) outage: Outage,
    pub(super) events: VecDeque<DiskEvent>,
}

impl DiskMonitor {
    pub fn new(tolerance: Tolerance, timeouts: DiskTimeouts, is_read_only: bool) -> Self {
        Self {
            tolerance,
            timeouts,
            is_read_only,
            sets: DiskSets::default(),
            records: BTreeMap::new(),
            outage: Outage::default(),
            events: VecDeque::new(),
        }
    }

    pub fn poll_event(&mut self) -> Option<DiskEvent> {
        self.events.pop_front()
    }

    pub fn sets(&self) -> DiskSets {
        self.sets
    }

    /// The disks that `handle_tick` wants a report of.
    pub fn watched(&self) -> DiskSet {
        DiskSet::from_iter(self.records.keys().copied()).minus(self.sets.down)
    }

    pub fn set_tolerance(&mut self, tolerance: Tolerance) {
        self.tolerance = tolerance;
    }

    /// Why the volume waits for its disks, if it does.
    pub fn outage(&self) -> Option<&str> {
        self.outage.cause.as_deref()
    }

    pub fn is_waited_out(&self) -> bool {
        self.outage.is_waited_out
    }

    /// With a limit, an outage that lasts longer breaks the volume, which ends every wait for the disks.
    pub fn set_outage_limit(&mut self, limit: Option<Seconds>) {
        self.outage.limit = limit;
    }

    /// Whether the disk has failed only by keeping writes waiting, and may still answer.
    pub fn is_written_around(&self, disk: DiskId) -> bool {
        self.records.get(&disk).is_some_and(|record| record.silent_since.is_some())
    }

    /// A disk takes this place with a clean record. One that is not `trusted` is read only as a last resort.
    pub fn handle_attach<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId, trusted: bool) {
        self.reset(disk);
        if !trusted {
            self.sets.untrusted = self.sets.untrusted.with(disk);
        }
        scheduler.set_bypassed(disk, !trusted);
    }

    /// The place stands empty: until a disk takes it if it `is_member`, and otherwise for good.
    pub fn handle_detach<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId, is_member: bool) {
        self.reset(disk);
        if is_member {
            self.sets.untrusted = self.sets.untrusted.with(disk);
            self.sets.failed = self.sets.failed.with(disk);
        }
        self.sets.down = self.sets.down.with(disk);
        self.bypass(scheduler, disk);
    }

    /// The disk holds all its rows again.
    pub fn handle_rebuilt<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId) {
        if !self.sets.failed.contains(disk) {
            self.sets.untrusted = self.sets.untrusted.without(disk);
            scheduler.set_bypassed(disk, false);
        }
    }

    /// Nothing is waited for any more, and what fails from now on says nothing of its disk.
    pub fn handle_stop(&mut self) {
        self.sets.down = self.sets.down.union(self.watched());
    }

    pub fn handle_good_read(&mut self, disk: DiskId) {
        self.record(disk).errors_in_a_row = 0;
    }

    pub fn handle_failed_read<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        disk: DiskId,
        error: &str,
        now: Seconds,
    ) {
        let record = self.record(disk);
        record.errors_in_a_row += 1;
        if record.errors_in_a_row >= ERRORS_TO_AVOID {
            self.read_around(scheduler, disk, format!("its reads fail: {error}"), now);
        }
    }

    /// Goes on without the disk. If redundancy does not cover that, a volume that is written is broken.
    pub fn handle_failure<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId, cause: &str) {
        if self.take_out(scheduler, disk, cause) {
            self.events.push_back(DiskEvent::Failed { disk, cause: cause.into() });
        }
    }

    /// Returns whether the disk was in use, and redundancy now stands in for it.
    pub(super) fn take_out<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        disk: DiskId,
        cause: &str,
    ) -> bool {
        if self.sets.down.contains(disk) {
            return false;
        }
        let is_covered = self.tolerance.covers(self.sets.untrusted.with(disk));
        if is_covered || self.is_read_only {
            self.sets.failed = self.sets.failed.with(disk);
            self.sets.untrusted = self.sets.untrusted.with(disk);
        } else {
            let why = format!(
                "{disk} has failed ({cause}), and no redundancy is left; mend the disk and mount again"
            );
            self.events.push_back(DiskEvent::Broken(why));
        }
        self.sets.down = self.sets.down.with(disk);
        self.sets.away = self.sets.away.without(disk);
        self.sets.slow = self.sets.slow.without(disk);
        self.events.push_back(DiskEvent::Abandon { disk, cause: cause.into() });
        // The redundancy that covered for a slow disk may be needed for this one now.
        let mut out = self.sets.untrusted;
        for slow in self.sets.slow.iter() {
            if self.tolerance.covers(out.with(slow)) {
                out = out.with(slow);
            } else {
                self.read_again(scheduler, slow);
            }
        }
        debug_assert!(
            self.sets.slow.is_empty() || self.tolerance.covers(self.sets.untrusted.union(self.sets.slow))
        );
        self.bypass(scheduler, disk);
        is_covered
    }

    /// Takes the disk for slow, if there is redundancy to spare. Returns whether it did.
    pub(super) fn read_around<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        disk: DiskId,
        cause: String,
        now: Seconds,
    ) -> bool {
        let out = self.sets.untrusted.union(self.sets.slow);
        if out.union(self.sets.down).contains(disk) || !self.tolerance.covers(out.with(disk)) {
            return false;
        }
        let record = self.record(disk);
        record.slow_since = now;
        record.streak = 0;
        record.next_trial = None;
        self.sets.slow = self.sets.slow.with(disk);
        self.events.push_back(DiskEvent::ReadAround { disk, cause });
        self.bypass(scheduler, disk);
        true
    }

    pub(super) fn read_again<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId) {
        self.sets.slow = self.sets.slow.without(disk);
        self.sets.shunned = self.sets.shunned.without(disk);
        scheduler.set_bypassed(disk, false);
    }

    pub(super) fn record(&mut self, disk: DiskId) -> &mut Record {
        self.records.entry(disk).or_default()
    }

    fn bypass<T: Track>(&mut self, scheduler: &mut Scheduler<T>, disk: DiskId) {
        scheduler.set_bypassed(disk, true);
        self.events.push_back(DiskEvent::Reroute(disk));
    }

    fn reset(&mut self, disk: DiskId) {
        self.records.insert(disk, Record::default());
        let DiskSets { failed, untrusted, slow, shunned, away, down } = &mut self.sets;
        for set in [failed, untrusted, slow, shunned, away, down] {
            *set = set.without(disk);
        }
    }
}
