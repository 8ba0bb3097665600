//! A copy of the metadata in a file: a header, a superblock, and a checkpoint. `docs/format.md` has the layout.

use crate::caller::Caller;
use crate::catalog::log::{Reader, Replay, checkpoint};
use crate::catalog::superblock::{COPY_LEN, Config, LogCopy, LogPlace, Superblock};
use crate::catalog::{Loaded, Salvage};
use crate::disk::{BLOCK, Disk, DiskId, FileDisk};
use crate::report::BackedUp;
use crate::units::show_path;
use crate::volume::Volume;
use anyhow::{Context, Result, anyhow, ensure};
use std::io::Read;
use std::path::Path;

const MAGIC: &[u8] = b"REELBKUP";
/// The magic has a block of its own, so that a backup is never taken for a disk.
const CHECKPOINT_POSITION: u64 = BLOCK + COPY_LEN;

/// The bytes of a backup of all that is stored now.
pub fn make_backup(volume: &Volume) -> Result<(BackedUp, Vec<u8>)> {
    volume.files().sync_all(&Caller::internal())?;
    let id = fastrand::u64(..);
    // With the log locked, no disk joins or leaves between the two.
    let log = volume.meta().lock_log();
    let mut config = Config::clone(&volume.meta().config());
    let catalog = volume.meta().view();
    let frames = checkpoint(id, &catalog);
    let inodes = catalog.inode_count();
    drop((catalog, log));

    config.log = LogPlace { id, copies: Vec::new(), known_len: frames.len() as u64, clean: true };
    let label = config.label.clone();
    let uuid = config.uuid.to_string();
    let disk = config.members().next().map(|(_, member)| member.uuid).expect("a volume has a disk");
    let mut bytes = MAGIC.to_vec();
    bytes.resize(BLOCK as usize, 0);
    bytes.extend_from_slice(&Superblock { disk, config }.encode());
    bytes.resize(CHECKPOINT_POSITION as usize, 0);
    bytes.extend(frames);
    Ok((BackedUp { label, uuid, inodes, bytes: bytes.len() as u64 }, bytes))
}

/// The volume as it was when the backup at `path` was made.
pub fn read_backup_header(path: &Path) -> anyhow::Result<Config> {
    let name = show_path(path);
    let not_a_backup = || format!("{name} is not a file that `reelfs backup` has made");
    let found = path.metadata().with_context(|| format!("cannot open {name}"))?;
    ensure!(found.is_file(), not_a_backup());
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).with_context(|| format!("cannot open {name}"))?;
    file.take(CHECKPOINT_POSITION).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.starts_with(MAGIC), not_a_backup());
    let superblock =
        Superblock::decode(bytes.get(BLOCK as usize..).unwrap_or_default()).map_err(|error| match error {
            crate::catalog::superblock::SuperblockError::Newer(_) => anyhow!("{name} {error}"),
            _ => anyhow!("the start of the backup {name} is damaged; take another"),
        })?;
    Ok(superblock.config)
}

/// A backup that is damaged or cut short gives what it still has, and says what it has lost.
pub fn read(path: &Path) -> anyhow::Result<(Config, Loaded)> {
    let config = read_backup_header(path)?;
    let file = FileDisk::peek(path)?;
    let frames = CHECKPOINT_POSITION..file.size().max(CHECKPOINT_POSITION);
    let copy = LogCopy { disk: DiskId(0), pieces: vec![frames] };
    let replay = Replay::new(vec![Reader::new(&file, &copy, &config.log)], &config.log);
    let loaded = Loaded::from_entries(&config, replay, Salvage::Yes)?;
    Ok((config, loaded))
}
