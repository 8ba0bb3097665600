//! The commands of the cold tier.

use crate::format::{Format, Wait, conclude, report};
use crate::output::{print, print_json, table};
use crate::progress::{Bar, confirm};
use crate::text::counted;
use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use reelfs::report;
use reelfs::units::{show_path, show_size};
use reelfs::{Admin, Order};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(Args)]
pub struct Files {
    /// Files, or folders with all that is in them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    following: Wait,
}

#[derive(Args)]
pub struct Media {
    mount: PathBuf,
    /// As `reelfs library list` names them [default: all]
    #[arg(value_name = "MEDIUM")]
    media: Vec<String>,
    #[command(flatten)]
    following: Wait,
}

#[derive(Subcommand)]
pub enum Command {
    /// Add, list and look after libraries of cold media
    #[command(subcommand)]
    Library(Library),
    /// Copy files to a library, and read them back
    #[command(
        after_help = "Example:\n  reelfs archive --copies 2 /srv/films/1990s && reelfs evict /srv/films/1990s"
    )]
    Archive {
        /// On as many different media [default: the mount's -o copies]
        #[arg(long)]
        copies: Option<usize>,
        #[command(flatten)]
        files: Files,
    },
    /// Check the copies of archived files, and take the files off the disks but for head, tail and index
    #[command(after_help = "Example:\n  reelfs evict /srv/films/1990s")]
    Evict(Files),
    /// Bring cold files back to the disks
    #[command(after_help = "Example:\n  reelfs recall /srv/films/1990s/heat.mkv")]
    Recall(Files),
    /// Recall files, and keep them on the disks
    #[command(after_help = "Example:\n  reelfs pin /srv/films/children")]
    Pin {
        /// Let them be evicted again
        #[arg(long)]
        off: bool,
        #[command(flatten)]
        files: Files,
    },
}

#[derive(Subcommand)]
pub enum Library {
    /// Add a shelf of folders, or the changer, jukebox or other site that a file describes
    #[command(
        after_help = "Examples:\n  reelfs library add /srv/films --shelf /mnt/cold1 /mnt/cold2\n  reelfs library add /srv/films --config /etc/reelfs/changer.toml"
    )]
    Add {
        mount: PathBuf,
        /// Each folder is a medium
        #[arg(long, num_args = 1.., value_name = "FOLDER", required_unless_present = "config")]
        shelf: Vec<PathBuf>,
        /// How many of the folders may be in use at once
        #[arg(long, default_value_t = 2, requires = "shelf")]
        active: u32,
        /// A TOML file, which is read again at each mount
        #[arg(long, value_name = "FILE", conflicts_with = "shelf")]
        config: Option<PathBuf>,
        #[command(flatten)]
        following: Wait,
    },
    /// Show each medium: whether it is there, what is on it, what can be reclaimed, and what is free
    #[command(after_help = "Example:\n  reelfs library list /srv/films")]
    List {
        mount: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Load every medium, and enter the files that the volume does not know, as cold files
    #[command(after_help = "Example:\n  reelfs library import /srv/films/found")]
    Import {
        /// The mount, or the folder in it below which they appear
        folder: PathBuf,
        #[command(flatten)]
        following: Wait,
    },
    /// Read the copies on media against their checksums; exits with 1 if any is bad
    #[command(after_help = "Example:\n  reelfs library verify /srv/films A00001L8")]
    Verify(Media),
    /// Delete from media the copies of deleted files and of older versions
    #[command(after_help = "Example:\n  reelfs library reclaim /srv/films")]
    Reclaim {
        #[command(flatten)]
        media: Media,
        /// The other volumes that have used these media are gone for good
        #[arg(long)]
        take_over: bool,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Give up a library, and leave its media as they are; refused while it has a file's last copy
    #[command(after_help = "Example:\n  reelfs library remove /srv/films 0")]
    Remove {
        mount: PathBuf,
        /// Its number in `reelfs library list`, its file, or the name of a site
        library: String,
        #[command(flatten)]
        following: Wait,
    },
    /// Give up media that are dead or gone; refused while they have a file's last copy
    #[command(after_help = "Example:\n  reelfs library forget /srv/films /mnt/cold2")]
    Forget {
        mount: PathBuf,
        /// As `reelfs library list` names them
        #[arg(required = true, value_name = "MEDIUM")]
        media: Vec<String>,
        #[command(flatten)]
        following: Wait,
    },
}

/// Whether `given` is this name from `reelfs library list`, or another path to it.
fn is_called(listed: &str, given: &str) -> bool {
    // The folder itself may be gone.
    let resolve = |path: &str| {
        let path = std::path::absolute(path).ok()?;
        path.canonicalize().ok().or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
    };
    listed == given
        || Path::new(listed).is_absolute() && resolve(given).is_some_and(|path| resolve(listed) == Some(path))
}

/// The media's names as the volume has them. One that it does not know is passed on, to be refused there.
fn medium_names(admin: &Admin, given: Vec<String>) -> Result<Vec<String>> {
    if given.is_empty() {
        return Ok(given);
    }
    let media = admin.libraries()?.into_iter().flat_map(|library| library.media);
    let listed = Vec::from_iter(media.map(|medium| medium.name));
    let mut names = Vec::new();
    for name in given {
        let same = listed.iter().find(|listed| **listed == name);
        let found = same.or_else(|| listed.iter().find(|listed| is_called(listed, &name)));
        names.push(found.cloned().unwrap_or(name));
    }
    Ok(names)
}

fn library_number(admin: &Admin, given: &str) -> Result<u32> {
    if let Ok(number) = given.parse() {
        return Ok(number);
    }
    let is_meant = |library: &report::Library| match &library.media[..] {
        [only] if is_called(&only.name, given) => true,
        _ => is_called(&library.source, given),
    };
    match &Vec::from_iter(admin.libraries()?.into_iter().filter(is_meant))[..] {
        [library] => Ok(library.number),
        _ => bail!("{given:?} does not name one library; give its number from `reelfs library list`"),
    }
}

fn follow(order: Order, verb: &str, Wait { no_wait, format }: &Wait) -> Result<ExitCode> {
    if *no_wait {
        return Ok(ExitCode::SUCCESS);
    }
    let mut bar = None;
    let outcome = order.wait(|so_far| {
        bar.get_or_insert_with(|| Bar::new(&so_far.task.to_string()))
            .show(so_far.done_bytes, so_far.total_bytes)
    })?;
    drop(bar);
    conclude(&outcome, verb, format)
}

pub fn run(command: Command) -> Result<ExitCode> {
    let admin = |files: &Files| Admin::find(&files.paths[0]);
    match command {
        Command::Library(command) => library(command),
        Command::Archive { copies, files } => {
            follow(admin(&files)?.archive(&files.paths, copies)?, "Archived", &files.following)
        }
        Command::Evict(files) => follow(admin(&files)?.evict(&files.paths)?, "Evicted", &files.following),
        Command::Recall(files) => follow(admin(&files)?.recall(&files.paths)?, "Recalled", &files.following),
        Command::Pin { off, files } => {
            for path in &files.paths {
                Admin::find(path)?;
                xattr::set_deref(path, "user.reelfs.pin", if off { b"0" } else { b"1" })
                    .with_context(|| show_path(path))?;
            }
            if off { Ok(ExitCode::SUCCESS) } else { run(Command::Recall(files)) }
        }
    }
}

fn library(command: Library) -> Result<ExitCode> {
    match command {
        Library::Add { mount, shelf, active, config, following } => {
            let admin = Admin::find(&mount)?;
            let number = config
                .map_or_else(|| admin.add_shelf(&shelf, active), |config| admin.add_library(&config))?;
            let is_site = |library: &report::Library| {
                library.number == number && library.media.iter().any(|medium| medium.received_bytes.is_some())
            };
            if admin.libraries()?.iter().any(is_site) {
                return follow(admin.refresh(number)?, "Attached", &following);
            }
            let media: usize = admin
                .libraries()?
                .iter()
                .filter(|library| library.number == number)
                .map(|library| library.media.len())
                .sum();
            let text = format!(
                "Library {number} has {media} {}. `reelfs library import` enters any files that are there.",
                if media == 1 { "medium" } else { "media" }
            );
            if following.format.json {
                print_json(&serde_json::json!({ "number": number, "media": media }))
            } else {
                print(text)
            }?;
        }
        Library::List { mount, format } => {
            report(&format, &Admin::find(&mount)?.libraries()?, |libraries| show(libraries))?
        }
        Library::Import { folder, following } => {
            return follow(Admin::find(&folder)?.import_media(&folder)?, "Imported", &following);
        }
        Library::Verify(Media { mount, media, following }) => {
            let admin = Admin::find(&mount)?;
            return follow(admin.verify_media(&medium_names(&admin, media)?)?, "Verified", &following);
        }
        Library::Remove { mount, library, following } => {
            let admin = Admin::find(&mount)?;
            let order = admin.remove_library(library_number(&admin, &library)?)?;
            return follow(order, "Gave up the copies of", &following);
        }
        Library::Forget { mount, media, following } => {
            let admin = Admin::find(&mount)?;
            let order = admin.forget_media(&medium_names(&admin, media)?)?;
            return follow(order, "Gave up the copies of", &following);
        }
        Library::Reclaim { media: Media { mount, media, following }, take_over, yes } => {
            let admin = Admin::find(&mount)?;
            let media = medium_names(&admin, media)?;
            let all = admin.libraries()?.into_iter().flat_map(|library| library.media);
            let bytes: u64 = all
                .filter(|medium| media.is_empty() || media.contains(&medium.name))
                .map(|medium| medium.reclaimable_bytes)
                .sum();
            confirm(
                yes || bytes == 0,
                &format!(
                    "This deletes {} of deleted files and older versions from the media, for good",
                    show_size(bytes)
                ),
            )?;
            return follow(admin.reclaim_media(&media, take_over)?, "Reclaimed", &following);
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn show(libraries: &[report::Library]) -> String {
    let one = |library: &report::Library| {
        let rows = library.media.iter().map(|medium| {
            let free = medium.free_bytes.map_or("not loaded yet".into(), |free| show_size(free).to_string());
            vec![
                medium.files.to_string(),
                show_size(medium.live_bytes).to_string(),
                show_size(medium.reclaimable_bytes).to_string(),
                free,
                medium.state.clone(),
                medium.name.clone(),
            ]
        });
        let mut lines = vec![format!("Library {}: {}", library.number, library.source)];
        lines.extend(library.failure.clone());
        lines.push(table(&[">FILES", ">LIVE", ">RECLAIMABLE", ">FREE", "STATE", "MEDIUM"], rows));
        for medium in &library.media {
            lines.extend(medium.failure.clone());
            if medium.bad_files > 0 {
                let files = counted(medium.bad_files, "bad file");
                lines.push(format!("medium {} has {files}; `reelfs status` says what to do", medium.name));
            }
        }
        lines.join("\n")
    };
    Some(Vec::from_iter(libraries.iter().map(one)).join("\n\n"))
        .filter(|text| !text.is_empty())
        .unwrap_or("There is no library; `reelfs library add` adds one.".into())
}
