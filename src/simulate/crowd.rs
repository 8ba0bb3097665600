//! The event loop. Viewers ask for as much as the contract allows, as early as it allows, and stalls
//! are counted here from what their buffers hold, not by the scheduler.

use super::clip::{Clip, Delivery};
use super::{DISK_SIZE, Streams};
use crate::disk::DiskId;
use crate::layout::Shape;
use crate::report::Simulated;
use crate::schedule::{BURST, HEAD_START, Policy, Scheduler, Seconds, Start, Step, StreamId};
use crate::units::{KIB, MIB, Rate};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::Duration;

/// As often as the mount's engine ticks.
const TICK: Seconds = 0.5;
const LONGEST_PAUSE: Seconds = 30.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Tick,
    Done(usize),
    /// Of a disk's or a viewer's alarms, only the one that was set last counts.
    Poll(usize, u64),
    Viewer(usize, u64),
}

#[derive(Default)]
struct Disk {
    alarm: u64,
    head: u64,
    running: Option<Rc<Delivery>>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Away,
    /// Its next read is a start that was asked for at this time.
    Starting(Seconds),
    Playing,
    /// Its read is waiting for the disks.
    Blocked,
    Gone,
}

struct Viewer {
    clip: Rc<Clip>,
    /// `None` for a bulk reader.
    rate: Option<Rate>,
    stream: StreamId,
    state: State,
    position: u64,
    /// The time up to which its rate has paid for what it read.
    paid_until: Seconds,
    has_played: bool,
    alarm: u64,
    memory: u64,
}

pub struct Crowd<'a> {
    setting: &'a Streams,
    shape: Shape,
    scheduler: Scheduler<Rc<Clip>>,
    random: fastrand::Rng,
    /// Times are in nanoseconds here, to have an order.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    now: Seconds,
    disks: Vec<Disk>,
    viewers: Vec<Viewer>,
    present: u64,
    starts: Vec<Seconds>,
    seeks: Vec<Seconds>,
    bulk_bytes: u64,
    report: Simulated,
}

impl<'a> Crowd<'a> {
    pub fn new(setting: &'a Streams, shape: Shape, policy: Policy) -> Self {
        let mut crowd = Self {
            setting,
            shape,
            scheduler: Scheduler::new(policy),
            random: fastrand::Rng::with_seed(setting.seed),
            events: BinaryHeap::new(),
            now: 0.0,
            disks: (0..setting.disks).map(|_| Disk::default()).collect(),
            viewers: Vec::new(),
            present: 0,
            starts: Vec::new(),
            seeks: Vec::new(),
            bulk_bytes: 0,
            report: Simulated { offered: setting.viewers, ..Simulated::default() },
        };
        (0..setting.disks)
            .for_each(|disk| crowd.scheduler.set_disk(DiskId::at(disk), setting.model, DISK_SIZE));
        let lost_disk =
            setting.degraded.then_some(DiskId(0)).inspect(|disk| crowd.scheduler.set_bypassed(*disk, true));
        let rates = setting.rates.iter().cycle().take(setting.viewers as usize).map(|rate| Some(*rate));
        for (index, rate) in rates.chain((0..setting.bulk).map(|_| None)).enumerate() {
            // Longer than the run, so that only a seek near the end plays a clip out.
            let len = rate.map_or(1 << 50, |rate| {
                (3.0 * rate.bytes_per_second() * setting.duration.as_secs_f64()) as u64 + MIB
            });
            let clip = Clip::new(index, len, shape, setting.disks, lost_disk, &mut crowd.random);
            let (stream, state) = (StreamId(0), State::Away);
            crowd.viewers.push(Viewer {
                clip,
                rate,
                stream,
                state,
                position: 0,
                paid_until: 0.0,
                has_played: false,
                alarm: 0,
                memory: u64::MAX,
            });
            let arrival = rate.map_or(0.0, |_| crowd.random.f64() * setting.ramp.as_secs_f64());
            crowd.wake(index, arrival);
        }
        crowd.at(TICK, Event::Tick);
        crowd
    }

    pub fn run(mut self) -> Simulated {
        let end = self.setting.duration.as_secs_f64();
        while let Some(Reverse((nanoseconds, event))) = self.events.pop().filter(|_| self.now < end) {
            self.now = nanoseconds as f64 / 1e9;
            match event {
                Event::Tick => {
                    self.scheduler.handle_tick(self.now);
                    self.at(self.now + TICK, Event::Tick);
                    for index in 0..self.viewers.len() {
                        self.nudge(index);
                    }
                }
                Event::Done(disk) => {
                    self.scheduler.handle_done(DiskId::at(disk), false, self.now);
                    let delivery = self.disks[disk].running.take().expect("only a running disk is done");
                    let viewer = delivery.clip.viewer;
                    delivery.arrive();
                    self.nudge(viewer);
                    self.poll(disk);
                }
                Event::Poll(disk, alarm) if alarm == self.disks[disk].alarm => self.poll(disk),
                Event::Viewer(index, alarm) if alarm == self.viewers[index].alarm => self.act(index),
                Event::Poll(..) | Event::Viewer(..) => {}
            }
            self.scheduler.poll_stirred().iter().for_each(|disk| self.poll(disk.index()));
        }
        // A start that is still waiting has taken at least this long.
        self.starts.extend(self.viewers.iter().filter_map(|viewer| {
            if let (State::Starting(asked), Some(_)) = (viewer.state, viewer.rate) {
                Some(end - asked)
            } else {
                None
            }
        }));
        Simulated {
            late_rounds: (0..self.disks.len())
                .map(|disk| self.scheduler.load(DiskId::at(disk)).late_rounds)
                .sum(),
            start_median_seconds: percentile(&mut self.starts, 50),
            start_p99_seconds: percentile(&mut self.starts, 99),
            seek_p99_seconds: percentile(&mut self.seeks, 99),
            bulk_rate_bytes: (self.bulk_bytes as f64 / end) as u64,
            buffer_use: self
                .viewers
                .iter()
                .map(|viewer| viewer.clip.most_held.get() as f64 / viewer.memory as f64)
                .fold(0.0, f64::max),
            ..self.report
        }
    }

    fn at(&mut self, time: Seconds, event: Event) {
        // Rounding must not bring an alarm before its time, where it would only be set again.
        self.events.push(Reverse(((time.max(self.now) * 1e9).ceil() as u64 + 1, event)));
    }

    fn wake(&mut self, index: usize, time: Seconds) {
        self.viewers[index].alarm += 1;
        self.at(time, Event::Viewer(index, self.viewers[index].alarm));
    }

    fn nudge(&mut self, index: usize) {
        if matches!(self.viewers[index].state, State::Starting(_) | State::Blocked) {
            self.act(index);
        }
    }

    fn poll(&mut self, index: usize) {
        if self.disks[index].running.is_some() {
            return;
        }
        self.disks[index].alarm += 1;
        match self.scheduler.poll_disk(DiskId::at(index), self.now) {
            Step::Run(fetch) => {
                let (model, disk) = (&self.setting.model, &mut self.disks[index]);
                let seek =
                    model.seek.as_secs_f64() * fetch.position.abs_diff(disk.head) as f64 / DISK_SIZE as f64;
                let luck = if self.setting.worst_case {
                    0.0
                } else {
                    self.random.f64() * model.latency.as_secs_f64()
                };
                (disk.head, disk.running) = (fetch.position + fetch.bytes, Some(fetch.work));
                self.at(self.now + seek + model.cost(fetch.bytes) - luck, Event::Done(index));
            }
            Step::Idle(until) => until
                .into_iter()
                .for_each(|until| self.at(until, Event::Poll(index, self.disks[index].alarm))),
        }
    }

    fn arrive(&mut self, index: usize) {
        let viewer = &mut self.viewers[index];
        let opened = match viewer.rate.map(|rate| self.scheduler.price(&viewer.clip.footprint(), rate)) {
            Some(demand) => {
                viewer.memory = demand.memory();
                self.scheduler.open(viewer.clip.clone(), demand)
            }
            None => Ok(self.scheduler.open_on_slack(viewer.clip.clone(), self.shape.row)),
        };
        (viewer.stream, viewer.state) =
            opened.map_or((StreamId(0), State::Gone), |stream| (stream, State::Starting(self.now)));
        if viewer.rate.is_some() {
            *if opened.is_ok() { &mut self.report.admitted } else { &mut self.report.refused } += 1;
            self.present += u64::from(opened.is_ok());
            self.report.most_at_once = self.report.most_at_once.max(self.present);
        }
    }

    /// The viewer makes its next read, or looks whether the one that it waits in can return.
    fn act(&mut self, index: usize) {
        if self.viewers[index].state == State::Away {
            self.arrive(index);
        }
        let (viewer, now) = (&mut self.viewers[index], self.now);
        if viewer.state == State::Gone {
            return;
        }
        let rate = viewer.rate.map(Rate::bytes_per_second);
        let chunk = rate.map_or(MIB, |rate| ((rate / 4.0) as u64).clamp(KIB / 8, MIB));
        let range = viewer.position..(viewer.position + chunk).min(viewer.clip.len);
        if let Start::Waiting(until) = self.scheduler.handle_read(viewer.stream, range.clone(), now) {
            return until.into_iter().for_each(|until| self.wake(index, until));
        }
        if !viewer.clip.holds(&range) {
            self.report.stalls += u64::from(viewer.state == State::Playing && rate.is_some());
            viewer.state = if viewer.state == State::Playing { State::Blocked } else { viewer.state };
            return;
        }
        viewer.position = range.end;
        let was = std::mem::replace(&mut viewer.state, State::Playing);
        let Some(rate) = rate else {
            self.bulk_bytes += chunk;
            return self.wake(index, now);
        };
        // It takes its whole head start, and saves up a whole burst when it pauses.
        viewer.paid_until = viewer.paid_until.max(now) + chunk as f64 / rate;
        if let State::Starting(asked) = was {
            if std::mem::replace(&mut viewer.has_played, true) { &mut self.seeks } else { &mut self.starts }
                .push(now - asked);
            viewer.paid_until = now + BURST - HEAD_START;
        }
        let next = viewer.paid_until + chunk as f64 / rate - BURST;
        let mut happens = |every: Option<Duration>| {
            every.is_some_and(|every| self.random.f64() < chunk as f64 / rate / every.as_secs_f64())
        };
        let (pauses, seeks) = (happens(self.setting.pause_every), happens(self.setting.seek_every));
        let target = self.random.u64(..viewer.clip.len);
        if range.end == viewer.clip.len {
            viewer.state = State::Gone;
            self.present -= 1;
            return self.scheduler.close(viewer.stream);
        } else if seeks && target.abs_diff(viewer.position) > 4 * MIB {
            (viewer.position, viewer.state) = (target, State::Starting(now));
            return self.wake(index, now);
        }
        let pause = if pauses { self.random.f64() * LONGEST_PAUSE } else { 0.0 };
        self.wake(index, next + pause);
    }
}

fn percentile(times: &mut [Seconds], percent: usize) -> Seconds {
    times.sort_by(f64::total_cmp);
    times.get(times.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0.0)
}
