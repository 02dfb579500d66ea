//! Sends the items of a rotation to neighbours: new ones at once, and then whatever their
//! tallies show them to lack.

use crate::overlay::Via;
use crate::overlay::control::{Control, Tally};
use crate::overlay::outbox::Outbox;
use crate::overlay::peers::{Peer, PeerTable};
use crate::time::Time;
use crate::trust::{Capability, NodeId, Rotation};

/// The items in one message add up to at most this many bytes, which fit one frame on most links.
const MESSAGE_SIZE: usize = 1200;
/// This many tickets are sent each second to a neighbour whose tally differs.
const PER_TURN: usize = 100;

/// Sends `items` of `rotation` to every neighbour but the one that they came from.
pub fn pass_on(
    rotation: &Rotation,
    items: &[&[u8]],
    source: Option<NodeId>,
    peers: &PeerTable,
    outbox: &mut Outbox,
) {
    let messages = messages(rotation, items);
    for peer in peers.iter().filter(|peer| Some(peer.certificate().id) != source) {
        if let Some(via) = way_to(peer) {
            messages.iter().for_each(|message| peers.send(&peer.session, via, message, outbox));
        }
    }
}

/// Sends the first turn of a rotation that starts at this node.
pub fn begin(rotation: &Rotation, peers: &PeerTable, outbox: &mut Outbox) {
    let items = Vec::from_iter(rotation.successions().chain(rotation.tickets().take(PER_TURN)));
    pass_on(rotation, &items, None, peers, outbox);
}

/// Sends a turn to `id` if its tally differs from ours, and then asks for its new tally.
pub fn sync(now: Time, id: NodeId, ours: &Rotation, peers: &mut PeerTable, outbox: &mut Outbox) {
    let Some(peer) = peers.get_mut(id) else { return };
    let Some(via) = way_to(peer) else { return };
    let sum = ours.tally();
    // Most new neighbours have every ticket already, so the first turn only asks.
    let per_turn = if peer.rotation_sync.has_told_tally() { PER_TURN } else { 1 };
    let Some(tickets) = peer.rotation_sync.next_turn(now, sum, ours.tickets(), per_turn) else { return };
    for message in messages(ours, &Vec::from_iter(ours.successions().chain(tickets))) {
        peers.send_to(id, via, &message, outbox);
    }
    peers.send_to(id, via, &Control::RotationTally(Tally { sum, wants_answer: true }), outbox);
}

pub fn handle_tally(id: NodeId, tally: Tally, ours: &Rotation, peers: &mut PeerTable, outbox: &mut Outbox) {
    let Some(peer) = peers.get_mut(id) else { return };
    peer.rotation_sync.handle_tally(tally.sum);
    if let Some(via) = way_to(peer).filter(|_| tally.wants_answer) {
        peers.send_to(
            id,
            via,
            &Control::RotationTally(Tally { sum: ours.tally(), wants_answer: false }),
            outbox,
        );
    }
}

/// Returns the direct path to a neighbour that knows of rotations.
fn way_to(peer: &Peer) -> Option<Via> {
    let link = peer.working_link().filter(|_| peer.address_claim.capabilities.has(Capability::Rotation))?;
    Some(Via::Direct(link.endpoint()))
}

/// Packs items into messages. A ticket is useless without its succession, so each message starts with that,
/// and none depends on another that may be lost or late.
fn messages<'a>(rotation: &'a Rotation, items: &[&'a [u8]]) -> Vec<Control<'a>> {
    let succession = rotation.successions().next_back();
    let mut batches: Vec<Vec<&[u8]>> = Vec::new();
    for &item in items {
        let has_room = |batch: &&mut Vec<&[u8]>| {
            batch.iter().map(|packed| packed.len()).sum::<usize>() + item.len() <= MESSAGE_SIZE
        };
        match batches.last_mut().filter(has_room) {
            Some(batch) => batch.push(item),
            None => {
                batches.push(succession.filter(|&first| first != item).into_iter().chain([item]).collect())
            }
        }
    }
    batches.into_iter().map(Control::Rotation).collect()
}
