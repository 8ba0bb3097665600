//! Words and times, as every command spells them.

use reelfs::units::show_moment;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The name in front of every warning and error.
pub const PROGRAM: &str = "reelfs";

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A state as JSON spells it, with spaces.
pub fn word(state: &impl serde::Serialize) -> String {
    serde_json::to_value(state)
        .ok()
        .and_then(|value| Some(value.as_str()?.replace('_', " ")))
        .unwrap_or_default()
}

/// A time from a report. One that cannot be represented becomes the epoch.
pub fn system_time(unix_time: f64) -> SystemTime {
    Duration::try_from_secs_f64(unix_time)
        .ok()
        .and_then(|since| UNIX_EPOCH.checked_add(since))
        .unwrap_or(UNIX_EPOCH)
}

pub fn moment(unix_time: f64) -> String {
    show_moment(system_time(unix_time))
}
