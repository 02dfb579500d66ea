//! Makes the OLSR packets of a member that lies. tests/rogue sends them to real nodes too.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::olsr::wire::{
    Bridged, Bytes, Costs, Digest, Disclaimer, Family, GroupEntry, GroupRole, Groups, Hello, Hna, Holdings,
    Kind, LinkBlock, LinkCode, LinkType, Message, Mid, NeighborType, Outline, Packet, Receipt, Sequence,
    Signature, Span, Stamp, Stamped, Summary, Tc, Topic, Validity,
};
use crate::trust::{Identity, NodeKey};

/// Every type that the overlay uses or relays, and one that it does not.
const KINDS: [u8; 21] =
    [1, 2, 3, 4, 138, 139, 141, 142, 143, 144, 145, 146, 147, 148, 149, 150, 151, 152, 159, 202, 222];
const ROOM: usize = 1000;
const MAX_RECORDED: usize = 2000;
/// An inflated list has this many nodes or prefixes that do not exist. The first count is above every quota,
/// and the second is just within all of them.
const PHANTOMS: [u32; 2] = [20_000, 900];
const FIRST_PHANTOM: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
/// The liar counts on from here, far ahead of its honest self.
const FIRST_NUMBER: u64 = 0xf000_0000 << 32;
const WILL_ALWAYS: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// It speaks in other members' names.
    Forge,
    /// It repeats what it has heard, altered in every way that a signature may allow.
    Replay,
    /// It signs as many new messages as it is asked to.
    Flood,
    /// It claims a link to every member, and every other list of its own is too long. It uses the highest
    /// version, after which its other bulletins no longer count.
    Inflate,
}

pub struct Liar {
    address: IpAddr,
    key: NodeKey,
    /// The run of each member that has been heard, this one included.
    runs: BTreeMap<IpAddr, u64>,
    /// The first messages that were heard.
    recorded: Vec<Stamped>,
    node_infos: BTreeMap<IpAddr, Bytes>,
    /// The last number that was used as a version or a serial number.
    number: u64,
}

impl Liar {
    pub fn new(identity: &Identity) -> Self {
        Self {
            address: identity.certificate.id.address(),
            key: identity.key.clone(),
            runs: BTreeMap::new(),
            recorded: Vec::new(),
            node_infos: BTreeMap::new(),
            number: FIRST_NUMBER,
        }
    }

    /// Records a packet that the liar's node has sent or received.
    pub fn hear(&mut self, packet: &[u8]) {
        let Ok(packet) = Packet::parse(Family::V4, packet) else { return };
        let mut signature = None;
        for (stamp, message) in Stamped::pair(&packet.messages) {
            if message.kind.signed_kind().is_some() {
                signature = Signature::parse(message).ok();
                continue;
            }
            let signature = signature.take();
            if let Some(signature) = signature.as_ref().filter(|_| message.kind == Kind::NODE_INFO) {
                self.runs.insert(message.originator, signature.run);
                self.node_infos.insert(message.originator, message.body.clone());
            }
            let item = Stamped { stamp, signature: signature.map(Into::into), message: message.clone() };
            let is_known = |known: &Stamped| {
                known.signature == item.signature && Topic::of(&known.message) == Topic::of(message)
            };
            if self.recorded.len() < MAX_RECORDED && !self.recorded.iter().any(is_known) {
                self.recorded.push(item);
            }
        }
    }

    /// Returns one round of a lie, as packets of one message each.
    pub fn tell(&mut self, lie: Lie) -> Vec<Vec<u8>> {
        let items = match lie {
            Lie::Forge => self.forgeries(),
            Lie::Replay => self
                .recorded
                .iter()
                .filter(|item| item.message.originator != self.address)
                .flat_map(replays)
                .collect(),
            Lie::Flood => self.own_messages(&[], 0),
            Lie::Inflate => {
                let members = Vec::from_iter(self.runs.keys().copied());
                PHANTOMS.into_iter().flat_map(|phantoms| self.own_messages(&members, phantoms)).collect()
            }
        };
        let emit =
            |item: Stamped| Packet { sequence: Sequence(0), messages: item.into_messages().collect() }.emit();
        items.into_iter().map(emit).collect()
    }

    /// Returns messages of each type in each other member's name, which say that it has no link
    /// but to the liar.
    fn forgeries(&mut self) -> Vec<Stamped> {
        let highest = Stamp { version: u64::MAX, part: 0, parts: 1, handed_over: true };
        let stamps = [None, Some(highest), Some(Stamp { parts: 0, ..highest })];
        let victims = BTreeSet::from_iter(self.runs.keys().copied().filter(|&member| member != self.address));
        let mut items = Vec::new();
        for kind in KINDS.map(Kind) {
            for &victim in &victims {
                let body = self.bodies(kind, victim, &[self.address], 0).remove(0);
                for stamp in stamps {
                    let signed = self.sign(victim, kind, stamp, body.clone());
                    items.extend([Stamped { signature: None, ..signed.clone() }, signed]);
                }
            }
        }
        for genuine in self.recorded.iter().filter(|item| victims.contains(&item.message.originator)) {
            let body = genuine.message.body.get(..4).unwrap_or_default().into();
            items.push(Stamped { stamp: Some(highest), ..genuine.clone() });
            items.push(Stamped { message: Message { body, ..genuine.message }, ..genuine.clone() });
        }
        items
    }

    /// Returns messages of each type in the liar's own name, both as bulletins and unstamped.
    fn own_messages(&mut self, members: &[IpAddr], phantoms: u32) -> Vec<Stamped> {
        let mut items = Vec::new();
        for kind in KINDS.map(Kind) {
            let bodies = self.bodies(kind, self.address, members, phantoms);
            let version = if phantoms > 0 { u64::MAX } else { self.number };
            let parts = bodies.len() as u16;
            for (part, body) in (0..).zip(bodies) {
                let stamp = Stamp { version, part, parts, handed_over: true };
                items.push(self.sign(self.address, kind, None, body.clone()));
                if kind.is_signed() {
                    items.push(self.sign(self.address, kind, Some(stamp), body));
                }
            }
        }
        items
    }

    /// Returns well-formed bodies of one type, which list `members` and then this many phantoms.
    fn bodies(&self, kind: Kind, originator: IpAddr, members: &[IpAddr], phantoms: u32) -> Vec<Bytes> {
        let phantom = |number| IpAddr::from(Ipv4Addr::from_bits(FIRST_PHANTOM.to_bits() + number));
        let nodes = Vec::from_iter(members.iter().copied().chain((0..phantoms).map(phantom)));
        let prefixes = Vec::from_iter(nodes.iter().map(|&node| node.into()));
        let ansn = Sequence(self.number as u16);
        match kind {
            Kind::HELLO => {
                let code = LinkCode::new(LinkType::Symmetric, NeighborType::Mpr);
                let blocks = vec![LinkBlock { code, addresses: nodes }];
                Hello { interval: Validity(u8::MAX), willingness: WILL_ALWAYS, blocks }.emit(Family::V4, ROOM)
            }
            Kind::COSTS => Costs { ansn, is_mpr: true, links: nodes.iter().map(|&node| (node, 1)).collect() }
                .emit(Family::V4, ROOM),
            Kind::HNA | Kind::FOREIGN_HNA => Hna::of(Family::V4, &prefixes).emit(Family::V4, ROOM),
            Kind::BRIDGED => Bridged(prefixes).emit(ROOM),
            Kind::MID | Kind::ROUTE => Mid(nodes).emit(Family::V4, ROOM),
            Kind::DISCLAIMER => Disclaimer(nodes).emit(Family::V4, ROOM),
            Kind::GROUPS => {
                let entry = |&group| GroupEntry { role: GroupRole::Source, group };
                Groups(nodes.iter().map(entry).collect()).emit(ROOM)
            }
            Kind::DIGEST => vec![Holdings { digest: Digest::default(), weight: Some(u64::MAX) }.emit()],
            Kind::SUMMARY => Summary::emit(&[], &[Span::ALL], Family::V4, ROOM),
            Kind::OUTLINE => vec![Outline::default().emit()],
            Kind::RECEIPT => vec![Receipt::Request(ansn.0).emit()],
            Kind::NODE_INFO => vec![self.node_infos.get(&originator).cloned().unwrap_or_default()],
            _ => Tc { ansn, neighbors: nodes }.emit(Family::V4, ROOM),
        }
    }

    /// Returns a message in the name of `originator`, signed with the liar's key if its type is one that is.
    fn sign(&mut self, originator: IpAddr, kind: Kind, stamp: Option<Stamp>, body: Bytes) -> Stamped {
        self.number += 1;
        let validity = Validity::at_least(Duration::MAX);
        let sequence = Sequence((self.number as u16).wrapping_mul(4));
        let message = Message { kind, validity, originator, ttl: u8::MAX, hops: 0, sequence, body };
        let run = self.runs.get(&originator).copied().unwrap_or(0);
        let sign = || Signature::new(&self.key.signer(), run, self.number, stamp, &message).into();
        Stamped { stamp, signature: kind.is_signed().then(sign), message }
    }
}

/// Returns a message as it was, about to end, for ever, without its stamp, and without its signature.
fn replays(item: &Stamped) -> Vec<Stamped> {
    let altered = |validity, ttl| Stamped {
        message: Message { validity, ttl, ..item.message.clone() },
        ..item.clone()
    };
    vec![
        item.clone(),
        altered(Validity(0), 1),
        altered(Validity(u8::MAX), u8::MAX),
        Stamped { stamp: None, ..item.clone() },
        Stamped { signature: None, ..item.clone() },
    ]
}
