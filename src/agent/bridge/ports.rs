//! One address family on one interface.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use anyhow::{Context, Result, bail};
use ipnetwork::IpNetwork;
use socket2::Socket;

use crate::olsr::PORT;
use crate::os::netlink::{self, Netlink};
use crate::os::packet_socket::{self, Frames};
use crate::plain::frame::{GROUP, Mac};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    index: u32,
    pub network: IpNetwork,
    pub mac: Mac,
    pub mtu: usize,
}

pub struct Port {
    pub interface: Interface,
    /// Apart, so that data cannot crowd OLSR out.
    pub olsr: Socket,
    pub data: Socket,
    /// Keeps the interface in OLSR's multicast group.
    _membership: Option<UdpSocket>,
}

impl Port {
    pub fn open(interface: Interface) -> io::Result<Self> {
        let (index, is_ipv4) = (interface.index, interface.network.is_ipv4());
        let join = || {
            UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
                .and_then(|socket| socket.join_multicast_v6(&GROUP, index).map(|()| socket))
        };
        Ok(Self {
            olsr: packet_socket::open(index, Frames::Broadcast { is_ipv4, port: PORT })?,
            data: packet_socket::open(index, Frames::Unicast { is_ipv4 })?,
            _membership: (!is_ipv4).then(join).transpose()?,
            interface,
        })
    }

    pub fn address(&self) -> IpAddr {
        self.interface.network.ip()
    }
}

/// The first address of each family, but for link-local ones, on each of `names` that is up and has a carrier.
pub fn scan(names: &[String]) -> Vec<Interface> {
    let addresses = netlink::addresses().unwrap_or_default();
    let find = |name: &String, is_ipv4: bool| {
        let index = netlink::link_index(name).ok()?;
        let (mac, mtu, _) =
            Netlink::open().ok()?.ethernet(index).ok()?.filter(|&(.., has_carrier)| has_carrier)?;
        let mut networks =
            addresses.iter().filter(|address| address.link == *name).map(|address| address.network);
        let network = networks.find(|network| match network.ip() {
            IpAddr::V4(_) => is_ipv4,
            IpAddr::V6(address) => !is_ipv4 && !address.is_unicast_link_local(),
        })?;
        Some(Interface { name: name.clone(), index, network, mac, mtu })
    };
    names.iter().flat_map(|name| [find(name, true), find(name, false)]).flatten().collect()
}

/// Fails on what would keep plain OLSR from ever working.
pub fn check(names: &[String]) -> Result<()> {
    for name in names {
        let shown = name.escape_debug();
        let index = netlink::link_index(name).with_context(|| {
            format!("plain_olsr.interfaces: there is no interface {shown}; `ip link` lists them")
        })?;
        match packet_socket::open(index, Frames::Unicast { is_ipv4: true }) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!(
                "plain OLSR on {shown} needs CAP_NET_RAW. Run as root, or grant it with `sudo setcap cap_net_admin,cap_net_raw+ep \
                 $(which tunhop)`; in Docker, add `--cap-add NET_RAW`"
            ),
            opened => opened.with_context(|| format!("cannot open a packet socket on {shown}"))?,
        };
        if Netlink::open()?.ethernet(index)?.is_none() {
            bail!("plain_olsr.interfaces: {shown} is neither Ethernet nor Wi-Fi; name one that is");
        }
    }
    Ok(())
}

/// What may keep plain OLSR from working, each with its remedy.
pub fn doubts(names: &[String], has_firewall: bool) -> Vec<(String, String)> {
    let (usable, mut doubts) = (scan(names), Vec::new());
    for name in names {
        let shown = name.escape_debug();
        if usable.iter().all(|interface| interface.name != *name) {
            doubts.push((
                format!("{shown} is down or has no address"),
                "plain OLSR starts there once it has both".into(),
            ));
        }
        let forwarding = format!("net/ipv4/conf/{name}/forwarding");
        if std::fs::read(format!("/proc/sys/{forwarding}")).is_ok_and(|value| value.starts_with(b"1")) {
            let remedy = format!("run `sudo sysctl {}=0`", forwarding.escape_debug());
            doubts.push((format!("the kernel forwards from {shown} too, which can double packets"), remedy));
        }
        if has_firewall {
            let doubt = format!("routers on {shown} reach this host directly, past `firewall`");
            doubts.push((doubt, "guard that interface with the host's own firewall".into()));
        }
    }
    doubts
}

/// The interfaces with IPv6 neighbours that the kernel could send an error to.
pub fn needing_silence(names: &[String]) -> Vec<String> {
    let on_link = scan(names).into_iter().filter(|it| it.network.is_ipv6() && it.network.prefix() < 128);
    on_link.map(|interface| interface.name).collect()
}
