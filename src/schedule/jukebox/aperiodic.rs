//! A flow shop of three stages (unload, load, read), planned again at each arrival.
//!
//! The plan is a list of jobs, each with a drive. The robot and each drive keep to its order and do
//! everything as early as they can, so nothing happens later than was planned. A new job goes where it
//! starts soonest and breaks no promise. That may be ahead of a job that is being read: one that has
//! staged enough to last is put aside, and resumed later.

use super::{Action, Floor, JobId, MediumId, Next, Planner, Seconds};

/// A second of the robot's and a drive's time is worth this many of one viewer's waiting. It keeps jobs
/// from being put aside for a small gain, which would cost the viewers to come more.
const PRICE_OF_SWITCHING: f64 = 3.0;

#[derive(Clone, Copy)]
struct Step {
    job: JobId,
    medium: MediumId,
    drive: usize,
}

/// A step, with what its job needs at this moment.
#[derive(Clone, Copy)]
struct Stage {
    step: Step,
    /// Of reading what is left.
    duration: Seconds,
    /// Its reader can start this long after that begins.
    lead: Seconds,
    /// It may begin no later.
    deadline: Seconds,
    begin: Seconds,
    needs_robot_at: Option<Seconds>,
}

pub struct Aperiodic {
    plan: Vec<Step>,
    /// First come, first served: no job overtakes, and none starts before it is whole.
    in_order: bool,
}

/// Works out when each stage begins, and the robot's time in all. Those from `chosen` on get the drive that is ready first.
fn time(floor: &Floor, stages: &mut [Stage], chosen: usize, now: Seconds) -> Seconds {
    let machine = &floor.machine;
    let mut drives = floor.drives.clone();
    let mut robot = floor.robot_free_at().unwrap_or(now).max(now);
    let mut switching = 0.0;
    for (index, Stage { step, duration, begin, needs_robot_at, .. }) in stages.iter_mut().enumerate() {
        let switch = |drive: usize| machine.load + drives[drive].holds.map_or(0.0, |_| machine.unload);
        let loaded_at = |drive: &usize| drives[*drive].free_at.max(robot) + switch(*drive);
        let holder = drives.iter().position(|drive| drive.holds == Some(step.medium));
        let soonest = || {
            (0..drives.len())
                .filter(|drive| !drives[*drive].failed)
                .min_by(|a, b| loaded_at(a).total_cmp(&loaded_at(b)))
        };
        let Some(drive) =
            holder.or((index < chosen && !drives[step.drive].failed).then_some(step.drive)).or_else(soonest)
        else {
            *begin = f64::INFINITY;
            continue;
        };
        *needs_robot_at = holder.is_none().then(|| drives[drive].free_at.max(robot));
        let mut ready = drives[drive].free_at.max(now);
        if holder.is_none() {
            switching += switch(drive);
            robot = loaded_at(&drive);
            ready = robot;
        }
        *begin =
            ready + if holder.is_some() && drives[drive].at == Some(step.job) { 0.0 } else { machine.locate };
        (drives[drive].holds, drives[drive].at, drives[drive].free_at) =
            (Some(step.medium), Some(step.job), *begin + *duration);
        step.drive = drive;
    }
    switching
}

fn keeps_promises(stages: &[Stage]) -> bool {
    stages.iter().all(|stage| stage.begin <= stage.deadline + 1e-6)
}

impl Aperiodic {
    pub fn new(in_order: bool) -> Self {
        Self { plan: Vec::new(), in_order }
    }

    fn stage(&self, floor: &Floor, step: Step) -> Stage {
        let mut stage = Stage {
            step,
            duration: 0.0,
            lead: 0.0,
            deadline: f64::INFINITY,
            begin: 0.0,
            needs_robot_at: None,
        };
        let (Some(booked), left) = (floor.jobs.get(&step.job), floor.left(step.job) as f64) else {
            return stage;
        };
        stage.duration = left / booked.job.speed;
        if let Some(playing) = booked.job.playing.filter(|_| left > 0.0) {
            // The first slice must be there in time, and on a drive slower than the clip, the last one too.
            let slice = floor.machine.slice.min(stage.duration);
            let pipelined = slice + (stage.duration - left / playing.rate).max(0.0)
                - (booked.job.bytes as f64 - left) / playing.rate;
            stage.lead = if self.in_order { stage.duration } else { pipelined - playing.cover };
            stage.deadline = booked.promise.map_or(f64::INFINITY, |promise| promise - stage.lead);
        }
        stage
    }

    /// The plan as it stands. Where the machine has overrun, a stage may be as late as it already is.
    fn stages(&self, floor: &Floor, now: Seconds) -> Vec<Stage> {
        let mut stages = Vec::from_iter(self.plan.iter().map(|step| self.stage(floor, *step)));
        time(floor, &mut stages, usize::MAX, now);
        for stage in stages.iter_mut() {
            stage.deadline = stage.deadline.max(stage.begin);
        }
        stages
    }

    fn adopt(&mut self, stages: &[Stage]) {
        self.plan = stages.iter().map(|stage| stage.step).collect();
    }

    /// Drops finished jobs and chooses drives anew, as far as that breaks no promise.
    fn tidy(&mut self, floor: &Floor, now: Seconds) -> Vec<Stage> {
        let standing = self.stages(floor, now);
        let live =
            Vec::from_iter(standing.iter().copied().filter(|stage| floor.jobs.contains_key(&stage.step.job)));
        let better = [0, usize::MAX].into_iter().find_map(|chosen| {
            let mut stages = live.clone();
            time(floor, &mut stages, chosen, now);
            keeps_promises(&stages).then_some(stages)
        });
        let mut stages = better.unwrap_or(standing);
        // A finished job whose medium is in its drive stands in nobody's way.
        let mut is_first = vec![true; floor.drives.len()];
        stages.retain(|Stage { step, needs_robot_at, .. }| {
            let stays =
                floor.jobs.contains_key(&step.job) || needs_robot_at.is_some() || !is_first[step.drive];
            is_first[step.drive] &= !stays;
            stays
        });
        self.adopt(&stages);
        stages
    }
}

impl Planner for Aperiodic {
    fn admit(&mut self, floor: &mut Floor, job: JobId, now: Seconds) {
        let standing = self.tidy(floor, now);
        let medium = floor.jobs[&job].job.medium;
        let new = self.stage(floor, Step { job, medium, drive: 0 });
        let is_played = |job: JobId| floor.jobs.get(&job).is_some_and(|booked| booked.job.playing.is_some());
        let after_played =
            standing.iter().rposition(|stage| is_played(stage.step.job)).map_or(0, |last| last + 1);
        let places = match () {
            // Work that nobody waits for goes last, or beside other such work on its medium.
            _ if !is_played(job) => vec![
                standing[after_played..]
                    .iter()
                    .rposition(|stage| stage.step.medium == medium)
                    .map_or(standing.len(), |last| after_played + last + 1),
            ],
            _ if self.in_order => vec![after_played],
            _ => (0..=after_played).rev().collect(),
        };
        let offers = places.into_iter().filter_map(|place| {
            let mut stages = standing.clone();
            stages.insert(place, new);
            let promised = &mut stages[..=after_played.max(place)];
            let switching = time(floor, promised, place, now);
            let start = (promised[place].begin + new.lead).max(now);
            keeps_promises(promised).then_some((start + PRICE_OF_SWITCHING * switching, start, stages))
        });
        let (_, start, stages) = offers
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .expect("the last place delays nobody who has a promise");
        self.adopt(&stages);
        let promise = (is_played(job) && start.is_finite()).then_some(start);
        floor.jobs.entry(job).and_modify(|booked| booked.promise = promise);
    }

    fn withdraw(&mut self, _: &Floor, _: JobId, _: Seconds) {}

    fn recover(&mut self, floor: &mut Floor, _: usize, now: Seconds) {
        let mut stages = Vec::from_iter(self.plan.iter().map(|step| self.stage(floor, *step)));
        time(floor, &mut stages, 0, now);
        for stage in stages.iter().filter(|stage| stage.begin > stage.deadline) {
            floor.jobs.entry(stage.step.job).and_modify(|booked| {
                booked.promise = Some(stage.begin + stage.lead).filter(|start| start.is_finite())
            });
        }
        self.adopt(&stages);
    }

    fn next(&mut self, floor: &mut Floor, drive: usize, now: Seconds) -> Next {
        let stages = self.tidy(floor, now);
        let state = floor.drives[drive];
        let is_robot_free = floor.robot_free_at().is_none();
        let for_robot = stages.iter().position(|stage| stage.needs_robot_at.is_some());
        let Some(own) = stages.iter().position(|stage| stage.step.drive == drive) else {
            // Unloading ahead of need makes the next load quicker, if the robot has nothing better to do.
            let medium = state.holds.ok_or(None)?;
            let due = state.free_at + floor.machine.idle;
            let has_time = for_robot
                .and_then(|first| stages[first].needs_robot_at)
                .is_none_or(|at| now + floor.machine.unload <= at);
            return if now < due {
                Err(Some(due))
            } else {
                (is_robot_free && has_time).then_some(Action::Unload(medium)).ok_or(None)
            };
        };
        let Stage { step, begin, lead, needs_robot_at, .. } = stages[own];
        if needs_robot_at.is_some() {
            let next = state.holds.map_or(Action::Load(step.medium), Action::Unload);
            return (is_robot_free && for_robot == Some(own)).then_some(next).ok_or(None);
        }
        // The machine mostly beats its model, and then the reader need not wait for what was promised.
        if let Some(booked) = floor.jobs.get_mut(&step.job).filter(|booked| booked.job.playing.is_some()) {
            let possible = (begin + lead).max(now);
            booked.promise = Some(booked.promise.map_or(possible, |promise| promise.min(possible)));
        }
        Ok(floor.transfer(step.job, f64::INFINITY))
    }
}
