//! Fragmented MP4, where each fragment carries its own sample table and so costs a seek.
//!
//! A short file is walked whole. A long one is described by its seek index, `sidx` or `mfra`, or failing
//! that by its first and last fragments.

use std::ops::Range;
use std::time::Duration;

use super::{CONTAINER, Track, boxes, end_time};
use crate::media::profile::{Mark, Marks, Profile};
use crate::media::reader::{Reader, Table, be};
use crate::media::{Measured, ProbeError, Result, Shape, time_of};

/// About a second of seeks for each walk.
const MAX_WALK_READS: u32 = 64;

/// A sample's step and size, where its fragment does not give them.
#[derive(Clone, Copy, Default)]
struct Defaults {
    step: u64,
    bytes: u64,
}

struct Walk {
    tracks: Vec<Track>,
    /// One for each track.
    defaults: Vec<Defaults>,
    profile: Profile,
    /// The first fragment. Its time is far from zero in a recording of a live stream.
    first: Option<Mark>,
    /// The end of the last fragment that is whole.
    end: u64,
    /// Whether fragments state their own time, so that a walk may start anywhere.
    stamped: bool,
    segment_index: Option<Range<u64>>,
}

pub fn measure(
    reader: &mut Reader,
    tracks: Vec<Track>,
    mut extends: Range<u64>,
    rest: Range<u64>,
    profile: Profile,
) -> Result<Measured> {
    let mut defaults = vec![Defaults::default(); tracks.len()];
    while let Some(atom) = boxes::next(reader, &mut extends)? {
        if &atom.kind == b"trex" {
            let fields: [u8; 20] = reader.array(atom.body.start)?;
            if let Some(track) = tracks.iter().position(|track| track.id == be(&fields[4..8])) {
                defaults[track] = Defaults { step: be(&fields[12..16]), bytes: be(&fields[16..]) };
            }
        }
    }
    // The movie box may hold the first samples itself.
    let first = (profile.placed() > 0).then_some(Mark { offset: 0, time: Duration::ZERO });
    let mut walk =
        Walk { tracks, defaults, profile, first, end: rest.start, stamped: false, segment_index: None };
    let whole = walk.run(reader, rest)?;
    let first = walk.first.ok_or(ProbeError::Damaged("it has no whole fragment"))?;
    let marks = if whole { None } else { walk.skip_to_end(reader)? };
    let last = Mark { offset: walk.end, time: end_time(&walk.tracks)? };
    let shape = match marks {
        None if whole => Shape::Indexed(walk.profile),
        None => Shape::Variable,
        Some(marks) => {
            let mut profile = Profile::new(reader.size());
            for pair in marks.between(first, last).windows(2) {
                profile.spread(pair[0].time..pair[1].time, pair[1].offset - pair[0].offset)?;
            }
            Shape::Indexed(profile)
        }
    };
    Ok(Measured {
        container: CONTAINER,
        duration: last.time.saturating_sub(first.time),
        bytes: walk.end,
        shape,
    })
}

impl Walk {
    /// Places the fragments in `rest`, and tells whether it got to the end. A recording that was cut off
    /// ends at its last whole fragment.
    fn run(&mut self, reader: &mut Reader, mut rest: Range<u64>) -> Result<bool> {
        let limit = reader.reads() + MAX_WALK_READS;
        let mut pending = None;
        while let Some(atom) = boxes::next(reader, &mut rest)? {
            match &atom.kind {
                b"moof" if reader.reads() > limit => return Ok(false),
                b"moof" => pending = Some(atom),
                b"mdat" => {
                    if let Some(mut fragment) = pending.take() {
                        while let Some(child) = boxes::next(reader, &mut fragment.body)? {
                            if &child.kind == b"traf" {
                                self.place_track(reader, fragment.start, child.body)?;
                            }
                        }
                    }
                    self.end = atom.body.end;
                }
                b"sidx" if self.segment_index.is_none() => self.segment_index = Some(atom.body),
                _ => {}
            }
        }
        Ok(true)
    }

    /// Walks the last fragments, and returns the seek index if one reaches them.
    fn skip_to_end(&mut self, reader: &mut Reader) -> Result<Option<Marks>> {
        let walked = self.end;
        let size = reader.size();
        // What was placed may be walked again.
        self.profile = Profile::new(size);
        let marks = self.seek_index(reader)?;
        if let Some(last) = marks.furthest().filter(|last| (walked..size).contains(&last.offset)) {
            for track in &mut self.tracks {
                track.ticks = (last.time.as_secs_f64() * track.ticks_per_second as f64) as u64;
            }
            if self.run(reader, last.offset..size)? && self.end > walked {
                return Ok(Some(marks));
            }
        }
        if !self.stamped {
            return Err(ProbeError::TooLarge("fragments with no times"));
        }
        let is_fragment = |bytes: &[u8]| bytes[4] == b'm' && &bytes[4..] == b"moof\0\0\0\x10mfhd";
        let mut before = size;
        // The very last fragment may be cut off.
        for _ in 0..2 {
            let Some(last) = reader.search_back::<16>(walked..before, is_fragment)? else { break };
            self.run(reader, last..size)?;
            if self.end > last {
                return Ok(None);
            }
            before = last;
        }
        Err(ProbeError::Damaged("it has no fragments at its end"))
    }

    fn seek_index(&self, reader: &mut Reader) -> Result<Marks> {
        let mut marks = Marks::default();
        let size = reader.size();
        // The last box of `mfra` gives its length.
        let footer: [u8; 16] = reader.array(size.saturating_sub(16))?;
        if &footer[4..8] == b"mfro"
            && let Some(mut index) =
                boxes::find(reader, &(size.saturating_sub(be(&footer[12..]))..size), b"mfra")?
        {
            while let Some(atom) = boxes::next(reader, &mut index)? {
                if &atom.kind == b"tfra" && marks.furthest().is_none() {
                    self.read_tfra(reader, atom.body, &mut marks)?;
                }
            }
        } else if let Some(index) = self.segment_index.clone() {
            read_sidx(reader, index, &mut marks)?;
        }
        Ok(marks)
    }

    fn read_tfra(&self, reader: &mut Reader, body: Range<u64>, marks: &mut Marks) -> Result<()> {
        let width = boxes::field_bytes(reader, &body)?;
        let header: [u8; 16] = reader.array(body.start)?;
        let Some(track) = self.tracks.iter().find(|track| track.played && track.id == be(&header[4..8]))
        else {
            return Ok(());
        };
        let numbers: u64 = [0, 2, 4].iter().map(|shift| u64::from(header[11] >> shift & 3) + 1).sum();
        let mut rows = Table::new(body.start + 16..body.end, be(&header[12..]), 2 * width + numbers)?;
        while let Some(row) = rows.next_row(reader)? {
            let (ticks, offset) = row[..2 * width as usize].split_at(width as usize);
            marks.push(Mark { offset: be(offset), time: time_of(be(ticks), track.ticks_per_second)? })?;
        }
        Ok(())
    }

    fn place_track(&mut self, reader: &mut Reader, fragment: u64, mut traf: Range<u64>) -> Result<()> {
        let header = boxes::require(reader, &traf, b"tfhd")?;
        let flags = reader.be(header.start + 1, 3)?;
        let id = reader.be(header.start + 4, 4)?;
        let Some(index) = self.tracks.iter().position(|track| track.played && track.id == id) else {
            return Ok(());
        };
        let track = &mut self.tracks[index];
        let mut defaults = self.defaults[index];
        // Each flag adds a field: base offset, description, step, size.
        let at = header.start + 8 + 8 * (flags & 1) + 4 * (flags >> 1 & 1);
        if flags & 0x8 != 0 {
            defaults.step = reader.be(at, 4)?;
        }
        if flags & 0x10 != 0 {
            defaults.bytes = reader.be(at + 4 * (flags >> 3 & 1), 4)?;
        }
        if let Some(stamp) = boxes::find(reader, &traf, b"tfdt")? {
            let width = boxes::field_bytes(reader, &stamp)?;
            track.ticks = reader.be(stamp.start + 4, width)?;
            self.stamped = true;
        }
        self.first.get_or_insert(Mark { offset: fragment, time: track.time()? });
        while let Some(atom) = boxes::next(reader, &mut traf)? {
            if &atom.kind == b"trun" {
                place_trun(reader, atom.body, track, defaults, &mut self.profile)?;
            }
        }
        Ok(())
    }
}

fn place_trun(
    reader: &mut Reader,
    body: Range<u64>,
    track: &mut Track,
    defaults: Defaults,
    profile: &mut Profile,
) -> Result<()> {
    let flags = reader.be(body.start + 1, 3)?;
    let count = reader.be(body.start + 4, 4)?;
    // Each flag adds a word: two to the header, and four to every row, starting with step and size.
    let words = |mask: u64| u64::from((flags & mask).count_ones());
    if words(0x300) == 0 {
        return track.place_run(profile, count, defaults.step, defaults.bytes);
    }
    let mut rows = Table::new(body.start + 8 + 4 * words(0x5)..body.end, count, 4 * words(0xf00))?;
    while let Some(row) = rows.next_row(reader)? {
        let step = if words(0x100) == 1 { be(&row[..4]) } else { defaults.step };
        let bytes =
            if words(0x200) == 1 { be(&row[4 * words(0x100) as usize..][..4]) } else { defaults.bytes };
        track.place(profile, step, bytes)?;
    }
    Ok(())
}

fn read_sidx(reader: &mut Reader, body: Range<u64>, marks: &mut Marks) -> Result<()> {
    let width = boxes::field_bytes(reader, &body)?;
    let per_second = reader.be(body.start + 8, 4)?;
    let mut ticks = reader.be(body.start + 12, width)?;
    let mut offset = body.end.saturating_add(reader.be(body.start + 12 + width, width)?);
    let at = body.start + 16 + 2 * width;
    let mut rows = Table::new(at..body.end, reader.be(at - 2, 2)?, 12)?;
    while let Some(row) = rows.next_row(reader)? {
        marks.push(Mark { offset, time: time_of(ticks, per_second)? })?;
        offset = offset.saturating_add(be(&row[..4]) & 0x7fff_ffff);
        ticks = ticks.saturating_add(be(&row[4..8]));
    }
    Ok(())
}
