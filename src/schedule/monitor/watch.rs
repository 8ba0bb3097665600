//! What the passing of time means for the disks: jobs that are overdue, outages, trials, and demotion.

use super::sets::{DiskEvent, DiskMonitor};
use crate::disk::{DiskId, DiskSet};
use crate::schedule::{Scheduler, Seconds, Track};

/// A job is overdue at this many times its modelled time, plus the host's worst jitter.
const OVERDUE_FACTOR: f64 = 3.0;
const HOST_JITTER: Seconds = 0.25;
/// New rows keep off a disk that has been slow for this long; a shorter spell is not worth a narrow stripe.
const SLOW_FOR_WRITES: Seconds = 2.0;
/// Trials in a row that decide a slow disk's case, either way.
const TRIALS: i32 = 3;
/// A trial passes if it takes at most this many times its modelled time, plus the slack for a wake-up.
const TRIAL_FACTOR: f64 = 1.3;
const TRIAL_SLACK: Seconds = 0.01;
/// The pause after a trial that was too slow. A sagging disk is not helped by more reads.
const TRIAL_PAUSE: Seconds = 5.0;

/// What the caller knows of one disk, and the scheduler does not.
pub struct DiskReport {
    pub disk: DiskId,
    pub away: Option<Absent>,
    pub is_flushing: bool,
    /// Its running job is a read for a stream.
    pub is_reading: bool,
    /// Somebody has been waiting for a write since the running job began.
    pub is_write_awaited: bool,
}

/// A disk that is gone, or is another disk.
pub struct Absent {
    pub lasted: Seconds,
    pub cause: String,
    /// Another mount has had it.
    pub is_other_writer: bool,
}

struct Sample<'a> {
    report: &'a DiskReport,
    /// How long its job has run, if it has one.
    running: Option<Seconds>,
    is_overdue: bool,
}

impl Sample<'_> {
    /// How long it has been away, or else in its job.
    fn silence(&self) -> Seconds {
        match &self.report.away {
            Some(away) => away.lasted,
            None => self.running.unwrap_or(0.0),
        }
    }

    fn cause(&self) -> String {
        match &self.report.away {
            Some(away) => away.cause.clone(),
            None => format!("it has not answered for {:.0} s", self.silence()),
        }
    }
}

impl DiskMonitor {
    /// Call several times a second, with a report of each watched disk. Returns whether a job hangs, so that
    /// the next call should come soon.
    pub fn handle_tick<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        reports: &[DiskReport],
        now: Seconds,
    ) -> bool {
        let mut samples = Vec::new();
        for report in reports {
            self.follow_presence(report);
            let job = scheduler.running(report.disk, now);
            let is_overdue =
                job.is_some_and(|(taken, expected)| taken > OVERDUE_FACTOR * expected + HOST_JITTER);
            samples.push(Sample { report, running: job.map(|(taken, _)| taken), is_overdue });
        }
        let stuck_after = SLOW_FOR_WRITES.min(self.timeouts.write_timeout / 2.0);
        let is_silent = |sample: &&Sample| {
            sample.report.away.is_some() || sample.is_overdue && sample.silence() > stuck_after
        };
        let silent = Vec::from_iter(samples.iter().filter(is_silent));

        if let Some(covered_for) = self.follow_outage(scheduler, &silent, now) {
            for sample in &silent {
                self.stop_waiting_for(scheduler, sample, covered_for, now);
            }
        }
        self.read_around_lagging(scheduler, &samples, now);
        self.expire_written_around(now);
        let is_busy = samples.iter().any(|sample| sample.running.is_some());
        for disk in self.sets.slow.minus(self.sets.away).iter() {
            self.review_slow(disk, is_busy, now);
        }
        self.shed_load(scheduler, now);
        silent.iter().any(|sample| sample.running.is_some())
    }

    /// A trial read of `bytes` has taken this long, or with no time, has failed.
    pub fn handle_trial<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        disk: DiskId,
        bytes: u64,
        taken: Option<Seconds>,
        now: Seconds,
    ) {
        let (model, _) = scheduler.disk(disk);
        let allowed = TRIAL_FACTOR * (model.cost(bytes) + model.sweep()) + TRIAL_SLACK;
        let is_slow = self.sets.slow.minus(self.sets.away).contains(disk);
        let record = self.record(disk);
        if !std::mem::take(&mut record.is_on_trial) || !is_slow {
            return;
        }
        record.streak = match taken {
            Some(taken) if taken <= allowed => record.streak.max(0) + 1,
            Some(_) => 0,
            None => record.streak.min(0) - 1,
        };
        record.next_trial = Some(if record.streak == 0 { now + TRIAL_PAUSE } else { now });
        if record.streak >= TRIALS {
            self.events.push_back(DiskEvent::Recovered(disk));
            self.read_again(scheduler, disk);
        } else if record.streak <= -TRIALS {
            self.handle_failure(scheduler, disk, "it cannot be read");
        }
    }

    fn follow_presence(&mut self, report: &DiskReport) {
        let disk = report.disk;
        match (&report.away, self.sets.away.contains(disk)) {
            (Some(away), false) => {
                self.sets.away = self.sets.away.with(disk);
                self.events.push_back(DiskEvent::WentAway { disk, cause: away.cause.clone() });
            }
            (None, true) => {
                self.sets.away = self.sets.away.without(disk);
                self.events.push_back(DiskEvent::CameBack(disk));
            }
            _ => {}
        }
    }

    /// Notes whether redundancy can stand in for all the `silent` disks. If so, returns for how long it could.
    fn follow_outage<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        silent: &[&Sample],
        now: Seconds,
    ) -> Option<Seconds> {
        let untrusted = self.sets.untrusted;
        let silent_disks = DiskSet::from_iter(silent.iter().map(|sample| sample.report.disk));
        let is_covered = silent.is_empty() || self.tolerance.covers(untrusted.union(silent_disks));
        let are_too_many_away =
            !self.sets.away.is_empty() && !self.tolerance.covers(untrusted.union(self.sets.away));

        let began = if are_too_many_away { Some(self.outage.began.unwrap_or(now)) } else { None };
        let has_lasted = |limit: Seconds| began.is_some_and(|began| now - began >= limit);
        self.outage.began = began;
        self.outage.is_waited_out = has_lasted(self.timeouts.outage_wait);
        let is_long = silent.iter().any(|sample| sample.silence() > self.timeouts.write_timeout);
        self.describe_outage(if are_too_many_away || !is_covered && is_long { silent } else { &[] });
        if is_covered {
            return Some(self.outage.last_seen.map_or(Seconds::INFINITY, |seen| now - seen));
        }
        self.outage.last_seen = Some(now);

        let limit = self.outage.limit;
        for sample in silent {
            let gives_up = match &sample.report.away {
                Some(away) => are_too_many_away && away.is_other_writer || limit.is_some_and(has_lasted),
                None => limit.is_some() && sample.silence() > self.timeouts.disk_timeout,
            };
            if gives_up {
                self.handle_failure(scheduler, sample.report.disk, &sample.cause());
            }
        }
        None
    }

    /// Says which disks the volume waits for, if any.
    fn describe_outage(&mut self, awaited: &[&Sample]) {
        if awaited.is_empty() {
            if self.outage.cause.take().is_some() {
                self.events.push_back(DiskEvent::OutageEnded);
            }
            return;
        }
        let causes = Vec::from_iter(
            awaited.iter().map(|sample| format!("{} ({})", sample.report.disk, sample.cause())),
        );
        let cause = causes.join(", ");
        if self.outage.cause.is_none() {
            self.events.push_back(DiskEvent::OutageBegan(cause.clone()));
        }
        self.outage.cause = Some(cause);
    }

    /// Goes on without a silent disk that has kept work waiting for too long. The time in which others were
    /// silent too does not count, since then the bus or the host was to blame.
    fn stop_waiting_for<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        sample: &Sample,
        covered_for: Seconds,
        now: Seconds,
    ) {
        let disk = sample.report.disk;
        let timeouts = self.timeouts;
        let waited = sample.silence().min(covered_for);
        if sample.report.away.is_some() {
            // Failing a disk is recorded on the others, which may be asleep. So it waits until there is work.
            if sample.running.is_some() && waited >= timeouts.gone_timeout.min(timeouts.write_timeout) {
                self.handle_failure(scheduler, disk, &sample.cause());
            } else {
                self.read_around(scheduler, disk, "it is away".into(), now);
            }
            return;
        }
        if waited > timeouts.disk_timeout {
            return self.handle_failure(scheduler, disk, &sample.cause());
        }
        // A disk that always flushes slowly could never catch up, so a flush is waited for.
        let holds_up_writes = sample.report.is_write_awaited && !sample.report.is_flushing;
        if waited > timeouts.write_timeout
            && holds_up_writes
            && self.take_out(scheduler, disk, &sample.cause())
        {
            self.record(disk).silent_since = Some(now - sample.silence());
            self.events.push_back(DiskEvent::WrittenAround { disk, cause: sample.cause() });
        }
    }

    /// A disk that is written around counts as failed when its time is up.
    fn expire_written_around(&mut self, now: Seconds) {
        for (disk, record) in &mut self.records {
            if record.silent_since.take_if(|since| now - *since > self.timeouts.disk_timeout).is_some() {
                self.events.push_back(DiskEvent::NeverAnswered(*disk));
            }
        }
    }

    fn read_around_lagging<T: Track>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        samples: &[Sample],
        now: Seconds,
    ) {
        let overdue = Vec::from_iter(samples.iter().filter(|sample| sample.is_overdue));
        // When many lag at once, the host is to blame, or they are all spinning up.
        if !self.tolerance.covers(overdue.iter().map(|sample| sample.report.disk).collect()) {
            return;
        }
        for sample in overdue {
            let disk = sample.report.disk;
            let taken = sample.running.unwrap_or(0.0);
            let holds_up_reads = sample.report.is_reading || scheduler.has_reservations_on(disk);
            if taken > SLOW_FOR_WRITES || holds_up_reads {
                self.read_around(scheduler, disk, format!("one transfer has taken {taken:.1} s"), now);
            }
        }
    }

    /// Asks for the next trial of a slow disk, when that is due.
    fn review_slow(&mut self, disk: DiskId, is_busy: bool, now: Seconds) {
        if now - self.record(disk).slow_since > SLOW_FOR_WRITES {
            self.sets.shunned = self.sets.shunned.with(disk);
        }
        let record = self.record(disk);
        // On an idle volume a disk that is still slow is left alone, so that the disks can sleep.
        let is_due = record.next_trial.is_none_or(|next| now >= next && (is_busy || record.streak != 0));
        if is_due && !record.is_on_trial {
            record.is_on_trial = true;
            self.events.push_back(DiskEvent::Trial(disk));
        }
    }

    /// When a disk can no longer carry its reservations, reads around it, or else demotes the newest streams.
    /// The oldest get their reservations back first.
    fn shed_load<T: Track>(&mut self, scheduler: &mut Scheduler<T>, now: Seconds) {
        while let Some(disk) = scheduler.overloaded() {
            if self.read_around(scheduler, disk, "it has slowed below what is booked on it".into(), now) {
                continue;
            }
            let Some(stream) = scheduler.demote_newest(disk) else { break };
            self.events.push_back(DiskEvent::Demoted { stream, disk });
        }
        while let Some(stream) = scheduler.promote_oldest() {
            self.events.push_back(DiskEvent::Promoted(stream));
        }
    }
}
