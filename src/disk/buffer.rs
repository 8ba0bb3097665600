//! Block-aligned memory for direct I/O.
//!
//! Invariant: every [`Buffer`] is the only owner of its bytes. Large buffers are slabs cut from
//! mappings that live as long as the pool; smaller ones are mappings of their own, or come from the heap. The pool sets no limit:
//! admission and the slack budget do.

use super::BLOCK;
use crate::sync::{Mutex, rank};
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;

/// The size of a pooled buffer: the kernel's largest FUSE request.
pub const SLAB: usize = 1 << 20;
const SLABS_PER_ARENA: usize = 32;
/// Below this, a slab would be mostly waste.
const SMALLEST_POOLED: usize = SLAB / 2 + 1;
/// The heap would keep several times what is in use of buffers this large, and so pass the budget.
const SMALLEST_MAPPED: usize = 64 << 10;
/// Mappings below a slab that are kept for the next buffer of their length, which saves clearing it.
const MOST_SPARE: usize = 8;

#[derive(Default)]
pub struct Pool {
    state: Mutex<State, rank::BufferPool>,
}

#[derive(Default)]
struct State {
    arenas: Vec<MmapRaw>,
    /// Free slabs that are still backed by memory, the most recently used last.
    warm: Vec<usize>,
    cold: Vec<usize>,
    /// The fewest warm slabs since the last trim: that many were never needed.
    unneeded: usize,
    /// The most recently used last.
    spare: Vec<MmapRaw>,
}

impl Pool {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// A buffer of `len` bytes, a multiple of [`BLOCK`]. It may hold what an earlier user left in it.
    pub fn take(self: &Arc<Self>, len: usize) -> Buffer {
        if !(SMALLEST_MAPPED..=SLAB).contains(&len) {
            return Buffer::zeroed(len);
        }
        let mut state = self.state.lock();
        if len < SMALLEST_POOLED {
            let spare = state
                .spare
                .iter()
                .rposition(|mapping| mapping.len() == len)
                .map(|index| state.spare.remove(index));
            drop(state);
            return spare
                .or_else(|| map(len))
                .map_or_else(|| Buffer::zeroed(len), |mapping| Buffer::mapped(mapping, Some(self.clone())));
        }
        let slab = state.warm.pop().or_else(|| state.cold.pop()).unwrap_or_else(|| state.grow());
        state.unneeded = state.unneeded.min(state.warm.len());
        let address =
            state.arenas[slab / SLABS_PER_ARENA].as_mut_ptr().wrapping_add(slab % SLABS_PER_ARENA * SLAB);
        Buffer {
            address: NonNull::new(address).expect("a mapping is never at null"),
            len,
            origin: Origin::Slab(self.clone(), slab),
        }
    }

    /// Gives the system back the slabs that nobody has needed since the last call.
    pub fn trim(&self) {
        let idle: Vec<usize> = {
            let mut state = self.state.lock();
            let count = state.unneeded;
            let idle = state.warm.drain(..count).collect();
            state.unneeded = state.warm.len();
            idle
        };
        for slab in idle {
            let mut state = self.state.lock();
            let arena = &state.arenas[slab / SLABS_PER_ARENA];
            // SAFETY: the slab is on neither free list and in no buffer, so nothing refers to its bytes.
            // If the advice fails, the slab merely stays resident.
            let _ = unsafe {
                arena.unchecked_advise_range(UncheckedAdvice::DontNeed, slab % SLABS_PER_ARENA * SLAB, SLAB)
            };
            state.cold.push(slab);
        }
    }
}

impl State {
    fn grow(&mut self) -> usize {
        let len = SLABS_PER_ARENA * SLAB;
        let Ok(arena) = MmapOptions::new().len(len).map_anon() else {
            alloc::handle_alloc_error(layout(len))
        };
        // Huge pages save 511 faults in 512, where the kernel has them.
        let _ = arena.advise(Advice::HugePage);
        let first = self.arenas.len() * SLABS_PER_ARENA;
        self.arenas.push(arena.into());
        self.cold.extend((first + 1..first + SLABS_PER_ARENA).rev());
        first
    }
}

pub struct Buffer {
    address: NonNull<u8>,
    len: usize,
    origin: Origin,
}

enum Origin {
    Slab(Arc<Pool>, usize),
    /// With the pool that it goes back to.
    Mapping(MmapRaw, Option<Arc<Pool>>),
    Heap,
}

// SAFETY: a buffer owns its bytes, like a `Box<[u8]>`.
unsafe impl Send for Buffer {}
// SAFETY: as above; shared references only read.
unsafe impl Sync for Buffer {}

fn layout(len: usize) -> Layout {
    Layout::from_size_align(len, BLOCK as usize).expect("buffers are far smaller than the address space")
}

/// It fails at the kernel's limit on the number of mappings, where the heap may still have room.
fn map(len: usize) -> Option<MmapRaw> {
    MmapOptions::new().len(len).populate().map_anon().ok().map(MmapRaw::from)
}

impl Buffer {
    fn mapped(mapping: MmapRaw, pool: Option<Arc<Pool>>) -> Self {
        let address = NonNull::new(mapping.as_mut_ptr()).expect("a mapping is never at null");
        Self { address, len: mapping.len(), origin: Origin::Mapping(mapping, pool) }
    }

    /// A buffer from outside the pool. `len` is a positive multiple of [`BLOCK`].
    pub fn zeroed(len: usize) -> Self {
        assert!(len > 0 && (len as u64).is_multiple_of(BLOCK), "a buffer of {len} bytes");
        if len >= SMALLEST_MAPPED
            && let Some(mapping) = map(len)
        {
            return Self::mapped(mapping, None);
        }
        // SAFETY: the layout's size is not zero.
        let address = NonNull::new(unsafe { alloc::alloc_zeroed(layout(len)) });
        Self {
            address: address.unwrap_or_else(|| alloc::handle_alloc_error(layout(len))),
            len,
            origin: Origin::Heap,
        }
    }

    /// A copy of `bytes`, padded with zeros to whole blocks.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut buffer = Self::zeroed(bytes.len().max(1).next_multiple_of(BLOCK as usize));
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised (all sources start as zeros), ours, and live until we drop.
        unsafe { std::slice::from_raw_parts(self.address.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes every other reference.
        unsafe { std::slice::from_raw_parts_mut(self.address.as_ptr(), self.len) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match std::mem::replace(&mut self.origin, Origin::Heap) {
            Origin::Slab(pool, slab) => pool.state.lock().warm.push(slab),
            Origin::Mapping(mapping, Some(pool)) => {
                let mut state = pool.state.lock();
                state.spare.push(mapping);
                let oldest = (state.spare.len() > MOST_SPARE).then(|| state.spare.remove(0));
                // Unmapping is slow, so the lock goes first.
                drop((state, oldest));
            }
            Origin::Mapping(_, None) => {}
            // SAFETY: `zeroed` allocated this address with this layout.
            Origin::Heap => unsafe { alloc::dealloc(self.address.as_ptr(), layout(self.len)) },
        }
    }
}

/// Whole blocks of a buffer that has other owners too.
#[derive(Clone)]
pub struct SharedSlice {
    pub buffer: Arc<Buffer>,
    pub range: Range<usize>,
}

impl SharedSlice {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_survive_trimming_of_their_neighbours() {
        let pool = Pool::new();
        let mut buffers: Vec<Buffer> =
            (0..70).map(|i| pool.take(if i % 5 == 0 { 8192 } else { SLAB })).collect();
        buffers.iter_mut().enumerate().for_each(|(i, buffer)| buffer.fill(i as u8));
        let kept: Vec<_> = buffers.into_iter().enumerate().filter(|(i, _)| i % 2 == 0).collect();
        pool.trim();
        pool.trim();
        assert!(pool.state.lock().warm.is_empty());
        for (i, buffer) in kept {
            assert_eq!(buffer.as_ptr() as u64 % BLOCK, 0);
            assert!(buffer.iter().all(|byte| *byte == i as u8));
        }
    }
}
