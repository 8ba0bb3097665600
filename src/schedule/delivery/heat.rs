//! How a victim is chosen among the clips in an overflow.

use super::storage::Hold;
use crate::schedule::Seconds;
use crate::units::UnitError;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// What moving a clip out of an overflow is worth: the paper's Equations 10 to 13.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Heat {
    /// How long the clip takes part in the overflow.
    Time,
    /// That time, over what moving the clip adds to the cost.
    TimePerCost,
    /// The bytes that the clip holds, summed over that time.
    Space,
    #[default]
    SpacePerCost,
}

impl Heat {
    pub(crate) const ALL: [Self; 4] = [Self::Time, Self::TimePerCost, Self::Space, Self::SpacePerCost];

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

impl std::fmt::Display for Heat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["time", "time_per_cost", "space", "space_per_cost"][*self as usize])
    }
}

impl std::str::FromStr for Heat {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let name = text.to_ascii_lowercase().replace('-', "_");
        Self::ALL
            .into_iter()
            .find(|heat| heat.to_string() == name)
            .ok_or_else(|| UnitError::new(text, "a heat; write time, time_per_cost, space or space_per_cost"))
    }
}
