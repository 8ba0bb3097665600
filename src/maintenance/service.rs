//! Builds the workers of this part, and starts and stops their threads.

use super::backlog::{Backlog, SETTLING_TIME};
use super::board::TaskBoard;
use super::disks::DiskAdmin;
use super::passes::{Passes, wanted_tasks};
use super::periodic::PeriodicClips;
use super::probe::Prober;
use super::rebalance::Rebalancer;
use super::rejoin::Rejoiner;
use super::relayout::Relayout;
use super::repair::Repairer;
use crate::array::DiskIo;
use crate::caller::{Caller, POLL};
use crate::disk::DiskId;
use crate::file::{Files, Result};
use crate::meta::{Event, Meta};
use crate::report::{Progress, Task};
use crate::store::Store;
use crate::stream::Streams;
use crate::sync::{Mutex, Threads};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub struct Maintenance {
    io: Arc<DiskIo>,
    meta: Arc<Meta>,
    files: Arc<Files>,
    board: Arc<TaskBoard>,
    prober: Arc<Prober>,
    periodic: Arc<PeriodicClips>,
    relayout: Arc<Relayout>,
    repairer: Arc<Repairer>,
    disks: Arc<DiskAdmin>,
    rejoiner: Rejoiner,
    passes: Passes,
    to_probe: Backlog,
    to_lay_out: Backlog,
    threads: Threads,
}

impl Maintenance {
    /// Nothing runs until [`Self::start`].
    pub fn new(
        io: &Arc<DiskIo>,
        store: &Arc<Store>,
        meta: &Arc<Meta>,
        streams: &Arc<Streams>,
        files: &Arc<Files>,
    ) -> Arc<Self> {
        let lifecycle = io.lifecycle();
        let board = Arc::new(TaskBoard::default());
        let prober = Arc::new(Prober { meta: meta.clone(), files: files.clone(), turn: Mutex::default() });
        let periodic = Arc::new(PeriodicClips {
            io: io.clone(),
            store: store.clone(),
            meta: meta.clone(),
            streams: streams.clone(),
            refused: Mutex::default(),
        });
        let relayout = Arc::new(Relayout {
            store: store.clone(),
            meta: meta.clone(),
            files: files.clone(),
            prober: prober.clone(),
            periodic: periodic.clone(),
        });
        let repairer = Arc::new(Repairer {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            store: store.clone(),
            meta: meta.clone(),
            files: files.clone(),
            unsaved: Mutex::default(),
            is_repairing: false.into(),
        });
        let disks = Arc::new(DiskAdmin {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            store: store.clone(),
            meta: meta.clone(),
            files: files.clone(),
            board: board.clone(),
        });
        let rejoiner = Rejoiner {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            store: store.clone(),
            meta: meta.clone(),
            board: board.clone(),
        };
        let rebalancer = Rebalancer {
            store: store.clone(),
            meta: meta.clone(),
            files: files.clone(),
            relayout: relayout.clone(),
            board: board.clone(),
        };
        let passes = Passes {
            io: io.clone(),
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            repairer: repairer.clone(),
            board: board.clone(),
            disks: disks.clone(),
            rebalancer,
        };
        let wakeup = board.rejoin_wakeup.clone();
        io.array().listen(move || wakeup.wake());
        let maintenance = Arc::new(Self {
            io: io.clone(),
            meta: meta.clone(),
            files: files.clone(),
            board,
            prober,
            periodic,
            relayout,
            repairer,
            disks,
            rejoiner,
            passes,
            to_probe: Backlog::default(),
            to_lay_out: Backlog::default(),
            threads: Threads::default(),
        });
        let subscribed = Arc::downgrade(&maintenance);
        meta.subscribe(move |event| {
            if let Some(maintenance) = subscribed.upgrade() {
                maintenance.follow(event);
            }
        });
        maintenance
    }

    /// On a read-only volume, only disks that return are seen to.
    pub fn start(self: &Arc<Self>) {
        let spawn = |name, body: fn(&Self)| {
            let maintenance = self.clone();
            self.threads.spawn(name, move || body(&maintenance));
        };
        spawn("rejoin", |this| this.rejoiner.run());
        if self.io.lifecycle().is_read_only() {
            return;
        }
        let catalog = self.meta.view();
        for (ino, inode, _) in catalog.files(0) {
            if inode.attrs.needs_probe {
                self.to_probe.add(ino, Duration::ZERO);
            }
            if self.relayout.is_untidy(&catalog, ino) {
                self.to_lay_out.add(ino, SETTLING_TIME);
            }
        }
        drop(catalog);
        spawn("probe", |this| {
            let lifecycle = this.io.lifecycle();
            let probe = |ino| this.prober.probe(ino, &Caller::internal(), &|| lifecycle.is_closing());
            this.to_probe.run(lifecycle, &this.meta, &this.files, probe);
        });
        spawn("relayout", |this| {
            this.to_lay_out.run(this.io.lifecycle(), &this.meta, &this.files, |ino| this.relayout.tidy(ino))
        });
        spawn("repair", |this| this.repairer.run());
        spawn("passes", |this| this.passes.run());
    }

    /// Call once the volume is closing.
    pub fn stop(&self) {
        self.to_probe.wake();
        self.to_lay_out.wake();
        self.board.task_wakeup.wake();
        self.board.rejoin_wakeup.wake();
        self.io.wake_suspects_receiver();
        self.threads.join();
    }

    pub fn prober(&self) -> &Arc<Prober> {
        &self.prober
    }

    pub fn periodic(&self) -> &PeriodicClips {
        &self.periodic
    }

    pub fn relayout(&self) -> &Relayout {
        &self.relayout
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn disks(&self) -> &DiskAdmin {
        &self.disks
    }

    /// Whether `path` leads to this very member, which is back in use by now, or was before.
    pub fn take_back(&self, disk: DiskId, path: &Path) -> Result<bool> {
        self.rejoiner.take_back(disk, path)
    }

    /// The work that is not finished.
    pub fn tasks(&self) -> Vec<Progress> {
        let mut tasks =
            Vec::from_iter(wanted_tasks(&self.meta.config()).map(|task| self.board.progress(task)));
        tasks.extend(self.to_probe.progress(Task::Probe, &self.files, |_| true));
        let is_untidy = |ino| self.relayout.is_untidy(&self.meta.view(), ino);
        tasks.extend(self.to_lay_out.progress(Task::Relayout, &self.files, is_untidy));
        tasks
    }

    /// Gives stuck tasks another try.
    pub fn retry(&self) {
        self.board.retry();
    }

    /// Makes all waiting work due now, and returns when the damage that reads have met is repaired.
    pub fn hurry(&self) -> Result<()> {
        self.to_probe.hurry();
        self.to_lay_out.hurry();
        let lifecycle = self.io.lifecycle();
        while !lifecycle.is_read_only() && self.repairer.is_busy() {
            lifecycle.require_writable()?;
            std::thread::sleep(POLL / 10);
        }
        Ok(())
    }

    fn follow(&self, event: Event) {
        match event {
            Event::Written(ino) => {
                self.to_lay_out.add(ino, SETTLING_TIME);
                self.to_probe.add(ino, Duration::ZERO);
            }
            Event::LayoutWanted(ino) => self.to_lay_out.add(ino, Duration::ZERO),
            Event::Dropped { ino, was_periodic: true } => self.periodic.withdraw(ino),
            Event::Dropped { .. } | Event::Changed(_) | Event::EntryRemoved { .. } => {}
        }
    }
}
