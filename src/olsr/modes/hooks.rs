//! The one seam between the router and its routing mode.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::foreign;
use super::received::{Handling, Received};
use crate::cursor::Malformed;
use crate::olsr::advertiser::{Advertiser, Policy};
use crate::olsr::bases::RemoteBases;
use crate::olsr::flooding::Urgency;
use crate::olsr::neighborhood::{Neighborhood, Settled};
use crate::olsr::outbox::Outbox;
use crate::olsr::parameters::{Period, Timers};
use crate::olsr::routes::{Calculation, LinkState, Routes};
use crate::olsr::wire::{Bytes, Framing, Hello, Kind, LinkBlock};
use crate::time::Time;

/// What a mode is built from. The fields after `is_signed` are copies of the router's settings.
#[derive(Clone, Copy)]
pub struct ModeSettings {
    pub main_address: IpAddr,
    pub framing: Framing,
    /// Whether messages are signed, and no node is believed on what it says of another.
    pub is_signed: bool,
    pub timers: Timers,
    pub hello: Period,
    pub tc: Period,
    pub hna: Period,
    pub cluster_radius: u8,
    pub route_hold_time: Duration,
}

/// The facts about a mode that hold without a router. `Mode` has a method that explains each.
pub struct Properties {
    pub knows_whole_topology: bool,
    pub finds_routes_on_demand: bool,
    pub uses_metric: bool,
    pub has_clusters: bool,
    pub hello_overhead: usize,
}

impl Properties {
    /// The properties of RFC 3626.
    pub const RFC: Self = Self {
        knows_whole_topology: true,
        finds_routes_on_demand: false,
        uses_metric: true,
        has_clusters: false,
        hello_overhead: 0,
    };
}

/// What a mode adds to every HELLO. A change of it counts as a change of the HELLO.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct HelloExtension {
    /// The blocks that follow the HELLO's own links.
    pub blocks: Vec<LinkBlock>,
    /// The type and body of each message that follows the HELLO, with the same TTL and validity.
    pub messages: Vec<(Kind, Bytes)>,
}

/// The points at which a routing mode may depart from RFC 3626. Every hook defaults to the RFC's behaviour.
///
/// For each packet the router calls `expire`, then `handle_hello` or `handle_message` for each message, and
/// then the hooks under "Changes" in their order. For each timeout it calls `expire`, the hooks under
/// "Changes", `handle_timeout` and `send_due`.
pub trait RoutingMode: Send {
    // What this node says.

    /// Returns the message types that the mode floods in its own way. It is asked once, at the start.
    fn policies(&self) -> BTreeMap<Kind, Policy> {
        BTreeMap::new()
    }

    /// Whether our TC and Costs may list the link to a symmetric neighbour.
    fn advertises_link_to(&self, _neighbor: IpAddr) -> bool {
        true
    }

    /// Returns what to add to the HELLOs that are due.
    fn hello_extension(&self) -> HelloExtension {
        HelloExtension::default()
    }

    /// Is told that this node has set the networks that it announces, which the advertiser now holds.
    fn handle_own_networks(&mut self, _now: Time, _advertiser: &Advertiser) {}

    // What this node hears.

    /// Reads a HELLO, after the neighbourhood has. Its originator need not be symmetric.
    fn handle_hello(&mut self, _originator: IpAddr, _hello: &Hello) {}

    /// Sees every copy of an unstamped message from a symmetric neighbour, and says what the router does with
    /// it. A mode that overrides this passes the types that it does not know to `foreign::handle_message`.
    fn handle_message(
        &mut self,
        _now: Time,
        received: &Received,
        _advertiser: &mut Advertiser,
    ) -> Result<Handling, Malformed> {
        foreign::handle_message(received)
    }

    /// Returns how soon another node's unstamped TC or Costs is relayed.
    fn link_list_urgency(&self) -> Urgency {
        Urgency::Routine
    }

    /// Drops all that the mode has learnt from `member`, which has been revoked or replaced.
    fn forget_member(&mut self, _member: IpAddr) {}

    // Changes.

    /// Reacts to the neighbourhood before our HELLO and TC do, and may require MPRs of it. Returns `settled`,
    /// widened by whatever the mode has changed.
    fn settle(
        &mut self,
        _now: Time,
        settled: Settled,
        _neighborhood: &mut Neighborhood,
        _advertiser: &mut Advertiser,
    ) -> Settled {
        settled
    }

    /// Is told that our own links may have changed, so that routes over lost ones can be repaired.
    fn handle_links_changed(&mut self, _now: Time, _neighborhood: &Neighborhood, _remote: &RemoteBases) {}

    /// Is told that any link that this node knows of may have changed.
    fn handle_topology_changed(&mut self, _now: Time) {}

    /// Whether the mode's own tables may give other routes than at the last call.
    fn take_routes_changed(&mut self) -> bool {
        false
    }

    // Time.

    /// Returns when the mode next has work for `expire`, `handle_timeout` or `send_due`.
    fn deadline(&self) -> Time {
        Time::NEVER
    }

    /// Drops what has expired from the mode's own tables.
    fn expire(&mut self, _now: Time) {}

    /// Does timed work. What it gives to the advertiser can go out in the same timeout.
    fn handle_timeout(&mut self, _now: Time, _state: LinkState, _advertiser: &mut Advertiser) {}

    /// Queues the mode's messages that do not go through the advertiser.
    fn send_due(&mut self, _now: Time, _advertiser: &Advertiser, _outbox: &mut Outbox) {}

    // Routes.

    /// Calculates the routing table (section 10).
    fn routes(&self, state: LinkState) -> Routes {
        Calculation::shortest_paths(state, state.usable)
    }

    /// Is told that a packet waits for a route to `destination`.
    fn request_route(&mut self, _destination: IpAddr, _neighborhood: &Neighborhood) {}

    /// Is told that a packet has gone toward `destination`.
    fn handle_traffic(&mut self, _now: Time, _destination: IpAddr) {}

    // Status.

    /// Returns this node's clusterhead.
    fn clusterhead(&self) -> Option<IpAddr> {
        None
    }

    /// Returns the clusterhead that packets for `node` go toward, if `node` is in another cluster.
    fn foreign_head_of(&self, _node: IpAddr) -> Option<IpAddr> {
        None
    }

    /// Returns how many entries the mode's own tables hold.
    fn entry_count(&self) -> usize {
        0
    }

    /// Returns how many entries the mode's own tables have refused because they were full.
    fn refused(&self) -> u64 {
        0
    }
}
