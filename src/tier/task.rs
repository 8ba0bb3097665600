//! One long job of the cold tier: how far it is, and what has come of it. Whoever asked for it looks in now and then.

use crate::array::Lifecycle;
use crate::report;
use crate::report::{Outcome, Progress};
use crate::sync::{Mutex, rank};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Instant;

/// An outcome lists at most this many failures, and as many notes.
const MOST_LINES: usize = 1000;
pub const UNMOUNTING: &str =
    "the volume is being unmounted; nothing is lost, so run this again once it is mounted";

#[derive(Serialize, Deserialize)]
pub enum Standing {
    Running(Progress),
    Ended(Outcome),
}

pub struct Task {
    lifecycle: Arc<Lifecycle>,
    kind: report::Task,
    began: Instant,
    state: Mutex<State, rank::Value>,
}

#[derive(Default)]
struct State {
    done: u64,
    total: u64,
    outcome: Outcome,
    has_ended: bool,
}

fn push(lines: &mut Vec<String>, line: String) {
    if lines.len() < MOST_LINES {
        lines.push(line);
    } else if lines.len() == MOST_LINES {
        lines.push("and more".into());
    }
}

impl Task {
    pub fn new(kind: report::Task, lifecycle: Arc<Lifecycle>) -> Self {
        Self { lifecycle, kind, began: Instant::now(), state: Mutex::default() }
    }

    pub fn end(&self) {
        self.state.lock().has_ended = true;
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    /// There are this many bytes more to move.
    pub fn expect(&self, bytes: u64) {
        self.state.lock().total += bytes;
    }

    pub fn advance(&self, bytes: u64) {
        self.state.lock().done += bytes;
    }

    /// A file of this size is dealt with.
    pub fn count(&self, bytes: u64) {
        let outcome = &mut self.state.lock().outcome;
        outcome.files += 1;
        outcome.bytes += bytes;
    }

    pub fn note(&self, line: String) {
        push(&mut self.state.lock().outcome.notes, line);
    }

    pub fn fail(&self, subject: &str, error: &anyhow::Error) {
        // From then on everything fails, in words that would blame the file or the medium.
        if self.lifecycle.is_closing() {
            let failures = &mut self.state.lock().outcome.failures;
            if failures.last().is_none_or(|last| last != UNMOUNTING) {
                failures.push(UNMOUNTING.into());
            }
            return;
        }
        let line = format!("{subject}: {error:#}");
        tracing::warn!("{}: {line}", self.kind);
        let failures = &mut self.state.lock().outcome.failures;
        if !failures.contains(&line) {
            push(failures, line);
        }
    }

    pub fn standing(&self) -> Standing {
        let State { done, total, outcome, has_ended } = &*self.state.lock();
        let seconds_left = (*done > 0)
            .then(|| self.began.elapsed().as_secs_f64() * total.saturating_sub(*done) as f64 / *done as f64);
        match has_ended {
            true => Standing::Ended(outcome.clone()),
            false => Standing::Running(Progress {
                task: self.kind,
                done_bytes: *done.min(total),
                total_bytes: *total,
                seconds_left,
                error: None,
            }),
        }
    }
}
