//! Volumes that publish their tree, and volumes that attach it.

use crate::cold::{LEN, tier};
use crate::scratch::{FAST, MIB, Scratch, errno, eventually, noise};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;

const TOKEN: &str = "0123456789abcdef";
pub const PUBLISH: &str = "publish=/,listen=0,token_file=token";

pub fn publisher(mkfs: &str, options: &str) -> Scratch {
    let scratch = Scratch::empty();
    scratch.put("token", format!("\u{feff}{TOKEN}\r\n").as_bytes());
    scratch.sh(&format!("mkfs-reelfs --size 256M {mkfs} d0.img"));
    scratch.mount(&format!("{PUBLISH},{options}"));
    scratch
}

pub fn url(scratch: &Scratch) -> String {
    scratch.status().published.unwrap()
}

pub fn attach(edge: &Scratch, name: &str, url: &str, more: &str) {
    edge.put(
        &format!("{name}.toml"),
        format!("kind = 'site'\nname = '{name}'\nurl = '{url}'\ntoken_file = 'token'\n{more}").as_bytes(),
    );
    edge.sh(&format!("reelfs library add m --config {name}.toml"));
}

fn curl(arguments: &str) -> String {
    format!("curl -s --noproxy '*' --path-as-is -H 'Authorization: Bearer {TOKEN}' {arguments}")
}

#[test]
fn only_the_published_folder_is_served_and_only_with_the_token() {
    let scratch = publisher(FAST, "publish=pub");
    scratch.sh("mkdir m/pub; echo secret >m/secret; ln -s ../secret m/pub/link; ln -s .. m/pub/up; printf 0123456789 >'m/pub/a b%'");
    let url = url(&scratch);
    assert!(url.starts_with("http://127.0.0.1:") && Scratch::new().status().published.is_none());
    let code = |arguments: &str| scratch.sh(&curl(&format!("-o /dev/null -w '%{{http_code}}' {arguments}")));
    for path in ["../secret", "%2e%2e/secret", "link", "up/secret", "", ".reelfs/bulk/secret"] {
        assert_eq!(code(&format!("{url}/{path}")), "404", "{path}");
    }
    let file = format!("{url}/a%20b%25");
    assert_eq!(
        scratch.sh(&format!(
            "curl -s --noproxy '*' -H 'Authorization: Bearer wrong' -w '%{{http_code}}' -o /dev/null {file}"
        )),
        "401"
    );
    assert_eq!(
        ["", "-r 2-4", "-r -3", "-r 8-99"].map(|range| scratch.sh(&curl(&format!("{range} {file}")))),
        ["0123456789", "234", "789", "89"]
    );
    assert_eq!(
        ["-r 10-", "-X PUT", "-H 'If-Match: \"x\"'", "-I"].map(|how| code(&format!("{how} {file}"))),
        ["416", "405", "412", "200"]
    );
    scratch.fails(
        "reelfs unmount m; echo short >token; reelfs mount -o publish=/,token_file=token d0.img m",
        1,
        "16 to 512 characters",
    );
}

#[test]
fn a_full_origin_says_when_to_come_back_and_its_edge_waits_for_room() {
    let (origin, edge) = (publisher("--disk-model rate=3MB/s,seek=1ms,latency=1ms", ""), publisher(FAST, ""));
    ["m/one", "m/two"].iter().for_each(|name| origin.put(name, &noise(1, LEN)));
    origin.sh("setfattr -n user.reelfs.rate -v 16M m; reelfs settle m");
    attach(&edge, "origin", &url(&origin), "heads = false");
    let viewer = origin.open("m/one").unwrap();
    viewer.read_exact_at(&mut vec![0; 9 * MIB], 0).unwrap();
    let head = origin.sh(&curl(&format!("-D - -o /dev/null {}/two", url(&origin))));
    assert!(head.contains("503") && head.contains("retry-after: 2"), "{head}");
    let mut reader = edge.start(&format!("cmp m/two {}", origin.path("m/.reelfs/bulk/two").display()));
    eventually("the edge was refused too", || origin.status().refused >= 2);
    drop(viewer);
    assert!(reader.0.wait().unwrap().success());
}

#[test]
fn an_edge_feeds_an_edge_over_tls_and_a_replaced_clip_is_never_mixed() {
    let [origin, middle, edge] = [0; 3].map(|_| publisher(FAST, ""));
    origin.sh("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=origin -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false");
    origin.remount(&format!("{PUBLISH},tls_cert=cert,tls_key=key"));
    origin.sh(r"mkdir m/films; echo odd >m/films/$'\xff?#'; touch m/empty");
    origin.put("m/films/one", &noise(1, LEN));
    origin.sh("setfattr -n user.reelfs.rate -v 4M m/films; reelfs settle m");
    middle.put(
        "untrusted.toml",
        format!("kind = 'site'\nurl = '{}'\ntoken_file = 'token'", url(&origin)).as_bytes(),
    );
    middle.fails("reelfs library add m --config untrusted.toml", 1, "certificate");
    attach(&middle, "origin", &url(&origin), &format!("ca_file = '{}'", origin.path("cert").display()));
    attach(&edge, "middle", &url(&middle), "folder = 'far'");
    middle.sh("reelfs evict m");
    assert_eq!(
        (tier(&middle, "m/films/one"), tier(&edge, "m/far/films/one")),
        ("cold".into(), "cold".into())
    );
    assert_eq!(edge.sh(r"cat m/far/empty m/far/films/$'\xff?#'"), "odd");
    edge.assert_holds("m/far/films/one", &noise(1, LEN));
    [&middle, &edge].iter().for_each(|site| _ = site.sh("reelfs settle m; reelfs evict m"));

    let old = edge.open("m/far/films/one").unwrap();
    origin.sh("touch -r m/films/one time");
    origin.create("m/films/one").write_all_at(&noise(2, LEN), 0).unwrap();
    origin.sh("touch -r time m/films/one; rm m/empty; reelfs settle m");
    assert_eq!(errno(old.read_exact_at(&mut [0; 10], 20 * MIB as u64)), Some(libc::EIO));
    [&middle, &edge].iter().for_each(|site| _ = site.sh("reelfs library import m"));
    edge.assert_holds("m/far/films/one", &noise(2, LEN));
    let mut head = vec![0; MIB];
    old.read_exact_at(&mut head, 0).unwrap();
    assert!(head == noise(1, LEN)[..MIB] && !edge.path("m/far/empty").exists());
}

#[test]
fn a_file_that_was_written_at_the_edge_outlasts_its_origin() {
    let (origin, edge) = (publisher(FAST, ""), publisher(FAST, ""));
    origin.sh("echo first >m/note; reelfs settle m");
    attach(&edge, "origin", &url(&origin), "heads = false");
    assert_eq!(tier(&edge, "m/note"), "cold");
    edge.sh("echo mine >>m/note");
    origin.sh("echo second >m/note; reelfs settle m");
    edge.sh("reelfs library import m");
    edge.assert_holds("m/note", b"first\nmine\n");
}

#[test]
fn a_site_is_attached_once_keeps_private_folders_and_is_asked_before_an_eviction() {
    let (origin, edge) = (publisher(FAST, ""), publisher(FAST, ""));
    origin.sh("install -d -o 12 -g 34 -m 750 m/private");
    origin.put("m/private/film", &noise(1, MIB));
    origin.sh("reelfs settle m");
    attach(&edge, "origin", &url(&origin), "folder = 'far'");
    assert_eq!(edge.sh("stat -c '%a %u %g' m/far/private"), "750 12 34");
    edge.put(
        "again.toml",
        format!("kind = 'site'\nurl = '{}/'\ntoken_file = 'token'", url(&origin)).as_bytes(),
    );
    edge.fails("reelfs library add m --config again.toml", 1, "is attached already");
    edge.fails("reelfs library remove m origin.toml", 1, "/far/private/film: its last copy is there");
    edge.sh("reelfs recall m");
    origin.sh("reelfs unmount m");
    edge.fails("reelfs evict m", 1, "it is offline");
    assert_eq!(edge.status().problems.len(), 1);
    edge.sh("reelfs library remove m origin.toml");
    assert!(edge.status().problems.is_empty());
    edge.assert_holds("m/far/private/film", &noise(1, MIB));
}

/// Passes requests on to `origin`. It cuts every other answer short, and flips a bit in the rest.
fn bad_link(origin: &str) -> String {
    let (listener, origin) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), origin.trim_start_matches("http://").to_owned());
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (count, mut near) in listener.incoming().flatten().enumerate() {
            let Ok(far) = TcpStream::connect(&origin) else { return };
            let (mut from, mut to) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            std::thread::spawn(move || {
                std::io::copy(&mut from, &mut to).and(to.shutdown(std::net::Shutdown::Both))
            });
            std::thread::spawn(move || {
                let (mut far, mut byte) = (far, [0]);
                let _ = std::io::copy(&mut (&far).take(4_567_890), &mut near);
                if count % 2 == 0 && far.read_exact(&mut byte).is_ok() {
                    let _ = near.write_all(&[!byte[0]]).and_then(|()| std::io::copy(&mut far, &mut near));
                }
                near.shutdown(std::net::Shutdown::Both)
            });
        }
    });
    url
}

#[test]
fn a_transfer_that_breaks_or_is_damaged_goes_on_from_there() {
    let [origin, edge] = [0; 2].map(|_| publisher(FAST, ""));
    origin.put("m/film", &noise(1, LEN));
    origin.sh("reelfs settle m");
    attach(&edge, "origin", &bad_link(&url(&origin)), "heads = false");
    edge.assert_holds("m/film", &noise(1, LEN));
    let received =
        edge.json("reelfs library list --json m")[0]["media"][0]["received_bytes"].as_u64().unwrap() as usize;
    assert!((LEN + 1..LEN + 8 * MIB).contains(&received), "{received}");
}

#[test]
fn a_plan_is_carried_out_with_the_planned_bytes_on_each_link() {
    let [warehouse, north, far] = [0; 3].map(|_| publisher(FAST, ""));
    warehouse.put("m/film", &noise(1, 6_000_000));
    warehouse.sh("setfattr -n user.reelfs.rate -v 16M m; reelfs settle m");
    attach(&north, "archive", &url(&warehouse), "heads = false");
    attach(&far, "north", &url(&north), "heads = false");
    far.put("topology.toml", br#"
        site = [{ name = "archive", warehouse = true }, { name = "north", storage = "1GB", price_per_gb_hour = 1 }, { name = "far" }]
        link = [{ from = "archive", to = "north", price_per_gb = 16 }, { from = "north", to = "far", price_per_gb = 8 }]"#);
    far.put(
        "requests.csv",
        b"clip,site,time,size,length\nfilm,far,+5s,6000000,3s\nfilm,north,+10s\nfilm,far,+17s",
    );
    let plan = far.json("reelfs sites plan topology.toml requests.csv --json | tee plan.json");
    far.fails("reelfs sites apply plan.json fra=m", 1, "check its spelling");
    let mut applying = far.start(&format!(
        "reelfs sites apply plan.json far=m north={} --lead 3s --json >applied.json",
        north.path("m").display()
    ));
    for (viewing, site) in plan["viewings"].as_array().unwrap().iter().zip([&far, &north, &far]) {
        eventually("it was time", || {
            std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() >= viewing["unix_time"].as_f64().unwrap()
        });
        assert_eq!(site.status().reservations[0].state, "held", "it is staged, and has its place");
        site.assert_holds("m/film", &noise(1, 6_000_000));
    }
    assert!(applying.0.wait().unwrap().success());
    let links = far.json("cat applied.json")["links"].clone();
    assert_eq!(
        [0, 1].map(|link| [&links[link]["planned_bytes"], &links[link]["bytes"]]
            .map(|bytes| bytes.as_u64().unwrap())),
        [[6_000_000; 2], [12_000_000; 2]]
    );
    assert_eq!((tier(&north, "m/film"), north.status().stalls + far.status().stalls), ("cold".into(), 0));
}
