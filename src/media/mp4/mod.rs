//! MP4 and QuickTime. The sample tables give every sample's time and size. Where samples lie does not
//! affect the rate, so the chunk tables, `stco` and `co64`, are not read.

mod boxes;
mod fragments;

use std::ops::Range;
use std::time::Duration;

use super::profile::Profile;
use super::reader::{Reader, TRUNCATED, Table, be};
use super::{Measured, ProbeError, Result, Shape, nanos, share, time_of};

const CONTAINER: &str = "mp4";
/// HEIF and AVIF. Their brand spares a photo library a second read of every file.
const PICTURE_BRANDS: [&[u8]; 5] = [b"heic", b"heix", b"mif1", b"avif", b"avis"];
/// Well above a film with every language and its subtitles.
const MAX_TRACKS: usize = 256;
/// Samples of one size that come faster than this, as in PCM, are placed as a run and not one by one.
const MAX_SAMPLES_PER_SECOND: u64 = 1000;
/// Added to every time in the profile, so that samples decoded before the movie starts have a place.
/// They go back at most to the key frame before, and encoders put those up to about 10 s apart.
const PREROLL: Duration = Duration::from_secs(10);

/// Older QuickTime files have no `ftyp`. Text may spell their first boxes, but not with a size that fits.
pub fn recognises(head: &[u8], file_bytes: u64) -> bool {
    match head.get(4..8) {
        Some(b"ftyp") => head.get(8..12).is_some_and(|brand| !PICTURE_BRANDS.contains(&brand)),
        Some(b"moov" | b"mdat" | b"wide" | b"free" | b"skip" | b"pnot") => be(&head[..4]) <= file_bytes,
        _ => false,
    }
}

struct Track {
    id: u64,
    /// Sound or moving pictures, as opposed to text, hints or the pictures of HEIF and AVIF.
    played: bool,
    ticks_per_second: u64,
    /// When the next sample is decoded.
    ticks: u64,
    samples: u64,
    /// Where the track's time zero is in the profile.
    origin: Duration,
}

impl Track {
    fn read(
        reader: &mut Reader,
        trak: &Range<u64>,
        movie_ticks_per_second: u64,
        profile: &mut Profile,
    ) -> Result<Self> {
        let header = boxes::require(reader, trak, b"tkhd")?;
        let id_at = header.start + 4 + 2 * boxes::field_bytes(reader, &header)?;
        let id = reader.be(id_at, 4)?;
        let media = boxes::require(reader, trak, b"mdia")?;
        let header = boxes::require(reader, &media, b"mdhd")?;
        let (ticks_per_second, _) = clock(reader, &header)?;
        let handler = boxes::require(reader, &media, b"hdlr")?;
        let played = matches!(&reader.array(handler.start + 8)?, b"vide" | b"soun");
        let mut track = Self { id, played, ticks_per_second, ticks: 0, samples: 0, origin: PREROLL };
        if played {
            track.align(reader, trak, movie_ticks_per_second)?;
            let info = boxes::require(reader, &media, b"minf")?;
            let tables = boxes::require(reader, &info, b"stbl")?;
            track.place_tables(reader, &tables, profile)?;
        }
        Ok(track)
    }

    /// Applies the edits that delay the track or skip its start, which decide what coincides across tracks.
    fn align(&mut self, reader: &mut Reader, trak: &Range<u64>, movie_ticks_per_second: u64) -> Result<()> {
        let Some(edits) = boxes::find(reader, trak, b"edts")? else { return Ok(()) };
        let Some(list) = boxes::find(reader, &edits, b"elst")? else { return Ok(()) };
        let width = boxes::field_bytes(reader, &list)?;
        let mut rows = Table::new(list.start + 8..list.end, reader.be(list.start + 4, 4)?, 2 * width + 4)?;
        while let Some(row) = rows.next_row(reader)? {
            let (length, start) = row[..2 * width as usize].split_at(width as usize);
            let is_pause = start[0] & 0x80 != 0;
            if !is_pause {
                self.origin = self.origin.saturating_sub(time_of(be(start), self.ticks_per_second)?);
                break;
            }
            self.origin += time_of(be(length), movie_ticks_per_second)?;
        }
        Ok(())
    }

    fn place_tables(&mut self, reader: &mut Reader, stbl: &Range<u64>, profile: &mut Profile) -> Result<()> {
        let stts = boxes::require(reader, stbl, b"stts")?;
        let mut runs = Table::new(stts.start + 8..stts.end, reader.be(stts.start + 4, 4)?, 8)?;
        // With the rare compact table in place of `stsz`, the track's bytes count as unlisted.
        let mut common_size = 0;
        let mut sizes = None;
        if let Some(stsz) = boxes::find(reader, stbl, b"stsz")? {
            common_size = reader.be(stsz.start + 4, 4)?;
            if common_size == 0 {
                sizes = Some(Table::new(stsz.start + 12..stsz.end, reader.be(stsz.start + 8, 4)?, 4)?);
            }
        }
        while let Some(run) = runs.next_row(reader)? {
            // Some muxers write a negative step, which players take as none.
            let count = be(&run[..4]);
            let step = (be(&run[4..]) as i32).max(0) as u64;
            let Some(sizes) = &mut sizes else {
                // Old QuickTime sound gives a size of 1 whatever the truth, so its bytes are unlisted too.
                self.place_run(profile, count, step, if common_size == 1 { 0 } else { common_size })?;
                continue;
            };
            for _ in 0..count {
                let Some(size) = sizes.next_row(reader)? else { break };
                self.place(profile, step, be(size))?;
            }
        }
        Ok(())
    }

    fn time(&self) -> Result<Duration> {
        time_of(self.ticks, self.ticks_per_second)
    }

    fn place(&mut self, profile: &mut Profile, step: u64, bytes: u64) -> Result<()> {
        profile.add(self.origin + self.time()?, bytes)?;
        self.ticks = self.ticks.saturating_add(step);
        self.samples += 1;
        Ok(())
    }

    /// Places `count` equal samples. All three numbers fit in 32 bits.
    fn place_run(&mut self, profile: &mut Profile, count: u64, step: u64, bytes: u64) -> Result<()> {
        if step * MAX_SAMPLES_PER_SECOND >= self.ticks_per_second {
            return (0..count).try_for_each(|_| self.place(profile, step, bytes));
        }
        let start = self.time()?;
        self.ticks = self.ticks.saturating_add(count * step);
        self.samples += count;
        profile.spread(self.origin + start..self.origin + self.time()?, count * bytes)
    }
}

/// The ticks per second and the duration in ticks (zero if unknown) from a movie or media header.
fn clock(reader: &mut Reader, header: &Range<u64>) -> Result<(u64, u64)> {
    let width = boxes::field_bytes(reader, header)?;
    let at = header.start + 4 + 2 * width;
    let per_second = reader.be(at, 4)?;
    let ticks = reader.be(at + 4, width)?;
    Ok((per_second, if ticks == u64::MAX >> (64 - 8 * width) { 0 } else { ticks }))
}

/// When the longest track ends. Camera raw files hold video tracks of one sample each, and are not played.
fn end_time(tracks: &[Track]) -> Result<Duration> {
    let mut end = None;
    for track in tracks.iter().filter(|track| track.played && track.samples > 1) {
        end = end.max(Some(track.time()?));
    }
    end.ok_or(ProbeError::Unknown)
}

pub fn measure(reader: &mut Reader) -> Result<Measured> {
    let size = reader.size();
    let mut rest = 0..size;
    let mut data_bytes = 0;
    let movie = loop {
        match boxes::next(reader, &mut rest)? {
            Some(atom) if &atom.kind == b"moov" => break atom.body,
            Some(atom) if &atom.kind == b"mdat" => data_bytes += atom.body.end - atom.body.start,
            Some(_) => {}
            None if rest.is_empty() && data_bytes == 0 => return Err(ProbeError::Unknown),
            None => return Err(TRUNCATED),
        }
    };

    let mut profile = Profile::new(size);
    let header = boxes::require(reader, &movie, b"mvhd")?;
    let (per_second, ticks) = clock(reader, &header)?;
    let mut tracks = Vec::new();
    let mut extends = None;
    let mut children = movie;
    while let Some(atom) = boxes::next(reader, &mut children)? {
        match &atom.kind {
            b"trak" if tracks.len() == MAX_TRACKS => return Err(ProbeError::TooLarge("tracks")),
            b"trak" => tracks.push(Track::read(reader, &atom.body, per_second, &mut profile)?),
            b"mvex" => extends = Some(atom.body),
            _ => {}
        }
    }
    if let Some(extends) = extends {
        return fragments::measure(reader, tracks, extends, rest, profile);
    }

    let end = end_time(&tracks)?;
    let listed = profile.placed();
    while data_bytes < listed.max(1) {
        let data = boxes::next(reader, &mut rest)?.ok_or(TRUNCATED)?;
        if &data.kind == b"mdat" {
            data_bytes += data.body.end - data.body.start;
        }
    }
    // Subtitles, other data and gaps lie among the samples, and a reader passes through them too.
    profile.spread(PREROLL..PREROLL + end, data_bytes - listed)?;
    let duration = if ticks == 0 { end } else { time_of(ticks, per_second)? };
    // An edit list may play a small part of the media; the rest must not count towards the mean.
    let bytes = if duration < end / 2 { share(size, nanos(duration), nanos(end)) } else { size };
    Ok(Measured { container: CONTAINER, duration, bytes, shape: Shape::Indexed(profile) })
}
