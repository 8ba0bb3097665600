//! The clips that are to be planned, from CSV or TOML.

use super::rows::{Columns, Lines, Row, all_rows, csv_rows, rate, time};
use crate::units::{Rate, show_name, show_path};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::Duration;

const MOST_CLIPS: usize = 20_000;
const COLUMNS: Columns<4> = Columns { names: ["clip", "period", "rate", "length"], required: 2 };

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub line: u64,
    pub clip: String,
    pub period: Duration,
    pub rate: Option<Rate>,
    pub length: Option<Duration>,
}

/// Clips, each with the period that is wanted for it.
pub struct Catalogue {
    pub(crate) name: String,
    pub(crate) entries: Vec<Entry>,
}

impl Catalogue {
    /// Reads TOML if the name ends in `.toml` or the text has a `[[table]]`, and otherwise CSV.
    pub fn read(path: &Path) -> Result<Self> {
        let is_named_toml = path.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("toml"));
        let entries = crate::text::read(path).and_then(|text| parse(&text, is_named_toml));
        Ok(Self { name: show_path(path), entries: entries.with_context(|| show_path(path))? })
    }
}

pub fn parse(text: &str, is_named_toml: bool) -> Result<Vec<Entry>> {
    let is_toml = is_named_toml
        || text.lines().map(str::trim).any(|line| line.starts_with("[[") && line.ends_with("]]"));
    let rows = if is_toml { toml_rows(text) } else { csv_rows(text, &COLUMNS, MOST_CLIPS) }?;
    ensure!(!rows.is_empty(), "it lists no clips");
    ensure!(rows.len() <= MOST_CLIPS, "it lists more than {MOST_CLIPS} clips, which is the limit");
    let mut seen = HashMap::new();
    all_rows(rows.into_iter().map(|(line, fields)| {
        let entry = entry(line, fields).and_then(|entry| match seen.insert(entry.clip.clone(), line) {
            Some(earlier) => bail!(
                "{} is listed on line {earlier} too; list each clip once",
                show_name(entry.clip.as_bytes())
            ),
            None => Ok(entry),
        });
        (line, entry)
    }))
}

fn entry(line: u64, [clip, period, speed, length]: [String; 4]) -> Result<Entry> {
    ensure!(!clip.is_empty() && clip.len() <= 4096, "the clip needs a name, of at most 4096 bytes");
    let given = |text: &str| !text.is_empty();
    Ok(Entry {
        line,
        clip,
        period: time(&period).context("period")?,
        rate: given(&speed).then(|| rate(&speed)).transpose()?,
        length: given(&length).then(|| time(&length)).transpose().context("length")?,
    })
}

/// An array of tables, whatever it is called. In each, `name` or `path` may stand for `clip`.
fn toml_rows(text: &str) -> Result<Vec<Row<4>>> {
    let arrays: BTreeMap<String, Vec<toml::Spanned<toml::Table>>> = crate::text::toml(text)
        .map_err(|error| anyhow!("{error}; a catalogue is [[clip]] tables, each with a name and a period"))?;
    let mut tables = Vec::from_iter(arrays.into_values().flatten());
    tables.sort_by_key(|table| table.span().start);
    let mut lines = Lines::new(text);
    all_rows(tables.into_iter().map(|table| {
        let line = lines.at(table.span().start);
        let mut fields = <[String; 4]>::default();
        let filled = table.into_inner().into_iter().try_for_each(|(key, value)| {
            let is_name = ["name", "path"].iter().any(|name| key.eq_ignore_ascii_case(name));
            let place = COLUMNS
                .place(&key)
                .or(is_name.then_some(0))
                .with_context(|| format!("{key:?} is none of name, period, rate and length"))?;
            ensure!(fields[place].is_empty(), "the {} is given twice", COLUMNS.names[place]);
            fields[place] = value.as_str().map_or(value.to_string(), |text| text.trim().into());
            Ok(())
        });
        (line, filled.map(|()| (line, fields)))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clips(text: &str) -> Vec<Entry> {
        parse(text, false).unwrap().into_iter().map(|entry| Entry { line: 0, ..entry }).collect()
    }

    #[test]
    fn a_spreadsheets_file_and_toml_read_like_a_clean_one() {
        let clean = clips("clip,period,rate,length\n\"a, b.mkv\",5m,2M,90m\nc.ts,1h,,\n");
        assert_eq!(
            (&clean[0].clip[..], clean[0].length, clean[1].rate),
            ("a, b.mkv", Some(Duration::from_secs(5400)), None)
        );
        assert_eq!(
            clips(
                "Autumn;;\n\nNote; LENGTH ;Clip;Period;Rate\n;;;;\nx;1:30:00;a, b.mkv;0:05:00;2 Mb/s\n;;c.ts;60 min\n\n"
            ),
            clean
        );
        assert_eq!(
            clips(
                "[[clip]]\nname='a, b.mkv'\nperiod='5m'\nrate=2000000\nlength='90m'\n[[clip]]\nClip='c.ts'\nperiod='1h'"
            ),
            clean
        );
    }

    #[test]
    fn each_bad_row_is_named_by_its_line() {
        let error = |text| format!("{:#}", parse(text, false).unwrap_err());
        let bad = error("clip,period,rate\na,5m\n\n\nb,5\nc,5:00\nd,1m,1,5M\n");
        assert!(bad.starts_with("line 7: it has more fields"), "{bad}");
        let bad = error("clip,period,rate\na,5m\n\n\nb,5\nc,5:00\nd,1m,16\na,1m");
        assert_eq!(
            Vec::from_iter(bad.lines().map(|line| &line[..15])),
            ["line 5: period:", "line 6: period:", "line 7: the rat", "line 8: a is li"]
        );
        assert!(
            error("[[clip]]\nname='a'\nperiod='1m'\n\n[[clip]]\nname='b'\nperoid='1m'")
                .starts_with("line 5: \"peroid\"")
        );
        assert!(error("a,5m").contains("no row of headings") && error("clip,period\n").contains("no clips"));
    }
}
