//! Extended attributes, and the settings that `user.reelfs.*` stands for.

use super::{Error, Result, Volume};
use crate::catalog::{Catalog, Ino, NameError, Record, Timestamp};
use crate::layout::Layout;
use crate::stream::Caller;
use crate::units::Rate;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

const OURS: &[u8] = b"user.reelfs.";
pub const RATE: &[u8] = b"user.reelfs.rate";
const LAYOUT: &[u8] = b"user.reelfs.layout";
const PERIOD: &[u8] = b"user.reelfs.period";
const PIN: &[u8] = b"user.reelfs.pin";
const NEXT_START: &[u8] = b"user.reelfs.next_start";
const TIER: &[u8] = b"user.reelfs.tier";
/// The kernel's limits on one value, and on the list of names.
const LARGEST_VALUE: usize = 64 << 10;
/// All of one inode's attributes together. They are kept in memory.
const MOST_PER_INODE: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

/// A setting as tools write it: perhaps with a byte-order mark, a line end or a C string's zero.
fn parse<T: FromStr>(value: &[u8]) -> Option<T> {
    std::str::from_utf8(value).ok()?.trim_start_matches('\u{feff}').trim_end_matches('\0').parse().ok()
}

/// Zero stands for no period, whatever a folder above says.
struct Period(Duration);

impl FromStr for Period {
    type Err = crate::units::UnitError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        crate::units::time_or_zero(text).map(Self)
    }
}

/// The value of a setting on the inode or the nearest folder above it, and whether it is the inode's own.
fn inherited<'a>(catalog: &'a Catalog, ino: Ino, name: &[u8]) -> Option<(&'a [u8], bool)> {
    catalog.ancestry(ino).find_map(|(at, inode)| Some((&inode.xattr(name)?[..], at == ino)))
}

impl Volume {
    /// The rate that a user has set for the inode, and whether on the inode itself.
    pub(super) fn stated_rate(&self, catalog: &Catalog, ino: Ino) -> Option<(Rate, bool)> {
        inherited(catalog, ino, RATE).and_then(|(value, own)| Some((parse(value)?, own)))
    }

    /// The stated rate, or else the probed one, as the catalog has them now.
    pub(super) fn known_rate(&self, catalog: &Catalog, ino: Ino) -> Option<Rate> {
        let stated = self.stated_rate(catalog, ino).map(|(rate, _)| rate);
        stated.or_else(|| Some(catalog.inode(ino)?.clip()?.rate)).filter(|rate| rate.bits_per_second() > 0)
    }

    /// The rate that a reader reserves. A file that was just written is probed first.
    pub(super) fn playing_rate(self: &Arc<Self>, ino: Ino, caller: &Caller) -> Result<Option<Rate>> {
        let stated = self.stated_rate(&self.catalog.read(), ino);
        if stated.is_none() {
            self.probe_for(ino, caller)?;
        }
        Ok(self.known_rate(&self.catalog.read(), ino))
    }

    pub(super) fn layout_of(&self, catalog: &Catalog, ino: Ino) -> Layout {
        inherited(catalog, ino, LAYOUT).and_then(|(value, _)| parse(value)).unwrap_or(self.layout)
    }

    pub(super) fn period_of(&self, catalog: &Catalog, ino: Ino) -> Option<Duration> {
        inherited(catalog, ino, PERIOD).and_then(|(value, _)| parse(value)).map(|Period(period)| period)
    }

    pub(super) fn is_pinned(&self, catalog: &Catalog, ino: Ino) -> bool {
        inherited(catalog, ino, PIN).is_some_and(|(value, _)| parse(value) == Some(1u8))
    }

    /// All that decides how the files in a folder lie.
    pub(super) fn settings_of(
        &self,
        catalog: &Catalog,
        ino: Ino,
    ) -> (Layout, Option<(Duration, Option<Rate>)>) {
        let rate = || self.stated_rate(catalog, ino).map(|(rate, _)| rate);
        (self.layout_of(catalog, ino), self.period_of(catalog, ino).map(|period| (period, rate())))
    }

    /// Books the clips at and below `top` for the period that it is about to get.
    fn book_period(&self, catalog: &mut Catalog, top: Ino, period: Option<Duration>) -> Result<()> {
        let mut files = catalog.files_below(top, |ino, inode| ino == top || inode.xattr(PERIOD).is_none());
        // A file with several names inherits through the one that it was given last.
        files.retain(|file| catalog.ancestry(*file).any(|(above, _)| above == top));
        let wishes = Vec::from_iter(files.into_iter().map(|ino| (ino, self.wish(catalog, ino, period))));
        let outcome = match wishes[..] {
            [(ino, None)] if ino == top && period.is_some_and(|period| !period.is_zero()) => {
                Err(Error::NoRate)
            }
            _ => self.book(catalog, &wishes),
        };
        outcome.inspect_err(|error| {
            log::warn!("{} cannot have that period: {error}", crate::units::show_name(&catalog.path(top)))
        })
    }

    /// Sets the attributes that stand for a reservation which has been made.
    pub(super) fn put_settings(&self, catalog: &mut Catalog, ino: Ino, wish: Option<&super::periodic::Wish>) {
        let Some(wish) = wish else {
            let inherits =
                catalog.get(ino).is_ok_and(|inode| self.period_of(catalog, inode.parent).is_some());
            return self.put_xattr(catalog, ino, PERIOD, inherits.then_some(b"0"));
        };
        self.put_xattr(
            catalog,
            ino,
            PERIOD,
            Some(humantime::format_duration(wish.period).to_string().as_bytes()),
        );
        if self.layout_of(catalog, ino) != wish.layout {
            self.put_xattr(catalog, ino, LAYOUT, Some(wish.layout.to_string().as_bytes()));
        }
        if self.wish(catalog, ino, Some(wish.period)).is_none() {
            self.put_xattr(catalog, ino, RATE, Some(wish.rate.bits_per_second().to_string().as_bytes()));
        }
    }

    pub fn xattr(self: &Arc<Self>, ino: Ino, name: &[u8], caller: &Caller) -> Result<Vec<u8>> {
        let catalog = self.catalog.read();
        let inode = catalog.get(ino)?;
        let stored = if name.starts_with(OURS) {
            inherited(&catalog, ino, name).map(|(value, _)| value)
        } else {
            inode.xattr(name).map(|value| &value[..])
        };
        match (stored, name) {
            (Some(value), _) => Ok(value.to_vec()),
            (None, LAYOUT) => Ok(self.layout.to_string().into()),
            (None, TIER) if inode.map().is_some() => Ok(self.tier(&catalog, ino).into()),
            (None, NEXT_START) => {
                let start = self.describe_periodic(&catalog, ino).and_then(|clip| clip.next_start);
                Ok(format!("{:.3}", start.ok_or(Error::NoAttribute)?).into())
            }
            (None, RATE) => {
                drop(catalog);
                Ok(self
                    .playing_rate(ino, caller)?
                    .ok_or(Error::NoAttribute)?
                    .bits_per_second()
                    .to_string()
                    .into())
            }
            _ if name.starts_with(b"system.") => Err(Error::Unsupported),
            _ => Err(Error::NoAttribute),
        }
    }

    /// The names that a user has set, each ended by a zero. Derived values are left out, so that a copy
    /// does not turn them into settings.
    pub fn xattr_names(&self, ino: Ino, is_root: bool) -> Result<Vec<u8>> {
        let catalog = self.catalog.read();
        let names = catalog
            .get(ino)?
            .xattrs
            .iter()
            .map(|(name, _)| name)
            .filter(|name| is_root || !name.starts_with(b"trusted."));
        Ok(names.flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub fn set_xattr(
        self: &Arc<Self>,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        caller: &Caller,
    ) -> Result<()> {
        match name {
            RATE if parse::<Rate>(value).is_some() => {}
            LAYOUT if parse::<Layout>(value).is_some() => {}
            PERIOD if parse::<Period>(value).is_some() => self.find_rates(ino, caller)?,
            PIN if matches!(parse(value), Some(0 | 1u8)) => {}
            TIER | NEXT_START => return Err(Error::Forbidden),
            _ if name.starts_with(OURS) => return Err(Error::Invalid),
            // Access lists would be stored and not enforced.
            _ if ![&b"user."[..], b"trusted.", b"security."].iter().any(|space| name.starts_with(space)) => {
                return Err(Error::Unsupported);
            }
            _ => {}
        }
        let mut catalog = self.catalog_to_grow(caller)?;
        let inode = catalog.get(ino)?;
        let others = || inode.xattrs.iter().filter(|(other, _)| **other != *name);
        let names = name.len() + 1 + others().map(|(name, _)| name.len() + 1).sum::<usize>();
        let values = value.len() + others().map(|(_, value)| value.len()).sum::<usize>();
        match (inode.xattr(name), mode) {
            (Some(_), XattrMode::Create) => return Err(NameError::Exists.into()),
            (None, XattrMode::Replace) => return Err(Error::NoAttribute),
            _ if value.len() > LARGEST_VALUE || names > LARGEST_VALUE || names + values > MOST_PER_INODE => {
                return Err(Error::NoSpace);
            }
            _ if name == PERIOD => {
                self.book_period(&mut catalog, ino, parse(value).map(|Period(period)| period))?
            }
            _ => {}
        }
        let old = catalog.get(ino)?.xattr(name).cloned();
        self.put_xattr(&mut catalog, ino, name, Some(value));
        if (name == RATE || name == LAYOUT) && catalog.get(ino)?.periodic().is_some() {
            let wish = self.wish(&catalog, ino, self.period_of(&catalog, ino));
            self.book(&mut catalog, &[(ino, wish)])
                .inspect_err(|_| self.put_xattr(&mut catalog, ino, name, old.as_deref()))?;
        }
        drop(catalog);
        if name == RATE {
            self.reserve_for_open_writer(ino, parse(value), caller);
        }
        Ok(())
    }

    /// Makes sure that the length and rate of each file at or below `top` are known to the catalog.
    fn find_rates(self: &Arc<Self>, top: Ino, caller: &Caller) -> Result<()> {
        caller.require_patience()?;
        let files = self.catalog.read().files_below(top, |_, _| true);
        for ino in files {
            if let Some(file) = self.find_open(ino) {
                self.store(&file, caller)?;
                // `cp -a` sets attributes after the content and before it closes.
                if ino == top {
                    file.state.lock().writing_since = None;
                }
            }
            self.playing_rate(ino, caller)?;
            caller.excuse_wait();
        }
        Ok(())
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.require_writable()?;
        let mut catalog = self.catalog.write();
        catalog.get(ino)?.xattr(name).ok_or(Error::NoAttribute)?;
        if name == PERIOD {
            let above = catalog.ancestry(ino).nth(1).and_then(|(folder, _)| self.period_of(&catalog, folder));
            self.book_period(&mut catalog, ino, above)
                .or_else(|_| self.book_period(&mut catalog, ino, None))?;
        }
        self.put_xattr(&mut catalog, ino, name, None);
        Ok(())
    }

    fn put_xattr(&self, catalog: &mut Catalog, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        self.fold(catalog, ino);
        catalog.record(Record::Xattr { ino, name: name.into(), value: value.map(Into::into) });
        catalog.update(ino, |attrs| attrs.changed = Timestamp::now());
        if name == LAYOUT || name == RATE {
            self.review_layouts(catalog, ino);
        }
    }

    /// A recorder that makes its file first and states its rate then gets its reservation, if there is room.
    fn reserve_for_open_writer(&self, ino: Ino, rate: Option<Rate>, caller: &Caller) {
        let Some(file) = self.find_open(ino).filter(|file| file.state.lock().writers > 0) else { return };
        let old = file.state.lock().recording.take();
        drop(old);
        if let Ok(recording) = self.reserve_for_writing(ino, rate, caller.viewer(true), None) {
            let mut state = file.state.lock();
            state.recording = recording.filter(|_| state.writers > 0);
        }
    }
}
