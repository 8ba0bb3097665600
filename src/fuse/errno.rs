//! The one place where errors become numbers.

use crate::catalog::NameError;
use crate::stream::Halt;
use crate::volume::Error;
use fuser::Errno;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::Name(NameError::NotFound) => libc::ENOENT,
        Error::Name(NameError::Exists) => libc::EEXIST,
        Error::Name(NameError::NotAFolder) => libc::ENOTDIR,
        Error::Name(NameError::IsAFolder) => libc::EISDIR,
        Error::Name(NameError::NotEmpty) => libc::ENOTEMPTY,
        Error::Name(NameError::TooLong) => libc::ENAMETOOLONG,
        Error::Name(NameError::TooManyLinks) => libc::EMLINK,
        Error::Name(NameError::Invalid) | Error::Invalid | Error::Period | Error::NoRate => libc::EINVAL,
        Error::Halted(Halt::WouldBlock) | Error::Changed => libc::EAGAIN,
        Error::Halted(Halt::Interrupted) => libc::EINTR,
        Error::Halted(Halt::TimedOut) | Error::Broken | Error::Unreadable | Error::BadMedium => libc::EIO,
        Error::Offline => libc::ENOMEDIUM,
        Error::TooLate => libc::ETIMEDOUT,
        Error::Busy(_) => libc::EBUSY,
        Error::NoSpace => libc::ENOSPC,
        Error::ReadOnly => libc::EROFS,
        Error::TooLarge => libc::EFBIG,
        Error::PastEnd => libc::ENXIO,
        Error::NoAttribute => libc::ENODATA,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::Forbidden => libc::EPERM,
    })
}
