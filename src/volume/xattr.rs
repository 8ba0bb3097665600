//! Extended attributes, and what follows from setting one of `user.reelfs.*`.

use super::error::{Error, Result};
use crate::array::Lifecycle;
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, Inode, NameError, Record, Timestamp};
use crate::file;
use crate::file::Files;
use crate::layout::Layout;
use crate::maintenance::{Maintenance, PeriodError, PeriodicRequest};
use crate::meta::settings::PIN;
use crate::meta::settings::{
    BY_ADMINISTRATOR, LAYOUT, OURS, PERIOD, Period, RATE, inherited, is_administrator, note_author, parse,
    parse_period, setting_for, speaks_for,
};
use crate::meta::{Meta, settings};
use crate::units::Rate;
use std::sync::Arc;
use std::time::Duration;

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

/// The kernel lets anyone who may write to an inode change its attributes. Settings take more.
fn require_say(inode: &Inode, name: &[u8], caller: &Caller) -> Result<()> {
    let has_say = caller.uid == inode.attrs.uid || is_administrator(caller.uid);
    if name.starts_with(OURS) && !has_say { Err(Error::Forbidden) } else { Ok(()) }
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

/// Gets and sets extended attributes.
pub struct Xattrs {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) meta: Arc<Meta>,
    pub(super) files: Arc<Files>,
    pub(super) maintenance: Arc<Maintenance>,
}

impl Xattrs {
    /// Books clips for the periods that they are about to get.
    fn book_period(&self, catalog: &mut Catalog, change: &PeriodChange, caller: &Caller) -> Result<()> {
        let requests = Vec::from_iter(
            change
                .clips(catalog)
                .map(|(ino, period)| (ino, self.maintenance.periodic().request(catalog, ino, period))),
        );
        let is_wanted = change.period.is_some_and(|period| !period.is_zero());
        let outcome = match requests[..] {
            [(ino, None)] if ino == change.top && is_wanted => Err(PeriodError::NoRate),
            _ => self.maintenance.periodic().book_for(catalog, &requests, caller),
        };
        Ok(outcome.inspect_err(|error| {
            let path = crate::units::show_name(&catalog.path(change.top));
            tracing::warn!("{path} cannot have that period: {error}");
        })?)
    }

    /// Sets the attributes that stand for a reservation which has been made.
    pub fn put_settings(&self, catalog: &mut Catalog, ino: Ino, request: Option<&PeriodicRequest>) {
        let Some(request) = request else {
            self.put_xattr(catalog, ino, PERIOD, None);
            if settings::period_of(catalog, ino).is_some() {
                self.put_xattr(catalog, ino, PERIOD, Some(b"0"));
            }
            return;
        };
        self.put_xattr(
            catalog,
            ino,
            PERIOD,
            Some(humantime::format_duration(request.period).to_string().as_bytes()),
        );
        if self.meta.layout_of(catalog, ino) != request.layout {
            self.put_xattr(catalog, ino, LAYOUT, Some(request.layout.to_string().as_bytes()));
        }
        if self.maintenance.periodic().request(catalog, ino, Some(request.period)).is_none() {
            self.put_xattr(catalog, ino, RATE, Some(request.rate.bits_per_second().to_string().as_bytes()));
        }
    }

    pub fn get(&self, ino: Ino, name: &[u8], caller: &Caller) -> Result<Vec<u8>> {
        let catalog = self.meta.view();
        let inode = catalog.get(ino)?;
        let stored = if name.starts_with(OURS) {
            inherited(&catalog, ino, name).map(|setting| setting.value)
        } else {
            inode.xattr(name).map(|value| &value[..])
        };
        match (stored, name) {
            (Some(value), _) => Ok(value.to_vec()),
            (None, LAYOUT) => Ok(self.meta.default_layout().to_string().into()),
            (None, TIER) if inode.map().is_some() => Ok(self.files.tier(&catalog, ino).into()),
            (None, NEXT_START) => {
                let start = self
                    .maintenance
                    .periodic()
                    .describe_periodic(&catalog, ino)
                    .and_then(|clip| clip.next_start);
                Ok(format!("{:.3}", start.ok_or(Error::NoAttribute)?).into())
            }
            (None, RATE) => {
                drop(catalog);
                Ok(self
                    .maintenance
                    .prober()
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
    pub fn names(&self, ino: Ino, is_root: bool) -> Result<Vec<u8>> {
        let catalog = self.meta.view();
        let names = catalog
            .get(ino)?
            .xattrs
            .iter()
            .map(|(name, _)| name)
            .filter(|name| !name.starts_with(BY_ADMINISTRATOR))
            .filter(|name| is_root || !name.starts_with(b"trusted."));
        Ok(names.flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub fn set(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode, caller: &Caller) -> Result<()> {
        require_say(self.meta.view().get(ino)?, name, caller)?;
        match name {
            RATE if parse::<Rate>(value).is_some() => {}
            LAYOUT if parse::<Layout>(value).is_some() => {}
            PERIOD if parse::<Period>(value).is_some() => self.find_rates(ino, caller)?,
            PIN if matches!(parse(value), Some(0 | 1u8)) => {}
            TIER | NEXT_START => return Err(Error::Forbidden),
            _ if name.starts_with(OURS) || name.starts_with(BY_ADMINISTRATOR) => {
                return Err(file::Error::Invalid.into());
            }
            // Access lists would be stored and not enforced.
            _ if ![&b"user."[..], b"trusted.", b"security."].iter().any(|space| name.starts_with(space)) => {
                return Err(Error::Unsupported);
            }
            _ => {}
        }
        let mut catalog = self.meta.transact(caller)?;
        let inode = catalog.get(ino)?;
        let others = || inode.xattrs.iter().filter(|(other, _)| **other != *name);
        let names = name.len() + 1 + others().map(|(name, _)| name.len() + 1).sum::<usize>();
        let values = value.len() + others().map(|(_, value)| value.len()).sum::<usize>();
        match (inode.xattr(name), mode) {
            (Some(_), XattrMode::Create) => return Err(NameError::Exists.into()),
            (None, XattrMode::Replace) => return Err(Error::NoAttribute),
            _ if value.len() > LARGEST_VALUE || names > LARGEST_VALUE || names + values > MOST_PER_INODE => {
                return Err(file::Error::NoSpace.into());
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
            let request =
                self.maintenance.periodic().request(&catalog, ino, settings::period_of(&catalog, ino));
            self.maintenance
                .periodic()
                .book_for(&mut catalog, &[(ino, request)], caller)
                .inspect_err(|_| self.put_xattr(&mut catalog, ino, name, old.as_deref()))?;
        }
        drop(catalog);
        if name == RATE {
            self.reserve_for_open_writer(ino, parse(value), caller);
        }
        Ok(())
    }

    /// Makes sure that the length and rate of each file at or below `top` are known to the catalog.
    fn find_rates(&self, top: Ino, caller: &Caller) -> Result<()> {
        caller.require_may_block()?;
        let files = self.meta.view().files_below(top, |_, _| true);
        for ino in files {
            self.files.flush(ino, caller)?;
            // `cp -a` sets attributes after the content and before it closes.
            if ino == top {
                self.files.note_finished(ino);
            }
            self.maintenance.prober().playing_rate(ino, caller)?;
            caller.restart_timeout();
        }
        Ok(())
    }

    pub fn remove(&self, ino: Ino, name: &[u8], caller: &Caller) -> Result<()> {
        self.lifecycle.require_writable()?;
        let mut catalog = self.meta.edit();
        catalog.get(ino)?.xattr(name).ok_or(Error::NoAttribute)?;
        require_say(catalog.get(ino)?, name, caller)?;
        if name == PERIOD {
            let change = PeriodChange::new(ino, None, caller);
            if self.book_period(&mut catalog, &change, caller).is_err() {
                let withdrawals = Vec::from_iter(change.clips(&catalog).map(|(clip, _)| (clip, None)));
                self.maintenance.periodic().book(&mut catalog, &withdrawals)?;
            }
        }
        note_author(&mut catalog, ino, name, false);
        self.put_xattr(&mut catalog, ino, name, None);
        Ok(())
    }

    fn put_xattr(&self, catalog: &mut Catalog, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        self.files.fold(catalog, ino);
        catalog.record(Record::Xattr { ino, name: name.into(), value: value.map(Into::into) });
        catalog.update(ino, |attrs| attrs.changed = Timestamp::now());
        if name == LAYOUT || name == RATE {
            self.maintenance.relayout().review_layouts(catalog, ino);
        }
    }

    /// A recorder that makes its file first and states its rate then gets its reservation, if there is room.
    fn reserve_for_open_writer(&self, ino: Ino, rate: Option<Rate>, caller: &Caller) {
        let reserve = || self.files.reserve_for_writing(ino, rate, caller.client(true), None).ok().flatten();
        self.files.replace_recording(ino, reserve);
    }
}
