//! A member disk that outlasts its device. When the device goes, a command waits, and ends as if nothing had
//! happened once the member is back, under whichever name. Whether to go on without it is decided above.
//!
//! So a write or a flush fails only on a full host, or when the member was abandoned. A read also fails
//! where a disk that answers cannot read a sector.

use super::claim::{RENEW_EVERY, TRUSTED};
use super::link::{Handle, Link, Trouble};
use super::shared::Shared;
use crate::catalog::superblock::{Absence, Member, Witness};
use crate::disk::{BLOCK, Buffer, Disk, SharedSlice, is_host_full};
use crate::sync::{Condvar, Mutex, rank};
use crate::units::MIB;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A member that is away is looked for after a quarter of the time that it has been so, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A read that fails after this long has been retried by the drive and the kernel already.
const RETRIED_BELOW: Duration = Duration::from_secs(2);
/// A read that takes the connection down this often is taken for a bad sector.
const MOST_REOPENS: u32 = 3;
/// The latest flushed writes that are remembered, since a later write may cover one.
const MOST_WITNESSES: usize = 4;

const ABANDONED: io::ErrorKind = io::ErrorKind::NotConnected;

/// Whether a command has failed only because the volume went on without its member.
pub fn is_abandoned(error: &io::Error) -> bool {
    error.kind() == ABANDONED
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    Read,
    Write,
    Flush,
}

/// A member whose device is gone, gives errors, or is not the member any more.
#[derive(Clone, Debug)]
pub struct Away {
    pub since: Instant,
    pub trouble: Trouble,
}

/// What can be asked of a member while one of its commands hangs.
#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub away: Option<Away>,
    pub is_flushing: bool,
    pub is_deleted: bool,
    pub errors: u64,
    /// How often it has been looked for.
    pub searches: u64,
    /// It has been out, during this mount or before it.
    pub has_returned: bool,
    /// Where its device was last opened.
    pub name: String,
    pub path: Option<PathBuf>,
    pub node: Option<String>,
}

#[derive(Default)]
struct State {
    condition: Condition,
    /// The volume goes on without it: commands fail, and it is only watched for its return.
    is_abandoned: bool,
    is_closed: bool,
    wants_new_search: bool,
    /// The last epoch that it is known to have stored, and what it has flushed since.
    epoch: u64,
    witnesses: Vec<Witness>,
}

pub struct MemberDisk {
    shared: Arc<Shared>,
    size: u64,
    name: String,
    /// Held for the length of a command. It is taken before `state`.
    link: Mutex<Link, rank::MemberLink>,
    state: Mutex<State, rank::MemberState>,
    changed: Condvar,
}

impl MemberDisk {
    /// `known` says how fresh a device must be to count as this member.
    pub(super) fn new(
        shared: &Arc<Shared>,
        member: &Member,
        device: Option<Arc<dyn Disk>>,
        known: &Absence,
    ) -> Self {
        let mut state =
            State { epoch: known.epoch, witnesses: Vec::from_iter(known.witness), ..State::default() };
        state.condition.name = member.last_seen_as.clone();
        match &device {
            Some(device) => state.describe(&**device),
            None => {
                let trouble = Trouble::Unreachable("it was not there at mounting".into());
                state.condition.away = Some(Away { since: Instant::now(), trouble });
            }
        }
        Self {
            shared: shared.clone(),
            size: member.size,
            name: state.condition.name.clone(),
            link: Link::new(shared.clone(), member.uuid, member.size, device).into(),
            state: state.into(),
            changed: Condvar::new(),
        }
    }

    pub fn condition(&self) -> Condition {
        self.state.lock().condition.clone()
    }

    /// Whether its image has no name any more, and so goes when it is closed.
    pub fn is_deleted(&self) -> bool {
        let device = self.link.try_lock_for(LONGEST_PAUSE).and_then(|link| link.proven());
        device.map_or(self.condition().is_deleted, |device| device.is_deleted())
    }

    /// What a device must hold to count as this member, with nothing missed yet.
    pub fn absence(&self) -> Absence {
        let state = self.state.lock();
        Absence::new(state.epoch, state.witnesses.last().copied())
    }

    /// The member has stored the superblocks of this epoch, and all that was written before them.
    pub fn note_epoch(&self, epoch: u64) {
        let mut state = self.state.lock();
        state.epoch = epoch;
        state.witnesses.clear();
    }

    /// Ends the command that waits for it, and fails all others until [`Self::revive`].
    pub fn abandon(&self, cause: &str) {
        let mut state = self.state.lock();
        state.is_abandoned = true;
        let trouble = Trouble::Unreachable(cause.into());
        state.condition.away.get_or_insert(Away { since: Instant::now(), trouble });
        self.changed.notify_all();
    }

    /// Takes an abandoned member back into use, if it has returned. Its unflushed writes count as missed.
    pub fn revive(&self) -> bool {
        let Some(mut link) = self.link.try_lock_for(LONGEST_PAUSE) else { return false };
        let mut state = self.state.lock();
        if state.condition.away.is_some() || state.is_closed {
            return false;
        }
        link.unflushed = Default::default();
        state.is_abandoned = false;
        true
    }

    pub fn note_returned(&self) {
        self.state.lock().condition.has_returned = true;
    }

    /// Has it looked for at once, and everywhere.
    pub fn search_again(&self) {
        self.state.lock().wants_new_search = true;
        self.changed.notify_all();
    }

    /// Proves the device and claims it, once.
    pub(super) fn claim(&self) -> Result<(), Trouble> {
        self.restore(&mut self.link.lock()).map(drop)
    }

    /// Whether the claim is still ours.
    pub(super) fn holds_claim(&self) -> bool {
        let mut link = self.link.lock();
        link.check_claim(Duration::ZERO);
        link.proven().is_some()
    }

    pub(super) fn release(&self) -> io::Result<()> {
        self.link.lock().release()
    }

    pub(super) fn erase(&self) -> io::Result<bool> {
        self.link.lock().erase(&self.absence())
    }

    /// Ends its commands and its monitor, and lets go of the device unless a command hangs in it.
    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.abandon("it has been let go");
        if let Some(mut link) = self.link.try_lock_for(SHORTEST_PAUSE * 10) {
            link.close();
        }
    }

    /// Runs until the member is closed. It notices a device that goes while idle, renews a lease, and looks
    /// for a member that is away.
    pub(super) fn monitor(&self) {
        loop {
            let mut state = self.state.lock();
            if !state.is_closed {
                let pause = state.pause();
                self.changed.wait_for(&mut state, pause);
            }
            let is_away = state.condition.away.is_some();
            if state.is_closed {
                drop(state);
                return self.link.lock().close();
            }
            drop(state);
            // If a command holds the link, skip this pass: the command checks and reconnects the device itself.
            let Some(mut link) = self.link.try_lock_for(RENEW_EVERY / 4) else { continue };
            // The search below can hang in some other device, so the removal is made known first.
            if let Err(trouble) = link.check_idle() {
                self.note_away(trouble);
            }
            if let Some(device) = link.proven().filter(|_| !is_away) {
                let is_deleted = device.is_deleted();
                self.state.lock().condition.is_deleted = is_deleted;
            } else if self.restore(&mut link).is_ok() {
                self.note_present();
            }
        }
    }

    fn restore(&self, link: &mut Link) -> Result<Handle, Trouble> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(Trouble::Unreachable("it has been let go".into()));
        }
        if state.is_abandoned {
            link.unflushed = Default::default();
        }
        if std::mem::take(&mut state.wants_new_search) {
            link.restart_search();
        }
        drop(state);
        let outcome = link.restore(&self.absence());
        self.state.lock().condition.searches += 1;
        match (&outcome, link.proven()) {
            (Err(trouble), _) => self.note_away(trouble.clone()),
            (Ok(_), Some(device)) => self.state.lock().describe(&*device),
            (Ok(_), None) => {}
        }
        outcome
    }

    fn note_away(&self, trouble: Trouble) {
        let mut state = self.state.lock();
        let earlier = state.condition.away.take();
        let since = earlier.as_ref().map_or(Instant::now(), |away| away.since);
        state.condition.away = Some(Away { since, trouble });
        drop(state);
        if earlier.is_none() {
            self.shared.announce_change();
        }
    }

    fn note_present(&self) {
        let was_away = self.state.lock().condition.away.take().is_some();
        if was_away {
            self.note_returned();
            self.shared.announce_change();
        }
    }

    /// Waits before the next look for the member. Fails once it is abandoned.
    fn pause(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        if !state.is_abandoned {
            let pause = state.pause();
            self.changed.wait_for(&mut state, pause);
        }
        state.require_in_use()
    }

    /// Waits for a device that may be given this command.
    fn await_device(&self, link: &mut Link, command: Command) -> io::Result<Arc<dyn Disk>> {
        self.state.lock().require_in_use()?;
        link.note_command();
        // An older copy may have been put over an idle disk. That bears our claim too, so it takes a proof.
        if command != Command::Read && std::mem::take(&mut link.has_been_idle) && link.unflushed.memory() == 0
        {
            link.is_still_there(&self.absence());
        }
        loop {
            if command != Command::Read {
                link.check_claim(TRUSTED);
            }
            if let Some(device) = link.proven() {
                return Ok(device);
            }
            if self.restore(link).is_err() {
                self.pause()?;
            }
        }
    }

    fn run(
        &self,
        link: &mut Link,
        command: Command,
        mut send: impl FnMut(&dyn Disk) -> io::Result<()>,
    ) -> io::Result<()> {
        // Failures after which the member was there at once.
        let mut failures = 0;
        loop {
            let device = self.await_device(link, command)?;
            let began = Instant::now();
            let Err(error) = send(&*device) else {
                self.note_present();
                return Ok(());
            };
            let taken = began.elapsed();
            drop(device);
            self.state.lock().condition.errors += 1;
            link.note_error(&error);
            // A failed flush is reported only once, whatever its cause, and may have lost any earlier write.
            if is_host_full(&error) && command != Command::Flush && link.is_still_there(&self.absence()) {
                self.note_present();
                return Err(error);
            }
            let Ok(handle) = self.restore(link) else { continue };
            failures += 1;
            // It may have been abandoned for this very read, which then has no second try.
            let is_last_try = handle == Handle::Same && self.state.lock().is_abandoned;
            if command == Command::Read && (is_last_try || is_bad_sector(&error, handle, taken, failures)) {
                self.note_present();
                return Err(error);
            }
            if command != Command::Read && failures > 1 {
                self.note_away(Trouble::Unreachable(format!("its writes fail: {error}")));
                self.pause()?;
            }
        }
    }

    fn flush_with(&self, link: &mut Link) -> io::Result<()> {
        self.state.lock().condition.is_flushing = true;
        let outcome = self.run(link, Command::Flush, |device| device.flush());
        let mut state = self.state.lock();
        state.condition.is_flushing = false;
        outcome?;
        // The superblocks in the outer mebibytes are vouched for by their epoch.
        let witness = std::mem::take(&mut link.unflushed).witness();
        state.witnesses.extend(witness.filter(|witness| (MIB..self.size - MIB).contains(&witness.position)));
        if state.witnesses.len() > MOST_WITNESSES {
            state.witnesses.remove(0);
        }
        Ok(())
    }
}

/// Whether a read that failed on a disk that answers is not worth sending again.
fn is_bad_sector(error: &io::Error, handle: Handle, taken: Duration, failures: u32) -> bool {
    // The block layer gives these for a medium error and for a failed integrity check.
    let blames_medium = matches!(error.raw_os_error(), Some(libc::ENODATA | libc::EILSEQ));
    match handle {
        Handle::Same => blames_medium || taken > RETRIED_BELOW || failures > 1,
        Handle::Reopened => failures >= MOST_REOPENS,
    }
}

impl State {
    fn describe(&mut self, device: &dyn Disk) {
        self.condition.name = Member::short_name(device);
        self.condition.path = device.path().map(PathBuf::from);
        self.condition.node = device.node().map(String::from);
    }

    fn pause(&self) -> Duration {
        match &self.condition.away {
            _ if self.wants_new_search && self.condition.away.is_some() => SHORTEST_PAUSE,
            Some(away) => (away.since.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
            None => RENEW_EVERY,
        }
    }

    fn require_in_use(&self) -> io::Result<()> {
        if self.is_abandoned { Err(io::Error::new(ABANDONED, "the disk has failed")) } else { Ok(()) }
    }
}

impl Disk for MemberDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()> {
        self.run(&mut self.link.lock(), Command::Read, |device| device.read(position, into))
    }

    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()> {
        let buffer = Arc::new(Buffer::padded(&from.concat()));
        self.write_shared(position, &[SharedSlice { range: 0..buffer.len(), buffer }])
    }

    fn write_shared(&self, position: u64, from: &[SharedSlice]) -> io::Result<()> {
        let mut link = self.link.lock();
        let len: usize = from.iter().map(|slice| slice.range.len()).sum();
        debug_assert!((len as u64).is_multiple_of(BLOCK));
        let written = position..position + len as u64;
        self.state.lock().witnesses.retain(|witness| !written.contains(&witness.position));
        self.run(&mut link, Command::Write, |device| device.write_shared(position, from))?;
        link.unflushed.push(position, from);
        if link.unflushed.memory() > self.shared.most_unflushed {
            self.flush_with(&mut link)?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.flush_with(&mut self.link.lock())
    }

    fn provision(&self, position: u64, len: u64) -> io::Result<()> {
        self.run(&mut self.link.lock(), Command::Write, |device| device.provision(position, len))
    }
}
