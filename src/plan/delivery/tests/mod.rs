mod audit;
mod exact;

use super::*;
use audit::Case;

const HOUR: f64 = 3600.0;
const GB: f64 = 1e9;
const WAREHOUSE: Site = Site { is_warehouse: true, storage: 0.0, price: 0.0 };

fn store(gigabytes: f64, price_per_gb_hour: f64) -> Site {
    Site { is_warehouse: false, storage: gigabytes * GB, price: price_per_gb_hour / GB / HOUR }
}

fn link(from: usize, to: usize, price_per_megabit: f64, streams: Option<u64>) -> Link {
    Link {
        from,
        to,
        price: price_per_megabit * 8e-6,
        bits_per_second: streams.map(|count| count * 6_000_000),
    }
}

fn film(gigabytes: f64, hours: f64) -> Clip {
    let length = hours * HOUR;
    Clip {
        size: gigabytes * GB,
        length,
        bits_per_second: 6_000_000,
        sent_bytes: 750e3 * length,
        cached_at: vec![],
    }
}

/// A request is a clip, a site and an hour.
fn case(sites: Vec<Site>, links: Vec<Link>, clips: Vec<Clip>, requests: &[(usize, usize, f64)]) -> Case {
    let requests =
        requests.iter().map(|&(clip, site, hour)| Request { clip, site, time: hour * HOUR }).collect();
    Case { problem: Problem { network: Network::new(sites, links, &[]), clips, requests }, tariffs: vec![] }
}

fn with_tariffs(Case { problem, .. }: Case, tariffs: Vec<(usize, usize, f64)>) -> Case {
    let network = Network::new(problem.network.sites, problem.network.links, &tariffs);
    Case { problem: Problem { network, ..problem }, tariffs }
}

fn solve(case: &Case, heat: Heat) -> Solution {
    let solution = plan(&case.problem, heat);
    case.audit(&solution);
    solution
}

/// The paper's Figure 6.
fn example(second_gigabytes: f64) -> Case {
    let links = vec![link(0, 1, 0.002, None), link(1, 2, 0.001, None)];
    let sites = vec![WAREHOUSE, store(5.0, 1.0), store(second_gigabytes, 2.0)];
    case(sites, links, vec![film(2.5, 1.5)], &[(0, 1, 1.0), (0, 2, 2.5), (0, 2, 4.0)])
}

#[track_caller]
fn assert_near(found: f64, wanted: f64) {
    assert!((found - wanted).abs() <= wanted * 1e-9, "{found} is not {wanted}");
}

#[test]
fn the_papers_three_schedules_cost_what_it_says() {
    let Problem { network, clips, requests } = &example(5.0).problem;
    let sent = |from: usize, to| network.routes(to).price[from] * clips[0].sent_bytes;
    let kept = |site, from: f64, until: f64| {
        Residency { site, from: from * HOUR, last_start: until * HOUR, is_cached: false }
            .cost(network, &clips[0])
    };
    assert_near(
        requests.iter().map(|request| example(5.0).problem.cost_without_caching(request)).sum(),
        259.2,
    );
    assert_near(sent(0, 1) + 2.0 * sent(1, 2) + kept(1, 1.0, 4.0), 138.975);
    assert_near(sent(0, 1) + sent(1, 2) + kept(1, 1.0, 2.5) + kept(2, 2.5, 4.0), 114.075);
    assert_near(kept(1, 1.0, 1.5), 2.5 * (0.5 + 0.25 / 3.0));
}

#[test]
fn the_planner_finds_the_papers_best_and_its_second_where_a_store_is_too_small() {
    assert_near(solve(&example(5.0), Heat::default()).cost(), 114.075);
    let cramped = solve(&example(2.0), Heat::default());
    assert_near(cramped.cost(), 138.975);
    assert_eq!((cramped.overflows, cramped.victims), (1, 1));
}

#[test]
fn a_short_residency_needs_room_only_for_the_gap() {
    let gap = |hours: f64| {
        let (sites, links) = (vec![WAREHOUSE, store(1.0, 1.0)], vec![link(0, 1, 0.002, None)]);
        let case = case(sites, links, vec![film(2.5, 1.5)], &[(0, 1, 1.0), (0, 1, 1.0 + hours)]);
        solve(&case, Heat::default()).schedules[0].transfers.len()
    };
    assert_eq!((gap(0.6), gap(0.61)), (1, 2));
}

#[test]
fn a_tariff_replaces_the_sum_of_the_hops() {
    let case = with_tariffs(example(5.0), vec![(0, 2, 0.0001 * 8e-6)]);
    assert_near(solve(&case, Heat::default()).cost(), 64.8 + 2.0 * 3.24);
}

#[test]
fn a_cached_copy_saves_the_first_transfer_and_is_paid_for_from_now() {
    let mut case = example(5.0);
    case.problem.clips[0].cached_at = vec![1];
    assert_near(solve(&case, Heat::default()).cost(), 114.075 - 64.8 + 2.5);
}

#[test]
fn a_stream_branches_to_cheap_storage_off_its_route() {
    let links = vec![link(0, 1, 0.002, None), link(1, 2, 0.0001, None), link(2, 1, 0.0001, None)];
    let sites = vec![WAREHOUSE, store(5.0, 100.0), store(5.0, 1.0)];
    let case = case(sites, links, vec![film(2.5, 1.5)], &[(0, 1, 1.0), (0, 1, 4.0)]);
    assert_near(solve(&case, Heat::default()).cost(), 64.8 + 2.0 * 3.24 + 9.375);
}

#[test]
fn a_full_link_is_gone_around_and_then_named() {
    let links = vec![link(0, 1, 0.001, Some(1)), link(0, 2, 0.001, Some(1)), link(2, 1, 0.001, None)];
    let requests = [(0, 1, 1.0), (0, 1, 1.5), (0, 1, 2.0), (0, 1, 2.5)];
    let case =
        case(vec![WAREHOUSE, store(0.0, 0.0), store(0.0, 0.0)], links, vec![film(2.5, 1.5)], &requests);
    let solution = solve(&case, Heat::default());
    assert_eq!(solution.blocked, [(2, vec![0, 1])]);
    assert_near(solution.cost(), 4.0 * 32.4);
}

#[test]
fn a_copy_that_does_not_pay_is_kept_if_it_frees_a_link_for_another_viewer() {
    let (sites, links) = (vec![WAREHOUSE, store(5.0, 100.0)], vec![link(0, 1, 0.001, Some(1))]);
    let case = case(sites, links, vec![film(2.5, 1.5); 2], &[(0, 1, 1.0), (0, 1, 4.0), (1, 1, 4.0)]);
    assert_eq!(solve(&case, Heat::default()).blocked, []);
}

#[test]
fn each_heat_picks_its_own_victim() {
    let victim = |heat, clips: [Clip; 2], second_until| {
        let (sites, links) = (vec![WAREHOUSE, store(4.2, 0.01)], vec![link(0, 1, 0.002, None)]);
        let case =
            case(sites, links, clips.into(), &[(0, 1, 1.0), (0, 1, 9.0), (1, 1, 1.0), (1, 1, second_until)]);
        solve(&case, heat).schedules.iter().position(|schedule| schedule.residencies.is_empty()).unwrap()
    };
    // The second has a quarter of the size, and a half or an eighth of the cost of sending.
    let heats = [Heat::TimePerCost, Heat::Space, Heat::SpacePerCost];
    assert_eq!(heats.map(|heat| victim(heat, [film(4.0, 2.0), film(1.0, 1.0)], 9.0)), [1, 0, 0]);
    assert_eq!(heats.map(|heat| victim(heat, [film(4.0, 2.0), film(1.0, 0.25)], 9.0)), [1, 0, 1]);
    let hold = Hold { fills: 0.0, drains: 10.0, length: 4.0, size: 8.0 };
    assert_eq!(
        [Heat::Time, Heat::Space].map(|heat| heat.relief(&hold, &(2.0..99.0))),
        [Some(12.0), Some(76.0)]
    );
    assert_eq!(Heat::Time.of(12.0, 3.0), 12.0);
}

/// A tree with one more link. Some links are narrow, some ends have tariffs, and some clips are cached.
fn random_case(seed: u64, sites: usize, clips: usize, requests: usize) -> Case {
    let mut random = fastrand::Rng::with_seed(seed);
    let stores =
        (1..sites).map(|_| store([0.0, 1.5, 3.0, 3.0, 5.0][random.usize(..5)], 0.2 + 3.0 * random.f64()));
    let stores = Vec::from_iter([WAREHOUSE].into_iter().chain(stores));
    let mut pairs = Vec::from_iter((1..sites).map(|site| (random.usize(..site), site)));
    pairs.extend(Some((random.usize(..sites - 1), sites - 1)).filter(|pair| !pairs.contains(pair)));
    let links = pairs.into_iter().flat_map(|(a, b)| {
        let (price, streams) =
            (0.0003 + 0.002 * random.f64(), (random.u8(..3) == 0).then(|| random.u64(1..5)));
        [link(a, b, price, streams), link(b, a, price, streams)]
    });
    let links = links.collect();
    let mut films =
        Vec::from_iter((0..clips).map(|_| film(1.0 + 2.0 * random.f64(), random.u8(2..8) as f64 / 4.0)));
    let holder = random.usize(..sites);
    films[0].cached_at = Vec::from_iter((stores[holder].storage >= films[0].size).then_some(holder));
    let wanted =
        (0..requests).map(|_| (random.usize(..clips), random.usize(1..sites), random.u8(..40) as f64 / 4.0));
    let case = case(stores, links, films, &Vec::from_iter(wanted));
    with_tariffs(case, Vec::from_iter(random.bool().then(|| (0, sites - 1, 0.003 * 8e-6 * random.f64()))))
}

#[test]
fn no_site_or_link_overflows_in_random_cases() {
    let (mut overflows, mut unserved) = (0, 0);
    for seed in 0..300 {
        let case = random_case(seed, 3 + seed as usize % 6, 1 + seed as usize % 7, 50);
        let solution = solve(&case, Heat::ALL[seed as usize % 4]);
        (overflows, unserved) = (overflows + solution.overflows, unserved + solution.blocked.len());
        if case.problem.network.links.iter().all(|link| link.bits_per_second.is_none()) {
            let plain: f64 =
                case.problem.requests.iter().map(|request| case.problem.cost_without_caching(request)).sum();
            assert!(solution.blocked.is_empty() && solution.cost() <= plain * (1.0 + 1e-9), "seed {seed}");
        }
    }
    assert!(overflows > 300 && unserved > 300, "the cases are too easy: {overflows}, {unserved}");
}

#[test]
fn small_cases_come_within_a_tenth_of_the_optimum_on_average() {
    let (mut gaps, mut overflowing, mut missed) = (Vec::new(), 0, 0);
    for seed in 0..200 {
        let case = random_case(seed, 4, 2, 7);
        let solution = solve(&case, Heat::default());
        if solution.blocked.is_empty() {
            let best = exact::optimum(&case, solution.cost() * (1.0 + 1e-9))
                .expect("the plan is one of those tried");
            gaps.push(solution.cost() / best - 1.0);
            overflowing += usize::from(solution.overflows > 0);
        } else {
            missed += usize::from(exact::optimum(&case, f64::INFINITY).is_some());
        }
    }
    let (mean, worst) =
        (gaps.iter().sum::<f64>() / gaps.len() as f64, gaps.iter().copied().fold(0.0, f64::max));
    println!(
        "{} cases, {overflowing} overflowing: mean {mean:.4}, worst {worst:.4}; {missed} more could be served whole",
        gaps.len()
    );
    assert!(mean < 0.1 && gaps.len() > 150 && overflowing > 30 && missed <= 5);
}
