//! The users and programs that never get a reservation: library scanners, indexers and backups.

use crate::caller::{Caller, process_name};
use anyhow::{Context, Result};

/// The kernel keeps this much of a program's name.
const LONGEST_NAME: usize = 15;

#[derive(Clone, Debug, Default)]
pub struct Scanners {
    users: Vec<u32>,
    programs: Vec<String>,
}

impl Scanners {
    /// Names or numbers, with colons between them.
    pub fn add_users(&mut self, names: &str) -> Result<()> {
        for name in names.split(':') {
            let known = || Some(nix::unistd::User::from_name(name).ok()??.uid.as_raw());
            self.users.push(name.parse().ok().or_else(known).with_context(|| {
                format!("there is no user {name:?}; write names or numbers, with : between them")
            })?);
        }
        Ok(())
    }

    pub fn add_programs(&mut self, names: &str) {
        let kept = |name: &str| {
            let name = name.rsplit('/').next().unwrap_or(name).as_bytes();
            crate::units::show_name(&name[..name.len().min(LONGEST_NAME)])
        };
        self.programs.extend(names.split(':').map(kept));
    }

    pub fn include(&self, caller: &Caller) -> bool {
        let is_named = || {
            !self.programs.is_empty()
                && process_name(caller.client(true).pid).is_some_and(|name| self.programs.contains(&name))
        };
        caller.thread != 0 && (self.users.contains(&caller.uid) || is_named())
    }
}
