//! A jukebox scheduler against a machine on a virtual clock. Moves and deadlines are judged here, from
//! what really happened, and not by the scheduler.

use crate::report::Activity;
use crate::schedule::Seconds;
use crate::schedule::jukebox::{Action, Job, JobId, Jukebox, Machine, Mechanism, Strategy};
use anyhow::{Result, anyhow};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub struct Request {
    pub arrival: Seconds,
    pub job: Job,
    /// Its reader leaves then.
    pub leaves: Option<Seconds>,
}

#[derive(Clone, Copy, Default)]
pub struct Served {
    /// When it was confirmed, and the start that it was first promised.
    pub confirmed: Option<(Seconds, Seconds)>,
    pub computing: Duration,
    promise: Option<Seconds>,
    done: u64,
}

#[derive(Default)]
pub struct Outcome {
    pub served: Vec<Served>,
    /// Slices that came after their reader needed them.
    pub missed: u64,
    pub robot_time: Seconds,
    pub end: Seconds,
    pub activities: Vec<Activity>,
}

pub struct Trial<'a> {
    pub machine: Machine,
    pub strategy: Strategy,
    pub requests: &'a [Request],
    /// Loads and unloads take at least these parts of their worst time.
    pub quickest: (f64, f64),
    /// This drive fails when it is first idle after this time.
    pub failure: Option<(usize, Seconds)>,
    pub seed: u64,
}

struct Run<'a> {
    trial: &'a Trial<'a>,
    jukebox: Jukebox,
    mechanism: Mechanism,
    random: fastrand::Rng,
    now: Seconds,
    /// Each drive's action and its end, or when it wants to be asked again.
    drives: Vec<Result<(Action, Seconds), Option<Seconds>>>,
    heads: Vec<Option<JobId>>,
    /// The request behind each unfinished job.
    open: BTreeMap<JobId, usize>,
    outcome: Outcome,
}

impl Trial<'_> {
    pub fn run(&self) -> Result<Outcome> {
        let mut run = Run {
            trial: self,
            jukebox: Jukebox::new(self.machine, self.strategy),
            mechanism: Mechanism::new(self.machine.drives),
            random: fastrand::Rng::with_seed(self.seed),
            now: 0.0,
            drives: vec![Err(None); self.machine.drives],
            heads: vec![None; self.machine.drives],
            open: BTreeMap::new(),
            outcome: Outcome::default(),
        };
        let mut failure = self.failure;
        loop {
            let arrival = self.requests.get(run.outcome.served.len()).map(|request| request.arrival);
            let leaving = run.open.values().filter_map(|request| self.requests[*request].leaves);
            let events =
                run.drives.iter().filter_map(|drive| drive.map_or_else(|wake| wake, |(_, end)| Some(end)));
            let Some(next) = events.chain(arrival).chain(leaving).min_by(f64::total_cmp) else { break };
            run.now = next.max(run.now);
            for drive in 0..self.machine.drives {
                run.finish(drive);
            }
            if arrival.is_some_and(|arrival| arrival <= run.now) {
                run.arrive();
            }
            for (job, _) in Vec::from_iter(
                run.open
                    .extract_if(.., |_, request| self.requests[*request].leaves.is_some_and(|at| at <= next)),
            ) {
                run.jukebox.finish(job, run.now);
            }
            if let Some((drive, _)) =
                failure.take_if(|(drive, at)| *at <= run.now && run.drives[*drive].is_err())
            {
                run.mechanism.clear(drive);
                run.jukebox.handle_failure(drive, run.now);
            }
            // One drive's choice can be what another was waiting for.
            while (0..self.machine.drives)
                .map(|drive| run.poll(drive))
                .collect::<Result<Vec<_>>>()?
                .contains(&true)
            {}
            run.note_promises();
        }
        anyhow::ensure!(run.open.is_empty(), "{} requests were never served", run.open.len());
        Ok(run.outcome)
    }
}

impl Run<'_> {
    fn arrive(&mut self) {
        let request = self.outcome.served.len();
        let began = Instant::now();
        self.open.insert(self.jukebox.submit(self.trial.requests[request].job, self.now), request);
        self.outcome.served.push(Served { computing: began.elapsed(), ..Served::default() });
        self.note_promises();
    }

    fn note_promises(&mut self) {
        for (job, request) in &self.open {
            let served = &mut self.outcome.served[*request];
            served.promise = self.jukebox.promise(*job);
            served.confirmed = served.confirmed.or(served.promise.map(|promise| (self.now, promise)));
        }
    }

    fn finish(&mut self, drive: usize) {
        let Some((action, _)) = self.drives[drive].ok().filter(|(_, end)| *end <= self.now) else { return };
        self.drives[drive] = Err(None);
        self.mechanism.end(drive);
        let Action::Transfer { job, bytes } = action else {
            return self.jukebox.handle_done(drive, 0, self.now);
        };
        self.jukebox.handle_done(drive, bytes, self.now);
        let Some(&request) = self.open.get(&job) else { return };
        let served = &mut self.outcome.served[request];
        let asked = self.trial.requests[request].job;
        let needed_at = asked
            .playing
            .zip(served.promise)
            .map(|(playing, start)| start + playing.cover + served.done as f64 / playing.rate);
        self.outcome.missed += u64::from(needed_at.is_some_and(|needed_at| self.now > needed_at + 1e-3));
        served.done += bytes;
        if served.done >= asked.bytes {
            self.outcome.end = self.now;
            self.open.remove(&job);
            self.jukebox.finish(job, self.now);
        }
    }

    /// Returns whether the drive has begun something.
    fn poll(&mut self, drive: usize) -> Result<bool> {
        if self.drives[drive].is_ok() {
            return Ok(false);
        }
        let next = self.jukebox.poll(drive, self.now);
        let Ok(action) = next.inspect_err(|wake| self.drives[drive] = Err(*wake)) else { return Ok(false) };
        let machine = &self.trial.machine;
        let (load, unload) = self.trial.quickest;
        let luck = self.random.f64();
        let (kind, medium, head, time) = match action {
            Action::Load(medium) => ("load", medium, None, machine.load * (load + luck * (1.0 - load))),
            Action::Unload(medium) => {
                ("unload", medium, None, machine.unload * (unload + luck * (1.0 - unload)))
            }
            Action::Transfer { job, bytes } => {
                let asked = self.trial.requests[self.open[&job]].job;
                let locate = if self.heads[drive] == Some(job) { 0.0 } else { machine.locate };
                ("read", asked.medium, Some(job), locate + bytes as f64 / asked.speed)
            }
        };
        self.mechanism.begin(drive, action, medium).map_err(|why| {
            anyhow!("at {:.1} s, drive {drive} cannot {kind} medium {medium}: {why}", self.now)
        })?;
        (self.heads[drive], self.drives[drive]) = (head, Ok((action, self.now + time)));
        self.outcome.robot_time += if head.is_none() { time } else { 0.0 };
        let new = Activity {
            drive: drive as u64,
            kind: kind.into(),
            medium: medium.into(),
            from_seconds: self.now,
            to_seconds: self.now + time,
        };
        match self.outcome.activities.iter_mut().rfind(|last| last.drive == new.drive) {
            Some(last) if (&last.kind, last.medium, last.to_seconds) == (&new.kind, new.medium, self.now) => {
                last.to_seconds = new.to_seconds
            }
            _ => self.outcome.activities.push(new),
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::jukebox::Playing;

    #[test]
    fn no_move_is_impossible_and_no_promise_is_broken() {
        for seed in 0..std::env::var("REELFS_SEEDS").map_or(150, |seeds| seeds.parse().unwrap()) {
            let mut random = fastrand::Rng::with_seed(seed);
            let [load, unload, locate] = [40.0, 80.0, 60.0].map(|most| 0.5 + most * random.f64().powi(2));
            let machine = Machine {
                drives: random.usize(1..6),
                load,
                unload,
                locate,
                rate: 1e6 * f64::from(random.u32(2..40)),
                slice: 5.0,
                idle: random.choice([0.0, 60.0]).unwrap(),
            };
            let (mut arrival, gap, media) = (0.0, 20.0 + 400.0 * random.f64(), random.u32(1..30));
            let requests = Vec::from_iter((0..40).map(|_| {
                arrival += gap * random.f64();
                let playing = (random.u8(..5) > 0).then(|| Playing {
                    rate: 1e5 + 3e6 * random.f64().powi(2),
                    cover: random.choice([0.0, 30.0, 300.0]).unwrap(),
                });
                let job = Job {
                    medium: random.u32(..media),
                    bytes: random.u64(1..2_000_000_000),
                    speed: machine.rate * (1.0 + random.f64()),
                    playing,
                };
                Request {
                    arrival,
                    job,
                    leaves: (random.u8(..6) == 0).then(|| arrival + 200.0 * random.f64()),
                }
            }));
            let failure = (machine.drives > 1 && random.bool()).then(|| (0, arrival * random.f64()));
            let quickest = if random.bool() { (1.0, 1.0) } else { (0.3, 0.3) };
            for strategy in Strategy::ALL {
                let outcome = Trial { machine, strategy, requests: &requests, quickest, failure, seed }.run();
                assert_eq!(
                    outcome.map(|outcome| outcome.missed).map_err(|error| error.to_string()),
                    Ok(0),
                    "seed {seed}, {strategy:?}, {machine:?}, {failure:?}"
                );
            }
        }
    }
}
