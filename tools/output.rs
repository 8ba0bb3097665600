//! How both programs print. A closed pipe ends them quietly.

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use std::io::{self, Write};
use std::process::ExitCode;

pub fn print(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

pub fn print_json(report: &impl serde::Serialize) -> io::Result<()> {
    print(serde_json::to_string_pretty(report)?)
}

pub fn warn(program: &str, text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{program}: {text}");
}

/// A table whose headings are given with `>` in front where the column holds numbers.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table
        .load_style(NOTHING)
        .set_header(headings.iter().map(|heading| heading.trim_start_matches('>')))
        .add_rows(rows);
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

/// A disk's rate, in the bytes that disks are sold by.
pub fn disk_rate(rate: reelfs::units::Rate) -> String {
    format!("{:.0} MB/s", rate.bits_per_second() as f64 / 8e6)
}

pub fn exit(program: &str, outcome: anyhow::Result<ExitCode>, failure: ExitCode) -> ExitCode {
    outcome.unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::from(128 + libc::SIGPIPE as u8);
        }
        format!("{error:#}").lines().for_each(|line| warn(program, line));
        failure
    })
}
