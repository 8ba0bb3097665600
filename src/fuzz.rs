//! What the fuzz targets in `tools/fuzz` call. Each puts its input behind valid checksums, which a
//! fuzzer would never find, and must neither panic nor hang.

use crate::catalog::superblock::{Overwritten, SMALLEST_DISK, Superblock};
use crate::catalog::{Salvage, assemble, load, log};
use crate::disk::model::{ModelDisk, Power};
use crate::disk::{BLOCK, Buffer, Disk};
use crate::offline::FormatOptions;
use crate::offline::Repair;
use crate::offline::check_disks;
use crate::offline::format_disks;
use crate::volume::MountOptions;
use crate::volume::Opened;
use crate::volume::Volume;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Below the room of the smallest log.
const LONGEST_LOG: usize = 512 << 10;

fn blank_disk() -> Arc<ModelDisk> {
    ModelDisk::new("model", SMALLEST_DISK, &Power::new())
}

pub fn superblock(bytes: &[u8]) {
    let _ = Superblock::decode(bytes);
    let Ok(superblock) = Superblock::decode_body(bytes) else { return };
    let disks: Vec<Arc<dyn Disk>> = vec![blank_disk()];
    disks[0].write(0, &[&superblock.encode()]).expect("the disk works");
    let _ = check_disks(Opened::from(disks), Repair::Yes, &|_, _| {});
}

/// A new volume whose log has been replaced by what `frames` makes for the log's id.
fn with_log(frames: impl FnOnce(u64) -> Vec<u8>) -> Vec<Arc<dyn Disk>> {
    static FORMATTED: LazyLock<Vec<Arc<ModelDisk>>> = LazyLock::new(|| {
        let disks = vec![blank_disk(), blank_disk(), blank_disk()];
        let options =
            FormatOptions { disk_model: Some(crate::DiskModel::INSTANT), ..FormatOptions::default() };
        format_disks(&Vec::from_iter(disks.iter().map(|disk| disk.clone() as _)), &options)
            .expect("the disks work");
        disks
    });
    let disks: Vec<Arc<dyn Disk>> =
        FORMATTED.iter().map(|disk| disk.only_flushed(&Power::new()) as _).collect();
    let mut frames = Some(frames);
    let mut bytes = Vec::new();
    for disk in &disks {
        let mut superblock = Superblock::read(&**disk).expect("it was just written").superblock;
        let place = &mut superblock.config.log;
        let own = disks.iter().position(|other| Arc::ptr_eq(other, disk));
        bytes.extend(frames.take().map(|frames| frames(place.id)).unwrap_or_default());
        bytes.truncate(LONGEST_LOG);
        for copy in place.copies.iter().filter(|copy| Some(copy.disk.index()) == own) {
            disk.write(copy.pieces[0].start, &[&Buffer::padded(&bytes)]).expect("the disk works");
        }
        place.clean = false;
        disk.write(0, &[&superblock.encode()]).expect("the disk works");
    }
    disks
}

/// The input is the records of one frame. Whatever they are, a repair must leave a volume that mounts.
pub fn checkpoint(bytes: &[u8]) {
    let disks = with_log(|id| log::frame(id, 0, bytes));
    check_disks(Opened::from(disks.clone()), Repair::Yes, &|_, _| {}).expect("a repair succeeds");
    let volume =
        Volume::open(Opened::from(disks), &MountOptions::default()).expect("a repaired volume mounts");
    volume.status();
    volume.close().expect("the disks work");
}

/// The input is frames, each a byte for how it is damaged, a byte for its length, and its records.
pub fn journal(mut bytes: &[u8]) {
    let disks = with_log(|id| {
        let mut frames = Vec::new();
        while let [damage, len, rest @ ..] = bytes {
            let payload;
            (payload, bytes) = rest.split_at(rest.len().min(usize::from(*len)));
            let mut frame = log::frame(id, frames.len() as u64, payload);
            frame[usize::from(damage & 63)] ^= damage & 192;
            frames.extend(frame);
            if frames.len() > 32 * BLOCK as usize {
                break;
            }
        }
        frames
    });
    let assembly = assemble(disks, Overwritten::LeaveAlone).expect("the superblocks are whole");
    let salvaged = load(&assembly, Salvage::Yes).expect("salvaging always leaves something");
    assert_eq!(load(&assembly, Salvage::No).is_ok(), salvaged.losses.is_empty());
}

pub fn container(bytes: &[u8]) {
    struct Bytes<'a>(&'a [u8]);

    impl crate::media::Source for Bytes<'_> {
        fn size(&self) -> u64 {
            self.0.len() as u64
        }

        fn read_at(&self, offset: u64, into: &mut [u8]) -> std::io::Result<()> {
            into.copy_from_slice(&self.0[offset as usize..][..into.len()]);
            Ok(())
        }
    }

    if let Ok(clip) = crate::media::probe(&Bytes(bytes), Duration::from_millis(500)) {
        assert!(clip.rate >= clip.mean && clip.mean.bits_per_second() > 0);
    }
}

/// A request on the admin socket, and the text that users type.
pub fn admin(bytes: &[u8]) {
    let _ = (
        crate::control::read_request(bytes),
        crate::library::medium::read_manifest(bytes),
        crate::site::read_tree(bytes),
    );
    let text = String::from_utf8_lossy(bytes);
    let _ = crate::plan::parse(&text, false);
    // Either file beside a sound one of the other kind, so that what is read is planned too.
    let sound_topology = include_str!("../docs/examples/topology.toml");
    let sound_requests = include_str!("../docs/examples/requests.csv");
    for (topology, requests) in [(&*text, sound_requests), (sound_topology, &*text)] {
        let _ = crate::plan::Topology::parse(topology)
            .and_then(|topology| topology.plan_text(requests, std::time::UNIX_EPOCH, Default::default()));
    }
    let _ =
        (text.parse::<MountOptions>(), text.parse::<crate::DiskModel>(), text.parse::<crate::units::Rate>());
}

/// Every seed and every find is a test: each target must come to its end on all of them.
#[test]
fn kept_inputs_pass() {
    type Target = fn(&[u8]);
    let targets: [(_, Target); 5] = [
        ("superblock", superblock),
        ("checkpoint", checkpoint),
        ("journal", journal),
        ("container", container),
        ("admin", admin),
    ];
    for (name, target) in targets {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/fuzz/cases").join(name);
        let cases: Vec<_> = std::fs::read_dir(folder).unwrap().map(|case| case.unwrap().path()).collect();
        assert!(!cases.is_empty());
        for case in cases {
            println!("{}", case.display());
            target(&std::fs::read(case).unwrap());
        }
    }
}
