//! The nested boxes that an MP4 or QuickTime file is made of.

use std::ops::Range;

use crate::media::reader::Reader;
use crate::media::{ProbeError, Result};

pub struct Atom {
    pub kind: [u8; 4],
    pub start: u64,
    pub body: Range<u64>,
}

/// Takes the first box off `within`. If there is no whole box there, `within` is left as it was.
pub fn next(reader: &mut Reader, within: &mut Range<u64>) -> Result<Option<Atom>> {
    let start = within.start;
    let room = within.end.saturating_sub(within.start);
    if room < 8 {
        return Ok(None);
    }
    let (header, len) = match reader.be(start, 4)? {
        0 => (8, room),
        1 if room >= 16 => (16, reader.be(start + 8, 8)?),
        len => (8, len),
    };
    if !(header..=room).contains(&len) {
        return Ok(None);
    }
    within.start += len;
    Ok(Some(Atom { kind: reader.array(start + 4)?, start, body: start + header..start + len }))
}

/// The body of the first box of `kind` in `within`.
pub fn find(reader: &mut Reader, within: &Range<u64>, kind: &[u8; 4]) -> Result<Option<Range<u64>>> {
    let mut within = within.clone();
    while let Some(atom) = next(reader, &mut within)? {
        if &atom.kind == kind {
            return Ok(Some(atom.body));
        }
    }
    Ok(None)
}

pub fn require(reader: &mut Reader, within: &Range<u64>, kind: &[u8; 4]) -> Result<Range<u64>> {
    find(reader, within, kind)?.ok_or(ProbeError::Damaged("a box it must have is missing"))
}

/// The width of the times and offsets in a box, which its version decides.
pub fn field_bytes(reader: &mut Reader, body: &Range<u64>) -> Result<u64> {
    Ok(if reader.be(body.start, 1)? == 1 { 8 } else { 4 })
}
