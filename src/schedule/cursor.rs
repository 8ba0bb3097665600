//! Where one reader is in its clip, and what feeds it.

use super::{Seconds, StreamId};
use crate::units::MIB;
use std::ops::Range;

/// A read that skips no more than this continues the last one: the kernel and threaded players reorder a little.
pub(super) const NEAR: u64 = 2 * MIB;

/// Whether a read may go ahead.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    /// It may. Reads that end at or before this offset, and follow on, need not be reported.
    Playing { report_after: u64 },
    /// Not yet. Ask again when one of the stream's fetches ends, or at this time.
    Waiting(Option<Seconds>),
    /// The read is of the container's index. Slack serves it, and the reader's position stays where it was.
    IndexRead,
    /// The shared stream or phase that feeds this reader cannot serve that offset. It must be admitted anew.
    Detached,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Host {
    /// The playback with this id, which one reader or several follow.
    Shared(StreamId),
    /// One run of a periodic clip, which follows the clock.
    Phase {
        clip: u64,
        /// The round in which it began.
        began: u64,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CursorState {
    Unread,
    Starting,
    Playing,
}

pub(super) struct ReadCursor {
    pub host: Host,
    /// The end of its last read, or where it is expected to begin.
    pub position: u64,
    pub state: CursorState,
    /// When it started, or may start.
    pub since: Seconds,
}

impl ReadCursor {
    pub fn new(host: Host, position: u64, since: Seconds) -> Self {
        Self { host, position, state: CursorState::Unread, since }
    }

    /// What becomes of a read that its host cannot serve. Players begin with a look at the end of the
    /// clip, where an index takes up to about a fiftieth of it.
    pub fn elsewhere(&self, range: &Range<u64>, len: u64, now: Seconds) -> Start {
        /// A player has read the index within this time of its start.
        const BEGINNING: Seconds = 10.0;
        let is_index = range.start + (len / 50).clamp(MIB, 64 * MIB) >= len && range.start > self.position;
        if is_index && (self.state == CursorState::Unread || now < self.since + BEGINNING) {
            Start::IndexRead
        } else {
            Start::Detached
        }
    }
}

/// How a stream is fed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Private,
    /// From one buffer with others, on the disk time of one.
    Shared,
    Phase,
}
