//! Checks a solution against the model, with none of the planner's arithmetic.

use crate::plan::delivery::{Problem, Residency, Solution};

/// Tariffs are private to the network, so a case keeps its own.
pub struct Case {
    pub problem: Problem,
    pub tariffs: Vec<(usize, usize, f64)>,
}

/// A clip, its links and its start.
pub type Stream = (usize, Vec<usize>, f64);

impl Case {
    pub fn stream_cost(&self, clip: usize, path: &[usize]) -> f64 {
        let links = &self.problem.network.links;
        let (Some(first), Some(last)) = (path.first(), path.last()) else { return 0.0 };
        let tariff =
            self.tariffs.iter().find(|(from, to, _)| (*from, *to) == (links[*first].from, links[*last].to));
        let price =
            tariff.map_or_else(|| path.iter().map(|link| links[*link].price).sum(), |tariff| tariff.2);
        price * self.problem.clips[clip].sent_bytes
    }

    pub fn stay_cost(&self, clip: usize, stay: &Residency) -> f64 {
        let (clip, seconds) = (&self.problem.clips[clip], stay.last_start - stay.from);
        let part = if stay.is_cached { 1.0 } else { (seconds / clip.length).min(1.0) };
        self.problem.network.sites[stay.site].price * clip.size * (seconds + part * part * clip.length / 2.0)
    }

    /// What has come in less what has been dropped, at every moment at which either starts or stops.
    pub fn peak_bytes(&self, site: usize, stays: &[(usize, Residency)]) -> f64 {
        let here = || {
            stays
                .iter()
                .filter(|(_, stay)| stay.site == site)
                .map(|(clip, stay)| (&self.problem.clips[*clip], stay))
        };
        let held = |time: f64| {
            here().fold(0.0, |sum, (clip, stay)| {
                let done = |start: f64| ((time - start) / clip.length).clamp(0.0, 1.0);
                sum + clip.size * (if stay.is_cached { 1.0 } else { done(stay.from) } - done(stay.last_start))
            })
        };
        let moments = here().flat_map(|(clip, stay)| {
            [stay.from, stay.last_start, stay.from + clip.length, stay.last_start + clip.length]
        });
        moments.map(held).fold(0.0, f64::max)
    }

    pub fn peak_bits(&self, link: usize, streams: &[Stream]) -> u64 {
        let here = || streams.iter().filter(|(_, path, _)| path.contains(&link));
        let load = |time: f64| {
            let clips = here().map(|(clip, _, start)| (&self.problem.clips[*clip], *start));
            clips
                .filter(|(clip, start)| (*start..start + clip.length).contains(&time))
                .map(|(clip, _)| clip.bits_per_second)
                .sum()
        };
        here().map(|(.., start)| load(*start)).max().unwrap_or(0)
    }

    pub fn audit(&self, solution: &Solution) {
        let Problem { network, clips, requests } = &self.problem;
        let (mut stays, mut streams, mut answered, mut cost) = (Vec::new(), Vec::new(), Vec::new(), 0.0);
        for (clip, schedule) in solution.schedules.iter().enumerate() {
            let route = |path: &[usize]| {
                assert!(path.windows(2).all(|pair| network.links[pair[0]].to == network.links[pair[1]].from));
                let onward = path.iter().map(|link| network.links[*link].to);
                Vec::from_iter([network.links[path[0]].from].into_iter().chain(onward))
            };
            // Only what can be traced back to a warehouse or a cached copy is real.
            let (mut real_stays, mut real_routes) =
                (Vec::<Residency>::new(), Vec::<(Vec<usize>, f64)>::new());
            let has = |stays: &[Residency], site: usize, time: f64| {
                network.sites[site].is_warehouse
                    || stays
                        .iter()
                        .any(|stay| stay.site == site && (stay.from..=stay.last_start).contains(&time))
            };
            let (mut stays_left, mut transfers_left) =
                (schedule.residencies.clone(), schedule.transfers.clone());
            while !stays_left.is_empty() || !transfers_left.is_empty() {
                let before = real_stays.len() + real_routes.len();
                real_stays.extend(stays_left.extract_if(.., |stay| {
                    match stay.is_cached {
                        true => stay.from == 0.0 && clips[clip].cached_at.contains(&stay.site),
                        false => real_routes
                            .iter()
                            .any(|(sites, time)| *time == stay.from && sites[1..].contains(&stay.site)),
                    }
                }));
                let fed =
                    transfers_left.extract_if(.., |sent| has(&real_stays, route(&sent.links)[0], sent.time));
                real_routes.extend(fed.map(|sent| (route(&sent.links), sent.time)));
                assert!(
                    real_stays.len() + real_routes.len() > before,
                    "from nowhere: {stays_left:?} {transfers_left:?}"
                );
            }
            for &(index, source) in &schedule.served {
                let request = requests[index];
                let stream = real_routes.iter().position(|(sites, time)| {
                    (sites[0], sites[sites.len() - 1], *time) == (source, request.site, request.time)
                });
                let is_local = source == request.site && has(&real_stays, source, request.time);
                assert!(
                    request.clip == clip
                        && (is_local || stream.map(|used| real_routes.remove(used)).is_some())
                );
            }
            answered.extend(schedule.served.iter().map(|(index, _)| *index).chain(schedule.unserved.clone()));
            stays.extend(real_stays.into_iter().map(|stay| (clip, stay)));
            streams.extend(schedule.transfers.iter().map(|sent| (clip, sent.links.clone(), sent.time)));
        }
        answered.sort();
        assert_eq!(answered, Vec::from_iter(0..requests.len()));
        for (index, site) in network.sites.iter().enumerate() {
            let peak = self.peak_bytes(index, &stays);
            assert!(peak <= site.storage * (1.0 + 1e-8), "site {index} holds {peak} of {}", site.storage);
            assert!((peak - solution.peak_bytes[index]).abs() <= site.storage * 1e-8);
        }
        for (index, link) in network.links.iter().enumerate() {
            let peak = self.peak_bits(index, &streams);
            assert!(peak <= link.bits_per_second.unwrap_or(u64::MAX) && peak == solution.peak_bits[index]);
        }
        for (index, cut) in &solution.blocked {
            let request = requests[*index];
            let with_it = [&streams[..], &[(request.clip, cut.clone(), request.time)]].concat();
            assert!(
                cut.iter()
                    .all(|link| Some(self.peak_bits(*link, &with_it)) > network.links[*link].bits_per_second)
            );
            let around = network.routes_over(request.site, |link| !cut.contains(&link));
            assert!(
                network
                    .sites
                    .iter()
                    .zip(around.price)
                    .all(|(site, price)| !site.is_warehouse || price.is_infinite())
            );
        }
        stays.iter().for_each(|(clip, stay)| cost += self.stay_cost(*clip, stay));
        streams.iter().for_each(|(clip, path, _)| cost += self.stream_cost(*clip, path));
        assert!((cost - solution.cost()).abs() <= cost * 1e-9, "{cost} is not {}", solution.cost());
    }
}
