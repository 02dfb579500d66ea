//! The "don't fragment" option, which quinn-udp sets for good and each system names differently.

use std::io;

use socket2::Socket;

use crate::os::IpVersion;
use crate::os::datagrams::Fragments;
use crate::os::portable::socket_options;

pub fn set(socket: &Socket, version: IpVersion, fragments: Fragments) -> io::Result<()> {
    let is_forbidden = fragments == Fragments::Forbidden;
    options(version, is_forbidden)
        .into_iter()
        .try_for_each(|[level, name, value]| socket_options::set(socket, level, name, value))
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
