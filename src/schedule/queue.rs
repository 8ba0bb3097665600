//! The jobs that wait for one disk. Buffers bound it: every job stands for memory that was granted.

use super::pace::Pace;
use super::{DiskLoad, Fetch, Owner, Seconds, StreamId};
use crate::disk::DiskModel;
use std::collections::HashMap;

/// When a job may run, and when it must.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub owner: Owner,
    pub needed_at: u64,
    /// The end of a round, or the start of a stream. Slack work has none.
    pub deadline: Option<Seconds>,
    /// When the stream's rate has paid for the job. Until then it competes for slack.
    pub earned_at: Seconds,
    /// Its reader has not shown that it will come this far, so it runs only if its deadline nears.
    pub dormant: bool,
    /// A start waits for it.
    pub opening: bool,
}

impl Terms {
    pub fn slack(owner: Owner) -> Self {
        Self { owner, needed_at: 0, deadline: None, earned_at: f64::INFINITY, dormant: false, opening: false }
    }

    pub fn stream(&self) -> Option<StreamId> {
        match self.owner {
            Owner::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    /// An opening read does not wait for the sweep to come by, so it pays for its own seeks.
    pub fn detour(&self, model: &DiskModel) -> Seconds {
        if self.opening { model.sweep() } else { 0.0 }
    }
}

pub struct Job<W> {
    pub fetch: Fetch<W>,
    pub terms: Terms,
    pub cost: Seconds,
}

pub struct Running {
    /// `None` once nobody waits for it any more.
    pub terms: Option<Terms>,
    pub since: Seconds,
    /// Its cost, with the seek that led to it.
    pub expected: Seconds,
    pub reserved: bool,
}

pub struct Queue<W> {
    pub model: DiskModel,
    pub size: u64,
    /// In order of arrival.
    pub jobs: Vec<Job<W>>,
    pub running: Option<Running>,
    head: u64,
    /// Disk time that slack work may take ahead of reserved work.
    pub credit: Seconds,
    pub credited_at: Seconds,
    /// Start-time fair queueing: the disk time that each owner has had, against a common clock.
    served: HashMap<Owner, Seconds>,
    fair_clock: Seconds,
    pub pace: Pace,
    pub totals: DiskLoad,
    pub last_late_deadline: Seconds,
}

impl<W> Queue<W> {
    pub fn new(model: DiskModel, size: u64) -> Self {
        Self {
            model,
            size,
            jobs: Vec::new(),
            running: None,
            head: 0,
            credit: 0.0,
            credited_at: 0.0,
            served: HashMap::new(),
            fair_clock: 0.0,
            pace: Pace::default(),
            totals: DiskLoad::default(),
            last_late_deadline: f64::NEG_INFINITY,
        }
    }

    /// Another disk takes this place, with nothing running on it.
    pub fn refit(&mut self, model: DiskModel, size: u64) {
        self.model = model;
        self.size = size;
        self.running = None;
        self.pace.forget();
    }

    pub fn push(&mut self, fetch: Fetch<W>, terms: Terms) {
        let cost = self.model.cost(fetch.bytes);
        self.jobs.push(Job { terms: Terms { needed_at: fetch.needed_at, ..terms }, fetch, cost });
    }

    pub fn cancel(&mut self, stream: StreamId) {
        self.jobs.retain(|job| ![Owner::Stream(stream), Owner::Patch(stream)].contains(&job.terms.owner));
        if let Some(running) = &mut self.running {
            running.terms.take_if(|terms| terms.stream() == Some(stream));
        }
    }

    /// The terms of all jobs, the running one too.
    pub fn terms(&self) -> impl Iterator<Item = &Terms> {
        self.jobs
            .iter()
            .map(|job| &job.terms)
            .chain(self.running.iter().filter_map(|running| running.terms.as_ref()))
    }

    /// The terms of a stream's jobs, the running one too.
    pub fn terms_of(&mut self, stream: StreamId) -> impl Iterator<Item = &mut Terms> {
        let running = self.running.iter_mut().filter_map(|running| running.terms.as_mut());
        self.jobs
            .iter_mut()
            .map(|job| &mut job.terms)
            .chain(running)
            .filter(move |terms| terms.stream() == Some(stream))
    }

    pub fn busy_for(&self, now: Seconds) -> Seconds {
        self.running.as_ref().map_or(0.0, |running| (running.since + running.expected - now).max(0.0))
    }

    /// Of the jobs with the earliest deadline that pass `filter`, the next in C-SCAN order.
    pub fn next_in_sweep(&self, filter: impl Fn(&Terms) -> bool) -> Option<usize> {
        let candidates = self.jobs.iter().enumerate().filter(|(_, job)| filter(&job.terms));
        let ranked = candidates.filter_map(|(index, job)| {
            Some((job.terms.deadline?, job.fetch.position.wrapping_sub(self.head), index))
        });
        ranked.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).map(|(_, _, index)| index)
    }

    /// As [`Self::next_in_sweep`], but over the jobs of several rounds, which lie closer together. Starts come first.
    pub fn next_in_long_sweep(&self, span: Seconds, filter: impl Fn(&Terms) -> bool) -> Option<usize> {
        let urgent = self.next_in_sweep(&filter)?;
        let until = self.jobs[urgent].terms.deadline? + span;
        let near = self.jobs.iter().enumerate().filter(|(_, job)| {
            filter(&job.terms) && job.terms.deadline.is_some_and(|deadline| deadline <= until)
        });
        let next = near
            .min_by_key(|(_, job)| (!job.terms.opening, job.fetch.position.wrapping_sub(self.head)))
            .map(|(index, _)| index);
        next.filter(|next| !self.jobs[*next].terms.opening)
            .or_else(|| self.next_in_sweep(|terms| filter(terms) && terms.opening))
    }

    /// Of the jobs that pass `filter`, the oldest of the owner who has had the least.
    pub fn next_in_fair_share(&self, filter: impl Fn(&Terms) -> bool) -> Option<usize> {
        let candidates = self.jobs.iter().enumerate().filter(|(_, job)| filter(&job.terms));
        let ranked = candidates.map(|(index, job)| (self.turn_of(job.terms.owner), index));
        ranked.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, index)| index)
    }

    fn turn_of(&self, owner: Owner) -> Seconds {
        self.served.get(&owner).map_or(self.fair_clock, |served| served.max(self.fair_clock))
    }

    pub fn begin(&mut self, index: usize, reserved: bool, now: Seconds) -> Fetch<W> {
        /// Owners remembered at once. Past this all start level, which wrongs nobody by more than a job.
        const MOST_OWNERS: usize = 4096;
        let Job { fetch, terms, cost } = self.jobs.remove(index);
        let stroke = (fetch.position.abs_diff(self.head) as f64 / self.size.max(1) as f64).min(1.0);
        // An arm accelerates, so seek time grows with the root of the distance.
        let expected = cost + self.model.seek.as_secs_f64() * stroke.sqrt();
        if fetch.bytes > 0 {
            self.head = fetch.position + fetch.bytes;
        }
        if !reserved {
            if self.served.len() >= MOST_OWNERS {
                self.served.clear();
            }
            self.fair_clock = self.turn_of(terms.owner);
            self.served.insert(terms.owner, self.fair_clock + expected);
        }
        self.running = Some(Running { terms: Some(terms), since: now, expected, reserved });
        fetch
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::DiskId;

    fn queue(jobs: &[(u64, u64, Terms)]) -> Queue<()> {
        let mut queue = Queue::new("rate=1MB/s,seek=0ms,latency=0ms".parse().unwrap(), 1000);
        queue.head = 500;
        for &(position, bytes, terms) in jobs {
            queue.push(Fetch { disk: DiskId(0), position, bytes, needed_at: 0, work: () }, terms);
        }
        queue
    }

    #[test]
    fn a_round_is_swept_in_one_direction_before_the_next_begins() {
        let due = |deadline| Terms { deadline: Some(deadline), ..Terms::slack(Owner::Metadata) };
        let mut queue = queue(&[
            (100, 1, due(1.0)),
            (510, 1, due(2.0)),
            (900, 1, due(1.0)),
            (600, 1, due(1.0)),
            (300, 1, due(1.0)),
        ]);
        let order =
            std::iter::from_fn(|| Some(queue.begin(queue.next_in_sweep(|_| true)?, true, 0.0).position));
        assert_eq!(Vec::from_iter(order), [600, 900, 100, 300, 510]);
    }

    #[test]
    fn slack_is_shared_by_time_not_by_jobs() {
        let (large, small) =
            ((0, 4000, Terms::slack(Owner::File(1))), (0, 1000, Terms::slack(Owner::File(2))));
        let mut queue = queue(&[[large; 20], [small; 20]].concat());
        let served: Vec<u64> = (0..15)
            .map(|_| queue.begin(queue.next_in_fair_share(|_| true).unwrap(), false, 0.0).bytes)
            .collect();
        assert_eq!(served.iter().filter(|bytes| **bytes == 4000).count(), 3);
    }
}
