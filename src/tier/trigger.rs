//! Decides when a reader of a cold file sets off a recall. What a probe reads sets off none. Past that, the reader
//! gets a recall, and waits once, for as long as the head on disk cannot cover it.

use super::direct::DirectReader;
use super::evict::{TAIL, probed_front};
use super::libraries::medium_name;
use super::recall::{NEAR, Recall, RecallHold, Recalls};
use crate::caller::{Caller, Halt, POLL};
use crate::file::{ColdReader, Error, Handle, Result};
use crate::sync::{Mutex, rank};
use crate::units::Rate;
use rangemap::RangeSet;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// A failure is told to further reads for this long, rather than sending the robot off again for each.
const REMEMBERED: Duration = Duration::from_secs(2);

pub struct RecallTrigger {
    recalls: Arc<Recalls>,
    rate: Option<Rate>,
    /// The file offsets that a probe may read.
    probed: RangeSet<u64>,
    following: Mutex<Option<Following>, rank::RecallTrigger>,
    /// Set once the disks have had no room for a recall.
    direct: OnceLock<Arc<DirectReader>>,
}

/// The recall that serves the reader.
struct Following {
    recall: RecallHold,
    /// Where its last read began.
    position: u64,
    has_waited: bool,
}

/// What a read needs of its recall.
enum Need {
    Nothing,
    Await(Arc<Recall>),
    New,
}

impl RecallTrigger {
    /// Gives a handle a trigger if its file is cold, and sets how much reading counts as a use.
    pub fn attach(recalls: &Arc<Recalls>, handle: &mut Handle, rate: Option<Rate>, counts_as_use: bool) {
        let catalog = recalls.meta.view();
        if catalog.holdings().libraries.is_empty() {
            return;
        }
        let Some(inode) = catalog.inode(handle.ino()) else { return };
        let is_cold = inode.archived().is_some() && handle.source().map.read().absent() > 0;
        let index = inode.index();
        drop(catalog);
        let front = probed_front(&index, rate);
        if counts_as_use {
            handle.count_as_use_after((front + TAIL).min(handle.len()));
        }
        if is_cold {
            let probed =
                [0..front, handle.len().saturating_sub(TAIL)..u64::MAX].into_iter().chain(index).collect();
            let trigger = Self {
                recalls: recalls.clone(),
                rate,
                probed,
                following: Mutex::default(),
                direct: OnceLock::new(),
            };
            handle.set_cold_reader(Box::new(trigger));
        }
    }

    /// `absent` is the first absent offset at or after the start of `range`.
    fn need(&self, range: &Range<u64>, absent: u64) -> Result<Need> {
        let mut following = self.following.lock();
        let follows_on = |following: &&mut Following| {
            following.position.abs_diff(range.start) <= NEAR && following.recall.wanted.contains(&absent)
        };
        let Some(following) = following.as_mut().filter(follows_on) else { return Ok(Need::New) };
        following.position = range.start;
        let failure = following.recall.state.lock().failure;
        match failure {
            // What is on disk can still be played.
            Some(_) if absent >= range.end => Ok(Need::Nothing),
            Some((error, at)) if at.elapsed() < REMEMBERED => Err(error),
            _ if following.recall.has_ended() => Ok(Need::New),
            None if following.has_waited => Ok(Need::Nothing),
            _ => Ok(Need::Await(following.recall.clone())),
        }
    }

    /// Joins or starts a recall from `offset` on. With no room on the disks, it turns to reading directly.
    fn follow_new(&self, handle: &Handle, offset: u64, caller: &Caller) -> Result<Option<Arc<Recall>>> {
        let path = || self.recalls.meta.path(handle.ino());
        let hold = match self.recalls.join_or_start(handle, offset, self.rate, caller) {
            Ok(hold) => hold,
            Err(error) => {
                let direct =
                    if error == Error::NoSpace { self.recalls.direct.open(handle.ino()) } else { None };
                let Some(direct) = direct else {
                    tracing::error!("{} cannot be recalled: {error}", path());
                    return Err(error);
                };
                tracing::warn!("there is no room to stage {}, so it is read with no guarantee", path());
                let _ = self.direct.set(direct);
                None
            }
        };
        let recall = hold.as_deref().cloned();
        *self.following.lock() = hold.map(|recall| Following { recall, position: offset, has_waited: false });
        Ok(recall)
    }

    /// Returns when the library has promised the reader its rate and the disks have time for the writes,
    /// or else when all is staged.
    fn await_start(
        &self,
        handle: &Handle,
        recall: &Recall,
        offset: u64,
        rate: Rate,
        caller: &Caller,
    ) -> Result<()> {
        let began = Instant::now();
        while !recall.has_ended() {
            let start = recall.start_for(offset);
            let has_disk_time = self.recalls.reserve_staging(handle, rate, 0).is_some();
            if has_disk_time && start.is_some_and(|start| start <= Instant::now()) {
                break;
            }
            self.wait_a_little(handle, recall, began, start.unwrap_or(began), caller)?;
        }
        Ok(())
    }

    /// Gives up at once if the wait that began `since` is `expected` to end too late.
    fn wait_a_little(
        &self,
        handle: &Handle,
        recall: &Recall,
        since: Instant,
        expected: Instant,
        caller: &Caller,
    ) -> Result<()> {
        let meta = &self.recalls.meta;
        let limit = self.recalls.libraries.options.wait;
        let now = Instant::now();
        if expected.max(now).duration_since(since) > limit {
            let medium = recall.medium();
            let medium = medium_name(&meta.view(), medium);
            tracing::error!(
                "{} cannot be had from medium {medium} within recall_wait ({})",
                meta.path(recall.ino),
                humantime::format_duration(limit)
            );
            *self.following.lock() = None;
            return Err(Error::TooLate);
        }
        caller.keep_waiting_long()?;
        self.recalls.lifecycle.require_writable().map_err(|_| Halt::Interrupted)?;
        handle.keep_reader_alive();
        handle.await_progress(expected.checked_duration_since(now).unwrap_or(POLL).min(POLL));
        caller.restart_timeout();
        Ok(())
    }
}

impl ColdReader for RecallTrigger {
    fn before_read(&self, handle: &Handle, range: &Range<u64>, caller: &Caller) -> Result<()> {
        if self.is_direct() {
            return Ok(());
        }
        let Some(absent) = handle.next_absent(range.start) else { return Ok(()) };
        let need = self.need(range, absent)?;
        let is_no_viewer = self.rate.is_none() || self.probed.gaps(range).next().is_none();
        if matches!(need, Need::Nothing) || absent >= range.end && is_no_viewer {
            return Ok(());
        }
        caller.require_may_block()?;
        let recall = match need {
            Need::Await(recall) => Some(recall),
            Need::New | Need::Nothing => self.follow_new(handle, range.start, caller)?,
        };
        if let Some((recall, rate)) = recall.zip(self.rate) {
            self.await_start(handle, &recall, range.start, rate, caller)?;
        }
        if let Some(following) = &mut *self.following.lock() {
            following.has_waited = true;
        }
        Ok(())
    }

    fn await_staged(
        &self,
        handle: &Handle,
        range: &Range<u64>,
        since: Instant,
        caller: &Caller,
    ) -> Result<()> {
        caller.require_may_block()?;
        self.before_read(handle, range, caller)?;
        let recall = self.following.lock().as_ref().map(|following| following.recall.clone());
        let is_lacking = handle.next_absent(range.start).is_some_and(|absent| absent < range.end);
        match recall {
            Some(recall) if is_lacking => self.wait_a_little(handle, &recall, since, since, caller),
            _ => Ok(()),
        }
    }

    fn is_direct(&self) -> bool {
        self.direct.get().is_some()
    }

    fn has_at_hand(&self, offset: u64) -> bool {
        self.direct.get().is_some_and(|direct| direct.has(offset))
    }

    /// What is absent comes from the library, and the rest as usual.
    fn read_directly(&self, handle: &Handle, range: &Range<u64>, caller: &Caller) -> Result<Vec<u8>> {
        let direct = self.direct.get().ok_or(Error::Unreadable)?;
        let mut out = Vec::new();
        for stretch in handle.absences(range).into_iter().chain(std::iter::once(range.end..range.end)) {
            let at = range.start + out.len() as u64;
            out.extend_from_slice(&handle.read(at, (stretch.start - at) as usize, caller)?);
            let was_truncated = range.start + (out.len() as u64) < stretch.start;
            if was_truncated {
                break;
            }
            direct
                .read(&self.recalls.libraries, stretch, &mut out, caller, &|| handle.keep_reader_alive())?;
        }
        Ok(out)
    }
}
