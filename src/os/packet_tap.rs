//! A packet socket that sees a link's Ethernet frames and can send more (packet(7)). Needs CAP_NET_RAW.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

/// Frames start with a virtio header, which carries an unfinished checksum through unchanged.
pub const HEADER_SIZE: usize = 10;
const BUFFER_SIZE: usize = 16 << 20;

pub fn open(link: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    socket.set_nonblocking(true)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_SIZE).is_err() {
        socket.set_recv_buffer_size(BUFFER_SIZE)?;
    }
    let on: libc::c_int = 1;
    // SAFETY: all zeros is a valid `sockaddr_ll`, and both calls only read the size that they are given.
    unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_protocol, address.sll_ifindex) =
            (libc::AF_PACKET as u16, (libc::ETH_P_ALL as u16).to_be(), link as i32);
        nix::Error::result(libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_VNET_HDR,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        ))?;
        nix::Error::result(libc::bind(
            socket.as_raw_fd(),
            (&raw const address).cast(),
            size_of_val(&address) as _,
        ))?;
    }
    Ok(socket)
}
