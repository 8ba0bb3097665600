//! A volume on model disks, and short ways to use it.

use crate::caller::Caller;
use crate::catalog::{Attrs, Ino, Kind};
use crate::disk::Disk;
use crate::disk::model::{ModelDisk, Power};
use crate::file::Handle;
use crate::file::OpenMode;
use crate::file::Result;
use crate::layout::Redundancy;
use crate::maintenance::NewDisk;
use crate::offline::FormatOptions;
use crate::offline::Repair;
use crate::offline::check_disks;
use crate::offline::format_disks;
use crate::report::{Checked, DiskCondition, Health};
use crate::units::MIB;
use crate::volume::MountOptions;
use crate::volume::Opened;
use crate::volume::Volume;
use crate::volume::XattrMode;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const WRITE: OpenMode = OpenMode { write: true, ..OpenMode::BULK };
/// On disks of 64 MiB it gives elements of two cells.
const MODEL: &str = "rate=100MB/s,seek=16ms,latency=9ms";

const PATIENCE: Duration = Duration::from_secs(60);

pub fn me() -> Caller {
    Caller::internal()
}

/// As many seeds as `REELFS_SEEDS` asks for, from `REELFS_FIRST_SEED` on.
pub fn seeds(default: u64) -> std::ops::Range<u64> {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("REELFS_FIRST_SEED", 0);
    first..first + setting("REELFS_SEEDS", default)
}

pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub struct Shelf {
    pub power: Arc<Power>,
    pub disks: Vec<Arc<ModelDisk>>,
}

impl Shelf {
    /// Formats disks of these sizes in mebibytes.
    pub fn new(redundancy: Redundancy, sizes: &[u64]) -> Self {
        let mut shelf = Self { power: Power::new(), disks: Vec::new() };
        sizes.iter().for_each(|size| drop(shelf.blank(*size)));
        let options = FormatOptions {
            redundancy: Some(redundancy),
            disk_model: MODEL.parse().ok(),
            ..FormatOptions::default()
        };
        format_disks(&shelf.opened().disks, &options).unwrap();
        shelf
    }

    /// Puts another disk on the shelf.
    pub fn blank(&mut self, size: u64) -> NewDisk {
        let disk = ModelDisk::new(&format!("model{}", fastrand::u32(..)), size * MIB, &self.power);
        self.disks.push(disk.clone());
        NewDisk { disk, model: MODEL.parse().ok(), link: None, force: false }
    }

    pub fn opened(&self) -> Opened {
        self.disks.iter().for_each(|disk| disk.reopen());
        Vec::from_iter(self.disks.iter().map(|disk| disk.clone() as Arc<dyn Disk>)).into()
    }

    /// The volume gives up at once on disks that it cannot do without, as a power cut would end it.
    pub fn try_mount(&self, options: &str) -> anyhow::Result<Mounted> {
        let mut options: MountOptions = options.parse()?;
        options.disks.gone_timeout = Duration::ZERO;
        options.disks.outage_wait = Duration::ZERO;
        options.disks.resumes = false;
        Volume::open(self.opened(), &options).map(Mounted)
    }

    /// The volume waits for its disks as a real mount does, but not for long where redundancy can stand in.
    pub fn try_mount_waiting(&self, options: &str) -> anyhow::Result<Mounted> {
        let mut options: MountOptions = options.parse()?;
        options.disks.gone_timeout = Duration::ZERO;
        Volume::open(self.opened(), &options).map(Mounted)
    }

    pub fn mount(&self) -> Mounted {
        self.try_mount("").unwrap()
    }

    pub fn refusal(&self, options: &str) -> String {
        format!("{:#}", self.try_mount(options).err().expect("the mount is refused"))
    }

    pub fn check(&self, repair: bool) -> Checked {
        check_disks(self.opened(), if repair { Repair::Yes } else { Repair::No }, &|_, _| {}).unwrap()
    }

    #[track_caller]
    pub fn assert_whole(&self) {
        let checked = self.check(false);
        assert!(checked.problems.is_empty() && checked.damaged_files.is_empty(), "{checked:?}");
    }

    /// The disks as they would be found after a power cut now.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng) -> Self {
        self.power.cut_after(0);
        let power = Power::new();
        Self { disks: self.disks.iter().map(|disk| disk.after_power_cut(&power, random)).collect(), power }
    }

    /// Bytes read from all disks, and written to them.
    pub fn traffic(&self) -> (u64, u64) {
        self.disks.iter().map(|disk| disk.traffic()).fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
    }
}

/// Dropping it is `kill -9`.
pub struct Mounted(Arc<Volume>);

impl Deref for Mounted {
    type Target = Arc<Volume>;

    fn deref(&self) -> &Arc<Volume> {
        &self.0
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Mounted {
    pub fn unmount(self) {
        self.0.close().unwrap();
    }

    pub fn find(&self, name: &str) -> Ino {
        let ino = self.names().lookup(Ino::ROOT, name.as_bytes()).unwrap().ino;
        self.names().forget(ino, 1);
        ino
    }

    pub fn create(&self, name: &str) -> Result<Handle> {
        let (stat, handle) = self.names().create_file(
            Ino::ROOT,
            Some(name.as_bytes()),
            Attrs::new(Kind::File, 0o644, 0, 0),
            &me(),
        )?;
        self.names().forget(stat.ino, 1);
        Ok(handle)
    }

    pub fn try_put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let handle = self.create(name)?;
        write_all(&handle, 0, bytes)?;
        handle.sync(&me())
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        self.try_put(name, bytes).unwrap();
    }

    pub fn content(&self, ino: Ino) -> Result<Vec<u8>> {
        let (handle, mut bytes) = (self.names().open_file(ino, OpenMode::BULK, &me())?, Vec::new());
        while (bytes.len() as u64) < handle.len() {
            bytes.extend(&*handle.read(bytes.len() as u64, 700_000, &me())?);
        }
        Ok(bytes)
    }

    #[track_caller]
    pub fn assert_holds(&self, name: &str, bytes: &[u8]) {
        assert!(self.content(self.find(name)).unwrap() == bytes, "{name} does not hold what was written");
    }

    pub fn set(&self, ino: Ino, name: &str, value: &str) -> crate::volume::Result<()> {
        self.xattrs().set(
            ino,
            format!("user.reelfs.{name}").as_bytes(),
            value.as_bytes(),
            XattrMode::Any,
            &me(),
        )
    }

    pub fn try_rest(&self) -> Result<()> {
        let mut outcome = Ok(Vec::new());
        eventually("the background work ended", || {
            outcome = self.settle(false);
            outcome.as_ref().map_or(true, |tasks| tasks.iter().all(|task| task.error.is_some()))
        });
        assert!(
            outcome.as_ref().map_or(true, Vec::is_empty)
                || self.io().lifecycle().require_available().is_err(),
            "{outcome:?}"
        );
        outcome.map(drop)
    }

    pub fn rest(&self) {
        self.try_rest().unwrap();
    }

    /// Has each member looked at now, rather than within two seconds.
    pub fn look_at_disks(&self) {
        let disks = self.meta().config().disks(|_| true);
        disks
            .iter()
            .filter_map(|disk| self.io().array().member(disk))
            .for_each(|member| member.search_again());
    }

    #[track_caller]
    pub fn await_health(&self, health: Health) {
        let began = Instant::now();
        while self.status().health != health {
            assert!(began.elapsed() < PATIENCE, "it never became {health:?}: {:?}", self.status().problems);
            self.look_at_disks();
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn conditions(&self) -> Vec<DiskCondition> {
        self.status().disks.iter().map(|disk| disk.state).collect()
    }

    /// The disk and position of the stored byte at `offset`.
    pub fn place_of(&self, name: &str, offset: u64) -> (usize, u64) {
        let ino = self.find(name);
        let map = self.meta().view().get(ino).unwrap().map().unwrap().clone();
        let run = map.read().runs(&(offset..offset + 1)).next().unwrap().1.clone();
        let part = run.parts(offset..offset + 1).next().unwrap();
        let element = crate::store::Element { run, row: part.row, role: part.role };
        (element.disk().index(), element.reach(&part.bytes).start)
    }
}

pub fn write_all(handle: &Handle, offset: u64, bytes: &[u8]) -> Result<()> {
    const STEP: usize = 600_000;
    bytes
        .chunks(STEP)
        .zip((offset..).step_by(STEP))
        .try_for_each(|(chunk, at)| handle.write(at, chunk, &me()))
}
