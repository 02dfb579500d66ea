//! An invited member with none of the agent's scruples. It relays as any node does, tries to read all that
//! it relays, and obeys lines on its standard input:
//!
//! - `send SOURCE DESTINATION TEXT`: a UDP packet to port 9000, from any address
//! - `announce PREFIX`
//! - `revoke NAME`: with a signature of its own making
//! - `report`: prints how many frames it has relayed, and how many it could read

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::forward::firewall::Conntrack;
use crate::forward::{Arrival, Forwarder, Report, Run, Sink};
use crate::node::Node;
use crate::overlay::Gate;
use crate::overlay::frame::{Kind, RELAY_OVERHEAD};
use crate::packet::{Ecn, Offload};
use crate::time::Time;
use crate::trust::{Identity, Invitation, Secret};

const PORT: u16 = 6980;
const LIFETIME: Duration = Duration::from_secs(120);

struct Wire {
    socket: UdpSocket,
    reports: VecDeque<Report>,
}

impl Sink for Wire {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        for run in runs {
            buffer[run.bytes.clone()]
                .chunks(run.stride)
                .for_each(|it| drop(self.socket.send_to(it, run.endpoint.remote)));
        }
    }

    fn deliver(&mut self, _: Offload, _: &[u8]) {}

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}

pub fn run(invitation: Invitation) -> Result<()> {
    let (start, Invitation { mesh, certificate, key, defaults }) = (Instant::now(), invitation);
    let now = || Time::ZERO + start.elapsed();
    let mut forwarder =
        Forwarder::new(Gate::new(&mesh), Arc::default(), Arc::new(Conntrack::new([0; 16])), PORT, false);
    let identity = Identity { mesh, certificate, key: key.context("the invitation has no key")?, started: 0 };
    let mut settings = crate::node::Settings::default();
    settings.overlay.direct_paths = false;
    let mut node = Node::new(now(), identity, settings, [1; 32], Arc::default());
    let peers = defaults.iter().filter(|(key, _)| key == "peers").flat_map(|(_, peers)| peers.split(','));
    node.set_peers(
        now(),
        peers.map(|peer| peer.parse().map(|peer: SocketAddr| vec![peer])).collect::<Result<_, _>>()?,
    );

    let mut wire = Wire { socket: UdpSocket::bind(("0.0.0.0", PORT))?, reports: VecDeque::new() };
    wire.socket.set_read_timeout(Some(Duration::from_millis(5)))?;
    let (order, orders) = mpsc::channel();
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| order.send(line))
    });
    let (mut relayed, mut read, mut buffer) = (0, 0, [0; 2048]);
    while start.elapsed() < LIFETIME {
        if let Ok((length, from)) = wire.socket.recv_from(&mut buffer) {
            let datagram = &mut buffer[..length];
            if Kind::of(datagram) == Ok(Kind::RelayedPacket) {
                relayed += 1;
                read += usize::from(can_read(&node, &datagram[RELAY_OVERHEAD..]));
            }
            let arrival = Arrival { now: now(), from: from.into(), ecn: Ecn::default() };
            forwarder.inbound(node.table(), arrival, datagram, length, &mut wire);
        }
        match orders.try_recv().unwrap_or_default().split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["send", source, destination, text] => {
                let packet = udp(source.parse()?, destination.parse()?, text)?;
                forwarder.outbound(now(), node.table(), Offload::None, &packet, &mut wire);
            }
            ["announce", prefix] => node.set_announced(now(), vec![prefix.parse()?]),
            ["revoke", name] => {
                let victim =
                    node.known_members().find(|member| member.name().is(name)).context("no such member")?;
                node.revoke(now(), vec![Secret::from_random([7; 32]).revoke(victim)]).ok();
            }
            ["report"] => println!("relayed {relayed}, read {read}."),
            _ => bail!("no such order"),
        }
        wire.reports.drain(..).for_each(|report| node.handle_report(now(), report));
        node.handle_timeout(now());
        forwarder.release_held(now(), node.table(), &mut wire);
        forwarder.flush(&mut wire);
        std::iter::from_fn(|| node.poll_transmit())
            .for_each(|it| drop(wire.socket.send_to(&it.frame, it.to.remote)));
        while node.poll_event().is_some() {}
    }
    Ok(())
}

/// By any key that it has, or because the test's text is there in the clear.
fn can_read(node: &Node, frame: &[u8]) -> bool {
    node.table().sessions.values().any(|session| session.decrypt(&mut frame.to_vec()).is_ok())
        || frame.windows(7).any(|window| window == b"private")
}

fn udp(source: IpAddr, destination: IpAddr, text: &str) -> Result<Vec<u8>> {
    let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) else { bail!("only IPv4") };
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv4(source.octets(), destination.octets(), 64)
        .udp(9000, 9000)
        .write(&mut packet, text.as_bytes())?;
    Ok(packet)
}
