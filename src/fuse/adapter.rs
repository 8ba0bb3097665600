//! One method for each kernel request. The kernel keeps locks and checks permissions itself.

use super::errno::errno;
use super::handles::Handles;
use super::node::{Node, file_type, generation, kind_of};
use super::parking::Parking;
use super::reply::{reply_attr, reply_data, reply_empty, reply_entry, reply_xattr};
use crate::catalog::{Attrs, Kind, LONGEST_NAME, NameError, Rename, Timestamp};
use crate::disk::{BLOCK, SLAB};
use crate::stream::{Caller, Halt};
use crate::volume::{Allocation, Change, Error, OpenMode, Result, Volume, XattrMode};
use fuser::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

const WOULD_BLOCK: Error = Error::Halted(Halt::WouldBlock);
/// Among the flags of an open that `execve` makes.
const FMODE_EXEC: i32 = 0x20;

pub struct Adapter {
    volume: Arc<Volume>,
    handles: Arc<Handles>,
    parking: Arc<Parking>,
    /// Whether the kernel allows a shared mapping of a file that is read directly (Linux 6.6).
    maps_direct: bool,
}

fn caller(request: &Request, may_wait: bool) -> Caller {
    Caller::new(request.pid(), request.uid().unwrap_or(u32::MAX), may_wait)
}

fn new_attrs(kind: Kind, mode: u32, owner: Owner) -> Attrs {
    Attrs::new(kind, (mode & 0o7777) as u16, owner.uid, owner.gid)
}

impl Adapter {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, handles: Handles::new().into(), parking: Arc::default(), maps_direct: false }
    }

    /// Tries `operation` here, and if it has to wait, again on a thread that may.
    fn answer<T>(
        &self,
        request: &Request,
        operation: impl Fn(&Caller) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        match operation(&caller(request, false)) {
            Err(WOULD_BLOCK) => self.park(request, operation, reply),
            outcome => reply(outcome),
        }
    }

    fn park<T>(
        &self,
        request: &Request,
        operation: impl FnOnce(&Caller) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let caller = caller(request, true);
        self.parking
            .park(move |may_wait| reply(if may_wait { operation(&caller) } else { Err(WOULD_BLOCK) }));
    }

    fn make(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        attrs: Result<Attrs>,
        target: Option<&Path>,
        reply: ReplyEntry,
    ) {
        let (volume, name, target) = (
            self.volume.clone(),
            name.as_bytes().to_vec(),
            target.map(|target| target.as_os_str().as_bytes().to_vec()),
        );
        let make = move |caller: &Caller| {
            volume.make(Node::from(folder).changeable(&name)?, Some(&name), attrs?, target.as_deref(), caller)
        };
        self.answer(request, make, |made| reply_entry(reply, made.map(|stat| (Node::Main(stat.ino), stat))));
    }

    fn make_and_open(
        &self,
        request: &Request,
        folder: INodeNo,
        name: Option<&OsStr>,
        attrs: Attrs,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (volume, handles, name) =
            (self.volume.clone(), self.handles.clone(), name.map(|name| name.as_bytes().to_vec()));
        let (open_flags, folder) =
            (self.open_flags(flags), Node::from(folder).changeable(name.as_deref().unwrap_or_default()));
        let make = move |caller: &Caller| volume.create_file(folder?, name.as_deref(), attrs, caller);
        self.answer(request, make, move |made| match made {
            Ok((stat, handle)) => {
                let node = Node::Main(stat.ino);
                reply.created(
                    &node.cached_for(),
                    &node.describe(&stat),
                    generation(&stat),
                    handles.insert(handle, None),
                    open_flags,
                );
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    /// Direct I/O shows where a reader really is. An older kernel cannot map such a file shared, so
    /// there the files that are opened to be mapped for writing go through its cache.
    fn open_flags(&self, flags: i32) -> FopenFlags {
        if self.maps_direct || flags & libc::O_ACCMODE != libc::O_RDWR {
            FopenFlags::FOPEN_DIRECT_IO
        } else {
            FopenFlags::empty()
        }
    }

    /// A direct write leaves it to us to clear the set-id bits.
    fn drop_privileges(&self, node: Node) -> Result<()> {
        let mode = node.stat(&self.volume)?.attrs.mode;
        let kept = mode & !0o4000 & if mode & 0o010 != 0 { !0o2000 } else { !0 };
        if kept == mode {
            Ok(())
        } else {
            self.volume
                .change(
                    node.writable()?,
                    Change { mode: Some(kept), ..Change::default() },
                    &Caller::internal(),
                )
                .map(drop)
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let offered = wanted & config.capabilities();
        self.maps_direct = offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        // Releases queue behind readahead, and the default of 16 would let parked reads hold them up.
        let accepted = config.add_capabilities(offered).is_ok()
            && config.set_max_background(4096).is_ok()
            && config.set_max_write(SLAB as u32).is_ok();
        if accepted { Ok(()) } else { Err(std::io::Error::from_raw_os_error(libc::EPROTO)) }
    }

    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply_entry(reply, Node::from(folder).lookup(&self.volume, name.as_bytes()));
    }

    fn forget(&self, _: &Request, node: INodeNo, holds: u64) {
        Node::from(node).writable().into_iter().for_each(|ino| self.volume.forget(ino, holds));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply_attr(reply, node.into(), Node::from(node).stat(&self.volume));
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let now = Timestamp::now();
        let [accessed, modified] = [accessed, modified].map(|time| {
            time.map(|time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now })
        });
        let change =
            Change { mode: mode.map(|mode| (mode & 0o7777) as u16), uid, gid, size, accessed, modified };
        let volume = self.volume.clone();
        let change = move |caller: &Caller| volume.change(Node::from(node).writable()?, change, caller);
        self.answer(request, change, move |stat| reply_attr(reply, node.into(), stat));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        reply_data(reply, Node::from(node).ino().and_then(|ino| self.volume.target(ino)));
    }

    fn mknod(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            request,
            folder,
            name,
            kind_of(mode, device).map(|kind| new_attrs(kind, mode, owner)),
            None,
            reply,
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, folder, name, Ok(new_attrs(Kind::Folder, mode, owner)), None, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, folder, name, Ok(new_attrs(Kind::Symlink, 0o777, owner)), Some(target), reply);
    }

    fn unlink(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            reply,
            Node::from(folder)
                .changeable(name.as_bytes())
                .and_then(|folder| self.volume.unlink(folder, name.as_bytes(), false)),
        );
    }

    fn rmdir(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            reply,
            Node::from(folder)
                .changeable(name.as_bytes())
                .and_then(|folder| self.volume.unlink(folder, name.as_bytes(), true)),
        );
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (volume, old, new) = (self.volume.clone(), old.as_bytes().to_vec(), new.as_bytes().to_vec());
        let rename = move |caller: &Caller| {
            volume.rename(
                (Node::from(from).changeable(&old)?, &old),
                (Node::from(to).changeable(&new)?, &new),
                how,
                caller,
            )
        };
        self.answer(request, rename, |outcome| reply_empty(reply, outcome));
    }

    fn link(&self, request: &Request, node: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (volume, name) = (self.volume.clone(), name.as_bytes().to_vec());
        let link = move |caller: &Caller| {
            volume.link(Node::from(node).ino()?, Node::from(folder).changeable(&name)?, &name, caller)
        };
        self.answer(request, link, |linked| {
            reply_entry(reply, linked.map(|stat| (Node::Main(stat.ino), stat)))
        });
    }

    fn open(&self, request: &Request, node: INodeNo, OpenFlags(flags): OpenFlags, _: bool, reply: ReplyOpen) {
        let (node, access, open_flags) = (Node::from(node), flags & libc::O_ACCMODE, self.open_flags(flags));
        // O_NONBLOCK is not looked at: players pass it, and mean nothing by it.
        let mode = OpenMode {
            read: access != libc::O_WRONLY,
            write: access != libc::O_RDONLY,
            truncate: flags & libc::O_TRUNC != 0,
            bulk: node.writable().is_err(),
        };
        // With O_RDONLY | O_TRUNC, the kernel would refuse only after we had emptied the file.
        if mode.truncate && !mode.write && node.ino().is_ok_and(|ino| self.handles.is_running(ino)) {
            return reply.error(Errno::ETXTBSY);
        }
        let program = node.ino().ok().filter(|_| flags & FMODE_EXEC != 0);
        let (volume, handles) = (self.volume.clone(), self.handles.clone());
        let open = move |caller: &Caller| {
            volume.open_file(
                if mode.write || mode.truncate { node.writable() } else { node.ino() }?,
                mode,
                caller,
            )
        };
        self.answer(request, open, move |opened| match opened {
            Ok(handle) => reply.opened(handles.insert(handle, program), open_flags),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn create(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(request, folder, Some(name), new_attrs(Kind::File, mode, owner), flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        folder: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_and_open(request, folder, None, new_attrs(Kind::File, mode, owner), flags, reply);
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let handle = self.handles.get(handle);
        self.answer(
            request,
            move |caller| handle.as_ref().map_err(|error| *error)?.read(offset, len as usize, caller),
            |data| reply_data(reply, data),
        );
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = data.len() as u32;
        let reply = move |outcome: Result<()>| match outcome {
            Ok(()) => reply.written(len),
            Err(error) => reply.error(errno(error)),
        };
        let unprivileged = if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_privileges(node.into())
        } else {
            Ok(())
        };
        let handle = match unprivileged.and(self.handles.get(handle)) {
            Ok(handle) => handle,
            Err(error) => return reply(Err(error)),
        };
        match handle.write(offset, data, &caller(request, false)) {
            Err(WOULD_BLOCK) => {
                let data = data.to_vec();
                self.park(request, move |caller| handle.write(offset, &data, caller), reply);
            }
            outcome => reply(outcome),
        }
    }

    fn flush(&self, request: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let handle = self.handles.get(handle);
        self.answer(
            request,
            move |caller| handle.clone()?.flush(caller),
            |outcome| reply_empty(reply, outcome),
        );
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        drop(self.handles.remove(handle));
        reply.ok();
    }

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let handle = self.handles.get(handle);
        self.park(request, move |caller| handle?.sync(caller), |outcome| reply_empty(reply, outcome));
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        self.park(request, move |caller| volume.commit(caller), |outcome| reply_empty(reply, outcome));
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        self.park(request, move |caller| volume.sync_all(caller), |outcome| reply_empty(reply, outcome));
    }

    fn readdir(&self, _: &Request, folder: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectory) {
        match Node::from(folder).list(&self.volume, cookie, |cookie, name, node, kind| {
            reply.add(node.number(), cookie, file_type(kind), OsStr::from_bytes(name))
        }) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (capacity, available) = self.volume.capacity();
        // Inodes take only space; there is no table of them to run out.
        let (free, block) = (available / BLOCK, BLOCK as u32);
        reply.statfs(
            capacity / BLOCK,
            free,
            free,
            self.volume.inode_count() + free,
            free,
            block,
            LONGEST_NAME as u32,
            block,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (volume, name, value) = (self.volume.clone(), name.as_bytes().to_vec(), value.to_vec());
        self.answer(
            request,
            move |caller| volume.set_xattr(Node::from(node).writable()?, &name, &value, mode, caller),
            |outcome| reply_empty(reply, outcome),
        );
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (volume, name) = (self.volume.clone(), name.as_bytes().to_vec());
        self.answer(
            request,
            move |caller| volume.xattr(Node::from(node).ino()?, &name, caller),
            move |value| reply_xattr(reply, room, value),
        );
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        reply_xattr(
            reply,
            room,
            Node::from(node)
                .ino()
                .map_or(Ok(Vec::new()), |ino| self.volume.xattr_names(ino, request.uid() == Some(0))),
        );
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            reply,
            Node::from(node).writable().and_then(|ino| self.volume.remove_xattr(ino, name.as_bytes())),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (clear, reserve) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let (handle, how) = (
            self.handles.get(handle),
            Allocation { clear, reserve, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 },
        );
        self.answer(
            request,
            move |caller| handle.clone()?.allocate(offset..offset.saturating_add(len), how, caller),
            |outcome| reply_empty(reply, outcome),
        );
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA | libc::SEEK_HOLE) => {
                self.handles.get(handle).and_then(|handle| handle.seek(offset, whence == libc::SEEK_DATA))
            }
            (Err(_), _) => Err(Error::PastEnd),
            _ => Err(NameError::Invalid.into()),
        };
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }
}
