//! Modelled disks that run the scheduler's jobs, fall short as the setting says, and answer the disk monitor.

use super::clip::{Clip, Delivery};
use super::setting::{DISK_SIZE, Streams};
use crate::array::DiskOptions;
use crate::disk::{DiskId, DiskSet};
use crate::schedule::{Absent, DiskEvent, DiskMonitor, DiskReport, Fetch, Scheduler, Seconds, Tolerance};
use std::cell::Cell;
use std::rc::Rc;

#[derive(Default)]
struct Disk {
    head: u64,
    running: Option<Rc<Delivery>>,
    /// Other disks have been given its running job.
    is_superseded: bool,
    /// When the trial read that is under way began, and when it ends.
    trial: Option<(Seconds, Seconds)>,
}

pub struct Disks<'a> {
    setting: &'a Streams,
    element: u64,
    all: Vec<Disk>,
    monitor: DiskMonitor,
    pub avoided: Rc<Cell<DiskSet>>,
    /// All that the monitor has decided, with the times.
    pub events: Vec<(Seconds, DiskEvent)>,
}

impl<'a> Disks<'a> {
    pub fn new(setting: &'a Streams, element: u64, scheduler: &mut Scheduler<Rc<Clip>>) -> Self {
        let tolerance = Tolerance { disks: setting.redundancy.tolerance(), nodes: setting.topology() };
        let mut monitor = DiskMonitor::new(tolerance, DiskOptions::default().timeouts(), true);
        for disk in setting.all_disks().iter() {
            scheduler.set_disk(disk, setting.model, DISK_SIZE);
            monitor.handle_attach(scheduler, disk, true);
        }
        for disk in setting.lost_disks().iter() {
            monitor.handle_detach(scheduler, disk, true);
        }
        let all = (0..setting.disks).map(|_| Disk::default()).collect();
        let mut disks = Self { setting, element, all, monitor, avoided: Rc::default(), events: Vec::new() };
        disks.follow_monitor(scheduler, 0.0);
        disks
    }

    pub fn is_busy(&self, disk: DiskId) -> bool {
        self.all[disk.index()].running.is_some()
    }

    /// Starts a job, and returns when it ends. `luck` is the part of the latency that it saves.
    pub fn begin(&mut self, fetch: Fetch<Rc<Delivery>>, luck: f64, now: Seconds) -> Seconds {
        let model = &self.setting.model;
        let slowdown = self.slowdown(fetch.disk, now);
        let disk = &mut self.all[fetch.disk.index()];
        let seek = model.seek.as_secs_f64() * fetch.position.abs_diff(disk.head) as f64 / DISK_SIZE as f64;
        disk.head = fetch.position + fetch.bytes;
        disk.running = Some(fetch.work);
        disk.is_superseded = false;
        now + slowdown * (seek + model.cost(fetch.bytes) - luck * model.latency.as_secs_f64())
    }

    pub fn finish(&mut self, disk: DiskId) -> Rc<Delivery> {
        self.all[disk.index()].running.take().expect("only a running disk is done")
    }

    /// Does what the mount's watchdog does.
    pub fn watch(&mut self, scheduler: &mut Scheduler<Rc<Clip>>, now: Seconds) {
        let mut reports = Vec::new();
        for disk in self.monitor.watched().iter() {
            if let Some((began, end)) = self.all[disk.index()].trial.take_if(|(_, end)| *end <= now) {
                self.monitor.handle_trial(scheduler, disk, self.element, Some(end - began), now);
            }
            let gone = self.setting.faults.iter().find(|fault| {
                fault.disk == disk && fault.slowdown.is_infinite() && fault.during.contains(&now)
            });
            let away = gone.map(|fault| Absent {
                lasted: now - fault.during.start,
                cause: "it is gone".into(),
                is_other_writer: false,
            });
            reports.push(DiskReport {
                disk,
                away,
                is_flushing: false,
                is_reading: self.is_busy(disk),
                is_write_awaited: false,
            });
        }
        self.monitor.handle_tick(scheduler, &reports, now);
        self.follow_monitor(scheduler, now);
    }

    fn slowdown(&self, disk: DiskId, now: Seconds) -> f64 {
        let faults =
            self.setting.faults.iter().filter(|fault| fault.disk == disk && fault.during.contains(&now));
        faults.map(|fault| fault.slowdown).product()
    }

    fn follow_monitor(&mut self, scheduler: &mut Scheduler<Rc<Clip>>, now: Seconds) {
        let sets = self.monitor.sets();
        self.avoided.set(sets.untrusted.union(sets.slow));
        while let Some(event) = self.monitor.poll_event() {
            match event {
                DiskEvent::Reroute(id) => {
                    let disk = &mut self.all[id.index()];
                    if let Some(running) = disk.running.as_ref().filter(|_| !disk.is_superseded) {
                        scheduler.supersede(id, running.substitutes());
                        disk.is_superseded = true;
                    }
                    scheduler.reroute(id, |fetch| fetch.work.substitutes());
                }
                DiskEvent::Trial(id) => {
                    let model = &self.setting.model;
                    let taken = self.slowdown(id, now) * (model.cost(self.element) + model.sweep() / 2.0);
                    self.all[id.index()].trial = Some((now, now + taken));
                }
                other => self.events.push((now, other)),
            }
        }
    }
}
