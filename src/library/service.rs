//! One library at work. A thread for each drive makes the moves that the scheduler picks, and then lends
//! the drive to whichever [`Visit`] has its turn.

use super::{Cartridge, Fault, Library, medium};
use crate::caller::POLL;
use crate::catalog::CHUNK;
use crate::report::DriveStatus;
use crate::schedule::Seconds;
use crate::schedule::jukebox::{Action, Job, JobId, Jukebox, Machine, MediumId, Playing, Strategy};
use crate::sync::{Condvar, Mutex, MutexGuard, rank, spawn};
use crate::units::show_name;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use uuid::Uuid;

/// A drive that has failed is tried again after this long.
const DRIVE_REST: Seconds = 600.0;
/// Planning takes time with the square of this.
const MOST_VISITS: usize = 1024;

#[derive(Default)]
struct Drive {
    holds: Option<(Cartridge, PathBuf)>,
    action: Option<Action>,
    /// Since when, why, and on which medium.
    failure: Option<(Seconds, String, MediumId)>,
    last_job: Option<JobId>,
    loads: u64,
}

struct Guest {
    cartridge: Cartridge,
    /// The drive that it has been lent, and the bytes that it may move and has moved.
    turn: Option<(usize, u64, u64)>,
    is_working: bool,
    /// Bytes that it must still move before any count towards its job.
    run_up: u64,
    fault: Option<Fault>,
}

struct State {
    jukebox: Jukebox,
    drives: Vec<Drive>,
    guests: BTreeMap<JobId, Guest>,
    /// The scheduler knows media by their places, since what is in one can turn out to be another.
    places: BTreeMap<String, MediumId>,
    stopping: bool,
}

pub struct LibraryService {
    pub library: Box<dyn Library>,
    /// With room for the chunk by which a turn can overrun, and for our own delays.
    pub machine: Machine,
    state: Mutex<State, rank::LibraryService>,
    changed: Condvar,
    epoch: Instant,
}

impl LibraryService {
    pub fn start(library: Box<dyn Library>, strategy: Strategy) -> Arc<Self> {
        let own = library.machine();
        let machine = Machine {
            locate: own.locate + 2.0 * CHUNK as f64 / own.rate + 0.1,
            slice: own.slice.max(0.05),
            ..own
        };
        let drives = (0..machine.drives).map(|_| Drive::default()).collect();
        let state = State {
            jukebox: Jukebox::new(machine, strategy),
            drives,
            guests: BTreeMap::new(),
            places: BTreeMap::new(),
            stopping: false,
        };
        let service = Arc::new(Self {
            library,
            machine,
            state: state.into(),
            changed: Condvar::new(),
            epoch: Instant::now(),
        });
        for drive in 0..machine.drives {
            let service = service.clone();
            spawn("drive", move || service.serve(drive));
        }
        service
    }

    /// Ends all visits and puts the media away, waiting for that no longer than `patience`.
    pub fn stop(&self, patience: Duration) {
        let mut state = self.state.lock();
        state.stopping = true;
        self.changed.notify_all();
        self.changed.wait_while_for(
            &mut state,
            |state| state.drives.iter().any(|drive| drive.holds.is_some() || drive.action.is_some()),
            patience,
        );
    }

    fn now(&self) -> Seconds {
        self.epoch.elapsed().as_secs_f64()
    }

    pub fn drives(&self, library: u32) -> Vec<DriveStatus> {
        let describe = |(drive, number): (&Drive, u32)| DriveStatus {
            library,
            number,
            state: match drive.action {
                _ if drive.failure.is_some() => "failed",
                Some(Action::Load(_)) => "loading",
                Some(Action::Unload(_)) => "unloading",
                Some(Action::Transfer { .. }) => "busy",
                None => "idle",
            }
            .into(),
            medium: drive.holds.as_ref().map(|(cartridge, _)| show_name(cartridge.name.as_bytes())),
            failure: drive.failure.as_ref().map(|(_, why, _)| why.clone()),
            loads: drive.loads,
        };
        self.state.lock().drives.iter().zip(0..).map(describe).collect()
    }

    /// Asks for a medium, to move about `bytes` at `speed` or the drive's rate. With a `label`, it must bear that.
    pub fn visit(
        self: &Arc<Self>,
        name: String,
        label: Option<Uuid>,
        bytes: u64,
        speed: f64,
        playing: Option<Playing>,
    ) -> Visit {
        let mut state = self.state.lock();
        let now = self.now();
        let is_full = state.guests.len() >= MOST_VISITS;
        let fresh = state.places.len() as MediumId;
        let cartridge = Cartridge { id: *state.places.entry(name.clone()).or_insert(fresh), name };
        let job =
            Job { medium: cartridge.id, bytes: bytes.max(1), speed: speed.min(self.machine.rate), playing };
        let job = (!is_full).then(|| state.jukebox.submit(job, now));
        state.guests.extend(job.map(|job| {
            (
                job,
                Guest { cartridge: cartridge.clone(), turn: None, is_working: false, run_up: 0, fault: None },
            )
        }));
        self.changed.notify_all();
        Visit { service: self.clone(), job, cartridge, label }
    }

    fn serve(&self, index: usize) {
        let mut state = self.state.lock();
        loop {
            let now = self.now();
            if state.drives[index].failure.take_if(|(since, ..)| now > *since + DRIVE_REST).is_some() {
                state.jukebox.handle_empty(index, now);
            }
            let is_robot_free = state
                .drives
                .iter()
                .all(|drive| !matches!(drive.action, Some(Action::Load(_) | Action::Unload(_))));
            let next = match &state.drives[index].holds {
                None if state.stopping => return,
                Some((cartridge, _)) if state.stopping => {
                    is_robot_free.then_some(Action::Unload(cartridge.id)).ok_or(None)
                }
                _ => state.jukebox.poll(index, now),
            };
            let Ok(action) = next else {
                let rested = state.drives[index].failure.as_ref().map(|(since, ..)| since + DRIVE_REST + 1.0);
                let until = next.err().flatten().or(rested);
                self.changed.wait_for(
                    &mut state,
                    until.map_or(Duration::MAX, |until| Duration::from_secs_f64((until - now).max(0.0))),
                );
                continue;
            };
            state.drives[index].action = Some(action);
            self.changed.notify_all();
            match action {
                Action::Load(medium) => self.load(&mut state, index, medium),
                Action::Unload(_) => self.unload(&mut state, index),
                Action::Transfer { job, bytes } => self.lend(&mut state, index, job, bytes),
            }
            state.drives[index].action = None;
            self.changed.notify_all();
        }
    }

    fn load(&self, state: &mut MutexGuard<State>, index: usize, medium: MediumId) {
        let Some(cartridge) = state
            .guests
            .values()
            .map(|guest| guest.cartridge.clone())
            .find(|cartridge| cartridge.id == medium)
        else {
            return state.jukebox.handle_empty(index, self.now());
        };
        match MutexGuard::unlocked(state, || self.library.load(&cartridge, index)) {
            Ok(root) => {
                let drive = &mut state.drives[index];
                drive.holds = Some((cartridge, root));
                drive.last_job = None;
                drive.loads += 1;
                state.jukebox.handle_done(index, 0, self.now());
            }
            Err(fault) => self.blame(state, index, &cartridge, fault),
        }
    }

    fn unload(&self, state: &mut MutexGuard<State>, index: usize) {
        let Some((cartridge, _)) = state.drives[index].holds.clone() else {
            return state.jukebox.handle_empty(index, self.now());
        };
        let outcome = MutexGuard::unlocked(state, || self.library.unload(&cartridge, index));
        state.drives[index].holds = None;
        match outcome {
            Ok(()) => state.jukebox.handle_empty(index, self.now()),
            Err(fault) => self.blame(state, index, &cartridge, fault),
        }
    }

    fn lend(&self, state: &mut MutexGuard<State>, index: usize, job: JobId, bytes: u64) {
        state.guests.entry(job).and_modify(|guest| guest.turn = Some((index, bytes, 0)));
        self.changed.notify_all();
        // A guest that dawdles does not keep the drive from those who have a promise.
        let mut moved = 0;
        let until = self.now() + self.machine.locate + self.machine.slice;
        while let Some(&Guest { turn: Some((_, allowed, so_far)), is_working, .. }) = state.guests.get(&job) {
            moved = so_far;
            if moved >= allowed || !is_working && self.now() > until {
                state.guests.entry(job).and_modify(|guest| guest.turn = None);
            } else {
                self.changed.wait_for(state, POLL);
            }
        }
        if state.drives[index].holds.is_some() {
            state.jukebox.handle_done(index, moved, self.now());
        }
    }

    /// The drive is empty after a fault. Where it is unclear which is bad, the drive takes the blame, until
    /// the medium fails in a second one too, or there is no other.
    fn blame(&self, state: &mut State, index: usize, cartridge: &Cartridge, fault: Fault) {
        let now = self.now();
        let name = show_name(cartridge.name.as_bytes());
        let earlier = state
            .drives
            .iter()
            .position(|drive| drive.failure.as_ref().is_some_and(|(.., medium)| *medium == cartridge.id));
        let has_others = state.drives.iter().filter(|drive| drive.failure.is_none()).count() > 1;
        state.drives[index].holds = None;
        if let (Fault::Drive(why), None, true) = (&fault, earlier, has_others) {
            tracing::error!(
                "drive {index} has failed with medium {name} ({why}); its work goes to the others"
            );
            state.drives[index].failure = Some((now, why.clone(), cartridge.id));
            return state.jukebox.handle_failure(index, now);
        }
        if let (Fault::Drive(_), Some(cleared)) = (&fault, earlier) {
            state.drives[cleared].failure = None;
            state.jukebox.handle_empty(cleared, now);
        }
        state.jukebox.handle_empty(index, now);
        for (job, guest) in state.guests.iter_mut().filter(|(_, guest)| guest.cartridge.id == cartridge.id) {
            guest.fault = Some(fault.clone());
            state.jukebox.finish(*job, now);
        }
    }
}

pub fn unlabelled() -> Fault {
    Fault::Offline("it is offline: what is in its place has no label".into())
}

/// Changers and people put media in the wrong places, and an unmounted disk leaves an empty folder.
pub fn check_label(root: &Path, expected: Uuid) -> Result<(), Fault> {
    match medium::label(root).map_err(|error| Fault::Medium(format!("it cannot be read: {error}")))? {
        Some(found) if found == expected => Ok(()),
        Some(_) => Err(Fault::Offline(
            "another medium is in its place; `reelfs library import` finds them all again".into(),
        )),
        None => Err(unlabelled()),
    }
}

/// Business on one medium. It ends when dropped.
pub struct Visit {
    service: Arc<LibraryService>,
    /// `None` if the queue was full.
    job: Option<JobId>,
    cartridge: Cartridge,
    label: Option<Uuid>,
}

impl Visit {
    /// From now on the medium must bear this label.
    pub fn expect_label(&mut self, label: Option<Uuid>) {
        self.label = label;
    }

    /// When its reader may start, once that is confirmed.
    pub fn promise(&self) -> Option<Instant> {
        let promise = self.service.state.lock().jukebox.promise(self.job?)?;
        self.service.epoch.checked_add(Duration::try_from_secs_f64(promise).ok()?)
    }

    /// Waits for a turn, and runs `work` on the medium's folder. It moves about `bytes`, and keeps no file
    /// open. An error names the medium.
    pub fn access<T>(
        &self,
        bytes: u64,
        is_wanted: &dyn Fn() -> bool,
        mut work: impl FnMut(&Path) -> io::Result<T>,
    ) -> Result<T, Fault> {
        self.with_drive(bytes, is_wanted, |_, root| {
            work(root).map_err(|error| Fault::File(error.to_string()))
        })
    }

    /// The next `bytes` only lead up to those that were asked for.
    pub fn run_up(&self, bytes: u64) {
        self.job.inspect(|job| {
            _ = self.service.state.lock().guests.entry(*job).and_modify(|guest| guest.run_up = bytes)
        });
    }

    /// The medium's label and the room on it. One that `may_be_new` gets a label, if it can be written.
    pub fn survey(
        &self,
        may_be_new: bool,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<(Option<Uuid>, u64), Fault> {
        let survey = |root: &Path| {
            let mut label = medium::label(root)?;
            if label.is_none() && may_be_new {
                label = Some(Uuid::new_v4()).filter(|label| medium::write_label(root, *label).is_ok());
            }
            let room = if label.is_some() { medium::room(root, self.service.library.capacity())? } else { 0 };
            io::Result::Ok((label, room))
        };
        self.with_drive(0, is_wanted, |_, root| {
            survey(root).map_err(|error| Fault::Medium(format!("it cannot be read: {error}")))
        })
    }

    /// See [`Library::settle`].
    pub fn settle(&self, is_wanted: &dyn Fn() -> bool) -> Result<(), Fault> {
        self.with_drive(0, is_wanted, |drive, _| {
            self.service
                .library
                .settle(&self.cartridge, drive)
                .map_err(|fault| Fault::Medium(fault.to_string()))
        })
    }

    fn with_drive<T>(
        &self,
        bytes: u64,
        is_wanted: &dyn Fn() -> bool,
        mut work: impl FnMut(usize, &Path) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let service = &self.service;
        let named = |fault: &Fault| fault.naming(&super::title(&self.cartridge.name));
        let job = self.job.ok_or_else(|| {
            named(&Fault::Cancelled(format!(
                "{MOST_VISITS} requests wait for its library already; try again later"
            )))
        })?;
        let mut state = service.state.lock();
        loop {
            if !MutexGuard::unlocked(&mut state, is_wanted) || state.stopping {
                return Err(named(&Fault::Cancelled("it is no longer waited for".into())));
            }
            let guest = state.guests.get_mut(&job).expect("it is ours");
            guest.fault.as_ref().map_or(Ok(()), |fault| Err(named(fault)))?;
            let Some((drive, ..)) = guest.turn.filter(|(_, allowed, moved)| moved < allowed) else {
                service.changed.wait_for(&mut state, POLL);
                continue;
            };
            guest.is_working = true;
            let root = state.drives[drive].holds.as_ref().map(|(_, root)| root.clone()).unwrap_or_default();
            let locates = state.drives[drive].last_job.replace(job) != Some(job);
            let outcome = MutexGuard::unlocked(&mut state, || {
                service.library.transfer(&self.cartridge, drive, bytes, locates)?;
                // Reading the label moves a tape, so within a visit it is enough that it is still there.
                if locates || !medium::has_label(&root) {
                    self.check_label(&root)?;
                }
                // A disk that was unmounted meanwhile has not lost its files.
                work(drive, &root).map_err(|fault| self.check_label(&root).err().unwrap_or(fault))
            });
            state.drives[drive].last_job.take_if(|_| outcome.is_err());
            let Guest { turn, is_working, run_up, .. } = state.guests.get_mut(&job).expect("it is ours");
            *is_working = false;
            // Even a look at the medium counts for something, so that every turn ends.
            for (_, _, moved) in turn.iter_mut() {
                *moved += bytes.max(1 << 16).saturating_sub(std::mem::take(run_up))
            }
            service.changed.notify_all();
            match outcome {
                Err(fault @ Fault::Drive(_)) => {
                    *turn = None;
                    service.blame(&mut state, drive, &self.cartridge, fault);
                }
                outcome => return outcome.map_err(|fault| named(&fault)),
            }
        }
    }

    fn check_label(&self, root: &Path) -> Result<(), Fault> {
        self.label.map_or(Ok(()), |expected| check_label(root, expected))
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(job) = self.job {
            let mut state = self.service.state.lock();
            state.guests.remove(&job);
            state.jukebox.finish(job, self.service.now());
            self.service.changed.notify_all();
        }
    }
}
