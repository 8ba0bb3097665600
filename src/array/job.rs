//! What a disk's worker can be given: a read for a stream, or any other task.

use super::health::Routing;
use crate::catalog::Ino;
use crate::disk::{Disk, DiskId, Pool};
use crate::layout::{ElementId, Run, span};
use crate::schedule::{Fetch, Scheduler, Track};
use crate::sync::Wakeup;
use crossbeam::channel::{Receiver, bounded};
use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub type DiskScheduler = Scheduler<Box<dyn ReadTrack>>;

/// A track whose fetches the workers can run. Its owner gets it back through [`Any`].
pub trait ReadTrack: Track<Work = Work> + Any + Send {}

pub enum Work {
    Read(Arc<dyn ReadJob>),
    Task(Task),
}

/// A read that other disks can stand in for.
pub trait ReadJob: Send + Sync {
    /// Returns the bytes that came from the disk.
    fn run(&self, disk: &dyn Disk, pool: &Arc<Pool>) -> Result<u64, ReadFault>;

    /// The reads that can take its place, now that it `has_failed`, or its disk is to be avoided.
    fn substitutes(&self, has_failed: bool, routing: Routing) -> Vec<Fetch<Work>>;

    fn element(&self) -> ElementId;

    fn suspect(&self) -> Suspect;
}

pub enum ReadFault {
    Io(io::Error),
    /// The data does not match its checksums.
    Seal,
}

/// A row in which a read found damage.
pub struct Suspect {
    pub ino: Ino,
    pub run: Arc<Run>,
    pub row: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Reads,
    /// If this fails, the disk no longer holds what the volume thinks it does.
    Writes,
    /// Sets space aside on the host. Its failure says nothing of the disk.
    Provisions,
}

/// Hands the outcome to whoever waits. It is called once the disk's health has been updated.
pub(super) type Completion = Box<dyn FnOnce() + Send>;
type Action = Box<dyn FnOnce(&dyn Disk) -> (Option<io::Error>, Completion) + Send>;

pub struct Task {
    pub(super) effect: Effect,
    pub(super) action: Action,
}

/// The outcome of a task that was queued.
pub struct Pending<R> {
    pub disk: DiskId,
    pub(super) effect: Effect,
    pub(super) outcome: Receiver<io::Result<R>>,
}

/// A job that runs `action` over the bytes `reach` of a disk, and then wakes `waiter`.
pub fn task<R: Send + 'static>(
    disk: DiskId,
    reach: Range<u64>,
    effect: Effect,
    waiter: Option<Wakeup>,
    action: impl FnOnce(&dyn Disk) -> io::Result<R> + Send + 'static,
) -> (Fetch<Work>, Pending<R>) {
    let (sender, outcome) = bounded(1);
    let action: Action = Box::new(move |disk| {
        let result = action(disk);
        let error = result.as_ref().err().map(|error| io::Error::new(error.kind(), error.to_string()));
        let complete = move || {
            // The waiter may have given up.
            let _ = sender.send(result);
            if let Some(waiter) = waiter {
                waiter.wake();
            }
        };
        (error, Box::new(complete))
    });
    let work = Work::Task(Task { effect, action });
    let fetch = Fetch { disk, position: reach.start, bytes: span(&reach), needed_at: 0, work };
    (fetch, Pending { disk, effect, outcome })
}
