//! `reelfs reserve`: places that are booked in advance.

use crate::format::{Format, report};
use crate::show;
use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use reelfs::Admin;
use reelfs::units::{parse_duration, parse_moment};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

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

pub fn run(Reserve { path, at, length, cancel, format, .. }: Reserve) -> Result<()> {
    let admin = Admin::find(&path)?;
    match (at, cancel) {
        (Some(at), _) => {
            let booking =
                admin.reserve(&path, parse_moment(&at, SystemTime::now()).context("--at")?, length)?;
            Ok(report(&format, &booking, |booking| show::reservations(std::slice::from_ref(booking)))?)
        }
        (_, Some(id)) => admin.cancel_reservation(id),
        _ => Ok(report(&format, &admin.status()?.reservations, |bookings| show::reservations(bookings))?),
    }
}
