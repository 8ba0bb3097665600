//! Why an operation on a volume failed.

use crate::catalog::NameError;
use crate::schedule::Refusal;
use crate::stream::{Denied, Halt};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Halted(#[from] Halt),
    #[error("the volume can carry no more streams: {0}")]
    Busy(Refusal),
    #[error("there is no space left on the volume, or on the filesystem that holds its images")]
    NoSpace,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("more disks have failed than redundancy covers; see `reelfs status`")]
    Broken,
    #[error("the data is damaged, and redundancy cannot rebuild it")]
    Unreadable,
    #[error("its medium is offline; `reelfs status` names it")]
    Offline,
    #[error("no copy of it can be read; `reelfs status` names the medium")]
    BadMedium,
    #[error("its library cannot bring it within -o recall_wait")]
    TooLate,
    #[error("the file was written to meanwhile")]
    Changed,
    #[error(
        "the period is shorter than a round, or longer than {} rounds",
        crate::schedule::Grid::MOST_ROUNDS
    )]
    Period,
    #[error("the file has no rate or no content; set user.reelfs.rate on it first")]
    NoRate,
    #[error("the argument is not valid")]
    Invalid,
    #[error("the file would be too large")]
    TooLarge,
    #[error("there is nothing of the kind past that offset")]
    PastEnd,
    #[error("there is no such attribute")]
    NoAttribute,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("the operation is not permitted")]
    Forbidden,
}

impl From<Denied> for Error {
    fn from(denied: Denied) -> Self {
        match denied {
            Denied::Full(refusal) => Self::Busy(refusal),
            Denied::Halted(halt) => halt.into(),
        }
    }
}
