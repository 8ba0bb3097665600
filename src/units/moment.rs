//! Dates and times of day as people type and read them.

use super::{UnitError, parse_duration};
use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Timestamp, ZonedDateTime};
use std::time::SystemTime;

/// Room for nanoseconds, an offset and the longest name of a zone.
const LONGEST: usize = 100;
const ANY_FORM: &str = "a moment; write 2031-05-17 20:30, 2031-05-17T20:30:00+02:00, 20:30 or +2h";
const IN_RANGE: &str = "a moment in the years 1970 to 9998";

/// Reads an ISO date with a time of day, which is local unless it has a zone; a time of day alone, which
/// is the next such local time; or `+2h`, counted from `now`. A date alone is its midnight.
pub fn parse_moment(text: &str, now: SystemTime) -> Result<SystemTime, UnitError> {
    parse_in(text, now, &TimeZone::system())
}

/// Local time, with the seconds if there are any.
pub fn show_moment(time: SystemTime) -> String {
    show_in(time, &TimeZone::system())
}

fn show_in(time: SystemTime, zone: &TimeZone) -> String {
    let Ok(time) = Timestamp::try_from(time) else { return "a time out of range".into() };
    let local = zone.to_datetime(time);
    let text = local.strftime(if local.second() == 0 { "%Y-%m-%d %H:%M" } else { "%Y-%m-%d %H:%M:%S" });
    if zone.to_ambiguous_timestamp(local).is_ambiguous() {
        format!("{text}{}", time.to_zoned_datetime(zone.clone()).strftime("%:z"))
    } else {
        text.to_string()
    }
}

fn parse_in(text: &str, now: SystemTime, zone: &TimeZone) -> Result<SystemTime, UnitError> {
    let moment = Timestamp::try_from(now).map_err(|_| IN_RANGE).and_then(|now| read(text.trim(), now, zone));
    let checked = moment.and_then(|moment| match TimeZone::UTC.to_datetime(moment).year() {
        1970..=9998 => moment.try_into().map_err(|_| IN_RANGE),
        _ => Err(IN_RANGE),
    });
    checked.map_err(|expected| UnitError::new(text, expected))
}

/// An error is what was expected instead.
fn read(text: &str, now: Timestamp, zone: &TimeZone) -> Result<Timestamp, &'static str> {
    if text.len() > LONGEST {
        return Err(ANY_FORM);
    }
    if let Some(wait) = text.strip_prefix('+') {
        let wait = parse_duration(wait).map_err(|_| "a wait of up to a year; write +90s, +5m or +1h30m")?;
        return now.checked_add(wait).map_err(|_| IN_RANGE);
    }
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    match (digits.len(), rest.chars().next()) {
        (1 | 2, Some(':')) => next_time_of_day(text, now, zone),
        (1 | 2, Some('/' | '.' | '-')) => Err(
            "a date that reads one way only, as day and month may be swapped; write it as 2031-05-17, or a time as 20:30",
        ),
        (4, Some('-')) => dated(text, zone),
        _ => Err(ANY_FORM),
    }
}

fn time_of_day(text: &str) -> String {
    if text.find(':') == Some(1) { format!("0{text}") } else { text.into() }
}

fn next_time_of_day(text: &str, now: Timestamp, zone: &TimeZone) -> Result<Timestamp, &'static str> {
    if !text.bytes().all(|byte| byte.is_ascii_digit() || byte == b':') {
        return Err(ANY_FORM);
    }
    let time: Time = time_of_day(text).parse().map_err(|_| "a time of day from 00:00 to 23:59")?;
    let today = zone.to_datetime(now).date();
    // In a repeated hour the wall clock may be past a time that is still to come.
    let is_past = zone.to_ambiguous_timestamp(today.to_datetime(time)).later().is_ok_and(|last| last < now);
    let day: Date = if is_past { today.tomorrow().map_err(|_| IN_RANGE)? } else { today };
    local(day.to_datetime(time), zone)
}

fn dated(text: &str, zone: &TimeZone) -> Result<Timestamp, &'static str> {
    let words = Vec::from_iter(text.split_whitespace());
    let text = match words[..] {
        [date, time, ref offset @ ..] if !date.contains(':') => {
            format!("{date}T{}{}", time_of_day(time), offset.concat())
        }
        _ => words.concat(),
    };
    let text = text.strip_suffix("UTC").map_or(text.clone(), |text| format!("{text}Z"));
    let pieces = Pieces::parse(&text)
        .map_err(|_| "a date and time on the calendar; write it as 2031-05-17 20:30 or 2031-05-17T20:30Z")?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    if pieces.time_zone_annotation().is_some() {
        let named = "a moment in a known zone, with an offset that agrees with it";
        return match pieces.offset() {
            Some(_) => text.parse::<ZonedDateTime>().map(|zoned| zoned.timestamp()).map_err(|_| named),
            None => local(civil, &pieces.to_time_zone().ok().flatten().ok_or(named)?),
        };
    }
    match pieces.to_numeric_offset() {
        Some(offset) => offset.to_timestamp(civil).map_err(|_| IN_RANGE),
        None => local(civil, zone),
    }
}

fn local(civil: DateTime, zone: &TimeZone) -> Result<Timestamp, &'static str> {
    match zone.to_ambiguous_timestamp(civil).offset() {
        AmbiguousOffset::Unambiguous { offset } => offset.to_timestamp(civil).map_err(|_| IN_RANGE),
        AmbiguousOffset::Gap { .. } => Err("a local time: the clocks skip it for daylight saving"),
        AmbiguousOffset::Fold { .. } => Err(
            "one moment: it comes twice as daylight saving ends; give the date and an offset such as +02:00",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    fn utc(text: &str) -> SystemTime {
        format!("{text}Z").parse::<Timestamp>().unwrap().try_into().unwrap()
    }

    fn parse(text: &str) -> Result<SystemTime, UnitError> {
        parse_in(text, utc("2031-05-17T12:00"), &berlin())
    }

    #[test]
    fn one_moment_reads_the_same_in_every_form() {
        for text in [
            "2031-05-17 20:30",
            "2031-05-17T20:30:00",
            " 2031-05-17  18:30 UTC",
            "2031-05-17T18:30Z",
            "2031-05-17 9:30:00.0 -09:00",
            "20:30",
            "+6h30m",
        ] {
            assert_eq!(parse(text), Ok(utc("2031-05-17T18:30")), "{text:?}");
        }
        assert_eq!(parse("9:15"), Ok(utc("2031-05-18T07:15")));
    }

    #[test]
    fn what_could_mean_two_moments_or_none_is_refused_with_the_cause() {
        for (text, cause) in [
            ("2031-10-26 02:30", "comes twice"),
            ("2031-03-30 02:30", "skip"),
            ("05/06/2031 20:30", "swapped"),
            ("5.6.31", "swapped"),
            ("2031-02-30 10:00", "calendar"),
            ("25:00", "time of day"),
            ("8:30 pm", "a moment;"),
            ("+2", "a wait"),
            ("1969-01-01 00:00", "1970"),
            ("é", "a moment;"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(cause), "{text:?}");
        }
    }

    #[test]
    fn what_is_shown_reads_back_even_in_a_repeated_hour() {
        assert_eq!(show_in(utc("2031-05-17T18:30"), &berlin()), "2031-05-17 20:30");
        for time in ["2031-10-26T00:30", "2031-10-26T01:30", "2031-01-01T00:00:07"].map(utc) {
            assert_eq!(parse(&show_in(time, &berlin())), Ok(time));
        }
    }
}
