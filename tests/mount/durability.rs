//! What a program has been told is stored outlasts a crash, and the end of a mount tells the truth.

use crate::scratch::{FAST, MIB, Running, Scratch, eventually, noise};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};

fn small_volume(options: &str) -> Scratch {
    Scratch::with(&format!("--size 64M {FAST} d{{0..2}}.img"), options)
}

fn crash_and_mount(scratch: &Scratch, options: &str) {
    scratch.end_daemon(Signal::SIGKILL);
    scratch.mount(options);
}

fn create_with(scratch: &Scratch, name: &str, flags: i32) -> File {
    File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .custom_flags(flags)
        .open(scratch.path(name))
        .unwrap()
}

fn write_with(file: &File, bytes: &[u8], flags: i32) {
    let piece = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: `piece` describes `bytes`, which the kernel only reads.
    let written = unsafe { libc::pwritev2(file.as_raw_fd(), &piece, 1, 0, flags) };
    assert_eq!(written, bytes.len() as isize);
}

/// Starts a daemon in the foreground, whose messages go to `said`.
fn serve(scratch: &Scratch, arguments: &str) -> Running {
    let daemon = scratch.start(&format!("reelfs mount -f {arguments} m 2>said"));
    eventually("it was mounted", || reelfs::Admin::find(&scratch.path("m")).is_ok());
    scratch.status();
    daemon
}

fn terminate(daemon: &mut Running) -> Option<i32> {
    kill(Pid::from_raw(daemon.0.id() as i32), Signal::SIGTERM).unwrap();
    daemon.0.wait().unwrap().code()
}

#[test]
fn synchronous_writes_to_files_that_stay_open_survive_a_crash() {
    let scratch = small_volume("");
    let bytes = noise(1, MIB + 777);
    let ways = [
        ("m/O_SYNC", libc::O_SYNC, 0),
        ("m/O_DSYNC", libc::O_DSYNC | libc::O_APPEND, 0),
        ("m/RWF_SYNC", 0, libc::RWF_SYNC),
        ("m/RWF_DSYNC", 0, libc::RWF_DSYNC),
    ];
    let mut open = Vec::new();
    for (name, open_flags, write_flags) in ways {
        let file = create_with(&scratch, name, open_flags);
        write_with(&file, &bytes, write_flags);
        open.push(file);
    }
    scratch.put("source", &bytes);
    let mut copy = create_with(&scratch, "m/copy", libc::O_SYNC);
    std::io::copy(&mut scratch.open("source").unwrap(), &mut copy).unwrap();
    let mapped = create_with(&scratch, "m/mapped", 0);
    mapped.set_len(bytes.len() as u64).unwrap();
    // SAFETY: nothing else changes the file while it is mapped.
    let mut map = unsafe { memmap2::MmapMut::map_mut(&mapped) }.unwrap();
    map.copy_from_slice(&bytes);
    map.flush().unwrap();

    crash_and_mount(&scratch, "");
    for name in ways.map(|(name, ..)| name).into_iter().chain(["m/copy", "m/mapped"]) {
        scratch.assert_holds(name, &bytes);
    }
}

#[test]
fn a_synchronous_descriptor_s_truncation_and_fallocate_survive_a_crash() {
    let scratch = small_volume("");
    let cut = create_with(&scratch, "m/cut", libc::O_SYNC);
    cut.write_all_at(b"long and longer", 0).unwrap();
    cut.set_len(4).unwrap();
    crash_and_mount(&scratch, "");
    scratch.assert_holds("m/cut", b"long");

    let grown = create_with(&scratch, "m/grown", libc::O_DSYNC);
    fallocate(&grown, FallocateFlags::empty(), 0, 5000).unwrap();
    crash_and_mount(&scratch, "");
    scratch.assert_holds("m/grown", &[0; 5000]);
}

#[test]
fn the_options_sync_and_dirsync_make_changes_survive_a_crash() {
    let scratch = small_volume("dirsync");
    fs::create_dir(scratch.path("m/old")).unwrap();
    fs::rename(scratch.path("m/old"), scratch.path("m/new")).unwrap();
    crash_and_mount(&scratch, "sync");
    assert!(scratch.path("m/new").is_dir());

    fs::set_permissions(scratch.path("m/new"), fs::Permissions::from_mode(0o711)).unwrap();
    crash_and_mount(&scratch, "sync,noblkdev");
    assert_eq!(scratch.sh("stat -c %a m/new"), "711");

    let mut open = scratch.create("m/open");
    open.write_all(b"never closed").unwrap();
    crash_and_mount(&scratch, "");
    scratch.assert_holds("m/open", b"never closed");
}

#[test]
fn syncfs_stores_files_that_are_still_open() {
    let scratch = small_volume("");
    assert_eq!(scratch.sh("findmnt -no FSTYPE m"), "fuseblk.reelfs");
    let mut open = scratch.create("m/open");
    open.write_all(b"never closed").unwrap();
    nix::unistd::syncfs(scratch.open("m").unwrap()).unwrap();
    crash_and_mount(&scratch, "");
    scratch.assert_holds("m/open", b"never closed");
}

#[test]
fn a_closed_file_survives_a_crash_where_sync_does_not_reach_the_daemon() {
    let scratch = small_volume("noblkdev");
    assert_eq!(scratch.sh("findmnt -no FSTYPE m"), "fuse.reelfs");
    scratch.put("m/closed", b"and never synced");
    crash_and_mount(&scratch, "");
    scratch.assert_holds("m/closed", b"and never synced");
}

#[test]
fn a_daemon_that_is_killed_as_the_last_process_of_its_namespace_ends() {
    let scratch = Scratch::empty();
    scratch.sh(&format!("mkfs-reelfs --size 64M {FAST} d0.img"));
    let status = scratch.json("unshare --mount bash -ec 'reelfs mount d0.img m; reelfs status --json m'");
    let pid = status["pid"].as_i64().unwrap();
    kill(Pid::from_raw(pid as i32), Signal::SIGKILL).unwrap();
    eventually("it had let go of its disk", || {
        scratch.sh("reelfs check d0.img 2>&1 || true").contains("whole")
    });
}

#[test]
fn unmount_fails_when_it_finds_the_daemon_dead_and_still_clears_the_mount() {
    let scratch = small_volume("");
    scratch.end_daemon(Signal::SIGKILL);
    scratch.fails("reelfs unmount m", 1, "its daemon had died");
    assert!(scratch.mounts().is_empty());
}

#[test]
fn sync_unmount_and_sigterm_all_fail_when_accepted_data_cannot_be_stored() {
    let scratch = Scratch::empty();
    scratch.sh(&format!(
        "mkdir host; mount -t tmpfs -o size=32M host host; mkfs-reelfs --size 64M {FAST} host/d0.img"
    ));
    let mut daemon = serve(&scratch, "host/d0.img");
    let file = scratch.create("m/file");
    scratch.sh("sync m; cat /dev/zero >host/filler || true");
    // The volume cannot know yet that its host is full.
    file.write_all_at(&noise(1, 300_000), 0).unwrap();
    drop(file);
    scratch.fails("sync -f m", 1, "No space left");
    scratch.fails("reelfs unmount m", 1, "stays mounted so that nothing is lost");
    assert_eq!(terminate(&mut daemon), Some(1));
    scratch.sh("grep -q 'not everything could be stored' said");
}

#[test]
fn a_mount_is_unmounted_where_it_is_now_and_what_took_its_path_is_left_alone() {
    for by_signal in [false, true] {
        let scratch = Scratch::empty();
        scratch.sh(&format!(
            "mkfs-reelfs --size 64M {FAST} d0.img; mkdir -p a/m; reelfs mount d0.img a/m
            mv a b; mkdir -p a/m; mount -t tmpfs other a/m; ln -s b/m m"
        ));
        if by_signal {
            scratch.end_daemon(Signal::SIGTERM);
        } else {
            scratch.sh("reelfs unmount b/m");
        }
        assert_eq!(scratch.mounts(), [scratch.path("a/m")]);
    }
}

#[test]
fn files_that_options_name_are_those_that_were_there_at_mount() {
    let scratch = Scratch::empty();
    scratch.sh(&format!(
        "mkfs-reelfs --size 64M {FAST} d0.img; mkdir etc; cd etc; echo the-token-at-mount-time >token
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=site \
            -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert 2>/dev/null
        reelfs mount -o log=log,log_level=debug,publish=/,listen=0,token_file=token,tls_cert=cert,tls_key=key ../d0.img ../m
        cd ..; echo words >m/note; mv etc moved; rm moved/key; echo another-token-of-later >moved/token"
    ));
    let url = scratch.status().published.unwrap();
    let fetch =
        "curl -sf --noproxy '*' --cacert moved/cert -H 'Authorization: Bearer the-token-at-mount-time'";
    assert_eq!(scratch.sh(&format!("{fetch} {url}/note")), "words");
    scratch.sh("reelfs unmount m; grep -q 'is unmounted' moved/log");
}

#[test]
fn unmount_refuses_while_the_disks_are_gone_and_stores_everything_once_they_are_back() {
    let scratch = Scratch::empty();
    let start_server = || {
        let server = scratch.start("nbdkit -f -U socket file disk 2>/dev/null");
        eventually("the server listened", || scratch.path("socket").exists());
        server
    };
    scratch.sh("truncate -s 64M disk");
    let server = start_server();
    let disk = format!("'nbd+unix:///?socket={}'", scratch.path("socket").display());
    scratch.sh(&format!("mkfs-reelfs {FAST} {disk}; reelfs mount -o log=log,outage_wait=200ms {disk} m"));
    let mut file = scratch.create("m/file");
    file.write_all(b"only in memory").unwrap();
    drop(server);
    drop(file);
    scratch.fails("reelfs unmount m", 1, "stays mounted so that nothing is lost");

    scratch.sh("rm socket");
    let _server = start_server();
    eventually("the disk was back", || scratch.status().health == reelfs::report::Health::Healthy);
    scratch.sh(&format!("reelfs unmount m; reelfs mount {disk} m"));
    scratch.assert_holds("m/file", b"only in memory");
}
