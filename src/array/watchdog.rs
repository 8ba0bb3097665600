//! Gives the scheduler and the disk monitor their ticks, and tells the monitor what the devices are doing.

use super::dispatcher::Dispatcher;
use crate::disk::{DiskId, Pool};
use crate::schedule::{Absent, DiskReport, Scheduler, Seconds};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Buffers that lay unused for this long go back to the system.
const TRIM_EVERY: Seconds = 5.0;

pub struct Watchdog {
    dispatcher: Arc<Dispatcher>,
    pool: Arc<Pool>,
    /// How often the scheduler wants its tick.
    tick: Seconds,
    ticked_at: Seconds,
    trimmed_at: Seconds,
}

impl Watchdog {
    pub fn new(dispatcher: Arc<Dispatcher>, pool: Arc<Pool>, tick: Seconds) -> Self {
        Self { dispatcher, pool, tick, ticked_at: 0.0, trimmed_at: 0.0 }
    }

    /// Returns whether a job hangs or a stream is open, so that the next look should come soon.
    pub fn look(&mut self) -> bool {
        let dispatcher = &self.dispatcher;
        dispatcher.schedule(Scheduler::handle_clock);
        let watched = dispatcher.monitor().watched();
        for disk in watched.iter() {
            self.collect_trial(disk);
        }
        let is_busy = dispatcher.judge(|monitor, scheduler, now| {
            let reports = Vec::from_iter(monitor.watched().iter().map(|disk| self.report(disk)));
            monitor.handle_tick(scheduler, &reports, now) || scheduler.has_streams()
        });
        let now = dispatcher.now();
        if now - self.ticked_at >= self.tick {
            self.ticked_at = now;
            dispatcher.schedule(Scheduler::handle_tick);
        }
        if now - self.trimmed_at >= TRIM_EVERY {
            self.trimmed_at = now;
            self.pool.trim();
        }
        is_busy
    }

    fn report(&self, disk: DiskId) -> DiskReport {
        let condition = self.dispatcher.array.condition(disk);
        let slot = self.dispatcher.slot(disk);
        DiskReport {
            disk,
            away: condition.away.map(|away| Absent {
                lasted: away.since.elapsed().as_secs_f64(),
                cause: away.trouble.to_string(),
                is_other_writer: away.trouble.is_other_writer(),
            }),
            is_flushing: condition.is_flushing,
            is_reading: slot.reading.lock().is_some(),
            is_write_awaited: slot.is_write_awaited.load(SeqCst),
        }
    }

    fn collect_trial(&self, disk: DiskId) {
        let mut trial = self.dispatcher.slot(disk).trial.lock();
        let Some((pending, bytes)) = &*trial else { return };
        let bytes = *bytes;
        let Some(outcome) = self.dispatcher.poll(pending) else { return };
        *trial = None;
        drop(trial);
        self.dispatcher
            .judge(|monitor, scheduler, now| monitor.handle_trial(scheduler, disk, bytes, outcome.ok(), now));
    }
}
