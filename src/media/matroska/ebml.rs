//! The nested elements that a Matroska file is made of.

use std::ops::Range;

use crate::media::reader::{Reader, be};
use crate::media::{ProbeError, Result};

/// An id of four bytes and a size of eight.
const MAX_HEADER_BYTES: u64 = 12;

pub struct Element {
    pub id: u64,
    pub start: u64,
    /// Runs to the end of the parent if the size is unknown, and past it if the element is cut off.
    pub body: Range<u64>,
    pub sized: bool,
}

/// Splits off a number whose leading zeros give its length.
pub fn split_number(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let lead = bytes.first().filter(|&&lead| lead != 0)?;
    bytes.split_at_checked(lead.leading_zeros() as usize + 1)
}

/// Takes the first element off `within`, even if it is cut off.
pub fn next(reader: &mut Reader, within: &mut Range<u64>) -> Result<Option<Element>> {
    if within.is_empty() {
        return Ok(None);
    }
    let start = within.start;
    let header = reader.bytes(start, MAX_HEADER_BYTES.min(within.end - start))?;
    let Some((id, rest)) = split_number(header) else { return Ok(None) };
    let Some((size, _)) = split_number(rest) else { return Ok(None) };
    let unknown = (1 << (7 * size.len())) - 1;
    let body = start + (id.len() + size.len()) as u64;
    let len = be(size) & unknown;
    let sized = len != unknown;
    within.start = if sized { body + len } else { within.end };
    Ok(Some(Element { id: be(id), start, body: body..within.start, sized }))
}

/// The body of the first element with `id` in `within`.
pub fn find(reader: &mut Reader, within: &Range<u64>, id: u64) -> Result<Option<Range<u64>>> {
    let mut within = within.clone();
    while let Some(element) = next(reader, &mut within)? {
        if element.id == id {
            return Ok(Some(element.body));
        }
    }
    Ok(None)
}

pub fn unsigned(reader: &mut Reader, body: &Range<u64>) -> Result<u64> {
    match body.end - body.start {
        len @ ..=8 => reader.be(body.start, len),
        _ => Err(ProbeError::Damaged("a number is too long")),
    }
}

pub fn find_unsigned(reader: &mut Reader, within: &Range<u64>, id: u64) -> Result<Option<u64>> {
    find(reader, within, id)?.map(|body| unsigned(reader, &body)).transpose()
}

pub fn float(reader: &mut Reader, body: &Range<u64>) -> Result<f64> {
    let bits = unsigned(reader, body)?;
    Ok(if body.end - body.start == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) })
}
