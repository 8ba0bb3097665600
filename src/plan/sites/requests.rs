//! Who wants which clip, where and when, from CSV.

use super::clips::Description;
use super::topology::{Topology, find_site};
use super::{check_name, quoted};
use crate::plan::delivery::{Clip, Problem, Request};
use crate::plan::rows::{Columns, all_rows, csv_rows};
use crate::units::{parse_moment, show_moment, show_size};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const MOST_REQUESTS: usize = 50_000;
const FARTHEST: Duration = Duration::from_secs(366 * 86_400);
const COLUMNS: Columns<6> =
    Columns { names: ["clip", "site", "time", "size", "length", "rate"], required: 3 };

pub struct Requests {
    pub problem: Problem,
    /// The moment from which the problem's times count.
    pub unix_time: f64,
    pub clip_names: Vec<String>,
    /// Of each request.
    pub lines: Vec<u64>,
    pub notices: Vec<String>,
}

fn wait(text: &str, now: SystemTime) -> Result<Duration> {
    let time = parse_moment(text, now).context("time")?;
    let wait = time.duration_since(now).map_err(|_| {
        let time = show_moment(time);
        let now = show_moment(now);
        anyhow!("{time} is in the past, as it is now {now}; to plan as of another moment, give --now")
    })?;
    ensure!(wait <= FARTHEST, "{} is more than a year ahead, which is the limit", show_moment(time));
    Ok(wait)
}

pub fn parse(text: &str, topology: &Topology, now: SystemTime) -> Result<Requests> {
    let rows = csv_rows(text, &COLUMNS, MOST_REQUESTS)?;
    ensure!(!rows.is_empty(), "it lists no requests");
    ensure!(rows.len() <= MOST_REQUESTS, "it lists more than {MOST_REQUESTS} requests, which is the limit");
    // Each clip, with the line that first asks for it.
    let mut numbers = HashMap::new();
    let mut described = Vec::new();
    let mut request = |line: u64, [name, site, time, size, length, rate]: &[String; 6]| {
        check_name("clip", name)?;
        let site = find_site(&topology.names, site)?;
        let time = wait(time, now)?.as_secs_f64();
        let clip = *numbers.entry(name.clone()).or_insert_with(|| {
            described.push((line, name.clone(), topology.clips.get(name).copied().unwrap_or_default()));
            described.len() - 1
        });
        described[clip].2.merge(Description::parse(size, length, rate)?).with_context(|| quoted(name))?;
        Ok(Request { clip, site, time })
    };
    let requests = all_rows(rows.iter().map(|(line, fields)| (*line, request(*line, fields))))?;
    let mut clips = all_rows(described.iter().map(|(line, name, description)| {
        (*line, description.clip().with_context(|| format!("the clip {}", quoted(name))))
    }))?;
    let notices = mark_cached(topology, &numbers, &mut clips)?;
    Ok(Requests {
        problem: Problem { network: topology.network.clone(), clips, requests },
        unix_time: now
            .duration_since(UNIX_EPOCH)
            .context("the moment of planning is before 1970")?
            .as_secs_f64(),
        clip_names: described.into_iter().map(|(_, name, _)| name).collect(),
        lines: rows.iter().map(|(line, _)| *line).collect(),
        notices,
    })
}

/// Returns notices of cached clips that neither file knows, as their names may be mistyped.
fn mark_cached(
    topology: &Topology,
    numbers: &HashMap<String, usize>,
    clips: &mut [Clip],
) -> Result<Vec<String>> {
    let mut notices = Vec::new();
    for (site, (line, names)) in topology.cached.iter().enumerate() {
        let mut bytes = 0.0;
        let storage = topology.network.sites[site].storage;
        let at = quoted(&topology.names[site]);
        for &clip in names.iter().filter_map(|name| numbers.get(name)) {
            clips[clip].cached_at.push(site);
            bytes += clips[clip].size;
        }
        ensure!(
            bytes <= storage,
            "the clips that line {line} of the topology has cached at {at} take {}, but its storage is {}",
            show_size(bytes as u64),
            show_size(storage as u64)
        );
        let mut unknown =
            names.iter().filter(|name| !numbers.contains_key(*name) && !topology.clips.contains_key(*name));
        if let Some(first) = unknown.next() {
            let more = Some(unknown.count()).filter(|count| *count > 0);
            let more = more.map(|count| format!(", like {count} more there")).unwrap_or_default();
            notices.push(format!(
                "{} is cached at {at} but neither described nor requested{more}",
                quoted(first)
            ));
        }
    }
    Ok(notices)
}
