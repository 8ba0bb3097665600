//! The daemon's side of the admin socket.

use super::{DiskSpec, Reply, Request, address, peer_uid, read_request, send};
use crate::caller::IO_LIMIT;
use crate::disk::{Access, is_remote};
use crate::maintenance::NewDisk;
use crate::offline::create_image;
use crate::offline::make_backup;
use crate::report::Status;
use crate::sync::{Tally, spawn};
use crate::volume::Volume;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, to_value};
use std::io;
use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const MOST_CONNECTIONS: u64 = 64;
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);

pub struct Server {
    listener: UnixListener,
    pub word: String,
}

/// A client that waits to hear that the volume is unmounted.
pub struct Unmount(UnixStream);

impl Unmount {
    pub fn answer(self, outcome: &Result<()>) {
        reply(&self.0, outcome.as_ref().map(|()| Value::Null));
    }
}

fn reply(stream: &UnixStream, outcome: Result<Value, &anyhow::Error>) {
    let reply: Reply<Value> = outcome.map_err(|error| format!("{error:#}"));
    // A client that has gone needs no answer.
    let _ = send(stream, &reply);
}

impl Server {
    pub fn bind() -> io::Result<Self> {
        let word = uuid::Uuid::new_v4().simple().to_string()[..8].to_owned();
        Ok(Self { listener: UnixListener::bind_addr(&address(&word)?)?, word })
    }

    /// Answers on threads of its own, for the rest of the process's life. `complete` adds what only the daemon knows.
    pub fn start(
        self,
        volume: Arc<Volume>,
        complete: impl Fn(Status) -> Status + Send + Sync + 'static,
        on_unmount: impl Fn(Unmount) + Send + Sync + 'static,
    ) {
        let on_unmount = Arc::new(on_unmount);
        let complete = Arc::new(complete);
        let connections = Tally::default();
        spawn("admin", move || {
            for stream in self.listener.incoming().flatten() {
                let is_allowed =
                    peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == nix::unistd::geteuid().as_raw());
                let counted = connections.lease_within(1, MOST_CONNECTIONS);
                if !is_allowed || counted.is_none() {
                    let cause = if is_allowed {
                        "too many commands at once; try again"
                    } else {
                        "only root and the user who mounted the volume may manage it"
                    };
                    reply(&stream, Err(&anyhow::anyhow!(cause)));
                    continue;
                }
                let volume = volume.clone();
                let on_unmount = on_unmount.clone();
                let complete = complete.clone();
                spawn("admin", move || {
                    let _counted = counted;
                    let patient = stream
                        .set_read_timeout(Some(CLIENT_PATIENCE))
                        .and(stream.set_write_timeout(Some(CLIENT_PATIENCE)));
                    match patient
                        .and_then(|()| read_request(&stream))
                        .context("the daemon does not understand the request; is it an older reelfs?")
                    {
                        Ok(Request::Unmount) => on_unmount(Unmount(stream)),
                        Ok(Request::Backup) => send_backup(&volume, &stream),
                        request => reply(
                            &stream,
                            request
                                .and_then(|request| carry_out(&volume, request, &*complete))
                                .as_ref()
                                .cloned(),
                        ),
                    }
                });
            }
        });
    }
}

fn send_backup(volume: &Volume, mut stream: &UnixStream) {
    match make_backup(volume) {
        Ok((report, bytes)) => {
            // The client's disk may have to spin up. If the client has gone, nobody needs to hear.
            let _ = stream.set_write_timeout(Some(IO_LIMIT));
            let _ = send(stream, &Reply::Ok(report)).and_then(|()| stream.write_all(&bytes));
        }
        Err(error) => reply(stream, Err(&error)),
    }
}

fn carry_out(volume: &Arc<Volume>, request: Request, complete: &dyn Fn(Status) -> Status) -> Result<Value> {
    Ok(match request {
        Request::Status => to_value(complete(volume.status()))?,
        Request::Info { inode } => to_value(volume.info(crate::fuse::ino_of(inode))?)?,
        Request::Settle { retry } => to_value(volume.settle(retry)?)?,
        Request::Plan { clips, layout, apply } => {
            let clips =
                Vec::from_iter(clips.into_iter().map(|(inode, entry)| (crate::fuse::ino_of(inode), entry)));
            to_value(volume.planner().plan(&clips, layout, apply)?)?
        }
        Request::AddLibrary { source } => to_value(volume.tier().add_library(source)?)?,
        Request::Reserve { inode, at, length } => {
            to_value(volume.tier().reserve(crate::fuse::ino_of(inode), at, length)?)?
        }
        Request::Cancel { booking } => to_value(volume.tier().cancel_reservation(booking)?)?,
        Request::Libraries => to_value(volume.tier().libraries())?,
        Request::Submit(job) => to_value(volume.tier().submit(job)?)?,
        Request::Standing { order } => to_value(volume.tier().standing(order)?)?,
        Request::Scrub { wanted } => to_value(volume.maintenance().disks().scrub(wanted)?)?,
        Request::AddDisk { new } => {
            to_value(with_disk(&new, |new| volume.maintenance().disks().add_disk(new))?)?
        }
        Request::ReplaceDisk { old, new, rebuild } => {
            let old = volume.maintenance().disks().find_disk(&old)?;
            if volume.maintenance().take_back(old, Path::new(&new.path))? {
                to_value(old)?
            } else {
                to_value(with_disk(&new, |new| {
                    volume.maintenance().disks().replace_disk(old, new, rebuild)
                })?)?
            }
        }
        Request::RemoveDisk { old, leaving } => to_value(
            volume
                .maintenance()
                .disks()
                .remove_disk(volume.maintenance().disks().find_disk(&old)?, leaving)?,
        )?,
        Request::Unmount | Request::Backup => unreachable!("these are given the connection itself"),
    })
}

fn with_disk<T>(spec: &DiskSpec, order: impl FnOnce(&NewDisk) -> Result<T>) -> Result<T> {
    let path = Path::new(&spec.path);
    ensure!(spec.model.is_none_or(|model| model.is_plausible()), "the disk model is not plausible");
    let above = super::mounts::containing(&super::mounts::resolve(path))?.filter(|_| !is_remote(path));
    ensure!(
        above.is_none(),
        "{} lies inside a reelfs volume; keep images on another filesystem",
        crate::units::show_path(path)
    );
    if let Some(size) = spec.size.filter(|_| !path.exists() && !is_remote(path)) {
        create_image(path, size)?;
    }
    order(&NewDisk {
        disk: crate::disk::open(path, Access::Write)?,
        link: spec.link,
        model: spec.model,
        force: spec.force,
    })
}
