//! What is on a medium: plain files under their own names, and in `.reelfs` its label, the volumes that
//! use it, a manifest with a line of JSON for each file, and the same checksums as `sha256sum -c` reads them.

mod listing;
mod privacy;

pub use listing::Listing;
pub use privacy::{Ownership, conceal};

use crate::catalog::{CHUNK, Clip, FileTimes, Timestamp};
use serde::{Deserialize, Serialize};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use uuid::Uuid;

const OURS: &str = ".reelfs";
const LABEL: &str = ".reelfs/label";
const USERS: &str = ".reelfs/volumes";
const MANIFEST: &str = ".reelfs/manifest.jsonl";
const SUMS: &str = ".reelfs/SHA256SUMS";
/// Holds the checksums of a part of 40 TB.
const LONGEST_LINE: u64 = 64 << 20;
const MOST_FILES: usize = 10_000_000;

/// A path from the top of a medium or a volume. It is text in JSON if it can be, and else its bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Spelled {
    Text(String),
    Bytes(Vec<u8>),
}

impl Spelled {
    pub fn new(bytes: &[u8]) -> Self {
        std::str::from_utf8(bytes).map_or_else(|_| Self::Bytes(bytes.into()), |text| Self::Text(text.into()))
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

/// A file on the medium, which holds all or part of a file of the volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub file: Spelled,
    pub sha256: String,
    /// What it holds of the original, and a CRC-32C for each chunk of that.
    pub range: Range<u64>,
    pub crc32c: Vec<u32>,
    pub original: Original,
    /// When the original's attributes were taken. Format 1 did not say.
    #[serde(default)]
    pub listed: Option<Timestamp>,
}

/// What all parts and copies of one archived file say of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Original {
    pub id: Uuid,
    pub path: Spelled,
    pub size: u64,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub modified: Timestamp,
    pub xattrs: Vec<(Spelled, Spelled)>,
    pub clip: Option<Clip>,
    /// The top folder, and each further one in `path`. Format 1 did not list them.
    #[serde(default)]
    pub folders: Vec<Ownership>,
}

/// Whether a path stays inside the folder that it is taken from, and out of ours.
pub fn is_plain(path: &[u8]) -> bool {
    let mut names = path.split(|byte| *byte == b'/');
    names.clone().next() != Some(OURS.as_bytes())
        && names.all(|name| !matches!(name, b"" | b"." | b"..") && name.len() <= 255 && !name.contains(&0))
}

fn place(root: &Path, file: &[u8]) -> io::Result<PathBuf> {
    if is_plain(file) {
        Ok(root.join(OsStr::from_bytes(file)))
    } else {
        Err(io::Error::other("its name leads out of the medium"))
    }
}

pub fn open(root: &Path, file: &[u8]) -> io::Result<File> {
    let opened = File::options()
        .read(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(place(root, file)?)?;
    if opened.metadata()?.is_file() { Ok(opened) } else { Err(io::Error::other("it is not a regular file")) }
}

fn stat(root: &Path, file: &[u8]) -> io::Result<fs::Metadata> {
    place(root, file)?.symlink_metadata()
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// The times of a file that must be there, and have this length.
pub fn times(root: &Path, file: &[u8], len: u64) -> io::Result<FileTimes> {
    let found = match open(root, file) {
        Err(error) if is_missing(&error) => return Err(io::Error::other("it is missing")),
        opened => opened?.metadata()?,
    };
    if found.len() != len {
        return Err(io::Error::other(format!("it has {} bytes, and had {len}", found.len())));
    }
    let since_epoch = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
    let changed = UNIX_EPOCH.checked_add(since_epoch).unwrap_or(UNIX_EPOCH);
    Ok(FileTimes { modified: found.modified()?.into(), changed: changed.into() })
}

/// Reads from the medium itself, not from what the kernel remembers of it.
pub fn read(root: &Path, file: &[u8], range: Range<u64>) -> io::Result<Vec<u8>> {
    let opened = open(root, file)?;
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let forget = || {
        nix::fcntl::posix_fadvise(
            &opened,
            range.start as i64,
            (range.end - range.start) as i64,
            nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        )
    };
    let _ = forget();
    opened.read_exact_at(&mut bytes, range.start).map_err(|error| {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            io::Error::other("it is shorter than it was")
        } else {
            error
        }
    })?;
    let _ = forget();
    Ok(bytes)
}

pub fn has_label(root: &Path) -> bool {
    root.join(LABEL).exists()
}

pub fn label(root: &Path) -> io::Result<Option<Uuid>> {
    let mut text = String::new();
    match File::open(root.join(LABEL)).and_then(|file| file.take(100).read_to_string(&mut text)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.and_then(|_| {
            text.trim_matches(|c: char| !c.is_ascii_hexdigit())
                .parse()
                .map(Some)
                .map_err(|_| io::Error::other(format!("{LABEL} is damaged")))
        }),
    }
}

fn replace(root: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let draft = root.join(OURS).join("draft");
    File::create(&draft).and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))?;
    fs::rename(draft, root.join(name))?;
    [root.join(OURS), root.into()].iter().try_for_each(|folder| File::open(folder)?.sync_all())
}

pub fn write_label(root: &Path, label: Uuid) -> io::Result<()> {
    privacy::create_folders(&root.join(OURS))?;
    replace(root, LABEL, format!("{label}\n").as_bytes())
}

/// The volumes that may have their only copy of a file here.
pub fn users(root: &Path) -> io::Result<Vec<Uuid>> {
    let mut text = String::new();
    match File::open(root.join(USERS)).and_then(|file| file.take(1 << 20).read_to_string(&mut text)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(text.trim_start_matches('\u{feff}').split_whitespace().flat_map(str::parse).collect()),
    }
}

pub fn set_users(root: &Path, users: &[Uuid]) -> io::Result<()> {
    replace(root, USERS, String::from_iter(users.iter().map(|user| format!("{user}\n"))).as_bytes())
}

pub fn add_user(root: &Path, volume: Uuid) -> io::Result<()> {
    privacy::conceal_manifest(root);
    let users = users(root)?;
    if users.contains(&volume) { Ok(()) } else { set_users(root, &[&users[..], &[volume]].concat()) }
}

/// The entries, and the number of lines that are none. A later entry for a file replaces an earlier one.
pub fn manifest(root: &Path) -> io::Result<(Vec<Entry>, u64)> {
    match File::open(root.join(MANIFEST)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok((Vec::new(), 0)),
        opened => read_manifest(BufReader::new(opened?)),
    }
}

pub fn read_manifest(mut lines: impl BufRead) -> io::Result<(Vec<Entry>, u64)> {
    let mut entries = std::collections::BTreeMap::new();
    let mut damaged = 0;
    let mut line = Vec::new();
    while (&mut lines).take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 && entries.len() < MOST_FILES {
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        match serde_json::from_slice(text).ok().filter(Entry::is_valid) {
            Some(entry) => _ = entries.insert(entry.file.bytes().to_vec(), entry),
            None => damaged += u64::from(!text.is_empty()),
        }
        line.clear();
    }
    Ok((entries.into_values().collect(), damaged))
}

impl Entry {
    fn is_valid(&self) -> bool {
        let Self { file, range, crc32c, original, .. } = self;
        is_plain(file.bytes())
            && is_plain(original.path.bytes())
            && range.start <= range.end
            && range.end <= original.size.min(crate::catalog::LARGEST_FILE)
            && range.start.is_multiple_of(CHUNK)
            && (range.end == original.size || range.end.is_multiple_of(CHUNK))
            && crc32c.len() as u64 == (range.end - range.start).div_ceil(CHUNK)
    }

    /// Its lines in the manifest and among the checksums.
    fn lines(&self) -> [Vec<u8>; 2] {
        let json = serde_json::to_vec(self).expect("an entry is plain data");
        let escaped = self.file.bytes().iter().flat_map(|byte| match byte {
            b'\n' => b"\\n",
            b'\r' => b"\\r",
            b'\\' => b"\\\\",
            byte => std::slice::from_ref(byte),
        });
        let name = Vec::from_iter(escaped.copied());
        let mark: &[u8] = if name == self.file.bytes() { b"" } else { b"\\" };
        [[&json[..], b"\n"].concat(), [mark, self.sha256.as_bytes(), b"  ", &name, b"\n"].concat()]
    }
}

fn append_line(root: &Path, name: &str, line: &[u8]) -> io::Result<()> {
    let mut file = File::options().read(true).append(true).create(true).open(root.join(name))?;
    // A crash may have torn the line before.
    let mut last = *b"\n";
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    let separator: &[u8] = if last == *b"\n" { b"" } else { b"\n" };
    file.write_all(&[separator, line].concat())?;
    file.sync_all()
}

pub fn list(root: &Path, entry: &Entry) -> io::Result<()> {
    for (name, line) in [MANIFEST, SUMS].into_iter().zip(entry.lines()) {
        append_line(root, name, &line)?;
    }
    File::open(root.join(OURS))?.sync_all()
}

/// Replaces the entries of files that are listed already, and whose content is the same.
pub fn relist(root: &Path, entries: &[Entry]) -> io::Result<()> {
    privacy::conceal_manifest(root);
    let mut lines = Vec::new();
    for entry in entries {
        let [json, _] = entry.lines();
        lines.extend(json);
    }
    append_line(root, MANIFEST, &lines)
}

/// Takes these files' entries out of the manifest.
pub fn unlist(root: &Path, files: &[&[u8]]) -> io::Result<()> {
    let files = std::collections::BTreeSet::from_iter(files.iter().copied());
    let (entries, damaged) = manifest(root)?;
    if damaged > 0 {
        fs::copy(root.join(MANIFEST), root.join(format!("{MANIFEST}.damaged")))?;
    }
    let lines =
        Vec::from_iter(entries.iter().filter(|entry| !files.contains(entry.file.bytes())).map(Entry::lines));
    for (index, name) in [MANIFEST, SUMS].into_iter().enumerate() {
        replace(root, name, &Vec::from_iter(lines.iter().flat_map(|pair| &pair[index]).copied()))?;
    }
    Ok(())
}

/// Deletes a file, and the folders that this leaves empty. Unlist it first, so that no entry lacks its file.
pub fn delete(root: &Path, file: &[u8]) -> io::Result<()> {
    let path = place(root, file)?;
    remove_if_there(&path)?;
    path.ancestors().skip(1).take_while(|folder| *folder != root).try_for_each(fs::remove_dir).ok();
    Ok(())
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if is_missing(&error) => Ok(()),
        outcome => outcome,
    }
}

/// A file that is being written. It gets its name only when it is whole, and never that of another.
pub struct Incoming(String);

impl Incoming {
    /// Only one file is written to a medium at a time, so this also clears what a crash left.
    pub fn begin(root: &Path) -> io::Result<Self> {
        let name = format!("{OURS}/incoming");
        remove_if_there(&root.join(&name))?;
        File::options().write(true).create_new(true).mode(0o600).open(root.join(&name))?;
        Ok(Self(name))
    }

    /// Whether other users can read it, because the medium's filesystem does not keep modes.
    pub fn is_open_to_others(&self, root: &Path) -> io::Result<bool> {
        privacy::is_open_to_others(&root.join(&self.0))
    }

    pub fn append(&self, root: &Path, bytes: &[u8]) -> io::Result<()> {
        let written =
            File::options().append(true).open(root.join(&self.0)).and_then(|mut file| file.write_all(bytes));
        written.inspect_err(|_| _ = fs::remove_file(root.join(&self.0)))
    }

    /// Returns the name that it got: the original's and `suffix`, with a number in it if that is taken.
    pub fn finish(&self, root: &Path, suffix: &str, original: &Original) -> io::Result<Vec<u8>> {
        self.name(root, suffix, original).inspect_err(|_| _ = fs::remove_file(root.join(&self.0)))
    }

    fn name(&self, root: &Path, suffix: &str, original: &Original) -> io::Result<Vec<u8>> {
        let file = File::options().write(true).open(root.join(&self.0))?;
        // Not every medium's filesystem keeps these, and the manifest does.
        let _ = file.set_modified(original.modified.into());
        let _ = std::os::unix::fs::fchown(&file, Some(original.uid), Some(original.gid));
        let _ = file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(
            u32::from(original.mode) & 0o600 | 0o400,
        ));
        file.sync_all()?;
        let mut path = Vec::new();
        let mut names = Vec::from_iter(original.path.bytes().split(|byte| *byte == b'/').map(Vec::from));
        // There is room for the suffix in every name.
        names.last_mut().into_iter().for_each(|name| {
            *name = [&name[..name.len().min(255 - suffix.len())], suffix.as_bytes()].concat()
        });
        for (depth, name) in names.iter().enumerate() {
            let is_last = depth + 1 == names.len();
            path = free_place(root, &path, name, !is_last)?;
            path.extend(if is_last { &b""[..] } else { b"/" });
        }
        let to = place(root, &path)?;
        to.parent().map_or(Ok(()), privacy::create_folders)?;
        fs::rename(root.join(&self.0), &to)?;
        conceal(root, &path, original)?;
        for folder in to.ancestors().skip(1).take(names.len()) {
            File::open(folder)?.sync_all()?;
        }
        Ok(path)
    }
}

/// The path of `name` in `folder`, with a number in it if the medium says that it is taken.
fn free_place(root: &Path, folder: &[u8], name: &[u8], is_folder: bool) -> io::Result<Vec<u8>> {
    let mut number = 0;
    loop {
        number += 1;
        let path = [folder, &numbered(name, number)].concat();
        // On a medium that ignores letter case, this would be our own folder.
        if path.eq_ignore_ascii_case(OURS.as_bytes()) {
            continue;
        }
        match stat(root, &path) {
            Ok(found) if is_folder && found.is_dir() => return Ok(path),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(path),
            Err(error) => return Err(error),
        }
    }
}

/// The top of the medium, and each further folder on the way to a file.
pub fn folders_of(root: &Path, file: &[u8]) -> io::Result<Vec<Ownership>> {
    let mut folders = Vec::new();
    for folder in place(root, file)?.ancestors().skip(1).take_while(|folder| folder.starts_with(root)) {
        let found = folder.metadata()?;
        folders.insert(
            0,
            Ownership { mode: (found.mode() & 0o7777) as u16, uid: found.uid(), gid: found.gid() },
        );
    }
    Ok(folders)
}

/// The first is `name` itself; then come `name (2).ext` and so on.
pub fn numbered(name: &[u8], number: u32) -> Vec<u8> {
    if number == 1 {
        return name.into();
    }
    let dot = name
        .iter()
        .rposition(|byte| *byte == b'.')
        .filter(|dot| *dot > 0 && name.len() - dot < 16)
        .unwrap_or(name.len());
    [&name[..dot.min(220)], format!(" ({number})").as_bytes(), &name[dot..]].concat()
}

/// Bytes that can still be written, within `capacity` if there is one.
pub fn room(root: &Path, capacity: Option<u64>) -> io::Result<u64> {
    let host = nix::sys::statvfs::statvfs(root)?;
    let free = if host.flags().contains(nix::sys::statvfs::FsFlags::ST_RDONLY) {
        0
    } else {
        host.blocks_available() * host.fragment_size()
    };
    let Some(capacity) = capacity else { return Ok(free) };
    Ok(capacity.saturating_sub(files(root)?.iter().map(|(_, found)| found.len()).sum()).min(free))
}

/// The regular files on the medium, other than our own.
fn files(root: &Path) -> io::Result<Vec<(Vec<u8>, fs::Metadata)>> {
    let mut open = vec![PathBuf::new()];
    let mut found = Vec::new();
    while let Some(folder) = open.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let entry = entry?;
            let path = folder.join(entry.file_name());
            let metadata = entry.metadata()?;
            let is_skipped = |skipped: &&str| path.as_os_str().eq_ignore_ascii_case(skipped);
            if metadata.is_dir() && ![OURS, "lost+found"].iter().any(is_skipped) {
                open.push(path);
            } else if metadata.is_file() {
                found.push((path.as_os_str().as_bytes().to_vec(), metadata));
            }
        }
        if found.len() + open.len() > MOST_FILES {
            return Err(io::Error::other(format!(
                "it holds more than {MOST_FILES} files, which is the limit"
            )));
        }
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(found)
}
