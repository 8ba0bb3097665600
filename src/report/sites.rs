//! A plan of deliveries. Names are as the files gave them, not escaped, so that it can be read back.

use super::heat::Heat;
use crate::units::Rate;
use serde::{Deserialize, Serialize};

report! {
    /// Every list is in the order of time, or else of the topology.
    pub struct Deliveries {
        /// The moment of planning.
        pub unix_time: f64,
        pub cost: f64,
        pub network_cost: f64,
        pub storage_cost: f64,
        /// Of the served requests, each from the cheapest warehouse, with no regard to bandwidth.
        pub cost_without_caching: f64,
        /// Of the first phase, which takes storage to have no end.
        pub cost_with_overflows: f64,
        pub overflows: u64,
        /// Clips that were scheduled again to resolve them.
        pub victims: u64,
        pub heat: Heat,
        pub warehouses: Vec<String>,
        pub transfers: Vec<Transfer>,
        pub residencies: Vec<Residency>,
        pub viewings: Vec<Viewing>,
        pub unserved: Vec<Unserved>,
        /// The directions that carry anything.
        pub links: Vec<LinkUse>,
        /// The sites that have storage.
        pub stores: Vec<StoreUse>,
        pub notices: Vec<String>,
    }

    /// One stream, at the clip's rate. It ends at a viewer's site, or at a site that keeps it for later.
    pub struct Transfer {
        pub clip: String,
        /// The source first, and at least two sites.
        pub route: Vec<String>,
        pub unix_time: f64,
        pub seconds: f64,
        pub bytes: u64,
        pub cost: f64,
    }

    /// If its last service starts as it begins, the site only hands on a passing stream.
    pub struct Residency {
        pub clip: String,
        pub site: String,
        pub from_unix_time: f64,
        pub last_start_unix_time: f64,
        /// When its last service ends.
        pub until_unix_time: f64,
        /// It begins with a copy that the site has, not with a stream.
        pub already_cached: bool,
        pub cost: f64,
    }

    /// A request that is served.
    pub struct Viewing {
        pub clip: String,
        pub site: String,
        pub unix_time: f64,
        pub seconds: f64,
        pub source: String,
    }

    pub struct Unserved {
        /// In the file of requests.
        pub line: u64,
        pub clip: String,
        pub site: String,
        pub unix_time: f64,
        pub cause: String,
    }

    pub struct LinkUse {
        pub from: String,
        pub to: String,
        pub bytes: u64,
        pub peak: Rate,
        pub bandwidth: Option<Rate>,
    }

    pub struct StoreUse {
        pub site: String,
        pub peak_bytes: u64,
        pub storage_bytes: u64,
    }
}

impl Deliveries {
    /// Reads a plan back from its JSON.
    pub fn read(path: &std::path::Path) -> anyhow::Result<Self> {
        serde_json::from_str(&crate::text::read(path)?)
            .map_err(|error| anyhow::anyhow!("{error}; give what `reelfs sites plan --json` printed"))
    }
}
