//! A solution, in the names and times of the files.

use super::requests::Requests;
use super::{Topology, quoted};
use crate::plan::delivery::{Heat, Problem, Solution};
use crate::report::{Deliveries, LinkUse, Residency, StoreUse, Transfer, Unserved, Viewing};
use crate::units::Rate;

pub fn report(topology: &Topology, requests: &Requests, solution: &Solution, heat: Heat) -> Deliveries {
    let Problem { network, clips, .. } = &requests.problem;
    let now = requests.unix_time;
    let name = |site: usize| topology.names[site].clone();
    let mut transfers = Vec::new();
    let mut residencies = Vec::new();
    let mut viewings = Vec::new();
    let mut carried = vec![0u64; network.links.len()];
    let mut cost_without_caching = 0.0;
    for ((schedule, clip), title) in solution.schedules.iter().zip(clips).zip(&requests.clip_names) {
        let seconds = clip.length;
        let bytes = clip.sent_bytes.round() as u64;
        for transfer in &schedule.transfers {
            for link in transfer.links.iter() {
                carried[*link] = carried[*link].saturating_add(bytes);
            }
            let onward = transfer.links.iter().map(|link| network.links[*link].to);
            let route = [network.links[transfer.links[0]].from].into_iter().chain(onward).map(name).collect();
            let unix_time = now + transfer.time;
            let cost = transfer.cost;
            transfers.push(Transfer { clip: title.clone(), route, unix_time, seconds, bytes, cost });
        }
        residencies.extend(schedule.residencies.iter().map(|stay| Residency {
            clip: title.clone(),
            site: name(stay.site),
            from_unix_time: now + stay.from,
            last_start_unix_time: now + stay.last_start,
            until_unix_time: now + stay.last_start + seconds,
            already_cached: stay.is_cached,
            cost: stay.cost(network, clip),
        }));
        for &(index, source) in &schedule.served {
            let request = &requests.problem.requests[index];
            cost_without_caching += requests.problem.cost_without_caching(request);
            let site = name(request.site);
            let unix_time = now + request.time;
            viewings.push(Viewing { clip: title.clone(), site, unix_time, seconds, source: name(source) });
        }
    }
    transfers.sort_by(|a, b| a.unix_time.total_cmp(&b.unix_time));
    residencies.sort_by(|a, b| a.from_unix_time.total_cmp(&b.from_unix_time));
    viewings.sort_by(|a, b| a.unix_time.total_cmp(&b.unix_time));
    let links =
        network.links.iter().zip(carried).zip(&solution.peak_bits).map(|((link, bytes), peak)| LinkUse {
            from: name(link.from),
            to: name(link.to),
            bytes,
            peak: Rate::from_bits_per_second(*peak),
            bandwidth: link.bits_per_second.map(Rate::from_bits_per_second),
        });
    let sites = || network.sites.iter().enumerate();
    let stores = sites().filter(|(_, site)| site.storage > 0.0).map(|(index, site)| StoreUse {
        site: name(index),
        peak_bytes: solution.peak_bytes[index].min(site.storage).round() as u64,
        storage_bytes: site.storage as u64,
    });
    Deliveries {
        unix_time: now,
        cost: solution.cost(),
        network_cost: transfers.iter().fold(0.0, |sum, transfer| sum + transfer.cost),
        storage_cost: residencies.iter().fold(0.0, |sum, stay| sum + stay.cost),
        cost_without_caching,
        cost_with_overflows: solution.unlimited_cost,
        overflows: solution.overflows as u64,
        victims: solution.victims as u64,
        heat,
        warehouses: sites().filter(|(_, site)| site.is_warehouse).map(|(index, _)| name(index)).collect(),
        transfers,
        residencies,
        viewings,
        unserved: unserved(topology, requests, solution),
        links: links.filter(|link| link.bytes > 0).collect(),
        stores: stores.collect(),
        notices: requests.notices.clone(),
    }
}

fn unserved(topology: &Topology, requests: &Requests, solution: &Solution) -> Vec<Unserved> {
    const MOST_NAMED: usize = 3;
    let Problem { network, clips, .. } = &requests.problem;
    let mut unserved = Vec::from_iter(solution.blocked.iter().map(|(index, cut)| {
        let request = requests.problem.requests[*index];
        let bits = clips[request.clip].bits_per_second;
        let mut links = Vec::from_iter(cut.iter().take(MOST_NAMED).map(|link| {
            let link = &network.links[*link];
            let bandwidth = link.bits_per_second.unwrap_or(u64::MAX);
            let state = if bandwidth < bits { "is too slow" } else { "is full" };
            let [from, to] = [link.from, link.to].map(|site| quoted(&topology.names[site]));
            format!("{from} to {to} ({}) {state}", Rate::from_bits_per_second(bandwidth))
        }));
        links.extend((cut.len() > MOST_NAMED).then(|| format!("and so are {} more", cut.len() - MOST_NAMED)));
        Unserved {
            line: requests.lines[*index],
            clip: requests.clip_names[request.clip].clone(),
            site: topology.names[request.site].clone(),
            unix_time: requests.unix_time + request.time,
            cause: format!("no route has {} free: {}", Rate::from_bits_per_second(bits), links.join(", ")),
        }
    }));
    unserved.sort_by(|a, b| a.unix_time.total_cmp(&b.unix_time));
    unserved
}
