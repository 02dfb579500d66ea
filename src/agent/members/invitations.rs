//! Makes invitations, for `tunhop invite`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::IpNetwork;
use tracing::info;

use super::identity::{secret_for, wall_clock_ms};
use super::known::KnownMembers;
use super::records::{MAX_INVITED, Records};
use crate::agent::control::{InviteRequest, Invited};
use crate::config::{Settings, joined};
use crate::node::Node;
use crate::os::host;
use crate::trust::{
    Admission, Certificate, Claims, Invitation, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, Name, NodeKey,
    PublicKey, free_address,
};

/// An invitation names at most this many peers for the new member to dial.
const MAX_PEERS: usize = 8;

/// Certifies a new member, records it, and returns its invitation. `listen` is this node's UDP address.
pub fn invite(
    request: &InviteRequest,
    settings: &Settings,
    listen: SocketAddr,
    node: &Node,
    records: &mut Records,
) -> Result<Invited> {
    let secret = secret_for(settings, "invite")?;
    let name: Name = request.name.parse()?;
    check_request(request, &name)?;
    ensure!(records.has_room_for_invited(), "a mesh has at most {MAX_INVITED} invitations");
    let members = records.known_members(node);
    check_name_is_free(&name, members)?;
    let (public_key, private_key) = choose_key(request, members)?;
    let addresses = choose_addresses(request, node.own(), members)?;
    let groups = request.groups.iter().map(|group| group.parse()).collect::<Result<_, _>>();
    let claims = Claims {
        name,
        addresses,
        grants: request.grants.clone(),
        groups: groups.map_err(anyhow::Error::msg)?,
        admission: Admission::Invited(next_serial(members)),
    };
    let certificate = secret.certify(public_key, claims);
    let peers = choose_peers(request, settings, listen, node);

    // An invitation that was not written down could never be revoked.
    records.add_invited(certificate.clone())?;
    info!("invited {} at {}", certificate.name(), certificate.shown_address());

    let name = certificate.name().to_string();
    let addresses = certificate.claims.addresses.clone();
    let defaults = inherited_settings(&peers, settings);
    let invitation = Invitation { mesh: secret.mesh(), certificate, key: private_key, defaults };
    Ok(Invited { name, addresses, peers, invitation: invitation.to_text().to_string() })
}

/// Checks what can be checked without knowing the mesh.
fn check_request(request: &InviteRequest, name: &Name) -> Result<()> {
    ensure!(
        !name.is("any") && !name.is("plain"),
        "in firewall rules `{name}` stands for many; pick another name"
    );
    let distinct: BTreeSet<_> = request.addresses.iter().map(|address| address.ip()).collect();
    ensure!(distinct.len() == request.addresses.len(), "an --address is given twice");
    check_limit(&request.addresses, MAX_ADDRESSES, "addresses")?;
    check_limit(&request.grants, MAX_GRANTS, "prefixes to announce")?;
    check_limit(&request.groups, MAX_GROUPS, "groups")?;
    check_limit(&request.peers, MAX_PEERS, "peers")
}

fn check_limit<T>(items: &[T], limit: usize, what: &str) -> Result<()> {
    ensure!(items.len() <= limit, "an invitation has at most {limit} {what}");
    Ok(())
}

fn check_name_is_free(name: &Name, members: KnownMembers) -> Result<()> {
    let Some(holder) = members.unrevoked().find(|member| member.name().is(name.as_str())) else {
        return Ok(());
    };
    let remedy =
        if holder.is_invited() { format!(", or run `tunhop revoke {name}` first") } else { String::new() };
    bail!("{name} is already a member, at {}; pick another name{remedy}", holder.shown_address())
}

/// Returns the public key that was asked for, or a new one together with its private key.
fn choose_key(request: &InviteRequest, members: KnownMembers) -> Result<(PublicKey, Option<NodeKey>)> {
    let (public_key, private_key) = match &request.key {
        Some(text) => (text.parse().map_err(anyhow::Error::msg)?, None),
        None => {
            let key = NodeKey::from_random(host::random());
            (key.public(), Some(key))
        }
    };
    if let Some(owner) = members.owner_of(public_key) {
        bail!("that key is or was {owner}'s; make a new one with `tunhop key` in an empty --state-dir");
    }
    Ok((public_key, private_key))
}

/// Returns the addresses that were asked for, or a free one in this node's first subnet of each IP version.
fn choose_addresses(
    request: &InviteRequest,
    own: &Certificate,
    members: KnownMembers,
) -> Result<Vec<IpNetwork>> {
    let taken: BTreeSet<IpAddr> = members.unrevoked().flat_map(|member| member.addresses()).collect();
    if let Some(address) = request.addresses.iter().find(|address| taken.contains(&address.ip())) {
        bail!("{} is another member's; see `tunhop members`, or leave --address out", address.ip());
    }
    if !request.addresses.is_empty() {
        return Ok(request.addresses.clone());
    }
    let ipv4_subnet = own.claims.addresses.iter().find(|subnet| subnet.is_ipv4());
    let ipv6_subnet = own.claims.addresses.iter().find(|subnet| subnet.is_ipv6());
    let free_in = |&subnet: &IpNetwork| {
        free_address(subnet, u128::from_ne_bytes(host::random()), |address| taken.contains(&address))
            .with_context(|| format!("the subnet of {subnet} has no free address; name one with --address"))
    };
    ipv4_subnet.into_iter().chain(ipv6_subnet).map(free_in).collect()
}

/// Returns a serial number above that of every known invitation, even if the wall clock has gone back.
fn next_serial(members: KnownMembers) -> u64 {
    let mut next = wall_clock_ms();
    for member in members.all() {
        if let Admission::Invited(serial) = member.claims.admission {
            next = next.max(serial.saturating_add(1));
        }
    }
    next
}

/// Returns the peers that were asked for, or some of this node's own peers and the endpoints that it knows.
fn choose_peers(
    request: &InviteRequest,
    settings: &Settings,
    listen: SocketAddr,
    node: &Node,
) -> Vec<String> {
    if !request.peers.is_empty() {
        return request.peers.clone();
    }
    let mut peers: Vec<_> = settings.peers.iter().take(MAX_PEERS / 2).map(ToString::to_string).collect();
    if !listen.ip().is_unspecified() {
        peers.push(listen.to_string());
    }
    peers.extend(node.status().bootstrap_endpoints().map(|endpoint| endpoint.to_string()));
    let mut seen = BTreeSet::new();
    peers.retain(|peer| seen.insert(peer.clone()));
    peers.truncate(MAX_PEERS);
    peers
}

/// Returns the keys and values of the settings that the new member takes as its defaults.
fn inherited_settings(peers: &[String], settings: &Settings) -> Vec<(String, String)> {
    let routing = &settings.node.routing;
    // These are in the order of the keys in `INHERITED`.
    let values: [String; joined::INHERITED.len()] = [
        peers.join(","),
        routing.mode.name().into(),
        routing.metric.name().into(),
        routing.cluster_radius.to_string(),
        settings.subnet.to_string(),
    ];
    joined::INHERITED.map(str::to_owned).into_iter().zip(values).collect()
}
