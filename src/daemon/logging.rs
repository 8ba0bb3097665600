//! Where the daemon's messages go, and the latest warnings, which `status` shows.

use crate::report::{Event, unix_time};
use crate::sync::{Mutex, rank};
use std::collections::VecDeque;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id};
use tracing::{Level, Subscriber};
use tracing_log::{AsLog, LogTracer, NormalizeEvent};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

const MOST_EVENTS: usize = 32;

static EVENTS: Mutex<VecDeque<Event>, rank::LogEvents> = Mutex::new(VecDeque::new());
static DETACHED: AtomicBool = AtomicBool::new(false);

struct Logger {
    file: Option<File>,
    system: UnixDatagram,
    level: LevelFilter,
}

/// An event's message, or a span's fields, as text.
#[derive(Default)]
struct Text(String);

impl Visit for Text {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        // Writing to a string cannot fail.
        let _ = match field.name() {
            "message" => write!(self.0, "{value:?}"),
            name if name.starts_with("log.") => Ok(()),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}

/// Logs to `file` if there is one, and to the terminal; once detached from that, to the system log.
pub fn start(file: Option<&Path>, level: LevelFilter) -> io::Result<()> {
    let file = file.map(|path| File::options().append(true).create(true).open(path)).transpose()?;
    let system = UnixDatagram::unbound()?;
    // A log that is not being read must not hold up a disk.
    system.set_nonblocking(true)?;
    // A program that embeds the library may have a logger of its own.
    if LogTracer::init_with_filter(level.as_log()).is_ok() {
        let subscriber = tracing_subscriber::registry().with(level).with(Logger { file, system, level });
        let _ = tracing::subscriber::set_global_default(subscriber);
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

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Logger {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut text = Text(attributes.metadata().name().into());
        attributes.record(&mut text);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(text);
        }
    }

    /// Spans exist only at the level `debug`. Their fields then stand before the message.
    fn on_event(&self, event: &tracing::Event<'_>, context: Context<'_, S>) {
        // The FUSE library warns of every request that we leave to the kernel.
        let is_ours = !event.is_log() && event.metadata().target().starts_with("reelfs");
        if !is_ours && self.level < LevelFilter::DEBUG {
            return;
        }
        let mut text = Text::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(Text(fields)) = span.extensions().get() {
                text.0 += &format!("{fields}: ");
            }
        }
        event.record(&mut text);
        self.write(*event.metadata().level(), text.0);
    }
}

impl Logger {
    fn write(&self, level: Level, text: String) {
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
            let severity = match level {
                Level::ERROR => libc::LOG_ERR,
                Level::WARN => libc::LOG_WARNING,
                Level::INFO => libc::LOG_INFO,
                _ => libc::LOG_DEBUG,
            };
            let _ = self.system.send_to(
                format!("<{}>reelfs[{}]: {text}", libc::LOG_DAEMON | severity, std::process::id()).as_bytes(),
                "/dev/log",
            );
        }
        if level <= Level::WARN {
            let mut events = EVENTS.lock();
            if events.len() == MOST_EVENTS {
                events.pop_front();
            }
            events.push_back(Event { unix_time: unix_time(), text });
        }
    }
}
