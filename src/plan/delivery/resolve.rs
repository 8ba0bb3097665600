//! The schedules of all clips together: overflows are resolved, and then the room left is put to use.
//!
//! A victim's new schedule fits beside everything else, so overflows only shrink and no clip is a victim
//! twice. That bounds the work, and leaves no overflow at the end.

use super::greedy::{self, Rules};
use super::usage::Usage;
use super::{Heat, Problem, Schedule, Solution, total_cost};
use crate::schedule::Seconds;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

/// A popular clip is in hundreds of overflows. Only those that it would relieve most are tried.
const MOST_BANS: usize = 3;
/// How often a clip that has cooled goes back into the queue.
const MOST_DEFERRALS: u32 = 4;
/// Later passes of the improving step gain next to nothing.
const MOST_PASSES: usize = 3;

/// First the fewest requests lost, then the heat, whose bits sort as it does since it is not negative.
type Rank = (Reverse<isize>, u64);

struct Planner<'a> {
    problem: &'a Problem,
    /// For each clip, in the order of time.
    requests: Vec<Vec<usize>>,
    /// The most requested clips first: they have the first pick of the links.
    order: Vec<usize>,
    storage_weight: f64,
    schedules: Vec<Schedule>,
    usage: Usage<'a>,
    /// For each site, until a victim changes them.
    overflows: Vec<Option<Vec<Range<Seconds>>>>,
}

/// Serves as many requests as it can, and those as cheaply as it can.
pub fn plan(problem: &Problem, heat: Heat) -> Solution {
    let cheap = Planner::new(problem, 1.0).solve(heat);
    if cheap.blocked.is_empty() {
        return cheap;
    }
    // Where links run out, copies that do not pay may still leave room for more viewers.
    let sparing = Planner::new(problem, 0.0).solve(heat);
    if (sparing.blocked.len(), sparing.cost()) < (cheap.blocked.len(), cheap.cost()) {
        sparing
    } else {
        cheap
    }
}

impl<'a> Planner<'a> {
    fn new(problem: &'a Problem, storage_weight: f64) -> Self {
        let mut by_time = Vec::from_iter(0..problem.requests.len());
        by_time.sort_by(|a, b| problem.requests[*a].time.total_cmp(&problem.requests[*b].time));
        let mut requests = vec![Vec::new(); problem.clips.len()];
        by_time.into_iter().for_each(|index| requests[problem.requests[index].clip].push(index));
        let mut order = Vec::from_iter((0..requests.len()).filter(|clip| !requests[*clip].is_empty()));
        order.sort_by_key(|clip| Reverse(requests[*clip].len()));
        Self {
            problem,
            requests,
            order,
            storage_weight,
            schedules: vec![Schedule::default(); problem.clips.len()],
            usage: Usage::new(problem),
            overflows: vec![None; problem.network.sites.len()],
        }
    }

    fn solve(mut self, heat: Heat) -> Solution {
        let unlimited = Rules { is_reflective: false, ban: None, storage_weight: self.storage_weight };
        for &clip in &self.order {
            self.schedules[clip] =
                greedy::schedule(self.problem, clip, &self.requests[clip], &unlimited, &mut self.usage);
        }
        let unlimited_cost = total_cost(&self.schedules);
        let overflows = self.usage.storage.iter().map(|storage| storage.overflows().len()).sum();
        let victims = self.resolve(heat);
        let resolved_cost = total_cost(&self.schedules);
        self.improve();
        self.serve_the_rest();
        let blocked = self.schedules.iter().flat_map(|schedule| &schedule.unserved).map(|&index| {
            let request = self.problem.requests[index];
            let stream = self.usage.stream(&self.problem.clips[request.clip], request.time);
            (index, self.usage.cut(request.site, &stream))
        });
        Solution {
            unlimited_cost,
            overflows,
            victims,
            resolved_cost,
            peak_bytes: self.usage.storage.iter().map(|storage| storage.peak()).collect(),
            peak_bits: self.usage.peak_bits(&self.problem.clips, &self.schedules),
            blocked: blocked.collect(),
            schedules: self.schedules,
        }
    }

    /// The clip's schedule under each of `rules`, beside the other clips. Nothing stays changed.
    fn try_out(&mut self, clip: usize, rules: impl Iterator<Item = Rules>) -> Vec<Schedule> {
        let terms = &self.problem.clips[clip];
        self.usage.release(terms, &self.schedules[clip]);
        let trials = Vec::from_iter(rules.map(|rules| {
            let trial = greedy::schedule(self.problem, clip, &self.requests[clip], &rules, &mut self.usage);
            self.usage.release(terms, &trial);
            trial
        }));
        self.usage.book(terms, &self.schedules[clip]);
        trials
    }

    fn replace(&mut self, clip: usize, schedule: Schedule) {
        for stay in self.schedules[clip].residencies.iter().chain(&schedule.residencies) {
            self.overflows[stay.site] = None;
        }
        self.usage.release(&self.problem.clips[clip], &self.schedules[clip]);
        self.usage.book(&self.problem.clips[clip], &schedule);
        self.schedules[clip] = schedule;
    }

    /// The overflows that the clip is in, as its relief to each, the site and the span; the greatest first.
    fn reliefs(&mut self, clip: usize, heat: Heat) -> Vec<(f64, usize, Range<Seconds>)> {
        let mut reliefs = BTreeMap::new();
        for stay in &self.schedules[clip].residencies {
            let site = stay.site;
            let hold = stay.hold(&self.problem.clips[clip]);
            let spans = self.overflows[site].get_or_insert_with(|| self.usage.storage[site].overflows());
            let first = spans.partition_point(|span| span.end <= hold.fills);
            for (index, span) in spans.iter().enumerate().skip(first) {
                let Some(relief) = heat.relief(&hold, span) else { break };
                reliefs.entry((site, index)).or_insert((0.0, site, span.clone())).0 += relief;
            }
        }
        let mut reliefs = Vec::from_iter(reliefs.into_values());
        reliefs.sort_by(|a, b| b.0.total_cmp(&a.0));
        reliefs
    }

    /// The hottest way of moving the clip out of an overflow, if it is in any.
    fn hottest_move(&mut self, clip: usize, heat: Heat) -> Option<(Rank, Schedule)> {
        let mut reliefs = self.reliefs(clip, heat);
        let storage_weight = self.storage_weight;
        if reliefs.is_empty() {
            return None;
        }
        reliefs.truncate(MOST_BANS);
        let rules = reliefs.iter().map(|(_, site, span)| Rules {
            is_reflective: true,
            ban: Some((*site, span.clone())),
            storage_weight,
        });
        let trials = self.try_out(clip, rules);
        let old = &self.schedules[clip];
        let ranked = trials.into_iter().zip(&reliefs).map(|(new, (relief, ..))| {
            let lost = new.unserved.len() as isize - old.unserved.len() as isize;
            ((Reverse(lost), heat.of(relief.max(0.0), new.cost - old.cost).to_bits()), new)
        });
        ranked.max_by_key(|(rank, _)| *rank)
    }

    /// Returns the number of victims. The paper works out every heat again after each victim; here a
    /// clip's heat is brought up to date when it reaches the head of the queue.
    fn resolve(&mut self, heat: Heat) -> usize {
        let mut queue = BinaryHeap::new();
        let mut victims = 0;
        for clip in self.order.clone() {
            queue.extend(self.hottest_move(clip, heat).map(|(rank, _)| (rank, clip, 0)));
        }
        while let Some((_, clip, deferrals)) = queue.pop() {
            let Some((rank, schedule)) = self.hottest_move(clip, heat) else { continue };
            if deferrals < MOST_DEFERRALS && queue.peek().is_some_and(|(next, ..)| *next > rank) {
                queue.push((rank, clip, deferrals + 1));
            } else {
                self.replace(clip, schedule);
                victims += 1;
            }
        }
        victims
    }

    /// Later victims free room that earlier ones had to do without, and bans take more than is needed.
    fn improve(&mut self) {
        let rank = |schedule: &Schedule| (schedule.unserved.len(), schedule.cost);
        for _ in 0..MOST_PASSES {
            let mut has_gained = false;
            for clip in self.order.clone() {
                let rules =
                    [1.0, 0.5].map(|storage_weight| Rules { is_reflective: true, ban: None, storage_weight });
                for trial in self.try_out(clip, rules.into_iter()) {
                    if rank(&trial) < rank(&self.schedules[clip]) {
                        self.replace(clip, trial);
                        has_gained = true;
                    }
                }
            }
            if !has_gained {
                break;
            }
        }
    }

    /// A link may have come free since a clip was last scheduled. After this, only full links leave a
    /// request unserved.
    fn serve_the_rest(&mut self) {
        let rules = Rules { is_reflective: true, ban: None, storage_weight: 1.0 };
        for &clip in &self.order {
            let schedule = &mut self.schedules[clip];
            let rest = greedy::schedule(self.problem, clip, &schedule.unserved, &rules, &mut self.usage);
            schedule.transfers.extend(rest.transfers);
            schedule.residencies.extend(rest.residencies);
            schedule.served.extend(rest.served);
            schedule.unserved = rest.unserved;
            schedule.cost += rest.cost;
        }
    }
}
