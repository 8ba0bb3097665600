//! The parts of a volume, and the order in which they start and stop.

use super::namespace::Namespace;
use super::opening::{Opened, Prepared, Storage};
use super::options::MountOptions;
use super::planning::Planner;
use super::published::Published;
use super::status::Reporter;
use super::xattr::Xattrs;
use crate::array::DiskIo;
use crate::caller::Caller;
use crate::catalog::Ino;
use crate::file::{Files, Result, WriteThreads};
use crate::maintenance::Maintenance;
use crate::meta::Meta;
use crate::report::{Info, Progress, Status};
use crate::stream::Streams;
use crate::tier::Tier;
use std::sync::Arc;

pub struct Volume {
    io: Arc<DiskIo>,
    #[cfg(any(test, feature = "bench"))]
    store: Arc<crate::store::Store>,
    meta: Arc<Meta>,
    streams: Arc<Streams>,
    files: Arc<Files>,
    /// `None` on a volume that is only read.
    write_threads: Option<WriteThreads>,
    maintenance: Arc<Maintenance>,
    tier: Arc<Tier>,
    names: Namespace,
    xattrs: Arc<Xattrs>,
    published: Published,
    planner: Planner,
    reporter: Reporter,
}

impl Volume {
    /// Opens a volume for use, recovering from a crash if there was one.
    pub fn open(disks: Opened, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let volume = Self::start(disks.prepare_mount(options)?, options)?;
        volume.meta.find_lost_extents();
        if !options.read_only {
            volume.files.resume();
        }
        volume.tier.start();
        volume.maintenance.start();
        Ok(volume)
    }

    /// Brings up all parts from the bottom, with the threads that store, but none that work on their own.
    pub fn start(prepared: Prepared, options: &MountOptions) -> anyhow::Result<Arc<Self>> {
        let Storage { io, store, meta, memory } = prepared.start(options)?;
        let lifecycle = io.lifecycle();
        let streams = Streams::start(io.clone(), options.sessions);
        let files = Files::new(io.clone(), store.clone(), meta.clone(), streams.clone());
        let write_threads = if options.read_only { None } else { Some(WriteThreads::start(&files)) };
        let maintenance = Maintenance::new(&io, &store, &meta, &streams, &files);
        maintenance.periodic().resume();
        let tier = Tier::new(&io, &store, &meta, &streams, &files, maintenance.prober(), options.cold);

        let names = Namespace {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            streams: streams.clone(),
            files: files.clone(),
            maintenance: maintenance.clone(),
            scanners: options.scanners.clone(),
        };
        let xattrs = Arc::new(Xattrs {
            lifecycle: lifecycle.clone(),
            meta: meta.clone(),
            files: files.clone(),
            maintenance: maintenance.clone(),
        });
        let published = Published { meta: meta.clone(), files: files.clone() };
        let planner = Planner {
            io: io.clone(),
            meta: meta.clone(),
            files: files.clone(),
            maintenance: maintenance.clone(),
            xattrs: xattrs.clone(),
        };
        let reporter = Reporter {
            io: io.clone(),
            store: store.clone(),
            meta: meta.clone(),
            streams: streams.clone(),
            files: files.clone(),
            tier: tier.clone(),
            maintenance: maintenance.clone(),
            memory_budget: memory.budget,
        };
        Ok(Arc::new(Self {
            io,
            #[cfg(any(test, feature = "bench"))]
            store,
            meta,
            streams,
            files,
            write_threads,
            maintenance,
            tier,
            names,
            xattrs,
            published,
            planner,
            reporter,
        }))
    }

    /// Stores everything, marks the volume clean and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        let lifecycle = self.io.lifecycle();
        lifecycle.begin_closing();
        self.io.set_outage_limit(Some(self.io.array().options().unattended_wait()));
        self.tier.stop(true);
        self.maintenance.stop();
        let mut outcome = Ok(());
        if !lifecycle.is_read_only() {
            // What can be stored is, even if some file cannot be.
            let stored = self.files.sync_all(&Caller::internal());
            let closed = self.meta.close();
            outcome = stored.and(closed.map_err(Into::into));
        }
        // A log that could not be closed may still be written to, under the claims.
        if lifecycle.is_stopped() {
            self.io.array().release();
        }
        self.stop();
        outcome
    }

    /// Ends all threads, writing nothing more. The disks go first, since that ends every wait for them.
    pub fn stop(&self) {
        self.io.stop();
        self.streams.stop();
        self.tier.stop(false);
        self.maintenance.stop();
        if let Some(threads) = &self.write_threads {
            threads.stop();
        }
        self.meta.stop();
        self.files.clear();
    }

    /// Hurries the background work along, and returns what is left of it. When nothing is, all that
    /// was closed is durable. With `retry`, stuck tasks try again.
    pub fn settle(&self, retry: bool) -> Result<Vec<Progress>> {
        self.io.lifecycle().require_available()?;
        if retry {
            self.maintenance.retry();
            self.tier.hurry();
        }
        self.files.flush_finished()?;
        self.maintenance.hurry()?;
        let tasks = self.reporter.tasks();
        if tasks.is_empty() {
            self.meta.sync(&Caller::internal())?;
        }
        Ok(tasks)
    }

    pub fn status(&self) -> Status {
        self.reporter.status()
    }

    pub fn info(&self, ino: Ino) -> Result<Info> {
        self.reporter.info(ino)
    }

    pub fn io(&self) -> &DiskIo {
        &self.io
    }

    #[cfg(any(test, feature = "bench"))]
    pub fn store(&self) -> &crate::store::Store {
        &self.store
    }

    pub fn meta(&self) -> &Meta {
        &self.meta
    }

    pub fn files(&self) -> &Arc<Files> {
        &self.files
    }

    pub fn maintenance(&self) -> &Maintenance {
        &self.maintenance
    }

    pub fn tier(&self) -> &Tier {
        &self.tier
    }

    pub fn names(&self) -> &Namespace {
        &self.names
    }

    pub fn xattrs(&self) -> &Xattrs {
        &self.xattrs
    }

    pub fn published(&self) -> &Published {
        &self.published
    }

    pub fn planner(&self) -> &Planner {
        &self.planner
    }
}
