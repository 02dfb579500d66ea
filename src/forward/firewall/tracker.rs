//! The outbound half of the firewall, which records flows so that their answers pass.

use std::sync::Arc;

use super::classify::{Classification, Key, Role};
use super::conntrack::{Conntrack, Origin, State};
use super::last_flow::LastFlow;
use crate::packet::IpHeader;
use crate::packet::flow::Flow;
use crate::time::Time;

/// Linux gives a socket that asks for no port one from here up.
const FIRST_EPHEMERAL_PORT: u16 = 32768;

/// Records one thread's outbound flows.
pub struct Tracker {
    conntrack: Arc<Conntrack>,
    last_sent: LastFlow<Flow>,
}

impl Tracker {
    pub fn new(conntrack: Arc<Conntrack>) -> Self {
        Self { conntrack, last_sent: LastFlow::new() }
    }

    /// Records a packet that this host sends to several, whose answers come from addresses that
    /// it does not name.
    ///
    /// A packet from a lower port is taken for a server's announcement, which must not open
    /// that server to all.
    pub fn track_query(&mut self, now: Time, header: &IpHeader, packet: &[u8]) {
        if let Some(Classification::Start { flow, .. }) = Classification::of(header, packet)
            && (flow.is_icmp() || flow.source.port >= FIRST_EPHEMERAL_PORT)
        {
            let key = Key::Answers { protocol: flow.protocol, to: flow.source };
            self.conntrack.set(now, key, State::new(Origin::Local));
        }
    }

    /// Records a packet that leaves this host.
    pub fn track(&mut self, now: Time, header: &IpHeader, packet: &[u8]) {
        let Some(Classification::Start { flow, role, .. }) = Classification::of(header, packet) else {
            return;
        };
        if role == Role::Data && self.last_sent.is(now, &flow) {
            return;
        }
        self.last_sent.set(now, flow);
        let key = Key::Flow(flow.reversed());
        let state = match (self.conntrack.get(now, key), role) {
            (_, Role::Opening) | (None, Role::Data) => State::new(Origin::Local),
            // A remote flow is refreshed too.
            // If it expired, this host's next answer would make it a local one.
            (Some(state), _) => state.after(role, Origin::Local),
            (None, Role::Closing) => return,
        };
        self.conntrack.set(now, key, state);
    }
}
