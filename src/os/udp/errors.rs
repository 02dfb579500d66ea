//! The ICMP errors that a socket's datagrams have drawn (ip(7), IP_RECVERR).

use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};

use super::{UdpSocket, to_socket_address};

impl UdpSocket {
    /// Empties the error queue, and calls `each` with every destination that proved unreachable.
    pub fn take_errors(&self, mut each: impl FnMut(SocketAddr)) {
        let (mut start, mut control) = ([0], [0; 256]);
        while let Ok(message) = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
            &mut [IoSliceMut::new(&mut start)],
            Some(&mut control),
            MsgFlags::MSG_ERRQUEUE,
        ) {
            let is_unreachable = message.cmsgs().into_iter().flatten().any(|control| match control {
                ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                    // An opener is meant to run out of hops.
                    let is_time_exceeded = matches!(
                        (error.ee_origin, error.ee_type),
                        (libc::SO_EE_ORIGIN_ICMP, 11) | (libc::SO_EE_ORIGIN_ICMP6, 3)
                    );
                    error.ee_errno != libc::EMSGSIZE as u32 && !is_time_exceeded
                }
                _ => false,
            });
            if let Some(mut destination) =
                message.address.as_ref().and_then(to_socket_address).filter(|_| is_unreachable)
            {
                if destination.ip().to_canonical().is_ipv4() {
                    destination.set_ip(destination.ip().to_canonical());
                }
                each(destination);
            }
        }
    }
}
