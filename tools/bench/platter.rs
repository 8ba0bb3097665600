//! A filesystem whose files take as long as hard disks would. Each is kept in an image of the same number.
//!
//! While a file named `timed` lies beside the images, a transfer takes its seek, the wait for its sector to
//! come round, and its bytes at the media rate. The last file is no disk, and is served from memory at once.

use anyhow::Result;
use crossbeam::channel::{Receiver, Sender, unbounded};
use fuser::*;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

pub const DISKS: u64 = 4;
pub const SIZE: u64 = 4 << 30;
/// Bytes a second.
pub const RATE: f64 = 100e6;
const TURN: f64 = 60.0 / 7200.0;
/// To the next track, and across the disk.
const SEEK: (f64, f64) = (0.001, 0.016);
/// The drive reads on into its cache for this long after a transfer.
const READS_ON: f64 = 0.02;
/// It picks the nearest of this many commands, but lets none wait longer than a second.
const COMMANDS: usize = 32;

struct Command {
    position: u64,
    len: usize,
    arrived: Instant,
    /// Moves the bytes, and answers.
    finish: Box<dyn FnOnce(&File) + Send>,
}

fn spin(image: &File, switch: &Path, commands: &Receiver<Command>) {
    let (epoch, mut waiting, mut arm, mut idle_from) = (Instant::now(), Vec::<Command>::new(), 0, 0.0f64);
    let since_epoch = |time: Instant| (time - epoch).as_secs_f64();
    while let Some(more) = if waiting.is_empty() { commands.recv().ok().map(Some) } else { Some(None) } {
        waiting.extend(more.into_iter().chain(commands.try_iter()));
        // The drive's time goes on from where it was, however late this thread wakes.
        let now = idle_from.max(since_epoch(waiting[0].arrived));
        let reach = |command: &Command| {
            let seek =
                SEEK.0 + (SEEK.1 - SEEK.0) * (command.position.abs_diff(arm) as f64 / SIZE as f64).sqrt();
            if command.position == arm {
                0.0
            } else {
                seek + (command.position as f64 / RATE - now - seek).rem_euclid(TURN)
            }
        };
        let choice =
            if waiting[0].arrived.elapsed().as_secs() >= 1 { 1 } else { COMMANDS.min(waiting.len()) };
        let next =
            (0..choice).min_by(|a, b| reach(&waiting[*a]).total_cmp(&reach(&waiting[*b]))).unwrap_or(0);
        let (delay, command) = (reach(&waiting[next]), waiting.remove(next));
        if switch.exists() {
            let asked = since_epoch(command.arrived) - if delay == 0.0 { READS_ON } else { 0.0 };
            idle_from = idle_from.max(asked) + delay + command.len as f64 / RATE;
            std::thread::sleep(Duration::from_secs_f64(idle_from).saturating_sub(epoch.elapsed()));
        }
        arm = command.position + command.len as u64;
        (command.finish)(image);
    }
}

struct Platters {
    drives: Vec<Sender<Command>>,
    filler: Vec<u8>,
}

/// File `n` is inode `n + 2`.
fn describe(node: INodeNo) -> FileAttr {
    let (kind, size) =
        if node == INodeNo::ROOT { (FileType::Directory, 0) } else { (FileType::RegularFile, SIZE) };
    let [atime, mtime, ctime, crtime] = [UNIX_EPOCH; 4];
    FileAttr {
        ino: node,
        size,
        blocks: size / 512,
        atime,
        mtime,
        ctime,
        crtime,
        kind,
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Platters {
    fn queue(
        &self,
        INodeNo(node): INodeNo,
        position: u64,
        len: usize,
        finish: impl FnOnce(&File) + Send + 'static,
    ) {
        let _ = self.drives[node as usize - 2].send(Command {
            position,
            len,
            arrived: Instant::now(),
            finish: Box::new(finish),
        });
    }
}

impl Filesystem for Platters {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let is_set = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_background(1024).is_ok()
            && config.set_max_write(1 << 20).is_ok();
        if is_set { Ok(()) } else { Err(std::io::ErrorKind::Unsupported.into()) }
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| name.parse::<u64>().ok()).filter(|number| *number <= DISKS) {
            Some(number) => {
                reply.entry(&Duration::from_secs(3600), &describe(INodeNo(number + 2)), Generation(0))
            }
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(3600), &describe(node));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        position: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let len = SIZE.saturating_sub(position).min(len.into()) as usize;
        if node.0 - 2 == DISKS {
            return reply.data(&self.filler[position as usize % (self.filler.len() - (16 << 20))..][..len]);
        }
        self.queue(node, position, len, move |image| {
            let mut bytes = vec![0; len];
            if image.read_exact_at(&mut bytes, position).is_ok() {
                reply.data(&bytes)
            } else {
                reply.error(Errno::EIO)
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        position: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let bytes = bytes.to_vec();
        self.queue(node, position, bytes.len(), move |image| {
            if image.write_all_at(&bytes, position).is_ok() {
                reply.written(bytes.len() as u32)
            } else {
                reply.error(Errno::ENOSPC)
            }
        });
    }
}

/// Serves `platters` in the folder, until that is unmounted.
pub fn serve(folder: &Path) -> Result<()> {
    let start = |number| {
        let image = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(folder.join(format!("platter{number}")))?;
        image.set_len(SIZE)?;
        let ((sender, commands), switch): (_, PathBuf) = (unbounded(), folder.join("timed"));
        std::thread::spawn(move || spin(&image, &switch, &commands));
        Ok(sender)
    };
    // The filler is too large for the processor's cache, as a film is.
    let platters = Platters {
        drives: (0..DISKS).map(start).collect::<Result<_>>()?,
        filler: std::hint::black_box(vec![1; 272 << 20]),
    };
    let mut config = Config::default();
    config.n_threads = Some(2);
    Ok(mount(platters, folder.join("platters"), &config)?)
}
