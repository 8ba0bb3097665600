use crate::layout::Redundancy;
use crate::units::MIB;
use crate::volume::tests::bench::{Shelf, me, noise};
use crate::volume::tests::parts::UpToFiles;

#[test]
fn a_reader_sees_queued_writes_and_a_sync_makes_them_outlive_a_power_cut() {
    let shelf = Shelf::new(Redundancy::Parity, &[64; 3]);
    let before = UpToFiles::start(&shelf);
    let mut bytes = noise(1, 3 * MIB + 17);
    let handle = before.write("film", &bytes);
    handle.write(MIB - 2, b"patch", &me()).unwrap();
    bytes[MIB as usize - 2..][..5].copy_from_slice(b"patch");
    let ino = handle.ino();
    assert!(before.content(ino) == bytes);

    handle.sync(&me()).unwrap();
    let survivors = shelf.after_power_cut(&mut fastrand::Rng::with_seed(1));
    drop(handle);
    drop(before);
    assert!(UpToFiles::start(&survivors).content(ino) == bytes);
}

#[test]
fn a_file_that_is_cut_and_grown_again_reads_zeroes_past_the_cut() {
    let parts = UpToFiles::start(&Shelf::new(Redundancy::None, &[64; 2]));
    let mut bytes = noise(2, 2 * MIB);
    let handle = parts.write("film", &bytes);
    handle.sync(&me()).unwrap();
    handle.truncate(1000, false).unwrap();
    handle.truncate(2 * MIB, false).unwrap();
    bytes[1000..].fill(0);
    assert!(parts.content(handle.ino()) == bytes);
}
