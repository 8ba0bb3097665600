//! Why metadata could not be changed or made durable.

use crate::array::Unavailable;
use crate::caller::Halt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no space left for the metadata")]
    LogFull,
    #[error(transparent)]
    Store(#[from] crate::store::Error),
    #[error(transparent)]
    Halted(#[from] Halt),
}

impl From<Unavailable> for Error {
    fn from(cause: Unavailable) -> Self {
        Self::Store(cause.into())
    }
}
