use super::Maintenance;
use crate::disk::DiskId;
use crate::layout::Redundancy;
use crate::units::MIB;
use crate::volume::tests::bench::{Shelf, eventually, me, noise};
use crate::volume::tests::parts::UpToFiles;

#[test]
fn a_replacement_disk_is_rebuilt_well_enough_to_stand_in_for_another() {
    let mut shelf = Shelf::new(Redundancy::Parity, &[64; 3]);
    let parts = UpToFiles::start(&shelf);
    let below = &parts.below;
    let maintenance = Maintenance::new(&below.io, &below.store, &below.meta, &parts.streams, &parts.files);
    maintenance.start();
    let bytes = noise(1, 6 * MIB);
    let handle = parts.write("film", &bytes);
    handle.sync(&me()).unwrap();
    let ino = handle.ino();
    drop(handle);

    maintenance.disks().replace_disk(DiskId(1), &shelf.blank(64), true).unwrap();
    eventually("the rebuild ended", || maintenance.tasks().is_empty());
    below.io.fail(DiskId(0), "the test says so");
    assert!(parts.content(ino) == bytes);
    below.io.stop();
    maintenance.stop();
}
