//! Explains in the debug log each change of a prefix's gateway, and of the exit.

use std::collections::BTreeMap;

use ipnetwork::IpNetwork;
use tracing::{Level, debug};

use super::selection::{Reason, Selection, Selections, exit_of};

/// What the log shows in place of a name where there is no gateway.
const NONE: &str = "none";

/// Why a prefix that is on offer gets no gateway.
#[derive(Clone, Copy)]
pub enum Refusal {
    /// It is a plain network that may not be used.
    PlainNetwork,
    /// None of the members that offer it is acceptable.
    NoAcceptedGateway,
}

/// Compares the selections before and after one round of choosing. It does nothing unless debug logging is
/// on.
pub struct ChangeLog {
    /// The selections before this round, or `None` if nothing is logged.
    before: Option<Selections>,
    refusals: BTreeMap<IpNetwork, Refusal>,
}

impl ChangeLog {
    pub fn start(selections: &Selections) -> Self {
        let before = tracing::enabled!(Level::DEBUG).then(|| selections.clone());
        Self { before, refusals: BTreeMap::new() }
    }

    pub fn record_refusal(&mut self, network: IpNetwork, refusal: Refusal) {
        if self.before.is_some() {
            self.refusals.insert(network, refusal);
        }
    }

    /// Logs how `after` differs from the selections at the start.
    pub fn finish(self, after: &Selections) {
        let Some(before) = &self.before else { return };
        for &prefix in before.keys().filter(|prefix| !after.contains_key(prefix)) {
            let previous = name(before.get(&prefix));
            debug!(%prefix, gateway = %NONE, %previous, reason = self.why_unused(prefix), "gateway changed");
        }
        for (prefix, new) in after {
            let old = before.get(prefix);
            if !is_same_gateway(old, Some(new)) {
                let reason = why_selected(new.reason);
                debug!(%prefix, gateway = %name(Some(new)), previous = %name(old), reason, "gateway changed");
            }
        }
        self.log_exit(before, after);
    }

    fn log_exit(&self, before: &Selections, after: &Selections) {
        let (old_prefix, old) = exit_of(before).unzip();
        let (new_prefix, new) = exit_of(after).unzip();
        if is_same_gateway(old, new) {
            return;
        }
        let lost_prefix = old_prefix.filter(|prefix| !after.contains_key(prefix));
        let (prefix, reason) = match (lost_prefix, new_prefix.zip(new)) {
            (Some(prefix), _) => (prefix, self.why_unused(prefix)),
            (None, Some((prefix, new))) => (prefix, why_selected(new.reason)),
            (None, None) => return,
        };
        debug!(%prefix, gateway = %name(new), previous = %name(old), reason, "exit changed");
    }

    fn why_unused(&self, prefix: IpNetwork) -> &'static str {
        match self.refusals.get(&prefix) {
            None => "no reachable member announces it",
            Some(Refusal::NoAcceptedGateway) => "the policy or their certificates rule out its gateways",
            Some(Refusal::PlainNetwork) => {
                "the plain network is refused, is a member's, or would bypass the exit"
            }
        }
    }
}

fn name(selection: Option<&Selection>) -> &str {
    selection.map_or(NONE, |selection| selection.gateway.name().as_str())
}

fn is_same_gateway(old: Option<&Selection>, new: Option<&Selection>) -> bool {
    old.map(|old| old.gateway.id) == new.map(|new| new.gateway.id)
}

fn why_selected(reason: Reason) -> &'static str {
    match reason {
        Reason::FirstOffer => "it is the nearest gateway on offer",
        Reason::PreviousIsGone => "the previous gateway is unreachable, withdrawn or refused",
        Reason::OwnPrefix => "this node serves the prefix itself",
        Reason::Nearer => "it is nearer, and the previous gateway was not in use",
    }
}
