//! The order in which locks are taken.
//!
//! Invariant: a thread blocks on a lock only while all that it holds stand earlier in the list below. So no two
//! threads can wait for each other. Debug builds check this at every lock, and panic with the two names.

#[cfg(debug_assertions)]
use std::cell::RefCell;

/// A lock's place in the order. It is part of the lock's type.
pub trait Rank {
    const LEVEL: Level;
}

macro_rules! ranks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Level {
            $($name,)*
        }

        $(
            $(#[$doc])*
            pub enum $name {}

            impl Rank for $name {
                const LEVEL: Level = Level::$name;
            }
        )*
    };
}

ranks! {
    // Turns. Each lets one long job of its kind run at a time, and is held across I/O.
    /// The one task that may write to media.
    MediaWriter,
    /// Bringing the copy of another site's tree up to date.
    ReplicaTurn,
    /// The recalls of advance bookings.
    BookedRecalls,
    TransposeTurn,
    ProbeTurn,
    /// Rewriting one region of a file in the disks' spare.
    RegionTurn,
    /// Starting a recall of one file.
    RecallTurn,
    /// A reader of a cold file that is not being staged.
    DirectReader,
    /// An open transfer from another site.
    SiteTransfer,
    /// The metadata log. It is held for a whole commit.
    Log,

    // The filesystem's state. None is held across I/O.
    Catalog,
    OpenFiles,
    FileState,
    /// Rows that are released and not yet free.
    Releases,
    Space,

    // Streams and disks. None is held across I/O.
    /// The session that one handle reads with.
    Reader,
    Sessions,
    DiskMonitor,
    Scheduler,
    ExtentMap,

    // The cold tier's state.
    RecallTrigger,
    Recalls,
    Recall,
    Tasks,
    Libraries,
    LibraryService,

    // One device. The first two are held for the length of a command.
    MemberLink,
    NbdLink,

    // Short holds, under which at most the last four are taken.
    CommitTurns,
    CompactionAgenda,
    ClosedFiles,
    ParkedRequests,
    HandleTable,
    PieceIndex,
    StreamBuffer,
    SessionUsage,
    MemberState,
    Members,
    Locator,
    /// A lock around one value, which is only read, set or taken out.
    Value,
    Threads,
    BufferPool,
    /// The latest warnings. Any code may log.
    LogEvents,
}

#[cfg(debug_assertions)]
thread_local! {
    static HELD: RefCell<Vec<Level>> = const { RefCell::new(Vec::new()) };
}

/// Stands for a lock that this thread holds, until it is dropped.
pub struct Held {
    #[cfg(debug_assertions)]
    level: Option<Level>,
}

impl Held {
    /// Call before blocking on a lock.
    #[track_caller]
    pub fn in_order(level: Level) -> Self {
        #[cfg(debug_assertions)]
        if let Ok(Some(last)) = HELD.try_with(|held| held.borrow().iter().max().copied()) {
            assert!(last < level, "the lock {level:?} is taken while {last:?} is held");
        }
        Self::in_any_order(level)
    }

    /// For a lock that was had without blocking, which cannot deadlock.
    #[cfg(debug_assertions)]
    pub fn in_any_order(level: Level) -> Self {
        #[cfg(test)]
        if super::explore::is_running() {
            // All explored threads share one real thread, and the explorer finds deadlocks by itself.
            return Self { level: None };
        }
        let _ = HELD.try_with(|held| held.borrow_mut().push(level));
        Self { level: Some(level) }
    }

    /// Runs `work` as if the lock were not held.
    pub fn suspend<U>(&mut self, work: impl FnOnce() -> U) -> U {
        #[cfg(debug_assertions)]
        if let Some(level) = self.level {
            *self = Self { level: None };
            let outcome = work();
            *self = Self::in_order(level);
            return outcome;
        }
        work()
    }

    #[cfg(not(debug_assertions))]
    pub fn in_any_order(_: Level) -> Self {
        Self {}
    }
}

#[cfg(debug_assertions)]
impl Drop for Held {
    fn drop(&mut self) {
        let _ = HELD.try_with(|held| {
            let mut held = held.borrow_mut();
            if let Some(index) = held.iter().rposition(|level| Some(*level) == self.level) {
                held.remove(index);
            }
        });
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use crate::sync::{Mutex, RwLock, rank};

    #[test]
    #[should_panic(expected = "the lock Catalog is taken while Space is held")]
    fn locks_out_of_order_are_caught_without_a_second_thread() {
        let catalog = RwLock::<(), rank::Catalog>::default();
        let space = Mutex::<(), rank::Space>::default();
        drop((catalog.read(), space.lock()));
        let _space = space.lock();
        let _catalog = catalog.read();
    }

    #[test]
    #[should_panic(expected = "the lock Catalog is taken while Catalog is held")]
    fn a_second_read_lock_is_caught_since_a_waiting_writer_would_block_it() {
        let catalog = RwLock::<(), rank::Catalog>::default();
        let _first = catalog.read();
        let _second = catalog.read();
    }
}
