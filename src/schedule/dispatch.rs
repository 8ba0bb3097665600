//! What an idle disk does next, and what follows when it has done it.
//!
//! Reserved reads go first and early, so buffers stay full and a disturbance finds them so. Nothing
//! runs out of deadline order unless the disk's load can spare the time.

use super::queue::Terms;
use super::{Fetch, Owner, Scheduler, Seconds, Track};
use crate::disk::DiskId;

pub enum Step<W> {
    Run(Fetch<W>),
    /// Poll again at this time, or when the disk has a new job.
    Idle(Option<Seconds>),
}

/// Slack saves up at most this much of a round, so that it cannot later hold up starts for long.
const MOST_CREDIT: f64 = 0.1;
/// While there is time to spare, a sweep takes in the reads of this many rounds, which shortens its seeks.
const LONG_SWEEP: f64 = 8.0;

impl<T: Track> Scheduler<T> {
    pub fn poll_disk(&mut self, disk: DiskId, now: Seconds) -> Step<T::Work> {
        self.handle_clock(now);
        let policy = self.policy;
        let queue = self.queue(disk);
        // While reserved reads wait, slack gets its own share and no more: the fuller the buffers are,
        // the sooner the next viewer starts.
        let earned = (now - queue.credited_at) * policy.slack_share;
        queue.credit = (queue.credit + earned).min(MOST_CREDIT * policy.round);
        queue.credited_at = now;
        match self.choose(disk, now) {
            Ok((index, reserved)) => Step::Run(self.queue(disk).begin(index, reserved, now)),
            Err(wake) => Step::Idle(wake),
        }
    }

    /// The job to run and whether it runs on reserved time, or else when to look again.
    fn choose(&mut self, disk: DiskId, now: Seconds) -> Result<(usize, bool), Option<Seconds>> {
        let queue = &self.queues[&disk];
        let is_earned = |terms: &Terms| terms.deadline.is_some() && terms.earned_at <= now;
        let slack = queue.next_in_fair_share(|terms| !terms.dormant && !is_earned(terms));
        let due = queue.next_in_sweep(|_| true);
        // The guard covers one job of the usual length in the way of a read that is issued meanwhile.
        if due.is_none()
            && slack.is_none_or(|index| queue.jobs[index].cost + queue.model.sweep() <= self.policy.guard)
        {
            return slack.map(|index| (index, false)).ok_or(None);
        }
        let span = if queue.model.seek.is_zero() { 0.0 } else { LONG_SWEEP * self.policy.round };
        let sweep = queue.next_in_long_sweep(span, |terms| !terms.dormant && is_earned(terms));
        let saved_up = queue.credit >= MOST_CREDIT * self.policy.round;
        // A commit is several short steps, one after another, so it may run into debt.
        let is_commit = slack.is_some_and(|index| queue.jobs[index].terms.owner == Owner::Metadata);
        let has_credit = queue.credit > if is_commit { -2.0 * self.policy.guard } else { 0.0 };
        let slack_first =
            sweep.is_none_or(|index| saved_up || has_credit && !queue.jobs[index].terms.opening);
        let slack = slack.filter(|_| slack_first);
        if let Some(index) = sweep.filter(|index| slack.is_none() && Some(*index) == due) {
            return Ok((index, true));
        }

        let enough = slack.map_or(0.0, |index| queue.jobs[index].cost).max(self.policy.round)
            + 2.0 * self.policy.guard;
        let spare =
            self.supply(disk, 0.0, now).spare(&[&self.load_on(disk, None, now)], f64::NEG_INFINITY, enough);
        let affordable = |index: &usize| queue.jobs[*index].cost + queue.model.sweep() <= spare;
        if let Some(index) = slack.filter(affordable) {
            let cost = if sweep.is_some() { queue.jobs[index].cost } else { 0.0 };
            self.queue(disk).credit -= cost;
            Ok((index, false))
        } else if let Some(index) = sweep.filter(affordable) {
            Ok((index, true))
        } else if let Some(due) =
            due.filter(|_| sweep.is_some() || slack.is_some() || spare < 2.0 * self.policy.guard)
        {
            Ok((due, true))
        } else if due.is_some() {
            Err(Some(now + spare - self.policy.guard))
        } else {
            Err(Some(self.policy.round_before(now) + self.policy.round))
        }
    }

    /// The running job is over. `timed` is false if its time says nothing of the disk's speed.
    pub fn handle_done(&mut self, disk: DiskId, timed: bool, now: Seconds) {
        let guard = self.policy.guard;
        let queue = self.queue(disk);
        let Some(running) = queue.running.take() else { return };
        let taken = now - running.since;
        *if running.reserved { &mut queue.totals.reserved_time } else { &mut queue.totals.slack_time } +=
            taken;
        if timed {
            queue.pace.observe(taken, running.expected, now);
        }
        // An opening read that overruns only delays a start.
        let deadline = running.terms.filter(|terms| !terms.opening).and_then(|terms| terms.deadline);
        if let Some(deadline) =
            deadline.filter(|deadline| now > deadline + guard && *deadline != queue.last_late_deadline)
        {
            queue.last_late_deadline = deadline;
            queue.totals.late_rounds += 1;
        }
    }

    /// How long the running job has run, and how long it should take.
    pub fn running(&self, disk: DiskId, now: Seconds) -> Option<(Seconds, Seconds)> {
        self.queues.get(&disk)?.running.as_ref().map(|running| (now - running.since, running.expected))
    }

    /// The running job has failed or hangs. These take its place, on its terms, if anyone still waits.
    pub fn supersede(&mut self, disk: DiskId, substitutes: Vec<Fetch<T::Work>>) {
        if let Some(terms) = self.queue(disk).running.as_mut().and_then(|running| running.terms.take()) {
            self.substitute(terms, substitutes);
        }
    }

    /// Offers each job queued on `disk` to `reroute`, which gives it back or names what takes its place.
    pub fn reroute(&mut self, disk: DiskId, mut reroute: impl FnMut(Fetch<T::Work>) -> Vec<Fetch<T::Work>>) {
        for job in std::mem::take(&mut self.queue(disk).jobs) {
            self.substitute(job.terms, reroute(job.fetch));
        }
    }

    fn substitute(&mut self, terms: Terms, substitutes: Vec<Fetch<T::Work>>) {
        for fetch in substitutes {
            self.enqueue(Fetch { needed_at: terms.needed_at, ..fetch }, terms);
        }
    }

    pub fn has_reservations_on(&self, disk: DiskId) -> bool {
        self.ledger.booked(disk).0 > 1e-9
    }
}
