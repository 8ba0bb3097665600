//! What must hold after every step. It looks at copies of the media, through a mount of their own.

use super::World;
use super::shelves::{good_copies, is_cold};
use crate::catalog::superblock::Superblock;
use crate::disk::DiskSet;
use crate::report::Health;
use crate::volume::tests::bench::{Mounted, eventually};

impl World {
    pub fn audit(&mut self, volume: &Mounted) {
        self.drives.assert_nothing_foreign_was_written();
        let gone = self.drives.visibly_gone();
        eventually("a disk that is gone was not called healthy", || {
            volume.look_at_disks();
            let status = volume.status();
            status.health != Health::Healthy || status.disks.iter().all(|disk| !gone.contains(&disk.path))
        });

        let view = || {
            let config = volume.meta().config();
            (config, volume.io().health().failed(), volume.status().health)
        };
        let before = view();
        let mut snapshot = self.drives.snapshot();
        let is_steady = view() == before;
        let (config, failed, health) = before;
        assert_ne!(health, Health::Damaged, "{:?}", volume.status().damaged_files);

        // A healthy volume can spare any disks that its redundancy allows, and any volume those that it calls failed.
        let mut members = Vec::from_iter(config.disks(|_| true).iter());
        self.random.shuffle(&mut members);
        let spared = match health {
            _ if !is_steady => DiskSet::default(),
            Health::Healthy => members.into_iter().take(self.redundancy.tolerance()).collect(),
            _ => failed,
        };
        let spared = Vec::from_iter(spared.iter().filter_map(|disk| Some(config.member(disk)?.uuid)));
        snapshot.disks.retain(|disk| {
            Superblock::read(&**disk).is_ok_and(|found| !spared.contains(&found.superblock.disk))
        });

        let copy = snapshot.try_mount("ro,degraded").unwrap();
        for (name, bytes) in &self.files {
            let ino = copy.find(name);
            if is_cold(&copy.meta().view(), ino) {
                assert!(!good_copies(&copy.meta().view(), ino, bytes).is_empty(), "{name} has no good copy");
            } else {
                assert!(
                    copy.content(ino).is_ok_and(|found| found == *bytes),
                    "{name} is lost, when {health:?}"
                );
            }
        }
    }
}
