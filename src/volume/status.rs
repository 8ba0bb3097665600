//! What `status` and `info` report.

use super::{Result, Volume};
use crate::catalog::Ino;
use crate::catalog::superblock::{DiskState, Member};
use crate::disk::{DiskId, DiskSet};
use crate::report::{DiskCondition, DiskStatus, Health, Info, Memory, RateSource, Status};
use crate::stream::Caller;
use std::sync::Arc;

impl Volume {
    /// The booked part of the busiest disk's bookable time.
    pub(super) fn load(&self) -> f64 {
        let disks = self.config.read().disks(|_| true).minus(self.engine.health.outlook().untrusted);
        disks.iter().map(|disk| self.engine.disk_load(disk).0.booked).fold(0.0, f64::max)
    }

    pub fn status(&self) -> Status {
        let (config, census, health) =
            (self.config.read().clone(), self.engine.census(), &self.engine.health);
        let disks: Vec<_> = config.members().map(|(disk, member)| self.disk_status(disk, member)).collect();
        let ((capacity_bytes, available_bytes), (reserved_bytes, reservable_bytes)) =
            (self.capacity(), self.engine.reserved_memory());
        let damaged_files = self.damaged_files();
        let tasks = self.tasks();
        let problems = self.problems(&disks, &damaged_files, &tasks);
        let failure = self.failure();
        let catalog = self.catalog.read();
        let periodic = self
            .engine
            .periodic_clips()
            .into_iter()
            .filter_map(|ino| self.describe_periodic(&catalog, ino))
            .collect();
        drop(catalog);
        Status {
            uuid: config.uuid.to_string(),
            label: config.label,
            pid: std::process::id(),
            redundancy: config.redundancy,
            layout: config.layout,
            element_bytes: config.element,
            round_seconds: config.round.as_secs_f64(),
            health: if failure.is_some() || !health.covers(health.outlook().untrusted) {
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
            load: self.load(),
            memory: Memory {
                budget_bytes: self.memory.budget,
                reservable_bytes,
                reserved_bytes,
                slack_bytes: self.engine.slack_memory.total(),
            },
            late_rounds: disks.iter().map(|disk| disk.late_rounds).sum(),
            disks,
            streams: census
                .streams
                .into_iter()
                .map(|(ino, stream)| crate::report::StreamStatus { path: self.path(ino), ..stream })
                .collect(),
            periodic,
            recalls: self.describe_recalls(),
            drives: self.cold.drives(),
            reservations: self.reservations(),
            published: None,
            metrics: None,
            admitted: census.admitted,
            refused: census.refused,
            refusals: census
                .refusals
                .into_iter()
                .map(|(ino, refusal)| crate::report::Refused { path: self.path(ino), ..refusal })
                .collect(),
            stalls: census.stalls,
            tasks,
            damaged_files,
            events: Vec::new(),
        }
    }

    fn disk_status(&self, disk: DiskId, member: &Member) -> DiskStatus {
        let (health, (load, read_bytes, written_bytes)) = (&self.engine.health, self.engine.disk_load(disk));
        let (damaged, repaired) = self.chores.damaged_cells.lock().get(&disk).copied().unwrap_or_default();
        let condition = self.array.condition(disk);
        let used_bytes = self.space.lock().used_on(disk);
        DiskStatus {
            number: disk.0,
            path: self.disk_name(disk, member),
            node: member.node,
            state: match member.state {
                _ if health.is_written_around(disk) => DiskCondition::Slow,
                _ if health.down().contains(disk) || condition.away.is_some() => DiskCondition::Failed,
                // A stale disk that a read-only mount uses as a last resort.
                _ if self.array.member(disk).is_none() => DiskCondition::Failed,
                DiskState::Rebuilding { .. } => DiskCondition::Rebuilding,
                _ if health.outlook().slow.contains(disk) => DiskCondition::Slow,
                _ if member.leaving => DiskCondition::Draining,
                _ => DiskCondition::Ok,
            },
            size_bytes: member.size,
            used_bytes,
            rate: self.engine.model(disk).rate,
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
            damaged_cells: member.damaged.saturating_add(damaged),
            repaired_cells: member.repaired.saturating_add(repaired),
        }
    }

    pub fn info(self: &Arc<Self>, ino: Ino) -> Result<Info> {
        let (handle, caller) = (self.attach_handle(ino)?, Caller::internal());
        if !self.is_being_written(ino) {
            self.store(&handle.file, &caller)?;
        }
        self.probe_for(ino, &caller)?;
        let rate = self.playing_rate(ino, &caller)?;
        self.expect_staging(&handle.file);
        let refusal = rate
            .and_then(|rate| self.engine.would_admit(&handle.file.source, rate).err())
            .map(|refusal| refusal.to_string());
        let path = self.path(ino);
        let catalog = self.catalog.read();
        let (stat, clip) = (self.stat_in(&catalog, ino)?, catalog.get(ino)?.clip());
        let periodic = self.describe_periodic(&catalog, ino);
        let tier = self.tier(&catalog, ino).into();
        let map = handle.file.source.map.read();
        let disks =
            map.runs(&(0..u64::MAX)).fold(DiskSet::default(), |disks, (_, run)| disks.union(run.disks()));
        Ok(Info {
            path,
            size_bytes: stat.attrs.size,
            rate,
            rate_source: match (self.stated_rate(&catalog, ino), clip) {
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
            redundancy: self.redundancy,
            tier,
            absent_bytes: map.absent(),
            pinned: self.is_pinned(&catalog, ino),
            copies: super::cold::describe_copies(&catalog, ino),
            disks: disks.iter().map(|disk| disk.0).collect(),
            extents: map.all().len() as u64,
            periodic,
            admissible: refusal.is_none(),
            refusal,
        })
    }
}
