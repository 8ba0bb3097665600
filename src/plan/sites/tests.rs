use super::*;
use std::time::{Duration, UNIX_EPOCH};

const TOPOLOGY: &str = include_str!("../../../docs/examples/topology.toml");
const REQUESTS: &str = include_str!("../../../docs/examples/requests.csv");

fn plan(topology: &str, requests: &str) -> Result<Deliveries> {
    Topology::parse(topology)?.plan_text(
        requests,
        UNIX_EPOCH + Duration::from_secs(2_000_000_000),
        Heat::default(),
    )
}

#[track_caller]
fn assert_refused(topology: &str, requests: &str, words: &str) {
    let error = format!("{:#}", plan(topology, requests).unwrap_err());
    assert!(error.contains(words), "{error}");
}

#[test]
fn a_fault_in_the_topology_is_named_with_its_line() {
    for (old, new, words) in [
        (
            "to = \"harbour\"",
            "to = \"Harbour\"",
            "line 23: the topology has no site \"Harbour\"; write \"harbour\"",
        ),
        ("to = \"harbour\"", "to = \"north\"", "line 21: it leads from \"north\" to itself"),
        ("to = \"harbour\"", "to = \"archive\"", "line 21: \"north\" to \"archive\" is given on line 15 too"),
        (
            "from = \"north\"\nto = \"harbour\"",
            "from='harbour'\nto='north'\none_way=true",
            "line 11: no route",
        ),
        ("0.001", "-0.001", "line 24: the price -0.001 is negative"),
        ("hour = 2", "hour = nan", "line 13: a price must be a number"),
        ("price_per_gb_hour = 2", "price = 2", "line 13: unknown field `price`"),
        ("0.001", "0.001\nprice_per_gb = 1", "line 21: it has both"),
        ("\"100M\"", "100", "line 18: the bandwidth is below"),
        ("\"5GB\"", "5", "line 7: the storage is below"),
        ("\"90m\"", "90", "line 26: length"),
        ("warehouse = true", "", "no warehouse"),
        ("name = \"harbour\"", "name = \"north\"", "line 11: two sites"),
        ("storage = \"5GB\"", "cached = ['film.mkv']", "line 7 of the topology"),
    ] {
        assert_refused(&TOPOLOGY.replace(old, new), REQUESTS, words);
    }
    assert_refused(&"[[site]]\nname='a'\n".repeat(101), REQUESTS, "more than 100 sites");
}

#[test]
fn a_fault_in_the_requests_is_named_with_its_line() {
    for (row, words) in [
        ("film.mkv,south,+1h", "line 3: the topology has no site \"south\""),
        ("film.mkv,north,2020-01-01T10:00Z", "in the past"),
        ("film.mkv,north,2040-01-01T10:00Z", "more than a year"),
        ("film.mkv,north,1/2/2034 10:00", "line 3: time"),
        ("film.mkv,north,+1h,3GB", "line 3: \"film.mkv\": its size differs"),
        ("other,north,+1h,3GB", "line 3: the clip \"other\": it needs a length"),
        (",north,+1h", "line 3: the clip needs a name"),
    ] {
        assert_refused(TOPOLOGY, &format!("clip,site,time,size\n\n{row}\n"), words);
    }
    assert_refused(TOPOLOGY, &format!("clip,site,time\n{}", "a,b,c\n".repeat(50_001)), "more than 50000");
}

#[test]
fn a_clip_with_no_rate_sends_its_size_and_any_row_may_describe_it() {
    let plan =
        plan(TOPOLOGY, "site;time;clip;length;size\nnorth;+1h;b\nnorth;+300h;b;1:00:00;900MB").unwrap();
    assert_eq!((plan.links[0].bytes, plan.links[0].peak.bits_per_second()), (1_800_000_000, 2_000_000));
}

#[test]
fn tariffs_and_cached_copies_reach_the_planner() {
    let tariff = format!("{TOPOLOGY}[[tariff]]\nfrom='harbour'\nto='archive'\nprice_per_gb=1");
    assert!((plan(&tariff, REQUESTS).unwrap().cost - (64.8 + 2.0 * 4.05)).abs() < 1e-9);
    let cached =
        plan(&TOPOLOGY.replace("hour = 1", "hour = 1\ncached = ['film.mkv', 'flim']"), REQUESTS).unwrap();
    assert!(cached.residencies[0].already_cached && cached.transfers.len() == 1);
    assert!(cached.notices[0].starts_with("\"flim\" is cached at \"north\""));
}
