//! Packet sockets, which see a link's Ethernet frames and can send more (packet(7)).
//!
//! They need CAP_NET_RAW.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::bpf::Condition::Equals;
use super::bpf::{self, Instruction};
use super::socket_options;
use crate::os::IpVersion;

/// The size of the virtio header that precedes each frame. It carries an unfinished checksum through
/// unchanged.
pub const HEADER_SIZE: usize = 10;
const RECEIVE_BUFFER_SIZE: usize = 16 << 20;

const ETHERNET_HEADER_SIZE: u32 = 14;
const IPV6_HEADER_SIZE: u32 = 40;
const IPV4_PROTOCOL_OFFSET: u32 = 9;
const IPV6_NEXT_HEADER_OFFSET: u32 = 6;
const UDP_DESTINATION_PORT_OFFSET: u32 = 2;

/// Which of a link's frames a packet socket receives.
#[derive(Clone, Copy)]
pub enum FrameFilter {
    All,
    /// IP packets in frames that are addressed to this host's MAC.
    Unicast(IpVersion),
    /// UDP datagrams for `port`, in broadcast or multicast frames.
    UdpBroadcast {
        version: IpVersion,
        port: u16,
    },
}

impl FrameFilter {
    fn ether_type(self) -> u16 {
        let ether_type = match self {
            Self::All => libc::ETH_P_ALL,
            Self::Unicast(version) | Self::UdpBroadcast { version, .. } => match version {
                IpVersion::V4 => libc::ETH_P_IP,
                IpVersion::V6 => libc::ETH_P_IPV6,
            },
        };
        ether_type as u16
    }

    fn program(self) -> Vec<Instruction> {
        match self {
            Self::All => vec![bpf::ACCEPT, bpf::DROP],
            Self::Unicast(_) => unicast_program(),
            Self::UdpBroadcast { version, port } => udp_broadcast_program(version, port),
        }
    }
}

fn unicast_program() -> Vec<Instruction> {
    vec![bpf::LOAD_PACKET_TYPE, bpf::skip_unless(Equals(libc::PACKET_HOST.into()), 1), bpf::ACCEPT, bpf::DROP]
}

/// Each `skip_unless` in this program jumps to the final `DROP`.
fn udp_broadcast_program(version: IpVersion, port: u16) -> Vec<Instruction> {
    let protocol_offset = match version {
        IpVersion::V4 => IPV4_PROTOCOL_OFFSET,
        IpVersion::V6 => IPV6_NEXT_HEADER_OFFSET,
    };
    let set_index_to_ip_header_size = match version {
        IpVersion::V4 => bpf::set_index_to_ipv4_header_size(ETHERNET_HEADER_SIZE),
        IpVersion::V6 => bpf::set_index(IPV6_HEADER_SIZE),
    };
    vec![
        // The frame must be a broadcast or a multicast.
        bpf::LOAD_PACKET_TYPE,
        bpf::skip_if(Equals(libc::PACKET_BROADCAST.into()), 1),
        bpf::skip_unless(Equals(libc::PACKET_MULTICAST.into()), 6),
        // It must carry UDP.
        bpf::load_byte(ETHERNET_HEADER_SIZE + protocol_offset),
        bpf::skip_unless(Equals(libc::IPPROTO_UDP as u32), 4),
        // The datagram must be for `port`.
        set_index_to_ip_header_size,
        bpf::load_half_word_after_index(ETHERNET_HEADER_SIZE + UDP_DESTINATION_PORT_OFFSET),
        bpf::skip_unless(Equals(port.into()), 1),
        bpf::ACCEPT,
        bpf::DROP,
    ]
}

/// Opens a non-blocking packet socket on the link with index `link`.
pub fn bind(link: u32, filter: FrameFilter) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    bpf::attach_filter(&socket, &filter.program())?;
    socket.set_nonblocking(true)?;
    socket_options::set_receive_buffer(&socket, RECEIVE_BUFFER_SIZE)?;
    socket_options::set_int(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;

    // SAFETY: all zeros is a valid `sockaddr_ll`.
    let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = filter.ether_type().to_be();
    address.sll_ifindex = link as i32;
    let size = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and the size are those of `address`, which the call only reads.
    let result = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size) };
    nix::Error::result(result)?;
    Ok(socket)
}
