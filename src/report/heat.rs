//! The rule by which a delivery plan chose its victims. It is both an argument and a part of the report.

use crate::units::UnitError;
use serde::{Deserialize, Serialize};

/// What moving a clip out of an overflow is worth: the paper's Equations 10 to 13.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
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
