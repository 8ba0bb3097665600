//! BuildTree. A node of weight `w` deals its rounds out in turn to `w` edges, so a leaf comes up once in
//! the product of the weights above it, and no two leaves ever share a round.
//!
//! The root has an edge for each lane. A clip's reads of one disk then take neighbouring edges of its
//! lane's top node, so only the first is placed, and the edges after it are closed to others.

use super::Task;
use num_integer::gcd;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The loss of a choice is counted over this many of the most valuable tasks that are left.
const LOOKAHEAD: usize = 24;
/// The loss is worked out for this many candidates, the deepest first.
const MOST_CANDIDATES: usize = 12;

/// A task as a lane sees it.
#[derive(Clone, Copy)]
struct Need {
    task: usize,
    /// Its period, in turns of the lane.
    turns: u64,
    /// The turns in a row that it takes.
    reads: u64,
    size: f64,
}

#[derive(Clone)]
enum Child {
    Node(Node),
    /// Tasks of one period that share a slot, and their sizes together.
    Leaf(Vec<usize>, f64),
}

#[derive(Clone)]
struct Node {
    weight: u64,
    edges: BTreeMap<u64, Child>,
}

impl Node {
    /// Becomes a node of weight `divisor`. Edges go by their remainder, so no leaf changes its rounds.
    fn split(&mut self, divisor: u64) {
        let weight = std::mem::replace(&mut self.weight, divisor) / divisor;
        let mut nodes = BTreeMap::<u64, Node>::new();
        if weight > 1 {
            for (edge, child) in std::mem::take(&mut self.edges) {
                nodes
                    .entry(edge % divisor)
                    .or_insert(Node { weight, edges: BTreeMap::new() })
                    .edges
                    .insert(edge / divisor, child);
            }
            self.edges = nodes.into_iter().map(|(edge, node)| (edge, Child::Node(node))).collect();
        }
    }

    /// Follows `path`, and puts `need` at its last edge, splitting the node there if need be.
    fn put(&mut self, path: &[u64], turns: u64, need: &Need) {
        let edge = path[0];
        let rest = &path[1..];
        if rest.is_empty() {
            self.split(gcd(self.weight, turns));
        }
        let below = turns / self.weight;
        match self.edges.get_mut(&edge) {
            Some(Child::Node(node)) => node.put(rest, below, need),
            Some(Child::Leaf(tasks, load)) => {
                tasks.push(need.task);
                *load += need.size;
            }
            None => {
                let leaf = Child::Leaf(vec![need.task], need.size);
                self.edges.insert(
                    edge,
                    if below == 1 {
                        leaf
                    } else {
                        Child::Node(Node { weight: below, edges: [(0, leaf)].into() })
                    },
                );
            }
        }
    }

    /// Calls `found` with each leaf: its tasks, its load and its first turn.
    fn leaves(&self, first: u64, step: u64, found: &mut impl FnMut(&[usize], f64, u64)) {
        for (edge, child) in &self.edges {
            match child {
                Child::Node(node) => node.leaves(first + edge * step, step * self.weight, found),
                Child::Leaf(tasks, load) => found(tasks, *load, first + edge * step),
            }
        }
    }
}

impl Child {
    /// Calls `found` with the path of each candidate below here, until it returns true.
    fn candidates(
        &self,
        turns: u64,
        size: f64,
        path: &mut Vec<u64>,
        found: &mut impl FnMut(&[u64]) -> bool,
    ) -> bool {
        let node = match self {
            Self::Leaf(_, load) => return turns == 1 && load + size <= 1.0 && found(path),
            Self::Node(node) => node,
        };
        let mut step = |edge: u64, child: Option<&Child>| {
            path.push(edge);
            let done = match child {
                Some(child) => child.candidates(turns / node.weight, size, path, found),
                None => found(path),
            };
            path.pop();
            done
        };
        let divisor = gcd(node.weight, turns);
        if divisor == node.weight && node.edges.iter().any(|(edge, child)| step(*edge, Some(child))) {
            return true;
        }
        // The edge that has most in common with one in use leaves the most for shorter periods.
        let used = node.edges.keys().next().map_or(0, |edge| edge % divisor);
        let free = (0..divisor)
            .filter(|free| node.edges.keys().all(|edge| edge % divisor != *free))
            .take(MOST_CANDIDATES);
        free.min_by_key(|free| Reverse(gcd(free.abs_diff(used), divisor)))
            .is_some_and(|free| step(free, None))
    }
}

#[derive(Clone, Default)]
struct Lane {
    top: Option<Node>,
    /// For each edge of the top node that is in use, how many from it on are closed.
    reach: BTreeMap<u64, u64>,
}

impl Lane {
    /// The closed edges if the top node were split to this weight, unless some would then overlap.
    fn folded(&self, weight: u64) -> Option<BTreeMap<u64, u64>> {
        let mut folded = BTreeMap::<u64, u64>::new();
        for (edge, reach) in &self.reach {
            folded.entry(edge % weight).and_modify(|most| *most = (*most).max(*reach)).or_insert(*reach);
        }
        let ends = folded.keys().copied().skip(1).chain([weight]);
        folded.iter().zip(ends).all(|((edge, reach), end)| edge + reach <= end).then_some(folded)
    }

    fn candidates(&self, need: &Need, found: &mut impl FnMut(&[u64]) -> bool) -> bool {
        let Some(top) = &self.top else { return found(&[0]) };
        let weight = gcd(top.weight, need.turns);
        if weight < need.reads {
            return false;
        }
        if weight == top.weight {
            let ends = top.edges.keys().copied().skip(1).chain([weight]);
            let mut roomy = top.edges.iter().zip(ends).filter(|((edge, _), end)| *edge + need.reads <= *end);
            if roomy.any(|((edge, child), _)| {
                child.candidates(need.turns / weight, need.size, &mut vec![*edge], found)
            }) {
                return true;
            }
        }
        let Some(closed) = self.folded(weight) else { return false };
        let starts = [0].into_iter().chain(closed.iter().map(|(edge, reach)| edge + reach));
        starts
            .zip(closed.keys().copied().chain([weight]))
            .find(|(start, end)| start + need.reads <= *end)
            .is_some_and(|(start, _)| found(&[start]))
    }

    fn takes(&self, need: &Need) -> bool {
        self.candidates(need, &mut |_| true)
    }

    fn put(&mut self, path: &[u64], need: &Need) {
        let top = self.top.get_or_insert(Node { weight: need.turns, edges: BTreeMap::new() });
        top.put(path, need.turns, need);
        let weight = top.weight;
        self.reach = self.folded(weight).expect("the candidate allowed for the split");
        self.reach.entry(path[0]).and_modify(|most| *most = (*most).max(need.reads)).or_insert(need.reads);
    }
}

/// Builds one tree from the tasks in `left`, the most valuable first, and leaves there those that do not
/// fit. Returns the others with their starts, and the load of the fullest leaf.
pub fn build(tasks: &[Task], left: &mut Vec<usize>, rotation: u64) -> (Vec<(usize, u64)>, f64) {
    let need = |task: usize| Need {
        task,
        turns: tasks[task].rounds / rotation,
        reads: tasks[task].columns.div_ceil(rotation),
        size: tasks[task].size,
    };
    let mut queue = std::collections::VecDeque::from_iter(left.drain(..).map(need));
    let mut lanes = vec![Lane::default(); rotation as usize];
    let mut used = 0;
    while let Some(need) = queue.pop_front() {
        let mut candidates = Vec::new();
        for (number, lane) in lanes.iter().enumerate().take(used + 1) {
            lane.candidates(&need, &mut |path| {
                candidates.push((number, path.to_vec()));
                false
            });
        }
        // An empty lane is the root's own candidate, the highest of all.
        candidates.sort_by_key(|(number, path)| (*number == used, Reverse(path.len())));
        candidates.truncate(MOST_CANDIDATES);
        let mut at_risk = Vec::new();
        if candidates.len() > 1 && used + 1 >= lanes.len() {
            for other in queue.iter().take(LOOKAHEAD) {
                let mut homes =
                    lanes.iter().enumerate().filter(|(_, lane)| lane.takes(other)).map(|(number, _)| number);
                at_risk.extend(homes.next().filter(|_| homes.next().is_none()).map(|only| (only, other)));
            }
        }
        let loss = |(number, path): &(usize, Vec<u64>)| {
            let mut losers = at_risk.iter().filter(|(only, _)| only == number).peekable();
            let Some(mut lane) = losers.peek().map(|_| lanes[*number].clone()) else { return 0.0 };
            lane.put(path, &need);
            losers
                .filter(|(_, other)| !lane.takes(other))
                .fold(0.0, |sum, (_, other)| sum + tasks[other.task].value)
        };
        match candidates
            .iter()
            .map(|candidate| (loss(candidate), candidate))
            .min_by(|a, b| a.0.total_cmp(&b.0))
        {
            Some((_, (number, path))) => {
                lanes[*number].put(path, &need);
                used = used.max(number + 1);
            }
            None => left.push(need.task),
        }
    }
    let mut members = Vec::new();
    let mut fullest = 0.0f64;
    for (number, top) in
        lanes.iter().enumerate().filter_map(|(number, lane)| Some((number as u64, lane.top.as_ref()?)))
    {
        top.leaves(number, rotation, &mut |tasks, load, start| {
            members.extend(tasks.iter().map(|task| (*task, start)));
            fullest = fullest.max(load);
        });
    }
    (members, fullest)
}
