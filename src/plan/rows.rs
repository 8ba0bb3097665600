//! Lists as spreadsheets save them, with each fault named by its line.

use crate::units::{Rate, UnitError, parse_duration};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::time::Duration;

pub struct Columns<const N: usize> {
    pub names: [&'static str; N],
    /// How many of them, from the first, a file must have.
    pub required: usize,
}

impl<const N: usize> Columns<N> {
    pub fn place(&self, heading: &str) -> Option<usize> {
        self.names.iter().position(|name| heading.trim().eq_ignore_ascii_case(name))
    }
}

/// A line's number, and its fields in the order of the [`Columns`].
pub type Row<const N: usize> = (u64, [String; N]);

/// What all rows give, or else what is wrong with each that is bad.
pub fn all_rows<T>(rows: impl Iterator<Item = (u64, Result<T>)>) -> Result<Vec<T>> {
    const MOST_SHOWN: usize = 20;
    let mut good = Vec::new();
    let mut bad = Vec::new();
    for (line, outcome) in rows {
        match outcome {
            Ok(item) => good.push(item),
            Err(error) => bad.push(format!("line {line}: {error:#}")),
        }
    }
    if bad.len() > MOST_SHOWN {
        bad[MOST_SHOWN] = format!("and {} more bad rows", bad.len() - MOST_SHOWN);
        bad.truncate(MOST_SHOWN + 1);
    }
    if bad.is_empty() { Ok(good) } else { Err(anyhow!(bad.join("\n"))) }
}

/// As [`parse_duration`], or hours, minutes and seconds as spreadsheets write them.
pub fn time(text: &str) -> Result<Duration, UnitError> {
    let time = match Vec::from_iter(text.split(':'))[..] {
        [hours, minutes, seconds] => parse_duration(&format!("{hours}h{minutes}m{seconds}s")).ok(),
        _ => parse_duration(text).ok(),
    };
    time.filter(|time| !time.is_zero())
        .ok_or_else(|| UnitError::new(text, "a time above zero; write it as 90s, 5m, 1h30m or 1:30:00"))
}

pub fn rate(text: &str) -> Result<Rate> {
    let rate: Rate = text.parse().context("rate")?;
    ensure!(
        rate.bits_per_second() >= 1000,
        "the rate is below 1 kb/s; a bare number counts bits, so write 16M for megabits"
    );
    Ok(rate)
}

/// Rows above the headings, blank rows and columns of other names are passed over. It stops one row
/// past `most`.
pub fn csv_rows<const N: usize>(text: &str, columns: &Columns<N>, most: usize) -> Result<Vec<Row<N>>> {
    /// Room for a title and a few notes.
    const HEADINGS_WITHIN: usize = 50;
    let records = |delimiter| {
        let mut reader = csv::ReaderBuilder::new();
        reader
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(csv::Trim::All)
            .from_reader(text.as_bytes())
            .into_records()
            .flatten()
    };
    let is_headings = |record: &csv::StringRecord| {
        (0..columns.required)
            .all(|wanted| record.iter().any(|heading| columns.place(heading) == Some(wanted)))
    };
    let found = b",;\t|".iter().find_map(|delimiter| {
        Some((*delimiter, records(*delimiter).take(HEADINGS_WITHIN).position(|record| is_headings(&record))?))
    });
    let (delimiter, above) = found.with_context(|| {
        let (required, optional) = columns.names.split_at(columns.required);
        format!(
            "it has no row of headings; begin it with {} and, if needed, {}",
            required.join(","),
            optional.join(",")
        )
    })?;
    let mut records = records(delimiter).skip(above);
    let headings = records.next().unwrap_or_default();
    let places: [_; N] = std::array::from_fn(|wanted| {
        Vec::from_iter((0..headings.len()).filter(|place| columns.place(&headings[*place]) == Some(wanted)))
    });
    if let Some(twice) = places.iter().position(|places| places.len() > 1) {
        bail!("two columns are headed {}; keep one", columns.names[twice]);
    }
    let filled = records.filter(|record| record.iter().any(|field| !field.is_empty())).take(most + 1);
    let mut lines = Lines::new(text);
    all_rows(filled.map(|record| {
        // The reader takes a record to begin where the last one ended, before any blank lines.
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let line = lines.at(text.len() - text[start..].trim_start_matches('\n').len());
        let fields = places
            .each_ref()
            .map(|place| place.first().and_then(|place| record.get(*place)).unwrap_or_default().to_owned());
        let is_overlong = record.iter().skip(headings.len()).any(|field| !field.is_empty());
        (
            line,
            if is_overlong {
                Err(anyhow!(
                    "it has more fields than there are headings; put quotes around a field with a {:?} in it",
                    delimiter as char
                ))
            } else {
                Ok((line, fields))
            },
        )
    }))
}

/// Finds the lines of offsets that only grow.
pub struct Lines<'a> {
    text: &'a [u8],
    counted: usize,
    line: u64,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), counted: 0, line: 1 }
    }

    pub fn at(&mut self, offset: usize) -> u64 {
        let passed = self.text.get(self.counted..offset).unwrap_or_default();
        self.line += passed.iter().filter(|byte| **byte == b'\n').count() as u64;
        self.counted += passed.len();
        self.line
    }
}
