//! What is on a medium: plain files under their own names, and in `.reelfs` its label, the volumes that
//! use it, a manifest with a line of JSON for each file, and the same checksums as `sha256sum -c` reads them.

use crate::catalog::{CHUNK, Clip, Timestamp};
use serde::{Deserialize, Serialize};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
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

/// Reads from the medium itself, not from what the kernel remembers of it.
pub fn read(root: &Path, file: &[u8], range: Range<u64>) -> io::Result<Vec<u8>> {
    let (opened, mut bytes) = (open(root, file)?, vec![0; (range.end - range.start) as usize]);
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
    fs::create_dir_all(root.join(OURS))?;
    File::create(&draft).and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))?;
    fs::rename(draft, root.join(name))?;
    [root.join(OURS), root.into()].iter().try_for_each(|folder| File::open(folder)?.sync_all())
}

pub fn write_label(root: &Path, label: Uuid) -> io::Result<()> {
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
    let (mut entries, mut damaged, mut line) = (std::collections::BTreeMap::new(), 0, Vec::new());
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

pub fn list(root: &Path, entry: &Entry) -> io::Result<()> {
    for (name, line) in [MANIFEST, SUMS].into_iter().zip(entry.lines()) {
        let (mut file, mut last) =
            (File::options().read(true).append(true).create(true).open(root.join(name))?, [b'\n']);
        // A crash may have torn the line before.
        file.metadata()?.len().checked_sub(1).map_or(Ok(()), |end| file.read_exact_at(&mut last, end))?;
        file.write_all(&[if last == *b"\n" { &[][..] } else { b"\n" }, &line].concat())?;
        file.sync_all()?;
    }
    File::open(root.join(OURS))?.sync_all()
}

/// Deletes files and their entries. The entries go first, so that none is ever left without its file.
pub fn delete(root: &Path, files: &[&[u8]]) -> io::Result<()> {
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
    for file in files {
        let path = place(root, file)?;
        fs::remove_file(&path)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
        path.ancestors().skip(1).take_while(|folder| *folder != root).try_for_each(fs::remove_dir).ok();
    }
    Ok(())
}

/// A file that is being written. It gets its name only when it is whole, and never that of another.
pub struct Incoming(String);

impl Incoming {
    /// Only one file is written to a medium at a time, so this also clears what a crash left.
    pub fn begin(root: &Path) -> io::Result<Self> {
        let name = format!("{OURS}/incoming");
        File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(root.join(&name))
            .map(|_| Self(name))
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
            u32::from(original.mode) & 0o666 | 0o400,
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
            let place =
                (1..).map(|number| [&path[..], &numbered(name, number)].concat()).find_map(|path| match root
                    .join(OsStr::from_bytes(&path))
                    .symlink_metadata()
                {
                    Ok(found) => (found.is_dir() && !is_last).then_some(Ok(path)),
                    Err(error) => {
                        Some(if error.kind() == io::ErrorKind::NotFound { Ok(path) } else { Err(error) })
                    }
                });
            path = place.expect("some number is free")?;
            path.extend(if is_last { &b""[..] } else { b"/" });
        }
        let to = place(root, &path)?;
        to.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::rename(root.join(&self.0), &to)?;
        to.ancestors()
            .skip(1)
            .take(names.len())
            .try_for_each(|folder| File::open(folder)?.sync_all())
            .map(|()| path)
    }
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
pub fn files(root: &Path) -> io::Result<Vec<(Vec<u8>, fs::Metadata)>> {
    let (mut open, mut found) = (vec![PathBuf::new()], Vec::new());
    while let Some(folder) = open.pop() {
        for entry in fs::read_dir(root.join(&folder))? {
            let entry = entry?;
            let (path, metadata) = (folder.join(entry.file_name()), entry.metadata()?);
            if metadata.is_dir() && ![OURS, "lost+found"].iter().any(|skipped| path == Path::new(skipped)) {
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
