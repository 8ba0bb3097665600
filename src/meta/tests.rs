use super::{Event, Meta};
use crate::layout::Redundancy;
use crate::volume::tests::bench::{Shelf, me};
use crate::volume::tests::parts::UpToMeta;
use std::sync::mpsc;

#[test]
fn what_was_synced_outlives_a_power_cut() {
    for seed in 0..4 {
        let shelf = Shelf::new(Redundancy::Parity, &[32; 3]);
        let before = UpToMeta::start(&shelf);
        let ino = before.create("synced");
        before.meta.sync(&me()).unwrap();
        let survivors = shelf.after_power_cut(&mut fastrand::Rng::with_seed(seed));
        drop(before);
        assert_eq!(UpToMeta::start(&survivors).meta.path(ino).trim_start_matches('/'), "synced");
    }
}

#[test]
fn an_unlinked_inode_stays_while_it_is_held_and_subscribers_hear_when_it_goes() {
    let parts = UpToMeta::start(&Shelf::new(Redundancy::None, &[32]));
    let (sender, dropped) = mpsc::channel();
    parts.meta.subscribe(move |event| {
        if let Event::Dropped { ino, .. } = event {
            sender.send(ino).unwrap();
        }
    });
    let attrs = crate::catalog::Attrs::new(crate::catalog::Kind::File, 0o644, 0, 0);
    let ino = parts.meta.edit().create(crate::catalog::Ino::ROOT, None, attrs).unwrap();
    Meta::hold(parts.meta.view().get(ino).unwrap());
    parts.meta.drop_if_unused(&mut parts.meta.edit(), ino);
    assert!(dropped.try_recv().is_err());
    parts.meta.forget(ino, 1);
    assert_eq!(dropped.try_recv(), Ok(ino));
    assert!(parts.meta.view().get(ino).is_err());
}
