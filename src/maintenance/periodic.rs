//! The standing reservations of periodic clips. A clip is booked first, and laid out as a matrix afterwards.

use super::limits;
use super::limits::{APPROVED, Reservations, UNAPPROVED, charged_user, spec_of};
use crate::array::DiskIo;
use crate::caller::Caller;
use crate::catalog::{Catalog, Ino, NameError, Periodic, Record};
use crate::disk::DiskSet;
use crate::file;
use crate::file::check_row_fits;
use crate::layout::{Layout, Matrix, Pattern};
use crate::meta::settings::is_administrator;
use crate::meta::{Event, Meta, settings};
use crate::report::PeriodicClip;
use crate::schedule::{BroadcastSpec, Grid, Refusal};
use crate::store::Store;
use crate::stream::{Source, Streams};
use crate::sync::{Mutex, rank};
use crate::units::{Rate, show_name};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

type Result<T, E = PeriodError> = std::result::Result<T, E>;

/// Why a clip cannot have a period.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum PeriodError {
    #[error("the period is shorter than a round, or longer than {} rounds", Grid::MOST_ROUNDS)]
    Unsuitable,
    #[error("the file has no rate or no content; set user.reelfs.rate on it first")]
    NoRate,
    #[error(transparent)]
    File(#[from] file::Error),
}

impl From<NameError> for PeriodError {
    fn from(error: NameError) -> Self {
        Self::File(error.into())
    }
}

/// What a file's settings ask for.
#[derive(Clone, Copy, PartialEq)]
pub struct PeriodicRequest {
    pub period: Duration,
    pub rate: Rate,
    pub len: u64,
    pub layout: Layout,
}

impl PeriodicRequest {
    /// What a reservation was made for.
    pub fn of(Periodic { period, rate, matrix, .. }: &Periodic) -> Self {
        Self { period: *period, rate: *rate, len: matrix.grid.len, layout: matrix.pattern.layout }
    }
}

fn specs(reservations: &Reservations) -> BTreeMap<u64, Option<BroadcastSpec>> {
    reservations.iter().map(|(ino, periodic)| (ino.0, periodic.as_ref().map(spec_of))).collect()
}

/// A period in whole rounds, never longer than was asked for. It is cut to a multiple of the rotation, which
/// keeps the clip in one lane, if that costs no more than a fiftieth of it, and no further phase.
fn rounds_in(period: Duration, round: Duration, rotation: u64, elements: u64) -> u64 {
    let rounds = (period.as_nanos() / round.as_nanos()) as u64;
    let cut = rounds - rounds % rotation;
    if cut > 0 && rounds - cut <= rounds / 50 && elements.div_ceil(cut) == elements.div_ceil(rounds) {
        cut
    } else {
        rounds
    }
}

/// Makes, changes and withdraws the reservations of periodic clips.
pub struct PeriodicClips {
    pub(super) io: Arc<DiskIo>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(super) streams: Arc<Streams>,
    /// Clips whose period did not fit.
    pub(super) refused: Mutex<BTreeSet<Ino>, rank::Value>,
}

impl PeriodicClips {
    /// The file's period, rate and layout, if it has all it takes to be periodic.
    pub fn request(&self, catalog: &Catalog, ino: Ino, period: Option<Duration>) -> Option<PeriodicRequest> {
        let period = period.filter(|period| !period.is_zero())?;
        let inode = catalog.inode(ino)?;
        let rate = settings::known_rate(catalog, ino)?;
        let len = inode.attrs.size;
        let layout = self.meta.layout_of(catalog, ino);
        (inode.map().is_some() && inode.links > 0 && len > 0).then_some(PeriodicRequest {
            period,
            rate,
            len,
            layout,
        })
    }

    /// Whether the file's reservation, or its lack of one, is what `request` asks for.
    pub fn is_booked_for(&self, catalog: &Catalog, ino: Ino, request: Option<PeriodicRequest>) -> bool {
        let Some((inode, periodic @ Periodic { matrix, .. })) =
            catalog.inode(ino).and_then(|inode| Some((inode, inode.periodic()?)))
        else {
            return request.is_none();
        };
        // A failed disk is read around, but nothing new is laid on it.
        let is_laid_out = inode.map().is_some_and(|map| map.read().matrix.as_deref() == Some(matrix));
        let usable = if is_laid_out {
            self.meta.config().disks(|member| !member.leaving)
        } else {
            self.store.space().open()
        };
        matrix.disks.minus(usable).is_empty() && request == Some(PeriodicRequest::of(periodic))
    }

    /// How matrices of this layout lie on the working disks, and the groups that those form.
    pub fn groups(&self, layout: Layout) -> Option<(Pattern, Vec<DiskSet>)> {
        let space = self.store.space();
        let pattern = Pattern::new(self.store.redundancy(), layout, space.nodes().weight(space.open()))?;
        Some((pattern, space.nodes().groups(space.open(), pattern.width.into())))
    }

    pub fn grid_for(&self, request: &PeriodicRequest, pattern: &Pattern) -> Result<Grid> {
        let round = self.meta.config().round;
        let element =
            (u128::from(request.rate.bits_per_second()) * round.as_nanos()).div_ceil(8_000_000_000) as u64;
        let rounds = rounds_in(request.period, round, pattern.rotation(), request.len.div_ceil(element));
        let grid = pattern.grid(request.len, element, rounds);
        if grid.is_valid() { Ok(grid) } else { Err(PeriodError::Unsuitable) }
    }

    pub fn require_row_fits(&self, grid: &Grid, pattern: &Pattern) -> Result<()> {
        Ok(check_row_fits(grid, pattern, self.io.slack_limit()).map_err(file::Error::Busy)?)
    }

    /// The clips whose reservations are in force.
    pub fn clips(&self) -> Vec<Ino> {
        self.io.schedule(|scheduler, _| scheduler.periodic_clips().map(Ino).collect())
    }

    /// The clip's period did not fit. It is tried again when another reservation ends.
    pub(super) fn note_refused(&self, ino: Ino) {
        self.refused.lock().insert(ino);
    }

    /// The clip is leaving the catalog.
    pub(super) fn withdraw(&self, ino: Ino) {
        let withdrawal = [(ino.0, None)].into();
        self.io
            .schedule(|scheduler, _| scheduler.set_broadcasts(&withdrawal))
            .expect("a withdrawal always fits");
        self.retry_refused();
    }

    fn retry_refused(&self) {
        let refused = std::mem::take(&mut *self.refused.lock());
        for ino in refused {
            self.meta.publish(Event::LayoutWanted(ino));
        }
    }

    fn check_limits(&self, catalog: &Catalog, changes: &Reservations) -> Result<(), Refusal> {
        limits::check(&self.io, self.streams.policy().limits, catalog, changes)
    }

    /// The group of disks and the start that suit a clip best, beside the `earlier` ones of its batch.
    fn propose(&self, request: &PeriodicRequest, forest: u32, earlier: &Reservations) -> Result<Periodic> {
        let (pattern, groups) = self.groups(request.layout).ok_or(file::Error::NoSpace)?;
        let grid = self.grid_for(request, &pattern)?;
        let earlier = specs(earlier);
        self.require_row_fits(&grid, &pattern)?;
        let offers = groups.into_iter().filter_map(|disks| {
            let matrix = Matrix { grid, pattern, disks };
            let room = disks.iter().map(|disk| self.store.space().free_on(disk)).min()?;
            let needed = matrix.row_count() * pattern.access_len(&grid) * pattern.code.members() as u64
                / disks.len() as u64;
            let (start, peak) = self
                .io
                .schedule(|scheduler, _| scheduler.best_start(&matrix.broadcast_spec(0, forest), &earlier));
            (needed < room).then_some((
                peak,
                room,
                Periodic { period: request.period, rate: request.rate, matrix, start, forest },
            ))
        });
        offers
            .min_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))
            .map(|(.., periodic)| periodic)
            .ok_or(file::Error::NoSpace.into())
    }

    /// Gives these files the reservations that they ask for: all of them, or none.
    pub fn book(&self, catalog: &mut Catalog, requests: &[(Ino, Option<PeriodicRequest>)]) -> Result<()> {
        self.book_in_forest(catalog, requests, UNAPPROVED)
    }

    /// The same at someone's request. What an administrator asks for counts against nobody's limit.
    pub fn book_for(
        &self,
        catalog: &mut Catalog,
        requests: &[(Ino, Option<PeriodicRequest>)],
        caller: &Caller,
    ) -> Result<()> {
        self.book_in_forest(
            catalog,
            requests,
            if is_administrator(caller.uid) { APPROVED } else { UNAPPROVED },
        )
    }

    fn book_in_forest(
        &self,
        catalog: &mut Catalog,
        requests: &[(Ino, Option<PeriodicRequest>)],
        forest: u32,
    ) -> Result<()> {
        let changed = Vec::from_iter(
            requests.iter().filter(|(ino, request)| !self.is_booked_for(catalog, *ino, *request)),
        );
        let mut reservations: Reservations = changed.iter().map(|(ino, _)| (*ino, None)).collect();
        for (ino, request) in changed {
            let Some(request) = request else { continue };
            // A clip that only moves to other disks keeps its approval.
            let old = catalog.get(*ino)?.periodic();
            let stays_approved =
                old.is_some_and(|old| old.forest != UNAPPROVED && PeriodicRequest::of(old) == *request);
            let forest = if stays_approved { APPROVED } else { forest };
            reservations.insert(*ino, Some(self.propose(request, forest, &reservations)?));
            // Placing clips takes the scheduler's time, so a batch ends at the first that passes a limit.
            if forest == UNAPPROVED {
                self.check_limits(catalog, &reservations).map_err(file::Error::Busy)?;
            }
        }
        self.put_in_force(catalog, reservations)
    }

    pub fn put_in_force(&self, catalog: &mut Catalog, reservations: Reservations) -> Result<()> {
        if reservations.is_empty() {
            return Ok(());
        }
        self.io
            .schedule(|scheduler, _| scheduler.set_broadcasts(&specs(&reservations)))
            .map_err(file::Error::Busy)?;
        let round = self.meta.config().round;
        for (ino, periodic) in reservations {
            let periods = periodic
                .as_ref()
                .map(|periodic| (periodic.period, round * periodic.matrix.grid.rounds as u32));
            if let Some((_, actual)) = periods.filter(|(set, actual)| set != actual) {
                tracing::info!(
                    "{} starts every {actual:?}, which suits the rounds and the disks",
                    crate::units::show_name(&catalog.path(ino))
                );
            }
            if periodic.is_none() {
                self.retry_refused();
            }
            catalog.record(Record::Periodic { ino, periodic });
            self.meta.publish(Event::LayoutWanted(ino));
        }
        Ok(())
    }

    /// Takes up the stored reservations. One that no longer fits stays stored, and its clip plays on demand.
    pub fn resume(&self) {
        let catalog = self.meta.view();
        let members = self.meta.config().disks(|_| true);
        let stored = catalog.files(0).filter_map(|(ino, inode, _)| Some((ino, inode.periodic()?.clone())));
        let (of_users, of_administrators): (Vec<_>, Vec<_>) = stored
            .filter(|(_, periodic)| periodic.matrix.disks.minus(members).is_empty())
            .partition(|(ino, periodic)| charged_user(&catalog, *ino, periodic).is_some());
        let take_up = |clips: &[(Ino, Periodic)]| {
            let reservations = clips.iter().map(|(ino, periodic)| (*ino, Some(periodic.clone()))).collect();
            self.check_limits(&catalog, &reservations)?;
            self.io.schedule(|scheduler, _| scheduler.set_broadcasts(&specs(&reservations)))
        };
        for clips in [of_administrators, of_users] {
            if clips.is_empty() || take_up(&clips).is_ok() {
                continue;
            }
            for clip @ (ino, _) in &clips {
                if let Err(refusal) = take_up(std::slice::from_ref(clip)) {
                    tracing::warn!(
                        "{} is played on demand only, as its phases do not fit: {refusal}",
                        crate::units::show_name(&catalog.path(*ino))
                    );
                }
            }
        }
    }

    pub fn describe_periodic(&self, catalog: &Catalog, ino: Ino) -> Option<PeriodicClip> {
        let inode = catalog.inode(ino)?;
        let Matrix { grid, pattern, .. } = &inode.periodic()?.matrix;
        let map = inode.map()?;
        let mut next_start = None;
        if self.streams.is_on_air(&Source::new(ino, map.clone(), grid.len)) {
            let round = self.io.policy().round;
            let wait =
                self.io.schedule(|scheduler, now| Some(scheduler.next_start(ino.0, 0, now + round)? - now));
            next_start = wait.map(|wait| SystemTime::now() + Duration::from_secs_f64(wait.max(0.0)));
        }
        Some(PeriodicClip {
            path: crate::units::show_name(&catalog.path(ino)),
            period_seconds: (self.meta.config().round * grid.rounds as u32).as_secs_f64(),
            phases: grid.phases(),
            layout: pattern.layout,
            next_start: next_start.and_then(|start| {
                Some(start.duration_since(std::time::UNIX_EPOCH).ok()?.as_millis() as f64 / 1e3)
            }),
        })
    }

    /// Moves the file's reservation to its new owner's account, or withdraws it if it does not fit there.
    /// A plan stays in force.
    pub fn charge_to_owner(&self, catalog: &mut Catalog, ino: Ino) {
        let Some(inode) = catalog.inode(ino).filter(|inode| !is_administrator(inode.attrs.uid)) else {
            return;
        };
        let Some(old) = inode.periodic().filter(|old| [UNAPPROVED, APPROVED].contains(&old.forest)) else {
            return;
        };
        let periodic = Some(Periodic { forest: UNAPPROVED, ..old.clone() });
        // One that was not taken up at mount holds nothing, and may name a disk that has gone.
        let is_in_force = self.clips().contains(&ino);
        if is_in_force && let Err(refusal) = self.check_limits(catalog, &[(ino, periodic.clone())].into()) {
            tracing::warn!("{} is played on demand only: {refusal}", show_name(&catalog.path(ino)));
            self.put_in_force(catalog, [(ino, None)].into()).expect("a withdrawal always fits");
        } else {
            catalog.record(Record::Periodic { ino, periodic });
        }
    }
}
