//! The one place where errors become numbers.

use crate::array::Unavailable;
use crate::caller::Halt;
use crate::catalog::NameError;
use crate::file;
use crate::volume::Error;
use fuser::Errno;

pub fn errno(error: impl Into<Error>) -> Errno {
    Errno::from_i32(match error.into() {
        Error::File(error) => of_file(error),
        Error::Period(_) => libc::EINVAL,
        Error::NoAttribute => libc::ENODATA,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::Forbidden => libc::EPERM,
    })
}

fn of_file(error: file::Error) -> i32 {
    use file::Error;
    match error {
        Error::Name(error) => of_name(error),
        Error::Invalid => libc::EINVAL,
        Error::Halted(Halt::WouldBlock) | Error::Changed => libc::EAGAIN,
        Error::Halted(Halt::Interrupted) => libc::EINTR,
        Error::Halted(Halt::TimedOut) | Error::Unreadable | Error::BadMedium => libc::EIO,
        Error::Unavailable(Unavailable::Broken) => libc::EIO,
        Error::Unavailable(Unavailable::ReadOnly) => libc::EROFS,
        Error::Offline => libc::ENOMEDIUM,
        Error::TooLate => libc::ETIMEDOUT,
        Error::Busy(_) => libc::EBUSY,
        Error::NoSpace => libc::ENOSPC,
        Error::TooLarge => libc::EFBIG,
        Error::PastEnd => libc::ENXIO,
    }
}

fn of_name(error: NameError) -> i32 {
    match error {
        NameError::NotFound => libc::ENOENT,
        NameError::Exists => libc::EEXIST,
        NameError::NotAFolder => libc::ENOTDIR,
        NameError::IsAFolder => libc::EISDIR,
        NameError::NotEmpty => libc::ENOTEMPTY,
        NameError::TooLong => libc::ENAMETOOLONG,
        NameError::TooManyLinks => libc::EMLINK,
        NameError::Invalid => libc::EINVAL,
    }
}
