//! Free space, the promises made on it, and the rows that are written and not yet flushed.

use super::releases::{Pin, Releases};
use crate::array::{DiskIo, Pending, Unavailable};
use crate::catalog::superblock::Config;
use crate::catalog::{Request, Rows, Space};
use crate::disk::{BLOCK, DiskId, DiskSet, is_host_full};
use crate::layout::{Layout, Redundancy, Run, Stripe};
use crate::sync::{Lease, Mutex, MutexGuard, Tally, rank};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Some bytes of some disks.
pub type Regions = BTreeMap<DiskId, RangeSet<u64>>;

/// Seals add at most one part in this many to a row.
const SEAL_SHARE: u64 = 64;
/// A short stretch is padded to whole blocks at both ends, and has a seal of its own.
const STRETCH_OVERHEAD: u64 = 3 * BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the filesystem that holds the images is full")]
    HostFull,
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

pub struct Store {
    pub(super) io: Arc<DiskIo>,
    redundancy: Redundancy,
    space: Mutex<Space, rank::Space>,
    /// The members that are not being emptied.
    staying: Mutex<DiskSet, rank::Value>,
    /// Space that accepted writes may need, and have not been given yet.
    promised: Tally,
    /// Space that `fallocate` has set aside. The catalog keeps this up to date.
    reserved: Arc<AtomicU64>,
    releases: Releases,
    /// Rows that have entered the catalog, or were repaired, since the last commit began.
    unflushed: Mutex<Regions, rank::Value>,
    disk_swaps: AtomicU64,
}

impl Store {
    pub fn new(io: Arc<DiskIo>, config: &Config, space: Space, reserved: Arc<AtomicU64>) -> Arc<Self> {
        let store = Self {
            io,
            redundancy: config.redundancy,
            space: space.into(),
            staying: Mutex::default(),
            promised: Tally::default(),
            reserved,
            releases: Releases::default(),
            unflushed: Mutex::default(),
            disk_swaps: 0.into(),
        };
        store.follow_config(config);
        Arc::new(store)
    }

    pub fn redundancy(&self) -> Redundancy {
        self.redundancy
    }

    /// The allocator. Hold it briefly.
    pub fn space(&self) -> MutexGuard<'_, Space> {
        self.space.lock()
    }

    /// Call when members have come or gone, or begin to leave.
    pub fn follow_config(&self, config: &Config) {
        self.io.set_nodes(config.nodes());
        self.space().set_nodes(config.nodes());
        for (disk, member) in config.members() {
            let model = config.model(member);
            let limiting_node = if model == member.model { None } else { Some(member.node) };
            self.io.schedule(|scheduler, _| scheduler.set_share(disk, model, limiting_node));
        }
        *self.staying.lock() = config.disks(|member| !member.leaving);
        self.choose_open_disks();
    }

    /// New rows keep off failed disks, so that they are fully protected, unless too few others are left.
    pub fn choose_open_disks(&self) {
        let staying = *self.staying.lock();
        let working = staying.minus(self.io.health().failed());
        let are_too_few = self.io.health().covers(working);
        self.space().set_open(if are_too_few { staying } else { working });
    }

    /// The stripe on which a whole row would go now.
    pub fn next_stripe(&self, layout: Layout, shunned: DiskSet) -> Option<Stripe> {
        let mut request = self.request_for(0..u64::MAX / 2, layout);
        request.shunned = request.shunned.union(shunned);
        self.space().stripe(&request).map(|(shape, disks)| Stripe { shape, disks })
    }

    /// A request for room on whichever disks are well.
    pub fn request_for(&self, range: Range<u64>, layout: Layout) -> Request {
        Request { range, layout, turn: 0, shunned: self.io.health().shunned(), home: DiskSet::default() }
    }

    /// The most space that storing these bytes can take, in as many separate stretches.
    pub fn worst_space(&self, bytes: u64, stretches: usize) -> u64 {
        let one_copy = bytes + bytes / SEAL_SHARE + STRETCH_OVERHEAD * stretches as u64;
        one_copy * (self.redundancy.tolerance() as u64 + 1)
    }

    pub fn promised(&self) -> &Tally {
        &self.promised
    }

    pub fn reserved(&self) -> u64 {
        self.reserved.load(SeqCst)
    }

    /// Space that neither `fallocate` nor the disks' spare has a claim on.
    pub fn unclaimed(&self) -> u64 {
        self.space().available(&[]).saturating_sub(self.reserved())
    }

    /// Holds `bytes` of space, if they are free now.
    pub fn try_promise(&self, bytes: u64) -> Option<Lease> {
        self.promised().lease_within(bytes, if bytes == 0 { u64::MAX } else { self.unclaimed() })
    }

    /// File bytes that `fallocate` and accepted writes have a claim on.
    pub fn spoken_for(&self) -> u64 {
        self.reserved().saturating_add(self.promised().total())
    }

    /// File bytes that the volume holds when empty, and that can still be written once `released` and all
    /// earlier releases are durable.
    pub fn capacity(&self, released: &[Rows]) -> (u64, u64) {
        self.releases.with_pending(|mut releasing| {
            releasing.extend_from_slice(released);
            let space = self.space();
            (space.capacity(), space.available(&releasing).saturating_sub(self.spoken_for()))
        })
    }

    /// A commit has taken the records that release these rows.
    pub fn begin_release(&self, rows: Vec<Rows>) {
        self.releases.begin(rows);
    }

    /// That commit is durable, so the rows become free.
    pub fn finish_release(&self) {
        self.releases.finish(|rows| self.space().release(rows));
    }

    /// Keeps a run's rows from being used again while they are repaired.
    pub fn pin(&self, run: &Run) -> Pin<'_> {
        self.releases.pin(run.id)
    }

    /// Call with the catalog locked, when this row enters it.
    pub fn note_row_written(&self, run: &Run, row: u64) {
        for (disk, bytes) in run.footprint(row..row + 1) {
            self.note_unflushed(disk, bytes);
        }
    }

    /// These bytes are flushed, or recorded as missed, before the next frame of the log is written.
    pub(super) fn note_unflushed(&self, disk: DiskId, bytes: Range<u64>) {
        self.unflushed.lock().entry(disk).or_default().insert(bytes);
    }

    pub fn take_unflushed(&self) -> Regions {
        std::mem::take(&mut *self.unflushed.lock())
    }

    /// Counts the times that a place has been given another disk. Rows that were in flight then may be missing there.
    pub fn disk_swaps(&self) -> u64 {
        self.disk_swaps.load(SeqCst)
    }

    /// Call with the catalog locked, so that no such row enters it.
    pub fn note_disk_swap(&self) {
        self.disk_swaps.fetch_add(1, SeqCst);
    }

    /// Waits for writes. Those that fail on a disk that redundancy covers are no failure of the whole.
    pub fn await_writes(&self, writes: Vec<Pending<()>>) -> Result<(), Error> {
        let mut is_refused = false;
        for write in writes {
            is_refused |= self.io.wait(write).is_err_and(|error| is_host_full(&error));
        }
        self.io.lifecycle().require_intact()?;
        if is_refused { Err(Error::HostFull) } else { Ok(()) }
    }

    pub fn flush(&self, disks: DiskSet) -> Result<(), Error> {
        self.await_writes(self.io.flush(disks))
    }
}
