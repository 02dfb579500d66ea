//! What the agent does when its node meets a rival: warn, move to other addresses, or stop.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tracing::{info, warn};

use super::event_loop::Agent;
use super::identity::identify;
use crate::node::{AddressConflict, Node};
use crate::os::host;
use crate::trust::Admission;

/// The loser stays this long, so that the winner learns of it too.
const FAREWELL: Duration = Duration::from_secs(1);

/// What is wrong, and the remedy.
pub fn explain(conflict: &AddressConflict) -> (String, &'static str) {
    let AddressConflict { ref rival, address, is_clone, .. } = *conflict;
    if is_clone {
        let cause =
            format!("another running node, {}, has this node's key and its address {address}", rival.name());
        (cause + ": the state folder was cloned", CLONE_REMEDY)
    } else {
        let remedy = "give one of the two other `addresses`, or a new invitation";
        (format!("{} and this node both have the address {address}", rival.name()), remedy)
    }
}

pub const NAME_REMEDY: &str = "give it another `name`, or a new invitation";
pub const CLONE_REMEDY: &str = "delete the copied state folder, and start that node again or invite it anew";

impl Agent {
    pub(super) fn handle_conflict(&mut self, conflict: AddressConflict) {
        let ((cause, remedy), now) = (explain(&conflict), host::now());
        if conflict.must_yield {
            self.yield_at = self.yield_at.min(now + FAREWELL);
        } else if self.conflict_warnings.allow(now) {
            warn!("{cause}. This node keeps the address; {remedy}");
        }
        if !self.last_conflict.as_ref().is_some_and(|last| last.must_yield && !conflict.must_yield) {
            self.last_conflict = Some(conflict);
        }
    }

    pub(super) fn name_problem(&self) -> Option<String> {
        let holder = self.parts.node.name_conflict_winner()?;
        Some(format!(
            "the name {} belongs to the member at {}, so this node is known only by its address",
            holder.name(),
            holder.shown_address()
        ))
    }

    pub(super) fn warn_of_namesake(&mut self) {
        let problem = self.name_problem();
        if let (false, Some(problem)) =
            (std::mem::replace(&mut self.has_namesake, problem.is_some()), problem)
        {
            warn!("{problem}; {NAME_REMEDY}");
        }
    }

    /// Fails if the address is not one that can move.
    pub(super) fn yield_address(&mut self) -> Result<()> {
        self.yield_at = crate::time::Time::NEVER;
        let Some(conflict) = &mut self.last_conflict else { return Ok(()) };
        let (cause, remedy) = explain(conflict);
        if self.parts.node.own().claims.admission != Admission::Automatic {
            bail!("{cause}. The other keeps the address, so this one stops; {remedy}");
        }
        warn!("{cause}. The other keeps the address, so this one moves");
        conflict.must_yield = false;
        self.last_conflict.take_if(|conflict| !conflict.is_clone);

        let (state, mesh) = (&self.parts.state, &self.parts.records.mesh);
        state.store_moves(mesh, state.moves(mesh)?.wrapping_add(1))?;
        let identity = identify(&self.settings, state)?;
        let (old, new) = (self.parts.node.own().claims.addresses.clone(), identity.certificate.clone());
        if let Some(privileged_helper) =
            self.parts.privileged_helper.as_mut().filter(|_| self.parts.shared.device.is_some())
        {
            let unmoved =
                "cannot change the TUN's addresses; start tunhop again, which will use the new ones";
            privileged_helper.replace(&old, &new.claims.addresses).context(unmoved)?;
        }
        self.parts.node.stop();
        self.carry_out();

        let (now, counters) = (host::now(), self.parts.shared.counters.clone());
        let node = Node::new(now, identity, self.settings.node.clone(), host::random(), counters);
        let before = std::mem::replace(&mut self.parts.node, node);
        self.parts.node.take_over_from(now, &before);
        self.parts.shared.switch.set_own(new.clone());
        self.parts.discovery.iter_mut().for_each(|discovery| discovery.set_id(new.id));
        self.handle_network_change();
        self.apply_settings();
        info!("{} is now {}", new.name(), super::shown_addresses(&new));
        Ok(())
    }
}
