//! The commands for a network of sites.

mod apply;

use crate::draw;
use crate::format::{Figure, report};
use crate::output::table;
use crate::text::moment;
use anyhow::{Context, Result};
use clap::Subcommand;
use reelfs::plan::{Heat, Topology};
use reelfs::report::Deliveries;
use reelfs::units::{parse_moment, show_name, show_size};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

#[derive(Subcommand)]
pub enum Sites {
    /// Choose routes, and where to keep copies, for the least cost; exits with 1 if a request is unserved
    #[command(after_help = EXAMPLE)]
    Plan {
        /// A TOML file of sites, links and prices
        topology: PathBuf,
        /// A CSV file with the columns clip, site and time, and perhaps size, length and rate
        requests: PathBuf,
        /// How to choose the clips that leave a full site: time, time_per_cost, space or space_per_cost
        #[arg(long, default_value_t)]
        heat: Heat,
        /// Plan as of this moment, such as "2031-05-17 12:00" [default: the present]
        #[arg(long, value_name = "TIME")]
        now: Option<String>,
        #[command(flatten)]
        figure: Figure,
    },
    /// Carry a plan out, and return when it is over; exits with 1 if a step failed
    Apply(apply::Apply),
}

const EXAMPLE: &str = r#"Example:
  reelfs sites plan topology.toml requests.csv --svg plan.svg

topology.toml:
  site = [{ name = "archive", warehouse = true }, { name = "north", storage = "5GB", price_per_gb_hour = 1 }]
  link = [{ from = "archive", to = "north", bandwidth = "100M", price_per_gb = 16 }]

requests.csv:
  clip,site,time,size,length
  film.mkv,north,+1h,2.5GB,90m
  film.mkv,north,+4h"#;

pub fn run(command: Sites) -> Result<ExitCode> {
    match command {
        Sites::Apply(args) => apply::run(args),
        Sites::Plan { topology, requests, heat, now, figure } => {
            // Whole seconds, so that times such as +2h are whole too.
            let present = UNIX_EPOCH + Duration::from_secs(UNIX_EPOCH.elapsed()?.as_secs());
            let now = now.map_or(Ok(present), |text| parse_moment(&text, present)).context("--now")?;
            let plan = Topology::read(&topology)?.plan(&requests, now, heat)?;
            figure.svg.iter().try_for_each(|path| draw::deliveries(&plan, path))?;
            report(&figure.format, &plan, show)?;
            Ok(u8::from(!plan.unserved.is_empty()).into())
        }
    }
}

fn name(name: &str) -> String {
    show_name(name.as_bytes())
}

fn money(cost: f64) -> String {
    format!("{cost:.3}")
}

/// Nothing, if there are no rows.
fn section(
    title: &str,
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = Vec<String>>,
) -> Option<String> {
    (rows.len() > 0).then(|| format!("{title}\n{}", table(headings, rows)))
}

fn show(plan: &Deliveries) -> String {
    let routes = plan.transfers.iter().map(|sent| {
        vec![moment(sent.unix_time), name(&sent.clip), name(&sent.route.join(" > ")), money(sent.cost)]
    });
    let residencies = plan.residencies.iter().map(|stay| {
        let from = if stay.already_cached { "already cached".into() } else { moment(stay.from_unix_time) };
        let last = moment(stay.last_start_unix_time);
        let until = moment(stay.until_unix_time);
        vec![name(&stay.site), name(&stay.clip), from, last, until, money(stay.cost)]
    });
    let links = plan.links.iter().map(|link| {
        let bandwidth = link.bandwidth.map_or("no limit".into(), |rate| rate.to_string());
        vec![
            name(&link.from),
            name(&link.to),
            show_size(link.bytes).to_string(),
            link.peak.to_string(),
            bandwidth,
        ]
    });
    let stores = plan.stores.iter().map(|store| {
        vec![
            name(&store.site),
            show_size(store.peak_bytes).to_string(),
            show_size(store.storage_bytes).to_string(),
        ]
    });
    let unserved = plan.unserved.iter().map(|left| {
        vec![
            left.line.to_string(),
            moment(left.unix_time),
            name(&left.clip),
            name(&left.site),
            left.cause.clone(),
        ]
    });
    let sections = [
        section("Routes", &["START", "CLIP", "ROUTE", ">COST"], routes),
        section("Residencies", &["SITE", "CLIP", "FROM", "LAST START", "UNTIL", ">COST"], residencies),
        section("Links", &["FROM", "TO", ">CARRIED", ">PEAK", ">BANDWIDTH"], links),
        section("Storage", &["SITE", ">PEAK", ">SIZE"], stores),
        section("Unserved", &[">LINE", "START", "CLIP", "SITE", "CAUSE"], unserved),
        Some(summary(plan)),
    ];
    Vec::from_iter(sections.into_iter().flatten()).join("\n\n")
}

fn summary(plan: &Deliveries) -> String {
    let mut lines = plan.notices.clone();
    lines.push(format!(
        "Served: {} of {} requests",
        plan.viewings.len(),
        plan.viewings.len() + plan.unserved.len()
    ));
    if plan.overflows > 0 {
        let Deliveries { overflows, victims, heat, .. } = plan;
        lines.push(format!("Overflows resolved: {overflows}; clips moved, by {heat}: {victims}"));
    }
    let [cost, network, storage, plain] =
        [plan.cost, plan.network_cost, plan.storage_cost, plan.cost_without_caching].map(money);
    lines.push(format!("Cost: {cost} (network {network}, storage {storage}); with no caching: {plain}"));
    lines.join("\n")
}
