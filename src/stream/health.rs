//! Which disks can be relied on, and the watchdog that decides it.
//!
//! A disk that lags or errs is first only *slow*: it is read around, and tried again now and then.
//! One that fails a write, hangs for long or keeps erring has *failed*, for good. If redundancy cannot
//! cover that, the volume is *broken* instead: it takes no more changes, and records nothing of it,
//! so that a pulled cable costs a remount and not the volume.

use super::worker::{Effect, Pending, Work};
use super::{ClipTrack, Engine};
use crate::disk::{Buffer, DiskId, DiskSet, Nodes};
use crate::schedule::{Owner, Scheduler, Seconds};
use crate::units::MIB;
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

/// A job is overdue at this many times its modelled time, plus the host's worst jitter.
const OVERDUE: (f64, Seconds) = (3.0, 0.25);
/// Longer than a disk takes to spin up or to retry a sector.
const HUNG: Seconds = 30.0;
/// With nothing to fall back on, the kernel's own retries get their time first.
const HUNG_WITHOUT_COVER: Seconds = 180.0;
/// Reads in a row that must fail before the disk, not the sector, takes the blame.
const ERRORS_TO_AVOID: u32 = 3;
/// Trials in a row that decide a slow disk's case, either way.
const TRIALS: i32 = 3;
/// New rows keep off a disk that has been slow for this long; a shorter spell is not worth a narrow stripe.
const SLOW_FOR_WRITES: Seconds = 2.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// Never read: failed, or not rebuilt yet.
    pub untrusted: DiskSet,
    /// Read only as a last resort.
    pub slow: DiskSet,
}

#[derive(Default)]
struct Flags(AtomicU64);

impl Flags {
    fn get(&self) -> DiskSet {
        DiskSet(self.0.load(SeqCst).into())
    }

    fn set(&self, disk: DiskId, on: bool) {
        let bit = 1 << disk.0;
        if on {
            self.0.fetch_or(bit, SeqCst)
        } else {
            self.0.fetch_and(!bit, SeqCst)
        };
    }
}

#[derive(Default)]
struct Chart {
    errors: u64,
    errors_in_a_row: u32,
    slow_since: Seconds,
    /// Good trials in a row if positive, failed ones if negative.
    streak: i32,
    trial: Option<Pending<Seconds>>,
    next_trial: Seconds,
}

#[derive(Default)]
pub struct Health {
    tolerance: usize,
    nodes: RwLock<Nodes>,
    failed: Flags,
    untrusted: Flags,
    slow: Flags,
    shunned: Flags,
    /// Nobody waits for these: they have failed, or they hang.
    down: Flags,
    broken: OnceLock<String>,
    /// Also held while the sets change, so that they never exceed the tolerance.
    charts: Mutex<BTreeMap<DiskId, Chart>>,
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
        Outlook { untrusted: self.untrusted.get(), slow: self.slow.get() }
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

    pub fn io_errors(&self, disk: DiskId) -> u64 {
        self.charts.lock().get(&disk).map_or(0, |chart| chart.errors)
    }

    /// A disk takes this place with a clean record.
    pub(super) fn admit(&self, disk: DiskId, trusted: bool) {
        let mut charts = self.charts.lock();
        charts.insert(disk, Chart::default());
        self.untrusted.set(disk, !trusted);
        [&self.failed, &self.slow, &self.shunned, &self.down]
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

    pub fn fail(&self, disk: DiskId, cause: &str) {
        let health = &self.health;
        let mut charts = health.charts.lock();
        charts.entry(disk).or_default().errors += 1;
        if health.failed().contains(disk) {
        } else if !health.covers(health.untrusted.get().with(disk)) {
            health.set_broken(format!(
                "{disk} has failed ({cause}), and no redundancy is left; mend the disk and mount again"
            ));
        } else {
            log::error!(
                "{disk} has failed ({cause}); redundancy stands in for it until `reelfs disk replace`"
            );
            [&health.failed, &health.untrusted, &health.down]
                .into_iter()
                .for_each(|flags| flags.set(disk, true));
            health.slow.set(disk, false);
            // What covered for a slow disk is needed for this one now.
            let mut out = health.untrusted.get();
            for slow in health.slow.get().iter() {
                if health.covers(out.with(slow)) { out = out.with(slow) } else { self.stop_avoiding(slow) }
            }
            self.route_around(disk);
        }
    }

    pub(super) fn note_read(&self, disk: DiskId, error: Option<&io::Error>) {
        let mut charts = self.health.charts.lock();
        let chart = charts.entry(disk).or_default();
        chart.errors += u64::from(error.is_some());
        chart.errors_in_a_row = if error.is_some() { chart.errors_in_a_row + 1 } else { 0 };
        if let Some(error) = error.filter(|_| chart.errors_in_a_row >= ERRORS_TO_AVOID) {
            self.avoid(disk, chart, &format!("its reads fail: {error}"));
        }
    }

    /// Starts to read around `disk`, if there is redundancy to spare.
    fn avoid(&self, disk: DiskId, chart: &mut Chart, cause: &str) -> bool {
        let out = self.health.untrusted.get().union(self.health.slow.get());
        let possible = !out.contains(disk) && self.health.covers(out.with(disk));
        if possible {
            log::warn!("{disk} is read around, because {cause}");
            (chart.slow_since, chart.streak, chart.next_trial) = (self.now(), 0, 0.0);
            self.health.slow.set(disk, true);
            self.route_around(disk);
        }
        possible
    }

    fn stop_avoiding(&self, disk: DiskId) {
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

    /// One look at every disk.
    pub(super) fn watch(&self) {
        let (health, now) = (&self.health, self.now());
        let disks: Vec<DiskId> =
            health.charts.lock().keys().copied().filter(|disk| !health.down().contains(*disk)).collect();
        let running: Vec<_> = self.schedule(|scheduler, now| {
            disks.iter().filter_map(|disk| Some((*disk, scheduler.running(*disk, now)?))).collect()
        });
        let overdue: Vec<_> = running
            .iter()
            .filter(|(_, (taken, expected))| *taken > OVERDUE.0 * expected + OVERDUE.1)
            .collect();
        for &&(disk, (taken, _)) in &overdue {
            let covered = health.covers(health.untrusted.get().with(disk));
            // When many lag at once, the host is to blame, or they are all spinning up.
            let singled_out = health.covers(overdue.iter().map(|(disk, _)| *disk).collect());
            if taken > if covered && singled_out { HUNG } else { HUNG_WITHOUT_COVER } {
                self.fail(disk, &format!("it has not answered for {taken:.0} s"));
                health.down.set(disk, true);
                self.route_around(disk);
            } else if singled_out && (taken > SLOW_FOR_WRITES || self.is_holding_up_reads(disk)) {
                self.avoid(
                    disk,
                    health.charts.lock().entry(disk).or_default(),
                    &format!("one transfer has taken {taken:.1} s"),
                );
            }
        }
        for disk in health.slow.get().iter() {
            if self.try_again(disk, !running.is_empty(), now) <= -TRIALS {
                self.fail(disk, "it cannot be read");
            }
        }
        self.shed_load();
    }

    fn is_holding_up_reads(&self, disk: DiskId) -> bool {
        self.slots[disk.index()].reading.lock().is_some()
            || self.schedule(|scheduler, _| scheduler.has_bookings_on(disk))
    }

    /// Times a read on a slow disk now and then, and returns its streak.
    fn try_again(&self, disk: DiskId, busy: bool, now: Seconds) -> i32 {
        /// A trial may take this much longer than the model says.
        const LENIENCE: f64 = 1.3;
        let mut charts = self.health.charts.lock();
        let chart = charts.entry(disk).or_default();
        let (model, element, size) = self.trial_terms(disk);
        if now - chart.slow_since > SLOW_FOR_WRITES {
            self.health.shunned.set(disk, true);
        }
        match chart.trial.as_ref().map(|trial| self.poll(trial)) {
            Some(None) => {}
            Some(Some(outcome)) => {
                chart.streak = match outcome {
                    Ok(taken) if taken <= LENIENCE * (model.cost(element) + model.sweep()) + 0.01 => {
                        chart.streak.max(0) + 1
                    }
                    Ok(_) => 0,
                    Err(_) => chart.streak.min(0) - 1,
                };
                (chart.trial, chart.next_trial) = (None, if chart.streak == 0 { now + 5.0 } else { now });
                if chart.streak >= TRIALS && self.health.slow.get().contains(disk) {
                    log::warn!("{disk} has recovered, and is read again");
                    self.stop_avoiding(disk);
                }
            }
            // On an idle volume only the first trials are made, so that the disks can sleep.
            None if now >= chart.next_trial && (busy || chart.streak != 0 || chart.next_trial == 0.0) => {
                let position = fastrand::u64(..(size - element) / MIB) * MIB;
                chart.trial = Some(self.submit(
                    Owner::Background,
                    (disk, position..position + element),
                    Effect::Reads,
                    move |disk| {
                        let (mut buffer, began) = (Buffer::zeroed(element as usize), Instant::now());
                        disk.read(position, &mut [&mut buffer]).map(|()| began.elapsed().as_secs_f64())
                    },
                ));
            }
            None => {}
        }
        chart.streak
    }

    /// When a disk can no longer carry its bookings, reads around it, or else demotes the newest streams.
    fn shed_load(&self) {
        while let Some(disk) = self.schedule(|scheduler, _| scheduler.overloaded()) {
            if self.avoid(
                disk,
                self.health.charts.lock().entry(disk).or_default(),
                "it has slowed below what is booked on it",
            ) {
                continue;
            }
            let Some(stream) = self.schedule(|scheduler, _| scheduler.demote_newest(disk)) else { break };
            log::warn!(
                "stream {} is demoted to slack: {disk} has slowed below what is booked on it",
                stream.0
            );
        }
        while let Some(stream) = self.schedule(|scheduler, _| scheduler.promote_oldest()) {
            log::warn!("stream {} has its reservation back", stream.0);
        }
    }
}
