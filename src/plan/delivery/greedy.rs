//! One clip's schedule: each request in turn is served in the way that adds least to the cost.

use super::network::Routes;
use super::storage::Hold;
use super::usage::Usage;
use super::{Clip, Network, Problem, Request, Residency, Schedule, Transfer};
use crate::schedule::Seconds;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Rules {
    /// Whether residencies must fit beside what is booked. This makes the greedy the reflective one.
    pub is_reflective: bool,
    /// A site at which nothing may be held for a while.
    pub ban: Option<(usize, Range<Seconds>)>,
    /// What storage counts for in a choice. Below 1, copies are kept that only later requests pay off.
    pub storage_weight: f64,
}

/// How a site comes to have the clip when a request starts.
#[derive(Clone, Copy)]
enum Supply {
    Warehouse,
    /// The residency of this number lasts longer.
    Longer(usize),
    /// From a stream that passed, or from what was cached.
    New(Residency),
    /// From a stream of its own, which branches off the latest service at `via`.
    Branch {
        stay: Residency,
        via: usize,
    },
}

#[derive(Clone, Copy)]
struct Offer {
    site: usize,
    supply: Supply,
    /// Without the stream from the site to the viewer.
    cost: f64,
}

struct Greedy<'a, 'b> {
    network: &'a Network,
    clip: &'a Clip,
    rules: &'a Rules,
    usage: &'a mut Usage<'b>,
    schedule: Schedule,
    /// For each site, its newest residency, and when a stream last came in.
    newest: Vec<Option<usize>>,
    passed: Vec<Option<Seconds>>,
    /// The start of the latest service, and the sites on it from which it can branch.
    latest: (Seconds, Vec<usize>),
}

/// Schedules and books `requests`, which are for one clip and in the order of time.
pub fn schedule(
    problem: &Problem,
    clip: usize,
    requests: &[usize],
    rules: &Rules,
    usage: &mut Usage,
) -> Schedule {
    let network = &problem.network;
    let clip = &problem.clips[clip];
    let mut greedy = Greedy {
        network,
        clip,
        rules,
        usage,
        schedule: Schedule::default(),
        newest: vec![None; network.sites.len()],
        passed: vec![None; network.sites.len()],
        latest: (0.0, Vec::new()),
    };
    for &index in requests {
        match greedy.serve(&problem.requests[index]) {
            Some(source) => greedy.schedule.served.push((index, source)),
            None => greedy.schedule.unserved.push(index),
        }
    }
    let mut schedule = greedy.schedule;
    schedule.cost = schedule.transfers.iter().map(|transfer| transfer.cost).sum::<f64>()
        + schedule.residencies.iter().map(|stay| stay.cost(network, clip)).sum::<f64>();
    schedule
}

impl Greedy<'_, '_> {
    /// Returns the source. Room and bandwidth are dear to check, so only the best offer left is checked.
    fn serve(&mut self, request: &Request) -> Option<usize> {
        let network = self.network;
        let stream = self.usage.stream(self.clip, request.time);
        let mut offers = self.offers(request.time);
        let mut detours = None;
        loop {
            let routes = detours.as_ref().unwrap_or(network.routes(request.site));
            let best = self.cheapest(&offers, routes)?;
            let offer = offers[best];
            let links = network.path(routes, offers[best].site);
            if !links.iter().all(|link| self.usage.carries(*link, &stream)) {
                detours = Some(network.routes_over(request.site, |link| self.usage.carries(link, &stream)));
            } else if self.can_branch(&offer, &links) && self.has_room(&offer, request.time) {
                let cost = routes.price[offer.site] * self.clip.sent_bytes;
                self.take(&offer, Transfer { links, time: request.time, cost });
                return Some(offer.site);
            } else {
                offers.swap_remove(best);
            }
        }
    }

    fn cheapest(&self, offers: &[Offer], routes: &Routes) -> Option<usize> {
        let mut best = None;
        let mut least = (f64::INFINITY, 0);
        for (index, offer) in offers.iter().enumerate() {
            let rank =
                (offer.cost + routes.price[offer.site] * self.clip.sent_bytes, routes.hops[offer.site]);
            if rank < least {
                best = Some(index);
                least = rank;
            }
        }
        best
    }

    fn offers(&self, time: Seconds) -> Vec<Offer> {
        let cost = |stay: &Residency| stay.cost(self.network, self.clip) * self.rules.storage_weight;
        let mut offers = Vec::with_capacity(2 * self.network.sites.len());
        for (site, terms) in self.network.sites.iter().enumerate() {
            let mut offer = |supply, cost| offers.push(Offer { site, supply, cost });
            let since = |from, is_cached| Residency { site, from, last_start: time, is_cached };
            if terms.is_warehouse {
                offer(Supply::Warehouse, 0.0);
                continue;
            } else if terms.storage == 0.0 {
                continue;
            }
            let mut kept_since = None;
            if let Some(index) = self.newest[site] {
                let stay = self.schedule.residencies[index];
                offer(Supply::Longer(index), cost(&Residency { last_start: time, ..stay }) - cost(&stay));
                kept_since = Some(stay.from);
            } else if self.clip.cached_at.contains(&site) {
                offer(Supply::New(since(0.0, true)), cost(&since(0.0, true)));
            }
            if let Some(passed) = self.passed[site].filter(|passed| Some(*passed) > kept_since) {
                offer(Supply::New(since(passed, false)), cost(&since(passed, false)));
            }
            let (began, forks) = &self.latest;
            let prices = &self.network.routes(site).price;
            let nearest = forks.iter().copied().min_by(|a, b| prices[*a].total_cmp(&prices[*b]));
            if let Some(via) = nearest.filter(|_| *began < time && !forks.contains(&site)) {
                let stay = since(*began, false);
                offer(Supply::Branch { stay, via }, cost(&stay) + prices[via] * self.clip.sent_bytes);
            }
        }
        offers
    }

    /// A branch keeps off the links of the service that it is for, as the two are checked apart.
    fn can_branch(&self, offer: &Offer, service: &[usize]) -> bool {
        let Supply::Branch { stay, via } = offer.supply else { return true };
        let stream = self.usage.stream(self.clip, stay.from);
        let links = self.network.path(self.network.routes(stay.site), via);
        links.iter().all(|link| !service.contains(link) && self.usage.carries(*link, &stream))
    }

    /// What a residency holds in addition if its last service starts at `time`.
    fn extension(&self, index: usize, time: Seconds) -> Hold {
        let hold = self.schedule.residencies[index].hold(self.clip);
        Hold { fills: hold.drains, drains: time, ..hold }
    }

    fn has_room(&self, offer: &Offer, time: Seconds) -> bool {
        let hold = match offer.supply {
            Supply::Warehouse => return true,
            Supply::Longer(index) => self.extension(index, time),
            Supply::New(stay) | Supply::Branch { stay, .. } => stay.hold(self.clip),
        };
        let is_banned = |(site, span): &(usize, _)| *site == offer.site && hold.within(span).is_some();
        !self.rules.ban.as_ref().is_some_and(is_banned)
            && (!self.rules.is_reflective || self.usage.storage[offer.site].fits(&hold))
    }

    fn take(&mut self, offer: &Offer, service: Transfer) {
        match offer.supply {
            Supply::Warehouse => {}
            Supply::Longer(index) => {
                let more = self.extension(index, service.time);
                self.usage.storage[offer.site].extend(&more);
                self.schedule.residencies[index].last_start = service.time;
            }
            Supply::New(stay) => self.newest[offer.site] = Some(self.begin(stay)),
            Supply::Branch { stay, via } => {
                // The source has the clip. Any other site hands on each block as it comes.
                if via != self.latest.1[0] && !self.network.sites[via].is_warehouse {
                    self.begin(Residency { site: via, last_start: stay.from, ..stay });
                }
                let routes = self.network.routes(stay.site);
                let cost = routes.price[via] * self.clip.sent_bytes;
                self.send(Transfer { links: self.network.path(routes, via), time: stay.from, cost });
                self.newest[offer.site] = Some(self.begin(stay));
            }
        }
        let passed = service.links.iter().map(|link| self.network.links[*link].to);
        let forks = passed.filter(|site| self.network.sites[*site].storage > 0.0);
        self.latest = (service.time, [offer.site].into_iter().chain(forks).collect());
        if !service.links.is_empty() {
            self.send(service);
        }
    }

    fn begin(&mut self, stay: Residency) -> usize {
        self.usage.storage[stay.site].add(&stay.hold(self.clip));
        self.schedule.residencies.push(stay);
        self.schedule.residencies.len() - 1
    }

    fn send(&mut self, transfer: Transfer) {
        for link in &transfer.links {
            self.passed[self.network.links[*link].to] = Some(transfer.time);
        }
        self.usage.send(self.clip, &transfer);
        self.schedule.transfers.push(transfer);
    }
}
