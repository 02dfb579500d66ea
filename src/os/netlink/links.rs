//! Links, addresses and neighbours.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use ipnetwork::IpNetwork;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use nix::net::if_::InterfaceFlags;

use super::{Netlink, family};

pub type Mac = [u8; 6];

/// One end of a veth pair.
pub struct VethEnd<'a> {
    pub name: &'a str,
    pub mac: Mac,
    pub namespace: BorrowedFd<'a>,
}

pub fn link_index(name: &str) -> io::Result<u32> {
    Ok(nix::net::if_::if_nametoindex(name)?)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkAddress {
    pub link: String,
    pub network: IpNetwork,
    /// Its link has a carrier and can multicast to other hosts.
    pub is_on_lan: bool,
}

/// Of every link that is up.
pub fn addresses() -> io::Result<Vec<LinkAddress>> {
    let ip = |address: nix::sys::socket::SockaddrStorage| {
        address
            .as_sockaddr_in()
            .map(|v4| IpAddr::from(v4.ip()))
            .or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    let up = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP));
    let described = up.filter_map(|entry| {
        let (lan, others) = (
            InterfaceFlags::IFF_MULTICAST | InterfaceFlags::IFF_LOWER_UP,
            InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT,
        );
        let network = IpNetwork::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok()?;
        Some(LinkAddress {
            link: entry.interface_name,
            network,
            is_on_lan: entry.flags.contains(lan) && !entry.flags.intersects(others),
        })
    });
    Ok(described.collect())
}

fn link_message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    (link.header.index, link.attributes) = (index, attributes);
    link
}

fn address_message(index: u32, address: IpNetwork) -> AddressMessage {
    let mut message = AddressMessage::default();
    let header = &mut message.header;
    (header.family, header.prefix_len, header.index) = (family(address.ip()), address.prefix(), index);
    if address.is_ipv6() {
        header.flags = AddressHeaderFlags::Nodad;
    }
    message.attributes = vec![AddressAttribute::Local(address.ip()), AddressAttribute::Address(address.ip())];
    message
}

impl Netlink {
    /// Of an Ethernet or Wi-Fi link: its MAC, its MTU, and whether it has a carrier.
    pub fn ethernet(&self, index: u32) -> io::Result<Option<(Mac, usize, bool)>> {
        let replies =
            self.exchange(RouteNetlinkMessage::GetLink(link_message(index, Vec::new())), NLM_F_ACK)?;
        let Some(RouteNetlinkMessage::NewLink(link)) = replies.first() else { return Ok(None) };
        let (mut mac, mut mtu) = (None, 1500);
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::Address(bytes) => mac = bytes[..].try_into().ok(),
                LinkAttribute::Mtu(size) => mtu = *size as usize,
                _ => {}
            }
        }
        let mac = mac.filter(|_| link.header.link_layer_type == LinkLayerType::Ether);
        Ok(mac.map(|mac| (mac, mtu, link.header.flags.contains(LinkFlags::LowerUp))))
    }

    pub fn set_up(&self, index: u32) -> io::Result<()> {
        let mut link = link_message(index, Vec::new());
        (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        self.request(RouteNetlinkMessage::SetLink(link), 0)
    }

    pub fn set_mtu(&self, index: u32, mtu: usize) -> io::Result<()> {
        self.set_link(index, LinkAttribute::Mtu(mtu as u32))
    }

    pub fn set_mac(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.set_link(index, LinkAttribute::Address(mac.into()))
    }

    pub fn set_max_segments(&self, index: u32, segments: usize) -> io::Result<()> {
        self.set_link(index, LinkAttribute::GsoMaxSegs(segments as u32))
    }

    /// Keeps the kernel from giving the link a link-local address, and a route to go with it.
    pub fn forgo_link_local(&self, index: u32) -> io::Result<()> {
        let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        self.set_link(index, LinkAttribute::AfSpecUnspec(vec![mode]))
    }

    pub fn add_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.request(
            RouteNetlinkMessage::NewAddress(address_message(index, address)),
            NLM_F_CREATE | NLM_F_REPLACE,
        )
    }

    pub fn remove_address(&self, index: u32, address: IpNetwork) -> io::Result<()> {
        self.request(RouteNetlinkMessage::DelAddress(address_message(index, address)), 0)
    }

    pub fn add_veth(&self, ends: [VethEnd; 2]) -> io::Result<()> {
        let [mut first, second] = ends.map(|end| {
            let namespace = LinkAttribute::NetNsFd(end.namespace.as_raw_fd());
            link_message(
                0,
                vec![
                    LinkAttribute::IfName(end.name.into()),
                    LinkAttribute::Address(end.mac.into()),
                    namespace,
                ],
            )
        });
        let kind =
            vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(second)))];
        first.attributes.push(LinkAttribute::LinkInfo(kind));
        self.request(RouteNetlinkMessage::NewLink(first), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn pin_neighbor(&self, index: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        let header = &mut message.header;
        (header.family, header.ifindex, header.state) = (family(address), index, NeighbourState::Permanent);
        message.attributes = vec![
            NeighbourAttribute::Destination(address.into()),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        self.request(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn set_link(&self, index: u32, attribute: LinkAttribute) -> io::Result<()> {
        self.request(RouteNetlinkMessage::SetLink(link_message(index, vec![attribute])), 0)
    }
}
