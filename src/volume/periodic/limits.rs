//! Keeps the periodic clips of ordinary users within their share of the volume.
//!
//! A reservation counts against the file's owner, as space does under a quota. Nothing is stored for that but
//! its `forest`, which is zero unless an administrator has made the reservation, by hand or by a plan.

use super::{Bookings, showing_of};
use crate::catalog::{Catalog, Ino, Inode, Periodic, Record};
use crate::schedule::{Refusal, Showing};
use crate::units::show_name;
use crate::volume::Volume;
use crate::volume::xattr::is_administrator;
use std::collections::BTreeSet;

/// The forest of reservations that no administrator has made.
pub const UNAPPROVED: u32 = 0;
/// The forest of those that an administrator has made by hand. Plans number theirs from 1.
pub const APPROVED: u32 = u32::MAX;

/// Whoever can write to a clip can make it longer, and so its reservation larger.
fn is_writable_by_ordinary_users(inode: &Inode) -> bool {
    let attrs = &inode.attrs;
    let is_ordinary_group = attrs.gid != 0 && attrs.gid != nix::unistd::getegid().as_raw();
    !is_administrator(attrs.uid) || attrs.mode & 0o002 != 0 || (attrs.mode & 0o020 != 0 && is_ordinary_group)
}

/// The user whose limit this reservation of the file counts against.
pub fn charged_user(catalog: &Catalog, ino: Ino, periodic: &Periodic) -> Option<u32> {
    let inode = catalog.inode(ino)?;
    let is_charged = periodic.forest == UNAPPROVED && is_writable_by_ordinary_users(inode);
    if is_charged { Some(inode.attrs.uid) } else { None }
}

struct Charge {
    user: Option<u32>,
    showing: Showing,
}

impl Volume {
    /// Whether the users who gain a reservation through `changes` stay within their limits.
    pub(super) fn check_limits(&self, catalog: &Catalog, changes: &Bookings) -> Result<(), Refusal> {
        let new = changes.iter().filter_map(|(ino, periodic)| Some((*ino, periodic.as_ref()?)));
        let gaining =
            BTreeSet::from_iter(new.clone().filter_map(|(ino, new)| charged_user(catalog, ino, new)));
        if gaining.is_empty() {
            return Ok(());
        }
        let unchanged = self.engine.periodic_clips().into_iter().filter(|ino| !changes.contains_key(ino));
        let kept = unchanged.filter_map(|ino| Some((ino, catalog.inode(ino)?.periodic()?)));
        let charges = Vec::from_iter(kept.chain(new).map(|(ino, periodic)| Charge {
            user: charged_user(catalog, ino, periodic),
            showing: showing_of(periodic),
        }));
        let showings_of = |is_chosen: &dyn Fn(Option<u32>) -> bool| {
            Vec::from_iter(
                charges.iter().filter(|charge| is_chosen(charge.user)).map(|charge| &charge.showing),
            )
        };
        let exempt = showings_of(&|user| user.is_none());
        let limits = self.engine.booking_limits();
        for uid in gaining {
            let needed = self.engine.standing_share(&showings_of(&|user| user == Some(uid)), &exempt);
            if needed > limits.per_user {
                return Err(Refusal::UserLimit { uid, needed, limit: limits.per_user });
            }
        }
        let needed = self.engine.standing_share(&showings_of(&|user| user.is_some()), &exempt);
        if needed > limits.all_users {
            return Err(Refusal::AllUsersLimit { needed, limit: limits.all_users });
        }
        Ok(())
    }

    /// Moves the file's reservation to its new owner's account, or withdraws it if it does not fit there.
    /// A plan stays in force.
    pub(in crate::volume) fn charge_to_owner(&self, catalog: &mut Catalog, ino: Ino) {
        let Some(inode) = catalog.inode(ino).filter(|inode| !is_administrator(inode.attrs.uid)) else {
            return;
        };
        let Some(old) = inode.periodic().filter(|old| [UNAPPROVED, APPROVED].contains(&old.forest)) else {
            return;
        };
        let periodic = Some(Periodic { forest: UNAPPROVED, ..old.clone() });
        // One that was not taken up at mount holds nothing, and may name a disk that has gone.
        let is_in_force = self.engine.periodic_clips().contains(&ino);
        if is_in_force && let Err(refusal) = self.check_limits(catalog, &[(ino, periodic.clone())].into()) {
            log::warn!("{} is played on demand only: {refusal}", show_name(&catalog.path(ino)));
            self.put_in_force(catalog, [(ino, None)].into()).expect("a withdrawal always fits");
        } else {
            catalog.record(Record::Periodic { ino, periodic });
        }
    }
}
