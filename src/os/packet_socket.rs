//! A packet socket that sees a link's Ethernet frames and can send more (packet(7)). Needs CAP_NET_RAW.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

/// Frames start with a virtio header, which carries an unfinished checksum through unchanged.
pub const HEADER_SIZE: usize = 10;
const BUFFER_SIZE: usize = 16 << 20;

#[derive(Clone, Copy)]
pub enum Frames {
    All,
    /// Those that are addressed to this host's MAC.
    Unicast {
        is_ipv4: bool,
    },
    /// Those that are addressed to many, and to a UDP port.
    Broadcast {
        is_ipv4: bool,
        port: u16,
    },
}

impl Frames {
    fn protocol(self) -> u16 {
        (match self {
            Self::All => libc::ETH_P_ALL,
            Self::Unicast { is_ipv4: true } | Self::Broadcast { is_ipv4: true, .. } => libc::ETH_P_IP,
            _ => libc::ETH_P_IPV6,
        }) as u16
    }

    /// Classic BPF. Each program ends by taking the frame, and then by dropping it.
    fn filter(self) -> Vec<SockFilter> {
        use libc::{
            BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
        };
        const ETHERNET: u32 = 14;
        let op = |code: u32, operand: u32| SockFilter::new(code as u16, 0, 0, operand);
        let skip = |value: u32, if_equal, if_not| {
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, if_equal, if_not, value)
        };
        let addressed = op(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32);
        let mut program = match self {
            Self::All => Vec::new(),
            Self::Unicast { .. } => vec![addressed, skip(libc::PACKET_HOST.into(), 0, 1)],
            Self::Broadcast { is_ipv4, port } => vec![
                addressed,
                skip(libc::PACKET_BROADCAST.into(), 1, 0),
                skip(libc::PACKET_MULTICAST.into(), 0, 6),
                op(BPF_LD | BPF_B | BPF_ABS, ETHERNET + if is_ipv4 { 9 } else { 6 }),
                skip(libc::IPPROTO_UDP as u32, 0, 4),
                if is_ipv4 { op(BPF_LDX | BPF_B | BPF_MSH, ETHERNET) } else { op(BPF_LDX | BPF_IMM, 40) },
                op(BPF_LD | BPF_H | BPF_IND, ETHERNET + 2),
                skip(port.into(), 0, 1),
            ],
        };
        program.extend([op(BPF_RET, u32::MAX), op(BPF_RET, 0)]);
        program
    }
}

/// A socket at `address` that takes everything and discards it. With one there, the kernel does not refuse
/// what a packet socket is handling in its place.
pub fn discarding_socket(address: SocketAddr, is_tcp: bool) -> io::Result<Socket> {
    let socket =
        Socket::new(Domain::for_address(address), if is_tcp { Type::STREAM } else { Type::DGRAM }, None)?;
    socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    if is_tcp {
        socket.listen(1)?;
    }
    Ok(socket)
}

pub fn open(link: u32, frames: Frames) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    socket.attach_filter(&frames.filter())?;
    socket.set_nonblocking(true)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_SIZE).is_err() {
        socket.set_recv_buffer_size(BUFFER_SIZE)?;
    }
    let on: libc::c_int = 1;
    // SAFETY: all zeros is a valid `sockaddr_ll`, and both calls only read the size that they are given.
    unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_protocol, address.sll_ifindex) =
            (libc::AF_PACKET as u16, frames.protocol().to_be(), link as i32);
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
