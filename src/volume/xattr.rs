//! Extended attributes, and the settings that `user.reelfs.*` stands for.

mod inheritance;

pub use inheritance::is_administrator;

use super::{Error, Result, Volume};
use crate::catalog::{Catalog, Ino, NameError, Record, Timestamp};
use crate::layout::Layout;
use crate::stream::Caller;
use crate::units::Rate;
use inheritance::{
    BY_ADMINISTRATOR, has_settings, inherited, note_author, require_say, setting_for, speaks_for,
};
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

fn parse_period(value: &[u8]) -> Option<Duration> {
    parse(value).map(|Period(period)| period)
}

/// A period that is about to be set on a file or folder, or with none, removed from it.
struct PeriodChange {
    top: Ino,
    period: Option<Duration>,
    is_by_administrator: bool,
}

impl PeriodChange {
    fn new(top: Ino, period: Option<Duration>, caller: &Caller) -> Self {
        Self { top, period, is_by_administrator: is_administrator(caller.uid) }
    }

    /// The inode whose period will apply to `file`, and that period.
    fn source_for(&self, catalog: &Catalog, file: Ino) -> Option<(Ino, Duration)> {
        let owner = catalog.inode(file)?.attrs.uid;
        catalog.ancestry(file).find_map(|(holder, inode)| {
            let period = if holder == self.top {
                self.period.filter(|_| self.is_by_administrator || speaks_for(inode, owner))
            } else {
                setting_for(inode, PERIOD, owner).and_then(parse_period)
            };
            Some((holder, period?))
        })
    }

    /// The files that it concerns, each with the period that it will have.
    fn clips(&self, catalog: &Catalog) -> impl Iterator<Item = (Ino, Option<Duration>)> {
        catalog.files_below(self.top, |_, _| true).into_iter().filter_map(|file| {
            let source = self.source_for(catalog, file);
            let old_holder = inherited(catalog, file, PERIOD).map(|old| old.holder);
            let new_holder = source.map(|(holder, _)| holder);
            if old_holder != Some(self.top) && new_holder != Some(self.top) {
                return None;
            }
            Some((file, source.map(|(_, period)| period)))
        })
    }
}

impl Volume {
    /// The rate that a user has set for the inode, and whether on the inode itself.
    pub(super) fn stated_rate(&self, catalog: &Catalog, ino: Ino) -> Option<(Rate, bool)> {
        inherited(catalog, ino, RATE).and_then(|rate| Some((parse(rate.value)?, rate.holder == ino)))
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
        inherited(catalog, ino, LAYOUT).and_then(|layout| parse(layout.value)).unwrap_or(self.layout)
    }

    pub(super) fn period_of(&self, catalog: &Catalog, ino: Ino) -> Option<Duration> {
        inherited(catalog, ino, PERIOD).and_then(|period| parse_period(period.value))
    }

    pub(super) fn is_pinned(&self, catalog: &Catalog, ino: Ino) -> bool {
        inherited(catalog, ino, PIN).is_some_and(|pin| parse(pin.value) == Some(1u8))
    }

    /// The folders at and above this one that have settings. They decide how the files in it lie.
    pub(super) fn settings_of(&self, catalog: &Catalog, folder: Ino) -> Vec<Ino> {
        catalog.ancestry(folder).filter(|(_, inode)| has_settings(inode)).map(|(ino, _)| ino).collect()
    }

    /// Books clips for the periods that they are about to get.
    fn book_period(&self, catalog: &mut Catalog, change: &PeriodChange, caller: &Caller) -> Result<()> {
        let wishes =
            Vec::from_iter(change.clips(catalog).map(|(ino, period)| (ino, self.wish(catalog, ino, period))));
        let is_wanted = change.period.is_some_and(|period| !period.is_zero());
        let outcome = match wishes[..] {
            [(ino, None)] if ino == change.top && is_wanted => Err(Error::NoRate),
            _ => self.book_for(catalog, &wishes, caller),
        };
        outcome.inspect_err(|error| {
            let path = crate::units::show_name(&catalog.path(change.top));
            log::warn!("{path} cannot have that period: {error}");
        })
    }

    /// Sets the attributes that stand for a reservation which has been made.
    pub(super) fn put_settings(&self, catalog: &mut Catalog, ino: Ino, wish: Option<&super::periodic::Wish>) {
        let Some(wish) = wish else {
            self.put_xattr(catalog, ino, PERIOD, None);
            if self.period_of(catalog, ino).is_some() {
                self.put_xattr(catalog, ino, PERIOD, Some(b"0"));
            }
            return;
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
            inherited(&catalog, ino, name).map(|setting| setting.value)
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
            .filter(|name| !name.starts_with(BY_ADMINISTRATOR))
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
        require_say(self.catalog.read().get(ino)?, name, caller)?;
        match name {
            RATE if parse::<Rate>(value).is_some() => {}
            LAYOUT if parse::<Layout>(value).is_some() => {}
            PERIOD if parse::<Period>(value).is_some() => self.find_rates(ino, caller)?,
            PIN if matches!(parse(value), Some(0 | 1u8)) => {}
            TIER | NEXT_START => return Err(Error::Forbidden),
            _ if name.starts_with(OURS) || name.starts_with(BY_ADMINISTRATOR) => return Err(Error::Invalid),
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
                let change = PeriodChange::new(ino, parse_period(value), caller);
                self.book_period(&mut catalog, &change, caller)?
            }
            _ => {}
        }
        let old = catalog.get(ino)?.xattr(name).cloned();
        note_author(&mut catalog, ino, name, is_administrator(caller.uid));
        self.put_xattr(&mut catalog, ino, name, Some(value));
        if (name == RATE || name == LAYOUT) && catalog.get(ino)?.periodic().is_some() {
            let wish = self.wish(&catalog, ino, self.period_of(&catalog, ino));
            self.book_for(&mut catalog, &[(ino, wish)], caller)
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

    pub fn remove_xattr(&self, ino: Ino, name: &[u8], caller: &Caller) -> Result<()> {
        self.require_writable()?;
        let mut catalog = self.catalog.write();
        catalog.get(ino)?.xattr(name).ok_or(Error::NoAttribute)?;
        require_say(catalog.get(ino)?, name, caller)?;
        if name == PERIOD {
            let change = PeriodChange::new(ino, None, caller);
            if self.book_period(&mut catalog, &change, caller).is_err() {
                let withdrawals = Vec::from_iter(change.clips(&catalog).map(|(clip, _)| (clip, None)));
                self.book(&mut catalog, &withdrawals)?;
            }
        }
        note_author(&mut catalog, ino, name, false);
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
