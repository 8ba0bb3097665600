//! All that is known to be wrong with a volume. It is healthy only when this is nothing.

use super::Volume;
use crate::disk::{DiskId, DiskSet};
use crate::report::{DiskCondition, DiskStatus, Progress};

impl Volume {
    /// Why the volume takes no changes, if it does not.
    pub(super) fn failure(&self) -> Option<String> {
        let health = &self.engine.health;
        let outage = || Some(format!("it waits for {}, and goes on when enough are back", health.outage()?));
        health.broken().map(str::to_owned).or_else(outage)
    }

    /// Fails if closing the disks would lose files, because too many of their images have been deleted.
    pub fn require_lasting_disks(&self) -> anyhow::Result<()> {
        let members = self.config.read().disks(|_| true);
        let is_deleted = |disk: &DiskId| self.array.member(*disk).is_some_and(|member| member.is_deleted());
        let deleted: DiskSet = members.iter().filter(is_deleted).collect();
        let health = &self.engine.health;
        anyhow::ensure!(
            deleted.is_empty() || health.covers(deleted.union(health.outlook().untrusted)),
            "the images of {} have been deleted or replaced, and would go for good. The volume stays mounted; \
             run `reelfs disk replace` on each, or give the volume up with `kill {}`",
            Vec::from_iter(deleted.iter().map(|disk| disk.to_string())).join(", "),
            std::process::id()
        );
        Ok(())
    }

    pub(super) fn problems(
        &self,
        disks: &[DiskStatus],
        damaged_files: &[String],
        tasks: &[Progress],
    ) -> Vec<String> {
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
        problems.extend(self.write_problems());
        problems.extend(self.cold_problems());
        problems
    }

    fn disk_problem(&self, status: &DiskStatus) -> Option<String> {
        let (disk, health) = (DiskId(status.number), &self.engine.health);
        let condition = self.array.condition(disk);
        let remedy = "attach it again and it catches up, or run `reelfs disk replace`";
        Some(match (status.state, condition.away) {
            _ if health.is_written_around(disk) => "does not answer, and catches up when it does".into(),
            (_, Some(away)) => format!("is out: {}; {remedy}", away.trouble),
            (DiskCondition::Failed, None) => format!("has failed; {remedy}"),
            _ if condition.is_deleted => {
                "has been deleted or replaced as a file, and is lost at unmounting; run `reelfs disk replace`"
                    .into()
            }
            _ if !health.outlook().untrusted.contains(disk) => return None,
            _ if self.config.read().absences.contains_key(&disk) => "is catching up on what it missed".into(),
            _ => "is being rebuilt".into(),
        })
    }
}
