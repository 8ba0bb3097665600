//! The admin socket: one request and one reply a connection, each a line of JSON.
//!
//! The socket is abstract, and named by a random word that is bound first and then shown in the table
//! of mounts. So it is found without touching the mount, nobody can take the name before us, and it
//! leaves nothing behind. Each side checks who the other is.

mod backup;
mod client;
mod cold;
pub mod mounts;
mod server;

pub use client::Admin;
pub use cold::Order;
pub use server::{Server, Unmount};

use crate::disk::DiskModel;
use crate::tier::Job;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;

/// Holds the longest catalogue.
const LONGEST_REQUEST: u64 = 64 << 20;
/// Holds the status of 100,000 streams.
const LONGEST_REPLY: u64 = 256 << 20;

/// A disk that is to join a volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskSpec {
    path: OsString,
    /// An image file that does not exist is made this large.
    pub size: Option<u64>,
    /// Taken in place of measuring.
    pub model: Option<DiskModel>,
    /// What the link to its node carries.
    pub link: Option<crate::units::Rate>,
    /// Overwrite whatever it holds.
    pub force: bool,
}

impl DiskSpec {
    pub fn new(path: &Path) -> io::Result<Self> {
        let path = crate::disk::absolute(path)?;
        Ok(Self { path: path.into(), size: None, model: None, link: None, force: false })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Info {
        inode: u64,
    },
    Settle {
        retry: bool,
    },
    Unmount,
    Backup,
    /// Each row with its file's inode number.
    Plan {
        clips: Vec<(u64, crate::plan::Entry)>,
        layout: Option<crate::Layout>,
        apply: bool,
    },
    AddLibrary {
        source: crate::catalog::LibrarySource,
    },
    Libraries,
    Reserve {
        inode: u64,
        at: std::time::SystemTime,
        length: Option<std::time::Duration>,
    },
    Cancel {
        booking: u64,
    },
    Submit(Job),
    Standing {
        order: u64,
    },
    Scrub {
        wanted: bool,
    },
    AddDisk {
        new: DiskSpec,
    },
    /// `old` holds the spellings by which the disk may be known.
    ReplaceDisk {
        old: Vec<String>,
        new: DiskSpec,
        rebuild: bool,
    },
    RemoveDisk {
        old: Vec<String>,
        leaving: bool,
    },
}

type Reply<T> = Result<T, String>;

fn address(word: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("reelfs/{word}"))
}

fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?.uid())
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&[serde_json::to_vec(message)?, vec![b'\n']].concat())
}

fn receive<T: serde::de::DeserializeOwned>(from: impl Read, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(from.take(limit)).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        return Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            format!("the message is cut short, or longer than {limit} bytes"),
        ));
    }
    Ok(serde_json::from_slice(&line)?)
}

pub fn read_request(from: impl Read) -> io::Result<Request> {
    receive(from, LONGEST_REQUEST)
}
