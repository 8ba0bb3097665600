//! The process on whose behalf a request runs. Its waits have a time limit, and end when it is killed.

use crate::schedule::Client;
use procfs::FromRead;
use procfs::process::{Process, Status};
use std::cell::Cell;
use std::io::Read;
use std::time::{Duration, Instant};

/// How often a waiting caller is checked for signals.
pub const POLL: Duration = Duration::from_millis(100);
/// The longest wait for the disks. Slack on a full volume is slow, but not this slow.
pub const IO_LIMIT: Duration = Duration::from_secs(300);

/// Signals that do not end a process which has no handler for them.
const HARMLESS_SIGNALS: u64 = signal_mask(&[
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
]);
/// Signals that ask a process to quit, even if it has a handler for them.
const QUIT_SIGNALS: u64 =
    signal_mask(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGALRM]);

/// Why a wait ended without what it waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    /// The caller may not block this thread. Nothing was changed, and it can ask again on another.
    #[error("the request must wait")]
    WouldBlock,
    #[error("the caller was interrupted")]
    Interrupted,
    #[error("the disks did not answer in time")]
    TimedOut,
}

pub struct Caller {
    /// The calling thread's id; zero for the kernel and for reelfs itself.
    pub thread: u32,
    pub uid: u32,
    may_block: bool,
    began: Instant,
    /// When the time limit last started again, counted from `began`.
    timed_from: Cell<Duration>,
    /// When its signals were last checked, counted from `began`.
    checked_at: Cell<Duration>,
}

impl Caller {
    pub fn new(thread: u32, uid: u32, may_block: bool) -> Self {
        Self {
            thread,
            uid,
            may_block,
            began: Instant::now(),
            timed_from: Cell::default(),
            checked_at: Cell::default(),
        }
    }

    /// For work that reelfs does by itself.
    pub fn internal() -> Self {
        Self::new(0, 0, true)
    }

    pub fn require_may_block(&self) -> Result<(), Halt> {
        if self.may_block { Ok(()) } else { Err(Halt::WouldBlock) }
    }

    /// Call before each wait of at most [`POLL`]. It fails after [`IO_LIMIT`], or on a fatal signal. Other
    /// signals do not end the wait, since programs do not expect `EINTR` from a file.
    pub fn keep_waiting(&self) -> Result<(), Halt> {
        self.check(IO_LIMIT, 0)
    }

    /// As [`Self::keep_waiting`], for a wait that may be long. It has no time limit, and a request to quit ends it.
    pub fn keep_waiting_long(&self) -> Result<(), Halt> {
        self.check(Duration::MAX, QUIT_SIGNALS)
    }

    /// Starts the time limit again, because the wait so far was not the disks' fault.
    pub fn restart_timeout(&self) {
        self.timed_from.set(self.began.elapsed());
    }

    /// `heeded` are the signals that end the wait even if the process handles them.
    fn check(&self, limit: Duration, heeded: u64) -> Result<(), Halt> {
        self.require_may_block()?;
        let waited = self.began.elapsed();
        if waited - self.timed_from.get() > limit {
            return Err(Halt::TimedOut);
        }
        if self.thread != 0 && waited - self.checked_at.get() >= POLL {
            self.checked_at.set(waited);
            // The FUSE library answers the kernel's interrupts itself, so only procfs shows a signal.
            if process_status(self.thread).is_some_and(|status| is_signalled(&status, heeded)) {
                return Err(Halt::Interrupted);
            }
        }
        Ok(())
    }

    /// The calling process. Finding it takes a read of procfs, so unless `exact` the thread stands for it.
    pub fn client(&self, exact: bool) -> Client {
        let status = if exact { process_status(self.thread) } else { None };
        Client { pid: status.map_or(self.thread, |status| status.tgid as u32), uid: self.uid }
    }
}

/// The program's name, made safe to print, or `None` if it has ended.
pub fn process_name(pid: u32) -> Option<String> {
    let name = read_process_file(pid, "comm")?;
    Some(crate::units::show_name(name.trim_ascii_end()))
}

/// The bytes as they are, since names and arguments need not be UTF-8.
pub fn read_process_file(pid: u32, name: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    Process::new(pid as i32).ok()?.open_relative(name).ok()?.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

pub fn process_status(thread: u32) -> Option<Status> {
    // A program's name need not be UTF-8, and the parser refuses any other text.
    let bytes = read_process_file(thread, "status")?;
    Status::from_read(String::from_utf8_lossy(&bytes).as_bytes()).ok()
}

const fn signal_mask(signals: &[i32]) -> u64 {
    match signals {
        [] => 0,
        [first, rest @ ..] => 1 << (*first - 1) | signal_mask(rest),
    }
}

fn is_signalled(status: &Status, heeded: u64) -> bool {
    let pending = (status.sigpnd | status.shdpnd) & !status.sigblk & !status.sigign & !HARMLESS_SIGNALS;
    pending & (!status.sigcgt | heeded) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_signals_that_end_the_process_end_a_read() {
        let status = |pending: i32, caught: &[i32]| {
            let mut status = process_status(std::process::id()).unwrap();
            status.sigpnd = 0;
            status.sigblk = 0;
            status.sigign = 0;
            status.shdpnd = signal_mask(&[pending]);
            status.sigcgt = signal_mask(caught);
            status
        };
        assert!(is_signalled(&status(libc::SIGKILL, &[]), 0));
        assert!(is_signalled(&status(libc::SIGINT, &[]), 0));
        assert!(!is_signalled(&status(libc::SIGCHLD, &[]), QUIT_SIGNALS));
        assert!(!is_signalled(&status(libc::SIGINT, &[libc::SIGINT]), 0));
        assert!(is_signalled(&status(libc::SIGINT, &[libc::SIGINT]), QUIT_SIGNALS));
    }

    #[test]
    fn a_caller_whose_name_is_not_text_is_still_known() {
        let known = std::thread::spawn(|| {
            std::fs::write("/proc/thread-self/comm", b"caf\xe9").unwrap();
            Caller::new(nix::unistd::gettid().as_raw() as u32, 0, true).client(true)
        });
        assert_eq!(known.join().unwrap().pid, std::process::id());
    }
}
