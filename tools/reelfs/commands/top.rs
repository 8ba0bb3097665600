//! `reelfs top`: the status, live.

use crate::show::{drive, recall, refusal, task};
use crate::text::word;
use anyhow::{Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::prelude::*;
use ratatui::widgets::{Paragraph, Row, Table};
use reelfs::Admin;
use reelfs::report::{DiskCondition, DiskStatus, Health, Status};
use reelfs::units::show_size;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

/// A full bar of buffer.
const AMPLE_SECONDS: f64 = 15.0;

struct View {
    status: Status,
    /// The disks as they were this many seconds earlier.
    before: (Vec<DiskStatus>, f64),
    first_stream: usize,
}

pub fn run(admin: &Admin, every: Duration) -> Result<()> {
    ensure!(std::io::stdout().is_terminal(), "top needs a terminal; `reelfs status` prints the same figures");
    let status = admin.status()?;
    let mut view = View { before: (status.disks.clone(), 1.0), status, first_stream: 0 };
    let mut terminal = ratatui::try_init()?;
    let mut watch = || {
        let mut looked = Instant::now();
        let mut wait = Duration::from_millis(200);
        loop {
            terminal.draw(|frame| view.draw(frame))?;
            if !event::poll(wait.saturating_sub(looked.elapsed()))? {
                let old = std::mem::replace(&mut view.status, admin.status()?);
                view.before = (old.disks, looked.elapsed().as_secs_f64());
                looked = Instant::now();
                wait = every.max(Duration::from_millis(100));
            } else if let Event::Key(key) = event::read()? {
                let step = match key.code {
                    KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Down => 1,
                    KeyCode::Up => -1,
                    KeyCode::PageDown => 10,
                    KeyCode::PageUp => -10,
                    _ => 0,
                };
                view.first_stream =
                    view.first_stream.saturating_add_signed(step).min(view.status.streams.len());
            }
        }
    };
    let outcome = watch();
    ratatui::restore();
    outcome
}

/// The parts differ in shade as well as in colour.
fn bar(width: u16, parts: [f64; 2]) -> Line<'static> {
    let cells = |part: f64| (part.clamp(0.0, 1.0) * f64::from(width)).round() as usize;
    let first = cells(parts[0]);
    let both = cells(parts[0] + parts[1]);
    Line::from(vec![
        "█".repeat(first).green(),
        "▒".repeat(both.saturating_sub(first)).blue(),
        "·".repeat(usize::from(width) - both.max(first)).dark_gray(),
    ])
}

fn alarming(text: String, is_bad: bool) -> Line<'static> {
    if is_bad { text.red().bold().into() } else { text.into() }
}

fn right(text: impl ToString) -> Line<'static> {
    Line::from(text.to_string()).right_aligned()
}

impl View {
    fn draw(&self, frame: &mut Frame) {
        let status = &self.status;
        let area = frame.area();
        let refusals =
            status.refusals.iter().rev().take(2).map(|refused| format!("refused {}", refusal(refused)));
        let busy_drives = status.drives.iter().filter(|drive| drive.state != "idle").map(drive);
        let notes = Vec::from_iter(
            refusals
                .chain(status.recalls.iter().map(|one| format!("recall {}", recall(one))))
                .chain(busy_drives)
                .chain(status.tasks.iter().map(task))
                .map(Line::from),
        );
        let part = |rows: usize| Constraint::Length((rows as u16).min(area.height / 3));
        let [head, disks, streams, foot] = Layout::vertical([
            Constraint::Length(2),
            part(status.disks.len() + 1),
            Constraint::Fill(1),
            part(notes.len()),
        ])
        .spacing(1)
        .areas(area);
        let summary = [
            alarming(
                format!(
                    "{}: {}, load {:.0}%, {} free, {} of buffers",
                    status.label,
                    word(&status.health),
                    status.load * 100.0,
                    show_size(status.available_bytes),
                    show_size(status.memory.reserved_bytes)
                ),
                status.health != Health::Healthy,
            ),
            alarming(
                format!(
                    "{} streams; {} admitted, {} refused, {} late rounds, {} stalls",
                    status.streams.len(),
                    status.admitted,
                    status.refused,
                    status.late_rounds,
                    status.stalls
                ),
                status.stalls > 0,
            ),
        ];
        frame.render_widget(Paragraph::new(Vec::from(summary)), head);
        frame.render_widget(self.disks(area.width.saturating_sub(38)), disks);
        frame.render_widget(
            self.streams(streams.height.saturating_sub(1).into(), (area.width / 8).min(30)),
            streams,
        );
        frame.render_widget(Paragraph::new(notes), foot);
    }

    fn disks(&self, width: u16) -> Table<'_> {
        let (before, seconds) = &self.before;
        let row = |disk: &DiskStatus| {
            let old = before.iter().find(|old| old.number == disk.number).unwrap_or(disk);
            let moved =
                (disk.read_bytes + disk.written_bytes).saturating_sub(old.read_bytes + old.written_bytes);
            let spent =
                [disk.reserved_seconds - old.reserved_seconds, disk.slack_seconds - old.slack_seconds]
                    .map(|time| time / seconds);
            Row::new([
                right(disk.number),
                alarming(word(&disk.state), disk.state != DiskCondition::Ok),
                right(format!("{:.0}%", disk.load * 100.0)),
                right(format!("{:.0}", moved as f64 / seconds / 1e6)),
                right(disk.late_rounds),
                bar(width, spent),
            ])
        };
        let headings = [
            right("DISK"),
            "STATE".into(),
            right("BOOKED"),
            right("MB/S"),
            right("LATE"),
            "ROUND: █ reserved  ▒ slack  · idle".into(),
        ];
        // Those in trouble come first, in case not all fit.
        let mut disks = Vec::from_iter(&self.status.disks);
        disks.sort_by_key(|disk| disk.state == DiskCondition::Ok);
        Table::new(disks.into_iter().map(row), [4, 10, 6, 6, 5, width]).header(Row::new(headings).bold())
    }

    fn streams(&self, rows: usize, width: u16) -> Table<'_> {
        let streams = &self.status.streams;
        let shown =
            streams.iter().skip(self.first_stream.min(streams.len().saturating_sub(rows))).take(rows).map(
                |stream| {
                    let seconds = stream.buffered_seconds;
                    let state = alarming(word(&stream.state), !stream.guaranteed || stream.stalls > 0);
                    Row::new([
                        state,
                        stream.process.clone().into(),
                        right(stream.rate),
                        right(format!("{seconds:.1} s")),
                        bar(width, [seconds / AMPLE_SECONDS, 0.0]),
                        stream.path.clone().into(),
                    ])
                },
            );
        let headings = [
            "STREAM".into(),
            "PROCESS".into(),
            right("RATE"),
            right("BUFFER"),
            Line::default(),
            "PATH".into(),
        ];
        Table::new(
            shown,
            [11, 10, 10, 7, width].map(Constraint::Length).into_iter().chain([Constraint::Fill(1)]),
        )
        .header(Row::new(headings).bold())
    }
}
