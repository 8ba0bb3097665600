//! The optimum of a small case, by trying every source, every route and every way of filling a copy
//! from an earlier stream or residency of its clip.

use super::audit::{Case, Stream};
use crate::plan::delivery::{Request, Residency};

#[derive(Clone, Default)]
struct State {
    stays: Vec<(usize, Residency)>,
    streams: Vec<Stream>,
    cost: f64,
}

struct Search<'a> {
    case: &'a Case,
    requests: Vec<Request>,
    /// Every path without a loop, by source and destination.
    paths: Vec<Vec<Vec<Vec<usize>>>>,
    bound: f64,
    best: Option<f64>,
}

/// The least cost of serving every request, if that is below `bound`.
pub fn optimum(case: &Case, bound: f64) -> Option<f64> {
    let (links, count) = (&case.problem.network.links, case.problem.network.sites.len());
    let mut paths = vec![vec![Vec::new(); count]; count];
    let mut open = Vec::from_iter((0..count).map(|site| (vec![site], Vec::new())));
    while let Some((sites, path)) = open.pop() {
        let end = sites[sites.len() - 1];
        for (index, link) in
            links.iter().enumerate().filter(|(_, link)| link.from == end && !sites.contains(&link.to))
        {
            open.push(([&sites[..], &[link.to]].concat(), [&path[..], &[index]].concat()));
        }
        paths[sites[0]][end].push(path);
    }
    let mut requests = case.problem.requests.clone();
    requests.sort_by(|a, b| a.time.total_cmp(&b.time));
    let mut search = Search { case, requests, paths, bound, best: None };
    search.descend(0, &State::default());
    search.best
}

impl Search<'_> {
    fn descend(&mut self, depth: usize, state: &State) {
        let Some(&request) = self.requests.get(depth) else {
            (self.bound, self.best) = (state.cost * (1.0 - 1e-12), Some(state.cost));
            return;
        };
        let mut next = Vec::new();
        for source in 0..self.paths.len() {
            for supplied in self.supplies(state, depth, source) {
                let paths = self.paths[source][request.site].iter();
                next.extend(paths.filter_map(|path| self.send(&supplied, request.clip, path, request.time)));
            }
        }
        next.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        for state in next {
            if state.cost < self.bound {
                self.descend(depth + 1, &state);
            }
        }
    }

    fn send(&self, state: &State, clip: usize, path: &[usize], time: f64) -> Option<State> {
        let cost = Some(state.cost + self.case.stream_cost(clip, path)).filter(|cost| *cost < self.bound)?;
        let mut state = State { cost, ..state.clone() };
        state.streams.push((clip, path.into(), time));
        let fits = |link: &usize| {
            let limit = self.case.problem.network.links[*link].bits_per_second;
            limit.is_none_or(|limit| self.case.peak_bits(*link, &state.streams) <= limit)
        };
        path.iter().all(fits).then_some(state)
    }

    fn keep(&self, state: &State, clip: usize, stay: Residency, replaced: Option<usize>) -> Option<State> {
        let mut state = state.clone();
        if let Some(index) = replaced {
            state.cost -= self.case.stay_cost(clip, &state.stays.remove(index).1);
        }
        state.cost += self.case.stay_cost(clip, &stay);
        state.stays.push((clip, stay));
        let storage = self.case.problem.network.sites[stay.site].storage;
        (storage > 0.0
            && state.cost < self.bound
            && self.case.peak_bytes(stay.site, &state.stays) <= storage * (1.0 + 1e-8))
            .then_some(state)
    }

    /// Every way in which `site` can have the clip when the request of this depth starts.
    fn supplies(&self, state: &State, depth: usize, site: usize) -> Vec<State> {
        let (Request { clip, time, .. }, network) = (self.requests[depth], &self.case.problem.network);
        if network.sites[site].is_warehouse {
            return vec![state.clone()];
        }
        let since = |from, is_cached| Residency { site, from, last_start: time, is_cached };
        let mut found = Vec::new();
        for (index, (_, stay)) in
            state.stays.iter().enumerate().filter(|(_, own)| (own.0, own.1.site) == (clip, site))
        {
            found.extend(self.keep(state, clip, Residency { last_start: time, ..*stay }, Some(index)));
        }
        if self.case.problem.clips[clip].cached_at.contains(&site) {
            found.extend(self.keep(state, clip, since(0.0, true), None));
        }
        for earlier in self.requests[..depth].iter().filter(|earlier| earlier.clip == clip) {
            let Some(kept) = self.keep(state, clip, since(earlier.time, false), None) else { continue };
            let passes = |site| {
                let mut streams =
                    state.streams.iter().filter(|stream| (stream.0, stream.2) == (clip, earlier.time));
                streams.any(|(_, path, _)| path.iter().any(|link| network.links[*link].to == site))
            };
            if passes(site) {
                found.push(kept);
                continue;
            }
            for (via, terms) in network.sites.iter().enumerate().filter(|(via, _)| *via != site) {
                let holds = |(own, stay): &(usize, Residency)| {
                    (*own, stay.site) == (clip, via) && (stay.from..=stay.last_start).contains(&earlier.time)
                };
                if terms.is_warehouse || terms.storage > 0.0 && passes(via) || state.stays.iter().any(holds) {
                    found.extend(
                        self.paths[via][site]
                            .iter()
                            .filter_map(|path| self.send(&kept, clip, path, earlier.time)),
                    );
                }
            }
        }
        found
    }
}
