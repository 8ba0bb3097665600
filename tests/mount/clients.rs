//! Media software on top of a mount, set up as docs/clients.md says.

use crate::playing::PICTURES;
use crate::scratch::{Running, Scratch, eventually, free_port};
use std::io::{Read, Write};
use std::net::TcpStream;

fn with_film() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("{PICTURES} film.mkv; mkdir m/films; cp film.mkv m/films; reelfs settle m"));
    scratch
}

fn serve(scratch: &Scratch, port: u16, command: &str) -> Running {
    let server = scratch.start(command);
    eventually("the server listened", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    server
}

#[test]
fn ffmpeg_records_under_a_reservation_while_another_plays_the_recording() {
    let scratch = with_film();
    scratch.sh("mkdir m/live; setfattr -n user.reelfs.rate -v 20M m/live");
    let mut recorder =
        scratch.start("ffmpeg -v error -re -i film.mkv -c copy -flush_packets 1 m/live/news.nut");
    eventually("it had begun", || {
        scratch.path("m/live/news.nut").metadata().is_ok_and(|found| found.len() > 500_000)
    });
    let frames = |input: &str| {
        scratch.sh(&format!("ffmpeg -v fatal {input} -an -f framemd5 - | grep -v '^#' | cut -d, -f6"))
    };
    assert_eq!(frames("-follow 1 -rw_timeout 3000000 -seekable 0 -i m/live/news.nut"), frames("-i film.mkv"));
    assert!(recorder.0.wait().unwrap().success() && scratch.status().admitted == 2);
}

#[test]
fn vlc_and_gstreamer_play_on_a_volume_with_one_place() {
    let scratch = Scratch::with("--size 256M --disk-model rate=5MB/s,seek=1ms,latency=1ms d0.img", "");
    scratch.sh(&format!(
        "{PICTURES} film.mkv; cp film.mkv m; setfattr -n user.reelfs.rate -v 30M m; install -d -o nobody home"
    ));
    let players = [
        "HOME=home setpriv --reuid nobody --regid nogroup --clear-groups cvlc -q --no-dbus CLIP --sout '#std{access=file,mux=raw,dst=home/out}' --no-sout-audio vlc://quit 2>/dev/null",
        "HOME=home gst-launch-1.0 -q filesrc location=CLIP ! matroskademux ! video/mpeg ! filesink location=home/out",
    ];
    for player in players {
        let output =
            |clip| scratch.sh(&format!("{}; cksum <home/out; rm home/out", player.replace("CLIP", clip)));
        let source = output("film.mkv");
        assert!(output("m/film.mkv") == source && !source.ends_with(" 0"), "{player}");
        assert!(scratch.status().admitted > 0 && scratch.status().refused == 0, "{player}");
    }
}

#[test]
fn behind_nginx_a_viewer_s_requests_are_one_stream_and_many_viewers_are_many() {
    let (scratch, port) = (with_film(), free_port());
    let paths = String::from_iter(
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")),
    );
    let server = format!(
        "server {{ listen 127.0.0.1:{port} sndbuf=64k; root m/films; sendfile on; sendfile_max_chunk 256k; }}"
    );
    scratch.put(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {paths} {server} }}"
        )
        .as_bytes(),
    );
    let _nginx = serve(&scratch, port, "nginx -e stderr -p $PWD -c nginx.conf");
    scratch.sh(&format!(
        "for ((at = 0; at < $(stat -c %s film.mkv); at += 300000)); do curl -sf --noproxy '*' -r $at-$((at + 299999)) 127.0.0.1:{port}/film.mkv; done | cmp film.mkv"
    ));
    assert_eq!(scratch.status().admitted, 1);
    scratch.sh("for copy in 0 1 2; do cat film.mkv film.mkv film.mkv >m/films/$copy; done; setfattr -n user.reelfs.rate -v 8M m/films");
    let viewers = [0, 1, 2, 2, 2].map(|clip| {
        let mut viewer = TcpStream::connect(("127.0.0.1", port)).unwrap();
        write!(viewer, "GET /{clip} HTTP/1.0\r\n\r\n")
            .and_then(|()| viewer.read_exact(&mut [0; 4096]))
            .map(|()| viewer)
            .unwrap()
    });
    assert_eq!(
        scratch
            .status()
            .streams
            .iter()
            .filter(|stream| stream.guaranteed && stream.process == "nginx")
            .count(),
        viewers.len()
    );
}

#[test]
fn samba_reads_writes_and_renames() {
    let (scratch, port) = (with_film(), free_port());
    let here = scratch.path("smb").display().to_string();
    let folders = String::from_iter(
        ["private dir", "lock dir", "state directory", "cache directory", "pid directory", "ncalrpc dir"]
            .map(|key| format!("{key} = {here}\n")),
    );
    let global = format!(
        "interfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = {port}\nmap to guest = bad user\nload printers = no\nlog file = {here}/log"
    );
    scratch.put(
        "smb.conf",
        format!(
            "[global]\n{folders}{global}\n[films]\npath = {}\nguest ok = yes\nwritable = yes",
            scratch.path("m/films").display()
        )
        .as_bytes(),
    );
    scratch.sh("mkdir smb; chmod 777 m/films");
    let mut smbd = serve(&scratch, port, "setsid smbd -F --no-process-group -s smb.conf </dev/zero");
    scratch.sh(&format!("smbclient -s smb.conf -N -p {port} //127.0.0.1/films -c 'ls; get film.mkv got; put film.mkv new; rename new moved.mkv'"));
    scratch.sh("cmp got film.mkv; cmp film.mkv m/.reelfs/bulk/films/moved.mkv");
    assert_eq!(scratch.status().admitted, 1);
    nix::sys::signal::killpg(
        nix::unistd::Pid::from_raw(smbd.0.id() as i32),
        nix::sys::signal::Signal::SIGTERM,
    )
    .unwrap();
    smbd.0.wait().unwrap();
}

#[test]
fn minidlna_scans_and_serves() {
    let scratch = with_film();
    scratch.put(
        "dlna.conf",
        format!(
            "network_interface=lo\nmedia_dir=V,{}\ndb_dir=db\nlog_dir=db\ninotify=no",
            scratch.path("m/films").display()
        )
        .as_bytes(),
    );
    // It announces itself, so it gets a network of its own.
    scratch.put("script", br"
        trap 'kill $!' EXIT
        minidlnad -S -f dlna.conf -P $PWD/pid -p 8200 >/dev/null 2>&1 &
        for _ in {1..300}; do
            for item in {20..25}; do curl -sf --noproxy '*' 127.0.0.1:8200/MediaItems/$item.mkv | cmp -s film.mkv && exit; done
            sleep 0.1
        done
        exit 1");
    scratch.sh("unshare --net bash -c 'ip link set lo up multicast on; bash script'");
    assert!(scratch.status().admitted >= 1 && scratch.status().refused == 0);
}
