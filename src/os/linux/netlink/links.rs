//! Links (network interfaces), and the rtnetlink messages about them.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{DecodeError, Emitable};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};

use super::attributes::{Attributes, find};

/// The MTU that is assumed if the kernel reports none.
const ETHERNET_MTU: usize = 1500;
/// The kernel's default for a link's `max_segments`, which no packet can reach.
pub const UNLIMITED_SEGMENTS: usize = 65535;
/// With this index, the kernel picks one for a new link.
const ANY_INDEX: u32 = 0;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
const VETH_INFO_PEER: u16 = 1;
const IFLA_TUN_NUM_QUEUES: u16 = 8;
const IFLA_TUN_NUM_DISABLED_QUEUES: u16 = 9;

/// An Ethernet address.
pub type Mac = [u8; 6];

/// One end of a veth pair that is to be created.
pub struct VethEnd<'a> {
    pub name: &'a str,
    pub mac: Mac,
    /// The network namespace that gets this end.
    pub namespace: BorrowedFd<'a>,
}

/// The state of a link.
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Only an Ethernet or Wi-Fi link has this.
    pub mac: Option<Mac>,
    pub mtu: usize,
    /// The most segments in one offloaded packet.
    pub max_segments: usize,
    pub is_up: bool,
    pub has_carrier: bool,
    /// Whether it can multicast to other hosts.
    pub can_multicast: bool,
    pub is_point_to_point: bool,
    /// How many queues are attached to it, if it is a TUN that can have several.
    pub tun_queues: usize,
}

impl Link {
    /// Reads the kernel's description of a link.
    pub(super) fn parse(message: &LinkMessage) -> Self {
        let LinkMessage { header, attributes } = message;
        let name = find(attributes, libc::IFLA_IFNAME).and_then(|name| CStr::from_bytes_until_nul(name).ok());
        let mac =
            find(attributes, libc::IFLA_ADDRESS).filter(|_| header.link_layer_type == LinkLayerType::Ether);
        Self {
            index: header.index,
            name: name.unwrap_or_default().to_string_lossy().into_owned(),
            mac: mac.and_then(|mac| mac.try_into().ok()),
            mtu: find_number(attributes, libc::IFLA_MTU).unwrap_or(ETHERNET_MTU),
            max_segments: find_number(attributes, libc::IFLA_GSO_MAX_SEGS).unwrap_or(UNLIMITED_SEGMENTS),
            is_up: header.flags.contains(LinkFlags::Up),
            has_carrier: header.flags.contains(LinkFlags::LowerUp),
            can_multicast: header.flags.contains(LinkFlags::Multicast)
                && !header.flags.contains(LinkFlags::Loopback),
            is_point_to_point: header.flags.contains(LinkFlags::Pointopoint),
            tun_queues: tun_queues_in(attributes).unwrap_or(0),
        }
    }
}

fn tun_queues_in(attributes: &[u8]) -> Option<usize> {
    let info = find(attributes, libc::IFLA_LINKINFO)?;
    let data =
        find(info, libc::IFLA_INFO_DATA).filter(|_| find(info, libc::IFLA_INFO_KIND) == Some(b"tun\0"))?;
    Some(find_number(data, IFLA_TUN_NUM_QUEUES)? + find_number(data, IFLA_TUN_NUM_DISABLED_QUEUES)?)
}

fn find_number(attributes: &[u8], kind: u16) -> Option<usize> {
    Some(u32::from_ne_bytes(find(attributes, kind)?.try_into().ok()?) as usize)
}

/// A message about a link, with its attributes as they are sent.
pub struct LinkMessage {
    header: LinkHeader,
    attributes: Vec<u8>,
}

impl LinkMessage {
    pub fn parse(body: &[u8]) -> Result<Self, DecodeError> {
        let header = LinkHeader::parse(body)?;
        Ok(Self { attributes: body[header.buffer_len()..].into(), header })
    }
}

impl Emitable for LinkMessage {
    fn buffer_len(&self) -> usize {
        self.header.buffer_len() + self.attributes.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.header.emit(buffer);
        buffer[self.header.buffer_len()..self.buffer_len()].copy_from_slice(&self.attributes);
    }
}

/// Returns the name of the link with `index`, or else that number as text.
pub fn link_name(index: u32) -> String {
    nix::net::if_::if_indextoname(index).map_or(index.to_string(), |name| name.to_string_lossy().into_owned())
}

/// Returns the index of the link called `name`.
pub fn link_index(name: &str) -> io::Result<u32> {
    Ok(nix::net::if_::if_nametoindex(name)?)
}

/// Returns a message about the link with `index`.
pub fn message(index: u32, attributes: Attributes) -> LinkMessage {
    LinkMessage {
        header: LinkHeader { index, ..LinkHeader::default() },
        attributes: attributes.bytes().into(),
    }
}

/// Returns the message that asks for every link.
pub fn dump_message() -> LinkMessage {
    message(ANY_INDEX, Attributes::default())
}

/// Returns one attribute with a number.
pub fn number(kind: u16, value: usize) -> Attributes {
    Attributes::default().raw(kind, &(value as u32).to_ne_bytes())
}

/// Returns the message that sets or clears a link's `Up` flag as `flags` has it, and leaves the others alone.
pub fn state_message(index: u32, flags: LinkFlags) -> LinkMessage {
    let mut link = message(index, Attributes::default());
    link.header.flags = flags;
    link.header.change_mask = LinkFlags::Up;
    link
}

/// Returns the attribute that `ip link set … addrgenmode none` sets.
pub fn no_link_local_attribute() -> Attributes {
    let mode = Attributes::default().raw(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
    Attributes::default()
        .nested(libc::IFLA_AF_SPEC, &Attributes::default().nested(libc::AF_INET6 as u16, &mode))
}

/// Returns the message that creates a veth pair. It describes the first end, with the second nested inside.
pub fn veth_message(ends: [VethEnd; 2]) -> LinkMessage {
    let [first, second] = ends.map(|end| {
        let namespace = number(libc::IFLA_NET_NS_FD, end.namespace.as_raw_fd() as usize);
        namespace.text(libc::IFLA_IFNAME, end.name).raw(libc::IFLA_ADDRESS, &end.mac)
    });
    let second = message(ANY_INDEX, second);
    let mut peer = vec![0; second.buffer_len()];
    second.emit(&mut peer);
    let data = Attributes::default().raw(VETH_INFO_PEER, &peer);
    let info = Attributes::default().text(libc::IFLA_INFO_KIND, "veth").nested(libc::IFLA_INFO_DATA, &data);
    message(ANY_INDEX, first.nested(libc::IFLA_LINKINFO, &info))
}
