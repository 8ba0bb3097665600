//! `reelfs sites apply`: carries out a plan of deliveries, for the sites that are mounted on this machine.

use crate::format::{Format, report};
use crate::output::{table, warn};
use crate::text::{PROGRAM, system_time};
use anyhow::{Context, Result, ensure};
use clap::Args;
use reelfs::report::Deliveries;
use reelfs::units::{parse_duration, show_moment, show_name, show_path, show_size};
use reelfs::{Admin, Order};
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

#[derive(Args)]
#[command(after_help = "Example:
  reelfs sites plan topology.toml requests.csv --json >plan.json
  reelfs sites apply plan.json north=/srv/films")]
pub struct Apply {
    /// As `reelfs sites plan --json` printed it
    plan: PathBuf,
    /// Each site that is here, and the folder in which its clips appear
    #[arg(required = true, value_name = "SITE=FOLDER")]
    sites: Vec<String>,
    /// Transfers begin this long before their time
    #[arg(long, value_parser = parse_duration, value_name = "TIME", default_value = "30s")]
    lead: Duration,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Fetch { from: &'a str },
    Reserve { at: f64, seconds: f64 },
    Evict,
}

#[derive(serde::Serialize)]
struct Carried {
    from: String,
    to: String,
    planned_bytes: u64,
    bytes: u64,
}

#[derive(serde::Serialize)]
struct Applied {
    links: Vec<Carried>,
    failures: Vec<String>,
}

/// What each site does with each clip, in the order of time.
fn steps(plan: &Deliveries, lead: f64) -> Vec<(f64, &str, &str, Step<'_>)> {
    let mut steps = Vec::new();
    let mut needs = BTreeMap::<_, Vec<(f64, f64)>>::new();
    let mut need = |site, clip, from, until| needs.entry((site, clip)).or_default().push((from, until));
    for sent in &plan.transfers {
        for site in sent.route.iter() {
            need(site, &sent.clip, sent.unix_time, sent.unix_time + sent.seconds);
        }
        // Each site begins before the next asks it, so that it fetches by the planned route.
        let early = |hop: usize| lead * (1.0 - hop as f64 / (2 * sent.route.len()) as f64);
        steps.extend(sent.route.windows(2).enumerate().map(|(hop, pair)| {
            (sent.unix_time - early(hop), &pair[1][..], &sent.clip[..], Step::Fetch { from: &pair[0] })
        }));
    }
    for seen in &plan.viewings {
        need(&seen.site, &seen.clip, seen.unix_time, seen.unix_time + seen.seconds);
        steps.push((
            seen.unix_time - lead / 3.0,
            &seen.site,
            &seen.clip,
            Step::Reserve { at: seen.unix_time, seconds: seen.seconds },
        ));
    }
    for stay in plan.residencies.iter() {
        need(&stay.site, &stay.clip, stay.from_unix_time, stay.until_unix_time);
    }
    for ((site, clip), mut times) in
        needs.into_iter().filter(|((site, _), _)| !plan.warehouses.contains(site))
    {
        times.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut end = f64::MIN;
        for (index, (_, until)) in times.iter().enumerate() {
            end = end.max(*until);
            if times.get(index + 1).is_none_or(|(next, _)| next - lead > end) {
                steps.push((end, site, clip, Step::Evict));
            }
        }
    }
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    steps
}

fn received(admin: &Admin, from: &str) -> Result<Option<u64>> {
    Ok(admin
        .libraries()?
        .into_iter()
        .flat_map(|library| library.media)
        .find(|medium| medium.name == show_name(from.as_bytes()))
        .and_then(|medium| medium.received_bytes))
}

pub fn run(Apply { plan, sites, lead, format }: Apply) -> Result<ExitCode> {
    let plan = Deliveries::read(&plan).with_context(|| show_path(&plan))?;
    let site = |pair: &'_ String| {
        let (name, folder) =
            pair.split_once('=').with_context(|| format!("write {pair:?} as SITE=FOLDER"))?;
        let is_known = plan
            .transfers
            .iter()
            .flat_map(|sent| &sent.route)
            .chain(plan.viewings.iter().map(|seen| &seen.site))
            .any(|site| site == name);
        ensure!(is_known, "the plan has nothing for a site {name:?}; check its spelling");
        Ok((name.to_owned(), (Admin::find(Path::new(folder))?, PathBuf::from(folder))))
    };
    let sites: BTreeMap<String, (Admin, PathBuf)> = sites.iter().map(site).collect::<Result<_>>()?;
    let mut own = Vec::new();
    for (time, site, clip, step) in steps(&plan, lead.as_secs_f64()) {
        let (Some((admin, folder)), clip) = (sites.get(site), Path::new(clip.trim_start_matches('/'))) else {
            continue;
        };
        ensure!(
            clip.components().all(|name| matches!(name, Component::Normal(_))) && folder.join(clip).is_file(),
            "site {site:?} has no clip {}; give the folder in which its clips appear. Nothing was done",
            show_path(&folder.join(clip))
        );
        own.push((system_time(time), admin, folder.join(clip), step));
    }
    ensure!(
        own.last().is_none_or(|(last, ..)| *last > SystemTime::now()),
        "the plan is over; make a new one"
    );
    let links = plan.links.iter().filter_map(|link| Some((link, &sites.get(&link.to)?.0)));
    let links = links.map(|(link, admin)| {
        Ok((
            link,
            admin,
            received(admin, &link.from)?.with_context(|| {
                format!("site {:?} has not attached a site named {:?}; nothing was done", link.to, link.from)
            })?,
        ))
    });
    let links: Vec<_> = links.collect::<Result<_>>()?;

    let failures = std::thread::scope(|scope| {
        let mut waiting = Vec::new();
        let mut bookings = Vec::<(&PathBuf, u64)>::new();
        for (time, admin, path, step) in &own {
            std::thread::sleep(time.duration_since(SystemTime::now()).unwrap_or_default());
            let order: Result<Option<Order>> = match *step {
                Step::Fetch { from } => admin.fetch(path, from).map(Some),
                Step::Reserve { at, seconds } => admin
                    .reserve(path, system_time(at), Duration::try_from_secs_f64(seconds).ok())
                    .map(|booking| bookings.push((path, booking.id)))
                    .map(|()| None),
                Step::Evict => {
                    // They are over, and may have lapsed by themselves.
                    bookings
                        .extract_if(.., |(booked, _)| *booked == path)
                        .for_each(|(_, id)| _ = admin.cancel_reservation(id));
                    admin.evict(std::slice::from_ref(path)).map(Some)
                }
            };
            waiting.push(scope.spawn(move || {
                let outcome = order.and_then(|order| order.map(|order| order.wait(|_| {})).transpose());
                let failures = outcome.map_or_else(
                    |error| vec![format!("{error:#}")],
                    |outcome| outcome.map_or(Vec::new(), |outcome| outcome.failures),
                );
                Vec::from_iter(
                    failures
                        .into_iter()
                        .map(|failure| format!("{}: {failure}", show_moment(*time)))
                        .inspect(|failure| warn(PROGRAM, failure)),
                )
            }));
        }
        Vec::from_iter(waiting.into_iter().flat_map(|thread| thread.join().unwrap_or_default()))
    });
    let carried = |(link, admin, before): (&reelfs::report::LinkUse, _, u64)| {
        Ok(Carried {
            from: link.from.clone(),
            to: link.to.clone(),
            planned_bytes: link.bytes,
            bytes: received(admin, &link.from)?.unwrap_or(0).saturating_sub(before),
        })
    };
    let applied = Applied { links: links.into_iter().map(carried).collect::<Result<_>>()?, failures };
    report(&format, &applied, |applied| {
        let row = |link: &Carried| {
            vec![
                show_name(link.from.as_bytes()),
                show_name(link.to.as_bytes()),
                show_size(link.planned_bytes).to_string(),
                show_size(link.bytes).to_string(),
            ]
        };
        table(&["FROM", "TO", ">PLANNED", ">CARRIED"], applied.links.iter().map(row))
    })?;
    Ok(u8::from(!applied.failures.is_empty()).into())
}
