//! Why an operation on a file failed.

use crate::array::Unavailable;
use crate::caller::Halt;
use crate::catalog::NameError;
use crate::schedule::Refusal;
use crate::stream::Denied;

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
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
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
    #[error("the argument is not valid")]
    Invalid,
    #[error("the file would be too large")]
    TooLarge,
    #[error("there is nothing of the kind past that offset")]
    PastEnd,
}

impl From<Denied> for Error {
    fn from(denied: Denied) -> Self {
        match denied {
            Denied::Full(refusal) => Self::Busy(refusal),
            Denied::Halted(halt) => halt.into(),
        }
    }
}

impl From<crate::store::Error> for Error {
    fn from(error: crate::store::Error) -> Self {
        match error {
            crate::store::Error::HostFull => Self::NoSpace,
            crate::store::Error::Unavailable(cause) => cause.into(),
        }
    }
}

impl From<crate::meta::Error> for Error {
    fn from(error: crate::meta::Error) -> Self {
        match error {
            crate::meta::Error::LogFull => Self::NoSpace,
            crate::meta::Error::Store(error) => error.into(),
            crate::meta::Error::Halted(halt) => halt.into(),
        }
    }
}

impl Error {
    /// Whether background work was told to stop, rather than failed.
    pub fn is_closing(self) -> bool {
        matches!(self, Self::Halted(Halt::Interrupted) | Self::Unavailable(Unavailable::ReadOnly))
    }
}
