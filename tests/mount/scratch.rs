//! A scratch folder with images and a mount at `m`, which cleans up after itself.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use reelfs::report::Status;
use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

pub const MIB: usize = 1 << 20;
pub const FAST: &str = "--disk-model rate=500MB/s,seek=0ms,latency=0.1ms";

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn errno<T>(outcome: std::io::Result<T>) -> Option<i32> {
    outcome.err().and_then(|error| error.raw_os_error())
}

/// A child that does not outlive its test.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Scratch {
    folder: tempfile::TempDir,
    loop_devices: RefCell<Vec<String>>,
}

impl Scratch {
    pub fn empty() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "these tests need root; run tools/test");
        let folder = tempfile::Builder::new().prefix("reelfs-").tempdir_in("/tmp").unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        Self { folder, loop_devices: RefCell::default() }
    }

    /// Four images of 256 MiB with parity, mounted.
    pub fn new() -> Self {
        Self::with(&format!("--size 256M {FAST} d{{0..3}}.img"), "")
    }

    pub fn with(mkfs: &str, options: &str) -> Self {
        let scratch = Self::empty();
        scratch.sh(&format!("mkfs-reelfs {mkfs}"));
        scratch.mount(options);
        scratch
    }

    pub fn mount(&self, options: &str) {
        self.sh(&format!("reelfs mount -o log=log,{options} d*.img m"));
    }

    pub fn remount(&self, options: &str) {
        self.sh("reelfs unmount m");
        self.mount(options);
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn open(&self, name: &str) -> std::io::Result<File> {
        File::open(self.path(name))
    }

    pub fn create(&self, name: &str) -> File {
        File::options().read(true).write(true).create(true).truncate(false).open(self.path(name)).unwrap()
    }

    pub fn put(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    pub fn assert_holds(&self, name: &str, bytes: &[u8]) {
        assert!(fs::read(self.path(name)).unwrap() == bytes, "{name} does not hold what was written");
    }

    /// A script of the test's own, run in the folder with the programs on its path.
    fn command(&self, script: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_reelfs")).parent().unwrap();
        let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", script]).current_dir(&self.folder).stdin(Stdio::null());
        command.env("PATH", path).env("LC_ALL", "C").env("RUST_BACKTRACE", "0");
        command
    }

    pub fn start(&self, script: &str) -> Running {
        Running(self.command(&format!("exec {script}")).spawn().unwrap())
    }

    fn output(&self, script: &str) -> (Option<i32>, String, String) {
        let Output { status, stdout, stderr } = self.command(script).output().unwrap();
        (
            status.code(),
            String::from_utf8_lossy(&stdout).trim().into(),
            String::from_utf8_lossy(&stderr).into(),
        )
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let (code, out, err) = self.output(script);
        assert_eq!(code, Some(0), "{script}\n{out}\n{err}");
        out
    }

    /// Runs a script that must end with `code` and say `words`.
    #[track_caller]
    pub fn fails(&self, script: &str, code: i32, words: &str) {
        let (found, out, err) = self.output(script);
        let said = out + &err;
        assert!(
            found == Some(code) && said.contains(words) && !said.contains("panicked"),
            "{script}\n{found:?} {said}"
        );
    }

    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    pub fn status(&self) -> Status {
        reelfs::Admin::find(&self.path("m")).unwrap().status().unwrap()
    }

    /// Sends the daemon a signal that ends it, and waits until it has let go of the disks.
    pub fn end_daemon(&self, signal: Signal) {
        let pid = self.status().pid;
        kill(Pid::from_raw(pid as i32), signal).unwrap();
        let has_ended =
            || fs::read_dir(format!("/proc/{pid}/fd")).map_or(true, |mut open| open.next().is_none());
        eventually("the daemon ended", has_ended);
    }

    pub fn attach_loop(&self, image: &str) -> String {
        let device = self.sh(&format!("losetup --find --show {image}"));
        self.loop_devices.borrow_mut().push(device.clone());
        device
    }

    pub fn mounts(&self) -> Vec<PathBuf> {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let points = table.lines().filter_map(|line| line.split(' ').nth(1)).map(PathBuf::from);
        points.filter(|point| point.starts_with(&self.folder)).collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for point in self.mounts().iter().rev() {
            if let Ok(status) = reelfs::Admin::find(point).and_then(|admin| admin.status()) {
                let _ = kill(Pid::from_raw(status.pid as i32), Signal::SIGKILL);
            }
            let _ = nix::mount::umount2(point, nix::mount::MntFlags::MNT_DETACH);
        }
        for device in self.loop_devices.take() {
            let _ = Command::new("losetup").args(["-d", &device]).status();
        }
        if std::thread::panicking() {
            println!("{}", fs::read_to_string(self.path("log")).unwrap_or_default());
        }
    }
}
