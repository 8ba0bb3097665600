//! Plans of deliveries: from a topology and requests, to routes and residencies.

mod clips;
mod deliveries;
mod requests;
#[cfg(test)]
mod tests;
mod topology;

pub use topology::Topology;

use crate::plan::delivery::{self, Heat};
use crate::report::Deliveries;
use crate::units::{show_name, show_path};
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::time::SystemTime;

impl Topology {
    pub fn read(path: &Path) -> Result<Self> {
        crate::text::read(path).and_then(|text| Self::parse(&text)).with_context(|| show_path(path))
    }

    /// Plans the `requests`, a CSV file, as of the moment `now`.
    pub fn plan(&self, requests: &Path, now: SystemTime, heat: Heat) -> Result<Deliveries> {
        let text = crate::text::read(requests);
        text.and_then(|text| self.plan_text(&text, now, heat)).with_context(|| show_path(requests))
    }

    pub(crate) fn plan_text(&self, text: &str, now: SystemTime, heat: Heat) -> Result<Deliveries> {
        let requests = requests::parse(text, self, now)?;
        Ok(deliveries::report(self, &requests, &delivery::plan(&requests.problem, heat), heat))
    }
}

fn check_name(what: &str, name: &str) -> Result<()> {
    /// The longest path.
    const LONGEST: usize = 4096;
    ensure!((1..=LONGEST).contains(&name.len()), "the {what} needs a name, of at most {LONGEST} bytes");
    Ok(())
}

/// A name for a message.
fn quoted(name: &str) -> String {
    format!("\"{}\"", show_name(String::from_iter(name.chars().take(80)).as_bytes()))
}
