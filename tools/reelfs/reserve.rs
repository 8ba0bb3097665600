//! `reelfs reserve`: places that are booked in advance.

use crate::args::Format;
use crate::output::table;
use crate::report;
use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use reelfs::Admin;
use reelfs::report::Reservation;
use reelfs::units::{parse_duration, parse_moment, show_moment};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[derive(Args)]
#[command(group = ArgGroup::new("action").required(true), after_help = "Examples:
  reelfs reserve /srv/films/premiere.mkv --at 20:30
  reelfs reserve /srv/films --list
  reelfs reserve /srv/films --cancel 3")]
pub struct Reserve {
    /// The clip; or to list and cancel, the mount
    path: PathBuf,
    /// 20:30, +2h, or 2027-03-01T20:30
    #[arg(long, value_name = "TIME", group = "action")]
    at: Option<String>,
    /// How long the place is held [default: the clip's playing time]
    #[arg(long = "for", value_name = "TIME", value_parser = parse_duration, requires = "at")]
    length: Option<Duration>,
    /// Show the bookings
    #[arg(long, group = "action")]
    list: bool,
    /// Give up the booking with this number
    #[arg(long, value_name = "NUMBER", group = "action")]
    cancel: Option<u64>,
    #[command(flatten)]
    format: Format,
}

pub fn moment(unix_time: f64) -> SystemTime {
    Duration::try_from_secs_f64(unix_time)
        .ok()
        .and_then(|since| UNIX_EPOCH.checked_add(since))
        .unwrap_or(UNIX_EPOCH)
}

pub fn show(bookings: &[Reservation]) -> String {
    let rows = bookings.iter().map(|booking| {
        let [from, until] =
            [booking.from_unix_time, booking.until_unix_time].map(|time| show_moment(moment(time)));
        vec![
            booking.id.to_string(),
            booking.state.clone(),
            from,
            until,
            booking.rate.to_string(),
            booking.path.clone(),
        ]
    });
    table(&[">BOOKING", "STATE", "FROM", "UNTIL", ">RATE", "PATH"], rows)
}

pub fn run(Reserve { path, at, length, cancel, format, .. }: Reserve) -> Result<()> {
    let admin = Admin::find(&path)?;
    match (at, cancel) {
        (Some(at), _) => {
            let booking =
                admin.reserve(&path, parse_moment(&at, SystemTime::now()).context("--at")?, length)?;
            Ok(report(&format, &booking, |booking| show(std::slice::from_ref(booking)))?)
        }
        (_, Some(id)) => admin.cancel_reservation(id),
        _ => Ok(report(&format, &admin.status()?.reservations, |bookings| show(bookings))?),
    }
}
