//! Disks in memory that fail on request: they die, hang, rot, fill their host, and lose power together.

use super::{BLOCK, DeviceLock, Disk};
use parking_lot::{Condvar, Mutex};
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

type Block = Arc<[u8]>;

/// The supply that a set of disks shares. It fails after a given number of writes and flushes.
pub struct Power(AtomicI64);

impl Power {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(AtomicI64::new(i64::MAX)))
    }

    pub fn cut_after(&self, operations: i64) {
        self.0.store(operations, SeqCst);
    }

    pub fn is_on(&self) -> bool {
        self.0.load(SeqCst) > 0
    }
}

#[derive(Default)]
pub struct Faults {
    pub dead: bool,
    /// It is gone as a SCSI disk goes: reads end short, writes get `ENOSPC`, and its cache is lost.
    pub pulled: bool,
    pub hung: bool,
    /// It begins to hang when this position is read.
    pub hang_at: Option<u64>,
    /// All reads fail, for now.
    pub link_down: bool,
    /// The link goes down when this position is read.
    pub link_down_at: Option<u64>,
    /// Writes to blocks that were never written or provisioned fail, as in a sparse image on a full host.
    pub host_full: bool,
    /// Writes are acknowledged and dropped.
    pub forgetful: bool,
    /// Reads here fail until the blocks are written again.
    pub unreadable: Range<u64>,
}

#[derive(Default)]
struct State {
    durable: HashMap<u64, Block>,
    current: HashMap<u64, Block>,
    /// Each write since the last flush, as its blocks.
    unflushed: Vec<Vec<(u64, Block)>>,
    provisioned: Vec<Range<u64>>,
    faults: Faults,
    /// It was pulled, and has not been opened again since.
    is_detached: bool,
    read: u64,
    written: u64,
}

pub struct ModelDisk {
    name: String,
    size: u64,
    power: Arc<Power>,
    state: Mutex<State>,
    woken: Condvar,
}

impl ModelDisk {
    pub fn new(name: &str, size: u64, power: &Arc<Power>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            size,
            power: power.clone(),
            state: Mutex::default(),
            woken: Condvar::new(),
        })
    }

    pub fn set(&self, change: impl FnOnce(&mut Faults)) {
        let state = &mut *self.state.lock();
        change(&mut state.faults);
        if state.faults.pulled {
            state.current = state.durable.clone();
            state.unflushed.clear();
            state.is_detached = true;
        }
        self.woken.notify_all();
    }

    /// Exchanges the media of two drives. What either had not flushed is lost.
    pub fn swap_with(&self, other: &Self) {
        let mut ours = self.state.lock();
        let mut theirs = other.state.lock();
        std::mem::swap(&mut ours.durable, &mut theirs.durable);
        for state in [&mut *ours, &mut *theirs] {
            state.current = state.durable.clone();
            state.unflushed.clear();
            state.is_detached = true;
        }
    }

    /// Whether the two hold the same bytes.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.state.lock().current == other.state.lock().current
    }

    /// Bytes read and written so far.
    pub fn traffic(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.read, state.written)
    }

    /// Flips a bit in every written block of `range`.
    pub fn rot(&self, range: Range<u64>) {
        let state = &mut *self.state.lock();
        for (position, block) in state.current.iter_mut().filter(|(position, _)| range.contains(position)) {
            Arc::make_mut(block)[9] ^= 4;
            state.durable.insert(*position, block.clone());
        }
    }

    /// The disk as it would come back after a power cut now. Each unflushed write is kept, lost or
    /// torn at any of its blocks, and they land in any order.
    pub fn after_power_cut(&self, power: &Arc<Power>, random: &mut fastrand::Rng) -> Arc<Self> {
        let state = self.state.lock();
        let mut blocks = state.durable.clone();
        let mut writes: Vec<_> = state.unflushed.iter().collect();
        random.shuffle(&mut writes);
        for write in writes {
            let chance = [0.0, 0.5, 1.0][random.usize(..3)];
            blocks.extend(write.iter().filter(|_| random.f64() < chance).cloned());
        }
        self.holding(blocks, power)
    }

    /// A copy of the disk with none of its unflushed writes.
    pub fn only_flushed(&self, power: &Arc<Power>) -> Arc<Self> {
        self.holding(self.state.lock().durable.clone(), power)
    }

    /// Copies of these disks as they all are at one moment, with none of their unflushed writes.
    pub fn all_flushed(disks: &[Arc<Self>], power: &Arc<Power>) -> Vec<Arc<Self>> {
        let states = Vec::from_iter(disks.iter().map(|disk| disk.state.lock()));
        let blocks = Vec::from_iter(states.iter().map(|state| state.durable.clone()));
        drop(states);
        disks.iter().zip(blocks).map(|(disk, blocks)| disk.holding(blocks, power)).collect()
    }

    fn holding(&self, blocks: HashMap<u64, Block>, power: &Arc<Power>) -> Arc<Self> {
        let revived = Self::new(&self.name, self.size, power);
        *revived.state.lock() = State { durable: blocks.clone(), current: blocks, ..State::default() };
        revived
    }

    fn enter(&self, range: &Range<u64>, draws_power: bool) -> io::Result<parking_lot::MutexGuard<'_, State>> {
        assert!(
            range.start.is_multiple_of(BLOCK) && range.end.is_multiple_of(BLOCK) && range.end <= self.size
        );
        let mut state = self.state.lock();
        if !draws_power && state.faults.hang_at.take_if(|at| range.contains(at)).is_some() {
            state.faults.hung = true;
        }
        self.woken.wait_while(&mut state, |state| state.faults.hung);
        let powered = self.power.0.fetch_sub(draws_power.into(), SeqCst) > 0;
        if !powered || state.faults.dead {
            Err(io::Error::from_raw_os_error(libc::EIO))
        } else if state.is_detached && draws_power {
            Err(io::Error::from_raw_os_error(libc::ENOSPC))
        } else if state.is_detached {
            Err(io::ErrorKind::UnexpectedEof.into())
        } else {
            Ok(state)
        }
    }
}

fn touches(range: &Range<u64>, bad: &Range<u64>) -> bool {
    !bad.is_empty() && (range.contains(&bad.start) || bad.contains(&range.start))
}

impl Disk for ModelDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn lock(&self) -> Option<DeviceLock> {
        Some(DeviceLock::Image { filesystem: 0, inode: crc_fast::crc32_iscsi(self.name.as_bytes()).into() })
    }

    fn reopen(&self) {
        let mut state = self.state.lock();
        state.is_detached = state.faults.pulled;
    }

    fn check_presence(&self) -> io::Result<()> {
        if self.state.lock().is_detached {
            Err(io::Error::other("the device has been removed"))
        } else {
            Ok(())
        }
    }

    fn read(&self, position: u64, into: &mut [&mut [u8]]) -> io::Result<()> {
        let range = position..position + into.iter().map(|buffer| buffer.len() as u64).sum::<u64>();
        let mut state = self.enter(&range, false)?;
        if state.faults.link_down_at.take_if(|at| range.contains(at)).is_some() {
            state.faults.link_down = true;
        }
        if state.faults.link_down || touches(&range, &state.faults.unreadable) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.read += range.end - range.start;
        let blocks = into.iter_mut().flat_map(|buffer| buffer.chunks_mut(BLOCK as usize));
        for (block, position) in blocks.zip(range.step_by(BLOCK as usize)) {
            match state.current.get(&position) {
                Some(stored) => block.copy_from_slice(stored),
                None => block.fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, position: u64, from: &[&[u8]]) -> io::Result<()> {
        let range = position..position + from.iter().map(|buffer| buffer.len() as u64).sum::<u64>();
        let mut state = self.enter(&range, true)?;
        let blocks = from.iter().flat_map(|buffer| buffer.chunks(BLOCK as usize)).map(Block::from);
        let blocks: Vec<_> = range.clone().step_by(BLOCK as usize).zip(blocks).collect();
        let has_room =
            |at: &u64| state.current.contains_key(at) || state.provisioned.iter().any(|r| r.contains(at));
        if state.faults.host_full && !blocks.iter().all(|(position, _)| has_room(position)) {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        state.written += range.end - range.start;
        if touches(&range, &state.faults.unreadable) {
            state.faults.unreadable = 0..0;
        }
        if !state.faults.forgetful {
            state.current.extend(blocks.iter().cloned());
            state.unflushed.push(blocks);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.enter(&(0..0), true)?;
        state.durable.extend(state.unflushed.drain(..).flatten());
        Ok(())
    }

    fn provision(&self, position: u64, len: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.faults.host_full {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        state.provisioned.push(position..position + len);
        Ok(())
    }
}
