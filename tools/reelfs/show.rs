//! The reports, as text for people.

use crate::output::{disk_rate, table};
use crate::text::{counted, moment, word};
use reelfs::report::{
    BackedUp, Checked, DamagedFile, DriveStatus, Experiment, Extracted, Info, Panel, PeriodicClip, Plan,
    Progress, RateSource, RecallStatus, Refused, Reservation, Simulated, Status,
};
use reelfs::units::show_size;
use std::time::{Duration, UNIX_EPOCH};

fn percent(part: f64) -> String {
    format!("{:.0}%", part * 100.0)
}

fn span(seconds: f64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.round() as u64)).to_string()
}

fn ago(unix_time: u64) -> String {
    format!(
        "{} ago",
        span((UNIX_EPOCH + Duration::from_secs(unix_time)).elapsed().unwrap_or_default().as_secs_f64())
    )
}

pub fn disks(status: &Status) -> String {
    let rows = status.disks.iter().map(|disk| {
        let slowed =
            if disk.slowdown > 1.05 { format!(" ({:.1}x slower)", disk.slowdown) } else { String::new() };
        vec![
            disk.number.to_string(),
            word(&disk.state),
            format!("{} of {}", show_size(disk.used_bytes), show_size(disk.size_bytes)),
            disk_rate(disk.rate) + &slowed,
            percent(disk.load),
            disk.late_rounds.to_string(),
            disk.io_errors.to_string(),
            format!("{} of {}", disk.repaired_cells, disk.damaged_cells),
            disk.path.clone(),
        ]
    });
    table(&[">DISK", "STATE", ">USED", ">RATE", ">LOAD", ">LATE", ">ERRORS", ">REPAIRED", "PATH"], rows)
}

pub fn task(task: &Progress) -> String {
    let outlook = match (&task.error, task.seconds_left) {
        (Some(error), _) => format!(", stuck: {error}"),
        (None, Some(left)) => format!(", {} left", span(left)),
        (None, None) => String::new(),
    };
    format!("{}: {} of {}{outlook}", task.task, show_size(task.done_bytes), show_size(task.total_bytes))
}

fn exact(seconds: f64) -> String {
    humantime::format_duration(Duration::from_millis((seconds * 1e3).round() as u64)).to_string()
}

fn periodic(clip: &PeriodicClip) -> String {
    let next = clip.next_start.map(|start| start - UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64());
    let next =
        next.map_or("its phases do not run yet".into(), |wait| format!("next in {}", span(wait.max(0.0))));
    format!("every {}, {} at once, {}; {next}", exact(clip.period_seconds), clip.phases, clip.layout)
}

pub fn refusal(refusal: &Refused) -> String {
    format!(
        "{}: {} at {} to {} ({}): {}",
        ago(refusal.unix_time),
        refusal.path,
        refusal.rate,
        refusal.process,
        refusal.pid,
        refusal.cause
    )
}

pub fn recall(recall: &RecallStatus) -> String {
    let start = match recall.starts_in_seconds {
        Some(0.0) => ", playing".into(),
        Some(wait) => format!(", starts in {}", span(wait)),
        None => String::new(),
    };
    format!(
        "{} from {}: {} of {}{start}",
        recall.path,
        recall.medium,
        show_size(recall.done_bytes),
        show_size(recall.total_bytes)
    )
}

pub fn drive(drive: &DriveStatus) -> String {
    let detail = drive
        .failure
        .as_ref()
        .or(drive.medium.as_ref())
        .map_or(String::new(), |detail| format!(" ({detail})"));
    format!(
        "library {}, drive {}: {}{detail}, {}",
        drive.library,
        drive.number,
        drive.state,
        counted(drive.loads, "load")
    )
}

fn health(status: &Status) -> String {
    match status.damaged_files.len() as u64 {
        0 => word(&status.health),
        files => format!("{} ({} beyond repair)", word(&status.health), counted(files, "file")),
    }
}

pub fn reservations(bookings: &[Reservation]) -> String {
    let rows = bookings.iter().map(|booking| {
        let [from, until] = [booking.from_unix_time, booking.until_unix_time].map(moment);
        vec![
            booking.id.to_string(),
            booking.state.clone(),
            from,
            until,
            booking.rate.to_string(),
            booking.path.clone(),
        ]
    });
    table(&[">BOOKING", "STATE", "FROM", "UNTIL", ">RATE", "PATH"], rows)
}

pub fn status(status: &Status) -> String {
    /// The JSON has more.
    const LATEST: usize = 5;
    let summary = format!(
        "Volume {:?} is {}, with redundancy {}. {} of {} is free.\n\
         Load {}; buffers {} of {} reserved.\n{} streams now; {} admitted, {} refused, {} late rounds and {} stalls since mounting.",
        status.label,
        health(status),
        status.redundancy,
        show_size(status.available_bytes),
        show_size(status.capacity_bytes),
        percent(status.load),
        show_size(status.memory.reserved_bytes),
        show_size(status.memory.reservable_bytes),
        status.streams.len(),
        status.admitted,
        status.refused,
        status.late_rounds,
        status.stalls,
    );
    let streams = status.streams.iter().map(|stream| {
        let process = format!("{} ({})", stream.process, stream.pid);
        let buffer = format!("{:.1} s", stream.buffered_seconds);
        vec![
            stream.id.to_string(),
            word(&stream.state),
            word(&stream.feed),
            process,
            stream.rate.to_string(),
            buffer,
            stream.stalls.to_string(),
            stream.path.clone(),
        ]
    });
    let streams = (!status.streams.is_empty()).then(|| {
        table(&[">STREAM", "STATE", "FEED", "PROCESS", ">RATE", ">BUFFER", ">STALLS", "PATH"], streams)
    });
    let refusals = status.refusals.iter().rev().take(LATEST).rev().map(refusal);
    let events = status
        .events
        .iter()
        .rev()
        .take(LATEST)
        .rev()
        .map(|event| format!("{}: {}", ago(event.unix_time), event.text));
    let list = |title: &str, lines: Vec<String>| {
        (!lines.is_empty()).then(|| format!("{title}:\n  {}", lines.join("\n  ")))
    };
    let sections = [
        Some(summary),
        list("Problems", status.problems.clone()),
        Some(disks(status)),
        streams,
        list(
            "Periodic clips",
            status.periodic.iter().map(|clip| format!("{}: {}", clip.path, periodic(clip))).collect(),
        ),
        (!status.reservations.is_empty()).then(|| reservations(&status.reservations)),
        list("Served at", status.published.iter().chain(&status.metrics).cloned().collect()),
        list("Recalls", status.recalls.iter().map(recall).collect()),
        list("Drives", status.drives.iter().map(drive).collect()),
        list("In the background", status.tasks.iter().map(task).collect()),
        list("Latest refusals", refusals.collect()),
        list("Damaged beyond repair", status.damaged_files.clone()),
        list("Latest warnings", events.collect()),
    ];
    Vec::from_iter(sections.into_iter().flatten()).join("\n\n")
}

pub fn info(info: &Info) -> String {
    let source = match info.rate_source {
        RateSource::Set => "set with user.reelfs.rate",
        RateSource::Inherited => "inherited from a folder's user.reelfs.rate",
        RateSource::Index => "the busiest stretch in the container's index",
        RateSource::Mean => "the mean, with a margin",
        RateSource::Pending => "not probed yet",
        _ => "not a clip that reelfs knows",
    };
    let media = info.container.as_ref().zip(info.duration_seconds).zip(info.mean_rate);
    let disks = Vec::from_iter(info.disks.iter().map(u8::to_string)).join(", ");
    let absent = if info.absent_bytes > 0 {
        format!(", {} not on disk", show_size(info.absent_bytes))
    } else {
        String::new()
    };
    let lines = [
        Some(("path", info.path.clone())),
        Some(("size", format!("{} ({} bytes)", show_size(info.size_bytes), info.size_bytes))),
        media.map(|((container, duration), mean)| {
            ("media", format!("{container}, {duration:.2} s, {mean} on average"))
        }),
        Some((
            "rate",
            format!(
                "{} ({source})",
                info.rate.map_or("none, served from slack".into(), |rate| rate.to_string())
            ),
        )),
        Some((
            "layout",
            format!(
                "{}, in {}{}",
                info.layout,
                counted(info.extents, "extent"),
                if disks.is_empty() { disks } else { format!(" on disks {disks}") }
            ),
        )),
        info.periodic.as_ref().map(|clip| ("periodic", periodic(clip))),
        Some(("redundancy", info.redundancy.to_string())),
        Some(("tier", format!("{}{absent}{}", info.tier, if info.pinned { ", pinned" } else { "" }))),
        (!info.copies.is_empty()).then(|| {
            ("copies", Vec::from_iter(info.copies.iter().map(|copy| copy.join(" + "))).join("\n            "))
        }),
        Some((
            "open now",
            info.refusal
                .as_ref()
                .map_or("would succeed".into(), |cause| format!("would be refused: {cause}")),
        )),
    ];
    Vec::from_iter(lines.into_iter().flatten().map(|(name, value)| format!("{name:<11} {value}"))).join("\n")
}

fn damage(files: &[DamagedFile]) -> impl Iterator<Item = String> {
    files.iter().map(|file| format!("damaged: {} ({} lost)", file.path, show_size(file.lost_bytes)))
}

pub fn checked(checked: &Checked) -> String {
    let repairs = checked.repairs.iter().map(|line| format!("repaired: {line}"));
    let problems = checked.problems.iter().map(|line| format!("fault: {line}"));
    let verdict = match (checked.damaged_files.len(), checked.problems.len()) {
        (0, _) if checked.lost_metadata => {
            "metadata was lost on every copy, so other files, or parts of these, may be missing".into()
        }
        (0, 0) if checked.cold_files > 0 => format!(
            "all that is on the disks is sound; for the {}, run `reelfs library verify`",
            counted(checked.cold_files, "cold file")
        ),
        (0, 0) => "all is whole".into(),
        (0, _) if checked.cold_files > 0 => {
            "what is on the disks can be read, but see the faults above".into()
        }
        (0, _) => {
            "every file can be read, but there are faults; see --repair and `reelfs disk replace`".into()
        }
        (damaged, _) => {
            format!("{damaged} cannot be read in full; `reelfs extract` copies what is left of them")
        }
    };
    let summary = format!("{} files, {}: {verdict}.", checked.files, show_size(checked.bytes));
    Vec::from_iter(repairs.chain(problems).chain(damage(&checked.damaged_files)).chain([summary])).join("\n")
}

pub fn extracted(extracted: &Extracted) -> String {
    let warnings = extracted.warnings.iter().map(|line| format!("warning: {line}"));
    let skipped = extracted.skipped.iter().map(|line| format!("skipped: {line}"));
    let zeros =
        if extracted.damaged_files.is_empty() { "" } else { " Lost ranges read as zeros in the copies." };
    let missing = if extracted.lost_metadata {
        " Metadata was lost, so files, or parts of them, may be missing; with a backup of it, try --catalog."
    } else {
        ""
    };
    let summary =
        format!("Copied {} files, {}.{zeros}{missing}", extracted.files, show_size(extracted.bytes));
    Vec::from_iter(warnings.chain(skipped).chain(damage(&extracted.damaged_files)).chain([summary]))
        .join("\n")
}

pub fn backed_up(backup: &BackedUp) -> String {
    let entries = counted(backup.inodes, "inode");
    format!("Copied the metadata of volume {:?}: {entries}, {}.", backup.label, show_size(backup.bytes))
}

pub fn simulated(run: &Simulated) -> String {
    let least = run
        .least_elements_per_round
        .map_or("unbounded".into(), |elements| format!("{elements:.2} elements a stream"));
    let rows = [
        ("elements, rounds", format!("{}, {} s", show_size(run.element_bytes), run.round_seconds)),
        ("viewers", format!("{} offered, {} admitted, {} refused", run.offered, run.admitted, run.refused)),
        ("demoted on leaving a convoy", run.demoted.to_string()),
        ("stalls, late rounds", format!("{}, {}", run.stalls, run.late_rounds)),
        ("start: median, p99", format!("{:.2} s, {:.2} s", run.start_median_seconds, run.start_p99_seconds)),
        ("seek: p99", format!("{:.2} s", run.seek_p99_seconds)),
        ("bulk", format!("{:.0} MB/s", run.bulk_rate_bytes as f64 / 1e6)),
        ("fullest buffer", format!("{} of its reservation", percent(run.buffer_use))),
        ("in lockstep rounds", format!("{} streams would fit", run.lockstep_streams)),
        ("with endless buffers", format!("fewer than {} would", run.feasible_streams + 1)),
        ("shortest round in theory", least),
    ];
    table(&["SIMULATED", ""], rows.map(|(name, value)| vec![name.into(), value]))
}

pub fn plan(plan: &Plan) -> String {
    let rows = plan.scheduled.iter().map(|clip| {
        let [period, start] = [clip.period_seconds, clip.start_seconds].map(exact);
        vec![
            period,
            start,
            clip.phases.to_string(),
            clip.rate.to_string(),
            clip.group.to_string(),
            percent(clip.size),
            clip.clip.clone(),
        ]
    });
    let scheduled = table(&[">PERIOD", ">START", ">PHASES", ">RATE", ">GROUP", ">ROUND", "CLIP"], rows);
    let left_out = plan.left_out.iter().map(|clip| format!("left out: {}: {}", clip.clip, clip.reason));
    let notices = plan.notices.iter().map(|notice| format!("notice: {notice}"));
    let gap =
        1.0 - plan.bandwidth.bits_per_second() as f64 / plan.upper_bound.bits_per_second().max(1) as f64;
    let summary = format!(
        "\n{} of {} clips are scheduled, {} layout: {} of the {} asked for.\n\
         Before improving it was {}. No plan has more than {}, and this one is within {:.1}% of that.{}",
        plan.scheduled.len(),
        plan.scheduled.len() + plan.left_out.len(),
        plan.layout,
        plan.bandwidth,
        plan.offered,
        plan.baseline,
        plan.upper_bound,
        if plan.upper_bound == plan.bandwidth { 0.0 } else { gap * 100.0 },
        if plan.applied {
            "\nIt is in force. `reelfs settle` waits until the clips are laid out for it."
        } else {
            ""
        },
    );
    Vec::from_iter([scheduled].into_iter().chain(left_out).chain(notices).chain([summary])).join("\n")
}

pub fn experiment(experiment: &Experiment) -> String {
    let panel = |panel: &Panel| {
        let names = [&panel.x_label].into_iter().chain(panel.curves.iter().map(|curve| &curve.name));
        let headings = Vec::from_iter(names.map(|name| format!(">{}", name.to_uppercase())));
        let row = |(index, x): (usize, &f64)| {
            [x.to_string()]
                .into_iter()
                .chain(panel.curves.iter().map(|curve| format!("{:.2}", curve.y[index])))
                .collect()
        };
        let rows =
            table(&Vec::from_iter(headings.iter().map(String::as_str)), panel.x.iter().enumerate().map(row));
        format!("{}: {}\n{rows}", panel.title, panel.y_label)
    };
    Vec::from_iter([experiment.title.clone()].into_iter().chain(experiment.panels.iter().map(panel)))
        .join("\n\n")
}
