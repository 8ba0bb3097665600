//! `top`, the metrics, and scanners who take no place.

use crate::admission::{is_refused, play, room_for_two};
use crate::scratch::{Scratch, eventually};

#[test]
fn top_fits_a_small_terminal_and_a_wide_one() {
    let scratch = room_for_two("");
    let _viewers = [play(&scratch, 0), play(&scratch, 1)];
    assert!(is_refused(&scratch, "m/clip2"));
    scratch.fails("reelfs top m", 1, "needs a terminal");
    let _server = scratch.start("tmux -D -u -f /dev/null -S tmux");
    eventually("tmux listened", || scratch.path("tmux").exists());
    scratch.sh("tmux -S tmux new-session -d -x 80 -y 24 'reelfs top m; echo ended $?; sleep 60'");
    let shows = |words: &[&str]| {
        eventually(&format!("it showed {words:?}"), || {
            words.iter().all(|word| scratch.sh("tmux -u -S tmux capture-pane -p").contains(word))
        })
    };
    shows(&["2 streams; 2 admitted, 1 refused", "· idle", "/clip1", "ago: /clip2"]);
    scratch.sh("tmux -S tmux resize-window -x 5 -y 2; sleep 0.3; tmux -S tmux resize-window -x 180 -y 50; tmux -S tmux send-keys Down");
    shows(&["of the time of disk 0", "/clip0"]);
    scratch.sh("tmux -S tmux send-keys q");
    shows(&["ended 0"]);
    scratch.sh("tmux -S tmux kill-server");
}

#[test]
fn the_metrics_pass_promtool_and_count_what_happens() {
    assert_eq!(Scratch::new().status().metrics, None);
    let scratch = room_for_two("metrics=0");
    let _viewers = [play(&scratch, 0), play(&scratch, 1)];
    assert!(is_refused(&scratch, "m/clip2"));
    let metrics = scratch.sh(&format!(
        "curl -sf --noproxy '*' {} >metrics; promtool check metrics <metrics; cat metrics",
        scratch.status().metrics.unwrap()
    ));
    assert!(
        metrics.contains("reelfs_refused_total{volume=\"reelfs\"} 1\n")
            && metrics.contains("reelfs_damaged{volume=\"reelfs\"} 0\n")
            && metrics.contains("reelfs_problems{volume=\"reelfs\"} 0\n")
            && metrics.contains("reelfs_disk_up{disk=\"0\",volume=\"reelfs\"} 1"),
        "{metrics}"
    );
}

#[test]
fn named_programs_and_users_take_no_place() {
    let scratch = room_for_two("bulk_programs=ffprobe:/usr/bin/cksum,bulk_users=nobody");
    let _viewers = [play(&scratch, 0), play(&scratch, 1)];
    scratch.sh("cksum m/clip2");
    scratch.sh("setpriv --reuid nobody cat m/clip3 >/dev/null");
    scratch.fails("cat m/clip3", 1, "busy");
    assert_eq!(scratch.status().admitted, 2);
    scratch.fails("reelfs mount -o bulk_users=nemo d0.img x", 1, "there is no user");
}
