//! Why an operation on a volume failed.

use crate::file;
use crate::maintenance::PeriodError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(file::Error),
    #[error(transparent)]
    Period(PeriodError),
    #[error("there is no such attribute")]
    NoAttribute,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("the operation is not permitted")]
    Forbidden,
}

impl<E: Into<file::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::File(error.into())
    }
}

impl From<PeriodError> for Error {
    fn from(error: PeriodError) -> Self {
        match error {
            PeriodError::File(error) => Self::File(error),
            other => Self::Period(other),
        }
    }
}
