//! The disk monitor's verdicts, in a form that any thread can read without a lock.

use crate::disk::{DiskSet, Nodes};
use crate::layout::{ElementId, Run};
use crate::schedule::{DiskMonitor, Tolerance};
use crate::sync::{Mutex, RwLock, rank};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Past this many, an element with a bad sector is read once more before it is repaired.
const MOST_UNREADABLE: usize = 4096;

/// Which disks a read should keep off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Routing {
    /// They may lack rows, since they have failed or are not rebuilt yet. A seal tells, so those that are not
    /// also down are read when nothing else is left.
    pub untrusted: DiskSet,
    /// They take no commands.
    pub down: DiskSet,
    /// Read only if the others are not enough.
    pub slow: DiskSet,
}

#[derive(Default)]
struct AtomicDiskSet(AtomicU64);

impl AtomicDiskSet {
    fn get(&self) -> DiskSet {
        DiskSet(self.0.load(SeqCst).into())
    }

    fn set(&self, disks: DiskSet) {
        self.0.store(disks.0.try_into().expect("a volume has at most 64 disks"), SeqCst);
    }
}

#[derive(Default)]
pub struct Health {
    tolerance: RwLock<Tolerance, rank::Value>,
    failed: AtomicDiskSet,
    untrusted: AtomicDiskSet,
    slow: AtomicDiskSet,
    shunned: AtomicDiskSet,
    down: AtomicDiskSet,
    away: AtomicDiskSet,
    broken: OnceLock<String>,
    outage: Mutex<Option<String>, rank::Value>,
    is_waited_out: AtomicBool,
    /// Elements in which a read has met a bad sector, and that are not repaired yet.
    unreadable: Mutex<BTreeSet<ElementId>, rank::Value>,
}

impl Health {
    pub(super) fn new(tolerance: Tolerance) -> Self {
        Self { tolerance: tolerance.into(), ..Self::default() }
    }

    pub(super) fn set_nodes(&self, nodes: Nodes) -> Tolerance {
        let mut tolerance = self.tolerance.write();
        tolerance.nodes = nodes;
        tolerance.clone()
    }

    pub(super) fn publish(&self, monitor: &DiskMonitor) {
        let sets = monitor.sets();
        self.untrusted.set(sets.untrusted);
        self.failed.set(sets.failed);
        self.slow.set(sets.slow);
        self.shunned.set(sets.shunned);
        self.away.set(sets.away);
        // Last, so that a writer who stops waiting for a disk also sees that it has failed.
        self.down.set(sets.down);
        self.is_waited_out.store(monitor.is_waited_out(), SeqCst);
        *self.outage.lock() = monitor.outage().map(str::to_owned);
    }

    /// Whether every row can be read without these disks.
    pub fn covers(&self, out: DiskSet) -> bool {
        self.tolerance.read().covers(out)
    }

    pub fn routing(&self) -> Routing {
        Routing { untrusted: self.untrusted(), down: self.down(), slow: self.slow.get() }
    }

    pub fn untrusted(&self) -> DiskSet {
        self.untrusted.get()
    }

    pub fn failed(&self) -> DiskSet {
        self.failed.get()
    }

    pub fn down(&self) -> DiskSet {
        self.down.get()
    }

    /// Disks that new rows should keep off.
    pub fn shunned(&self) -> DiskSet {
        self.shunned.get().union(self.failed.get())
    }

    /// Why the volume will store nothing more, if so.
    pub fn broken(&self) -> Option<&str> {
        self.broken.get().map(String::as_str)
    }

    pub fn set_broken(&self, cause: String) {
        if self.broken.set(cause).is_ok() {
            tracing::error!("the volume takes no more changes: {}", self.broken().unwrap_or_default());
        }
    }

    /// Why the volume waits for its disks, if it does.
    pub fn outage(&self) -> Option<String> {
        self.outage.lock().clone()
    }

    /// Whether the outage has lasted so long that programs get errors until it ends.
    pub fn is_waited_out(&self) -> bool {
        self.is_waited_out.load(SeqCst)
    }

    /// Whether a reader of these file offsets should stop waiting for disks that are away.
    pub fn is_out_of_reach(&self, run: &Run, range: Range<u64>) -> bool {
        let out = self.away.get().union(self.down());
        self.is_waited_out() && run.parts(range).any(|part| !run.can_read(part.row, part.role, out))
    }

    pub(super) fn note_unreadable(&self, element: ElementId) {
        let mut unreadable = self.unreadable.lock();
        if unreadable.len() == MOST_UNREADABLE {
            unreadable.pop_first();
        }
        unreadable.insert(element);
    }

    /// Whether a read of this element has just failed. Another would take as long, and fail too.
    pub fn take_unreadable(&self, element: ElementId) -> bool {
        self.unreadable.lock().remove(&element)
    }
}
