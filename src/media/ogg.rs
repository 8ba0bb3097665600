//! Ogg with Vorbis, Opus, FLAC or Theora. It has no index: the last pages give the duration.

use std::time::Duration;

use super::reader::{MAX_BLOCK_BYTES, Reader, be, le};
use super::{Measured, ProbeError, Result, Shape, nanos, share, time_of};

const PAGE_HEADER_BYTES: usize = 27;
/// The header and the longest segment table.
const MAX_PAGE_HEADER_BYTES: u64 = PAGE_HEADER_BYTES as u64 + 255;
/// Enough of a stream's first packet for each codec's clock.
const IDENTITY_BYTES: u64 = 42;
/// The smaller holds two of the largest pages; the larger reaches past trailing junk or a long frame.
const TAIL_BYTES: [u64; 2] = [128 << 10, MAX_BLOCK_BYTES];
/// Well above a film with every language.
const MAX_STREAMS: usize = 256;
/// Muxers end a page about every second. A first page later than this is a broadcast joined part way.
const LATEST_FIRST_PAGE: Duration = Duration::from_secs(15);

const CHAINED: ProbeError = ProbeError::Damaged("it does not end with the streams it starts with");

struct Page {
    begins_stream: bool,
    /// None when no packet ends on the page.
    granule: Option<u64>,
    serial: u64,
    header_len: u64,
    len: u64,
}

impl Page {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = bytes.split_at_checked(PAGE_HEADER_BYTES)?;
        if !header.starts_with(b"OggS\0") {
            return None;
        }
        let segments = rest.get(..usize::from(header[26]))?;
        let header_len = (PAGE_HEADER_BYTES + segments.len()) as u64;
        Some(Self {
            begins_stream: header[5] & 2 != 0,
            granule: Some(le(&header[6..14])).filter(|&granule| granule != u64::MAX),
            serial: le(&header[14..18]),
            header_len,
            len: header_len + segments.iter().map(|&len| u64::from(len)).sum::<u64>(),
        })
    }
}

/// Turns one stream's granule positions into time: `ticks` granules last `seconds`.
struct Clock {
    serial: u64,
    ticks: u64,
    seconds: u64,
    /// Theora keeps the last key frame in the bits above this, and the frames since in those below.
    shift: u64,
}

impl Clock {
    fn parse(serial: u64, packet: &[u8]) -> Option<Self> {
        let (ticks, seconds, shift) = if packet.starts_with(b"\x01vorbis") {
            (le(packet.get(12..16)?), 1, 0)
        } else if packet.starts_with(b"OpusHead") {
            (48_000, 1, 0)
        } else if packet.starts_with(b"\x7fFLAC") {
            (be(packet.get(27..30)?) >> 4, 1, 0)
        } else if packet.starts_with(b"\x80theora") {
            (be(packet.get(22..26)?), be(packet.get(26..30)?), be(packet.get(40..42)?) >> 5 & 31)
        } else {
            return None;
        };
        Some(Self { serial, ticks, seconds, shift })
    }

    fn time(&self, granule: u64) -> Result<Duration> {
        let count = (granule >> self.shift) + (granule & ((1 << self.shift) - 1));
        time_of(count.saturating_mul(self.seconds), self.ticks)
    }
}

/// The time at the end of `page`, if it holds sound or pictures of a known stream.
fn page_time(clocks: &[Clock], page: &Page) -> Result<Option<Duration>> {
    let clock = clocks.iter().find(|clock| clock.serial == page.serial);
    let granule = page.granule.filter(|&granule| granule > 0);
    clock.zip(granule).map(|(clock, granule)| clock.time(granule)).transpose()
}

pub fn measure(reader: &mut Reader) -> Result<Measured> {
    let mut clocks = Vec::new();
    // Header pages, which may hold cover art, have granule zero and end at `audio`.
    let mut at = 0;
    let mut audio = 0;
    let first = loop {
        let page = Page::parse(&reader.window(at, MAX_PAGE_HEADER_BYTES)?)
            .ok_or(ProbeError::Damaged("a page is missing from its start"))?;
        if page.begins_stream && clocks.len() < MAX_STREAMS {
            clocks.extend(Clock::parse(page.serial, &reader.window(at + page.header_len, IDENTITY_BYTES)?));
        } else if clocks.is_empty() {
            return Err(ProbeError::Unknown);
        } else if let Some(time) = page_time(&clocks, &page)? {
            at += page.len;
            break time;
        }
        at += page.len;
        if page.granule == Some(0) {
            audio = at;
        }
    };
    let mut duration = end_time(reader, &clocks)?;
    if first > LATEST_FIRST_PAGE {
        // A page tells when it ends, so the first one's length is judged by its size.
        let rest = duration.saturating_sub(first);
        let rest_bytes = reader.size().saturating_sub(at).max(at - audio);
        duration = rest + Duration::from_nanos(share(nanos(rest), at - audio, rest_bytes));
    }
    Ok(Measured { container: "ogg", duration, bytes: reader.size() - audio, shape: Shape::Variable })
}

fn end_time(reader: &mut Reader, clocks: &[Clock]) -> Result<Duration> {
    for len in TAIL_BYTES {
        let len = len.min(reader.size());
        let tail = reader.bytes(reader.size() - len, len)?;
        let mut at = 0;
        let mut end = None;
        while at < tail.len() {
            match Page::parse(&tail[at..]).filter(|page| at as u64 + page.len <= len) {
                Some(page) if page.begins_stream && end.is_some() => return Err(CHAINED),
                Some(page) => {
                    end = end.max(page_time(clocks, &page)?);
                    at += page.len as usize;
                }
                None => at += 1,
            }
        }
        if let Some(end) = end {
            return Ok(end);
        }
    }
    Err(CHAINED)
}
