//! Keeps the periodic clips of ordinary users within their share of the volume.
//!
//! A reservation counts against the file's owner, as space does under a quota. Nothing is stored for that but
//! its `forest`, which is zero unless an administrator has made the reservation, by hand or by a plan.

use crate::array::DiskIo;
use crate::catalog::{Catalog, Ino, Inode, Periodic};
use crate::meta::settings::is_administrator;
use crate::schedule::{BroadcastSpec, Refusal, UserLimits};
use std::collections::{BTreeMap, BTreeSet};

/// New reservations; `None` withdraws one.
pub type Reservations = BTreeMap<Ino, Option<Periodic>>;

pub fn spec_of(periodic: &Periodic) -> BroadcastSpec {
    periodic.matrix.broadcast_spec(periodic.start, periodic.forest)
}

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
    spec: BroadcastSpec,
}

/// Whether the users who gain a reservation through `changes` stay within their limits.
pub fn check(
    io: &DiskIo,
    limits: UserLimits,
    catalog: &Catalog,
    changes: &Reservations,
) -> Result<(), Refusal> {
    let new = changes.iter().filter_map(|(ino, periodic)| Some((*ino, periodic.as_ref()?)));
    let gaining = BTreeSet::from_iter(new.clone().filter_map(|(ino, new)| charged_user(catalog, ino, new)));
    if gaining.is_empty() {
        return Ok(());
    }
    let in_force = io.schedule(|scheduler, _| Vec::from_iter(scheduler.periodic_clips().map(Ino)));
    let unchanged = in_force.into_iter().filter(|ino| !changes.contains_key(ino));
    let kept = unchanged.filter_map(|ino| Some((ino, catalog.inode(ino)?.periodic()?)));
    let charges = Vec::from_iter(kept.chain(new).map(|(ino, periodic)| Charge {
        user: charged_user(catalog, ino, periodic),
        spec: spec_of(periodic),
    }));
    let specs_of = |is_chosen: &dyn Fn(Option<u32>) -> bool| {
        Vec::from_iter(charges.iter().filter(|charge| is_chosen(charge.user)).map(|charge| &charge.spec))
    };
    let exempt = specs_of(&|user| user.is_none());
    let share =
        |clips: &[&BroadcastSpec]| io.schedule(|scheduler, _| scheduler.standing_share(clips, &exempt));
    for uid in gaining {
        let needed = share(&specs_of(&|user| user == Some(uid)));
        if needed > limits.per_user {
            return Err(Refusal::UserLimit { uid, needed, limit: limits.per_user });
        }
    }
    let needed = share(&specs_of(&|user| user.is_some()));
    if needed > limits.all_users {
        return Err(Refusal::AllUsersLimit { needed, limit: limits.all_users });
    }
    Ok(())
}
