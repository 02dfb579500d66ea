//! The doctor's account of the NAT that a node is behind, and of what it has tried to get through.

use crate::agent::control::protocol::Finding;
use crate::agent::peers::MappingState;
use crate::node::status::Status;
use crate::overlay::{Nat, NatKind, PunchingFailure};

const CHECK: &str = "nat";

/// `port` is the node's own, and `mapping` is `None` if port mapping is turned off.
pub fn check(node: Status, port: u16, mapping: Option<MappingState>) -> Vec<Finding> {
    let remedy =
        format!("forward UDP port {port} to this host, or turn on PCP, NAT-PMP or UPnP on the router");
    let mut findings = Vec::new();
    match node.nat() {
        None if node.has_been_seen() => {
            findings.push(Finding::ok(CHECK, "neighbours see this node at its own addresses"))
        }
        None => findings.push(Finding::ok(CHECK, "no neighbour has said yet where it sees this node by UDP")),
        Some(nat) => {
            let is_mapped = matches!(mapping, Some(MappingState::Mapped { .. }));
            let message = format!("{}; {}", describe_nat(nat), describe_mapping(mapping));
            let hinders = nat.kind == NatKind::Symmetric && !is_mapped;
            findings.push(if hinders {
                Finding::warning(CHECK, message, &remedy)
            } else {
                Finding::ok(CHECK, message)
            });
        }
    }
    for (member, failure) in node.punching_failures() {
        let message = format!("traffic to {} is relayed: {}", member.name(), describe_failure(failure));
        findings.push(Finding::warning(CHECK, message, format!("at either end, {remedy}")));
    }
    findings
}

fn describe_nat(Nat { kind, outside }: Nat) -> String {
    let address = outside.ip();
    match kind {
        NatKind::PortKeeping => format!("behind a port-keeping NAT, and seen at {outside}"),
        NatKind::EndpointIndependent => format!("behind a NAT that shows all neighbours one port, {outside}"),
        NatKind::PortChanging => {
            format!("behind a NAT at {address} that changes the port, and may be symmetric")
        }
        NatKind::Symmetric => {
            format!("behind a symmetric NAT at {address}, which shows each neighbour another port")
        }
    }
}

fn describe_mapping(mapping: Option<MappingState>) -> String {
    match mapping {
        None => "`discovery.port_mapping` is off".into(),
        Some(MappingState::Unasked) => "the router has not been asked for a port".into(),
        Some(MappingState::Mapped { protocol, outside }) => {
            format!("the router forwards {outside} by {}", protocol.name())
        }
        Some(MappingState::Failed(failures)) => format!("the router forwards no port ({failures})"),
    }
}

fn describe_failure(failure: PunchingFailure) -> String {
    match failure {
        PunchingFailure { endpoints: None, .. } => "it has offered no endpoint to try".into(),
        PunchingFailure { endpoints: Some(count), ports: 0 } => {
            format!("none of its {count} endpoints answered")
        }
        PunchingFailure { endpoints: Some(count), ports } => {
            format!("none of its {count} endpoints answered, nor did trying {ports} ports help")
        }
    }
}
