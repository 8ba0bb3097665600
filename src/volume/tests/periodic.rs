//! Clips as matrices: their bytes, their reservations, and what happens to both when things change.

use super::bench::{Mounted, Shelf, WRITE, eventually, me, noise, seeds};
use crate::caller::Caller;
use crate::catalog::{Attrs, Ino, Kind, Rename};
use crate::disk::DiskId;
use crate::file;
use crate::file::OpenMode;
use crate::layout::Redundancy;
use crate::maintenance::PeriodError;
use crate::report::Feed;
use crate::schedule::Refusal;
use crate::units::MIB;
use crate::volume::Change;
use crate::volume::Error;
use crate::volume::Result;
use crate::volume::XattrMode;

const PLAY: OpenMode = OpenMode { read: true, write: false, truncate: false, bulk: false };
const LEN: u64 = 9 * MIB + 12_345;

fn with_film(redundancy: Redundancy, layout: &str, options: &str) -> (Shelf, Mounted, Ino, Vec<u8>) {
    let (shelf, bytes) = (Shelf::new(redundancy, &[64; 4]), noise(1, LEN));
    let volume = shelf.try_mount(options).unwrap();
    volume.put("film", &bytes);
    let ino = volume.find("film");
    [("rate", "4M"), ("layout", layout)]
        .iter()
        .for_each(|(name, value)| volume.set(ino, name, value).unwrap());
    (shelf, volume, ino, bytes)
}

fn is_on_air(volume: &Mounted, ino: Ino) -> bool {
    volume.xattrs().get(ino, b"user.reelfs.next_start", &me()).is_ok()
}

#[test]
fn every_placement_keeps_its_bytes_and_its_reservation_and_is_undone() {
    for redundancy in [Redundancy::None, Redundancy::Mirror, Redundancy::Parity, Redundancy::Parity2] {
        for (layout, period) in ["horizontal", "vertical", "clustered"]
            .into_iter()
            .flat_map(|layout| ["7s", "1m"].map(|period| (layout, period)))
        {
            println!("{redundancy} {layout} {period}");
            let (shelf, volume, ino, bytes) = with_film(redundancy, layout, "");
            let (free, modified) =
                (volume.meta().capacity().1, volume.names().stat(ino).unwrap().attrs.modified);
            volume.set(ino, "period", period).unwrap();
            volume.rest();
            assert!(
                layout == "clustered" || volume.meta().capacity().1 + LEN / 2 > free,
                "it is stored once"
            );
            let load = volume.io().load();
            volume.unmount();
            shelf.assert_whole();

            shelf.disks[..redundancy.tolerance()]
                .iter()
                .for_each(|disk| disk.set(|faults| faults.dead = true));
            let volume = shelf.try_mount("degraded").unwrap();
            assert!(is_on_air(&volume, ino) && load > 0.0 && volume.status().memory.reserved_bytes > 0);
            volume.assert_holds("film", &bytes);
            volume.xattrs().remove(ino, b"user.reelfs.period", &me()).unwrap();
            volume.rest();
            assert!(
                !is_on_air(&volume, ino)
                    && volume.io().load() == 0.0
                    && volume.info(ino).unwrap().extents < 6
            );
            volume.assert_holds("film", &bytes);
            assert_eq!(volume.names().stat(ino).unwrap().attrs.modified, modified);
        }
    }
}

#[test]
fn each_placement_is_admitted_by_its_own_formula() {
    let admitted = |layout| {
        let shelf = Shelf::new(Redundancy::None, &[256; 4]);
        let volume = shelf.mount();
        let is_taken = |clip: &u32| {
            let ino = volume.create(&clip.to_string()).unwrap().ino();
            volume.names().change(ino, Change { size: Some(4_800_000), ..Change::default() }, &me()).unwrap();
            [("rate", "8M"), ("layout", layout), ("period", "2400ms")]
                .iter()
                .all(|(name, value)| volume.set(ino, name, value).is_ok())
        };
        (0..).take_while(is_taken).count()
    };
    // Two phases make a column of 1.2 MB, and 556 ms of each round of 600 can be booked. A whole column
    // takes 21.1 ms, on one of four disks; a quarter takes 12.1 ms, on each.
    assert_eq!(["horizontal", "clustered", "vertical"].map(admitted), [4 * 26, 4 * 26, 46]);
}

#[test]
fn a_period_that_does_not_fit_is_refused_and_changes_nothing() {
    let (_shelf, volume, ino, _) = with_film(Redundancy::None, "horizontal", "memory=40M");
    volume.put("note", b"no clip");
    assert_eq!(volume.set(volume.find("note"), "period", "5m"), Err(Error::Period(PeriodError::NoRate)));
    assert_eq!(volume.set(ino, "period", "10ms"), Err(Error::Period(PeriodError::Unsuitable)));
    assert_eq!(volume.set(ino, "period", "5"), Err(Error::File(file::Error::Invalid)));
    volume.put("long", &noise(2, 60 * MIB));
    volume.set(volume.find("long"), "rate", "4M").unwrap();
    assert!(matches!(volume.set(Ino::ROOT, "period", "5s"), Err(Error::File(file::Error::Busy(_)))));
    assert!(
        volume.status().periodic.is_empty()
            && volume.xattrs().get(ino, b"user.reelfs.period", &me()).is_err()
    );
}

#[test]
fn clips_inherit_a_folders_period_and_a_deleted_one_gives_its_time_back() {
    let (_shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "");
    [("period", "9s"), ("rate", "2M")]
        .iter()
        .for_each(|(name, value)| volume.set(Ino::ROOT, name, value).unwrap());
    volume.put("later", &bytes);
    volume.rest();
    assert!(is_on_air(&volume, ino) && is_on_air(&volume, volume.find("later")));
    volume.set(ino, "period", "0").unwrap();
    volume.names().unlink(Ino::ROOT, b"later", false).unwrap();
    assert!(volume.io().load() == 0.0 && volume.status().periodic.is_empty());
}

#[test]
fn a_matrix_can_be_written_to_and_cut_and_becomes_one_again() {
    let (_shelf, volume, ino, mut bytes) = with_film(Redundancy::Parity, "horizontal", "");
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    volume.names().open_file(ino, WRITE, &me()).unwrap().write(LEN - 3, b"a new tag", &me()).unwrap();
    bytes.splice(LEN as usize - 3.., *b"a new tag");
    for len in [LEN + 6, 5 * MIB] {
        volume.rest();
        assert!(is_on_air(&volume, ino));
        volume.names().change(ino, Change { size: Some(len), ..Change::default() }, &me()).unwrap();
        volume.assert_holds("film", &bytes[..len as usize]);
    }
}

#[test]
fn a_matrix_is_rebuilt_and_moves_off_a_disk_that_leaves() {
    let (mut shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "");
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    volume.maintenance().disks().replace_disk(DiskId(1), &shelf.blank(64), true).unwrap();
    volume.rest();
    volume.maintenance().disks().remove_disk(DiskId(2), true).unwrap();
    volume.rest();
    assert!(is_on_air(&volume, ino) && volume.info(ino).unwrap().disks == [0, 1, 3]);
    volume.assert_holds("film", &bytes);
    volume.unmount();
    shelf.assert_whole();
}

#[test]
fn a_power_cut_leaves_a_clip_in_one_order_or_the_other() {
    for seed in seeds(16) {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (shelf, volume, ino, bytes) =
            with_film(Redundancy::Parity, ["horizontal", "vertical"][seed as usize % 2], "");
        volume.rest();
        shelf.power.cut_after(random.i64(1..120));
        let outcome = ["9s", "0", "4s"]
            .iter()
            .try_for_each(|period| volume.set(ino, "period", period).and_then(|()| Ok(volume.try_rest()?)));
        assert!(outcome.is_ok() || !shelf.power.is_on());
        drop(volume);
        let shelf = shelf.after_power_cut(&mut random);
        let volume = shelf.mount();
        volume.assert_holds("film", &bytes);
        volume.rest();
        let period = crate::meta::settings::period_of(&volume.meta().view(), ino);
        assert_eq!(
            (is_on_air(&volume, ino), volume.names().inode_count()),
            (period.is_some_and(|period| !period.is_zero()), 2)
        );
        volume.assert_holds("film", &bytes);
    }
}

#[test]
fn a_viewer_plays_on_from_its_buffer_when_the_clip_is_turned_under_it() {
    let (shelf, volume, ino, bytes) = with_film(Redundancy::None, "horizontal", "");
    volume.rest();
    let viewer = volume.names().open_file(ino, PLAY, &me()).unwrap();
    (0..3).for_each(|block| drop(viewer.read(block * MIB, MIB as usize, &me()).unwrap()));
    eventually("its buffer was full", || volume.status().streams[0].buffered_bytes == LEN - 3 * MIB);
    volume.set(ino, "period", "9s").unwrap();
    volume.rest();
    let before = shelf.traffic().0;
    assert!(*viewer.read(3 * MIB, MIB as usize, &me()).unwrap() == bytes[3 * MIB as usize..4 * MIB as usize]);
    assert_eq!(shelf.traffic().0, before);
}

#[test]
fn a_phase_plays_through_the_death_of_a_disk() {
    let (shelf, volume, ino, bytes) = with_film(Redundancy::Parity, "horizontal", "private_below=0");
    volume.set(ino, "period", "2s").unwrap();
    volume.rest();
    let viewer = volume.names().open_file(ino, PLAY, &me()).unwrap();
    for at in (0..2_400_000).step_by(100_000) {
        shelf.disks[1].set(|faults| faults.dead = at > 0);
        assert!(*viewer.read(at as u64, 100_000, &me()).unwrap() == bytes[at..at + 100_000]);
    }
    assert_eq!(volume.status().streams[0].feed, Feed::Phase);
}

const ALICE: u32 = 61001;
const BOB: u32 = 61002;
const CAROL: u32 = 61003;

fn user(uid: u32) -> Caller {
    Caller::new(0, uid, true)
}

fn set_as(volume: &Mounted, uid: u32, ino: Ino, name: &str, value: &str) -> Result<()> {
    let name = format!("user.reelfs.{name}");
    volume.xattrs().set(ino, name.as_bytes(), value.as_bytes(), XattrMode::Any, &user(uid))
}

fn setting(volume: &Mounted, ino: Ino, name: &str) -> Option<String> {
    let value = volume.xattrs().get(ino, format!("user.reelfs.{name}").as_bytes(), &me()).ok()?;
    Some(String::from_utf8(value).unwrap())
}

fn make(volume: &Mounted, folder: Ino, name: &str, attrs: Attrs) -> Ino {
    volume.names().make(folder, Some(name.as_bytes()), attrs, None, &me()).unwrap().ino
}

fn folder_of(volume: &Mounted, uid: u32, name: &str) -> Ino {
    make(volume, Ino::ROOT, name, Attrs::new(Kind::Folder, 0o777, uid, uid))
}

fn resize(volume: &Mounted, ino: Ino, len: u64) {
    volume.names().change(ino, Change { size: Some(len), ..Change::default() }, &me()).unwrap();
}

/// A clip of holes. At 8 Mb/s and a period of 2.4 s, it takes 2.2% of each of four disks.
fn clip_of(volume: &Mounted, uid: u32, folder: Ino, name: &str) -> Ino {
    let ino = make(volume, folder, name, Attrs::new(Kind::File, 0o644, uid, uid));
    resize(volume, ino, 4_800_000);
    ino
}

fn shelf_for_clips() -> Shelf {
    let shelf = Shelf::new(Redundancy::None, &[256; 4]);
    let volume = shelf.mount();
    volume.set(Ino::ROOT, "rate", "8M").unwrap();
    volume.set(Ino::ROOT, "layout", "vertical").unwrap();
    volume.unmount();
    shelf
}

/// Has `setter` make clips of `owner` periodic until that fails.
fn book_all(volume: &Mounted, setter: u32, owner: u32) -> Error {
    let book = |number: u32| {
        let clip = clip_of(volume, owner, Ino::ROOT, &format!("{setter}-{owner}-{number}"));
        set_as(volume, setter, clip, "period", "2400ms").err()
    };
    (0..).find_map(book).unwrap()
}

/// The booked part of a disk at its modelled speed, which a busy host does not change.
fn modelled_load(volume: &Mounted) -> f64 {
    let load = volume.io().stats(DiskId(0)).load;
    load.booked / load.slowdown
}

#[track_caller]
fn assert_load(volume: &Mounted, limit: f64) {
    let load = modelled_load(volume);
    assert!(limit - 0.03 < load && load <= limit, "the load is {load}, and the limit {limit}");
}

#[test]
fn ordinary_users_book_up_to_their_limits_in_this_mount_and_the_next() {
    let shelf = shelf_for_clips();
    let volume = shelf.try_mount("book_per_user=10%,book_all_users=15%").unwrap();
    assert!(matches!(
        book_all(&volume, ALICE, ALICE),
        Error::File(file::Error::Busy(Refusal::UserLimit { uid: ALICE, .. }))
    ));
    assert_load(&volume, 0.10);
    let first = volume.find(&format!("{ALICE}-{ALICE}-0"));
    assert!(matches!(set_as(&volume, ALICE, first, "rate", "80M"), Err(Error::File(file::Error::Busy(_)))));
    assert!(matches!(
        book_all(&volume, BOB, BOB),
        Error::File(file::Error::Busy(Refusal::AllUsersLimit { .. }))
    ));
    assert_load(&volume, 0.15);
    volume.unmount();
    for (options, limit) in [("book_all_users=5%", 0.05), ("book_per_user=0%", 0.0), ("", 0.15)] {
        let volume = shelf.try_mount(options).unwrap();
        assert_load(&volume, limit);
        volume.unmount();
    }
}

#[test]
fn users_share_only_what_administrators_leave() {
    let shelf = shelf_for_clips();
    let volume = shelf.try_mount("book_per_user=100%").unwrap();
    let films = folder_of(&volume, CAROL, "films");
    for number in 0..28 {
        clip_of(&volume, CAROL, films, &number.to_string());
    }
    volume.set(films, "period", "2400ms").unwrap();
    let approved = modelled_load(&volume);
    assert!(approved > 0.55);
    book_all(&volume, ALICE, ALICE);
    assert_load(&volume, approved + (1.0 - approved) / 2.0);
    volume.unmount();
    assert_load(&shelf.try_mount("book_per_user=0%").unwrap(), approved + 1e-9);
}

#[test]
fn no_way_around_the_limit_is_open() {
    let shelf = shelf_for_clips();
    let volume = shelf.try_mount("book_per_user=5%").unwrap();
    let shown = folder_of(&volume, 0, "shown");
    volume.set(shown, "period", "2400ms").unwrap();
    // Clips that are made in an administrator's periodic folder, or moved there.
    for number in 0..3 {
        clip_of(&volume, ALICE, shown, &format!("made{number}"));
        let name = format!("moved{number}");
        clip_of(&volume, ALICE, Ino::ROOT, &name);
        let name = name.as_bytes();
        volume
            .names()
            .rename_for_user((Ino::ROOT, name), (shown, name), Rename::NoReplace, &user(ALICE))
            .unwrap();
    }
    volume.rest();
    assert_load(&volume, 0.05);

    // A clip that is given to her.
    let given = clip_of(&volume, 0, Ino::ROOT, "given");
    volume.set(given, "period", "2400ms").unwrap();
    volume.names().change(given, Change { uid: Some(ALICE), ..Change::default() }, &me()).unwrap();
    assert_load(&volume, 0.05);

    // Approved clips that grow: her own, and one of root's that she may write to.
    let own = clip_of(&volume, ALICE, Ino::ROOT, "own");
    let open = clip_of(&volume, 0, Ino::ROOT, "open");
    volume.names().change(open, Change { mode: Some(0o666), ..Change::default() }, &me()).unwrap();
    for clip in [own, open] {
        volume.set(clip, "period", "2400ms").unwrap();
        resize(&volume, clip, 48_000_000);
    }
    volume.rest();
    assert_load(&volume, 0.05);
}

#[test]
fn only_a_file_s_owner_and_administrators_decide_its_settings() {
    let shelf = Shelf::new(Redundancy::None, &[64; 4]);
    let volume = shelf.mount();
    let hers = folder_of(&volume, ALICE, "hers");
    let (own, foreign) = (clip_of(&volume, ALICE, hers, "own"), clip_of(&volume, BOB, hers, "foreign"));
    for (name, of_root, of_alice) in
        [("rate", "2M", "4M"), ("layout", "vertical", "clustered"), ("pin", "1", "0"), ("period", "0", "1m")]
    {
        volume.set(Ino::ROOT, name, of_root).unwrap();
        set_as(&volume, ALICE, hers, name, of_alice).unwrap();
        assert_eq!(setting(&volume, own, name).unwrap(), of_alice);
        assert_eq!(setting(&volume, foreign, name).unwrap(), of_root);
        assert_eq!(set_as(&volume, ALICE, foreign, name, of_alice), Err(Error::Forbidden));
        let whole_name = format!("user.reelfs.{name}");
        assert_eq!(
            volume.xattrs().remove(Ino::ROOT, whole_name.as_bytes(), &user(ALICE)),
            Err(Error::Forbidden)
        );
    }
    assert_eq!(volume.maintenance().periodic().clips(), [own]);

    // An administrator's setting on her folder reaches everyone, until she replaces it.
    volume.set(hers, "rate", "3M").unwrap();
    volume.unmount();
    let volume = shelf.mount();
    assert_eq!(setting(&volume, foreign, "rate").unwrap(), "3M");
    assert!(!String::from_utf8(volume.xattrs().names(hers, true).unwrap()).unwrap().contains("trusted"));
    set_as(&volume, ALICE, hers, "rate", "5M").unwrap();
    assert_eq!(setting(&volume, foreign, "rate").unwrap(), "2M");
}

#[test]
fn another_user_s_link_leaves_a_file_s_settings_alone() {
    let shelf = Shelf::new(Redundancy::None, &[64; 4]);
    let volume = shelf.mount();
    let [films, live, plain] = ["films", "live", "plain"].map(|name| folder_of(&volume, 0, name));
    volume.set(films, "rate", "2M").unwrap();
    volume.set(live, "rate", "10G").unwrap();
    let film = clip_of(&volume, BOB, films, "film");
    let rate = |volume: &Mounted| setting(volume, film, "rate").unwrap();

    volume.names().link_for_user(film, plain, b"link", &user(ALICE)).unwrap();
    assert_eq!(rate(&volume), "2M");
    volume
        .names()
        .rename_for_user((plain, b"link"), (live, b"link"), Rename::NoReplace, &user(ALICE))
        .unwrap();
    assert_eq!(rate(&volume), "2M");
    volume.unmount();
    let volume = shelf.mount();
    assert_eq!(rate(&volume), "2M");
    volume.names().link_for_user(film, live, b"his own", &user(BOB)).unwrap();
    assert_eq!(rate(&volume), "10G");
}
