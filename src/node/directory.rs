//! Every member's certificate. Each floods its own, within its address claim, as its OLSR node info.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::cursor::{Cursor, Malformed, with_length};
use crate::olsr::wire::Bytes;
use crate::olsr::{Metric, Mode, Router, Settings};
use crate::overlay::{emit_endpoints, parse_endpoints};
use crate::trust::{AddressClaim, Certificate, Mesh, NodeId, PublicKey};

pub fn node_info(address_claim: &AddressClaim, endpoints: &[SocketAddr], routing: &Settings) -> Vec<u8> {
    [
        with_length(address_claim.encoded()),
        emit_endpoints(endpoints),
        vec![routing.mode as u8, routing.metric as u8],
    ]
    .concat()
}

pub fn address_claim_in(node_info: &[u8]) -> Result<&[u8], Malformed> {
    Cursor(node_info).long_bytes()
}

pub struct Member {
    pub address_claim: Arc<AddressClaim>,
    /// Where it can be dialled.
    pub endpoints: Vec<SocketAddr>,
    /// Absent if they are of a later version.
    mode: Option<Mode>,
    metric: Option<Metric>,
}

impl Member {
    /// Bytes after the metric are for later versions. An address claim that is `known` is not verified again.
    fn parse(mesh: &Mesh, node_info: &[u8], known: Option<&Self>) -> Result<Self, Malformed> {
        let mut input = Cursor(node_info);
        let encoded = input.long_bytes()?;
        let known = known.map(|known| known.address_claim.clone()).filter(|known| known.encoded() == encoded);
        Ok(Self {
            address_claim: known.map_or_else(|| AddressClaim::parse(mesh, encoded).map(Arc::new), Ok)?,
            endpoints: parse_endpoints(&mut input)?,
            mode: Mode::ALL.get(usize::from(input.u8()?)).map(|&(_, mode)| mode),
            metric: Metric::ALL.get(usize::from(input.u8()?)).map(|&(_, metric)| metric),
        })
    }

    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.address_claim.certificate
    }

    /// Why its routing does not work with `ours`, if it does not.
    pub fn mismatch(&self, ours: &Settings) -> Option<String> {
        let (key, theirs, ours, harm) = if !self.mode.is_some_and(|mode| mode.works_with(ours.mode)) {
            ("mode", self.mode.map(Mode::name), ours.mode.name(), "routes between us fail")
        } else if self.metric != Some(ours.metric) && ours.mode != Mode::Reactive {
            ("metric", self.metric.map(Metric::name), ours.metric.name(), "routes can loop")
        } else {
            return None;
        };
        let (name, theirs) = (self.certificate().name(), theirs.unwrap_or("of a newer tunhop"));
        Some(format!(
            "{name} has `routing.{key}` {theirs} and this node {ours}, so {harm}; give both the same"
        ))
    }
}

#[derive(Default)]
struct Entry {
    node_info: Bytes,
    /// From the last node info that was valid. Any member can flood a bad one in another's name.
    member: Option<Member>,
    /// An invited member that has claimed this id, and has less right to it.
    usurper: Option<PublicKey>,
}

#[derive(Default)]
pub struct Directory {
    entries: BTreeMap<NodeId, Entry>,
}

impl Directory {
    /// Catches up with the router's node infos. Returns the members whose node infos are new.
    pub fn update(
        &mut self,
        mesh: &Mesh,
        router: &Router,
        is_revoked: impl Fn(&Certificate) -> bool,
    ) -> Vec<NodeId> {
        let (mut before, mut news) = (std::mem::take(&mut self.entries), Vec::new());
        for (id, node_info) in router
            .node_infos()
            .filter_map(|(originator, node_info)| Some((NodeId::from_address(originator)?, node_info)))
        {
            let mut entry = before.remove(&id).unwrap_or_default();
            entry.member.take_if(|member| is_revoked(member.certificate()));
            if entry.node_info != *node_info {
                entry.node_info = node_info.clone();
                let new = Member::parse(mesh, node_info, entry.member.as_ref()).ok();
                if let Some(new) =
                    new.filter(|new| new.certificate().id == id && !is_revoked(new.certificate()))
                {
                    if entry
                        .member
                        .as_ref()
                        .is_some_and(|known| usurps(new.certificate(), known.certificate()))
                    {
                        entry.usurper = Some(new.certificate().key);
                    } else {
                        entry.member = Some(new);
                        news.push(id);
                    }
                }
            }
            self.entries.insert(id, entry);
        }
        news.sort_unstable();
        news
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.entries.values().filter_map(|entry| entry.member.as_ref())
    }

    pub fn get(&self, id: NodeId) -> Option<&Member> {
        self.entries.get(&id)?.member.as_ref()
    }

    pub fn address_conflict_losers(&self) -> impl Iterator<Item = PublicKey> {
        self.entries.values().filter_map(|entry| entry.usurper)
    }
}

/// Whether `claimant` is an invited member that must leave an address to `holder`, whatever it says itself.
pub fn usurps(claimant: &Certificate, holder: &Certificate) -> bool {
    claimant.is_invited() && claimant.key != holder.key && claimant.claims.admission > holder.claims.admission
}
