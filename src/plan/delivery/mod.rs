//! Deliveries of reserved clips over a network of sites, after Won and Srivastava, *Strategic Replication
//! of Video Files in a Distributed Environment*.
//!
//! Each clip is first scheduled by itself ([`greedy`]), as if storage had no end. Then the clips that
//! make a site overflow are scheduled again ([`resolve`]). No link is ever booked past its bandwidth.
//! Times are seconds from the moment of planning, and prices are for a byte, or a byte and a second.

mod greedy;
mod heat;
mod network;
mod resolve;
mod storage;
#[cfg(test)]
mod tests;
mod traffic;
mod usage;

pub use crate::report::heat::Heat;
pub use network::{Link, Network, Site};
pub use resolve::plan;

use crate::schedule::Seconds;
use storage::Hold;

#[derive(Clone, Debug)]
pub struct Clip {
    pub size: f64,
    pub length: Seconds,
    /// What a stream of it takes of a link.
    pub bits_per_second: u64,
    pub sent_bytes: f64,
    /// The sites that hold all of it at the moment of planning.
    pub cached_at: Vec<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub clip: usize,
    pub site: usize,
    pub time: Seconds,
}

/// Invariant: a warehouse reaches every site, and what is cached at a site fits there.
#[derive(Clone, Debug)]
pub struct Problem {
    pub network: Network,
    pub clips: Vec<Clip>,
    pub requests: Vec<Request>,
}

impl Problem {
    /// From the cheapest warehouse, with no regard to bandwidth.
    pub fn cost_without_caching(&self, request: &Request) -> f64 {
        self.network.warehouse_price(request.site) * self.clips[request.clip].sent_bytes
    }
}

/// A stream at the clip's own rate, over at least one link.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub links: Vec<usize>,
    pub time: Seconds,
    pub cost: f64,
}

/// A site keeps each block from when it comes by until the last service has read it.
#[derive(Clone, Copy, Debug)]
pub struct Residency {
    pub site: usize,
    pub from: Seconds,
    pub last_start: Seconds,
    /// It begins with a whole copy, not with a passing stream.
    pub is_cached: bool,
}

impl Residency {
    /// The paper's Equation 2 for a long residency, and Equation 3 for a short one.
    pub fn cost(&self, network: &Network, clip: &Clip) -> f64 {
        let stay = self.last_start - self.from;
        let is_long = self.is_cached || stay >= clip.length;
        let tail = if is_long { clip.length / 2.0 } else { stay * stay / (2.0 * clip.length) };
        network.sites[self.site].price * clip.size * (stay + tail)
    }

    fn hold(&self, clip: &Clip) -> Hold {
        let fills = if self.is_cached { self.from - clip.length } else { self.from };
        Hold { fills, drains: self.last_start, length: clip.length, size: clip.size }
    }
}

/// How all requests for one clip are served.
#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub transfers: Vec<Transfer>,
    pub residencies: Vec<Residency>,
    /// Requests, each with the site that serves it.
    pub served: Vec<(usize, usize)>,
    pub unserved: Vec<usize>,
    pub cost: f64,
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// One for each clip.
    pub schedules: Vec<Schedule>,
    /// Of the first phase, which ignores the size of storage.
    pub unlimited_cost: f64,
    pub overflows: usize,
    pub victims: usize,
    /// Once no overflow is left, before the improving step.
    pub resolved_cost: f64,
    /// The most bytes at each site, and the most bits a second on each link.
    pub peak_bytes: Vec<f64>,
    pub peak_bits: Vec<u64>,
    /// Unserved requests, each with the full links that cut its site off from the warehouses.
    pub blocked: Vec<(usize, Vec<usize>)>,
}

impl Solution {
    pub fn cost(&self) -> f64 {
        total_cost(&self.schedules)
    }
}

fn total_cost(schedules: &[Schedule]) -> f64 {
    schedules.iter().fold(0.0, |sum, schedule| sum + schedule.cost)
}
