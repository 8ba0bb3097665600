//! The way to one member's device: finding it, proving that it is the member and how fresh it is, and
//! claiming it.
//!
//! Invariant: nothing is written to a device, not even a claim, unless it has passed its proof since it was
//! opened and since its last error.

use super::claim::{self, Claim, Override};
use super::locator::Search;
use super::shared::Shared;
use super::unflushed::Unflushed;
use crate::catalog::superblock::{Absence, Head, Kinship, Superblock};
use crate::disk::{Access, Buffer, Disk};
use crate::units::MIB;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};
use uuid::Uuid;

/// Why a member cannot be used now.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Trouble {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}, so it is left alone")]
    WrongDisk(String),
    #[error("{0} is an older copy of it, and is left alone")]
    OlderCopy(String),
    #[error("{0} was mounted elsewhere and has diverged, so it is left alone")]
    Diverged(String),
    #[error("{0} has mounted the volume meanwhile")]
    Taken(String),
}

impl Trouble {
    /// Whether another mount has had the disk.
    pub fn is_other_writer(&self) -> bool {
        matches!(self, Self::Diverged(_) | Self::Taken(_))
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

/// Which device a proof is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handle {
    /// The one that was in use.
    Same,
    Reopened,
}

pub struct Link {
    shared: Arc<Shared>,
    member: Uuid,
    size: u64,
    device: Option<Arc<dyn Disk>>,
    is_proven: bool,
    /// Our claim, and when it was last seen on the disk.
    claim: Option<(Claim, Instant)>,
    search: Option<Search>,
    /// Why the device was let go.
    trouble: Trouble,
    time_limit: Duration,
    last_command: Instant,
    /// It has had no command for a while, at some time since it was last written.
    pub has_been_idle: bool,
    pub unflushed: Unflushed,
}

impl Link {
    /// A `device` is one whose superblock was just read or written. It is still proved before it is written.
    pub fn new(shared: Arc<Shared>, member: Uuid, size: u64, device: Option<Arc<dyn Disk>>) -> Self {
        let time_limit = shared.options.disk_timeout;
        if let Some(device) = &device {
            device.set_time_limit(time_limit);
            shared.locator.note_open(device, Some(member));
        }
        Self {
            is_proven: device.is_some() && shared.access == Access::Read,
            shared,
            member,
            size,
            device,
            claim: None,
            search: None,
            trouble: Trouble::Unreachable("it was not there at mounting".into()),
            time_limit,
            last_command: Instant::now(),
            has_been_idle: false,
            unflushed: Unflushed::default(),
        }
    }

    /// The device, if it may be used without another proof.
    pub fn proven(&self) -> Option<Arc<dyn Disk>> {
        self.device.clone().filter(|_| self.is_proven)
    }

    pub fn note_error(&mut self, error: &io::Error) {
        self.is_proven = false;
        if error.kind() == io::ErrorKind::TimedOut {
            // Otherwise a command that always takes longer would be sent again for ever.
            self.time_limit = self.time_limit.saturating_mul(2).min(Duration::from_secs(24 * 3600));
        }
    }

    pub fn note_command(&mut self) {
        self.has_been_idle |= self.last_command.elapsed() >= claim::TRUSTED;
        self.last_command = Instant::now();
    }

    /// The next search looks everywhere again.
    pub fn restart_search(&mut self) {
        self.search = None;
    }

    /// Gets a device that is proved and claimed, and has all that was written to the member.
    pub fn restore(&mut self, expected: &Absence) -> Result<Handle, Trouble> {
        if let Some(device) = self.device.clone() {
            match self.adopt(&device, expected, Handle::Same) {
                Ok(()) => return Ok(Handle::Same),
                Err(trouble) => self.trouble = trouble,
            }
            // The kernel frees a removed disk's name only when it is closed.
            self.close();
        }
        let search = self.search.get_or_insert_with(Search::new);
        for device in self.shared.locator.find(self.member, search) {
            match self.adopt(&device, expected, Handle::Reopened) {
                Ok(()) => return Ok(Handle::Reopened),
                Err(trouble) => self.trouble = trouble,
            }
        }
        Err(self.trouble.clone())
    }

    fn adopt(&mut self, device: &Arc<dyn Disk>, expected: &Absence, handle: Handle) -> Result<(), Trouble> {
        device.set_time_limit(self.time_limit);
        self.prove(&**device, expected, handle)?;
        if self.shared.access == Access::Write {
            self.take_claim(&**device)?;
            self.unflushed.replay(&**device)?;
        }
        self.shared.locator.note_open(device, Some(self.member));
        self.device = Some(device.clone());
        self.is_proven = true;
        self.search = None;
        Ok(())
    }

    /// Whether the device that gave an error is still the member. If so, it is used on as it is.
    pub fn is_still_there(&mut self, expected: &Absence) -> bool {
        self.is_proven =
            self.device.as_ref().is_some_and(|device| self.prove(&**device, expected, Handle::Same).is_ok());
        self.is_proven
    }

    /// Reads only.
    fn prove(&self, device: &dyn Disk, expected: &Absence, handle: Handle) -> Result<(), Trouble> {
        let name = device.name();
        device.check_presence()?;
        let found = Superblock::read(device).map_err(|error| match error {
            crate::catalog::superblock::SuperblockError::Io(error) => error.into(),
            error => Trouble::WrongDisk(format!("{name} {error}")),
        })?;
        let is_doubtful = matches!(found.head, Head::Foreign(_)) || handle == Handle::Reopened;
        if let Some(objection) = found.head.objection().filter(|_| is_doubtful) {
            return Err(Trouble::WrongDisk(format!("{name} {objection}")));
        }
        let config = self.shared.config.read().clone();
        if found.superblock.disk != self.member || found.superblock.config.uuid != config.uuid {
            return Err(Trouble::WrongDisk(format!("{name} is another reelfs disk")));
        }
        if device.size() < self.size {
            return Err(Trouble::WrongDisk(format!("{name} is shorter than it was")));
        }
        // A reader's volume is not its own to guard, but it must not mix in a later state either.
        if config.kinship(&found.superblock) == Kinship::Diverged {
            return Err(Trouble::Diverged(name.into()));
        }
        if !expected.is_met_by(&config, &found, device)? {
            return Err(Trouble::OlderCopy(name.into()));
        }
        Ok(())
    }

    fn take_claim(&mut self, device: &dyn Disk) -> Result<(), Trouble> {
        let began = Instant::now();
        // A bad sector here is mended by the write below.
        let found = Claim::read(device).unwrap_or(None);
        if let Some(other) = found.filter(|found| found.is_held && found.token != self.shared.token) {
            let is_lapsed = self.claim.is_none()
                && (self.shared.lapsed.contains(&other) || claim::await_free(device, Override::None).is_ok());
            if !is_lapsed {
                return Err(Trouble::Taken(other.host()));
            }
        }
        let mut own = Claim::new(self.shared.token, device);
        own.renewals = self.claim.as_ref().map_or(0, |(earlier, _)| earlier.renewals + 1);
        own.write(device)?;
        device.flush()?;
        self.claim = Some((own, began));
        Ok(())
    }

    /// Looks at the claim if it is older than `age`, and renews a lease. If it is not ours, a proof is due.
    pub fn check_claim(&mut self, age: Duration) {
        let Some(device) = self.proven() else { return };
        let Some((own, seen)) = self.claim.as_mut().filter(|(_, seen)| seen.elapsed() >= age) else { return };
        let began = Instant::now();
        let mut outcome =
            Claim::read(&*device).map(|found| found.is_some_and(|found| found.token == own.token));
        if own.is_lease() && matches!(outcome, Ok(true)) {
            own.renewals += 1;
            outcome = own.write(&*device).map(|()| true);
        }
        match outcome {
            Ok(true) => *seen = began,
            Ok(false) => self.is_proven = false,
            Err(error) => self.note_error(&error),
        }
    }

    /// What an idle member needs now and then. It wakes no local disk. Fails if the device has been removed.
    pub fn check_idle(&mut self) -> Result<(), Trouble> {
        if self.claim.as_ref().is_some_and(|(own, _)| own.is_lease()) {
            self.check_claim(claim::RENEW_EVERY / 2);
        }
        if let Some(Err(error)) = self.proven().map(|device| device.check_presence()) {
            self.note_error(&error);
            return Err(error.into());
        }
        Ok(())
    }

    /// Gives up the claim, so that the next mount need not wonder whether this one has ended.
    pub fn release(&mut self) -> io::Result<()> {
        self.check_claim(claim::TRUSTED);
        let Some((device, (own, _))) = self.proven().zip(self.claim.take()) else { return Ok(()) };
        let mut released = own;
        released.is_held = false;
        released.write(&*device)?;
        device.flush()
    }

    /// Wipes both superblocks and the claim, if the device is the member still. Returns whether it did.
    pub fn erase(&mut self, expected: &Absence) -> io::Result<bool> {
        if !self.is_still_there(expected) {
            return Ok(false);
        }
        let Some(device) = self.proven() else { return Ok(false) };
        let zeros = Buffer::zeroed(MIB as usize);
        // The end goes first. Alone, it would look like a member with a damaged start.
        for position in [self.size - MIB, 0] {
            device.write(position, &[&zeros])?;
            device.flush()?;
        }
        self.claim = None;
        Ok(true)
    }

    pub fn close(&mut self) {
        self.device = None;
        self.is_proven = false;
        self.shared.locator.note_closed(self.member);
    }
}
