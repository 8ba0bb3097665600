//! Writes with a reservation: a recorder earns one row a period, and that row is on disk a period later.

use super::load::{Load, Staircase};
use super::queue::Terms;
use super::{Demand, Fetch, Owner, Refusal, Scheduler, Seconds, StreamId, Track};
use crate::disk::DiskId;

pub(super) struct Recording {
    /// When the rate has paid for all rows so far.
    paid_until: Seconds,
}

impl Recording {
    pub fn staircase(&self, disk: DiskId, demand: &Demand, now: Seconds) -> Option<Staircase> {
        let period = demand.period();
        Some(Staircase {
            first: self.paid_until.max(now) + period,
            period,
            cost: demand.cost_on(disk)?,
            steps: u64::MAX,
        })
    }
}

impl<T: Track> Scheduler<T> {
    pub(super) fn open_recording(&mut self, demand: Demand, now: Seconds) -> Result<StreamId, Refusal> {
        let stream = self.next_id();
        self.ledger.admit(stream, demand.clone(), false)?;
        // Recent starts may have borrowed the time that was free until now.
        let load = |disk, paid_until| Load {
            flow: 0.0,
            jobs: Vec::new(),
            staircases: Vec::from_iter(Recording { paid_until }.staircase(disk, &demand, now)),
        };
        let disks = demand.costs.iter().map(|(disk, _)| *disk);
        let horizon = 2.0 * demand.period();
        let paid_until = self.earliest_start(stream, disks, now, horizon, load).unwrap_or(now + horizon);
        self.recordings.insert(stream, Recording { paid_until });
        Ok(stream)
    }

    /// Books `demand` for someone who has yet to come, and asks nothing of the disks meanwhile.
    pub(super) fn hold(&mut self, demand: Demand) -> Result<StreamId, Refusal> {
        let stream = self.next_id();
        self.ledger.admit(stream, demand, false)?;
        self.recordings.insert(stream, Recording { paid_until: f64::INFINITY });
        Ok(stream)
    }

    /// Queues the writes of one row. They get a deadline if `recorder` has earned them, or nearly.
    pub fn submit_row(
        &mut self,
        owner: Owner,
        recorder: Option<StreamId>,
        writes: Vec<Fetch<T::Work>>,
        now: Seconds,
    ) {
        let mut terms = Terms::slack(owner);
        if let Some((demand, recording)) =
            recorder.and_then(|id| self.ledger.demand(id).zip(self.recordings.get_mut(&id)))
        {
            let period = demand.period();
            let share = |write: &Fetch<_>| {
                Some(self.queues[&write.disk].model.cost(write.bytes) / demand.cost_on(write.disk)?)
            };
            let shares = writes.iter().map(share).try_fold(0.0f64, |most, share| Some(most.max(share?)));
            if let Some(share) = shares.filter(|_| recording.paid_until <= now + period) {
                terms.earned_at = recording.paid_until.max(now);
                terms.deadline = Some(
                    self.policy.round_before(terms.earned_at + period * share.max(1.0)) + self.policy.round,
                );
                recording.paid_until = terms.earned_at + period * share;
            }
        }
        writes.into_iter().for_each(|write| self.enqueue(write, terms));
    }
}
