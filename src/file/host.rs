//! The filesystem under sparse images can fill up while the volume has room. From the first write that it
//! refuses until it takes one again, no new data is accepted.

use crate::array::{DiskIo, Effect};
use crate::disk::{Buffer, DiskSet, is_host_full};
use crate::layout::{Layout, span};
use crate::schedule::Owner;
use crate::store::Store;
use crate::sync::{Lease, Tally};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
pub struct HostSpace {
    is_full: AtomicBool,
    has_been_full: AtomicBool,
    /// Counts the pending writes that wait for room on the host.
    refused: Tally,
}

impl HostSpace {
    pub fn is_full(&self) -> bool {
        self.is_full.load(SeqCst)
    }

    /// Whether it has been full in this mount, and so may soon be again.
    pub fn has_been_full(&self) -> bool {
        self.has_been_full.load(SeqCst)
    }

    /// The host has refused a pending write, which holds the lease until it lands.
    pub fn note_refusal(&self) -> Lease {
        let waiting = self.refused.lease(1);
        if !self.is_full.swap(true, SeqCst) {
            tracing::error!("the filesystem under the images is full; new data is refused until it has room");
        }
        self.has_been_full.store(true, SeqCst);
        waiting
    }

    /// The host has taken a write of a kind that it had refused.
    pub fn note_room(&self) {
        if self.refused.total() == 0 && self.is_full.swap(false, SeqCst) {
            tracing::warn!("the filesystem under the images has room again");
        }
    }

    /// Finds out whether a full host has room again, by writing zeros where the next row would go. Pending writes
    /// that wait for room find that out themselves.
    pub fn probe(&self, io: &DiskIo, store: &Store, layout: Layout) {
        if !self.is_full() || self.refused.total() > 0 {
            return;
        }
        let Some(stripe) = store.next_stripe(layout, DiskSet::default()) else { return };
        let request = store.request_for(0..stripe.shape.row, layout);
        let Some(rows) = store.space().place_all(request, false) else { return };
        // A write that is still queued when its disk is given up must stay off the rows' next owner.
        let released = Arc::new(AtomicBool::new(false));
        let mut writes = Vec::new();
        for (disk, range) in rows.iter().flat_map(|(run, row)| run.footprint(*row..row + 1)) {
            let released = released.clone();
            let reach = (disk, range.clone());
            writes.push(io.submit(Owner::Metadata, reach, Effect::Writes, move |disk| {
                if released.load(SeqCst) {
                    return Ok(());
                }
                disk.write(range.start, &[&Buffer::zeroed(span(&range) as usize)])
            }));
        }
        let mut is_refused = false;
        for write in writes {
            is_refused |= io.wait(write).is_err_and(|error| is_host_full(&error));
        }
        released.store(true, SeqCst);
        store.space().release_rows(&rows);
        if !is_refused {
            self.note_room();
        }
    }
}
