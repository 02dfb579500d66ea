//! A node's validated settings, and the steps that load them.

use std::net::SocketAddr;
use std::path::PathBuf;

use ipnetwork::{IpNetwork, Ipv4Network};
use serde_json::{Value, json};

use super::addresses::{Listen, Local, MeshAddress, Subnet, doubt_about_prefix};
use super::host::{NameService, Readers, TunSettings};
use super::keys::{Keys, Origin};
use super::peer_proxy::PeerProxy;
use super::remembered::{Change, Remembered};
use super::services::Announce;
use super::sources::Sources;
use super::values::Setting;
use super::{ConfigError, firewall, host, joined, mesh, secret, services};
use crate::forward::firewall::Rule;
use crate::os::datagrams::can_send;
use crate::stack::{self, HostPort};
use crate::trust::{Certificate, DEFAULT_SUBNET, Group, Invitation, MAX_ADDRESSES, MAX_GROUPS, Name, Secret};
use crate::{node, os, plain};

const MAX_PEERS: usize = 512;
const MAX_HTTP_HOSTS: usize = 512;
/// Where a user can look up a node's keys.
const KEY_REFERENCE: &str = "`tunhop check`";

/// All that a node is configured with. config/reference.yaml describes each key.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: Name,
    /// The mesh secret. A node that has an invitation goes without it.
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    /// The invitation that `tunhop join` stored, or that `TUNHOP_INVITATION` holds.
    pub invitation: Option<Invitation>,
    pub groups: Vec<Group>,
    /// The node's addresses in the mesh. If there are none, the node derives its own.
    pub addresses: Vec<IpNetwork>,
    /// The range from which it derives its IPv4 address.
    pub subnet: Ipv4Network,
    /// The overlay's address in the underlying network.
    pub listen: SocketAddr,
    pub peers: Vec<HostPort>,
    /// The proxy through which links over TCP are dialled.
    pub peer_proxy: Option<PeerProxy>,
    pub state_dir: PathBuf,
    /// The control socket.
    pub socket: PathBuf,
    pub readers: Readers,
    /// Whether the host sends and receives multicast and broadcast. Every node relays them.
    pub multicast: bool,
    /// The number of packet threads.
    pub threads: usize,
    pub tun: Option<TunSettings>,
    pub names: NameService,
    /// Whether the node looks for members on local networks.
    pub discovers_lan: bool,
    /// Whether the node may ask its router to forward its port.
    pub maps_ports: bool,
    pub announce: Announce,
    /// Whether the node routes the host's own traffic to gateways.
    pub install_routes: bool,
    /// Whether the host's DNS queries go to the exit too. This implies `install_routes`.
    pub all_traffic: bool,
    /// Whether the host's firewall keeps that traffic from leaving by any other way than the exit.
    pub kill_switch: bool,
    /// The firewall's rules. With `None` there is no firewall, and members may reach everything.
    pub rules: Option<Vec<Rule>>,
    /// Where the map, /metrics and /healthz are served.
    pub http: Option<SocketAddr>,
    /// Further host names that the web site answers to.
    pub http_hosts: Vec<String>,
    /// The settings for plain OLSR, if the node is a bridge.
    pub plain: Option<plain::Settings>,
    pub stack: stack::Settings,
    pub node: node::Settings,
}

/// The result of [`Settings::load`].
pub struct Loaded {
    pub settings: Settings,
    /// Every key with its value, as `tunhop check` prints it. It never holds a secret.
    pub in_force: Value,
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reads and validates the settings, along with the secret or the stored invitation.
    pub fn load(sources: &Sources) -> Result<Loaded, ConfigError> {
        Self::load_changed(sources, &[])
    }

    /// Loads the settings of `sources` to which `changes` have been made, and refuses any to an unknown key.
    pub fn load_changed(sources: &Sources, changes: &[Change]) -> Result<Loaded, ConfigError> {
        let mut keys = Keys::new(sources, KEY_REFERENCE)?;
        let (settings, warnings) = Self::read_and_check(&mut keys)?;
        for change in changes.iter().filter(|change| change.value.is_some()) {
            keys.refuse_if_unknown(&change.key, "tunhop set")?;
            if let Some(invitation) = &settings.invitation
                && joined::DECIDED.contains(&change.key.as_str())
            {
                return Err(keys.fault(
                    &change.key,
                    format_args!(
                        "this node's invitation decides that; {}",
                        how_to_reinvite(&invitation.certificate, "NAME")
                    ),
                ));
            }
        }
        Ok(Loaded { settings, in_force: keys.into_values_in_force(), warnings })
    }

    /// Returns where the value of each key comes from.
    pub fn origins(sources: &Sources) -> Result<Vec<Origin>, ConfigError> {
        let mut keys = Keys::new(sources, KEY_REFERENCE)?;
        Self::read_and_check(&mut keys)?;
        Ok(keys.origins())
    }

    /// Reads only `state_dir`, for the commands that prepare a node's state.
    pub fn state_dir(sources: &Sources) -> Result<PathBuf, ConfigError> {
        host::state_dir(&mut Keys::new(sources, KEY_REFERENCE)?)
    }

    /// Reads only `socket`.
    pub fn socket(sources: &Sources) -> Result<PathBuf, ConfigError> {
        host::socket(&mut Keys::new(sources, KEY_REFERENCE)?)
    }

    /// Returns the settings with their warnings.
    fn read_and_check(keys: &mut Keys) -> Result<(Self, Vec<String>), ConfigError> {
        let mut settings = Self::read_keys(keys)?;
        keys.refuse_unknown()?;
        settings.check_system(keys)?;
        settings.check_peers(keys)?;
        settings.check_gateway_keys(keys)?;

        let mut warnings = keys.misspelt_variables();
        warnings.extend(keys.doubts_about_remembered());
        warnings.extend(settings.announce.prefixes.iter().copied().filter_map(doubt_about_prefix));
        if settings.rules.is_none() && keys.is_in_file("firewall") {
            let warning =
                "`firewall` has no `allow`, so members may reach everything; `allow: []` admits only answers";
            warnings.push(warning.into());
        }
        settings.secret = settings.read_secret(keys, &mut warnings)?;
        settings.check_invitation(keys)?;
        warnings.extend(settings.adopt_certificate(keys));
        if let Some(invitation) = &settings.invitation {
            warnings.extend(joined::doubt_about_renewal(&settings.state_dir));
            warnings.extend(joined::doubt_about_stored(invitation, &settings.state_dir));
        }
        if settings.name.is_reserved() {
            warnings.push(format!(
                "`{}` will never lead other members here; give this node another `name`",
                settings.name
            ));
        }
        Ok((settings, warnings))
    }

    /// Returns the secret that the user gave, or else the one in the state folder. That one also wins if a
    /// rotation has put it there since.
    fn read_secret(&self, keys: &Keys, warnings: &mut Vec<String>) -> Result<Option<Secret>, ConfigError> {
        let stored_path = secret::stored_path(&self.state_dir);
        // A node that has joined may lack the secret's file, so that one configuration can serve every
        // member.
        let is_optional =
            self.invitation.is_some() || stored_path.exists() && !keys.sources().has_flag_for("secret_file");
        let file = self.secret_file.as_deref().filter(|path| !is_optional || path.exists());
        let Some(given) = secret::read(keys, file, warnings)? else {
            return if self.invitation.is_some() { Ok(None) } else { secret::stored(&self.state_dir) };
        };
        let Some(stored) = secret::stored(&self.state_dir).ok().flatten() else { return Ok(Some(given)) };
        let source = file.map_or("TUNHOP_SECRET".into(), |file| file.display().to_string());
        let stored_path = stored_path.display();
        if stored.mesh().succeeds(&given.mesh()) {
            warnings.push(format!("{source} has a secret from before a rotation, so {stored_path} is used"));
            return Ok(Some(stored));
        }
        if stored != given && !given.mesh().succeeds(&stored.mesh()) {
            warnings
                .push(format!("{stored_path} is ignored, since {source} gives the secret of another mesh"));
        }
        Ok(Some(given))
    }

    /// Reads every key, in the order in which `tunhop check` prints them. The secret is no key, and is left
    /// out.
    fn read_keys(keys: &mut Keys) -> Result<Self, ConfigError> {
        // The state folder comes first, since it holds values for other keys.
        let state_dir = host::state_dir(keys)?;
        keys.recall(match &keys.sources().remembered {
            Some(remembered) => remembered.clone(),
            None => Remembered::read(&state_dir)?,
        });
        let invitation = joined::in_force(keys.sources(), &state_dir)?;
        keys.inherit(invitation.iter().flat_map(joined::inherited_values));

        let name = keys.get("name", Name::from_host_name(&os::host::name()))?;
        let secret_file = keys.path("secret_file", None)?;
        let addresses = keys.list("addresses", MAX_ADDRESSES)?;
        let Subnet(subnet) = keys.get("subnet", Subnet(DEFAULT_SUBNET))?;
        let Listen(listen) = keys.get("listen", Listen::default())?;
        let threads = host::threads(keys)?;
        let mut settings = Self {
            state_dir,
            invitation,
            name,
            secret: None,
            secret_file,
            addresses: addresses.into_iter().map(|MeshAddress(address)| address).collect(),
            subnet,
            listen,
            peers: keys.list("peers", MAX_PEERS)?,
            peer_proxy: keys.optional("peer_proxy")?,
            groups: keys.list("groups", MAX_GROUPS)?,
            socket: host::socket(keys)?,
            readers: host::readers(keys)?,
            multicast: keys.get("multicast", false)?,
            threads,
            tun: host::tun(keys)?,
            names: NameService::Off,
            discovers_lan: keys.get("discovery.lan", true)?,
            maps_ports: keys.get("discovery.port_mapping", true)?,
            announce: services::announce(keys)?,
            stack: services::stack(keys)?,
            install_routes: keys.get("gateways.install_routes", false)?,
            all_traffic: keys.get("gateways.all_traffic", false)?,
            kill_switch: keys.get("gateways.kill_switch", false)?,
            http: keys.optional("http")?.map(|Local(address)| address),
            http_hosts: keys.list("http_hosts", MAX_HTTP_HOSTS)?,
            plain: mesh::plain_olsr(keys)?,
            rules: firewall::read(keys)?,
            node: mesh::node(keys, threads)?,
        };
        settings.names = host::names(keys, settings.tun.as_ref(), &settings.state_dir)?;
        if settings.all_traffic && !settings.install_routes {
            settings.install_routes = true;
            keys.overrule("gateways.install_routes", true.into(), "gateways.all_traffic");
        }
        Ok(settings)
    }

    /// Refuses what only the back end for Linux can do.
    fn check_system(&self, keys: &Keys) -> Result<(), ConfigError> {
        const NO_ROUTES: &str = "has no installed routes; point programs at a `proxy`, or use `forwards`";
        let needs_linux = [
            ("gateways.all_traffic", self.all_traffic, NO_ROUTES),
            ("gateways.kill_switch", self.kill_switch, NO_ROUTES),
            ("gateways.install_routes", self.install_routes, NO_ROUTES),
            ("plain_olsr.interfaces", self.plain.is_some(), "has no bridge; run that on a Linux member"),
            (
                "names",
                self.names == NameService::Resolved,
                "has no systemd-resolved; write `auto` or `hosts`",
            ),
        ];
        match needs_linux.into_iter().find(|&(_, is_asked_for, _)| is_asked_for && os::IS_PORTABLE) {
            Some((key, _, lack)) => Err(keys.fault(key, format_args!("tunhop for {} {lack}", os::NAME))),
            None => Ok(()),
        }
    }

    /// Refuses a peer that `listen` cannot send to. An invitation's peers are not the user's fault, and pass.
    fn check_peers(&self, keys: &Keys) -> Result<(), ConfigError> {
        if keys.is_inherited("peers") {
            return Ok(());
        }
        for peer in &self.peers {
            if peer.host.parse().is_ok_and(|address| !can_send(self.listen, address)) {
                let what = format!(
                    "{peer} is of another IP version than `listen`; listen on \"[::]:6980\" for both"
                );
                return Err(keys.fault("peers", what));
            }
        }
        Ok(())
    }

    /// Refuses the ways to be a gateway or to use one that cannot work together.
    fn check_gateway_keys(&self, keys: &Keys) -> Result<(), ConfigError> {
        if self.tun.is_none() && !self.stack.gateway.in_userspace {
            return Err(
                keys.fault("announce.via", "`kernel` needs a TUN; write `userspace`, or enable `tun`")
            );
        }
        let routes_key = if self.all_traffic { "gateways.all_traffic" } else { "gateways.install_routes" };
        if self.tun.is_none() && self.install_routes {
            let what = "routes need a TUN to lead to; enable `tun`, or use the proxy or `tunhop exec`";
            return Err(keys.fault(routes_key, what));
        }
        let is_exit = self.announce.prefixes.iter().any(|&prefix| node::is_default_route(prefix));
        let uses_exit = self.node.gateways.exit != node::Exit::None;
        if self.kill_switch && !(self.install_routes && uses_exit) {
            let what = "it guards the routes to an exit; run `tunhop exit NAME --all-traffic` first, or set \
                        `gateways.install_routes` and `gateways.exit`. To do without an exit, lift it with \
                        `tunhop set gateways.kill_switch=false`";
            return Err(keys.fault("gateways.kill_switch", what));
        }
        if self.install_routes && is_exit && uses_exit {
            let what = "this node offers an exit, and would send its members' traffic back into the mesh; take the \
                        default routes out of `announce.prefixes`, or set `gateways.exit: none`";
            return Err(keys.fault(routes_key, what));
        }
        Ok(())
    }

    /// Refuses a prefix that the invitation does not grant, and the secret of another mesh.
    fn check_invitation(&self, keys: &Keys) -> Result<(), ConfigError> {
        let Some(invitation) = &self.invitation else { return Ok(()) };
        let certificate = &invitation.certificate;
        if let Some(prefix) = self.announce.prefixes.iter().find(|&&prefix| !certificate.may_announce(prefix))
        {
            let list =
                |networks: &[IpNetwork]| Vec::from_iter(networks.iter().map(IpNetwork::to_string)).join(",");
            let mut arguments = format!(
                "{} --address {} --announce {}",
                certificate.name(),
                list(&certificate.claims.addresses),
                list(&self.announce.prefixes)
            );
            let groups = Vec::from_iter(certificate.claims.groups.iter().map(|Group(name)| name.as_str()));
            if !groups.is_empty() {
                arguments += &format!(" --group {}", groups.join(","));
            }
            let meaning = if node::is_default_route(*prefix) {
                ", which would make it an exit (`tunhop exit NAME` uses one)"
            } else {
                ""
            };
            let what = format!(
                "this node's invitation does not grant {prefix}{meaning}; {}",
                how_to_reinvite(certificate, &arguments)
            );
            return Err(keys.fault("announce.prefixes", what));
        }
        if self.secret.as_ref().is_some_and(|secret| !secret.mesh().is_related_to(&invitation.mesh)) {
            return Err(ConfigError::new(format_args!(
                "the secret is of one mesh and {} of another; leave the secret out, or run `tunhop leave`",
                joined::place(keys.sources(), &self.state_dir)
            )));
        }
        Ok(())
    }

    /// Gives an invited node the name, addresses and groups of its certificate, and discards any secret.
    ///
    /// Returns a warning for each setting of the user's that is thereby ignored.
    fn adopt_certificate(&mut self, keys: &mut Keys) -> Vec<String> {
        let Some(invitation) = &self.invitation else { return Vec::new() };
        let claims = invitation.certificate.claims.clone();

        let mut ignored = Vec::new();
        if self.secret.take().is_some() {
            ignored.push("the secret".to_owned());
        }
        let certified = [
            ("name", claims.name.show()),
            ("addresses", json!(claims.addresses)),
            ("groups", claims.groups.iter().map(Setting::show).collect()),
        ];
        for (key, value) in certified {
            if keys.overrule(key, value, "the invitation") {
                ignored.push(format!("`{key}`"));
            }
        }
        if let Some((_, subnet)) = joined::inherited_values(invitation).find(|(key, _)| key == "subnet")
            && keys.overrule("subnet", subnet.into(), "the invitation")
        {
            ignored.push("`subnet`".into());
        }
        self.name = claims.name;
        self.addresses = claims.addresses;
        self.groups = claims.groups;

        let place = joined::place(keys.sources(), &self.state_dir);
        let warning = |what| format!("{what} is ignored: this node is the member that {place} describes");
        ignored.into_iter().map(warning).collect()
    }
}

/// Says how `member` gets another certificate, from `tunhop invite` with these `arguments`.
fn how_to_reinvite(member: &Certificate, arguments: &str) -> String {
    let name = member.name();
    // Whoever follows this advice must not turn a guest into a member for good.
    let end = if member.claims.expires.is_some() { " --expires TIME" } else { "" };
    format!(
        "to change that, run `tunhop revoke {name}` and `tunhop invite {arguments}{end} > FILE` on the host \
         that holds the secret, and then `tunhop down`, `tunhop join --force FILE` and `tunhop service \
         install` here"
    )
}
