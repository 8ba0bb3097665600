//! How a library is described.

use super::Library;
use super::changer::{Changer, Drive};
use super::shelf::Shelf;
use super::simulated::{Preset, Simulated};
use crate::schedule::jukebox::{Machine, Mechanism};
use crate::text;
use crate::units::{Rate, parse_duration, parse_size, show_path};
use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const MOST_DRIVES: usize = 64;
const MOST_MEDIA: usize = 10_000;
/// A hard disk that must spin up, on USB.
const SHELF: Machine =
    Machine { drives: 2, load: 6.0, unload: 0.5, locate: 0.05, rate: 80e6, slice: 1.0, idle: 60.0 };

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Shelf,
    Changer,
    Simulated,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    #[serde(deserialize_with = "text::any_case")]
    kind: Kind,
    #[serde(default, deserialize_with = "text::any_case")]
    preset: Option<Preset>,
    load: Option<String>,
    unload: Option<String>,
    locate: Option<String>,
    rate: Option<String>,
    idle: Option<String>,
    time_limit: Option<String>,
    #[serde(default)]
    mount: Vec<String>,
    #[serde(default)]
    unmount: Vec<String>,
    #[serde(default)]
    offline: Vec<String>,
    #[serde(default)]
    folders: Vec<String>,
    active: Option<usize>,
    device: Option<String>,
    mtx: Option<String>,
    #[serde(default)]
    drive: Vec<Drive>,
    folder: Option<String>,
    speed: Option<f64>,
    drives: Option<usize>,
    media: Option<usize>,
    medium_size: Option<String>,
}

pub fn shelf(folders: &[String], active: u32) -> Result<Box<dyn Library>> {
    let machine = Machine { drives: active as usize, ..SHELF };
    // A shelf whose folders have all been forgotten is still a library.
    check(&machine, folders.len().max(1))?;
    Ok(Box::new(Shelf {
        machine,
        folders: folders.to_vec().into(),
        mount: Vec::new(),
        unmount: Vec::new(),
        time_limit: Duration::ZERO,
    }))
}

fn check(machine: &Machine, media: usize) -> Result<()> {
    ensure!(
        (1..=MOST_DRIVES).contains(&machine.drives),
        "a library has 1 to {MOST_DRIVES} drives, or folders that are active at once"
    );
    ensure!((1..=MOST_MEDIA).contains(&media), "a library has 1 to {MOST_MEDIA} folders or media");
    ensure!(machine.rate >= 1e4, "the rate is below 10 kB/s; write it as 300MB/s");
    Ok(())
}

/// The library that `text` describes, which is from the file at `path`.
pub fn describe(text: &str, path: &Path) -> Result<Box<dyn Library>> {
    let config: Config = text::toml(text)?;
    let runs_commands =
        matches!(config.kind, Kind::Changer) || !config.mount.is_empty() || !config.unmount.is_empty();
    let found = path.metadata()?;
    let us = nix::unistd::geteuid().as_raw();
    let is_ours = [0, us].contains(&found.uid()) && found.mode() & 0o002 == 0;
    ensure!(
        is_ours || !runs_commands,
        "it names commands, so it must belong to root or to the user who mounts, and not be writable by all"
    );
    config.build(path.parent().unwrap_or(Path::new("/")))
}

/// See [`Library::places`]. A file that describes no library of media has none.
pub fn places_described(path: &Path) -> Vec<PathBuf> {
    let config = text::read(path).and_then(|text| text::toml::<Config>(&text));
    let library = config.and_then(|config| config.build(path.parent().unwrap_or(Path::new("/"))));
    library.map(|library| library.places()).unwrap_or_default()
}

impl Config {
    fn machine(&self) -> Result<Machine> {
        let base = match (self.kind, self.preset) {
            (_, Some(preset)) => preset.machine(),
            (Kind::Shelf, None) => SHELF,
            (Kind::Changer, None) => Preset::Lto8.machine(),
            (Kind::Simulated, None) => Preset::Cav.machine(),
        };
        let speed = self.speed.filter(|_| matches!(self.kind, Kind::Simulated)).unwrap_or(1.0);
        ensure!((0.01..=100_000.0).contains(&speed), "speed must be from 0.01 to 100000");
        let time = |name: &'static str, text: &Option<String>, default| {
            anyhow::Ok(
                text.as_deref()
                    .map(parse_duration)
                    .transpose()
                    .context(name)?
                    .map_or(default, |time| time.as_secs_f64())
                    / speed,
            )
        };
        let rate = self.rate.as_deref().map(|text| {
            ensure!(text.trim().ends_with('s'), "rate: {text:?} could be bits or bytes; write it as 300MB/s");
            text.parse::<Rate>().context("rate")
        });
        Ok(Machine {
            drives: match self.kind {
                Kind::Shelf => self.active.unwrap_or(base.drives),
                Kind::Changer => self.drive.len(),
                Kind::Simulated => self.drives.unwrap_or(base.drives),
            },
            load: time("load", &self.load, base.load)?,
            unload: time("unload", &self.unload, base.unload)?,
            locate: time("locate", &self.locate, base.locate)?,
            idle: time("idle", &self.idle, base.idle)?,
            rate: rate.transpose()?.map_or(base.rate, Rate::bytes_per_second) * speed,
            slice: base.slice / speed,
        })
    }

    /// Relative folders are taken from `beside`.
    fn build(self, beside: &Path) -> Result<Box<dyn Library>> {
        let machine = self.machine()?;
        let time_limit = self
            .time_limit
            .as_deref()
            .map(parse_duration)
            .transpose()
            .context("time_limit")?
            .unwrap_or(Duration::from_secs(600));
        let whole = |folder: &String| {
            beside
                .join(folder)
                .into_os_string()
                .into_string()
                .map_err(|_| anyhow!("{} is not UTF-8", show_path(beside)))
        };
        let Self { mount, unmount, offline, .. } = self;
        Ok(match self.kind {
            Kind::Shelf => {
                check(&machine, self.folders.len()).context("a shelf needs folders = [...]")?;
                Box::new(Shelf {
                    machine,
                    folders: self.folders.iter().map(whole).collect::<Result<Vec<_>>>()?.into(),
                    mount,
                    unmount,
                    time_limit,
                })
            }
            Kind::Changer => {
                check(&machine, 1)
                    .context("a changer needs a [[drive]] with a device and a path for each drive")?;
                ensure!(
                    !mount.is_empty() && !unmount.is_empty(),
                    "a changer needs mount = [...] and unmount = [...]"
                );
                let mtx = vec![
                    self.mtx.unwrap_or("mtx".into()),
                    "-f".into(),
                    self.device.context("a changer needs a device, such as /dev/sg3")?,
                ];
                let drives = self
                    .drive
                    .iter()
                    .map(|drive| Ok(Drive { device: drive.device.clone(), path: whole(&drive.path)? }))
                    .collect::<Result<_>>()?;
                Box::new(Changer {
                    machine,
                    mtx,
                    drives,
                    mount,
                    unmount,
                    offline,
                    time_limit,
                    homes: Default::default(),
                })
            }
            Kind::Simulated => {
                let folder =
                    beside.join(self.folder.context("a simulated jukebox needs a folder for its media")?);
                let media = self.media.unwrap_or(8);
                check(&machine, media)?;
                let capacity =
                    self.medium_size.as_deref().map(parse_size).transpose().context("medium_size")?;
                let capacity = capacity.unwrap_or(self.preset.unwrap_or(Preset::Cav).capacity());
                Box::new(Simulated {
                    machine,
                    folder,
                    media,
                    capacity,
                    mechanism: Mechanism::new(machine.drives).into(),
                })
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_speed_factor_scales_a_preset_and_mistakes_are_named() {
        let build = |text| {
            text::toml::<Config>(text)
                .and_then(|config| config.build(Path::new("/srv")))
                .map(|library| library.machine())
                .map_err(|error| format!("{error:#}"))
        };
        let machine = build("kind='Simulated'\nfolder='j'\npreset='LTO-8'\nspeed=10\nlocate='20s'").unwrap();
        assert_eq!((machine.load, machine.locate, machine.rate), (1.5, 2.0, 3e9));
        assert!(
            build("kind='shelf'\n\nfoldres=['a']")
                .unwrap_err()
                .starts_with("line 3: unknown field `foldres`")
        );
        assert!(
            build("kind='changer'").unwrap_err().contains("[[drive]]")
                && build("kind='shelf'\nrate='80M'").unwrap_err().contains("bits or bytes")
        );
    }
}
