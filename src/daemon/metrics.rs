//! The status, as Prometheus scrapes it. No file's name is in it.

use crate::report::{DiskCondition, Health, Status, StreamState};
use crate::site::{Listener, refusal};
use crate::volume::Volume;
use anyhow::Result;
use hyper::{Response, StatusCode, header};
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Opts, TextEncoder};
use std::net::SocketAddr;
use std::sync::Arc;

/// Returns the address.
pub fn start(volume: &Arc<Volume>, address: SocketAddr) -> Result<String> {
    let volume = volume.clone();
    let url = Listener::bind(address, None)?.start(Arc::new(move |asked, reply| {
        reply.whole(match asked.head.uri.path() {
            "/metrics" => Response::builder()
                .header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)
                .body(render(&volume.status()))
                .expect("the head is valid"),
            _ => refusal(StatusCode::NOT_FOUND, "the metrics are at /metrics"),
        })
    }))?;
    Ok(url + "/metrics")
}

fn render(status: &Status) -> String {
    let mut families = Vec::new();
    // A name that ends in `_total` is a counter's.
    let mut add = |name: &str, help: &str, label: &[&str], values: Vec<(String, f64)>| {
        let options = Opts::new(format!("reelfs_{name}"), help).const_label("volume", &status.label);
        let each = || values.iter().map(|(key, value)| (&std::slice::from_ref(key)[..label.len()], *value));
        families.extend(if name.ends_with("_total") {
            let counters = CounterVec::new(options, label).expect("the names are valid");
            for (key, value) in each() {
                counters.with_label_values(key).inc_by(value);
            }
            counters.collect()
        } else {
            let gauges = GaugeVec::new(options, label).expect("the names are valid");
            for (key, value) in each() {
                gauges.with_label_values(key).set(value);
            }
            gauges.collect()
        });
    };
    for (name, help, value) in [
        ("degraded", "Whether anything is known to be wrong", f64::from(status.health != Health::Healthy)),
        ("failed", "Whether more is out than redundancy covers", f64::from(status.health == Health::Failed)),
        (
            "damaged",
            "Whether some files cannot be read whole",
            f64::from(status.health == Health::Damaged || !status.damaged_files.is_empty()),
        ),
        (
            "problems",
            "Things that are known to be wrong; `reelfs status` lists them",
            status.problems.len() as f64,
        ),
        ("capacity_bytes", "What the volume holds when empty", status.capacity_bytes as f64),
        ("available_bytes", "What can still be written", status.available_bytes as f64),
        ("load_ratio", "The booked part of the busiest disk's time", status.load),
        (
            "memory_reservable_bytes",
            "The buffer that streams can reserve",
            status.memory.reservable_bytes as f64,
        ),
        (
            "memory_reserved_bytes",
            "The buffer that streams have reserved",
            status.memory.reserved_bytes as f64,
        ),
        ("admitted_total", "Streams that were admitted", status.admitted as f64),
        ("refused_total", "Opens that were refused", status.refused as f64),
        ("stalls_total", "Reads within a reservation that had to wait", status.stalls as f64),
        ("damaged_files", "Files that are beyond repair", status.damaged_files.len() as f64),
        ("recalls", "Recalls under way", status.recalls.len() as f64),
        (
            "failed_drives",
            "Drives of libraries that have failed",
            status.drives.iter().filter(|drive| drive.failure.is_some()).count() as f64,
        ),
        ("reservations", "Bookings in advance", status.reservations.len() as f64),
        ("tasks", "Background work that is not finished", status.tasks.len() as f64),
    ] {
        add(name, help, &[], vec![(String::new(), value)]);
    }
    let count = |state: &StreamState| {
        let name = serde_json::to_value(state)
            .ok()
            .and_then(|name| Some(name.as_str()?.to_owned()))
            .unwrap_or_default();
        (name, status.streams.iter().filter(|stream| stream.state == *state).count() as f64)
    };
    use StreamState::*;
    add(
        "streams",
        "Streams by state",
        &["state"],
        [Open, Waiting, Playing, Recording, Paused, Idle, Lingering, Demoted, BestEffort]
            .iter()
            .map(count)
            .collect(),
    );
    type Figure = fn(&crate::report::DiskStatus) -> f64;
    let figures: [(_, _, Figure); 11] = [
        ("disk_up", "Whether it is read and written as usual", |disk| {
            f64::from(disk.state == DiskCondition::Ok)
        }),
        ("disk_used_bytes", "With redundancy and metadata", |disk| disk.used_bytes as f64),
        ("disk_load_ratio", "The booked part of its time", |disk| disk.load),
        ("disk_slowdown_ratio", "How many times slower than its model it is", |disk| disk.slowdown),
        ("disk_reserved_seconds_total", "Time spent on reservations", |disk| disk.reserved_seconds),
        ("disk_slack_seconds_total", "Time spent on other work", |disk| disk.slack_seconds),
        ("disk_read_bytes_total", "Bytes read", |disk| disk.read_bytes as f64),
        ("disk_written_bytes_total", "Bytes written", |disk| disk.written_bytes as f64),
        ("disk_late_rounds_total", "Rounds in which a reserved transfer was late", |disk| {
            disk.late_rounds as f64
        }),
        ("disk_errors_total", "Failed reads and writes", |disk| disk.io_errors as f64),
        ("disk_damaged_cells_total", "Cells that failed their checksum", |disk| disk.damaged_cells as f64),
    ];
    for (name, help, figure) in figures {
        add(
            name,
            help,
            &["disk"],
            status.disks.iter().map(|disk| (disk.number.to_string(), figure(disk))).collect(),
        );
    }
    TextEncoder::new().encode_to_string(&families).expect("no family is empty")
}
