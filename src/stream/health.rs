//! Which disks can be relied on, and what follows for reads and writes when that changes.
//!
//! | A disk that | is | and then |
//! |---|---|---|
//! | lags, or cannot read several sectors | *slow* | It is read around, and tried again now and then |
//! | is gone, or is another disk | *away* | It is read around, and its writes wait |
//! | keeps work waiting, with redundancy to spare | *failed* | It takes no writes until it is back and catches up |
//!
//! With more disks away than redundancy covers there is an *outage*: work waits, and goes on when they are
//! back. A volume is *broken* for good only when it gives up waiting, or another mount has taken its disks.

use super::worker::{Pending, Work};
use super::{ClipTrack, Engine};
use crate::disk::{DiskId, DiskSet, Nodes};
use crate::layout::{ElementId, Run};
use crate::schedule::{Scheduler, Seconds};
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Reads in a row that must fail before the disk, not the sector, takes the blame.
const ERRORS_TO_AVOID: u32 = 3;
/// Past this many, an element with a bad sector is read once more before it is repaired.
const MOST_UNREADABLE: usize = 4096;

#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// They may lack rows, since they have failed or are not rebuilt yet. A seal tells, so those that are not
    /// also down are read when nothing else is left.
    pub untrusted: DiskSet,
    /// They take no commands.
    pub down: DiskSet,
    /// Read only if the others are not enough.
    pub slow: DiskSet,
}

#[derive(Default)]
pub(super) struct Flags(AtomicU64);

impl Flags {
    pub fn get(&self) -> DiskSet {
        DiskSet(self.0.load(SeqCst).into())
    }

    pub fn set(&self, disk: DiskId, on: bool) {
        let bit = 1 << disk.0;
        if on {
            self.0.fetch_or(bit, SeqCst)
        } else {
            self.0.fetch_and(!bit, SeqCst)
        };
    }
}

#[derive(Default)]
pub(super) struct Chart {
    errors_in_a_row: u32,
    pub slow_since: Seconds,
    /// Good trials in a row if positive, failed ones if negative.
    pub streak: i32,
    pub trial: Option<Pending<Seconds>>,
    pub next_trial: Seconds,
    /// For a disk that is written around: when the command that it hangs in began.
    pub silent_since: Option<Seconds>,
}

/// More disks are away, or hang, than redundancy covers.
#[derive(Default)]
pub(super) struct Outage {
    /// When disks were last seen to be so.
    pub last_seen: Option<Seconds>,
    /// When the disks went that are away now, if they are too many.
    pub began: Option<Seconds>,
    /// What `status` says, once it has lasted.
    pub cause: Option<String>,
    /// The volume gives up after this long. With none, it waits for as long as it is mounted.
    pub limit: Option<Duration>,
}

#[derive(Default)]
pub struct Health {
    tolerance: usize,
    nodes: RwLock<Nodes>,
    failed: Flags,
    untrusted: Flags,
    slow: Flags,
    pub(super) shunned: Flags,
    /// Nobody waits for these.
    down: Flags,
    pub(super) away: Flags,
    broken: OnceLock<String>,
    pub(super) outage: Mutex<Outage>,
    /// The outage has lasted so long that programs get errors until it ends.
    pub(super) is_waited_out: AtomicBool,
    /// Elements in which a read has met a bad sector, and that are not repaired yet.
    unreadable: Mutex<BTreeSet<ElementId>>,
    /// Also held while the sets change, so that they never exceed the tolerance.
    pub(super) charts: Mutex<BTreeMap<DiskId, Chart>>,
}

impl Health {
    pub fn new(tolerance: usize) -> Self {
        Self { tolerance, ..Self::default() }
    }

    pub fn set_nodes(&self, nodes: Nodes) {
        *self.nodes.write() = nodes;
    }

    /// Whether every row can be read without these disks.
    pub fn covers(&self, out: DiskSet) -> bool {
        self.nodes.read().weight(out) <= self.tolerance
    }

    pub fn outlook(&self) -> Outlook {
        Outlook { untrusted: self.untrusted.get(), down: self.down.get(), slow: self.slow.get() }
    }

    pub fn failed(&self) -> DiskSet {
        self.failed.get()
    }

    pub fn down(&self) -> DiskSet {
        self.down.get()
    }

    /// Disks that new rows should keep off.
    pub fn shunned(&self) -> DiskSet {
        self.shunned.get().union(self.failed.get())
    }

    pub fn broken(&self) -> Option<&str> {
        self.broken.get().map(String::as_str)
    }

    pub fn set_broken(&self, cause: String) {
        if self.broken.set(cause).is_ok() {
            log::error!("the volume takes no more changes: {}", self.broken().unwrap_or_default());
        }
    }

    /// Why the volume waits for its disks, if it does.
    pub fn outage(&self) -> Option<String> {
        self.outage.lock().cause.clone()
    }

    pub fn is_waited_out(&self) -> bool {
        self.is_waited_out.load(SeqCst)
    }

    /// With a limit, an outage that lasts longer breaks the volume, which ends every wait for the disks.
    pub fn set_outage_limit(&self, limit: Option<Duration>) {
        self.outage.lock().limit = limit;
    }

    /// Whether a reader of these file offsets should stop waiting for disks that are away.
    pub(super) fn is_out_of_reach(&self, wanted: &[(Arc<Run>, Range<u64>)]) -> bool {
        if !self.is_waited_out() {
            return false;
        }
        let out = self.away.get().union(self.down());
        wanted.iter().any(|(run, range)| {
            run.parts(range.clone()).any(|part| {
                let is_there = |role| (!out.contains(run.locate(part.row, role).disk)).then_some(0);
                is_there(part.role).is_none() && run.shape.code.sources(part.role, is_there).is_none()
            })
        })
    }

    /// Whether the disk has failed only by keeping writes waiting, and may still answer.
    pub fn is_written_around(&self, disk: DiskId) -> bool {
        self.charts.lock().get(&disk).is_some_and(|chart| chart.silent_since.is_some())
    }

    pub(super) fn note_unreadable(&self, element: ElementId) {
        let mut unreadable = self.unreadable.lock();
        if unreadable.len() == MOST_UNREADABLE {
            unreadable.pop_first();
        }
        unreadable.insert(element);
    }

    /// Whether a read of this element has just failed. Another would take as long, and fail too.
    pub fn take_unreadable(&self, element: ElementId) -> bool {
        self.unreadable.lock().remove(&element)
    }

    /// Nothing is waited for any more, and what fails from now on says nothing of its disk.
    pub(super) fn stop(&self) {
        for disk in self.charts.lock().keys() {
            self.down.set(*disk, true);
        }
    }

    /// A disk takes this place with a clean record.
    pub(super) fn admit(&self, disk: DiskId, trusted: bool) {
        let mut charts = self.charts.lock();
        charts.insert(disk, Chart::default());
        self.untrusted.set(disk, !trusted);
        [&self.failed, &self.slow, &self.shunned, &self.down, &self.away]
            .into_iter()
            .for_each(|flags| flags.set(disk, false));
    }

    /// The place stands empty: for good, or until a disk takes it.
    pub(super) fn vacate(&self, disk: DiskId, is_member: bool) {
        self.admit(disk, !is_member);
        self.failed.set(disk, is_member);
        self.down.set(disk, true);
    }
}

impl Engine {
    /// A rebuilt disk serves reads again.
    pub fn trust(&self, disk: DiskId) {
        let _charts = self.health.charts.lock();
        if !self.health.failed().contains(disk) {
            self.health.untrusted.set(disk, false);
            self.schedule(|scheduler, _| scheduler.set_bypassed(disk, false));
        }
    }

    /// Goes on without the disk. If redundancy does not cover that, a volume that is written is broken.
    pub fn fail(&self, disk: DiskId, cause: &str) {
        if self.take_out(disk, cause) {
            log::error!(
                "{disk} has failed ({cause}); redundancy stands in for it until it is back, or until `reelfs disk replace`"
            );
        }
    }

    /// Returns whether the disk was in use, and redundancy now stands in for it.
    pub(super) fn take_out(&self, disk: DiskId, cause: &str) -> bool {
        let health = &self.health;
        let _charts = health.charts.lock();
        if health.down().contains(disk) {
            return false;
        }
        let is_covered = health.covers(health.untrusted.get().with(disk));
        if is_covered || self.array.is_read_only() {
            health.failed.set(disk, true);
            health.untrusted.set(disk, true);
        } else {
            health.set_broken(format!(
                "{disk} has failed ({cause}), and no redundancy is left; mend the disk and mount again"
            ));
        }
        health.down.set(disk, true);
        health.away.set(disk, false);
        health.slow.set(disk, false);
        if let Some(member) = self.array.member(disk) {
            member.abandon(cause);
        }
        // What covered for a slow disk is needed for this one now.
        let mut out = health.untrusted.get();
        for slow in health.slow.get().iter() {
            if health.covers(out.with(slow)) { out = out.with(slow) } else { self.stop_avoiding(slow) }
        }
        self.route_around(disk);
        is_covered
    }

    pub(super) fn note_read(&self, disk: DiskId, error: Option<&io::Error>) {
        let mut charts = self.health.charts.lock();
        let chart = charts.entry(disk).or_default();
        chart.errors_in_a_row = if error.is_some() { chart.errors_in_a_row + 1 } else { 0 };
        if let Some(error) = error.filter(|_| chart.errors_in_a_row >= ERRORS_TO_AVOID) {
            self.avoid(disk, chart, &format!("its reads fail: {error}"));
        }
    }

    /// Starts to read around `disk`, if there is redundancy to spare.
    pub(super) fn avoid(&self, disk: DiskId, chart: &mut Chart, cause: &str) -> bool {
        let out = self.health.untrusted.get().union(self.health.slow.get());
        let possible = !out.union(self.health.down()).contains(disk) && self.health.covers(out.with(disk));
        if possible {
            log::warn!("{disk} is read around, because {cause}");
            (chart.slow_since, chart.streak, chart.next_trial) = (self.now(), 0, 0.0);
            self.health.slow.set(disk, true);
            self.route_around(disk);
        }
        possible
    }

    pub(super) fn stop_avoiding(&self, disk: DiskId) {
        self.health.slow.set(disk, false);
        self.health.shunned.set(disk, false);
        self.schedule(|scheduler, _| scheduler.set_bypassed(disk, false));
    }

    /// Moves the reads that wait for `disk`, and the one that it is stuck in, to the other disks.
    pub(super) fn route_around(&self, disk: DiskId) {
        let (outlook, down) = (self.health.outlook(), self.health.down().contains(disk));
        self.schedule(|scheduler, _| {
            scheduler.set_bypassed(disk, true);
            if let Some(read) = self.slots[disk.index()].reading.lock().take() {
                scheduler.supersede(disk, read.substitutes(down, outlook));
            }
            self.reroute(scheduler, disk, down);
        });
    }

    pub(super) fn reroute(&self, scheduler: &mut Scheduler<ClipTrack>, disk: DiskId, is_down: bool) {
        scheduler.reroute(disk, |fetch| match &fetch.work {
            Work::Read(read) => read.substitutes(is_down, self.health.outlook()),
            Work::Task(_) if is_down => Vec::new(),
            Work::Task(_) => vec![fetch],
        });
    }
}
