//! Films that exist only in the catalog, for measuring what a library costs that nobody has the disks for.

use crate::caller::Caller;
use crate::catalog::{Attrs, Backing, Ino, Kind, Record, Request};
use crate::disk::Access;
use crate::volume::{MountOptions, Opened, Volume};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

/// Enters `count` files of `len` bytes in an empty volume, named by their numbers. Their rows are placed as
/// any others, and never written, so they cannot be read.
pub fn enter_phantoms(disks: &[PathBuf], count: u64, len: u64) -> Result<()> {
    let volume = Volume::open(Opened::from_paths(disks, Access::Write)?, &MountOptions::default())?;
    let enter = |number: u64| {
        let attrs = Attrs::new(Kind::File, 0o644, 0, 0);
        let ino = volume
            .names()
            .make(Ino::ROOT, Some(number.to_string().as_bytes()), attrs, None, &Caller::internal())?
            .ino;
        let mut request = Request {
            range: 0..len,
            layout: volume.meta().default_layout(),
            turn: ino.0,
            shunned: Default::default(),
            home: Default::default(),
        };
        let mut plot = None;
        let mut rows = Vec::new();
        while !request.range.is_empty() {
            let (run, row) =
                volume.store().space().place(&request, &mut plot).context("the volume is full")?;
            request.range.start = run.row_range(row).end;
            rows.pop_if(|(last, _)| *last == run);
            rows.push((run, request.range.start));
        }
        volume.store().space().release_plot(plot);
        let mut catalog = volume.meta().transact(&Caller::internal())?;
        rows.into_iter().for_each(|(run, end)| {
            catalog.record(Record::Map { ino, range: run.base..end, backing: Some(Backing::Stored(run)) })
        });
        catalog.update(ino, |attrs| attrs.size = len);
        Ok(())
    };
    let entered = (|| {
        ensure!(volume.names().inode_count() == 1, "the volume is not empty");
        (0..count).try_for_each(enter)
    })();
    entered.and(Ok(volume.close()?))
}
