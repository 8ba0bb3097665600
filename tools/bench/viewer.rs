//! Clips whose every byte can be checked, and a player for them.

use anyhow::{Result, ensure};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const READ: u64 = 64 << 10;
/// A player holds this many seconds, and has them before it starts.
const BUFFER: f64 = 1.0;

#[derive(Clone)]
pub struct Clip {
    pub path: PathBuf,
    pub number: u64,
    pub len: u64,
    pub bits_per_second: u64,
}

pub struct Viewing {
    /// From the open to the first frame.
    pub wait: f64,
    pub stalled: bool,
    pub shown: std::ops::Range<Instant>,
}

fn content(clip: u64, offset: u64, into: &mut [u8]) {
    into.chunks_exact_mut(8)
        .zip(offset / 8..)
        .for_each(|(word, place)| word.copy_from_slice(&(!place ^ clip << 36).to_le_bytes()));
}

impl Clip {
    /// `len` is a multiple of eight.
    pub fn new(folder: &Path, number: u64, len: u64, bits_per_second: u64) -> Self {
        Self { path: folder.join(format!("clip{number}")), number, len, bits_per_second }
    }

    pub fn write(&self) -> Result<()> {
        let (file, mut block) = (File::create(&self.path)?, vec![0; 1 << 20]);
        for offset in (0..self.len).step_by(block.len()) {
            let part = &mut block[..(self.len - offset).min(1 << 20) as usize];
            content(self.number, offset, part);
            file.write_all_at(part, offset)?;
        }
        xattr::set(&self.path, "user.reelfs.rate", self.bits_per_second.to_string().as_bytes())?;
        Ok(file.sync_all()?)
    }

    /// `None` if the filesystem is full of viewers.
    pub fn open(&self) -> Result<Option<File>> {
        match File::open(&self.path) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(None),
            opened => Ok(Some(opened?)),
        }
    }

    /// Plays from `from` for at most `seconds`. The wait is counted from `asked`.
    pub fn play(&self, file: &File, from: u64, seconds: f64, asked: Instant) -> Result<Viewing> {
        let rate = self.bits_per_second as f64 / 8.0;
        let ([mut found, mut wanted], mut began, mut stalled) =
            ([0; 2].map(|_| vec![0; READ as usize]), None::<Instant>, false);
        for offset in
            (from..self.len.min(from.saturating_add((seconds * rate) as u64))).step_by(READ as usize)
        {
            let (len, due) = (READ.min(self.len - offset) as usize, (offset - from) as f64 / rate);
            let lateness = || began.map_or(0.0, |began| began.elapsed().as_secs_f64() - due);
            std::thread::sleep(Duration::from_secs_f64((-lateness() - BUFFER).max(0.0)));
            file.read_exact_at(&mut found[..len], offset)?;
            content(self.number, offset, &mut wanted[..len]);
            ensure!(found[..len] == wanted[..len], "{} has wrong bytes near {offset}", self.path.display());
            stalled |= lateness() > 0.0;
            began = began.or((due >= BUFFER).then(Instant::now));
        }
        let began = began.unwrap_or_else(Instant::now);
        Ok(Viewing { wait: (began - asked).as_secs_f64(), stalled, shown: began..Instant::now() })
    }
}

/// Each clip gets a viewer, who come evenly within `ramp`. Returns those who were admitted.
pub fn watch(clips: &[Clip], ramp: Duration) -> Result<Vec<Viewing>> {
    let began = Instant::now();
    let view = |(clip, place): (&Clip, u32)| {
        std::thread::sleep((ramp * place / clips.len() as u32).saturating_sub(began.elapsed()));
        let asked = Instant::now();
        clip.open()?.map(|file| clip.play(&file, 0, f64::MAX, asked)).transpose()
    };
    std::thread::scope(|scope| {
        let viewers = Vec::from_iter(clips.iter().zip(0..).map(|viewer| scope.spawn(move || view(viewer))));
        viewers
            .into_iter()
            .filter_map(|viewer| viewer.join().expect("a viewer does not panic").transpose())
            .collect()
    })
}

pub fn smooth_at_once(viewings: &[Viewing]) -> usize {
    let smooth = || viewings.iter().filter(|viewing| !viewing.stalled);
    smooth()
        .map(|one| smooth().filter(|other| other.shown.contains(&one.shown.start)).count())
        .max()
        .unwrap_or(0)
}
