//! `reelfs plan` and the experiments.

use crate::scratch::{MIB, Scratch, noise};

#[test]
fn a_plan_is_applied_in_each_layout_and_survives_a_remount() {
    let scratch = Scratch::with(
        "--size 256M --round 500ms --disk-model rate=10MB/s,seek=10ms,latency=9ms d{0..3}.img",
        "",
    );
    (0..12).for_each(|clip| scratch.put(&format!("m/clip {clip}"), &noise(clip, 5 * MIB)));
    let rows =
        Vec::from_iter((0..12).map(|clip| format!("clip {clip};{}s;8M", [3, 3, 3, 3, 10, 31][clip % 6])));
    scratch.put("list.csv", format!("\u{feff}Clip;Period;Rate\r\n{}\r\n", rows.join("\r\n")).as_bytes());
    for layout in ["horizontal", "vertical", "clustered"] {
        let plan =
            scratch.json(&format!("reelfs plan list.csv m --layout {layout} --apply --json --svg plan.svg"));
        scratch.sh("reelfs settle m; grep -q 'clip ' plan.svg");
        scratch.remount("");
        let (scheduled, status) = (plan["scheduled"].as_array().unwrap(), scratch.status());
        assert!(
            scheduled.len() > 3 && status.periodic.len() == scheduled.len() && status.load <= 1.0,
            "{plan} {status:?}"
        );
        assert_eq!(scheduled.len() + plan["left_out"].as_array().unwrap().len(), 12);
        for (planned, booked) in scheduled.iter().zip(&status.periodic) {
            let off = (booked.next_start.unwrap() - planned["start_seconds"].as_f64().unwrap() + 0.5)
                % booked.period_seconds;
            assert!(
                planned["period_seconds"] == booked.period_seconds && (off - 0.5).abs() < 0.02,
                "{planned} {booked:?}"
            );
        }
    }
    (0..12)
        .for_each(|clip| scratch.assert_holds(&format!("m/.reelfs/bulk/clip {clip}"), &noise(clip, 5 * MIB)));
}

#[test]
fn a_bad_row_is_named_and_nothing_is_applied() {
    let scratch = Scratch::new();
    scratch.sh("head -c 1M /dev/zero | tee m/a >m/b");
    for (rows, words) in [
        ("absent,5m,1M", "line 3: there is no file absent"),
        ("b,5m", "line 3: the file gives no rate"),
        ("b,soon,1M", "line 3: period"),
    ] {
        scratch.put("list.csv", format!("clip,period,rate\na,5m,1M\n{rows}\n").as_bytes());
        scratch.fails("reelfs plan list.csv m --apply", 1, words);
    }
    assert!(scratch.status().periodic.is_empty());
}

#[test]
fn a_described_array_takes_what_the_round_inequality_allows_and_names_stay_text() {
    let scratch = Scratch::empty();
    let tables = (0..40).map(|clip| {
        format!("[[clip]]\nname = '<script>&{clip}'\nperiod = '10m'\nrate = '1.5M'\nlength = '10m'\n")
    });
    scratch.put("list.toml", String::from_iter(tables).as_bytes());
    let said = scratch.sh("reelfs plan list.toml --disks 1 --disk-model rate=80Mb/s,seek=24ms,latency=9.3ms --svg plan.svg; ! grep '<script' plan.svg");
    assert!(
        said.contains("33 of 40 clips are scheduled") && said.matches("left out: ").count() == 7,
        "{said}"
    );
    assert!(scratch.sh("reelfs plan list.toml --disks 7").contains("adjusted to 9m 55s"));
}

#[test]
fn experiments_repeat_from_their_seed_as_tables_json_and_pictures() {
    let scratch = Scratch::empty();
    for experiment in ["placements --disks 4,8 --seed 3", "startup --disks 8 --seed 3", "fetching"] {
        let run = || scratch.json(&format!("reelfs simulate {experiment} --json"));
        assert!(run() == run() && run()["panels"][0]["curves"][0]["y"][1].is_number());
        assert!(
            scratch
                .sh(&format!("reelfs simulate {experiment} --svg plot.svg; grep -q polyline plot.svg"))
                .contains("simulated")
        );
    }
}
