//! Where the daemon's messages go, and the latest warnings, which `status` shows.

use crate::report::{Event, unix_time};
use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

const MOST_EVENTS: usize = 32;

static EVENTS: Mutex<VecDeque<Event>> = Mutex::new(VecDeque::new());
static DETACHED: AtomicBool = AtomicBool::new(false);

struct Logger {
    file: Option<File>,
    system: UnixDatagram,
}

/// Logs to `file` if there is one, and to the terminal; once detached from that, to the system log.
pub fn start(file: Option<&Path>, level: LevelFilter) -> io::Result<()> {
    let file = file.map(|path| File::options().append(true).create(true).open(path)).transpose()?;
    let system = UnixDatagram::unbound()?;
    // A log that is not being read must not hold up a disk.
    system.set_nonblocking(true)?;
    // A program that embeds the library may have a logger of its own.
    if log::set_boxed_logger(Box::new(Logger { file, system })).is_ok() {
        log::set_max_level(level);
    }
    Ok(())
}

pub fn detach() {
    DETACHED.store(true, Relaxed);
}

pub fn is_detached() -> bool {
    DETACHED.load(Relaxed)
}

pub fn events() -> Vec<Event> {
    EVENTS.lock().iter().cloned().collect()
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // The FUSE library warns of every request that we leave to the kernel.
        metadata.target().starts_with("reelfs") || log::max_level() >= Level::Debug
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (level, text) = (record.level(), record.args().to_string());
        let word = level.as_str().to_lowercase();
        // A message that cannot be delivered has nowhere to be reported either.
        if let Some(mut file) = self.file.as_ref() {
            let _ = file.write_all(
                format!("{} {word}: {text}\n", humantime::format_rfc3339_seconds(SystemTime::now()))
                    .as_bytes(),
            );
        }
        if !DETACHED.load(Relaxed) {
            let _ = writeln!(io::stderr(), "reelfs: {word}: {text}");
        } else if self.file.is_none() {
            let severity = [libc::LOG_ERR, libc::LOG_WARNING, libc::LOG_INFO]
                .get(level as usize - 1)
                .unwrap_or(&libc::LOG_DEBUG);
            let _ = self.system.send_to(
                format!("<{}>reelfs[{}]: {text}", libc::LOG_DAEMON | severity, std::process::id()).as_bytes(),
                "/dev/log",
            );
        }
        if level <= Level::Warn {
            let mut events = EVENTS.lock();
            if events.len() == MOST_EVENTS {
                events.pop_front();
            }
            events.push_back(Event { unix_time: unix_time(), text });
        }
    }

    fn flush(&self) {}
}
