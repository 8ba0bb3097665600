use super::crowd::{Crowd, Trace};
use super::setting::{DiskFault, Streams};
use crate::disk::{DiskId, DiskModel};
use crate::layout::{Layout, Redundancy};
use crate::report::Simulated;
use crate::schedule::{DiskEvent, Policy, Seconds, Startup};
use crate::units::{MIB, Rate};
use crate::volume::tests::bench::seeds;
use std::time::Duration;

fn hard_disk() -> DiskModel {
    "rate=100MB/s,seek=16ms,latency=9.3ms".parse().unwrap()
}

/// Random disks at their worst, offered half as many viewers again as they can carry.
fn random_setting(seed: u64) -> Streams {
    let mut random = fastrand::Rng::with_seed(seed);
    let model = format!(
        "rate={}MB/s,seek={}ms,latency={}ms",
        random.u32(20..200),
        random.u32(1..30),
        random.u32(2..15)
    );
    let mut setting = Streams {
        seed,
        worst_case: true,
        disks: random.usize(1..=10),
        bulk: random.u64(..4),
        ..Streams::new(model.parse().unwrap())
    };
    let redundancies = [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2];
    setting.redundancy = redundancies[random.usize(..[1, 3, 4][setting.disks.min(3) - 1])];
    setting.layout =
        [Layout::Horizontal, Layout::Horizontal, Layout::Vertical, Layout::Clustered][random.usize(..4)];
    setting.degraded = setting.redundancy != Redundancy::None && random.bool();
    setting.rates =
        (0..random.usize(1..5)).map(|_| Rate::from_bits_per_second(random.u64(2..90) * 1_000_000)).collect();
    let mean =
        setting.rates.iter().map(|rate| rate.bytes_per_second()).sum::<f64>() / setting.rates.len() as f64;
    setting.viewers =
        ((1.5 * setting.disks as f64 * setting.model.rate.bytes_per_second() / mean) as u64).min(500);
    setting.ramp = Duration::from_secs(random.u64(..30));
    setting.duration = Duration::from_secs(100);
    setting.pause_every = random.bool().then(|| Duration::from_secs(random.u64(20..200)));
    setting.seek_every = random.bool().then(|| Duration::from_secs(random.u64(20..200)));
    setting
}

#[test]
fn no_admitted_stream_is_ever_late() {
    let mut refused = 0;
    for setting in seeds(5).map(random_setting) {
        let report = setting.run().unwrap();
        assert!(
            report.admitted > 0 && report.stalls == 0 && report.late_rounds == 0,
            "{setting:?}\n{report:?}"
        );
        // USTA: no starvation above, and here less than one unit carried over, which is all that is reserved.
        assert!((0.5..=1.0).contains(&report.buffer_use), "{setting:?}\n{report:?}");
        assert!(setting.bulk == 0 || report.bulk_rate_bytes > 0, "slack starved: {setting:?}\n{report:?}");
        refused += report.refused;
    }
    assert!(refused > 0, "the disks were never full");
}

#[test]
fn no_stream_is_late_beside_shared_streams_and_phases_in_any_startup_mode() {
    // In the last two, viewers of a phase seek to the two ends of its buffer.
    for seed in seeds(6).chain([40, 254]) {
        let (mut random, alone) = (fastrand::Rng::with_seed(seed), random_setting(seed));
        let period = (seed % 2 == 0).then(|| Duration::from_secs(random.u64(8..60)));
        let setting = Streams {
            title_viewers: 80,
            titles: random.u64(1..12),
            period,
            viewers: alone.viewers.min(200),
            duration: Duration::from_secs(70),
            ..alone
        };
        let startup = [Startup::MinimumDelay, Startup::Balance, Startup::Bounded(4)][seed as usize % 3];
        let report = setting.run_with(|policy| Policy { startup, ..policy }).unwrap();
        assert!(
            report.admitted > 0 && report.stalls == 0 && report.late_rounds == 0,
            "{setting:?}\n{report:?}"
        );
    }
}

#[test]
fn followers_take_no_disk_time_and_play_on_when_their_leaders_pause() {
    let pause_every = Some(Duration::from_secs(40));
    let report = Streams {
        viewers: 0,
        bulk: 0,
        title_viewers: 400,
        ramp: Duration::from_secs(10),
        pause_every,
        ..Streams::new(hard_disk())
    }
    .run()
    .unwrap();
    assert_eq!((report.admitted, report.stalls, report.demoted), (400, 0, 0));
    assert!(report.read_bytes < 4 * 150 * 2_000_000, "four streams were read: {report:?}");
}

#[test]
fn a_thousand_viewers_in_phases_cost_what_the_phases_do() {
    let (period, rates) = (Some(Duration::from_secs(12)), vec![Rate::from_bits_per_second(2_000_000)]);
    let crowd = Streams {
        viewers: 0,
        bulk: 0,
        title_viewers: 1000,
        period,
        rates,
        ramp: Duration::from_secs(110),
        ..Streams::new(hard_disk())
    };
    let report = Streams { memory: Some(64 * MIB), ..crowd }.run().unwrap();
    assert_eq!((report.admitted, report.stalls), (1000, 0));
    assert!(report.start_p99_seconds <= 12.0 && report.read_bytes < 4 * 10 * 120 * 250_000, "{report:?}");
}

#[test]
fn balancing_delays_starts_and_a_bound_limits_that() {
    let p99 = |startup| {
        Streams::new(hard_disk()).run_with(|policy| Policy { startup, ..policy }).unwrap().start_p99_seconds
    };
    let [least, bounded, balanced] = [Startup::MinimumDelay, Startup::Bounded(4), Startup::Balance].map(p99);
    assert!(
        least < bounded && bounded < 4.0 * 0.6 + 0.3 && bounded < balanced,
        "{least} {bounded} {balanced}"
    );
}

#[test]
fn loosened_admission_makes_streams_stall() {
    let setting = Streams {
        worst_case: true,
        viewers: 300,
        duration: Duration::from_secs(90),
        ..Streams::new(hard_disk())
    };
    let strict = setting.run().unwrap();
    let loose = setting.run_with(|policy| Policy { slack_share: -0.3, ..policy }).unwrap();
    assert_eq!((strict.stalls, strict.late_rounds), (0, 0));
    // The monitor demotes streams before a round runs late, and those are the ones that stall.
    assert!(loose.admitted > strict.admitted && loose.stalls > 0, "{loose:?}");
}

#[test]
fn whole_elements_carry_more_than_lockstep_and_less_than_the_bound() {
    let report = Streams::new(hard_disk()).run().unwrap();
    assert!(
        report.lockstep_streams < report.admitted && report.admitted < report.feasible_streams,
        "{report:?}"
    );
    assert!(report.start_p99_seconds < 1.5, "{report:?}");
}

#[test]
fn slack_gets_the_time_that_viewers_leave() {
    let report = Streams { viewers: 60, ..Streams::new(hard_disk()) }.run().unwrap();
    assert!(report.bulk_rate_bytes > 200_000_000 && report.start_p99_seconds < 0.5, "{report:?}");
}

#[test]
fn memory_limits_admission_when_it_is_the_scarcer() {
    let report = Streams { memory: Some(400 * MIB), ..Streams::new(hard_disk()) }.run().unwrap();
    assert_eq!((report.admitted, report.stalls), (9, 0));
}

#[test]
fn one_seed_gives_one_run() {
    assert_eq!(random_setting(7).run().unwrap(), random_setting(7).run().unwrap());
}

const FAULT_BEGINS: Seconds = 15.0;

/// A full volume of three to five disks, some of which fall short from `FAULT_BEGINS` until `end`.
fn run_with_fault(
    seed: u64,
    redundancy: Redundancy,
    all_disks: bool,
    slowdown: f64,
    end: Seconds,
) -> (Simulated, Trace) {
    let mut random = fastrand::Rng::with_seed(seed);
    let disks = random.usize(3..=5);
    let victim = random.usize(..disks);
    let victims = if all_disks { 0..disks } else { victim..victim + 1 };
    let setting = Streams {
        seed,
        disks,
        redundancy,
        viewers: 20 * disks as u64,
        rates: vec![Rate::from_bits_per_second(random.u64(40..60) * 1_000_000)],
        bulk: 1,
        ramp: Duration::from_secs(8),
        duration: Duration::from_secs(75),
        faults: victims
            .map(|disk| DiskFault { disk: DiskId::at(disk), during: FAULT_BEGINS..end, slowdown })
            .collect(),
        ..Streams::new(hard_disk())
    };
    let (geometry, policy) = setting.geometry_and_policy().unwrap();
    let (report, trace) = Crowd::new(&setting, geometry.shape, policy).run();
    assert!(report.refused > 0, "the disks were not full: {report:?}");
    (report, trace)
}

fn times_of(trace: &Trace, is_wanted: impl Fn(&DiskEvent) -> bool) -> Vec<Seconds> {
    trace.disk_events.iter().filter(|(_, event)| is_wanted(event)).map(|(time, _)| *time).collect()
}

#[test]
fn a_disk_that_dies_under_a_full_load_stalls_and_demotes_nobody() {
    for seed in seeds(3) {
        let redundancy = [Redundancy::Parity, Redundancy::Mirror, Redundancy::Parity2][seed as usize % 3];
        let (report, trace) = run_with_fault(seed, redundancy, false, f64::INFINITY, Seconds::INFINITY);
        assert_eq!(times_of(&trace, |event| matches!(event, DiskEvent::WentAway { .. })).len(), 1);
        assert_eq!(times_of(&trace, |event| matches!(event, DiskEvent::Demoted { .. })).len(), 0);
        assert_eq!(report.stalls, 0, "seed {seed}");
    }
}

#[test]
fn a_slow_disk_is_read_around_until_it_recovers_and_nobody_is_demoted() {
    for seed in seeds(3) {
        let (report, trace) =
            run_with_fault(seed, Redundancy::Parity, false, 10.0 * (seed % 3 + 1) as f64, 45.0);
        let avoided = times_of(&trace, |event| matches!(event, DiskEvent::ReadAround { .. }));
        let recovered = times_of(&trace, |event| matches!(event, DiskEvent::Recovered(_)));
        assert!(
            matches!((&avoided[..], &recovered[..]), ([..17.0], [45.0..55.0])),
            "{:?}",
            trace.disk_events
        );
        assert_eq!(times_of(&trace, |event| matches!(event, DiskEvent::Demoted { .. })).len(), 0);
        assert_eq!(report.stalls, 0, "seed {seed}");
    }
}

#[test]
fn when_all_disks_sag_the_newest_are_demoted_so_that_the_rest_play_on_and_all_come_back() {
    for seed in seeds(3) {
        let (report, trace) = run_with_fault(seed, Redundancy::None, true, 1.6, 50.0);
        let mut demoted = Vec::new();
        let mut promoted = Vec::new();
        for (_, event) in &trace.disk_events {
            match *event {
                DiskEvent::Demoted { stream, .. } => demoted.push(stream),
                DiskEvent::Promoted(stream) => promoted.push(stream),
                _ => {}
            }
        }
        assert!(demoted[..5].is_sorted_by(|newer, older| newer > older), "{demoted:?}");
        demoted.sort();
        promoted.sort();
        assert_eq!(demoted, promoted);
        demoted.dedup();
        assert!(
            (report.admitted / 5..report.admitted / 2).contains(&(demoted.len() as u64)),
            "{demoted:?} {report:?}"
        );
        // The sag takes some seconds to be noticed, and the buffers some more to fill again.
        let settled = FAULT_BEGINS + 15.0..50.0;
        assert!(
            !trace.guaranteed_stalls.iter().any(|time| settled.contains(time)),
            "{:?}",
            trace.guaranteed_stalls
        );
        assert!(report.stalls > trace.guaranteed_stalls.len() as u64, "the demoted gave nothing up");
    }
}
