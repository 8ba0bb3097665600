//! One connection, through libnbd. The library is loaded when it is first needed, so that reelfs builds
//! and runs without it.

use libloading::Library;
use nix::sys::socket::{setsockopt, sockopt};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// Long enough to keep a link busy, and few enough that a server's threads do not scatter a disk's arm.
const BEST_REQUEST: usize = 4 << 20;
const MOST_IN_FLIGHT: usize = 16;

type Handle = *mut c_void;

/// `nbd_completion_callback`. With all three null, there is none.
#[repr(C)]
#[derive(Default)]
struct Completion([usize; 3]);

macro_rules! functions {
    ($($name:ident($($argument:ty),*) -> $result:ty;)+) => {
        struct Api {
            $($name: unsafe extern "C" fn($($argument),*) -> $result,)+
            _library: Library,
        }

        fn load() -> Result<Api, libloading::Error> {
            // SAFETY: the signatures are those of libnbd.h, which never changes them. The library stays loaded.
            unsafe {
                let library = Library::new("libnbd.so.0")?;
                Ok(Api { $($name: *library.get(concat!("nbd_", stringify!($name)))?,)+ _library: library })
            }
        }
    };
}

functions! {
    create() -> Handle;
    close(Handle) -> ();
    get_error() -> *const c_char;
    get_errno() -> c_int;
    set_uri_allow_local_file(Handle, bool) -> c_int;
    aio_connect_uri(Handle, *const c_char) -> c_int;
    aio_is_connecting(Handle) -> c_int;
    aio_is_ready(Handle) -> c_int;
    aio_is_processing(Handle) -> c_int;
    aio_disconnect(Handle, u32) -> c_int;
    aio_get_fd(Handle) -> c_int;
    poll(Handle, c_int) -> c_int;
    get_size(Handle) -> i64;
    get_block_size(Handle, c_int) -> i64;
    is_read_only(Handle) -> c_int;
    can_flush(Handle) -> c_int;
    aio_pread(Handle, *mut u8, usize, u64, Completion, u32) -> i64;
    aio_pwrite(Handle, *const u8, usize, u64, Completion, u32) -> i64;
    aio_flush(Handle, Completion, u32) -> i64;
    aio_command_completed(Handle, u64) -> c_int;
}

pub struct Connection {
    api: &'static Api,
    /// Null once it is closed.
    handle: Handle,
    longest_request: usize,
    pub size: u64,
    /// Positions and lengths must be multiples of this.
    pub block: u64,
    pub is_read_only: bool,
    pub can_flush: bool,
}

// SAFETY: libnbd's handles may be used from any thread.
unsafe impl Send for Connection {}

/// A slow command is waited for, so it takes TCP's own probes to find a server that has been reset.
fn keep_alive(socket: BorrowedFd<'_>) {
    const PROBE_SECONDS: u32 = 5;
    // A Unix socket refuses these, and does not need them.
    let _ = setsockopt(&socket, sockopt::KeepAlive, &true);
    let _ = setsockopt(&socket, sockopt::TcpKeepIdle, &PROBE_SECONDS);
    let _ = setsockopt(&socket, sockopt::TcpKeepInterval, &PROBE_SECONDS);
}

impl Connection {
    pub fn open(uri: &str, patience: Duration) -> io::Result<Self> {
        static API: OnceLock<Result<Api, String>> = OnceLock::new();
        let api = API.get_or_init(|| {
            load().map_err(|error| format!("network disks need libnbd; install libnbd0 or libnbd ({error})"))
        });
        let api = api.as_ref().map_err(|why| io::Error::new(io::ErrorKind::Unsupported, why.clone()))?;
        let uri = CString::new(uri)?;
        let began = Instant::now();
        // SAFETY: the handle is checked before it is used, and the string outlives the call, which copies it.
        unsafe {
            let mut new = Self {
                api,
                handle: (api.create)(),
                longest_request: BEST_REQUEST,
                size: 0,
                block: 1,
                is_read_only: false,
                can_flush: false,
            };
            let handle = new.handle;
            // The address is the user's own, and names the files of its keys.
            if handle.is_null()
                || (api.set_uri_allow_local_file)(handle, true) < 0
                || (api.aio_connect_uri)(handle, uri.as_ptr()) < 0
            {
                return Err(new.last_error());
            }
            while (api.aio_is_connecting)(handle) > 0 {
                new.wait(began + patience)?;
            }
            new.size = (api.get_size)(handle).try_into().map_err(|_| new.last_error())?;
            let [least, most] = [0, 2].map(|which| (api.get_block_size)(handle, which).max(0) as usize);
            new.block = least.max(1) as u64;
            new.longest_request = if most > 0 { 1 << most.min(BEST_REQUEST).ilog2() } else { BEST_REQUEST };
            new.is_read_only = (api.is_read_only)(handle) > 0;
            new.can_flush = (api.can_flush)(handle) > 0;
            let socket = (api.aio_get_fd)(handle);
            if socket >= 0 {
                keep_alive(BorrowedFd::borrow_raw(socket));
            }
            Ok(new)
        }
    }

    /// Fails if the connection is known to be lost.
    pub fn check(&self) -> io::Result<()> {
        // SAFETY: the calls are made only with an open handle.
        let is_up = !self.handle.is_null()
            && unsafe { (self.api.aio_is_ready)(self.handle) + (self.api.aio_is_processing)(self.handle) }
                > 0;
        if is_up {
            Ok(())
        } else {
            Err(io::Error::new(io::ErrorKind::ConnectionReset, "the connection is lost"))
        }
    }

    /// Of this thread's last call.
    fn last_error(&self) -> io::Error {
        // SAFETY: the text is null, or valid until this thread's next call.
        let (number, text) = unsafe {
            (
                (self.api.get_errno)(),
                (self.api.get_error)().as_ref().map(|text| CStr::from_ptr(text).to_bytes()),
            )
        };
        let text = crate::units::show_name(text.unwrap_or(b"the server has closed the connection"));
        io::Error::new(
            io::Error::from_raw_os_error(number).kind(),
            text.split_once(": ")
                .filter(|(call, _)| call.starts_with("nbd_"))
                .map_or(&text[..], |(_, rest)| rest),
        )
    }

    /// Moves bytes, if any can be by `deadline`.
    fn wait(&self, deadline: Instant) -> io::Result<()> {
        let left = deadline.saturating_duration_since(Instant::now());
        // SAFETY: the handle is open, and the buffers of its commands are still borrowed.
        match unsafe { (self.api.poll)(self.handle, left.as_millis().try_into().unwrap_or(c_int::MAX)) } {
            0 => Err(io::Error::new(io::ErrorKind::TimedOut, "the server does not answer")),
            1.. => Ok(()),
            _ => Err(self.last_error()),
        }
    }

    /// Has `count` commands in flight together, and returns when none of them is any more.
    fn pipeline(
        &mut self,
        count: usize,
        patience: Duration,
        mut issue: impl FnMut(&Self, usize) -> i64,
    ) -> io::Result<()> {
        let mut issued = 0;
        let mut flying = Vec::new();
        let mut refusal = None;
        let lost = loop {
            if let Err(error) = self.check() {
                break error;
            }
            let before = flying.len();
            flying.retain(|cookie| {
                // SAFETY: the handle is open.
                let state = unsafe { (self.api.aio_command_completed)(self.handle, *cookie) };
                refusal = refusal.take().or((state < 0).then(|| self.last_error()));
                state == 0
            });
            if issued < count && flying.len() < MOST_IN_FLIGHT && refusal.is_none() {
                let Ok(cookie) = u64::try_from(issue(self, issued)) else { break self.last_error() };
                issued += 1;
                flying.push(cookie);
            } else if flying.is_empty() {
                // A server that is shutting down says so with an error, and will be back.
                match refusal {
                    Some(error) if error.to_string().contains("shutdown") => break error,
                    refusal => return refusal.map_or(Ok(()), Err),
                }
            } else if let Some(Err(error)) =
                (flying.len() == before).then(|| self.wait(Instant::now() + patience))
            {
                break error;
            }
        };
        // The commands that are left point into the caller's buffer.
        self.close();
        Err(lost)
    }

    pub fn read(&mut self, position: u64, into: &mut [u8], patience: Duration) -> io::Result<()> {
        let step = self.longest_request;
        let mut parts = Vec::from_iter(into.chunks_mut(step));
        // SAFETY: each part is borrowed until its command has ended or the handle is closed.
        self.pipeline(parts.len(), patience, |this, index| unsafe {
            (this.api.aio_pread)(
                this.handle,
                parts[index].as_mut_ptr(),
                parts[index].len(),
                position + (index * step) as u64,
                Completion::default(),
                0,
            )
        })
    }

    pub fn write(&mut self, position: u64, from: &[u8], patience: Duration) -> io::Result<()> {
        let step = self.longest_request;
        let parts = Vec::from_iter(from.chunks(step));
        // SAFETY: as for reading.
        self.pipeline(parts.len(), patience, |this, index| unsafe {
            (this.api.aio_pwrite)(
                this.handle,
                parts[index].as_ptr(),
                parts[index].len(),
                position + (index * step) as u64,
                Completion::default(),
                0,
            )
        })
    }

    pub fn flush(&mut self, patience: Duration) -> io::Result<()> {
        // SAFETY: the handle is open.
        self.pipeline(1, patience, |this, _| unsafe {
            (this.api.aio_flush)(this.handle, Completion::default(), 0)
        })
    }

    fn close(&mut self) {
        let handle = std::mem::take(&mut self.handle);
        if !handle.is_null() {
            // SAFETY: it is open, and is not used again. Neither call waits.
            unsafe {
                (self.api.aio_disconnect)(handle, 0);
                (self.api.close)(handle);
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
