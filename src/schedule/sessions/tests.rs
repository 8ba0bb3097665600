//! Sessions on a virtual clock, on one disk that has room for two streams.

use super::*;
use crate::disk::{DiskId, DiskSet};
use crate::schedule::{Demand, DiskAccess, Fetch, Footprint, Grid, Policy, Scheduler, Seconds, Track};
use crate::units::{MIB, Rate};
use std::ops::Range;
use std::sync::Arc;

const RATE: Rate = Rate::from_bits_per_second(32_000_000);
/// A hundred seconds.
const LEN: u64 = 400_000_000;

#[derive(Clone)]
struct Film(u64);

impl Track for Film {
    type Work = ();

    fn len(&self) -> u64 {
        LEN
    }

    fn unit_end(&self, offset: u64) -> u64 {
        (offset + 1).next_multiple_of(MIB)
    }

    fn fetches(&self, _: Range<u64>) -> Vec<Fetch<()>> {
        Vec::new()
    }

    fn accesses(&self, _: Range<u64>) -> Vec<DiskAccess> {
        Vec::new()
    }

    fn keep(&self, _: &[Range<u64>]) {}
}

impl Clip for Film {
    type Track = Self;
    type Buffer = ();

    fn id(&self) -> u64 {
        self.0
    }

    fn len(&self) -> u64 {
        LEN
    }

    fn is_growing(&self) -> bool {
        false
    }

    fn matrix(&self) -> Option<(Grid, DiskSet)> {
        None
    }

    fn layout_version(&self) -> u64 {
        0
    }

    fn new_track(&self, _: bool) -> Self {
        self.clone()
    }

    fn buffer_of(_: &Self) {}
}

struct World {
    scheduler: Scheduler<Film>,
    sessions: Sessions<Film>,
    demand: Demand,
}

impl World {
    fn new(when_full: WhenFull) -> Self {
        let model = "rate=10MB/s,seek=0ms,latency=1ms".parse().unwrap();
        let mut scheduler = Scheduler::new(Policy::new(0.5, MIB, &[model], u64::MAX));
        scheduler.set_disk(DiskId(0), model, 1 << 40);
        let accesses = vec![DiskAccess { offset: 0, disk: DiskId(0), bytes: MIB }];
        let demand = scheduler.price(&Footprint { accesses, stride: MIB, unit: MIB, len: None }, RATE);
        Self { scheduler, sessions: Sessions::new(SessionPolicy { when_full, ..Default::default() }), demand }
    }

    /// Each film has a client of its own.
    fn request(&mut self, film: u64) -> AdmissionRequest<Film> {
        let holder =
            Holder { handle: self.sessions.new_handle(), client: Client { pid: film as u32, uid: 0 } };
        AdmissionRequest {
            holder,
            rate: RATE,
            intent: Intent::Play { clip: Film(film), from: 0, reason: Reason::New },
        }
    }

    fn poll(&mut self, request: &AdmissionRequest<Film>, arrived: Seconds, now: Seconds) -> Verdict<Film> {
        self.sessions.poll_admission(&mut self.scheduler, request, &self.demand, arrived, now)
    }

    /// Opens a film, and reads enough of it to count as playing.
    fn play(&mut self, film: u64, now: Seconds) -> Option<(Arc<Session<Film>>, Holder)> {
        let request = self.request(film);
        let Verdict::Admitted(session) = self.poll(&request, now, now) else { return None };
        session.note_use(8 * MIB, 8 * MIB, now);
        Some((session, request.holder))
    }

    fn book(&mut self, film: u64, time: Range<Seconds>) -> bool {
        let request =
            BookingRequest { id: film, clip: film, time, demand: self.demand.clone(), was_confirmed: false };
        self.sessions.book(&mut self.scheduler, request, 0.0).is_ok()
    }
}

#[test]
fn a_paused_viewer_keeps_its_reservation_for_five_minutes_and_then_only_until_it_is_needed() {
    let mut world = World::new(WhenFull::Refuse);
    let (first, first_holder) = world.play(1, 0.0).unwrap();
    let (second, second_holder) = world.play(2, 1.0).unwrap();
    assert!(world.play(3, 299.0).is_none());
    world.sessions.handle_tick(&mut world.scheduler, 400.0);
    assert!(first.is_held_by(first_holder.handle));
    assert!(world.play(3, 400.0).is_some());
    assert!(!first.is_held_by(first_holder.handle) && second.is_held_by(second_holder.handle));
}

#[test]
fn a_closed_session_lingers_for_its_client_alone() {
    let mut world = World::new(WhenFull::Refuse);
    let (session, holder) = world.play(1, 0.0).unwrap();
    world.play(2, 0.0).unwrap();
    world.sessions.handle_close(&mut world.scheduler, &session, holder.handle, 1.0);

    let other = world.request(3);
    assert!(matches!(world.poll(&other, 1.5, 1.5), Verdict::Wait(_)));
    assert!(matches!(world.sessions.handle_open(1, RATE, other.holder, |_| false, 1.5), Reopened::Nothing));
    let again = world.request(1).holder;
    assert!(matches!(world.sessions.handle_open(1, RATE, again, |_| false, 2.0), Reopened::Session(_)));
    assert!(matches!(world.poll(&other, 1.5, 2.1), Verdict::Refused(_)));

    world.sessions.handle_close(&mut world.scheduler, &session, again.handle, 3.0);
    world.sessions.handle_tick(&mut world.scheduler, 4.5);
    assert_eq!(world.sessions.iter().count(), 2);
    world.sessions.handle_tick(&mut world.scheduler, 5.5);
    assert_eq!(world.sessions.iter().count(), 1);
}

#[test]
fn those_who_wait_are_served_in_order_and_refused_at_the_limit() {
    let mut world = World::new(WhenFull::Wait);
    let (leaving, _) = world.play(1, 0.0).unwrap();
    let (staying, _) = world.play(2, 0.0).unwrap();
    let [early, late] = [3, 4].map(|film| world.request(film));
    assert!(matches!(world.poll(&early, 1.0, 1.0), Verdict::Wait(_)));
    world.sessions.end(&mut world.scheduler, leaving.stream, 2.0);
    assert!(matches!(world.poll(&late, 2.0, 2.0), Verdict::Wait(_)));
    let Verdict::Admitted(admitted) = world.poll(&early, 1.0, 2.0) else { panic!("it came first") };
    staying.keep_alive(600.0);
    admitted.keep_alive(600.0);
    assert!(matches!(world.poll(&late, 2.0, 601.0), Verdict::Wait(_)));
    assert!(matches!(world.poll(&late, 2.0, 602.5), Verdict::Refused(_)));
}

#[test]
fn a_booking_keeps_out_those_who_would_be_in_its_way_and_ends_those_who_overstay() {
    let mut world = World::new(WhenFull::Refuse);
    assert!(world.book(7, 1000.0..1100.0) && world.book(8, 1050.0..1200.0));
    assert!(!world.book(9, 900.0..1060.0));
    // A viewer is expected to stay for 500 s.
    let (overstaying, holder) = world.play(1, 400.0).unwrap();
    assert!(world.play(2, 600.0).is_none());

    overstaying.keep_alive(1000.0);
    assert_eq!(world.sessions.handle_tick(&mut world.scheduler, 1000.0), []);
    assert!(matches!(world.sessions.booking_state(7), BookingState::Held(_)));
    assert_eq!(world.sessions.handle_tick(&mut world.scheduler, 1025.0), [overstaying.stream]);
    assert!(!overstaying.is_held_by(holder.handle));
    assert!(world.play(3, 1030.0).is_none() && world.play(8, 1030.0).is_some());
    assert!(matches!(world.sessions.booking_state(8), BookingState::Taken(_)));
}
