//! Fills a real node's tables for the benchmark. One member links to the node and claims to have many
//! neighbours, each with a valid certificate and prefixes of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnetwork::IpNetwork;

use crate::node::members::NodeInfo;
use crate::olsr::wire::{
    Bytes, Family, Hello, Hna, Kind, LinkBlock, LinkCode, LinkType, Message, NeighborType, Packet, Sequence,
    Signature, Stamp, Stamped, Tc, Validity,
};
use crate::overlay::{DropReason, Event, Overlay, Target, Transmit, Via, frame};
use crate::time::Time;
use crate::trust::{AddressClaim, BootId, Claims, Entropy, Identity, NodeKey, Secret};

/// The process ends after this long. Its messages are valid for as long, so none needs a refresh.
const LIFETIME: Duration = Duration::from_secs(600);
const READ_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_DATAGRAM_SIZE: usize = 2048;
const MAX_BODY_SIZE: usize = 1000;
/// The address of member 0, which is the one that speaks for all.
const FIRST_MEMBER: Ipv4Addr = Ipv4Addr::new(10, 44, 128, 0);
const FIRST_PREFIX: Ipv4Addr = Ipv4Addr::new(198, 20, 0, 0);
/// Only every third /24 is announced. The prefixes are thus scattered, and a lookup goes as deep as a real
/// one.
const PREFIX_STRIDE: u32 = 3 * 256;
/// The default willingness of RFC 3626 section 18.8.
const WILL_DEFAULT: u8 = 3;

/// The members that are made up.
pub struct Crowd {
    pub secret: Secret,
    pub members: u32,
    pub prefixes_each: u32,
}

/// All that one member says in one type of message.
struct Statement {
    originator: IpAddr,
    kind: Kind,
    bodies: Vec<Bytes>,
}

impl Crowd {
    fn member(&self, number: u32) -> Result<Identity> {
        let address = IpNetwork::new(member_address(number), 16)?;
        let claims = Claims::of_secret_holder(format!("crowd{number}").parse()?, vec![address]);
        Ok(self.secret.enroll(shared_key(), claims))
    }

    /// Sends all that the crowd has to say to the real node, whose OLSR address is `node`.
    fn introduce(&self, overlay: &mut Overlay, node: IpAddr) -> Result<()> {
        let mut statements = self.links_of_speaker(node);
        for number in 0..self.members {
            statements.extend(self.statements_of(number, node)?);
        }
        let key = shared_key().signer();
        let validity = Validity::at_least(LIFETIME);
        let mut sequence = Sequence(0);
        for Statement { originator, kind, bodies } in statements {
            let parts = bodies.len() as u16;
            for (part, body) in (0..).zip(bodies) {
                let sequence = sequence.advance();
                let message = Message { kind, validity, originator, ttl: u8::MAX, hops: 0, sequence, body };
                let stamp = kind.is_signed().then_some(Stamp { version: 1, part, parts, handed_over: true });
                let signature = stamp.map(|_| Signature::new(&key, 0, 1, stamp, &message).into());
                let messages = Stamped { stamp, signature, message }.into_messages().collect();
                overlay.send_olsr(None, &Packet { sequence, messages }.emit());
            }
        }
        Ok(())
    }

    /// Returns the HELLOs and TCs in which member 0 lists the real node and all the other members.
    fn links_of_speaker(&self, node: IpAddr) -> Vec<Statement> {
        let others: Vec<_> = (1..self.members).map(member_address).collect();
        let block =
            |neighbor, addresses| LinkBlock { code: LinkCode::new(LinkType::Symmetric, neighbor), addresses };
        let hello = Hello {
            interval: Validity::at_least(LIFETIME),
            willingness: WILL_DEFAULT,
            blocks: vec![
                block(NeighborType::Mpr, vec![node]),
                block(NeighborType::Symmetric, others.clone()),
            ],
        };
        let tc = Tc { ansn: Sequence(1), neighbors: others };

        let originator = member_address(0);
        vec![
            Statement { originator, kind: Kind::HELLO, bodies: hello.emit(Family::V4, MAX_BODY_SIZE) },
            Statement { originator, kind: Kind::TC, bodies: tc.emit(Family::V4, MAX_BODY_SIZE) },
        ]
    }

    /// Returns the node info, the link and the HNAs of one member.
    fn statements_of(&self, number: u32, node: IpAddr) -> Result<Vec<Statement>> {
        let originator = member_address(number);
        let claim = AddressClaim::new(&self.member(number)?, BootId([0; 8]));
        let mut node_info = NodeInfo::emit(&claim, &[], &Default::default());
        // The body of an OLSR message is a whole number of 32-bit words.
        node_info.resize(node_info.len().next_multiple_of(4), 0);
        let link =
            Tc { ansn: Sequence(1), neighbors: vec![if number == 0 { node } else { member_address(0) }] };

        let mut prefixes = Vec::new();
        for index in 0..self.prefixes_each {
            let offset = (number * self.prefixes_each + index) * PREFIX_STRIDE;
            prefixes.push(IpNetwork::new(Ipv4Addr::from_bits(FIRST_PREFIX.to_bits() + offset).into(), 24)?);
        }
        let hna = Hna::of(Family::V4, &prefixes);
        Ok(vec![
            Statement { originator, kind: Kind::NODE_INFO, bodies: vec![node_info.into()] },
            Statement { originator, kind: Kind::NEIGHBORS, bodies: link.emit(Family::V4, MAX_BODY_SIZE) },
            Statement { originator, kind: Kind::HNA, bodies: hna.emit(Family::V4, MAX_BODY_SIZE) },
        ])
    }
}

fn shared_key() -> NodeKey {
    NodeKey::from_random([1; 32])
}

fn member_address(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_MEMBER.to_bits() + number).into()
}

/// Links to the real node at `peer`, introduces the crowd, and keeps the link up.
pub fn run(crowd: &Crowd, peer: SocketAddr) -> Result<()> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    let mut overlay =
        Overlay::new(crowd.member(0)?, Default::default(), Entropy::new([1; 32]), Arc::default());
    let start = Instant::now();
    let now = || Time::ZERO + start.elapsed();
    overlay.set_targets(now(), vec![Target { addresses: vec![peer], id: None }]);

    let mut is_introduced = false;
    let mut buffer = [0; MAX_DATAGRAM_SIZE];
    while start.elapsed() < LIFETIME {
        overlay.handle_timeout(now());
        while let Some(event) = overlay.poll_event() {
            // The node's first HELLO shows that it is ready for ours.
            if let Event::Olsr(node, _) = event
                && !is_introduced
            {
                crowd.introduce(&mut overlay, node.address())?;
                is_introduced = true;
            }
        }
        while let Some(Transmit { frame, .. }) = overlay.poll_transmit() {
            socket.send_to(&frame, peer)?;
        }
        if let Ok(length) = socket.recv(&mut buffer) {
            // Any frame that the overlay does not take is of no interest here.
            handle_frame(&mut overlay, now(), Via::Direct(peer.into()), &mut buffer[..length]).ok();
        }
    }
    Ok(())
}

/// Does the packet path's work for control and handshake frames.
fn handle_frame(overlay: &mut Overlay, now: Time, via: Via, frame: &mut [u8]) -> Result<(), DropReason> {
    let key_index = frame::key_index(frame);
    let session = overlay.sessions().find(|session| key_index == Ok(session.terms.local_index)).cloned();
    match session {
        Some(session) if frame::Kind::of(frame) == Ok(frame::Kind::Control) => {
            let payload = session.open(frame)?;
            overlay.handle_control(now, now, &session, via, payload)
        }
        _ => overlay.handle_handshake(now, via, frame),
    }
}
