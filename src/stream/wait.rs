//! Waiting on behalf of a process: bounded in time, and ended by its death.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// How often a waiting caller is looked at for signals.
pub const POLL: Duration = Duration::from_millis(100);
/// A wait for the disks ends here. Slack on a full volume is slow, but not this slow.
pub const IO_LIMIT: Duration = Duration::from_secs(300);

/// Why a wait ended without what it waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    /// The caller may not wait on this thread. Nothing was changed, and it can ask again where it may.
    #[error("the request must wait")]
    WouldBlock,
    #[error("the caller was interrupted")]
    Interrupted,
    #[error("the disks did not answer in time")]
    TimedOut,
}

pub struct Caller {
    /// The calling thread; zero for the kernel and for ourselves.
    pub thread: u32,
    pub uid: u32,
    may_wait: bool,
    began: Instant,
    excused: Cell<Duration>,
    looked_at: Cell<Duration>,
}

impl Caller {
    pub fn new(thread: u32, uid: u32, may_wait: bool) -> Self {
        Self {
            thread,
            uid,
            may_wait,
            began: Instant::now(),
            excused: Cell::default(),
            looked_at: Cell::default(),
        }
    }

    pub fn internal() -> Self {
        Self::new(0, 0, true)
    }

    pub fn require_patience(&self) -> Result<(), Halt> {
        if self.may_wait { Ok(()) } else { Err(Halt::WouldBlock) }
    }

    /// Call before each wait of at most [`POLL`]. Only a fatal signal ends it: programs do not expect
    /// `EINTR` from a file.
    pub fn go_on(&self) -> Result<(), Halt> {
        self.check(IO_LIMIT, false)
    }

    /// As [`Self::go_on`], for a wait that may be long, and so is also ended by a request to quit.
    pub fn go_on_for(&self, limit: Duration) -> Result<(), Halt> {
        self.check(limit, true)
    }

    /// The wait so far was for the clock or for long work, and does not count against the disks' limit.
    pub fn excuse_wait(&self) {
        self.excused.set(self.began.elapsed());
    }

    fn check(&self, limit: Duration, heed_handled: bool) -> Result<(), Halt> {
        self.require_patience()?;
        let waited = self.began.elapsed();
        if waited - self.excused.get() > limit {
            return Err(Halt::TimedOut);
        }
        if self.thread != 0 && waited - self.looked_at.get() >= POLL {
            self.looked_at.set(waited);
            // The FUSE library answers the kernel's interrupts itself, so procfs is the only witness.
            if process_status(self.thread).is_some_and(|status| is_signalled(&status, heed_handled)) {
                return Err(Halt::Interrupted);
            }
        }
        Ok(())
    }

    /// The calling process. Finding it takes a look at procfs, so unless `exact` the thread stands for it.
    pub fn viewer(&self, exact: bool) -> Viewer {
        let status = exact.then(|| process_status(self.thread)).flatten().unwrap_or_default();
        let pid = field(&status, "Tgid").and_then(|pid| pid.parse().ok()).unwrap_or(self.thread);
        Viewer { pid, uid: self.uid }
    }
}

/// The process behind a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Viewer {
    pub pid: u32,
    pub uid: u32,
}

impl Viewer {
    /// The program's name, while it runs.
    pub fn name(self) -> Option<String> {
        let name = std::fs::read(format!("/proc/{}/comm", self.pid)).ok()?;
        Some(crate::units::show_name(name.trim_ascii_end()))
    }
}

fn process_status(thread: u32) -> Option<String> {
    Some(String::from_utf8_lossy(&std::fs::read(format!("/proc/{thread}/status")).ok()?).into_owned())
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}

fn is_signalled(status: &str, heed_handled: bool) -> bool {
    let mask = |name| field(status, name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
    let set = |signals: &[i32]| signals.iter().fold(0u64, |set, signal| set | 1 << (signal - 1));
    let harmless = set(&[
        libc::SIGCHLD,
        libc::SIGCONT,
        libc::SIGURG,
        libc::SIGWINCH,
        libc::SIGSTOP,
        libc::SIGTSTP,
        libc::SIGTTIN,
        libc::SIGTTOU,
    ]);
    let pending = (mask("SigPnd") | mask("ShdPnd")) & !mask("SigBlk") & !mask("SigIgn") & !harmless;
    let heeded = if heed_handled {
        set(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGALRM])
    } else {
        0
    };
    pending & (!mask("SigCgt") | heeded) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_signals_that_end_the_process_end_a_read() {
        let status = |pending: u64, caught: u64| {
            format!("SigPnd:\t0\nShdPnd:\t{pending:016x}\nSigBlk:\t0\nSigCgt:\t{caught:016x}\n")
        };
        let (interrupt, kill, child) = (1 << 1, 1 << 8, 1 << 16);
        assert!(is_signalled(&status(kill, 0), false) && is_signalled(&status(interrupt, 0), false));
        assert!(
            !is_signalled(&status(child, 0), true) && !is_signalled(&status(interrupt, interrupt), false)
        );
        assert!(is_signalled(&status(interrupt, interrupt), true));
    }
}
