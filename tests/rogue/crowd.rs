//! Fills a real node's tables for the benchmark: one member that claims to have many neighbours,
//! each with a valid certificate and prefixes of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnetwork::IpNetwork;

use crate::node::directory;
use crate::olsr::wire::{
    Bytes, Family, Hello, Hna, Kind, LinkBlock, LinkCode, LinkType, Message, NeighborType, Packet, Sequence,
    Validity,
};
use crate::overlay::{self, Event, Overlay, Via, frame};
use crate::trust::{AddressClaim, BootId, Claims, Entropy, Identity, NodeKey, Secret};
use crate::{olsr, time};

const LIFETIME: Duration = Duration::from_secs(600);

fn member(secret: &Secret, number: u32) -> Result<Identity> {
    let address = IpNetwork::new(Ipv4Addr::from_bits(0x0a2c_8000 + number).into(), 16)?;
    Ok(secret.enroll(
        NodeKey::from_random([1; 32]),
        Claims::of_secret_holder(format!("crowd{number}").parse()?, vec![address]),
    ))
}

/// All that the crowd has to say to `peer`, valid for longer than the crowd runs.
fn messages(
    secret: &Secret,
    peer: IpAddr,
    members: u32,
    prefixes_each: u32,
) -> Result<Vec<(IpAddr, Kind, Bytes)>> {
    let (mut messages, mut addresses) = (Vec::new(), Vec::new());
    for number in 0..members {
        let member = member(secret, number)?;
        let mut node_info =
            directory::node_info(&AddressClaim::new(&member, BootId([0; 8])), &[], &Default::default());
        node_info.resize(node_info.len().next_multiple_of(4), 0);
        // Scattered over 198.20.0.0 and up, so that the lookup goes as deep as a real one.
        let prefix = |index: u32| {
            IpNetwork::new(
                Ipv4Addr::from_bits(0xc614_0000 + (number * prefixes_each + index) * 3 * 256).into(),
                24,
            )
        };
        let prefixes: Vec<_> = (0..prefixes_each).map(prefix).collect::<Result<_, _>>()?;
        let address = member.certificate.id.address();
        messages.push((address, Kind::NODE_INFO, node_info.into()));
        messages.extend(
            Hna::of(Family::V4, &prefixes)
                .emit(Family::V4, 1000)
                .into_iter()
                .map(|body| (address, Kind::HNA, body)),
        );
        addresses.push(address);
    }
    let block =
        |neighbor, addresses| LinkBlock { code: LinkCode::new(LinkType::Symmetric, neighbor), addresses };
    let blocks =
        vec![block(NeighborType::Mpr, vec![peer]), block(NeighborType::Symmetric, addresses[1..].to_vec())];
    let hellos =
        Hello { interval: Validity::at_least(LIFETIME), willingness: 3, blocks }.emit(Family::V4, 1000);
    let tcs = olsr::wire::Tc { ansn: Sequence(1), neighbors: addresses[1..].to_vec() }.emit(Family::V4, 1000);
    let own = hellos
        .into_iter()
        .map(|body| (addresses[0], Kind::HELLO, body))
        .chain(tcs.into_iter().map(|body| (addresses[0], Kind::TC, body)));
    Ok(own.chain(messages).collect())
}

pub fn run(secret: &Secret, peer: SocketAddr, members: u32, prefixes_each: u32) -> Result<()> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    let mut overlay =
        Overlay::new(member(secret, 0)?, Default::default(), Entropy::new([1; 32]), Arc::default());
    let (start, mut buffer, via) = (Instant::now(), [0; 2048], Via::Direct(peer.into()));
    let now = || time::Time::ZERO + start.elapsed();
    overlay.set_targets(now(), vec![overlay::Target { addresses: vec![peer], id: None }]);
    let mut has_spoken = false;
    while start.elapsed() < LIFETIME {
        overlay.handle_timeout(now());
        while let Some(event) = overlay.poll_event() {
            // Its first HELLO shows that the peer is ready for ours.
            let Event::Olsr(neighbor, _) = event else { continue };
            if std::mem::replace(&mut has_spoken, true) {
                continue;
            }
            let said = messages(secret, neighbor.address(), members, prefixes_each)?;
            for ((originator, kind, body), sequence) in said.into_iter().zip((0..).map(Sequence)) {
                let message = Message {
                    kind,
                    validity: Validity::at_least(LIFETIME),
                    originator,
                    ttl: 255,
                    hops: 0,
                    sequence,
                    body,
                };
                overlay.send_olsr(None, &Packet { sequence, messages: vec![message] }.emit());
            }
        }
        while let Some(overlay::Transmit { frame, .. }) = overlay.poll_transmit() {
            socket.send_to(&frame, peer)?;
        }
        let Ok(length) = socket.recv(&mut buffer) else { continue };
        let frame = &mut buffer[..length];
        let session = overlay
            .sessions()
            .find(|session| frame::key_index(frame) == Ok(session.terms.local_index))
            .cloned();
        let _ = match session.filter(|_| frame::Kind::of(frame) == Ok(frame::Kind::Control)) {
            Some(session) => {
                session.open(frame).and_then(|payload| overlay.handle_control(now(), &session, via, payload))
            }
            None => overlay.handle_handshake(now(), via, frame),
        };
    }
    Ok(())
}
