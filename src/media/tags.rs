//! Steps over the tags around bare audio. They may hold megabytes of cover art, which is not played.

use super::Result;
use super::reader::{Reader, TRUNCATED, le};

const ID3V2_HEADER_BYTES: u64 = 10;
const ID3V1_BYTES: u64 = 128;
const APE_FOOTER_BYTES: u64 = 32;

/// The offset after any ID3v2 tags.
pub fn skip_leading(reader: &mut Reader) -> Result<u64> {
    let mut start = 0;
    while let [b'I', b'D', b'3', 2..=4, _, flags, ref size @ ..] =
        reader.window(start, ID3V2_HEADER_BYTES)?[..]
    {
        let has_footer = flags & 0x10 != 0;
        start += size.iter().fold(0, |size, &byte| size << 7 | u64::from(byte & 0x7f));
        start += ID3V2_HEADER_BYTES * (1 + u64::from(has_footer));
        if start >= reader.size() {
            return Err(TRUNCATED);
        }
    }
    Ok(start)
}

/// The offset before any APE and ID3v1 tags. Never less than `start`.
pub fn skip_trailing(reader: &mut Reader, start: u64) -> Result<u64> {
    let mut end = reader.size();
    let len = ID3V1_BYTES + APE_FOOTER_BYTES;
    if end < start + len {
        return Ok(end.max(start));
    }
    let tail = reader.bytes(end - len, len)?;
    let (before, id3v1) = tail.split_at(APE_FOOTER_BYTES as usize);
    let footer = if id3v1.starts_with(b"TAG") {
        end -= ID3V1_BYTES;
        before
    } else {
        &tail[ID3V1_BYTES as usize..]
    };
    if footer.starts_with(b"APETAGEX") {
        let has_header = footer[23] & 0x80 != 0;
        end = end.saturating_sub(le(&footer[12..16]) + APE_FOOTER_BYTES * u64::from(has_header));
    }
    Ok(end.max(start))
}
