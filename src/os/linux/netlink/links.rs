//! Links (network interfaces), and the rtnetlink messages about them.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::Nla;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoTun, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};

/// The MTU that is assumed if the kernel reports none.
const ETHERNET_MTU: usize = 1500;
/// The kernel's default for a link's `max_segments`, which no packet can reach.
pub const UNLIMITED_SEGMENTS: usize = 65535;
/// With this index, the kernel picks one for a new link.
const ANY_INDEX: u32 = 0;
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
    pub name: String,
    /// Only an Ethernet or Wi-Fi link has this.
    pub mac: Option<Mac>,
    pub mtu: usize,
    /// The most segments in one offloaded packet.
    pub max_segments: usize,
    pub is_up: bool,
    pub has_carrier: bool,
    /// How many queues are attached to it, if it is a TUN that can have several.
    pub tun_queues: usize,
}

impl Link {
    /// Reads the kernel's description of a link.
    pub(super) fn parse(message: &LinkMessage) -> Self {
        let header = &message.header;
        let mut link = Self {
            name: String::new(),
            mac: None,
            mtu: ETHERNET_MTU,
            max_segments: UNLIMITED_SEGMENTS,
            is_up: header.flags.contains(LinkFlags::Up),
            has_carrier: header.flags.contains(LinkFlags::LowerUp),
            tun_queues: 0,
        };
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::Address(bytes) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = bytes[..].try_into().ok()
                }
                LinkAttribute::Mtu(size) => link.mtu = *size as usize,
                LinkAttribute::GsoMaxSegs(count) => link.max_segments = *count as usize,
                LinkAttribute::LinkInfo(infos) => link.tun_queues = infos.iter().map(tun_queues_in).sum(),
                _ => {}
            }
        }
        link
    }
}

fn tun_queues_in(info: &LinkInfo) -> usize {
    let LinkInfo::Data(InfoData::Tun(attributes)) = info else { return 0 };
    let counts = attributes.iter().filter(|attribute| {
        [IFLA_TUN_NUM_QUEUES, IFLA_TUN_NUM_DISABLED_QUEUES].contains(&attribute.kind())
            && attribute.value_len() == size_of::<u32>()
    });
    let value_of = |count: &InfoTun| {
        let mut bytes = [0; size_of::<u32>()];
        count.emit_value(&mut bytes);
        u32::from_ne_bytes(bytes) as usize
    };
    counts.map(value_of).sum()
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
pub fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.attributes = attributes;
    link
}

/// Returns the message that sets or clears a link's `Up` flag as `flags` has it, and leaves the others alone.
pub fn state_message(index: u32, flags: LinkFlags) -> LinkMessage {
    let mut link = message(index, Vec::new());
    link.header.flags = flags;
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
