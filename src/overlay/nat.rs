//! Tells what kind of NAT this node is behind, from where its neighbours see it (RFC 4787 section 4.1).

use std::net::SocketAddr;

use super::control::PortRole;

/// One neighbour's word on where it sees this node, which is none of the host's own addresses.
#[derive(Clone, Copy)]
pub struct Reflection {
    pub neighbor: SocketAddr,
    pub outside: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NatKind {
    /// The outside port has the number of the node's own.
    PortKeeping,
    /// Several neighbours see one port, of another number.
    EndpointIndependent,
    /// The only neighbour beyond the NAT sees another port, so the NAT may be symmetric.
    PortChanging,
    /// Neighbours see different ports.
    Symmetric,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nat {
    pub kind: NatKind,
    /// Where one neighbour sees this node.
    pub outside: SocketAddr,
}

impl Nat {
    /// Judges the NAT of the first of `reflections`, for a node that listens on `port`.
    ///
    /// A neighbour's own NAT may change the port that it sees, so a majority decides.
    pub fn judge(port: u16, reflections: &[Reflection]) -> Option<Self> {
        let first = reflections.first()?;
        let outside = first.outside;
        let on_this_nat = reflections.iter().filter(|other| other.outside.ip() == outside.ip());
        let mut agreeing = on_this_nat.clone().filter(|other| other.outside == outside);
        let kind = if 2 * agreeing.clone().count() <= on_this_nat.count() {
            NatKind::Symmetric
        } else if outside.port() == port {
            NatKind::PortKeeping
        } else if agreeing.any(|other| other.neighbor.ip() != first.neighbor.ip()) {
            NatKind::EndpointIndependent
        } else {
            NatKind::PortChanging
        };
        Some(Self { kind, outside })
    }

    pub(super) fn role(self) -> PortRole {
        match self.kind {
            NatKind::PortKeeping | NatKind::EndpointIndependent => PortRole::Scanner,
            NatKind::PortChanging | NatKind::Symmetric => PortRole::Opener,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ports_that_neighbours_see_tell_the_kind() {
        let kind = |ports: &[u16]| {
            let reflect = |(host, &port): (u8, &u16)| Reflection {
                neighbor: ([192, 0, 2, host], 6980).into(),
                outside: ([203, 0, 113, 1], port).into(),
            };
            Nat::judge(6980, &Vec::from_iter((1..).zip(ports).map(reflect))).map(|nat| nat.kind)
        };
        assert_eq!(kind(&[]), None);
        assert_eq!(kind(&[6980]), Some(NatKind::PortKeeping));
        assert_eq!(kind(&[4000]), Some(NatKind::PortChanging));
        assert_eq!(kind(&[4000, 4000]), Some(NatKind::EndpointIndependent));
        assert_eq!(kind(&[6980, 6980, 4000]), Some(NatKind::PortKeeping));
        assert_eq!(kind(&[6980, 4000]), Some(NatKind::Symmetric));
    }
}
