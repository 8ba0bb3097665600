//! Disks on other machines, over NBD.
//!
//! A disk is one connection, and is of no more use once that is lost. Whatever answers at the address
//! afterwards may be another disk, so connecting again is left to those who can tell.

mod library;

use super::{Access, BLOCK, Disk, OpenError};
use crate::sync::{Mutex, rank};
use crate::units::show_name;
use library::Connection;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A server that is up shakes hands without touching its disk.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(15);
/// Until the mount sets its own. It is longer than a drive retries a bad sector.
const COMMAND_LIMIT: Duration = Duration::from_secs(180);
/// The parameters of an address that name something on this machine.
const PATH_PARAMETERS: [&str; 3] = ["socket", "tls-psk-file", "tls-certificates"];

/// The address for libnbd and the node, if `name` is that of a network disk.
pub fn address(name: &str) -> Option<(&str, String)> {
    let (uri, given) = name.split_once('#').unwrap_or((name, ""));
    let (scheme, rest) = uri
        .split_once("://")
        .filter(|(scheme, _)| ["nbd", "nbds", "nbd+unix", "nbds+unix"].contains(scheme))?;
    let authority = rest.split(['/', '?']).next()?.rsplit('@').next()?;
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(authority, |(host, _)| host);
    let node = match () {
        _ if !given.is_empty() => given,
        _ if scheme.ends_with("unix") => {
            rest.split(['?', '&']).find_map(|part| part.strip_prefix("socket=")).unwrap_or(rest)
        }
        // Servers on this machine stand for nodes of their own.
        _ if ["localhost", "[::1]", ""].contains(&host) || host.starts_with("127.") => authority,
        _ => host,
    };
    Some((uri, show_name(node.as_bytes())))
}

/// The address with the working folder put before each relative path in it.
pub fn absolute(name: &str) -> io::Result<String> {
    let (uri, node) = name.split_at(name.find('#').unwrap_or(name.len()));
    let Some((export, query)) = uri.split_once('?') else { return Ok(name.into()) };
    let mut parameters = Vec::new();
    for parameter in query.split('&') {
        match parameter.split_once('=') {
            Some((key, path)) if PATH_PARAMETERS.contains(&key) && is_relative(path) => {
                parameters.push(format!("{key}={}/{path}", encode_path(&std::env::current_dir()?)));
            }
            _ => parameters.push(parameter.into()),
        }
    }
    Ok(format!("{export}?{}{node}", parameters.join("&")))
}

fn is_relative(encoded: &str) -> bool {
    // An abstract socket begins with a zero.
    !matches!(percent_encoding::percent_decode_str(encoded).next(), None | Some(b'/' | 0))
}

fn encode_path(path: &Path) -> String {
    const ESCAPED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');
    percent_encode(path.as_os_str().as_bytes(), ESCAPED).to_string()
}

pub struct NbdDisk {
    name: String,
    path: PathBuf,
    node: String,
    size: u64,
    time_limit: Mutex<Duration, rank::Value>,
    link: Mutex<Link, rank::NbdLink>,
}

struct Link {
    connection: Connection,
    /// libnbd reads into one buffer, and callers have several.
    scratch: Vec<u8>,
}

impl NbdDisk {
    /// `name` has an [`address`].
    pub fn open(name: &str, access: Access) -> Result<Self, OpenError> {
        let shown = show_name(name.as_bytes());
        let failed = |error| OpenError::Io(shown.clone(), error);
        let path = absolute(name).map_err(failed)?;
        let (uri, node) = address(&path).expect("it names a network disk");
        let connection = Connection::open(uri, HANDSHAKE_LIMIT).map_err(failed)?;
        if let Some(objection) = objection(&connection, access) {
            return Err(OpenError::Unfit(shown, objection));
        }
        Ok(Self {
            name: shown,
            path: path.into(),
            node,
            size: connection.size / BLOCK * BLOCK,
            time_limit: COMMAND_LIMIT.into(),
            link: Link { connection, scratch: Vec::new() }.into(),
        })
    }

    fn time_limit(&self) -> Duration {
        *self.time_limit.lock()
    }
}

fn objection(connection: &Connection, access: Access) -> Option<&'static str> {
    if connection.block > BLOCK {
        Some("takes only blocks of more than 4 KiB")
    } else if access == Access::Write && connection.is_read_only {
        Some("is exported read-only; export it for writing, or mount with -o ro")
    } else if access == Access::Write && !connection.can_flush {
        Some("cannot flush, so a power cut could lose what was synced; use a server that can")
    } else {
        None
    }
}

impl Disk for NbdDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn node(&self) -> Option<&str> {
        Some(&self.node)
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn path(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn check_presence(&self) -> io::Result<()> {
        self.link.lock().connection.check()
    }

    fn set_time_limit(&self, limit: Duration) {
        *self.time_limit.lock() = limit;
    }

    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()> {
        let len = into.iter().map(|buffer| buffer.len()).sum();
        let Link { connection, scratch } = &mut *self.link.lock();
        scratch.resize(scratch.len().max(len), 0);
        connection.read(position, &mut scratch[..len], self.time_limit())?;
        let mut rest = &scratch[..];
        into.iter_mut().try_for_each(|buffer| io::Read::read_exact(&mut rest, buffer))
    }

    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()> {
        self.link.lock().connection.write(position, &from.concat(), self.time_limit())
    }

    fn flush(&self) -> io::Result<()> {
        self.link.lock().connection.flush(self.time_limit())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_a_host_or_a_local_server_or_what_the_user_says() {
        let node = |name| address(name).map(|(_, node)| node);
        for (name, expected) in [
            ("nbds://ann@store1:10810/d0?tls-certificates=/etc/x", "store1"),
            ("nbd://[2001:db8::1]/d0", "[2001:db8::1]"),
            ("nbd://127.0.0.1:7001/d0", "127.0.0.1:7001"),
            ("nbd+unix:///d0?socket=/run/a", "/run/a"),
            ("nbd://store1/d0#rack2", "rack2"),
        ] {
            assert_eq!(node(name).as_deref(), Some(expected));
        }
        assert_eq!((node("/dev/nbd0"), node("nbd.img")), (None, None));
    }

    #[test]
    fn only_relative_paths_in_an_address_get_the_working_folder() {
        let here = encode_path(&std::env::current_dir().unwrap());
        assert_eq!(
            absolute("nbds+unix:///d0?socket=a.sock&tls-psk-file=/etc/k&tls-hostname=x#rack").unwrap(),
            format!("nbds+unix:///d0?socket={here}/a.sock&tls-psk-file=/etc/k&tls-hostname=x#rack")
        );
        assert_eq!(encode_path(Path::new("/a b&c")), "/a%20b%26c");
    }
}
