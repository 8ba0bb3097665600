//! Fetches one version of a file from another site, block by block, and goes on where a connection broke.

use super::client::{Download, encode_path, runtime};
use super::{BLOCK, BLOCKS, Site};
use crate::caller::POLL;
use crate::layout::span;
use crate::library::Fault;
use crate::schedule::jukebox::Playing;
use crate::sync::{Lease, Mutex, rank};
use hyper::body::{Bytes, Incoming};
use hyper::header::{ACCEPT, IF_MATCH, RANGE, RETRY_AFTER};
use hyper::{Method, StatusCode};
use std::io;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;
use uuid::Uuid;

/// An admitted stream has begun within this long, and made up for the link's hiccups.
const START: f64 = 3.0;
/// A site that gives only errors for this long is offline.
const OUTAGE: Duration = Duration::from_secs(20);
/// One that is full, or waits for its own library, gets this long.
const QUEUE: Duration = Duration::from_secs(1800);

pub struct Transfer {
    site: Arc<Site>,
    path: String,
    version: Uuid,
    range: Range<u64>,
    playing: Option<Playing>,
    promise: Mutex<Option<Instant>, rank::Value>,
    open: Mutex<Option<Open>, rank::SiteTransfer>,
}

struct Open {
    body: Incoming,
    rest: Bytes,
    position: u64,
    runtime: Runtime,
    _link: Option<Lease>,
}

enum Setback {
    /// It may be tried again after this long.
    Busy(Duration),
    Broken(io::Error),
    Final(Fault),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::Busy(Duration::ZERO) } else { Self::Broken(error) }
    }
}

impl Transfer {
    /// `range` begins at a block, and ends at one or with the file.
    pub fn new(
        site: Arc<Site>,
        path: &[u8],
        version: Uuid,
        range: Range<u64>,
        playing: Option<Playing>,
    ) -> Self {
        let path = encode_path(path);
        Self { site, path, version, range, playing, promise: Mutex::default(), open: Mutex::default() }
    }

    /// When its reader may start, once the site and the link have admitted it.
    pub fn promise(&self) -> Option<Instant> {
        *self.promise.lock()
    }

    /// The rate is assured from `delay` seconds on, and this many bytes are in hand.
    fn improve_promise(&self, delay: f64, in_hand: u64) {
        let Some(Playing { rate, cover }) = self.playing else { return };
        let start =
            Instant::now() + Duration::from_secs_f64((delay - cover - in_hand as f64 / rate).max(0.0));
        let promise = &mut *self.promise.lock();
        *promise = Some(promise.map_or(start, |earlier| earlier.min(start)));
    }

    fn connect(&self, position: u64, is_wanted: &dyn Fn() -> bool) -> Result<Open, Setback> {
        let (capacity, promised) = &self.site.link;
        let runtime = runtime()?;
        let share = |(playing, capacity): (Playing, crate::units::Rate)| {
            promised.lease_within(
                ((8.0 * playing.rate) as u64).min(capacity.bits_per_second()),
                capacity.bits_per_second(),
            )
        };
        let link =
            self.playing.zip(*capacity).map(|wish| share(wish).ok_or(Setback::Busy(POLL))).transpose()?;
        let range = format!("bytes={position}-{}", self.range.end - 1);
        let version = format!("\"{}\"", self.version);
        let (head, body) = self
            .site
            .request(
                &runtime,
                Method::GET,
                &self.path,
                &[(RANGE, &range), (IF_MATCH, &version), (ACCEPT, BLOCKS)],
                is_wanted,
            )?
            .into_parts();
        let retry_after =
            head.headers.get(RETRY_AFTER).and_then(|seconds| seconds.to_str().ok()?.parse().ok());
        match head.status {
            StatusCode::PARTIAL_CONTENT => self.improve_promise(START, 0),
            StatusCode::SERVICE_UNAVAILABLE => {
                return Err(Setback::Busy(Duration::from_secs(retry_after.unwrap_or(1u64).clamp(1, 30))));
            }
            StatusCode::PRECONDITION_FAILED | StatusCode::NOT_FOUND => {
                return Err(Setback::Final(Fault::File(
                    "the file has been replaced or deleted there".into(),
                )));
            }
            StatusCode::BAD_GATEWAY => {
                return Err(Setback::Final(Fault::File("it cannot get the file itself; see its log".into())));
            }
            StatusCode::UNAUTHORIZED => {
                return Err(Setback::Final(Fault::Offline("it does not accept the token".into())));
            }
            status => return Err(Setback::Broken(io::Error::other(format!("it answers {status}")))),
        }
        Ok(Open { body, rest: Bytes::new(), position, runtime, _link: link })
    }

    fn attempt(&self, block: &Range<u64>, is_wanted: &dyn Fn() -> bool) -> Result<Vec<u8>, Setback> {
        let kept = self.open.lock().take().filter(|open| open.position == block.start);
        let mut open = kept.map_or_else(|| self.connect(block.start, is_wanted), Ok)?;
        let mut bytes = vec![0; span(block) as usize];
        let mut sum = [0; 4];
        let mut download =
            Download { runtime: &open.runtime, body: &mut open.body, rest: &mut open.rest, is_wanted };
        download.read_exact(&mut bytes).and_then(|()| download.read_exact(&mut sum))?;
        self.site.received.fetch_add(span(block), Relaxed);
        if crc_fast::crc32_iscsi(&bytes) != u32::from_be_bytes(sum) {
            return Err(Setback::Broken(io::Error::other("a block was damaged on the way")));
        }
        *self.open.lock() = Some(Open { position: block.end, ..open });
        // A reader waits for whole blocks, so the last does not count.
        self.improve_promise(0.0, block.start.saturating_sub(self.range.start));
        Ok(bytes)
    }

    pub fn read(&self, block: &Range<u64>, is_wanted: &dyn Fn() -> bool) -> Result<Vec<u8>, Fault> {
        debug_assert!(span(block) <= BLOCK);
        let began = Instant::now();
        let mut broken_since = None;
        let fault = loop {
            let pause = match self.attempt(block, is_wanted) {
                Ok(bytes) => return Ok(bytes),
                Err(Setback::Final(fault)) => break fault,
                Err(Setback::Busy(_)) if began.elapsed() > QUEUE => {
                    break Fault::Offline("it has been full or silent for half an hour".into());
                }
                Err(Setback::Busy(pause)) => pause,
                Err(Setback::Broken(error)) => {
                    match broken_since.get_or_insert_with(Instant::now).elapsed() {
                        since if since > OUTAGE => break Fault::Offline(format!("it is offline: {error}")),
                        since => (since / 4).clamp(POLL / 5, 10 * POLL),
                    }
                }
            };
            let until = Instant::now() + pause;
            while is_wanted() && Instant::now() < until {
                std::thread::sleep(pause.min(POLL));
            }
            if !is_wanted() {
                break Fault::Cancelled("it is no longer waited for".into());
            }
        };
        Err(fault.naming(&self.site.title()))
    }
}
