//! Finds the log on disks that have lost all their superblocks, by reading them from end to end.

use crate::catalog::log::{Entry, Header, decode};
use crate::catalog::superblock::{Config, DiskState, LogPlace, Member};
use crate::catalog::{Loaded, Record, Salvage, Timestamp};
use crate::disk::{BLOCK, Buffer, Disk, DiskModel, DiskSet, MAX_DISKS};
use crate::layout::Redundancy;
use crate::units::MIB;
use anyhow::{Context, Result};
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// One read of the search. A bad sector hides this much.
const STEP: u64 = MIB;
/// Frames that are remembered, of all logs that the disks have ever held. A log has some ten thousand.
const MOST_FRAMES: usize = 1 << 24;
/// The members' sizes are not known, and only have to be large enough for their rows.
const ANY_SIZE: u64 = 1 << 56;

/// Where a whole frame lies.
struct Sighting {
    disk: usize,
    position: u64,
    header: Header,
}

#[derive(Default)]
struct FoundLog {
    /// By their offset in the log.
    frames: BTreeMap<u64, Sighting>,
    /// The last change to an inode that it records.
    newest: Timestamp,
}

#[derive(Default)]
struct FoundLogs {
    by_id: HashMap<u64, FoundLog>,
    frames: usize,
}

/// The catalog of the log with the latest change, and a configuration that suits its rows.
pub fn find_metadata(disks: &[Arc<dyn Disk>], progress: &dyn Fn(u64, u64)) -> Result<(Config, Loaded)> {
    let logs = Mutex::new(FoundLogs::default());
    let done = AtomicU64::new(0);
    let total = disks.iter().map(|disk| disk.size()).sum();
    std::thread::scope(|scope| {
        let logs = &logs;
        let done = &done;
        let scans = disks
            .iter()
            .enumerate()
            .map(|(index, disk)| scope.spawn(move || scan(index, &**disk, logs, done)));
        let scans = Vec::from_iter(scans);
        while !scans.iter().all(|scan| scan.is_finished()) {
            progress(done.load(Relaxed), total);
            std::thread::sleep(Duration::from_millis(50));
        }
    });
    let logs = logs.into_inner().by_id;
    // A checkpoint has the same times as the log that it replaces, and is the shorter of the two.
    let newest = logs.into_values().max_by_key(|log| (log.newest, std::cmp::Reverse(log.frames.len())));
    let log = newest.context(
        "these disks hold no reelfs superblock and no metadata; with a backup of the metadata, try --catalog",
    )?;

    let mut config = any_config(&*disks[0]);
    let loaded = Loaded::from_entries(&config, entries(&log, disks), Salvage::Yes)?;
    let runs = loaded.catalog.files(0).flat_map(|(_, _, map)| map.read().rows());
    let in_use = runs.fold(DiskSet::default(), |disks, (run, _)| disks.union(run.disks()));
    let last = in_use.iter().last().map_or(0, |disk| disk.index());
    config.members.truncate(last + 1);
    Ok((config, loaded))
}

fn scan(index: usize, disk: &dyn Disk, logs: &Mutex<FoundLogs>, done: &AtomicU64) {
    let mut buffer = Buffer::zeroed(STEP as usize);
    for start in (0..disk.size()).step_by(STEP as usize) {
        let bytes = &mut buffer[..STEP.min(disk.size() - start) as usize];
        done.fetch_add(bytes.len() as u64, Relaxed);
        if disk.read(start, &mut [bytes]).is_err() {
            continue;
        }
        for (block, position) in bytes.chunks(BLOCK as usize).zip((start..).step_by(BLOCK as usize)) {
            let Some(header) = Header::parse(block) else { continue };
            let Some(payload) = read_payload(disk, position, header) else { continue };
            logs.lock().note(Sighting { disk: index, position, header }, &payload);
        }
    }
}

impl FoundLogs {
    fn note(&mut self, sighting: Sighting, payload: &[u8]) {
        if self.frames == MOST_FRAMES {
            return;
        }
        self.frames += 1;
        let log = self.by_id.entry(sighting.header.id).or_default();
        for record in decode(payload).flatten() {
            if let Record::Inode { attrs, .. } = record {
                log.newest = log.newest.max(attrs.changed);
            }
        }
        log.frames.insert(sighting.header.offset, sighting);
    }
}

fn read_payload(disk: &dyn Disk, position: u64, header: Header) -> Option<Vec<u8>> {
    if position + header.frame_len() > disk.size() {
        return None;
    }
    let mut frame = Buffer::zeroed(header.frame_len() as usize);
    disk.read(position, &mut [&mut frame]).ok()?;
    header.payload(&frame).map(<[u8]>::to_vec)
}

/// The log's frames in order, with a gap wherever one is missing.
fn entries(log: &FoundLog, disks: &[Arc<dyn Disk>]) -> impl Iterator<Item = Entry> {
    let mut expected = 0;
    log.frames.iter().flat_map(move |(&offset, Sighting { disk, position, header })| {
        let end = offset.saturating_add(header.frame_len());
        let gap = (offset > expected).then_some(Entry::Gap(expected..offset));
        expected = end;
        let frame = match read_payload(&*disks[*disk], *position, *header) {
            Some(payload) => Entry::Frame { offset, payload },
            None => Entry::Gap(offset..end),
        };
        gap.into_iter().chain([frame])
    })
}

/// Each run records its own code and disks, so reading needs next to nothing of the configuration.
fn any_config(disk: &dyn Disk) -> Config {
    let member = || Member {
        size: ANY_SIZE,
        last_seen_as: "an unknown disk".into(),
        ..Member::new(disk, DiskModel::INSTANT, DiskState::Active)
    };
    Config {
        element: MIB,
        round: Duration::from_secs(1),
        log: LogPlace { known_len: u64::MAX, ..LogPlace::default() },
        ..Config::new("unknown".into(), Redundancy::None, (0..MAX_DISKS).map(|_| Some(member())).collect())
    }
}
