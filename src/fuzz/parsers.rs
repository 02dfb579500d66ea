//! Targets that need no session.

use std::net::IpAddr;
use std::time::Duration;

use super::{member, secret, step, steps};
use crate::agent::control::{InviteRequest, Question, Request};
use crate::config::Setting;
use crate::forward::firewall::Rule;
use crate::olsr::wire::{Family, Packet};
use crate::olsr::{Dialect, Mode, Router, Settings};
use crate::packet::{IpHeader, Offload, for_each_wire_packet};
use crate::plain::{self, frame, hop};
use crate::time::Time;
use crate::trust::{self, AddressClaim, Group, INVITATION, Invitation, Name, PublicKey, Secret};

const VARIANTS: u8 = 12;

fn router(variant: u8, number: u8) -> (Router, IpAddr) {
    let address = member_address(variant, number);
    let settings = match usize::from(variant / 2 % 6) {
        mode @ 0..4 => Settings { mode: Mode::ALL[mode].1, cluster_radius: 1, ..Settings::default() },
        4 => plain::routing(
            &Settings { hysteresis: Some(Default::default()), ..Settings::default() },
            Dialect::Rfc,
        ),
        _ => plain::routing(&Settings::default(), Dialect::Lq),
    };
    (Router::new(Time::ZERO, address, &[], settings, number.into()), address)
}

fn member_address(variant: u8, number: u8) -> IpAddr {
    if variant.is_multiple_of(2) {
        [10, 44, 0, number].into()
    } else {
        [0xfd44, 0, 0, 0, 0, 0, 0, number.into()].into()
    }
}

/// The first byte picks a mode or dialect and a family. Each step is a wait, and a packet from one of two neighbours.
pub fn olsr(input: &[u8]) {
    let Some((&variant, input)) = input.split_first() else { return };
    let ((mut router, own), mut now) = (router(variant, 1), Time::ZERO);
    for (kind, packet) in steps(input) {
        // The length is set right, which a mutation would seldom do.
        let packet = [&(packet.len() as u16).to_be_bytes(), packet.get(2..).unwrap_or_default()].concat();
        if let Ok(parsed) = Packet::parse(Family::of(own), &packet) {
            assert_eq!(parsed.emit(), packet);
        }
        now = now + Duration::from_millis(u64::from(kind >> 1).pow(2) * 4);
        router.handle_packet(now, own, member_address(variant, 2 + (kind & 1)), &packet).ok();
        router.handle_timeout(now);
        while let Some(sent) = router.poll_transmit() {
            assert!(Packet::parse(Family::of(own), &sent.packet).is_ok());
        }
    }
    let routes = router.routes();
    assert!(!routes.hosts.contains_key(&own));
    drop((router.gateways(&routes), router.bridges(&routes), router.known_links()));
}

/// What the first of a chain of four hears from the second.
pub fn olsr_seeds() -> Vec<Vec<u8>> {
    let seed = |variant| {
        let (mut chain, mut seed) = ([1, 2, 3, 4].map(|number| router(variant, number)), vec![variant]);
        let networks = ["192.0.2.0/24", "2001:db8::/32"].map(|text| text.parse().expect("a prefix"));
        chain[3].0.set_networks(Time::ZERO, &networks);
        chain[2].0.set_bridged(Time::ZERO, &networks);
        chain[1].0.set_node_info(Time::ZERO, vec![1; 8]);
        for (tick, index) in (0..30).flat_map(|tick| (0..4).map(move |index: usize| (tick, index))) {
            let (now, from) = (Time::ZERO + Duration::from_millis(tick * 400), chain[index].1);
            chain[index].0.request_route(member_address(variant, 4 - index as u8));
            chain[index].0.handle_timeout(now);
            while let Some(sent) = chain[index].0.poll_transmit() {
                seed.extend(step(20, &sent.packet).into_iter().filter(|_| index == 1));
                for (_, (hearer, own)) in
                    chain.iter_mut().enumerate().filter(|(other, _)| other.abs_diff(index) == 1)
                {
                    hearer.handle_packet(now, *own, from, &sent.packet).ok();
                }
            }
        }
        seed
    };
    (0..VARIANTS).map(seed).collect()
}

/// As text, as the bytes behind a right checksum, and as the bytes behind a right signature.
pub fn invitations(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    drop((text.parse::<Secret>(), text.parse::<PublicKey>(), trust::redact(&text)));
    for text in [&*text, &trust::encode(INVITATION, input)] {
        if let Ok(invitation) = text.parse::<Invitation>() {
            assert_eq!(invitation.to_text().parse(), Ok(invitation));
        }
    }
    let (mesh, [certificate, revocation]) = (secret().mesh(), secret().sign_anything(input));
    drop((
        mesh.verify(&certificate),
        mesh.verify_revocation(&revocation),
        AddressClaim::parse(&mesh, input).map(|it| it.is_signed()),
    ));
}

pub fn invitation_seeds() -> Vec<Vec<u8>> {
    let own = member(1);
    let (address_claim, revocation) =
        (AddressClaim::new(&own, trust::BootId([1; 8])), secret().revoke(&own.certificate));
    let unsigned =
        [own.certificate.encoded(), revocation.encoded()].map(|signed| signed[..signed.len() - 64].to_vec());
    let words = [secret().to_text().to_string(), own.certificate.key.to_string()];
    let defaults = vec![("peers".into(), "192.0.2.1:6980".into())];
    let text =
        Invitation { mesh: own.mesh, certificate: own.certificate, key: Some(own.key), defaults }.to_text();
    let content = trust::decode(INVITATION, &text).expect("it is whole").to_vec();
    [text.as_bytes().into(), content, address_claim.encoded().into()]
        .into_iter()
        .chain(unsigned)
        .chain(words.map(Vec::from))
        .collect()
}

/// As a TUN gives it, and as a packet socket does.
pub fn offload(input: &[u8]) {
    let cut = |offload: Offload, packet: &[u8]| {
        let each = |plain: &[u8]| assert!(plain.len() <= packet.len());
        if for_each_wire_packet(offload, packet, &mut Vec::new(), each).is_ok()
            && IpHeader::parse(packet).is_ok()
        {
            frame::wrap(&mut Vec::new(), [[2; 6]; 2], offload, packet);
        }
    };
    if let Some((Ok(offload), packet)) =
        input.split_first_chunk().map(|(header, packet)| (Offload::parse(header), packet))
    {
        cut(offload, packet);
    }
    if let Ok(frame) = frame::Frame::parse(input) {
        let frame::Frame { offload, ref header, packet, .. } = frame;
        cut(offload, packet);
        drop((frame.datagram(), hop::echo_reply(header, packet)));
        hop::take(header, &mut packet.to_vec());
        assert!(!header.may_fragment || hop::fragments(header, packet, 100).all(|piece| piece.len() <= 100));
    }
}

/// UDP, TCP and an echo request, in each family, from member 2 to member 1.
pub fn packets() -> Vec<Vec<u8>> {
    use etherparse::PacketBuilder;
    let of_kind = |(is_v6, kind)| {
        let (mut packet, payload) = (Vec::new(), &[7; 150]);
        let octets = |number| std::net::Ipv6Addr::new(0xfd44, 0, 0, 0, 0, 0, 0, number).octets();
        let ip = if is_v6 {
            PacketBuilder::ipv6(octets(2), octets(1), 9)
        } else {
            PacketBuilder::ipv4([10, 44, 0, 2], [10, 44, 0, 1], 9)
        };
        let written = match kind {
            0 => ip.udp(1, 53).write(&mut packet, payload),
            1 => ip.tcp(1, 22, 0, 0).ack(1).write(&mut packet, payload),
            _ if is_v6 => ip.icmpv6_echo_request(1, 1).write(&mut packet, payload),
            _ => ip.icmpv4_echo_request(1, 1).write(&mut packet, payload),
        };
        written.map(|()| packet).expect("it is short")
    };
    [false, true].into_iter().flat_map(|is_v6| [(is_v6, 0), (is_v6, 1), (is_v6, 2)]).map(of_kind).collect()
}

pub fn offload_seeds() -> Vec<Vec<u8>> {
    let forms = |packet: Vec<u8>| {
        let header = IpHeader::parse(&packet).expect("it is whole");
        let offload = header.transport().map_or(Offload::None, |transport| Offload::Segments {
            transport,
            start: header.size,
            size: 40,
        });
        let mut framed = Vec::new();
        frame::wrap(&mut framed, [[2; 6]; 2], offload, &packet);
        [[&offload.emit(&packet)[..], &packet].concat(), framed]
    };
    packets().into_iter().flat_map(forms).collect()
}

/// A request's line, and each parser that its texts reach.
pub fn control(input: &[u8]) {
    let Ok(request) = serde_json::from_slice::<Request>(input) else { return };
    let written = serde_json::to_vec(&request).expect("a request can be written");
    assert!(serde_json::from_slice::<Request>(&written).is_ok());
    let texts = match request {
        Request::Ask(Question::Invite(InviteRequest { name, groups, key, peers, addresses, .. })) => {
            addresses.into_iter().for_each(|subnet| _ = trust::free_address(subnet, 7, |_| false));
            [vec![name], groups, Vec::from_iter(key), peers].concat()
        }
        Request::Ask(Question::Revoke(text) | Question::Find(text)) => vec![text],
        _ => Vec::new(),
    };
    for text in texts {
        drop((
            text.parse::<Name>(),
            text.parse::<Group>(),
            text.parse::<PublicKey>(),
            Rule::parse(&text),
            crate::stack::HostPort::parse(&text),
        ));
        assert!(!crate::config::harmless(&text).contains('\x1b'));
    }
}

pub fn control_seeds() -> Vec<Vec<u8>> {
    let own = member(1).certificate;
    let invite = InviteRequest {
        name: "bob".into(),
        addresses: own.claims.addresses.clone(),
        groups: vec!["ops".into()],
        grants: own.claims.grants.clone(),
        key: Some(own.key.to_string()),
        peers: vec!["[::1]:7".into()],
    };
    let inquiry = Question::Inquire { to: own.shown_address(), about: None };
    let questions = [
        Question::Status,
        Question::Invite(invite),
        Question::Find("group:a=1-2/tcp@10.0.0.0/8".into()),
        inquiry,
    ];
    questions
        .map(Request::Ask)
        .iter()
        .chain([&Request::Exec])
        .map(|it| serde_json::to_vec(it).expect("a request can be written"))
        .collect()
}
