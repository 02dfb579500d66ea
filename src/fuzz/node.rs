//! The targets `frames`, `handshakes`, `signed`, `rotation` and `node`, which run a whole node beside a
//! member that sends anything.

use std::net::Ipv4Addr;
use std::sync::LazyLock;
use std::time::Duration;

use super::members::{ROTATION, ipv4, member, secret};
use super::olsr::Variant;
use super::pair::{GROUP, PEER, Pair, TARGET};
use super::{offload, olsr, series, steps};
use crate::cursor::{Cursor, put_address, with_length};
use crate::olsr::Mode;
use crate::olsr::wire::{self, Family, Message, Packet, Sequence, Stamp, Stamped, Validity};
use crate::overlay::frame::{Kind, RelayHeader};
use crate::overlay::{Envelope, Gate};
use crate::packet::Offload;
use crate::trust::{AddressClaim, BootId, Rotation};

/// The size of the tag with which the [`Gate`] ends a handshake frame.
const GATE_TAG_SIZE: usize = 32;
/// The first byte of a control frame's payload that holds an OLSR packet.
const CONTROL_OLSR: u8 = 5;
/// The same for one that holds items of a rotation.
const CONTROL_ROTATION: u8 = 11;
const SIGNATURE_SIZE: usize = 64;
/// These are the offsets of the last bytes of addresses in IP headers.
const IPV4_SOURCE_END: usize = 15;
const IPV4_DESTINATION_END: usize = 19;
const IPV6_DESTINATION_END: usize = 39;
/// A member that the target has never heard of.
const ABSENT_MEMBER: u8 = 3;

static GATE: LazyLock<Gate> = LazyLock::new(|| Gate::new(&secret().mesh()));

/// What a step does with its bytes. The discriminant is the step's code.
#[derive(Clone, Copy)]
enum Action {
    /// Sends them to the target as they are.
    Raw,
    /// Seals them with the peer's keys first. The first byte is the frame's kind.
    Sealed,
    /// Seals a kind and a relay header, and sends the rest behind that as it is.
    Relayed,
    /// Works like `Relayed`, and seals the frame that is carried too.
    RelayedSealed,
    /// Sends several frames as one run. The bytes are a payload's size, a kind, and the payloads.
    Run,
    /// Works like `Run`, after a kind and a relay header that the frames then share.
    RelayedRun,
    /// Sends them as a handshake frame that passes the gate.
    Gated,
    /// Gives them to the target as a read of its TUN device.
    FromHost,
    /// Lets time pass. The first byte says how much.
    Wait,
    /// Sends them as an OLSR packet.
    Routing,
    /// Sends them as an OLSR message that the peer has signed. They are its type, its Vtime, whether it has a
    /// stamp, its version's count (4 bytes), its part and parts (1 byte each), and its body.
    Signed,
    /// Sends them as a multicast packet that the peer has signed.
    Multicast,
    /// Sends them as a succession and as a ticket, which the authorities have signed.
    Authorised,
}

impl Action {
    const ALL: [Self; 13] = [
        Self::Raw,
        Self::Sealed,
        Self::Relayed,
        Self::RelayedSealed,
        Self::Run,
        Self::RelayedRun,
        Self::Gated,
        Self::FromHost,
        Self::Wait,
        Self::Routing,
        Self::Signed,
        Self::Multicast,
        Self::Authorised,
    ];
    const OF_ROUTING: [Self; 3] = [Self::Wait, Self::Routing, Self::Signed];
    const OF_ROTATION: [Self; 4] = [Self::Authorised, Self::Sealed, Self::Gated, Self::Wait];
    const OF_FRAMES: [Self; 6] =
        [Self::Raw, Self::Sealed, Self::Relayed, Self::RelayedSealed, Self::Run, Self::RelayedRun];

    /// Carries the action out. Returns `None`, and does nothing, if the bytes do not suit it.
    fn apply(self, pair: &mut Pair, bytes: &[u8]) -> Option<()> {
        match self {
            Self::Raw => pair.send_to_target(bytes.to_vec()),
            Self::Sealed => pair.send_to_target(pair.seal(bytes)?),
            Self::Relayed => {
                let (relay_header, carried) = split_relay_header(bytes)?;
                pair.send_to_target([&pair.seal(relay_header)?, carried].concat());
            }
            Self::RelayedSealed => {
                let (relay_header, carried) = split_relay_header(bytes)?;
                let carried = pair.seal(carried)?;
                let position_in_batch = vec![0];
                pair.send_to_target([pair.seal(relay_header)?, position_in_batch, carried].concat());
            }
            Self::Run => send_run(pair, None, bytes)?,
            Self::RelayedRun => {
                let (relay_header, carried) = split_relay_header(bytes)?;
                send_run(pair, Some(pair.seal(relay_header)?), carried)?;
            }
            Self::Gated => {
                let frame = [bytes, &[0; GATE_TAG_SIZE]].concat();
                let (envelope, _) = Envelope::parse(&frame).ok()?;
                pair.send_to_target(GATE.emit(&envelope));
            }
            Self::FromHost => {
                let (header, packet) = bytes.split_first_chunk()?;
                pair.send_from_targets_host(Offload::from_header(header).ok()?, packet);
            }
            // Squaring spreads the rounds from milliseconds to about a minute.
            Self::Wait => pair.run(3, Duration::from_millis(u64::from(*bytes.first()?).pow(2))),
            Self::Routing => {
                pair.send_to_target(pair.seal(&[&[Kind::Control as u8, CONTROL_OLSR], bytes].concat())?)
            }
            Self::Signed => {
                let messages = pair.sign(parse_own_message(bytes)?).into_messages().collect();
                Self::Routing.apply(pair, &Packet { sequence: Sequence(0), messages }.emit());
            }
            Self::Multicast => {
                let payload = pair.sign_packet(bytes)?;
                Self::Sealed.apply(pair, &[&[Kind::Multicast as u8], &payload[..]].concat());
            }
            Self::Authorised => {
                let items =
                    Rotation::sign_anything(&secret(), &ROTATION.0, bytes).map(|item| with_length(&item));
                let message = [&[Kind::Control as u8, CONTROL_ROTATION, 2], &items.concat()[..]].concat();
                pair.send_to_target(pair.seal(&message)?);
            }
        }
        Some(())
    }

    /// Encodes a step with this action, for a seed.
    fn step(self, bytes: &[u8]) -> Vec<u8> {
        steps::emit(self as u8, bytes)
    }
}

/// Carries out [`Action::Run`], with a sealed relay header and a position before each frame if one is given.
fn send_run(pair: &mut Pair, relay_header: Option<Vec<u8>>, bytes: &[u8]) -> Option<()> {
    let &[size, kind, ref payloads @ ..] = bytes else { return None };
    let mut datagrams = Vec::new();
    for (position, payload) in (0..=u8::MAX).zip(payloads.chunks(usize::from(size).max(1))) {
        let prefix = relay_header.as_ref().map_or(Vec::new(), |header| [&header[..], &[position]].concat());
        datagrams.push([prefix, pair.seal(&[&[kind], payload].concat())?].concat());
    }
    pair.send_run_to_target(datagrams.concat(), datagrams.first()?.len());
    Some(())
}

/// Reads the bytes of [`Action::Signed`].
fn parse_own_message(bytes: &[u8]) -> Option<Stamped> {
    let mut input = Cursor(bytes);
    let [kind, validity, is_stamped] = input.array().ok()?;
    let count = input.u32().ok()?;
    let [part, parts] = input.array().ok()?.map(u16::from);
    let stamp = Stamp { version: u64::from(count) << u32::BITS, part, parts, handed_over: false };
    let message = Message {
        kind: wire::Kind(kind),
        validity: Validity(validity),
        originator: ipv4(PEER).into(),
        ttl: Message::FLOOD_TTL,
        hops: 0,
        sequence: Sequence(count as u16),
        body: input.0.into(),
    };
    Some(Stamped { stamp: (is_stamped % 2 == 1).then_some(stamp), signature: None, message })
}

/// Splits off a frame's kind and its relay header.
fn split_relay_header(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    bytes.split_at_checked(1 + RelayHeader::SIZE)
}

/// Runs the steps in `input`. Each step's code picks one of `actions`.
fn run_steps(pair: &mut Pair, input: &[u8], actions: &[Action]) {
    for step in steps::parse(input) {
        actions[usize::from(step.code) % actions.len()].apply(pair, step.bytes);
    }
    pair.finish();
}

/// Runs the steps in `steps`, which are a part of `input`, on a pair that has a link.
fn run_linked(input: &[u8], mode: Mode, steps: &[u8], actions: &[Action]) {
    series::run(input, mode, Pair::linked, |mut pair| {
        run_steps(&mut pair, steps, actions);
        pair.is_linked().then_some(pair)
    });
}

/// Does the same in the routing mode that the first byte picks.
fn run_in_any_mode(input: &[u8], actions: &[Action]) {
    let Some((&mode, steps)) = input.split_first() else { return };
    let (_, mode) = Mode::ALL[usize::from(mode) % Mode::ALL.len()];
    run_linked(input, mode, steps, actions);
}

/// Sends frames to a node that has a link.
pub fn frames(input: &[u8]) {
    run_linked(input, Mode::Olsr, input, &Action::OF_FRAMES);
}

/// Sends handshake frames to a node that has no peer. Its keys come from a seed, so at the start of a series
/// recorded frames make a whole handshake.
pub fn handshakes(input: &[u8]) {
    series::run(input, Mode::Olsr, Pair::new, |mut pair| {
        for step in steps::parse(input) {
            Action::Gated.apply(&mut pair, step.bytes);
        }
        pair.finish_alone();
        Some(pair)
    });
}

/// Sends routing messages, with and without a true signature, to a node that has a link.
pub fn signed(input: &[u8]) {
    run_in_any_mode(input, &Action::OF_ROUTING);
}

/// Sends the items of a rotation, and the frames by which a member catches up, to a node that has a link.
/// Once it has moved, gated frames are under its former key.
pub fn rotation(input: &[u8]) {
    run_linked(input, Mode::Olsr, input, &Action::OF_ROTATION);
}

/// Returns a whole rotation, alone and followed by each frame of a member that catches up.
pub fn rotation_seeds() -> Vec<Vec<u8>> {
    let [authorised, sealed, gated] = [0, 1, 2];
    let (_, rotation) = &*ROTATION;
    let unsigned =
        |item: &[u8], signatures| steps::emit(authorised, &item[..item.len() - signatures * SIGNATURE_SIZE]);
    let successions = rotation.successions().map(|item| unsigned(item, 2));
    let whole = Vec::from_iter(successions.chain(rotation.tickets().map(|item| unsigned(item, 1)))).concat();
    let mut seeds =
        vec![whole.clone(), steps::emit(sealed, &[Kind::Control as u8, 12, 0, 0, 0, 0, 0, 0, 0, 1, 1])];

    let mut pair = Pair::new(Mode::Olsr);
    pair.rotate_target(rotation.clone());
    pair.run(2, Duration::from_millis(10));
    for frame in pair.sent_by_peer() {
        let step = steps::emit(gated, &frame[..frame.len() - GATE_TAG_SIZE]);
        seeds.extend([[&whole[..], &step].concat(), step]);
    }
    seeds
}

/// Does anything at all to a node that has a link.
pub fn whole(input: &[u8]) {
    run_in_any_mode(input, &Action::ALL);
}

/// Returns, for each mode, every OLSR packet that the peer sends at its start, and its messages
/// to be signed anew.
pub fn signed_seeds() -> Vec<Vec<u8>> {
    let [routing, signed] = [1, 2];
    let mut seeds = Vec::new();
    for (_, mode) in Mode::ALL {
        let mut add = |code, bytes: &[u8]| seeds.push([vec![mode as u8], steps::emit(code, bytes)].concat());
        let mut pair = Pair::linked(mode);
        pair.run(30, Duration::from_millis(100));
        for packet in pair.olsr_sent_by_peer() {
            add(routing, packet);
            let messages = Packet::parse(Family::V4, packet).expect("the peer's packets are valid").messages;
            for (stamp, message) in Stamped::pair(&messages).filter(|(_, message)| message.kind.is_signed()) {
                let header =
                    [message.kind.0, message.validity.0, stamp.is_some().into(), 0x70, 0, 0, 0, 0, 1];
                add(signed, &[&header, &message.body[..]].concat());
            }
        }
        for kind in (0..=u8::MAX).filter(|&kind| wire::Kind(kind).is_signed()) {
            add(
                signed,
                &[&[kind, 0x86, kind, 0x70, 0, 0, 0, 0, 1][..], &ipv4(TARGET).octets().repeat(2)].concat(),
            );
        }
    }
    seeds
}

/// Returns the peer's side of one handshake.
pub fn handshake_seeds() -> Vec<Vec<u8>> {
    let mut pair = Pair::new(Mode::Olsr);
    pair.run(6, Duration::from_millis(10));
    let mut seed = Vec::new();
    for frame in pair.sent_by_peer() {
        let is_handshake = frame[0] <= Kind::Finish as u8;
        if is_handshake {
            seed.extend(Action::Gated.step(&frame[..frame.len() - GATE_TAG_SIZE]));
        }
    }
    vec![seed]
}

/// Returns each sample packet sent directly, through a relay, in a run and in a bundle, each control message,
/// and a frame in pieces.
pub fn frame_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for packet in offload::sample_packets() {
        let unsummed = sealed_step(Kind::UnsummedPacket, &packet);
        seeds.push([sealed_step(Kind::Packet, &packet), unsummed.clone(), unsummed].concat());
        for destination in [TARGET, PEER, ABSENT_MEMBER] {
            seeds.push(relayed_step(destination, &packet));
        }
        let run = [&[packet.len() as u8, Kind::UnsummedPacket as u8], &packet.repeat(3)[..]].concat();
        seeds.push(Action::Run.step(&run));
        for destination in [TARGET, PEER] {
            seeds.push(Action::RelayedRun.step(&[relay_header(destination, 3), run.clone()].concat()));
        }
        let bundled = [&(packet.len() as u16).to_be_bytes(), &packet[..]].concat();
        seeds.push(sealed_step(Kind::Bundle, &bundled.repeat(2)));
    }
    for control in sample_controls() {
        seeds.push(sealed_step(Kind::Control, &control));
    }
    // Each piece has the frame's number (2 bytes), its position, the count of pieces, and its share of the
    // frame.
    let piece = |position| sealed_step(Kind::PacketPiece, &[0, 1, position, 2, Kind::Packet as u8, 0, 0]);
    seeds.push([piece(0), piece(1)].concat());
    seeds
}

fn sealed_step(kind: Kind, payload: &[u8]) -> Vec<u8> {
    Action::Sealed.step(&[&[kind as u8], payload].concat())
}

/// Returns a step that sends `packet` from the peer to member `destination`, by way of the target.
fn relayed_step(destination: u8, packet: &[u8]) -> Vec<u8> {
    Action::RelayedSealed.step(&[&relay_header(destination, 1)[..], &[Kind::Packet as u8], packet].concat())
}

/// Returns the kind and the relay header for this many `frames` from the peer to member `destination`.
fn relay_header(destination: u8, frames: u8) -> Vec<u8> {
    let hops_left = 9;
    [
        &[Kind::RelayedPacket as u8][..],
        &ipv4(PEER).octets(),
        &ipv4(destination).octets(),
        &[hops_left, frames],
    ]
    .concat()
}

/// Returns the payloads of some control frames, laid out as docs/protocol.md says.
fn sample_controls() -> [Vec<u8>; 9] {
    let absent = member(ABSENT_MEMBER).certificate;
    let revoked = secret().revoke(absent.key, absent.name());
    let conflicting = AddressClaim::new(&member(TARGET), BootId([9; 8]));

    let goodbye = vec![2];
    let probe = vec![3, 0, 0, 0, 1, 3];
    let reply = vec![4, 0, 0, 0, 1, 1, 4, 192, 0, 2, 1, 0, 9];
    let endpoint_offer = vec![6, 0, 1, 4, 192, 0, 2, 1, 0, 9];
    let revocations = [vec![7, 1], with_length(revoked.encoded())].concat();
    let revocation_digest = vec![8, 0, 0, 0, 0, 0, 0, 0, 1, 1];
    let address_claim = [vec![9], with_length(conflicting.encoded())].concat();
    let inquiry = vec![10, 0, 0, 0, 0, 1, 1, 10, 44, 0, 2];
    let joins = [&[13, 10, 44, 0, 1, 4, 239, 1, 2, 3][..], &1u128.to_be_bytes()].concat();
    [goodbye, probe, reply, endpoint_offer, revocations, revocation_digest, address_claim, inquiry, joins]
}

/// Returns OLSR traffic for each mode, and then the frame seeds and outgoing packets spread over the modes.
pub fn whole_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    // The overlay runs OLSR over IPv4, which every other seed has.
    for olsr_seed in olsr::seeds().iter().step_by(2).take(Mode::ALL.len()) {
        seeds.push(routing_seed(olsr_seed));
    }
    let outgoing = offload::sample_packets().into_iter().map(outgoing_steps);
    for (index, steps) in frame_seeds().into_iter().chain(outgoing).chain(multicast_seeds()).enumerate() {
        let mode = (index % Mode::ALL.len()) as u8;
        seeds.push([vec![mode], steps].concat());
    }
    seeds
}

/// Returns steps in which the peer and the target's host each send a sample packet to a group,
/// and to a broadcast address.
fn multicast_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for mut packet in offload::sample_packets().into_iter().filter(|packet| packet[0] >> 4 == 4) {
        for destination in [GROUP, Ipv4Addr::BROADCAST.into()] {
            let mut address = Vec::new();
            put_address(&mut address, destination);
            packet[IPV4_SOURCE_END + 1..=IPV4_DESTINATION_END].copy_from_slice(&address);
            let mut read = offload::tun_read(&packet);
            read[Offload::HEADER_SIZE + IPV4_SOURCE_END] = TARGET;
            let steps =
                [Action::Multicast.step(&packet), Action::FromHost.step(&read), Action::Wait.step(&[5])];
            seeds.push(steps.concat());
        }
    }
    seeds
}

/// Turns a seed of the `olsr` target into one that sends the same packets in control frames.
fn routing_seed(olsr_seed: &[u8]) -> Vec<u8> {
    let mut seed = vec![Variant(olsr_seed[0]).protocol()];
    for step in steps::parse(&olsr_seed[1..]) {
        seed.extend(Action::Routing.step(step.bytes));
        seed.extend(Action::Wait.step(&[9]));
    }
    seed
}

/// Returns steps in which the target's host sends a sample packet, readdressed to the peer so that it goes
/// out.
fn outgoing_steps(packet: Vec<u8>) -> Vec<u8> {
    let is_ipv4 = packet[0] >> 4 == 4;
    let destination_end = if is_ipv4 { IPV4_DESTINATION_END } else { IPV6_DESTINATION_END };
    let mut read = offload::tun_read(&packet);
    read[Offload::HEADER_SIZE + destination_end] = PEER;
    [Action::FromHost.step(&read), Action::Wait.step(&[5])].concat()
}
