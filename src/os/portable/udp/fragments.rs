//! The "don't fragment" option, which quinn-udp sets for good and each system names differently.

use std::io;

use socket2::Socket;

use crate::os::IpVersion;
use crate::os::datagrams::Fragments;

pub fn set(socket: &Socket, version: IpVersion, fragments: Fragments) -> io::Result<()> {
    let is_forbidden = fragments == Fragments::Forbidden;
    options(version, is_forbidden)
        .into_iter()
        .try_for_each(|[level, name, value]| set_int(socket, level, name, value))
}

#[cfg(target_os = "linux")]
fn options(version: IpVersion, is_forbidden: bool) -> Vec<[i32; 3]> {
    // Both versions number their modes alike.
    let mode = if is_forbidden { libc::IP_PMTUDISC_DO } else { libc::IP_PMTUDISC_WANT };
    match version {
        IpVersion::V4 => vec![[libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, mode]],
        IpVersion::V6 => vec![
            [libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, mode],
            [libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, is_forbidden.into()],
        ],
    }
}

#[cfg(not(target_os = "linux"))]
fn options(version: IpVersion, is_forbidden: bool) -> [[i32; 3]; 1] {
    #[cfg(target_os = "macos")]
    use libc::{IP_DONTFRAG, IPPROTO_IP, IPPROTO_IPV6, IPV6_DONTFRAG};
    #[cfg(windows)]
    use windows_sys::Win32::Networking::WinSock::{
        IP_DONTFRAGMENT as IP_DONTFRAG, IPPROTO_IP, IPPROTO_IPV6, IPV6_DONTFRAG,
    };
    match version {
        IpVersion::V4 => [[IPPROTO_IP, IP_DONTFRAG, is_forbidden.into()]],
        IpVersion::V6 => [[IPPROTO_IPV6, IPV6_DONTFRAG, is_forbidden.into()]],
    }
}

fn set_int(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    #[cfg(unix)]
    use libc::setsockopt;
    #[cfg(windows)]
    use windows_sys::Win32::Networking::WinSock::setsockopt;
    #[cfg(unix)]
    let socket = std::os::fd::AsRawFd::as_raw_fd(socket);
    #[cfg(windows)]
    let socket = std::os::windows::io::AsRawSocket::as_raw_socket(socket) as usize;
    // SAFETY: the pointer and the size are those of `value`, which the call only reads.
    let result =
        unsafe { setsockopt(socket, level, name, (&raw const value).cast(), size_of_val(&value) as _) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
