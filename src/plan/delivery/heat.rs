//! How a victim is chosen among the clips in an overflow.

use super::storage::Hold;
use crate::report::heat::Heat;
use crate::schedule::Seconds;
use std::ops::Range;

impl Heat {
    pub(super) fn relief(self, hold: &Hold, overflow: &Range<Seconds>) -> Option<f64> {
        hold.within(overflow).map(|part| match self {
            Self::Time | Self::TimePerCost => part.end - part.start,
            Self::Space | Self::SpacePerCost => hold.byte_seconds(&part),
        })
    }

    /// A move that costs nothing, or saves, is hotter than any other.
    pub(super) fn of(self, relief: f64, overhead: f64) -> f64 {
        match self {
            Self::Time | Self::Space => relief,
            _ if overhead <= 0.0 => f64::INFINITY,
            _ => relief / overhead,
        }
    }
}
