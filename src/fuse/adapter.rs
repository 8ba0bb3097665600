//! One method for each kernel request. The kernel keeps locks and checks permissions itself.

use super::closing::Committer;
use super::errno::errno;
use super::handles::{Description, Handles, is_synchronous};
use super::node::{Node, file_type, generation, kind_of};
use super::parking::Parking;
use super::privileges::{Privileges, Writer};
use super::reply::{reply_attr, reply_data, reply_empty, reply_entry, reply_xattr};
use crate::caller::{Caller, Halt};
use crate::catalog::{Attrs, Kind, LONGEST_NAME, NameError, Rename, Timestamp};
use crate::disk::{BLOCK, SLAB};
use crate::file;
use crate::file::{Allocation, OpenMode};
use crate::volume::{Change, Error, MountOptions, Result, Volume, XattrMode};
use fuser::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

const WOULD_BLOCK: Error = Error::File(file::Error::Halted(Halt::WouldBlock));

pub struct Adapter {
    volume: Arc<Volume>,
    handles: Arc<Handles>,
    parking: Arc<Parking>,
    /// Whether the kernel allows a shared mapping of a file that is read directly (Linux 6.6).
    maps_direct: bool,
    committer: Arc<Committer>,
    privileges: Arc<Privileges>,
    /// Whether a change to a folder's entries is durable when it returns.
    syncs_names: bool,
    /// The same for every other change.
    syncs_all: bool,
}

fn caller(request: &Request, may_wait: bool) -> Caller {
    Caller::new(request.pid(), request.uid().unwrap_or(u32::MAX), may_wait)
}

fn new_attrs(kind: Kind, mode: u32, owner: Owner) -> Attrs {
    Attrs::new(kind, (mode & 0o7777) as u16, owner.uid, owner.gid)
}

impl Adapter {
    pub fn new(volume: Arc<Volume>, options: &MountOptions) -> Self {
        Self {
            committer: Committer::start(volume.clone()),
            volume,
            handles: Handles::new().into(),
            parking: Arc::default(),
            maps_direct: false,
            privileges: Privileges::new().into(),
            syncs_names: options.sync || options.dirsync,
            syncs_all: options.sync,
        }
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

    /// As [`Self::answer`], for a change that is committed before the reply if it `is_synchronous`.
    fn change<T>(
        &self,
        request: &Request,
        is_synchronous: bool,
        operation: impl Fn(&Caller) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        if !is_synchronous {
            return self.answer(request, operation, reply);
        }
        let volume = self.volume.clone();
        let change_and_commit = move |caller: &Caller| {
            let changed = operation(caller)?;
            volume.meta().sync(caller)?;
            Ok(changed)
        };
        self.park(request, change_and_commit, reply);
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
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        let target = target.map(|target| target.as_os_str().as_bytes().to_vec());
        let make = move |caller: &Caller| {
            volume
                .names()
                .make(Node::from(folder).changeable(&name)?, Some(&name), attrs?, target.as_deref(), caller)
                .map_err(Error::from)
        };
        self.change(request, self.syncs_names, make, |made| {
            reply_entry(reply, made.map(|stat| (Node::Main(stat.ino), stat)))
        });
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
        let volume = self.volume.clone();
        let handles = self.handles.clone();
        let name = name.map(|name| name.as_bytes().to_vec());
        let open_flags = self.open_flags(flags);
        let folder = Node::from(folder).changeable(name.as_deref().unwrap_or_default());
        let make = move |caller: &Caller| {
            volume.names().create_file(folder?, name.as_deref(), attrs, caller).map_err(Error::from)
        };
        self.change(request, self.syncs_names, make, move |made| match made {
            Ok((stat, handle)) => {
                let node = Node::Main(stat.ino);
                reply.created(
                    &node.cached_for(),
                    &node.describe(&stat),
                    generation(&stat),
                    handles.insert(Description::new(handle, stat.ino, flags)),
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

    /// The open file, once it has lost the privileges that a change by `writer` takes from it.
    fn file_to_write(&self, handle: FileHandle, writer: Option<Writer>) -> Result<Arc<Description>> {
        let file = self.handles.get(handle)?;
        if let Some(writer) = writer {
            self.privileges.drop_before_write(&self.volume, &file, writer)?;
        }
        Ok(file)
    }

    fn remove(&self, request: &Request, folder: INodeNo, name: &OsStr, as_folder: bool, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        let remove = move |_: &Caller| {
            volume
                .names()
                .unlink(Node::from(folder).changeable(&name)?, &name, as_folder)
                .map_err(Error::from)
        };
        self.change(request, self.syncs_names, remove, |outcome| reply_empty(reply, outcome));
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
        Node::from(node).writable().into_iter().for_each(|ino| self.volume.names().forget(ino, holds));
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
        handle: Option<FileHandle>,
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
        let file = handle.and_then(|handle| self.handles.get(handle).ok());
        let is_synchronous = self.syncs_all || file.is_some_and(|file| file.is_synchronous());
        let volume = self.volume.clone();
        let privileges = self.privileges.clone();
        let writer = Writer::of(request);
        let apply = move |caller: &Caller| {
            let ino = Node::from(node).writable()?;
            let mut change = change;
            if size.is_some() || uid.is_some() || gid.is_some() {
                change.mode = writer.mode_after_change(&volume.names().stat(ino)?.attrs, change.mode);
            }
            let stat = volume.names().change(ino, change, caller)?;
            if change.mode.is_some_and(Privileges::is_granted_by) {
                privileges.note_grant();
            }
            Ok(stat)
        };
        self.change(request, is_synchronous, apply, move |stat| reply_attr(reply, node.into(), stat));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        reply_data(
            reply,
            Node::from(node).ino().and_then(|ino| self.volume.names().target(ino).map_err(Error::from)),
        );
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

    fn unlink(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, folder, name, false, reply);
    }

    fn rmdir(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, folder, name, true, reply);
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
        let volume = self.volume.clone();
        let old = old.as_bytes().to_vec();
        let new = new.as_bytes().to_vec();
        let rename = move |caller: &Caller| {
            volume
                .names()
                .rename_for_user(
                    (Node::from(from).changeable(&old)?, &old),
                    (Node::from(to).changeable(&new)?, &new),
                    how,
                    caller,
                )
                .map_err(Error::from)
        };
        self.change(request, self.syncs_names, rename, |outcome| reply_empty(reply, outcome));
    }

    fn link(&self, request: &Request, node: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        let link = move |caller: &Caller| {
            volume
                .names()
                .link_for_user(Node::from(node).ino()?, Node::from(folder).changeable(&name)?, &name, caller)
                .map_err(Error::from)
        };
        self.change(request, self.syncs_names, link, |linked| {
            reply_entry(reply, linked.map(|stat| (Node::Main(stat.ino), stat)))
        });
    }

    fn open(&self, request: &Request, node: INodeNo, OpenFlags(flags): OpenFlags, _: bool, reply: ReplyOpen) {
        let node = Node::from(node);
        let access = flags & libc::O_ACCMODE;
        let open_flags = self.open_flags(flags);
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
        let volume = self.volume.clone();
        let handles = self.handles.clone();
        let writer = Writer::of(request);
        let open = move |caller: &Caller| {
            let ino = if mode.write || mode.truncate { node.writable()? } else { node.ino()? };
            let handle = volume.names().open_file(ino, mode, caller)?;
            if mode.truncate {
                writer.drop_privileges(&volume, ino)?;
            }
            Ok(Description::new(handle, ino, flags))
        };
        let is_synchronous = mode.truncate && (self.syncs_all || is_synchronous(flags));
        self.change(request, is_synchronous, open, move |opened| match opened {
            Ok(file) => reply.opened(handles.insert(file), open_flags),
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
            move |caller| {
                handle
                    .as_ref()
                    .map_err(|error| *error)?
                    .handle
                    .read(offset, len as usize, caller)
                    .map_err(Error::from)
            },
            |data| reply_data(reply, data),
        );
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        OpenFlags(flags): OpenFlags,
        process: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = data.len() as u32;
        let reply = move |outcome: Result<()>| match outcome {
            Ok(()) => reply.written(len),
            Err(error) => reply.error(errno(error)),
        };
        // Writeback of a mapped page has no calling process, so it clears no set-ID bits. For a cached write
        // the kernel has cleared them already, and omits FUSE_WRITE_KILL_SUIDGID.
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let keeps_set_id = !how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let writer =
            if is_mapped { None } else { Some(Writer::of(request).known_to_keep_set_id(keeps_set_id)) };
        let file = match self.file_to_write(handle, writer) {
            Ok(file) => file,
            Err(error) => return reply(Err(error)),
        };
        file.note_write(process);
        // The kernel sends no fsync after a direct write. It only adds `RWF_SYNC` and `-o sync` to the flags.
        let is_synchronous = is_synchronous(flags);
        if !is_synchronous {
            match file.handle.write(offset, data, &caller(request, false)).map_err(Error::from) {
                Err(WOULD_BLOCK) => {}
                outcome => return reply(outcome),
            }
        }
        let data = data.to_vec();
        let write = move |caller: &Caller| {
            file.handle.write(offset, &data, caller)?;
            if is_synchronous {
                file.handle.sync(caller)?;
            }
            Ok(())
        };
        self.park(request, write, reply);
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        process: LockOwner,
        reply: ReplyEmpty,
    ) {
        let file = match self.handles.get(handle) {
            Ok(file) => file,
            Err(error) => return reply.error(errno(error)),
        };
        let reply = |outcome| reply_empty(reply, outcome);
        let is_finished = file.note_close(process);
        if is_finished && self.committer.is_worth_waiting() {
            let committer = self.committer.clone();
            let commit_and_flush = move |caller: &Caller| {
                committer.commit_and_wait(file.ino);
                file.handle.flush(caller).map_err(Error::from)
            };
            self.park(request, commit_and_flush, reply);
        } else {
            self.answer(request, move |caller| file.handle.flush(caller).map_err(Error::from), reply);
        }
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
        let file = self.handles.remove(handle);
        // The last of its data is sent to the disks when it is dropped.
        let written = file.filter(|file| file.is_writable()).map(|file| file.ino);
        if let Some(ino) = written {
            self.committer.commit_soon(ino);
        }
        reply.ok();
    }

    fn fsync(&self, request: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let handle = self.handles.get(handle);
        self.park(
            request,
            move |caller| handle?.handle.sync(caller).map_err(Error::from),
            |outcome| reply_empty(reply, outcome),
        );
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        self.park(
            request,
            move |caller| volume.meta().sync(caller).map_err(Error::from),
            |outcome| reply_empty(reply, outcome),
        );
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        self.park(
            request,
            move |caller| volume.files().sync_all(caller).map_err(Error::from),
            |outcome| reply_empty(reply, outcome),
        );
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
        let (capacity, available) = self.volume.meta().capacity();
        // Inodes take only space; there is no table of them to run out.
        let free = available / BLOCK;
        let block = BLOCK as u32;
        reply.statfs(
            capacity / BLOCK,
            free,
            free,
            self.volume.names().inode_count() + free,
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
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        let value = value.to_vec();
        let privileges = self.privileges.clone();
        let set = move |caller: &Caller| {
            volume.xattrs().set(Node::from(node).writable()?, &name, &value, mode, caller)?;
            if name.starts_with(b"security.") {
                privileges.note_grant();
            }
            Ok(())
        };
        self.change(request, self.syncs_all, set, |outcome| reply_empty(reply, outcome));
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        self.answer(
            request,
            move |caller| volume.xattrs().get(Node::from(node).ino()?, &name, caller),
            move |value| reply_xattr(reply, room, value),
        );
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        reply_xattr(
            reply,
            room,
            Node::from(node)
                .ino()
                .map_or(Ok(Vec::new()), |ino| self.volume.xattrs().names(ino, request.uid() == Some(0))),
        );
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let volume = self.volume.clone();
        let name = name.as_bytes().to_vec();
        let remove =
            move |caller: &Caller| volume.xattrs().remove(Node::from(node).writable()?, &name, caller);
        self.change(request, self.syncs_all, remove, |outcome| reply_empty(reply, outcome));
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
        let how = Allocation { clear, reserve, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let file = match self.file_to_write(handle, Some(Writer::of(request))) {
            Ok(file) => file,
            Err(error) => return reply.error(errno(error)),
        };
        let is_synchronous = self.syncs_all || file.is_synchronous();
        let allocate = move |caller: &Caller| {
            file.handle.allocate(offset..offset.saturating_add(len), how, caller).map_err(Error::from)
        };
        self.change(request, is_synchronous, allocate, |outcome| reply_empty(reply, outcome));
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
            (Ok(offset), libc::SEEK_DATA | libc::SEEK_HOLE) => self
                .handles
                .get(handle)
                .and_then(|file| file.handle.seek(offset, whence == libc::SEEK_DATA).map_err(Error::from)),
            (Err(_), _) => Err(file::Error::PastEnd.into()),
            _ => Err(NameError::Invalid.into()),
        };
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }
}
