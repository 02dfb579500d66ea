//! Makes and renews invitations, for `tunhop invite`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ipnetwork::IpNetwork;

use super::identity::{unix_time, wall_clock_ms};
use super::register::Register;
use crate::agent::control::{InviteRequest, Invited};
use crate::config::{Settings, joined};
use crate::os::host;
use crate::trust::{
    Admission, Certificate, Claims, Invitation, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, Name, NodeKey,
    PublicKey, Secret, WallClock, free_address, subnet_of,
};

/// An invitation names at most this many peers for the new member to dial.
pub const MAX_PEERS: usize = 8;

/// All that an invitation is made from, beside its request.
pub struct Inviter<'a> {
    pub secret: &'a Secret,
    pub register: Register<'a>,
    /// An address in each subnet that the mesh uses.
    pub subnets: &'a [IpNetwork],
    /// The new member inherits some of these.
    pub settings: &'a Settings,
    /// The new member dials these, unless the request names others.
    pub peers: Vec<String>,
    /// What `tunhop revoke` needs after the name, to sign as this inviter does.
    pub revoke_flags: &'static str,
}

impl Inviter<'_> {
    /// Returns a certificate and the invitation that holds it. The caller must record the certificate before
    /// it hands the invitation out, or the member could not be revoked by its name.
    pub fn invite(&self, request: &InviteRequest) -> Result<(Arc<Certificate>, Invited)> {
        let name: Name = request.name.parse()?;
        check_request(request, &name)?;
        let expires = request.lifetime_s.map(expiry_after).transpose()?;
        let (certificate, key) = if request.renews {
            (self.renew(&name, expires)?, None)
        } else {
            self.certify(request, name, expires)?
        };

        let peers = if request.peers.is_empty() { &self.peers } else { &request.peers };
        let defaults = inherited_settings(peers, self.settings);
        let invitation =
            Invitation { mesh: self.secret.mesh(), certificate: certificate.clone(), key, defaults };
        let invited = Invited {
            name: certificate.name().to_string(),
            key: Some(certificate.key.to_string()),
            addresses: certificate.claims.addresses.clone(),
            peers: peers.clone(),
            expires,
            warnings: request.addresses.iter().filter_map(|&address| self.doubt_about(address)).collect(),
            invitation: invitation.to_text().to_string(),
        };
        Ok((certificate, invited))
    }

    /// Returns a new member's certificate, and its private key unless it has made its own.
    fn certify(
        &self,
        request: &InviteRequest,
        name: Name,
        expires: Option<u64>,
    ) -> Result<(Arc<Certificate>, Option<NodeKey>)> {
        check_name_is_free(&name, &self.register, self.revoke_flags)?;
        let (public_key, private_key) = choose_key(request, &self.register)?;
        let groups = request.groups.iter().map(|group| group.parse()).collect::<Result<_, _>>();
        let claims = Claims {
            name,
            addresses: choose_addresses(request, self.subnets, &self.register)?,
            grants: request.grants.clone(),
            has_exact_default_routes: request.grants.iter().any(|grant| grant.prefix() == 0),
            groups: groups.map_err(anyhow::Error::msg)?,
            admission: Admission::Invited(next_serial(&self.register)),
            expires,
        };
        Ok((self.secret.certify(public_key, claims), private_key))
    }

    /// Returns the certificate of the member `name` with a later end. Its serial stays, and so does its rank.
    /// The end may also be the same, so that a lost renewal that never ends can be printed again.
    fn renew(&self, name: &Name, expires: Option<u64>) -> Result<Arc<Certificate>> {
        let is_meant = |member: &&Arc<Certificate>| member.is_invited() && member.name().is(name.as_str());
        let named = || self.register.unrevoked().filter(is_meant);
        let current =
            named().max_by_key(|member| member.claims.expires.unwrap_or(u64::MAX)).with_context(|| {
                format!("no invited member is called {name} here; leave --renew out to invite it")
            })?;
        ensure!(
            named().all(|other| other.key == current.key),
            "several members are called {name}; revoke all but one by the keys in `tunhop members --json`"
        );
        let renewed = self.secret.certify(current.key, Claims { expires, ..current.claims.clone() });
        ensure!(
            renewed.renews(current) || renewed == *current,
            "the invitation of {name} lasts longer already. It would keep that one, so to end it sooner, run \
             `tunhop revoke {name}{}` and invite it again. To replace a lost renewal, give an end that is no earlier",
            self.revoke_flags
        );
        Ok(renewed)
    }

    /// Returns a warning if the hosts of the other members would have no route to `address`.
    fn doubt_about(&self, address: IpNetwork) -> Option<String> {
        let of_its_family = self.subnets.iter().filter(|subnet| subnet.is_ipv4() == address.is_ipv4());
        let subnets = Vec::from_iter(of_its_family.copied().map(subnet_of));
        let subnet = *subnets.first().filter(|_| !subnets.contains(&subnet_of(address)))?;
        let fault = if subnet.contains(address.ip()) { "has another length than" } else { "is outside" };
        Some(format!(
            "{address} {fault} the mesh's subnet {subnet}, so some members' hosts will have no route to the \
             others. Unless that is meant, revoke this invitation, and leave --address out"
        ))
    }
}

/// Returns the Unix time that is `lifetime` seconds ahead.
fn expiry_after(lifetime: u64) -> Result<u64> {
    let clock = WallClock(unix_time());
    ensure!(
        clock.is_plausible(),
        "this host's clock is plainly wrong, so it cannot date an invitation; set it"
    );
    Ok(clock.0.saturating_add(lifetime))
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

fn check_name_is_free(name: &Name, members: &Register, revoke_flags: &str) -> Result<()> {
    let Some(holder) = members.unrevoked().find(|member| member.name().is(name.as_str())) else {
        return Ok(());
    };
    let revoke = format!("run `tunhop revoke {name}{revoke_flags}` first");
    let remedy = match holder.claims.expires {
        _ if !holder.is_invited() => String::new(),
        None => format!(", or {revoke}"),
        Some(_) => format!(", add --renew to extend its invitation, or {revoke}"),
    };
    bail!("{name} is already a member, at {}; pick another name{remedy}", holder.shown_address())
}

/// Returns the public key that was asked for, or a new one together with its private key.
fn choose_key(request: &InviteRequest, members: &Register) -> Result<(PublicKey, Option<NodeKey>)> {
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

/// Returns the addresses that were asked for, or a free one in the first subnet of each IP version.
fn choose_addresses(
    request: &InviteRequest,
    subnets: &[IpNetwork],
    members: &Register,
) -> Result<Vec<IpNetwork>> {
    let taken: BTreeSet<IpAddr> = members.unrevoked().flat_map(|member| member.addresses()).collect();
    if let Some(address) = request.addresses.iter().find(|address| taken.contains(&address.ip())) {
        bail!("{} is another member's; see `tunhop members`, or leave --address out", address.ip());
    }
    if !request.addresses.is_empty() {
        return Ok(request.addresses.clone());
    }
    let ipv4_subnet = subnets.iter().find(|subnet| subnet.is_ipv4());
    let ipv6_subnet = subnets.iter().find(|subnet| subnet.is_ipv6());
    let free_in = |&subnet: &IpNetwork| {
        free_address(subnet, u128::from_ne_bytes(host::random()), |address| taken.contains(&address))
            .with_context(|| format!("the subnet of {subnet} has no free address; name one with --address"))
    };
    ipv4_subnet.into_iter().chain(ipv6_subnet).map(free_in).collect()
}

/// Returns a serial number above that of every known invitation, even if the wall clock has gone back.
fn next_serial(members: &Register) -> u64 {
    let mut next = wall_clock_ms();
    for member in members.all() {
        if let Admission::Invited(serial) = member.claims.admission {
            next = next.max(serial.saturating_add(1));
        }
    }
    next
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
