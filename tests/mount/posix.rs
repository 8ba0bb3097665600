//! What docs/semantics.md says, where pjdfstest and fsx do not reach.

use crate::scratch::{FAST, MIB, Running, Scratch, errno, eventually, noise};
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::{Whence, lseek};
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::process::Command;

#[test]
fn a_tree_keeps_all_its_attributes_through_a_remount() {
    let scratch = Scratch::new();
    scratch.put("film", &noise(1, 7 * MIB + 5));
    scratch.sh(r"mkdir -p tree/a/b; cd tree; cp ../film a/; ln a/film a/b/link; ln -s nowhere dangling; mkfifo pipe; mknod null c 1 3
        touch $'odd\xff\n\e[2J' $(printf 'x%.0s' {1..255}); chown 12:34 a/film; chmod 4751 a/film; setfattr -n user.note -v 0x00ff a/b
        touch -d '1969-07-20 20:17:40.123456789' a/film; touch -d '2262-01-01' pipe; cd ..; cp -a tree m/");
    let list = |top: &str| {
        scratch.sh(&format!(r"cd {top}; find . -printf '%p %y %m %U %G %n %T@ %l\n' | sort; getfattr -Rhd .; stat -c %t:%T null"))
    };
    let inodes = scratch.sh("find m -printf '%i %p\n'");
    scratch.remount("");
    assert_eq!(list("m/tree"), list("tree"));
    assert_eq!(scratch.sh("find m -printf '%i %p\n'"), inodes);
    scratch.sh("cmp film m/tree/a/b/link; test m/tree/a/film -ef m/tree/a/b/link; rm -r m/tree; test -z \"$(ls -A m)\"");
}

#[test]
fn renames_can_refuse_to_replace_and_can_exchange() {
    let scratch = Scratch::new();
    scratch.sh("echo one >m/file; mkdir m/folder");
    let rename =
        |flags| renameat2(AT_FDCWD, &scratch.path("m/file"), AT_FDCWD, &scratch.path("m/folder"), flags);
    assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(nix::Error::EEXIST));
    rename(RenameFlags::RENAME_EXCHANGE).unwrap();
    scratch.remount("");
    assert_eq!(scratch.sh("test -d m/file; cat m/folder"), "one");
}

#[test]
fn holes_are_found_and_punched_and_du_and_df_follow() {
    let scratch = Scratch::new();
    let free = || nix::sys::statvfs::statvfs(&scratch.path("m")).unwrap().blocks_available() as usize * 4096;
    let (before, file) = (free(), scratch.create("m/sparse"));
    file.write_all_at(&noise(1, 30 * MIB), 1 << 40).unwrap();
    file.sync_all().unwrap();
    assert_eq!((lseek(&file, 0, Whence::SeekData), lseek(&file, 5, Whence::SeekHole)), (Ok(1 << 40), Ok(5)));
    assert_eq!(file.metadata().unwrap().blocks() as usize * 512, 30 * MIB);
    scratch.sh(&format!(
        "fallocate -p -o {} -l 12M m/sparse; fallocate -l 50M m/reserved",
        (1u64 << 40) + 6 * MIB as u64
    ));
    assert_eq!(lseek(&file, 1 << 40, Whence::SeekHole), Ok((1 << 40) + 6 * MIB as i64));
    assert_eq!(scratch.sh("du -m m/sparse m/reserved | cut -f1"), "18\n50");
    drop(file);
    eventually("df showed both files", || (before - free()).abs_diff(68 * MIB) < MIB);
    scratch.fails("fallocate -l 1T m/huge", 1, "No space left");
    scratch.sh("rm m/*");
    eventually("the space came back", || free() == before);
}

#[test]
fn appends_from_many_writers_all_land() {
    let scratch = Scratch::new();
    std::thread::scope(|scope| {
        for writer in 0..4u8 {
            let mut log = File::options().append(true).create(true).open(scratch.path("m/log")).unwrap();
            scope.spawn(move || (0..500).for_each(|_| log.write_all(&[writer; 1000]).unwrap()));
        }
    });
    let log = fs::read(scratch.path("m/log")).unwrap();
    assert!(log.len() == 2_000_000 && log.chunks(1000).all(|line| line.iter().all(|byte| *byte == line[0])));
}

#[test]
fn a_nameless_file_can_be_given_a_name() {
    let scratch = Scratch::new();
    let mut file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(scratch.path("m")).unwrap();
    file.write_all(b"whole").unwrap();
    let own = format!("/proc/self/fd/{}", file.as_raw_fd());
    nix::unistd::linkat(
        AT_FDCWD,
        &own[..],
        AT_FDCWD,
        &scratch.path("m/named").to_string_lossy()[..],
        AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop(file);
    scratch.remount("");
    scratch.assert_holds("m/named", b"whole");
}

#[test]
fn locks_exclude_each_other() {
    let scratch = Scratch::new();
    let (first, second) = (scratch.create("m/db"), scratch.create("m/db"));
    first.lock().unwrap();
    assert!(matches!(second.try_lock(), Err(TryLockError::WouldBlock)));
    let range = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 5, l_len: 10, l_pid: 0 };
    let lock = |file| nix::fcntl::fcntl(file, nix::fcntl::FcntlArg::F_OFD_SETLK(&range));
    assert_eq!((lock(&first), lock(&second)), (Ok(0), Err(nix::Error::EAGAIN)));
}

#[test]
fn shared_mappings_read_and_write() {
    let (scratch, mut bytes) = (Scratch::new(), noise(1, 9 * MIB));
    scratch.put("m/film", &bytes);
    scratch.sh("setfattr -n user.reelfs.rate -v 16M m/film");
    // SAFETY: nothing else changes the file meanwhile.
    assert!(*unsafe { memmap2::Mmap::map(&scratch.open("m/film").unwrap()) }.unwrap() == bytes);
    // SAFETY: as above.
    let mut mapped = unsafe { memmap2::MmapMut::map_mut(&scratch.create("m/film")) }.unwrap();
    mapped[3 * MIB - 5..5 * MIB].fill(7);
    bytes[3 * MIB - 5..5 * MIB].fill(7);
    drop(mapped);
    scratch.assert_holds("m/film", &bytes);
    scratch.remount("");
    scratch.assert_holds("m/film", &bytes);
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_others_come_and_go() {
    let scratch = Scratch::new();
    (0..3000).for_each(|number| scratch.put(&format!("m/{number}"), b""));
    let mut seen = Vec::new();
    for (turn, entry) in fs::read_dir(scratch.path("m")).unwrap().enumerate() {
        let Ok(number) = entry.unwrap().file_name().to_string_lossy().parse::<u32>() else { continue };
        seen.push(number);
        fs::rename(scratch.path(format!("m/{number}")), scratch.path(format!("m/done{turn}"))).unwrap();
    }
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..3000));
}

#[test]
fn a_file_handle_outlives_the_kernels_memory_of_the_inode() {
    #[repr(C)]
    struct FileHandle(u32, i32, [u8; 128]);
    let scratch = Scratch::new();
    scratch.sh("mkdir m/folder; echo the same >m/folder/film");
    let path = std::ffi::CString::new(scratch.path("m/folder/film").as_os_str().as_bytes()).unwrap();
    let (mut handle, mut mount) = (FileHandle(128, 0, [0; 128]), 0);
    // SAFETY: the pointers are to live values of the layout and size that the call expects.
    let named = unsafe {
        libc::syscall(libc::SYS_name_to_handle_at, libc::AT_FDCWD, path.as_ptr(), &mut handle, &mut mount, 0)
    };
    assert_eq!(named, 0);
    scratch.remount("");
    let top = scratch.open("m").unwrap();
    // SAFETY: as above.
    let opened =
        unsafe { libc::syscall(libc::SYS_open_by_handle_at, top.as_raw_fd(), &handle, libc::O_RDONLY) };
    scratch.assert_holds(&format!("/proc/self/fd/{opened}"), b"the same\n");
    nix::unistd::close(opened as i32).unwrap();
}

#[test]
fn a_full_volume_fails_the_write_and_still_deletes() {
    let scratch = Scratch::with(&format!("--size 32M {FAST} d{{0..2}}.img"), "");
    let (mut file, block) = (scratch.create("m/filler"), noise(1, MIB));
    assert_eq!((0..100).find_map(|_| errno(file.write_all(&block))), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    drop(file);
    scratch.sh("rm m/filler; head -c 30M /dev/zero >m/again; reelfs unmount m; reelfs check d?.img");
}

#[test]
fn the_bulk_tree_shows_changes_at_once_and_takes_none() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch.sh("echo one >m/a; cat m/.reelfs/bulk/a; echo three >m/a; cat m/.reelfs/bulk/a"),
        "one\nthree"
    );
    scratch.fails("rm m/.reelfs/bulk/a", 1, "Read-only");
    scratch.fails("rm m/a; cat m/.reelfs/bulk/a", 1, "No such file");
}

#[test]
fn names_cannot_drive_the_terminal() {
    let scratch = Scratch::new();
    let name = scratch.path("m").join(OsStr::from_bytes(b"a\x1b[2J\xff$(x).mkv"));
    fs::write(&name, noise(1, MIB)).unwrap();
    xattr::set(&name, "user.reelfs.rate", b"1M").unwrap();
    let _viewer = File::open(&name).unwrap();
    let shown = scratch.sh("reelfs status m; reelfs info m/a*");
    assert!(!shown.contains('\x1b') && shown.matches(r"a\u{1b}[2J\xff$(x).mkv").count() == 2, "{shown}");
}

#[test]
fn a_running_program_is_not_emptied_by_an_open_that_is_refused() {
    let scratch = Scratch::new();
    scratch.sh("cp /bin/sleep m/sleep");
    let (program, bytes) = (scratch.path("m/sleep"), fs::read("/bin/sleep").unwrap());
    let empty = || File::options().read(true).custom_flags(libc::O_TRUNC).open(&program);
    let running = Running(Command::new(&program).arg("60").spawn().unwrap());
    assert_eq!(errno(empty()), Some(libc::ETXTBSY));
    scratch.assert_holds("m/sleep", &bytes);
    drop(running);
    eventually("the program's file can be emptied", || empty().is_ok());
    scratch.assert_holds("m/sleep", b"");
}
