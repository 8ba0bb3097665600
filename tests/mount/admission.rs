//! Who gets a reservation, and who keeps it. The disk is said to be so slow that it carries two streams.

use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use nix::sys::signal::{Signal, kill};
use reelfs::report::{Feed, Resource, StreamState};
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::{Duration, Instant};

const LEN: usize = 24 * MIB;

pub fn room_for_two(options: &str) -> Scratch {
    let scratch = Scratch::with("--size 256M --disk-model rate=5MB/s,seek=1ms,latency=1ms d0.img", options);
    for clip in 0..4 {
        scratch.put(&format!("m/clip{clip}"), &noise(clip, LEN));
    }
    scratch.sh("setfattr -n user.reelfs.rate -v 16M m; reelfs settle m");
    scratch
}

/// Opens a clip, and reads enough of it to count as a viewer.
pub fn play(scratch: &Scratch, clip: u64) -> File {
    let (file, mut head) = (scratch.open(&format!("m/clip{clip}")).unwrap(), vec![0; 9 * MIB]);
    file.read_exact_at(&mut head, 0).unwrap();
    assert!(head == noise(clip, LEN)[..9 * MIB]);
    file
}

pub fn is_refused(scratch: &Scratch, name: &str) -> bool {
    errno(scratch.open(name)) == Some(libc::EBUSY)
}

#[test]
fn a_full_volume_refuses_and_says_why_while_other_work_goes_on() {
    let scratch = room_for_two("");
    let viewers = [play(&scratch, 0), play(&scratch, 1)];
    assert!(is_refused(&scratch, "m/clip2"));
    assert_eq!(errno(File::create(scratch.path("m/recording"))), Some(libc::EBUSY));
    assert!(!scratch.path("m/recording").exists());
    let status = scratch.status();
    assert_eq!((status.refusals[0].resource, &status.refusals[0].path[..]), (Resource::DiskTime, "/clip2"));
    assert!(status.streams.iter().all(|stream| stream.pid == std::process::id() && stream.guaranteed));
    assert!(scratch.sh("reelfs status m").contains("of the time of disk 0"));
    assert_eq!(scratch.json("reelfs info --json m/clip2")["admissible"], false);

    scratch.assert_holds("m/.reelfs/bulk/clip2", &noise(2, LEN));
    assert!(!scratch.sh("ls -a m").contains(".reelfs"));
    let mut block = [0; 4096];
    for at in [20 * MIB, MIB, 15 * MIB] {
        viewers[0].read_exact_at(&mut block, at as u64).unwrap();
        assert!(block == noise(0, LEN)[at..at + 4096], "a seek is never refused");
    }
    assert_eq!(scratch.status().admitted, 2);
}

#[test]
fn followers_are_admitted_to_a_full_volume_and_outlast_their_leader() {
    let (scratch, bytes) = (room_for_two("when_full=refuse"), noise(1, LEN));
    let (_other, leader) = (play(&scratch, 0), play(&scratch, 1));
    let load = scratch.status().load;
    let followers = [play(&scratch, 1), play(&scratch, 1), play(&scratch, 1)];
    let feeds = || {
        Vec::from_iter(
            scratch.status().streams.iter().filter(|stream| stream.guaranteed).map(|stream| stream.feed),
        )
    };
    assert_eq!(feeds(), [Feed::Private, Feed::Shared, Feed::Shared, Feed::Shared, Feed::Shared]);
    assert!(scratch.status().load == load && is_refused(&scratch, "m/clip2"));

    let mut block = vec![0; MIB];
    leader.read_exact_at(&mut block, 20 * MIB as u64).unwrap();
    assert!(block == bytes[20 * MIB..21 * MIB], "a seek is never refused");
    drop(leader);
    let before = scratch.status().disks[0].read_bytes;
    for (at, follower) in
        (9 * MIB..LEN).step_by(MIB).flat_map(|at| followers.iter().map(move |follower| (at, follower)))
    {
        follower.read_exact_at(&mut block, at as u64).unwrap();
        assert!(block == bytes[at..at + MIB]);
    }
    assert_eq!(feeds(), [Feed::Private, Feed::Shared, Feed::Shared, Feed::Shared]);
    assert!(scratch.status().disks[0].read_bytes - before < LEN as u64);
}

#[test]
fn a_reader_that_races_ahead_leaves_its_shared_stream() {
    let scratch = Scratch::with(&format!("--size 256M --redundancy none {FAST} d{{0..3}}.img"), "");
    scratch.sh("head -c 400M /dev/zero >m/film; setfattr -n user.reelfs.rate -v 16M m/film; reelfs settle m");
    let viewer = scratch.open("m/film").unwrap();
    viewer.read_exact_at(&mut [0; 4096], 0).unwrap();
    scratch.sh("cmp -n 400M m/film /dev/zero");
    viewer.read_exact_at(&mut [0; 4096], 4096).unwrap();
    eventually("the viewer had a small buffer of its own", || {
        scratch.status().memory.reserved_bytes < 20 * MIB as u64
    });
    assert!(
        scratch.status().streams.iter().any(|stream| stream.pid == std::process::id() && stream.guaranteed)
    );
}

#[test]
fn streams_play_in_every_startup_mode() {
    for mode in ["min_delay", "balance", "bounded", "bounded:2"] {
        let scratch = room_for_two(&format!("startup={mode}"));
        std::thread::scope(|scope| {
            (0..2).for_each(|clip| {
                let path = scratch.path(format!("m/clip{clip}"));
                scope.spawn(move || assert!(std::fs::read(path).unwrap() == noise(clip, LEN)));
            })
        });
        assert_eq!(scratch.status().admitted, 2);
    }
}

#[test]
fn balanced_and_bounded_startup_put_off_some_of_those_who_start_together() {
    // Each viewer needs an element of 4 MiB once in about seven rounds, so each can have a round of its own.
    const ROUND: Duration = Duration::from_millis(500);
    const VIEWERS: usize = 7;
    let scratch =
        Scratch::with("--size 512M --round 500ms --disk-model rate=50MB/s,seek=10ms,latency=10ms d0.img", "");
    for clip in 0..VIEWERS {
        scratch.put(&format!("m/clip{clip}"), &vec![0; LEN]);
    }
    scratch.sh("setfattr -n user.reelfs.rate -v 10M m; reelfs settle m");
    // The bound shrinks with the load, which is light here.
    for mode in ["balance", "bounded:256"] {
        scratch.remount(&format!("startup={mode}"));
        let viewers =
            Vec::from_iter((0..VIEWERS).map(|clip| scratch.open(&format!("m/clip{clip}")).unwrap()));
        let began = Instant::now();
        std::thread::scope(|scope| {
            for viewer in &viewers {
                scope.spawn(|| viewer.read_exact_at(&mut [0; 4096], 0).unwrap());
            }
        });
        // This is a lower bound, so a slow machine cannot fail it.
        assert!(began.elapsed() > ROUND * 3, "with {mode}, the starts were not spread over the rounds");
    }
}

#[test]
fn close_then_open_succeeds_on_a_full_volume() {
    let scratch = room_for_two("");
    let _other = play(&scratch, 0);
    for turn in 0..200 {
        File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(scratch.path(format!("m/clip{}", 1 + turn % 3)))
            .unwrap();
    }
    drop(play(&scratch, 1));
    play(&scratch, 2);
}

#[test]
fn a_viewer_that_reopens_for_each_block_keeps_its_place_and_its_buffer() {
    let (scratch, bytes) = (room_for_two(""), noise(1, LEN));
    let _other = play(&scratch, 0);
    eventually("the other viewer's buffer was full", || scratch.status().disks[0].queued == 0);
    let (before, mut block) = (scratch.status().disks[0].read_bytes, vec![0; MIB]);
    for at in (0..LEN).step_by(MIB) {
        scratch.open("m/clip1").unwrap().read_exact_at(&mut block, at as u64).unwrap();
        assert!(block == bytes[at..at + MIB]);
    }
    let status = scratch.status();
    assert_eq!((status.admitted, status.refused), (2, 0));
    assert!(status.disks[0].read_bytes - before <= (LEN + MIB) as u64, "nothing was fetched twice");
}

#[test]
fn a_player_that_opens_its_clip_seven_times_takes_one_reservation() {
    let scratch = room_for_two("");
    let handles: Vec<_> = (0..7).map(|_| scratch.open("m/clip0").unwrap()).collect();
    handles[6].read_exact_at(&mut [0; 4096], 0).unwrap();
    assert_eq!(scratch.status().admitted, 1);
}

#[test]
fn a_paused_viewer_keeps_its_place_and_an_idle_handle_gives_way() {
    let scratch = room_for_two("idle=200ms");
    let (_paused, idle) = (play(&scratch, 0), scratch.open("m/clip1").unwrap());
    let states = || Vec::from_iter(scratch.status().streams.iter().map(|stream| stream.state));
    eventually("they were told apart", || states() == [StreamState::Paused, StreamState::Idle]);
    let _newcomer = play(&scratch, 2);
    assert!(is_refused(&scratch, "m/clip3"));
    assert_eq!(scratch.status().streams[0].path, "/clip0");
    idle.read_exact_at(&mut [0; 4096], 0).expect("a handle that gave way still reads, from slack");
}

#[test]
fn a_pause_longer_than_the_setting_gives_way() {
    let scratch = room_for_two("pause=300ms");
    let _paused = [play(&scratch, 0), play(&scratch, 1)];
    eventually("a third was admitted", || scratch.open("m/clip2").is_ok());
}

#[test]
fn best_effort_lets_a_viewer_in_with_no_reservation() {
    let scratch = room_for_two("when_full=best_effort");
    let _viewers = [play(&scratch, 0), play(&scratch, 1), play(&scratch, 2)];
    assert_eq!(scratch.status().streams.iter().filter(|stream| stream.guaranteed).count(), 2);
}

#[test]
fn waiting_callers_can_be_killed_and_hold_up_nobody() {
    let scratch = room_for_two("when_full=wait");
    let (_stays, leaves) = (play(&scratch, 0), play(&scratch, 1));
    let is_parked = |pid: u32| std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap() == "cmp\n";
    let mut waiters: Vec<_> = (0..65).map(|_| scratch.start("cmp m/clip2 m/.reelfs/bulk/clip2")).collect();
    eventually("all had started", || waiters.iter().all(|waiter| is_parked(waiter.0.id())));
    assert_eq!(scratch.sh("ls m | wc -l"), "4");
    scratch.assert_holds("m/.reelfs/bulk/clip3", &noise(3, LEN));
    let mut last = waiters.pop().unwrap();
    for (waiter, signal) in waiters.iter_mut().zip([Signal::SIGKILL, Signal::SIGINT].into_iter().cycle()) {
        assert!(waiter.0.try_wait().unwrap().is_none(), "it waits for room");
        kill(nix::unistd::Pid::from_raw(waiter.0.id() as i32), signal).unwrap();
    }
    eventually("they ended", || waiters.iter_mut().all(|waiter| waiter.0.try_wait().unwrap().is_some()));
    drop(leaves);
    assert!(last.0.wait().unwrap().success());
}

#[test]
fn a_wait_has_a_deadline() {
    let scratch = room_for_two("when_full=wait,wait=300ms");
    let _viewers = [play(&scratch, 0), play(&scratch, 1)];
    assert!(is_refused(&scratch, "m/clip2"));
}

#[test]
fn a_thousand_idle_handles_stay_within_the_budget_and_let_viewers_in() {
    let scratch = Scratch::with(&format!("--size 256M {FAST} d{{0..3}}.img"), "memory=100M,idle=1ms");
    scratch.put("m/clip0", &noise(0, LEN));
    scratch
        .sh("for i in {1..1000}; do printf %20000s >m/small$i; done; setfattr -n user.reelfs.rate -v 16M m");
    let (_, most) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most).unwrap();
    let open = |clip| {
        let mut opened = None;
        eventually("an idle handle gave way", || {
            opened.insert(scratch.open(&format!("m/small{clip}"))).is_ok()
        });
        opened
    };
    let _idle: Vec<_> = (1..=1000).map(open).collect();
    let mut viewer = None;
    eventually("the viewer was admitted", || viewer.insert(scratch.open("m/clip0")).is_ok());
    let memory = scratch.status().memory;
    assert!(memory.reserved_bytes + memory.slack_bytes <= memory.budget_bytes);
}

#[test]
fn memory_can_be_what_runs_out() {
    let scratch = Scratch::with(&format!("--size 256M {FAST} d{{0..3}}.img"), "memory=64M");
    (0..4).for_each(|clip| scratch.put(&format!("m/clip{clip}"), &noise(clip, LEN)));
    scratch.sh("setfattr -n user.reelfs.rate -v 16M m; reelfs settle m");
    let opened: Vec<_> = (0..4).map(|clip| scratch.open(&format!("m/clip{clip}"))).collect();
    assert!(opened[0].is_ok() && opened[3].is_err());
    assert_eq!(scratch.status().refusals[0].resource, Resource::Memory);
}

#[test]
fn a_recorder_that_waits_for_room_does_not_lock_its_folder() {
    let scratch = room_for_two("when_full=wait");
    let viewers = [play(&scratch, 0), play(&scratch, 1)];
    let mut recorder = scratch.start("bash -c 'echo news >m/recording'");
    eventually("the file was made", || scratch.path("m/recording").exists());
    assert_eq!(scratch.sh("mkdir m/folder; stat -c %s m/recording"), "0");
    drop(viewers);
    assert!(recorder.0.wait().unwrap().success());
    assert_eq!(scratch.status().admitted, 3);
}
