//! Tells why a peer does not answer. A node never answers a stranger, so the evidence is what the kernels
//! say.

use std::io::ErrorKind;
use std::net::SocketAddr;

use crate::agent::host::Fault;
use crate::overlay::SendError;

/// What is known of one of a peer's addresses.
#[derive(Clone, Copy)]
pub struct Evidence {
    pub address: SocketAddr,
    pub is_in_mesh: bool,
    /// It is on one of this host's own networks, where a host that is off fails ARP or neighbour discovery.
    pub is_on_link: bool,
    /// What ICMP or this host has lately said of a datagram to it.
    pub udp: Option<SendError>,
    /// How the last TCP connection to it has gone. The node tries one when UDP gets no answer.
    pub tcp: Option<Result<(), ErrorKind>>,
}

pub fn explain(peer: &str, evidence: Evidence) -> Fault {
    let port = evidence.address.port();
    let open_port = format!(
        "let port {port} in for UDP and TCP: there with `sudo ufw allow {port}` or the like, and at its \
         provider or router"
    );
    let (cause, remedy) = match (evidence.tcp, evidence.udp) {
        _ if evidence.is_in_mesh => (
            "that is an address within the mesh".into(),
            "name the host's address on the Internet or the LAN, with `tunhop set peers=HOST`".into(),
        ),
        (Some(Ok(())), Some(SendError::Refused)) => (
            format!("another program has its port {port}"),
            "name the port that `tunhop status` shows there as `listen`, with `tunhop set \
             peers=HOST:PORT`"
                .into(),
        ),
        (Some(Ok(())), _) => (
            "its port is open, so it has another secret or has revoked this node".into(),
            "`tunhop doctor` there tells of a wrong secret; get a new invitation for `tunhop join \
             --force`"
                .into(),
        ),
        (Some(Err(ErrorKind::ConnectionRefused)), _) | (_, Some(SendError::Refused)) => (
            format!("the host is there, but nothing listens on port {port}"),
            "start tunhop there, or name the right port with `tunhop set peers=HOST:PORT`; a firewall may \
             also reject it"
                .into(),
        ),
        (Some(Err(ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable)), _) => (
            "there is no route to its network".into(),
            "check this host's connection; a private address works only on its own LAN".into(),
        ),
        (Some(Err(ErrorKind::PermissionDenied)), _) => ("a firewall prohibits it".into(), open_port),
        (Some(Err(ErrorKind::HostUnreachable)), _) | (_, Some(SendError::Unreachable)) => (
            "no host is at that address, or a firewall says so".into(),
            "check the address and that the host is on; `tunhop set peers=HOST` names another".into(),
        ),
        (Some(Err(ErrorKind::TimedOut)), _) if evidence.is_on_link => {
            (format!("the host is there, but a firewall drops what is sent to port {port}"), open_port)
        }
        (Some(Err(ErrorKind::TimedOut)), _) => {
            ("nothing at all comes back, so a firewall drops it or the host is off".into(), open_port)
        }
        _ => (
            "the cause is not known yet".into(),
            format!(
                "ask again in 10 s; check that it runs in this mesh, and that {} is open to UDP",
                evidence.address
            ),
        ),
    };
    Fault { cause: format!("{peer} does not answer: {cause}"), remedy }
}
