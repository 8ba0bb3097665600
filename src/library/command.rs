//! Runs the programs that a library's configuration names: with no shell, and within a time limit.

use crate::sync::spawn;
use crate::units::show_name;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{SigSet, Signal, killpg};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// The status of the largest changers is a few hundred kilobytes.
const MOST_OUTPUT: usize = 4 << 20;

/// `template` with each `{name}` in its words replaced. A value is never looked at again.
pub fn fill(template: &[String], values: &[(&str, &str)]) -> Vec<String> {
    let word = |word: &String| {
        let mut parts = word.split('{');
        let first = parts.next().unwrap_or_default().to_owned();
        parts.fold(first, |filled, part| {
            let known = values
                .iter()
                .find_map(|(name, value)| Some((value, part.strip_prefix(name)?.strip_prefix('}')?)));
            known
                .map_or_else(|| format!("{filled}{{{part}"), |(value, rest)| format!("{filled}{value}{rest}"))
        })
    };
    template.iter().map(word).collect()
}

/// Returns what the program printed, or else why it failed. An empty command succeeds.
pub fn run(words: &[String], limit: Duration) -> Result<String, String> {
    let Some((program, arguments)) = words.split_first() else { return Ok(String::new()) };
    let failed = |why: String| format!("`{}` {why}", show_name(words.join(" ").as_bytes()));
    // Not a pipe: a mount program leaves a daemon behind that would hold it open.
    let output = File::from(
        memfd_create(c"output", MFdFlags::MFD_CLOEXEC).map_err(|error| failed(error.to_string()))?,
    );
    let start = || {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .process_group(0);
        // SAFETY: changing the signal mask is safe between fork and exec. Ours blocks the signals that end a program.
        unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }.spawn()
    };
    let mut child = start().map_err(|error| failed(format!("cannot be run: {error}")))?;
    let began = Instant::now();
    let status = loop {
        match child.try_wait().map_err(|error| failed(error.to_string()))? {
            Some(status) => break status,
            None if began.elapsed() < limit => std::thread::sleep(
                (began.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(100)),
            ),
            None => {
                let _ = killpg(nix::unistd::Pid::from_raw(child.id() as i32), Signal::SIGKILL);
                // One that hangs in a driver does not even die, so it is waited for elsewhere.
                spawn("reaper", move || drop(child.wait()));
                return Err(failed(format!("did not end within {}", humantime::format_duration(limit))));
            }
        }
    };
    let mut said = vec![0; output.metadata().map_or(0, |found| found.len() as usize).min(MOST_OUTPUT)];
    output.read_exact_at(&mut said, 0).map_err(|error| failed(error.to_string()))?;
    let said = String::from_utf8_lossy(&said);
    let last_words: String =
        said.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default().chars().take(200).collect();
    if status.success() {
        Ok(said.into())
    } else {
        Err(failed(format!("ended with {status}: {}", show_name(last_words.as_bytes()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split('|').map(String::from).collect()
    }

    #[test]
    fn a_name_stays_one_word_and_is_never_expanded() {
        let filled = fill(
            &words("printf|%s,|{path}|dev={device}{x}"),
            &[("path", "a b; $(x) {device}"), ("device", "/dev/nst0")],
        );
        assert_eq!(run(&filled, Duration::from_secs(60)).unwrap(), "a b; $(x) {device},dev=/dev/nst0{x},");
    }

    #[test]
    fn a_failure_says_what_the_program_said_and_a_hang_is_ended() {
        assert!(run(&words("ls|/no/such"), Duration::from_secs(60)).unwrap_err().contains("No such file"));
        assert!(
            run(&words("sleep|1000"), Duration::from_millis(50))
                .unwrap_err()
                .contains("did not end within 50ms")
        );
    }
}
