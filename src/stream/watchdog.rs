//! Looks at every disk several times a second, and decides which to wait for and which to do without.

use super::Engine;
use super::worker::Effect;
use crate::array::Condition;
use crate::disk::{Buffer, DiskId, DiskSet};
use crate::schedule::{Owner, Seconds};
use crate::units::MIB;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

/// A job is overdue at this many times its modelled time, plus the host's worst jitter.
const OVERDUE_FACTOR: f64 = 3.0;
const HOST_JITTER: Seconds = 0.25;
/// Trials in a row that decide a slow disk's case, either way.
const TRIALS: i32 = 3;
/// New rows keep off a disk that has been slow for this long; a shorter spell is not worth a narrow stripe.
const SLOW_FOR_WRITES: Seconds = 2.0;

/// What one disk is doing.
struct Sample {
    disk: DiskId,
    condition: Condition,
    /// How long its job has run, if it has one.
    running: Option<Seconds>,
    is_overdue: bool,
}

impl Sample {
    /// How long it has been away, or else in its job.
    fn silence(&self) -> Seconds {
        match &self.condition.away {
            Some(away) => away.since.elapsed().as_secs_f64(),
            None => self.running.unwrap_or(0.0),
        }
    }

    fn cause(&self) -> String {
        match &self.condition.away {
            Some(away) => away.trouble.to_string(),
            None => format!("it has not answered for {:.0} s", self.silence()),
        }
    }
}

impl Engine {
    /// One look at every disk. Returns whether any needs another look soon.
    pub(super) fn watch(&self) -> bool {
        let health = &self.health;
        let now = self.now();
        let samples = self.sample_disks();
        let stuck_after = SLOW_FOR_WRITES.min(self.array.options().write_timeout.as_secs_f64() / 2.0);
        let is_silent = |sample: &&Sample| {
            sample.condition.away.is_some() || sample.is_overdue && sample.silence() > stuck_after
        };
        let silent = Vec::from_iter(samples.iter().filter(is_silent));
        if let Some(covered_for) = self.follow_outage(&silent, now) {
            silent.iter().for_each(|sample| self.stop_waiting_for(sample, covered_for, now));
        }
        self.avoid_lagging(&samples);
        self.fail_unanswering(now);
        let is_busy = samples.iter().any(|sample| sample.running.is_some());
        for disk in health.outlook().slow.minus(health.away.get()).iter() {
            if self.try_again(disk, is_busy, now) <= -TRIALS {
                self.fail(disk, "it cannot be read");
            }
        }
        self.shed_load();
        silent.iter().any(|sample| sample.running.is_some())
    }

    fn sample_disks(&self) -> Vec<Sample> {
        let health = &self.health;
        let disks = DiskSet::from_iter(health.charts.lock().keys().copied()).minus(health.down());
        let jobs = self
            .schedule(|scheduler, now| Vec::from_iter(disks.iter().map(|disk| scheduler.running(disk, now))));
        let mut samples = Vec::new();
        for (disk, job) in disks.iter().zip(jobs) {
            let condition = self.array.condition(disk);
            match (&condition.away, health.away.get().contains(disk)) {
                (Some(away), false) => log::warn!("{disk} ({}) is away: {}", condition.name, away.trouble),
                (None, true) => log::warn!("{disk} is back, as {}", condition.name),
                _ => {}
            }
            health.away.set(disk, condition.away.is_some());
            let is_overdue =
                job.is_some_and(|(taken, expected)| taken > OVERDUE_FACTOR * expected + HOST_JITTER);
            samples.push(Sample { disk, condition, running: job.map(|(taken, _)| taken), is_overdue });
        }
        samples
    }

    /// Notes whether redundancy can stand in for all the `silent` disks. If so, returns for how long it could.
    fn follow_outage(&self, silent: &[&Sample], now: Seconds) -> Option<Seconds> {
        let (health, options) = (&self.health, self.array.options());
        let untrusted = health.outlook().untrusted;
        let away = health.away.get();
        let is_covered = silent.is_empty()
            || health.covers(silent.iter().fold(untrusted, |out, sample| out.with(sample.disk)));
        let are_too_many_away = !away.is_empty() && !health.covers(untrusted.union(away));
        let longest_silence = silent.iter().map(|sample| sample.silence()).fold(0.0, f64::max);

        let mut outage = health.outage.lock();
        outage.began = are_too_many_away.then(|| outage.began.unwrap_or(now));
        let lasted = outage.began.map(|began| now - began);
        let has_lasted =
            |limit: std::time::Duration| lasted.is_some_and(|lasted| lasted >= limit.as_secs_f64());
        health.is_waited_out.store(has_lasted(options.outage_wait), SeqCst);
        let is_notable =
            are_too_many_away || !is_covered && longest_silence > options.write_timeout.as_secs_f64();
        let describe = |sample: &&Sample| format!("{} ({})", sample.disk, sample.cause());
        let cause = is_notable.then(|| Vec::from_iter(silent.iter().map(describe)).join(", "));
        match (&outage.cause, &cause) {
            (None, Some(cause)) => {
                log::error!("the volume waits for {cause}, and goes on when enough are back")
            }
            (Some(_), None) if health.broken().is_none() => log::warn!("the volume goes on"),
            _ => {}
        }
        outage.cause = cause;
        if is_covered {
            return Some(outage.last_seen.map_or(Seconds::INFINITY, |seen| now - seen));
        }
        outage.last_seen = Some(now);
        let limit = outage.limit;
        drop(outage);

        for sample in silent {
            let gives_up = match &sample.condition.away {
                Some(away) => {
                    are_too_many_away && away.trouble.is_other_writer() || limit.is_some_and(has_lasted)
                }
                None => limit.is_some() && sample.silence() > options.disk_timeout.as_secs_f64(),
            };
            if gives_up {
                self.fail(sample.disk, &sample.cause());
            }
        }
        None
    }

    /// Goes on without a silent disk that has kept work waiting for too long. The time in which others were
    /// silent too does not count, since then the bus or the host was to blame.
    fn stop_waiting_for(&self, sample: &Sample, covered_for: Seconds, now: Seconds) {
        let (disk, options) = (sample.disk, self.array.options());
        let waited = sample.silence().min(covered_for);
        if sample.condition.away.is_some() {
            // Failing a disk is recorded on the others, which may be asleep. So it waits until there is work.
            if sample.running.is_some()
                && waited >= options.gone_timeout.min(options.write_timeout).as_secs_f64()
            {
                self.fail(disk, &sample.cause());
            } else {
                self.avoid(disk, self.health.charts.lock().entry(disk).or_default(), "it is away");
            }
        } else if waited > options.disk_timeout.as_secs_f64() {
            self.fail(disk, &sample.cause());
        } else if waited > options.write_timeout.as_secs_f64()
            && self.slots[disk.index()].is_write_awaited.load(SeqCst)
            // A disk that always flushes slowly could never catch up.
            && !sample.condition.is_flushing
            && self.take_out(disk, &sample.cause())
        {
            self.health.charts.lock().entry(disk).or_default().silent_since = Some(now - sample.silence());
            log::warn!("{disk} is written around, because {}; it catches up when it answers", sample.cause());
        }
    }

    /// A disk that is written around counts as failed when its time is up.
    fn fail_unanswering(&self, now: Seconds) {
        let limit = self.array.options().disk_timeout.as_secs_f64();
        for (disk, chart) in self.health.charts.lock().iter_mut() {
            if chart.silent_since.take_if(|since| now - *since > limit).is_some() {
                log::error!(
                    "{disk} has failed (it has not answered for {limit:.0} s); redundancy stands in for it"
                );
            }
        }
    }

    fn avoid_lagging(&self, samples: &[Sample]) {
        let overdue = Vec::from_iter(samples.iter().filter(|sample| sample.is_overdue));
        // When many lag at once, the host is to blame, or they are all spinning up.
        if !self.health.covers(overdue.iter().map(|sample| sample.disk).collect()) {
            return;
        }
        for sample in overdue {
            let taken = sample.running.unwrap_or(0.0);
            if taken > SLOW_FOR_WRITES || self.is_holding_up_reads(sample.disk) {
                let cause = format!("one transfer has taken {taken:.1} s");
                self.avoid(sample.disk, self.health.charts.lock().entry(sample.disk).or_default(), &cause);
            }
        }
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
                if chart.streak >= TRIALS && self.health.outlook().slow.contains(disk) {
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
