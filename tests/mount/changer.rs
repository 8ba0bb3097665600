//! A changer, against a stand-in for mtx that has state and faults.

use crate::cold::LEN;
use crate::scratch::{Scratch, errno, noise};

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

fn with_changer() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p c/{drive0,drive1/B00002L8,slot1/A00001L8,slot2,slot3/CLN001L1}; touch c/threaded1 c/fault-attention");
    scratch.put("c/script", include_bytes!("mtx-stand-in"));
    scratch.put("changer.toml", CONFIG.replace("HERE", scratch.path("").to_str().unwrap()).as_bytes());
    scratch.put("m/film", &noise(1, LEN));
    assert!(
        scratch
            .sh("install c/script c/mtx; reelfs library add m --config changer.toml")
            .contains("has 2 media")
    );
    scratch.sh("reelfs archive --copies 2 m/film; reelfs evict m/film; reelfs unmount m");
    scratch
}

#[test]
fn media_go_home_and_are_known_by_their_labels_wherever_they_are() {
    let scratch = with_changer();
    assert_eq!(
        scratch.sh("cd c; ls slot?/*/film; [[ ! -e harmed ]]"),
        "slot1/A00001L8/film\nslot2/B00002L8/film"
    );
    scratch.sh("cd c; mv slot1/A00001L8 slot1/B00002L8; mv slot2/B00002L8 slot2/A00001L8");
    scratch.mount("");
    assert_eq!(errno(std::fs::read(scratch.path("m/film"))), Some(libc::ENOMEDIUM));
    assert!(scratch.sh("cat log").contains("medium A00001L8: another medium is in its place"));
    assert_eq!(scratch.sh("reelfs library import m"), "Imported 0 files, 0 B.");
    scratch.assert_holds("m/film", &noise(1, LEN));
    scratch.sh("reelfs unmount m; [[ ! -e c/harmed ]]");
}

#[test]
fn a_load_that_hangs_and_a_medium_that_is_gone_are_got_around() {
    let scratch = with_changer();
    scratch.sh("touch c/fault-hang0; mv c/slot1/A00001L8 vault");
    scratch.mount("");
    scratch.assert_holds("m/film", &noise(1, LEN));
    let log = scratch.sh("cat log");
    assert!(log.contains("A00001L8: it is offline") && log.contains("did not end within 4s"), "{log}");
}
