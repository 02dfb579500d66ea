//! Links (network interfaces), and the rtnetlink messages about them.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage,
};

/// The MTU that is assumed if the kernel reports none.
const ETHERNET_MTU: usize = 1500;
/// With this index, the kernel picks one for a new link.
const ANY_INDEX: u32 = 0;

/// An Ethernet address.
pub type Mac = [u8; 6];

/// One end of a veth pair that is to be created.
pub struct VethEnd<'a> {
    pub name: &'a str,
    pub mac: Mac,
    /// The network namespace that gets this end.
    pub namespace: BorrowedFd<'a>,
}

/// The state of an Ethernet or Wi-Fi link.
pub struct EthernetLink {
    pub mac: Mac,
    pub mtu: usize,
    pub has_carrier: bool,
}

impl EthernetLink {
    /// Reads the kernel's description of a link. Returns `None` for a link of another kind.
    pub(super) fn parse(link: &LinkMessage) -> Option<Self> {
        if link.header.link_layer_type != LinkLayerType::Ether {
            return None;
        }
        let mut mac = None;
        let mut mtu = ETHERNET_MTU;
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::Address(bytes) => mac = bytes[..].try_into().ok(),
                LinkAttribute::Mtu(size) => mtu = *size as usize,
                _ => {}
            }
        }
        Some(Self { mac: mac?, mtu, has_carrier: link.header.flags.contains(LinkFlags::LowerUp) })
    }
}

/// Returns the index of the link called `name`.
pub fn link_index(name: &str) -> io::Result<u32> {
    Ok(nix::net::if_::if_nametoindex(name)?)
}

/// Returns a message about the link with `index`.
pub fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.attributes = attributes;
    link
}

/// Returns the message that brings a link up and leaves its other flags alone.
pub fn up_message(index: u32) -> LinkMessage {
    let mut link = message(index, Vec::new());
    link.header.flags = LinkFlags::Up;
    link.header.change_mask = LinkFlags::Up;
    link
}

/// Returns the attribute that `ip link set … addrgenmode none` sets.
pub fn no_link_local_attribute() -> LinkAttribute {
    let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    LinkAttribute::AfSpecUnspec(vec![mode])
}

/// Returns the message that creates a veth pair. It describes the first end, with the second nested inside.
pub fn veth_message(ends: [VethEnd; 2]) -> LinkMessage {
    let [mut first, second] = ends.map(|end| {
        let attributes = vec![
            LinkAttribute::IfName(end.name.into()),
            LinkAttribute::Address(end.mac.into()),
            LinkAttribute::NetNsFd(end.namespace.as_raw_fd()),
        ];
        message(ANY_INDEX, attributes)
    });
    let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(second)));
    first.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]));
    first
}
