//! What `status` and `info` report.

use crate::array::{DiskIo, DiskStats};
use crate::caller::Caller;
use crate::catalog::Ino;
use crate::catalog::superblock::{DiskState, Member};
use crate::disk::{DiskId, DiskSet};
use crate::file::{Files, Handle, Result};
use crate::maintenance::Maintenance;
use crate::meta::{Meta, settings};
use crate::report::{DiskCondition, DiskStatus, Health, Info, Memory, Progress, RateSource, Status};
use crate::store::Store;
use crate::stream::{Stats, Streams};
use crate::tier::{Tier, describe_copies};
use std::sync::Arc;

/// Gathers the state of all parts.
pub struct Reporter {
    pub(super) io: Arc<DiskIo>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    pub(super) files: Arc<Files>,
    pub(super) tier: Arc<Tier>,
    pub(super) maintenance: Arc<Maintenance>,
    pub(super) memory_budget: u64,
}

impl Reporter {
    pub fn status(&self) -> Status {
        let config = self.meta.config();
        let stats = Stats::of(&self.streams);
        let health = self.io.health();
        let disks: Vec<_> = config.members().map(|(disk, member)| self.disk_status(disk, member)).collect();
        let (capacity_bytes, available_bytes) = self.meta.capacity();
        let (reserved_bytes, reservable_bytes) = self.io.schedule(|scheduler, _| scheduler.memory());
        let damaged_files = self.meta.damaged_files();
        let tasks = self.tasks();
        let problems = self.problems(&disks, &damaged_files, &tasks);
        let failure = self.failure();
        let catalog = self.meta.view();
        let periodic = self
            .maintenance
            .periodic()
            .clips()
            .into_iter()
            .filter_map(|ino| self.maintenance.periodic().describe_periodic(&catalog, ino))
            .collect();
        drop(catalog);
        Status {
            uuid: config.uuid.to_string(),
            label: config.label.clone(),
            pid: std::process::id(),
            redundancy: config.redundancy,
            layout: config.layout,
            element_bytes: config.element,
            round_seconds: config.round.as_secs_f64(),
            health: if failure.is_some() || !health.covers(health.untrusted()) {
                Health::Failed
            } else if !damaged_files.is_empty() {
                Health::Damaged
            } else if !problems.is_empty() {
                Health::Degraded
            } else {
                Health::Healthy
            },
            failure,
            problems,
            capacity_bytes,
            available_bytes,
            load: self.io.load(),
            memory: Memory {
                budget_bytes: self.memory_budget,
                reservable_bytes,
                reserved_bytes,
                slack_bytes: self.io.slack_memory().total(),
            },
            late_rounds: disks.iter().map(|disk| disk.late_rounds).sum(),
            disks,
            streams: stats
                .streams
                .into_iter()
                .map(|(ino, stream)| crate::report::StreamStatus { path: self.meta.path(ino), ..stream })
                .collect(),
            periodic,
            recalls: self.tier.recalls(),
            drives: self.tier.drives(),
            reservations: self.tier.reservations(),
            published: None,
            metrics: None,
            admitted: stats.totals.admitted,
            refused: stats.totals.refused,
            refusals: stats
                .refusals
                .into_iter()
                .map(|(ino, refusal)| crate::report::Refused { path: self.meta.path(ino), ..refusal })
                .collect(),
            stalls: stats.totals.stalls,
            tasks,
            damaged_files,
            events: Vec::new(),
        }
    }

    fn disk_status(&self, disk: DiskId, member: &Member) -> DiskStatus {
        let health = self.io.health();
        let DiskStats { load, read_bytes, written_bytes } = self.io.stats(disk);
        let unsaved = self.maintenance.repairer().unsaved_damage(disk);
        let condition = self.io.array().condition(disk);
        let used_bytes = self.store.space().used_on(disk);
        DiskStatus {
            number: disk.0,
            path: self.maintenance.disks().disk_name(disk, member),
            node: member.node,
            state: match member.state {
                _ if self.io.is_written_around(disk) => DiskCondition::Slow,
                _ if health.down().contains(disk) || condition.away.is_some() => DiskCondition::Failed,
                // A stale disk that a read-only mount uses as a last resort.
                _ if self.io.array().member(disk).is_none() => DiskCondition::Failed,
                DiskState::Rebuilding { .. } => DiskCondition::Rebuilding,
                _ if health.routing().slow.contains(disk) => DiskCondition::Slow,
                _ if member.leaving => DiskCondition::Draining,
                _ => DiskCondition::Ok,
            },
            size_bytes: member.size,
            used_bytes,
            rate: self.io.model(disk).rate,
            seek_seconds: member.model.seek.as_secs_f64(),
            latency_seconds: member.model.latency.as_secs_f64(),
            slowdown: load.slowdown,
            load: load.booked,
            queued: load.queued as u64,
            reserved_seconds: load.reserved_time,
            slack_seconds: load.slack_time,
            read_bytes,
            written_bytes,
            late_rounds: load.late_rounds,
            io_errors: condition.errors,
            damaged_cells: member.damaged.saturating_add(unsaved.damaged),
            repaired_cells: member.repaired.saturating_add(unsaved.repaired),
        }
    }

    pub fn info(&self, ino: Ino) -> Result<Info> {
        let handle = Handle::hold(&self.files, ino)?;
        let caller = Caller::internal();
        if !self.files.is_being_written(ino) {
            self.files.flush(ino, &caller)?;
        }
        self.maintenance.prober().probe_for(ino, &caller)?;
        let rate = self.maintenance.prober().playing_rate(ino, &caller)?;
        handle.expect_staging();
        let refusal = rate
            .and_then(|rate| self.streams.would_admit(handle.source(), rate).err())
            .map(|refusal| refusal.to_string());
        let path = self.meta.path(ino);
        let catalog = self.meta.view();
        let stat = self.files.stat_in(&catalog, ino)?;
        let clip = catalog.get(ino)?.clip();
        let periodic = self.maintenance.periodic().describe_periodic(&catalog, ino);
        let tier = self.files.tier(&catalog, ino).into();
        let map = handle.source().map.read().clone();
        let disks =
            map.runs(&(0..u64::MAX)).fold(DiskSet::default(), |disks, (_, run)| disks.union(run.disks()));
        Ok(Info {
            path,
            size_bytes: stat.attrs.size,
            rate,
            rate_source: match (settings::stated_rate(&catalog, ino), clip) {
                (Some((_, true)), _) => RateSource::Set,
                (Some((_, false)), _) => RateSource::Inherited,
                (None, Some(clip)) if clip.indexed => RateSource::Index,
                (None, Some(_)) => RateSource::Mean,
                (None, None) if stat.attrs.needs_probe => RateSource::Pending,
                (None, None) => RateSource::None,
            },
            container: clip.map(|clip| crate::units::show_name(clip.container.as_bytes())),
            duration_seconds: clip.map(|clip| clip.duration.as_secs_f64()),
            mean_rate: clip.map(|clip| clip.mean),
            layout: stat.attrs.layout,
            redundancy: self.store.redundancy(),
            tier,
            absent_bytes: map.absent(),
            pinned: settings::is_pinned(&catalog, ino),
            copies: describe_copies(&catalog, ino),
            disks: disks.iter().map(|disk| disk.0).collect(),
            extents: map.all().len() as u64,
            periodic,
            admissible: refusal.is_none(),
            refusal,
        })
    }

    /// Why the volume takes no changes, if it does not.
    fn failure(&self) -> Option<String> {
        let health = self.io.health();
        let outage = || Some(format!("it waits for {}, and goes on when enough are back", health.outage()?));
        health.broken().map(str::to_owned).or_else(outage)
    }

    /// All that is known to be wrong. The volume is healthy only when this is nothing.
    fn problems(&self, disks: &[DiskStatus], damaged_files: &[String], tasks: &[Progress]) -> Vec<String> {
        let mut problems = Vec::from_iter(self.failure());
        let remedy = "`reelfs extract` copies what is left; restore from a backup, or delete";
        match damaged_files.len() {
            0 => {}
            1 => problems.push(format!("1 file is damaged beyond repair; {remedy} it")),
            count => problems.push(format!("{count} files are damaged beyond repair; {remedy} them")),
        }
        for disk in disks {
            let problem = self.disk_problem(disk);
            problems.extend(problem.map(|problem| format!("disk {} ({}) {problem}", disk.number, disk.path)));
        }
        for task in tasks {
            let stuck =
                |error| format!("the {} cannot go on: {error}; `reelfs settle` tries it again", task.task);
            problems.extend(task.error.as_ref().map(stuck));
        }
        problems.extend(self.files.write_problems());
        problems.extend(self.tier.problems());
        problems
    }

    fn disk_problem(&self, status: &DiskStatus) -> Option<String> {
        let disk = DiskId(status.number);
        let health = self.io.health();
        let condition = self.io.array().condition(disk);
        let remedy = "attach it again and it catches up, or run `reelfs disk replace`";
        Some(match (status.state, condition.away) {
            _ if self.io.is_written_around(disk) => "does not answer, and catches up when it does".into(),
            (_, Some(away)) => format!("is out: {}; {remedy}", away.trouble),
            (DiskCondition::Failed, None) => format!("has failed; {remedy}"),
            _ if condition.is_deleted => {
                "has been deleted or replaced as a file, and is lost at unmounting; run `reelfs disk replace`"
                    .into()
            }
            _ if !health.untrusted().contains(disk) => return None,
            _ if self.meta.config().absences.contains_key(&disk) => "is catching up on what it missed".into(),
            _ => "is being rebuilt".into(),
        })
    }

    /// The background work that is not finished.
    pub fn tasks(&self) -> Vec<Progress> {
        if self.io.lifecycle().is_read_only() {
            return Vec::new();
        }
        let mut tasks = self.maintenance.tasks();
        tasks.extend(self.tier.tasks());
        tasks
    }
}
