//! Disks over NBD, against nbdkit and qemu-nbd.

use crate::scratch::{FAST, MIB, Running, Scratch, errno, eventually, free_port, noise};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use reelfs::report::{DiskCondition, Health, Resource};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

/// Serves every image in the folder `node`, through these filters.
fn serve(scratch: &Scratch, node: &str, filters: &str, settings: &str) -> Running {
    scratch.sh(&format!(
        "mkdir -p {node}; rm -f {node}.sock; for disk in 0 1; do truncate -s 256M {node}/d$disk; done"
    ));
    let server =
        scratch.start(&format!("nbdkit -f -U {node}.sock {filters} file dir={node} {settings} 2>/dev/null"));
    eventually("the server listened", || scratch.path(format!("{node}.sock")).exists());
    server
}

fn disks(scratch: &Scratch, nodes: &[&str], each: usize) -> String {
    let of_node = |node| {
        (0..each)
            .map(move |disk| format!("'nbd+unix:///d{disk}?socket={}.sock'", scratch.path(node).display()))
    };
    Vec::from_iter(nodes.iter().flat_map(of_node)).join(" ")
}

fn signal(server: &Running, signal: Signal) {
    kill(Pid::from_raw(server.0.id() as i32), signal).unwrap();
}

#[test]
fn qemu_nbd_tls_and_small_requests_work_and_a_second_writer_is_kept_out() {
    let (scratch, port) = (Scratch::empty(), free_port());
    scratch.sh("mkdir keys; echo \"reelfs:$(printf %064x 7)\" >keys/keys.psk; qemu-img create -q -f qcow2 q.qcow2 256M");
    let tls = "--object tls-creds-psk,id=tls,endpoint=server,dir=$PWD/keys --tls-creds tls";
    let _qemu =
        scratch.start(&format!("qemu-nbd -t -e 4 -b 127.0.0.1 -p {port} -x q {tls} q.qcow2 2>/dev/null"));
    let _kit = serve(
        &scratch,
        "a",
        "--filter=blocksize-policy",
        "blocksize-maximum=64K blocksize-error-policy=error",
    );
    eventually("qemu-nbd listened", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let all = format!(
        "'nbds://reelfs@127.0.0.1:{port}/q?tls-psk-file={}' {}",
        scratch.path("keys/keys.psk").display(),
        disks(&scratch, &["a"], 1)
    );
    scratch.fails(&format!("mkfs-reelfs nbd://127.0.0.1:{port}/q"), 1, "TLS");
    assert!(
        scratch
            .sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount {all} m"))
            .contains("even with a whole node gone")
    );
    scratch.put("m/film", &noise(1, 9 * MIB));
    for command in ["reelfs mount DISKS other", "mkfs-reelfs --force DISKS"] {
        scratch.fails(&command.replace("DISKS", &all), 1, "it is mounted on");
    }
    scratch.sh("sync m/*");
    scratch.end_daemon(Signal::SIGKILL);
    scratch.sh(&format!("reelfs mount {all} m"));
    scratch.assert_holds("m/film", &noise(1, 9 * MIB));
    scratch.sh(&format!("reelfs unmount m; reelfs check {all}"));
}

#[test]
fn a_writer_that_was_away_for_too_long_writes_no_more() {
    let scratch = Scratch::empty();
    let (_server, disk) = (serve(&scratch, "a", "", ""), disks(&scratch, &["a"], 1));
    scratch.fails(
        &format!("mkfs-reelfs {FAST} {} >/dev/null && exit 9", disks(&scratch, &["a"], 2)),
        9,
        "all disks are on one",
    );
    scratch.sh(&format!("mkfs-reelfs --force {FAST} {disk}; reelfs mount {disk} m"));
    let first = Pid::from_raw(scratch.status().pid as i32);
    kill(first, Signal::SIGSTOP).unwrap();
    let second = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        scratch.sh(&format!("reelfs mount {disk} other; echo new >other/file"))
    }));
    kill(first, Signal::SIGCONT).unwrap();
    second.unwrap();
    scratch.fails("echo old | dd of=m/file conv=fsync", 1, "Input/output error");
    assert_eq!(
        scratch.sh(&format!("reelfs unmount other; reelfs mount {disk} other; cat other/file")),
        "new"
    );
}

#[test]
fn a_server_that_restarts_and_forgets_unflushed_writes_loses_nothing() {
    let scratch = Scratch::empty();
    let forgetful = || serve(&scratch, "a", "--filter=cache", "cache=writeback");
    let (server, disk) = (forgetful(), disks(&scratch, &["a"], 1));
    scratch.sh(&format!("mkfs-reelfs {FAST} {disk}; reelfs mount {disk} m"));
    let file = scratch.create("m/film");
    file.write_all_at(&noise(1, 12 * MIB), 0).unwrap();
    drop(server);
    let _server = forgetful();
    file.sync_all().unwrap();
    drop(file);
    scratch.sh(&format!("reelfs unmount m; reelfs check {disk}; reelfs mount {disk} m"));
    scratch.assert_holds("m/film", &noise(1, 12 * MIB));
}

#[test]
fn a_node_that_was_lost_catches_up_with_what_it_missed() {
    let scratch = Scratch::empty();
    let [a, b] = ["a", "b"].map(|node| serve(&scratch, node, "", ""));
    let all = disks(&scratch, &["a", "b"], 2);
    scratch.sh(&format!("mkfs-reelfs {FAST} {all}; reelfs mount -o log=log {all} m"));
    scratch.put("m/old", &noise(1, 60 * MIB));
    scratch.sh("sync m/*");
    drop(a);
    scratch.put("m/new", &noise(2, 5 * MIB));
    scratch.sh("sync m/*");
    assert_eq!(
        Vec::from_iter(scratch.status().disks.iter().map(|disk| disk.state == DiskCondition::Failed)),
        [true, true, false, false]
    );
    let written = || scratch.status().disks[..2].iter().map(|disk| disk.written_bytes).sum::<u64>();
    let (before, _a) = (written(), serve(&scratch, "a", "", ""));
    eventually("it had caught up", || scratch.status().health == Health::Healthy);
    assert!(written() - before < 30 * MIB as u64, "what it had is not written again");
    scratch.sh("reelfs settle m; reelfs unmount m");
    drop(b);
    scratch.sh(&format!("reelfs mount -o degraded {all} m"));
    scratch.assert_holds("m/old", &noise(1, 60 * MIB));
    scratch.assert_holds("m/new", &noise(2, 5 * MIB));
}

/// Twice a viewer's buffer, so that most of a clip is still on the nodes when it starts to play.
const CLIP_LEN: usize = 24 * MIB;

/// Slow nodes with a clip for each reservation and more, and the viewers who get one.
fn full_house(nodes: &[&str]) -> (Scratch, Vec<Running>, Vec<std::fs::File>) {
    let scratch = Scratch::empty();
    let servers = nodes
        .iter()
        .map(|node| serve(&scratch, node, "--filter=rate --filter=delay", "rate=80M rdelay=5ms wdelay=5ms"))
        .collect();
    let all = disks(&scratch, nodes, 2);
    scratch.sh(&format!("mkfs-reelfs --link 64M --disk-model rate=100MB/s,seek=5ms,latency=8ms {all}; reelfs mount -o log=log {all} m"));
    (0..3 * nodes.len())
        .for_each(|clip| scratch.put(&format!("m/clip{clip}"), &noise(clip as u64, CLIP_LEN)));
    scratch.sh("setfattr -n user.reelfs.rate -v 12M m; reelfs settle m");
    let mut opened = Vec::from_iter((0..3 * nodes.len()).map(|clip| scratch.open(&format!("m/clip{clip}"))));
    assert!(
        opened.extract_if(.., |opened| opened.is_err()).all(|refused| errno(refused) == Some(libc::EBUSY))
    );
    (scratch, servers, opened.into_iter().flatten().collect())
}

#[test]
fn capacity_grows_with_the_nodes_and_one_that_freezes_or_dies_stalls_nobody() {
    /// What a viewer at 12 Mb/s reads in 100 ms.
    const BLOCK: u64 = 150_000;
    const BLOCKS: u32 = 150;
    /// One element of 1 MiB on each disk.
    const STRIPE: u64 = 8 * MIB as u64;
    let on_two = full_house(&["a", "b"]).2.len();
    for ending in [Signal::SIGSTOP, Signal::SIGKILL] {
        let (scratch, servers, viewers) = full_house(&["a", "b", "c", "d"]);
        assert!(viewers.len() as f64 >= 1.8 * on_two as f64 && on_two > 0, "{} and {on_two}", viewers.len());
        let play = |viewer: &std::fs::File| {
            let mut block = vec![0; BLOCK as usize];
            viewer.read_exact_at(&mut block, 0).unwrap();
            let began = Instant::now();
            for step in 1..BLOCKS {
                std::thread::sleep((Duration::from_millis(100) * step).saturating_sub(began.elapsed()));
                viewer.read_exact_at(&mut block, BLOCK * u64::from(step)).unwrap();
            }
        };
        std::thread::scope(|scope| {
            viewers.iter().for_each(|viewer| drop(scope.spawn(|| play(viewer))));
            eventually("all played", || {
                scratch.status().streams.iter().all(|stream| stream.position > MIB as u64)
            });
            signal(&servers[1], ending);
            for stream in scratch.status().streams {
                let fetched = stream.position + stream.buffered_bytes;
                assert!(
                    fetched + STRIPE < BLOCK * u64::from(BLOCKS),
                    "it no longer needs the node: {stream:?}"
                );
            }
        });
        let status = scratch.status();
        assert_eq!((status.stalls, status.refusals[0].resource), (0, Resource::Link));
        assert!(status.disks.iter().any(|disk| disk.node == 2 && disk.state != DiskCondition::Ok));
    }
}
