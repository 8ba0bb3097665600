//! Waiting for long work, with a bar if someone is watching.

use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use reelfs::Admin;
use reelfs::report::{Progress, Status, Task};
use std::io::{IsTerminal, Write};
use std::time::Duration;

/// Draws on standard error, and only if that is a terminal.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new(task: &str) -> Self {
        let style = ProgressStyle::with_template(
            "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
        );
        Self(
            ProgressBar::no_length()
                .with_style(style.expect("the template is valid"))
                .with_message(task.to_owned()),
        )
    }

    pub fn show(&self, done: u64, total: u64) {
        self.0.set_length(total);
        self.0.set_position(done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// Asks before something that cannot be undone, unless it is `granted`. With nobody to ask, it fails.
pub fn confirm(granted: bool, warning: &str) -> Result<()> {
    if granted {
        return Ok(());
    }
    ensure!(std::io::stdin().is_terminal(), "{warning}; give --yes to go on");
    let mut answer = String::new();
    write!(std::io::stderr(), "{warning}. Go on? [y/N] ")?;
    std::io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}

/// Asks until no task is left. Interrupting this leaves the work going on.
fn wait(mut tasks: impl FnMut() -> Result<Vec<Progress>>) -> Result<()> {
    let mut bar = None::<(Task, Bar)>;
    let mut nap = Duration::from_millis(10);
    loop {
        let tasks = tasks()?;
        let Some(first) = tasks.iter().find(|task| task.error.is_none()).or(tasks.first()) else {
            return Ok(());
        };
        if let Some(error) = &first.error {
            bail!("the {} cannot go on: {error}; `reelfs settle` tries it again", first.task);
        }
        bar.take_if(|(task, _)| *task != first.task);
        bar.get_or_insert_with(|| (first.task, Bar::new(&first.task.to_string())))
            .1
            .show(first.done_bytes, first.total_bytes);
        std::thread::sleep(nap);
        nap = (nap * 2).min(Duration::from_millis(200));
    }
}

pub fn settle(admin: &Admin) -> Result<()> {
    let mut is_first = true;
    wait(|| admin.settle(std::mem::take(&mut is_first)))
}

/// Waits for these tasks, and returns the status after them.
pub fn follow(admin: &Admin, wanted: &[Task]) -> Result<Status> {
    wait(|| Ok(admin.status()?.tasks.into_iter().filter(|task| wanted.contains(&task.task)).collect()))?;
    admin.status()
}
