//! Schedules recalls in fixed cycles (the JEQS algorithm).
//!
//! The robot comes to each drive once in a cycle, or *quantum*. A recall is a periodic task that takes a
//! whole quantum each time, so that earliest-deadline-first needs no preemption.
//!
//! Times are counted in a drive's own cycles.

use super::{Action, Floor, Job, JobId, Machine, MediumId, Next, Planner, Seconds};

struct Task {
    job: JobId,
    medium: MediumId,
    period: i64,
    /// Of its next instance.
    release: i64,
    /// An early task counts as released in the past, but gets no cycle before this.
    first: i64,
}

impl Task {
    fn is_released(&self, floor: &Floor, cycle: i64) -> bool {
        self.release.max(self.first) <= cycle && floor.jobs.contains_key(&self.job)
    }
}

#[derive(Default)]
struct Lane {
    /// A task that is finished stays until its last deadline. Only then is its share free.
    tasks: Vec<Task>,
    /// The cycle of the last early task.
    last_early: Option<i64>,
    /// The cycle that has been dispatched, and the job that has it.
    dispatched: Option<(i64, Option<JobId>)>,
}

impl Lane {
    fn utilisation(&self) -> f64 {
        self.tasks.iter().map(|task| 1.0 / task.period as f64).sum()
    }

    /// Whether a task of this period may have `cycle` for its first instance.
    fn allows_early(&self, period: i64, cycle: i64) -> bool {
        let spacing = (1.0 / (1.0 - self.utilisation()) - 1e-9).ceil() as i64;
        period >= spacing && self.last_early.is_none_or(|last| cycle - last >= spacing)
    }

    /// Whether every instance meets its deadline from `cycle` on. The rules above assume tasks that
    /// never leave and cycles that are never missed, so this has the last word.
    fn is_feasible(&self, floor: &Floor, cycle: i64, per_cycle: impl Fn(&Job) -> f64) -> bool {
        let deadlines = self
            .tasks
            .iter()
            .filter_map(|task| Some((task, floor.jobs.get(&task.job)?)))
            .flat_map(|(task, booked)| {
                let instances = (booked.job.bytes.saturating_sub(booked.done) as f64 / per_cycle(&booked.job))
                    .ceil() as i64;
                (1..=instances.min(MOST_INSTANCES)).map(|instance| task.release + instance * task.period)
            });
        let mut deadlines = Vec::from_iter(deadlines);
        deadlines.sort_unstable();
        deadlines.into_iter().zip(cycle + 1..).all(|(deadline, end)| end <= deadline)
    }
}

/// Any overload that an early task causes shows within far fewer.
const MOST_INSTANCES: i64 = 256;

pub struct Quantum {
    quantum: Seconds,
    /// The time of a quantum in which data surely moves.
    transfer_time: Seconds,
    rate: f64,
    early_only: bool,
    lanes: Vec<Lane>,
    /// Recalls that no drive has room for yet, the oldest first.
    waiting: Vec<JobId>,
}

impl Quantum {
    pub fn new(machine: &Machine, early_only: bool) -> Self {
        let switch = machine.load + machine.unload;
        // With few drives or a long locate, the robot's own cycle would leave no time to read.
        let quantum = (machine.drives as f64 * switch).max(2.0 * (switch + machine.locate + machine.slice));
        let lanes = (0..machine.drives).map(|_| Lane::default()).collect();
        Self {
            quantum,
            transfer_time: quantum - switch - machine.locate,
            rate: machine.rate,
            early_only,
            lanes,
            waiting: Vec::new(),
        }
    }

    fn start_of(&self, drive: usize, cycle: i64) -> Seconds {
        self.quantum * (cycle as f64 + drive as f64 / self.lanes.len() as f64)
    }

    fn cycle_at(&self, drive: usize, time: Seconds) -> i64 {
        ((time - self.start_of(drive, 0)) / self.quantum + 1e-9).floor() as i64
    }

    /// The least that one instance moves.
    fn per_cycle(&self, job: &Job) -> f64 {
        self.transfer_time * self.rate.min(job.speed)
    }

    /// How many quanta one instance lasts a reader.
    fn period(&self, job: &Job, rate: f64) -> f64 {
        self.per_cycle(job) / (rate * self.quantum)
    }

    /// The drive to which a medium is tied, so that it is never wanted in two.
    fn home_of(&self, floor: &Floor, medium: MediumId) -> Option<usize> {
        let is_dispatched = |lane: &Lane| {
            lane.dispatched
                .and_then(|(_, job)| floor.jobs.get(&job?))
                .is_some_and(|booked| booked.job.medium == medium)
        };
        self.lanes.iter().zip(&floor.drives).position(|(lane, drive)| {
            let has_task =
                lane.tasks.iter().any(|task| task.medium == medium && floor.jobs.contains_key(&task.job));
            has_task
                || is_dispatched(lane)
                || drive.holds == Some(medium)
                || drive.action == Some(Action::Unload(medium))
        })
    }

    /// Tries the drives in the order of their next cycles: first for an early task, then for a normal one.
    fn schedule(&mut self, floor: &mut Floor, id: JobId, now: Seconds) -> bool {
        let Some((job, playing)) =
            floor.jobs.get(&id).and_then(|booked| Some((booked.job, booked.job.playing?)))
        else {
            return true;
        };
        let period = (self.period(&job, playing.rate) as i64).clamp(1, 1 << 20);
        let home = self.home_of(floor, job.medium);
        let usable = (0..self.lanes.len())
            .filter(|drive| !floor.drives[*drive].failed && home.is_none_or(|home| home == *drive));
        let mut drives = Vec::from_iter(usable.map(|drive| (drive, self.cycle_at(drive, now) + 1)));
        drives.sort_by(|a, b| self.start_of(a.0, a.1).total_cmp(&self.start_of(b.0, b.1)));
        for (early, &(drive, cycle)) in [true, self.early_only]
            .into_iter()
            .flat_map(|early| drives.iter().map(move |drive| (early, drive)))
        {
            let mut lane = std::mem::take(&mut self.lanes[drive]);
            lane.tasks.retain(|task| floor.jobs.contains_key(&task.job) || task.release > cycle);
            let has_room = lane.utilisation() + 1.0 / period as f64 <= 1.0 + 1e-9
                && (!early || lane.allows_early(period, cycle));
            let release = if early { cycle + 1 - period } else { cycle };
            lane.tasks.push(Task { job: id, medium: job.medium, period, release, first: cycle });
            let fits = has_room && lane.is_feasible(floor, cycle, |job| self.per_cycle(job));
            if fits {
                lane.last_early = if early { Some(cycle) } else { lane.last_early };
            } else {
                lane.tasks.pop();
            }
            self.lanes[drive] = lane;
            if fits {
                // A clip that is faster than a whole drive must have that much more in hand.
                let done = floor.jobs[&id].done as f64;
                let shortfall = (job.bytes as f64 - done)
                    * (self.quantum / self.per_cycle(&job) - 1.0 / playing.rate).max(0.0);
                let start = (self.start_of(drive, release + period) + shortfall
                    - playing.cover
                    - done / playing.rate)
                    .max(now);
                floor.jobs.entry(id).and_modify(|booked| booked.promise = Some(start));
                return true;
            }
        }
        false
    }

    fn schedule_waiting(&mut self, floor: &mut Floor, now: Seconds) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|job| !self.schedule(floor, *job, now));
        self.waiting = waiting;
    }

    /// The job that has this cycle: the released instance that is due first. A cycle that would be idle
    /// fills a buffer, best from the medium that is in the drive.
    fn dispatch(&mut self, floor: &Floor, drive: usize, cycle: i64) -> Option<JobId> {
        let released = self.lanes[drive].tasks.iter_mut().filter(|task| task.is_released(floor, cycle));
        if let Some(task) = released.min_by_key(|task| task.release + task.period) {
            task.release += task.period;
            return Some(task.job);
        }
        let state = &floor.drives[drive];
        let may_run = floor.jobs.iter().filter(|(id, booked)| {
            !self.waiting.contains(id)
                && self.home_of(floor, booked.job.medium).is_none_or(|home| home == drive)
        });
        may_run
            .min_by_key(|(id, booked)| {
                (booked.job.playing.is_none(), state.at != Some(**id), state.holds != Some(booked.job.medium))
            })
            .map(|(id, _)| *id)
    }
}

impl Planner for Quantum {
    fn admit(&mut self, floor: &mut Floor, job: JobId, now: Seconds) {
        if !self.schedule(floor, job, now) {
            self.waiting.push(job);
        }
    }

    fn withdraw(&mut self, _: &Floor, job: JobId, _: Seconds) {
        self.waiting.retain(|other| *other != job);
    }

    fn recover(&mut self, floor: &mut Floor, drive: usize, now: Seconds) {
        for task in std::mem::take(&mut self.lanes[drive]).tasks.into_iter().rev() {
            floor.jobs.entry(task.job).and_modify(|booked| booked.promise = None);
            self.waiting.insert(0, task.job);
        }
        self.schedule_waiting(floor, now);
    }

    fn next(&mut self, floor: &mut Floor, drive: usize, now: Seconds) -> Next {
        let cycle = self.cycle_at(drive, now);
        let state = floor.drives[drive];
        let begin = self.start_of(drive, cycle);
        let end = self.start_of(drive, cycle + 1);
        if self.lanes[drive].dispatched.is_none_or(|(last, _)| last < cycle) {
            // A drive that wakes in mid-cycle has missed its turn with the robot.
            let is_punctual = now - begin < (0.01 * self.quantum).max(floor.machine.slice)
                && self.lanes[drive].dispatched.is_some_and(|(last, _)| last == cycle - 1);
            let is_due = self.lanes[drive].tasks.iter().any(|task| task.is_released(floor, cycle));
            self.lanes[drive].dispatched = None;
            let job = (is_punctual || is_due).then(|| self.dispatch(floor, drive, cycle)).flatten();
            self.lanes[drive].dispatched = Some((cycle, job));
            self.schedule_waiting(floor, now);
        }
        let job = self.lanes[drive]
            .dispatched
            .and_then(|(_, job)| job)
            .and_then(|job| Some((job, floor.jobs.get(&job)?.job.medium)));
        let later = Err((!floor.jobs.is_empty() || state.holds.is_some()).then_some(end));
        let by_robot = |action| if floor.robot_free_at().is_none() { Ok(action) } else { later };
        match (job, state.holds) {
            (Some((job, medium)), Some(held)) if held == medium => {
                let time = end - now - if state.at == Some(job) { 0.0 } else { floor.machine.locate };
                if time > 1e-3 * floor.machine.slice { Ok(floor.transfer(job, time)) } else { later }
            }
            (Some((_, medium)), None) => by_robot(Action::Load(medium)),
            (Some(_), Some(held)) => by_robot(Action::Unload(held)),
            (None, Some(held))
                if now - begin <= floor.machine.load && now - state.free_at >= floor.machine.idle =>
            {
                by_robot(Action::Unload(held))
            }
            (None, _) => later,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Jukebox, Playing, Strategy};
    use super::*;

    /// Quanta of 180 s, in each of which at least 808.2 MB are read.
    const MACHINE: Machine = Machine {
        drives: 4,
        load: 27.0,
        unload: 18.0,
        locate: 0.31,
        rate: 808.2e6 / 134.69,
        slice: 5.0,
        idle: 0.0,
    };

    fn job(medium: u32, megabytes: u64, megabits: f64) -> Job {
        Job {
            medium,
            bytes: megabytes * 1_000_000,
            speed: 12e6,
            playing: Some(Playing { rate: megabits * 1e6 / 8.0, cover: 0.0 }),
        }
    }

    #[test]
    fn the_sixteen_periods_of_the_worked_example_follow() {
        let quantum = Quantum::new(&MACHINE, false);
        let rates = [5.0, 6.0, 9.0, 10.0, 1.8, 1.2, 5.0, 2.4, 3.0, 10.0, 3.8, 10.0, 0.125, 15.0, 15.0, 10.0];
        let periods = rates.map(|rate| quantum.period(&job(0, 1, rate), rate * 1e6 / 8.0) as u64);
        assert_eq!(
            (quantum.quantum, periods),
            (180.0, [7, 5, 3, 3, 19, 29, 7, 14, 11, 3, 9, 3, 287, 2, 2, 3])
        );
    }

    #[test]
    fn its_first_four_requests_start_as_early_tasks() {
        let mut jukebox = Jukebox::new(MACHINE, Strategy::Quantum);
        let starts = [(24, 5000, 5.0), (108, 3000, 6.0), (112, 3272, 9.0), (137, 8192, 10.0)].map(
            |(arrival, size, rate)| {
                let id = jukebox.submit(job(arrival, size, rate), arrival.into());
                jukebox.promise(id)
            },
        );
        assert_eq!(starts, [225.0, 315.0, 360.0, 450.0].map(Some));
    }

    #[test]
    fn a_second_early_task_must_wait_its_turn_or_start_a_period_later() {
        let promise = |strategy| {
            let mut jukebox = Jukebox::new(MACHINE, strategy);
            let second = [1.0, 2.0].map(|arrival| jukebox.submit(job(1, 5000, 5.0), arrival))[1];
            jukebox.promise(second)
        };
        assert_eq!(
            [Strategy::Quantum, Strategy::EarlyQuantumOnly].map(promise),
            [Some(45.0 + 7.0 * 180.0), None]
        );
    }
}
