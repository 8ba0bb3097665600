use super::{Job, Standing, Tier};
use crate::layout::Redundancy;
use crate::maintenance::Maintenance;
use crate::units::MIB;
use crate::volume::MountOptions;
use crate::volume::tests::bench::{Shelf, eventually, me, noise};
use crate::volume::tests::parts::UpToFiles;

#[test]
fn a_file_with_no_copy_is_not_evicted() {
    let parts = UpToFiles::start(&Shelf::new(Redundancy::None, &[64; 2]));
    let (below, streams, files) = (&parts.below, &parts.streams, &parts.files);
    let maintenance = Maintenance::new(&below.io, &below.store, &below.meta, streams, files);
    let options = MountOptions::default().cold;
    let tier = Tier::new(&below.io, &below.store, &below.meta, streams, files, maintenance.prober(), options);
    let bytes = noise(1, 2 * MIB);
    let handle = parts.write("film", &bytes);
    handle.sync(&me()).unwrap();
    let ino = handle.ino();
    drop(handle);

    let mut evicted = 0;
    let number = tier.submit(Job::Evict { inodes: vec![ino.0] }).unwrap();
    eventually("the job ended", || match tier.standing(number).unwrap() {
        Standing::Running(_) => false,
        Standing::Ended(outcome) => {
            evicted = outcome.files;
            true
        }
    });
    assert_eq!(evicted, 0);
    assert!(parts.content(ino) == bytes);
    assert!(tier.standing(number + 1).is_err());
    below.io.stop();
    tier.stop(false);
}
