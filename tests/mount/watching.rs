//! `top`, the metrics, and scanners who take no place.

use crate::admission::{is_refused, play, two_seats};
use crate::site::{Site, eventually};

#[test]
fn top_fits_a_small_terminal_and_a_wide_one() {
    let site = two_seats("");
    let _viewers = [play(&site, 0), play(&site, 1)];
    assert!(is_refused(&site, "m/clip2"));
    site.fails("reelfs top m", 1, "needs a terminal");
    let _server = site.start("tmux -D -u -f /dev/null -S tmux");
    eventually("tmux listened", || site.path("tmux").exists());
    site.sh("tmux -S tmux new-session -d -x 80 -y 24 'reelfs top m; echo ended $?; sleep 60'");
    let shows = |words: &[&str]| {
        eventually(&format!("it showed {words:?}"), || {
            words.iter().all(|word| site.sh("tmux -u -S tmux capture-pane -p").contains(word))
        })
    };
    shows(&["2 streams; 2 admitted, 1 refused", "· idle", "/clip1", "ago: /clip2"]);
    site.sh("tmux -S tmux resize-window -x 5 -y 2; sleep 0.3; tmux -S tmux resize-window -x 180 -y 50; tmux -S tmux send-keys Down");
    shows(&["of the time of disk 0", "/clip0"]);
    site.sh("tmux -S tmux send-keys q");
    shows(&["ended 0"]);
    site.sh("tmux -S tmux kill-server");
}

#[test]
fn the_metrics_pass_promtool_and_count_what_happens() {
    assert_eq!(Site::new().status().metrics, None);
    let site = two_seats("metrics=0");
    let _viewers = [play(&site, 0), play(&site, 1)];
    assert!(is_refused(&site, "m/clip2"));
    let metrics = site.sh(&format!(
        "curl -sf --noproxy '*' {} >metrics; promtool check metrics <metrics; cat metrics",
        site.status().metrics.unwrap()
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
    let site = two_seats("bulk_programs=ffprobe:/usr/bin/cksum,bulk_users=nobody");
    let _viewers = [play(&site, 0), play(&site, 1)];
    site.sh("cksum m/clip2");
    site.sh("setpriv --reuid nobody cat m/clip3 >/dev/null");
    site.fails("cat m/clip3", 1, "busy");
    assert_eq!(site.status().admitted, 2);
    site.fails("reelfs mount -o bulk_users=nemo d0.img x", 1, "there is no user");
}
