//! What a jukebox can physically do. It knows nothing of any schedule, and so can judge one.

use super::{Action, MediumId};

#[derive(Clone, Debug)]
pub struct Mechanism {
    /// What is in each drive, also while it goes in or comes out, and what the drive is doing.
    drives: Vec<(Option<MediumId>, Option<Action>)>,
}

impl Mechanism {
    pub fn new(drives: usize) -> Self {
        Self { drives: vec![(None, None); drives] }
    }

    /// Begins an action, which for a transfer must be on `medium`, or says why that is impossible.
    pub fn begin(&mut self, drive: usize, action: Action, medium: MediumId) -> Result<(), &'static str> {
        let is_move = |action: &Action| !matches!(action, Action::Transfer { .. });
        let (holds, doing) = *self.drives.get(drive).ok_or("there is no such drive")?;
        match action {
            _ if doing.is_some() => return Err("the drive is busy"),
            _ if is_move(&action)
                && self.drives.iter().filter_map(|(_, doing)| doing.as_ref()).any(is_move) =>
            {
                return Err("the robot is busy");
            }
            Action::Load(_) if holds.is_some() => return Err("the drive is full"),
            Action::Load(_) if self.drives.iter().any(|(other, _)| *other == Some(medium)) => {
                return Err("the medium is in another drive");
            }
            Action::Unload(_) | Action::Transfer { .. } if holds != Some(medium) => {
                return Err("the medium is not in this drive");
            }
            _ => self.drives[drive] = (Some(medium), Some(action)),
        }
        Ok(())
    }

    pub fn end(&mut self, drive: usize) {
        let (holds, doing) = &mut self.drives[drive];
        holds.take_if(|_| matches!(doing, Some(Action::Unload(_))));
        *doing = None;
    }

    /// Someone has taken out whatever was in the drive.
    pub fn clear(&mut self, drive: usize) {
        self.drives[drive] = (None, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_moves_are_rejected() {
        let (mut jukebox, read) = (Mechanism::new(2), Action::Transfer { job: 1, bytes: 1 });
        jukebox.begin(0, Action::Load(7), 7).unwrap();
        assert_eq!(jukebox.begin(1, Action::Load(8), 8), Err("the robot is busy"));
        assert_eq!(jukebox.begin(0, read, 7), Err("the drive is busy"));
        jukebox.end(0);
        assert_eq!(jukebox.begin(1, Action::Load(7), 7), Err("the medium is in another drive"));
        assert_eq!(jukebox.begin(0, Action::Load(8), 8), Err("the drive is full"));
        assert_eq!(jukebox.begin(1, read, 7), Err("the medium is not in this drive"));
        assert_eq!(jukebox.begin(0, read, 7), Ok(()));
    }
}
