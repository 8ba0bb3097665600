//! The event loop. Viewers ask for as much as the contract allows, as early as it allows, and stalls
//! are counted here from what their buffers hold, not by the scheduler.

use super::clip::{Clip, Delivery};
use super::{DISK_SIZE, Streams};
use crate::disk::DiskId;
use crate::layout::{Matrix, Pattern, Shape};
use crate::report::Simulated;
use crate::schedule::{
    BURST, HEAD_START, LONGEST_PATCH, PROMPT, Policy, Scheduler, Seconds, Start, Step, StreamId,
};
use crate::stream::POLL;
use crate::units::{KIB, MIB, Rate};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::rc::Rc;
use std::time::Duration;

/// As often as the mount's engine ticks.
const TICK: Seconds = 0.5;
const NOBODY: StreamId = StreamId(u64::MAX);
const LONGEST_PAUSE: Seconds = 30.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Tick,
    Clock,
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
    has_paused: bool,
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
    /// The viewers of each title.
    audiences: BTreeMap<usize, Vec<usize>>,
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
            audiences: BTreeMap::new(),
            present: 0,
            starts: Vec::new(),
            seeks: Vec::new(),
            bulk_bytes: 0,
            report: Simulated { offered: setting.viewers + setting.title_viewers, ..Simulated::default() },
        };
        (0..setting.disks)
            .for_each(|disk| crowd.scheduler.set_disk(DiskId::at(disk), setting.model, DISK_SIZE));
        setting.lost_disks().iter().for_each(|disk| crowd.scheduler.set_bypassed(disk, true));
        let mut clip = |title: usize, rate: Option<Rate>| {
            // Longer than the run, so that only a seek near the end plays a clip out.
            let len = rate.map_or(1 << 50, |rate| {
                (3.0 * rate.bytes_per_second() * setting.duration.as_secs_f64()) as u64 + MIB
            });
            (Clip::new(title, len, shape, setting, &mut crowd.random), rate)
        };
        let rates = |count: u64| setting.rates.iter().cycle().take(count as usize).map(|rate| Some(*rate));
        let all = rates(setting.titles).chain(rates(setting.viewers)).chain((0..setting.bulk).map(|_| None));
        let mut titles = Vec::from_iter(all.enumerate().map(|(title, rate)| clip(title, rate)));
        let own = titles.split_off(setting.titles as usize);
        for (clip, rate) in &mut titles {
            *clip = clip.fork(
                setting
                    .period
                    .zip(*rate)
                    .map(|(period, rate)| crowd.book(clip.title, period, rate, policy.round)),
            );
        }
        let sharers = titles.iter().cycle().take(setting.title_viewers as usize).cloned();
        for (index, (clip, rate)) in sharers.chain(own).enumerate() {
            crowd.audiences.entry(clip.title).or_default().push(index);
            let (stream, state) = (NOBODY, State::Away);
            crowd.viewers.push(Viewer {
                clip,
                rate,
                stream,
                state,
                position: 0,
                paid_until: 0.0,
                has_played: false,
                has_paused: false,
                alarm: 0,
                memory: u64::MAX,
            });
            let arrival = rate.map_or(0.0, |_| crowd.random.f64() * setting.ramp.as_secs_f64());
            crowd.wake(index, arrival);
        }
        crowd.at(TICK, Event::Tick);
        crowd.at(0.0, Event::Clock);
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
                Event::Clock => {
                    self.scheduler.handle_clock(self.now);
                    self.at(self.now + POLL.as_secs_f64(), Event::Clock);
                }
                Event::Done(disk) => {
                    self.scheduler.handle_done(DiskId::at(disk), false, self.now);
                    let delivery = self.disks[disk].running.take().expect("only a running disk is done");
                    let audience = self.audiences[&delivery.clip.title].clone();
                    delivery.arrive();
                    audience.into_iter().for_each(|viewer| self.nudge(viewer));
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
                self.report.read_bytes += fetch.bytes;
                (disk.head, disk.running) = (fetch.position + fetch.bytes, Some(fetch.work));
                self.at(self.now + seek + model.cost(fetch.bytes) - luck, Event::Done(index));
            }
            Step::Idle(until) => until
                .into_iter()
                .for_each(|until| self.at(until, Event::Poll(index, self.disks[index].alarm))),
        }
    }

    /// Makes a title periodic, if there is room. It is as long as the run, in whole periods.
    fn book(&mut self, title: usize, period: Duration, rate: Rate, round: Seconds) -> Matrix {
        let setting = self.setting;
        let pattern =
            Pattern::new(setting.redundancy, setting.layout, setting.topology().weight(setting.all_disks()))
                .expect("the geometry allowed these disks");
        let rounds = ((period.as_secs_f64() / round) as u64).max(1).next_multiple_of(pattern.rotation());
        let (element, phases) = (
            (rate.bytes_per_second() * round).ceil() as u64,
            (setting.duration.as_secs_f64() / round / rounds as f64).ceil() as u64,
        );
        let (width, grid) =
            (usize::from(pattern.width), pattern.grid(phases * rounds * element, element, rounds));
        let groups = setting.topology().groups(setting.all_disks(), width);
        let matrix = Matrix { grid, pattern, disks: groups[title % groups.len()] };
        let (start, _) = self.scheduler.best_start(&matrix.showing(0, 0), &BTreeMap::new());
        // The viewers of a title that does not fit are refused.
        let _ = self.scheduler.set_showings(&[(title as u64, Some(matrix.showing(start, 0)))].into());
        matrix
    }

    /// Finds the viewer a phase, a convoy or a stream of its own, for where it stands.
    fn seat(&mut self, index: usize, displaced: bool) -> Option<StreamId> {
        let (Viewer { clip, rate, position, .. }, now) = (&self.viewers[index], self.now);
        let (clip, position) = (clip.fork(clip.matrix.clone()), *position);
        let Some(rate) = *rate else { return Some(self.scheduler.open_on_slack(clip, self.shape.row)) };
        if clip.matrix.is_some() {
            return self.scheduler.board(clip.title as u64, position, || clip, now);
        }
        let others =
            Vec::from_iter(self.audiences[&clip.title].iter().map(|other| self.viewers[*other].stream));
        let (convoy, demand) = (
            self.scheduler.best_convoy(&others, position, now),
            self.scheduler.price(&clip.footprint(), rate),
        );
        if others.len() == 1 {
            self.viewers[index].memory = demand.memory();
        }
        let join = |scheduler: &mut Scheduler<_>, patience| {
            scheduler.join(convoy.filter(|(_, wait)| *wait <= patience)?.0, position, now)
        };
        let scheduler = &mut self.scheduler;
        join(scheduler, PROMPT)
            .or_else(|| scheduler.open(clip, demand, displaced).ok())
            .or_else(|| join(scheduler, LONGEST_PATCH))
    }

    fn arrive(&mut self, index: usize) {
        let displaced = self.viewers[index].state != State::Away;
        let (seat, viewer) = (self.seat(index, displaced), &mut self.viewers[index]);
        (viewer.stream, viewer.state) =
            seat.map_or((NOBODY, State::Gone), |stream| (stream, State::Starting(self.now)));
        self.scheduler.track_of(viewer.stream).inspect(|clip| viewer.clip = Rc::clone(clip));
        match (viewer.rate, displaced, seat) {
            (None, ..) | (_, true, Some(_)) => {}
            (_, true, None) => {
                (self.report.demoted, self.present) = (self.report.demoted + 1, self.present - 1)
            }
            (_, false, None) => self.report.refused += 1,
            (_, false, Some(_)) => {
                (self.report.admitted, self.present) = (self.report.admitted + 1, self.present + 1)
            }
        }
        self.report.most_at_once = self.report.most_at_once.max(self.present);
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
        let start = self.scheduler.handle_read(viewer.stream, range.clone(), now);
        let is_parted = matches!(start, Start::Apart | Start::Aside);
        if !matches!(start, Start::Playing { .. }) || !viewer.clip.holds(&range) {
            // A phase does not wait for a viewer who pauses, and has not promised to.
            let is_excused = rate.is_none() || is_parted && viewer.clip.matrix.is_some() && viewer.has_paused;
            self.report.stalls += u64::from(viewer.state == State::Playing && !is_excused);
            viewer.state = if viewer.state == State::Playing { State::Blocked } else { viewer.state };
            if is_parted {
                self.scheduler.close(viewer.stream);
                self.arrive(index);
                self.wake(index, now);
            } else if let Start::Waiting(Some(until)) = start {
                self.wake(index, until);
            }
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
        viewer.has_paused |= pauses;
        let pause = if pauses { self.random.f64() * LONGEST_PAUSE } else { 0.0 };
        self.wake(index, next + pause);
    }
}

fn percentile(times: &mut [Seconds], percent: usize) -> Seconds {
    times.sort_by(f64::total_cmp);
    times.get(times.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0.0)
}
