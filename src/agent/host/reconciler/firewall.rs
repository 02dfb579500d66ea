//! The node's own nftables table, which marks the overlay's datagrams, redirects DNS and holds the kill
//! switch.

use std::io;
use std::ops::RangeInclusive;

use etherparse::IpNumber;

use super::pass::{Occasion, Pass};
use crate::agent::host::wanted::{DnsPorts, Internet, OverlayPorts};
use crate::os::IpVersion;
use crate::os::netlink::nftables::{Chain, Condition, Hook, Rule, Table, Verdict};
use crate::packet::local_ranges;
use crate::stack::DNS_PORT;

/// The mark of arriving overlay datagrams. It has none of the bits that Kubernetes and Tailscale look at.
pub const OVERLAY_MARK: u32 = 0x6980_0000;

const TCP: u8 = IpNumber::TCP.0;
const UDP: u8 = IpNumber::UDP.0;
const ICMPV6: u8 = IpNumber::IPV6_ICMP.0;

const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENT_PORT: u16 = 68;
/// These are the solicitations and advertisements of routers and neighbours (RFC 4861 section 4).
const NEIGHBOR_DISCOVERY: RangeInclusive<u8> = 133..=136;

/// The host's DNS queries must go to the node's server at these ports. If it has none, they go nowhere.
#[derive(Clone, Copy)]
pub struct DnsRedirection(pub Option<DnsPorts>);

pub struct Firewall {
    name: String,
    /// The table is opened on first use, since a kernel may have no nftables.
    table: Option<Table>,
    /// The chains that were last written, and how the kernel described them then.
    written: Option<(Vec<Chain>, Vec<u8>)>,
}

impl Firewall {
    pub fn new(port: u16) -> Self {
        Self { name: format!("tunhop-{port}"), table: None, written: None }
    }

    /// Returns whether the table is as it should be.
    pub fn keep(
        &mut self,
        pass: &mut Pass,
        tun: &str,
        internet: Internet,
        dns: Option<DnsRedirection>,
        ports: &OverlayPorts,
    ) -> bool {
        let own = ports.own.iter().flat_map(|&port| [(UDP, port..=port), (TCP, port..=port)]);
        let spare = ports.spare.iter().map(|ports| (UDP, ports.clone()));
        let overlay = Vec::from_iter(own.chain(spare));
        let mut chains = vec![marking(&overlay)];
        if internet == Internet::OnlyByExit {
            chains.push(kill_switch(tun, &overlay));
        }
        if let Some(DnsRedirection(server)) = dns {
            chains.extend(
                server.filter(|_| ports.own.is_some()).map(|server| dns_redirection(tun, &overlay, server)),
            );
            chains.push(dns_barrier(tun, &overlay));
        }
        let action = format!("write the nftables table {}", self.name);
        let outcome = self.write_unless_intact(chains);
        match &outcome {
            Ok(None) => {}
            Ok(Some(occasion)) => pass.record(*occasion, action, Ok(())),
            Err(error) if internet == Internet::OnlyByExit || dns.is_some() => pass.fail_to(&action, error),
            // A host without nftables is unlikely to have a filter that needs the mark.
            Err(_) => {}
        }
        outcome.is_ok()
    }

    /// Deletes the table that this has written. No other socket may do that while this one is open, as it
    /// also is for a moment in each process that the helper starts.
    pub fn remove_own(&self) -> io::Result<()> {
        self.table.as_ref().filter(|_| self.written.is_some()).map_or(Ok(()), Table::delete)
    }

    /// Deletes the table of an earlier run. That fails only on a host that cannot have one, or while another
    /// node owns it.
    pub fn remove(self) {
        Table::open(self.name).and_then(|table| table.delete()).ok();
    }

    /// Returns why the table had to be written, if it had.
    fn write_unless_intact(&mut self, chains: Vec<Chain>) -> io::Result<Option<Occasion>> {
        let table = match &mut self.table {
            Some(table) => table,
            none => none.insert(Table::open(self.name.clone())?),
        };
        let occasion = match &self.written {
            Some((written, _)) if *written != chains => Occasion::Change,
            Some((_, snapshot)) if *snapshot == table.snapshot()? => return Ok(None),
            Some(_) => Occasion::Repair,
            None => Occasion::Change,
        };
        table.replace(&chains)?;
        self.written = Some((chains, table.snapshot()?));
        Ok(Some(occasion))
    }
}

/// The overlay's sockets, as IP protocols with their ports.
type Sockets = [(u8, RangeInclusive<u16>)];

fn marking(overlay: &Sockets) -> Chain {
    let rules = overlay.iter().cloned().map(|(protocol, ports)| Rule {
        conditions: vec![Condition::Protocol(protocol), Condition::DestinationPort(ports), Condition::ToHost],
        verdict: Verdict::Mark(OVERLAY_MARK),
    });
    Chain { name: "mark_overlay", hook: Hook::Prerouting, rules: rules.collect() }
}

/// Returns rules that accept what stays on the host or in the mesh, and what the overlay itself sends.
fn accepting_own(tun: &str, overlay: &Sockets) -> Vec<Rule> {
    use Condition::*;
    let by_link = [tun, "lo"].map(|link| vec![OutputLink(link.into())]);
    let of_overlay = overlay
        .iter()
        .cloned()
        .map(|(protocol, ports)| vec![Protocol(protocol), SourcePort(ports), FromHost]);
    by_link.into_iter().chain(of_overlay).map(accept).collect()
}

fn accept(conditions: Vec<Condition>) -> Rule {
    Rule { conditions, verdict: Verdict::Accept }
}

/// Leads the queries that would leave by the uplink, as those to the LAN's resolver do, to `server`.
///
/// Unlike a change of /etc/resolv.conf, this holds when a network manager writes that file, and leaves
/// nothing behind after a power cut.
fn dns_redirection(tun: &str, overlay: &Sockets, server: DnsPorts) -> Chain {
    let mut rules = accepting_own(tun, overlay);
    for (version, port) in [(IpVersion::V4, Some(server.ipv4)), (IpVersion::V6, server.ipv6)] {
        let of_version = Condition::Destination(version.default_route());
        rules.extend(port.into_iter().flat_map(|port| for_dns(&of_version, Verdict::Redirect(port))));
    }
    Chain { name: "redirect_dns", hook: Hook::OutputNat, rules }
}

/// Drops the host's queries that are not redirected: those of flows from before, and all once the node has
/// gone.
fn dns_barrier(tun: &str, overlay: &Sockets) -> Chain {
    let mut rules = accepting_own(tun, overlay);
    rules.extend(for_dns(&Condition::FromHost, Verdict::Drop));
    Chain { name: "drop_dns", hook: Hook::Postrouting, rules }
}

fn for_dns(condition: &Condition, verdict: Verdict) -> [Rule; 2] {
    [UDP, TCP].map(|protocol| Rule {
        conditions: vec![
            condition.clone(),
            Condition::Protocol(protocol),
            Condition::DestinationPort(DNS_PORT..=DNS_PORT),
        ],
        verdict,
    })
}

/// Drops all that leaves, except the mesh's own traffic and what the host needs on its LAN.
fn kill_switch(tun: &str, overlay: &Sockets) -> Chain {
    use Condition::*;
    let mut rules = accepting_own(tun, overlay);
    rules.push(accept(vec![InputLink(tun.into())]));
    rules.extend(local_ranges().map(|range| accept(vec![Destination(range)])));
    rules.push(accept(vec![Protocol(ICMPV6), IcmpType(NEIGHBOR_DISCOVERY), FromHost]));
    rules.push(accept(vec![
        Protocol(UDP),
        SourcePort(DHCP_CLIENT_PORT..=DHCP_CLIENT_PORT),
        DestinationPort(DHCP_SERVER_PORT..=DHCP_SERVER_PORT),
        FromHost,
    ]));
    rules.push(Rule { conditions: Vec::new(), verdict: Verdict::Drop });
    Chain { name: "kill_switch", hook: Hook::Postrouting, rules }
}
