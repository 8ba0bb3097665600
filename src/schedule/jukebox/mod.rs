//! Which medium goes into which drive when, and what start each recall can be promised.
//!
//! The caller asks what each idle drive should do, does it, and reports back. If every move and read
//! takes no longer than the [`Machine`] says, every promise is kept.

mod aperiodic;
mod mechanism;
mod quantum;

pub use mechanism::Mechanism;

use super::Seconds;
use crate::units::UnitError;
use aperiodic::Aperiodic;
use quantum::Quantum;
use std::collections::BTreeMap;

pub type MediumId = u32;
pub type JobId = u64;

/// A library's timing at its worst. One robot serves all drives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Machine {
    pub drives: usize,
    pub load: Seconds,
    pub unload: Seconds,
    /// From one place on a loaded medium to any other.
    pub locate: Seconds,
    /// Bytes a second at the slow end of a medium.
    pub rate: f64,
    /// A drive is given to a job for this long at a time.
    pub slice: Seconds,
    /// A medium that nobody wants stays in its drive for this long.
    pub idle: Seconds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Plans every load, read and unload anew at each arrival, and plays while it stages.
    #[default]
    Aperiodic,
    /// JEQS: the robot serves the drives in a fixed cycle, and recalls are periodic tasks.
    Quantum,
    /// The same, but a recall waits until it can begin in the very next cycle.
    EarlyQuantumOnly,
    /// In order of arrival, each staged whole before it starts.
    FirstCome,
}

impl std::str::FromStr for Strategy {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        Self::ALL
            .into_iter()
            .find(|strategy| strategy.name() == text)
            .ok_or_else(|| UnitError::new(text, "a scheduler; write aperiodic, jeqs, jeqs_eqt or fcfs"))
    }
}

impl Strategy {
    pub const ALL: [Self; 4] = [Self::Aperiodic, Self::Quantum, Self::EarlyQuantumOnly, Self::FirstCome];

    pub fn name(self) -> &'static str {
        match self {
            Self::Aperiodic => "aperiodic",
            Self::Quantum => "jeqs",
            Self::EarlyQuantumOnly => "jeqs_eqt",
            Self::FirstCome => "fcfs",
        }
    }
}

/// A reader who plays what a job stages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Playing {
    /// Bytes a second.
    pub rate: f64,
    /// What it can play before it needs the job's first byte.
    pub cover: Seconds,
}

/// Work on one medium. With no reader it has no deadline, and takes the time that others leave.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub medium: MediumId,
    pub bytes: u64,
    /// Bytes a second at which this job moves.
    pub speed: f64,
    pub playing: Option<Playing>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Load(MediumId),
    Unload(MediumId),
    Transfer { job: JobId, bytes: u64 },
}

/// What a drive does next, or else when to ask again if nothing happens meanwhile.
pub type Next = Result<Action, Option<Seconds>>;

struct Booked {
    job: Job,
    done: u64,
    promise: Option<Seconds>,
}

#[derive(Clone, Copy, Default)]
struct Drive {
    /// What it holds once its present action is over.
    holds: Option<MediumId>,
    /// The job at whose next byte its head is then.
    at: Option<JobId>,
    action: Option<Action>,
    /// When that ends, or ended.
    free_at: Seconds,
    failed: bool,
}

/// What every strategy knows.
struct Floor {
    machine: Machine,
    drives: Vec<Drive>,
    jobs: BTreeMap<JobId, Booked>,
}

impl Floor {
    fn robot_free_at(&self) -> Option<Seconds> {
        self.drives
            .iter()
            .find(|drive| matches!(drive.action, Some(Action::Load(_) | Action::Unload(_))))
            .map(|drive| drive.free_at)
    }

    /// The bytes of a job that are neither done nor under way.
    fn left(&self, id: JobId) -> u64 {
        let moving = self.drives.iter().find_map(|drive| match drive.action {
            Some(Action::Transfer { job, bytes }) if job == id => Some(bytes),
            _ => None,
        });
        self.jobs
            .get(&id)
            .map_or(0, |booked| booked.job.bytes.saturating_sub(booked.done + moving.unwrap_or(0)))
    }

    /// A slice of the job, of at most `time`. One that has outrun its estimate goes on.
    fn transfer(&self, job: JobId, time: Seconds) -> Action {
        let most = (self.jobs[&job].job.speed * time.min(self.machine.slice)).max(1.0) as u64;
        Action::Transfer {
            job,
            bytes: Some(self.left(job).min(most)).filter(|bytes| *bytes > 0).unwrap_or(most),
        }
    }
}

trait Planner: Send {
    fn admit(&mut self, floor: &mut Floor, job: JobId, now: Seconds);

    /// The job is about to leave the floor.
    fn withdraw(&mut self, floor: &Floor, job: JobId, now: Seconds);

    /// A drive has failed. The promises that depended on it are made anew.
    fn recover(&mut self, floor: &mut Floor, drive: usize, now: Seconds);

    fn next(&mut self, floor: &mut Floor, drive: usize, now: Seconds) -> Next;
}

pub struct Jukebox {
    floor: Floor,
    planner: Box<dyn Planner>,
    last_job: JobId,
}

impl Jukebox {
    pub fn new(machine: Machine, strategy: Strategy) -> Self {
        let planner: Box<dyn Planner> = match strategy {
            Strategy::Aperiodic | Strategy::FirstCome => {
                Box::new(Aperiodic::new(strategy == Strategy::FirstCome))
            }
            Strategy::Quantum | Strategy::EarlyQuantumOnly => {
                Box::new(Quantum::new(&machine, strategy == Strategy::EarlyQuantumOnly))
            }
        };
        Self {
            floor: Floor { machine, drives: vec![Drive::default(); machine.drives], jobs: BTreeMap::new() },
            planner,
            last_job: 0,
        }
    }

    pub fn submit(&mut self, job: Job, now: Seconds) -> JobId {
        self.last_job += 1;
        self.floor.jobs.insert(self.last_job, Booked { job, done: 0, promise: None });
        self.planner.admit(&mut self.floor, self.last_job, now);
        self.last_job
    }

    /// When the job's reader may start, once that is confirmed. It only moves later if a drive fails.
    pub fn promise(&self, job: JobId) -> Option<Seconds> {
        self.floor.jobs.get(&job)?.promise
    }

    /// The job is done, or no longer wanted.
    pub fn finish(&mut self, job: JobId, now: Seconds) {
        if self.floor.jobs.contains_key(&job) {
            self.planner.withdraw(&self.floor, job, now);
            self.floor.jobs.remove(&job);
        }
    }

    pub fn poll(&mut self, index: usize, now: Seconds) -> Next {
        if self.floor.drives[index].failed || self.floor.drives[index].action.is_some() {
            return Err(None);
        }
        let action = self.planner.next(&mut self.floor, index, now)?;
        let machine = &self.floor.machine;
        let drive = &mut self.floor.drives[index];
        let (holds, at, time) = match action {
            Action::Load(medium) => (Some(medium), None, machine.load),
            Action::Unload(_) => (None, None, machine.unload),
            Action::Transfer { job, bytes } => {
                let locate = if drive.at == Some(job) { 0.0 } else { machine.locate };
                (drive.holds, Some(job), locate + bytes as f64 / self.floor.jobs[&job].job.speed)
            }
        };
        *drive = Drive { holds, at, action: Some(action), free_at: now + time, failed: false };
        Ok(action)
    }

    /// The drive's action is over. A transfer has moved this many bytes.
    pub fn handle_done(&mut self, drive: usize, moved: u64, now: Seconds) {
        if let Some(Action::Transfer { job, .. }) = self.floor.drives[drive].action.take() {
            self.floor.jobs.entry(job).and_modify(|booked| booked.done += moved);
        }
        self.floor.drives[drive].free_at = now;
    }

    /// The drive's load has come to nothing, and it is empty.
    pub fn handle_empty(&mut self, drive: usize, now: Seconds) {
        self.floor.drives[drive] = Drive { free_at: now, ..Drive::default() };
    }

    /// The drive is out of use, and counts as empty, until [`Self::handle_empty`].
    pub fn handle_failure(&mut self, drive: usize, now: Seconds) {
        self.floor.drives[drive] = Drive { failed: true, ..Drive::default() };
        self.planner.recover(&mut self.floor, drive, now);
    }
}
