//! The settings in force, and how `tunhop set` and a reload (SIGHUP) change them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use serde_json::Value;
use tracing::{debug, warn};

use super::control::Changed;
use super::members::state::State;
use crate::config::remembered::{self, Change, Remembered};
use crate::config::{ConfigError, Loaded, Settings, Sources, harmless, value_at};
use crate::forward::firewall::{Destination, Rule, Service};
use crate::node::is_default_route;
use crate::packet::local_ranges;
use crate::stack::EXIT_DNS_PORT;
use crate::trust::{Credential, Identity, Secret, covers};

/// Settings that a running node takes over together. A key that is in none of them needs a restart.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Policy,
    /// These change what the privileged helper does with the TUN.
    Host,
    /// These bind ports.
    Services,
    /// These replace the control plane, so that links are made anew.
    ControlPlane,
}

impl Part {
    pub const ALL: [Self; 4] = [Self::Policy, Self::Host, Self::Services, Self::ControlPlane];

    /// Returns its keys and sections.
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Policy => &[
                "peers",
                "announce.prefixes",
                "announce.health_check",
                "gateways.exit",
                "gateways.subnets",
                "gateways.accept_plain",
                "firewall",
                "readers",
                "multicast",
            ],
            Self::Host => &["gateways.install_routes", "gateways.all_traffic", "names"],
            Self::Services => &["proxy", "dns", "forwards", "expose"],
            Self::ControlPlane => &["name", "groups", "routing", "keys", "discovery.direct_paths"],
        }
    }

    fn has(self, key: &str) -> bool {
        self.keys()
            .iter()
            .any(|&own| own == key || key.split_once('.').is_some_and(|(section, _)| section == own))
    }

    fn copy(self, from: &Settings, to: &mut Settings) {
        match self {
            Self::Policy => {
                to.peers.clone_from(&from.peers);
                to.announce.clone_from(&from.announce);
                to.node.gateways.clone_from(&from.node.gateways);
                to.rules.clone_from(&from.rules);
                to.readers = from.readers;
                to.multicast = from.multicast;
            }
            Self::Host => {
                to.install_routes = from.install_routes;
                to.all_traffic = from.all_traffic;
                to.names = from.names;
            }
            Self::Services => {
                to.stack.proxy = from.stack.proxy;
                to.stack.dns = from.stack.dns;
                to.stack.forwards.clone_from(&from.stack.forwards);
                to.stack.expose.clone_from(&from.stack.expose);
            }
            Self::ControlPlane => {
                if let (Some(new), Some(old)) = (&from.invitation, &mut to.invitation)
                    && new.renews(old)
                {
                    old.clone_from(new);
                }
                to.name.clone_from(&from.name);
                to.groups.clone_from(&from.groups);
                to.node.routing.clone_from(&from.node.routing);
                // The threads stay as they are until a restart, and so must what peers are told of them.
                let threads = to.node.overlay.abilities.threads;
                to.node.overlay.clone_from(&from.node.overlay);
                to.node.overlay.abilities.threads = threads;
            }
        }
    }
}

/// The settings in force, with the sources from which they can be read again.
pub struct Configuration {
    settings: Settings,
    /// The settings in force as JSON values by key, with which a reload finds the keys that have changed.
    values: BTreeMap<String, Value>,
    sources: Sources,
    /// The flags and variables that `tunhop set` has overridden. At the next start they count again.
    overridden: Vec<String>,
}

/// Valid settings that have been read, and are not in force yet.
pub struct Candidate {
    loaded: Loaded,
    sources: Sources,
    overridden: Vec<String>,
    /// The changes that lead back from the remembered values in `sources` to the stored ones.
    undo: Vec<Change>,
}

impl Candidate {
    /// Reads `sources` with `changes` made to the remembered values. Those then beat flags and variables too.
    pub fn new(mut sources: Sources, changes: &[Change]) -> Result<Self, ConfigError> {
        let mut remembered = Remembered::read(&Settings::state_dir(&sources)?)?;
        let undo = remembered.apply(changes)?;
        sources.remembered = Some(remembered);
        let set = changes.iter().filter(|change| change.value.is_some());
        let overridden = set.flat_map(|change| sources.remove_values_of(&change.key)).collect();
        Ok(Self { loaded: Settings::load_changed(&sources, changes)?, sources, overridden, undo })
    }

    pub fn settings(&self) -> &Settings {
        &self.loaded.settings
    }

    /// Returns the new values, the warnings, and the changes that lead back.
    pub fn describe(&self) -> Changed {
        let value = |Change { key, .. }: &Change| (key.clone(), value_at(&self.loaded.in_force, key).clone());
        Changed {
            values: self.undo.iter().map(value).collect(),
            warnings: self.loaded.warnings.clone(),
            undo: self.undo.clone(),
            state_dir: self.settings().state_dir.clone(),
            ..Changed::default()
        }
    }

    /// Stores the remembered values, if changes have been made to them.
    pub fn store(&self, state: &State) -> Result<()> {
        self.sources
            .remembered
            .iter()
            .filter(|_| !self.undo.is_empty())
            .try_for_each(|values| state.store_settings(values))
    }
}

impl Configuration {
    pub fn load(sources: Sources) -> Result<Self, ConfigError> {
        let Loaded { settings, in_force, warnings } = Settings::load(&sources)?;
        log_warnings(&warnings);
        Ok(Self { settings, values: by_key(&in_force), sources, overridden: Vec::new() })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn sources(&self) -> &Sources {
        &self.sources
    }

    pub fn overridden(&self) -> &[String] {
        &self.overridden
    }

    /// Returns the settings in force, with those `parts` of `candidate` in their place.
    pub fn merged_with(&self, candidate: &Candidate, parts: &[Part]) -> Settings {
        let mut settings = self.settings.clone();
        parts.iter().for_each(|part| part.copy(candidate.settings(), &mut settings));
        settings
    }

    /// Puts `parts` of `candidate` in force, and returns the keys whose new values need a restart.
    pub fn adopt(&mut self, candidate: Candidate, parts: &[Part]) -> Vec<String> {
        log_warnings(&candidate.loaded.warnings);
        self.settings = self.merged_with(&candidate, parts);
        let mut waiting = Vec::new();
        for (key, value) in by_key(&candidate.loaded.in_force) {
            if self.values.get(&key) == Some(&value) {
                continue;
            }
            debug!(%key, "setting changed by a reload");
            if parts.iter().any(|part| part.has(&key)) {
                self.values.insert(key, value);
            } else {
                waiting.push(key);
            }
        }
        let new = candidate.settings();
        if (&new.secret, &new.invitation) != (&self.settings.secret, &self.settings.invitation) {
            waiting.push("the secret or invitation".into());
        }
        self.overridden.extend(candidate.overridden);
        self.sources = Sources { remembered: None, ..candidate.sources };
        waiting
    }

    /// Puts in force what a rotation has given this node, and returns it. Only a holder gets a `secret`.
    pub fn follow_rotation(&mut self, identity: &Identity, secret: Option<Secret>) -> Option<Credential> {
        let Some(invitation) = &mut self.settings.invitation else {
            self.settings.secret.clone_from(&secret);
            return secret.map(Credential::Secret);
        };
        invitation.mesh = identity.mesh.clone();
        invitation.certificate = identity.certificate.clone();
        Some(Credential::Invitation(invitation.clone().into()))
    }

    /// Stores what flags and variables give, so that a node can run without them. Returns the changes that
    /// undo that.
    pub fn remember(&self, state: &State) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        let mut has_own_secret_file = false;
        for origin in Settings::origins(&self.sources)? {
            has_own_secret_file |= origin.key == "secret_file" && origin.transient.is_none();
            if origin.transient.is_some() && remembered::can_hold(origin.key) {
                changes.push(Change { key: origin.key.into(), value: origin.transient });
            }
        }
        // A secret that the configuration file leads to stays where it is.
        let is_in_file =
            has_own_secret_file && self.settings.secret_file.as_ref().is_some_and(|path| path.exists());
        match (&self.settings.invitation, &self.settings.secret) {
            (Some(invitation), _) => state.add_invitation(invitation)?,
            (None, Some(secret)) if !is_in_file => state.add_secret(secret)?,
            _ => {}
        }
        state.change_settings(&changes)
    }

    /// Returns the firewall's rules, or `None` if there is no firewall.
    ///
    /// An exit adds rules to the configured ones: whoever may go through it may also send it DNS queries.
    pub fn firewall_rules(&self) -> Option<Arc<[Rule]>> {
        let configured = self.settings.rules.as_ref()?;
        let mut rules = configured.clone();
        let is_exit = self.settings.announce.prefixes.iter().any(|&prefix| is_default_route(prefix));
        if is_exit {
            let onward = configured.iter().filter(|rule| leads_to_internet(&rule.to));
            rules.extend(onward.map(|rule| Rule {
                from: rule.from.clone(),
                service: Service::Udp(EXIT_DNS_PORT..=EXIT_DNS_PORT),
                to: Destination::Own,
            }));
        }
        Some(rules.into())
    }
}

/// Whether a rule for `destination` lets its members use the exit. One for a private subnet alone does not.
fn leads_to_internet(destination: &Destination) -> bool {
    match *destination {
        Destination::Any => true,
        Destination::Own => false,
        Destination::Within(network) => !local_ranges().any(|range| covers(range, network)),
    }
}

fn log_warnings(warnings: &[String]) {
    for warning in warnings {
        warn!("{}", harmless(warning));
    }
}

/// Flattens values that are nested as in a file. The firewall is one value, since its section can be absent.
fn by_key(in_force: &Value) -> BTreeMap<String, Value> {
    let mut values = BTreeMap::new();
    for (name, value) in in_force.as_object().into_iter().flatten() {
        match value.as_object().filter(|_| name != "firewall") {
            Some(section) => {
                values.extend(section.iter().map(|(key, value)| (format!("{name}.{key}"), value.clone())))
            }
            None => values.extend([(name.clone(), value.clone())]),
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Flag;

    /// A part that names a key and does not copy it would report a change that it has not made.
    #[test]
    fn each_part_copies_all_that_its_keys_change_and_other_keys_wait() {
        let folder = tempfile::tempdir().unwrap();
        let state_dir = Flag {
            name: "--state-dir".into(),
            key: "state_dir".into(),
            value: folder.path().display().to_string(),
        };
        let sources = Sources { flags: vec![state_dir], ..Sources::default() };
        let adopt = |assignments: &str| {
            let pairs = assignments.split(' ').filter_map(|pair| pair.split_once('='));
            let changes: Vec<_> =
                pairs.map(|(key, value)| Change { key: key.into(), value: Some(value.into()) }).collect();
            let candidate = Candidate::new(sources.clone(), &changes).unwrap();
            let wanted = candidate.settings().clone();
            let mut configuration = Configuration::load(sources.clone()).unwrap();
            let waiting = configuration.adopt(candidate, &Part::ALL);
            (waiting, configuration.settings == wanted)
        };
        let live = "peers=a announce.prefixes=10.0.0.0/8 announce.health_check=a:1 gateways.exit=auto \
            gateways.subnets=no gateways.accept_plain= firewall.allow=bob readers=owner gateways.all_traffic=yes \
            names=hosts proxy=1 dns=2 forwards=3=a:4 expose=5 name=another groups=ops routing.willingness=1 \
            keys.rotate_after=5s discovery.direct_paths=no multicast=yes";
        assert_eq!(adopt(live), (Vec::new(), true));
        assert_eq!(
            adopt("listen=7000 tun.name=t peers=a"),
            (vec!["listen".into(), "tun.name".into()], false)
        );
    }
}
