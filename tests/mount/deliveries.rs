//! `reelfs sites plan` and `reelfs simulate sites`.

use crate::scratch::Scratch;
use reelfs::report::Deliveries;

const PLAN: &str = "TZ=UTC reelfs sites plan topology.toml requests.csv --now 2031-05-17T12:00Z";

fn example() -> Scratch {
    let scratch = Scratch::empty();
    scratch.put("topology.toml", include_bytes!("../../docs/examples/topology.toml"));
    scratch.put("requests.csv", include_bytes!("../../docs/examples/requests.csv"));
    scratch
}

#[test]
fn the_papers_example_is_printed_drawn_and_read_back() {
    let scratch = example();
    let text = scratch.sh(&format!("{PLAN} --heat time --svg plan.svg; grep -q harbour plan.svg"));
    for words in ["2031-05-17 14:30  film.mkv  north > harbour", "Cost: 114.075", "no caching: 259.200"] {
        assert!(text.contains(words), "{text}");
    }
    let plan: Deliveries = serde_json::from_value(scratch.json(&format!("{PLAN} --json"))).unwrap();
    assert_eq!(
        Vec::from_iter(plan.viewings.iter().map(|viewing| &viewing.source)),
        ["archive", "north", "harbour"]
    );
    let stay = &plan.residencies[1];
    let times = [stay.from_unix_time, stay.last_start_unix_time, stay.until_unix_time];
    assert_eq!(times.map(|time| (time - plan.unix_time) / 3600.0), [2.5, 4.0, 5.5]);
}

#[test]
fn the_example_in_the_help_plans() {
    let scratch = Scratch::empty();
    scratch.sh(
        "reelfs sites plan --help >help; grep -A99 '^topology.toml:' help | sed '1d;/^$/,$d' >topology.toml",
    );
    scratch.sh("grep -A99 '^requests.csv:' help | sed 1d >requests.csv");
    assert!(scratch.sh(PLAN).contains("Cost: 49.375"));
}

#[test]
fn a_request_that_no_link_can_carry_is_listed_and_the_rest_are_served() {
    let scratch = example();
    scratch.put(
        "requests.csv",
        b"clip,site,time,length,rate\nfilm.mkv,north,13:00\nraw,harbour,14:00,1h,200M\n",
    );
    scratch.fails(PLAN, 1, "no route has 200 Mb/s free: \"archive\" to \"north\" (100 Mb/s) is too slow");
    scratch.fails(PLAN, 1, "Served: 1 of 2");
}

#[test]
fn names_are_raw_in_json_and_escaped_elsewhere() {
    let scratch = example();
    scratch.put("requests.csv", b"clip,site,time,length,size\n<a&\x1b>,north,+1h,1h,1G\n");
    assert_eq!(scratch.json(&format!("{PLAN} --json"))["viewings"][0]["clip"], "<a&\x1b>");
    let shown = scratch.sh(&format!("{PLAN} --svg plan.svg; cat plan.svg"));
    assert!(!shown.contains('\x1b') && shown.contains("&lt;a&amp;"));
}

#[test]
fn bad_input_is_refused_with_the_file_the_line_and_the_cause() {
    let scratch = example();
    scratch.fails(&format!("{PLAN} --heat warm"), 2, "space_per_cost");
    scratch.put("requests.csv", b"clip,site,time\nfilm.mkv,north,2031-05-17 11:00\n");
    scratch.fails(PLAN, 1, "requests.csv: line 2: 2031-05-17 11:00 is in the past");
    scratch.fails(
        &format!("sed -i s/0.002/-2/ topology.toml; {PLAN}"),
        1,
        "topology.toml: line 19: the price -2",
    );
}

#[test]
fn the_sweeps_are_drawn() {
    let scratch = Scratch::empty();
    let sweeps =
        scratch.json("reelfs simulate sites --runs 1 --json --svg sites.svg; grep -q 'no caching' sites.svg");
    assert_eq!(sweeps["panels"].as_array().unwrap().len(), 6);
    scratch.fails("reelfs simulate sites --runs 0", 1, "1 to 100 runs");
}
