//! Verified data in memory. A *window* is one reader's buffer, and keeps its pieces alive. The file's *source* has
//! only weak links to them, through which readers of one clip find each other's data.

use crate::catalog::{ExtentMap, Ino, SharedMap};
use crate::disk::Buffer;
use crate::layout::{CELL, ElementId, Run, Stripe, span, within};
use crate::sync::{Condvar, Mutex, rank};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Whole blocks from one cell.
pub struct Piece {
    pub element: ElementId,
    /// Counted from the start of the element.
    pub bytes: Range<u64>,
    /// The file offset of its first byte, if it is data.
    pub offset: u64,
    pub buffer: Arc<Buffer>,
}

impl Piece {
    pub fn new(run: &Run, row: u64, role: usize, bytes: Range<u64>, buffer: Arc<Buffer>) -> Arc<Self> {
        Arc::new(Self {
            element: run.element_id(row, role),
            offset: run.offset_of(row, role) + bytes.start,
            bytes,
            buffer,
        })
    }

    /// The file offsets that it holds.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + span(&self.bytes)
    }

    pub fn slice(&self, bytes: &Range<u64>) -> &[u8] {
        &self.buffer[within(bytes, self.bytes.start)]
    }
}

#[derive(Default)]
struct Index {
    pieces: BTreeMap<(ElementId, u64, u64), Weak<Piece>>,
    prune_at: usize,
    windows: Vec<Weak<Window>>,
}

/// How a file lay before it was turned into a matrix or out of one. Readers play on from the buffers that they
/// filled by it.
pub struct FormerMap {
    pub map: ExtentMap,
    /// The version of the content for which it holds.
    pub version: u64,
}

/// Counts the fetches for one window.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub ended: u64,
    pub under_way: usize,
}

/// An open file, as far as fetching is concerned.
pub struct Source {
    pub ino: Ino,
    pub map: SharedMap,
    /// With what is written but not stored yet.
    len: AtomicU64,
    /// Counts changes to where the file lies.
    moves: AtomicU64,
    /// The stripe that a writer is filling, which readers will come to.
    growth: Mutex<Option<Stripe>, rank::Value>,
    former: Mutex<Option<Arc<FormerMap>>, rank::Value>,
    index: Mutex<Index, rank::PieceIndex>,
}

impl Source {
    pub fn new(ino: Ino, map: SharedMap, len: u64) -> Arc<Self> {
        Arc::new(Self {
            ino,
            map,
            len: len.into(),
            moves: 0.into(),
            growth: Mutex::default(),
            former: Mutex::default(),
            index: Mutex::default(),
        })
    }

    pub fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    pub fn set_len(&self, len: u64) {
        self.len.store(len, SeqCst);
    }

    pub fn growth(&self) -> Option<Stripe> {
        self.growth.lock().clone()
    }

    pub fn set_growth(&self, stripe: Option<Stripe>) {
        *self.growth.lock() = stripe;
    }

    pub fn former(&self) -> Option<Arc<FormerMap>> {
        self.former.lock().clone()
    }

    pub fn set_former(&self, former: Option<FormerMap>) {
        *self.former.lock() = former.map(Arc::new);
    }

    pub fn moves(&self) -> u64 {
        self.moves.load(SeqCst)
    }

    /// A piece that holds all of `bytes`, which lie in one cell.
    pub fn find(&self, element: ElementId, bytes: &Range<u64>) -> Option<Arc<Piece>> {
        let index = self.index.lock();
        let candidates =
            index.pieces.range((element, bytes.start / CELL * CELL, 0)..=(element, bytes.start, u64::MAX));
        candidates.rev().filter(|((_, _, end), _)| *end >= bytes.end).find_map(|(_, piece)| piece.upgrade())
    }

    pub fn publish(&self, piece: &Arc<Piece>) {
        let mut index = self.index.lock();
        if index.pieces.len() >= index.prune_at {
            index.pieces.retain(|_, piece| piece.strong_count() > 0);
            index.prune_at = 2 * index.pieces.len() + 16;
        }
        index.pieces.insert((piece.element, piece.bytes.start, piece.bytes.end), Arc::downgrade(piece));
    }

    /// These pieces were just stored. Readers who are about to need them keep them, in place of
    /// whatever they held of the same offsets, so that they never go to the disk for them.
    pub fn hand_over(&self, pieces: &[Arc<Piece>]) {
        self.note_move();
        let windows: Vec<_> = self.index.lock().windows.iter().filter_map(Weak::upgrade).collect();
        for window in windows {
            let map = self.map.read();
            window.state.lock().pieces.retain(|held| map.uses(held.element.run, &held.range()));
            drop(map);
            for piece in pieces.iter() {
                self.publish(piece);
            }
            window.hold(pieces.iter().cloned());
        }
    }

    pub fn note_move(&self) {
        self.moves.fetch_add(1, SeqCst);
    }

    /// Where these ranges of the file are among its extents, or were.
    pub fn locate(&self, ranges: &[Range<u64>]) -> RangeSet<u64> {
        let within = |map: &ExtentMap| {
            Vec::from_iter(ranges.iter().flat_map(|range| map.segments(range)).map(|(_, stored)| stored))
        };
        let before = self.former().map(|former| within(&former.map));
        within(&self.map.read()).into_iter().chain(before.into_iter().flatten()).collect()
    }

    /// A window on this range of the file.
    pub fn window(self: &Arc<Self>, range: Range<u64>) -> Arc<Window> {
        let state = Mutex::new(Held { ranges: self.locate(&[range]), ..Held::default() });
        let window = Arc::new(Window { source: self.clone(), state, changed: Condvar::new() });
        let windows = &mut self.index.lock().windows;
        windows.retain(|window| window.strong_count() > 0);
        windows.push(Arc::downgrade(&window));
        window
    }
}

#[derive(Default)]
struct Held {
    /// Among the extents, as the pieces' own are.
    ranges: RangeSet<u64>,
    pieces: Vec<Arc<Piece>>,
    progress: Progress,
}

/// One reader's buffer: the pieces that it keeps alive, all within one range of the file.
pub struct Window {
    pub source: Arc<Source>,
    state: Mutex<Held, rank::StreamBuffer>,
    changed: Condvar,
}

impl Window {
    pub fn keep(&self, ranges: RangeSet<u64>) {
        let mut state = self.state.lock();
        state.pieces.retain(|piece| ranges.overlaps(&piece.range()));
        state.ranges = ranges;
    }

    pub fn hold(&self, pieces: impl IntoIterator<Item = Arc<Piece>>) {
        let mut state = self.state.lock();
        for piece in pieces {
            if state.ranges.overlaps(&piece.range())
                && !state.pieces.iter().any(|held| Arc::ptr_eq(held, &piece))
            {
                state.pieces.push(piece);
            }
        }
    }

    /// The bytes that are ready from `offset` on, without a break.
    pub fn ready_from(&self, offset: u64) -> u64 {
        let held: RangeSet<u64> = self.state.lock().pieces.iter().map(|piece| piece.range()).collect();
        let len = self.source.len();
        let mut segments = self.source.map.read().segments(&(offset..len));
        let gap =
            segments.find_map(|(at, stored)| Some(at + held.gaps(&stored).next()?.start - stored.start));
        gap.unwrap_or(len).saturating_sub(offset)
    }

    pub fn progress(&self) -> Progress {
        self.state.lock().progress
    }

    /// Waits until a fetch has ended since `progress` gave `ended`.
    pub fn wait(&self, ended: u64, timeout: Duration) {
        self.changed.wait_while_for(&mut self.state.lock(), |state| state.progress.ended == ended, timeout);
    }
}

/// A fetch under way for a window. Its end, good or bad, wakes the reader.
pub struct FetchGuard(pub Arc<Window>);

impl FetchGuard {
    pub fn new(window: &Arc<Window>) -> Self {
        window.state.lock().progress.under_way += 1;
        Self(window.clone())
    }
}

impl Drop for FetchGuard {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.progress.under_way -= 1;
        state.progress.ended += 1;
        self.0.changed.notify_all();
    }
}
