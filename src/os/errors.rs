//! The system's errors that `io::ErrorKind` does not tell apart.

use std::io;
use std::time::Duration;

#[cfg(unix)]
use libc::{EAFNOSUPPORT, EINPROGRESS, EINVAL, EMSGSIZE, ENOBUFS, EOPNOTSUPP};
#[cfg(windows)]
use windows_sys::Win32::Networking::WinSock::{
    WSAEAFNOSUPPORT as EAFNOSUPPORT, WSAEINVAL as EINVAL, WSAEMSGSIZE as EMSGSIZE, WSAENOBUFS as ENOBUFS,
    WSAEOPNOTSUPP as EOPNOTSUPP, WSAEWOULDBLOCK as EINPROGRESS,
};

/// `accept` fails when descriptors have run out, which trying again at once would not mend.
pub const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Why datagrams were not sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendFailure {
    /// One is longer than the path's MTU.
    TooLong,
    /// The request does not suit the kernel or a driver, which is how they refuse an offload.
    Unsuitable,
    /// The queue of a device is full.
    Overflow,
    /// The host has no way to the destination.
    Unreachable,
    Other,
}

impl SendFailure {
    pub fn of(error: &io::Error) -> Self {
        use io::ErrorKind::{HostUnreachable, NetworkDown, NetworkUnreachable};
        match error.raw_os_error() {
            Some(EMSGSIZE) => Self::TooLong,
            Some(EINVAL | EOPNOTSUPP) => Self::Unsuitable,
            #[cfg(unix)]
            Some(libc::EIO) => Self::Unsuitable,
            Some(ENOBUFS) => Self::Overflow,
            _ if matches!(error.kind(), NetworkUnreachable | HostUnreachable | NetworkDown) => {
                Self::Unreachable
            }
            _ => Self::Other,
        }
    }
}

/// Whether a socket could not be made because the host lacks its IP version.
pub fn lacks_ip_version(error: &io::Error) -> bool {
    error.raw_os_error() == Some(EAFNOSUPPORT)
}

/// Whether a non-blocking `connect` has only begun.
pub fn is_in_progress(error: &io::Error) -> bool {
    error.raw_os_error() == Some(EINPROGRESS)
}
