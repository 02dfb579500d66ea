//! The bridge's plain OLSR routers, one for each IP version that has a port.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::egress::Egress;
use super::ports::{Port, Ports};
use super::report::Report;
use crate::agent::members::unix_time;
use crate::forward::AddressBook;
use crate::olsr::{self, DialectMismatch, LinkId};
use crate::os::{IpVersion, host};
use crate::overlay::{Counters, DropReason};
use crate::plain::frame::{self, Frame};
use crate::plain::{Bridge, Findings};
use crate::time::{Time, TokenBucket};

const WARNING_SPACING: Duration = Duration::from_secs(60);
const WARNING_BURST: u32 = 3;

pub struct Routers {
    settings: olsr::Settings,
    ipv4: Option<Router>,
    ipv6: Option<Router>,
    /// This limits the warnings about routers that speak another dialect.
    dialect_warnings: TokenBucket,
    scratch: Vec<u8>,
}

/// The router of one IP version, with the routes and networks that it last found.
struct Router {
    bridge: Bridge,
    findings: Findings,
}

impl Routers {
    pub fn new(settings: olsr::Settings) -> Self {
        Self {
            settings,
            ipv4: None,
            ipv6: None,
            dialect_warnings: TokenBucket::new(WARNING_SPACING, WARNING_BURST),
            scratch: Vec::new(),
        }
    }

    /// Starts a new router for `version` on its `ports`, in place of any old one.
    /// Without such a port it does nothing.
    pub fn restart(&mut self, now: Time, version: IpVersion, book: &Arc<AddressBook>, ports: &Ports) {
        let addresses: Vec<_> =
            ports.addresses().filter(|&address| IpVersion::of(address) == version).collect();
        if addresses.is_empty() {
            return;
        }
        let seed = u64::from_ne_bytes(host::random());
        let bridge = Bridge::new(now, book.clone(), &addresses, self.settings.clone(), unix_time(), seed);
        *self.slot(version) = Some(Router { bridge, findings: Findings::default() });
    }

    /// Takes an Ethernet frame from the OLSR socket of `port`.
    pub fn handle_frame(&mut self, now: Time, port: &Port, bytes: &[u8]) -> Result<(), DropReason> {
        let frame = Frame::parse(bytes)?;
        let link = LinkId { local: port.address(), remote: frame.header.source };
        if link.remote.is_ipv4() != link.local.is_ipv4() {
            return Err(DropReason::Malformed);
        }
        let Router { bridge, .. } =
            self.slot(port.interface.version()).as_mut().ok_or(DropReason::NotServed)?;
        let outcome = bridge.handle_packet(now, link, frame.from, frame.datagram()?);
        if let Some((sender, mismatch)) = bridge.router.poll_dialect_mismatch()
            && self.dialect_warnings.allow(now)
        {
            warn!("no link with {sender} on {}: {}", port.interface.name, explain(mismatch));
        }
        Ok(outcome?)
    }

    pub fn handle_interface_down(&mut self, now: Time, address: IpAddr) {
        for router in self.iter_mut() {
            router.bridge.handle_interface_down(now, address);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.iter().map(|router| router.bridge.poll_timeout()).fold(Time::NEVER, Time::min)
    }

    /// Gives the routers the mesh's address `book`, runs their timers, and returns whether their findings
    /// changed.
    pub fn update(&mut self, now: Time, book: &Arc<AddressBook>) -> bool {
        let mut has_changed = false;
        for router in self.iter_mut() {
            router.bridge.set_book(book);
            if let Some(findings) = router.bridge.poll_findings(now) {
                router.findings = findings;
                has_changed = true;
            }
        }
        has_changed
    }

    /// Has the routers tell their neighbours that they are leaving, in the next [`Self::transmit`].
    pub fn say_goodbye(&mut self) {
        for router in self.iter_mut() {
            router.bridge.router.say_goodbye(host::now());
        }
    }

    /// Sends the routers' OLSR packets.
    pub fn transmit(&mut self, ports: &Ports, counters: &Counters) {
        for Router { bridge, .. } in self.ipv6.iter_mut().chain(&mut self.ipv4) {
            while let Some(olsr::Transmit { interface, envelope, .. }) = bridge.router.poll_transmit() {
                // A router also speaks on its first interface, which stands for the overlay and has no port.
                let Some(port) = ports.all().iter().find(|port| port.address() == interface) else {
                    continue;
                };
                frame::wrap_olsr(&mut self.scratch, port.interface.mac, interface, &envelope.emit());
                if port.olsr.send(&self.scratch).is_err() {
                    counters.count(DropReason::SendFailed);
                }
            }
        }
    }

    pub fn has_link(&self, link: LinkId) -> bool {
        self.iter().any(|router| router.bridge.router.has_link(link))
    }

    /// Builds the forwarding table from the routers' findings.
    pub fn egress(&self, ports: &Ports) -> Egress {
        let next_hops = self.iter().flat_map(|router| &router.findings.next_hops);
        Egress {
            ports: ports.all().to_vec(),
            next_hops: next_hops.map(|(&network, &next_hop)| (network, next_hop)).collect(),
        }
    }

    /// Builds the report for the control plane. `own` is this node's address in the mesh's topology.
    pub fn report(&self, egress: &Egress, own: IpAddr) -> Report {
        let mut report = Report::default();
        for router in self.iter() {
            report.imports.extend(&router.findings.imports);
            report.add_router(&router.bridge, egress, own);
        }
        report
    }

    fn slot(&mut self, version: IpVersion) -> &mut Option<Router> {
        match version {
            IpVersion::V4 => &mut self.ipv4,
            IpVersion::V6 => &mut self.ipv6,
        }
    }

    fn iter(&self) -> impl Iterator<Item = &Router> {
        self.ipv6.iter().chain(&self.ipv4)
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Router> {
        self.ipv6.iter_mut().chain(&mut self.ipv4)
    }
}

/// Returns what the other router does, and how to mend that here or in its olsrd configuration.
fn explain(mismatch: DialectMismatch) -> &'static str {
    match mismatch {
        DialectMismatch::SpeaksRfc => {
            "it speaks RFC 3626; set `plain_olsr.dialect: rfc` here, or `LinkQualityLevel 2` there"
        }
        DialectMismatch::SpeaksLq => {
            "it sends link-quality messages; set `plain_olsr.dialect: lq` here, or `LinkQualityLevel 0` there"
        }
        DialectMismatch::UsesEtxFfeth => "it uses etx_ffeth; set `LinkQualityAlgorithm \"etx_ff\"` there",
    }
}
