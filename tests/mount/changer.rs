//! A changer, against a stand-in for mtx that has state and faults.

use crate::cold::LEN;
use crate::site::{Site, errno, noise};

const CONFIG: &str = r#"
kind = "changer"
device = "/dev/sg9"
mtx = "HERE/c/mtx"
mount = ["HERE/c/mtx", "mount", "{drive}", "{path}"]
unmount = ["HERE/c/mtx", "unmount", "{drive}", "{path}"]
offline = ["HERE/c/mtx", "offline", "{drive}"]
load = "1s"
unload = "1s"
locate = "1s"
time_limit = "4s"
drive = [{ device = "/dev/nst0", path = "tape 0; rm" }, { device = "/dev/nst1", path = "tape 1" }]
"#;

fn with_changer() -> Site {
    let site = Site::new();
    site.sh("mkdir -p c/{drive0,drive1/B00002L8,slot1/A00001L8,slot2,slot3/CLN001L1}; touch c/threaded1 c/fault-attention");
    site.put("c/script", include_bytes!("mtx-stand-in"));
    site.put("changer.toml", CONFIG.replace("HERE", site.path("").to_str().unwrap()).as_bytes());
    site.put("m/film", &noise(1, LEN));
    assert!(
        site.sh("install c/script c/mtx; reelfs library add m --config changer.toml").contains("has 2 media")
    );
    site.sh("reelfs archive --copies 2 m/film; reelfs evict m/film; reelfs unmount m");
    site
}

#[test]
fn media_go_home_and_are_known_by_their_labels_wherever_they_are() {
    let site = with_changer();
    assert_eq!(
        site.sh("cd c; ls slot?/*/film; [[ ! -e harmed ]]"),
        "slot1/A00001L8/film\nslot2/B00002L8/film"
    );
    site.sh("cd c; mv slot1/A00001L8 slot1/B00002L8; mv slot2/B00002L8 slot2/A00001L8");
    site.mount("");
    assert_eq!(errno(std::fs::read(site.path("m/film"))), Some(libc::ENOMEDIUM));
    assert!(site.sh("cat log").contains("medium A00001L8: another medium is in its place"));
    assert_eq!(site.sh("reelfs library import m"), "Imported 0 files, 0 B.");
    site.assert_holds("m/film", &noise(1, LEN));
    site.sh("reelfs unmount m; [[ ! -e c/harmed ]]");
}

#[test]
fn a_load_that_hangs_and_a_medium_that_is_gone_are_got_around() {
    let site = with_changer();
    site.sh("touch c/fault-hang0; mv c/slot1/A00001L8 vault");
    site.mount("");
    site.assert_holds("m/film", &noise(1, LEN));
    let log = site.sh("cat log");
    assert!(log.contains("A00001L8: it is offline") && log.contains("did not end within 4s"), "{log}");
}
