//! Stateful inbound rules. A packet passes if it answers a flow that began here, or if a rule allows it.
//!
//! Rules are asked about every flow that a member began, not only about its first packet. So new rules
//! end exactly the connections that they no longer allow. Flows that begin here are tracked even while
//! there are no rules, so that they outlive the arrival of some.

mod conntrack;
mod flow;
mod rules;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use conntrack::Conntrack;
pub use rules::{Destination, Rule, Sender, Service};

use self::conntrack::{Origin, State};
use self::flow::{Flow, Key, Role, Sighting};
use super::Table;
use crate::overlay::DropReason;
use crate::packet::IpHeader;
use crate::time::Time;
use crate::trust::{Certificate, NodeId};

/// The packets of a batch mostly share a flow, which is looked up again only after this long.
const MEMORY: Duration = Duration::from_secs(1);

/// One packet thread's part.
pub struct Firewall {
    conntrack: Arc<Conntrack>,
    last_sent: Option<(Flow, Time)>,
    /// With its sender, and the generation of the table that admitted it.
    last_admitted: Option<((Flow, NodeId, u64), Time)>,
}

fn is_fresh<T: PartialEq>(last: &Option<(T, Time)>, now: Time, wanted: &T) -> bool {
    last.as_ref().is_some_and(|(known, until)| known == wanted && now < *until)
}

impl Firewall {
    pub fn new(conntrack: Arc<Conntrack>) -> Self {
        Self { conntrack, last_sent: None, last_admitted: None }
    }

    /// Notes a packet that leaves for the mesh.
    pub fn track(&mut self, now: Time, header: &IpHeader, packet: &[u8]) {
        let Some(Sighting::Start { flow, role, .. }) = Sighting::of(header, packet) else { return };
        if role == Role::Data && is_fresh(&self.last_sent, now, &flow) {
            return;
        }
        self.last_sent = Some((flow, now + MEMORY));
        let key = Key::Flow(flow.reversed());
        let state = match (self.conntrack.get(now, key), role) {
            (_, Role::Opening) | (None, Role::Data) => State::new(Origin::Here),
            // Also for a flow that began there: once forgotten, our next answer would pass for an opening.
            (Some(state), _) => state.after(role),
            (None, _) => return,
        };
        self.conntrack.set(now, key, state);
    }

    pub fn admit(
        &mut self,
        now: Time,
        table: &Table,
        sender: &Certificate,
        header: &IpHeader,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let sighting = Sighting::of(header, packet);
        let is_admitted = match sighting {
            Some(Sighting::Start { flow, role, fragment }) => {
                let whole = (flow, sender.id, table.generation);
                let is_admitted = (role == Role::Data && is_fresh(&self.last_admitted, now, &whole))
                    || self
                        .judge(now, table, sender, flow, role)
                        .then(|| self.last_admitted = Some((whole, now + MEMORY)))
                        .is_some();
                if let Some(key) = fragment.filter(|_| is_admitted) {
                    self.conntrack.set(now, key, State::new(Origin::There));
                }
                is_admitted
            }
            Some(Sighting::Related(key)) => self.conntrack.get(now, key).is_some(),
            None => false,
        };
        (is_admitted || table.book.rules.is_none()).then_some(()).ok_or(DropReason::Firewall)
    }

    fn judge(&self, now: Time, table: &Table, sender: &Certificate, flow: Flow, role: Role) -> bool {
        let known = self.conntrack.get(now, Key::Flow(flow));
        let is_answer = role != Role::Opening && known.is_some_and(|state| state.origin == Origin::Here);
        let allows = |rules: &[Rule]| rules.iter().any(|rule| rule.allows(&table.book, sender, &flow));
        let is_admitted = is_answer || table.book.rules.as_deref().is_none_or(allows);
        if is_admitted {
            let state = known.filter(|_| role != Role::Opening).unwrap_or(State::new(Origin::There));
            self.conntrack.set(now, Key::Flow(flow), state.after(role));
        }
        is_admitted
    }
}
