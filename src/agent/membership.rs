//! Inviting, revoking and listing members, and keeping all that on disk.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnetwork::IpNetwork;
use tracing::{error, info, warn};

use super::control::{InviteRequest, Invited};
use super::event_loop::Agent;
use super::identity::wall_clock;
use super::state::State;
use crate::node::status::Member;
use crate::os::host;
use crate::trust::{
    Admission, Certificate, Claims, Invitation, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, MAX_REVOCATIONS, Mesh,
    Name, NodeKey, PublicKey, Revocation, Secret, free_address,
};

const MAX_INVITED: usize = 16_384;
const MAX_PEERS: usize = 8;

/// What must outlast this run.
pub struct Records {
    pub mesh: Mesh,
    /// A holder of the secret keeps these, so that it can revoke a member that is away or has not joined yet.
    invited: Vec<Arc<Certificate>>,
    invited_are_stored: bool,
    revocations_stored: usize,
    /// Why the last write failed.
    pub failure: Option<String>,
}

impl Records {
    pub fn load(state: &State, mesh: Mesh) -> Result<(Self, Vec<Revocation>)> {
        let (invited, revocations) = (state.invited(&mesh)?, state.revocations(&mesh)?);
        Ok((
            Self {
                mesh,
                invited,
                invited_are_stored: true,
                revocations_stored: revocations.len(),
                failure: None,
            },
            revocations,
        ))
    }
}

impl Agent {
    pub(super) fn invite(&mut self, invite: &InviteRequest) -> Result<Invited> {
        let (secret, name) = (self.authority("invite")?, invite.name.parse::<Name>()?);
        ensure!(
            !name.is("any") && !name.is("plain"),
            "in firewall rules `{name}` stands for many; pick another name"
        );
        let distinct =
            std::collections::BTreeSet::from_iter(invite.addresses.iter().map(|address| address.ip()));
        ensure!(distinct.len() == invite.addresses.len(), "an --address is given twice");
        let limits = [
            (invite.addresses.len(), MAX_ADDRESSES, "addresses"),
            (invite.grants.len(), MAX_GRANTS, "prefixes to announce"),
            (invite.groups.len(), MAX_GROUPS, "groups"),
            (invite.peers.len(), MAX_PEERS, "peers"),
        ];
        if let Some((_, limit, what)) = limits.iter().find(|(count, limit, _)| count > limit) {
            bail!("an invitation has at most {limit} {what}");
        }
        ensure!(
            self.parts.records.invited.len() < MAX_INVITED,
            "a mesh has at most {MAX_INVITED} invitations"
        );
        if let Some(holder) = self.in_good_standing().find(|member| member.name().is(name.as_str())) {
            let remedy = if holder.is_invited() {
                format!(", or run `tunhop revoke {name}` first")
            } else {
                String::new()
            };
            bail!("{name} is already a member, at {}; pick another name{remedy}", holder.shown_address());
        }
        let given =
            invite.key.as_deref().map(str::parse::<PublicKey>).transpose().map_err(anyhow::Error::msg)?;
        let fresh = NodeKey::from_random(host::random());
        let (public, key) = given.map_or((fresh.public(), Some(fresh)), |public| (public, None));
        let revoked = self.parts.node.revocations().map(|revocation| (revocation.key, &revocation.name));
        if let Some((_, owner)) =
            revoked.chain(self.everyone().map(|it| (it.key, it.name()))).find(|&(key, _)| key == public)
        {
            bail!("that key is or was {owner}'s; make a new one with `tunhop key` in an empty --state-dir");
        }
        let serial_of = |member: &Arc<Certificate>| match member.claims.admission {
            Admission::Invited(serial) => serial.saturating_add(1),
            _ => 0,
        };
        let claims = Claims {
            name,
            addresses: self.addresses_for(invite)?,
            grants: invite.grants.clone(),
            groups: invite
                .groups
                .iter()
                .map(|group| group.parse())
                .collect::<Result<_, _>>()
                .map_err(anyhow::Error::msg)?,
            admission: Admission::Invited(self.everyone().map(serial_of).fold(wall_clock(), u64::max)),
        };
        let (certificate, peers) = (secret.certify(public, claims), self.peers_for(invite));

        // One that was not written down could never be revoked.
        let (records, state) = (&mut self.parts.records, &self.parts.state);
        let invited = [&records.invited[..], std::slice::from_ref(&certificate)].concat();
        state.store_invited(&records.mesh, &invited)?;
        records.invited = invited;
        info!("invited {} at {}", certificate.name(), certificate.shown_address());

        let routing = &self.settings.node.routing;
        let values = [
            peers.join(","),
            routing.mode.name().into(),
            routing.metric.name().into(),
            routing.cluster_radius.to_string(),
        ];
        let defaults = crate::config::joined::INHERITED.map(str::to_owned).into_iter().zip(values).collect();
        let (name, addresses) = (certificate.name().to_string(), certificate.claims.addresses.clone());
        let invitation = Invitation { mesh: secret.mesh(), certificate, key, defaults }.to_text().to_string();
        Ok(Invited { name, addresses, peers, invitation })
    }

    /// Revokes every invited member of that name.
    pub(super) fn revoke(&mut self, name: &str) -> Result<Vec<Member>> {
        let secret = self.authority("revoke")?;
        let (invited, holders): (Vec<_>, Vec<_>) = self
            .everyone()
            .filter(|member| member.name().is(name))
            .cloned()
            .partition(|member| member.is_invited());
        let is_news = invited.iter().any(|member| !self.parts.node.is_revoked(member));
        if !is_news && !holders.is_empty() {
            bail!(
                "{name} holds the mesh's secret, and a holder of the secret cannot be revoked: it could sign itself a new \
                 certificate. Move the other members to a new secret, as docs/members.md describes"
            );
        }
        if invited.is_empty() && !self.parts.node.revocations().any(|known| known.name.is(name)) {
            bail!(
                "no member is called {name}; see `tunhop members`. An unused invitation is known only where it was made"
            );
        }
        let revocations = invited.iter().map(|member| secret.revoke(member)).collect();
        let full = |_| anyhow!("a mesh has at most {MAX_REVOCATIONS} revocations; move it to a new secret");
        self.parts.node.revoke(host::now(), revocations).map_err(full)?;
        info!("{name} has been revoked");
        self.store_records();
        if let Some(failure) = &self.parts.records.failure {
            bail!(
                "{name} is cut off and the other members are told, but this node {failure}. It keeps trying"
            );
        }
        Ok(invited.iter().map(|member| self.parts.node.describe(member)).collect())
    }

    pub(super) fn members(&self) -> Vec<Member> {
        let mut members: Vec<_> = self.everyone().map(|member| self.parts.node.describe(member)).collect();
        let listed: BTreeSet<_> = self.everyone().map(|member| member.key).collect();
        let gone = self.parts.node.revocations().filter(|revocation| !listed.contains(&revocation.key));
        let (invited, revoked) = (true, true);
        members.extend(gone.map(|it| Member {
            name: it.name.to_string(),
            invited,
            revoked,
            path: "none".into(),
            ..Member::default()
        }));
        members.sort_by_key(|member| (member.revoked, member.name.to_lowercase()));
        members
    }

    pub(super) fn note_invited(&mut self, member: Arc<Certificate>) {
        let Records { invited, invited_are_stored, .. } = &mut self.parts.records;
        if self.settings.secret.is_some() && invited.len() < MAX_INVITED && !invited.contains(&member) {
            invited.push(member);
            *invited_are_stored = false;
        }
    }

    pub(super) fn note_revoked(&self, revocation: &Revocation) {
        if revocation.key == self.parts.node.own().key {
            error!("this node has been revoked, and is no longer a member; ask for a new invitation");
        } else if self.parts.node.revocations().len() > self.parts.records.revocations_stored {
            info!("{} has been revoked", revocation.name);
        }
    }

    /// Writes what has changed. After a failure, such as a full disk, the next call tries again.
    pub(super) fn store_records(&mut self) {
        let (records, state, revocations) =
            (&mut self.parts.records, &self.parts.state, self.parts.node.revocations());
        let store = || {
            let count = revocations.len();
            if count != records.revocations_stored {
                state.store_revocations(&records.mesh, revocations)?;
                records.revocations_stored = count;
            }
            if !records.invited_are_stored {
                state.store_invited(&records.mesh, &records.invited)?;
                records.invited_are_stored = true;
            }
            anyhow::Ok(())
        };
        let failure = store().err().map(|error| format!("{error:#}"));
        match (std::mem::replace(&mut records.failure, failure), &records.failure) {
            (None, Some(failure)) => {
                warn!("{failure}; it is in force, and will be written when that is possible")
            }
            (Some(_), None) => info!("the state folder is up to date again"),
            _ => {}
        }
    }

    fn authority(&self, verb: &str) -> Result<Secret> {
        let lack =
            || format!("only a node that holds the mesh's secret can {verb}, and this one was invited");
        self.settings.secret.clone().with_context(lack)
    }

    fn everyone(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        let heard: BTreeSet<_> = self.parts.node.known_members().map(|member| member.key).collect();
        let away = self.parts.records.invited.iter().filter(move |member| !heard.contains(&member.key));
        self.parts.node.known_members().chain(away)
    }

    fn in_good_standing(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.everyone().filter(|member| !self.parts.node.is_revoked(member))
    }

    /// Those that were asked for, or one in our first subnet of each family.
    fn addresses_for(&self, invite: &InviteRequest) -> Result<Vec<IpNetwork>> {
        let taken: BTreeSet<IpAddr> = self.in_good_standing().flat_map(|member| member.addresses()).collect();
        if let Some(address) = invite.addresses.iter().find(|address| taken.contains(&address.ip())) {
            bail!("{} is another member's; see `tunhop members`, or leave --address out", address.ip());
        }
        if !invite.addresses.is_empty() {
            return Ok(invite.addresses.clone());
        }
        let own = &self.parts.node.own().claims.addresses;
        let subnets =
            [true, false].into_iter().filter_map(|is_v4| own.iter().find(|subnet| subnet.is_ipv4() == is_v4));
        let free = |&subnet: &IpNetwork| {
            let address =
                free_address(subnet, u128::from_ne_bytes(host::random()), |address| taken.contains(&address));
            address.with_context(|| {
                format!("the subnet of {subnet} has no free address; name one with --address")
            })
        };
        subnets.map(free).collect()
    }

    fn peers_for(&self, invite: &InviteRequest) -> Vec<String> {
        if !invite.peers.is_empty() {
            return invite.peers.clone();
        }
        let listen =
            Some(self.parts.shared.underlay.port.address).filter(|listen| !listen.ip().is_unspecified());
        let named = self.settings.peers.iter().take(MAX_PEERS / 2).map(ToString::to_string);
        let found = listen.into_iter().chain(self.parts.node.ways_in()).map(|endpoint| endpoint.to_string());
        let mut seen = BTreeSet::new();
        named.chain(found).filter(|peer| seen.insert(peer.clone())).take(MAX_PEERS).collect()
    }
}
