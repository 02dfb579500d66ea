//! A socket's error queue, where the kernel reports the ICMP errors for what it sent (IP_RECVERR in ip(7)).

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrIn6, SockaddrStorage, recvmsg, setsockopt, sockopt,
};

use crate::os::IpVersion;
use crate::os::reports::{Cause, Entry};

const ICMPV4_TIME_EXCEEDED: u8 = 11;
const ICMPV6_TIME_EXCEEDED: u8 = 3;
/// The room for an entry's control messages: the error, and any that the socket has asked for besides.
const CONTROL_SIZE: usize = 256;

/// Has the kernel queue errors. A TCP socket then also fails at the first ICMP error.
pub fn enable(socket: &impl AsFd, version: IpVersion) -> io::Result<()> {
    set_enabled(socket, version, &true)
}

pub fn disable(socket: &impl AsFd, version: IpVersion) -> io::Result<()> {
    set_enabled(socket, version, &false)
}

fn set_enabled(socket: &impl AsFd, version: IpVersion, is_enabled: &bool) -> io::Result<()> {
    match version {
        IpVersion::V4 => Ok(setsockopt(socket, sockopt::Ipv4RecvErr, is_enabled)?),
        IpVersion::V6 => Ok(setsockopt(socket, sockopt::Ipv6RecvErr, is_enabled)?),
    }
}

/// Takes the oldest entry, and puts what fits of its quote into `quoted`.
pub fn take(socket: &impl AsFd, quoted: &mut [u8]) -> Option<Entry> {
    let mut control = [0; CONTROL_SIZE];
    let mut data = [IoSliceMut::new(quoted)];
    let fd = socket.as_fd().as_raw_fd();
    let message =
        recvmsg::<SockaddrStorage>(fd, &mut data, Some(&mut control), MsgFlags::MSG_ERRQUEUE).ok()?;
    let (error, reporter) = message.cmsgs().ok()?.find_map(error_in)?;
    let cause = match (error.ee_origin, error.ee_type) {
        _ if error.ee_errno == libc::EMSGSIZE as u32 => Cause::TooBig(error.ee_info as usize),
        (libc::SO_EE_ORIGIN_ICMP, ICMPV4_TIME_EXCEEDED)
        | (libc::SO_EE_ORIGIN_ICMP6, ICMPV6_TIME_EXCEEDED) => Cause::TimeExceeded,
        _ => Cause::Unreachable(io::Error::from_raw_os_error(error.ee_errno as i32)),
    };
    Some(Entry {
        cause,
        destination: message.address.as_ref().and_then(to_socket_address),
        reporter: reporter.filter(|address| !address.is_unspecified()),
        quoted_size: message.bytes,
    })
}

fn error_in(message: ControlMessageOwned) -> Option<(libc::sock_extended_err, Option<IpAddr>)> {
    match message {
        ControlMessageOwned::Ipv4RecvErr(error, reporter) => {
            Some((error, reporter.map(|raw| (*SocketAddrV4::from(SockaddrIn::from(raw)).ip()).into())))
        }
        ControlMessageOwned::Ipv6RecvErr(error, reporter) => {
            Some((error, reporter.map(|raw| (*SocketAddrV6::from(SockaddrIn6::from(raw)).ip()).into())))
        }
        _ => None,
    }
}

fn to_socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    match address.as_sockaddr_in() {
        Some(&v4) => Some(v4.into()),
        None => address.as_sockaddr_in6().map(|&v6| v6.into()),
    }
}
