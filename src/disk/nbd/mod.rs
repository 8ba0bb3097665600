//! Disks on other machines, over NBD.
//!
//! Invariant: a write is kept until a flush on the same connection has covered it. A server that restarts may
//! forget the others, so they are sent again before anything else.

mod claim;
mod library;

use super::{Access, BLOCK, Disk, MAGIC, OpenError};
use crate::units::{MIB, show_name};
use claim::Claim;
use library::{Connection, Failure};
use parking_lot::Mutex;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// A connection on which nothing moves for this long is made anew.
const SILENCE: Duration = Duration::from_secs(15);
/// Longer than a mount waits for a disk before it does without it.
const PATIENCE: Duration = Duration::from_secs(200);
const MOST_UNFLUSHED: usize = 32 * MIB as usize;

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

struct Link {
    uri: String,
    size: u64,
    connection: Option<Connection>,
    unflushed: Vec<(u64, Vec<u8>)>,
    /// Ours, and when its last renewal began. A disk that holds no volume is not written to unasked.
    claim: Option<(Claim, Instant)>,
    /// Who has taken the disk from us.
    usurper: Option<String>,
    scratch: Vec<u8>,
}

fn read_claim(connection: &mut Connection) -> Result<Option<Claim>, Failure> {
    let mut block = [0; BLOCK as usize];
    connection.read(claim::POSITION, &mut block, SILENCE).map(|()| Claim::decode(&block))
}

impl Link {
    fn renew(&mut self, connection: &mut Connection) -> Result<(), Failure> {
        let (Some((own, renewed)), began) = (&mut self.claim, Instant::now()) else { return Ok(()) };
        if let Some(other) =
            read_claim(connection)?.filter(|found| found.token != own.token && own.renewals > 0)
        {
            return Err(Failure::Server(taken_by(self.usurper.insert(other.holder()))));
        }
        own.renewals += 1;
        connection.write(claim::POSITION, &own.encode(), SILENCE).map(|()| *renewed = began)
    }

    fn attempt(
        &mut self,
        work: &mut impl FnMut(&mut Connection) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.usurper.as_ref().map_or(Ok(()), |holder| Err(Failure::Server(taken_by(holder))))?;
        let is_new = self.connection.is_none();
        let mut connection = self
            .connection
            .take()
            .map_or_else(|| Connection::open(&self.uri, SILENCE).map_err(Failure::Link), Ok)?;
        if connection.size < self.size {
            return Err(Failure::Server(io::Error::other("the export is shorter than it was")));
        }
        if is_new || self.claim.as_ref().is_some_and(|(_, renewed)| renewed.elapsed() > claim::TRUSTED) {
            self.renew(&mut connection)?;
        }
        self.unflushed
            .iter()
            .filter(|_| is_new)
            .try_for_each(|(position, bytes)| connection.write(*position, bytes, SILENCE))?;
        let outcome = work(&mut connection);
        self.connection = (!matches!(outcome, Err(Failure::Link(_)))).then_some(connection);
        outcome
    }

    /// Does `work`, on new connections for as long as they are lost.
    fn persist(
        &mut self,
        patience: Duration,
        mut work: impl FnMut(&mut Connection) -> Result<(), Failure>,
    ) -> io::Result<()> {
        let began = Instant::now();
        loop {
            match self.attempt(&mut work) {
                Err(Failure::Link(_)) if began.elapsed() < patience => std::thread::sleep(
                    (began.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_secs(1)),
                ),
                outcome => return outcome.map_err(|(Failure::Link(error) | Failure::Server(error))| error),
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.persist(PATIENCE, |connection| connection.flush(SILENCE)).map(|()| self.unflushed.clear())
    }

    /// Waits until nobody holds the disk, and takes it if it is to be written. Returns who else has it.
    fn acquire(&mut self, access: Access) -> io::Result<Option<String>> {
        let look = |link: &mut Self| {
            let mut found = None;
            link.persist(Duration::ZERO, |connection| read_claim(connection).map(|claim| found = claim))
                .map(|()| found)
        };
        let (first, began) = (look(self)?, Instant::now());
        while first.as_ref().is_some_and(|claim| claim.is_held) && began.elapsed() < claim::LAPSED {
            std::thread::sleep(claim::SETTLED / 4);
            match look(self)? {
                now if now == first => {}
                Some(claim) if claim.is_held => return Ok(Some(claim.holder())),
                _ => break,
            }
        }
        if access == Access::Write {
            self.claim = Some((Claim::new(), began - claim::LAPSED));
            look(self)?;
            std::thread::sleep(claim::SETTLED);
            self.renew_now().or_else(|error| self.usurper.as_ref().map(drop).ok_or(error))?;
        }
        Ok(self.usurper.clone())
    }

    fn renew_now(&mut self) -> io::Result<()> {
        self.claim.iter_mut().for_each(|(_, renewed)| *renewed -= claim::LAPSED);
        self.persist(Duration::ZERO, |_| Ok(()))
    }
}

fn taken_by(holder: &str) -> io::Error {
    io::Error::other(format!("{holder} has mounted the volume meanwhile"))
}

pub struct NbdDisk {
    name: String,
    node: String,
    size: u64,
    link: Arc<Mutex<Link>>,
}

impl NbdDisk {
    /// `name` has an [`address`].
    pub fn open(name: &str, access: Access) -> Result<Self, OpenError> {
        let ((uri, node), name) =
            (address(name).expect("it names a network disk"), show_name(name.as_bytes()));
        let failed = |error| OpenError::Io(name.clone(), error);
        let connection = Connection::open(uri, SILENCE).map_err(failed)?;
        let objection = match () {
            _ if connection.block > BLOCK => Some("takes only blocks of more than 4 KiB"),
            _ if access == Access::Write && connection.is_read_only => {
                Some("is exported read-only; export it for writing, or mount with -o ro")
            }
            _ if access == Access::Write && !connection.can_flush => {
                Some("cannot flush, so a power cut could lose what was synced; use a server that can")
            }
            _ => None,
        };
        objection.map_or(Ok(()), |why| Err(OpenError::Unfit(name.clone(), why)))?;
        let size = connection.size / BLOCK * BLOCK;
        let mut link = Link {
            uri: uri.into(),
            size,
            connection: Some(connection),
            unflushed: Vec::new(),
            claim: None,
            usurper: None,
            scratch: Vec::new(),
        };
        let mut first = [0; BLOCK as usize];
        if size >= MIB {
            link.persist(Duration::ZERO, |connection| connection.read(0, &mut first, SILENCE))
                .map_err(failed)?;
        }
        if let Some(holder) =
            first.starts_with(MAGIC).then(|| link.acquire(access)).transpose().map_err(failed)?.flatten()
        {
            return Err(OpenError::InUse(name, format!("it is mounted on {holder}")));
        }
        let link = Arc::new(Mutex::new(link));
        let weak = Arc::downgrade(&link);
        std::thread::Builder::new().name("claim".into()).spawn(move || keep_claim(&weak)).map_err(failed)?;
        Ok(Self { name, node, size, link })
    }
}

fn keep_claim(link: &Weak<Mutex<Link>>) {
    loop {
        std::thread::sleep(claim::RENEW_EVERY);
        let Some(link) = link.upgrade() else { return };
        let mut link = link.lock();
        if link.claim.is_some() {
            // Whoever next uses the disk hears of any failure.
            let _ = link.renew_now();
        }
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

    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()> {
        let (mut link, len) = (self.link.lock(), into.iter().map(|buffer| buffer.len()).sum());
        let mut scratch = std::mem::take(&mut link.scratch);
        scratch.resize(scratch.len().max(len), 0);
        link.persist(PATIENCE, |connection| connection.read(position, &mut scratch[..len], SILENCE))?;
        into.iter_mut().try_fold(&scratch[..], |mut rest, buffer| {
            io::Read::read_exact(&mut rest, buffer).map(|()| rest)
        })?;
        link.scratch = scratch;
        Ok(())
    }

    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()> {
        let (mut link, bytes) = (self.link.lock(), from.concat());
        link.persist(PATIENCE, |connection| connection.write(position, &bytes, SILENCE))?;
        if position == 0 && bytes.starts_with(MAGIC) && link.claim.is_none() {
            link.claim = Some((Claim::new(), Instant::now()));
            link.renew_now()?;
        }
        link.unflushed.push((position, bytes));
        let is_much = link.unflushed.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() > MOST_UNFLUSHED;
        // Whatever its cause, a failed flush may have lost earlier writes.
        if is_much { link.flush().map_err(|error| io::Error::other(error.to_string())) } else { Ok(()) }
    }

    fn flush(&self) -> io::Result<()> {
        self.link.lock().flush()
    }
}

impl Drop for NbdDisk {
    /// A claim that cannot be given up lapses.
    fn drop(&mut self) {
        let Some(mut link) = self.link.try_lock_for(claim::RENEW_EVERY) else { return };
        if link.connection.is_some() && link.claim.is_some() {
            link.claim.iter_mut().for_each(|(own, _)| own.is_held = false);
            let _ = link.renew_now();
        }
        (link.claim, link.connection) = (None, None);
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
}
