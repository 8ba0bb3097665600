//! Makes a volume.

use crate::array::{Override, await_all_free, require_blank, require_size, write_superblocks};
use crate::catalog::Space;
use crate::catalog::superblock::{Config, DiskState, LONGEST_LABEL, Member, SMALLEST_DISK};
use crate::disk::{
    Access, Disk, DiskId, DiskModel, FileDisk, MAX_DISKS, Nodes, Striping, is_remote, measure, open_all,
};
use crate::layout::{Layout, Redundancy, Shape};
use crate::meta::write_first_log;
use crate::report::{Formatted, FormattedDisk};
use crate::schedule::Policy;
use crate::stream::carrying_capacity;
use crate::units::{KIB, MIB, Rate, show_path, show_size};
use crate::volume::MemoryPlan;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// A Blu-ray-class HD film. Capacity is stated in streams of this rate.
const TYPICAL_RATE: Rate = Rate::from_bits_per_second(16_000_000);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FormatOptions {
    /// Image files that do not exist are made this large.
    pub size: Option<u64>,
    pub label: Option<String>,
    pub redundancy: Option<Redundancy>,
    pub layout: Layout,
    pub round: Option<Duration>,
    /// Taken for every disk, in place of measuring.
    pub disk_model: Option<DiskModel>,
    pub force: bool,
    pub striping: Striping,
    /// What the link to each node carries. By default, what its disks were measured to move together.
    pub link: Option<Rate>,
}

/// The element and the round that suit some disks.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub element: u64,
    pub round: Duration,
    /// Of a whole row.
    pub shape: Shape,
}

impl Geometry {
    pub fn choose(
        models: &[DiskModel],
        nodes: &Nodes,
        smallest_disk: u64,
        redundancy: Redundancy,
        layout: Layout,
        round: Option<Duration>,
    ) -> Result<Self> {
        /// Above this, of which a stream uses about 40 MiB, its buffer is not worth the few viewers that a larger element adds.
        const BUFFER_GOAL: u64 = 44 * MIB;
        let most = |figure: fn(&DiskModel) -> f64| models.iter().map(figure).fold(0.0, f64::max);
        // The sweep's seeks take 5% of a round. A longer one carries a few more streams, and delays their starts.
        let sweep = most(DiskModel::sweep);
        let round = round
            .unwrap_or(Duration::from_millis(100 * ((sweep / 0.05 * 10.0).round() as u64).clamp(1, 100)));
        let shortest = Duration::from_secs_f64((4.0 * sweep).max(0.01));
        ensure!(
            (shortest..=Duration::from_secs(60)).contains(&round),
            "a round of {round:?} does not suit these disks; choose between {shortest:.0?} and 60s"
        );
        // Positioning takes a tenth of a read.
        let ideal = 9.0 * most(|model| model.latency.as_secs_f64() * model.rate.bytes_per_second());
        let mut element = ((ideal / MIB as f64).round() as u64).clamp(1, 8) * MIB;
        element = element.min(1 << (smallest_disk / 32).max(64 * KIB).ilog2());
        loop {
            let shape = Shape::full(
                redundancy,
                layout,
                nodes.weight((0..models.len()).map(DiskId::at).collect()),
                element,
            )
            .with_context(|| too_few(redundancy, models.len()))?;
            let geometry = Self { element, round, shape };
            if element <= 4 * MIB || geometry.carries(models, nodes, 0).1 <= BUFFER_GOAL {
                return Ok(geometry);
            }
            element -= MIB;
        }
    }

    pub fn policy(&self, models: &[DiskModel], memory: u64) -> Policy {
        Policy::new(self.round.as_secs_f64(), self.element, models, memory)
    }

    /// Typical streams that fit the disks and `memory`, and the buffer of each.
    fn carries(&self, models: &[DiskModel], nodes: &Nodes, memory: u64) -> (u64, u64) {
        carrying_capacity(self.policy(models, memory), models, nodes, self.shape, TYPICAL_RATE)
    }
}

fn too_few(redundancy: Redundancy, disks: usize) -> String {
    format!(
        "redundancy {redundancy} needs at least {} disks, and there are {disks}; add disks, or choose less redundancy",
        redundancy.tolerance() + 1
    )
}

/// Image files that were made for a format that has not succeeded yet.
struct NewImages(Vec<PathBuf>);

impl Drop for NewImages {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = std::fs::remove_file(path));
    }
}

/// Makes a sparse image that only its owner can read, since it bypasses the permissions inside it.
pub fn create_image(path: &Path, size: u64) -> Result<()> {
    ensure!(
        !path.starts_with("/dev") || path.starts_with("/dev/shm"),
        "there is no device {}",
        show_path(path)
    );
    ensure!(
        size >= SMALLEST_DISK,
        "--size {} is too small; a disk needs at least {}",
        show_size(size),
        show_size(SMALLEST_DISK)
    );
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .with_context(|| format!("cannot create {}", show_path(path)))?;
    let folder = Path::new(".").join(path).parent().map(File::open);
    let made = file.set_len(size).and_then(|()| folder.map_or(Ok(()), |folder| folder?.sync_all()));
    made.inspect_err(|_| _ = std::fs::remove_file(path))
        .with_context(|| format!("cannot make {} {} large", show_path(path), show_size(size)))
}

/// Formats the disks at `paths`. Nothing is written unless all of them may be.
pub fn format(paths: &[PathBuf], options: &FormatOptions) -> Result<Formatted> {
    ensure!(
        (1..=MAX_DISKS).contains(&paths.len()),
        "a volume has 1 to {MAX_DISKS} disks, and {} are named",
        paths.len()
    );
    FileDisk::require_distinct(paths)?;
    let mut made = NewImages(Vec::new());
    for path in paths.iter().filter(|path| !is_remote(path)) {
        let is_empty = path.metadata().is_ok_and(|found| found.is_file() && found.len() == 0);
        match options.size {
            Some(size) if is_empty => File::options()
                .write(true)
                .open(path)
                .and_then(|file| file.set_len(size))
                .with_context(|| show_path(path))?,
            Some(size) if !path.exists() => {
                create_image(path, size)?;
                made.0.push(path.clone());
            }
            None if !path.exists() => {
                bail!(
                    "{} does not exist; pass --size to make an image file, or write nbd://HOST/EXPORT",
                    show_path(path)
                )
            }
            _ => {}
        }
    }
    let disks: Vec<_> = open_all(paths, Access::Write).into_iter().collect::<Result<_, _>>()?;
    let mut report = format_disks(&disks, options)?;
    made.0.clear();
    report.warnings.extend(overcommitted(paths));
    let resized =
        disks.iter().filter(|disk| options.size.is_some_and(|size| size.abs_diff(disk.size()) >= MIB));
    report
        .warnings
        .extend(resized.map(|disk| {
            format!("{} existed, and keeps its size of {}", disk.name(), show_size(disk.size()))
        }));
    Ok(report)
}

/// A warning if sparse images promise more than the filesystem under them has.
fn overcommitted(paths: &[PathBuf]) -> Option<String> {
    let images: Vec<_> = paths
        .iter()
        .filter_map(|path| Some((path, path.metadata().ok().filter(|found| found.is_file())?)))
        .collect();
    images.iter().find_map(|(path, image)| {
        let beside = images.iter().filter(|(_, other)| other.dev() == image.dev());
        let unbacked: u64 = beside.map(|(_, other)| other.len().saturating_sub(512 * other.blocks())).sum();
        let free = nix::sys::statvfs::statvfs(*path).ok().map(|host| host.blocks_available() * host.fragment_size())?;
        let unbacked_text = show_size(unbacked);
let free_text = show_size(free);
        (unbacked > free).then(|| format!("the images can grow by {unbacked_text}, and their filesystem has {free_text} free; writes fail when it is full"))
    })
}

pub fn format_disks(disks: &[Arc<dyn Disk>], options: &FormatOptions) -> Result<Formatted> {
    let redundancy = options.redundancy.unwrap_or(Redundancy::default_for(disks.len()));
    let label = options.label.clone().unwrap_or("reelfs".into());
    ensure!(disks.len() > redundancy.tolerance(), too_few(redundancy, disks.len()));
    ensure!(
        Config::is_valid_label(&label),
        "the label {label:?} will not do; use 1 to {LONGEST_LABEL} bytes of letters, digits, spaces and . _ - +"
    );
    disks.iter().try_for_each(|disk| require_size(&**disk))?;
    await_all_free(disks, Override::Unverifiable)?;
    disks.iter().filter(|_| !options.force).try_for_each(|disk| require_blank(&**disk))?;
    let smallest = disks.iter().map(|disk| disk.size()).min().unwrap_or(0);
    let choose = |models: &[DiskModel], nodes: &Nodes| {
        Geometry::choose(models, nodes, smallest, redundancy, options.layout, options.round)
    };
    ensure!(
        options.link.is_none_or(|link| link.bits_per_second() >= 1_000_000),
        "a link must carry at least 1Mb/s"
    );
    let models: Vec<DiskModel> = match options.disk_model {
        Some(model) => vec![model; disks.len()],
        None => {
            // Measuring overwrites data, so what can be refused without it is refused first.
            choose(&vec![DiskModel::INSTANT; disks.len()], &Nodes::default())?;
            let named = measure(disks).into_iter().zip(disks);
            named
                .map(|(model, disk)| model.with_context(|| format!("cannot measure {}", disk.name())))
                .collect::<Result<_>>()?
        }
    };
    let numbers = number_nodes(disks);
    let member = |((disk, model), &node): ((&Arc<dyn Disk>, &DiskModel), &u8)| {
        let together = models
            .iter()
            .zip(&numbers)
            .filter(|(_, other)| **other == node)
            .map(|(model, _)| model.rate.bits_per_second())
            .max();
        let measured = together.map(|most| {
            Rate::from_bits_per_second(most * numbers.iter().filter(|other| **other == node).count() as u64)
        });
        let link = options.link.or(measured.filter(|_| options.disk_model.is_none())).filter(|_| node > 0);
        Some(Member { node, link, ..Member::new(&**disk, *model, DiskState::Active) })
    };
    let members = disks.iter().zip(&models).zip(&numbers).map(member).collect();
    let mut config = Config {
        layout: options.layout,
        striping: options.striping,
        ..Config::new(label, redundancy, members)
    };
    let caveat = settle_nodes(&mut config);
    let models = Vec::from_iter(config.members().map(|(_, member)| config.model(member)));
    let nodes = config.nodes();
    let geometry = choose(&models, &nodes)?;
    config.element = geometry.element;
    config.round = geometry.round;
    let space = write_first_log(disks, &mut config)?;
    for (disk, (_, member)) in disks.iter().zip(config.members()) {
        write_superblocks(&**disk, member, &config)
            .with_context(|| format!("cannot write to {}", disk.name()))?;
    }

    let (streams, buffer_bytes_per_stream) = geometry.carries(&models, &nodes, u64::MAX);
    let memory = MemoryPlan::new(None, geometry.element * geometry.shape.code.members() as u64)?;
    let describe = |(disk, model): (&Arc<dyn Disk>, &DiskModel)| FormattedDisk {
        path: disk.name().into(),
        size_bytes: disk.size(),
        rate: model.rate,
        seek_seconds: model.seek.as_secs_f64(),
        latency_seconds: model.latency.as_secs_f64(),
    };
    let bare = (redundancy == Redundancy::None && disks.len() > 1)
        .then(|| "with no redundancy, losing any one disk damages every large file".to_owned());
    Ok(Formatted {
        uuid: config.uuid.to_string(),
        label: config.label,
        redundancy,
        layout: options.layout,
        element_bytes: geometry.element,
        round_seconds: geometry.round.as_secs_f64(),
        capacity_bytes: space.available(&[]),
        disks: disks.iter().zip(&models).map(describe).collect(),
        streams,
        stream_rate: TYPICAL_RATE,
        buffer_bytes_per_stream,
        streams_in_memory: memory.streams / buffer_bytes_per_stream,
        nodes: nodes.count() as u64,
        outlasts_a_node: config.outlasts_a_node,
        warnings: bare.into_iter().chain(caveat).collect(),
    })
}

/// Has rows keep to different nodes, unless that is impossible or wastes most of the disks. Then it says why.
fn settle_nodes(config: &mut Config) -> Option<String> {
    let plain = Space::new(config).capacity();
    let nodes = config.nodes().count();
    config.outlasts_a_node = true;
    let spread = Space::new(config).capacity();
    let why = match () {
        _ if nodes == 1 => "all disks are on one".into(),
        _ if config.redundancy == Redundancy::None => "it has no redundancy".into(),
        _ if spread < plain / 5 * 2 => format!(
            "the nodes are so uneven that it would hold only {}; add disks to the smaller ones",
            show_size(spread)
        ),
        _ => return None,
    };
    config.outlasts_a_node = false;
    (!config.disks(|member| member.node > 0).is_empty())
        .then(|| format!("the volume does not outlast the loss of a node: {why}"))
}

/// Numbers the nodes of these disks from 1. This machine is node 0.
fn number_nodes(disks: &[Arc<dyn Disk>]) -> Vec<u8> {
    let mut names = Vec::new();
    let mut numbers = Vec::new();
    for disk in disks {
        let Some(name) = disk.node() else {
            numbers.push(0);
            continue;
        };
        if !names.contains(&name) {
            names.push(name);
        }
        numbers.push(names.iter().take_while(|other| **other != name).count() as u8 + 1);
    }
    numbers
}
