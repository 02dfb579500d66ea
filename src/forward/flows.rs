//! Sorts one thread's outgoing packets into flows, and keeps each flow in its lane.

use std::hash::BuildHasher;

use rustc_hash::FxSeededState;

use super::label::FlowBucket;
use crate::overlay::Session;
use crate::overlay::frame::Lane;
use crate::packet::IpHeader;
use crate::packet::flow::{self, Parsed};
use crate::time::Time;

/// After this long without a packet, none of a flow can still be under way, so it may change its lane.
const IDLE_SECONDS: u16 = 10;
/// A packet's fragments follow each other closely, so few packets are in fragments at once.
const FRAGMENTED_PACKETS: usize = 256;

#[derive(Clone, Copy)]
struct Assignment {
    lane: Lane,
    /// The second of the last packet. The count wraps around, which at worst keeps a lane for longer.
    last_used: u16,
}

pub struct Flows {
    /// The secret seed keeps a sender from aiming at another flow's bucket (RFC 8290 section 8).
    hasher: FxSeededState,
    assignments: Box<[Option<Assignment>]>,
    /// The flows of the latest first fragments, since later ones have no ports to go by.
    fragmented: [FlowBucket; FRAGMENTED_PACKETS],
}

impl Flows {
    pub fn new(seed: u64) -> Self {
        Self {
            hasher: FxSeededState::with_seed(seed as usize),
            assignments: vec![None; FlowBucket::COUNT].into(),
            fragmented: [FlowBucket::default(); FRAGMENTED_PACKETS],
        }
    }

    #[inline]
    pub fn bucket_of(&mut self, header: &IpHeader, packet: &[u8]) -> FlowBucket {
        match flow::parse(header, packet) {
            Some(Parsed::Start(start)) => {
                let bucket = FlowBucket::of_hash(self.hasher.hash_one(start.flow));
                if let Some(id) = start.fragment_id {
                    *self.flow_of_fragments(header, id) = bucket;
                }
                bucket
            }
            Some(Parsed::LaterFragment(fragment)) => *self.flow_of_fragments(header, fragment.id),
            None => FlowBucket::of_hash(self.hasher.hash_one((header.source, header.destination))),
        }
    }

    fn flow_of_fragments(&mut self, header: &IpHeader, id: u32) -> &mut FlowBucket {
        let hash = FlowBucket::of_hash(self.hasher.hash_one((header.source, header.destination, id)));
        &mut self.fragmented[hash.index() % FRAGMENTED_PACKETS]
    }

    /// Returns the lane of a flow that has a packet for the peer of `session`.
    #[inline]
    pub fn lane_of(&mut self, now: Time, bucket: FlowBucket, session: &Session) -> Lane {
        let second = (now - Time::ZERO).as_secs() as u16;
        let assignment = &mut self.assignments[bucket.index()];
        let lane = match *assignment {
            Some(Assignment { lane, last_used }) if second.wrapping_sub(last_used) <= IDLE_SECONDS => lane,
            _ => session.next_lane(),
        };
        *assignment = Some(Assignment { lane, last_used: second });
        lane
    }
}
