//! Disk time and memory promised to streams.
//!
//! Invariant: admission books no disk past its share of a round, and no memory past the budget.

use super::{Demand, Policy, StreamId};
use crate::disk::{DiskId, DiskModel};
use crate::units::show_size;
use std::collections::BTreeMap;

/// The one reservation of all periodic clips. It is older than any stream, so it is demoted last.
pub(super) const STANDING: StreamId = StreamId(0);

/// Why a stream was not admitted.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    /// Both figures are parts of a round.
    #[error("it needs {:.1}% of the time of {disk}, and {:.1}% is free", needed * 100.0, free * 100.0)]
    DiskTime { disk: DiskId, needed: f64, free: f64 },
    #[error("it needs {:.1}% of what the link to node {node} carries for {disk}, and {:.1}% is free", needed * 100.0, free * 100.0)]
    Link { node: u8, disk: DiskId, needed: f64, free: f64 },
    #[error("it needs {} of buffer, and {} is free; mount with a larger -o memory", show_size(*needed), show_size(*free))]
    Memory { needed: u64, free: u64 },
    /// For periodic clips only. Both figures are parts of what administrators' clips leave.
    #[error("the periodic clips of user {uid} would take {:.0}% of the volume, and -o book_per_user allows {:.0}%", (needed * 100.0).ceil(), limit * 100.0)]
    UserLimit { uid: u32, needed: f64, limit: f64 },
    #[error("the periodic clips of ordinary users would take {:.0}% of the volume, and -o book_all_users allows {:.0}%", (needed * 100.0).ceil(), limit * 100.0)]
    AllUsersLimit { needed: f64, limit: f64 },
}

#[derive(Clone, Default)]
struct Account {
    /// The part of a round left after the sweep's seeks.
    usable: f64,
    /// Parts of a round at the modelled speed.
    booked: f64,
    slowdown: f64,
    bypassed: bool,
    /// Its node, if the link to that is what limits it.
    link: Option<u8>,
}

#[derive(Clone)]
struct Reservation {
    demand: Demand,
    /// Memory for those who share it.
    extra: u64,
    /// A suspended reservation holds its memory but no disk time.
    suspended: bool,
}

#[derive(Clone)]
pub struct Ledger {
    policy: Policy,
    accounts: BTreeMap<DiskId, Account>,
    reservations: BTreeMap<StreamId, Reservation>,
    memory: u64,
}

impl Ledger {
    pub fn new(policy: Policy) -> Self {
        Self { policy, accounts: BTreeMap::new(), reservations: BTreeMap::new(), memory: 0 }
    }

    pub fn set_disk(&mut self, disk: DiskId, model: DiskModel) {
        let account = self.accounts.entry(disk).or_default();
        account.usable = 1.0 - model.sweep() / self.policy.round;
        account.slowdown = 1.0;
    }

    pub fn set_link(&mut self, disk: DiskId, node: Option<u8>) {
        self.accounts.entry(disk).or_default().link = node;
    }

    pub fn set_slowdown(&mut self, disk: DiskId, slowdown: f64) {
        self.accounts.entry(disk).or_default().slowdown = slowdown;
    }

    pub fn set_bypassed(&mut self, disk: DiskId, bypassed: bool) {
        self.accounts.entry(disk).or_default().bypassed = bypassed;
    }

    pub fn is_bypassed(&self, disk: DiskId) -> bool {
        self.accounts[&disk].bypassed
    }

    pub fn check(&self, demand: &Demand) -> Result<(), Refusal> {
        self.check_time(demand, self.policy.slack_share).and(self.check_memory(demand.memory))
    }

    fn check_memory(&self, needed: u64) -> Result<(), Refusal> {
        let free = self.policy.memory.saturating_sub(self.memory);
        if needed > free { Err(Refusal::Memory { needed, free }) } else { Ok(()) }
    }

    pub fn check_extra(&self, stream: StreamId, extra: u64) -> Result<(), Refusal> {
        self.check_memory(
            self.reservations.get(&stream).map_or(0, |reservation| extra.saturating_sub(reservation.extra)),
        )
    }

    pub fn set_extra(&mut self, stream: StreamId, extra: u64) -> Result<(), Refusal> {
        self.check_extra(stream, extra)?;
        if let Some(reservation) = self.reservations.get_mut(&stream) {
            self.memory = self.memory - std::mem::replace(&mut reservation.extra, extra) + extra;
        }
        Ok(())
    }

    /// Whether `demand` fits beside the `kept` part of each round.
    fn check_time(&self, demand: &Demand, kept: f64) -> Result<(), Refusal> {
        for &(disk, cost) in &demand.costs {
            let account = &self.accounts[&disk];
            let needed = cost / demand.period() * account.slowdown;
            let free = account.usable - kept - account.booked * account.slowdown;
            if needed > free && !account.bypassed {
                let free = free.max(0.0);
                return Err(account.link.map_or(Refusal::DiskTime { disk, needed, free }, |node| {
                    Refusal::Link { node, disk, needed, free }
                }));
            }
        }
        Ok(())
    }

    /// Books every disk in `demand` and its memory, or nothing.
    pub fn admit(&mut self, stream: StreamId, demand: Demand, overdraws: bool) -> Result<(), Refusal> {
        // Starts borrow half of the share kept for slack, and some of that half must stay theirs.
        self.check_time(&demand, self.policy.slack_share * if overdraws { 0.6 } else { 1.0 })?;
        self.check_memory(demand.memory)?;
        self.force(stream, demand);
        debug_assert!(self.memory <= self.policy.memory || self.memory_of(stream) == 0);
        Ok(())
    }

    /// Books `demand` unchecked, in place of what the stream had.
    pub fn force(&mut self, stream: StreamId, demand: Demand) {
        self.remove(stream);
        self.insert(stream, Reservation { demand, extra: 0, suspended: false });
    }

    /// Changes what a stream has booked. If the new demand does not fit, the old one stands.
    pub fn rebook(&mut self, stream: StreamId, demand: Demand) -> Result<(), Refusal> {
        let Some(old) = self.remove(stream) else { return self.admit(stream, demand, false) };
        let fits = self
            .check_time(&demand, self.policy.slack_share)
            .and(self.check_memory(demand.memory + old.extra));
        self.insert(stream, if fits.is_ok() { Reservation { demand, ..old } } else { old });
        fits
    }

    pub fn release(&mut self, stream: StreamId) {
        self.remove(stream);
    }

    /// What the stream is guaranteed, unless it has no reservation or a suspended one.
    pub fn demand(&self, stream: StreamId) -> Option<&Demand> {
        self.reservations
            .get(&stream)
            .filter(|reservation| !reservation.suspended)
            .map(|reservation| &reservation.demand)
    }

    pub fn guaranteed(&self) -> impl DoubleEndedIterator<Item = (StreamId, &Demand)> {
        self.reservations
            .iter()
            .filter(|(_, reservation)| !reservation.suspended)
            .map(|(stream, reservation)| (*stream, &reservation.demand))
    }

    /// A slowed disk first eats into the share kept for slack; past that it is overloaded.
    pub fn overloaded(&self) -> Option<DiskId> {
        let over =
            |account: &Account| !account.bypassed && account.booked * account.slowdown > account.usable;
        self.accounts.iter().find(|(_, account)| over(account)).map(|(disk, _)| *disk)
    }

    pub fn suspend_newest(&mut self, disk: DiskId) -> Option<StreamId> {
        let (stream, _) = self.guaranteed().rfind(|(_, demand)| demand.cost_on(disk).is_some())?;
        self.set_suspended(stream, true)
    }

    pub fn resume_oldest(&mut self) -> Option<StreamId> {
        let fits = |reservation: &Reservation| {
            reservation.suspended && self.check_time(&reservation.demand, self.policy.slack_share).is_ok()
        };
        let stream = *self.reservations.iter().find(|(_, reservation)| fits(reservation))?.0;
        self.set_suspended(stream, false)
    }

    /// The part of the disk's bookable time that is booked, and its slowdown.
    pub fn booked(&self, disk: DiskId) -> (f64, f64) {
        let account = &self.accounts[&disk];
        // Sums of fractions do not come back to zero exactly.
        let booked = if account.booked < 1e-12 { 0.0 } else { account.booked };
        (booked * account.slowdown / (account.usable - self.policy.slack_share), account.slowdown)
    }

    /// Modelled seconds of work that are booked on the disk for each second.
    pub fn booked_time(&self, disk: DiskId) -> f64 {
        self.accounts[&disk].booked
    }

    /// Modelled seconds of work that the disk does in a second.
    pub fn supply(&self, disk: DiskId) -> f64 {
        let account = &self.accounts[&disk];
        account.usable / account.slowdown
    }

    /// The part of a round that may be booked.
    pub fn bookable(&self, disk: DiskId) -> f64 {
        self.accounts[&disk].usable - self.policy.slack_share
    }

    /// The part of a round that slack can count on.
    pub fn unbooked(&self, disk: DiskId) -> f64 {
        (self.supply(disk) - self.accounts[&disk].booked).max(self.policy.slack_share / 2.0)
    }

    pub fn memory_of(&self, stream: StreamId) -> u64 {
        self.reservations.get(&stream).map_or(0, |reservation| reservation.demand.memory + reservation.extra)
    }

    pub fn memory(&self) -> u64 {
        self.memory
    }

    fn set_suspended(&mut self, stream: StreamId, suspended: bool) -> Option<StreamId> {
        let reservation = self.remove(stream)?;
        self.insert(stream, Reservation { suspended, ..reservation });
        Some(stream)
    }

    fn insert(&mut self, stream: StreamId, reservation: Reservation) {
        self.memory += reservation.demand.memory + reservation.extra;
        self.charge(&reservation, 1.0);
        self.reservations.insert(stream, reservation);
    }

    fn remove(&mut self, stream: StreamId) -> Option<Reservation> {
        let reservation = self.reservations.remove(&stream)?;
        self.memory -= reservation.demand.memory + reservation.extra;
        self.charge(&reservation, -1.0);
        Some(reservation)
    }

    fn charge(&mut self, reservation: &Reservation, sign: f64) {
        for (disk, cost) in reservation.demand.costs.iter().filter(|_| !reservation.suspended) {
            self.accounts.entry(*disk).or_default().booked += sign * cost / reservation.demand.period();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(memory: u64) -> (Ledger, Demand) {
        let model: DiskModel = "rate=80Mb/s,seek=24ms,latency=9.3ms".parse().unwrap();
        let mut ledger = Ledger::new(Policy {
            round: 1.0,
            slack_share: 0.0,
            guard: 0.0,
            memory,
            startup: Default::default(),
        });
        ledger.set_disk(DiskId(0), model);
        let stride = 1_500_000 / 8;
        let costs = vec![(DiskId(0), model.cost(stride))];
        (
            ledger,
            Demand {
                rate: stride as f64,
                stride,
                unit: stride,
                costs,
                ahead: stride,
                memory: 2 * stride,
                step: stride,
            },
        )
    }

    fn fill(ledger: &mut Ledger, demand: &Demand) -> (u64, Refusal) {
        (0..)
            .find_map(|count| Some((count, ledger.admit(StreamId(count), demand.clone(), false).err()?)))
            .unwrap()
    }

    #[test]
    fn with_elements_of_one_round_admission_is_the_round_inequality() {
        let (mut ledger, demand) = ledger(u64::MAX);
        assert!(matches!(fill(&mut ledger, &demand), (33, Refusal::DiskTime { .. })));
        ledger.release(StreamId(4));
        assert_eq!(ledger.check(&demand), Ok(()));
    }

    #[test]
    fn memory_can_run_out_first() {
        let (mut ledger, demand) = ledger(1_000_000);
        assert_eq!(fill(&mut ledger, &demand), (2, Refusal::Memory { needed: 375_000, free: 250_000 }));
    }

    #[test]
    fn a_slowed_disk_sheds_the_newest_streams_and_takes_the_oldest_back() {
        let (mut ledger, demand) = ledger(u64::MAX);
        fill(&mut ledger, &demand);
        ledger.set_slowdown(DiskId(0), 2.0);
        let shed: Vec<_> = std::iter::from_fn(|| ledger.suspend_newest(ledger.overloaded()?)).collect();
        assert_eq!(shed, Vec::from_iter((16..33).rev().map(StreamId)));
        assert_eq!(ledger.resume_oldest(), None);
        ledger.set_slowdown(DiskId(0), 1.0);
        assert_eq!(ledger.resume_oldest(), Some(StreamId(16)));
    }
}
