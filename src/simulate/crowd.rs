//! The event loop. Viewers ask for as much as the contract allows, as early as it allows, and stalls
//! are counted here from what their buffers hold, not by the scheduler.

use super::clip::Clip;
use super::disks::Disks;
use super::setting::Streams;
use crate::caller::POLL;
use crate::disk::DiskId;
use crate::layout::{Matrix, Pattern, Shape};
use crate::report::Simulated;
use crate::schedule::{
    AdmissionRequest, BURST, Client, DiskEvent, HEAD_START, Holder, Intent, Policy, Prefetch, Reason,
    Scheduler, Seconds, Session, SessionPolicy, Sessions, Start, Step,
};
use crate::units::{KIB, MIB, Rate};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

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

/// What a run shows beyond its report.
#[derive(Default)]
pub struct Trace {
    /// When viewers stalled who held a reservation at that moment.
    pub guaranteed_stalls: Vec<Seconds>,
    #[cfg_attr(not(test), expect(dead_code, reason = "no report shows them"))]
    pub disk_events: Vec<(Seconds, DiskEvent)>,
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
    holder: Holder,
    /// `None` for a bulk reader.
    rate: Option<Rate>,
    session: Option<Arc<Session<Rc<Clip>>>>,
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
    sessions: Sessions<Rc<Clip>>,
    /// How often the scheduler and the sessions get their tick.
    tick: Seconds,
    random: fastrand::Rng,
    /// Times are in nanoseconds here, to have an order.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    now: Seconds,
    disks: Disks<'a>,
    disk_alarms: Vec<u64>,
    viewers: Vec<Viewer>,
    /// The viewers of each title.
    audiences: BTreeMap<usize, Vec<usize>>,
    present: u64,
    starts: Vec<Seconds>,
    seeks: Vec<Seconds>,
    bulk_bytes: u64,
    report: Simulated,
    trace: Trace,
}

impl<'a> Crowd<'a> {
    pub fn new(setting: &'a Streams, shape: Shape, policy: Policy) -> Self {
        let mut scheduler = Scheduler::new(policy);
        let disks = Disks::new(setting, shape.element, &mut scheduler);
        // As with `-o private_below=0`, so that viewers of periodic titles are measured in their phases.
        let sessions = Sessions::new(SessionPolicy { private_below: 0.0, ..SessionPolicy::default() });
        let mut crowd = Self {
            setting,
            shape,
            scheduler,
            sessions,
            tick: policy.tick(),
            trace: Trace::default(),
            random: fastrand::Rng::with_seed(setting.seed),
            events: BinaryHeap::new(),
            now: 0.0,
            disks,
            disk_alarms: vec![0; setting.disks],
            viewers: Vec::new(),
            audiences: BTreeMap::new(),
            present: 0,
            starts: Vec::new(),
            seeks: Vec::new(),
            bulk_bytes: 0,
            report: Simulated { offered: setting.viewers + setting.title_viewers, ..Simulated::default() },
        };
        let mut clip = |title: usize, rate: Option<Rate>| {
            // Longer than the run, so that only a seek near the end plays a clip out.
            let len = rate.map_or(1 << 50, |rate| {
                (3.0 * rate.bytes_per_second() * setting.duration.as_secs_f64()) as u64 + MIB
            });
            (Clip::new(title, len, shape, setting, &crowd.disks.avoided, &mut crowd.random), rate)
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
            let holder =
                Holder { handle: crowd.sessions.new_handle(), client: Client { pid: index as u32, uid: 0 } };
            crowd.viewers.push(Viewer {
                clip,
                rate,
                holder,
                session: None,
                state: State::Away,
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
        crowd.at(crowd.tick, Event::Tick);
        crowd.at(0.0, Event::Clock);
        crowd
    }

    pub fn run(mut self) -> (Simulated, Trace) {
        let end = self.setting.duration.as_secs_f64();
        while let Some(Reverse((nanoseconds, event))) = self.events.pop().filter(|_| self.now < end) {
            self.now = nanoseconds as f64 / 1e9;
            match event {
                Event::Tick => {
                    self.scheduler.handle_tick(self.now);
                    self.review_sessions();
                    self.at(self.now + self.tick, Event::Tick);
                    for index in 0..self.viewers.len() {
                        self.retry(index);
                    }
                }
                Event::Clock => {
                    self.scheduler.handle_clock(self.now);
                    self.disks.watch(&mut self.scheduler, self.now);
                    self.at(self.now + POLL.as_secs_f64(), Event::Clock);
                }
                Event::Done(disk) => {
                    self.scheduler.handle_done(DiskId::at(disk), true, self.now);
                    let delivery = self.disks.finish(DiskId::at(disk));
                    let audience = self.audiences[&delivery.clip.title].clone();
                    delivery.arrive();
                    audience.into_iter().for_each(|viewer| self.retry(viewer));
                    self.poll(disk);
                }
                Event::Poll(disk, alarm) if alarm == self.disk_alarms[disk] => self.poll(disk),
                Event::Viewer(index, alarm) if alarm == self.viewers[index].alarm => self.act(index),
                Event::Poll(..) | Event::Viewer(..) => {}
            }
            for disk in self.scheduler.poll_ready_disks().iter() {
                self.poll(disk.index());
            }
        }
        // A start that is still waiting has taken at least this long.
        self.starts.extend(self.viewers.iter().filter_map(|viewer| {
            if let (State::Starting(asked), Some(_)) = (viewer.state, viewer.rate) {
                Some(end - asked)
            } else {
                None
            }
        }));
        let report = Simulated {
            late_rounds: (0..self.setting.disks)
                .map(|disk| self.scheduler.load(DiskId::at(disk)).late_rounds)
                .sum(),
            start_median_seconds: percentile(&mut self.starts, 50),
            start_p99_seconds: percentile(&mut self.starts, 99),
            seek_p99_seconds: percentile(&mut self.seeks, 99),
            bulk_rate_bytes: (self.bulk_bytes as f64 / end) as u64,
            ..self.report
        };
        (report, Trace { disk_events: self.disks.events, ..self.trace })
    }

    fn at(&mut self, time: Seconds, event: Event) {
        // Rounding must not bring an alarm before its time, where it would only be set again.
        self.events.push(Reverse(((time.max(self.now) * 1e9).ceil() as u64 + 1, event)));
    }

    fn wake(&mut self, index: usize, time: Seconds) {
        self.viewers[index].alarm += 1;
        self.at(time, Event::Viewer(index, self.viewers[index].alarm));
    }

    fn retry(&mut self, index: usize) {
        if matches!(self.viewers[index].state, State::Starting(_) | State::Blocked) {
            self.act(index);
        }
    }

    fn poll(&mut self, index: usize) {
        if self.disks.is_busy(DiskId::at(index)) {
            return;
        }
        self.disk_alarms[index] += 1;
        match self.scheduler.poll_disk(DiskId::at(index), self.now) {
            Step::Run(fetch) => {
                let luck = if self.setting.worst_case { 0.0 } else { self.random.f64() };
                self.report.read_bytes += fetch.bytes;
                let end = self.disks.begin(fetch, luck, self.now);
                if end.is_finite() {
                    self.at(end, Event::Done(index));
                }
            }
            Step::Idle(until) => until
                .into_iter()
                .for_each(|until| self.at(until, Event::Poll(index, self.disk_alarms[index]))),
        }
    }

    /// Makes a title periodic, if there is room. It is as long as the run, in whole periods.
    fn book(&mut self, title: usize, period: Duration, rate: Rate, round: Seconds) -> Matrix {
        let setting = self.setting;
        let pattern =
            Pattern::new(setting.redundancy, setting.layout, setting.topology().weight(setting.all_disks()))
                .expect("the geometry allowed these disks");
        let rounds = ((period.as_secs_f64() / round) as u64).max(1).next_multiple_of(pattern.rotation());
        let element = (rate.bytes_per_second() * round).ceil() as u64;
        let phases = (setting.duration.as_secs_f64() / round / rounds as f64).ceil() as u64;
        let width = usize::from(pattern.width);
        let grid = pattern.grid(phases * rounds * element, element, rounds);
        let groups = setting.topology().groups(setting.all_disks(), width);
        let matrix = Matrix { grid, pattern, disks: groups[title % groups.len()] };
        let (start, _) = self.scheduler.best_start(&matrix.broadcast_spec(0, 0), &BTreeMap::new());
        // The viewers of a title that does not fit are refused.
        let _ =
            self.scheduler.set_broadcasts(&[(title as u64, Some(matrix.broadcast_spec(start, 0)))].into());
        matrix
    }

    /// Does what the mount's thread for sessions does.
    fn review_sessions(&mut self) {
        for (stream, request) in self.sessions.poll_outliers(&self.scheduler) {
            let viewer = &mut self.viewers[request.holder.client.pid as usize];
            let demand = self.scheduler.price(&viewer.clip.footprint(), request.rate);
            self.sessions.split_off(&mut self.scheduler, stream, &request, &demand, self.now);
        }
        self.sessions.handle_tick(&mut self.scheduler, self.now);
    }

    /// Asks for a session from where the viewer stands.
    fn ask(&mut self, index: usize, reason: Reason) -> Option<Arc<Session<Rc<Clip>>>> {
        let viewer = &mut self.viewers[index];
        let clip = viewer.clip.clone();
        let Some(rate) = viewer.rate else {
            let prefetch = Prefetch { track: clip.fork(None), clip, ahead: self.shape.row };
            return Some(self.sessions.open_prefetch(
                &mut self.scheduler,
                prefetch,
                viewer.holder,
                None,
                self.now,
            ));
        };
        let demand = self.scheduler.price(&clip.footprint(), rate);
        if self.audiences[&clip.title].len() == 1 && clip.matrix.is_none() {
            viewer.memory = demand.memory();
        }
        let intent = Intent::Play { clip, from: viewer.position, reason };
        let request = AdmissionRequest { holder: viewer.holder, rate, intent };
        self.sessions.try_admit(&mut self.scheduler, &request, &demand, self.now)
    }

    fn arrive(&mut self, index: usize) {
        let is_new = self.viewers[index].state == State::Away;
        let session = self.ask(index, if is_new { Reason::New } else { Reason::Displaced });
        let viewer = &mut self.viewers[index];
        viewer.state = if session.is_some() { State::Starting(self.now) } else { State::Gone };
        match (viewer.rate, is_new, &session) {
            (None, ..) | (_, false, Some(_)) => {}
            (_, false, None) => {
                self.report.demoted += 1;
                self.present -= 1;
            }
            (_, true, None) => self.report.refused += 1,
            (_, true, Some(_)) => {
                self.report.admitted += 1;
                self.present += 1;
            }
        }
        viewer.session = session;
        self.report.most_at_once = self.report.most_at_once.max(self.present);
    }

    /// The viewer makes its next read, or looks whether the one that it waits in can return.
    fn act(&mut self, index: usize) {
        if self.viewers[index].state == State::Away {
            self.arrive(index);
        }
        let viewer = &mut self.viewers[index];
        let now = self.now;
        if viewer.state == State::Gone {
            return;
        }
        if let Some(other) = viewer.session.take_if(|session| !session.is_held_by(viewer.holder.handle)) {
            viewer.session = self.sessions.of_handle(viewer.holder.handle).or(Some(other));
        }
        let session = viewer.session.clone().expect("a viewer who has not gone has a session");
        let buffer = session.buffer.as_ref().expect("a reader has a buffer");
        let rate = viewer.rate.map(Rate::bytes_per_second);
        let chunk = rate.map_or(MIB, |rate| ((rate / 4.0) as u64).clamp(KIB / 8, MIB));
        let range = viewer.position..(viewer.position + chunk).min(viewer.clip.len);
        session.note_use(0, range.end, now);
        let start = self.scheduler.handle_read(session.stream, range.clone(), now);
        let is_detached = matches!(start, Start::Detached | Start::IndexRead);
        if !matches!(start, Start::Playing { .. }) || !buffer.holds(&range) {
            // A phase does not wait for a viewer who pauses, and has not promised to.
            let is_excused =
                rate.is_none() || is_detached && viewer.clip.matrix.is_some() && viewer.has_paused;
            if viewer.state == State::Playing {
                viewer.state = State::Blocked;
                self.report.stalls += u64::from(!is_excused);
                if !is_excused && self.scheduler.is_guaranteed(session.stream) {
                    self.trace.guaranteed_stalls.push(now);
                }
            }
            if is_detached {
                self.sessions.end(&mut self.scheduler, session.stream, now);
                self.arrive(index);
                self.wake(index, now);
            } else if let Start::Waiting(Some(until)) = start {
                self.wake(index, until);
            }
            return;
        }
        viewer.position = range.end;
        session.note_use(chunk, range.end, now);
        let held_share = buffer.most_held.get() as f64 / viewer.memory as f64;
        self.report.buffer_use = self.report.buffer_use.max(held_share);
        let was = std::mem::replace(&mut viewer.state, State::Playing);
        let Some(rate) = rate else {
            self.bulk_bytes += chunk;
            return self.wake(index, now);
        };
        // It takes its whole head start, and saves up a whole burst when it pauses.
        viewer.paid_until = viewer.paid_until.max(now) + chunk as f64 / rate;
        if let State::Starting(asked) = was {
            let waits = if viewer.has_played { &mut self.seeks } else { &mut self.starts };
            waits.push(now - asked);
            viewer.has_played = true;
            viewer.paid_until = now + BURST - HEAD_START;
        }
        let next = viewer.paid_until + chunk as f64 / rate - BURST;
        let mut happens = |every: Option<Duration>| {
            every.is_some_and(|every| self.random.f64() < chunk as f64 / rate / every.as_secs_f64())
        };
        // A handle that stops before it has streamed is taken for a probe, and is promised nothing.
        let pauses = happens(self.setting.pause_every) && session.usage().has_played();
        let seeks = happens(self.setting.seek_every);
        let target = self.random.u64(..viewer.clip.len);
        if range.end == viewer.clip.len {
            viewer.state = State::Gone;
            self.present -= 1;
            return self.sessions.end(&mut self.scheduler, session.stream, now);
        } else if seeks && target.abs_diff(viewer.position) > 4 * MIB {
            viewer.position = target;
            viewer.state = State::Starting(now);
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
