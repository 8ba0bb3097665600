//! Builds the workers of the cold tier, and is what the rest of the volume sees of it.

use super::archive::Archiver;
use super::bookings::Bookings;
use super::direct::DirectReaders;
use super::evict::Evictor;
use super::import::Importer;
use super::jobs::Job;
use super::jobs::Tasks;
use super::libraries::{Libraries, STOP_LIMIT};
use super::options::TierOptions;
use super::policy::Policy;
use super::recall::Recalls;
use super::reclaim::Reclaimer;
use super::relist::Relister;
use super::removal::Remover;
use super::replica::Replica;
use super::scan::Scanner;
use super::task::Standing;
use super::trigger::RecallTrigger;
use super::upkeep::Upkeep;
use crate::array::DiskIo;
use crate::caller::Caller;
use crate::catalog::{Ino, LibraryId, LibrarySource};
use crate::file::{ColdTier, Files, Handle};
use crate::maintenance::Prober;
use crate::meta::Meta;
use crate::report::{DriveStatus, RecallStatus};
use crate::report::{Library, Progress, Reservation};
use crate::store::Store;
use crate::stream::Streams;
use crate::sync::{Detached, Mutex, Tally, Threads, Wakeup};
use crate::units::Rate;
use crate::{file, report};
use anyhow::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

/// How long the threads of recalls and tasks are waited for at the end.
const THREADS_LIMIT: Duration = Duration::from_secs(10);

pub struct Tier {
    libraries: Arc<Libraries>,
    evictor: Arc<Evictor>,
    recalls: Arc<Recalls>,
    bookings: Arc<Bookings>,
    tasks: Arc<Tasks>,
    policy: Arc<Policy>,
    policy_thread: Threads,
    threads: Detached,
}

impl Tier {
    /// Nothing runs by itself until [`Self::start`].
    pub fn new(
        io: &Arc<DiskIo>,
        store: &Arc<Store>,
        meta: &Arc<Meta>,
        streams: &Arc<Streams>,
        files: &Arc<Files>,
        prober: &Arc<Prober>,
        options: TierOptions,
    ) -> Arc<Self> {
        let lifecycle = io.lifecycle();
        let threads = Detached::default();
        let libraries = Arc::new(Libraries {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            options,
            open: Mutex::default(),
            writer_turn: Mutex::default(),
            looks: Tally::default(),
        });
        let evictor = Arc::new(Evictor {
            lifecycle: lifecycle.clone(),
            store: store.clone(),
            meta: meta.clone(),
            streams: streams.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            options,
        });
        let recalls = Arc::new(Recalls {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            evictor: evictor.clone(),
            threads: threads.clone(),
            under_way: Mutex::default(),
            direct: DirectReaders::default(),
        });
        let bookings = Arc::new(Bookings {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            streams: streams.clone(),
            files: files.clone(),
            prober: prober.clone(),
            recalls: recalls.clone(),
            staging: Mutex::default(),
        });
        let archiver = Arc::new(Archiver {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            prober: prober.clone(),
            libraries: libraries.clone(),
            recalls: recalls.clone(),
        });
        let relister = Arc::new(Relister { meta: meta.clone(), libraries: libraries.clone() });
        let replica = Arc::new(Replica {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            recalls: recalls.clone(),
            turn: Mutex::default(),
        });
        let scanner = Scanner { meta: meta.clone(), libraries: libraries.clone() };
        let importer = Arc::new(Importer {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            libraries: libraries.clone(),
            recalls: recalls.clone(),
            replica: replica.clone(),
            scanner,
        });
        let upkeep = Arc::new(Upkeep {
            meta: meta.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            archiver: archiver.clone(),
            options,
            relister: relister.clone(),
        });
        let reclaimer = Reclaimer { meta: meta.clone(), libraries: libraries.clone() };
        let remover = Remover {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            replica: replica.clone(),
        };
        let tasks = Arc::new(Tasks {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            libraries: libraries.clone(),
            evictor: evictor.clone(),
            recalls: recalls.clone(),
            archiver: archiver.clone(),
            replica: replica.clone(),
            importer: importer.clone(),
            upkeep: upkeep.clone(),
            options,
            threads: threads.clone(),
            relister,
            reclaimer,
            remover,
            all: Mutex::default(),
        });
        let policy = Arc::new(Policy {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            libraries: libraries.clone(),
            evictor: evictor.clone(),
            recalls: recalls.clone(),
            archiver: archiver.clone(),
            tasks: tasks.clone(),
            upkeep: upkeep.clone(),
            bookings: bookings.clone(),
            options,
            is_hurried: false.into(),
            wakeup: Wakeup::default(),
        });
        let tier = Arc::new(Self {
            libraries,
            evictor,
            recalls,
            bookings,
            tasks,
            policy,
            policy_thread: Threads::default(),
            threads,
        });
        files.set_cold_tier(Arc::downgrade(&tier) as _);
        tier
    }

    /// Puts the stored bookings in force, and on a volume that is written, starts the policy.
    pub fn start(&self) {
        self.bookings.resume();
        if self.libraries.lifecycle.is_read_only() {
            return;
        }
        self.libraries.look_for_needed_media();
        let policy = self.policy.clone();
        self.policy_thread.spawn("policy", move || policy.run());
    }

    /// Call once the volume is closing. With `puts_media_away`, it waits for the drives to be emptied.
    pub fn stop(&self, puts_media_away: bool) {
        assert!(self.libraries.lifecycle.is_closing());
        self.policy.wakeup.wake();
        self.libraries.stop(if puts_media_away { STOP_LIMIT } else { Duration::ZERO });
        self.threads.wait(THREADS_LIMIT);
        self.policy_thread.join();
    }

    /// Returns the library's number. A description that is known already is read again.
    pub fn add_library(&self, source: LibrarySource) -> Result<LibraryId> {
        self.libraries.add_library(source, || !self.recalls.is_idle())
    }

    pub fn libraries(&self) -> Vec<Library> {
        self.libraries.list()
    }

    /// Starts the job, and returns the number by which to ask after it.
    pub fn submit(&self, job: Job) -> Result<u64> {
        self.tasks.submit(job)
    }

    pub fn standing(&self, number: u64) -> Result<Standing> {
        self.tasks.standing(number)
    }

    /// Books a clip in advance. With no `length`, the booking lasts for the clip's playing time.
    pub fn reserve(&self, ino: Ino, at: SystemTime, length: Option<Duration>) -> Result<Reservation> {
        self.bookings.reserve(ino, at, length)
    }

    pub fn cancel_reservation(&self, id: u64) -> Result<()> {
        self.bookings.cancel_reservation(id)
    }

    pub fn reservations(&self) -> Vec<Reservation> {
        self.bookings.reservations()
    }

    /// Has the policy do now what it would do soon.
    pub fn hurry(&self) {
        self.policy.hurry();
    }

    /// The work that is not finished.
    pub fn tasks(&self) -> Vec<Progress> {
        // The policy is asked first, since it submits its tasks before it counts as done.
        let is_policy_due = self.policy.is_hurried.load(SeqCst);
        let mut tasks = self.tasks.running();
        if is_policy_due {
            tasks.push(Progress {
                task: report::Task::Archive,
                done_bytes: 0,
                total_bytes: 0,
                seconds_left: None,
                error: None,
            });
        }
        tasks
    }

    /// What is known to be wrong, for `status`.
    pub fn problems(&self) -> Vec<String> {
        self.libraries.problems()
    }

    pub fn recalls(&self) -> Vec<RecallStatus> {
        self.recalls.describe()
    }

    pub fn drives(&self) -> Vec<DriveStatus> {
        self.libraries.drives()
    }
}

impl ColdTier for Tier {
    fn attach(&self, handle: &mut Handle, rate: Option<Rate>, counts_as_use: bool) {
        RecallTrigger::attach(&self.recalls, handle, rate, counts_as_use);
    }

    fn recall_whole(&self, ino: Ino, caller: &Caller) -> file::Result<()> {
        self.recalls.recall_whole(ino, caller)
    }

    fn evict_bytes(&self, bytes: u64) {
        self.evictor.evict_bytes(bytes);
    }
}
