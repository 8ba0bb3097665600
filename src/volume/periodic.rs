//! The standing reservations of periodic clips. A clip is booked first, and laid out as a matrix afterwards.

mod limits;

use super::xattr::is_administrator;
use super::{Error, Result, Volume};
use crate::catalog::{Catalog, Ino, Periodic, Record};
use crate::disk::DiskSet;
use crate::layout::{Layout, Matrix, Pattern};
use crate::report::PeriodicClip;
use crate::schedule::{Grid, Refusal, Showing};
use crate::stream::{Caller, Showings, Source};
use crate::units::Rate;
use limits::{APPROVED, UNAPPROVED, charged_user};
use std::collections::BTreeMap;
use std::time::Duration;

/// What a file's settings ask for.
#[derive(Clone, Copy, PartialEq)]
pub struct Wish {
    pub period: Duration,
    pub rate: Rate,
    pub len: u64,
    pub layout: Layout,
}

impl Wish {
    /// What a reservation was made for.
    pub fn of(Periodic { period, rate, matrix, .. }: &Periodic) -> Self {
        Self { period: *period, rate: *rate, len: matrix.grid.len, layout: matrix.pattern.layout }
    }
}

/// New reservations; `None` withdraws one.
pub type Bookings = BTreeMap<Ino, Option<Periodic>>;

fn showing_of(periodic: &Periodic) -> Showing {
    periodic.matrix.showing(periodic.start, periodic.forest)
}

fn showings(bookings: &Bookings) -> Showings {
    bookings.iter().map(|(ino, periodic)| (ino.0, periodic.as_ref().map(showing_of))).collect()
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

impl Volume {
    /// The file's period, rate and layout, if it has all it takes to be periodic.
    pub(super) fn wish(&self, catalog: &Catalog, ino: Ino, period: Option<Duration>) -> Option<Wish> {
        let (period, inode) = (period.filter(|period| !period.is_zero())?, catalog.inode(ino)?);
        let rate = self.known_rate(catalog, ino)?;
        let (len, layout) = (inode.attrs.size, self.layout_of(catalog, ino));
        (inode.map().is_some() && inode.links > 0 && len > 0).then_some(Wish { period, rate, len, layout })
    }

    /// Whether the file's reservation, or its lack of one, is what `wish` asks for.
    pub(super) fn is_booked_for(&self, catalog: &Catalog, ino: Ino, wish: Option<Wish>) -> bool {
        let Some((inode, periodic @ Periodic { matrix, .. })) =
            catalog.inode(ino).and_then(|inode| Some((inode, inode.periodic()?)))
        else {
            return wish.is_none();
        };
        // A failed disk is read around, but nothing new is laid on it.
        let is_laid_out = inode.map().is_some_and(|map| map.read().matrix.as_deref() == Some(matrix));
        let usable = if is_laid_out {
            self.config.read().disks(|member| !member.leaving)
        } else {
            self.space.lock().open()
        };
        matrix.disks.minus(usable).is_empty() && wish == Some(Wish::of(periodic))
    }

    /// How matrices of this layout lie on the working disks, and the groups that those form.
    pub(super) fn groups(&self, layout: Layout) -> Option<(Pattern, Vec<DiskSet>)> {
        let space = self.space.lock();
        let pattern = Pattern::new(self.redundancy, layout, space.nodes().weight(space.open()))?;
        Some((pattern, space.nodes().groups(space.open(), pattern.width.into())))
    }

    pub(super) fn grid_for(&self, wish: &Wish, pattern: &Pattern) -> Result<Grid> {
        let round = self.config.read().round;
        let element =
            (u128::from(wish.rate.bits_per_second()) * round.as_nanos()).div_ceil(8_000_000_000) as u64;
        let rounds = rounds_in(wish.period, round, pattern.rotation(), wish.len.div_ceil(element));
        let grid = pattern.grid(wish.len, element, rounds);
        if grid.is_valid() { Ok(grid) } else { Err(Error::Period) }
    }

    /// A row is written, scrubbed and rebuilt whole, in the memory that is kept for slack.
    pub(super) fn require_row_fits(&self, grid: &Grid, pattern: &Pattern) -> Result<()> {
        let (needed, free) = (pattern.visit(grid) * pattern.code.members() as u64, self.engine.slack_limit());
        if needed > free { Err(Error::Busy(Refusal::Memory { needed, free })) } else { Ok(()) }
    }

    /// The group of disks and the start that suit a clip best, beside the `earlier` ones of its batch.
    fn propose(&self, wish: &Wish, forest: u32, earlier: &Bookings) -> Result<Periodic> {
        let (pattern, groups) = self.groups(wish.layout).ok_or(Error::NoSpace)?;
        let (grid, earlier) = (self.grid_for(wish, &pattern)?, showings(earlier));
        self.require_row_fits(&grid, &pattern)?;
        let offers = groups.into_iter().filter_map(|disks| {
            let matrix = Matrix { grid, pattern, disks };
            let room = disks.iter().map(|disk| self.space.lock().free_on(disk)).min()?;
            let needed = matrix.row_count() * pattern.visit(&grid) * pattern.code.members() as u64
                / disks.len() as u64;
            let (start, peak) = self.engine.best_start(&matrix.showing(0, forest), &earlier);
            (needed < room).then_some((
                peak,
                room,
                Periodic { period: wish.period, rate: wish.rate, matrix, start, forest },
            ))
        });
        offers
            .min_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))
            .map(|(.., periodic)| periodic)
            .ok_or(Error::NoSpace)
    }

    /// Gives these files the reservations that they wish for: all of them, or none.
    pub(super) fn book(&self, catalog: &mut Catalog, wishes: &[(Ino, Option<Wish>)]) -> Result<()> {
        self.book_in_forest(catalog, wishes, UNAPPROVED)
    }

    /// The same at someone's request. What an administrator asks for counts against nobody's limit.
    pub(super) fn book_for(
        &self,
        catalog: &mut Catalog,
        wishes: &[(Ino, Option<Wish>)],
        caller: &Caller,
    ) -> Result<()> {
        self.book_in_forest(catalog, wishes, if is_administrator(caller.uid) { APPROVED } else { UNAPPROVED })
    }

    fn book_in_forest(
        &self,
        catalog: &mut Catalog,
        wishes: &[(Ino, Option<Wish>)],
        forest: u32,
    ) -> Result<()> {
        let changed =
            Vec::from_iter(wishes.iter().filter(|(ino, wish)| !self.is_booked_for(catalog, *ino, *wish)));
        let mut bookings: Bookings = changed.iter().map(|(ino, _)| (*ino, None)).collect();
        for (ino, wish) in changed {
            let Some(wish) = wish else { continue };
            // A clip that only moves to other disks keeps its approval.
            let old = catalog.get(*ino)?.periodic();
            let stays_approved = old.is_some_and(|old| old.forest != UNAPPROVED && Wish::of(old) == *wish);
            let forest = if stays_approved { APPROVED } else { forest };
            bookings.insert(*ino, Some(self.propose(wish, forest, &bookings)?));
            // Placing clips takes the scheduler's time, so a batch ends at the first that passes a limit.
            if forest == UNAPPROVED {
                self.check_limits(catalog, &bookings).map_err(Error::Busy)?;
            }
        }
        self.put_in_force(catalog, bookings)
    }

    pub(super) fn put_in_force(&self, catalog: &mut Catalog, bookings: Bookings) -> Result<()> {
        if bookings.is_empty() {
            return Ok(());
        }
        self.engine.set_showings(&showings(&bookings)).map_err(Error::Busy)?;
        let round = self.config.read().round;
        for (ino, periodic) in bookings {
            let periods = periodic
                .as_ref()
                .map(|periodic| (periodic.period, round * periodic.matrix.grid.rounds as u32));
            if let Some((_, actual)) = periods.filter(|(set, actual)| set != actual) {
                log::info!(
                    "{} starts every {actual:?}, which suits the rounds and the disks",
                    crate::units::show_name(&catalog.path(ino))
                );
            }
            if periodic.is_none() {
                self.chores.note_room();
            }
            catalog.record(Record::Periodic { ino, periodic });
            self.chores.note_wanted(ino);
        }
        Ok(())
    }

    /// Takes up the stored reservations. One that no longer fits stays stored, and its clip plays on demand.
    pub(super) fn resume_bookings(&self) {
        let catalog = self.catalog.read();
        let members = self.config.read().disks(|_| true);
        let stored = catalog.files(0).filter_map(|(ino, inode, _)| Some((ino, inode.periodic()?.clone())));
        let (of_users, of_administrators): (Vec<_>, Vec<_>) = stored
            .filter(|(_, periodic)| periodic.matrix.disks.minus(members).is_empty())
            .partition(|(ino, periodic)| charged_user(&catalog, *ino, periodic).is_some());
        let take_up = |clips: &[(Ino, Periodic)]| {
            let bookings = clips.iter().map(|(ino, periodic)| (*ino, Some(periodic.clone()))).collect();
            self.check_limits(&catalog, &bookings)?;
            self.engine.set_showings(&showings(&bookings))
        };
        for clips in [of_administrators, of_users] {
            if clips.is_empty() || take_up(&clips).is_ok() {
                continue;
            }
            for clip @ (ino, _) in &clips {
                if let Err(refusal) = take_up(std::slice::from_ref(clip)) {
                    log::warn!(
                        "{} is played on demand only, as its phases do not fit: {refusal}",
                        crate::units::show_name(&catalog.path(*ino))
                    );
                }
            }
        }
    }

    pub(super) fn describe_periodic(&self, catalog: &Catalog, ino: Ino) -> Option<PeriodicClip> {
        let inode = catalog.inode(ino)?;
        let (Matrix { grid, pattern, .. }, map) = (&inode.periodic()?.matrix, inode.map()?);
        let next_start = self
            .engine
            .is_on_air(&Source::new(ino, map.clone(), grid.len))
            .then(|| self.engine.next_start(ino))
            .flatten();
        Some(PeriodicClip {
            path: crate::units::show_name(&catalog.path(ino)),
            period_seconds: (self.config.read().round * grid.rounds as u32).as_secs_f64(),
            phases: grid.phases(),
            layout: pattern.layout,
            next_start: next_start.and_then(|start| {
                Some(start.duration_since(std::time::UNIX_EPOCH).ok()?.as_millis() as f64 / 1e3)
            }),
        })
    }
}
