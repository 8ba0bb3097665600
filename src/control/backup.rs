//! `reelfs backup`. The daemon's reply is followed by the backup's bytes, which the command writes to the file.

use super::{Admin, LONGEST_REPLY, Reply, Request, mounts, receive, send};
use crate::offline::read_backup_header;
use crate::report::BackedUp;
use crate::units::show_path;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fs, io};

impl Admin {
    /// Writes a copy of the volume's metadata to `path`. It replaces only an earlier backup of the same volume.
    pub fn backup(&self, path: &Path) -> Result<BackedUp> {
        let name = show_path(path);
        let path = mounts::resolve(path);
        let is_inside = mounts::containing(&path)?.is_some_and(|mount| mount.word == self.mount.word);
        ensure!(
            !is_inside,
            "{name} lies inside the volume, and would be lost with it; keep the backup elsewhere"
        );
        let is_empty = path.metadata().map_or(true, |found| found.is_file() && found.len() == 0);
        if !is_empty {
            let earlier =
                read_backup_header(&path).context("nothing else is overwritten, so name a new file")?;
            ensure!(
                earlier.uuid.to_string() == self.status()?.uuid,
                "{name} is the backup of another volume ({:?}); name a new file",
                earlier.label
            );
        }

        let stream = self.connect()?;
        send(&stream, &Request::Backup)?;
        let mut reader = BufReader::new(stream);
        let mut line = Vec::new();
        reader.by_ref().take(LONGEST_REPLY).read_until(b'\n', &mut line)?;
        let reply: Reply<BackedUp> = receive(&line[..], LONGEST_REPLY)?;
        let report = reply.map_err(anyhow::Error::msg)?;
        replace(&path, reader, report.bytes).with_context(|| format!("cannot write {name}"))?;
        Ok(report)
    }
}

/// Leaves either what was at `path`, or all `len` bytes. Only their owner can read them, as they hold every name.
fn replace(path: &Path, bytes: impl Read, len: u64) -> io::Result<()> {
    let partial = path.with_file_name(format!(".reelfs-backup-{}", uuid::Uuid::new_v4().simple()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
    let write = || {
        if io::copy(&mut bytes.take(len), &mut file)? < len {
            return Err(io::Error::other("the daemon has ended meanwhile"));
        }
        file.sync_all()?;
        fs::rename(&partial, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&partial))?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
