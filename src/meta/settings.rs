//! The settings that `user.reelfs.*` stands for, and which of them apply to a file.
//!
//! A setting can make a film unplayable, so only the file's owner and administrators have a say. A file
//! passes over the setting of any other user's folder.

use crate::catalog::{Catalog, Ino, Inode, Name, Record};
use crate::layout::Layout;
use crate::units::Rate;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

pub const OURS: &[u8] = b"user.reelfs.";
pub const RATE: &[u8] = b"user.reelfs.rate";
pub const LAYOUT: &[u8] = b"user.reelfs.layout";
pub const PERIOD: &[u8] = b"user.reelfs.period";
pub const PIN: &[u8] = b"user.reelfs.pin";
pub const SETTINGS: [&[u8]; 4] = [RATE, LAYOUT, PERIOD, PIN];
/// An empty attribute of this prefix and a setting's last word says that an administrator made that setting,
/// on a folder of an ordinary user. Programs neither see nor set these.
pub const BY_ADMINISTRATOR: &[u8] = b"trusted.reelfs.";

/// Whether this is root, or the user who mounted the volume.
pub fn is_administrator(uid: u32) -> bool {
    static MOUNTER: LazyLock<u32> = LazyLock::new(|| nix::unistd::geteuid().as_raw());
    uid == 0 || uid == *MOUNTER
}

fn mark_of(setting: &[u8]) -> Vec<u8> {
    [BY_ADMINISTRATOR, &setting[OURS.len()..]].concat()
}

/// Whether the owner of `holder` has a say over the files of `owner`.
pub fn speaks_for(holder: &Inode, owner: u32) -> bool {
    holder.attrs.uid == owner || is_administrator(holder.attrs.uid)
}

/// The setting on `holder`, if it has one that applies to the files of `owner`.
pub fn setting_for<'a>(holder: &'a Inode, name: &[u8], owner: u32) -> Option<&'a [u8]> {
    let value = holder.xattr(name)?;
    let applies = speaks_for(holder, owner) || holder.xattr(&mark_of(name)).is_some();
    if applies { Some(value) } else { None }
}

pub struct Setting<'a> {
    /// The inode that it is set on.
    pub holder: Ino,
    pub value: &'a [u8],
}

/// The setting that applies to the inode: its own, or that of the nearest folder above it.
pub fn inherited<'a>(catalog: &'a Catalog, ino: Ino, name: &[u8]) -> Option<Setting<'a>> {
    let owner = catalog.inode(ino)?.attrs.uid;
    catalog
        .ancestry(ino)
        .find_map(|(holder, inode)| Some(Setting { holder, value: setting_for(inode, name, owner)? }))
}

pub fn has_settings(inode: &Inode) -> bool {
    SETTINGS.iter().any(|name| inode.xattr(name).is_some())
}

/// Notes whether a folder's setting is an administrator's, where the folder's owner does not tell.
pub fn note_author(catalog: &mut Catalog, ino: Ino, name: &[u8], is_by_administrator: bool) {
    let Some(inode) = catalog.inode(ino).filter(|_| name.starts_with(OURS)) else { return };
    let mark = mark_of(name);
    let is_wanted = is_by_administrator && inode.folder().is_some() && !is_administrator(inode.attrs.uid);
    if is_wanted != inode.xattr(&mark).is_some() {
        let value = if is_wanted { Some(Name::default()) } else { None };
        catalog.record(Record::Xattr { ino, name: mark.into(), value });
    }
}

/// A setting as tools write it: perhaps with a byte-order mark, a line end or a C string's zero.
pub fn parse<T: FromStr>(value: &[u8]) -> Option<T> {
    std::str::from_utf8(value).ok()?.trim_start_matches('\u{feff}').trim_end_matches('\0').parse().ok()
}

/// Zero stands for no period, whatever a folder above says.
pub struct Period(Duration);

impl FromStr for Period {
    type Err = crate::units::UnitError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        crate::units::time_or_zero(text).map(Self)
    }
}

pub fn parse_period(value: &[u8]) -> Option<Duration> {
    parse(value).map(|Period(period)| period)
}

/// The rate that a user has set for the inode, and whether on the inode itself.
pub fn stated_rate(catalog: &Catalog, ino: Ino) -> Option<(Rate, bool)> {
    inherited(catalog, ino, RATE).and_then(|rate| Some((parse(rate.value)?, rate.holder == ino)))
}

/// The stated rate, or else the probed one, as the catalog has them now.
pub fn known_rate(catalog: &Catalog, ino: Ino) -> Option<Rate> {
    let stated = stated_rate(catalog, ino).map(|(rate, _)| rate);
    stated.or_else(|| Some(catalog.inode(ino)?.clip()?.rate)).filter(|rate| rate.bits_per_second() > 0)
}

pub fn stated_layout(catalog: &Catalog, ino: Ino) -> Option<Layout> {
    inherited(catalog, ino, LAYOUT).and_then(|layout| parse(layout.value))
}

pub fn period_of(catalog: &Catalog, ino: Ino) -> Option<Duration> {
    inherited(catalog, ino, PERIOD).and_then(|period| parse_period(period.value))
}

pub fn is_pinned(catalog: &Catalog, ino: Ino) -> bool {
    inherited(catalog, ino, PIN).is_some_and(|pin| parse(pin.value) == Some(1u8))
}

/// The folders at and above this one that have settings. They decide how the files in it lie.
pub fn settings_of(catalog: &Catalog, folder: Ino) -> Vec<Ino> {
    catalog.ancestry(folder).filter(|(_, inode)| has_settings(inode)).map(|(ino, _)| ino).collect()
}
