//! Finds out whether the host's firewall drops what members send.
//!
//! `tunhop ping` never reaches the kernel, and rules are too many and too varied to read. So this writes
//! packets into the TUN as if a member had sent them, and looks whether they arrive. No member has their
//! source address, so the kernel's replies go nowhere.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use etherparse::IcmpEchoHeader;

use super::remedies;
use crate::agent::control::protocol::Finding;
use crate::agent::datapath::Device;
use crate::forward::AddressBook;
use crate::os::network::echo_requests_received;
use crate::packet::Offload;
use crate::packet::build::{self, Echo};
use crate::trust::free_address;

const CHECK: &str = "firewall";

/// The kernel usually delivers a packet before the write returns. The node waits meanwhile, so this is short.
const PATIENCE: Duration = Duration::from_millis(30);
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Returns nothing if the TUN is in no state to be tried, which other checks report.
/// `port` is the overlay's, which cannot be tried from within the host.
pub fn check(device: &Device, book: &AddressBook, port: u16) -> Option<Finding> {
    let subnet = *book.own.claims.addresses.iter().min_by_key(|subnet| subnet.is_ipv6())?;
    let sender =
        free_address(subnet, 0, |address| address == subnet.ip() || book.members.contains_key(&address))?
            .ip();
    let tun = &device.name;
    if admits_udp(device, sender, subnet.ip())? {
        return Some(Finding::ok(
            CHECK,
            format!("the host admits what comes from {tun}; only other hosts can try port {port}"),
        ));
    }
    let remedy = remedies::open_firewall(tun, port);
    Some(match admits_ping(device, sender, subnet.ip()) {
        Some(false) => Finding::problem(
            CHECK,
            format!("the host's firewall drops what comes from {tun}, even pings"),
            remedy,
        ),
        _ => Finding::warning(
            CHECK,
            format!("the host's firewall lets members reach only the ports that it has opened on {tun}"),
            remedy,
        ),
    })
}

fn admits_udp(device: &Device, sender: IpAddr, own: IpAddr) -> Option<bool> {
    let socket = UdpSocket::bind((own, 0)).ok()?;
    socket.set_nonblocking(true).ok()?;
    let destination = socket.local_addr().ok()?;
    let packet = build::udp(SocketAddr::new(sender, destination.port()), destination, &[0])?;
    arrives(device, &packet, || socket.recv(&mut [0]).is_ok())
}

fn admits_ping(device: &Device, sender: IpAddr, own: IpAddr) -> Option<bool> {
    let before = echo_requests_received().filter(|_| own.is_ipv4())?;
    let packet = build::echo(sender, own, Echo::Request(IcmpEchoHeader { id: 0, seq: 0 }), &[])?;
    arrives(device, &packet, || echo_requests_received() != Some(before))
}

fn arrives(device: &Device, packet: &[u8], has_arrived: impl Fn() -> bool) -> Option<bool> {
    device.write(Offload::None, packet, &mut Vec::new()).ok()?;
    let deadline = Instant::now() + PATIENCE;
    while !has_arrived() {
        if Instant::now() >= deadline {
            return Some(false);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Some(true)
}
