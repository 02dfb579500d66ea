//! The inbound half of the firewall, which decides whether a packet may reach this host.

use std::sync::Arc;

use super::classify::{Classification, Key, Role};
use super::conntrack::{Conntrack, Origin, State};
use super::last_flow::LastFlow;
use super::matching;
use crate::forward::Table;
use crate::overlay::DropReason;
use crate::packet::IpHeader;
use crate::packet::flow::Flow;
use crate::time::Time;
use crate::trust::{Certificate, NodeId};

/// All that the decision to admit a flow depended on.
#[derive(PartialEq)]
struct AdmittedFlow {
    flow: Flow,
    sender: NodeId,
    /// The serial of the table whose rules were applied.
    serial: u64,
}

/// Judges one thread's inbound packets.
pub struct Filter {
    conntrack: Arc<Conntrack>,
    last_admitted: LastFlow<AdmittedFlow>,
}

impl Filter {
    pub fn new(conntrack: Arc<Conntrack>) -> Self {
        Self { conntrack, last_admitted: LastFlow::new() }
    }

    /// Checks a packet that came under the certificate `sender`.
    /// Without rules all pass, but flows are still recorded.
    pub fn admit(
        &mut self,
        now: Time,
        table: &Table,
        sender: &Certificate,
        header: &IpHeader,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let is_admitted = match Classification::of(header, packet) {
            Some(Classification::Start { flow, role, later_fragments }) => {
                let is_admitted = self.admit_flow(now, table, sender, flow, role);
                if is_admitted && let Some(key) = later_fragments {
                    self.conntrack.set(now, key, State::new(Origin::Remote));
                }
                is_admitted
            }
            Some(Classification::Related(key)) => self.conntrack.get(now, key).is_some(),
            None => false,
        };
        if is_admitted || table.book.rules.is_none() { Ok(()) } else { Err(DropReason::Firewall) }
    }

    /// Returns whether a packet of `flow` passes, and records the flow if it does.
    #[inline]
    fn admit_flow(&mut self, now: Time, table: &Table, sender: &Certificate, flow: Flow, role: Role) -> bool {
        let admitted = AdmittedFlow { flow, sender: sender.id, serial: table.serial };
        if role == Role::Data && self.last_admitted.is(now, &admitted) {
            return true;
        }
        // An opening packet is never an answer, so it starts afresh.
        let known = if role == Role::Opening { None } else { self.conntrack.get(now, Key::Flow(flow)) };
        let state = known.unwrap_or(State::new(Origin::Remote));
        let is_answer = state.origin == Origin::Local;
        let answers_query = || {
            let key = Key::Answers { protocol: flow.protocol, to: flow.destination };
            role == Role::Data
                && table.book.is_in_mesh(flow.source.address)
                && self.conntrack.get(now, key).is_some()
        };
        if !is_answer && !matching::rules_allow(&table.book, sender, &flow) && !answers_query() {
            return false;
        }
        self.conntrack.set(now, Key::Flow(flow), state.after(role, Origin::Remote));
        self.last_admitted.set(now, admitted);
        true
    }
}
