//! Every key but those of `routing`, with its default and its limits.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnetwork::IpNetwork;
use serde_json::Value;

use super::keys::{Keys, Sources};
use super::values::{DEFAULT_PORT, Listen, MeshAddress, Prefix};
use super::{Announce, ConfigError, Local, firewall, joined, paths, routing, services, text};
use crate::forward::firewall::Rule;
use crate::node::{self, GatewayPolicy};
use crate::os::udp::can_send;
use crate::os::{files, host};
use crate::overlay::{self, ROTATE_AFTER, ROTATE_AFTER_FRAMES};
use crate::plain;
use crate::stack::{self, HostPort};
use crate::trust::{Group, Invitation, MAX_ADDRESSES, MAX_GROUPS, Name, Secret};

const MAX_PEERS: usize = 512;
const MAX_INTERFACES: usize = 16;
const MAX_THREADS: u64 = 64;
const MAX_SECRET_FILE: usize = 4096;
/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, PartialEq)]
pub struct TunSettings {
    pub name: String,
    pub offload: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: Name,
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    pub invitation: Option<Invitation>,
    pub groups: Vec<Group>,
    /// Empty for automatic ones.
    pub addresses: Vec<IpNetwork>,
    pub listen: SocketAddr,
    pub peers: Vec<HostPort>,
    pub state_dir: PathBuf,
    pub socket: PathBuf,
    pub threads: usize,
    pub tun: Option<TunSettings>,
    pub discovers_lan: bool,
    pub announce: Announce,
    pub install_routes: bool,
    /// Without any, members may reach everything.
    pub rules: Option<Vec<Rule>>,
    pub http: Option<SocketAddr>,
    pub http_hosts: Vec<String>,
    pub plain: Option<plain::Settings>,
    pub stack: stack::Settings,
    pub node: node::Settings,
}

pub struct Loaded {
    pub settings: Settings,
    /// Every key with its value, and never a secret.
    pub in_force: Value,
    pub warnings: Vec<String>,
}

impl Settings {
    pub fn load(sources: &Sources) -> Result<Loaded, ConfigError> {
        let keys = &mut Keys::new(sources)?;
        let state_dir = state_dir(keys)?;
        let invitation = joined::read(&state_dir)?;
        keys.defaults = invitation.iter().flat_map(joined::defaults).collect();
        let name = keys.get("name", Name::from_host_name(&host::name()))?;
        let secret_file = keys.path("secret_file", None)?;
        let mut settings = Self {
            name,
            secret: None,
            secret_file: secret_file.clone(),
            addresses: keys
                .list("addresses", MAX_ADDRESSES)?
                .into_iter()
                .map(|MeshAddress(address)| address)
                .collect(),
            listen: keys.get("listen", Listen((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into()))?.0,
            peers: keys.list("peers", MAX_PEERS)?,
            state_dir,
            invitation,
            groups: keys.list("groups", MAX_GROUPS)?,
            socket: socket(keys)?,
            threads: threads(keys)?,
            tun: tun(keys)?,
            discovers_lan: keys.get("discovery.lan", true)?,
            announce: services::announce(keys)?,
            stack: services::stack(keys)?,
            install_routes: keys.get("gateways.install_routes", false)?,
            http: keys.optional("http")?.map(|Local(address)| address),
            http_hosts: keys.list("http_hosts", MAX_PEERS)?,
            plain: plain_olsr(keys)?,
            rules: firewall::read(keys)?,
            node: node::Settings {
                gateways: gateways(keys)?,
                overlay: overlay(keys)?,
                routing: routing::read(keys)?,
            },
        };
        keys.refuse_unknown()?;
        settings.check_combinations(keys)?;

        let mut warnings = keys.misspelt_variables();
        if settings.rules.is_none() && keys.is_in_file("firewall") {
            warnings.push(
                "`firewall` has no `allow`, so members may reach everything; `allow: []` admits only answers"
                    .into(),
            );
        }
        // So that one file can serve both the holders of the secret and those who were invited.
        let secret_file = secret_file.filter(|path| settings.invitation.is_none() || path.exists());
        let variable_wins = !keys.is_flagged("secret_file");
        settings.secret = match (keys.variable("TUNHOP_SECRET").filter(|_| variable_wins), secret_file) {
            (Some(text), _) => {
                Some(text.parse().map_err(|error| ConfigError::new(format_args!("TUNHOP_SECRET: {error}")))?)
            }
            (None, Some(path)) => {
                if files::is_readable_by_all(&path) {
                    warnings
                        .push(format!("every user can read the secret; run `chmod 600 {}`", path.display()));
                }
                Some(read_secret(&path).map_err(|error| keys.fault("secret_file", error))?)
            }
            (None, None) => None,
        };
        warnings.extend(joined::reconcile(&mut settings, keys)?);
        Ok(Loaded { settings, in_force: keys.in_force.take(), warnings })
    }

    /// Only this of the settings, for the commands that prepare a node's state.
    pub fn state_dir(sources: &Sources) -> Result<PathBuf, ConfigError> {
        state_dir(&mut Keys::new(sources)?)
    }

    fn check_combinations(&self, keys: &Keys) -> Result<(), ConfigError> {
        let is_exit = self.announce.prefixes.iter().any(|&prefix| node::is_default_route(prefix));
        let is_out_of_reach =
            |peer: &&HostPort| peer.host.parse().is_ok_and(|address| !can_send(self.listen, address));
        if let Some(peer) = self.peers.iter().find(is_out_of_reach).filter(|_| !keys.is_inherited("peers")) {
            Err(keys.fault(
                "peers",
                format_args!(
                    "{peer} is of another IP version than `listen`; listen on \"[::]:6980\" for both"
                ),
            ))
        } else if self.tun.is_none() && !self.stack.gateway.in_userspace {
            Err(keys.fault("announce.via", "`kernel` needs a TUN; write `userspace`, or enable `tun`"))
        } else if self.tun.is_none() && self.install_routes {
            Err(keys.fault(
                "gateways.install_routes",
                "routes need a TUN to lead to; enable `tun`, or use the proxy or `tunhop exec`",
            ))
        } else if self.install_routes && is_exit && self.node.gateways.exit != node::Exit::None {
            Err(keys.fault(
                "gateways.install_routes",
                "an exit would send its members' traffic back into the mesh; set `gateways.exit: none`",
            ))
        } else {
            Ok(())
        }
    }
}

fn state_dir(keys: &mut Keys) -> Result<PathBuf, ConfigError> {
    keys.path("state_dir", paths::state_dir())?
        .ok_or_else(|| keys.fault("state_dir", "HOME is not set; name a folder"))
}

fn read_secret(path: &Path) -> Result<Secret, String> {
    let text = text::read(path, MAX_SECRET_FILE)
        .map_err(|error| format!("{error}; `tunhop secret > FILE` makes a new mesh's secret"))?;
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    zeroize::Zeroizing::new(lines.collect::<String>())
        .parse()
        .map_err(|error| format!("{}: {error}", path.display()))
}

fn socket(keys: &mut Keys) -> Result<PathBuf, ConfigError> {
    let path =
        keys.path("socket", Some(paths::socket()))?.filter(|path| path.as_os_str().len() <= MAX_SOCKET_PATH);
    path.ok_or_else(|| {
        keys.fault("socket", "the whole path must be at most 107 bytes long; pick a shorter one")
    })
}

/// Half the cores: the programs that make the traffic need the others.
fn threads(keys: &mut Keys) -> Result<usize, ConfigError> {
    let default = (host::cores() / 2).clamp(1, 8) as u64;
    Ok(keys.checked("threads", default, |count| (1..=MAX_THREADS).contains(count), "from 1 to 64")? as usize)
}

fn tun(keys: &mut Keys) -> Result<Option<TunSettings>, ConfigError> {
    let enabled = keys.get("tun.enabled", true)?;
    let is_valid = |name: &String| {
        name.len() <= 15
            && !name.starts_with('.')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let name =
        keys.checked("tun.name", "tunhop0".into(), is_valid, "at most 15 letters, digits, `-`, `_` or `.`")?;
    let offload = keys.get("tun.offload", true)?;
    Ok(enabled.then_some(TunSettings { name, offload }))
}

fn gateways(keys: &mut Keys) -> Result<GatewayPolicy, ConfigError> {
    let default = GatewayPolicy::default();
    Ok(GatewayPolicy {
        exit: keys.get("gateways.exit", default.exit)?,
        subnets: keys.get("gateways.subnets", default.subnets)?,
        accept_plain: accept_plain(keys, default.accept_plain)?,
    })
}

fn accept_plain(keys: &mut Keys, default: Vec<IpNetwork>) -> Result<Vec<IpNetwork>, ConfigError> {
    const KEY: &str = "gateways.accept_plain";
    let shown: Vec<_> = default.iter().map(ToString::to_string).collect();
    keys.defaults.insert(KEY.into(), shown.join(","));
    Ok(keys.list(KEY, MAX_PEERS)?.into_iter().map(|Prefix(prefix)| prefix).collect())
}

fn plain_olsr(keys: &mut Keys) -> Result<Option<plain::Settings>, ConfigError> {
    let interfaces = keys.list("plain_olsr.interfaces", MAX_INTERFACES)?;
    let dialect = keys.choice("plain_olsr.dialect", &plain::DIALECTS)?;
    Ok((!interfaces.is_empty()).then_some(plain::Settings { interfaces, dialect }))
}

fn overlay(keys: &mut Keys) -> Result<overlay::Settings, ConfigError> {
    let (ages, volumes) = (Duration::from_secs(1)..=ROTATE_AFTER, 1000..=ROTATE_AFTER_FRAMES);
    Ok(overlay::Settings {
        direct_paths: keys.get("discovery.direct_paths", true)?,
        has_fast_aes: keys
            .choice("keys.cipher", &[("auto", host::has_fast_aes()), ("chacha20-poly1305", false)])?,
        rotate_after: keys.checked(
            "keys.rotate_after",
            ROTATE_AFTER,
            |age| ages.contains(age),
            "from 1s to 120s",
        )?,
        rotate_after_frames: keys.checked(
            "keys.rotate_after_packets",
            ROTATE_AFTER_FRAMES,
            |count| volumes.contains(count),
            "from 1000 to 134217728",
        )?,
    })
}
